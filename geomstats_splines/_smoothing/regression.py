"""Least-squares splines on given knots."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import block_diag, csr_matrix, diags, identity
from scipy.sparse.linalg import LinearOperator, cg

from geomstats_splines._base.messages import named
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.smoother import Smoother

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
