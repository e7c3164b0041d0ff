"""Horizontal parallel transport (Kim, Dryden, Le and Severn, sections 3.3 and 3.4).

A unit-speed horizontal geodesic is ``g(s) = p(s) X + q(s) U``, where (p, q) is
(cos s, sin s) for shapes of unit size and (1, s) for size-and-shape. A parallel field obeys

    V' = -<g', V> g - g A,    S A + A S = B,    S = g.T g,    B = g'.T V - V.T g',

without the first term for size-and-shape. ``stepped_transport`` integrates this as it is.

``exact_transport`` uses that <g', V> is constant, and that B obeys an equation of its own.
With J the inertia of S and a the entries of A, it is ``J a' = -3/2 J' a`` along a straight
line, and the same along a great circle when that is seen from the centre, as the line
``X + tan(s) U``. J is quadratic there, so the Taylor coefficients of a follow a three-term
recurrence, and the radius of convergence has a known lower bound. Geodesics that are too
long for it are cut into pieces, which are solved as one batch.
"""

from collections.abc import Sequence
from functools import cache

import geomstats.backend as gs
import numpy as np

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._geometry import procrustes, stacks
from geomstats_splines._geometry.procrustes import frobenius, transpose

SCHEMES = {
    "euler": ((0.0,), (1.0,)),
    "rk2": ((0.0, 0.5), (0.0, 1.0)),
    "rk4": ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
"""Nodes and weights of Runge-Kutta schemes whose stages each use only the one before."""

_SHARE_OF_RADIUS = 0.4
_FEW = 64
"""In a batch of this size, the number of operations costs more than their length."""
_TRUNCATION, _MOST_TERMS = 1e-12, 48


def geodesic_weights(arc: Tensor, unit_size: bool) -> tuple[Tensor, ...]:
    """Return p, q, p' and q' at the given arc length."""
    if unit_size:
        cos, sin = gs.cos(arc), gs.sin(arc)
        return cos, sin, -sin, cos
    one = gs.ones_like(arc)
    return one, arc, 0 * one, one


def rebase(products: Sequence[Tensor], weights: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Turn the symmetric products XX, XU and UU into gg, gg' and g'g'."""
    xx, xu, uu = products
    p, q, dp, dq = weights
    with_x, with_u = p * xx + q * xu, p * xu + q * uu
    return (
        p * with_x + q * with_u,
        dp * with_x + dq * with_u,
        dp * dp * xx + 2 * dp * dq * xu + dq * dq * uu,
    )


def _taylor_sums(first: Tensor, linear: Tensor, quadratic: Tensor, ratio: Tensor) -> Tensor:
    """Return a(1), and the integrals of a(t) and t a(t) over [0, 1], for one step."""
    # Comparisons work on numbers whose gradients are being traced, and ``int`` does not.
    count = 2 + int(to_numpy(ratio > _ratios_needing_terms()).sum())
    steps = _recurrence(len(first))[: count - 2] * gs.concatenate(
        [linear, quadratic], axis=1
    )
    terms = [first, -3 * stacks.product(linear, first)]
    for step in steps:
        terms.append(stacks.product(step, gs.concatenate(terms[:-3:-1])))
    rows = gs.reshape(gs.concatenate(terms), (len(terms), -1))
    return gs.reshape(_weights_of_terms(len(terms)) @ rows, (3, *first.shape))


@cache
def _ratios_needing_terms() -> Tensor:
    return gs.array(_TRUNCATION ** (1 / np.arange(2, _MOST_TERMS)))


@cache
def _recurrence(size: int) -> Tensor:
    """Return the factors of the last two terms in each further one, side by side."""
    shares = 1 / np.arange(2, _MOST_TERMS)
    return gs.array(
        np.repeat(np.c_[-2 - shares, -1 - shares], size, axis=1)[:, None, :, None]
    )


@cache
def _weights_of_terms(count: int) -> Tensor:
    powers = np.arange(count)
    return gs.array(np.array([np.ones(count), 1 / (powers + 1), 1 / (powers + 2)]))


def _solution(inertias: Sequence[Tensor], length: Tensor, unit_size: bool) -> Tensor:
    """Return the maps from B(0) to B at the end and to both integrals, [3, r, r, n]."""
    if len(length) > 2 * stacks.AT_ONCE:
        is_early = np.arange(len(length)) < len(length) // 2
        return _in_two_batches(inertias, length, unit_size, is_early)
    constant, linear, quadratic = inertias
    inverse = procrustes.invert_inertia(constant)
    # The zeros of det J(t) lie no nearer than 1 / rate.
    growth = stacks.product(inverse, quadratic)
    rate = (gs.abs(gs.einsum("ijn,jin->n", growth, growth)) + 1e-300) ** 0.25
    # Seen from the centre, a quarter of a great circle reaches infinity.
    load = length * (gs.where(rate > 0.5, rate, 0.5) if unit_size else rate)
    is_long = to_numpy(load > _SHARE_OF_RADIUS)
    if is_long.all() or (is_long.any() and len(length) <= _FEW):
        largest = gs.amax(load)
        count = next((n for n in (2, 4, 8, 16) if largest < n * _SHARE_OF_RADIUS / 2), 32)
        return _in_pieces(inertias, length, unit_size, count)
    if is_long.any():
        return _in_two_batches(inertias, length, unit_size, is_long)
    span = gs.tan(length) if unit_size else length
    linear, square = span * linear, span * span
    value, integral, moment = _taylor_sums(
        inverse, stacks.product(inverse, linear), square * growth, gs.amax(span * rate)
    )
    end = stacks.product(constant + 2 * linear + square * quadratic, value)
    end = end / gs.cos(length) if unit_size else end
    return gs.stack([end, span * integral, square * moment])


def _in_two_batches(
    inertias: Sequence[Tensor], length: Tensor, unit_size: bool, is_first: Array
) -> Tensor:
    batches = np.flatnonzero(is_first), np.flatnonzero(~is_first)
    solutions = [
        _solution([stacks.contiguous(j[..., at]) for j in inertias], length[at], unit_size)
        for at in batches
    ]
    return gs.concatenate(solutions, axis=-1)[..., np.argsort(np.concatenate(batches))]


def _in_pieces(
    inertias: Sequence[Tensor], length: Tensor, unit_size: bool, count: int
) -> Tensor:
    """Solve equal pieces of the geodesics in one batch, and join them in pairs."""
    size, starts = len(inertias[0]), gs.array(np.arange(count)[:, None] / count)
    p, q, dp, dq = weights = geodesic_weights(starts * length, unit_size)
    pieces = rebase([each[:, :, None] for each in inertias], weights)
    end, integral, moment = gs.reshape(
        _solution(
            [gs.reshape(each, (size, size, -1)) for each in pieces],
            gs.concatenate([length / count] * count),
            unit_size,
        ),
        (3, size, size, count, -1),
    )
    maps = gs.stack([end, p * integral + dp * moment, q * integral + dq * moment])
    while maps.shape[3] > 1:
        earlier, later = maps[:, :, :, ::2], maps[:, :, :, 1::2]
        later = gs.einsum("aijpn,jkpn->aikpn", later, earlier[0])
        maps = gs.concatenate([later[:1], earlier[1:] + later[1:]])
    return maps[:, :, :, 0]


def transport_integrals(
    inertias: Sequence[Tensor], length: Tensor, unit_size: bool
) -> tuple[Tensor, Tensor]:
    """Return the matrices that map B(0) to the integrals of p A and q A.

    Parameters
    ----------
    inertias : three arrays, shape=[..., r, r]
        Inertia matrices of ``X.T X``, ``X.T U`` and ``U.T U``.
    length : array-like, shape=[..., 1, 1]
        Length of the geodesic.
    unit_size : bool
        Whether the geodesic is a great circle or a straight line.
    """
    # One base point may serve many directions, or one direction many base points.
    batch = np.broadcast_shapes(*(each.shape[:-2] for each in (*inertias, length)))
    if 0 in batch:
        return inertias[1], inertias[1]
    *inertias, length = (
        stacks.stacked(
            each if each.shape[:-2] == batch else each + gs.zeros((*batch, 1, 1))
        )
        for each in (*inertias, length)
    )
    _, along_x, along_u = _solution(inertias, length[0, 0], unit_size)
    return stacks.unstacked(along_x, batch), stacks.unstacked(along_u, batch)


def exact_transport(
    vector: Tensor, base_point: Tensor, direction: Tensor, unit_size: bool
) -> Tensor:
    """Transport horizontal vectors along horizontal directions, to rounding error."""
    heading, length = procrustes.unit_and_length(direction)
    base_t, heading_t = transpose(base_point), transpose(heading)
    grams = base_t @ base_point, base_t @ heading, heading_t @ heading
    along_x, along_u = transport_integrals(
        [procrustes.inertia(gram) for gram in grams], length, unit_size
    )
    start = procrustes.skew_part(heading_t @ vector)
    m = base_point.shape[-1]
    moved = (
        vector
        - base_point @ procrustes.skew_matrix(along_x @ start, m)
        - heading @ procrustes.skew_matrix(along_u @ start, m)
    )
    if not unit_size:
        return moved
    turn = gs.sin(length) * base_point + (1 - gs.cos(length)) * heading
    return moved - frobenius(heading, vector) * turn


def stepped_transport(
    vector: Tensor,
    base_point: Tensor,
    direction: Tensor,
    unit_size: bool,
    n_steps: int,
    step: str,
) -> Tensor:
    """Transport in fixed steps, each followed by projection and renormalisation."""
    heading, length = procrustes.unit_and_length(direction)
    _, norm = procrustes.unit_and_length(vector)
    size = length / n_steps

    def geodesic(steps_taken: float) -> tuple[Tensor, Tensor]:
        p, q, dp, dq = geodesic_weights(steps_taken * size, unit_size)
        return p * base_point + q * heading, dp * base_point + dq * heading

    def derivative(steps_taken: float, field: Tensor) -> Tensor:
        point, velocity = geodesic(steps_taken)
        vertical = point @ procrustes.solve_skew(point, transpose(velocity) @ field)
        return -vertical - frobenius(velocity, field) * point if unit_size else -vertical

    for taken in range(n_steps):
        slope = change = 0.0
        for node, weight in zip(*SCHEMES[step], strict=True):
            slope = derivative(taken + node, vector + node * size * slope)
            change = change + weight * size * slope
        end, _ = geodesic(taken + 1)
        projected = procrustes.horizontal(vector + change, end, unit_size)
        vector = norm * procrustes.unit_and_length(projected)[0]
    return vector
