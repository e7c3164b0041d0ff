"""What every linear smoother offers."""

from abc import ABC, abstractmethod

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Series


class Smoother(ABC):
    """A batch of linear smoothers, for fixed times and weights.

    The fit at a node is a weighted mean of the data there and of what the other nodes
    predict, which is what leave-one-out needs. The batch runs over the channels of a
    series or, if that has one channel, over values of lambda.
    """

    weights: Array
    """Of the data at each node, shape=[n_nodes, batch]."""
    precision: Array
    """Of the other nodes' prediction, on the same scale and of the same shape."""

    @abstractmethod
    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes, and its first p - 1 derivatives.

        The shape is [p, n_nodes, batch, n_coordinates], for a spline of degree 2p - 1.
        """

    @abstractmethod
    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""

    @abstractmethod
    def derivative_variance(self, order: int) -> Array:
        """Return the `variance` of the first or the second derivative."""

    @property
    def variance(self) -> Array:
        """The fit's variance at each node, for noise of unit variance at unit weight."""
        return 1 / (self.precision + self.weights)

    @property
    def leverage(self) -> Array:
        """The share of each node's own data in the fit there."""
        return self.weights * self.variance

    @property
    def df(self) -> Array:
        """The traces of the smoother matrices, shape=[batch]."""
        return self.leverage.sum(axis=0)

    def leave_one_out(self, series: Series) -> tuple[Array, Array]:
        """Return each observation's residual from the fit without it, and its precision.

        Neither is found by dividing by one minus the leverage, so both stay accurate
        down to interpolation.
        """
        residuals = series.at_observations(self.predict_from_others(series))
        np.subtract(series.offsets, residuals, out=residuals)
        precision = series.at_observations(self.precision)
        if not series.tied:
            return residuals, precision
        at_node = series.node_weights[series.nodes]
        companions = np.maximum(at_node - series.weights, 0.0)
        total = precision + companions
        pull = np.where(companions > 0, at_node, 0.0) / total
        residuals *= (precision / total)[..., None]
        residuals += pull[..., None] * (series.offsets - series.node_offsets[series.nodes])
        return residuals, total
