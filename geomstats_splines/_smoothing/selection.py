"""The criteria that score lambda. Each takes any signal model and any noise model.

=========  ================================================================================
"loo"      Leave-one-out cross-validation, from the leverages and without refits.
"gcv"      The same, with one mean leverage for all (Craven and Wahba 1979).
"blocks"   Each time is predicted without its neighbours too (Chu and Marron 1991).
"mallows"  The residual sum of squares plus twice the covariance of the fit with the noise
           (Mallows 1973). It is unbiased for any autocorrelation, if that is known.
=========  ================================================================================

With folds, such as groups, cross-validation leaves out each of them as a whole.

The search for the lambda that minimises a score, on a grid in its logarithm.

Estimate the tension of a spline by restricted maximum likelihood (REML).

The likelihood comes from the innovations of a Kalman filter, with the noise's variance
profiled out. Its other parameter is the ratio of signal to noise: the variance that the
process adds to the position in a usual step, over the noise's. Its best value depends less
on the tension than lambda does, so a few values profile it out too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import PenalisedSmoother, pieces_between
from geomstats_splines._smoothing.penalty import Penalty, Range
from geomstats_splines._smoothing.series import FlatPath, Recursion, Series, squared_norms
from geomstats_splines._smoothing.spectrum import Spectrum
from geomstats_splines._smoothing.tension import IntegratedOrnsteinUhlenbeck

Scores = Callable[[Array], Array]
"""Maps values of lambda to their scores."""

_COARSE = 11
"""The values of the first grid, which are then one to two powers of ten apart."""

_FINE = 0.25
"""The spacing of log10(lambda) around the best value."""

_MOST_REFINEMENTS = 2
"""Each divides the spacing by three, which takes the coarse grid to the fine one."""

_EVIDENCE = 12.0
"""The fall in n log(score), as in a chi-squared test, that admits an unsafe lambda."""

_FEWEST_FRAMES = 8
"""With fewer frames in a cycle, all detail is finer than a step, and none is excluded."""

_CLEAR_FALL = 0.98
"""Detail finer than a step is real while each halving of the bandwidth gains this much."""


def best_index(scores: Array, negligible: float) -> int:
    """Return the last index among the lowest scores: of equal fits, the smoothest."""
    scores = np.where(np.isnan(scores), np.inf, scores)
    return int(np.flatnonzero(scores <= scores.min() * (1 + 1e-9) + negligible)[-1])


def vertex(places: Array, values: Array) -> float:
    """Return where the parabola through three points is least, if the middle one is."""
    before, after = np.diff(values) / np.diff(places)
    if not (np.isfinite(after - before) and before <= 0 <= after and before < after):
        return places[1]
    return (places[0] + places[1] + (places[2] - places[0]) * before / (before - after)) / 2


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
        exponent = vertex(exponents[best - 1 : best + 2], found[best - 1 : best + 2])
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


_BATCH, _AT_ONCE = 20, 2**22
"""The most values of lambda that are scored together, and the most numbers in them."""

AUTOCORRELATION_MARGIN = 1.33
"""Autocorrelated noise is taken to be this much stronger than it measures. That costs
positions about 1%, and keeps the noise of a direction that has more than the others out of
velocities."""

_TINY = 1e-280
"""Added to a sum of squares that is divided by, since exact data have none."""


def block_margin(n_times: int) -> int:
    """Return how many times on each side a block leaves out.

    The cube root is the usual rate for the blocks of dependent data. At most half of a
    short series is left out.
    """
    return min(round(n_times ** (1 / 3)), max(n_times - 4, 0) // 4)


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


class _Errors(NamedTuple):
    """Residuals and a criterion's errors, each as vectors and their factors.

    Leaving them unmultiplied saves passes over the data.
    """

    smoother: PenalisedSmoother
    left_out: Array
    freedom: Array
    """One less the leverage. It turns the errors of leave-one-out into residuals."""
    errors: Array
    factors: Array


@dataclass(frozen=True)
class Criterion:
    """An estimate of how near a smoother comes to the truth."""

    name: str
    """One of "loo", "gcv", "blocks" and "mallows"."""
    penalty: Penalty
    folds: Sequence[Array] = ()
    """Masks of the observations that cross-validation leaves out together."""
    spectrum: Spectrum = Spectrum.of(0.0)  # noqa: RUF009
    variance: float | None = None
    """For "mallows": that of a coordinate at weight 1."""
    excess: Array | float = 1.0
    """And how many times more of it each node holds than its weight says."""
    replication: float = 0.0
    """How far the observations of one time share their error, from 0 to 1."""

    @property
    def order(self) -> int:
        """That of the penalty."""
        return self.penalty.order

    def smoother(self, series: Series, smoothing: Any) -> PenalisedSmoother:
        """Return the smoother of the series."""
        return self.penalty.smoother(series.times, series.node_weights, smoothing)

    def bounds(self, series: Series) -> Range:
        """Return the range in which lambda matters."""
        return self.penalty.search_range(series.times, series.node_weights)

    def n_independent(self, series: Series) -> float:
        """Return the number of observations, less the replicates that share their error."""
        n_rows, n_times = (
            int(np.count_nonzero(each)) for each in (series.weights, series.node_weights)
        )
        return n_rows / (1 + self.replication * (n_rows / n_times - 1))

    def _predictable(self, series: Series) -> Array:
        """Tell which observations the others can predict, shape=[n, 1]."""
        if not self.penalty.breaks:
            return series.accompanied
        pieces = self.penalty.piece_of(series.times)
        n_times = np.bincount(pieces, series.node_weights.any(axis=1))
        is_long = n_times > self.penalty.piece_df
        return series.accompanied & is_long[pieces[series.nodes], None]

    def _predicted(self, series: Series, smoothing: Any) -> Array:
        """Return the fit at each observation; for "blocks", without those around it."""
        smoother = self.smoother(series, smoothing)
        if self.name != "blocks":
            return series.at_observations(smoother.smooth(series)[0])
        n_times = int(series.node_weights.any(axis=1).sum())
        nodes_per_time = (len(series.times) - 1) / max(n_times - 1, 1)
        margin = round(block_margin(n_times) * nodes_per_time)
        return series.at_observations(smoother.predict_across_gaps(series, margin))

    def _held_out_errors(self, series: Series, smoothing: Any) -> Array:
        """Return the errors of predicting whole folds, or the middles of blocks."""
        if not self.folds:
            errors = self._predicted(series, smoothing)
            np.subtract(series.offsets, errors, out=errors)
            return errors * self._predictable(series)[..., None]
        errors, n_folds = np.zeros(1), np.sum(self.folds, axis=0)
        for fold in self.folds:
            rest = replace(series, weights=series.weights * ~fold[:, None])
            share = (fold / np.maximum(n_folds, 1))[:, None, None]
            errors = errors + share * (series.offsets - self._predicted(rest, smoothing))
        return errors

    @property
    def _holds_out(self) -> bool:
        return bool(self.folds) or self.name == "blocks"

    def _errors(self, series: Series, smoothing: Any) -> _Errors:
        smoother = self.smoother(series, smoothing)
        left_out, precision = smoother.leave_one_out(series)
        freedom = precision / (precision + series.weights)
        if self.name == "mallows":
            return _Errors(smoother, left_out, freedom, left_out, freedom)
        errors, factors = left_out, self._predictable(series)
        if self._holds_out:
            errors, factors = self._held_out_errors(series, smoothing), np.ones((1, 1))
        elif self.replication:
            others = series.at_observations(smoother.predict_from_others(series))
            errors = left_out + self.replication * (series.offsets - others - left_out)
        if self.name != "gcv":
            return _Errors(smoother, left_out, freedom, errors, factors)

        if errors is left_out:
            seen = series.weights > 0
            mean_freedom = np.sum(freedom * seen, axis=0) / seen.sum(axis=0)
        else:  # Its counterpart is the regression of the residuals on the errors.
            weights = series.weights * factors
            products = np.sum(weights * freedom * np.sum(left_out * errors, axis=2), axis=0)
            squares = np.sum(weights * squared_norms(errors), axis=0)
            mean_freedom = (np.abs(products) + _TINY) / (squares + _TINY)
        return _Errors(smoother, left_out, freedom, left_out, freedom / mean_freedom)

    def _passed(self, smoother: PenalisedSmoother) -> tuple[Array, Array]:
        """Return the noise's power at each node of a fit, and Mallows' penalty for it."""
        leverage = smoother.leverage
        passed = self.spectrum.passed(leverage, self.order)
        kept = (leverage * passed * self.excess)[: -1 if self.penalty.closed else None]
        return passed, 2 * kept.sum(axis=0) * (self.name == "mallows")

    def trial(self, series: Series, smoothing: Any) -> Trial:
        """Return all that an adaptive fit needs to know of some lambdas."""
        smoother, left_out, freedom, errors, factors = self._errors(series, smoothing)
        roots = np.sqrt(series.weights)
        residuals = left_out * (freedom * roots)[..., None]
        errors = residuals if factors is freedom else errors * (factors * roots)[..., None]
        passed, penalty = self._passed(smoother)
        long_run = np.sum(smoother.leverage * passed, axis=0) / smoother.df
        variance = smoother.variance * passed
        return Trial(residuals, errors, variance, smoother.df, penalty, long_run)

    def _totals(self, series: Series, smoothing: Any) -> Array:
        if self._holds_out and self.name != "gcv":  # Then the residuals are not needed.
            errors = self._held_out_errors(series, smoothing)
            return np.sum(series.weights * squared_norms(errors), axis=0)
        smoother, _, _, errors, factors = self._errors(series, smoothing)
        totals = np.sum(series.weights * factors**2 * squared_norms(errors), axis=0)
        if self.variance is None:
            return totals
        return totals + self.variance * errors.shape[-1] * self._passed(smoother)[1]

    def scores(self, series: Series, smoothing: Array, profile: Any = 1.0) -> Array:
        """Return the mean squared error for each lambda, on a flat series."""
        totals = []
        for part in batches(series, len(smoothing)):
            of_channels = self._totals(series, profile * smoothing[part])
            totals.append(of_channels.reshape(len(smoothing[part]), -1).sum(axis=1))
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
            steps = self.order / 3 * np.arange(1, 5)  # Each widens the bandwidth by half.
            places = np.log10(near) + steps - steps.mean()
            found = scores(10**places)
            least = int(found.argmin())
            if least in (0, len(steps) - 1):  # Look once more, further that way.
                more = places[least] + (steps if least else -steps)[:3]
                places, ranks = np.unique(np.append(places, more), return_index=True)
                found = np.append(found, scores(10**more))[ranks]
                least = int(found.argmin())
            if 0 < least < len(found) - 1:
                around = slice(least - 1, least + 2)
                return 10 ** vertex(places[around], found[around]), found[least] * total
        smoothing, _, found = search(scores, bounds, count, 0.0, near)
        return min(smoothing, 10 ** (bounds.high + 1)), float(np.nanmin(found) * total)


def batches(series: Series, count: int) -> Iterator[slice]:
    """Yield the values of lambda that one smoother can take together."""
    size = max(series.offsets.size, 20 * len(series.times), _AT_ONCE // _BATCH)
    return chunks(count, size if series.weights.shape[1] == 1 else _AT_ONCE, _AT_ONCE)


_SHORTEST_MEMORY = 0.1
"""In short steps. A velocity that decays faster than this leaves a random walk."""

_CLEAREST = 4.0
"""The largest log10 of the ratio of signal to noise. The spline then interpolates."""

_N_TENSIONS, _N_RATIOS, _N_HALVINGS = 5, 9, 3
"""The first grid, and how often its spacing is halved around the best tension."""


def _deviance(
    series: Series, pieces: list[Array], tension: float, smoothing: Array
) -> Array:
    """Return -2 log(likelihood) of each innovation, but for a constant, at each lambda."""
    n_channels, width = series.offsets.shape[1:]
    squares, logs, count = np.zeros(len(smoothing)), np.zeros(len(smoothing)), 0
    for nodes in pieces:
        gaps, path = np.diff(series.times[nodes]), FlatPath(series.path.steps[nodes[:-1]])
        # The batch of the filter runs over lambda and over the channels.
        weights = np.tile(series.node_weights[nodes], len(smoothing))
        offsets = series.node_offsets[nodes]
        if n_channels > 1:
            offsets = np.tile(offsets, (1, len(smoothing), 1))
            path = FlatPath(np.tile(path.steps, (1, len(smoothing), 1)))
        intensity = np.repeat(1 / smoothing, n_channels)[None]
        process = IntegratedOrnsteinUhlenbeck(
            2, gaps, intensity, tension, np.ones(len(gaps))
        )
        covariance = process.forward(weights, False)
        gains = covariance.variances[0] * weights
        damping = process.damping(covariance, np.zeros_like(weights))
        filtering = Recursion(
            process.transition()[0], gains, covariance.regressions, False, damping
        )
        read = np.zeros((1, 2, *weights.shape))
        read[0, 0] = -1.0
        innovations = offsets + np.zeros((1, *weights.shape, 1))
        path.scan(
            filtering, offsets, np.zeros((2, weights.shape[1], width)), read, innovations
        )
        # The first observation only fixes the level.
        counted = (weights > 0) & (np.cumsum(weights > 0, axis=0) > 1)
        terms = weights * squared_norms(innovations[0]) / (1 + gains), np.log1p(gains)
        for total, term in zip((squares, logs), terms, strict=True):
            total += np.sum(counted * term, axis=0).reshape(-1, n_channels).sum(axis=1)
        count += int(counted[:, :n_channels].sum())
    return np.log(squares + 1e-300) + logs / max(count, 1)


def likeliest_tension(series: Series, penalty: Penalty) -> float:
    """Return the tension under which a flat series is likeliest, at its best lambda."""
    pieces = pieces_between(penalty.cuts(series.times), closed=False)
    pieces = [nodes for nodes in pieces if len(nodes) > 1]
    weights = series.node_weights
    gaps = np.diff(series.times[weights.any(axis=1)])
    step, weight = gaps.mean(), weights[weights > 0].mean()

    def deviances(log_tensions: Array, log_ratios: Array) -> Array:
        rows = []
        for tension in 10**log_tensions:
            diffusion = step**3 / (3 + (tension * step) ** 2)
            smoothing = weight * diffusion / 10**log_ratios
            rows.append(_deviance(series, pieces, tension, smoothing))
        return np.array(rows)

    highest = np.log10(1 / (_SHORTEST_MEMORY * np.quantile(gaps, 0.25)))
    tensions, tension_spacing = np.linspace(0, highest, _N_TENSIONS, retstep=True)
    # At a ratio of about 1 / n^2 the spline is rigid.
    ratios, ratio_spacing = np.linspace(
        2 * np.log10(step), _CLEAREST, _N_RATIOS, retstep=True
    )
    profile, best_ratios = _row_minima(ratios, deviances(tensions, ratios))
    for _ in range(_N_HALVINGS):
        # Try the tensions halfway to the best one's neighbours, along the valley.
        tension_spacing, ratio_spacing = tension_spacing / 2, ratio_spacing / 2
        best = tensions[profile.argmin()]
        trials = np.clip(best + tension_spacing * np.array([-1, 0, 1]), 0, highest)
        trials = np.unique(trials)
        valley, minima = np.interp(trials, tensions, best_ratios), []
        for tension, ratio in zip(trials, valley, strict=True):
            near = ratio + ratio_spacing * np.array([-1, 0, 1])
            minima.append(_row_minima(near, deviances(np.array([tension]), near)))
        tensions = trials
        profile, best_ratios = np.concatenate(minima, axis=1)
    if len(profile) == 3 and profile.argmin() == 1:
        return float(10 ** vertex(tensions, profile))
    return float(10 ** tensions[profile.argmin()])


def _row_minima(places: Array, values: Array) -> tuple[Array, Array]:
    """Return the least of each row and its place, between the evenly spaced ones."""
    least, at = values.min(axis=1), places[values.argmin(axis=1)]
    for row, column in enumerate(values.argmin(axis=1)):
        if 0 < column < len(places) - 1:
            around = slice(column - 1, column + 2)
            at[row] = vertex(places[around], values[row, around])
            parabola = np.polyfit(places[around], values[row, around], 2)
            least[row] = np.polyval(parabola, at[row])
    return least, at
