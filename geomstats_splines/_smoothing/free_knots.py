"""The number and the times of a linear spline's knots, found from the data.

The knots minimise the Bayesian information criterion::

    RSS / variance + n_knots * (1 + 2 / d) * log(n)

The variance is that of a whole observation. A knot has d coefficients, and its time counts
as two more, since it is the best of many (Owen, 1991, on MARS). Where the noise is stronger
in some directions, d is the effective dimension ``trace(C)**2 / trace(C @ C)`` of its
covariance C.

The search starts from dense knots and drops those that matter least. Then it sweeps over
the rest, and moves, drops, merges or adds a knot wherever that lowers the criterion. Each
such step refits only the neighbouring segments, so a sweep is linear in the observations.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from geomstats_splines._base.limits import MAX_KNOTS
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import Series, squared_norms

TIME_PARAMETERS = 2
"""What the time of a free knot costs in an information criterion."""

_DENSE_STEP, _MOST_DENSE = 3, MAX_KNOTS // 2
"""The start has a knot at every third time, or as many as this."""

_MOST_SWEEPS = 20

_SETTLED = 0.002
"""A move that gains less than this share of a knot's price is not made."""

_SAME_PRICE = 0.02
"""The price of a knot follows the residuals once it is off by this share."""

_ZOOMS, _ZOOM_POINTS = 3, 33
"""A knot may lie between two times. Each zoom finds its place 16 times more exactly."""

_LEAST_VARIANCE = 1e-9
"""Relative to that of the data, for series without noise."""

_MOST_CORRELATION = 0.9
"""Beyond it, residuals are more likely a missed bend than noise."""

_RIDGE = 1e-12
"""Relative to the total weight. It keeps a knot without observations solvable."""


@dataclass(frozen=True)
class _Fit:
    """The least-squares linear spline through weighted values at increasing times."""

    times: Array
    values: Array
    weights: Array
    knots: Array
    """They include both ends. The values outside them are ignored."""

    def on(self, knots: Array) -> "_Fit":
        """Return the fit on other knots, to the values between their ends."""
        rows = self._between(knots[0], knots[-1])
        return _Fit(self.times[rows], self.values[rows], self.weights[rows], knots)

    def _between(self, start: float, stop: float) -> slice:
        return slice(self.times.searchsorted(start), self.times.searchsorted(stop, "right"))

    @cached_property
    def _solution(self) -> tuple[Array, Array, Array]:
        """The values at the knots, their covariance for unit noise, and the residuals."""
        knots, count = self.knots, len(self.knots)
        firsts = np.r_[0, self.times.searchsorted(knots[1:-1]), len(self.times)]
        gram = _RIDGE * self.weights.sum() * np.eye(count)
        moments, bases = np.zeros((count, self.values.shape[1])), []
        for segment, rows in enumerate(map(slice, firsts, firsts[1:])):
            ends = slice(segment, segment + 2)
            shares = (self.times[rows] - knots[segment]) / (
                knots[segment + 1] - knots[segment]
            )
            basis = np.array([1 - shares, shares])
            weighted = basis * self.weights[rows]
            gram[ends, ends] += weighted @ basis.T
            moments[ends] += weighted @ self.values[rows]
            bases.append((basis.T, ends))
        covariance = np.linalg.inv(gram)
        heights = covariance @ moments
        fitted = np.concatenate([basis @ heights[ends] for basis, ends in bases])
        return heights, covariance, self.values - fitted

    @property
    def residuals(self) -> Array:
        """Each times the square root of its weight."""
        return np.sqrt(self.weights)[:, None] * self._solution[2]

    @cached_property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return float(self.weights @ squared_norms(self._solution[2]))

    def losses(self) -> Array:
        """Return what dropping each inner knot adds to the RSS: Wald's statistic."""
        heights, covariance, _ = self._solution
        rates = 1 / np.diff(self.knots)
        bends = np.c_[rates[:-1], -rates[:-1] - rates[1:], rates[1:]]
        near = np.arange(len(bends))[:, None] + np.arange(3)
        blocks = covariance[near[:, :, None], near[:, None]]
        variances = np.einsum("ki,kij,kj->k", bends, blocks, bends)
        return squared_norms(np.einsum("ki,kid->kd", bends, heights[near])) / variances

    def best_knot(self, segment: int) -> tuple[float, Array]:
        """Return the least RSS with one more knot in a segment, and the knots that give it.

        A knot at the share s of the segment adds the tent ``min(u (1 - s), s (1 - u))`` of
        the shares u. Its products with the residuals and the basis are running sums.
        """
        _, covariance, residuals = self._solution
        start, stop = self.knots[segment : segment + 2]
        rows = self._between(start, stop)
        u, weights = (self.times[rows] - start) / (stop - start), self.weights[rows]
        if len(u) < 3:
            return np.inf, self.knots
        columns = np.c_[1 - u, u, residuals[rows]]
        left = np.cumsum((weights * u)[:, None] * columns, axis=0)
        right = np.cumsum((weights * (1 - u))[:, None] * columns, axis=0)
        right = right[-1] - right
        block = covariance[segment : segment + 2, segment : segment + 2]

        def gains(shares: Array) -> Array:
            last = u.searchsorted(shares, "right") - 1
            sums = (1 - shares[:, None]) * left[last] + shares[:, None] * right[last]
            square = (1 - shares) ** 2 * left[last, 1] + shares**2 * right[last, 0]
            explained = np.sum(sums[:, :2] @ block * sums[:, :2], axis=1)
            return squared_norms(sums[:, 2:]) / np.maximum(
                square - explained, 1e-9 * square
            )

        # Each side keeps two times, so that its slope is determined.
        shares = u[1:-1]
        for _ in range(_ZOOMS):
            best = gains(shares).argmax()
            around = shares[max(best - 1, 0) : best + 2]
            shares = np.append(
                np.linspace(around[0], around[-1], _ZOOM_POINTS), shares[best]
            )
            shares = np.unique(shares)
        found = gains(shares)
        time = start + shares[found.argmax()] * (stop - start)
        return self.rss - found.max(), np.insert(self.knots, segment + 1, time)


def find_knots(flat: Series, penalty: Penalty, autocorrelated: bool = False) -> Array:
    """Return the knots for a flat series of one channel, with both ends of its span.

    Each piece between breaks has its own. A closed curve is searched as an open one.
    With ``autocorrelated``, the variance is the long-run one of AR(1) noise.
    """
    has_data = flat.node_weights[:, 0] > 0
    times, weights = flat.times[has_data], flat.node_weights[has_data, 0]
    values = (flat.path.unrolled() + flat.node_offsets)[has_data, 0]
    values -= values.mean(axis=0)
    ends = np.unique([0, *times.searchsorted(penalty.breaks), len(times)])
    step = max(_DENSE_STEP, len(times) / _MOST_DENSE)
    fits = []
    for start, stop in pairwise(ends):
        if stop - start > _DENSE_STEP:
            count = int((stop - start - 1) / step) + 1
            dense = times[np.linspace(start, stop - 1, max(count, 2)).round().astype(int)]
            fits.append(_Fit(times, values, weights, dense).on(dense))
    floor = _LEAST_VARIANCE * float(weights @ squared_norms(values)) / len(times)
    if not fits or floor == 0:
        return flat.times[[0, -1]]

    price = _price(fits, floor, autocorrelated)
    fits = [_pruned(fit, price) for fit in fits]
    settled: set[bytes] = set()
    for _ in range(_MOST_SWEEPS):
        before, revised = fits, _price(fits, floor, autocorrelated)
        if abs(revised - price) > _SAME_PRICE * price:
            price, settled = revised, set()
        room = (MAX_KNOTS - sum(len(fit.knots) for fit in fits)) // len(fits)
        fits = [_swept(fit, price, len(fit.knots) + room, settled) for fit in fits]
        if all(np.array_equal(a.knots, b.knots) for a, b in zip(before, fits, strict=True)):
            break
    return np.concatenate(
        [flat.times[:1], *(fit.knots[1:-1] for fit in fits), flat.times[-1:]]
    )


def _price(fits: list[_Fit], floor: float, autocorrelated: bool) -> float:
    """Return by how much a knot must lower the RSS, given the present residuals."""
    residuals = np.concatenate([fit.residuals for fit in fits])
    count, width = residuals.shape
    spare = max(count - sum(len(fit.knots) for fit in fits), 1)
    products = residuals.T @ residuals if width < count else residuals @ residuals.T
    rss = max(np.trace(products), floor * spare)
    # The second term undoes the bias of a squared sample covariance.
    inverse_dimension = max(np.sum((products / rss) ** 2) - 1 / spare, 1 / width)
    variance = rss / spare
    if autocorrelated:
        correlation = np.clip(
            np.vdot(residuals[1:], residuals[:-1]) / rss, 0, _MOST_CORRELATION
        )
        variance *= (1 + correlation) / (1 - correlation)
    return float(variance * (1 + TIME_PARAMETERS * inverse_dimension) * np.log(count))


def _pruned(fit: _Fit, price: float) -> _Fit:
    """Drop the knots that are not worth their price, many at once but never neighbours."""
    while len(fit.knots) > 2:
        losses = fit.losses()
        is_dropped = np.zeros(len(fit.knots), dtype=bool)
        for knot in 1 + np.argsort(losses)[: np.count_nonzero(losses < price)]:
            is_dropped[knot] = not is_dropped[max(knot - 2, 0) : knot + 3].any()
        if not is_dropped.any():
            break
        fit = fit.on(fit.knots[~is_dropped])
    return fit


def _swept(fit: _Fit, price: float, most: int, settled: set[bytes]) -> _Fit:
    """Make the best change at each knot in turn, judged on the segments around it.

    ``settled`` remembers the neighbourhoods in which no change helped.
    """
    knots, index = fit.knots, 0
    while index < len(knots) - 1:
        first, stop = max(index - 2, 0), index + 4
        neighbourhood = np.append(knots[first:stop], knots[index]).tobytes()
        if neighbourhood in settled:
            index += 1
            continue
        near, own = fit.on(knots[first:stop]), index - first
        trials = [(near.rss - _SETTLED * price, near.knots)]
        if len(knots) < most:
            trials.append(near.best_knot(own))
        if index > 0:
            dropped = near.on(np.delete(near.knots, own))
            trials += [(dropped.rss, dropped.knots), dropped.best_knot(own - 1)]
        if 0 < index < len(knots) - 2:
            trials.append(near.on(np.delete(near.knots, [own, own + 1])).best_knot(own - 1))
        _, best = min(trials, key=lambda trial: trial[0] + price * len(trial[1]))
        if best is near.knots:
            settled.add(neighbourhood)
        knots = np.concatenate([knots[:first], best, knots[stop:]])
        index += len(best) >= len(near.knots)
    return fit.on(knots)
