"""Tables of one direction, rotation or pose over time, such as EuRoC's and Movebank's."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines._base.messages import named, option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import Columns, find_time, is_position, key_of
from geomstats_splines.io._tables.header import find_header, layout_of
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import Text

ASK = (
    "state the order with "
    + option("quaternion", "xyzw")
    + " or "
    + option("quaternion", "wxyz")
)
_LATITUDE = re.compile(
    r"(?:.*[\W_])?(?:decimal)?lat(?:itude)?(?:[\W_](?:deg\w*|dd|n|rad))?"
)
_LONGITUDE = re.compile(
    r"(?:.*[\W_])?(?:decimal)?(?:lon|lng|long|longitude)(?:[\W_](?:deg\w*|dd|e|rad))?"
)
_PART = [
    re.compile(r"(?P<axis>[wxyz])[\W_]+(?P<name>.+)"),
    re.compile(r"(?P<name>(?:.*[\W_])?(?:q|quat|quaternion))[\W_]*(?P<axis>[0-4])\]?"),
    re.compile(r"(?P<name>.*?)[\W_]*(?P<axis>[wxyz])"),
]
_POSITION = re.compile(
    r"|(?:.*[\W_])?(?:t|p|pos|position|trans|translation|loc|location)|p_.*"
)
_SENSOR = re.compile(
    r"[vwgm]|[vawgmb][\W_].*|.*(?:mag|gyr|acc|vel|bias|grav|angular|linear).*"
)
_TRUE = ["true", "t", "1", "1.0", "yes", "wahr", "vrai", "verdadero", "vero"]
_FALSE = ["false", "f", "0", "0.0", "no", "falsch", "faux", "falso"]


def _groups(header: Sequence[str]) -> dict[str, dict[str, int]]:
    """Return, for each stem of the columns' names, the column of each component."""
    groups: dict[str, dict[str, int]] = {}
    for column, cell in enumerate(header):
        key = key_of(re.sub(r"\[(\d)\]$", r"\1", cell))
        if match := next(filter(None, (form.fullmatch(key) for form in _PART)), None):
            groups.setdefault(match["name"], {})[match["axis"]] = column
    return groups


def _quaternions(groups: dict[str, dict[str, int]]) -> list[str]:
    forms = [set("wxyz"), set("0123"), set("1234")]
    return [name for name, group in groups.items() if set(group) in forms]


def _matching(header: Sequence[str], form: re.Pattern[str]) -> list[int]:
    found = [column for column, cell in enumerate(header) if form.fullmatch(key_of(cell))]
    return [column for column in found if is_position(key_of(header[column]))]


def _names_a_track(header: Sequence[str]) -> bool:
    on_earth = _matching(header, _LATITUDE) and _matching(header, _LONGITUDE)
    return bool(on_earth or _quaternions(_groups(header)))


def _positions(groups: dict[str, dict[str, int]]) -> list[str]:
    """Return the stems with an x and a y that are no quaternion or sensor's reading."""
    return [
        name
        for name, group in groups.items()
        if {"x", "y"} <= set(group) <= set("xyz")
        and is_position(name)
        and not _SENSOR.fullmatch(name)
        and (name != "a" or "b" in groups)  # Alone, it is an acceleration.
    ]


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read a track as one landmark, unless the table has landmarks beside it."""
    if options.landmarks or not (header := find_header(text, _names_a_track, "lat|w|q")):
        return None
    groups, keys = _groups(header.names), {key_of(cell) for cell in header.names}
    positions, turns = _positions(groups), _quaternions(groups)
    posed = turns and any(map(_POSITION.fullmatch, positions))
    long = not turns and keys & {"landmark", "marker", "bodypart", "keypoint"}
    landmarks = not options.track and (long or (positions[1:] and not posed))
    if landmarks or not _names_a_track(header.names):
        return None
    allow(text, options)
    with located(text.place(header.line)):
        time = find_time(header.names, options.time, optional=True)
        columns = Columns(time, (_columns(header.names, options),), ("track",))
        for name in (header.names[column] for column in columns.numeric):
            if header.names.count(name) > 1:
                raise ValueError(f"two columns are named {name!r}; name them apart")
    return read_rows(text, layout_of(text, header, columns, options), options)


def allow(text: Text, options: ReadOptions) -> None:
    """Refuse to take a track for landmarks."""
    if options.track is False:
        raise ValueError(
            f"{text.path}: this is a track of one direction, rotation or pose; "
            + named("read it with read_track")
            + ", or list true landmarks with "
            + option("landmarks")
        )
    options.allow(text.path, "a track", "quaternion", *set(FOR_TABLES) - {"landmarks"})


def read_rows(
    text: Text, layout: TableLayout, options: ReadOptions, suffix: str = ""
) -> LandmarkSeries:
    """Read a track's rows. A layout without a header goes only with its ``suffix``."""
    time, header = layout.columns.time, layout.header
    in_order = [time, *layout.columns.numeric] == [*range(len(header))] == [*range(8)]
    suffix = ".tum" if in_order and layout.delimiter in " \t" else suffix
    source = read_table(text, layout, options, track=True, suffix=suffix)
    in_ns = time is not None and re.search(r"[(\[_]ns\b", header[time])
    if source.times.dtype.kind == "i" and (in_ns or source.times.min() > 10**17):
        source = replace(source, times=source.times.astype("M8[ns]"), nanoseconds=True)
    if (flagged := _flagged(source)).any():
        note = f"{flagged.sum():,} of {len(flagged):,} fixes, which count as missing"
        source = replace(source, notes=(("flagged", note),))
    series = source.series()
    return replace(series, points=np.where(flagged[:, None, None], np.nan, series.points))


def _flagged(source: TableSource) -> Array:
    """Tell which fixes are outliers by Movebank's flags, unless a person overruled them."""
    wrong, valid = np.zeros((2, len(source.times)), dtype=bool)
    for name, cells in source.labels().items():
        key = re.sub(r"[\W_]", "", key_of(name))
        if key.endswith("markedoutlier") or key in ("visible", "manuallymarkedvalid"):
            flags = valid if key.endswith("valid") else wrong
            marks = _FALSE if key == "visible" else _TRUE
            flags |= np.isin([cell.lower() for cell in cells], marks)
    return wrong & ~valid


def _columns(header: list[str], options: ReadOptions) -> tuple[int, ...]:
    groups = _groups(header)
    if not (quaternions := _quaternions(groups)):
        north, east = (_matching(header, form) for form in (_LATITUDE, _LONGITUDE))
        for found in (north, east):
            found.sort(key=lambda column: bool(re.search(r"[\W_]", key_of(header[column]))))
            if found[1:] and re.search(r"[\W_]", key_of(header[found[0]])):
                first, second = (header[column] for column in found[:2])
                raise ValueError(f"{first!r} and {second!r} are rivals; rename one of them")
        if re.search(r"[\W_]rad", header[north[0]], re.I):
            raise ValueError(f"{header[north[0]]!r} is in radians; convert it to degrees")
        return north[0], east[0]
    if len(quaternions) > 1:
        fault = f"there are {len(quaternions)} quaternions, and a track has one"
        raise ValueError(
            f"{fault}; keep one, or list true landmarks with " + option("landmarks")
        )
    if "w" not in (turn := groups[quaternions[0]]):
        if options.quaternion is None:
            first = header[turn[min(turn)]]
            raise ValueError(f"the real part may be {first!r} or the last; " + ASK)
        turn = dict(zip(options.quaternion, (turn[k] for k in sorted(turn)), strict=True))
    positions = [name for name in _positions(groups) if "z" in groups[name]]
    positions = [name for name in positions if _POSITION.fullmatch(name)] or positions
    if len(positions) > 1:
        first, second = (header[groups[name]["x"]] for name in positions[:2])
        raise ValueError(f"{first!r} and {second!r} could both be the position; rename one")
    place = [groups[name][axis] for name in positions for axis in "xyz"]
    return (*place, *(turn[axis] for axis in "xyzw"))
