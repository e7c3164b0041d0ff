"""Horizontal parallel transport (Kim, Dryden, Le and Severn, sections 3.3 and 3.4).

A unit-speed horizontal geodesic is ``g(s) = p(s) X + q(s) U``, where (p, q) is
(cos s, sin s) for shapes of unit size and (1, s) for size-and-shape. A parallel field obeys

    V' = -<g', V> g - g A,    S A + A S = B,    S = g.T g,    B = g'.T V - V.T g',

without the first term for size-and-shape. ``stepped_transport`` integrates this as it is.

``exact_transport`` uses that <g', V> is constant, and that B obeys an equation of its own.
With J the inertia of S and a the entries of A, it is ``J a' = -3/2 J' a`` along a straight
line, and the same along a great circle when that is seen from the centre, as the line
``X + tan(s) U``. J is quadratic there, so the Taylor coefficients of a follow a three-term
recurrence, and the radius of convergence has a known lower bound that sets the step.
"""

import math
from collections.abc import Sequence

import geomstats.backend as gs

from geomstats_splines._base.typing import Tensor
from geomstats_splines._geometry import procrustes
from geomstats_splines._geometry.procrustes import frobenius, transpose

SCHEMES = {
    "euler": ((0.0,), (1.0,)),
    "rk2": ((0.0, 0.5), (0.0, 1.0)),
    "rk4": ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
"""Nodes and weights of Runge-Kutta schemes whose stages each use only the one before."""

_SHARE_OF_RADIUS = 0.4
_TRUNCATION = 1e-13
_RATIOS = 1e-4, 0.003, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3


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


def _largest(ratios: Tensor) -> float:
    """Return a bound on the ratios as a plain number, even while gradients are traced."""
    largest = gs.amax(ratios)
    return next((bound for bound in _RATIOS if largest <= bound), _SHARE_OF_RADIUS)


def _taylor_sums(
    first: Tensor, linear: Tensor, quadratic: Tensor, ratio: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a(1), and the integrals of a(t) and t a(t) over [0, 1], for one step."""
    count = 2 + int(math.log(_TRUNCATION) / math.log(ratio))
    powers = gs.array([float(n) for n in range(count)])
    reciprocals = gs.reshape(1 / powers[2:], (-1,) + (1,) * first.ndim)
    terms = [first, -3 * linear @ first]
    for last, before in zip(
        (-2 - reciprocals) * linear, (-1 - reciprocals) * quadratic, strict=True
    ):
        terms.append(last @ terms[-1] + before @ terms[-2])
    weights = gs.stack([gs.ones_like(powers), 1 / (powers + 1), 1 / (powers + 2)])
    sums = weights @ gs.reshape(gs.stack(terms), (len(terms), -1))
    value, integral, moment = gs.reshape(sums, (3, *first.shape))
    return value, integral, moment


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
    identity = gs.eye(inertias[0].shape[-1])
    state, along_x, along_u = identity, 0.0, 0.0
    remaining = length
    while True:
        p, q, dp, dq = weights = geodesic_weights(length - remaining, unit_size)
        constant, linear, quadratic = rebase(inertias, weights)
        inverse = procrustes.invert_inertia(constant)
        # The zeros of det J(t) lie no nearer than 1 / rate.
        growth = inverse @ quadratic
        rate = (gs.abs(frobenius(growth, transpose(growth))) + 1e-300) ** 0.25
        reach = _SHARE_OF_RADIUS / rate
        if unit_size:
            reach = gs.arctan2(gs.minimum(reach, gs.ones_like(reach)), gs.ones_like(reach))
        step = gs.minimum(remaining, reach)
        span = gs.tan(step) if unit_size else step
        linear, quadratic = span * linear, span * span * quadratic
        value, integral, moment = _taylor_sums(
            inverse @ state, inverse @ linear, span * span * growth, _largest(span * rate)
        )
        integral, moment = span * integral, span * span * moment
        along_x = along_x + p * integral + dp * moment
        along_u = along_u + q * integral + dq * moment
        remaining = remaining - step
        if not gs.any(remaining > 0):
            return along_x, along_u
        state = (constant + 2 * linear + quadratic) @ value
        if unit_size:
            state = state / gs.cos(step)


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
        vertical = procrustes.solve_vertical(point, transpose(velocity) @ field)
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
