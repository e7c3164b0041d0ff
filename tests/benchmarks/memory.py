"""The most memory that a fit of 50,000 shapes takes, over the size of its data.

It fails if that exceeds 10. Memory is the peak of tracemalloc during fit and predict,
which counts every array but the caller's data.
"""

import sys
import tracemalloc

from common import heading, show

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_winding_path

FRAMES, LANDMARKS, MOST = 50_000, 29, 10

SMOOTHINGS = {"chosen": "loo", "light": 1e-9, "heavy": 1e-3}
"""A heavy smoothing converges slowly, so the iteration remembers its past moves."""


def peak_ratio(smoothing):
    times, points, _ = make_winding_path(FRAMES, LANDMARKS, 30, 0.1, 0)
    model = UnwrappingSplineRegressor(KendallShapeSpace(LANDMARKS, 3), smoothing=smoothing)
    tracemalloc.start()
    model.fit(times, points).predict(times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_
    return model.n_iter_, peak / points.nbytes


if __name__ == "__main__":
    heading("smoothing", "iterations", "peak over data")
    ratios = []
    for name, smoothing in SMOOTHINGS.items():
        iterations, ratio = peak_ratio(smoothing)
        show(name, iterations, ratio)
        ratios.append(ratio)
    sys.exit(max(ratios) > MOST)
