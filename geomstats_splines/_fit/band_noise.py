"""How the bands of a "blocks" fit in format 1 or 2 allow for shared noise, to keep them.

The error of a fit whose observations come in groups, such as the visits of subjects.

It has two parts. The variance is the jackknife's over whole groups, which assumes nothing
of how a group's observations depend on each other (MacKinnon, Nielsen and Webb 2023). The
bias is what smoothing does to a random curve that is as rough as the fit.

Samples of the noise, from which the bands take its covariance.

They are the fit's residuals as a rule, those of the means of replicates as far as these
share their error, and differences between frames where the fit nearly interpolates.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.design import groups_overlap
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import ParallelFrame
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.differences import ORDER, Sightings, median_of_known
from geomstats_splines._smoothing.harm import NEAR_INTERPOLATION, SeriesWarning
from geomstats_splines._smoothing.knots import UndeterminedSplineError
from geomstats_splines._smoothing.penalised import LEAST_SMOOTHING, Smoother
from geomstats_splines._smoothing.replicates import FEWEST_TIMES
from geomstats_splines._smoothing.selection import AUTOCORRELATION_MARGIN
from geomstats_splines._smoothing.series import (
    Series,
    squared_norms,
    total_by_node,
    untransported,
)

_MOST_CORRELATION = 0.95


def long_run_ratio(residuals: Array, nodes: Array, weights: Array) -> float:
    """Return the long-run variance of AR(1) noise over the residuals' own variance.

    The residuals, shape=[n, d], are scaled by the roots of their weights. Smoothing shrinks
    them, but hardly their differences at short lags.
    """
    # Neighbours in time are nodes, each of which may hold several subjects.
    nodes = np.unique(nodes, return_inverse=True)[1]
    shares = np.sqrt(weights / np.bincount(nodes, weights)[nodes])
    pooled = total_by_node(residuals * shares[:, None], nodes, nodes[-1] + 1)
    variance = np.mean(residuals**2)
    if len(pooled) < 4 or not variance > 0:
        return 1.0
    near, far = (np.mean((pooled[lag:] - pooled[:-lag]) ** 2) / 2 for lag in (1, 2))
    correlation = np.clip(far / near - 1, 0.0, _MOST_CORRELATION)
    return float(max(near * (1 + correlation) / (1 - correlation) ** 2 / variance, 1.0))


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


_PERSISTENT = 1.0, 1.9
"""The margin for autocorrelation counts in full from this power at low frequencies on,
which is that of AR(1) noise with a correlation of 0.3."""

_INTERPOLATION = 0.9, 0.99
"""Over this range of the mean leverage the residuals cease to show any noise at all."""

_REPEATS = 5
"""More observations at each time are seldom measurements of one specimen."""

_OVERLAP = 3.0
"""Differences overlap, so that about one in three is independent."""

_FEWEST_DEGREES = 3.5
"""A variance of fewer degrees of freedom is under a quarter of the truth once in eight."""

_LONGEST_DIFFERENCE = 3.0
"""Differences are cut to this many times their median length, since a step is not noise."""


def _from_residuals(smoother: Smoother, series: Series) -> tuple[Array, Array]:
    """Return residuals whose outer products add up to white noise's, and their nodes."""
    left_out, precision = smoother.leave_one_out(series)
    freedom = precision / (precision + series.weights)
    totals = np.sum(freedom * (series.weights > 0), axis=0)
    residuals = left_out * (freedom * np.sqrt(series.weights / totals))[..., None]
    used = series.weights.any(axis=1)
    return residuals[used], series.nodes[used]


def _from_differences(series: Series) -> tuple[Array, Array]:
    """Return the same from differences between the nodes, which need no fit."""
    nodes = np.flatnonzero(series.node_weights.any(axis=1))
    values = (untransported(series).path.unrolled() + series.node_offsets)[nodes]
    seen = Sightings.of(series.times[nodes], values, series.node_weights[nodes])
    fewest = np.count_nonzero(series.node_weights, axis=0).min()
    differences = seen.differences(min(ORDER, fewest // 2 + 1, fewest - 1))
    lengths = np.sqrt(squared_norms(differences))
    longest = _LONGEST_DIFFERENCE * median_of_known(lengths)
    factors = np.minimum(longest / (lengths + 1e-300), 1.0)
    counts = np.sum(~np.isnan(lengths), axis=0)
    factors *= small_sample_factor(1 + counts.min() / _OVERLAP) / np.sqrt(counts)
    return seen.at_nodes(np.nan_to_num(differences * factors[..., None]), 0.0), nodes


def _check_freedom(smoother: Smoother, series: Series, by_differences: float) -> None:
    """Warn if the observations are too few to show the noise."""
    count, df = np.count_nonzero(series.weights, axis=0).mean(), smoother.df.mean()
    n_times = np.count_nonzero(series.node_weights, axis=0).mean()
    if max(count - df, by_differences * count / 2) < _FEWEST_DEGREES:
        warn(
            f"The bands may be far too narrow or too wide: {count:.0f} observations, of "
            f"which the curve takes up {df:.1f} degrees of freedom, say little about the "
            "size of the noise. Add observations."
        )
    elif df > n_times - 1 and n_times < FEWEST_TIMES and 1 < count / n_times <= _REPEATS:
        warn(
            f"The bands take the observations at each of the {n_times:.0f} times for "
            "independent, since so few times cannot show whether they share their error. "
            "If they are repeated measurements of one specimen, the bands are far too "
            "narrow: fit their means.",
            SeriesWarning,
        )


def _mixed_samples(fitted: Fitted, series: Series) -> tuple[Array, Array, float]:
    """Return vectors whose outer products add up to the noise's, and their nodes.

    They mix the residuals of the observations, those of the means of replicates, and
    differences, each by its share. The last result is the ratio of that variance to the
    one of the residuals alone, if the fit interpolates.
    """
    smoother = fitted.problem.channel_smoother
    leverage = smoother.df.sum() / np.count_nonzero(series.node_weights)
    by_differences = 0.0
    if not fitted.has_former_bands:
        # Independent observations of one time show the noise, however close the fit.
        n_rows = np.count_nonzero(series.weights)
        n_times = np.count_nonzero(series.node_weights)
        spare = (1 - fitted.replication) * (n_rows / n_times - 1)
        by_differences = np.interp(leverage / (1 + spare), NEAR_INTERPOLATION, [0.0, 1.0])
    _check_freedom(smoother, series, by_differences)
    by_means = (1 - by_differences) * fitted.replication
    sources: list[tuple[float, Callable[[], tuple[Array, Array]]]] = [
        (1 - by_differences - by_means, partial(_from_residuals, smoother, series)),
        (by_means, lambda: _from_residuals(smoother, series.merged())),
        (by_differences, partial(_from_differences, series)),
    ]
    found = [(share, *source()) for share, source in sources if share > 0]
    vectors = np.concatenate([np.sqrt(share) * each for share, each, _ in found])
    nodes = np.concatenate([each for _, _, each in found])
    ranks = np.argsort(nodes, kind="stable") if len(found) > 1 else slice(None)
    ratio = 1.0
    if by_differences and (share := np.interp(leverage, _INTERPOLATION, [0.0, 1.0])):
        own = [np.sum(source()[0] ** 2) for _, source in sources[:2]]
        alone = own[0] + fitted.replication * (own[1] - own[0])
        ratio = max(np.sum(vectors**2) / (alone + 1e-280), 1.0) ** share
    return vectors[ranks], nodes[ranks], ratio


def noise_samples(
    fitted: Fitted, series: Series, spline: Spline
) -> tuple[Array, Array, Spline]:
    """Return `_mixed_samples`, scaled for what autocorrelation adds, and the bands' spline.

    Lambda is the noise's variance over the curve's roughness. So where differences show
    more noise than the residuals do, the same roughness means a larger lambda.
    """
    problem = fitted.problem
    if np.any(np.count_nonzero(series.weights, axis=0) <= problem.spline.least_df):
        raise ValueError(
            "The curve must pass through all these observations, so they do not show "
            "how large the noise is. Standard errors and samples need more of them."
        )
    residuals, nodes, excess = _mixed_samples(fitted, series)
    if fitted.spectrum is None:
        flat, weights = residuals.reshape(len(nodes), -1), problem.weights
        ratio = long_run_ratio(flat, nodes, weights[weights > 0])
        precision = problem.channel_smoother.leave_one_out(series)[1]
        shrinkage = np.mean((precision / (precision + series.weights))[series.weights > 0])
        residuals *= np.sqrt(max(ratio * shrinkage, 1.0))
    elif not fitted.spectrum.is_white:
        # Autocorrelated noise leaves less of itself in the residuals, and more in the fit.
        count, order = np.count_nonzero(series.node_weights, axis=0).mean(), spline.order
        own = problem.smoother.df.mean() / count
        usual = spline.smoother(series.times, series.node_weights).df.mean() / count
        left = max(1 - own * fitted.spectrum.passed(own, order), 1e-3 * (1 - own))
        share = np.interp(fitted.spectrum.powers[0], _PERSISTENT, [0.0, 1.0])
        margin = AUTOCORRELATION_MARGIN ** (1.0 if fitted.has_former_bands else share)
        passed = margin * fitted.spectrum.passed(usual, order)
        residuals *= np.sqrt(passed * (1 - own) / left)
    if excess > 1 and spline.smoothing is not None:
        least = LEAST_SMOOTHING * series.node_weights.max()
        spline = replace(
            spline, smoothing=min(excess, 1e100) * max(spline.smoothing, least)
        )
    return residuals, nodes, spline
