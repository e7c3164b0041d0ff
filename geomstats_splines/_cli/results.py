"""What the command writes: the fit at the file's times or at new ones."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.quantities import quantities
from geomstats_splines._cli.reading import is_track
from geomstats_splines._cli.states import states_at
from geomstats_splines.io import LandmarkSeries, Track
from geomstats_splines.io._between import times_between, times_by_step
from geomstats_splines.io._parts import parts_by
from geomstats_splines.io._series import Quantity
from geomstats_splines.io._track import to_series
from geomstats_splines.io._writing import holds_more

Result = tuple[LandmarkSeries, list[Quantity]]


def planned(args: Namespace, individuals: Sequence[LandmarkSeries]) -> list[LandmarkSeries]:
    """Return series with the times of the output, to try its format before the fit."""
    start = min(series.times.min() for series in individuals)
    if args.between:
        n_new = sum(args.between * (len(np.unique(s.times)) - 1) for s in individuals)
        check_size(n_new, individuals[0].points[0].size, "new frames", "Lower --between.")
    trials = []
    for series in individuals:
        if args.step is not None:
            times = _steps(series, start, args.step)
        elif args.between:
            times = np.concatenate(times_between(series.times, args.between))
        else:
            trials.append(replace(series, points=np.nan_to_num(series.points)))
            continue
        frame = np.nan_to_num(series.points[0])
        points = np.broadcast_to(frame, (len(times), *frame.shape))
        trials.append(replace(series, times=times, points=points))
    return trials


def _steps(series: LandmarkSeries, start: Any, step: Any) -> Array:
    """Return the steps within a series or, if it lies between two, its first time."""
    ends = np.array([series.times.min(), series.times.max()])
    times = times_by_step(start, ends, step, series.points[0].size)
    return times if len(times) else ends[:1]


def results(args: Namespace, fits: Sequence[IndividualFit]) -> Iterator[Result]:
    """Yield each individual's fit or, at regular steps, each subject's."""
    start = min(fit.series.times.min() for fit in fits)
    for fit in fits:
        if args.step is None:
            yield _at_frames(args, fit)
        elif fit.subjects and args.subject:
            for frames, part in parts_by(fit.series, args.subject):
                visits = np.flatnonzero(np.isin(fit.frames, frames))
                yield _at_steps(args, fit, part, _steps(part, start, args.step), visits)
        else:
            times, rows = _steps(fit.series, start, args.step), np.arange(len(fit.frames))
            yield _at_steps(args, fit, fit.series, times, rows)


def _at_frames(args: Namespace, fit: IndividualFit) -> Result:
    times, rows, points = fit.series.times, fit.frames, fit.fitted
    if fit.subjects:
        known = fit.known
        given = fit.subjects.given(known)
        return _result(args, fit, fit.series, times, rows[known], points[known], given)
    if args.between:
        times, between = times_between(times, args.between)
        inside = np.flatnonzero((between > fit.times.min()) & (between < fit.times.max()))
        rows = np.concatenate([rows, len(times) + inside])
        points = np.concatenate([points, fit.at(between[inside])])
        times = np.concatenate([times, between])
        order = np.argsort(times, kind="stable")
        times, rows = times[order], np.argsort(order)[rows]
    return _result(args, fit, fit.series, times, rows, points, {})


def _at_steps(
    args: Namespace, fit: IndividualFit, series: LandmarkSeries, times: Array, visits: Array
) -> Result:
    """Return the curve of these rows of the fit, which are one subject's or all of them."""
    if fit.subjects:
        visits = np.intersect1d(visits, fit.known)
    if not len(visits):
        return _result(args, fit, series, times, visits, fit.points[:0], {})
    seen = fit.times[visits]
    rows = np.flatnonzero((times >= seen.min()) & (times <= seen.max()))
    if not fit.subjects:
        return _result(args, fit, series, times, rows, fit.at(times[rows]), {})
    first = visits[np.argmin(seen)]
    given = {"groups": fit.subjects.labels[first]} if args.subject else {}
    points = fit.placed(fit.model.predict(times[rows], **given), np.array([first]))
    return _result(args, fit, series, times, rows, points, given)


def _result(
    args: Namespace,
    fit: IndividualFit,
    series: LandmarkSeries,
    times: Array,
    rows: Array,
    points: Array,
    given: dict[str, Any],
) -> Result:
    """Return a series at these times, which has the ``points`` in its ``rows``."""

    def spread(values: Array) -> Array:
        if np.array_equal(rows, np.arange(len(times))):
            return values
        whole = np.full((len(times), *values.shape[1:]), np.nan)
        whole[rows] = values
        return whole

    added = []
    if (args.velocity or args.std) and len(rows):
        added = quantities(fit, times[rows], given, points, args.velocity, args.std)
    if fit.states and holds_more(args.output):
        added.append(Quantity("state", states_at(fit.states, times[rows])))
    added = [replace(each, values=spread(each.values)) for each in added]
    if is_track(series):
        return to_series(Track(times, spread(points), series)), added
    confidence = series.confidence if times is series.times else None
    return replace(series, times=times, points=spread(points), confidence=confidence), added
