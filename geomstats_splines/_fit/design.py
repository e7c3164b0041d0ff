"""The sampling design, and the noise model and the criterion that follow from it.

A fit sees one series in order of time, with cycles folded and groups merged. The noise is
autocorrelated along each group's own time, so that is where `Design.noise` measures it.

`Design.criterion` turns the option ``smoothing`` into a score of lambda. For "auto" that is
Mallows' (1973) C_p for correlated errors,

    residual sum of squares + 2 trace(S Sigma),

where S is the smoother's matrix and Sigma the covariance of the measured noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record
from geomstats_splines._smoothing.autocorrelation import (
    Autocorrelation,
    estimate_autocorrelation,
)
from geomstats_splines._smoothing.noise import FEWEST_FRAMES, NoiseModel, measure_noise
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import (
    AUTOCORRELATION_MARGIN,
    Criterion,
    block_margin,
)
from geomstats_splines._smoothing.series import Series, total_by_node
from geomstats_splines._smoothing.spectrum import Signal, Spectrum
from geomstats_splines._spaces.geometry import Observations

_OVERLAPPING_GROUPS = 1.5
"""Groups overlap if more than this many are under way at the mean observation. Groups that
follow each other give 1, and two side by side give 2."""

_FEWEST_TIMES_PER_GROUP = 20
"""The distinct times that groups need, on average, to show an autocorrelation within."""

_N_BLOCK_FOLDS = 5
"""The folds of blocked cross-validation of a periodic spline, as is usual for K-fold."""

_ANISOTROPIC = 0.5
"""The `NoiseModel.isotropy_if_sparse` below which some directions have far more noise."""

_MOST_SKEW_INFLATION = 3.0
"""The largest `NoiseModel.inflation` that skewness explains. Products of Gaussian samples
gave 1.3 to 1.7, and their means over windows about 1."""

_PILOT_DF = 3.0
"""The pilot spline of c cycles has this many degrees of freedom, times c^2. Few cycles need
a stiff pilot, which leaves the noise in its residuals. Many average the noise out."""

_FRAMES_PER_PILOT_DF = 10
"""The pilot has at most one degree of freedom for this many frames."""


def groups_overlap(times: Array, groups: Array) -> bool:
    """Tell whether groups run side by side, as subjects do, and so replicate the curve."""
    spans = pd.Series(times).groupby(groups).agg(["min", "max"]).to_numpy()
    spans = spans[spans[:, 0] < spans[:, 1]]
    starts, ends = np.sort(spans, axis=0).T
    n_under_way = np.searchsorted(starts, times, "right") - np.searchsorted(ends, times)
    return bool(n_under_way.mean() > _OVERLAPPING_GROUPS)


class Frames(NamedTuple):
    """Flat data in the order in which their noise is measured; see `measure_noise`."""

    times: Array
    values: Array
    weights: Array
    runs: Array
    of_observations: Array
    """The frame of each observation."""

    def noise(self, signal: Signal) -> NoiseModel:
        """Measure the noise. It has a local variance for each observation."""
        noise = measure_noise(
            self.times, self.values, self.weights, None, signal, self.runs
        )
        return replace(noise, local_variances=noise.local_variances[self.of_observations])

    def autocorrelation(self, is_wandering: bool) -> Autocorrelation:
        """Return the posterior of the noise's autocorrelation."""
        return estimate_autocorrelation(
            self.times, self.values, self.weights, self.runs, is_wandering
        )


def merged_frames(flat: Series, penalty: Penalty) -> Frames:
    """Return the nodes of a flat series, with a run for each piece between breaks."""
    values = flat.path.unrolled() + flat.node_offsets
    runs = np.searchsorted(penalty.breaks, flat.times, "right")
    return Frames(flat.times, values, flat.node_weights, runs, flat.nodes)


@dataclass(frozen=True)
class Design:
    """The sampling of the observations, which are in the order of the fit."""

    times: Array
    """Scaled to [0, 1], with any cycles folded."""
    elapsed: Array
    """The same before folding."""
    groups: Array | None
    folds: Sequence[Array] = ()
    """Masks of whole groups, for cross-validation."""
    replication: float = 0.0
    """The share of the variance of a time's mean that its replicates have in common."""
    is_skewed: bool = False
    """Whether the noise is skewed, as that of sample covariances is."""
    follows_clusters: bool = True
    """Whether lambda may be small enough to follow the slopes within clusters of times."""

    @classmethod
    def of(cls, record: Record, time_scale: TimeScale, data: Observations) -> "Design":
        """Return the design of these observations, as yet without folds."""
        elapsed = time_scale.elapsed(record.times[data.rows])
        groups = None if record.groups is None else record.groups[data.rows]
        return cls(data.times, elapsed, groups, is_skewed=data.is_skewed)

    @cached_property
    def has_long_groups(self) -> bool:
        """Whether there are groups, with enough times to measure the noise within them."""
        if self.groups is None:
            return False
        n_frames = len(np.unique(np.c_[self.groups, self.elapsed], axis=0))
        return n_frames >= _FEWEST_TIMES_PER_GROUP * (self.groups.max() + 1)

    @cached_property
    def groups_follow_each_other(self) -> bool:
        """Whether the groups are stretches of one series, as separate recordings are."""
        if self.groups is None or not self.has_long_groups:
            return False
        return not groups_overlap(self.times, self.groups)

    @property
    def n_cycles(self) -> float:
        """The cycles that were folded; 1 for an open curve."""
        return max(float(self.elapsed.max()), 1.0)

    @property
    def is_one_series(self) -> bool:
        """Whether neighbours in the fit are neighbours in their own time too."""
        return self.n_cycles == 1 and not self.has_long_groups

    def noise(self, flat: Series, penalty: Penalty, signal: Signal) -> NoiseModel:
        """Measure the noise of a flat series in its own time, within each group."""
        noise = self.frames(flat, penalty).noise(signal)
        if not self.is_skewed:
            return noise
        # Skewed noise gets no local variances. To down-weight its large residuals would
        # bias the fit, and to count a burst as noise would smooth the burst away.
        variances = noise.variances * np.minimum(
            _MOST_SKEW_INFLATION / noise.inflation, 1.0
        )
        even = np.ones_like(noise.local_variances)
        return replace(noise, variances=variances, baseline=variances, local_variances=even)

    def frames(self, flat: Series, penalty: Penalty) -> Frames:
        """Return the data in their own time, with a run for each group and piece."""
        if self.is_one_series:
            return merged_frames(flat, penalty)
        if self.n_cycles > 1:
            values = self._pilot_residuals(flat, penalty)
            runs = np.zeros(len(flat.nodes), int)
        else:
            values = flat.path.unrolled()[flat.nodes] + flat.offsets
            runs = penalty.piece_of(self.times)
        if self.groups is not None and self.has_long_groups:
            runs = runs + penalty.n_pieces * self.groups

        # Rows that share a run and a time are averaged into one frame.
        keys, frames = np.unique(np.c_[runs, self.elapsed], axis=0, return_inverse=True)
        frames = frames.ravel()
        frame_runs = keys[:, 0].astype(int)
        frame_times = keys[:, 1] / self.n_cycles
        weights = total_by_node(flat.weights, frames, len(keys))
        shares = flat.weights / np.where(weights > 0, weights, 1.0)[frames]
        means = total_by_node(shares[..., None] * values, frames, len(keys))
        return Frames(frame_times, means, weights, frame_runs, frames)

    def _pilot_residuals(self, flat: Series, penalty: Penalty) -> Array:
        """Return the residuals from a stiff periodic spline.

        Unlike the unrolled data, they continue from one cycle to the next.
        """
        n_times = np.count_nonzero(flat.node_weights, axis=0).mean()
        largest_df = min(len(flat.nodes) / _FRAMES_PER_PILOT_DF, n_times)
        df = min(_PILOT_DF * self.n_cycles**2, largest_df)
        # Silverman's (1984) approximation: df = (total weight / lambda)^(1/4) / sqrt(8).
        smoothing = flat.node_weights.sum(axis=0).mean() / (np.sqrt(8) * df) ** 4
        pilot = Penalty(2, closed=True, breaks=penalty.breaks)
        fit = pilot.smoother(flat.times, flat.node_weights, smoothing).smooth(flat)[0]
        return flat.offsets - fit[flat.nodes]

    def spectrum(self, noise: NoiseModel) -> Spectrum:
        """Return the spectrum of that noise from node to node of the fit."""
        if self.n_cycles == 1:
            return noise.spectrum
        frames_per_cycle = len(np.unique(self.elapsed)) / self.n_cycles
        return noise.spectrum.interleaved(len(np.unique(self.times)) / frames_per_cycle)

    def _block_folds(self) -> list[Array]:
        """Return folds of blocks that are contiguous in the observations' own time."""
        frames = np.unique(self.elapsed, return_inverse=True)[1]
        length = 2 * block_margin(frames.max() + 1) + 1
        folds = frames // length % _N_BLOCK_FOLDS
        return [folds == fold for fold in np.unique(folds)]

    def mallows(self, penalty: Penalty, noise: NoiseModel, variance: float) -> Criterion:
        """Return Mallows' criterion for this noise, of this variance in each coordinate.

        The variance is raised by its sampling error, and by a margin if the noise is
        autocorrelated, because undersmoothing costs more than oversmoothing.
        """
        variance *= (
            noise.upper_limit_factor * AUTOCORRELATION_MARGIN**noise.autocorrelation_weight
        )
        variance += TINY  # Exact data have none, and it is divided by.
        return self._criterion("mallows", penalty, (), self.spectrum(noise), variance)

    def criterion(self, rule: str, penalty: Penalty, noise: NoiseModel | None) -> Criterion:
        """Return the criterion that a value of the option ``smoothing`` stands for."""
        name = self._auto_rule(penalty, noise) if rule == "auto" else rule
        if name == "mallows" and noise is not None:
            return self.mallows(penalty, noise, float(noise.variances.mean()))

        folds = [] if rule == "auto" and name == "blocks" else self.folds
        if name == "blocks" and penalty.closed:
            # Neighbours in phase are not neighbours in time, so the blocks become folds.
            name = "loo"
            folds = [*folds, *self._block_folds()]
        spectrum = Spectrum.of(0.0)
        if noise is not None and rule in ("auto", "blocks"):
            spectrum = self.spectrum(noise)
        return self._criterion(name, penalty, folds, spectrum)

    def _criterion(
        self,
        name: str,
        penalty: Penalty,
        folds: Sequence[Array],
        spectrum: Spectrum,
        variance: float | None = None,
    ) -> Criterion:
        """Return a `Criterion`, with the further arguments that the design settles."""
        return Criterion(
            name,
            penalty,
            folds,
            spectrum,
            variance,
            replication=self.replication,
            follows_clusters=self.follows_clusters,
        )

    def _auto_rule(self, penalty: Penalty, noise: NoiseModel | None) -> str:
        """Name the criterion of "auto": Mallows', unless the noise model cannot serve."""
        if noise is None or noise.n_frames < FEWEST_FRAMES:
            return "loo"  # The frames are too few to show a spectrum.
        if self.folds and not self.groups_follow_each_other:
            return "loo"  # Leaving out whole groups allows for any dependence within them.
        is_anisotropic = noise.isotropy_if_sparse < _ANISOTROPIC and not penalty.tension
        if is_anisotropic and noise.autocorrelation_weight > 0.5:
            return "blocks"  # One spectrum does not describe all directions.
        return "mallows"
