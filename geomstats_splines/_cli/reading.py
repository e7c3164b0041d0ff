"""Reading the command's file, and settling the options that depend on it.

The times, durations and frequencies of the flags, in the terms of the file's times.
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
from geomstats_splines._cli import parsing
from geomstats_splines._cli.messages import FIT_OPTIONS, READ_OPTIONS, flag, tell
from geomstats_splines._cli.parsing import Hertz, given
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


def convert_times(args: Namespace, series: LandmarkSeries) -> None:
    """Put in each of these arguments' place what the library takes for this series."""
    for name, value in given(args, ("period", "max_gap", "step")).items():
        setattr(args, name, _duration(name, value, series))
    if isinstance(args.cutoff, Hertz):
        args.cutoff = args.cutoff * float(_seconds_in_unit("cutoff", series))
    if isinstance(args.breaks, list):
        args.breaks = _times(args.breaks, series)


def _seconds_in_unit(name: str, series: LandmarkSeries) -> Decimal:
    if (unit := time_unit(series)) not in SECONDS:
        raise ValueError(
            f"these times are plain numbers, so {flag(name)} is one, in their unit"
        )
    return SECONDS[unit]


def _duration(name: str, value: Any, series: LandmarkSeries) -> Any:
    """Return a duration for dates, and else a number."""
    dated, number = series.times.dtype.kind in "mM", isinstance(value, float)
    if dated and number:
        raise ValueError(
            f"these times need a unit for {flag(name)}, as in 365.25D, 24h or 1.2s"
        )
    if dated or number:
        return value
    nanoseconds = Decimal(int(value / np.timedelta64(1, "ns")))
    return float(nanoseconds * SECONDS["ns"] / _seconds_in_unit(name, series))


def _times(texts: list[str], series: LandmarkSeries) -> Array:
    """Read times of the series' kind. A date without a zone has that of the file."""
    kind, source = series.times.dtype.kind, getattr(series.source, "whole", series).source
    try:
        if kind == "M" and not getattr(source, "nanoseconds", False):
            zone = getattr(source, "zone", None) or "UTC"
            dates = (pd.to_datetime(text, format="ISO8601") for text in texts)
            zoned = (date if date.tz else date.tz_localize(zone) for date in dates)
            return np.array([date.tz_convert(None).to_numpy() for date in zoned])
        if kind == "m":
            # pandas would take a bare number for nanoseconds.
            timed = (
                f"{text}s" if text[-1:].isdigit() and ":" not in text else text
                for text in texts
            )
            return pd.to_timedelta(list(timed)).to_numpy()
        numbers = pd.to_numeric(np.array(texts, dtype=object))
        return numbers.astype("M8[ns]") if kind == "M" else numbers
    except ValueError:
        example = {"M": "2024-01-31T13:05", "m": "13:05:00"}.get(kind, "12.5")
        raise ValueError(
            f"--breaks takes auto, or times of the file's kind such as {example}; got "
            f"{','.join(texts)!r}"
        ) from None


TRACKS = {2: "the sphere", 4: "SO(3)", 7: "SE(3)"}
"""The space of a track, by its number of columns."""

_FOR_CAPTURE = {"space": "motion", "missing": "omit", "loss": "robust"}


@dataclass(frozen=True)
class Plan:
    """What to fit: the data's name, the space, and the keywords of its estimator.

    ``assumed`` says which defaults the file's format has changed, and ``accuracy`` names
    the column of standard deviations, which is read with the mark ``decimal``.
    """

    data: str
    space: str
    options: dict[str, Any]
    assumed: str = ""
    accuracy: str | None = None
    decimal: str | None = None
    subject: str | None = None
    covariates: Sequence[str] = ()
    pace: bool = False
    n_states: int | str | None = None
    keeps_bonds: bool = False

    @property
    def is_study(self) -> bool:
        """Whether the frames are of many subjects or specimens, for a mixed model."""
        return bool(self.subject or self.covariates)


def read(args: Namespace) -> dict[str, LandmarkSeries]:
    """Return the individuals of the file, or else the embedded peptide."""
    options = parsing.given(args, READ_OPTIONS)
    if args.file:
        if suffix_of(args.file) == ".mot" and not args.space:  # OpenSim's joint angles.
            args.space = "flat"
        track = False if args.space else None
        options |= {"unwrap": not args.no_unwrap, "verbose": True, "track": track}
        options["signals"] = args.space == "flat"
        options |= parsing.given(args, ("covariates", "accuracy"))
        try:
            return read_individuals(args.file, ReadOptions(**options))
        except CoordinatesError as error:
            if options["signals"] or isinstance(error, EmptyError):
                raise
            advice = (
                "; if these are plain signals, such as angles or scores, give --space flat"
            )
            raise ValueError(message_of(error) + advice) from error
    for name in options | parsing.given(args, ["accuracy"]):
        raise ValueError(f"{flag(name)} says how to read a file; name the FILE too")
    from geomstats_splines.datasets import load_peptide, load_peptide_topology

    names, bonds = load_peptide_topology()
    return {"": LandmarkSeries(*load_peptide(), tuple(names), bonds)}


def is_track(series: LandmarkSeries) -> bool:
    """Tell whether a series holds the columns of a direction, a rotation or a pose."""
    return series.source is not None and series.source.track


def is_on_earth(series: LandmarkSeries) -> bool:
    """Tell whether a track is of latitudes and longitudes, and not of unit vectors."""
    return isinstance(_file_of(series), TableSource) and series.points.shape[2] == 2


def settle(args: Namespace, individuals: dict[str, LandmarkSeries]) -> Plan:
    """Fill in the defaults of the file's format, and refuse flags that it cannot take."""
    series = next(iter(individuals.values()))
    _check_specimens(args, series)
    convert_times(args, series)
    kind = "" if args.space == "flat" else _kind_of_motion(args, individuals)
    options, assumed = parsing.given(args, ("space", *FIT_OPTIONS)), ""
    if defaults := {k: v for k, v in _FOR_CAPTURE.items() if kind and k not in options}:
        flags = " ".join(f"--{name} {value}" for name, value in defaults.items())
        options, assumed = defaults | options, f"{flags}, as for any {kind}"
    usual = TRACKS[series.points.shape[2]] if is_track(series) else "shape"
    space = options.pop("space", usual)
    if clash := parsing.clash_with_space(args, space):
        why = f"a {kind} is fitted as a motion, and " if kind else ""
        if series.points.shape[1] < 3:
            clash = clash.replace("--space shape", "--space flat")
        raise ValueError(f"{args.file or 'the embedded peptide'}: {why}{clash}")
    _add_defaults(args, series, space, options)
    is_molecule = series.source is None or _file_of(series).unit == "Å"
    keeps_bonds = is_molecule and space in ("shape", "size-and-shape") and not args.no_bonds
    return Plan(
        str(args.file or "embedded peptide (simulated)"),
        space,
        options,
        assumed,
        args.accuracy,
        args.decimal,
        args.subject,
        args.covariates or (),
        bool(args.pace),
        args.states,
        keeps_bonds,
    )


def _file_of(series: LandmarkSeries) -> Any:
    """Return the source of the whole file that a series may be a part of."""
    return getattr(series.source, "whole", series).source


def _check_specimens(args: Namespace, series: LandmarkSeries) -> None:
    source = _file_of(series)
    if isinstance(source, SlicerSource) and not source.table:
        raise ValueError(
            f"{args.file}: this file of 3D Slicer holds one specimen; give a table that "
            "names each specimen's file beside its time, under a header such as 'file,time'"
        )
    if isinstance(source, TpsSource) and not args.times:
        remedy = "give a table of their times with --times FILE"
        tell("warning", f"{args.file}: specimens are fitted in the file's order; {remedy}")


def _add_defaults(
    args: Namespace, series: LandmarkSeries, space: str, options: dict[str, Any]
) -> None:
    """Add the keywords that suit the kind of data, where the user has not chosen."""
    is_recorded = is_track(series) or space == "flat"
    specimens = series.source is not None and series.source.specimens
    if args.missing_code or args.min_confidence or specimens or is_recorded:
        options.setdefault("missing", "omit")
    if args.no_rigid:
        options["rigid"] = False
    if parsing.is_study(args):
        return
    if space == "motion":
        options.pop("smoothing", None)
    if is_recorded and not ways_of_fixing(options):
        options.setdefault("smoothing", "auto")
        if space == "SE(3)":
            options["adaptive"] = True
        elif space == "the sphere" and args.period is None:
            options.setdefault("spline", "tension")


def _kind_of_motion(args: Namespace, individuals: dict[str, LandmarkSeries]) -> str:
    """Name the kind of a file that is fitted as a motion by default, if it is one."""
    series = next(iter(individuals.values()))
    if series.source and series.source.program:
        return f"{series.source.program} file"
    shapeless = all(len(each.names) < 3 for each in individuals.values())
    if shapeless and not (args.space or is_track(series)):
        return "file of one or two points"
    return ""
