"""The criteria that score lambda. Each takes any signal model and any noise model.

=========  ================================================================================
"loo"      Leave-one-out cross-validation, from the leverages and without refits.
"gcv"      The same, with one mean leverage for all (Craven and Wahba 1979).
"blocks"   Each time is predicted without its neighbours too (Chu and Marron 1991).
"mallows"  The residual sum of squares plus twice the covariance of the fit with the noise
           (Mallows 1973). It is unbiased for any autocorrelation, if that is known.
=========  ================================================================================

With folds, such as groups, cross-validation leaves out each of them as a whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.penalty import Penalty, Range
from geomstats_splines._smoothing.search import search, vertex
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.spectrum import Spectrum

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
