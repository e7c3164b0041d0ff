"""Piecewise geodesics from an earlier release. The tests of the spaces cover the maps."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose

STORED = Path(__file__).parents[1] / "stored" / "analysis" / "format_1.pickle"


def test_stored_paths_open_and_store_again():
    for stored, times, points, unrolled in pickle.loads(STORED.read_bytes())["paths"]:
        for path in (stored, pickle.loads(pickle.dumps(stored))):
            assert_allclose(path(times), points, atol=1e-7)
            assert_allclose(path.unroll(times), unrolled, atol=1e-7)
