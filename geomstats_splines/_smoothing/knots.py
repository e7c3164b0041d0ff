"""Regression splines: unpenalised least squares on given knots.

With B the design matrix of the B-splines (de Boor 1978) and W the weights, the fit is::

    f = B (B.T W B)^-1 B.T W y

A spline of order p has the degree 2p - 1, as the smoothing spline of that order has. Each
piece between breaks has its own basis. A periodic spline is the open one under the linear
constraint that its ends meet smoothly. `free_knots.py` estimates the knots themselves.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import block_diag, csr_matrix, diags, identity
from scipy.sparse.linalg import LinearOperator, cg

from geomstats_splines._base.messages import named
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import Series

_MIN_EIGENVALUE = 1e-13
"""Below this eigenvalue of the scaled Gram matrix, rounding decides the coefficients."""

_MAX_OVERLAP = 5
"""A quintic B-spline overlaps this many others on each side."""

_N_DERIVATIVES = 2
"""The derivatives that have a design matrix: the velocity and the acceleration."""

_MIN_RELATIVE_PRECISION = 1e-14
"""A floor at the size of rounding, for nodes that the spline interpolates."""

_SEAM_TOLERANCE = 1e-11
_MAX_SEAM_ITER = 100
"""The relative tolerance and the most steps of conjugate gradients, for closed splines."""


class UndeterminedSplineError(ValueError):
    """The data are too few for the knots."""


class RegressionSmoother(Smoother):
    """Linear, cubic or quintic regression splines, one for each channel of the weights.

    Parameters
    ----------
    times : array, shape=[n_nodes]
    weights : array, shape=[n_nodes, n_channels]
    knots : array, shape=[n_knots]
        They include both ends of the span.
    penalty : Penalty
        It gives only the order, any breaks, and whether the spline is closed.
    """

    def __init__(
        self, times: Array, weights: Array, knots: Array, penalty: Penalty
    ) -> None:
        self.weights = weights
        self._order = penalty.order
        knots = _without_knots_at_breaks(knots, times[weights.any(axis=1)], penalty)
        self._designs = _piecewise_designs(times, knots, penalty)
        self._basis = self._designs[0]
        self._at_start, self._at_end = _seam_derivatives(
            knots, penalty, self._basis.shape[1]
        )
        self._constraints = self._at_end - self._at_start
        self._inverse_grams = [
            _inverse_gram(self._basis, channel, len(knots)) for channel in weights.T
        ]
        from_others = 1 / self.derivative_variance(0) - weights
        self.precision = np.maximum(from_others, _MIN_RELATIVE_PRECISION * weights)

    def derivative_variance(self, order: int) -> Array:
        """Return the sampling variance of the fit or of a derivative."""
        design = self._designs[order]
        variances = []
        for covariance in self._inverse_grams:
            if len(self._constraints):  # Condition the coefficients on the constraints.
                cross = self._constraints @ covariance
                explained = cross.T @ np.linalg.solve(cross @ self._constraints.T, cross)
                covariance = covariance - explained
            # The diagonal of ``design @ covariance @ design.T`` needs only these bands.
            banded = csr_matrix(np.triu(np.tril(covariance, _MAX_OVERLAP), -_MAX_OVERLAP))
            variances.append(np.asarray((design @ banded).multiply(design).sum(axis=1)))
        return np.hstack(variances)

    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes, and its derivatives there."""
        path = series.path
        order = self._order
        nodes = np.arange(len(series.times))
        positions = path.unrolled()
        data = positions + path.to_start(series.node_offsets, nodes)
        fit = np.empty((len(nodes), order, *data.shape[1:]))
        for channel, inverse_gram in enumerate(self._inverse_grams):
            weighted = self.weights[:, channel, None] * data[:, channel]
            coefficients = inverse_gram @ (self._basis.T @ weighted)
            if len(self._constraints):
                lap = positions[-1, min(channel, positions.shape[1] - 1)]
                coefficients = self._constrained(series, coefficients, inverse_gram, lap)
            for derivative, design in enumerate(self._designs[:order]):
                fit[:, derivative, channel] = design @ coefficients
        fit[:, 0] -= positions
        at_nodes = path.from_start(
            fit.reshape(-1, *data.shape[1:]), np.repeat(nodes, order)
        )
        return at_nodes.reshape(fit.shape).swapaxes(0, 1)

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        fit = self.smooth(series)[0]
        odds = (self.weights / self.precision)[
            ..., None
        ]  # h / (1 - h), for the leverage h.
        return fit + odds * (fit - series.node_offsets)

    def _constrained(
        self, series: Series, coefficients: Array, inverse_gram: Array, lap: Array
    ) -> Array:
        """Return the nearest coefficients whose spline ends as it starts, a lap further on.

        A lap shifts the spline by ``lap``, and turns it by the holonomy of the path. The
        Lagrange multipliers of these constraints come from conjugate gradients.
        """
        at_start = self._at_start
        at_end = self._at_end
        last_node = np.full(len(at_start), len(series.times) - 1)

        def mismatch(coefficients: Array) -> Array:
            """Apply the constraints: the derivatives at the end less those at the start."""
            start = series.across(at_start @ coefficients, True)
            start = series.path.to_start(start[:, None], last_node)[:, 0]
            return at_end @ coefficients - start

        def correction(multipliers: Array) -> Array:
            """Apply the constraints' adjoint, and then the inverse Gram matrix."""
            turned = series.around(multipliers, False)
            return inverse_gram @ (at_end.T @ multipliers - at_start.T @ turned)

        violation = mismatch(coefficients)
        violation[0] -= lap
        shape = violation.shape

        def operator(function: Callable[[Array], Array]) -> LinearOperator:
            return LinearOperator(
                (violation.size, violation.size),
                lambda flat: function(flat.reshape(shape)).ravel(),
                dtype=float,
            )

        # The preconditioner ignores the covariance between the two ends.
        uncoupled = at_end @ inverse_gram @ at_end.T + at_start @ inverse_gram @ at_start.T
        multipliers, _ = cg(
            operator(lambda multipliers: mismatch(correction(multipliers))),
            violation.ravel(),
            rtol=_SEAM_TOLERANCE,
            maxiter=_MAX_SEAM_ITER,
            M=operator(np.linalg.inv(uncoupled).dot),
        )
        return coefficients - correction(multipliers.reshape(shape))


def _designs(times: Array, knots: Array, order: int) -> list[csr_matrix]:
    """Return the design matrices of a spline's value and of its first two derivatives.

    Beyond the knots the spline continues as a straight line.
    """
    degree = 2 * order - 1
    within_knots = np.clip(times, knots[0], knots[-1])
    # A derivative is a spline of a lower degree. This maps the coefficients to its own.
    to_derivative = identity(len(knots) + degree - 1)
    designs = []
    for derivative in range(min(_N_DERIVATIVES, degree) + 1):
        lower = degree - derivative
        padded = np.pad(knots, lower, mode="edge")
        designs.append(BSpline.design_matrix(within_knots, padded, lower) @ to_derivative)
        if lower:
            rates = lower / (padded[lower + 1 : -1] - padded[1 : -lower - 1])
            differences = diags([-rates, rates], [0, 1], shape=(len(rates), len(rates) + 1))
            to_derivative = differences @ to_derivative
    designs[0] = designs[0] + diags(times - within_knots) @ designs[1]
    if order == 1:  # A linear spline has no acceleration.
        designs.append(0 * designs[0])
    return [csr_matrix(design) for design in designs]


def _piecewise_designs(times: Array, knots: Array, penalty: Penalty) -> list[csr_matrix]:
    """Return the `_designs` as block-diagonal matrices, with a block for each piece."""
    if not penalty.breaks:
        return _designs(times, knots, penalty.order)
    # A break at the end of a cycle merely leaves it open.
    breaks = [time for time in penalty.breaks if time < knots[-1]]
    spans = pairwise([knots[0], *breaks, knots[-1]])
    times_by_piece = np.split(times, np.searchsorted(times, breaks))
    blocks = []
    for piece_times, (start, stop) in zip(times_by_piece, spans, strict=True):
        inner_knots = knots[(knots > start) & (knots < stop)]
        blocks.append(_designs(piece_times, np.r_[start, inner_knots, stop], penalty.order))
    return [block_diag(each, format="csr") for each in zip(*blocks, strict=True)]


def _without_knots_at_breaks(knots: Array, data_times: Array, penalty: Penalty) -> Array:
    """Drop the knots that a break stands in for.

    Too few observations lie between such a knot and the break to determine the spline.
    """
    if not penalty.breaks:
        return knots
    n_before_knots = np.searchsorted(data_times, knots[1:-1])[:, None]
    n_before_breaks = np.searchsorted(data_times, penalty.breaks)
    n_between = np.abs(n_before_knots - n_before_breaks).min(axis=1)
    return knots[np.r_[True, n_between >= penalty.order, True]]


def _seam_derivatives(knots: Array, penalty: Penalty, n_coefficients: int) -> Array:
    """Return the derivatives that a closed spline must match, at its start and its end.

    They are linear in the coefficients, shape=[2, n_constraints, n_coefficients]. An open
    spline has no constraints, and nor has one with a break where its ends meet.
    """
    if not penalty.closed or knots[-1] in penalty.breaks:
        return np.zeros((2, 0, n_coefficients))
    degree = 2 * penalty.order - 1

    def derivatives(piece_knots: Array, time: float) -> Array:
        n_basis = len(piece_knots) + degree - 1
        basis = BSpline(np.pad(piece_knots, degree, mode="edge"), np.eye(n_basis), degree)
        return np.array([basis(time, order) for order in range(degree)])

    first_piece_end = min(penalty.breaks, default=1.0)
    last_piece_start = max(penalty.breaks, default=0.0)
    at_start = derivatives(np.append(knots[knots < first_piece_end], first_piece_end), 0.0)
    at_end = derivatives(np.append(last_piece_start, knots[knots > last_piece_start]), 1.0)
    rows = np.zeros((2, degree, n_coefficients))
    rows[0, :, : at_start.shape[1]] = at_start
    rows[1, :, -at_end.shape[1] :] = at_end
    return rows / np.abs(rows).max(axis=(0, 2))[:, None]


def _inverse_gram(basis: csr_matrix, weights: Array, n_knots: int) -> Array:
    """Return ``(B.T W B)^-1``, or refuse knots that the data do not determine."""
    gram = (basis.T @ diags(weights) @ basis).toarray()
    norms = np.sqrt(np.diag(gram))
    if np.all(norms > 0):
        scales = np.outer(norms, norms)
        eigenvalues, axes = np.linalg.eigh(gram / scales)
        if eigenvalues[0] > _MIN_EIGENVALUE:
            return (axes / eigenvalues) @ axes.T / scales
    raise UndeterminedSplineError(
        f"The observations do not determine a spline on these {n_knots} knots: it has "
        f"{len(gram)} coefficients, and some stretch holds too few distinct times. "
        "Use fewer knots, move them to where the data are, or leave out "
        + named("knots")
        + "."
    )
