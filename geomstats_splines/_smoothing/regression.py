"""Least-squares splines on given knots."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_matrix, diags, identity

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.smoother import Smoother

_LEAST_EIGENVALUE = 1e-13


class UndeterminedSplineError(ValueError):
    """The data are too few for the knots."""


def _design(times: Array, knots: Array, order: int) -> list[csr_matrix]:
    """Return the B-splines, continued straight past the knots, and their derivatives."""
    degree, inside = 2 * order - 1, np.clip(times, knots[0], knots[-1])
    designs, chain = [], identity(len(knots) + degree - 1)
    for lower in range(degree, degree - max(order, 2), -1):
        padded = np.pad(knots, lower, mode="edge")
        designs.append(BSpline.design_matrix(inside, padded, lower) @ chain)
        if lower:
            rates = lower / (padded[lower + 1 : -1] - padded[1 : -lower - 1])
            chain = (
                diags([-rates, rates], [0, 1], shape=(len(rates), len(rates) + 1)) @ chain
            )
    designs[0] = designs[0] + diags(times - inside) @ designs[1]
    return [csr_matrix(design) for design in designs[:order]]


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
        "Use fewer knots, move them to where the data are, or leave the knots out."
    )


class RegressionSmoother(Smoother):
    """Linear, cubic or quintic regression splines, one for each channel of the weights."""

    def __init__(self, times: Array, weights: Array, knots: Array, order: int) -> None:
        self.weights = weights
        self._designs = _design(times, knots, order)
        self._values = self._designs[0]
        self._inverses = [_inverse_gram(self._values, w, len(knots)) for w in weights.T]
        variance = np.stack([self._variance(inverse) for inverse in self._inverses], axis=1)
        self.precision = np.maximum(1 / variance - weights, 1e-14 * weights)

    def _variance(self, inverse: Array) -> Array:
        banded = csr_matrix(np.triu(np.tril(inverse, 5), -5))
        return np.asarray((self._values @ banded).multiply(self._values).sum(axis=1))[:, 0]

    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes, and its derivatives there."""
        path, nodes, order = series.path, np.arange(len(series.times)), len(self._designs)
        position = path.unrolled()
        data = position + path.to_start(series.node_offsets, nodes)
        fit = np.empty((len(nodes), order, *data.shape[1:]))
        for channel, inverse in enumerate(self._inverses):
            weighted = self.weights[:, channel, None] * data[:, channel]
            coefficients = inverse @ (self._values.T @ weighted)
            for derivative, design in enumerate(self._designs):
                fit[:, derivative, channel] = design @ coefficients
        fit[:, 0] -= position
        moved = path.from_start(fit.reshape(-1, *data.shape[1:]), np.repeat(nodes, order))
        return moved.reshape(fit.shape).swapaxes(0, 1)

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        offsets = self.smooth(series)[0]
        pull = (self.weights / self.precision)[..., None]
        return offsets + pull * (offsets - series.node_offsets)
