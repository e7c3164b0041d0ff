"""The summary that the command prints."""

import shlex
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines import StateSegmenter
from geomstats_splines._base.times import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.models import Subjects, effects, tests
from geomstats_splines._cli.reading import Plan, is_track
from geomstats_splines._smoothing.robust import is_rejected
from geomstats_splines.io._screening import pooling
from geomstats_splines.io._spherical import EARTH_RADIUS
from geomstats_splines.io._tables.columns import names_an_accuracy
from geomstats_splines.io._tables.text import fold
from geomstats_splines.io._tables.times import format_times
from geomstats_splines.io._units import time_unit

_Lines = dict[str, str]
_MOST_LISTED = 20
_KINDS = {"period": "closed", "adaptive": "adaptive"}
_SELDOM_SEEN = 0.8
"""A landmark that is missing in a greater share of the frames gets a line of its own."""


def show(label: str, value: object) -> None:
    """Print one line of the summary."""
    print(f"{label:<12}{value}")


def report(plan: Plan, fits: Sequence[IndividualFit]) -> None:
    """Print what was read and, for each individual, what was fitted."""
    source, several = fits[0].series.source, len(fits) > 1
    size = f"{len(fits)} individuals" if several else f"{len(fits[0].series.times)} frames"
    extras = source.extras if source else ()
    used = {fold(name or "") for name in (plan.accuracy, plan.subject, *plan.covariates)}
    numbered = source is not None and source.frames_for_times
    _show_all(
        {
            "data": f"{plan.data}: {size}",
            "times": "the file has none, so frames stand in for them" * numbered,
            **dict(source.notes if source else ()),
            "not fitted": _listed([name for name in extras if fold(name) not in used]),
            "defaults": plan.assumed,
        }
    )
    for fit in fits:
        if several:
            print()
        lines = _of_series(fit, several) | fit.notes
        if fit.subjects:
            _show_all(lines | _of_population(plan, fit, fit.subjects))
            _show_tests(plan, fit, fit.subjects)
        elif plan.space == "flat":
            _show_all(lines | {"model": f"{_kind(plan)} {_where(plan, fit)}"})
            _show_table(_of_signals(fit))
        elif plan.space == "motion":
            _show_all(lines | _of_motion(fit))
        else:
            _show_all(lines | _of_spline(plan, fit))
        if fit.states:
            _show_states(fit.states)
    for name in [] if plan.accuracy else filter(names_an_accuracy, extras):
        show("hint", f"--accuracy {shlex.quote(name)} would trust precise fixes more")
    is_body = fits[0].of_shapes and not (plan.is_study or plan.keeps_bonds)
    if is_body and all(map(_moves_steadily, fits)):
        show(
            "hint",
            "the frames' placement is continuous too; --space motion would smooth it",
        )


def _of_population(plan: Plan, fit: IndividualFit, subjects: Subjects) -> _Lines:
    lines = {"pooled": ""}
    if subjects.labels is None:
        lines["specimens"] = f"{len(fit.frames):,}, each seen once"
    else:
        counts = np.unique(subjects.labels, return_counts=True)[1]
        visits = " to ".join(map(str, np.unique([counts.min(), counts.max()])))
        lines["subjects"] = f"{len(counts):,}, with {visits} visits each"
    lines["model"] = f"mixed {_kind(plan)} {_where(plan, fit)}"
    if plan.space == "flat":
        return lines
    rows = fit.known
    y = fit.points.reshape(len(fit.points), -1) if plan.space == "motion" else fit.points
    weights = None if fit.weights is None else fit.weights[rows]
    own, shared = (
        fit.model.score(fit.times[rows], y[rows], **given, sample_weight=weights)
        for given in (subjects.given(rows), {})
    )
    lines["R²"] = f"{own:.4f} for the subjects' curves, {shared:.4f} for the population's"
    if subjects.labels is None:
        lines["R²"] = f"{own:.4f} with the covariates, {shared:.4f} with time alone"
    return lines


def _show_tests(plan: Plan, fit: IndividualFit, subjects: Subjects) -> None:
    """Print the tests and effects of the covariates, and each subject's pace."""

    def paces(model: Any) -> pd.DataFrame:
        labels = [
            each for each in dict.fromkeys(subjects.labels) if each in model.subjects_
        ]
        return model.pace_.loc[labels].reset_index()

    makers: list[Callable[[Any], pd.DataFrame]] = []
    if plan.covariates:
        makers += [tests, lambda model: effects(model, fit.times, subjects.covariates)]
    if plan.pace:
        makers.append(paces)
    for make in makers:
        if plan.space == "flat":
            tables = dict(zip(fit.model.names, map(make, fit.model.models), strict=True))
            _show_table(pd.concat(tables, names=["signal"]).reset_index(level=0))
        else:
            _show_table(make(fit.model))


def _show_table(table: pd.DataFrame) -> None:
    print(f"\n{table.to_string(index=False, float_format='{:.4g}'.format)}\n")


def _of_signals(fit: IndividualFit) -> pd.DataFrame:
    values, rows = fit.points.reshape(len(fit.points), -1), []
    given = 1.0 if fit.weights is None else fit.weights
    for name, model, y in zip(fit.model.names, fit.model.models, values.T, strict=True):
        row = {"signal": name, "df": model.df_, "residual": _rms(model.residuals_)}
        row["cutoff"] = _frequency(model.cutoff_, fit) or "none"
        if model.breaks is not None:
            row["breaks"] = _times(model.breaks_)
        if model.knots == "auto":
            row["knots"] = _times(model.knots_)
        if model.smoothing in ("auto", "blocks"):
            row["correlation"] = round(model.correlation_, 2)
        if model.loss == "robust":
            rejected = is_rejected(np.asarray(model.weights_), given) & ~np.isnan(y)
            row["rejected"] = rejected.sum()
        rows.append(row | {"missing": np.isnan(y).sum()})
    return pd.DataFrame(rows)


def _kind(plan: Plan) -> str:
    """Name the spline, as in "closed cubic spline"."""
    words = [word for key, word in _KINDS.items() if plan.options.get(key) is not None]
    return " ".join([*words, plan.options.get("spline", "cubic"), "spline"])


def _where(plan: Plan, fit: IndividualFit) -> str:
    if plan.space == "flat":
        return "for each signal"
    if plan.space == "motion":
        return "in the file's coordinates"
    return f"on {plan.space}" if is_track(fit.series) else f"in {plan.space} space"


def _show_all(lines: _Lines) -> None:
    for label, value in lines.items():
        if value:
            show(label, value)


def _listed(names: Sequence[str]) -> str:
    shown = [*names[:4], "...", *names[-3:]] if len(names) > 8 else names
    return ", ".join(name if name.isprintable() else repr(name) for name in shown)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _of_series(fit: IndividualFit, several: bool) -> _Lines:
    series = fit.series
    n_frames, k_landmarks, dim = series.points.shape
    labels, n_pooled = pooling(series)
    lines = {"individual": _listed([fit.name]) + f": {n_frames} frames" * several}
    if fit.space == "flat":
        lines["signals"] = f"{k_landmarks * dim}: {_listed(fit.model.names)}"
    elif not is_track(series):
        lines["landmarks"] = f"{k_landmarks} in {dim}D: {_listed(series.names)}"
    if labels:
        lines["pooled"] = (
            f"{n_pooled} series; --by {','.join(labels)} would fit each by itself"
            + f", and --subject {labels[0]} as a population" * (len(labels) == 1)
        )
    if unseen := n_frames - len(fit.frames):
        lines["left empty"] = (
            f"{_count(unseen, 'frame')} before the first sighting or after the last"
        )
    return lines


def _of_spline(plan: Plan, fit: IndividualFit) -> _Lines:
    model, options = getattr(fit.curve_model, "shape_model_", fit.curve_model), plan.options
    where = _where(plan, fit)
    if plan.space == "SE(3)":
        shared = "each with its own" if "adaptive" in options else "under one"
        where += f", rotation and position {shared} smoothing"
    scored = fit.series.confidence is not None and not is_track(fit.series)
    return {
        "confidence": "not used as weights; --space motion uses them" * scored,
        "model": f"{_kind(plan)} {where}",
        "smoothing": "none" if model.smoothing_ is None else f"{model.smoothing_:.3g}",
        "df": f"{model.df_:.2f}",
        "cutoff": _frequency(model.cutoff_, fit) if model.knots is None else "",
        "knots": _times(model.knots_) if options.get("knots") == "auto" else "",
        "breaks": "" if model.breaks is None else _times(model.breaks_),
        "correlation": _correlation(model) * (model.smoothing in ("auto", "blocks")),
        "iterations": f"{model.n_iter_}{'' if model.converged_ else ' (not converged)'}",
        "R²": f"{fit.model.score(fit.times, fit.points, fit.weights):.4f}",
        "residual": _residual(plan, fit),
        "bonds": _bonds(fit) if fit.is_bonded else "",
        "rejected": _rejected_frames(fit, model) if model.loss == "robust" else "",
        "filled": _filled(fit, model.max_gap) if np.isnan(fit.points).any() else "",
    }


def _times(times: Array) -> str:
    shown = [_time(time) for time in np.asarray(times)[:_MOST_LISTED]]
    more = f" and {len(times) - len(shown):,} more" if len(times) > len(shown) else ""
    return ", ".join(shown) + more or "none"


def _frequency(cutoff: float, fit: IndividualFit) -> str:
    """Give a cutoff in hertz where the times are a clock's, and else in their own unit."""
    if not 0 < cutoff < np.inf:
        return ""
    if (unit := time_unit(fit.series)) in ("s", "ms", "µs", "ns"):
        return f"{cutoff / float(SECONDS[unit]):.3g} Hz"
    return f"{cutoff:.3g} cycles per {unit or 'unit of time'}"


def _bonds(fit: IndividualFit) -> str:
    """Count the bonds, and name the one that the output keeps worst."""
    (first, second), names = fit.model.bonds_.T, fit.series.names
    if not len(first):
        return "none found"
    points = fit.fitted
    lengths = np.linalg.norm(points[:, first] - points[:, second], axis=2)
    errors = np.nanmax(np.abs(lengths - fit.model.lengths_), axis=0)
    worst = errors.argmax()
    pair = _listed([f"{names[first[worst]]} to {names[second[worst]]}"])
    return f"{len(first):,} held; the worst, {pair}, is off by up to {errors[worst]:.2g} Å"


def _show_states(states: StateSegmenter) -> None:
    transitions, count = states.transitions_, len(states.occupancy_)
    show("states", f"{count}, with {_count(len(transitions), 'transition')}")
    shares = [f"{share:.1%}" for share in states.occupancy_]
    columns = {"share of time": shares, "mean dwell": states.dwell_times_}
    _show_table(pd.DataFrame({"state": range(count), **columns}))
    if len(transitions):
        listed = transitions.head(_MOST_LISTED)
        _show_table(listed.assign(time=[*map(_time, listed["time"].to_numpy())]))
    if len(transitions) > _MOST_LISTED:
        print(
            f"These are the first {_MOST_LISTED}. A table as --output has every frame's "
            f"state."
        )


def _rejected_frames(fit: IndividualFit, model: Any) -> str:
    seen = ~np.isnan(fit.points).reshape(len(fit.points), -1).all(axis=1)
    given = 1.0 if fit.weights is None else fit.weights
    rejected = seen & is_rejected(np.asarray(model.weights_), given)
    return f"{_count(rejected.sum(), 'frame')} ({rejected.mean():.1%})"


def _on_earth(arc: float) -> str:
    metres = arc * EARTH_RADIUS
    return f"{metres:.4g} m" if metres < 1000 else f"{metres / 1000:.4g} km"


def _correlation(model: Any) -> str:
    how = "found" if isinstance(getattr(model, "correlation", ""), str) else "given"
    return f"{model.correlation_:.2f} in the noise, from one frame to the next ({how})"


def _rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(np.asarray(values) ** 2)))


def _residual(plan: Plan, fit: IndividualFit) -> str:
    if fit.is_bonded:
        return f"{_rms(np.linalg.norm(fit.fitted - fit.points, axis=2)):.4g} Å (RMSD)"
    if fit.of_shapes:
        return f"{_rms(fit.model.residuals_):.4g} (RMS geodesic distance)"
    if plan.space == "the sphere":
        arc = _rms(fit.model.residuals_)
        return f"{np.degrees(arc):.4g}° (RMS; {_on_earth(arc)} on the Earth)"
    errors = np.asarray(fit.model.predict(fit.times)) - fit.points
    chords = np.linalg.norm(errors[:, :3, :3], axis=(1, 2)) / np.sqrt(8)
    angle = f"{np.degrees(_rms(2 * np.arcsin(chords.clip(max=1)))):.4g}°"
    if plan.space == "SO(3)":
        return f"{angle} (RMS)"
    distance = _rms(np.linalg.norm(errors[:, :3, 3], axis=1))
    return f"{angle} in rotation, {distance:.4g} in position (RMS)"


def _of_motion(fit: IndividualFit) -> _Lines:
    model, names = fit.model, np.array(fit.series.names, dtype=object)
    missing = np.isnan(fit.points).any(axis=2)
    never, noise = missing.all(axis=0), np.asarray(model.noise_)
    given = np.ones(missing.shape) if fit.weights is None else fit.weights
    rejected = ~missing & is_rejected(np.asarray(model.weights_), given)
    swaps = [
        f"{names[swap.first]} with {names[swap.second]} from {_time(swap.start)} to "
        f"{_time(swap.stop)}"
        for swap in model.swaps_
    ]
    swaps = [*swaps[:3], f"{len(swaps) - 3} more"] if len(swaps) > 4 else swaps
    worst = np.argmax(np.nan_to_num(noise))
    rare = names[(missing.mean(axis=0) > _SELDOM_SEEN) & ~never].tolist()
    return {
        "model": "motion"
        + ", weighted by confidence" * (fit.series.confidence is not None)
        + " (not converged)" * (not model.converged_),
        "noise": f"{np.nanmedian(noise):.3g} (median standard deviation); most in "
        f"{_listed([names[worst]])}, {noise[worst]:.3g}",
        "cutoff": "" if model.cutoff is None else _frequency(model.cutoff_, fit),
        "correlation": _correlation(model),
        "filled": _filled(fit, model.max_gap),
        "seldom "
        "seen": f"{_listed(rare)}: over {_SELDOM_SEEN:.0%} filled in, so not reliable"
        * bool(rare),
        "rejected": _share(rejected, rejected.size),
        "swapped": "; ".join(swaps) or "none",
    }


def _share(flags: Array, total: int) -> str:
    return f"{_count(flags.sum(), 'point')} ({flags.sum() / total:.1%})"


def _filled(fit: IndividualFit, max_gap: Any) -> str:
    order = np.argsort(fit.times, kind="stable")
    missing = np.isnan(fit.series.points[fit.frames[order]]).any(axis=2)
    gaps = np.asarray(missing & ~missing.all(axis=0))
    left = ""
    if max_gap is not None:
        empty = np.isnan(fit.fitted[order]).reshape(*gaps.shape, -1).any(axis=2)
        left = f"; --max-gap leaves {_count(int(np.sum(gaps & empty)), 'point')} empty"
        gaps = gaps & ~empty
    longest = f"; the longest gap is {_count(_longest_run(gaps), 'frame')}"
    return _share(gaps, gaps.size) + (longest if gaps.any() else "") + left


def _time(time: object) -> str:
    if isinstance(time, np.datetime64 | np.timedelta64):
        return str(format_times(np.array([time]))[0])
    if isinstance(time, float):  # Six digits, or milliseconds for a count since 1970.
        return f"{time:.6g}" if abs(time) < 1000 else f"{time:.3f}".rstrip("0").rstrip(".")
    return str(time)


def _longest_run(flags: Array) -> int:
    rows = np.arange(1, len(flags) + 1)[:, None]
    return int((rows - np.maximum.accumulate(np.where(flags, 0, rows), axis=0)).max())


def _moves_steadily(fit: IndividualFit) -> bool:
    """Tell whether each frame lies near the last, in a place that changes with time."""
    order = np.argsort(fit.times, kind="stable")
    points = fit.points[order[:5000]]
    points = points[~np.isnan(points).any(axis=(1, 2))]
    tied = len(np.unique(fit.times)) < 0.9 * len(fit.times)
    if tied or len(points) < 12 or points.shape[2] > 3:
        return False
    centres = points.mean(axis=1, keepdims=True)
    centred, spread = points - centres, centres.var(axis=0).sum()
    size = np.median(np.sum(centred**2, axis=2).mean(axis=1))
    turning = np.median(np.sum(np.diff(centred, axis=0) ** 2, axis=2).mean(axis=1))
    # Placed at random, a frame would be twice the variance away from the last.
    stepping = np.sum(np.diff(centres, axis=0) ** 2, axis=2).mean()
    return bool(spread > 1e-8 * size and stepping < 0.5 * spread and turning < 0.25 * size)
