"""Adaptive smoothing of flat data: a profile in time, and a lambda for each direction."""

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.ladder import Directions, Ladder, bends_of, principal
from geomstats_splines._smoothing.profile import learn_profile
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series, squared_norms

_RUNGS = np.array([-1.7, -0.75, 0, 0.7, 1.4, 2.2, 3.2, 4.5, 6.2, 9, np.inf])
"""The values of log10(lambda) to average for a cubic, from that of the strong
directions."""

_WIDEST = 0.12
"""The widest bandwidth of the fit that finds the directions."""

_MOST_STRONG = 12


def leading(rows: Array, count: int) -> Array:
    """Return up to this many principal directions of the rows, as orthonormal columns."""
    if len(rows) >= rows.shape[1]:
        return principal(rows.T @ rows)[1][:, :count]
    return np.linalg.qr(rows.T @ principal(rows @ rows.T)[1][:, :count])[0]


def first_smoothing(criterion: Criterion, series: Series) -> float:
    """Return a rough lambda for the largest motions of a flat series."""
    values = (series.path.unrolled() + series.node_offsets)[
        series.node_weights[:, 0] > 0, 0
    ]
    axes = leading(values - values.mean(axis=0), _MOST_STRONG // 2)
    return criterion.best(series.along(axes))[0]


def _strong(
    criterion: Criterion, series: Series, bends: Array, width: int, dim: int, finder: float
) -> tuple[Series, float]:
    """Return the directions that are stronger than noise can make them, and the noise."""
    own, trial = bends[:, :width], criterion.trial(series, finder)
    residuals, df = trial.residuals[:, 0], trial.df[0]
    noise = criterion.variance or max(
        np.sum(residuals**2) / max(criterion.n_independent(series) - df, 1e-9) / dim,
        1e-24 * squared_norms(bends).sum() / dim + 1e-280,
    )
    noise *= trial.long_run[0]
    strengths, axes = principal((own - residuals[:, :width]).T @ own)
    edge = noise * (np.sqrt(max(df - criterion.order, 0)) + np.sqrt(dim)) ** 2
    count = np.clip(np.count_nonzero(strengths >= edge), 1, _MOST_STRONG)
    return series.along(axes[:, :count]), noise


class Adaptive:
    """A linear smoother, learnt from a flat series of one channel whose noise is round.

    Parameters
    ----------
    criterion : Criterion
    series : Series
    width : int
        The coordinates that may be smoothed each by itself. The rest share one lambda.
    dim : int
        Of the data.
    group : int
        The size of the groups in which the coordinates come. The smoother is then the mean
        of two, whose directions combine coordinates and whole groups.
    first : float, optional
        The result of `first_smoothing`, if that is at hand.

    Attributes
    ----------
    profile : array, shape=[n_nodes - 1, 1]
    smoothings : array, shape=[n_nodes - 1, g]
    ladder : Ladder
    directions : Directions
        Of whole groups.
    """

    def __init__(
        self,
        criterion: Criterion,
        series: Series,
        width: int,
        dim: int,
        group: int = 1,
        first: float | None = None,
    ) -> None:
        order, bends = criterion.order, bends_of(criterion, series)
        low, safe, high = criterion.bounds(series)
        widest = series.weights.sum() * _WIDEST ** (2 * order)
        first = first or first_smoothing(criterion, series)
        strong = _strong(criterion, series, bends, width, dim, min(first, widest))
        start, self.profile = learn_profile(criterion, *strong, first)
        least = (low if start < 10**safe else safe) - 1
        logs = np.clip(np.log10(start) + order / 2 * _RUNGS, least, high + 2 * order)
        self.smoothings, self._criterion = self.profile * 10**logs, criterion
        finder = self.profile * min(start / 3, widest)
        self.ladder = Ladder(criterion, series, width, bends, self.smoothings, finder)
        each = [
            Directions(self.ladder, dim, criterion.variance, size)
            for size in sorted({1, group})
        ]
        self.directions = each[-1]
        self._mixes = np.mean([directions.mixes() for directions in each], axis=0)

    def rest_smoothing(self) -> Array:
        """Return lambda in each gap, for the coordinates beyond the width."""
        return self.smoothings[:, [self.directions.rest]]

    def smooth(self, series: Series, factor: float = 1.0) -> Array:
        """Return the fit within the width, shape=[p, n_nodes, width]."""
        width = self._mixes.shape[1]
        total = np.zeros((self._criterion.order, len(series.times), width))
        # Most lambdas serve a few directions, and only those are smoothed with them.
        shares, axes = np.linalg.eigh(self._mixes)
        rungs = np.flatnonzero(shares[:, -1] > 1e-9)
        for part in chunks(len(rungs), len(series.times), 2**19):
            batch = self._criterion.smoother(
                series, factor * self.smoothings[:, rungs[part]]
            )
            for index, rung in enumerate(rungs[part]):
                used = shares[rung] > 1e-9
                fit = batch.alone(index).smooth(series.along(axes[rung][:, used]))[:, :, 0]
                total += fit @ (shares[rung, used] * axes[rung][:, used]).T
        return total
