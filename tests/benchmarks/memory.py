"""The most memory that a fit of 50,000 shapes takes, over the size of its data.

It fails if that exceeds 10. Memory is the peak of tracemalloc during fit and predict,
which counts every array but the caller's data.
"""

import sys

from common import heading, peak_megabytes, show

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_winding_path

FRAMES = 50_000
LANDMARKS = 29
MAX_RATIO = 10

SMOOTHINGS = {"chosen": "loo", "light": 1e-9, "heavy": 1e-3}
"""A heavy smoothing converges slowly, so Anderson acceleration stores past iterates."""


def peak_ratio(smoothing):
    times, points, _ = make_winding_path(FRAMES, LANDMARKS, 30, 0.1, 0)
    model = UnwrappingSplineRegressor(KendallShapeSpace(LANDMARKS, 3), smoothing=smoothing)
    peak = 1e6 * peak_megabytes(lambda: model.fit(times, points).predict(times))
    assert model.converged_
    return model.n_iter_, peak / points.nbytes


if __name__ == "__main__":
    heading("smoothing", "iterations", "peak over data")
    ratios = []
    for name, smoothing in SMOOTHINGS.items():
        iterations, ratio = peak_ratio(smoothing)
        show(name, iterations, ratio)
        ratios.append(ratio)
    sys.exit(max(ratios) > MAX_RATIO)
