"""The units that a file states for its values and its times. An unknown unit is "".

A unit comes from the format, from a column's name such as ``Time (ms)``, or from a row
of units below the header.
"""

import re

from geomstats_splines._base.times import ticks_per_second
from geomstats_splines.io._parts import PartSource
from geomstats_splines.io._series import LandmarkSeries, Source
from geomstats_splines.io._tables.columns import name_key, unit_in
from geomstats_splines.io._tables.sheet import Sheet
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import split_cells

_TIME_UNIT_SPELLINGS = {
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
_PROGRAMS_IN_PIXELS = ("DeepLabCut", "SLEAP")
_UNIT_BY_TICKS_PER_SECOND = {1: "s", 10**3: "ms", 10**6: "µs", 10**9: "ns"}
_BETWEEN_WORDS = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]+")
"""The start of a word in camelCase, or any separators."""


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
    if isinstance(source, TableSource) and source.sheet.columns.time is not None:
        column = source.sheet.columns.time
        label = f"{source.sheet.header[column]} {_unit_below_header(source.sheet, column)}"
        if unit := _time_unit_in_name(label):
            return unit
    # The size of a count since 1970 shows what it counts.
    if unit := _UNIT_BY_TICKS_PER_SECOND.get(ticks_per_second(source.times), ""):
        return unit
    return "s" if isinstance(source, TableSource) and source.suffix == ".tum" else ""


def _time_unit_in_name(label: str) -> str:
    """Return the unit in a name such as ``Time (ms)``, ``age_days`` or ``timeMillis``."""
    spaced = _BETWEEN_WORDS.sub(" ", label).lower()
    # In "seconds of day", the day is not the unit.
    words = re.sub(r"\bof (?:the )?\w+", "", spaced).split()
    found = [
        unit
        for unit, spelling in _TIME_UNIT_SPELLINGS.items()
        if any(re.fullmatch(spelling, word) for word in words)
    ]
    return found[0] if len(found) == 1 else ""


def value_units(series: LandmarkSeries) -> list[str]:
    """Return the unit of each landmark or signal."""
    source = series.source
    k_landmarks = len(series.names)
    if source is None:
        return [""] * k_landmarks
    if isinstance(source, PartSource):
        units = value_units(source.whole)
        return [units[index] for index in source.landmarks]
    if source.program in _PROGRAMS_IN_PIXELS and series.points.shape[2] == 2:
        return ["px"] * k_landmarks
    if source.unit or not isinstance(source, TableSource):
        return [source.unit] * k_landmarks

    sheet = source.sheet
    x_columns = [columns[0] for columns in sheet.columns.coordinates]
    units = [unit_in(sheet.header[c]) or _unit_below_header(sheet, c) for c in x_columns]
    # A long table has one x column for all its landmarks.
    return units if len(units) == k_landmarks else units[:1] * k_landmarks


def _unit_below_header(sheet: Sheet, column: int) -> str:
    """Return a column's cell in the row of units below the header, if there is one."""
    lines = [line for line in sheet.before if line.strip() and not line.startswith("#")]
    if len(lines) < 2:
        return ""
    layout = sheet.layout
    above = layout.padded(split_cells(lines[-2], layout.delimiter))
    last = layout.padded(split_cells(lines[-1], layout.delimiter))
    follows_header = above == sheet.header or name_key(above[column]) in ("x", "y", "z")
    return last[column].strip("()[]") if follows_header and last != above else ""
