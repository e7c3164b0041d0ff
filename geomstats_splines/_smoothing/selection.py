"""Scores of lambda, and the search for the best."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series, squared_norms

Scores = Callable[[Array], Array]
"""Maps values of lambda to their scores."""

_BATCH, _AT_ONCE = 20, 2**22
"""The most values of lambda that are scored together, and the most numbers in them."""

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


def search_range(times: Array, weights: Array, order: int) -> Range:
    """Return the range in which lambda matters."""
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
    low, safe = np.log10(share * totals[len(totals) // 4] * steps ** (2 * order - 1))
    return Range(low, safe, np.log10(totals.sum() * 100.0 ** (2 - order)))


def smoothing_for_df(
    times: Array, weights: Array, df: float, order: int, kind: type[PenalisedSmoother]
) -> float:
    """Return the lambda whose smoother has this trace, averaged over the channels."""
    least, most = kind.least_df(order), np.count_nonzero(weights, axis=0).mean()
    if not least <= df <= most:
        raise ValueError(
            f"df must lie between {least} and the number of distinct times with usable "
            f"observations, {most:g}; got {df:g}."
        )

    def excess(exponent: float) -> float:
        return kind(times, weights, 10**exponent, order).df.mean() - df

    low, _, high = search_range(times, weights, order)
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


@dataclass(frozen=True)
class Criterion:
    """A way to tell how well a smoother predicts observations that it has not seen."""

    name: str
    """One of "loo", "gcv" and "blocks"."""
    order: int
    folds: Sequence[Array] = ()
    """Masks of observations. If there are any, each is left out in turn instead."""
    kind: type[PenalisedSmoother] = PenalisedSmoother

    def smoother(self, series: Series, smoothing: Any) -> PenalisedSmoother:
        """Return the smoother of the series."""
        return self.kind(series.times, series.node_weights, smoothing, self.order)

    def residuals(self, series: Series, smoothing: Any) -> Array:
        """Return the errors of prediction, shape=[n, batch, n_coordinates]."""
        if self.folds:
            errors = np.zeros(1)
            for fold in self.folds:
                rest = replace(series, weights=series.weights * ~fold[:, None])
                fit = self.smoother(rest, smoothing).smooth(rest)[0]
                errors = errors + fold[:, None, None] * (series.offsets - fit[series.nodes])
            return errors
        smoother = self.smoother(series, smoothing)
        if self.name == "blocks":
            margin = block_margin(series.node_weights.max(axis=1) > 0)
            fit = series.at_observations(smoother.predict_across_gaps(series, margin))
            return np.subtract(series.offsets, fit, out=fit)
        errors, precision = smoother.leave_one_out(series)
        if self.name == "gcv":
            seen, freedom = series.weights > 0, precision / (precision + series.weights)
            errors *= (freedom * seen.sum(axis=0) / np.sum(freedom * seen, axis=0))[
                ..., None
            ]
        return errors

    def totals(self, series: Series, smoothing: Any) -> Array:
        """Return the weighted sums of the squared errors, shape=[batch]."""
        return np.sum(
            series.weights * squared_norms(self.residuals(series, smoothing)), axis=0
        )

    def scores(self, series: Series, smoothing: Array) -> Array:
        """Return the mean squared error for each lambda, on a flat series."""
        totals = [
            self.totals(series, smoothing[part])
            .reshape(len(smoothing[part]), -1)
            .sum(axis=1)
            for part in batches(series, len(smoothing))
        ]
        return np.concatenate(totals) * series.weights.shape[1] / series.weights.sum()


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
