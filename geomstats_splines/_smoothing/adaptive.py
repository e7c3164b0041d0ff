"""Adaptive smoothing of flat data: a profile in time, and a lambda for each direction.

A smoothing that eases where the motion is quick.

The error of a spline of order p is least where lambda falls with the local mean square of
the p-th derivative, to the power 2p / (2p + 1). That mean is taken from a fit, over a few
of its own degrees of freedom, so each new fit sharpens the next profile.

A smoothing for each direction, as a weighted mean of splines on a ladder of lambdas.

The directions are the principal ones of a first fit. Each weighs the splines by their
estimated risks along it. A direction that was found in the data has been fitted to their
noise too, which the risks allow for by Stein's (1981) formula. Directions of like strength
pool their risks, since chance alone tells them apart, and all lean towards the best lambda
of the whole.
"""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import Criterion, batches
from geomstats_splines._smoothing.series import Series, squared_norms

_WINDOW, _CELL = 1.5, 0.25
"""The standard deviation of the window, and its resolution, in degrees of freedom."""

_FLOOR = 0.003
"""No stretch counts as calmer than this share of the mean."""

_ROUNDS = 4
_COST = 0.5
"""What a profile must gain for each degree of freedom, in variances of the noise."""

TEMPERATURE = 4.0
"""Estimates are averaged with weights ``exp(-risk / 4)`` (Leung and Barron 2006)."""


def _local_mean(times: Array, squares: Array, leverage: Array, closed: bool) -> Array:
    """Average what belongs to the gaps, over a window that counts degrees of freedom."""
    seen = leverage > 0
    clock = np.interp(times, times[seen], (np.cumsum(leverage) - leverage / 2)[seen])
    clock += _CELL * (times - times[0]) / np.ptp(times)  # It never quite stands still.
    edges = np.linspace(clock[0], clock[-1], int(np.ptp(clock) / _CELL) + 2)
    window = partial(
        gaussian_filter1d, sigma=_WINDOW / _CELL, mode="wrap" if closed else "reflect"
    )
    energy, duration = (
        window(np.diff(np.interp(edges, clock, total)))
        for total in (np.append(0.0, np.cumsum(np.diff(times) * squares)), times)
    )
    middles = ((ends[1:] + ends[:-1]) / 2 for ends in (clock, edges))
    return np.interp(next(middles), next(middles), energy / duration)


def _roughness(penalty: Penalty, series: Series, fit: Array) -> Array:
    """Return the mean of the penalty's integrand in each gap."""
    steps = np.diff(fit[0], axis=0) + series.path.steps
    changes = steps if penalty.order == 1 else np.diff(fit[-1], axis=0)
    squares = squared_norms(changes) + penalty.tension**2 * squared_norms(steps)
    return np.where(
        penalty.cuts(series.times), 0.0, squares[:, 0] / np.diff(series.times) ** 2
    )


def learn_profile(
    criterion: Criterion, series: Series, noise: float, near: float
) -> tuple[float, Array]:
    """Return lambda, and its factor in each gap: 1 unless that predicts clearly worse.

    The series is flat and has one channel, whose coordinates have this noise. ``near`` is a
    guess at the best lambda without a profile.
    """
    plain, plain_risk = criterion.best(series, near=near)
    gaps, power = np.diff(series.times), 2 * criterion.order / (2 * criterion.order + 1)
    profile = np.ones((len(gaps), 1))
    for _ in range(_ROUNDS):
        smoother = criterion.smoother(series, plain * profile)
        squares = _roughness(criterion.penalty, series, smoother.smooth(series))
        leverage = smoother.leverage[:, 0]
        local = _local_mean(series.times, squares, leverage, criterion.penalty.closed)
        mean = np.average(local, weights=gaps)
        profile = (local[:, None] / (mean or 1.0) + _FLOOR) ** -power
        if np.ptp(np.log(profile)) < criterion.order / 2:  # Bandwidths within a quarter.
            return plain, np.ones_like(profile)
    adapted, risk = criterion.best(series, profile, near=plain)
    share = expit(((plain_risk - risk) / noise - _COST * smoother.df[0]) / TEMPERATURE)
    middle = np.exp(np.average(np.log(profile[:, 0]), weights=gaps))
    return plain * (adapted * middle / plain) ** share, (profile / middle) ** share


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
