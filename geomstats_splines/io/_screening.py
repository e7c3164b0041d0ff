"""What a file holds that is no position, or that is not one series."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from geomstats_splines._base.codes import coded, suspects
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import key_of
from geomstats_splines.io._tables.table import codes_of

_NAMES_AN_INDIVIDUAL = re.compile(
    r"(?:.*[\W_])?(?:id|trial|subject|individual|animal|track|participant|person|specimen"
    r"|session|run|take|tag|storm|mouse|rat|fish|bird)(?:[\W_].*|id)?|name"
)


def screen(series: LandmarkSeries, path: Path, options: ReadOptions) -> LandmarkSeries:
    """Make NaN of the points that have a code for missing, or too low a confidence."""
    points, confidence = series.points, series.confidence
    # Labels that people placed may all have the score 0, which then says nothing.
    if confidence is not None and not (confidence > 0).any():
        confidence = None
    hidden = coded(points, options.codes)
    if confidence is not None:
        hidden |= (confidence <= 0) | (confidence < (options.min_confidence or 0))
    elif options.min_confidence:
        raise ValueError(
            f"{path}: the file has no confidences; leave out min_confidence=..."
        )
    if hidden.any():
        points = np.where(hidden[..., None], np.nan, points)
    return replace(series, points=points, confidence=confidence)


def warn_of_codes(series: LandmarkSeries, path: Path) -> None:
    """Warn if landmarks jump to a value that programs write for a missing point."""
    for code, frame, landmark, count in suspects(series.times, series.points):
        warnings.warn(
            f"{path}, {series.locate(frame, landmark)}: {count} "
            f"point{'s are' if count > 1 else ' is'} at exactly {code:.10g}, far from "
            "where the landmark is otherwise; if that stands for a missing point, say "
            f"so with missing_code={code:.10g}",
            stacklevel=2,
        )


def pooling(series: LandmarkSeries) -> tuple[list[str], int]:
    """Return the labels that tell several series apart in this one, and their number.

    Such series overlap in time. Their label undoes the ties, or changes where the time
    starts again, or is named like a subject.
    """
    if not (labels := series.source.labels() if series.source else {}):
        return [], 1
    moments, n_frames = np.unique(series.times, return_inverse=True)[1], len(series.times)
    n_moments, back = moments.max() + 1, np.diff(moments) < 0
    found = {}
    for name, cells in labels.items():
        groups = codes_of(cells)
        if not 2 <= (count := groups.max() + 1) <= n_frames / 3:
            continue
        first, last = np.full(count, n_moments), np.zeros(count, dtype=int)
        np.minimum.at(first, groups, moments)
        np.maximum.at(last, groups, moments)
        overlap = (last - first + 1).sum() - (last.max() - first.min() + 1)
        if overlap < max(3, 0.5 * np.median(last - first)):
            continue
        n_pairs = len(np.unique(groups * n_moments + moments))
        unties = n_pairs == n_frames >= 1.1 * n_moments + 2
        changes = np.diff(groups) != 0
        restarts = changes.sum() == count - 1 and back[changes].mean() > 0.5
        if (named := _NAMES_AN_INDIVIDUAL.fullmatch(key_of(name))) or unties or restarts:
            found[name] = (not named, not unties, count, groups)
    # Take the likeliest label, and each further one that splits its groups again.
    chosen: list[str] = []
    groups = np.zeros(n_frames, dtype=int)
    for name in sorted(found, key=lambda name: found[name][:3]):
        finer = np.unique(groups * n_frames + found[name][3], return_inverse=True)[1]
        tied = len(np.unique(groups * n_moments + moments)) < n_frames
        if not chosen or (tied and finer.max() > groups.max()):
            chosen, groups = [*chosen, name], finer
    return chosen, groups.max() + 1
