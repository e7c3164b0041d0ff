"""The pointwise Fréchet mean of curves, and their logarithms at that mean.

At each time t, the mean minimises the mean squared distance to the curves. Gradient descent
finds it by the steps (Karcher, 1977)::

    mean(t) <- exp_{mean(t)}(step size * average of log_{mean(t)}(curve(t)))

The logarithms at the mean, in a frame that is parallel along it, are flat curves to which
the methods of functional data analysis apply.

Curves are arrays of shape [n_curves, n_times, size], in the geometry's form.
"""

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry, Rolling

_START_CURVES, _START_CANDIDATES, _START_TIMES = 32, 5, 10
"""The start need only be rough. It is the most central of 5 candidates, as judged against
32 of the curves at about 10 times. The numbers are judgements, which limit the cost."""

_MAX_ITER = 200

_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-7, 1e-14
"""Of the mean: over the curves' standard deviation, and in the geometry's unit."""

_BACKTRACKING = 4
"""The factor by which the step size falls when a step fails to lower the variance."""

_JUMP_LENGTH, _JUMP_RATIO = 0.2, 5
"""The mean jumps if a step is this long, in the geometry's unit, and this many times as
long as any curve's. It has then changed to another local minimum. Both are judgements."""


def mean_curve(geometry: Geometry, curves: Array, anchor: Array | None = None) -> Rolling:
    """Return the path through the Fréchet means of the curves at each time.

    On a quotient space the path is oriented like ``anchor``, which by default is the start
    of the first curve.
    """
    mean, has_converged = _descend(geometry, curves, _initial_mean(geometry, curves))
    if not has_converged or _has_jump(geometry, curves, mean):
        warn(
            "At some times the trajectories are spread so far round the space that they "
            "have no clear mean. A test keeps its level, but the mean curves and the modes "
            "are not reliable there. Bring the trajectories to a common position or phase, "
            "or analyse those that lie together."
        )
    return geometry.roll(mean, curves[0, 0] if anchor is None else anchor)


def deviations(geometry: Geometry, curves: Array, mean: Rolling) -> Array:
    """Return orthonormal coordinates of the logarithms, shape=[n_curves, n_times, dim]."""
    logs = (geometry.log_of_data(curve, mean.nodes) for curve in curves)
    return np.array([mean.coordinates(log, slice(None)) for log in logs])


def _variance_and_mean_log(
    geometry: Geometry, curves: Array, base: Array
) -> tuple[Array, Array]:
    """Return the mean squared distance from a base curve, and the mean log, by time."""
    bases = np.tile(base, (len(curves), 1))
    logs = geometry.log_of_data(curves.reshape(bases.shape), bases)
    squared_distances = geometry.inner(logs, logs, bases).reshape(curves.shape[:2])
    return squared_distances.mean(axis=0), logs.reshape(curves.shape).mean(axis=0)


def _spread_indices(length: int, count: int) -> Array:
    """Return at most ``count`` indices that are evenly spread over a sequence."""
    return np.unique(np.linspace(0, length - 1, count).astype(int))


def _initial_mean(geometry: Geometry, curves: Array) -> Array:
    """Return one step of descent from a central curve.

    Starting from a whole curve makes neighbouring times find the same local minimum.
    """
    sample = curves[_spread_indices(len(curves), _START_CURVES)]
    coarse = sample[:, :: curves.shape[1] // _START_TIMES]

    def total_variance(index: int) -> float:
        variances, _ = _variance_and_mean_log(geometry, coarse, coarse[index])
        return variances.sum()

    candidates = _spread_indices(len(sample), _START_CANDIDATES)
    central = sample[min(candidates, key=total_variance)]
    _, mean_log = _variance_and_mean_log(geometry, sample, central)
    return geometry.exp(mean_log, central)


def _descend(geometry: Geometry, curves: Array, mean: Array) -> tuple[Array, bool]:
    """Run gradient descent at all times at once. Return the mean, and if it converged."""
    variances, mean_logs = _variance_and_mean_log(geometry, curves, mean)
    step_sizes = np.ones(len(mean))
    contractions = np.ones(len(mean))
    for _ in range(_MAX_ITER):
        tolerances = _RELATIVE_TOLERANCE * np.sqrt(np.abs(variances))
        tolerances += _ABSOLUTE_TOLERANCE * geometry.unit
        lengths = geometry.norm(mean_logs, mean)
        # The last rate of contraction predicts the error that the next step will leave.
        # If that is small enough, the step needs no pass over the curves to confirm it.
        active = np.flatnonzero(step_sizes * lengths * contractions > tolerances)
        if not len(active):
            return geometry.exp(step_sizes[:, None] * mean_logs, mean), True

        trial = geometry.exp(step_sizes[active, None] * mean_logs[active], mean[active])
        new_variances, new_logs = _variance_and_mean_log(geometry, curves[:, active], trial)
        is_better = new_variances < variances[active]
        accepted = active[is_better]
        mean[accepted] = trial[is_better]
        variances[accepted] = new_variances[is_better]
        mean_logs[accepted] = new_logs[is_better]

        ratios = geometry.norm(new_logs, trial) / lengths[active]
        contractions[active] = np.where(is_better, np.minimum(ratios, 1.0), 1.0)
        step_sizes[active[~is_better]] /= _BACKTRACKING
    return mean, False


def _has_jump(geometry: Geometry, curves: Array, mean: Array) -> bool:
    """Tell whether the mean takes a long step, far longer than any of the curves does."""
    steps = geometry.dist(mean[1:], mean[:-1])
    for time in np.flatnonzero(steps > _JUMP_LENGTH * geometry.unit):
        longest = geometry.dist(curves[:, time + 1], curves[:, time]).max()
        if steps[time] > _JUMP_RATIO * longest:
            return True
    return False
