"""The mean of curves at each time, and flat coordinates about it."""

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling

_TRIED_STARTS = 5
_MAX_ITER = 200

_FEW = 32
"""The curves that choose the start and take the first step, which need only be rough."""

_PRECISION = 1e-7
"""Of the mean, relative to the spread of the curves."""


def _pull(geometry: Geometry, curves: Array, base: Array) -> tuple[Array, Array]:
    """Return, for each time, the mean squared distance and the mean logarithm."""
    bases = np.tile(base, (len(curves), 1))
    logs = geometry.log_of_data(curves.reshape(bases.shape), bases)
    squares = geometry.inner(logs, logs, bases).reshape(curves.shape[:2])
    return squares.mean(axis=0), logs.reshape(curves.shape).mean(axis=0)


def mean_curve(geometry: Geometry, curves: Array, anchor: Array | None = None) -> Rolling:
    """Return the path through the Fréchet means of curves, shape=[n_curves, n_times, size].

    Gradient descent runs at all times at once. It starts from the most central of a few
    whole curves, so that neighbouring times find the same branch of the mean. On a
    quotient the path is oriented like ``anchor``, by default the first curve's start.
    """
    few = curves[np.unique(np.linspace(0, len(curves) - 1, _FEW).astype(int))]
    tried = np.unique(np.linspace(0, len(few) - 1, _TRIED_STARTS).astype(int))
    coarse = few[:, :: curves.shape[1] // 10]
    mean = few[min(tried, key=lambda i: _pull(geometry, coarse, coarse[i])[0].sum())]
    mean = geometry.exp(_pull(geometry, few, mean)[1], mean)
    variance, pull = _pull(geometry, curves, mean)
    rate, contraction = np.ones((2, curves.shape[1]))
    for _ in range(_MAX_ITER):
        enough = _PRECISION * np.sqrt(np.abs(variance)) + 1e-14 * geometry.unit
        lengths = geometry.norm(pull, mean)
        # A step that will leave too little to matter needs no pass to confirm it.
        moving = np.flatnonzero(rate * lengths * contraction > enough)
        if not len(moving):
            mean = geometry.exp(rate[:, None] * pull, mean)
            break
        trial = geometry.exp(rate[moving, None] * pull[moving], mean[moving])
        found, further = _pull(geometry, curves[:, moving], trial)
        better = found < variance[moving]
        kept = moving[better]
        mean[kept], variance[kept], pull[kept] = (
            trial[better],
            found[better],
            further[better],
        )
        left = geometry.norm(further, trial) / lengths[moving]
        contraction[moving] = np.where(better, np.minimum(left, 1.0), 1.0)
        rate[moving[~better]] /= 4
    if len(moving) or _jumps(geometry, curves, mean):
        warn(
            "At some times the trajectories are spread so far round the space that they "
            "have no clear mean. A test keeps its level, but the mean curves and the modes "
            "are not reliable there. Bring the trajectories to a common position or phase, "
            "or analyse those that lie together."
        )
    return geometry.roll(mean, curves[0, 0] if anchor is None else anchor)


def _jumps(geometry: Geometry, curves: Array, mean: Array) -> bool:
    """Tell whether the mean takes a long step, far longer than any of the curves does."""
    steps = geometry.dist(mean[1:], mean[:-1])
    return any(
        steps[time] > 5 * geometry.dist(curves[:, time + 1], curves[:, time]).max()
        for time in np.flatnonzero(steps > 0.2 * geometry.unit)
    )


def deviations(geometry: Geometry, curves: Array, mean: Rolling) -> Array:
    """Return orthonormal coordinates of the logarithms, shape=[n_curves, n_times, d]."""
    logs = (geometry.log_of_data(curve, mean.nodes) for curve in curves)
    return np.array([mean.coordinates(log, slice(None)) for log in logs])
