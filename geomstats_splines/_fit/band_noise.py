"""Estimates of the covariances that the error bands need.

Each estimate is a set of vectors whose outer products add up to the covariance. That holds
it in low rank, however many dimensions the space has.

`noise_samples` gives the covariance of the noise. It is a weighted mean of three sources:

- the fit's residuals, over their degrees of freedom (Wahba 1983);
- the residuals of the means of replicates, as far as replicates share their error;
- differences between frames (Gasser, Sroka and Jennen-Steinmetz 1986), as far as the fit
  interpolates, since its residuals then vanish.

Where the observations come from subjects, `jackknife` gives the variance of the fit itself.
It leaves out whole subjects, and so assumes nothing of how their visits depend on each
other (MacKinnon, Nielsen and Webb 2023). `roughness` gives the prior's variance, from which
the bias of smoothing follows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.design import groups_overlap
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import ParallelFrame
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.differences import (
    EFFECTIVE_SHARE,
    difference_order,
    standardised_differences,
)
from geomstats_splines._smoothing.harm import NEAR_INTERPOLATION, SeriesWarning
from geomstats_splines._smoothing.knots import UndeterminedSplineError
from geomstats_splines._smoothing.penalised import LEAST_SMOOTHING, Smoother
from geomstats_splines._smoothing.replicates import FEWEST_TIMES
from geomstats_splines._smoothing.selection import AUTOCORRELATION_MARGIN
from geomstats_splines._smoothing.series import (
    Series,
    total_by_node,
    untransported,
)
from geomstats_splines._smoothing.spectrum import Spectrum

_MOST_FOLDS = 40
"""More subjects are left out several at a time. A standard error is then known to 11%."""

_TRACE_WEIGHT = 1e-9
"""What a left-out fold keeps of its weight, for any landmark that only it shows."""

_SAMPLES_PER_DF = 8
"""The curve's derivative is sampled this often for each degree of freedom."""

_N_SAMPLES_RANGE = 100, 2000

_MARGIN_POWERS = 1.0, 1.9
"""The margin for autocorrelation comes in as the noise's power at frequency 0 rises over
this range: from that of white noise to that of AR(1) noise with a correlation of 0.3."""

_INTERPOLATION = 0.9, 0.99
"""Over this range of the mean leverage the residuals cease to show any noise at all."""

_MOST_REPEATS = 5
"""More observations at each time are seldom measurements of one specimen."""

_FEWEST_DEGREES = 3.5
"""A variance of fewer degrees of freedom is under a quarter of the truth once in eight."""

_LEAST_RESIDUAL_SHARE = 1e-3
"""Residuals are taken to hold at least this share of what white noise would leave."""

_MOST_CORRELATION = 0.95
"""The cap on the AR(1) coefficient of `_long_run_ratio`, which is infinite at 1."""

_LARGEST_RATIO = 1e100
"""Stands in for the infinite ratio of variances that exact interpolation gives."""


def small_sample_factor(freedom: float) -> float:
    """Return the factor that makes 1.96 standard errors span 95% of Student's t."""
    quantile, normal_freedom = 0.975, 1e12
    return float(stdtrit(max(freedom, 1), quantile) / stdtrit(normal_freedom, quantile))


def subject_folds(fitted: Fitted) -> Array | None:
    """Return each observation's fold, if the groups run side by side as subjects do.

    Groups that follow each other, or that have one visit each, do not replicate the curve.
    """
    if fitted.record.groups is None:
        return None
    codes = fitted.record.groups[fitted.data.rows]
    return codes % _MOST_FOLDS if groups_overlap(fitted.data.times, codes) else None


def jackknife(
    fitted: Fitted, folds: Array, times: Array, points: Array, order: int = 0
) -> Iterator[Array]:
    """Yield tangent vectors whose outer products add up to the fit's covariance.

    Each is the change that leaving out one fold makes to the curve, or to its derivative of
    this order. The refits take one step of the iteration, from the fitted path.
    """
    problem, geometry = fitted.problem, fitted.geometry
    count = folds.max() + 1
    scale = np.sqrt(1 - 1 / count) * small_sample_factor(count - 1)

    def seen_from_fit(weights: Array) -> Array:
        curve = replace(problem, weights=weights).smooth(fitted.base).curve
        if not order:
            return geometry.log(curve(times), points)
        own, rates = curve.derivatives(times, order)
        return geometry.transport(rates, own, geometry.log(points, own))

    whole = seen_from_fit(problem.weights)
    for fold in range(count):
        weights = problem.weights * np.where(folds == fold, _TRACE_WEIGHT, 1.0)
        try:
            yield scale * (seen_from_fit(weights) - whole)
        except UndeterminedSplineError as error:
            raise ValueError(f"Bands leave out each group in turn. {error}") from None


def roughness(fitted: Fitted) -> Array:
    """Return vectors at the curve's start that give the covariance of the spline's prior.

    Under that prior the penalised derivative is white noise (Wahba 1978). The estimate of
    its intensity is the penalty over the penalised degrees of freedom.
    """
    spline = fitted.problem.spline
    frame = ParallelFrame(fitted)
    freedom = float(np.mean(fitted.problem.channel_smoother.df)) - spline.least_df
    count = int(np.clip(_SAMPLES_PER_DF * freedom, *_N_SAMPLES_RANGE))
    times = (np.arange(count) + 0.5) / count

    # Where the curve overshoots beyond all resolution, it may even leave the space.
    is_resolved = ~fitted.is_unresolved(times)
    velocities = np.full((count, fitted.geometry.dim), np.nan)
    velocities[is_resolved] = frame.velocity(times[is_resolved])
    derivatives = np.diff(velocities, spline.order - 1, axis=0)
    derivatives = np.nan_to_num(derivatives) * count ** (spline.order - 1.0)
    pieces = spline.penalty.piece_of(times)
    is_within_piece = pieces[: len(derivatives)] == pieces[spline.order - 1 :]
    derivatives *= is_within_piece[:, None]

    _, values, axes = np.linalg.svd(derivatives, full_matrices=False)
    rank = int(freedom) + 2  # The curve cannot bend in more directions.
    root = (values[:, None] * axes)[:rank] / np.sqrt(count * max(freedom, 1))
    return frame.vectors(np.zeros(1), fitted.curve.nodes[:1], root[None])[0]


def noise_samples(
    fitted: Fitted, series: Series, spline: Spline
) -> tuple[Array, Array, Spline]:
    """Return vectors that give the noise's covariance, their nodes, and the bands' spline.

    For autocorrelated noise the covariance is that of white noise which would disturb the
    fit as much.

    Lambda is the noise's variance over the prior's. So where differences show more noise
    than the residuals do, the bands come from a spline with a larger lambda.
    """
    if np.any(np.count_nonzero(series.weights, axis=0) <= fitted.problem.spline.least_df):
        raise ValueError(
            "The curve must pass through all these observations, so they do not show "
            "how large the noise is. Standard errors and samples need more of them."
        )
    samples, nodes, excess = _pooled_samples(fitted, series)
    if fitted.spectrum is None:
        samples *= np.sqrt(_former_inflation(fitted, series, samples, nodes))
    elif not fitted.spectrum.is_white:
        inflation = autocorrelation_inflation(fitted, series, spline, fitted.spectrum)
        samples *= np.sqrt(inflation * autocorrelation_margin(fitted, fitted.spectrum))
    if excess > 1 and spline.smoothing is not None:
        smoothing = max(spline.smoothing, LEAST_SMOOTHING * series.node_weights.max())
        spline = replace(spline, smoothing=min(excess, _LARGEST_RATIO) * smoothing)
    return samples, nodes, spline


def _pooled_samples(fitted: Fitted, series: Series) -> tuple[Array, Array, float]:
    """Return the samples of the three sources, each scaled by its share, and their nodes.

    The last result is their variance over that of the residuals alone, as far as the fit
    interpolates, and otherwise 1.
    """
    smoother = fitted.problem.channel_smoother
    n_times = np.count_nonzero(series.node_weights)
    leverage = smoother.df.sum() / n_times
    difference_share = 0.0
    if not fitted.has_former_bands:
        # Independent observations of one time show the noise, however close the fit.
        rows_per_time = np.count_nonzero(series.weights) / n_times
        spare_rows = (1 - fitted.replication) * (rows_per_time - 1)
        row_leverage = leverage / (1 + spare_rows)
        difference_share = np.interp(row_leverage, NEAR_INTERPOLATION, [0.0, 1.0])
    _check_freedom(smoother, series, difference_share)
    mean_share = (1 - difference_share) * fitted.replication
    residual_share = 1 - difference_share - mean_share

    parts = []
    if residual_share > 0:
        parts.append((residual_share, *_from_residuals(smoother, series)))
    if mean_share > 0:
        parts.append((mean_share, *_from_residuals(smoother, series.merged())))
    if difference_share > 0:
        parts.append((difference_share, *_from_differences(series)))
    samples = np.concatenate([np.sqrt(share) * vectors for share, vectors, _ in parts])
    nodes = np.concatenate([own_nodes for _, _, own_nodes in parts])

    excess = 1.0
    interpolation = np.interp(leverage, _INTERPOLATION, [0.0, 1.0])
    if difference_share and interpolation:
        of_rows = np.sum(_from_residuals(smoother, series)[0] ** 2)
        of_means = np.sum(_from_residuals(smoother, series.merged())[0] ** 2)
        of_residuals = of_rows + fitted.replication * (of_means - of_rows)
        excess = max(np.sum(samples**2) / (of_residuals + TINY), 1.0) ** interpolation
    if len(parts) > 1:
        ranks = np.argsort(nodes, kind="stable")
        samples, nodes = samples[ranks], nodes[ranks]
    return samples, nodes, excess


def _from_residuals(smoother: Smoother, series: Series) -> tuple[Array, Array]:
    """Return the residuals over the root of their degrees of freedom, and their nodes."""
    left_out, precision = smoother.leave_one_out(series)
    freedom = precision / (precision + series.weights)  # One less the leverage.
    total_freedom = np.sum(freedom * (series.weights > 0), axis=0)
    residuals = left_out * (freedom * np.sqrt(series.weights / total_freedom))[..., None]
    used = series.weights.any(axis=1)
    return residuals[used], series.nodes[used]


def _from_differences(series: Series) -> tuple[Array, Array]:
    """Return winsorised differences over the root of their number, and their nodes."""
    nodes = np.flatnonzero(series.node_weights.any(axis=1))
    values = (untransported(series).path.unrolled() + series.node_offsets)[nodes]
    times, weights = series.times[nodes], series.node_weights[nodes]

    # Every channel needs a variance, so the one that is observed least sets the order.
    n_observed = np.count_nonzero(weights, axis=0)
    order = difference_order(n_observed.min())
    counts = n_observed - order
    factors = small_sample_factor(1 + EFFECTIVE_SHARE * counts.min()) / np.sqrt(counts)

    samples = np.empty_like(values)
    for part in standardised_differences(times, values, weights, order=order):
        vectors = part.winsorised() * factors[part.channels, None]
        samples[:, part.channels] = part.observed.at_nodes(vectors, 0.0)
    return samples, nodes


def _check_freedom(smoother: Smoother, series: Series, difference_share: float) -> None:
    """Warn if the observations are too few to show the noise."""
    count = np.count_nonzero(series.weights, axis=0).mean()
    n_times = np.count_nonzero(series.node_weights, axis=0).mean()
    df = smoother.df.mean()
    if max(count - df, difference_share * count / 2) < _FEWEST_DEGREES:
        warn(
            f"The bands may be far too narrow or too wide: {count:.0f} observations, of "
            f"which the curve takes up {df:.1f} degrees of freedom, say little about the "
            "size of the noise. Add observations."
        )
    elif (
        df > n_times - 1 and n_times < FEWEST_TIMES and 1 < count / n_times <= _MOST_REPEATS
    ):
        warn(
            f"The bands take the observations at each of the {n_times:.0f} times for "
            "independent, since so few times cannot show whether they share their error. "
            "If they are repeated measurements of one specimen, the bands are far too "
            "narrow: fit their means.",
            SeriesWarning,
        )


def autocorrelation_margin(fitted: Fitted, spectrum: Spectrum) -> float:
    """Return the factor on the variance for the uncertainty of an estimated spectrum."""
    strength = np.interp(spectrum.powers[0], _MARGIN_POWERS, [0.0, 1.0])
    return float(AUTOCORRELATION_MARGIN ** (1.0 if fitted.has_former_bands else strength))


def autocorrelation_inflation(
    fitted: Fitted, series: Series, spline: Spline, spectrum: Spectrum
) -> float:
    """Return the factor on the residual variance that allows for autocorrelation.

    Compared with white noise, autocorrelated noise leaves less of itself in the residuals,
    and more in the curve.
    """
    count = np.count_nonzero(series.node_weights, axis=0).mean()
    # Towards interpolation both shares vanish, and their ratio is near its limit.
    leverage = min(fitted.problem.smoother.df.mean() / count, _INTERPOLATION[1])
    in_residuals = 1 - leverage * spectrum.passband_density(leverage, spline.order)
    in_residuals = max(in_residuals, _LEAST_RESIDUAL_SHARE * (1 - leverage))

    band_leverage = spline.smoother(series.times, series.node_weights).df.mean() / count
    in_curve = spectrum.passband_density(band_leverage, spline.order)
    return float(in_curve * (1 - leverage) / in_residuals)


def _former_inflation(
    fitted: Fitted, series: Series, samples: Array, nodes: Array
) -> float:
    """Return that factor for a "blocks" fit of format 1 or 2, which has no spectrum."""
    weights = fitted.problem.weights
    ratio = _long_run_ratio(samples.reshape(len(nodes), -1), nodes, weights[weights > 0])
    precision = fitted.problem.channel_smoother.leave_one_out(series)[1]
    freedom = precision / (precision + series.weights)
    return max(ratio * np.mean(freedom[series.weights > 0]), 1.0)


def _long_run_ratio(residuals: Array, nodes: Array, weights: Array) -> float:
    """Return the long-run variance of AR(1) noise over the residuals' own variance.

    The residuals, shape=[n, d], are scaled by the roots of their weights. Smoothing shrinks
    them, but hardly their variogram at lags 1 and 2, from which the AR(1) is estimated.
    """
    # Neighbours in time are nodes, each of which may hold several subjects.
    nodes = np.unique(nodes, return_inverse=True)[1]
    shares = np.sqrt(weights / np.bincount(nodes, weights)[nodes])
    pooled = total_by_node(residuals * shares[:, None], nodes, nodes[-1] + 1)
    variance = np.mean(residuals**2)
    if len(pooled) < 4 or not variance > 0:
        return 1.0
    at_lag_1 = np.mean((pooled[1:] - pooled[:-1]) ** 2) / 2
    at_lag_2 = np.mean((pooled[2:] - pooled[:-2]) ** 2) / 2
    correlation = np.clip(at_lag_2 / at_lag_1 - 1, 0.0, _MOST_CORRELATION)
    long_run = at_lag_1 * (1 + correlation) / (1 - correlation) ** 2
    return float(max(long_run / variance, 1.0))
