"""What a file holds that is no position, or that is not one series."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._options import Options
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import key_of
from geomstats_splines.io._tables.table import codes_of

_NINES = [10.0**digits - 1 for digits in range(2, 8)] + [
    99.99,
    999.9,
    999.99,
    9999.9,
    9999.99,
]
_USUAL_CODES = [0.0, -1.0, -1000.0, -32768.0, *_NINES, *(-code for code in _NINES)]
_NAMES_AN_INDIVIDUAL = re.compile(
    r"(?:.*[\W_])?(?:id|trial|subject|individual|animal|track|participant|person|specimen"
    r"|session|run|take|tag|storm|mouse|rat|fish|bird)(?:[\W_].*|id)?|name"
)


def coded(points: Array, codes: Sequence[float]) -> Array:
    """Tell which points a code stands for, shape=[n_frames, k_landmarks].

    A small code, such as 0, must be in every coordinate; one like -999 may be in any.
    """
    found = np.zeros(points.shape[:2], dtype=bool)
    for code in codes:
        hits = _equal(points, code)
        found |= hits.any(axis=2) if abs(code) >= 999 else hits.all(axis=2)
    return found


def _equal(points: Array, code: float) -> Array:
    single = float(np.float32(code)) if abs(code) < 1e38 else code
    return points == code if single == code else (points == code) | (points == single)


def screen(series: LandmarkSeries, path: Path, options: Options) -> LandmarkSeries:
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
    order = np.argsort(series.times, kind="stable")
    points = series.points
    least, most = np.fmin.reduce(points, axis=None), np.fmax.reduce(points, axis=None)
    for code in _USUAL_CODES:
        if not (least - 1 <= code <= most + 1 and _equal(points, code).any()):
            continue
        hits, found = coded(points, [code])[order], []
        for landmark in np.flatnonzero(hits.any(axis=0)):
            track = points[order, landmark]
            present = ~np.isnan(track).any(axis=1) | hits[:, landmark]
            if _jumps(track[present], hits[present, landmark], code):
                found.append(landmark)
        if found:
            count, frame = hits[:, found].sum(), order[hits[:, found[0]].argmax()]
            warnings.warn(
                f"{path}, {series.locate(frame, found[0])}: {count} "
                f"point{'s are' if count > 1 else ' is'} at exactly {code:.10g}, far from "
                "where the landmark is otherwise; if that stands for a missing point, say "
                f"so with missing_code={code:.10g}",
                stacklevel=2,
            )


def _jumps(track: Array, at_code: Array, code: float) -> bool:
    """Tell whether a landmark reaches or leaves the code by a step unlike its others."""
    if at_code.all():  # A root joint may rest at the origin, but none rests at 9999.
        return abs(code) >= 999 and bool((track == code).all())
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.fmax.reduce(np.abs(np.diff(track, axis=0)), axis=1)
        ordinary = np.abs(np.diff(track[~at_code], axis=0)).max(axis=1, initial=0)
        if len(ordinary) < 3:
            return abs(code) >= 999
        # Whole pixels that mostly rest still move by a pixel or two at a time.
        usual = max(
            np.quantile(ordinary, 0.9), ordinary[ordinary > 0].min(initial=ordinary.max())
        )
        return bool(np.median(steps[at_code[1:] != at_code[:-1]]) > 3 * usual)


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
