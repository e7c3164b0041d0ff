"""Screening what was read, for points that are not positions and for pooled series.

**Missing-value codes.** A code such as 0 or -999 is a position unless ``missing_code``
names it. A warning says if landmarks jump to a usual code (see ``_base/landmarks.py``).

**Several series in one file.** A fit pools all frames into one curve. That suits specimens
of many ages, but would average two trials by accident. So a warning names the column that
tells such series apart or, failing that, the line where time restarts. A table of a
single point is split by that column with no option. Times that are merely tied, reversed
or shuffled draw no warning.

The thresholds below are judgements. ``tests/benchmarks/false_alarms.py`` counts how often
they raise a warning for a sound table.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.landmarks import is_missing_code, suspected_codes
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._formats.npz import ArchiveSource
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import ONE_POINT, name_key, names_an_individual
from geomstats_splines.io._tables.table import label_codes

_MIN_FRAMES_PER_SERIES = 3
"""Fewer frames than this, on average, do not count as series of their own."""
_MAX_FRACTION_OF_STEPS_BACK = 0.35
"""Above this, times count as shuffled.

Runs of three frames step back a third of the time, and shuffled frames half of it.
"""
_MIN_OVERLAP = 3
"""Distinct times that series must have in common to count as overlapping."""
_MIN_FRAMES_PER_TIME = 1.1
"""Ties count as systematic from this many frames for each distinct time, and two more."""
_MAX_STEP_RATIO = 2
"""A step of up to this many median steps is not a jump to another individual."""
_PARTS_SEARCHED = 3
"""Individuals whose labels are searched in any case. Stopping there saves time."""


def mask_missing(
    series: LandmarkSeries, path: Path, options: ReadOptions
) -> LandmarkSeries:
    """Set to NaN the points that have a missing-value code, or too low a confidence.

    In a table of a single point, also find the labels that tell individuals apart.
    """
    confidence = series.confidence
    # Points that people placed by hand may all have the score 0, which then says nothing.
    if confidence is not None and not (confidence > 0).any():
        confidence = None
    masked = is_missing_code(series.points, options.codes)
    if confidence is not None:
        masked |= (confidence <= 0) | (confidence < (options.min_confidence or 0))
    elif options.min_confidence:
        raise ValueError(
            f"{path}: there are no confidences; leave out " + option("min_confidence")
        )
    points = series.points
    if masked.any():
        points = np.where(masked[..., None], np.nan, points)

    source = series.source
    if source and confidence is not None:
        source = replace(source, missing=np.isnan(points.sum(axis=2)))
    if source and series.names == ONE_POINT and not (options.by or options.subject):
        by = _labels_of_individuals(series, source.labels())
        if by:
            note = f"one for each value of {', '.join(by)}"
            source = replace(source, by=by, notes=(("individuals", note),))
    return replace(series, points=points, confidence=confidence, source=source)


def _labels_of_individuals(
    series: LandmarkSeries, labels: dict[str, Array]
) -> tuple[str, ...]:
    """Return the labels that tell individuals apart in a table of a single point.

    One point cannot be in two places, so each ID is taken for an individual of its own.
    """
    names, _ = pooling(series)
    if names:
        return tuple(names)
    for name, cells in labels.items():
        if names_an_individual(name) and _could_be_series(len(set(cells)), len(cells)):
            return (name,)
    return ()


def _could_be_series(n_groups: int, n_frames: int) -> bool:
    """Tell whether there are several groups, with enough frames to be series."""
    return 2 <= n_groups <= n_frames / _MIN_FRAMES_PER_SERIES


def warn_of_codes(series: LandmarkSeries, path: Path) -> None:
    """Warn if landmarks jump to a value that programs write for a missing point."""
    # The same array, stored axis by axis, which makes the search faster.
    points = series.points.transpose(2, 0, 1).copy().transpose(1, 2, 0)
    for code, frame, landmark, count in suspected_codes(series.times, points):
        subject = "1 point is" if count == 1 else f"{count} points are"
        suggestion = option("missing_code", int(code) if code == int(code) else code)
        warn(
            f"{path}, {series.locate(frame, landmark)}: {subject} at exactly {code:.10g}, "
            "far from where the landmark is otherwise; if that stands for a missing point, "
            "say so with " + suggestion
        )


def warn_of_pooling(parts: list[LandmarkSeries], path: Path, options: ReadOptions) -> None:
    """Warn, once, of several series over the same times that a fit would average."""
    for index, part in enumerate(parts):
        if not part.source or part.source.specimens:  # Specimens come in any order.
            return
        restart = _find_restart(part)
        # Whoever saves arrays has pooled them on purpose, unless time restarts.
        is_archive = isinstance(part.source, ArchiveSource)
        if restart is None and (is_archive or index >= _PARTS_SEARCHED):
            continue
        names, n_series = pooling(part)
        if names:
            by = [*(options.by or part.source.by), *names]
            warn(
                f"{path}: column {' with '.join(map(repr, names))} tells apart {n_series} "
                "series over the same times, which are pooled into one; to take each by "
                "itself, give " + option("by", by if len(by) > 1 else by[0])
            )
            return
        if restart is not None:
            warn(
                f"{path}, {part.locate(restart)}: time restarts, from "
                f"{part.times[restart - 1]} to {part.times[restart]}, so a fit averages "
                "the runs; put each in a file of its own, or give them times that continue"
            )
            return


def warn_of_repeated_subjects(
    series: LandmarkSeries, path: Path, options: ReadOptions
) -> None:
    """Warn if the rows are to be independent specimens, but a column names one twice."""
    in_use = {name_key(name) for name in (*options.covariates, *(options.by or ()))}
    labels = series.source.labels() if series.source else {}
    for name, cells in labels.items():
        if not names_an_individual(name) or name_key(name) in in_use:
            continue
        n_values = label_codes(cells).max() + 1
        if 2 < n_values < len(cells):
            warn(
                f"{path}: column {name!r} has {n_values} values in {len(cells)} rows, yet "
                "each row is tested as a specimen of its own; if these are subjects, give "
                + option("subject", name)
            )
            return


def _time_ranks(times: Array) -> Array:
    """Return the rank of each time among the distinct times, counted from 0."""
    return np.unique(times, return_inverse=True)[1]


def _find_restart(series: LandmarkSeries) -> int | None:
    """Return the first frame at which time restarts, or None.

    A *run* is a stretch in which time does not step back. Time restarts where a run of
    three or more frames is followed by one that repeats any of its times, or that
    overlaps it by two frames.
    """
    ranks = _time_ranks(series.times)
    runs_backwards = np.sign(np.diff(ranks)).sum() < 0
    if runs_backwards:
        ranks = -ranks
    steps = np.diff(ranks)
    starts = np.flatnonzero(steps < 0) + 1
    if len(starts) > _MAX_FRACTION_OF_STEPS_BACK * np.count_nonzero(steps):
        return None

    runs = np.split(ranks, starts)
    for start, previous, run in zip(starts, runs, runs[1:], strict=False):
        if len(previous) < _MIN_FRAMES_PER_SERIES:
            continue
        if np.isin(run, previous).any():
            return int(start)
        n_overlapping = min((previous >= run[0]).sum(), (run <= previous[-1]).sum())
        overlaps = n_overlapping >= 2 and run[-1] >= previous[0]
        # In a long table that lists landmark after landmark, the frames that lack the first
        # landmark come after all others. They fill its gaps, and are no second run.
        fills_gaps = np.isnan(series.points[start : start + len(run), 0]).all()
        if overlaps and not fills_gaps:
            return int(start)
    return None


class _Candidate(NamedTuple):
    """A label that tells series apart, and each frame's group. Low ranks come first."""

    rank: tuple[bool, bool, int]
    name: str
    groups: Array


def pooling(series: LandmarkSeries) -> tuple[list[str], int]:
    """Return the labels that tell several series apart in this one, and how many series.

    Such series overlap in time. Their label also resolves the tied times, or changes where
    time restarts, or is named like a subject.
    """
    labels = series.source.labels() if series.source else {}
    if not labels:
        return [], 1
    ranks = _time_ranks(series.times)
    n_frames = len(ranks)
    n_times = ranks.max() + 1
    steps_back = np.diff(ranks) < 0
    has_many_ties = n_frames >= _MIN_FRAMES_PER_TIME * n_times + 2

    def has_ties_within(groups: Array) -> bool:
        return len(np.unique(groups * n_times + ranks)) < n_frames

    candidates = []
    for name, cells in labels.items():
        groups = label_codes(cells)
        n_groups = groups.max() + 1
        if not _could_be_series(n_groups, n_frames) or not _overlap_in_time(groups, ranks):
            continue
        resolves_ties = has_many_ties and not has_ties_within(groups)
        changes = np.diff(groups) != 0
        in_blocks = changes.sum() == n_groups - 1
        marks_restarts = in_blocks and steps_back[changes].mean() > 0.5
        is_named = names_an_individual(name)
        if (
            resolves_ties
            or marks_restarts
            or (is_named and not _is_one_track(series, groups))
        ):
            rank = (not is_named, not resolves_ties, n_groups)
            candidates.append(_Candidate(rank, name, groups))

    # Take the likeliest label. While ties remain, add each label that splits the groups.
    chosen: list[str] = []
    groups = np.zeros(n_frames, dtype=int)
    for candidate in sorted(candidates, key=lambda candidate: candidate.rank):
        _, finer = np.unique(groups * n_frames + candidate.groups, return_inverse=True)
        if not chosen or (has_ties_within(groups) and finer.max() > groups.max()):
            chosen.append(candidate.name)
            groups = finer
    return chosen, groups.max() + 1


def _overlap_in_time(groups: Array, ranks: Array) -> bool:
    """Tell whether the groups' spans of time overlap by at least half a typical span."""
    n_groups = groups.max() + 1
    first = np.full(n_groups, ranks.max())
    last = np.zeros(n_groups, dtype=int)
    np.minimum.at(first, groups, ranks)
    np.maximum.at(last, groups, ranks)
    sum_of_spans = (last - first + 1).sum()
    whole_span = last.max() - first.min() + 1
    overlap = sum_of_spans - whole_span
    return bool(overlap >= max(_MIN_OVERLAP, 0.5 * np.median(last - first)))


def _is_one_track(series: LandmarkSeries, groups: Array) -> bool:
    """Tell whether a single point moves on as usual where its label changes."""
    if len(series.names) > 1:
        return False
    order = np.argsort(series.times, kind="stable")
    steps = np.linalg.norm(np.diff(series.points[order, 0], axis=0), axis=1)
    is_known = ~np.isnan(steps)
    label_changes = np.diff(groups[order]) != 0
    across = steps[is_known & label_changes]
    within = steps[is_known & ~label_changes]
    if not 0 < len(across) <= len(within):
        return False
    return bool(np.median(across) <= _MAX_STEP_RATIO * np.median(within))
