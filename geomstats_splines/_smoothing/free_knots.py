"""The number and the times of a linear spline's knots, estimated from the data.

The knots minimise the Bayesian information criterion (BIC)::

    RSS / variance + n_knots * (1 + 2 / d) * log(n)

The variance is that of a whole observation. A knot has d coefficients, and its time counts
as two more, since it is the best of many (Owen, 1991, on MARS). Where the noise is stronger
in some directions, d is the effective dimension ``trace(C)**2 / trace(C @ C)`` of its
covariance C. The *cost* of a knot is its term in that criterion, times the variance.

The search starts with backward elimination from dense knots. Then it sweeps over the rest,
and moves, drops, merges or adds a knot wherever that lowers the criterion. Each such step
refits only the neighbouring segments, so a sweep is linear in the observations. The
constants of the search are judgements.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.checks import MAX_KNOTS
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import Series, squared_norms

TIME_PARAMETERS = 2
"""The number of parameters that the time of a free knot counts as."""

_DENSE_STEP = 3
_MAX_DENSE_KNOTS = MAX_KNOTS // 2
"""The start has a knot at every third time, or at most this many."""

_MAX_SWEEPS = 20
"""The search ends after this many sweeps, if the knots have not settled before."""

_NEIGHBOURS = 2
"""A change to a knot or a segment is judged with this many more knots on either side."""

_MIN_GAIN = 0.002
"""A change that gains less than this share of a knot's cost is not made."""

_COST_TOLERANCE = 0.02
"""The cost of a knot is updated from the residuals once it is off by this share."""

_N_ZOOMS = 3
_N_ZOOM_POINTS = 33
"""A knot may lie between two times. Each zoom finds its place 16 times more exactly."""

_MIN_TIMES_FOR_KNOT = 3
"""A segment needs this many times to take a knot: two on each side, one of them shared."""

_MIN_RELATIVE_VARIANCE = 1e-9
"""A floor on the variance, relative to that of the data, for series without noise."""

_MIN_UNEXPLAINED = 1e-9
"""A floor on the share of a new basis function that the others do not already span."""

_MAX_CORRELATION = 0.9
"""Residuals with more autocorrelation are more likely a missed bend than noise."""

_RIDGE = 1e-12
"""A ridge, relative to the total weight, that keeps a knot without data solvable."""


def find_knots(flat: Series, penalty: Penalty, autocorrelated: bool = False) -> Array:
    """Return the knots for a flat series of one channel, with both ends of its span.

    Each piece between breaks has its own. A closed curve is searched as an open one.
    With ``autocorrelated``, the variance is the long-run one of AR(1) noise.
    """
    has_data = flat.node_weights[:, 0] > 0
    times = flat.times[has_data]
    weights = flat.node_weights[has_data, 0]
    values = (flat.path.unrolled() + flat.node_offsets)[has_data, 0]
    values -= values.mean(axis=0)
    fits = _dense_fits(times, values, weights, penalty.breaks)
    min_variance = (
        _MIN_RELATIVE_VARIANCE * float(weights @ squared_norms(values)) / len(times)
    )
    if not fits or min_variance == 0:
        return flat.times[[0, -1]]

    cost = _knot_cost(fits, min_variance, autocorrelated)
    fits = [_eliminate_knots(fit, cost) for fit in fits]
    settled: set[bytes] = set()
    for _ in range(_MAX_SWEEPS):
        new_cost = _knot_cost(fits, min_variance, autocorrelated)
        if abs(new_cost - cost) > _COST_TOLERANCE * cost:
            cost = new_cost
            settled = set()
        n_knots = sum(len(fit.knots) for fit in fits)
        n_spare = (MAX_KNOTS - n_knots) // len(fits)
        previous = fits
        fits = [_sweep(fit, cost, len(fit.knots) + n_spare, settled) for fit in fits]
        pairs = zip(previous, fits, strict=True)
        if all(np.array_equal(old.knots, new.knots) for old, new in pairs):
            break
    inner_knots = [fit.knots[1:-1] for fit in fits]
    return np.concatenate([flat.times[:1], *inner_knots, flat.times[-1:]])


class _LeastSquares(NamedTuple):
    """The solution for a linear spline, whose coefficients are its values at the knots."""

    coefficients: Array
    covariance: Array
    """That of the coefficients, for noise of variance 1."""
    residuals: Array


@dataclass(frozen=True)
class _LinearSpline:
    """The least-squares linear spline through weighted values at increasing times."""

    times: Array
    values: Array
    weights: Array
    knots: Array
    """They include both ends."""

    def with_knots(self, knots: Array) -> "_LinearSpline":
        """Return the fit on other knots, to the values between their ends."""
        rows = self._rows_between(knots[0], knots[-1])
        return _LinearSpline(self.times[rows], self.values[rows], self.weights[rows], knots)

    def _rows_between(self, start: float, stop: float) -> slice:
        return slice(self.times.searchsorted(start), self.times.searchsorted(stop, "right"))

    @cached_property
    def _solution(self) -> _LeastSquares:
        """The solution of the normal equations, which are built segment by segment."""
        knots = self.knots
        edges = np.r_[0, self.times.searchsorted(knots[1:-1]), len(self.times)]
        gram = _RIDGE * self.weights.sum() * np.eye(len(knots))
        moments = np.zeros((len(knots), self.values.shape[1]))
        bases = []
        for segment, (first, stop) in enumerate(pairwise(edges)):
            rows = slice(first, stop)
            ends = slice(segment, segment + 2)
            duration = knots[segment + 1] - knots[segment]
            shares = (self.times[rows] - knots[segment]) / duration
            basis = np.array([1 - shares, shares])
            weighted = basis * self.weights[rows]
            gram[ends, ends] += weighted @ basis.T
            moments[ends] += weighted @ self.values[rows]
            bases.append((basis.T, ends))
        covariance = np.linalg.inv(gram)
        coefficients = covariance @ moments
        fitted = np.concatenate([basis @ coefficients[ends] for basis, ends in bases])
        return _LeastSquares(coefficients, covariance, self.values - fitted)

    @property
    def weighted_residuals(self) -> Array:
        """The residuals, each times the square root of its weight."""
        return np.sqrt(self.weights)[:, None] * self._solution.residuals

    @cached_property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return float(self.weights @ squared_norms(self._solution.residuals))

    def wald_statistics(self) -> Array:
        """Return what dropping each inner knot would add to the RSS."""
        coefficients, covariance, _ = self._solution
        # The change of slope at a knot is a contrast of three coefficients.
        rates = 1 / np.diff(self.knots)
        contrasts = np.c_[rates[:-1], -rates[:-1] - rates[1:], rates[1:]]
        triples = np.arange(len(contrasts))[:, None] + np.arange(3)
        blocks = covariance[triples[:, :, None], triples[:, None]]
        variances = np.einsum("ki,kij,kj->k", contrasts, blocks, contrasts)
        slope_changes = np.einsum("ki,kid->kd", contrasts, coefficients[triples])
        return squared_norms(slope_changes) / variances

    def with_best_knot(self, segment: int) -> tuple[float, Array]:
        """Return the least RSS with one more knot in a segment, and the knots that give it.

        A knot at the share s of the segment adds the tent ``min(u (1 - s), s (1 - u))`` of
        the shares u. Its products with the residuals and the basis are running sums.
        """
        _, covariance, residuals = self._solution
        start, stop = self.knots[segment : segment + 2]
        rows = self._rows_between(start, stop)
        u = (self.times[rows] - start) / (stop - start)
        if len(u) < _MIN_TIMES_FOR_KNOT:
            return np.inf, self.knots
        weights = self.weights[rows]
        columns = np.c_[1 - u, u, residuals[rows]]
        left_sums = np.cumsum((weights * u)[:, None] * columns, axis=0)
        right_sums = np.cumsum((weights * (1 - u))[:, None] * columns, axis=0)
        right_sums = right_sums[-1] - right_sums
        block = covariance[segment : segment + 2, segment : segment + 2]

        def reductions(s: Array) -> Array:
            """Return by how much a knot at each of these shares lowers the RSS."""
            last = u.searchsorted(s, "right") - 1
            products = (1 - s[:, None]) * left_sums[last] + s[:, None] * right_sums[last]
            with_basis = products[:, :2]
            with_residuals = products[:, 2:]
            with_itself = (1 - s) ** 2 * left_sums[last, 1] + s**2 * right_sums[last, 0]
            explained = np.sum(with_basis @ block * with_basis, axis=1)
            unexplained = np.maximum(
                with_itself - explained, _MIN_UNEXPLAINED * with_itself
            )
            return squared_norms(with_residuals) / unexplained

        # Each side keeps two times, so that its slope is determined.
        shares = u[1:-1]
        for _ in range(_N_ZOOMS):
            best = reductions(shares).argmax()
            bracket = shares[max(best - 1, 0) : best + 2]
            finer = np.linspace(bracket[0], bracket[-1], _N_ZOOM_POINTS)
            shares = np.unique(np.append(finer, shares[best]))
        gains = reductions(shares)
        time = start + shares[gains.argmax()] * (stop - start)
        return self.rss - gains.max(), np.insert(self.knots, segment + 1, time)


def _dense_fits(
    times: Array, values: Array, weights: Array, breaks: tuple[float, ...]
) -> list[_LinearSpline]:
    """Return a fit on dense knots for each piece that is long enough to have any."""
    edges = np.unique([0, *times.searchsorted(breaks), len(times)])
    step = max(_DENSE_STEP, len(times) / _MAX_DENSE_KNOTS)
    fits = []
    for start, stop in pairwise(edges):
        if stop - start > _DENSE_STEP:
            n_knots = max(int((stop - start - 1) / step) + 1, 2)
            knots = times[np.linspace(start, stop - 1, n_knots).round().astype(int)]
            rows = slice(start, stop)
            fits.append(_LinearSpline(times[rows], values[rows], weights[rows], knots))
    return fits


def _knot_cost(
    fits: list[_LinearSpline], min_variance: float, autocorrelated: bool
) -> float:
    """Return by how much a knot must lower the RSS, given the present residuals."""
    residuals = np.concatenate([fit.weighted_residuals for fit in fits])
    n, width = residuals.shape
    residual_df = max(n - sum(len(fit.knots) for fit in fits), 1)
    gram = residuals.T @ residuals if width < n else residuals @ residuals.T
    rss = max(np.trace(gram), min_variance * residual_df)
    # The second term undoes the bias of a squared sample covariance.
    inverse_dimension = max(np.sum((gram / rss) ** 2) - 1 / residual_df, 1 / width)
    variance = rss / residual_df
    if autocorrelated:
        correlation = np.vdot(residuals[1:], residuals[:-1]) / rss
        correlation = np.clip(correlation, 0, _MAX_CORRELATION)
        variance *= (1 + correlation) / (1 - correlation)
    return float(variance * (1 + TIME_PARAMETERS * inverse_dimension) * np.log(n))


def _eliminate_knots(fit: _LinearSpline, cost: float) -> _LinearSpline:
    """Drop the knots that gain less than they cost, many at once but never neighbours."""
    while len(fit.knots) > 2:
        gains = fit.wald_statistics()
        weakest_first = 1 + np.argsort(gains)[: np.count_nonzero(gains < cost)]
        if not len(weakest_first):
            break
        is_dropped = np.zeros(len(fit.knots), dtype=bool)
        for knot in weakest_first:
            neighbours = slice(max(knot - _NEIGHBOURS, 0), knot + _NEIGHBOURS + 1)
            is_dropped[knot] = not is_dropped[neighbours].any()
        fit = fit.with_knots(fit.knots[~is_dropped])
    return fit


def _sweep(
    fit: _LinearSpline, cost: float, max_knots: int, settled: set[bytes]
) -> _LinearSpline:
    """Make the best change at each knot in turn, judged on the segments around it.

    ``settled`` holds the neighbourhoods in which no change helped, and is added to.
    """
    knots = fit.knots
    index = 0
    while index < len(knots) - 1:
        first = max(index - _NEIGHBOURS, 0)
        stop = index + 2 + _NEIGHBOURS
        neighbourhood = np.append(knots[first:stop], knots[index]).tobytes()
        if neighbourhood in settled:
            index += 1
            continue
        local = fit.with_knots(knots[first:stop])
        own = index - first

        # Each option is an RSS with its knots: keep, add, drop, move, or merge two.
        options = [(local.rss - _MIN_GAIN * cost, local.knots)]
        if len(knots) < max_knots:
            options.append(local.with_best_knot(own))
        if index > 0:
            without_one = local.with_knots(np.delete(local.knots, own))
            options.append((without_one.rss, without_one.knots))
            options.append(without_one.with_best_knot(own - 1))
        if 0 < index < len(knots) - 2:
            without_two = local.with_knots(np.delete(local.knots, [own, own + 1]))
            options.append(without_two.with_best_knot(own - 1))
        _, best = min(options, key=lambda option: option[0] + cost * len(option[1]))

        if best is local.knots:
            settled.add(neighbourhood)
        knots = np.concatenate([knots[:first], best, knots[stop:]])
        if len(best) >= len(local.knots):  # Otherwise the next knot has taken this index.
            index += 1
    return fit.with_knots(knots)
