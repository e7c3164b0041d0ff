"""The state-space model of a polynomial smoothing spline, and its Kalman covariances.

The spline of order p is the posterior mean of an integrated Wiener process (Wahba 1978)::

    D^p f = white noise of intensity 1 / lambda,    y_i = f(t_i) + noise of variance 1 / w_i

with a diffuse prior at the start. The state is f with its first p - 1 derivatives.
`IntegratedWiener` is that transition model for the filters in `penalised.py`, and
`tension.py` has the other one.

The textbook recursion of the covariance subtracts nearly equal numbers when the spline is
stiff. This module never subtracts:

- `filter_covariances` runs on the covariance's minors. The Riccati recursion is not linear,
  but that of the minors is, up to a common factor: they are the Plücker coordinates of a
  plane of polynomials of degree 2p - 1, which a step in time shifts. All its coefficients
  are positive, so it loses no digits. Being linear, it can run on many stretches at once.
- `fuse` and `predict_covariance` use Givens rotations without square roots (Gentleman
  1973), which stay accurate when variances differ by many powers of ten.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from math import ceil, factorial, isqrt, prod
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import bernoulli, comb

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import extrapolated

SQUARINGS = 16
"""The steady state of a periodic filter is taken after two to this power of laps."""

_DIFFUSE_VARIANCE = 1e32
"""The prior variance that stands in for infinity: about 1 / (float epsilon)^2."""

_SUM_OF_MINORS = 1e100
"""The minors are scaled to this sum, which leaves them the range of floats to spread in."""

_ZERO_MINOR = 1e-12
"""A smaller minor of the shift matrix is 0 but for rounding."""

_MIN_STEPS_FOR_STRETCHES = 100
_MAX_SIZE_FOR_STRETCHES = 1000
"""Stretches of time are run side by side if there are more steps than the first number, and
a step's transfer matrices hold fewer values than the second. Only the speed changes."""

_CHUNK_SIZE = 2**19
"""The number of minors that are held at once."""


class Covariance(NamedTuple):
    """Covariances in the form ``L diag(variances) L.T``, with L unit lower triangular."""

    variances: Array
    """The variance of each derivative given the lower ones, shape=[p, ...]."""
    regressions: Array
    """The entries of L below its diagonal, row by row, shape=[p (p - 1) / 2, ...]."""

    def lower(self) -> Array:
        """Return L, shape=[p, p, ...]."""
        order = len(self.variances)
        lower = np.zeros((order, *self.variances.shape))
        for row in range(order):
            first = row * (row - 1) // 2
            lower[row, :row] = self.regressions[first : first + row]
            lower[row, row] = 1.0
        return lower

    def at(self, *index: slice | Array | int) -> "Covariance":
        """Return the matrices at an index of the batch."""
        where = (slice(None), *index)
        return Covariance(self.variances[where], self.regressions[where])


Process = TypeVar("Process", bound="IntegratedWiener")


@dataclass(frozen=True)
class IntegratedWiener:
    """The integrated Wiener process on the gaps between the nodes of a series."""

    order: int
    """The order p of the derivative that is white noise."""
    gaps: Array
    """The duration of each gap, shape=[n_gaps]."""
    intensity: Array
    """That of the white noise, which is 1 / lambda, shape=[n_gaps or 1, batch]."""

    def on_gaps(self: Process, index: Array | slice) -> Process:
        """Return the process on some of the gaps."""
        intensity = self.intensity if len(self.intensity) == 1 else self.intensity[index]
        return replace(self, gaps=self.gaps[index], intensity=intensity)

    def transition(self) -> tuple[Array, Array]:
        """Return how far a unit of velocity carries in each gap, and what is left of it."""
        return self.gaps, np.ones(1)

    def noise(self) -> Covariance:
        """Return the covariance of the process noise that each gap adds to the state."""
        order = self.order
        root = _unit_noise_factor(order)
        gaps = self.gaps[:, None]
        variances = []
        regressions = []
        for row in range(order):
            power = 2 * (order - row) - 1
            variances.append(root[row, row] ** 2 * self.intensity * gaps**power)
            for column in range(row):
                slope = root[row, column] / root[column, column]
                regressions.append(slope * gaps ** (column - row))
        return Covariance(np.array(variances), np.reshape(regressions, (-1, *gaps.shape)))

    def covariances(self, weights: Array, closed: bool) -> list[Covariance]:
        """Return the covariances of the forward and the backward filter.

        Each is that of the state at every node, given the data before it, in the order in
        which its filter runs.
        """

        def both_ways(array: Array) -> Array:
            """Put the two filters side by side, along a new second axis."""
            return np.concatenate([array[:, None], array[::-1, None]], axis=1)

        both = filter_covariances(
            both_ways(self.gaps[:, None]),
            both_ways(weights),
            both_ways(self.intensity),
            self.order,
            closed,
        )
        return [both.at(slice(None), side) for side in (0, 1)]

    def fuse(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        """Return `fuse`. Only tension needs the lambdas ``before`` and ``after``."""
        return fuse(forward, backward)

    def variances_given_value(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> Array:
        """Return each derivative's variance given both filters and the value."""
        precisions, rows, _ = _combined_information(forward, backward)
        variances = 1 / precisions[1:]
        if len(variances) == 2:  # The acceleration is uncertain through the velocity too.
            variances[1] += rows[2, 1] ** 2 * variances[0]
        return variances

    def draw_steps(
        self, shape: tuple[int, int], closed: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the steps of the value across the gaps, shape=[n_gaps, *shape]."""
        order = self.order
        gaps = self.gaps[:, None, None]
        white_noise = rng.standard_normal((order, len(gaps), *shape))
        innovations = np.tensordot(_unit_noise_factor(order), white_noise, 1)
        innovations *= np.sqrt(self.intensity)[..., None]
        # Integrate from the highest derivative down. The last steps are those of the value.
        states = np.zeros((order, len(gaps) + 1, *shape))
        for row in reversed(range(order)):
            from_higher_derivatives = extrapolated(states[row:, :-1], gaps)[0]
            steps = from_higher_derivatives + innovations[row] * gaps ** (order - row - 0.5)
            if row:
                states[row, 1:] = np.cumsum(steps, axis=0)
        if closed:
            # Each Bernoulli polynomial closes one derivative, and leaves the others.
            times = np.append(0.0, np.cumsum(self.gaps))
            numbers = bernoulli(order)
            mismatches = [steps.sum(axis=0), *states[1:, -1]]
            for row, mismatch in enumerate(mismatches):
                powers = np.arange(row + 2)
                coefficients = comb(row + 1, powers) * numbers[powers] / factorial(row + 1)
                steps -= np.diff(np.polyval(coefficients, times))[:, None, None] * mismatch
        return steps


@cache
def _unit_noise_factor(order: int) -> Array:
    """Return the Cholesky factor of the process noise over a unit of time."""
    powers = np.arange(order)[::-1]
    factorials = np.array([factorial(power) for power in powers])
    covariance = 1 / (powers[:, None] + powers + 1) / np.outer(factorials, factorials)
    return np.linalg.cholesky(covariance)


# Combining and predicting covariances, by Gentleman's rotations.


def fuse(forward: Covariance, backward: Covariance) -> tuple[Array, Array, Array]:
    """Combine the independent predictions of two filters that come from either side.

    Returns
    -------
    precision : array, shape=[...]
        The precision of the combined estimate of the value.
    read : array, shape=[2, p, p, ...]
        For each filter, the coefficients of its state in that estimate (the first row), and
        in the estimate of each derivative given that the value is 0 (the other rows).
    slopes : array, shape=[p, ...]
        The regression of each derivative on the value, and 1 for the value itself.
    """
    order = len(forward.variances)
    precisions, rows, signs = _combined_information(forward, backward)
    on_state = rows[:, :order]
    on_backward = rows[:, order:]
    on_forward = on_state - signs * on_backward
    read = np.array([on_forward, on_backward])
    slopes = -on_state[:, 0]
    slopes[0] = 1.0
    for row in range(2, order):  # Forward substitution.
        for lower in range(1, row):
            read[:, row] -= on_state[row, lower] * read[:, lower]
            slopes[row] -= on_state[row, lower] * slopes[lower]
    return precisions[0], read, slopes


def predict_covariance(
    covariance: Covariance, moved_factor: Array, noise: Covariance
) -> Covariance:
    """Return ``A P A.T + Q``: the covariance P after a transition A that adds the noise Q.

    ``moved_factor`` is A times the factor L of P, shape=[p, p, ...].
    """
    order = len(moved_factor)
    shape = covariance.variances.shape
    variances = np.broadcast_to(noise.variances, shape).copy()
    columns = np.broadcast_to(noise.lower().swapaxes(0, 1), (order, *shape)).copy()
    moved_columns = moved_factor.swapaxes(0, 1)
    for variance, column in zip(covariance.variances, moved_columns, strict=True):
        _add_row(variances, columns, variance, column, range(order))
    row_index, column_index = np.tril_indices(order, -1)
    return Covariance(variances, columns[column_index, row_index])


def _combined_information(
    forward: Covariance, backward: Covariance
) -> tuple[Array, Array, Array]:
    """Return what both filters say of the state, as p independent linear equations.

    Returns
    -------
    precisions : array, shape=[p, ...]
        The weight of each equation.
    rows : array, shape=[p, 2p, ...]
        Its coefficients on the true state, which are unit lower triangular, and then those
        on the backward filter's prediction.
    signs : array, shape=[p, ...]
        The sign that reversing time gives each derivative.
    """
    order = len(forward.variances)
    batch = forward.variances.shape[1:]
    signs = (-1.0) ** np.arange(order).reshape(-1, *[1] * len(batch))
    precisions = 1 / forward.variances
    rows = np.zeros((order, 2 * order, *batch))
    rows[:, :order] = _inverse_factor(forward)
    for index, coefficients in enumerate(_inverse_factor(backward)):
        row = np.concatenate([signs * coefficients, coefficients])
        _add_row(precisions, rows, 1 / backward.variances[index], row, range(index, -1, -1))
    return precisions, rows, signs


def _inverse_factor(covariance: Covariance) -> Array:
    """Return the inverse of L, whose rows give independent parts of the state."""
    lower = covariance.lower()
    inverse = lower.copy()
    for row in range(1, len(lower)):
        inverse[row, :row] = -lower[row, :row]
        for between in range(1, row):
            inverse[row, :between] -= lower[row, between] * inverse[between, :between]
    return inverse


def _add_row(
    weights: Array, rows: Array, weight: Array, row: Array, pivots: Sequence[int]
) -> None:
    """Add a weighted row to a weighted unit triangular factor, in place.

    Each of Gentleman's rotations eliminates one entry, in the order of ``pivots``.
    """
    for index in pivots:
        entry = row[index]
        pivot_row = rows[index]
        weighted_entry = weight * entry
        new_weight = weights[index] + weighted_entry * entry
        cosine = weights[index] / new_weight  # His generalised cosine, c bar.
        addition = (weighted_entry / new_weight) * row
        if index != pivots[-1]:
            row = row - entry * pivot_row
            weight = weight * cosine
        pivot_row *= cosine
        pivot_row += addition
        pivot_row[index] = 1.0
        weights[index] = new_weight


# The filter's covariances, by the linear recursion of their minors.


def filter_covariances(
    gaps: Array, weights: Array, intensity: Array, order: int, closed: bool = False
) -> Covariance:
    """Return the covariance of the state at each node, given the data before it.

    Parameters
    ----------
    gaps : array, shape=[n_nodes - 1, ...]
        The durations between the nodes, whose times span about 1.
    weights : array, shape=[n_nodes, ...]
        The total weight of the data at each node.
    intensity : array, shape=[n_nodes - 1 or 1, ...]
        That of the process in each gap.
    order : int
    closed : bool
        Whether the last node is the first again, and the filter has run round for ever.
    """
    recursion = _minor_recursion(order)
    n_gaps = len(gaps)
    batch = weights.shape[1:]
    width = prod(batch)
    n_held = len(recursion.held)
    is_constant = len(intensity) == 1
    intensity = np.broadcast_to(intensity, (n_gaps, *intensity.shape[1:]))
    gap_powers, intensity_powers = recursion.powers.T.reshape(2, n_held, *[1] * len(batch))
    previous = np.arange(-1, n_gaps - 1)
    previous[0] = -1 if closed else 0

    def step_factors(part: slice) -> Array:
        """Return what multiplies the held minors before each of these steps.

        It changes their units from those of the previous gap to those of this one. For the
        minors that an observation adds to others, it includes the observation's weight.
        """
        gap = gaps[part]
        logs = gap_powers * np.log(gap / gaps[previous[part]])[:, None]
        if not is_constant:
            ratios = intensity[part] / intensity[previous[part]]
            logs = logs + intensity_powers * np.log(ratios)[:, None]
        factors = np.empty((len(gap), n_held, *batch))
        factors[:] = np.exp(logs)
        scaled_weights = weights[part] * intensity[part] * gap ** (2 * order - 1)
        factors[:, recursion.n_minors :] *= scaled_weights[:, None]
        return factors.reshape(len(gap), n_held, width)

    parts = list(chunks(n_gaps, width * n_held, _CHUNK_SIZE))
    if closed:
        minors = recursion.steady_state(map(step_factors, parts))
    else:
        first_gap = np.broadcast_to(gaps[0], batch).ravel()
        first_intensity = np.broadcast_to(intensity[0], batch).ravel()
        minors = recursion.diffuse_prior(first_gap, first_intensity)

    out = np.empty((order * (order + 1) // 2, n_gaps + 1, *batch))
    at_start = minors.reshape(-1, *batch)
    recursion.write_factors(at_start, gaps[previous[0]], intensity[previous[0]], out[:, 0])
    for part in parts:
        at_nodes = recursion.run(minors, step_factors(part))
        minors = at_nodes[:, -1]
        at_nodes = at_nodes.reshape(recursion.n_minors, -1, *batch)
        recursion.write_factors(at_nodes, gaps[part], intensity[part], out[:, 1:][:, part])
    return Covariance(out[:order], out[order:])


class _MinorRecursion:
    """The recursion for one order, in units that make the gap and its intensity 1.

    A minor is named by the p of a polynomial's 2p derivatives that it keeps. A step first
    adds the observation, which adds some minors to others, and then shifts the polynomials
    in time. The minors that are added are held twice, so that one product makes the step.

    Attributes
    ----------
    n_minors : int
        The number of distinct minors.
    held : array of int, shape=[n_held]
        The index of each minor, followed by those that are held again.
    step : array, shape=[n_held + 1, n_held]
        The matrix of a step. Its last row gives the divisor that normalises the result.
    powers : array, shape=[n_held, 2]
        The powers of the gap and of its intensity in the unit of each held minor.
    """

    def __init__(self, order: int) -> None:
        self.order = order
        all_names = list(combinations(range(2 * order), order))
        self._names = sorted({self._canonical(name) for name in all_names})
        self.n_minors = len(self._names)

        # An observation adds to the minors that keep the last derivative and not the value.
        receivers = [
            name for name in self._names if name[0] > 0 and name[-1] == 2 * order - 1
        ]
        sources = [self._index_of((0, *name[:-1])) for name in receivers]
        self.held = np.array([*range(self.n_minors), *sources])
        columns = [*range(self.n_minors), *map(self._index_of, receivers)]
        step = self._shift_of_minors(all_names)[self.held][:, columns]
        divisor = step[: self.n_minors].sum(axis=0) / _SUM_OF_MINORS
        self.step = np.vstack([step, divisor])

        gap_powers = [sum(name) for name in self._names]
        intensity_powers = [
            np.count_nonzero(np.array(name) >= order) for name in self._names
        ]
        powers = np.c_[gap_powers, intensity_powers]
        # A common factor does not matter, and centring the powers avoids overflow.
        self.powers = (powers - powers.mean(axis=0).round())[self.held]

    def _shift_of_minors(self, all_names: list[tuple[int, ...]]) -> Array:
        """Return the compound matrix by which a unit shift in time acts on the minors."""
        size = 2 * self.order
        shift = np.zeros((size, size))  # Taylor's formula.
        for lag in range(size):
            shift += np.eye(size, k=lag) / factorial(lag)
        compound = np.zeros((self.n_minors, self.n_minors))
        for row, name in enumerate(self._names):
            for other in all_names:
                minor = np.linalg.det(shift[np.ix_(name, other)])
                if minor > _ZERO_MINOR:
                    compound[row, self._index_of(other)] += minor
        return compound

    def _canonical(self, name: Sequence[int]) -> tuple[int, ...]:
        """Give one name to a minor and its transpose, which are equal by symmetry."""
        size = 2 * self.order
        transposed = tuple(i for i in range(size) if size - 1 - i not in name)
        return min(tuple(name), transposed)

    def _index_of(self, name: Sequence[int]) -> int:
        """Return the index of the minor with this name."""
        return self._names.index(self._canonical(name))

    def _index_of_submatrix(self, rows: Sequence[int], columns: Sequence[int]) -> int:
        """Return the index of the minor with these rows and columns of the covariance."""
        last = 2 * self.order - 1
        kept = [i for i in range(self.order, last + 1) if last - i not in columns]
        return self._index_of([*rows, *kept])

    @cached_property
    def _diffuse_powers(self) -> Array:
        """The powers of a diagonal prior's variance and of the gap in each minor.

        The third row is 1 for the principal minors, and 0 for the others, which vanish.
        """
        powers = np.zeros((3, self.n_minors, 1))
        for size in range(self.order + 1):
            for rows in combinations(range(self.order), size):
                gap_power = sum(2 * (row - self.order) + 1 for row in rows)
                powers[:, self._index_of_submatrix(rows, rows), 0] = size, gap_power, 1.0
        return powers

    def diffuse_prior(self, gap: Array, intensity: Array) -> Array:
        """Return the minors before any data, for times that span about 1."""
        variance_powers, gap_powers, is_principal = self._diffuse_powers
        variance = _DIFFUSE_VARIANCE * (1 + 1 / intensity)
        logs = variance_powers * np.log(variance) + gap_powers * np.log(gap)
        return is_principal * np.exp(logs - (logs.max(axis=0) - np.log(_SUM_OF_MINORS)))

    @cached_property
    def _ratios(self) -> Array:
        """The numerator, denominator and power of the gap of each `Covariance` entry.

        By Cramer's rule, each is the ratio of two minors.
        """
        order = self.order
        index = self._index_of_submatrix
        leading_minors = [index(range(size), range(size)) for size in range(order + 1)]
        variances = []
        regressions = []
        for row in range(order):
            power = 2 * (order - row) - 1
            variances.append((leading_minors[row + 1], leading_minors[row], power))
            for column in range(row):
                numerator = index([*range(column), row], range(column + 1))
                regressions.append((numerator, leading_minors[column + 1], column - row))
        return np.array(variances + regressions).T

    def write_factors(
        self, minors: Array, gaps: Array, intensity: Array, out: Array
    ) -> None:
        """Write the variances and the regressions to ``out``, in the units of the data."""
        numerators, denominators, powers = self._ratios
        np.divide(minors[numerators], minors[denominators], out=out)
        out[: self.order] *= intensity
        out *= gaps ** powers.reshape(-1, *[1] * gaps.ndim)

    def run(self, start: Array, factors: Array) -> Array:
        """Return the minors after each step, shape=[n_minors, n_steps, width].

        ``factors``, shape=[n_steps, n_held, width], are overwritten. A long series is cut
        into about sqrt(n_steps) stretches. The transfer matrix of each gives the start of
        the next, and then all run side by side, which saves most of Python's loop.
        """
        n_steps, n_held, width = factors.shape
        is_narrow = width * self.n_minors * n_held < _MAX_SIZE_FOR_STRETCHES
        uses_stretches = n_steps > _MIN_STEPS_FOR_STRETCHES and is_narrow
        length = isqrt(n_steps) if uses_stretches else n_steps
        n_stretches = ceil(n_steps / length)
        starts = np.repeat(start[:, None], n_stretches, axis=1)
        if uses_stretches:
            factors = _side_by_side(factors, length)
            for stretch, transfer in enumerate(self._transfers(factors, width)[:-1]):
                end = np.einsum("wij,jw->iw", transfer, starts[:, stretch])
                starts[:, stretch + 1] = end / (end.sum(axis=0) / _SUM_OF_MINORS)

        step = self.step
        state = starts.reshape(self.n_minors, -1)[self.held]
        stepped = np.empty((n_held + 1, state.shape[1]))
        unnormalised = stepped[:-1]
        divisor = stepped[-1]
        for factor in factors:  # The hot loop: each state takes the place of its factor.
            factor *= state
            step.dot(factor, stepped)
            state = np.divide(unnormalised, divisor, factor)
        states = factors[:, : self.n_minors].reshape(
            length, self.n_minors, n_stretches, width
        )
        return states.transpose(1, 2, 0, 3).reshape(self.n_minors, -1, width)[:, :n_steps]

    def steady_state(self, factor_chunks: Iterable[Array]) -> Array:
        """Return the minors that a lap reproduces, given its factors chunk by chunk."""

        def product(later: Array, earlier: Array) -> Array:
            matrices = later @ earlier
            return matrices / (matrices.sum(axis=(1, 2), keepdims=True) / _SUM_OF_MINORS)

        lap = np.eye(self.n_minors)
        for factors in factor_chunks:
            n_steps, _, width = factors.shape
            length = isqrt(n_steps)
            # Padding would add steps to the lap, so the remainder is a stretch of its own.
            n_even = n_steps - n_steps % length
            for part in filter(len, (factors[:n_even], factors[n_even:])):
                stretches = _side_by_side(part, min(length, len(part)))
                for transfer in self._transfers(stretches, width):
                    lap = product(transfer, lap)
        for _ in range(SQUARINGS):
            lap = product(lap, lap)
        return lap.sum(axis=2).T

    def _transfers(self, factors: Array, width: int) -> Array:
        """Return each stretch's product of steps, shape=[n, width, n_minors, n_minors]."""
        _, n_held, batch = factors.shape
        size = self.n_minors
        state = np.repeat(np.eye(size)[self.held, :, None], batch, axis=2)
        for factor in factors[:, :, None]:
            state *= factor
            stepped = self.step.dot(state.reshape(n_held, -1)).reshape(-1, size, batch)
            np.divide(stepped[:-1], stepped[-1].sum(axis=0), out=state)
        return state[:size].transpose(2, 0, 1).reshape(-1, width, size, size)


_minor_recursion = cache(_MinorRecursion)


def _side_by_side(factors: Array, length: int) -> Array:
    """Cut time into stretches of this length, pad the last, and add them to the batch."""
    n_steps, n_held, width = factors.shape
    padded = np.ones((ceil(n_steps / length), length, n_held, width))
    padded.reshape(-1, n_held, width)[:n_steps] = factors
    return padded.transpose(1, 2, 0, 3).reshape(length, n_held, -1)
