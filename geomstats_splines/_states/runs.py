"""The user's rows as runs of frames, and the frames' labels as a table of visits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.errors import warn
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._validation.arrays import group_codes
from geomstats_splines._validation.record import Record

_MOST_REPEATS = 0.25
"""The share of repeated frames from which the instrument is taken to hold its values."""

_MOST_EXACT_LEVELS = 20
"""A series with no more distinct points than this may be states without noise."""


@dataclass(frozen=True)
class Runs:
    """The usable frames, run after run and each run in order of time."""

    record: Record
    rows: Array
    points: Array
    gaps: Array
    """The scaled time since the frame before; infinite at the start of a run."""
    groups: Array | None
    """The user's label of each frame's run."""

    @classmethod
    def of(cls, record: Record, groups: Any, clock: Clock, geometry: Geometry) -> "Runs":
        """Sort the frames, and complete those that lack some landmarks."""
        codes, names = np.where(record.present, 0, -1), None
        if groups is not None:
            codes, names = group_codes(groups, record.present)
        rows = np.flatnonzero(record.present)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        runs = [
            record.observations(run, clock, geometry)
            for run in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)
        ]
        rows = np.concatenate([run.rows for run in runs])
        points = np.concatenate([run.guessed(closed=False) for run in runs])
        gaps = np.concatenate([np.diff(run.times, prepend=-np.inf) for run in runs])
        return cls(
            record, rows, points, gaps, None if names is None else names[codes[rows]]
        )

    def median_gap(self) -> float:
        """Return the median gap between distinct times, and warn if many are tied."""
        links = self.gaps[np.isfinite(self.gaps) & (self.gaps > 0)]
        if not len(links):
            raise ValueError(
                "No run has two distinct times. groups must give all the frames of a run "
                "the same label."
            )
        if np.count_nonzero(self.gaps == 0) > len(links) / 2:
            warn(
                "Many rows share their time with another, and so must share its state. If "
                "they come from separate runs, pass the runs' labels as "
                + named("groups")
                + "."
            )
        return float(np.median(links))

    def warn_of_repeats(self) -> None:
        """Warn if noisy measurements are each held for several frames."""
        repeats = np.all(self.points[1:] == self.points[:-1], axis=1)
        is_held = repeats.sum() > _MOST_REPEATS * len(repeats)
        if is_held and len(np.unique(self.points, axis=0)) > _MOST_EXACT_LEVELS:
            warn(
                f"{repeats.mean():.0%} of the frames repeat the one before exactly, which "
                "can pass for resting in a state. Leave the repeats out."
            )

    def by_row(self, labels: Array) -> Array:
        """Return the frames' labels in the user's order, with -1 for skipped rows."""
        result = np.full(len(self.record.times), -1)
        result[self.rows] = labels
        return result

    def visits(self, labels: Array, clock: Clock) -> pd.DataFrame:
        """Return a row for each stretch of a run that has one label."""
        times, opens = self.record.times[self.rows], np.isinf(self.gaps)
        firsts = np.flatnonzero(opens | (labels != np.roll(labels, 1)))
        lasts = np.r_[firsts[1:], len(labels)] - 1
        opens_run, closes_run = opens[firsts], np.roll(opens, -1)[lasts]
        starts = _midway(times[firsts - 1 + opens_run], times[firsts])
        ends = _midway(times[lasts], times[lasts + 1 - closes_run])
        table = {
            "state": labels[firsts],
            "start": starts,
            "end": ends,
            "dwell": (clock.scale(ends) - clock.scale(starts)) * clock.span,
            "censored": opens_run | closes_run,
            "opens_run": opens_run,
        }
        if self.groups is not None:
            table["group"] = self.groups[firsts]
        return pd.DataFrame(table)


def _midway(earlier: Array, later: Array) -> Array:
    """Return the times halfway between others, of the same kind."""
    if earlier.dtype.kind in "mM":
        # Whole days or seconds could not hold the halves.
        finer = np.promote_types(earlier.dtype, f"{earlier.dtype.kind}8[us]")
        earlier, later = earlier.astype(finer), later.astype(finer)
    return earlier + (later - earlier) / 2
