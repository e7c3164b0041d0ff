"""Objects that releases pickled still open, and give what they gave then.

`stored/store.py` made the archives, each with the code of the commit that names it.
"""

import lzma
import pickle
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored.results import backdate, plain, questions

from geomstats_splines._base import former

CASES = {
    f"{file.name.split('.')[0]}: {name}": case
    for file in sorted((Path(__file__).parent / "stored").glob("*.pickle.xz"))
    for name, case in pickle.loads(lzma.decompress(file.read_bytes())).items()
}
EXTRAS = {
    ".c3d": "ezc3d",
    ".h5": "h5py",
    ".xlsx": "openpyxl",
    ".pdb": "MDAnalysis",
    ".xtc": "MDAnalysis",
}

CORRECTED = {
    "211632e: * of kendall *: curvature": "O'Neill's term had the wrong sign.",
    **{
        f"ee1f8b2: {case}: {result}": "The bands ignored the error of the autocorrelation."
        for case in ("covariance of *", "spline, auto, adaptive")
        for result in ("*std", "tube")
    },
    "ab0fcbd: modes of motion: transform": "It fits anew, and took all noise for white.",
}
"""Results that a release had wrong: a pattern for "commit: case: result", and why."""


def slow_if_space(name):
    """Mark as slow the splines on each space, which differ in nothing but the space."""
    return pytest.param(name, marks=[pytest.mark.slow] if ": spline on " in name else [])


def assert_same(new, old):
    if isinstance(old, dict | list):
        assert len(new) == len(old)
        for key in old if isinstance(old, dict) else range(len(old)):
            assert_same(new[key], old[key])
    elif np.asarray(old).dtype.kind in "fc":
        assert np.shape(new) == np.shape(old)
        size = np.abs(old).max(initial=0, where=np.isfinite(old))
        assert_allclose(new, old, rtol=0, atol=1e-5 * size + 1e-8)
    else:
        assert_array_equal(new, old)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:::MDAnalysis")
@pytest.mark.parametrize("name", [slow_if_space(name) for name in CASES])
def test_a_stored_object_gives_what_it_gave(name, tmp_path, monkeypatch):
    case = CASES[name]
    if extra := EXTRAS.get(Path(name).suffix):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    for file, content in case["files"].items():
        Path(file).write_bytes(content)
        backdate(file)
    again = pickle.dumps(pickle.loads(case["pickle"]))
    assert b"_base.former" not in again, "It keeps a stand-in for a discarded class."
    value = pickle.loads(again)
    asked, faults = questions(value, *case["arguments"]), {}
    for key, old in case["results"].items():
        new = plain(asked[key]())
        if not any(fnmatch(f"{name}: {key}", pattern) for pattern in CORRECTED):
            try:
                assert_same(new, old)
            except AssertionError as error:
                faults[key] = str(error)
    assert not faults, "\n".join(f"{key}: {fault}" for key, fault in faults.items())


@pytest.mark.parametrize("name", former._MOVED)
def test_a_class_that_has_moved_is_found_or_fails_but_is_never_replaced(name, monkeypatch):
    if "_trajectory" in name:
        pytest.importorskip("MDAnalysis")
    module, _, kind = f"geomstats_splines.{name}".rpartition(".")
    stored = f"c{module}\n{kind}\n.".encode()
    found = pickle.loads(stored)
    assert isinstance(found, type) and found is not former.Unused
    monkeypatch.setitem(former._MOVED, name, "_base.former.Gone")
    with pytest.raises(AttributeError):
        pickle.loads(stored)


@pytest.mark.slow
def test_a_moved_class_opens_before_the_package_is_imported():
    stored = b"cgeomstats_splines._analysis.pca\nPathPCA\n."
    script = f"import pickle; print(pickle.loads({stored!r}).__name__)"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"PathPCA"
