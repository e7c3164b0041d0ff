"""How reliably the iteration converges, and how fine the automatic grid is."""

import warnings

import numpy as np
from common import heading, show

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_winding_path

SMOOTHINGS = 10.0 ** np.arange(-7, 0)


def fits(landmarks, seeds, **options):
    space = KendallShapeSpace(landmarks, 3)
    for seed in range(seeds):
        times, points, _ = make_winding_path(60, landmarks, 8, 0.15, seed)
        for smoothing in SMOOTHINGS:
            with warnings.catch_warnings(record=True):
                model = UnwrappingSplineRegressor(space, smoothing=smoothing, **options)
                yield model.fit(times, points)


def convergence():
    """Winding paths of 60 frames, at each power of ten from 1e-7 to 1e-1; 50 seeds."""
    heading("landmarks", "converged", "median iterations", "99th percentile")
    for landmarks in (4, 8):
        converged, iterations = np.array(
            [(m.converged_, m.n_iter_) for m in fits(landmarks, 50)]
        ).T
        show(
            str(landmarks),
            f"{converged.sum()} of {len(converged)}",
            *np.quantile(iterations, [0.5, 0.99]),
        )


def grid():
    """Largest distance from the fit with n_intermediate=15, on those paths; 10 seeds."""
    heading("landmarks", "within 1e-3", "median", "worst")
    queries = np.linspace(0, 1, 301)
    for landmarks in (4, 8):
        metric = KendallShapeSpace(landmarks, 3).metric
        pairs = zip(
            list(fits(landmarks, 10)), fits(landmarks, 10, n_intermediate=15), strict=True
        )
        distances = np.array(
            [metric.dist(*(m.predict(queries) for m in pair)).max() for pair in pairs]
        )
        show(
            str(landmarks),
            f"{np.sum(distances < 1e-3)} of {len(distances)}",
            np.median(distances),
            distances.max(),
        )
