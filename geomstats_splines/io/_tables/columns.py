r"""What the columns of a table mean, judged by their names.

Names are compared by their `name_key`, which is in lower case and has no unit. In the
patterns, ``[\W_]`` is whatever separates two words: anything but a letter or a digit.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from geomstats_splines._base.messages import option
from geomstats_splines.io._series import listed, unique_names
from geomstats_splines.io._tables.text import clean_name, fold

AXES = "xyz"
ONE_POINT = ("point",)
"""The names of the landmarks in a table whose only coordinates are called x and y."""

Label = tuple[str, str, str]
"""A column's individual, landmark and role, such as ("mouse1", "nose", "x")."""

_MAX_NAME_LENGTH = 300
"""Characters in a name. Longer cells are not matched, which bounds the time taken."""

_UNIT = re.compile(
    r"""
    \s* [(\[\uff08] [^()\[\]]* [)\]\uff09] $      # "(mm)" or "[mm]", also at full width
    | (?<=[xyz]) [_ /] (?: [nuµμcmk]?m | px ) $   # "_mm" or " px" after an axis
    """,
    re.IGNORECASE | re.VERBOSE,
)

# Each list of patterns is in order of preference.
_FRAME_NAME = r"frames?(?:[ _]?(?:#|id|idx|no|number|index))?|fnum"
_TIME_NAMES = [
    r"times?",
    # As in t, datetime, elapsed time, timestamp, date or time_s.
    r"t|(?:date|elapsed)[ _-]?time|time[ _-]?stamp|dates?|(?:time|t)[ _./-]\w+",
    r"seconds?|secs?|minutes?|hours?|days?|weeks?|months?|years?|age",
    _FRAME_NAME,
]
_CONFIDENCE_NAMES = ["likelihood", "confidence", "conf", "score", "visibility"]
_LANDMARK_NAMES = [
    r"landmarks?(?:[ _]?(?:name|id))?",
    r"(?:marker|body[ _]?part|key[ _]?point|joint|atom|node|point)s?(?:[ _]?(?:name|id))?",
]
_VAGUE_LANDMARK_NAMES = [r"name|label"]
_COORDINATE_NAMES = [
    r"(?P<name>.+?)[\s_.:/-](?P<axis>[xyzXYZ])",  # hip_x
    r"(?P<axis>[xyzXYZ])[\s_.:/-](?P<name>.+)",  # x_hip
    r"(?P<axis>[xyzXYZ])(?P<name>\d+)",  # x1
    r"(?P<name>.*\d)(?P<axis>[xyzXYZ])",  # p1x
    r"(?P<name>.*[a-z])(?P<axis>[XYZ])",  # hipX
]
_DERIVATIVE_PREFIXES = {"v", "a", "d"}
"""Beside x and y, the columns vx, ax and dx are a velocity, an acceleration and a step."""

_INDIVIDUAL = re.compile(
    r"""
    (?: .* [\W_] )?           # any words before
    (?: id | trial | subject | individual | animal | track | participant | patient | person
      | specimen | session | run | take | tag | storm | mouse | rat | fish | bird | particle
    )
    (?: [\W_] .* | id )?      # any words after, or "id" as in "subjectid"
    | name
    """,
    re.VERBOSE,
)
_SATELLITE = re.compile(
    r"""
    id \W* \d+                # a GPS receiver lists the satellites in view as Id#1, ...
    | (?: .* [\W_] )? (?: sat | satellite | sv | prn ) s? [\W_] .*      # sat_id
    """,
    re.VERBOSE,
)
_ROW_LABEL = re.compile(
    r"""
    (?: unnamed:[ ]\d+ )?     # no name, or the one that pandas gives instead
    | index | row | sample | state | sub[ ]?frame | date | time[ ]?stamp
    | (?: .* [\W_] )? id
    | (?: trial | subject | individual | animal | participant | patient | person
        | specimen | session | run | visit | mouse | rat
      ) [\W_]? (?: id | no | nr | number )?
    """,
    re.VERBOSE,
)
_ACCURACY = re.compile(
    r"""
    (?: .* errorradius                          # as for Argos
      | .* horizontalaccuracy (?: estimate )?
      | (?: gps )? (?: accuracy | hacc | hdop )
    ) m?                                        # in metres
    """,
    re.VERBOSE,
)
"""Names of the horizontal error of a fix, with their separators removed."""
_NOT_A_POSITION = re.compile(
    r"""
    (?: ^ | [\W_] )
    (?: vel | velocity | acc | accel | acceleration | force | gyro | rot | rotation | angle
      | err | error | sd | std | var | sigma
    )
    (?: $ | [\W_\d] )
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""Words for things that have an x and a y, but are not positions."""


class CoordinatesError(ValueError):
    """A table's columns do not make landmarks."""


@dataclass(frozen=True)
class Columns:
    """The indices of a table's columns, by their meaning.

    Attributes
    ----------
    time : int or None
        The column of times. With None, the rows count as frames.
    coordinates : tuple of tuple of int
        The x, y and perhaps z columns of each landmark. A long table has a single tuple.
    names : tuple of str
        The name of each landmark of a wide table.
    landmark : int or None
        The column that names the landmark of each row in a long table.
    confidence : tuple of int
        A column for each tuple of coordinates, or none at all.
    owners : tuple of str
        The individual that each landmark belongs to, if the header says so.
    """

    time: int | None
    coordinates: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] = ()
    landmark: int | None = None
    confidence: tuple[int, ...] = ()
    owners: tuple[str, ...] = ()

    @property
    def numeric(self) -> list[int]:
        """The columns of coordinates, then those of confidences."""
        return [c for group in (*self.coordinates, self.confidence) for c in group]

    @property
    def used(self) -> set[int]:
        """Every column that has one of these meanings."""
        return {c for c in (self.time, self.landmark, *self.numeric) if c is not None}


class _Coordinate(NamedTuple):
    """A column whose name splits into a landmark and an axis.

    It is ``doubtful`` if nothing separates the two, as in "hipx". Since "index" and "day"
    end in an axis too, such a name counts only beside another axis of the same landmark.
    """

    column: int
    name: str
    axis: str
    doubtful: bool


# The name of one column


def without_unit(label: str) -> str:
    """Return a column's name without its unit."""
    return _UNIT.sub("", clean_name(label)) if len(label) <= _MAX_NAME_LENGTH else ""


def unit_in(label: str) -> str:
    """Return the unit at the end of a column's name, as in ``hip_x (mm)``."""
    return clean_name(label).removeprefix(without_unit(label)).strip(" _/()[]\uff08\uff09")


@lru_cache(maxsize=4096)
def name_key(label: str) -> str:
    """Return a column's name without its unit, its letter case or a leading # or %."""
    return fold(without_unit(label)).lstrip("#% ")


def is_date_column(label: str) -> bool:
    """Tell whether a column's name says that it holds the day."""
    return bool(re.fullmatch(r"(?:(?:utc|gmt|local)[ _-])?date|day", name_key(label)))


def is_frame_column(label: str) -> bool:
    """Tell whether a column's name says that it counts frames."""
    return bool(re.fullmatch(_FRAME_NAME, name_key(label)))


def is_position(name: str) -> bool:
    """Tell whether a name may be that of a position, and not of a force or the like."""
    return not _NOT_A_POSITION.search(name)


def not_a_position_error(subject: str) -> CoordinatesError:
    """Make the error for coordinates that may be those of a force or the like."""
    remedy = "rename it, or list the true landmarks with " + option("landmarks")
    return CoordinatesError(f"{subject} may not be a position; " + remedy)


def names_an_individual(label: str) -> bool:
    """Tell whether a column is named like a subject, a trial or a track."""
    key = name_key(label)
    return bool(_INDIVIDUAL.fullmatch(key) and not _SATELLITE.fullmatch(key))


def names_a_label(label: str) -> bool:
    """Tell whether a column has no name, or is named like a row's number or its owner."""
    return bool(_ROW_LABEL.fullmatch(name_key(label)) or is_frame_column(label))


def names_an_accuracy(label: str) -> bool:
    """Tell whether a column is named like the horizontal error of a fix."""
    return bool(_ACCURACY.fullmatch(re.sub(r"[\W_]", "", name_key(label))))


def _best_matches(header: Sequence[str], patterns: list[str]) -> list[int]:
    """Return the columns that match the first pattern that any column matches."""
    keys = [name_key(label) for label in header]
    for pattern in patterns:
        matches = [column for column, key in enumerate(keys) if re.fullmatch(pattern, key)]
        if matches:
            return matches
    return []


# The column of times


def time_columns(header: Sequence[str]) -> list[int]:
    """Return the columns that are best named like a time."""
    # A name such as t_x is a coordinate.
    labels = ["" if re.fullmatch(r".+[ _.-][xyz]", name_key(h)) else h for h in header]
    matches = _best_matches(labels, _TIME_NAMES)
    # Of a date and a clock time, the clock counts. It gets its day in `read_times`.
    clocks = [column for column in matches if not is_date_column(header[column])]
    return clocks if len(matches) == 2 and clocks else matches


def find_time(
    header: Sequence[str], time: str | None, optional: bool = False
) -> int | None:
    """Return the column of this name or, without a name, the one named like a time.

    If the column is ``optional``, None stands for counting the rows instead.
    """
    if time is None:
        matches = time_columns(header)
    else:
        matches = [
            i for i, label in enumerate(header) if fold(clean_name(label)) == fold(time)
        ]
        if not matches:  # The name may be given without its unit.
            matches = _best_matches(header, [re.escape(name_key(time))])
    if len(matches) > 1:
        both = " and ".join(repr(header[column]) for column in matches[:2])
        raise ValueError(
            f"both {both} could be the time; rename one, or choose with " + option("time")
        )
    if matches:
        return matches[0]
    if optional and time in (None, "rows"):
        return None
    fault = f"no column is named {time or 'time'!r} (there are {listed(header)})"
    raise ValueError(f"{fault}; name the column of times with " + option("time"))


# The columns of coordinates


def names_coordinates(cells: Sequence[str]) -> bool:
    """Tell whether a row names coordinates along more than one axis."""
    cells = list(dict.fromkeys(cells))
    axes = {name_key(cell) for cell in cells} & set(AXES)
    for group in _group_by_landmark(cells, fold).values():
        axes |= {coordinate.axis for coordinate in group}
    return len(axes) > 1


def columns_from_labels(time: int | None, labels: Sequence[Label]) -> Columns:
    """Return the meaning of columns whose individual, landmark and role are known."""
    groups = _roles_by_landmark(time, labels)
    if not groups:
        raise ValueError("no columns are named x and y; export the positions again")
    axes = "xyz" if any("z" in roles for roles in groups.values()) else "xy"
    for (_, name, _), roles in groups.items():
        for axis in axes:
            if axis not in roles:
                raise ValueError(
                    f"{name!r} has no {axis} column; add one, or remove the rest"
                )
        if "w" in roles and "z" in roles:
            raise ValueError(
                f"{name!r} is a quaternion, not a landmark; remove its columns"
            )

    owners = tuple(owner for owner, _, _ in groups)
    if len(set(owners)) > 1:
        names = unique_names(f"{owner}:{name}" for owner, name, _ in groups)
    else:
        names = unique_names(name for _, name, _ in groups)
    coordinates = [tuple(roles[axis] for axis in axes) for roles in groups.values()]
    scores = [roles["confidence"] for roles in groups.values() if "confidence" in roles]
    return Columns(
        time,
        tuple(coordinates),
        names,
        confidence=tuple(scores) if len(scores) == len(groups) else (),
        owners=owners if any(owners) else (),
    )


def _roles_by_landmark(
    time: int | None, labels: Sequence[Label]
) -> dict[tuple[str, str, int], dict[str, int]]:
    """Return the columns of each landmark by their roles: x, y, z, w and confidence.

    A landmark's key is its individual, its name, and a count that tells namesakes apart.
    """
    groups: dict[tuple[str, str, int], dict[str, int]] = {}
    seen: Counter[Label] = Counter()
    for column, (owner, name, role) in enumerate(labels):
        role = name_key(role)
        if role in _CONFIDENCE_NAMES:
            role = "confidence"
        if column == time or role not in (*AXES, "w", "confidence"):
            continue
        owner = clean_name(owner)
        name = clean_name(name)
        seen[owner, name, role] += 1
        landmark = (owner, name, seen[owner, name, role])
        groups.setdefault(landmark, {})[role] = column
    return {landmark: roles for landmark, roles in groups.items() if set(roles) & set(AXES)}


def find_columns(
    header: Sequence[str], time: int | None, landmarks: Sequence[str] | None
) -> Columns:
    """Return the meaning of the columns under a header of one row.

    ``landmarks`` are the names that the user has asked for, if any.
    """
    labels = ["" if column == time else label for column, label in enumerate(header)]
    columns = _long_or_single_point(header, labels, time, landmarks)
    if columns is not None:
        return columns
    columns = _wide_columns(labels, time, landmarks)
    return replace(columns, confidence=_confidence_columns(labels, columns.names))


def _long_or_single_point(
    header: Sequence[str], labels: list[str], time: int | None, wanted: Sequence[str] | None
) -> Columns | None:
    """Return the columns of a table whose coordinates are called just x, y and z."""
    keys = [name_key(label) for label in labels]
    if "x" not in keys or "y" not in keys:
        return None
    groups = _group_by_landmark(labels, fold)
    landmark_columns = _best_matches(labels, _LANDMARK_NAMES)
    # Beside three or more landmarks in wide form, "name" is more likely the specimen's.
    if not landmark_columns and len(groups) < 3:
        landmark_columns = _best_matches(labels, _VAGUE_LANDMARK_NAMES)
    wide_landmarks = {
        name for name, group in groups.items() if len(group) > 1 and is_position(name)
    }
    wide_landmarks -= _DERIVATIVE_PREFIXES
    is_long = len(landmark_columns) == 1
    is_single_point = not (landmark_columns or wide_landmarks or wanted)
    if not (is_long or is_single_point):
        return None

    if wanted is not None:
        raise ValueError(option("landmarks") + " is for wide tables, and this one is long")
    for axis in AXES:
        if keys.count(axis) > 1:
            raise ValueError(f"two columns are named {axis!r}; name each landmark")
    axes = tuple(keys.index(axis) for axis in AXES if axis in keys)
    scores = tuple(_best_matches(labels, _CONFIDENCE_NAMES)[:1])
    if is_single_point:
        return Columns(time, (axes,), ONE_POINT, confidence=scores)
    if time is None:  # A long table needs times, and this raises the error that says so.
        time = find_time(header, None)
    return Columns(time, (axes,), landmark=landmark_columns[0], confidence=scores)


def _confidence_columns(labels: Sequence[str], names: Sequence[str]) -> tuple[int, ...]:
    """Return a column such as ``hip_score`` for every landmark, or else none at all."""
    keys = [name_key(label) for label in labels]
    by_landmark: dict[str, int] = {}
    for word in _CONFIDENCE_NAMES:
        name_before_or_after = re.compile(rf"(.+)[ _.:/-]{word}|{word}[ _.:/-](.+)")
        for column, key in enumerate(keys):
            if match := name_before_or_after.fullmatch(key):
                by_landmark.setdefault(match[1] or match[2], column)
    scores = tuple(by_landmark[key] for key in map(fold, names) if key in by_landmark)
    return scores if len(set(scores)) == len(names) else ()


def _wide_columns(
    labels: list[str], time: int | None, wanted: Sequence[str] | None
) -> Columns:
    """Return the columns of a table that has names such as ``hip_x`` and ``hip_y``."""
    # Letter case counts only where it must tell landmarks apart, as "N" from "n".
    folded_groups = _group_by_landmark(labels, fold).values()
    case_matters = any(_n_axes(group) < len(group) for group in folded_groups)
    key: Callable[[str], str] = str if case_matters else fold
    groups = _group_by_landmark(labels, key)

    if wanted is None:
        chosen = list(groups.values())
        _require_positions(chosen, labels)
    else:
        for name in wanted:
            if key(name) not in groups:
                raise ValueError(
                    f"no columns belong to {name!r}; correct " + option("landmarks")
                )
        wanted_keys = set(map(key, wanted))
        chosen = [group for name, group in groups.items() if name in wanted_keys]
    if not chosen:
        raise CoordinatesError(
            "no landmarks are named; use columns such as hip_x and hip_y"
        )

    in_3d = any(coordinate.axis == "z" for group in chosen for coordinate in group)
    axes = "xyz" if in_3d else "xy"
    coordinates = [
        tuple(_axis_column(group, axis, labels) for axis in axes) for group in chosen
    ]
    return Columns(time, tuple(coordinates), tuple(group[0].name for group in chosen))


def _require_positions(groups: list[list[_Coordinate]], labels: list[str]) -> None:
    """Refuse coordinates that look like those of a velocity, a force or a quaternion."""
    keys = {name_key(label) for label in labels}
    # Beside hip_x, the column hip_vx would pass for the x of a landmark "hip_v".
    has_clear_names = any(not group[0].doubtful for group in groups)
    for group in groups:
        first = group[0]
        label = labels[first.column]
        key = name_key(label)
        w_last = re.sub(rf"{first.axis}$", "w", key)
        w_first = re.sub(r"^[xyz](?=[\W_])", "w", key)
        is_quaternion = len(group) > 2 and bool(({w_last, w_first} - {key}) & keys)
        is_derivative = first.doubtful and has_clear_names
        if is_quaternion or is_derivative or not is_position(first.name):
            raise not_a_position_error(f"column {label!r}")


def _as_coordinate(column: int, label: str) -> _Coordinate | None:
    """Split a column's name into a landmark and an axis, if it has that form."""
    label = without_unit(label)
    for pattern in _COORDINATE_NAMES:
        if match := re.fullmatch(pattern, label, re.DOTALL):
            name = match["name"].strip()
            return _Coordinate(column, name, match["axis"].lower(), doubtful=False)
    if len(label) > 1 and label[-1].lower() in AXES:
        return _Coordinate(column, label[:-1], label[-1].lower(), doubtful=True)
    return None


def _group_by_landmark(
    labels: Sequence[str], key: Callable[[str], str]
) -> dict[str, list[_Coordinate]]:
    """Group the columns that look like coordinates by the key of their landmark."""
    groups: dict[str, list[_Coordinate]] = {}
    for column, label in enumerate(labels):
        if coordinate := _as_coordinate(column, label):
            groups.setdefault(key(coordinate.name), []).append(coordinate)
    return {
        name: group
        for name, group in groups.items()
        if _n_axes(group) > 1 or not group[0].doubtful
    }


def _n_axes(group: list[_Coordinate]) -> int:
    return len({coordinate.axis for coordinate in group})


def _axis_column(group: list[_Coordinate], axis: str, labels: list[str]) -> int:
    """Return the one column that holds this axis of a landmark."""
    found = [coordinate.column for coordinate in group if coordinate.axis == axis]
    if len(found) > 1:
        fault = f"columns {found[0] + 1} and {found[1] + 1} both hold the {axis}"
        raise ValueError(f"{fault} of {group[0].name!r}; rename or remove one")
    if not found:
        fault = f"column {labels[group[0].column]!r} has no {axis} column to go with it"
        raise CoordinatesError(
            f"{fault}; add one, or list the true landmarks with " + option("landmarks")
        )
    return found[0]
