"""Tables of one direction, rotation or pose over time, TUM's and EuRoC's among them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._spherical import COLUMNS
from geomstats_splines.io._tables.columns import Columns, find_time, is_position, key_of
from geomstats_splines.io._tables.header import find_header, on_line
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import Layout
from geomstats_splines.io._tables.table import as_series, read_table
from geomstats_splines.io._tables.text import Text, delimiter_of, split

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
_ASK = 'state the order with quaternion="xyzw" or quaternion="wxyz"'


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


def _header(text: Text) -> tuple[int, str, list[str]] | None:
    return find_header(text, _names_a_track, "lat|w|q")


def _bare_poses(text: Text) -> tuple[int, str] | None:
    """Return the line and delimiter of eight numbers that end in a unit vector."""
    lines = [(i, line) for i, line in enumerate(text.head) if line.strip()[:1] not in "#"]
    for index, line in lines[:1]:
        cells = split(line, delimiter := delimiter_of(line))
        values = np.array([to_float(cell) for cell in cells[:9]])
        if len(cells) == 8 and np.isfinite(values).all():
            unit = abs(np.hypot.reduce(values[4:]) - 1) < 0.01
            return (index, delimiter) if unit else None
    return None


def recognises(text: Text) -> bool:
    """Tell whether a text holds a track, and no landmarks beside it."""
    if not (found := _header(text)):
        return _bare_poses(text) is not None
    groups = _groups(found[2])
    positions, keys = _positions(groups), {key_of(cell) for cell in found[2]}
    if _quaternions(groups):
        return len(positions) < 2 or any(_POSITION.fullmatch(name) for name in positions)
    return len(positions) < 2 and not keys & {"landmark", "marker", "bodypart", "keypoint"}


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read a track as one landmark, whose coordinates are in the order of `COLUMNS`."""
    options.allow(text.path, "a track", "quaternion", *set(FOR_TABLES) - {"landmarks"})
    if found := _header(text):
        index, delimiter, header = found
        with on_line(text, index):
            time, columns = find_time(header, options.time), _columns(header, options)
        start = index + 1
    elif bare := _bare_poses(text):
        start, delimiter = bare
        if delimiter not in " \t" and options.quaternion is None:
            raise text.error(start, f"no header names the quaternion's columns; {_ASK}")
        order = options.quaternion or "xyzw"
        header = ["timestamp", *COLUMNS[7][:3], *(f"q{axis}" for axis in order)]
        time, columns = 0, tuple(map(header.index, COLUMNS[7]))
    else:
        raise ValueError(
            f"{text.path}: no line names a track; give the table a header such as "
            "'time,latitude,longitude', 'time,qw,qx,qy,qz' or 'time,x,y,z,qw,qx,qy,qz'"
        )
    tum = delimiter in " \t" and (time, *columns) == tuple(range(len(header))) == (
        *range(8),
    )
    suffix = ".tum" if tum else "" if found else text.path.suffix.lower() or ".txt"
    layout = Layout(header, Columns(time, (columns,), ("track",)), delimiter, start)
    source, points, _ = read_table(text, layout, options, track=True, suffix=suffix)
    if source.times.dtype.kind == "i" and (
        re.search(r"[(\[_]ns\b", header[time]) or source.times.min() > 10**17
    ):
        source = replace(source, times=source.times.astype("M8[ns]"), nanoseconds=True)
    return as_series(source, points, None)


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
        raise ValueError(
            f"there are {len(quaternions)} quaternions, and a track has one; keep one of "
            "them, or list the true landmarks with landmarks=..."
        )
    turn = groups[quaternions[0]]
    if "w" not in turn:
        if options.quaternion is None:
            first = header[turn[min(turn)]]
            raise ValueError(
                f"the quaternion's real part may be {first!r} or the last; {_ASK}"
            )
        turn = dict(zip(options.quaternion, (turn[k] for k in sorted(turn)), strict=True))
    positions = [name for name in _positions(groups) if "z" in groups[name]]
    positions = [name for name in positions if _POSITION.fullmatch(name)] or positions
    if len(positions) > 1:
        first, second = (header[groups[name]["x"]] for name in positions[:2])
        raise ValueError(f"{first!r} and {second!r} could both be the position; rename one")
    place = [groups[name][axis] for name in positions for axis in "xyz"]
    return (*place, *(turn[axis] for axis in "xyzw"))
