"""Least-squares splines on given knots."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_matrix, diags

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.smoother import Smoother

_LEAST_EIGENVALUE = 1e-13


class UndeterminedSplineError(ValueError):
    """The data are too few for the knots."""


def _design(times: Array, knots: Array, degree: int) -> tuple[csr_matrix, csr_matrix]:
    """Return the B-splines, continued straight past the knots, and their slopes."""
    padded = np.pad(knots, degree, mode="edge")
    inside = np.clip(times, knots[0], knots[-1])
    rates = degree / (padded[degree + 1 : -1] - padded[1 : -degree - 1])
    derivative = diags([-rates, rates], [0, 1], shape=(len(rates), len(rates) + 1))
    slopes = BSpline.design_matrix(inside, padded[1:-1], degree - 1) @ derivative
    values = BSpline.design_matrix(inside, padded, degree) + diags(times - inside) @ slopes
    return csr_matrix(values), csr_matrix(slopes)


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
        "Use fewer knots, move them to where the data are, or set knots=None."
    )


class RegressionSmoother(Smoother):
    """Cubic or linear regression splines, one for each channel of the weights."""

    def __init__(self, times: Array, weights: Array, knots: Array, cubic: bool) -> None:
        self.weights = weights
        self._values, self._slopes = _design(times, knots, 3 if cubic else 1)
        self._inverses = [_inverse_gram(self._values, w, len(knots)) for w in weights.T]
        variance = np.stack([self._variance(inverse) for inverse in self._inverses], axis=1)
        self.precision = np.maximum(1 / variance - weights, 1e-14 * weights)

    def _variance(self, inverse: Array) -> Array:
        banded = csr_matrix(np.triu(np.tril(inverse, 3), -3))
        return np.asarray((self._values @ banded).multiply(self._values).sum(axis=1))[:, 0]

    def smooth(self, series: Series) -> tuple[Array, Array]:
        """Return the fit's offsets from the nodes, and its slopes there."""
        path, nodes = series.path, np.arange(len(series.times))
        position = path.unrolled()
        data = position + path.to_start(series.node_offsets, nodes)
        fit = np.empty((len(nodes), 2, *data.shape[1:]))
        for channel, inverse in enumerate(self._inverses):
            weighted = self.weights[:, channel, None] * data[:, channel]
            coefficients = inverse @ (self._values.T @ weighted)
            fit[:, 0, channel] = self._values @ coefficients
            fit[:, 1, channel] = self._slopes @ coefficients
        fit[:, 0] -= position
        fit = path.from_start(fit.reshape(-1, *data.shape[1:]), np.repeat(nodes, 2))
        return fit[::2], fit[1::2]

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        offsets, _ = self.smooth(series)
        pull = (self.weights / self.precision)[..., None]
        return offsets + pull * (offsets - series.node_offsets)
