"""A labelling of the frames, with the hidden Markov model that it implies.

It is improved by Viterbi training (Juang and Rabiner, 1990), which alternates between
estimating the model and decoding it. Segmentations are compared by BIC, on the joint
likelihood of the data and the labels: the integrated completed likelihood of Biernacki,
Celeux and Govaert (2000).

Group fine states into the fewer states that the user asks for.

A state seldom comes back to exactly the same place, as when electrodes shift during a
recording, and BIC then gives it a fine state for each place. The mean of visit v is::

    mean[v] = centre[group of its fine state] + baseline[v] + error[v]

The baseline is an Ornstein-Uhlenbeck process, and the error's variance falls with the
length of the visit. Both are isotropic, so the space's metric says what is near. The
groups minimise the generalised least-squares misfit. With no baseline, that is k-means.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms, total_by_node
from geomstats_splines._studies.states.markov import (
    LEAST_VARIANCE,
    Gaps,
    Noise,
    decode,
    switching_rate,
)

_MOST_ROUNDS = 12

_SETTLED = 1e-3
"""Training ends once a round changes no more than this share of the labels."""

_FEWEST_FRAMES = 3
"""Fewer frames are outliers, not a state."""

_PASSAGE_DRIFT, _PASSAGE_SCORE = 0.7, 4.0
"""The drift of one state, and its t statistic, from which the series only passes through
it. In simulations, states on the way between two others had a drift of 0.9 or more."""

_SERIES_DRIFT, _SERIES_SCORE = 1 / 3, 2.0
"""The same for all states together. Transitions that take a share f of the time give a
drift of ``1.5 f - 0.5 f**2``, so this stands for a quarter of the time in transit."""

_BLOCKS, _BLOCK_CORRELATION = 20, 0.65
"""A single state drifts if the means of this many blocks have this lag-1 autocorrelation.
That is three standard errors above the value for independent blocks."""


@dataclass(frozen=True)
class Segmentation:
    """Frames in flat coordinates, and the state of each."""

    gaps: Gaps
    weights: Array
    """Below 1 for isolated outliers."""
    views: list[Array]
    """For each state, the coordinates of all frames in its chart, shape=[n, n_axes]."""
    labels: Array

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.views)

    def relabelled(self, labels: Array) -> "Segmentation":
        """Return other states of the same frames, all in the first state's chart."""
        return replace(self, views=self.views[:1] * (labels.max() + 1), labels=labels)

    @cached_property
    def sizes(self) -> Array:
        """The number of frames in each state."""
        return np.bincount(self.labels, minlength=self.n_states)

    def _weights_in(self, state: int) -> Array:
        return self.weights * (self.labels == state)

    @cached_property
    def means(self) -> Array:
        """Of each state, in its own chart."""
        weights = (self._weights_in(state) for state in range(self.n_states))
        pairs = zip(weights, self.views, strict=True)
        return np.array([each @ view / each.sum() for each, view in pairs])

    def own_residuals(self) -> Array:
        """Return each frame's residual from its own state."""
        residuals = -self.means[self.labels]
        for state, view in enumerate(self.views):
            members = self.labels == state
            residuals[members] += view[members]
        return residuals

    def offsets(self) -> Array:
        """Return the vectors between the states' means, shape=[from, to, n_axes]."""
        weights = np.array([self._weights_in(state) for state in range(self.n_states)])
        shares = weights / weights.sum(axis=1, keepdims=True)
        seen = np.array([shares @ view for view in self.views])
        return seen - self.means[:, None]

    @cached_property
    def stays(self) -> Array:
        """Tell which frames continue a visit."""
        return (self.labels == np.roll(self.labels, 1)) & ~self.gaps.starts

    @cached_property
    def noise(self) -> Noise:
        """The noise about the states' means."""
        return Noise.fitted(self.own_residuals(), self.weights, self.stays, self.gaps)

    @cached_property
    def rate(self) -> float:
        """Of switching, per median gap."""
        return switching_rate(self.stays, self.gaps, self.n_states)

    @cached_property
    def _decoded(self) -> tuple[Array, float]:
        pairs = zip(self.views, self.means, strict=True)
        residuals = (view - mean for view, mean in pairs)
        return decode(residuals, self.noise, self.rate, self.gaps)

    @property
    def bic(self) -> float:
        """Up to a constant.

        Each state has a mean along each axis and a place in the chain, and these rest on
        its share of the frames. The correction for few frames is that of AICc in
        multivariate regression (Bedrick and Tsai, 1994).
        """
        count, (n_states, n_axes) = len(self.labels), self.means.shape
        penalty = n_states * (n_axes + 1) * np.log1p(count / n_states)
        correction = count / max(count - n_states - n_axes - 1, 1)
        return float(2 * self._decoded[1] + penalty * correction)

    def trained(self, rounds: int = _MOST_ROUNDS) -> "Segmentation":
        """Decode and estimate in turn, but stop before a state would be left empty."""
        current = self
        for _ in range(rounds):
            following = replace(self, labels=current._decoded[0])
            changed = np.mean(following.labels != current.labels)
            if changed <= _SETTLED or not following.sizes.all():
                break
            current = following
        return current

    def drift(self) -> tuple[Array, Array]:
        """Return how far the series drifts through each state, and the t statistics.

        A series that is cut out of a steady drift lies midway between two states at each
        transition, and at a state's mean in the middle of a visit. The drift is the slope
        of the residuals on that ramp. The last entries are for all states together.
        """
        starts = np.flatnonzero(~self.stays)
        lengths = np.diff(starts, append=len(self.labels))
        visit = np.repeat(np.arange(len(starts)), lengths)
        place = (np.arange(len(visit)) - starts[visit] + 0.5) / lengths[visit] - 0.5
        states, opens_run = self.labels[starts], self.gaps.starts[starts]
        previous = np.where(opens_run, states, np.roll(states, 1))
        following = np.where(np.roll(opens_run, -1), states, np.roll(states, -1))
        neighbours = np.where(place < 0, previous[visit], following[visit])

        towards = self.offsets()[self.labels, neighbours]
        distances = np.sqrt(squared_norms(towards))
        counted = (neighbours != self.labels) & (distances > 0)
        weights = self.weights * counted
        along = np.sum(self.own_residuals() * towards, axis=1) / np.where(
            counted, distances, 1
        )
        ramp = np.abs(place) * distances
        terms = weights[:, None] * np.c_[ramp**2, ramp * along, along**2, counted]
        sums = total_by_node(terms, self.labels, self.n_states)
        ramps, products, squares, counts = np.vstack([sums, sums.sum(axis=0)]).T
        tiny = np.finfo(float).eps
        slopes = products / (ramps + tiny)
        variances = np.maximum(squares - slopes * products, tiny) / np.maximum(counts, 1)
        return slopes, slopes * np.sqrt(ramps / variances)

    @property
    def drifts(self) -> bool:
        """Whether the series as a whole drifts, and does not rest in its states."""
        if self.n_states > 1:
            slopes, scores = self.drift()
            return bool(slopes[-1] > _SERIES_DRIFT and scores[-1] > _SERIES_SCORE)
        leading = self.weights * self.own_residuals()[:, 0]
        blocks = np.array_split(leading, min(_BLOCKS, len(leading)))
        means = np.array([block.mean() for block in blocks])
        return bool(
            means[1:] @ means[:-1] > _BLOCK_CORRELATION * (means @ means) + LEAST_VARIANCE
        )

    @property
    def is_distinct(self) -> bool:
        """Whether no state is just a passage between others, or a few outliers."""
        slopes, scores = self.drift()
        is_passage = (slopes > _PASSAGE_DRIFT) & (scores > _PASSAGE_SCORE)
        return self.n_states == 1 or not np.any(
            is_passage[:-1] | (self.sizes < _FEWEST_FRAMES)
        )


_CORRELATION = 0.7
"""Of the baseline, over a typical visit. A dozen visits are too few to estimate it."""

_ERROR_RATIO = 1.0
"""The error's variance over the baseline's, for a typical visit. Both constants were
chosen on 28 stretches of geomstats' EMG recordings, where a correlation from 0.5 to 0.85
and a ratio from 0.1 to 1 do about equally well."""


@dataclass(frozen=True)
class _Regression:
    """The normal equations of the visits' means on their fine states."""

    gram: Array
    moments: Array
    total: float

    def fitted(self, groups: Array) -> tuple[Array, Array, float]:
        """Return the groups' centres, the covariance of those, and the misfit."""
        members = np.eye(groups.max() + 1)[groups]
        covariance = np.linalg.inv(members.T @ self.gram @ members)
        moments = members.T @ self.moments
        centres = covariance @ moments
        return centres, covariance, self.total - float(np.sum(centres * moments))

    def merged(self, groups: Array) -> tuple[Array, float]:
        """Join the two groups for which that adds the least misfit, and give the misfit."""
        centres, covariance, misfit = self.fitted(groups)
        first, second = np.triu_indices(len(centres), 1)
        variances = np.diag(covariance)[first] + np.diag(covariance)[second]
        variances -= 2 * covariance[first, second]
        increases = squared_norms(centres[first] - centres[second]) / variances
        best = increases.argmin()
        groups = np.where(groups == second[best], first[best], groups)
        return groups - (groups > second[best]), misfit + increases[best]

    def grouped(self, count: int) -> Array:
        """Merge as in Ward's method, and then move single fine states while that helps."""
        groups = np.arange(len(self.gram))
        while groups.max() >= count:
            groups, misfit = self.merged(groups)
        while True:
            movable = np.flatnonzero(np.bincount(groups)[groups] > 1)
            apart = (np.where(np.arange(len(groups)) == f, count, groups) for f in movable)
            moved, lower = min(map(self.merged, apart), key=lambda trial: trial[1])
            if lower >= misfit - 1e-9 * self.total:
                return groups
            groups, misfit = moved, lower


def _regression(design: Array, means: Array, links: Array, weights: Array) -> _Regression:
    """Return the normal equations, in time linear in the visits.

    ``links`` are the baseline's correlations between consecutive visits, so its precision
    P is tridiagonal. ``weights`` are the errors' precisions W. By Woodbury's identity the
    precision of their sum is ``W - W (P + W)^-1 W``.
    """
    innovations = np.maximum(1 - links**2, 1e-9)  # An outlier's visit has almost no length.
    bands = np.array([1 + weights, np.r_[-links / innovations, 0.0]])
    bands[0, 1:] += links**2 / innovations
    bands[0, :-1] += links**2 / innovations
    root = cholesky_banded(bands, lower=True)
    columns = np.c_[design, means]
    weighted = weights[:, None] * columns
    products = weighted.T @ (columns - cho_solve_banded((root, True), weighted))
    count = design.shape[1]
    total = float(np.trace(products[count:, count:]))
    return _Regression(products[:count, :count], products[:count, count:], total)


def lump(fine: Segmentation, count: int) -> Array:
    """Return the group of each state of a segmentation whose states share one chart."""
    if count == fine.n_states:
        return np.arange(count)
    starts, visit = np.flatnonzero(~fine.stays), np.cumsum(~fine.stays) - 1
    sizes = np.bincount(visit, fine.weights)
    sums = total_by_node(fine.weights[:, None] * fine.views[0], visit, len(starts))
    design, means = np.eye(fine.n_states)[fine.labels[starts]], sums / sizes[:, None]
    sizes = sizes / np.average(sizes, weights=sizes)  # The visit of a typical frame.
    apart = np.where(fine.gaps.starts[starts[1:]], np.inf, (sizes[1:] + sizes[:-1]) / 2)
    regression = _regression(design, means, _CORRELATION**apart, sizes / _ERROR_RATIO)
    return regression.grouped(count)
