"""What the columns of a table mean, judged by their names."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from geomstats_splines._base.messages import option
from geomstats_splines.io._series import distinct, listed
from geomstats_splines.io._tables.text import fold, tidy

AXES = "xyz"
ONE_POINT = ("point",)
"""The names of a table whose only coordinates are called x and y."""

Label = tuple[str, str, str]
"""A column's individual, landmark and role, as trackers write them."""

_LONGEST_NAME = 300
_UNIT = re.compile(
    r"\s*[(\[\uff08][^()\[\]]*[)\]\uff09]$|(?<=[xyz])[_ /](?:[nuµμcmk]?m|px)$", re.I
)
# Each list is in order of preference.
_TIME_NAMES = [
    r"times?",
    r"t|(?:date|elapsed)[ _-]?time|time[ _-]?stamp|dates?|(?:time|t)[ _./-]\w+",
    r"seconds?|secs?|minutes?|hours?|days?|weeks?|months?|years?|age",
    r"frames?(?:[ _]?(?:#|id|idx|no|number|index))?|fnum",
]
_CONFIDENCE = "likelihood|confidence|conf|score|visibility"
_LANDMARK_NAMES = [
    r"landmarks?(?:[ _]?(?:name|id))?",
    r"(?:marker|body[ _]?part|key[ _]?point|joint|atom|node|point)s?(?:[ _]?(?:name|id))?",
]
_VAGUE_LANDMARK_NAMES = [r"name|label"]
_INDIVIDUAL = re.compile(
    r"(?:.*[\W_])?(?:id|trial|subject|individual|animal|track|participant|patient|person"
    r"|specimen|session|run|take|tag|storm|mouse|rat|fish|bird|particle)(?:[\W_].*|id)?|name"
)
_LABEL = re.compile(
    r"|unnamed: \d+|index|row|sample|state|sub ?frame|date|time ?stamp|(?:.*[\W_])?id"
    r"|(?:trial|subject|individual|animal|participant|patient|person|specimen|session|run"
    r"|visit|mouse|rat)[\W_]?(?:id|no|nr|number)?"
)
# A GPS receiver logs the satellites in view, in columns such as Id#1 to Id#12.
_NOT_AN_INDIVIDUAL = re.compile(r"id\W*\d+|(?:.*[\W_])?(?:sat|satellite|sv|prn)s?[\W_].*")
_ACCURACY = re.compile(
    r"(?:.*errorradius|.*horizontalaccuracy(?:estimate)?|(?:gps)?(?:accuracy|hacc|hdop))m?"
)
# Words for things that have an x and a y, but are not positions.
_NOT_A_POSITION = re.compile(
    r"(?:^|[\W_])(?:vel|velocity|acc|accel|acceleration|force|gyro|rot|rotation|angle"
    r"|err|error|sd|std|var|sigma)(?:$|[\W_\d])",
    re.I,
)
_COORDINATE_NAMES = [
    r"(?P<name>.+?)[\s_.:/-](?P<axis>[xyzXYZ])",
    r"(?P<axis>[xyzXYZ])[\s_.:/-](?P<name>.+)",
    r"(?P<axis>[xyzXYZ])(?P<name>\d+)",
    r"(?P<name>.*\d)(?P<axis>[xyzXYZ])",
    r"(?P<name>.*[a-z])(?P<axis>[XYZ])",
]


class CoordinatesError(ValueError):
    """A table's columns do not make landmarks."""


@dataclass(frozen=True)
class Columns:
    """Positions of a table's columns, by their meaning.

    A wide table has ``names``, and one tuple of ``coordinates`` for each. A long table
    has a ``landmark`` column and a single tuple. ``confidence`` has a column for each
    tuple, or none. Without a column of times, the rows count as frames.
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
    column: int
    name: str
    axis: str
    # "index" and "day" end in an axis too, so such a name counts only beside its partner.
    doubtful: bool


def is_header(cells: Sequence[str]) -> bool:
    """Tell whether a row names coordinates along more than one axis."""
    cells = list(dict.fromkeys(cells))
    axes = {key_of(cell) for cell in cells} & set(AXES)
    for group in _landmarks(cells, fold).values():
        axes |= {coordinate.axis for coordinate in group}
    return len(axes) > 1


def is_date_column(label: str) -> bool:
    """Tell whether a column's name says that it holds the day."""
    return bool(re.fullmatch(r"(?:(?:utc|gmt|local)[ _-])?date|day", key_of(label)))


def is_frame_column(label: str) -> bool:
    """Tell whether a column's name says that it counts frames."""
    return bool(re.fullmatch(_TIME_NAMES[-1], key_of(label)))


def is_position(name: str) -> bool:
    """Tell whether a name may be that of a position, and not of a force or the like."""
    return not _NOT_A_POSITION.search(name)


def require_position(subject: str, sure: bool) -> None:
    """Refuse coordinates that may be those of something else."""
    if not sure:
        remedy = "rename it, or list the true landmarks with " + option("landmarks")
        raise CoordinatesError(f"{subject} may not be a position; " + remedy)


def names_an_individual(label: str) -> bool:
    """Tell whether a column is named like a subject, a trial or a track."""
    key = key_of(label)
    return bool(_INDIVIDUAL.fullmatch(key) and not _NOT_AN_INDIVIDUAL.fullmatch(key))


def names_a_label(label: str) -> bool:
    """Tell whether a column has no name, or is named like a row's number or its owner."""
    return bool(_LABEL.fullmatch(key_of(label)) or is_frame_column(label))


def names_an_accuracy(label: str) -> bool:
    """Tell whether a column is named like the horizontal error of a fix."""
    return bool(_ACCURACY.fullmatch(re.sub(r"[\W_]", "", key_of(label))))


def paired(time: int | None, labels: Sequence[Label]) -> Columns:
    """Group labelled columns. The roles that count are the axes and a confidence."""
    groups: dict[tuple[str, str, int], dict[str, int]] = {}
    seen: Counter[tuple[str, str, str]] = Counter()
    for column, (owner, name, role) in enumerate(labels):
        role = "confidence" if re.fullmatch(_CONFIDENCE, key_of(role)) else key_of(role)
        if column != time and role in (*AXES, "w", "confidence"):
            seen[key := (tidy(owner), tidy(name), role)] += 1
            groups.setdefault((*key[:2], seen[key]), {})[role] = column
    groups = {key: group for key, group in groups.items() if set(group) & set(AXES)}
    if not groups:
        raise ValueError("no columns are named x and y; export the positions again")
    axes = AXES[: 2 + any("z" in group for group in groups.values())]
    for (_, name, _), group in groups.items():
        for axis in set(axes) - set(group):
            raise ValueError(f"{name!r} has no {axis} column; add one, or remove the rest")
        if "w" in group and "z" in group:
            raise ValueError(f"{name!r} is a quaternion, no landmark; remove its columns")
    owners = tuple(owner for owner, _, _ in groups)
    several = len(set(owners)) > 1
    names = distinct(f"{owner}:{name}" if several else name for owner, name, _ in groups)
    coordinates = tuple(tuple(group[axis] for axis in axes) for group in groups.values())
    scores = tuple(group.get("confidence", -1) for group in groups.values())
    scores = () if -1 in scores else scores
    return Columns(time, coordinates, names, None, scores, owners * any(owners))


def find_columns(
    header: Sequence[str], time: int | None, landmarks: Sequence[str] | None
) -> Columns:
    """Give each column its meaning, or raise a ValueError that says what to mend."""
    labels = ["" if i == time else label for i, label in enumerate(header)]
    keys = [key_of(label) for label in labels]
    if {"x", "y"} <= set(keys):
        found, groups = _best_matches(labels, _LANDMARK_NAMES), _landmarks(labels, fold)
        if not found and len(groups) < 3:
            found = _best_matches(labels, _VAGUE_LANDMARK_NAMES)
        # Beside x and y, vx and ax are the same point's velocity and acceleration.
        rivals = {n for n, g in groups.items() if g[1:] and is_position(n)} - set("vad")
        if len(found) == 1 or not (found or rivals or landmarks):
            if landmarks is not None:
                raise ValueError(
                    option("landmarks") + " is for wide tables, and this one is long"
                )
            for axis in (axis for axis in AXES if keys.count(axis) > 1):
                raise ValueError(f"two columns are named {axis!r}; name each landmark")
            axes = tuple(keys.index(axis) for axis in AXES if axis in keys)
            scores = tuple(_best_matches(labels, _CONFIDENCE.split("|"))[:1])
            if not found:
                return Columns(time, (axes,), ONE_POINT, None, scores)
            time = find_time(header, None) if time is None else time
            return Columns(time, (axes,), (), found[0], scores)
    columns = _wide_columns(labels, time, landmarks)
    named: dict[str, int] = {}
    for word in _CONFIDENCE.split("|"):
        for column, key in enumerate(keys):
            if match := re.fullmatch(rf"(.+)[ _.:/-]{word}|{word}[ _.:/-](.+)", key):
                named.setdefault(match[1] or match[2], column)
    scores = tuple(named.get(fold(name), -1) for name in columns.names)
    complete = -1 not in scores and len(set(scores)) == len(scores)
    return replace(columns, confidence=scores) if complete else columns


def without_unit(label: str) -> str:
    """Return a column's name without its unit."""
    return _UNIT.sub("", tidy(label)) if len(label) <= _LONGEST_NAME else ""


def unit_in(label: str) -> str:
    """Return the unit at the end of a column's name, as in ``hip_x (mm)``."""
    return tidy(label).removeprefix(without_unit(label)).strip(" _/()[]\uff08\uff09")


@lru_cache(maxsize=4096)
def key_of(label: str) -> str:
    """Return a column's name without its unit, letter case or mark of a comment."""
    return fold(without_unit(label)).lstrip("#% ")


def _best_matches(header: Sequence[str], patterns: list[str]) -> list[int]:
    keys = [key_of(label) for label in header]
    found = ([i for i, key in enumerate(keys) if re.fullmatch(p, key)] for p in patterns)
    return next(filter(None, found), [])


def time_columns(header: Sequence[str]) -> list[int]:
    """Return the columns that are best named like a time."""
    others = ["" if re.fullmatch(r".+[ _.-][xyz]", key_of(h)) else h for h in header]
    matches = _best_matches(others, _TIME_NAMES)
    clocks = [column for column in matches if not is_date_column(header[column])]
    return clocks if len(matches) == 2 and clocks else matches


def find_time(
    header: Sequence[str], time: str | None, optional: bool = False
) -> int | None:
    """Return the column of this name or, without one, the column named like a time."""
    matches = time_columns(header)
    if time is not None:
        matches = [i for i, label in enumerate(header) if fold(tidy(label)) == fold(time)]
        matches = matches or _best_matches(header, [re.escape(key_of(time))])
    if len(matches) > 1:
        both = " and ".join(repr(header[column]) for column in matches[:2])
        raise ValueError(
            f"both {both} could be the time; rename one, or choose with " + option("time")
        )
    if not (matches or (optional and time in (None, "rows"))):
        fault = f"no column is named {time or 'time'!r} (there are {listed(header)})"
        raise ValueError(f"{fault}; name the column of times with " + option("time"))
    return matches[0] if matches else None


def _coordinate(column: int, label: str) -> _Coordinate | None:
    label = without_unit(label)
    for pattern in _COORDINATE_NAMES:
        if match := re.fullmatch(pattern, label, re.S):
            return _Coordinate(column, match["name"].strip(), match["axis"].lower(), False)
    if len(label) > 1 and label[-1].lower() in AXES:
        return _Coordinate(column, label[:-1], label[-1].lower(), True)
    return None


def _landmarks(
    labels: Sequence[str], key: Callable[[str], str]
) -> dict[str, list[_Coordinate]]:
    """Group the columns that look like coordinates by the key of their landmark."""
    groups: dict[str, list[_Coordinate]] = {}
    for column, label in enumerate(labels):
        if coordinate := _coordinate(column, label):
            groups.setdefault(key(coordinate.name), []).append(coordinate)
    return {k: g for k, g in groups.items() if _n_axes(g) > 1 or not g[0].doubtful}


def _n_axes(group: list[_Coordinate]) -> int:
    return len({coordinate.axis for coordinate in group})


def _wide_columns(
    labels: list[str], time: int | None, wanted: Sequence[str] | None
) -> Columns:
    # Letter case counts only where it must tell landmarks apart, as "N" from "n".
    cased = any(_n_axes(group) < len(group) for group in _landmarks(labels, fold).values())
    key: Callable[[str], str] = str if cased else fold
    groups, keys = _landmarks(labels, key), {key_of(label) for label in labels}
    for name in (name for name in wanted or () if key(name) not in groups):
        raise ValueError(f"no columns belong to {name!r}; correct " + option("landmarks"))
    if wanted is not None:
        groups = {k: group for k, group in groups.items() if k in set(map(key, wanted))}
    mixed = len({group[0].doubtful for group in groups.values()}) > 1  # hip_x and hip_vx.
    for first, *rest in () if wanted else groups.values():
        own = key_of(label := labels[first.column])
        fourth = {re.sub(rf"{first.axis}$", "w", own), re.sub(r"^[xyz](?=[\W_])", "w", own)}
        doubt = (mixed and first.doubtful) or (rest[1:] and (fourth - {own}) & keys)
        require_position(f"column {label!r}", is_position(first.name) and not doubt)
    if not groups:
        raise CoordinatesError(
            "no landmarks are named; use columns such as hip_x and hip_y"
        )
    in_3d = any(c.axis == "z" for group in groups.values() for c in group)
    axes = AXES[: 2 + in_3d]
    found = tuple(tuple(_column(g, axis, labels) for axis in axes) for g in groups.values())
    return Columns(time, found, tuple(group[0].name for group in groups.values()))


def _column(group: list[_Coordinate], axis: str, labels: list[str]) -> int:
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
