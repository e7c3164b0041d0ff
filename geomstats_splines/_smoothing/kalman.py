"""The covariances of a Kalman filter for an integrated Wiener process, without subtraction.

The state is a value and its first p - 1 derivatives. The recursion of its covariance is not
linear, but that of the covariance's minors is, up to a common factor: they are the Plücker
coordinates of a plane of polynomials of degree 2p - 1, which a step in time shifts. All
coefficients of that recursion are positive, so it loses no digits however stiff the spline
is. And being linear, it can run on many stretches of time at once.

Join and advance the estimates of filters, by rotations without square roots.

Gentleman's (1973) rotations stay accurate when variances differ by many powers of ten.

The prior of polynomial splines: an integrated Wiener process (Wahba 1978).

Its p-th derivative is white noise of intensity 1 / lambda. The state is the value with its
first p - 1 derivatives. This class is the transition model of the Kalman filters in
`penalised`; `tension` has the other one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from math import factorial, isqrt, prod
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import bernoulli, comb

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import extrapolated

_DIFFUSE = 1e32
_TOTAL = 1e100
"""The minors are scaled to this sum, which leaves them the range of floats to spread in."""

SQUARINGS = 16
"""A closed filter runs round two to this power of laps."""

_WIDE = 1000
"""With this many numbers in a step's transfer matrices, one stretch of time is faster."""


class Covariance(NamedTuple):
    """Matrices ``L diag(variances) L.T``, where L is unit lower triangular."""

    variances: Array
    """Of each derivative given the lower ones, shape=[p, ...]."""
    regressions: Array
    """The entries of L below its diagonal, row by row, shape=[p (p - 1) / 2, ...]."""

    def lower(self) -> Array:
        """Return L, shape=[p, p, ...]."""
        order = len(self.variances)
        lower = np.zeros((order, *self.variances.shape))
        for row in range(order):
            first = row * (row - 1) // 2
            lower[row, :row], lower[row, row] = self.regressions[first : first + row], 1.0
        return lower

    def at(self, *index: slice | Array | int) -> "Covariance":
        """Return the matrices at an index of the batch."""
        where = (slice(None), *index)
        return Covariance(self.variances[where], self.regressions[where])


def _side_by_side(factors: Array, length: int) -> Array:
    """Cut time into stretches of this length, and add them to the batch."""
    count, held, width = factors.shape
    padded = np.ones((-(-count // length), length, held, width))
    padded.reshape(-1, held, width)[:count] = factors
    return padded.transpose(1, 2, 0, 3).reshape(length, held, -1)


class _Minors:
    """The recursion for one order, in units that make the step and its intensity 1.

    A minor is named by the p of the 2p derivatives that it keeps. Those that an observation
    adds to others are held twice, so that one product makes a whole step.
    """

    def __init__(self, order: int) -> None:
        self.order, last = order, 2 * order - 1
        every = list(combinations(range(2 * order), order))
        self._names = sorted({self._canonical(name) for name in every})
        self.count = len(self._names)
        size = range(2 * order)
        shift = np.array([[(j >= i) / factorial(abs(j - i)) for j in size] for i in size])
        advance = np.zeros((self.count, self.count))
        for row, name in enumerate(self._names):
            for other in every:
                minor = np.linalg.det(shift[np.ix_(name, other)])
                advance[row, self._place(other)] += minor if minor > 1e-12 else 0.0
        observed = [name for name in self._names if name[0] > 0 and name[-1] == last]
        self.held = np.array(
            [*range(self.count), *(self._place((0, *name[:-1])) for name in observed)]
        )
        step = advance[self.held][:, [*range(self.count), *map(self._place, observed)]]
        self.step = np.vstack([step, step[: self.count].sum(axis=0) / _TOTAL])
        powers = np.array([[sum(n), sum(i >= order for i in n)] for n in self._names])
        self.powers = (powers - powers.mean(axis=0).round())[self.held]
        """Of the step and of its intensity, in the unit of each minor."""

    def _canonical(self, name: Sequence[int]) -> tuple[int, ...]:
        """Give one name to a minor and its transpose."""
        size = 2 * self.order
        transposed = tuple(i for i in range(size) if size - 1 - i not in name)
        return min(tuple(name), transposed)

    def _place(self, name: Sequence[int]) -> int:
        return self._names.index(self._canonical(name))

    def _index(self, rows: Sequence[int], columns: Sequence[int]) -> int:
        """Return the place of the minor with these rows and columns."""
        last = 2 * self.order - 1
        kept = [i for i in range(self.order, last + 1) if last - i not in columns]
        return self._place([*rows, *kept])

    @cached_property
    def _diffuse_powers(self) -> Array:
        """Of the prior's variance and of the step in each minor, and 1 if it is there."""
        powers = np.zeros((3, self.count, 1))
        for size in range(self.order + 1):
            for rows in combinations(range(self.order), size):
                power = sum(2 * (row - self.order) + 1 for row in rows)
                powers[:, self._index(rows, rows), 0] = size, power, 1.0
        return powers

    def diffuse(self, gap: Array, intensity: Array) -> Array:
        """Return the minors before any data, for times that span about 1."""
        sizes, powers, is_there = self._diffuse_powers
        logs = sizes * np.log(_DIFFUSE * (1 + 1 / intensity)) + powers * np.log(gap)
        return is_there * np.exp(logs - (logs.max(axis=0) - np.log(_TOTAL)))

    @cached_property
    def _ratios(self) -> Array:
        """For each variance and regression: two minors, and a power of the step."""
        order, index = self.order, self._index
        principal = [index(range(size), range(size)) for size in range(order + 1)]
        variances = [
            (principal[row + 1], principal[row], 2 * (order - row) - 1)
            for row in range(order)
        ]
        regressions = [
            (
                index([*range(column), row], range(column + 1)),
                principal[column + 1],
                column - row,
            )
            for row in range(order)
            for column in range(row)
        ]
        return np.array(variances + regressions).T

    def factorise(self, minors: Array, gaps: Array, intensity: Array, out: Array) -> None:
        """Write the variances and the regressions, in the units of the data."""
        above, below, powers = self._ratios
        np.divide(minors[above], minors[below], out=out)
        out[: self.order] *= intensity
        out *= gaps ** powers.reshape(-1, *[1] * gaps.ndim)

    def _transfers(self, factors: Array, width: int) -> Array:
        """Return the product of each stretch's steps, shape=[n, width, count, count]."""
        _, held, total = factors.shape
        state = np.repeat(np.eye(self.count)[self.held, :, None], total, axis=2)
        for factor in factors[:, :, None]:
            state *= factor
            moved = self.step.dot(state.reshape(held, -1)).reshape(-1, self.count, total)
            np.divide(moved[:-1], moved[-1].sum(axis=0), out=state)
        matrices = state[: self.count].transpose(2, 0, 1)
        return matrices.reshape(-1, width, self.count, self.count)

    def steady(self, laps: Iterable[Array]) -> Array:
        """Return the minors that a lap, given as the factors of its parts, reproduces."""

        def product(later: Array, earlier: Array) -> Array:
            matrices = later @ earlier
            return matrices / (matrices.sum(axis=(1, 2), keepdims=True) / _TOTAL)

        lap = np.eye(self.count)
        for factors in laps:
            count, _, width = factors.shape
            length = isqrt(count)
            whole = count - count % length
            for part in filter(len, (factors[:whole], factors[whole:])):
                stretches = _side_by_side(part, min(length, len(part)))
                for transfer in self._transfers(stretches, width):
                    lap = product(transfer, lap)
        for _ in range(SQUARINGS):
            lap = product(lap, lap)
        return lap.sum(axis=2).T

    def run(self, start: Array, factors: Array) -> Array:
        """Return the minors after each step, given ``factors``, shape=[n, held, width]."""
        count, held, width = factors.shape
        is_long = count > 100 and width * self.count * held < _WIDE
        length = isqrt(count) if is_long else count
        n_stretches = -(-count // length)
        starts = np.repeat(start[:, None], n_stretches, axis=1)
        if is_long:
            factors = _side_by_side(factors, length)
            for stretch, transfer in enumerate(self._transfers(factors, width)[:-1]):
                end = np.einsum("wij,jw->iw", transfer, starts[:, stretch])
                starts[:, stretch + 1] = end / (end.sum(axis=0) / _TOTAL)
        state, step = starts.reshape(self.count, -1)[self.held], self.step
        moved = np.empty((held + 1, state.shape[1]))
        minors, total = moved[:-1], moved[-1]
        for factor in factors:
            factor *= state
            step.dot(factor, moved)
            state = np.divide(minors, total, factor)
        states = factors[:, : self.count].reshape(length, self.count, n_stretches, width)
        return states.transpose(1, 2, 0, 3).reshape(self.count, -1, width)[:, :count]


_minors_of = cache(_Minors)


def filter_covariances(
    gaps: Array, weights: Array, intensity: Array, order: int, closed: bool = False
) -> Covariance:
    """Return the covariance at each node, given the data before it.

    Parameters
    ----------
    gaps : array, shape=[n_nodes - 1, ...]
        Between the nodes' times, which span about 1.
    weights : array, shape=[n_nodes, ...]
    intensity : array, shape=[n_nodes - 1 or 1, ...]
        Of the process in each gap.
    order : int
    closed : bool
        Whether the last node is the first again, and the filter has run round for ever.
    """
    minors, batch, count = _minors_of(order), weights.shape[1:], len(gaps)
    width, held = prod(batch), len(minors.held)
    # A step starts in the units of the one before.
    before = np.arange(-1, count - 1)
    before[0] = -1 if closed else 0
    is_steady = len(intensity) == 1
    intensity = np.broadcast_to(intensity, (count, *intensity.shape[1:]))
    powers = minors.powers.T.reshape(2, held, *[1] * len(batch))

    def factors_of(part: slice) -> Array:
        gap, rate = gaps[part], intensity[part]
        logs = powers[0] * np.log(gap / gaps[before[part]])[:, None]
        if not is_steady:
            logs = logs + powers[1] * np.log(rate / intensity[before[part]])[:, None]
        factors = np.empty((len(gap), held, *batch))
        factors[:] = np.exp(logs)
        factors[:, minors.count :] *= (weights[part] * rate * gap ** (2 * order - 1))[
            :, None
        ]
        return factors.reshape(len(gap), held, width)

    parts = list(chunks(count, width * held, 2**19))
    if closed:
        state = minors.steady(map(factors_of, parts))
    else:
        first = np.empty((2, *batch))
        first[0], first[1] = gaps[0], intensity[0]
        state = minors.diffuse(*first.reshape(2, width))
    out = np.empty((order * (order + 1) // 2, count + 1, *batch))
    first = state.reshape(-1, *batch)
    minors.factorise(first, gaps[before[0]], intensity[before[0]], out[:, 0])
    for part in parts:
        states = minors.run(state, factors_of(part))
        state, states = states[:, -1], states.reshape(minors.count, -1, *batch)
        minors.factorise(states, gaps[part], intensity[part], out[:, 1:][:, part])
    return Covariance(out[:order], out[order:])


def _absorb(
    weights: Array, pivots: Array, weight: Array, row: Array, order: Iterable[int]
) -> None:
    """Add a weighted row to a unit triangular factor, eliminating in the given order."""
    *earlier, last = order
    for index in (*earlier, last):
        entry, pivot = row[index], pivots[index]
        pull = weight * entry
        total = weights[index] + pull * entry
        kept, taken = weights[index] / total, (pull / total) * row
        if index != last:
            row, weight = row - entry * pivot, weight * kept
        pivot *= kept
        pivot += taken
        pivot[index], weights[index] = 1.0, total


def _whiteners(covariance: Covariance) -> Array:
    """Return the inverse of L, whose rows give independent parts of the state."""
    lower = covariance.lower()
    inverse = lower.copy()
    for row in range(1, len(lower)):
        inverse[row, :row] = -lower[row, :row]
        for between in range(1, row):
            inverse[row, :between] -= lower[row, between] * inverse[between, :between]
    return inverse


def _joined(forward: Covariance, backward: Covariance) -> tuple[Array, Array, Array]:
    """Return the joint precision as triangular rows, and the derivatives' signs."""
    order = len(forward.variances)
    signs = (-1.0) ** np.arange(order).reshape(-1, *[1] * forward.variances[0].ndim)
    # A row holds its coefficients on the unknown state, and then on the backward one.
    pivots = np.zeros((order, 2 * order, *forward.variances.shape[1:]))
    pivots[:, :order], precisions = _whiteners(forward), 1 / forward.variances
    for index, row in enumerate(_whiteners(backward)):
        row, weight = np.concatenate([signs * row, row]), 1 / backward.variances[index]
        _absorb(precisions, pivots, weight, row, range(index, -1, -1))
    return precisions, pivots, signs


def variances_given_value(forward: Covariance, backward: Covariance) -> Array:
    """Return the joint variance of each derivative if the value is known, [p - 1, ...]."""
    precisions, pivots, _ = _joined(forward, backward)
    variances = 1 / precisions[1:]
    if len(variances) == 2:
        variances[1] += pivots[2, 1] ** 2 * variances[0]
    return variances


def fuse(forward: Covariance, backward: Covariance) -> tuple[Array, Array, Array]:
    """Join the estimates of two filters that come from either side.

    Returns
    -------
    precision : array, shape=[...]
        Of the joint estimate of the value.
    read : array, shape=[2, p, p, ...]
        Maps from each filter's state to the value, and to each derivative at the value 0.
    tilt : array, shape=[p, ...]
        What a unit of the value adds to each derivative, and 1 for itself.
    """
    order = len(forward.variances)
    precisions, pivots, signs = _joined(forward, backward)
    unknown, behind = pivots[:, :order], pivots[:, order:]
    read, tilt = np.array([unknown - signs * behind, behind]), -unknown[:, 0]
    tilt[0] = 1.0
    for row in range(2, order):
        for lower in range(1, row):
            read[:, row] -= unknown[row, lower] * read[:, lower]
            tilt[row] -= unknown[row, lower] * tilt[lower]
    return precisions[0], read, tilt


def advanced(covariance: Covariance, moved: Array, noise: Covariance) -> Covariance:
    """Return ``A P A.T + Q``: the covariance P after a transition A that adds the noise Q.

    ``moved`` is A times the factor L of P, shape=[p, p, ...].
    """
    order, shape = len(moved), covariance.variances.shape
    variances = np.broadcast_to(noise.variances, shape).copy()
    columns = np.broadcast_to(noise.lower().swapaxes(0, 1), (order, *shape)).copy()
    for variance, column in zip(covariance.variances, moved.swapaxes(0, 1), strict=True):
        _absorb(variances, columns, variance, column, range(order))
    below, beside = np.tril_indices(order, -1)
    return Covariance(variances, columns[beside, below])


Process = TypeVar("Process", bound="IntegratedWiener")


@cache
def _unit_noise(order: int) -> Array:
    """Return the Cholesky factor of the state's noise over a unit of time."""
    powers = np.arange(order)[::-1]
    scales = np.array([factorial(power) for power in powers])
    moments = 1 / (powers[:, None] + powers + 1) / np.outer(scales, scales)
    return np.linalg.cholesky(moments)


@dataclass(frozen=True)
class IntegratedWiener:
    """The process on the gaps between the nodes of a series."""

    order: int
    gaps: Array
    """Shape=[n_gaps]."""
    intensity: Array
    """Shape=[n_gaps or 1, batch]."""

    def part(self: Process, gaps: Array | slice) -> Process:
        """Return the process on some of the gaps."""
        intensity = self.intensity if len(self.intensity) == 1 else self.intensity[gaps]
        return replace(self, gaps=self.gaps[gaps], intensity=intensity)

    def transition(self) -> tuple[Array, Array]:
        """Return how far a unit of velocity carries in each gap, and what is left of it."""
        return self.gaps, np.ones(1)

    def noise(self) -> Covariance:
        """Return the covariance that each gap adds to the state."""
        order, root, gaps = self.order, _unit_noise(self.order), self.gaps[:, None]
        variances = [
            root[row, row] ** 2 * self.intensity * gaps ** (2 * (order - row) - 1)
            for row in range(order)
        ]
        regressions = [
            root[row, column] / root[column, column] * gaps ** (column - row)
            for row in range(order)
            for column in range(row)
        ]
        return Covariance(np.array(variances), np.reshape(regressions, (-1, *gaps.shape)))

    def covariances(self, weights: Array, closed: bool) -> list[Covariance]:
        """Return those of the forward and the backward filter, each in its own order.

        Each is the state's covariance at a node, given the data before it.
        """
        # The two filters run side by side, along the second axis.
        gaps, weights, intensity = (
            np.concatenate([array[:, None], array[::-1, None]], axis=1)
            for array in (self.gaps[:, None], weights, self.intensity)
        )
        both = filter_covariances(gaps, weights, intensity, self.order, closed)
        return [both.at(slice(None), side) for side in (0, 1)]

    def fuse(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        """Do as `fusion.fuse`, at nodes with this lambda before and after them."""
        return fuse(forward, backward)

    def variances_given_value(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> Array:
        """Return the joint variance of each derivative, if the value is known."""
        return variances_given_value(forward, backward)

    def draw_steps(
        self, shape: tuple[int, int], closed: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the steps of the value across the gaps, shape=[n_gaps, *shape]."""
        order, gaps = self.order, self.gaps[:, None, None]
        white = rng.standard_normal((order, len(gaps), *shape))
        kicks = np.tensordot(_unit_noise(order), white, 1)
        kicks *= np.sqrt(self.intensity)[..., None]
        states = np.zeros((order, len(gaps) + 1, *shape))
        for row in reversed(range(order)):
            drift = extrapolated(states[row:, :-1], gaps)[0]
            steps = drift + kicks[row] * gaps ** (order - row - 0.5)
            if row:
                states[row, 1:] = np.cumsum(steps, axis=0)
        if closed:
            # Each Bernoulli polynomial closes one derivative, and leaves the others.
            times, numbers = np.append(0.0, np.cumsum(self.gaps)), bernoulli(order)
            for row, mismatch in enumerate([steps.sum(axis=0), *states[1:, -1]]):
                powers = np.arange(row + 2)
                coefficients = comb(row + 1, powers) * numbers[powers] / factorial(row + 1)
                steps -= np.diff(np.polyval(coefficients, times))[:, None, None] * mismatch
        return steps
