"""Read the command's file, and decide what to fit to it.

Several things can be settled only once the file is read: the space, the defaults that suit
its format, and the meaning of the flags' times, durations and frequencies.
"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.conflicts import ways_of_fixing
from geomstats_splines._base.messages import message_of
from geomstats_splines._base.times import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.messages import FIT_OPTIONS, READ_OPTIONS, flag, tell
from geomstats_splines._cli.parsing import Hertz, clash_with_space, given, is_study
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._formats.slicer import SlicerSource
from geomstats_splines.io._formats.tps import TpsSource
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._reading import read_individuals
from geomstats_splines.io._tables.columns import CoordinatesError
from geomstats_splines.io._tables.header import EmptyError
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._units import time_unit

_TRACK_SPACES = {2: "the sphere", 4: "SO(3)", 7: "SE(3)"}
"""The space of a track, by its number of columns."""

_MOTION_DEFAULTS = {"space": "motion", "missing": "omit", "loss": "robust"}
"""For the files of capture and tracking programs, which have gaps and outliers."""

_MIN_SHAPE_LANDMARKS = 3
"""Fewer landmarks have no shape."""


@dataclass(frozen=True)
class Plan:
    """What to fit.

    Attributes
    ----------
    data : str
        The name of the data, for messages.
    space : str
        A value of ``--space``, or the space of a track.
    options : dict
        The keywords of the estimator.
    assumed : str
        Which defaults the file's format has changed, for the summary.
    accuracy, decimal, subject, covariates, pace
        As the flags of these names give them.
    n_states : int, "auto" or None
        The value of ``--states``.
    keeps_bonds : bool
        Whether the data are a molecule whose bonds are to be held.
    """

    data: str
    space: str
    options: dict[str, Any]
    assumed: str
    accuracy: str | None
    decimal: str | None
    subject: str | None
    covariates: Sequence[str]
    pace: bool
    n_states: int | str | None
    keeps_bonds: bool

    @property
    def is_study(self) -> bool:
        """Whether the frames are of many subjects or specimens, for a mixed model."""
        return bool(self.subject or self.covariates)


def read(args: Namespace) -> dict[str, LandmarkSeries]:
    """Return the individuals of the file by name, or else the embedded peptide."""
    if not args.file:
        return {"": _embedded_peptide(args)}
    if suffix_of(args.file) == ".mot" and not args.space:  # OpenSim's joint angles.
        args.space = "flat"
    are_signals = args.space == "flat"
    options = ReadOptions(
        **given(args, (*READ_OPTIONS, "covariates", "accuracy")),
        unwrap=not args.no_unwrap,
        verbose=True,
        track=False if args.space else None,
        signals=are_signals,
    )
    try:
        return read_individuals(args.file, options)
    except CoordinatesError as error:
        if are_signals or isinstance(error, EmptyError):
            raise
        advice = "; if these are plain signals, such as angles or scores, give --space flat"
        raise ValueError(message_of(error) + advice) from error


def _embedded_peptide(args: Namespace) -> LandmarkSeries:
    """Return the example data, unless a flag shows that a file was meant."""
    from geomstats_splines.datasets import load_peptide, load_peptide_topology

    file_options = list(given(args, (*READ_OPTIONS, "accuracy")))
    if file_options:
        raise ValueError(
            f"{flag(file_options[0])} says how to read a file; name the FILE too"
        )
    names, bonds = load_peptide_topology()
    return LandmarkSeries(*load_peptide(), tuple(names), bonds)


def seen_points(series: LandmarkSeries) -> Array:
    """Tell which points have all of their coordinates, shape=[n_frames, k_landmarks]."""
    return np.all(~np.isnan(series.points), axis=2)


def is_track(series: LandmarkSeries) -> bool:
    """Tell whether a series holds the columns of a direction, a rotation or a pose."""
    return series.source is not None and series.source.track


def is_on_earth(series: LandmarkSeries) -> bool:
    """Tell whether a track is of latitudes and longitudes, and not of unit vectors."""
    return isinstance(_file_source(series), TableSource) and series.points.shape[2] == 2


def _file_source(series: LandmarkSeries) -> Any:
    """Return the source of the whole file that a series may be a part of."""
    return getattr(series.source, "whole", series).source


def make_plan(args: Namespace, individuals: dict[str, LandmarkSeries]) -> Plan:
    """Fill in the defaults of the file's format, and refuse flags that it cannot take."""
    series = next(iter(individuals.values()))
    _check_specimens(args, series)
    _convert_times(args, series)
    options = given(args, ("space", *FIT_OPTIONS))

    motion_kind = _kind_of_motion(args, individuals)
    defaults = {}
    if motion_kind:
        defaults = {k: v for k, v in _MOTION_DEFAULTS.items() if k not in options}
    options = defaults | options
    assumed = " ".join(f"{flag(name)} {value}" for name, value in defaults.items())
    if assumed:
        assumed += f", as for any {motion_kind}"

    _, k_landmarks, dim = series.points.shape
    space = options.pop("space", _TRACK_SPACES[dim] if is_track(series) else "shape")
    clash = clash_with_space(args, space)
    if clash:
        if k_landmarks < _MIN_SHAPE_LANDMARKS:
            clash = clash.replace("--space shape", "--space flat")
        if motion_kind:
            clash = f"a {motion_kind} is fitted as a motion, and {clash}"
        raise ValueError(f"{args.file or 'the embedded peptide'}: {clash}")
    _add_defaults(args, series, space, options)

    is_molecule = series.source is None or _file_source(series).unit == "Å"
    is_shape = space in ("shape", "size-and-shape")
    return Plan(
        data=str(args.file or "embedded peptide (simulated)"),
        space=space,
        options=options,
        assumed=assumed,
        accuracy=args.accuracy,
        decimal=args.decimal,
        subject=args.subject,
        covariates=args.covariates or (),
        pace=bool(args.pace),
        n_states=args.states,
        keeps_bonds=is_molecule and is_shape and not args.no_bonds,
    )


def _check_specimens(args: Namespace, series: LandmarkSeries) -> None:
    """Refuse or warn of a file of specimens that come without times."""
    source = _file_source(series)
    if isinstance(source, SlicerSource) and not source.table:
        raise ValueError(
            f"{args.file}: this file of 3D Slicer holds one specimen; give a table that "
            "names each specimen's file beside its time, under a header such as 'file,time'"
        )
    if isinstance(source, TpsSource) and not args.times:
        remedy = "give a table of their times with --times FILE"
        tell("warning", f"{args.file}: specimens are fitted in the file's order; {remedy}")


def _kind_of_motion(args: Namespace, individuals: dict[str, LandmarkSeries]) -> str:
    """Name the kind of a file that is fitted as a motion by default, or return ""."""
    if args.space == "flat":
        return ""
    series = next(iter(individuals.values()))
    if series.source and series.source.program:
        return f"{series.source.program} file"
    most_landmarks = max(len(each.names) for each in individuals.values())
    if most_landmarks < _MIN_SHAPE_LANDMARKS and not (args.space or is_track(series)):
        return "file of one or two points"
    return ""


def _add_defaults(
    args: Namespace, series: LandmarkSeries, space: str, options: dict[str, Any]
) -> None:
    """Add the keywords that suit the kind of data, where the user has not chosen."""
    is_track_or_signals = is_track(series) or space == "flat"
    are_specimens = series.source is not None and series.source.specimens
    if args.missing_code or args.min_confidence or are_specimens or is_track_or_signals:
        options.setdefault("missing", "omit")
    if args.no_rigid:
        options["rigid"] = False
    if is_study(args):
        return
    if space == "motion":
        options.pop("smoothing", None)  # It can only be "auto", which a motion always is.
    if is_track_or_signals and not ways_of_fixing(options):
        options.setdefault("smoothing", "auto")
        if space == "SE(3)":  # Rotation and position then each get their own lambda.
            options["adaptive"] = True
        elif space == "the sphere" and args.period is None:
            options.setdefault("spline", "tension")  # It crosses long gaps nearly straight.


# The flags' times, durations and frequencies, in the terms of the file's times. The kind of
# a numpy dtype is "M" for dates and "m" for durations.


def _convert_times(args: Namespace, series: LandmarkSeries) -> None:
    """Replace each such argument by what the library takes for this series."""
    for name, value in given(args, ("period", "max_gap", "step")).items():
        setattr(args, name, _convert_duration(name, value, series))
    if isinstance(args.cutoff, Hertz):
        args.cutoff = args.cutoff * float(_seconds_per_unit("cutoff", series))
    if isinstance(args.breaks, list):
        args.breaks = _parse_breaks(args.breaks, series)


def _seconds_per_unit(name: str, series: LandmarkSeries) -> Decimal:
    """Return the seconds in the file's unit of time, which the option ``name`` needs."""
    unit = time_unit(series)
    if unit not in SECONDS:
        raise ValueError(
            f"these times are plain numbers, so {flag(name)} is one, in their unit"
        )
    return SECONDS[unit]


def _convert_duration(name: str, value: Any, series: LandmarkSeries) -> Any:
    """Return a duration if the times are dates or durations, and otherwise a number."""
    needs_duration = series.times.dtype.kind in "mM"
    is_number = isinstance(value, float)
    if needs_duration and is_number:
        raise ValueError(
            f"these times need a unit for {flag(name)}, as in 365.25D, 24h or 1.2s"
        )
    if needs_duration or is_number:
        return value
    nanoseconds = Decimal(int(value / np.timedelta64(1, "ns")))
    return float(nanoseconds * SECONDS["ns"] / _seconds_per_unit(name, series))


def _parse_breaks(texts: list[str], series: LandmarkSeries) -> Array:
    """Read times of the series' own kind."""
    kind = series.times.dtype.kind
    source = _file_source(series)
    try:
        if kind == "M" and not getattr(source, "nanoseconds", False):
            zone = getattr(source, "zone", None) or "UTC"
            return np.array([_parse_date(text, zone) for text in texts])
        if kind == "m":
            return pd.to_timedelta([_with_unit(text) for text in texts]).to_numpy()
        numbers = pd.to_numeric(np.array(texts, dtype=object))
        return numbers.astype("M8[ns]") if kind == "M" else numbers
    except ValueError:
        example = {"M": "2024-01-31T13:05", "m": "13:05:00"}.get(kind, "12.5")
        raise ValueError(
            f"--breaks takes auto, or times of the file's kind such as {example}; got "
            f"{','.join(texts)!r}"
        ) from None


def _parse_date(text: str, zone: Any) -> np.datetime64:
    """Return a date in UTC. If the text names no time zone, it is in the given one."""
    date = pd.to_datetime(text, format="ISO8601")
    if not date.tz:
        date = date.tz_localize(zone)
    return date.tz_convert(None).to_numpy()


def _with_unit(text: str) -> str:
    """Mark a bare number as seconds, since pandas would read it as nanoseconds."""
    is_bare_number = text[-1:].isdigit() and ":" not in text
    return f"{text}s" if is_bare_number else text
