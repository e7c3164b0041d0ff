"""Scores of lambda, and the one search for the best."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.closed import ClosedSmoother
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.spectrum import Spectrum
from geomstats_splines._smoothing.tension import TensionSmoother

Scores = Callable[[Array], Array]
"""Maps values of lambda to their scores."""

_BATCH, _AT_ONCE = 20, 2**22
"""The most values of lambda that are scored together, and the most numbers in them."""

SHARED_NOISE_MARGIN = 1.33
"""Shared noise is taken to be this much stronger than it measures. That costs positions
about 1%, and keeps the noise of a direction that has more than the others out of
velocities."""

_EVIDENCE = 12.0
_FEWEST_FRAMES, _CLEAR_FALL = 8, 0.98
_COARSE, _MOST_REFINEMENTS = 11, 2
_FINE = 0.25
"""The spacing of log10(lambda) around the best value."""


class Range(NamedTuple):
    """Landmarks among the values of log10(lambda)."""

    low: float
    """All but interpolates."""
    safe: float
    """Ignores the slopes within tight clusters of times, which would swing across gaps."""
    high: float
    """All but rigid."""


@dataclass(frozen=True)
class Penalty:
    """What a penalised spline keeps small."""

    order: int
    """Of the derivative: 1, 2 or 3 for a linear, cubic or quintic spline."""
    closed: bool = False
    tension: float = 0.0
    """The rate at which a cubic's velocity forgets its past."""

    @property
    def least_df(self) -> int:
        """The degrees of freedom that no lambda takes away."""
        return 1 if self.closed or self.tension else self.order

    def smoother(self, times: Array, weights: Array, smoothing: Any) -> PenalisedSmoother:
        """Return the smoother for these nodes and their weights."""
        if self.tension:
            return TensionSmoother(times, weights, smoothing, self.order, self.tension)
        kind = ClosedSmoother if self.closed else PenalisedSmoother
        return kind(times, weights, smoothing, self.order)


def search_range(times: Array, weights: Array, penalty: Penalty) -> Range:
    """Return the range in which lambda matters."""
    order = penalty.order
    totals = weights.max(axis=1)
    times, totals = times[totals > 0], np.sort(totals[totals > 0])
    gaps = np.sort(np.diff(times))
    # The lower quartile of the gaps, and their median when each counts by its length.
    short, long = (
        gaps[len(gaps) // 4],
        gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)],
    )
    steps = np.array([short, long if order > 1 and long > 10 * short else short])
    share = min(1e-3, 0.1 ** (order + 1))
    stiffness = (1 + (penalty.tension * steps) ** 2) / steps ** (2 * order - 1)
    low, safe = np.log10(share * totals[len(totals) // 4] / stiffness)
    high = totals.sum() * 100.0 ** (2 - order) / (1 + penalty.tension**2 / 100)
    return Range(low, low if penalty.tension else safe, np.log10(high))


def smoothing_for_df(times: Array, weights: Array, df: float, penalty: Penalty) -> float:
    """Return the lambda whose smoother has this trace, averaged over the channels."""
    least, most = penalty.least_df, np.count_nonzero(weights, axis=0).mean()
    if not least <= df <= most:
        raise ValueError(
            f"df must lie between {least} and the number of distinct times with usable "
            f"observations, {most:g}; got {df:g}."
        )

    def excess(exponent: float) -> float:
        return penalty.smoother(times, weights, 10**exponent).df.mean() - df

    low, _, high = search_range(times, weights, penalty)
    low, high = low - 30, high + 10
    if df == least or excess(high) >= 0:
        return np.inf
    if df == most or excess(low) <= 0:
        return 0.0
    return 10 ** brentq(excess, low, high, xtol=1e-10)


def block_margin(observed: Array) -> int:
    """Return how many nodes on each side a block leaves out, given which have data."""
    n_times = int(observed.sum())
    margin = min(round(n_times ** (1 / 3)), max(n_times - 4, 0) // 4)
    return round(margin * (len(observed) - 1) / max(n_times - 1, 1))


class Trial(NamedTuple):
    """What a batch of lambdas does to a series."""

    residuals: Array
    """Times the roots of their weights, shape=[n, batch, n_coordinates]."""
    errors: Array
    """Likewise: those that a criterion squares."""
    variance: Array
    """Of the fit, for noise of variance 1, shape=[n_nodes, batch]."""
    df: Array
    penalty: Array
    """What the criterion adds for each coordinate, in variances of the noise."""
    long_run: Array
    """How many times more of the noise passes than of white noise."""


@dataclass(frozen=True)
class Criterion:
    """A way to tell how near a smoother comes to the truth.

    Most predict observations that the smoother has not seen. If the noise is known, the
    residuals and the share of the noise that the fit keeps give an unbiased estimate of its
    error instead (Mallows 1973), whatever the noise's correlation.
    """

    name: str
    """One of "loo", "gcv", "blocks" and "mallows"."""
    penalty: Penalty
    folds: Sequence[Array] = ()
    """Masks of observations. If there are any, each is left out in turn instead."""
    spectrum: Spectrum = Spectrum.of(0.0)  # noqa: RUF009
    variance: float | None = None
    """For "mallows": that of a coordinate at weight 1."""
    excess: Array | float = 1.0
    """And how many times more of it each node holds than its weight says."""

    @property
    def order(self) -> int:
        """That of the penalty."""
        return self.penalty.order

    def knowing(self, noise: NoiseModel, variance: float) -> "Criterion":
        """Return the criterion for this noise, with this variance in each coordinate."""
        variance = (
            variance
            * noise.caution
            * (SHARED_NOISE_MARGIN if noise.spectrum.correlation else 1)
        )
        variance += 1e-280  # Exact data have none, and it is divided by.
        return replace(self, name="mallows", spectrum=noise.spectrum, variance=variance)

    def smoother(self, series: Series, smoothing: Any) -> PenalisedSmoother:
        """Return the smoother of the series."""
        return self.penalty.smoother(series.times, series.node_weights, smoothing)

    def bounds(self, series: Series) -> Range:
        """Return the range in which lambda matters."""
        return search_range(series.times, series.node_weights, self.penalty)

    def _left_out(self, series: Series, smoothing: Any) -> Array:
        """Return the errors of predicting whole folds, or the middles of blocks."""
        if not self.folds:
            margin = block_margin(series.node_weights.max(axis=1) > 0)
            fit = self.smoother(series, smoothing).predict_across_gaps(series, margin)
            fit = series.at_observations(fit)
            return np.subtract(series.offsets, fit, out=fit) * series.accompanied[..., None]
        errors = np.zeros(1)
        for fold in self.folds:
            rest = replace(series, weights=series.weights * ~fold[:, None])
            fit = self.smoother(rest, smoothing).smooth(rest)[0]
            errors = errors + fold[:, None, None] * (series.offsets - fit[series.nodes])
        return errors

    def _factors(self, series: Series, precision: Array) -> tuple[Array, Array]:
        """Return what turns errors of leave-one-out into residuals, and into its own."""
        seen, freedom = series.weights > 0, precision / (precision + series.weights)
        if self.name == "gcv":
            return freedom, freedom * seen.sum(axis=0) / np.sum(freedom * seen, axis=0)
        return freedom, freedom if self.name == "mallows" else series.accompanied

    def _passed(self, smoother: PenalisedSmoother) -> tuple[Array, Array]:
        """Return the noise's power at each node of a fit, and the penalty for it."""
        leverage = smoother.leverage
        passed = self.spectrum.passed(leverage, self.order)
        kept = (leverage * passed * self.excess)[: -1 if self.penalty.closed else None]
        return passed, 2 * kept.sum(axis=0) * (self.name == "mallows")

    def trial(self, series: Series, smoothing: Any) -> Trial:
        """Return all that an adaptive fit needs to know of some lambdas."""
        smoother, roots = self.smoother(series, smoothing), np.sqrt(series.weights)
        errors, precision = smoother.leave_one_out(series)
        freedom, own = self._factors(series, precision)
        residuals = errors * (freedom * roots)[..., None]
        if self.folds or self.name == "blocks":
            errors, own = self._left_out(series, smoothing), np.ones(1)
        errors = residuals if own is freedom else errors * (own * roots)[..., None]
        passed, penalty = self._passed(smoother)
        long_run = np.sum(smoother.leverage * passed, axis=0) / smoother.df
        variance = smoother.variance * passed
        return Trial(residuals, errors, variance, smoother.df, penalty, long_run)

    def _totals(self, series: Series, smoothing: Any) -> Array:
        if self.folds or self.name == "blocks":
            return np.sum(
                series.weights * squared_norms(self._left_out(series, smoothing)), 0
            )
        smoother = self.smoother(series, smoothing)
        errors, precision = smoother.leave_one_out(series)
        weights = series.weights * self._factors(series, precision)[1] ** 2
        totals = np.sum(weights * squared_norms(errors), axis=0)
        if self.variance is None:
            return totals
        return totals + self.variance * errors.shape[-1] * self._passed(smoother)[1]

    def scores(self, series: Series, smoothing: Array, profile: Any = 1.0) -> Array:
        """Return the mean squared error for each lambda, on a flat series."""
        totals = [
            self._totals(series, profile * smoothing[part])
            .reshape(len(smoothing[part]), -1)
            .sum(axis=1)
            for part in batches(series, len(smoothing))
        ]
        return np.concatenate(totals) * series.weights.shape[1] / series.weights.sum()

    def best(
        self, series: Series, profile: Any = 1.0, near: float | None = None
    ) -> tuple[float, float]:
        """Return a finite lambda that is nearly the best, and the least total error met.

        A guess of it, ``near``, saves most of the work.
        """
        bounds, total = self.bounds(series), series.weights.sum() / series.weights.shape[1]
        scores, count = partial(self.scores, series, profile=profile), len(series.nodes)
        if near is not None:
            steps = self.order / 3 * np.arange(1, 5)
            places = np.log10(near) + steps - steps.mean()
            found = scores(10**places)
            least = int(found.argmin())
            if least in (0, len(steps) - 1):  # Look once more, further that way.
                more = places[least] + (steps if least else -steps)[:3]
                places, ranks = np.unique(np.append(places, more), return_index=True)
                found = np.append(found, scores(10**more))[ranks]
            if 0 < (least := int(found.argmin())) < len(found) - 1:
                around = slice(least - 1, least + 2)
                return 10 ** _vertex(places[around], found[around]), found[least] * total
        smoothing, _, found = search(scores, bounds, count, 0.0, near)
        return min(smoothing, 10 ** (bounds.high + 1)), float(np.nanmin(found) * total)


def likeliest_tension(series: Series) -> float:
    """Return the tension under which a flat series is likeliest, at its best lambda."""
    weights = series.node_weights
    counted = (weights > 0) & (np.cumsum(weights > 0, axis=0) > 1)

    def scores(penalty: Penalty, smoothing: Array) -> Array:
        """Return the geometric mean of the forecasts' variances, which ranks them."""
        found = []
        for part in batches(series, len(smoothing)):
            smoother = penalty.smoother(series.times, weights, smoothing[part])
            errors, variances = smoother.innovations(series)
            squares = np.sum(counted * weights * squared_norms(errors) / variances, axis=0)
            sums = np.array([squares, np.sum(counted * np.log(variances), axis=0)])
            squares, logs = sums.reshape(2, len(smoothing[part]), -1).sum(axis=2)
            found.append(squares * np.exp(logs / counted.sum()))
        return np.concatenate(found)

    def least(exponent: float) -> float:
        penalty = Penalty(2, tension=10**exponent)
        bounds = search_range(series.times, weights, penalty)
        return search(partial(scores, penalty), bounds, len(weights), 0.0, 0.0)[2].min()

    step = np.quantile(np.diff(series.times[weights.any(axis=1)]), 0.25)
    found = minimize_scalar(least, bounds=(0, np.log10(10 / step)), options={"xatol": 0.1})
    return float(10**found.x)


def batches(series: Series, count: int) -> Iterator[slice]:
    """Yield the values of lambda that one smoother can take together."""
    size = max(series.offsets.size, 20 * len(series.times), _AT_ONCE // _BATCH)
    return chunks(count, size if series.weights.shape[1] == 1 else _AT_ONCE, _AT_ONCE)


def best_index(scores: Array, negligible: float) -> int:
    """Return the last index among the lowest scores: of equal fits, the smoothest."""
    scores = np.where(np.isnan(scores), np.inf, scores)
    return int(np.flatnonzero(scores <= scores.min() * (1 + 1e-9) + negligible)[-1])


def search(
    scores: Scores, bounds: Range, count: int, negligible: float, guess: float | None
) -> tuple[float, Array, Array]:
    """Minimise a score of ``count`` observations, from interpolation to infinity.

    Returns the best lambda, and the values tried with their scores. Without a guess the
    search is coarse. No score sees the gaps between clusters, so an unsafe lambda must win
    by more than chance.
    """
    exponents, spacing = np.linspace(bounds.low, bounds.high, _COARSE, retstep=True)
    if guess is not None and 10**bounds.low < guess < np.inf:
        near = np.log10(guess) + _FINE * np.arange(-2, 3)
        apart = np.abs(exponents - near[2]) > 2.5 * _FINE
        exponents = np.union1d(exponents[apart], near[near >= bounds.low])
    exponents = np.append(exponents, np.inf)
    found = scores(10**exponents)
    is_clear = (
        found.min() * np.exp(_EVIDENCE / count) < found[exponents >= bounds.safe].min()
    )
    least = -np.inf if is_clear else bounds.safe
    for left in reversed(range(_MOST_REFINEMENTS + 1)):
        best = best_index(np.where(exponents >= least, found, np.inf), negligible)
        exponent = exponents[best]
        if best == len(exponents) - 1:
            break
        # Past the last finite value, the search goes on for one coarse step.
        around = np.clip(
            exponents[[max(best - 1, 0), best + 1]], least, bounds.high + spacing
        )
        wide = around[np.abs(around - exponent) > 1.6 * _FINE]
        if guess is None or not (len(wide) and left):
            break
        trials = (exponent + np.outer(wide - exponent, [1 / 3, 2 / 3])).ravel()
        exponents, ranks = np.unique(np.append(exponents, trials), return_index=True)
        found = np.append(found, scores(10**trials))[ranks]
    if 0 < best < len(exponents) - 2 and exponents[best - 1] >= least:
        exponent = _vertex(exponents[best - 1 : best + 2], found[best - 1 : best + 2])
    return float(10**exponent), 10**exponents, found


def unaliased(
    scores: Scores, bounds: Range, total: float, step: float, order: int
) -> Range:
    """Narrow the range for cycles that were folded, given the step between their frames.

    Folding interleaves the cycles, so a slow drift from one to the next looks like detail
    finer than a step, and is predicted well. Real detail lowers the score all the way.
    """
    if step * _FEWEST_FRAMES > 1:
        return bounds
    halving = 2 * order * np.log10(2)
    least = np.log10(total) + 2 * order * np.log10(step / np.sqrt(2))
    before, here = scores(10 ** np.array([least + halving, least]))
    while least > bounds.low and here < _CLEAR_FALL * before:
        least -= halving
        before, here = here, scores(np.array([10**least]))[0]
    return Range(max(bounds.low, least), max(bounds.safe, least), bounds.high)


def _vertex(places: Array, values: Array) -> float:
    """Return where the parabola through three points is least, if the middle one is."""
    before, after = np.diff(values) / np.diff(places)
    if not (np.isfinite(after - before) and before <= 0 <= after and before < after):
        return places[1]
    return (places[0] + places[1] + (places[2] - places[0]) * before / (before - after)) / 2
