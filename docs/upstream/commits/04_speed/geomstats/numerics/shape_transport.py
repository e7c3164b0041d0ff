r"""Parallel transport of landmark configurations up to rotation, by a series.

Along a horizontal straight line :math:`\gamma(t) = X + t U` of centered
configurations, the horizontal lift :math:`V` of a parallel field obeys
(section 3.4 of [KDLS2021]_)

.. math::
    V' = -\gamma A, \qquad S A + A S = U^T V - V^T U, \qquad S = \gamma^T \gamma,

where :math:`A` is skew-symmetric. The derivative of the second equation is free
of :math:`V`:

.. math::
    S A' + A' S = -\frac{3}{2} (S' A + A S').

Since :math:`S(t) = S_0 + 2 t S_1 + t^2 S_2` is quadratic, the Taylor
coefficients of :math:`A` follow a recurrence. With
:math:`J_i(A) = S_i A + A S_i`, it is

.. math::
    j J_0(A_j) = -(2 j + 1) J_1(A_{j - 1}) - (j + 1) J_2(A_{j - 2}).

The series converges while :math:`|t U|` is less than the distance from :math:`X`
to the singular configurations, those of rank below `ambient_dim - 1`. The square
of that distance is the sum of the two smallest eigenvalues of :math:`S_0`.

References
----------
.. [KDLS2021] K.-R. Kim, I. L. Dryden, H. Le and K. E. Severn. "Smoothing splines
    on Riemannian manifolds, with applications to 3D shape space." Journal of the
    Royal Statistical Society, Series B, 2021.
"""

import geomstats.backend as gs
from geomstats.geometry.matrices import Matrices

MAX_RATIO = 0.4
"""Longest step, over the radius of convergence. Near 1 / e, it needs fewest terms."""

TRUNCATION = 1e-13
"""Size of the first term that is left out, relative to the vector."""

SINGULAR_RATIO = 1e-6
"""Distance to the singular configurations, over the size, that counts as zero."""


def transport_along_segment(horizontal_vec, point, end_point):
    r"""Transport a horizontal vector along a horizontal straight segment.

    A segment that is too long for one series is halved. Each series costs
    :math:`O(k m^2)` for k landmarks in m dimensions, and :math:`O(m^3)` for each
    of its at most 32 terms.

    Parameters
    ----------
    horizontal_vec : array-like, shape=[..., k_landmarks, ambient_dim]
        Horizontal vector at `point`.
    point : array-like, shape=[..., k_landmarks, ambient_dim]
        Centered configuration, start of the segment.
    end_point : array-like, shape=[..., k_landmarks, ambient_dim]
        End of the segment, such that `end_point - point` is horizontal.

    Returns
    -------
    transported : array-like, shape=[..., k_landmarks, ambient_dim]
        Horizontal vector at `end_point`.

    Raises
    ------
    ValueError
        If the segment meets a singular configuration.
    """
    eigvals, eigvecs = gs.linalg.eigh(Matrices.mul(gs.transpose(point), point))
    squared_radius = gs.sum(eigvals[..., :2], axis=-1)
    if gs.any(squared_radius <= SINGULAR_RATIO**2 * gs.sum(eigvals, axis=-1)):
        raise ValueError(
            "Parallel transport is not defined here: the geodesic meets a "
            "configuration of rank below ambient_dim - 1 (collinear, in 3D)."
        )

    direction = end_point - point
    squared_ratio = Matrices.frobenius_product(direction, direction) / squared_radius
    if gs.any(squared_ratio > MAX_RATIO**2):
        midpoint = point + direction / 2
        halfway_vec = transport_along_segment(horizontal_vec, point, midpoint)
        return transport_along_segment(halfway_vec, midpoint, end_point)

    n_terms = 1
    while gs.any(squared_ratio ** (n_terms + 1) > TRUNCATION**2):
        n_terms += 1

    change = _sum_series(
        Matrices.mul(horizontal_vec, eigvecs),
        Matrices.mul(point, eigvecs),
        Matrices.mul(direction, eigvecs),
        eigvals,
        n_terms,
    )
    return horizontal_vec + Matrices.mul(change, gs.transpose(eigvecs))


def _sum_series(horizontal_vec, point, direction, eigvals, n_terms):
    """Integrate the derivative of a parallel field over one step.

    The arguments are in the principal axes of `point`, where each Sylvester
    equation is a division. `gs.linalg.solve_sylvester` would find those axes again
    for every term. The diagonal of a skew-symmetric matrix is zero, so adding the
    identity to the divisors only prevents 0 / 0 at a flat configuration.

    Parameters
    ----------
    horizontal_vec : array-like, shape=[..., k_landmarks, ambient_dim]
        Field at the start of the step.
    point : array-like, shape=[..., k_landmarks, ambient_dim]
        Start of the step.
    direction : array-like, shape=[..., k_landmarks, ambient_dim]
        End of the step, less its start.
    eigvals : array-like, shape=[..., ambient_dim]
        Diagonal of the Gram matrix of `point`.
    n_terms : int
        Number of terms of the series.

    Returns
    -------
    change : array-like, shape=[..., k_landmarks, ambient_dim]
        Field at the end of the step, less the field at its start.
    """
    pair_means = (eigvals[..., :, None] + eigvals[..., None, :]) / 2
    divisors = pair_means + gs.eye(point.shape[-1])

    transposed_direction = gs.transpose(direction)
    gram_linear = Matrices.mul(transposed_direction, point)
    gram_quadratic = Matrices.mul(transposed_direction, direction)

    right_term = Matrices.mul(transposed_direction, horizontal_vec)
    coef = Matrices.to_skew_symmetric(right_term) / divisors
    previous_coef = gs.zeros_like(coef)
    integral = coef
    moment = coef / 2
    for order in range(1, n_terms):
        linear_term = (2 * order + 1) * Matrices.mul(gram_linear, coef)
        quadratic_term = (order + 1) * Matrices.mul(gram_quadratic, previous_coef)
        right_term = -(linear_term + quadratic_term) / order

        previous_coef = coef
        coef = Matrices.to_skew_symmetric(right_term) / divisors
        integral = integral + coef / (order + 1)
        moment = moment + coef / (order + 2)

    return -Matrices.mul(point, integral) - Matrices.mul(direction, moment)
