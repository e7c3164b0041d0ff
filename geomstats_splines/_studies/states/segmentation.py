"""A labelling of the frames, with the hidden Markov model that it implies.

It is improved by Viterbi training (Juang and Rabiner, 1990), which alternates between
estimating the model and decoding it. Segmentations are compared by BIC, on the joint
likelihood of the data and the labels: the integrated completed likelihood of Biernacki,
Celeux and Govaert (2000). For n frames, K states and d axes::

    BIC = -2 log likelihood + K (d + 1) log(1 + n / K) * n / (n - K - d - 1)

Each state has a mean along each axis and a place in the chain, and these rest on its share
of the frames. The last factor is the small-sample correction of AICc in multivariate
regression (Bedrick and Tsai, 1994).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms, total_by_node
from geomstats_splines._studies.states.markov import (
    MIN_VARIANCE,
    Gaps,
    Noise,
    decode,
    switching_rate,
)

_MAX_ITER, _TOLERANCE = 12, 1e-3
"""Training ends after so many iterations, or once this share of the labels changes."""

_MIN_FRAMES = 3
"""Fewer frames are outliers, not a state."""

_TRANSIT_DRIFT, _TRANSIT_T = 0.7, 4.0
"""The drift of one state, and its t statistic, from which the series only passes through
it. In simulations, states on the way between two others had a drift of 0.9 or more."""

_SERIES_DRIFT, _SERIES_T = 1 / 3, 2.0
"""The same for all states together. Transitions that take a share f of the time give a
drift of ``1.5 f - 0.5 f**2``, so this stands for a quarter of the time in transit."""

_N_BLOCKS, _BLOCK_CORRELATION = 20, 0.65
"""A single state drifts if the means of this many blocks have this lag-1 autocorrelation.
That is three standard errors above the value for independent blocks."""


@dataclass(frozen=True)
class Segmentation:
    """Frames in flat coordinates, and the state of each.

    Attributes
    ----------
    gaps : Gaps
    weights : array, shape=[n_frames]
        Below 1 for isolated outliers.
    coordinates : list of arrays, shape=[n_frames, n_axes]
        For each state, those of all the frames in its chart.
    labels : array, shape=[n_frames]
    """

    gaps: Gaps
    weights: Array
    coordinates: list[Array]
    labels: Array

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.coordinates)

    def relabelled(self, labels: Array) -> "Segmentation":
        """Return other states of the same frames, all in the first state's chart."""
        n_states = labels.max() + 1
        return replace(self, coordinates=[self.coordinates[0]] * n_states, labels=labels)

    # The parameters that the labels imply

    @cached_property
    def sizes(self) -> Array:
        """The number of frames in each state."""
        return np.bincount(self.labels, minlength=self.n_states)

    def _weights_in(self, state: int) -> Array:
        return self.weights * (self.labels == state)

    @cached_property
    def means(self) -> Array:
        """The mean of each state in its own chart, shape=[n_states, n_axes]."""
        means = []
        for state, coordinates in enumerate(self.coordinates):
            weights = self._weights_in(state)
            means.append(weights @ coordinates / weights.sum())
        return np.array(means)

    def residuals(self) -> Array:
        """Return each frame's residual from the mean of its own state."""
        residuals = -self.means[self.labels]
        for state, coordinates in enumerate(self.coordinates):
            in_state = self.labels == state
            residuals[in_state] += coordinates[in_state]
        return residuals

    def mean_differences(self) -> Array:
        """Return the vectors between the states' means, shape=[from, to, n_axes]."""
        weights = np.array([self._weights_in(state) for state in range(self.n_states)])
        weights = weights / weights.sum(axis=1, keepdims=True)
        means_by_chart = np.array([weights @ each for each in self.coordinates])
        return means_by_chart - self.means[:, None]

    @cached_property
    def stays(self) -> Array:
        """Whether each frame continues a visit."""
        return (self.labels == np.roll(self.labels, 1)) & ~self.gaps.starts_run

    @cached_property
    def noise(self) -> Noise:
        """The distribution of the residuals."""
        return Noise.fit(self.residuals(), self.weights, self.stays, self.gaps)

    @cached_property
    def rate(self) -> float:
        """The rate of the Markov chain, per median gap."""
        return switching_rate(self.stays, self.gaps, self.n_states)

    # Viterbi training

    @cached_property
    def _decoded(self) -> tuple[Array, float]:
        """The most likely labels under those parameters, and minus their log likelihood."""
        residuals = map(np.subtract, self.coordinates, self.means)
        return decode(residuals, self.noise, self.rate, self.gaps)

    @property
    def bic(self) -> float:
        """The criterion in the module's docstring, up to a constant."""
        n_frames = len(self.labels)
        n_states, n_axes = self.means.shape
        _, cost = self._decoded
        penalty = n_states * (n_axes + 1) * np.log1p(n_frames / n_states)
        correction = n_frames / max(n_frames - n_states - n_axes - 1, 1)
        return float(2 * cost + penalty * correction)

    def trained(self, max_iter: int = _MAX_ITER) -> "Segmentation":
        """Decode and estimate in turn, but stop before a state would be left empty."""
        current = self
        for _ in range(max_iter):
            labels, _ = current._decoded
            following = replace(self, labels=labels)
            changed_share = np.mean(labels != current.labels)
            if changed_share <= _TOLERANCE or not following.sizes.all():
                break
            current = following
        return current

    # Whether the series rests in its states

    def _nearest_transitions(self) -> tuple[Array, Array]:
        """Return, for each frame, the state beyond the nearer end of its visit.

        Also return its distance in time from the middle of the visit, which is 1/2 at the
        ends. At an end of a run, the state beyond is the frame's own.
        """
        firsts = np.flatnonzero(~self.stays)
        lengths = np.diff(firsts, append=len(self.labels))
        visit = np.repeat(np.arange(len(firsts)), lengths)
        position = (np.arange(len(visit)) - firsts[visit] + 0.5) / lengths[visit] - 0.5
        states = self.labels[firsts]
        opens_run = self.gaps.starts_run[firsts]
        previous = np.where(opens_run, states, np.roll(states, 1))
        following = np.where(np.roll(opens_run, -1), states, np.roll(states, -1))
        return np.where(position < 0, previous[visit], following[visit]), np.abs(position)

    def _drifts(self) -> tuple[Array, Array]:
        """Return how far the series drifts through each state, and the t statistics.

        If a steady drift is cut into states, it lies at a state's mean in the middle of a
        visit, and midway between two states at each transition. The drift is the slope in
        the regression of the residuals on that ramp: 0 at rest, and 1 for a steady drift.
        The last entries are for all the states together.
        """
        neighbours, from_middle = self._nearest_transitions()
        towards = self.mean_differences()[self.labels, neighbours]
        distances = np.sqrt(squared_norms(towards))
        is_used = (neighbours != self.labels) & (distances > 0)
        x = from_middle * distances
        y = np.sum(self.residuals() * towards, axis=1) / np.where(is_used, distances, 1)

        terms = (self.weights * is_used)[:, None] * np.c_[x**2, x * y, y**2, is_used]
        sums = total_by_node(terms, self.labels, self.n_states)
        xx, xy, yy, counts = np.vstack([sums, sums.sum(axis=0)]).T
        tiny = np.finfo(float).eps
        slopes = xy / (xx + tiny)
        residual_variances = np.maximum(yy - slopes * xy, tiny) / np.maximum(counts, 1)
        return slopes, slopes * np.sqrt(xx / residual_variances)

    @property
    def is_drifting(self) -> bool:
        """Whether the series as a whole drifts, and does not rest in its states."""
        if self.n_states > 1:
            drifts, t_statistics = self._drifts()
            return bool(drifts[-1] > _SERIES_DRIFT and t_statistics[-1] > _SERIES_T)
        first_axis = self.weights * self.residuals()[:, 0]
        blocks = np.array_split(first_axis, min(_N_BLOCKS, len(first_axis)))
        means = np.array([block.mean() for block in blocks])
        threshold = _BLOCK_CORRELATION * (means @ means) + MIN_VARIANCE
        return bool(means[1:] @ means[:-1] > threshold)

    @property
    def has_distinct_states(self) -> bool:
        """Whether no state is just a transit between others, or a few outliers."""
        if self.n_states == 1:
            return True
        drifts, t_statistics = self._drifts()
        is_transit = (drifts[:-1] > _TRANSIT_DRIFT) & (t_statistics[:-1] > _TRANSIT_T)
        return not np.any(is_transit | (self.sizes < _MIN_FRAMES))
