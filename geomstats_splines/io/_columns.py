"""What the columns of a table mean, judged by their names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from geomstats_splines.io._text import fold, tidy

AXES = "xyz"

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$|(?<=[xyz])[_ /](?:[nuµμcmk]?m|px)$", re.I)
# Each list is in order of preference.
_TIME_NAMES = [
    r"times?",
    r"t|(?:date|elapsed)[ _-]?time|time[ _-]?stamp|dates?|(?:time|t)[ _./-]\w+",
    r"seconds?|secs?|minutes?|hours?|days?|weeks?|months?|years?|age",
    r"frames?(?:[ _]?(?:#|id|no|number|index))?",
]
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
    has a ``landmark`` column and a single tuple.
    """

    time: int
    coordinates: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] = ()
    landmark: int | None = None

    @property
    def used(self) -> set[int]:
        """Every column that has one of these meanings."""
        used = {self.time}.union(*self.coordinates)
        return used if self.landmark is None else used | {self.landmark}


class _Coordinate(NamedTuple):
    column: int
    name: str
    axis: str
    # "index" and "day" end in an axis too, so such a name counts only beside its partner.
    doubtful: bool


def is_header(cells: Sequence[str]) -> bool:
    """Tell whether a row names coordinates along more than one axis."""
    axes = {_key(cell) for cell in cells} & set(AXES)
    for group in _landmarks(cells, fold).values():
        axes |= {coordinate.axis for coordinate in group}
    return len(axes) > 1


def is_date_column(label: str) -> bool:
    """Tell whether a column's name says that it holds the day."""
    return _key(label) in ("date", "day")


def find_columns(
    header: Sequence[str], time: str | None, landmarks: Sequence[str] | None
) -> Columns:
    """Give each column its meaning, or raise a ValueError that says what to mend."""
    time_column = _time_column(header, time)
    labels = ["" if i == time_column else label for i, label in enumerate(header)]
    keys = [_key(label) for label in labels]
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
            return Columns(time_column, (axes,), landmark=candidates[0])
    return _wide_columns(labels, time_column, landmarks)


def _key(label: str) -> str:
    return fold(_UNIT.sub("", tidy(label))).lstrip("# ")


def _best_matches(header: Sequence[str], patterns: list[str]) -> list[int]:
    keys = [_key(label) for label in header]
    for pattern in patterns:
        if matches := [i for i, key in enumerate(keys) if re.fullmatch(pattern, key)]:
            return matches
    return []


def _time_column(header: Sequence[str], time: str | None) -> int:
    if time is not None:
        matches = [i for i, label in enumerate(header) if fold(tidy(label)) == fold(time)]
        matches = matches or _best_matches(header, [re.escape(_key(time))])
    else:
        others = ["" if re.fullmatch(r".+[ _.-][xyz]", _key(h)) else h for h in header]
        matches = _best_matches(others, _TIME_NAMES)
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
    label = _UNIT.sub("", tidy(label))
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
        for first in firsts:
            if (mixed and first.doubtful) or _NOT_A_POSITION.search(first.name):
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
