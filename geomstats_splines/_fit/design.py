"""How the observations were sampled, and what that means for the noise and the criterion.

A fit sees one series in order of time, with cycles folded and groups merged. The noise is
autocorrelated along each group's own time, so that is where it is measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record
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

_SIDE_BY_SIDE = 1.5
"""Groups overlap if more than this many are under way at the mean observation."""

_SHORTEST_RUN = 20
"""The distinct times that groups need, on average, to show an autocorrelation within."""

_BLOCK_FOLDS = 5
"""The blocks of folded cycles are left out in this many turns, each a fifth of the data."""

_ANISOTROPIC = 0.5
"""The `NoiseModel.independence` below which some directions have far more noise."""

_SKEW_INFLATION = 3.0
"""The most `NoiseModel.inflation` that skew explains. Products of Gaussian samples gave
1.3 to 1.7, and their means over windows about 1."""

_PILOT_DF, _PILOT_FRAMES = 3.0, 10
"""The pilot of c cycles has 3 c^2 degrees of freedom, and at most one in ten frames. Few
cycles need a stiff pilot, which leaves the noise alone. Many average the noise out."""


def groups_overlap(times: Array, groups: Array) -> bool:
    """Tell whether groups run side by side, as subjects do, and so replicate the curve."""
    spans = pd.Series(times).groupby(groups).agg(["min", "max"]).to_numpy()
    starts, ends = np.sort(spans[spans[:, 0] < spans[:, 1]], axis=0).T
    running = np.searchsorted(starts, times, "right") - np.searchsorted(ends, times)
    return bool(running.mean() > _SIDE_BY_SIDE)


def noise_as_merged(flat: Series, penalty: Penalty, signal: Signal) -> NoiseModel:
    """Measure the noise between neighbouring nodes, within the pieces between breaks.

    The local variances are those of the observations.
    """
    values = flat.path.unrolled() + flat.node_offsets
    runs = np.searchsorted(penalty.breaks, flat.times, "right") if penalty.breaks else None
    noise = measure_noise(flat.times, values, flat.node_weights, None, signal, runs)
    return replace(noise, local_variances=flat.at_observations(noise.local_variances))


@dataclass(frozen=True)
class Design:
    """The sampling of the observations, which are in the order of the fit."""

    times: Array
    """Scaled, with any cycles folded."""
    elapsed: Array
    """The same before folding."""
    groups: Array | None
    folds: Sequence[Array] = ()
    """Masks of whole groups, for cross-validation."""
    replication: float = 0.0
    """How far the observations of one time share their error, from 0 to 1."""
    is_skewed: bool = False
    """As `Observations.is_skewed`."""
    follows_clusters: bool = True
    """Whether lambda may be small enough to follow the slopes within clusters of times."""

    @classmethod
    def of(cls, record: Record, clock: Clock, data: Observations) -> "Design":
        """Return the design of these observations, as yet without folds."""
        elapsed = clock.elapsed(record.times[data.rows])
        groups = None if record.groups is None else record.groups[data.rows]
        return cls(data.times, elapsed, groups, is_skewed=data.is_skewed)

    @cached_property
    def has_long_groups(self) -> bool:
        """Whether there are groups, with enough times to measure the noise within them."""
        if self.groups is None:
            return False
        n_frames = len(np.unique(np.c_[self.groups, self.elapsed], axis=0))
        return n_frames >= _SHORTEST_RUN * (self.groups.max() + 1)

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
        noise = self._measured(flat, penalty, signal)
        if not self.is_skewed:
            return noise
        # To weigh large residuals less would bias the fit, and to count a burst as noise
        # would smooth it away, which makes its residuals larger still.
        variances = noise.variances * np.minimum(_SKEW_INFLATION / noise.inflation, 1.0)
        even = np.ones_like(noise.local_variances)
        return replace(noise, variances=variances, baseline=variances, local_variances=even)

    def _measured(self, flat: Series, penalty: Penalty, signal: Signal) -> NoiseModel:
        if self.is_one_series:
            return noise_as_merged(flat, penalty, signal)
        if self.n_cycles > 1:
            values, runs = self._about_pilot(flat, penalty), np.zeros(len(flat.nodes), int)
        else:
            values = flat.path.unrolled()[flat.nodes] + flat.offsets
            runs = penalty.piece_of(self.times)
        if self.groups is not None and self.has_long_groups:
            runs = runs + penalty.n_pieces * self.groups
        # Rows that share a run and a time are one frame.
        keys, frames = np.unique(np.c_[runs, self.elapsed], axis=0, return_inverse=True)
        frames, runs, times = frames.ravel(), keys[:, 0].astype(int), keys[:, 1]
        weights = total_by_node(flat.weights, frames, len(keys))
        shares = flat.weights / np.where(weights > 0, weights, 1.0)[frames]
        values = total_by_node(shares[..., None] * values, frames, len(keys))
        noise = measure_noise(times / self.n_cycles, values, weights, None, signal, runs)
        return replace(noise, local_variances=noise.local_variances[frames])

    def _about_pilot(self, flat: Series, penalty: Penalty) -> Array:
        """Return the residuals from a closed pilot, which run on from cycle to cycle."""
        n_times = np.count_nonzero(flat.node_weights, axis=0).mean()
        df = min(_PILOT_DF * self.n_cycles**2, len(flat.nodes) / _PILOT_FRAMES, n_times)
        # Silverman's (1984) approximation to the trace of a cubic spline's smoother.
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
        turns = frames // length % _BLOCK_FOLDS
        return [turns == turn for turn in np.unique(turns)]

    def mallows(self, penalty: Penalty, noise: NoiseModel, variance: float) -> Criterion:
        """Return Mallows' criterion for this noise, of this variance in each coordinate."""
        variance *= noise.caution * AUTOCORRELATION_MARGIN**noise.persistence
        variance += 1e-280  # Exact data have none, and it is divided by.
        return Criterion(
            "mallows",
            penalty,
            (),
            self.spectrum(noise),
            variance,
            replication=self.replication,
        )

    def criterion(self, rule: str, penalty: Penalty, noise: NoiseModel | None) -> Criterion:
        """Return what a rule for the smoothing stands for.

        "auto" is Mallows' criterion for the measured noise. It is cross-validation if the
        frames are too few to measure that, or if groups replicate the curve: leaving them
        out allows for any dependence within them.
        """
        name, folds, spectrum = rule, self.folds, Spectrum.of(0.0)
        if noise is not None and rule in ("auto", "blocks"):
            spectrum = self.spectrum(noise)
        if rule == "auto":
            name = "loo"
            is_measured = noise is not None and noise.n_frames >= FEWEST_FRAMES
            if noise and is_measured and (not folds or self.groups_follow_each_other):
                is_anisotropic = noise.independence < _ANISOTROPIC and not penalty.tension
                if not (noise.persistence > 0.5 and is_anisotropic):
                    return self.mallows(penalty, noise, float(noise.variances.mean()))
                # The frames are too few to say which directions have that noise.
                name, folds = "blocks", []
        if name == "blocks" and penalty.closed:
            name, folds = "loo", [*folds, *self._block_folds()]
        return Criterion(name, penalty, folds, spectrum, replication=self.replication)
