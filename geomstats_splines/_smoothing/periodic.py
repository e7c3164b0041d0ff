"""Periodic splines, on paths whose last node is the first again.

The filters have run round the loop for ever, so each starts from the state in which its lap
ends. A vector that is carried round may come back turned, and so does that state. No time
is special, and in flat space this is exactly the periodic spline.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.linalg import schur

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.kalman import SQUARINGS, Covariance
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Recursion, Series, solve_recursion

_MOST_LAPS = 40
_NEGLIGIBLE = 1e-12


def _propagators(matrices: Array) -> Array:
    """Return I, A0, A1 A0, ..., shape=[batch, n + 1, p, p], from shape [p, p, n, batch]."""
    order, _, count, batch = matrices.shape
    drive = np.zeros((order, batch, count + 1, order))
    drive[:, :, 0] = np.eye(order)[:, None]
    return solve_recursion(matrices, drive).transpose(1, 2, 3, 0)


def _span(vectors: Array, least: float) -> Array:
    _, values, axes = np.linalg.svd(vectors, full_matrices=False)
    return axes[values > least]


def _steady(lap: Array, end: Array, around: Callable[[Array], Array]) -> Array:
    """Return the state x, shape=[p, batch, size], with ``x = end + lap @ around(x)``.

    Only what a few laps make of ``end`` matters, and there ``around`` is a small matrix.
    """
    rows = end.reshape(-1, end.shape[-1])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    memory = np.abs(np.linalg.eigvals(lap)).max()
    if memory < _NEGLIGIBLE / 100 or not lengths.any():
        return end
    basis = new = _span(rows / np.where(lengths > 0, lengths, 1.0), _NEGLIGIBLE)
    images, missed = [], 1.0
    for count in range(1, _MOST_LAPS + 1):
        images.append(outside := around(new))
        for _ in range(2):
            outside = outside - outside @ basis.T @ basis
        missed *= min(memory, 1.0) * np.linalg.norm(outside, 2)
        new = _span(outside, 1e-10)
        if missed < _NEGLIGIBLE or not len(new) or count == _MOST_LAPS:
            break
        basis = np.concatenate([basis, new])
    turn, state = np.concatenate(images) @ basis.T, end.swapaxes(0, 1) @ basis.T
    for _ in range(SQUARINGS):
        state, lap, turn = state + lap @ state @ turn, lap @ lap, turn @ turn
    return (state @ basis).swapaxes(0, 1)


class ClosedSmoother(PenalisedSmoother):
    """Periodic splines, for times from 0 to 1. The last node has the data of the first."""

    _closed = True
    _most_smoothing = 1e5

    def __init__(
        self, times: Array, weights: Array, smoothing: Any, order: int, **model: Any
    ) -> None:
        weights = np.concatenate([weights[:-1], weights[:1]])
        super().__init__(times, weights, smoothing, order, **model)
        # The filters have met each observation before, on their earlier laps.
        self._laps, echo = [], 0.0
        sides = zip(self._recursions, self._covariances, self._read, (1, -1), strict=True)
        for recursion, covariance, read, way in sides:
            lap, heard = _echo(recursion, covariance, read[0, :, ::way])
            if self._cuts.any():  # At a break they forget everything.
                lap, heard = np.zeros_like(lap), np.zeros_like(heard)
            self._laps.append(lap)
            echo = echo + heard[::way] / self._scale
        self._own_share = self.weights * echo
        self.precision = self._fused_precision * (1 - self._own_share)
        self.precision /= 1 + self._fused_precision * echo

    def alone(self, index: int) -> "ClosedSmoother":
        """Return a smoother that can `smooth` with one lambda of the batch."""
        one = cast(ClosedSmoother, super().alone(index))
        one._laps = [lap[[index]] for lap in self._laps]
        return one

    @property
    def df(self) -> Array:
        """The traces of the smoother matrices, as they are in flat space."""
        return self.leverage[:-1].sum(axis=0)

    def _runs(self, series: Series) -> Iterator[tuple[Recursion, Array, Array]]:
        offsets, path = series.node_offsets.copy(), series.path
        offsets[-1] = series.across(offsets[0], True)
        for recursion, lap, way in zip(self._recursions, self._laps, (1, -1), strict=True):
            start = np.zeros((self.order, len(lap), offsets.shape[-1]))
            read = np.empty((0, self.order, *self.weights.shape))
            out = np.empty((0, *self.weights.shape, offsets.shape[-1]))
            end = path.scan(recursion, offsets[::way], start, read, out)
            end = series.across(end.reshape(-1, end.shape[-1]), way < 0).reshape(end.shape)
            around = partial(series.around, reverse=way < 0)
            yield recursion, offsets[::way], _steady(lap, end, around)

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        share = self._own_share[..., None]
        return (super().predict_from_others(series) - share * series.node_offsets) / (
            1 - share
        )


def _echo(recursion: Recursion, covariance: Covariance, read: Array) -> tuple[Array, Array]:
    """Return what a lap does to the state, and what a node's earlier data add there.

    The second is for data of unit weight, as ``read`` sees the state.
    """
    count, order = len(recursion.gaps), recursion.order
    matrices = recursion.system(slice(count))[:, :-1]
    before = _propagators(matrices)
    after = _propagators(matrices[:, :, ::-1].swapaxes(0, 1))[:, -2::-1]
    lap = before[:, -1]
    gain = covariance.lower()[:, 0] * (covariance.variances[0] / (1 + recursion.gains))
    entering = recursion.advance(gain[:, :-1], slice(count))
    at_end = np.einsum("bnji,jnb->bni", after, entering)
    at_start = at_end @ np.linalg.inv(np.eye(order) - lap).swapaxes(1, 2)
    heard = np.einsum(
        "bnj,bnj->nb", np.einsum("inb,bnij->bnj", read[:, :-1], before[:, :-1]), at_start
    )
    return lap, np.concatenate([heard, heard[:1]])


class Twist:
    """Fractional powers of a rotation, which spread a loop's turn evenly along it."""

    def __init__(self, turn: Array) -> None:
        diagonal, self._axes = schur(turn, output="complex")
        self._angles = np.angle(np.diag(diagonal))

    def __call__(self, vectors: Array, powers: Array) -> Array:
        """Multiply rows by powers of the rotation; the powers broadcast against them."""
        phases = np.exp(1j * powers[..., None] * self._angles)
        return ((vectors @ self._axes * phases) @ self._axes.conj().T).real
