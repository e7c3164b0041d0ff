"""What a file holds that is no position, or that is not one series."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.landmarks import coded, suspects
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._formats.npz import ArchiveSource
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import ONE_POINT, key_of, names_an_individual
from geomstats_splines.io._tables.table import codes_of

_MOST_STEPS_BACK = 0.35
"""Runs of three frames step back a third of the time, and shuffled frames half of it."""
_USUAL_STEP = 2
"""A step of up to this many median steps is no leap to another individual."""


def screen(series: LandmarkSeries, path: Path, options: ReadOptions) -> LandmarkSeries:
    """Make NaN of the points that have a code for missing, or too low a confidence."""
    points, confidence, source = series.points, series.confidence, series.source
    # Labels that people placed may all have the score 0, which then says nothing.
    if confidence is not None and not (confidence > 0).any():
        confidence = None
    hidden = coded(points, options.codes)
    if confidence is not None:
        hidden |= (confidence <= 0) | (confidence < (options.min_confidence or 0))
    elif options.min_confidence:
        raise ValueError(
            f"{path}: there are no confidences; leave out " + option("min_confidence")
        )
    if hidden.any():
        points = np.where(hidden[..., None], np.nan, points)
    if source and confidence is not None:
        source = replace(source, missing=np.isnan(points.sum(axis=2)))
    if source and series.names == ONE_POINT and not (options.by or options.subject):
        # One point cannot be in two places, so each ID is an individual of its own.
        named = {n: c for n, c in source.labels().items() if names_an_individual(n)}
        ids = [n for n, cells in named.items() if 2 <= len(set(cells)) <= len(cells) / 3]
        if by := tuple(pooling(series)[0] or ids[:1]):
            note = f"one for each value of {', '.join(by)}"
            source = replace(source, by=by, notes=(("individuals", note),))
    return replace(series, points=points, confidence=confidence, source=source)


def warn_of_codes(series: LandmarkSeries, path: Path) -> None:
    """Warn if landmarks jump to a value that programs write for a missing point."""
    by_axis = series.points.transpose(2, 0, 1).copy().transpose(1, 2, 0)  # For speed.
    for code, frame, landmark, count in suspects(series.times, by_axis):
        warn(
            f"{path}, {series.locate(frame, landmark)}: {count} "
            f"point{'s are' if count > 1 else ' is'} at exactly {code:.10g}, far from "
            "where the landmark is otherwise; if that stands for a missing point, say "
            "so with " + option("missing_code", int(code) if code == int(code) else code)
        )


def warn_of_mixing(parts: list[LandmarkSeries], path: Path, options: ReadOptions) -> None:
    """Warn, once, of several series over the same times that a fit would average."""
    for index, part in enumerate(parts):
        if not part.source or part.source.specimens:  # Specimens come in any order.
            return None
        restart, meant = _restart(part), isinstance(part.source, ArchiveSource) or index > 2
        names, count = ([], 1) if meant and restart is None else pooling(part)
        if names:
            by = [*(options.by or part.source.by), *names]
            return warn(
                f"{path}: column {' with '.join(map(repr, names))} tells apart {count} "
                "series over the same times, which are pooled into one; to take each by "
                "itself, give " + option("by", by if by[1:] else by[0])
            )
        if restart is not None:
            return warn(
                f"{path}, {part.locate(restart)}: time restarts, from "
                f"{part.times[restart - 1]} to {part.times[restart]}, so a fit averages "
                "the runs; put each in a file of its own, or give them times that continue"
            )


def warn_of_repeated_subjects(
    series: LandmarkSeries, path: Path, options: ReadOptions
) -> None:
    """Warn if the rows are to be separate specimens, but a column names one twice."""
    taken = {key_of(name) for name in (*options.covariates, *(options.by or ()))}
    for name, cells in (series.source.labels() if series.source else {}).items():
        count = codes_of(cells).max() + 1
        if (
            names_an_individual(name)
            and key_of(name) not in taken
            and 2 < count < len(cells)
        ):
            return warn(
                f"{path}: column {name!r} has {count} values in {len(cells)} rows, yet "
                f"each row is tested as a specimen of its own; if these are subjects, give "
                + option("subject", name)
            )


def _restart(series: LandmarkSeries) -> int | None:
    """Return the first frame of a run that goes over the times of the one before it."""
    moments = np.unique(series.times, return_inverse=True)[1]
    moments *= -1 if np.sign(np.diff(moments)).sum() < 0 else 1
    starts = np.flatnonzero((steps := np.diff(moments)) < 0) + 1
    if len(starts) > _MOST_STEPS_BACK * np.count_nonzero(steps):
        return None
    runs = np.split(moments, starts)
    for start, old, new in zip(starts, runs, runs[1:], strict=False):
        shared = min((old >= new[0]).sum(), (new <= old[-1]).sum()) * (new[-1] >= old[0])
        # A long table that lists landmark after landmark meets the first one's gaps late.
        late = np.isnan(series.points[start : start + len(new), 0]).all()
        if len(old) > 2 and (np.isin(new, old).any() or (shared > 1 and not late)):
            return int(start)
    return None


def _is_one_track(series: LandmarkSeries, groups: Array) -> bool:
    """Tell whether a single point moves on as usual where its label changes."""
    if len(series.names) > 1:
        return False
    order = np.argsort(series.times, kind="stable")
    steps = np.linalg.norm(np.diff(series.points[order, 0], axis=0), axis=1)
    changes, known = np.diff(groups[order]) != 0, ~np.isnan(steps)
    across, within = steps[changes & known], steps[~changes & known]
    if not 0 < len(across) <= len(within):
        return False
    return bool(np.median(across) <= _USUAL_STEP * np.median(within))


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
        named = names_an_individual(name)
        if unties or restarts or (named and not _is_one_track(series, groups)):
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
