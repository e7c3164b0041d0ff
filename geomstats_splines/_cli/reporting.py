"""The summary that the command prints.

Most of it is lines of a label and a value. The functions that end in ``_lines`` return them
as a dictionary, in which a line with an empty value is not printed.
"""

import shlex
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines import StateSegmenter
from geomstats_splines._base.times import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.plan import Plan, is_track
from geomstats_splines._cli.study import Subjects, anova_table, effects_table, pace_table
from geomstats_splines._smoothing.robust import is_rejected
from geomstats_splines.io._screening import pooling
from geomstats_splines.io._spherical import EARTH_RADIUS
from geomstats_splines.io._tables.columns import names_an_accuracy
from geomstats_splines.io._tables.text import fold
from geomstats_splines.io._tables.times import format_times
from geomstats_splines.io._units import time_unit

_Lines = dict[str, str]

# How much of a long list is printed.
_MAX_TIMES = 20
_MAX_NAMES = 8
_FIRST_NAMES = 4
_LAST_NAMES = 3
_MAX_SWAPS = 4

_METRES_PER_KM = 1000

_LARGE_TIME = 1000
"""From here on, six digits would not show the milliseconds of a time in seconds."""

_SELDOM_SEEN = 0.8
"""A landmark that is missing in a greater share of the frames is reported as unreliable."""


def show(label: str, value: object) -> None:
    """Print one line of the summary."""
    print(f"{label:<12}{value}")


def report(plan: Plan, fits: Sequence[IndividualFit]) -> None:
    """Print what was read and, for each individual, what was fitted."""
    _show_lines(_file_lines(plan, fits))
    are_several = len(fits) > 1
    for fit in fits:
        if are_several:
            print()
        lines = _series_lines(fit, are_several) | fit.notes
        if fit.subjects:
            _show_lines(lines | _study_lines(plan, fit, fit.subjects))
            _show_study_tables(plan, fit, fit.subjects)
        elif plan.space == "flat":
            _show_lines(lines | {"model": _describe_spline(plan, fit)})
            _show_table(_signals_table(fit))
        elif plan.space == "motion":
            _show_lines(lines | _motion_lines(fit))
        else:
            _show_lines(lines | _spline_lines(plan, fit))
        if fit.states:
            _show_states(fit.states)
    _show_hints(plan, fits)


def _show_lines(lines: _Lines) -> None:
    for label, value in lines.items():
        if value:
            show(label, value)


def _show_table(table: pd.DataFrame) -> None:
    text = table.to_string(index=False, float_format="{:.4g}".format)
    print(f"\n{text}\n")


# The data.


def _file_lines(plan: Plan, fits: Sequence[IndividualFit]) -> _Lines:
    """Describe the file as a whole."""
    series = fits[0].series
    size = f"{len(fits)} individuals" if len(fits) > 1 else f"{len(series.times)} frames"
    lines = {"data": f"{plan.data}: {size}", "times": ""}
    source = series.source
    if source:
        if source.frames_for_times:
            lines["times"] = "the file has none, so frames stand in for them"
        lines.update(source.notes)
        used = {
            fold(name or "") for name in (plan.accuracy, plan.subject, *plan.covariates)
        }
        unused = [name for name in source.extras if fold(name) not in used]
        lines["not fitted"] = _format_names(unused)
    lines["defaults"] = plan.assumed
    return lines


def _series_lines(fit: IndividualFit, are_several: bool) -> _Lines:
    """Describe the data of one individual."""
    series = fit.series
    n_frames, k_landmarks, dim = series.points.shape
    lines = {"individual": _format_names([fit.name])}
    if are_several:
        lines["individual"] += f": {n_frames} frames"
    if fit.space == "flat":
        lines["signals"] = f"{k_landmarks * dim}: {_format_names(fit.model.names)}"
    elif not is_track(series):
        lines["landmarks"] = f"{k_landmarks} in {dim}D: {_format_names(series.names)}"
    columns, n_pooled = pooling(series)
    if columns:
        by = ",".join(columns)
        lines["pooled"] = f"{n_pooled} series; --by {by} would fit each by itself"
        if len(columns) == 1:
            lines["pooled"] += f", and --subject {by} as a population"
    n_unfitted = n_frames - len(fit.frames)
    if n_unfitted:
        frames = _format_count(n_unfitted, "frame")
        lines["left empty"] = f"{frames} before the first sighting or after the last"
    return lines


# A single spline.


def _describe_spline(plan: Plan, fit: IndividualFit) -> str:
    """Name the spline and its space, as in "closed cubic spline in shape space"."""
    words = []
    if plan.options.get("period") is not None:
        words.append("closed")
    if plan.options.get("adaptive") is not None:
        words.append("adaptive")
    words += [plan.options.get("spline", "cubic"), "spline"]
    if plan.space == "flat":
        words.append("for each signal")
    elif plan.space == "motion":
        words.append("in the file's coordinates")
    elif is_track(fit.series):
        words.append(f"on {plan.space}")
    else:
        words.append(f"in {plan.space} space")
    return " ".join(words)


def _spline_lines(plan: Plan, fit: IndividualFit) -> _Lines:
    """Describe the fit of a shape or a track."""
    spline = getattr(fit.curve_model, "shape_model_", fit.curve_model)
    lines = {"confidence": ""}
    if fit.series.confidence is not None and not is_track(fit.series):
        lines["confidence"] = "not used as weights; --space motion uses them"
    lines["model"] = _describe_spline(plan, fit)
    if plan.space == "SE(3)":
        sharing = "each with its own" if "adaptive" in plan.options else "under one"
        lines["model"] += f", rotation and position {sharing} smoothing"
    lines["smoothing"] = "none" if spline.smoothing_ is None else f"{spline.smoothing_:.3g}"
    lines["df"] = f"{spline.df_:.2f}"
    if spline.knots is None:
        lines["cutoff"] = _format_frequency(spline.cutoff_, fit)
    if plan.options.get("knots") == "auto":
        lines["knots"] = _format_times(spline.knots_)
    if spline.breaks is not None:
        lines["breaks"] = _format_times(spline.breaks_)
    if spline.smoothing in ("auto", "blocks"):
        lines["correlation"] = _describe_correlation(spline)
    lines["iterations"] = f"{spline.n_iter_}{_convergence_note(spline)}"
    lines["R²"] = f"{fit.model.score(fit.times, fit.points, fit.weights):.4f}"
    lines["residual"] = _describe_residuals(plan, fit)
    if fit.is_bonded:
        lines["bonds"] = _describe_bonds(fit)
    if spline.loss == "robust":
        is_seen = ~np.isnan(fit.points).reshape(len(fit.points), -1).all(axis=1)
        lines["rejected"] = _format_share(is_seen & _rejected(fit, spline), "frame")
    if np.isnan(fit.points).any():
        lines["filled"] = _describe_gaps(fit, spline.max_gap)
    return lines


def _convergence_note(model: Any) -> str:
    return "" if model.converged_ else " (not converged)"


def _describe_correlation(model: Any) -> str:
    is_estimated = isinstance(getattr(model, "correlation", "auto"), str)
    how = "estimated" if is_estimated else "given"
    return f"{model.correlation_:.2f} in the noise, from one frame to the next ({how})"


def _rejected(fit: IndividualFit, model: Any) -> Array:
    """Tell which frames or points the robust loss of a model has rejected."""
    given_weights = 1.0 if fit.weights is None else fit.weights
    return is_rejected(np.asarray(model.weights_), given_weights)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(np.asarray(values) ** 2)))


def _describe_residuals(plan: Plan, fit: IndividualFit) -> str:
    """Give the root mean square residual, in the units that suit the space."""
    if fit.is_bonded:
        return f"{_rms(np.linalg.norm(fit.fitted - fit.points, axis=2)):.4g} Å (RMSD)"
    if fit.is_shape:
        return f"{_rms(fit.model.residuals_):.4g} (RMS geodesic distance)"
    if plan.space == "the sphere":
        arc = _rms(fit.model.residuals_)
        on_earth = _format_metres(arc * EARTH_RADIUS)
        return f"{np.degrees(arc):.4g}° (RMS; {on_earth} on the Earth)"
    # Two rotation matrices differ by 2 sqrt(2) sin(angle / 2) in the Frobenius norm.
    errors = np.asarray(fit.model.predict(fit.times)) - fit.points
    half_sines = np.linalg.norm(errors[:, :3, :3], axis=(1, 2)) / (2 * np.sqrt(2))
    degrees = np.degrees(_rms(2 * np.arcsin(half_sines.clip(max=1))))
    if plan.space == "SO(3)":
        return f"{degrees:.4g}° (RMS)"
    distance = _rms(np.linalg.norm(errors[:, :3, 3], axis=1))
    return f"{degrees:.4g}° in rotation, {distance:.4g} in position (RMS)"


def _describe_bonds(fit: IndividualFit) -> str:
    """Count the bonds, and name the one whose length has the largest error."""
    first, second = fit.model.bonds_.T
    if not len(first):
        return "none found"
    lengths = np.linalg.norm(fit.fitted[:, first] - fit.fitted[:, second], axis=2)
    errors = np.nanmax(np.abs(lengths - fit.model.lengths_), axis=0)
    worst = errors.argmax()
    names = fit.series.names
    pair = _format_names([f"{names[first[worst]]} to {names[second[worst]]}"])
    return f"{len(first):,} held; the worst, {pair}, is off by up to {errors[worst]:.2g} Å"


def _describe_gaps(fit: IndividualFit, max_gap: Any) -> str:
    """Count the missing points that were filled in, and those that were left empty."""
    order = np.argsort(fit.times, kind="stable")
    missing = np.isnan(fit.series.points[fit.frames[order]]).any(axis=2)
    filled = np.asarray(missing & ~missing.all(axis=0))
    left_empty = ""
    if max_gap is not None:
        empty = np.isnan(fit.fitted[order]).reshape(*filled.shape, -1).any(axis=2)
        points = _format_count(int(np.sum(filled & empty)), "point")
        left_empty = f"; --max-gap leaves {points} empty"
        filled = filled & ~empty
    text = _format_share(filled, "point")
    if filled.any():
        text += f"; the longest gap is {_format_count(_longest_run(filled), 'frame')}"
    return text + left_empty


def _longest_run(mask: Array) -> int:
    """Return the length of the longest run of True down any column."""
    rows = np.arange(1, len(mask) + 1)[:, None]
    last_false = np.maximum.accumulate(np.where(mask, 0, rows), axis=0)
    return int((rows - last_false).max())


# Signals, motions, studies and states.


def _signals_table(fit: IndividualFit) -> pd.DataFrame:
    """Return a row for the spline of each signal."""
    signals = fit.points.reshape(len(fit.points), -1).T
    rows = []
    for name, model, values in zip(fit.model.names, fit.model.models, signals, strict=True):
        row = {"signal": name, "df": model.df_, "residual": _rms(model.residuals_)}
        row["cutoff"] = _format_frequency(model.cutoff_, fit) or "none"
        if model.breaks is not None:
            row["breaks"] = _format_times(model.breaks_)
        if model.knots == "auto":
            row["knots"] = _format_times(model.knots_)
        if model.smoothing in ("auto", "blocks"):
            row["correlation"] = round(model.correlation_, 2)
        if model.loss == "robust":
            row["rejected"] = np.sum(_rejected(fit, model) & ~np.isnan(values))
        row["missing"] = np.isnan(values).sum()
        rows.append(row)
    return pd.DataFrame(rows)


def _motion_lines(fit: IndividualFit) -> _Lines:
    """Describe the fit of a motion."""
    model = fit.model
    names = np.array(fit.series.names, dtype=object)
    lines = {"model": "motion"}
    if fit.series.confidence is not None:
        lines["model"] += ", weighted by confidence"
    lines["model"] += _convergence_note(model)
    noise = np.asarray(model.noise_)
    noisiest = np.argmax(np.nan_to_num(noise))
    lines["noise"] = (
        f"{np.nanmedian(noise):.3g} (median standard deviation); most in "
        f"{_format_names([names[noisiest]])}, {noise[noisiest]:.3g}"
    )
    if model.cutoff is not None:
        lines["cutoff"] = _format_frequency(model.cutoff_, fit)
    lines["correlation"] = _describe_correlation(model)
    lines["filled"] = _describe_gaps(fit, model.max_gap)
    missing = np.isnan(fit.points).any(axis=2)
    is_seldom_seen = (missing.mean(axis=0) > _SELDOM_SEEN) & ~missing.all(axis=0)
    if is_seldom_seen.any():
        listed = _format_names(names[is_seldom_seen].tolist())
        lines["seldom seen"] = (
            f"{listed}: over {_SELDOM_SEEN:.0%} filled in, so not reliable"
        )
    lines["rejected"] = _format_share(~missing & _rejected(fit, model), "point")
    lines["swapped"] = _describe_swaps(model.swaps_, names)
    return lines


def _describe_swaps(swaps: list[Any], names: Array) -> str:
    texts = [
        f"{names[swap.first]} with {names[swap.second]} from {_format_time(swap.start)} to "
        f"{_format_time(swap.stop)}"
        for swap in swaps
    ]
    if len(texts) > _MAX_SWAPS:
        shown = texts[: _MAX_SWAPS - 1]
        texts = [*shown, f"{len(texts) - len(shown)} more"]
    return "; ".join(texts) or "none"


def _study_lines(plan: Plan, fit: IndividualFit, subjects: Subjects) -> _Lines:
    """Describe the fit of a mixed model."""
    lines = {"pooled": ""}  # This removes the advice to use --subject.
    if subjects.labels is None:
        lines["specimens"] = f"{len(fit.frames):,}, each seen once"
    else:
        _, counts = np.unique(subjects.labels, return_counts=True)
        visits = " to ".join(map(str, np.unique([counts.min(), counts.max()])))
        lines["subjects"] = f"{len(counts):,}, with {visits} visits each"
    lines["model"] = f"mixed {_describe_spline(plan, fit)}"
    if plan.space == "flat":
        return lines

    rows = fit.predictable_rows
    times = fit.times[rows]
    points = fit.points[rows]
    if plan.space == "motion":
        points = points.reshape(len(points), -1)
    weights = None if fit.weights is None else fit.weights[rows]
    full = fit.model.score(times, points, **subjects.keywords(rows), sample_weight=weights)
    mean = fit.model.score(times, points, sample_weight=weights)
    if subjects.labels is None:
        lines["R²"] = f"{full:.4f} with the covariates, {mean:.4f} with time alone"
    else:
        lines["R²"] = (
            f"{full:.4f} for the subjects' curves, {mean:.4f} for the population's"
        )
    return lines


def _show_study_tables(plan: Plan, fit: IndividualFit, subjects: Subjects) -> None:
    """Print the tests and effects of the covariates, and each subject's pace."""

    def show_for_each_model(table_of: Callable[[Any], pd.DataFrame]) -> None:
        if plan.space != "flat":
            _show_table(table_of(fit.model))
            return
        tables = dict(zip(fit.model.names, map(table_of, fit.model.models), strict=True))
        _show_table(pd.concat(tables, names=["signal"]).reset_index(level=0))

    if plan.covariates:
        show_for_each_model(anova_table)
        show_for_each_model(
            partial(effects_table, times=fit.times, covariates=subjects.covariates)
        )
    if plan.pace:
        show_for_each_model(partial(pace_table, subjects=subjects))


def _show_states(states: StateSegmenter) -> None:
    """Print the states, and the first transitions between them."""
    transitions = states.transitions_
    n_states = len(states.occupancy_)
    show("states", f"{n_states}, with {_format_count(len(transitions), 'transition')}")
    columns = {
        "state": range(n_states),
        "share of time": [f"{share:.1%}" for share in states.occupancy_],
        "mean dwell": states.dwell_times_,
    }
    _show_table(pd.DataFrame(columns))
    if len(transitions):
        first = transitions.head(_MAX_TIMES)
        times = [_format_time(time) for time in first["time"].to_numpy()]
        _show_table(first.assign(time=times))
    if len(transitions) > _MAX_TIMES:
        print(
            f"These are the first {_MAX_TIMES}. A table as --output has every frame's "
            "state."
        )


# Hints. The thresholds are judgements, and decide only whether a line is printed.

_HINT_FRAMES = 12, 5000
"""The fewest and the most complete frames from which a motion is recognised."""

_MIN_DISTINCT_TIMES = 0.9
"""With a smaller share of distinct times, the frames are replicates and no motion."""

_MIN_CENTROID_VARIANCE = 1e-8
"""If the centroid varies by less than this share of the squared size, it is fixed."""

_MAX_CENTROID_STEP = 0.5
"""The centroid's mean squared step, over its variance. Independent positions give 2."""

_MAX_SHAPE_STEP = 0.25
"""The median squared step of the centred landmarks, over their squared size."""


def _show_hints(plan: Plan, fits: Sequence[IndividualFit]) -> None:
    """Point out flags that would suit the data."""
    source = fits[0].series.source
    if source and not plan.accuracy:
        for name in filter(names_an_accuracy, source.extras):
            accuracy = f"--accuracy {shlex.quote(name)}"
            show("hint", f"{accuracy} would weight each frame by its precision")
    is_body = fits[0].is_shape and not (plan.is_study or plan.keeps_bonds)
    if is_body and all(map(_moves_continuously, fits)):
        show(
            "hint",
            "position and orientation change continuously too; --space motion would smooth "
            "them",
        )


def _moves_continuously(fit: IndividualFit) -> bool:
    """Tell whether the body's position changes, but only a little from frame to frame."""
    min_frames, max_frames = _HINT_FRAMES
    order = np.argsort(fit.times, kind="stable")
    points = fit.points[order[:max_frames]]
    points = points[~np.isnan(points).any(axis=(1, 2))]
    has_replicates = len(np.unique(fit.times)) < _MIN_DISTINCT_TIMES * len(fit.times)
    if has_replicates or len(points) < min_frames or points.shape[2] > 3:
        return False
    centroids = points.mean(axis=1, keepdims=True)
    centred = points - centroids
    squared_size = np.median(np.sum(centred**2, axis=2).mean(axis=1))
    shape_step = np.median(np.sum(np.diff(centred, axis=0) ** 2, axis=2).mean(axis=1))
    centroid_variance = centroids.var(axis=0).sum()
    centroid_step = np.sum(np.diff(centroids, axis=0) ** 2, axis=2).mean()
    return bool(
        centroid_variance > _MIN_CENTROID_VARIANCE * squared_size
        and centroid_step < _MAX_CENTROID_STEP * centroid_variance
        and shape_step < _MAX_SHAPE_STEP * squared_size
    )


# Formats of single values.


def _format_names(names: Sequence[str]) -> str:
    """List names, with the middle of a long list left out and control codes escaped."""
    if len(names) > _MAX_NAMES:
        names = [*names[:_FIRST_NAMES], "...", *names[-_LAST_NAMES:]]
    return ", ".join(name if name.isprintable() else repr(name) for name in names)


def _format_count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _format_share(mask: Array, noun: str) -> str:
    return f"{_format_count(mask.sum(), noun)} ({mask.mean():.1%})"


def _format_metres(metres: float) -> str:
    if metres < _METRES_PER_KM:
        return f"{metres:.4g} m"
    return f"{metres / _METRES_PER_KM:.4g} km"


def _format_frequency(cutoff: float, fit: IndividualFit) -> str:
    """Give a cutoff in hertz for seconds or less, and otherwise in the times' own unit."""
    if not 0 < cutoff < np.inf:
        return ""
    unit = time_unit(fit.series)
    if unit in ("s", "ms", "µs", "ns"):
        return f"{cutoff / float(SECONDS[unit]):.3g} Hz"
    return f"{cutoff:.3g} cycles per {unit or 'unit of time'}"


def _format_time(time: object) -> str:
    if isinstance(time, np.datetime64 | np.timedelta64):
        return str(format_times(np.array([time]))[0])
    if not isinstance(time, float):
        return str(time)
    if abs(time) < _LARGE_TIME:
        return f"{time:.6g}"
    return f"{time:.3f}".rstrip("0").rstrip(".")


def _format_times(times: Array) -> str:
    if not len(times):
        return "none"
    text = ", ".join(_format_time(time) for time in np.asarray(times)[:_MAX_TIMES])
    if len(times) > _MAX_TIMES:
        text += f" and {len(times) - _MAX_TIMES:,} more"
    return text
