"""Least-squares splines on given knots.

The number and the times of a linear spline's knots, found from the data.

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

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import block_diag, csr_matrix, diags, identity
from scipy.sparse.linalg import LinearOperator, cg

from geomstats_splines._base.checks import MAX_KNOTS
from geomstats_splines._base.messages import named
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import Series, squared_norms

_LEAST_EIGENVALUE = 1e-13
"""Of the scaled Gram matrix. Below it rounding errors would decide the coefficients."""

_BANDS = 5
"""A quintic B-spline overlaps this many others on each side."""


class UndeterminedSplineError(ValueError):
    """The data are too few for the knots."""


def _design(times: Array, knots: Array, order: int) -> list[csr_matrix]:
    """Return the B-splines, continued straight past the knots, and two derivatives."""
    degree, inside = 2 * order - 1, np.clip(times, knots[0], knots[-1])
    designs, chain = [], identity(len(knots) + degree - 1)
    for lower in range(degree, max(degree - 3, -1), -1):
        padded = np.pad(knots, lower, mode="edge")
        designs.append(BSpline.design_matrix(inside, padded, lower) @ chain)
        if lower:
            rates = lower / (padded[lower + 1 : -1] - padded[1 : -lower - 1])
            chain = (
                diags([-rates, rates], [0, 1], shape=(len(rates), len(rates) + 1)) @ chain
            )
    designs[0] = designs[0] + diags(times - inside) @ designs[1]
    designs += [0 * designs[0]] * (order == 1)
    return [csr_matrix(design) for design in designs]


def _inverse_gram(values: csr_matrix, weights: Array, n_knots: int) -> Array:
    gram = (values.T @ diags(weights) @ values).toarray()
    scale = np.sqrt(np.diag(gram))
    if np.all(scale > 0):
        scales = np.outer(scale, scale)
        eigenvalues, axes = np.linalg.eigh(gram / scales)
        if eigenvalues[0] > _LEAST_EIGENVALUE:
            return (axes / eigenvalues) @ axes.T / scales
    raise UndeterminedSplineError(
        f"The observations do not determine a spline on these {n_knots} knots: it has "
        f"{len(gram)} coefficients, and some stretch holds too few distinct times. "
        "Use fewer knots, move them to where the data are, or leave out "
        + named("knots")
        + "."
    )


def _clear_of_breaks(knots: Array, seen: Array, penalty: Penalty) -> Array:
    """Drop the knots that a break stands in for, given the times that are ``seen``.

    Too few observations lie between such a knot and the break to determine the spline.
    """
    if not penalty.breaks:
        return knots
    at_knots = np.searchsorted(seen, knots[1:-1])[:, None]
    n_between = np.abs(at_knots - np.searchsorted(seen, penalty.breaks)).min(axis=1)
    return knots[np.r_[True, n_between >= penalty.order, True]]


def _piecewise_design(times: Array, knots: Array, penalty: Penalty) -> list[csr_matrix]:
    """Return the designs of the pieces between breaks, side by side."""
    if not penalty.breaks:
        return _design(times, knots, penalty.order)
    # A break at the end of a cycle merely leaves it open.
    inner = [time for time in penalty.breaks if time < knots[-1]]
    ends = [knots[0], *inner, knots[-1]]
    blocks = []
    pieces = np.split(times, np.searchsorted(times, inner))
    for own, (start, stop) in zip(pieces, pairwise(ends), strict=True):
        within = knots[(knots > start) & (knots < stop)]
        blocks.append(_design(own, np.r_[start, within, stop], penalty.order))
    return [block_diag(each, format="csr") for each in zip(*blocks, strict=True)]


def _seam_conditions(knots: Array, penalty: Penalty, width: int) -> Array:
    """Return the derivatives that a closed spline must match, at its start and its end.

    They are linear in the coefficients, shape=[2, n_conditions, width].
    """
    degree = 2 * penalty.order - 1
    conditions = np.zeros((2, degree, width))
    if not penalty.closed or knots[-1] in penalty.breaks:
        return conditions[:, :0]
    first, last = (penalty.breaks[0], penalty.breaks[-1]) if penalty.breaks else (1.0, 0.0)
    starting = np.append(knots[knots < first], first)
    ending = np.append(last, knots[knots > last])
    for side, own, time in ((0, starting, 0.0), (1, ending, 1.0)):
        count = len(own) + degree - 1
        basis = BSpline(np.pad(own, degree, mode="edge"), np.eye(count), degree)
        columns = slice(width - count, width) if side else slice(count)
        conditions[side, :, columns] = [basis(time, order) for order in range(degree)]
    return conditions / np.abs(conditions).max(axis=(0, 2))[:, None]


class RegressionSmoother(Smoother):
    """Linear, cubic or quintic regression splines, one for each channel of the weights.

    The penalty gives the order, any breaks, and whether the spline is closed. A closed one
    is the open one under the condition that its ends meet smoothly.
    """

    def __init__(
        self, times: Array, weights: Array, knots: Array, penalty: Penalty
    ) -> None:
        self.weights, self._order = weights, penalty.order
        knots = _clear_of_breaks(knots, times[weights.any(axis=1)], penalty)
        self._designs = _piecewise_design(times, knots, penalty)
        self._values = self._designs[0]
        self._seam = _seam_conditions(knots, penalty, self._values.shape[1])
        self._mismatch = self._seam[1] - self._seam[0]
        self._inverses = [_inverse_gram(self._values, own, len(knots)) for own in weights.T]
        self.precision = np.maximum(
            1 / self.derivative_variance(0) - weights, 1e-14 * weights
        )

    def derivative_variance(self, order: int) -> Array:
        """Return the sampling variance of the fit or of a derivative."""
        design, variances = self._designs[order], []
        for inverse in self._inverses:
            if len(self._mismatch):
                pulls = self._mismatch @ inverse
                inverse = inverse - pulls.T @ np.linalg.solve(
                    pulls @ self._mismatch.T, pulls
                )
            banded = csr_matrix(np.triu(np.tril(inverse, _BANDS), -_BANDS))
            variances.append(np.asarray((design @ banded).multiply(design).sum(axis=1)))
        return np.hstack(variances)

    def _closed(
        self, series: Series, coefficients: Array, inverse: Array, lap: Array
    ) -> Array:
        """Return the nearest coefficients whose spline ends as it starts, a lap further on.

        A lap shifts the spline by ``lap``, and turns it by the holonomy of the path. The
        Lagrange multipliers of these conditions come from conjugate gradients.
        """
        starts, ends = self._seam
        last = np.full(len(starts), len(series.times) - 1)

        def mismatch(values: Array) -> Array:
            at_last = series.across(starts @ values, True)
            return ends @ values - series.path.to_start(at_last[:, None], last)[:, 0]

        def response(multipliers: Array) -> Array:
            turned = series.around(multipliers, False)
            return inverse @ (ends.T @ multipliers - starts.T @ turned)

        gap = mismatch(coefficients)
        gap[0] -= lap

        def operator(function: Callable[[Array], Array]) -> LinearOperator:
            return LinearOperator(
                (gap.size, gap.size),
                lambda flat: function(flat.reshape(gap.shape)).ravel(),
                dtype=float,
            )

        uncoupled = np.linalg.inv(ends @ inverse @ ends.T + starts @ inverse @ starts.T)
        multipliers, _ = cg(
            operator(lambda multipliers: mismatch(response(multipliers))),
            gap.ravel(),
            rtol=1e-11,
            maxiter=100,
            M=operator(uncoupled.dot),
        )
        return coefficients - response(multipliers.reshape(gap.shape))

    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes, and its derivatives there."""
        path, nodes, order = series.path, np.arange(len(series.times)), self._order
        position = path.unrolled()
        data = position + path.to_start(series.node_offsets, nodes)
        fit = np.empty((len(nodes), order, *data.shape[1:]))
        for channel, inverse in enumerate(self._inverses):
            weighted = self.weights[:, channel, None] * data[:, channel]
            coefficients = inverse @ (self._values.T @ weighted)
            if len(self._mismatch):
                lap = position[-1, min(channel, position.shape[1] - 1)]
                coefficients = self._closed(series, coefficients, inverse, lap)
            for derivative, design in enumerate(self._designs[:order]):
                fit[:, derivative, channel] = design @ coefficients
        fit[:, 0] -= position
        moved = path.from_start(fit.reshape(-1, *data.shape[1:]), np.repeat(nodes, order))
        return moved.reshape(fit.shape).swapaxes(0, 1)

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        offsets = self.smooth(series)[0]
        pull = (self.weights / self.precision)[..., None]
        return offsets + pull * (offsets - series.node_offsets)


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
