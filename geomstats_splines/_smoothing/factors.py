"""Adaptive smoothing of an unwrapped series, for each factor of its space by itself.

`adaptive.py` smooths one flat, open series whose noise is isotropic. This module brings an
unwrapped series into that form, and describes the result for the error bands:

- A product space, such as a pose's rotation and position, is split into its factors.
- Anisotropic noise is whitened, where there are enough observations (24 for each dimension)
  to estimate its covariance.
- A closed series is seen in a frame that turns evenly, so as to close.
- If the residuals show that the fit is oversmoothed, it is made again with Mallows' C_p for
  the estimated noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.adaptive import AdaptiveSmoother
from geomstats_splines._smoothing.harm import HARMFUL, NEAR_INTERPOLATION, relative_error
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.periodic import RotationPowers
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import (
    Chart,
    FlatPath,
    Series,
    chart_of,
    flattened,
    linear_seam,
)

UNDETECTED_DF = 2.0
"""The degrees of freedom that bands allow for motion that is too weak to be detected. Like
Akaike's criterion, cross-validation drops a term within 1.4 standard errors of 0."""

_DIMENSIONS_WITHOUT_ALLOWANCE = 3
"""That allowance is made for the share of the dimensions beyond this many; a judgement."""

_EMPTY_STRENGTH = 2e-14
"""The relative strength up to which a direction holds nothing but rounding errors. It is
twice the floor that `adaptive.py` puts on strengths."""


@dataclass(frozen=True)
class Rules:
    """How the smoothing of each factor is to be chosen."""

    noise: Callable[[Series], NoiseModel]
    """Estimates the noise of a flat series, with a local variance for each observation."""
    criterion: Callable[[NoiseModel | None], Criterion]
    """Gives the user's criterion for a factor with this noise."""
    mallows: Callable[[NoiseModel, float], Criterion]
    """Gives Mallows' C_p for this noise, of this variance in each coordinate."""
    is_all_noise: bool
    """Whether the estimated noise accounts for all deviations from the true curve."""
    multiplier: float = 1.0
    """A factor of every lambda that the criterion chooses."""


@dataclass(frozen=True)
class Adaptation:
    """How a fit's smoothing varies, as far as error bands need to know.

    Pickles hold these fields by name.
    """

    profiles: Array
    """The multiplier of lambda in each gap and factor, shape=[n_nodes - 1, n_factors]."""
    pooled: Array
    """The one lambda that serves each factor best, shape=[n_factors]."""
    noise: Array
    """Each direction at the first node, times the standard deviation of its noise,
    shape=[n_directions, n_coordinates]. Only their tangent parts count, and there may be
    more of them than dimensions."""
    factors: Array
    """The index of each direction's factor."""
    freedom: Array
    """The degrees of freedom of each direction, with those of estimating it."""
    smoothing: Array
    """For each direction, the lambda of a spline that has as many."""
    df: float
    """The mean degrees of freedom over all dimensions of the space."""
    usual_df: float
    """Their median."""
    usual_smoothing: float
    """The lambda of a spline that has as many."""


class _FactorFit(NamedTuple):
    """The adaptive fit of one factor, in its own flat coordinates."""

    derivatives: Array
    """The offsets and their derivatives, shape=[p, n_nodes, width]."""
    adaptation: Adaptation
    smoother: AdaptiveSmoother


def smooth_adaptively(
    series: Series, factors: Sequence[slice], dim: int, rules: Rules
) -> tuple[Array, Adaptation]:
    """Return the adaptive fit, shape=[p, n_nodes, n_coordinates], and its description.

    ``factors`` holds the coordinates of each factor of the space, of dimension ``dim``.
    """
    if len(factors) == 1:
        return _smooth_one_space(series, dim, rules)
    return _smooth_product(series, factors, rules)


def _smooth_one_space(series: Series, dim: int, rules: Rules) -> tuple[Array, Adaptation]:
    """Smooth a series on a space of one factor, in a chart of few coordinates."""
    chart = chart_of(series)
    fit, adaptation, smoother = _smooth_factor(chart.series, chart.width, dim, rules)
    adaptation = replace(adaptation, noise=chart.vectors_at_start(adaptation.noise))
    if chart.fields is None:
        return chart.vectors_at_nodes(fit), adaptation
    # Smooth all coordinates with one lambda, and correct those that the chart holds.
    smoothing = rules.multiplier * smoother.rest_smoothing()
    plain = rules.criterion(None).smoother(series, smoothing)
    correction = fit - plain.smooth(chart.series)[:, :, 0, : chart.width]
    return plain.smooth(series)[:, :, 0] + chart.vectors_at_nodes(correction), adaptation


def _smooth_product(
    series: Series, factors: Sequence[slice], rules: Rules
) -> tuple[Array, Adaptation]:
    """Smooth each factor of a product by itself, and put the results together."""
    chart = Chart(flattened(series), series.path)
    total = np.zeros(1)
    parts = []
    dims = []
    for factor in factors:
        axes = np.eye(chart.width)[factor]
        factor_series = chart.series.along(axes.T)
        if factor_series.seam is not None:
            holonomy = chart.series.around(axes, False) @ axes.T
            factor_series = replace(factor_series, seam=linear_seam(holonomy))
        fit, adaptation, _ = _smooth_factor(factor_series, len(axes), len(axes), rules)
        total = total + fit @ axes
        parts.append(replace(adaptation, noise=adaptation.noise @ axes))
        dims.append(len(axes))
    combined = replace(
        parts[0],
        profiles=np.hstack([part.profiles for part in parts]),
        pooled=np.hstack([part.pooled for part in parts]),
        noise=np.vstack([part.noise for part in parts]),
        factors=np.repeat(np.arange(len(parts)), [len(part.noise) for part in parts]),
        freedom=np.hstack([part.freedom for part in parts]),
        smoothing=np.hstack([part.smoothing for part in parts]),
        df=float(np.average([part.df for part in parts], weights=dims)),
    )
    return chart.vectors_at_nodes(total), combined


def _smooth_factor(series: Series, width: int, dim: int, rules: Rules) -> _FactorFit:
    """Smooth one flat factor. ``width`` and ``dim`` are as for `AdaptiveSmoother`."""
    if series.seam is None:
        return _smooth_open_factor(series, width, dim, rules)
    return _smooth_closed_factor(series, width, dim, rules)


def _smooth_open_factor(series: Series, width: int, dim: int, rules: Rules) -> _FactorFit:
    """Smooth by the user's criterion or, if that oversmooths, by Mallows' C_p."""
    noise = rules.noise(series)
    n_coordinates = series.offsets.shape[2]
    covariance_factor = noise.covariance_factor if width == n_coordinates else None
    n_noisy_directions = dim
    if covariance_factor is not None:
        series = series.along(np.linalg.inv(covariance_factor))
        n_noisy_directions = n_coordinates
    variance = noise.baseline[0] * n_coordinates / n_noisy_directions

    chosen = rules.criterion(noise)
    mallows = rules.mallows(noise, variance)
    criteria = [mallows] if chosen.name == "mallows" else [chosen, mallows]
    for criterion in criteria:
        if criterion is mallows:
            series = replace(series, weights=series.weights / noise.local_variances)
        smoother = AdaptiveSmoother(criterion, series, width, dim)
        fit = smoother.smooth(series, rules.multiplier)
        adaptation = _describe(smoother, criterion, dim, variance)
        residuals = series.node_offsets[..., :width] - fit[0, :, None]
        error = relative_error(residuals, series.node_weights, adaptation.df, noise.total)
        if error <= HARMFUL or not rules.is_all_noise:
            break

    if covariance_factor is not None:  # Undo the whitening.
        fit = fit @ covariance_factor
        adaptation = replace(adaptation, noise=adaptation.noise @ covariance_factor)
    return _FactorFit(fit, adaptation, smoother)


def _smooth_closed_factor(series: Series, width: int, dim: int, rules: Rules) -> _FactorFit:
    """Smooth a closed series, along directions that turn evenly so as to close.

    A spline in that turning frame is a slightly different one, so only what adaptation adds
    to a plain spline is taken from it.
    """
    times = series.times
    n_coordinates = series.offsets.shape[2]
    holonomy = np.eye(n_coordinates)
    transported = series.around(holonomy[:width], False)[:, :width]
    holonomy[:width, :width] = polar(transported)[0]  # The nearest orthogonal matrix.
    rotate = RotationPowers(holonomy)
    gap_centres = (times[1:] + times[:-1]) / 2
    turning = replace(
        series,
        path=FlatPath(rotate(series.path.steps, gap_centres[:, None])),
        offsets=rotate(series.offsets, times[series.nodes, None]),
        seam=None,
    )
    fit, adaptation, smoother = _smooth_open_factor(turning, width, dim, rules)

    plain = rules.criterion(None).smoother(series, adaptation.profiles * adaptation.pooled)
    padded = np.pad(fit, [(0, 0), (0, 0), (0, n_coordinates - width)])
    correction = padded - plain.smooth(turning)[:, :, 0]
    fit = plain.smooth(series)[:, :, 0] + rotate(correction, -times)
    return _FactorFit(fit[..., :width], adaptation, smoother)


def _describe(
    smoother: AdaptiveSmoother, criterion: Criterion, dim: int, variance: float
) -> Adaptation:
    """Describe one factor's smoother for the error bands, in its own coordinates.

    ``variance`` is that of a coordinate's noise, as it is estimated from differences.
    """
    directions = smoother.directions
    fits = smoother.candidate_fits
    df, df_outside = directions.freedom()
    df_by_dimension = np.append(df[:dim], np.repeat(df_outside, directions.n_outside))

    # The bands allow for weak motion, up to the flexibility of the best common lambda.
    allowance = UNDETECTED_DF * max(1 - _DIMENSIONS_WITHOUT_ALLOWANCE / dim, 0.0)
    common_df = fits.df[directions.best]
    min_df = min(criterion.penalty.least_df + UNDETECTED_DF, fits.sample_size)

    def with_allowance(df: Array) -> Array:
        return np.maximum(np.maximum(df, min_df), np.minimum(df + allowance, common_df))

    df = with_allowance(df)
    median_df = with_allowance(np.median(df_by_dimension))

    # Near interpolation the residuals vanish, and the estimate from differences takes over.
    mean_leverage = df / fits.sample_size
    from_residuals = directions.noise_variances
    share = np.interp(mean_leverage, NEAR_INTERPOLATION, [0.0, 1.0])
    variances = from_residuals + share * np.maximum(variance - from_residuals, 0.0)
    # The curve is as rough as the fit found it, so more noise means a larger lambda.
    smoothing = fits.smoothing_for_df(df) * variances / from_residuals
    variances *= criterion.spectrum.passband_density(mean_leverage, criterion.order)

    # Directions that the data leave empty tie for the least strength. Rounding decides how
    # they mix with each other and with normals, so all get a band of their own, or none.
    strengths = directions.strengths
    if directions.n_outside:
        is_empty = strengths <= _EMPTY_STRENGTH * strengths[0] + TINY
        has_band = ~is_empty | (strengths == strengths[0])
    else:
        has_band = strengths >= strengths[dim - 1]

    return Adaptation(
        profiles=smoother.profile,
        pooled=10 ** fits.logs[[directions.best]],
        noise=(directions.axes * np.sqrt(variances)).T[has_band],
        factors=np.zeros(np.count_nonzero(has_band), dtype=int),
        freedom=df[has_band],
        smoothing=smoothing[has_band],
        df=float(df_by_dimension.mean()),
        usual_df=float(median_df),
        usual_smoothing=float(fits.smoothing_for_df(median_df)),
    )
