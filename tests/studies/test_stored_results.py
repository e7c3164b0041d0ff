import pickle
from pathlib import Path

from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines import PathPCA

STORED = Path(__file__).parents[1] / "stored" / "analysis" / "format_1.pickle"


def test_stored_paths_open_and_store_again():
    for stored, times, points, unrolled in pickle.loads(STORED.read_bytes())["paths"]:
        for path in (stored, pickle.loads(pickle.dumps(stored))):
            assert_allclose(path(times), points, atol=1e-7)
            assert_allclose(path.unroll(times), unrolled, atol=1e-7)


def test_stored_components_open():
    components, scores = pickle.loads(STORED.read_bytes())["pca"]
    assert isinstance(components, PathPCA)
    assert_array_equal(components.data_scores, scores)
