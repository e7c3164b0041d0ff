"""A smoothing for each direction, as a weighted mean of splines on a ladder of lambdas.

The directions are the principal ones of a first fit. Each weighs the splines by their
estimated risks along it. A direction that was found in the data has been fitted to their
noise too, which the risks allow for by Stein's (1981) formula. Directions of like strength
pool their risks, since chance alone tells them apart, and all lean towards the best lambda
of the whole.
"""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.profile import TEMPERATURE
from geomstats_splines._smoothing.selection import Criterion, batches
from geomstats_splines._smoothing.series import Series, squared_norms

_POOL = 0.6
"""The width, in log strength, of the window in which directions pool their risks."""

_BLUR = 0.1
"""The relative gap below which two directions count as equally strong."""


def bends_of(criterion: Criterion, series: Series) -> Array:
    """Return the weighted data without what no lambda penalises, shape=[n, d]."""
    return criterion.trial(series, np.inf).residuals[:, 0]


def principal(products: Array) -> tuple[Array, Array]:
    """Return the strengths and the directions of a fit's products with its data."""
    strengths, axes = np.linalg.eigh((products + products.T) / 2)
    return np.maximum(strengths, 1e-14 * strengths[-1] + 1e-280)[::-1], axes[:, ::-1]


class Ladder:
    """What each of g lambdas does to a flat series of one channel.

    Parameters
    ----------
    criterion : Criterion
    series : Series
        Its first ``width`` coordinates are split into directions, and the rest is not.
    width : int
    bends : array
        As `bends_of` gives them.
    smoothings : array, shape=[n_nodes - 1, g]
        Lambda in each gap.
    finder : array, shape=[n_nodes - 1, 1]
        That of the fit which finds the directions.
    """

    def __init__(
        self,
        criterion: Criterion,
        series: Series,
        width: int,
        bends: Array,
        smoothings: Array,
        finder: Array,
    ) -> None:
        first, bends = criterion.trial(series, finder), bends[:, :width]
        fit = bends - first.residuals[:, 0, :width]
        self.products, self.long_run = fit.T @ bends, float(first.long_run[0])
        self.count = criterion.n_independent(series)
        self.logs = np.log10(smoothings).mean(axis=0)
        rungs = []
        for part in batches(series, smoothings.shape[1]):
            trial = criterion.trial(series, smoothings[:, part])
            residuals, errors = (
                each.swapaxes(0, 1) for each in (trial.residuals, trial.errors)
            )
            rest, errors = errors[..., width:], errors[..., :width]
            rungs.append(
                (
                    errors.swapaxes(1, 2) @ errors,
                    self.products - fit.T @ residuals[..., :width],
                    squared_norms(rest).sum(axis=1),
                    trial.variance.T,
                    trial.df,
                    trial.penalty,
                )
            )
        self.errors, self.kept, self.rest, self.variances, self.df, self.penalty = (
            np.concatenate(each) for each in zip(*rungs, strict=True)
        )

    def smoothing_for(self, df: Array | float) -> Array:
        """Return the mean lambda of a spline with these degrees of freedom."""
        return 10 ** np.interp(-np.log(df), -np.log(self.df), self.logs)


class Directions:
    """The directions of a ladder's series, and the share of each lambda in each.

    Parameters
    ----------
    ladder : Ladder
    dim : int
        Of the data, which may differ from their coordinates.
    noise : float or None
        The variance in each direction, if it is known.
    group : int
        If the coordinates come in groups of this size, as those of landmarks do, the
        directions may combine whole groups instead. They then have less to learn.
    """

    def __init__(
        self, ladder: Ladder, dim: int, noise: float | None, group: int = 1
    ) -> None:
        def pooled(matrices: Array) -> Array:
            shape = (*matrices.shape[:-2], *[matrices.shape[-1] // group, group] * 2)
            return np.einsum("...aibi->...ab", matrices.reshape(shape))

        self._ladder, self._dim, self._group = ladder, dim // group, group
        self.strengths, self.axes = principal(pooled(ladder.products))
        errors, self._kept = (
            np.einsum("gad,ad->gd", pooled(each) @ self.axes, self.axes)
            for each in (ladder.errors, ladder.kept)
        )
        self.n_outside = max(self._dim - len(self.axes), 0)
        """The directions that lie in the rest of the coordinates."""
        self.noise = self._measured(errors) if noise is None else noise + 0 * errors[0]
        penalty = (noise or 0.0) * group * ladder.penalty
        risks, outside = errors + penalty[:, None], ladder.rest + self.n_outside * penalty
        self.best = int(np.argmin(risks[:, : self._dim].sum(axis=1)))
        self.rest = len(outside) - 1 - int(outside[::-1].argmin())
        self.shares = self._weighed(risks + 2 * self._optimism())
        """Shape=[g, directions]."""

    def _measured(self, errors: Array) -> Array:
        """Return the variance of the noise in each direction, from the least errors."""
        count, df = self._ladder.count, self._ladder.df[errors.argmin(axis=0)]
        own = np.maximum(errors.min(axis=0), 0) * np.maximum(1 - df / count, 0.1) / count
        mean = (own.sum() + self._ladder.rest.min() / count) / self._dim + 1e-280
        # Few observations cannot tell a direction's noise from its luck.
        is_alike = count <= 2 * self._dim or self.n_outside
        return mean + 0 * own if is_alike else np.maximum(own, 1e-12 * mean)

    def _couplings(self) -> Array:
        """Return how far noise turns each direction towards each other one."""
        own = self.strengths[:, None] / self.strengths[0]
        gaps, sums = own - own.T, own + own.T
        return gaps / (gaps**2 + (_BLUR * sums) ** 2) / self.strengths[0]

    def _optimism(self) -> Array:
        """Return what the errors of prediction miss, since the directions saw the data."""
        couplings, noise = self._couplings(), self.noise * self._ladder.long_run
        towards = couplings @ noise + self.n_outside * noise / self.strengths
        return self._kept * towards + noise * (self._kept @ couplings.T)

    def _weighed(self, risks: Array) -> Array:
        noise, logs = self.noise * self._ladder.long_run, self._ladder.logs
        # Directions that are weaker than noise makes the usual one are all alike.
        levels = np.log(np.maximum(self.strengths, self._dim * noise))
        window = np.exp(-0.5 * ((levels[:, None] - levels) / _POOL) ** 2)
        risks, scale = risks @ window, noise @ window / window.sum(axis=0)
        # The rungs of the ladder stand for stretches of unequal length.
        prior = (np.gradient(logs) + 1e-9) / (1 + (logs - logs[self.best]) ** 2) ** 2
        shares = np.log(prior)[:, None] - (risks - risks.min(axis=0)) / (
            TEMPERATURE * scale
        )
        shares = np.exp(shares - shares.max(axis=0))
        shares[shares < 1e-4] = 0.0
        return shares / shares.sum(axis=0)

    def mixes(self) -> Array:
        """Return the matrix by which each lambda's fit counts, [g, width, width]."""
        mixes = self.axes * self.shares[:, None] @ self.axes.T
        return np.kron(mixes, np.eye(self._group))

    def freedom(self) -> tuple[Array, float]:
        """Return the degrees of freedom of each direction, and of one outside them.

        They include those of finding the directions.
        """
        kept = self._kept.T @ self.shares  # What each column's spline keeps of each row.
        own, df = np.diag(kept), self._ladder.df
        found = np.sum((own[:, None] - kept) * self._couplings(), axis=0) / self._group
        rest = np.sum((own - self._kept[self.rest]) / self.strengths) / self._group
        return df @ self.shares + np.maximum(found, 0), df[self.rest] + max(rest, 0)
