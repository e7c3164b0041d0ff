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

from bisect import bisect_left
from collections.abc import Sequence
from numbers import Integral

import geomstats.backend as gs

from geomstats_splines._geometry import procrustes, stacks
from geomstats_splines._geometry.procrustes import frobenius, transpose
from geomstats_splines._geometry.typing import Tensor

SCHEMES = {
    "euler": [(0.0, 1.0)],
    "rk2": [(0.0, 0.0), (0.5, 1.0)],
    "rk4": [(0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)],
}
"""The node and weight of each Runge-Kutta stage, which uses only the stage before."""

_SHARE_OF_RADIUS = 0.4
"""The longest Taylor step. Each term is then at most this share of the one before."""

_FEW = 64
"""In a batch of this size, the number of operations costs more than their length."""

_TRUNCATION, _MOST_TERMS = 1e-12, 48
"""The relative size at which the Taylor series is cut, and a bound on its terms."""

_RATIOS_NEEDING_PAIRS = [_TRUNCATION ** (1 / power) for power in range(2, _MOST_TERMS, 2)]
"""Each of these that the ratio of the terms exceeds calls for two more terms."""


def check_scheme(n_steps: int | None, step: str) -> None:
    """Refuse an unknown stepping scheme."""
    if step not in SCHEMES:
        raise ValueError(f"step must be one of {list(SCHEMES)}; got {step!r}.")
    if n_steps is not None and not (isinstance(n_steps, Integral) and n_steps > 0):
        raise ValueError(f"n_steps must be None or a positive integer; got {n_steps!r}.")


def parallel_transport(
    tangent_vec: Tensor,
    base_point: Tensor,
    direction: Tensor,
    end_point: Tensor,
    n_steps: int | None,
    step: str,
    unit_size: bool,
) -> Tensor:
    """Transport a vector's horizontal part, with the arguments of a metric's method.

    The horizontal geodesic arrives at some rotation of ``end_point``, so the result is
    turned from there to ``end_point`` itself.
    """
    check_scheme(n_steps, step)
    arrival = None
    if direction is not None:
        direction = procrustes.horizontal(direction, base_point, unit_size)
        if end_point is not None:
            arrival = procrustes.exp_of_horizontal(direction, base_point, unit_size)
    elif end_point is not None:
        arrival = procrustes.align(end_point, base_point)
        direction = procrustes.log_of_aligned(arrival, base_point, unit_size)
    else:
        raise ValueError("Give a direction or an end_point to transport along.")
    if not gs.all(gs.abs(direction) < float("inf")):
        raise ValueError("The direction of transport holds NaN or infinity.")

    vector = procrustes.horizontal(tangent_vec, base_point, unit_size)
    if n_steps is None:
        moved = exact_transport(vector, base_point, direction, unit_size)
    else:
        moved = stepped_transport(vector, base_point, direction, unit_size, n_steps, step)
    if arrival is None:
        return moved
    return moved @ procrustes.best_rotation(transpose(arrival) @ end_point)


def _geodesic_weights(arc: Tensor, unit_size: bool) -> tuple[Tensor, ...]:
    """Return p, q, p' and q' at the given arc length."""
    if unit_size:
        cos, sin = gs.cos(arc), gs.sin(arc)
        return cos, sin, -sin, cos
    one = gs.ones_like(arc)
    return one, arc, 0 * one, one


def _products_along(
    products: Sequence[Tensor], weights: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Turn the symmetric products XX, XU and UU into gg, gg' and g'g'."""
    xx, xu, uu = products
    p, q, dp, dq = weights
    with_x, with_u = p * xx + q * xu, p * xu + q * uu
    return (
        p * with_x + q * with_u,
        dp * with_x + dq * with_u,
        dp * dp * xx + 2 * dp * dq * xu + dq * dq * uu,
    )


def _taylor_sums(first: Tensor, factors: Tensor, ratio: Tensor) -> Tensor:
    """Return the integrals of a(t) and t a(t) over [0, 1], for one step.

    ``factors`` holds L and Q, where ``J(t) = J(0) (I + 2 t L + t^2 Q)``.
    """
    # Comparisons work on numbers whose gradients are being traced, and ``int`` does not.
    count = bisect_left(_RATIOS_NEEDING_PAIRS, ratio)
    recurrence, weights = _series(count)
    products = gs.einsum("ijn,ajkn->aikn", factors[0], factors)
    steps = recurrence @ gs.concatenate([factors, products]).reshape((4, -1))
    second = -3 * stacks.product(factors[0], first)
    pairs = [gs.concatenate([first, second]).reshape(factors.shape)]
    for step in steps.reshape((count, 2, *factors.shape)):
        pairs.append(gs.einsum("abijn,bjkn->aikn", step, pairs[-1]))
    terms = gs.concatenate(pairs).reshape((2 * len(pairs), -1))
    return (weights @ terms).reshape(factors.shape)


@stacks.constant
def _series(count: int) -> tuple[Tensor, Tensor]:
    """Return the steps from one pair of terms to the next, and the terms' two integrals.

    Term j is ``-(2 + 1 / j) L`` times the last, less ``(1 + 1 / j) Q`` times the one
    before. So the four blocks of a step are mixes of L, Q, LL and LQ.
    """
    mixes = []
    for pair in range(1, count + 1):
        even, odd = 1 / (2 * pair), 1 / (2 * pair + 1)
        mixes += [
            [0.0, -1 - even, 0.0, 0.0],
            [-2 - even, 0.0, 0.0, 0.0],
            [0.0, 0.0, 0.0, (2 + odd) * (1 + even)],
            [0.0, -1 - odd, (2 + odd) * (2 + even), 0.0],
        ]
    weights = [[1 / (power + shift) for power in range(2 * count + 2)] for shift in (1, 2)]
    return gs.array(mixes).reshape((4 * count, 4)), gs.array(weights)


def transport_integrals(
    inertias: Tensor, length: Tensor, unit_size: bool, inverse: Tensor = None
) -> Tensor:
    """Return the stacks that map B(0) to the integrals of p A and q A, [2, r, r, n].

    Parameters
    ----------
    inertias : array-like, shape=[3, r, r, n]
        Stacks of the inertia matrices of ``X.T X``, ``X.T U`` and ``U.T U``.
    length : array-like, shape=[n]
        Length of the geodesic.
    unit_size : bool
        Whether the geodesic is a great circle or a straight line.
    inverse : array-like, shape=[r, r, n], optional
        The inverse of the first stack, if it is known.
    """
    if len(length) > 2 * stacks.AT_ONCE:
        is_early = gs.arange(len(length)) < len(length) // 2
        return _in_two_batches(inertias, length, unit_size, is_early)
    inverse = procrustes.invert_inertia(inertias[0]) if inverse is None else inverse
    factors = gs.einsum("ijn,ajkn->aikn", inverse, inertias[1:])
    # The zeros of det J(t) lie no nearer than 1 / rate.
    rate = (gs.abs(gs.einsum("ijn,jin->n", factors[1], factors[1])) + 1e-300) ** 0.25
    # Seen from the centre, a quarter of a great circle reaches infinity.
    reach = length * (gs.where(rate > 0.5, rate, 0.5) if unit_size else rate)
    if (largest := reach.max()) > _SHARE_OF_RADIUS:
        is_long = reach > _SHARE_OF_RADIUS
        if len(length) > _FEW and not is_long.all():
            return _in_two_batches(inertias, length, unit_size, is_long)
        count = next((n for n in (2, 4, 8, 16) if largest < n * _SHARE_OF_RADIUS / 2), 32)
        return _in_pieces(inertias, length, unit_size, count)
    span = gs.tan(length) if unit_size else length
    powers = gs.concatenate([span, span * span]).reshape((2, 1, 1, -1))
    return powers * _taylor_sums(inverse, powers * factors, (span * rate).max())


def _in_two_batches(
    inertias: Tensor, length: Tensor, unit_size: bool, is_first: Tensor
) -> Tensor:
    """Solve some geodesics apart from the others, which need less memory or fewer terms."""
    first, second = (
        transport_integrals(stacks.contiguous(inertias[..., at]), length[at], unit_size)
        for at in (is_first, ~is_first)
    )
    return stacks.merged(first, second, is_first)


def _in_pieces(inertias: Tensor, length: Tensor, unit_size: bool, count: int) -> Tensor:
    """Solve equal pieces of the geodesics in one batch, and join them in pairs."""
    size, starts = inertias.shape[1], gs.array([[piece / count] for piece in range(count)])
    p, q, dp, dq = weights = _geodesic_weights(starts * length, unit_size)
    pieces = gs.stack(_products_along(inertias[:, :, :, None], weights))
    integral, moment = integrals = transport_integrals(
        pieces.reshape((3, size, size, -1)),
        gs.concatenate([length / count] * count),
        unit_size,
    ).reshape((2, size, size, count, -1))
    # B at a piece's end follows from what the piece has added to the field.
    _, _, by_x, by_u = _geodesic_weights(length / count, unit_size)
    with_velocity = by_x * pieces[:2] + by_u * pieces[1:]
    end = by_u * gs.eye(size)[:, :, None, None]
    end = end - gs.einsum("aijpn,ajkpn->ikpn", with_velocity, integrals)
    maps = gs.stack([end, p * integral + dp * moment, q * integral + dq * moment])
    while maps.shape[3] > 1:
        earlier, later = maps[:, :, :, ::2], maps[:, :, :, 1::2]
        later = gs.einsum("aijpn,jkpn->aikpn", later, earlier[0])
        maps = gs.concatenate([later[:1], earlier[1:] + later[1:]])
    return maps[1:, :, :, 0]


def exact_transport(
    vector: Tensor, base_point: Tensor, direction: Tensor, unit_size: bool
) -> Tensor:
    """Transport horizontal vectors along horizontal directions, to rounding error."""
    heading, length = procrustes.unit_and_length(direction)
    base_t, heading_t = transpose(base_point), transpose(heading)
    grams = base_t @ base_point, base_t @ heading, heading_t @ heading
    # One base point may serve many directions, or one direction many base points.
    *batch, m, _ = grams[1].shape
    if 0 in batch:
        return vector + base_point + direction
    zeros = gs.zeros((*batch, 1, 1))
    grams = gs.concatenate([gram + zeros for gram in grams]).reshape((3, -1, m, m))
    integrals = transport_integrals(
        procrustes.inertia(grams), (length + zeros).reshape(-1), unit_size
    )
    along_x, along_u = (stacks.unstacked(each, tuple(batch)) for each in integrals)
    start = procrustes.skew_part(heading_t @ vector)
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
        p, q, dp, dq = _geodesic_weights(steps_taken * size, unit_size)
        return p * base_point + q * heading, dp * base_point + dq * heading

    def derivative(steps_taken: float, field: Tensor) -> Tensor:
        point, velocity = geodesic(steps_taken)
        vertical = point @ procrustes.solve_skew(point, transpose(velocity) @ field)
        return -vertical - frobenius(velocity, field) * point if unit_size else -vertical

    for taken in range(n_steps):
        slope = change = 0.0
        for node, weight in SCHEMES[step]:
            slope = derivative(taken + node, vector + node * size * slope)
            change = change + weight * size * slope
        end, _ = geodesic(taken + 1)
        projected = procrustes.horizontal(vector + change, end, unit_size)
        vector = norm * procrustes.unit_and_length(projected)[0]
    return vector
