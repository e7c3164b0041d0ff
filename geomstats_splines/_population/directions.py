"""How subjects and noise vary in the tangent space.

In the joint eigenbasis of the two covariances the noise has variance 1, and each direction
is a model of its own. A space of many dimensions keeps a few leading directions, and treats
all the rest alike, so that nothing has the size of the dimension squared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, softmax
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.spectrum import excess
from geomstats_splines._base.typing import Array

_MOST_LEADING = 32
_MOST_PROBES = 128
"""Random directions that stand for the rest. They give its standard errors to 6%."""


@dataclass(frozen=True)
class Directions:
    """A change of coordinates. There is a class for each axis, and one for the rest."""

    axes: Array
    """The leading directions, each as long as the noise's deviation, shape=[r, dim]."""
    rest: float
    """The noise's deviation in the other directions."""
    ratios: Array
    """For each class, the subjects' variance over the noise's."""

    @classmethod
    def alike(cls, flat: Array, least: float) -> "Directions":
        """Return a first guess: half of the variance is noise, in any direction."""
        dim, size = flat.shape[1], max(float(np.sqrt(np.mean(flat**2) / 2)), least)
        if dim <= _MOST_LEADING:
            return cls(size * np.eye(dim), size, np.ones(dim))
        axes = randomized_svd(flat, min(_MOST_LEADING, len(flat)), random_state=0)[2]
        return cls(size * axes, size, np.ones(len(axes) + 1))

    @cached_property
    def sizes(self) -> Array:
        """The dimension of each class."""
        rank, dim = self.axes.shape
        return np.r_[np.ones(rank), dim - rank][: len(self.ratios)]

    @cached_property
    def classes(self) -> Array:
        """The class of each column of scores. The rest keeps all ``dim`` coordinates."""
        rank, dim = self.axes.shape
        return np.minimum(np.arange(rank + dim * (rank < dim)), rank)

    @cached_property
    def _duals(self) -> Array:
        return np.linalg.pinv(self.axes)

    def scores(self, flat: Array) -> Array:
        """Return the coordinates in which the noise is white."""
        leading = flat @ self._duals
        if len(self.axes) == flat.shape[1]:
            return leading
        return np.hstack([leading, (flat - leading @ self.axes) / self.rest])

    def flat(self, scores: Array) -> Array:
        """Undo `scores`."""
        leading, rest = np.split(scores, [len(self.axes)], axis=1)
        return leading @ self.axes + (self.rest * rest if rest.size else 0)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """Rows whose outer products add up to the noise's covariance, and their classes."""
        rank, dim = self.axes.shape
        count = min(dim - rank, _MOST_PROBES)
        probes = np.random.RandomState(0).standard_normal((dim, count))
        probes = np.linalg.qr(np.hstack([self.axes.T, probes]))[0].T[rank:]
        probes *= self.rest * np.sqrt((dim - rank) / max(count, 1))
        return np.vstack([self.axes, probes]), np.minimum(np.arange(rank + count), rank)

    def _covariance(self, rows: Array, freedom: Array) -> tuple[Array, float]:
        """Return that of the leading scores, and the variance of the rest."""
        leading, rest = np.split(rows / np.sqrt(freedom)[self.classes], [len(self.axes)], 1)
        return leading.T @ leading, float(np.sum(rest**2) / self.sizes[-1])

    def _spectrum(self, matrix: Array, rest: float) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrix)
        return np.r_[values, rest][: len(self.ratios)], vectors.T

    def updated(
        self,
        noise: tuple[Array, Array],
        own: tuple[Array, Array] | None,
        variances: Array,
        least: float,
    ) -> "Directions":
        """Return the directions that a fit shows, by MacKay's (1992) step towards REML.

        Parameters
        ----------
        noise, own
            The scores of the residuals and of the subjects' independent effects, each
            with the degrees of freedom of every class. Without effects, the ratios are 0.
        variances : array
            Of those effects, for a ratio of 1.
        least : float
            A deviation below which noise is rounding.
        """
        rank, unit = len(self.axes), np.linalg.qr(self.axes.T)[0]
        (matrix, rest), mixture = self._covariance(*noise), self.axes @ unit
        values, turn = self._spectrum(mixture.T @ matrix @ mixture, rest * self.rest**2)
        values = np.maximum(values, max(least**2, 1e-15 * values.max()))
        deviations = np.sqrt(_shrunk(values, self.sizes, float(np.median(noise[1]))))
        axes = (deviations[:rank, None] * turn) @ unit.T
        if own is None:
            return Directions(axes, float(deviations[-1]), np.zeros(len(self.ratios)))
        change = mixture @ turn.T / deviations[:rank]
        matrix, rest = self._covariance(*own)
        rest *= (self.rest / deviations[-1]) ** 2
        ratios, second = self._spectrum(change.T @ matrix @ change, rest)
        # What varies like a sample's covariance is an effect together with its noise.
        shares = 1 - 1 / (1 + variances * np.median(self.ratios))
        gain, count = (
            np.average(variances, weights=shares),
            shares.sum() ** 2 / np.sum(shares**2),
        )
        totals = _shrunk(1 + gain * ratios.clip(0), self.sizes, count)
        ratios = (totals - 1).clip(1e-3) / gain
        return Directions(second @ axes, float(deviations[-1]), ratios)


def _shrunk(values: Array, sizes: Array, count: float) -> Array:
    """Draw the eigenvalues of a covariance of ``count`` rows together, keeping their sum.

    What exceeds chance is kept. For the rest the prior is an inverse Wishart about a
    sphere. The data choose its size and its strength, so directions of quite unlike units
    are left alone.
    """
    dim = sizes.sum()
    kept = (1 - 1e-12) * excess(values, float(values @ sizes), dim, count) * (sizes == 1)
    values = values - kept
    squares = count * values
    strengths = dim + 1 + count * np.geomspace(1e-3, 1e3, 25)[:, None]
    added = strengths * np.exp(np.log(values) @ sizes / dim)
    for _ in range(30):
        seen, assumed = (part / (added + squares) @ sizes for part in (squares, added))
        added = added * strengths / count * (seen / assumed)[:, None]
    halves = (strengths - np.arange(dim)) / 2
    evidence = np.sum(gammaln(halves + count / 2) - gammaln(halves), axis=1)
    evidence -= (
        strengths * np.log1p(squares / added) + count * np.log(added + squares)
    ) @ (sizes / 2)
    shrunk = added + squares
    return kept + softmax(evidence) / (shrunk @ sizes) @ shrunk * (values @ sizes)
