"""Tables of one direction, rotation or pose over time, such as EuRoC's and Movebank's.

The header names a latitude and a longitude in degrees, or a quaternion, or a quaternion
and a position. If a quaternion's columns are numbered, the user must state their order.
Other columns, such as EuRoC's velocities and biases, are not smoothed.

Whole nanoseconds since 1970, as in EuRoC, are read as dates, exactly, and are written back
as nanoseconds.

A fix that Movebank flags is missing. That is one whose ``visible`` is false, or whose
``algorithm-marked-outlier``, ``import-marked-outlier`` or ``manually-marked-outlier`` is
true, unless its ``manually-marked-valid`` is true. The output keeps the flags unchanged.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines._base.messages import named, option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._options import ReadOptions, table_options_except
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._spherical import N_POSE_COLUMNS
from geomstats_splines.io._tables.columns import Columns, find_time, is_position, name_key
from geomstats_splines.io._tables.header import checked_layout, find_header
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import Text

STATE_THE_ORDER = (
    "state the order with "
    + option("quaternion", "xyzw")
    + " or "
    + option("quaternion", "wxyz")
)

# The patterns match the `name_key` of a column. [\W_] is whatever separates two words.
_LATITUDE = re.compile(
    r"""
    (?: .* [\W_] )?                                   # any words before, as in location-lat
    (?: decimal )? lat (?: itude )?
    (?: [\W_] (?: deg\w* | dd | n | rad ) )?          # a unit, or "north"
    """,
    re.VERBOSE,
)
_LONGITUDE = re.compile(
    r"""
    (?: .* [\W_] )?
    (?: decimal )? (?: lon | lng | long | longitude )
    (?: [\W_] (?: deg\w* | dd | e | rad ) )?
    """,
    re.VERBOSE,
)
_COMPONENT_NAMES = [
    # As in x_position.
    re.compile(r"(?P<axis>[wxyz])[\W_]+(?P<name>.+)"),
    # As in q0 or imu_quat_1.
    re.compile(r"(?P<name>(?:.*[\W_])?(?:q|quat|quaternion))[\W_]*(?P<axis>[0-4])\]?"),
    # As in x, qx or position.x.
    re.compile(r"(?P<name>.*?)[\W_]*(?P<axis>[wxyz])"),
]
"""How a column's name splits into a vector and its component, in order of preference."""
_QUATERNION_COMPONENTS = [set("wxyz"), set("0123"), set("1234")]
_POSITION = re.compile(
    r"""
    (?: )                                             # no name: the columns are x, y and z
    | (?: .* [\W_] )? (?: t | p | pos | position | trans | translation | loc | location )
    | p_ .*                                           # EuRoC's p_RS_R
    """,
    re.VERBOSE,
)
"""Names of a vector that is surely a position."""
_SENSOR = re.compile(
    r"""
    [vwgm]                    # velocity, angular velocity, gyroscope or magnetometer
    | [vawgmb] [\W_] .*       # those, acceleration or bias, as in EuRoC's b_w_RS_S
    | .* (?: mag | gyr | acc | vel | bias | grav | angular | linear ) .*
    """,
    re.VERBOSE,
)
"""Names of a vector that is the reading of a sensor."""
_LANDMARK_COLUMNS = {"landmark", "marker", "bodypart", "keypoint"}

_NANOSECONDS_IN_NAME = re.compile(r"[(\[_]ns\b")
_MIN_NANOSECONDS = 10**17
"""Larger whole numbers are nanoseconds since 1970. This many is in the year 1973."""

# A spreadsheet writes true and false in the language of its user.
_TRUE = ["true", "t", "1", "1.0", "yes", "wahr", "vrai", "verdadero", "vero"]
_FALSE = ["false", "f", "0", "0.0", "no", "falsch", "faux", "falso"]

_Vectors = dict[str, dict[str, int]]
"""For the name of each vector in a header, the column of each of its components."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read a track as one landmark, unless the table has landmarks beside it."""
    if options.landmarks:
        return None
    header = find_header(text, _names_a_track, hint="lat|w|q")
    # Joining the rows of a stacked header changes its names, so they are tested again.
    if header is None or not _names_a_track(header.names):
        return None
    if not options.track and _has_landmarks(header.names):
        return None
    check_options(text, options)
    with prefix_errors(text.place(header.line)):
        time = find_time(header.names, options.time, optional=True)
        columns = Columns(time, (_track_columns(header.names, options),), ("track",))
        for column in columns.numeric:
            name = header.names[column]
            if header.names.count(name) > 1:
                raise ValueError(f"two columns are named {name!r}; rename one of them")
    return read_rows(text, checked_layout(text, header, columns, options), options)


def check_options(text: Text, options: ReadOptions) -> None:
    """Refuse to take a track for landmarks, and any option that does not apply to one."""
    if options.track is False:
        raise ValueError(
            f"{text.path}: this is a track of one direction, rotation or pose; "
            + named("read it with read_track")
            + ", or list true landmarks with "
            + option("landmarks")
        )
    options.allow_only(
        text.path, "a track", "quaternion", *table_options_except("landmarks")
    )


def read_rows(
    text: Text, layout: TableLayout, options: ReadOptions, suffix: str = ""
) -> LandmarkSeries:
    """Read a track's rows. A layout without a header is kept only under its ``suffix``."""
    if _is_tum_layout(layout):
        suffix = ".tum"
    source = read_table(text, layout, options, track=True, suffix=suffix)

    time = layout.columns.time
    says_nanoseconds = time is not None and _NANOSECONDS_IN_NAME.search(layout.header[time])
    are_integers = source.times.dtype.kind == "i"
    if are_integers and (says_nanoseconds or source.times.min() > _MIN_NANOSECONDS):
        source = replace(
            source, times=source.times.astype("datetime64[ns]"), nanoseconds=True
        )

    flagged = _flagged_as_outliers(source)
    if flagged.any():
        note = f"{flagged.sum():,} of {len(flagged):,} fixes, which count as missing"
        source = replace(source, notes=(("flagged", note),))
    series = source.series()
    return replace(series, points=np.where(flagged[:, None, None], np.nan, series.points))


def _is_tum_layout(layout: TableLayout) -> bool:
    """Tell whether a table has a time and a pose in TUM's order, and nothing else."""
    n_columns = 1 + N_POSE_COLUMNS
    in_order = [layout.columns.time, *layout.columns.numeric] == list(range(n_columns))
    return in_order and len(layout.header) == n_columns and layout.delimiter in " \t"


def _flagged_as_outliers(source: TableSource) -> Array:
    """Tell which fixes are outliers by Movebank's flags, unless a person overruled them."""
    is_outlier = np.zeros(len(source.times), dtype=bool)
    is_overruled = np.zeros(len(source.times), dtype=bool)
    for name, cells in source.labels().items():
        key = re.sub(r"[\W_]", "", name_key(name))
        if key == "visible":
            is_outlier |= _is_one_of(cells, _FALSE)
        elif key.endswith("markedoutlier"):
            is_outlier |= _is_one_of(cells, _TRUE)
        elif key == "manuallymarkedvalid":
            is_overruled |= _is_one_of(cells, _TRUE)
    return is_outlier & ~is_overruled


def _is_one_of(cells: Array, words: list[str]) -> Array:
    return np.isin([cell.lower() for cell in cells], words)


def _find_vectors(header: Sequence[str]) -> _Vectors:
    """Group the columns that are named like components of a vector."""
    vectors: _Vectors = {}
    for column, cell in enumerate(header):
        # The brackets in q[0] would otherwise be taken for a unit.
        key = name_key(re.sub(r"\[(\d)\]$", r"\1", cell))
        for pattern in _COMPONENT_NAMES:
            if match := pattern.fullmatch(key):
                vectors.setdefault(match["name"], {})[match["axis"]] = column
                break
    return vectors


def _quaternions(vectors: _Vectors) -> list[str]:
    """Return the names of the vectors that have the components of a quaternion."""
    return [
        name for name, columns in vectors.items() if set(columns) in _QUATERNION_COMPONENTS
    ]


def _positions(vectors: _Vectors) -> list[str]:
    """Return the names of the vectors that may be positions, in 2D or 3D."""
    return [
        name
        for name, columns in vectors.items()
        if set(columns) in ({"x", "y"}, {"x", "y", "z"})
        and is_position(name)
        and not _SENSOR.fullmatch(name)
        and (name != "a" or "b" in vectors)  # Without a point b, a is an acceleration.
    ]


def _matching_columns(header: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    """Return the columns whose names match, except for those of errors and the like."""
    keys = map(name_key, header)
    return [c for c, key in enumerate(keys) if pattern.fullmatch(key) and is_position(key)]


def _names_a_track(header: Sequence[str]) -> bool:
    """Tell whether a row names a latitude and a longitude, or a quaternion."""
    on_earth = _matching_columns(header, _LATITUDE) and _matching_columns(
        header, _LONGITUDE
    )
    return bool(on_earth or _quaternions(_find_vectors(header)))


def _has_landmarks(header: Sequence[str]) -> bool:
    """Tell whether a table with the columns of a track is rather one of landmarks."""
    vectors = _find_vectors(header)
    positions = _positions(vectors)
    has_quaternion = bool(_quaternions(vectors))
    is_long = not has_quaternion and any(
        name_key(cell) in _LANDMARK_COLUMNS for cell in header
    )
    has_pose = has_quaternion and any(map(_POSITION.fullmatch, positions))
    return is_long or (len(positions) > 1 and not has_pose)


def _track_columns(header: list[str], options: ReadOptions) -> tuple[int, ...]:
    """Return a track's columns, in the order that ``_spherical.py`` has them."""
    vectors = _find_vectors(header)
    if _quaternions(vectors):
        quaternion = _quaternion_columns(header, vectors, options.quaternion)
        return (*_position_columns(header, vectors), *quaternion)
    latitude = _angle_column(header, _LATITUDE)
    longitude = _angle_column(header, _LONGITUDE)
    if re.search(r"[\W_]rad", header[latitude], re.IGNORECASE):
        raise ValueError(f"{header[latitude]!r} is in radians; convert it to degrees")
    return latitude, longitude


def _angle_column(header: list[str], pattern: re.Pattern[str]) -> int:
    """Return the latitude's or longitude's column. Of several, a name of one word wins."""
    columns = _matching_columns(header, pattern)
    for column in columns:
        if not re.search(r"[\W_]", name_key(header[column])):
            return column
    if len(columns) > 1:
        first, second = (header[column] for column in columns[:2])
        raise ValueError(
            f"{first!r} and {second!r} could both be meant; rename one of them"
        )
    return columns[0]


def _quaternion_columns(
    header: list[str], vectors: _Vectors, order: str | None
) -> list[int]:
    """Return the columns of the only quaternion, in the order x, y, z, w."""
    names = _quaternions(vectors)
    if len(names) > 1:
        fault = f"there are {len(names)} quaternions, and a track has one"
        raise ValueError(
            f"{fault}; keep one, or list true landmarks with " + option("landmarks")
        )
    columns = vectors[names[0]]
    if "w" not in columns:  # The components are numbered.
        in_order = [columns[number] for number in sorted(columns)]
        if order is None:
            first = header[in_order[0]]
            raise ValueError(
                f"the real part may be {first!r} or the last; " + STATE_THE_ORDER
            )
        columns = dict(zip(order, in_order, strict=True))
    return [columns[axis] for axis in "xyzw"]


def _position_columns(header: list[str], vectors: _Vectors) -> list[int]:
    """Return the x, y and z columns of a pose's position, or none for a mere rotation."""
    in_3d = [name for name in _positions(vectors) if "z" in vectors[name]]
    names = [name for name in in_3d if _POSITION.fullmatch(name)] or in_3d
    if len(names) > 1:
        first, second = (header[vectors[name]["x"]] for name in names[:2])
        raise ValueError(f"{first!r} and {second!r} could both be the position; rename one")
    return [vectors[names[0]][axis] for axis in "xyz"] if names else []
