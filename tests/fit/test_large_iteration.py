"""Anderson acceleration in low precision, as large fits use it, converges as well."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines._fit import loop
from geomstats_splines.datasets import make_winding_path


@pytest.mark.slow
def test_sketches_and_half_precision_cost_few_iterations(monkeypatch):
    times, points, _ = make_winding_path(200, 8, 10, 0.1, 0)

    def fit():
        model = UnwrappingSplineRegressor(
            KendallShapeSpace(8, 3), smoothing=1e-2, n_intermediate=0, tol=1e-9
        )
        return model.fit(times, points)

    exact = fit()
    monkeypatch.setattr(loop, "_LARGE_PATH", 0)
    monkeypatch.setattr(loop, "_SKETCH_SIZE", 1000)
    coarse = fit()
    assert coarse.n_iter_ <= 1.2 * exact.n_iter_
    np.testing.assert_allclose(coarse.predict(times), exact.predict(times), atol=1e-7)
    monkeypatch.setattr(loop, "_LINEAR_STEP", 0.0)
    with pytest.warns(ConvergenceWarning):  # So this fit does need the acceleration.
        fit()
