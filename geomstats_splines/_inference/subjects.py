"""The error of a fit whose observations come in groups, such as the visits of subjects.

It has two parts. The variance is the jackknife's over whole groups, which assumes nothing
of how a group's observations depend on each other (MacKinnon, Nielsen and Webb 2023). The
bias is what smoothing does to a random curve that is as rough as the fit.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.design import groups_overlap
from geomstats_splines._fitting.fitted import Fitted
from geomstats_splines._inference.frame import ParallelFrame
from geomstats_splines._smoothing.regression import UndeterminedSplineError

_MOST_FOLDS = 40
"""More groups are left out several at a time. A standard error is then known to 11%."""


def small_sample_factor(freedom: float) -> float:
    """Return the factor that makes 1.96 standard errors span 95% of Student's t."""
    return float(stdtrit(max(freedom, 1), 0.975) / stdtrit(1e12, 0.975))


def subject_folds(fitted: Fitted) -> Array | None:
    """Return each observation's fold, if the groups run side by side as subjects do.

    Groups that follow each other, or that have one visit each, do not replicate the curve.
    """
    if fitted.record.groups is None:
        return None
    codes, times = fitted.record.groups[fitted.data.rows], fitted.data.times
    return codes % _MOST_FOLDS if groups_overlap(times, codes) else None


def jackknife(
    fitted: Fitted, folds: Array, times: Array, points: Array, order: int = 0
) -> Iterator[Array]:
    """Yield tangent vectors whose outer products add up to the fit's covariance.

    Each is the move of one step of the fit without a fold, or of its derivative.
    """
    problem, geometry, count = fitted.problem, fitted.geometry, folds.max() + 1
    scale = np.sqrt(1 - 1 / count) * small_sample_factor(count - 1)

    def seen_from_fit(weights: Array) -> Array:
        curve = replace(problem, weights=weights).smooth(fitted.base).curve
        if not order:
            return geometry.log(curve(times), points)
        own, rates = curve.derivatives(times, order)
        return geometry.transport(rates, own, geometry.log(points, own))

    whole = seen_from_fit(problem.weights)
    for fold in range(count):
        # A trace of weight keeps a landmark that only this fold shows.
        weights = problem.weights * np.where(folds == fold, 1e-9, 1.0)
        try:
            yield scale * (seen_from_fit(weights) - whole)
        except UndeterminedSplineError as error:
            raise ValueError(f"Bands leave out each group in turn. {error}") from None


def roughness(fitted: Fitted) -> Array:
    """Return vectors at the curve's start whose outer products add up to its intensity.

    That is the variance of the white noise whose integral the spline's prior is. Its
    likelihood is greatest at the penalty over the penalised degrees of freedom.
    """
    spline, frame = fitted.problem.spline, ParallelFrame(fitted)
    freedom = float(np.mean(fitted.problem.channel_smoother.df)) - spline.least_df
    count = int(np.clip(8 * freedom, 100, 2000))
    times = (np.arange(count) + 0.5) / count
    slopes, pieces = frame.velocity(times), spline.penalty.piece_of(times)
    rates = np.diff(slopes, spline.order - 1, axis=0) * count ** (spline.order - 1.0)
    rates *= (pieces[: len(rates)] == pieces[spline.order - 1 :])[:, None]
    _, values, axes = np.linalg.svd(rates, full_matrices=False)
    root = (values[:, None] * axes)[: int(freedom) + 2] / np.sqrt(count * max(freedom, 1))
    return frame.vectors(np.zeros(1), fitted.curve.nodes[:1], root[None])[0]
