"""The user's rows as runs of frames, and the frames' labels as a table of visits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record, group_codes
from geomstats_splines._spaces.geometry import Geometry

_MAX_TIES_PER_GAP = 0.5
"""With more ties than this to each positive gap, the rows may be of several runs."""

_MAX_REPEATED_SHARE = 0.25
"""If more of the frames repeat exactly, the instrument is taken to hold its values."""

_MAX_NOISELESS_STATES = 20
"""A series with no more distinct points than this may be states without noise. It is the
most that the search finds. The two shares above are judgements."""


@dataclass(frozen=True)
class Runs:
    """The usable frames, run after run, and each run in order of time.

    Attributes
    ----------
    record : Record
        All of the user's rows.
    rows : array, shape=[n_frames]
        Each frame's row in the record.
    points : array, shape=[n_frames, size]
        In the geometry's form.
    gaps : array, shape=[n_frames]
        The scaled time since the frame before; infinite at the start of a run.
    groups : array, shape=[n_frames], or None
        The user's label of each frame's run.
    """

    record: Record
    rows: Array
    points: Array
    gaps: Array
    groups: Array | None

    @classmethod
    def from_record(
        cls, record: Record, groups: Any, time_scale: TimeScale, geometry: Geometry
    ) -> "Runs":
        """Sort the frames, and impute any landmarks that they lack."""
        if groups is None:
            codes, names = np.where(record.present, 0, -1), None
        else:
            codes, names = group_codes(groups, record.present)
        rows = np.flatnonzero(record.present)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        run_starts = np.flatnonzero(np.diff(codes[rows])) + 1
        runs = [
            record.observations(run, time_scale, geometry)
            for run in np.split(rows, run_starts)
        ]
        rows = np.concatenate([run.rows for run in runs])
        points = np.concatenate([run.initial_points(closed=False) for run in runs])
        gaps = np.concatenate([np.diff(run.times, prepend=-np.inf) for run in runs])
        labels = None if names is None else names[codes[rows]]
        return cls(record, rows, points, gaps, labels)

    def median_gap(self) -> float:
        """Return the median gap between distinct times, and warn if many are tied."""
        positive = self.gaps[np.isfinite(self.gaps) & (self.gaps > 0)]
        if not len(positive):
            raise ValueError(
                "No run has two distinct times. groups must give all the frames of a run "
                "the same label."
            )
        if np.count_nonzero(self.gaps == 0) > _MAX_TIES_PER_GAP * len(positive):
            warn(
                "Many rows share their time with another, and so must share its state. If "
                "they come from separate runs, pass the runs' labels as "
                + named("groups")
                + "."
            )
        return float(np.median(positive))

    def warn_of_repeats(self) -> None:
        """Warn if noisy measurements are each held for several frames."""
        is_repeat = np.all(self.points[1:] == self.points[:-1], axis=1)
        is_held = is_repeat.sum() > _MAX_REPEATED_SHARE * len(is_repeat)
        if is_held and len(np.unique(self.points, axis=0)) > _MAX_NOISELESS_STATES:
            warn(
                f"{is_repeat.mean():.0%} of the frames repeat the one before exactly, "
                "which can be mistaken for resting in a state. Leave the repeats out."
            )

    def labels_by_row(self, labels: Array) -> Array:
        """Return the frames' labels in the user's order, with -1 for skipped rows."""
        by_row = np.full(len(self.record.times), -1)
        by_row[self.rows] = labels
        return by_row

    def visits(self, labels: Array, time_scale: TimeScale) -> pd.DataFrame:
        """Return a row for each stretch of a run that has one label.

        A visit starts and ends midway between two frames, or else at an end of its run.
        """
        times = self.record.times[self.rows]
        is_run_start = np.isinf(self.gaps)
        firsts = np.flatnonzero(is_run_start | (labels != np.roll(labels, 1)))
        lasts = np.r_[firsts[1:], len(labels)] - 1
        opens_run = is_run_start[firsts]
        closes_run = np.roll(is_run_start, -1)[lasts]
        starts = _midway(times[np.where(opens_run, firsts, firsts - 1)], times[firsts])
        ends = _midway(times[lasts], times[np.where(closes_run, lasts, lasts + 1)])
        table = {
            "state": labels[firsts],
            "start": starts,
            "end": ends,
            "dwell": (time_scale.scale(ends) - time_scale.scale(starts)) * time_scale.span,
            "censored": opens_run | closes_run,
            "opens_run": opens_run,
        }
        if self.groups is not None:
            table["group"] = self.groups[firsts]
        return pd.DataFrame(table)


def _midway(earlier: Array, later: Array) -> Array:
    """Return the times halfway between others, as numbers, dates or durations like them."""
    if earlier.dtype.kind in "mM":
        # Whole days or seconds could not hold the halves.
        finer = np.promote_types(earlier.dtype, f"{earlier.dtype.kind}8[us]")
        earlier, later = earlier.astype(finer), later.astype(finer)
    return earlier + (later - earlier) / 2
