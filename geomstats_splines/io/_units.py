"""The units that a file states for its values and its times. "" is an unknown one."""

import re

from geomstats_splines._base.times import ticks_per_second
from geomstats_splines.io._parts import PartSource
from geomstats_splines.io._series import LandmarkSeries, Source
from geomstats_splines.io._tables.columns import key_of, unit_in
from geomstats_splines.io._tables.sheet import Sheet
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import split

_SPELLINGS = {
    "ms": r"ms|msecs?|millis\w*",
    "µs": r"[uµμ]s|[uµμ]secs?|micros\w*",
    "ns": r"ns|nsecs?|nanos\w*",
    "ps": r"ps|picos\w*",
    "min": r"mins?|minutes?",
    "h": r"h|hours?",
    "day": r"days?",
    "week": r"weeks?",
    "month": r"months?",
    "year": r"years?",
    "s": r"s|secs?|seconds?",
}
_IN_PIXELS = ("DeepLabCut", "SLEAP")
_BY_TICKS = {1: "s", 10**3: "ms", 10**6: "µs", 10**9: "ns"}


def time_unit(series: LandmarkSeries) -> str:
    """Return the unit of the times, which for dates and durations is the second."""
    if series.times.dtype.kind in "mM":
        return "s"
    return time_unit_of(series.source) if series.source else ""


def time_unit_of(source: Source) -> str:
    """Return the unit of a file's times, if they are numbers."""
    if isinstance(source, PartSource):
        return time_unit(source.whole)
    if source.frames_for_times:
        return "frame"
    if source.time_unit:
        return source.time_unit
    if (
        isinstance(source, TableSource)
        and (column := source.sheet.columns.time) is not None
    ):
        label = f"{source.sheet.header[column]} {_below(source.sheet, column)}"
        if unit := _unit_in_name(label):
            return unit
    counted = _BY_TICKS.get(ticks_per_second(source.times), "")
    return counted or ("s" if getattr(source, "suffix", "") == ".tum" else "")


def _unit_in_name(label: str) -> str:
    """Return the unit in a name such as ``Time (ms)``, ``age_days`` or ``timeMillis``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", label).lower()
    words = re.sub(r"\bof (?:the )?\w+", "", spaced).split()  # As in "seconds of day".
    found = [
        unit
        for unit, spelling in _SPELLINGS.items()
        if any(re.fullmatch(spelling, word) for word in words)
    ]
    return found[0] if len(found) == 1 else ""


def value_units(series: LandmarkSeries) -> list[str]:
    """Return the unit of each landmark or signal."""
    source, count = series.source, len(series.names)
    if isinstance(source, PartSource):
        units = value_units(source.whole)
        return [units[index] for index in source.landmarks]
    if source and source.program in _IN_PIXELS and series.points.shape[2] == 2:
        return ["px"] * count
    if source is None or source.unit or not isinstance(source, TableSource):
        return [source.unit if source else ""] * count
    sheet = source.sheet
    firsts = [columns[0] for columns in sheet.columns.coordinates]
    units = [unit_in(sheet.header[column]) or _below(sheet, column) for column in firsts]
    return units if len(units) == count else units[:1] * count  # A long table has one.


def _below(sheet: Sheet, column: int) -> str:
    """Return a column's cell in the row of units below the header, if there is one."""
    lines = [line for line in sheet.before if line.strip() and not line.startswith("#")]
    if len(lines) < 2:
        return ""
    above, last = (
        sheet.layout.padded(split(x, sheet.layout.delimiter)) for x in lines[-2:]
    )
    follows_header = above == sheet.header or key_of(above[column]) in ("x", "y", "z")
    return last[column].strip("()[]") if follows_header and last != above else ""
