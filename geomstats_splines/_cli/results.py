"""The fit at the output's times: the file's own, with frames between them, or a grid.

In a study, the output holds each subject's curve at its visits, on which shapes are
superposed. With ``--step`` it runs from a subject's first visit to its last, superposed as
at the first. For specimens it is then the mean curve.
"""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.models import states_at
from geomstats_splines._cli.plan import is_track
from geomstats_splines._cli.quantities import added_quantities
from geomstats_splines.io import LandmarkSeries, Track
from geomstats_splines.io._between import times_between, times_by_step
from geomstats_splines.io._parts import split_by_label
from geomstats_splines.io._series import Quantity
from geomstats_splines.io._track import to_series
from geomstats_splines.io._writing import can_hold_quantities

Result = tuple[LandmarkSeries, list[Quantity]]
"""A fitted series, and the columns that are added to it."""


def placeholder_results(
    args: Namespace, individuals: Sequence[LandmarkSeries]
) -> list[LandmarkSeries]:
    """Return series with the times of the output, to try its format before the fit."""
    start = min(series.times.min() for series in individuals)
    if args.between:
        n_intervals = sum(len(np.unique(series.times)) - 1 for series in individuals)
        frame_size = individuals[0].points[0].size
        check_size(args.between * n_intervals, frame_size, "new frames", "Lower --between.")
    placeholders = []
    for series in individuals:
        if args.step is not None:
            times = _grid_times(series, start, args.step)
        elif args.between:
            times = np.concatenate(times_between(series.times, args.between))
        else:
            placeholders.append(replace(series, points=np.nan_to_num(series.points)))
            continue
        frame = np.nan_to_num(series.points[0])
        points = np.broadcast_to(frame, (len(times), *frame.shape))
        placeholders.append(replace(series, times=times, points=points))
    return placeholders


def results(args: Namespace, fits: Sequence[IndividualFit]) -> Iterator[Result]:
    """Yield each individual's fit or, on a grid of times, each subject's."""
    start = min(fit.series.times.min() for fit in fits)
    for fit in fits:
        if args.step is None:
            yield _at_frames(args, fit)
        elif fit.subjects and args.subject:
            for frames, series in split_by_label(fit.series, args.subject):
                visits = np.flatnonzero(np.isin(fit.frames, frames))
                times = _grid_times(series, start, args.step)
                yield _on_grid(args, fit, series, times, visits)
        else:
            times = _grid_times(fit.series, start, args.step)
            yield _on_grid(args, fit, fit.series, times, np.arange(len(fit.frames)))


def _grid_times(series: LandmarkSeries, start: Any, step: Any) -> Array:
    """Return the grid's times within a series or, if there are none, its first time."""
    ends = np.array([series.times.min(), series.times.max()])
    times = times_by_step(start, ends, step, series.points[0].size)
    return times if len(times) else ends[:1]


def _at_frames(args: Namespace, fit: IndividualFit) -> Result:
    """Return the fit at the file's own times, and at those that ``--between`` adds."""
    times = fit.series.times
    rows = fit.frames
    points = fit.fitted
    if fit.subjects:
        kept = fit.predictable_rows
        keywords = fit.subjects.keywords(kept)
        return _result(args, fit, fit.series, times, rows[kept], points[kept], keywords)
    if args.between:
        times, new_times = times_between(times, args.between)
        is_inside = (new_times > fit.times.min()) & (new_times < fit.times.max())
        rows = np.concatenate([rows, len(times) + np.flatnonzero(is_inside)])
        points = np.concatenate([points, fit.at(new_times[is_inside])])
        times = np.concatenate([times, new_times])
        order = np.argsort(times, kind="stable")
        times = times[order]
        rows = np.argsort(order)[rows]
    return _result(args, fit, fit.series, times, rows, points, {})


def _on_grid(
    args: Namespace, fit: IndividualFit, series: LandmarkSeries, times: Array, visits: Array
) -> Result:
    """Return the curve at these times, within the span of some rows of the fit.

    Those rows, the ``visits``, are one subject's or all of them.
    """
    if fit.subjects:
        visits = np.intersect1d(visits, fit.predictable_rows)
    if not len(visits):
        return _result(args, fit, series, times, visits, fit.points[:0], {})
    visit_times = fit.times[visits]
    rows = np.flatnonzero((times >= visit_times.min()) & (times <= visit_times.max()))
    if not fit.subjects:
        return _result(args, fit, series, times, rows, fit.at(times[rows]), {})
    first = visits[np.argmin(visit_times)]
    keywords = {"groups": fit.subjects.labels[first]} if args.subject else {}
    predictions = fit.model.predict(times[rows], **keywords)
    points = fit.as_points(predictions, np.array([first]))
    return _result(args, fit, series, times, rows, points, keywords)


def _result(
    args: Namespace,
    fit: IndividualFit,
    series: LandmarkSeries,
    times: Array,
    rows: Array,
    points: Array,
    keywords: dict[str, Any],
) -> Result:
    """Return a series at these times, with the ``points`` in its ``rows`` and else NaN."""

    def at_all_times(values: Array) -> Array:
        if np.array_equal(rows, np.arange(len(times))):
            return values
        padded = np.full((len(times), *values.shape[1:]), np.nan)
        padded[rows] = values
        return padded

    added = []
    if (args.velocity or args.std) and len(rows):
        added = added_quantities(
            fit, times[rows], keywords, points, args.velocity, args.std
        )
    if fit.states and can_hold_quantities(args.output):
        added.append(Quantity("state", states_at(fit.states, times[rows])))
    added = [replace(each, values=at_all_times(each.values)) for each in added]
    points = at_all_times(points)
    if is_track(series):
        return to_series(Track(times, points, series)), added
    confidence = series.confidence if times is series.times else None
    return replace(series, times=times, points=points, confidence=confidence), added
