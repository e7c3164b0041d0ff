"""What the columns of a table mean, judged by their names."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from geomstats_splines.io._series import distinct
from geomstats_splines.io._tables.text import fold, tidy

AXES = "xyz"

_LONGEST_NAME = 300
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$|(?<=[xyz])[_ /](?:[nuµμcmk]?m|px)$", re.I)
# Each list is in order of preference.
_TIME_NAMES = [
    r"times?",
    r"t|(?:date|elapsed)[ _-]?time|time[ _-]?stamp|dates?|(?:time|t)[ _./-]\w+",
    r"seconds?|secs?|minutes?|hours?|days?|weeks?|months?|years?|age",
    r"frames?(?:[ _]?(?:#|id|idx|no|number|index))?|fnum",
]
_CONFIDENCE = "likelihood|confidence|conf|score"
_LANDMARK_NAMES = [
    r"landmarks?(?:[ _]?(?:name|id))?",
    r"(?:marker|body[ _]?part|key[ _]?point|joint|atom|node|point)s?(?:[ _]?(?:name|id))?",
]
_VAGUE_LANDMARK_NAMES = [r"name|label"]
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


@dataclass(frozen=True)
class Columns:
    """Positions of a table's columns, by their meaning.

    A wide table has ``names``, and one tuple of ``coordinates`` for each. A long table
    has a ``landmark`` column and a single tuple. ``confidence`` has a column for each
    tuple, or none.
    """

    time: int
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
        used = {self.time, *self.numeric}
        return used if self.landmark is None else used | {self.landmark}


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


def paired(time: int, labels: Sequence[tuple[str, str, str]]) -> Columns:
    """Group columns that are labelled (individual, landmark, role), as trackers write.

    The roles that count are the axes and a confidence.
    """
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
            raise ValueError(
                f"{name!r} has no {axis} column; add one, or remove the others"
            )
        if "w" in group and "z" in group:
            raise ValueError(
                f"{name!r} is a quaternion and no landmark; remove its columns"
            )
    owners = tuple(owner for owner, _, _ in groups)
    several = len(set(owners)) > 1
    scored = all("confidence" in group for group in groups.values())
    return Columns(
        time,
        tuple(tuple(group[axis] for axis in axes) for group in groups.values()),
        distinct(f"{owner}:{name}" if several else name for owner, name, _ in groups),
        confidence=tuple(group["confidence"] for group in groups.values())
        if scored
        else (),
        owners=owners if any(owners) else (),
    )


def find_columns(
    header: Sequence[str], time: str | None, landmarks: Sequence[str] | None
) -> Columns:
    """Give each column its meaning, or raise a ValueError that says what to mend."""
    time_column = find_time(header, time)
    labels = ["" if i == time_column else label for i, label in enumerate(header)]
    keys = [key_of(label) for label in labels]
    if {"x", "y"} <= set(keys):
        candidates = _best_matches(labels, _LANDMARK_NAMES)
        if not candidates and len(_landmarks(labels, fold)) < 3:
            candidates = _best_matches(labels, _VAGUE_LANDMARK_NAMES)
        if len(candidates) == 1:
            if landmarks is not None:
                raise ValueError("landmarks=... is for wide tables, and this one is long")
            for axis in AXES:
                if keys.count(axis) > 1:
                    raise ValueError(f"two columns are named {axis!r}; rename one")
            axes = tuple(keys.index(axis) for axis in AXES if axis in keys)
            scores = tuple(_best_matches(labels, [_CONFIDENCE])[:1])
            return Columns(time_column, (axes,), (), candidates[0], scores)
    columns = _wide_columns(labels, time_column, landmarks)
    scored = (re.fullmatch(rf"(.+)[ _.:/-](?:{_CONFIDENCE})", key) for key in keys)
    found = {match[1]: column for column, match in enumerate(scored) if match}
    scores = tuple(found.get(fold(name), -1) for name in columns.names)
    complete = -1 not in scores and len(set(scores)) == len(scores)
    return replace(columns, confidence=scores) if complete else columns


def _bare(label: str) -> str:
    """Return a column's name without its unit."""
    return _UNIT.sub("", tidy(label)) if len(label) <= _LONGEST_NAME else ""


@lru_cache(maxsize=4096)
def key_of(label: str) -> str:
    """Return a column's name without its unit, letter case or mark of a comment."""
    return fold(_bare(label)).lstrip("#% ")


def _best_matches(header: Sequence[str], patterns: list[str]) -> list[int]:
    keys = [key_of(label) for label in header]
    for pattern in patterns:
        if matches := [i for i, key in enumerate(keys) if re.fullmatch(pattern, key)]:
            return matches
    return []


def find_time(header: Sequence[str], time: str | None) -> int:
    """Return the column of this name or, without one, the column named like a time."""
    if time is not None:
        matches = [i for i, label in enumerate(header) if fold(tidy(label)) == fold(time)]
        matches = matches or _best_matches(header, [re.escape(key_of(time))])
    else:
        others = ["" if re.fullmatch(r".+[ _.-][xyz]", key_of(h)) else h for h in header]
        matches = _best_matches(others, _TIME_NAMES)
    if len(matches) == 2 and time is None:  # A date beside a clock time.
        matches = [i for i in matches if not is_date_column(header[i])] or matches
    if len(matches) > 1:
        first, second = (header[i] for i in matches[:2])
        raise ValueError(
            f"both {first!r} and {second!r} could be the time; rename one, or choose "
            "with time=..."
        )
    if not matches:
        listed = ", ".join(map(repr, header[:6])) + (", ..." if len(header) > 6 else "")
        raise ValueError(
            f"no column is named {time or 'time'!r} (there are {listed}); name the "
            "column of times with time=..."
        )
    return matches[0]


def _coordinate(column: int, label: str) -> _Coordinate | None:
    label = _bare(label)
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


def _wide_columns(labels: list[str], time: int, wanted: Sequence[str] | None) -> Columns:
    key: Callable[[str], str] = fold
    if any(_n_axes(group) < len(group) for group in _landmarks(labels, key).values()):
        key = str  # Letter case tells landmarks apart here, as "N" from "n".
    groups = _landmarks(labels, key)
    if wanted is None:
        firsts = [group[0] for group in groups.values()]
        mixed = len({first.doubtful for first in firsts}) > 1  # As hip_x beside hip_vx.
        keys = {key_of(label) for label in labels}
        for group in groups.values():
            first = group[0]
            turns = (
                len(group) == 3 and _with_w(key_of(labels[first.column]), first.axis) & keys
            )
            if (mixed and first.doubtful) or turns or not is_position(first.name):
                raise ValueError(
                    f"column {labels[first.column]!r} may not be a position; rename it, "
                    "or list the true landmarks with landmarks=..."
                )
    else:
        for name in wanted:
            if key(name) not in groups:
                raise ValueError(f"no columns belong to {name!r}; correct landmarks=...")
        keys = {key(name) for name in wanted}
        groups = {k: group for k, group in groups.items() if k in keys}
    if not groups:
        raise ValueError(
            "no landmarks are named; use columns such as hip_x and hip_y, or columns "
            "x and y beside one named landmark"
        )
    in_3d = any(c.axis == "z" for group in groups.values() for c in group)
    coordinates = tuple(_in_order(g, AXES[: 2 + in_3d], labels) for g in groups.values())
    return Columns(time, coordinates, tuple(group[0].name for group in groups.values()))


def _with_w(key: str, axis: str) -> set[str]:
    """Return the names that a quaternion's fourth column would have beside this one."""
    return {re.sub(rf"{axis}$", "w", key), re.sub(rf"^{axis}(?=[\W_])", "w", key)} - {key}


def _in_order(group: list[_Coordinate], axes: str, labels: list[str]) -> tuple[int, ...]:
    columns = []
    for axis in axes:
        found = [coordinate.column for coordinate in group if coordinate.axis == axis]
        if len(found) > 1:
            raise ValueError(
                f"columns {found[0] + 1} and {found[1] + 1} both hold the {axis} of "
                f"{group[0].name!r}; rename or remove one"
            )
        if not found:
            raise ValueError(
                f"column {labels[group[0].column]!r} has no {axis} column to go with it; "
                "add one, or list the true landmarks with landmarks=..."
            )
        columns += found
    return tuple(columns)
