"""Smoothing that varies with direction, and with time, in each factor of a space.

Each factor is turned to the principal directions of its smoothed data. Every direction is
then a weighted mean of splines with different lambdas, by their estimated risks. A
direction found in the data has been fitted to its noise too, so the risks include the
derivative of the directions (Stein 1981). Directions of like strength pool their risks,
since chance alone tells them apart, and all lean towards the best lambda of the factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.adaptive import TEMPERATURE, learn_profile, search_each
from geomstats_splines._smoothing.chart import Chart, chart_of, flattened
from geomstats_splines._smoothing.factors import Factors
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._smoothing.selection import Criterion, batches, search_range
from geomstats_splines._smoothing.series import Series, squared_norms

_LADDER = np.array([-2, -1.3, -0.65, 0, 0.6, 1.2, 1.8, 2.5, 3.3, 4.3, 5.6, 7.5, 10, np.inf])
"""The values of log10(lambda) to average, from that of the strong directions."""

_POOL = 0.6
"""The width, in log strength, of the window in which directions pool their risks."""

_BLUR = 0.1
"""The relative gap below which two directions count as equally strong."""

_WIDEST = 0.12
"""The widest bandwidth of the fit that finds the directions."""

_UNSEEN = 2.0
"""The degrees of freedom that bands allow for motion that many dimensions of noise hide."""

_EMPTY = 2e-14
"""The relative strength up to which a direction holds nothing but rounding errors."""

_MOST_STRONG = 16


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


class _Ladder:
    """What each of g lambdas does to each direction, in arrays of shape [g, c, d]."""

    def __init__(
        self, split: Factors, profiles: Array, exponents: Array, finder: Array
    ) -> None:
        self._split, self._profiles, self._exponents = split, profiles, exponents
        self._strengths, self._axes, fit, _ = split.principal(profiles * 10**finder)
        width, rungs = split.width, []
        bends = split.bends[..., :width] @ self._axes
        for part in batches(split.series, len(exponents)):
            residuals, errors, df = split.residuals(
                profiles * 10 ** exponents[part].ravel()
            )
            sampled = squared_norms(errors[..., width:]).sum(axis=1)
            errors = squared_norms((errors[..., :width] @ self._axes).swapaxes(1, 2))
            smoothed = bends - residuals[..., :width] @ self._axes
            rungs.append(
                (errors, np.einsum("...nd,...nd->...d", fit, smoothed), df, sampled)
            )
        self._errors, self._kept, self._df, self._sampled = (
            np.concatenate(each).reshape(*exponents.shape, *each[0].shape[1:])
            for each in zip(*rungs, strict=True)
        )
        self._n_outside = np.maximum(split.dims - width, 0)[:, None]
        self._best = np.take_along_axis(
            exponents, self._errors.sum(axis=2).argmin(axis=0)[None], 0
        )[0]
        self._rest = len(exponents) - 1 - int(self._sampled[::-1, 0].argmin())
        self._noise = self._variances()
        if split.criterion.name == "blocks":
            self._noise *= split.noise(profiles * 10**self._best)[1][:, None]
        self._shares = self._weigh(self._errors + 2 * self._optimism())

    @property
    def rest_smoothing(self) -> Array:
        """Lambda in each gap for what lies outside the chart: the best for its sample."""
        return self._profiles * 10 ** self._exponents[self._rest]

    def _variances(self) -> Array:
        """Return the variance of the noise in each direction."""
        count, dims = self._split.count, self._split.dims[:, None]
        df = np.take_along_axis(self._df[..., None], self._errors.argmin(axis=0)[None], 0)[
            0
        ]
        own = self._errors.min(axis=0) * np.maximum(1 - df / count, 0.1) / count
        sampled = self._sampled.min(axis=0)[:, None] / count
        mean = (own.sum(axis=1, keepdims=True) + sampled) / dims + 1e-280
        # Few observations cannot tell a direction's noise from its luck.
        is_alike = (count <= 2 * dims) | (self._n_outside > 0)
        return np.where(is_alike, mean, np.maximum(own, 1e-12 * mean))

    def _couplings(self) -> Array:
        """Return how far noise turns one direction towards another, shape=[c, d, d]."""
        strongest = self._strengths[:, :1, None]
        own = self._strengths[..., None] / strongest
        gaps, sums = own - own.swapaxes(1, 2), own + own.swapaxes(1, 2)
        return gaps / (gaps**2 + (_BLUR * sums) ** 2) / strongest

    def _optimism(self) -> Array:
        """Return what the errors of prediction miss, since the directions saw the data."""
        couplings, noise = self._couplings(), self._noise
        towards = np.einsum("cde,ce->cd", couplings, noise)
        towards += self._n_outside * noise / self._strengths
        others = (self._kept.swapaxes(0, 1) @ couplings.swapaxes(1, 2)).swapaxes(0, 1)
        return self._kept * towards + noise * others

    def _weigh(self, risks: Array) -> Array:
        """Return the share of each lambda in each direction."""
        # Directions that are weaker than noise makes the usual one are all alike.
        usual = self._split.dims[:, None] * self._noise
        levels = np.log(np.maximum(self._strengths, usual))
        window = np.exp(-0.5 * ((levels[:, :, None] - levels[:, None]) / _POOL) ** 2)
        pooled = (risks.swapaxes(0, 1) @ window).swapaxes(0, 1)
        scale = np.einsum("cd,cde->ce", self._noise, window) / window.sum(axis=1)
        # The rungs of the ladder stand for stretches of unequal length.
        lengths = np.gradient(self._exponents, axis=0) + 1e-9
        prior = np.log(lengths) - 2 * np.log1p((self._exponents - self._best) ** 2)
        logs = prior[..., None] - (pooled - pooled.min(axis=0)) / (TEMPERATURE * scale)
        shares = np.exp(logs - logs.max(axis=0))
        shares[shares < 1e-4] = 0.0
        return shares / shares.sum(axis=0)

    def smooth(self) -> Array:
        """Return the fit in the chart, shape=[p, n_nodes, width]."""
        criterion, turned = self._split.criterion, self._split.turned(self._axes)
        jets = np.zeros((criterion.order, len(turned.times), *self._noise.shape))
        rungs = np.flatnonzero(self._shares.any(axis=(1, 2)))
        for batch in batches(turned, len(rungs)):
            exponents, shares = self._exponents[rungs[batch]], self._shares[rungs[batch]]
            used = np.flatnonzero(shares.any(axis=(0, 1)))
            some = slice(used[0], used[-1] + 1)
            path = FlatPath(turned.path.steps[..., some])
            part = replace(turned, path=path, offsets=turned.offsets[..., some])
            fits = criterion.smoother(
                part, self._profiles * 10 ** exponents.ravel()
            ).smooth(part)
            fits = fits.reshape(*fits.shape[:2], *exponents.shape, -1)
            jets[..., some] += np.einsum("pngcd,gcd->pncd", fits, shares[..., some])
        jets = jets.swapaxes(1, 2) @ self._axes.swapaxes(1, 2)
        return self._split.joined(jets.swapaxes(1, 2))

    def _freedom(self) -> tuple[Array, Array]:
        """Return the degrees of freedom of each direction, and of one outside the chart."""
        # What the smoother of direction k keeps of direction j, shape=[c, j, k].
        kept = self._kept.transpose(1, 2, 0) @ self._shares.swapaxes(0, 1)
        own = np.einsum("cjj->cj", kept)
        found = np.sum((own[..., None] - kept) * self._couplings(), axis=1)
        fixed = np.einsum("gcd,gc->cd", self._shares, self._df)
        rest = np.sum((own - self._kept[self._rest]) / self._strengths, axis=1)
        return fixed + np.maximum(found, 0), self._df[self._rest] + np.maximum(rest, 0)

    def _smoothing_for(self, df: Array, factor: int) -> Array:
        known = -np.log(self._df[:, factor]), self._exponents[:, factor]
        return 10 ** np.interp(-np.log(df), *known)

    def _banded(self) -> Array:
        """Tell which directions get a band of their own, shape=[c, d].

        Those that the data leave empty tie for the least strength. Rounding decides how
        they mix with each other, with normals and with padding, so they count all or none.
        """
        strengths, dims = self._strengths, self._split.dims[:, None]
        if self._n_outside.any():  # The empty ones are then like those outside the chart.
            is_filled = strengths > _EMPTY * strengths[:, :1] + 1e-280
            return is_filled | (np.arange(self._split.width) == 0)
        return strengths >= np.take_along_axis(strengths, dims - 1, axis=1)

    def settings(self, chart: Chart) -> Adaptation:
        """Return what the fit has done."""
        split, (freedom, outside) = self._split, self._freedom()
        each = np.arange(len(freedom))
        roots = np.zeros((*freedom.shape, *freedom.shape))
        roots[each, :, each] = (self._axes * np.sqrt(self._noise)[:, None]).swapaxes(1, 2)
        real = np.arange(split.width) < split.dims[:, None]
        every = np.append(freedom[real], np.repeat(outside, self._n_outside[:, 0]))
        pooled = self._df[self._errors.sum(axis=2).argmin(axis=0), each]
        unseen = _UNSEEN * max(1 - 3 / split.dims.max(), 0.0)
        freedom, usual = (
            np.maximum(df, np.minimum(df + unseen, most))
            for df, most in ((freedom, pooled[:, None]), (np.median(every), pooled[0]))
        )
        banded = self._banded()
        return Adaptation(
            self._profiles,
            10**self._best,
            chart.at_start(split.joined(roots[banded])),
            np.nonzero(banded)[0],
            freedom[banded],
            np.array([self._smoothing_for(freedom[c], c) for c in each])[banded],
            float(every.mean()),
            float(usual),
            float(self._smoothing_for(usual, 0)),
        )


def _profiles(
    split: Factors, start: Array, bounds: Array, widest: float
) -> tuple[Array, Array]:
    """Learn the profiles from the directions that are stronger than noise can make them."""
    criterion = split.criterion
    noise = np.multiply(*split.noise(10**start))
    strengths, axes, _, df = split.principal(10 ** np.minimum(start - 1, widest))
    edge = noise * (np.sqrt(np.maximum(df - criterion.order, 0)) + np.sqrt(split.dims)) ** 2
    strong = strengths >= np.minimum(edge, strengths[:, 0])[:, None]
    count = min(strong.sum(axis=1).max(), _MOST_STRONG)
    signal = split.turned((axes * strong[:, None])[..., :count])
    return learn_profile(criterion, signal, start, bounds, noise)


def adapt(
    series: Series, factors: Sequence[slice], dim: int, criterion: Criterion, pilot: float
) -> tuple[Array, Adaptation]:
    """Return the adaptive fit, shape=[p, n_nodes, n_coordinates], and its settings.

    ``dim`` is the dimension of the data, and ``pilot`` the best single lambda.
    """
    is_single, order = len(factors) == 1, criterion.order
    chart = chart_of(series) if is_single else Chart(flattened(series), series.path)
    split = Factors(chart, factors, dim, criterion)
    low, safe, high = search_range(series.times, series.node_weights, order)
    start = np.log10(np.clip([pilot], 10**low, 10**high))
    bounds = np.array([low if start[0] < safe else safe, high + 1])
    if not is_single or split.colour is not None:
        start, _ = search_each(criterion, split.series, bounds)
    widest = np.log10(series.weights.sum() * _WIDEST ** (2 * order))
    start, profiles = _profiles(split, start, bounds, widest)

    exponents = np.clip(
        start + order / 2 * _LADDER[:, None], bounds[0] - 1, high + 2 * order
    )
    ladder = _Ladder(split, profiles, exponents, np.minimum(start - 0.5, widest))
    if chart.fields is None:
        return chart.lifted(ladder.smooth()), ladder.settings(chart)
    rest = criterion.smoother(series, ladder.rest_smoothing)
    gain = ladder.smooth() - rest.smooth(chart.series)[:, :, 0, : chart.width]
    return rest.smooth(series)[:, :, 0] + chart.lifted(gain), ladder.settings(chart)
