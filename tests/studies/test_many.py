"""Warnings of parallel fits reach the caller."""

import time
import warnings

import joblib
import pytest
from sklearn.base import BaseEstimator

from geomstats_splines import fit_many


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
@pytest.mark.slow
def test_each_kind_of_warning_arrives_once_with_its_trajectories(backend):
    class WarningEstimator(BaseEstimator):
        converged_ = True

        def fit(self, X, y):
            time.sleep(0.01)
            if y:
                warnings.warn(f"{y} frames are odd.", stacklevel=2)
            return self

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = warnings.showwarning, list(warnings.filters)
        with joblib.parallel_config(backend=backend):
            fit_many(
                WarningEstimator(), [(0, 0), (0, 7), (0, 0), (0, 12), (0, 7)], n_jobs=2
            )
        assert (warnings.showwarning, warnings.filters) == before
    (warning,) = (each for each in caught if each.category is UserWarning)
    assert str(warning.message) == "Trajectory 1 (likewise 3, 4): 7 frames are odd."
    assert warning.filename == __file__
