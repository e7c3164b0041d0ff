"""Periodic smoothing splines, on paths whose last node is the first again.

A closed path does not unroll to a closed one, and a vector that is transported round it
comes back rotated (the holonomy). So no periodic spline in one flat frame is right.

Instead, the two Kalman filters of `penalised.py` are taken to have run round the loop for
ever, through parallel transport. Each starts from the steady state that a lap reproduces::

    state = end + lap @ around(state)

Here ``end`` is where a lap from the state 0 ends, ``lap`` is the filter's transition over
a lap, and ``around`` is the holonomy. No time is special, and in flat space this is exactly
the periodic spline. The leverages are those of flat space; the holonomy would change them
only where the smoothing spans most of a period.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.linalg import schur

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.kalman import SQUARINGS, Covariance
from geomstats_splines._smoothing.penalised import DIRECTIONS, PenalisedSmoother
from geomstats_splines._smoothing.series import Recursion, Series, solve_recursion

_NEGLIGIBLE = 1e-12
"""A relative error of the steady state that is as small as rounding."""

_NO_MEMORY = _NEGLIGIBLE / 100
"""If a lap shrinks the state by this factor, earlier laps do not matter."""

_NEW_DIRECTION = 1e-10
"""A unit vector adds a direction to a basis if it lies further than this from its span."""

_MAX_LAPS = 40
"""The most steps of the Krylov iteration for the steady state, which bounds its cost."""


class ClosedSmoother(PenalisedSmoother):
    """Periodic splines, for times from 0 to 1. The last node has the data of the first."""

    _closed = True
    _max_smoothing = 1e5  # The bandwidth is then several periods.

    def __init__(
        self, times: Array, weights: Array, smoothing: Any, order: int, **model: Any
    ) -> None:
        weights = np.concatenate([weights[:-1], weights[:1]])
        super().__init__(times, weights, smoothing, order, **model)

        # The filters have met each observation before, on their earlier laps. Its share in
        # their prediction must be taken out again to leave it out.
        self._laps = []
        self_influence = 0.0
        for side, direction in enumerate(DIRECTIONS):
            read = self._read[side, 0, :, ::direction]
            lap, influence = _lap_and_self_influence(
                self._recursions[side], self._covariances[side], read
            )
            if self._cuts.any():  # No information passes a break.
                lap = np.zeros_like(lap)
                influence = np.zeros_like(influence)
            self._laps.append(lap)
            self_influence = self_influence + influence[::direction] / self._scale
        self._own_share = self.weights * self_influence
        self.precision = self._fused_precision * (1 - self._own_share)
        self.precision /= 1 + self._fused_precision * self_influence

    def select(self, index: int) -> "ClosedSmoother":
        """Return a smoother that can `smooth` with one lambda of the batch."""
        single = cast(ClosedSmoother, super().select(index))
        single._laps = [lap[[index]] for lap in self._laps]
        return single

    @property
    def df(self) -> Array:
        """The traces of the smoother matrices, as they are in flat space."""
        return self.leverage[:-1].sum(axis=0)

    def _filter_inputs(self, series: Series) -> Iterator[tuple[Recursion, Array, Array]]:
        """Yield each filter's recursion, its offsets, and its steady state at the start."""
        offsets = series.node_offsets.copy()
        offsets[-1] = series.across(offsets[0], True)
        width = offsets.shape[-1]
        no_reading = np.empty((0, self.order, *self.weights.shape))
        no_output = np.empty((0, *self.weights.shape, width))
        filters = zip(self._recursions, self._laps, DIRECTIONS, strict=True)
        for recursion, lap, direction in filters:
            reverse = direction < 0
            zero = np.zeros((self.order, len(lap), width))
            end = series.path.scan(
                recursion, offsets[::direction], zero, no_reading, no_output
            )
            end = series.across(end.reshape(-1, width), reverse).reshape(end.shape)
            start = _steady_state(lap, end, partial(series.around, reverse=reverse))
            yield recursion, offsets[::direction], start

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        own_share = self._own_share[..., None]
        with_own_data = super().predict_from_others(series)
        return (with_own_data - own_share * series.node_offsets) / (1 - own_share)


def _steady_state(lap: Array, end: Array, around: Callable[[Array], Array]) -> Array:
    """Return the state x, shape=[p, batch, size], with ``x = end + lap @ around(x)``.

    The solution lies in the Krylov space that repeated laps make of ``end``. There
    ``around`` is a small matrix, and the geometric series is summed by repeated squaring.
    """
    rows = end.reshape(-1, end.shape[-1])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    spectral_radius = np.abs(np.linalg.eigvals(lap)).max()
    if spectral_radius < _NO_MEMORY or not lengths.any():
        return end

    # Block Arnoldi iteration.
    newest = _row_basis(rows / np.where(lengths > 0, lengths, 1.0), _NEGLIGIBLE)
    basis = newest
    images = []
    error = 1.0
    for n_laps in range(1, _MAX_LAPS + 1):
        remainder = around(newest)
        images.append(remainder)
        for _ in range(2):  # Gram-Schmidt needs two passes to be accurate.
            remainder = remainder - remainder @ basis.T @ basis
        error *= min(spectral_radius, 1.0) * np.linalg.norm(remainder, 2)
        newest = _row_basis(remainder, _NEW_DIRECTION)
        if error < _NEGLIGIBLE or not len(newest) or n_laps == _MAX_LAPS:
            break
        basis = np.concatenate([basis, newest])

    holonomy = np.concatenate(images) @ basis.T
    state = end.swapaxes(0, 1) @ basis.T
    for _ in range(SQUARINGS):
        state = state + lap @ state @ holonomy
        lap = lap @ lap
        holonomy = holonomy @ holonomy
    return (state @ basis).swapaxes(0, 1)


def _row_basis(vectors: Array, tolerance: float) -> Array:
    """Return orthonormal rows that span the vectors, but for singular values this small."""
    _, singular_values, axes = np.linalg.svd(vectors, full_matrices=False)
    return axes[singular_values > tolerance]


def _lap_and_self_influence(
    recursion: Recursion, covariance: Covariance, read: Array
) -> tuple[Array, Array]:
    """Return a filter's transition over a lap, and each node's influence on itself.

    Returns
    -------
    lap : array, shape=[batch, p, p]
    influence : array, shape=[n_nodes, batch]
        The coefficient of a node's own data, at weight 1 and over all earlier laps, in what
        ``read`` takes from the state at that node.
    """
    all_gaps = slice(len(recursion.gaps))
    transitions = recursion.transitions(all_gaps)[:, :-1]
    from_start = _running_products(transitions)
    to_end_transposed = _running_products(transitions[:, :, ::-1].swapaxes(0, 1))[:, -2::-1]
    lap = from_start[:, -1]

    # Follow a node's data into the state, on to the end, round all earlier laps, and back.
    gain = covariance.lower()[:, 0] * (covariance.variances[0] / (1 + recursion.gains))
    at_next_node = recursion.advance(gain[:, :-1], all_gaps)
    at_end = np.einsum("bnji,jnb->bni", to_end_transposed, at_next_node)
    all_laps = np.linalg.inv(np.eye(recursion.order) - lap)
    at_start = at_end @ all_laps.swapaxes(1, 2)
    read_from_start = np.einsum("inb,bnij->bnj", read[:, :-1], from_start[:, :-1])
    influence = np.einsum("bnj,bnj->nb", read_from_start, at_start)
    return lap, np.concatenate([influence, influence[:1]])


def _running_products(matrices: Array) -> Array:
    """Return I, A0, A1 A0, ..., shape=[batch, n + 1, p, p], from shape [p, p, n, batch]."""
    order, _, count, batch = matrices.shape
    inputs = np.zeros((order, batch, count + 1, order))
    inputs[:, :, 0] = np.eye(order)[:, None]
    return solve_recursion(matrices, inputs).transpose(1, 2, 3, 0)


class RotationPowers:
    """Fractional powers of a rotation, which spread a loop's holonomy evenly along it."""

    def __init__(self, rotation: Array) -> None:
        eigenvalues, self._axes = schur(rotation, output="complex")
        self._angles = np.angle(np.diag(eigenvalues))

    def __call__(self, vectors: Array, powers: Array) -> Array:
        """Multiply rows by powers of the rotation; the powers broadcast against them."""
        phases = np.exp(1j * powers[..., None] * self._angles)
        return ((vectors @ self._axes * phases) @ self._axes.conj().T).real
