"""Adaptive smoothing of an unwrapped series, factor by factor of its space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import polar

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.adaptive import Adaptive
from geomstats_splines._smoothing.harm import HARMFUL, NEAR_INTERPOLATION, relative_error
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.periodic import Twist
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import (
    Chart,
    FlatPath,
    Series,
    chart_of,
    flattened,
    linear_seam,
)

UNSEEN_DF = 2.0
"""The degrees of freedom that bands allow for motion that is too weak to be found. Like
Akaike's criterion, cross-validation drops a term within 1.4 standard errors of 0."""

_EMPTY = 2e-14
"""The relative strength up to which a direction holds nothing but rounding errors."""


@dataclass(frozen=True)
class Rules:
    """How the smoothing of each factor is to be chosen."""

    noise: Callable[[Series], NoiseModel]
    """Measures the noise of a flat series, with a local variance for each observation."""
    criterion: Callable[[NoiseModel | None], Criterion]
    """Gives the criterion for a factor with this noise."""
    mallows: Callable[[NoiseModel, float], Criterion]
    """Gives Mallows' criterion for this noise, of this variance in each coordinate."""
    is_all_noise: bool
    """Whether the measured noise is all that the observations deviate from the curve by."""
    multiplier: float = 1.0
    """Of every lambda that the criterion chooses."""


@dataclass(frozen=True)
class Adaptation:
    """How a fit's smoothing varies, as far as error bands need to know."""

    profiles: Array
    """The factor of lambda in each gap, shape=[n_nodes - 1, n_factors]."""
    pooled: Array
    """The one lambda that serves each factor best."""
    noise: Array
    """Each direction at the first node times its noise, shape=[n, n_coordinates].

    Only their tangent parts count, and there may be more of them than dimensions.
    """
    factors: Array
    """The factor of each direction."""
    freedom: Array
    """The degrees of freedom of each direction, with those of finding it."""
    smoothing: Array
    """For each direction, the lambda of a spline that has as many."""
    df: float
    """The mean degrees of freedom over all dimensions of the space."""
    usual_df: float
    """Their median."""
    usual_smoothing: float
    """The lambda of a spline that has as many."""


def _settings(
    found: Adaptive, criterion: Criterion, dim: int, variance: float
) -> Adaptation:
    """Return what one factor's smoother has done, in its own coordinates.

    ``variance`` is that of a coordinate's noise, as it is measured without a fit.
    """
    directions, ladder = found.directions, found.ladder
    count = ladder.count
    (freedom, outside), strengths = directions.freedom(), directions.strengths
    every = np.append(freedom[:dim], np.repeat(outside, directions.n_outside))
    unseen, most = UNSEEN_DF * max(1 - 3 / dim, 0.0), ladder.df[directions.best]
    least = min(criterion.penalty.least_df + UNSEEN_DF, count)
    freedom, usual = (
        np.maximum(np.maximum(df, least), np.minimum(df + unseen, most))
        for df in (freedom, np.median(every))
    )
    # Directions that the data leave empty tie for the least strength. Rounding decides how
    # they mix with each other and with normals, so they get a band of their own all or
    # none.
    if directions.n_outside:
        banded = (strengths > _EMPTY * strengths[0] + 1e-280) | (strengths == strengths[0])
    else:
        banded = strengths >= strengths[dim - 1]
    by_differences = np.interp(freedom / count, NEAR_INTERPOLATION, [0.0, 1.0])
    noise = directions.noise + by_differences * np.maximum(variance - directions.noise, 0.0)
    # The curve is as rough as the fit found it, so more noise means a larger lambda.
    smoothing = ladder.smoothing_for(freedom) * noise / directions.noise
    noise *= criterion.spectrum.passed(freedom / count, criterion.order)
    return Adaptation(
        found.profile,
        10 ** ladder.logs[[directions.best]],
        (directions.axes * np.sqrt(noise)).T[banded],
        np.zeros(np.count_nonzero(banded), dtype=int),
        freedom[banded],
        smoothing[banded],
        float(every.mean()),
        float(usual),
        float(ladder.smoothing_for(usual)),
    )


def _factor(
    series: Series, width: int, dim: int, rules: Rules
) -> tuple[Array, Adaptation, Adaptive]:
    """Adapt to one flat factor. If that oversmooths, go by the measured noise instead."""
    if series.seam is not None:
        return _closed_factor(series, width, dim, rules)
    noise, total = rules.noise(series), series.offsets.shape[2]
    root = noise.covariance_factor if width == total else None
    if root is not None:
        series = series.along(np.linalg.inv(root))
    variance = noise.baseline[0] * total / (dim if root is None else total)
    chosen, mallows = rules.criterion(noise), rules.mallows(noise, variance)
    for criterion in [mallows] if chosen.name == "mallows" else [chosen, mallows]:
        if criterion is mallows:
            series = replace(series, weights=series.weights / noise.local_variances)
        found = Adaptive(criterion, series, width, dim)
        fit = found.smooth(series, rules.multiplier)
        settings = _settings(found, criterion, dim, variance)
        residuals = series.node_offsets[..., :width] - fit[0, :, None]
        error = relative_error(residuals, series.node_weights, settings.df, noise.total)
        if error <= HARMFUL or not rules.is_all_noise:
            break
    if root is None:
        return fit, settings, found
    return fit @ root, replace(settings, noise=settings.noise @ root), found


def _closed_factor(
    series: Series, width: int, dim: int, rules: Rules
) -> tuple[Array, Adaptation, Adaptive]:
    """Adapt to a closed series, along directions that turn evenly so as to close.

    A spline in that turning frame is a slightly different one, so only what adaptation adds
    to a plain spline is taken from it.
    """
    total, times = series.offsets.shape[2], series.times
    turn = np.eye(total)
    turn[:width, :width] = polar(series.around(turn[:width], False)[:, :width])[0]
    twist, middles = Twist(turn), (times[1:] + times[:-1]) / 2
    turning = replace(
        series,
        path=FlatPath(twist(series.path.steps, middles[:, None])),
        offsets=twist(series.offsets, times[series.nodes, None]),
        seam=None,
    )
    fit, settings, found = _factor(turning, width, dim, rules)
    plain = rules.criterion(None).smoother(series, settings.profiles * settings.pooled)
    gain = (
        np.pad(fit, [(0, 0), (0, 0), (0, total - width)]) - plain.smooth(turning)[:, :, 0]
    )
    fit = plain.smooth(series)[:, :, 0] + twist(gain, -times)
    return fit[..., :width], settings, found


def adapt(
    series: Series, factors: Sequence[slice], dim: int, rules: Rules
) -> tuple[Array, Adaptation]:
    """Return the adaptive fit, shape=[p, n_nodes, n_coordinates], and its settings."""
    if len(factors) == 1:
        chart = chart_of(series)
        fit, settings, found = _factor(chart.series, chart.width, dim, rules)
        settings = replace(settings, noise=chart.at_start(settings.noise))
        if chart.fields is None:
            return chart.lifted(fit), settings
        rest = rules.criterion(None).smoother(
            series, rules.multiplier * found.rest_smoothing()
        )
        gain = fit - rest.smooth(chart.series)[:, :, 0, : chart.width]
        return rest.smooth(series)[:, :, 0] + chart.lifted(gain), settings
    chart = Chart(flattened(series), series.path)
    axes, fits, each = [np.eye(chart.width)[factor] for factor in factors], np.zeros(1), []
    for own in axes:
        factor = chart.series.along(own.T)
        if factor.seam is not None:
            factor = replace(
                factor, seam=linear_seam(chart.series.around(own, False) @ own.T)
            )
        fit, settings, _ = _factor(factor, len(own), len(own), rules)
        fits = fits + fit @ own
        each.append(settings)
    return chart.lifted(fits), replace(
        each[0],
        profiles=np.hstack([one.profiles for one in each]),
        pooled=np.hstack([one.pooled for one in each]),
        noise=np.vstack([one.noise @ own for one, own in zip(each, axes, strict=True)]),
        factors=np.repeat(np.arange(len(each)), [len(one.noise) for one in each]),
        freedom=np.hstack([one.freedom for one in each]),
        smoothing=np.hstack([one.smoothing for one in each]),
        df=float(np.average([one.df for one in each], weights=list(map(len, axes)))),
    )
