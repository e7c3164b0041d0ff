"""Finding the header of a table that no known program wrote."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._tables.columns import (
    AXES,
    Columns,
    find_columns,
    find_time,
    is_header,
    is_position,
    key_of,
    paired,
)
from geomstats_splines.io._tables.numbers import is_score
from geomstats_splines.io._tables.sheet import Layout, first_rows
from geomstats_splines.io._tables.text import (
    DELIMITERS,
    HUGE_CELL,
    MAX_CELL,
    Text,
    delimiter_of,
    split,
)

MAX_COLUMNS = 200_000


class NoHeaderError(ValueError):
    """No line of a file names coordinates."""


@contextmanager
def on_line(text: Text, index: int) -> Iterator[None]:
    """Give the place to an error about a header."""
    try:
        yield
    except ValueError as error:
        raise text.error(index, str(error)) from None


def header_cells(text: Text, index: int, line: str, delimiter: str) -> list[str]:
    """Split a line of the header, unless it has too many cells."""
    if line.count(delimiter) >= MAX_COLUMNS and delimiter != " ":
        raise text.error(
            index, f"there are more than the limit of {MAX_COLUMNS:,} columns; write .npz"
        )
    cells = split(line, delimiter)
    return cells[1:] if delimiter == " " and cells[:1] == ["#"] else cells


def find_header(
    text: Text, names_columns: Callable[[Sequence[str]], object], hint: str
) -> tuple[int, str, list[str]] | None:
    """Return the index, delimiter and cells of the header, whose line matches ``hint``.

    A title may mention coordinates too, so the row with the most names wins, and spaces
    count as delimiters only when nothing else does.
    """
    for delimiters in (DELIMITERS, " "):
        found = [
            (-sum(map(bool, cells)), index, delimiter, cells)
            for index, line in enumerate(text.head)
            if re.search(hint, line, re.I)
            for delimiter in delimiters
            if delimiter in line
            and len(cells := header_cells(text, index, line, delimiter)) <= MAX_COLUMNS
            and names_columns(cells)
        ]
        if found:
            return min(found)[1:]
    return None


def find_layout(text: Text, options: ReadOptions) -> Layout:
    """Find a table of landmarks, whose names are in one row or in several."""
    if not (found := find_header(text, is_header, "[xy]")):
        if not any(line.strip() for line in text.head):
            raise NoHeaderError(f"{text.path}: the file is empty; save the table again")
        for index, line in enumerate(text.head):
            if max(map(len, line.split(delimiter_of(line)))) > MAX_CELL:
                raise text.error(index, HUGE_CELL)
        raise NoHeaderError(
            f"{text.path}: no line names the coordinates; give the table a header such as "
            "'time,hip_x,hip_y,...' or 'time,landmark,x,y'"
        )
    index, delimiter, header = found
    with on_line(text, index):
        if [key_of(cell) for cell in header].count("x") > 1 and index:
            layout = _stacked(text, index, delimiter, header, options)
        else:
            columns = find_columns(header, options.time, options.landmarks)
            layout = Layout(header, columns, delimiter, index + 1)
    # A column named "score" may be anything, so its values must bear the name out.
    scores = layout.columns.confidence
    if scores and not all(
        is_score(row[c]) or row[c] == layout.header[c]
        for _, row in first_rows(text, layout)
        for c in scores
    ):
        return replace(layout, columns=replace(layout.columns, confidence=()))
    return layout


def spread(names: Sequence[str], width: int) -> list[str]:
    """Carry each name on over the blank cells that follow it, as under a merged cell."""
    spread, name = [], ""
    for cell in [*names, *[""] * width][:width]:
        spread.append(name := cell or name)
    return spread


def _stacked(
    text: Text, index: int, delimiter: str, axes: list[str], options: ReadOptions
) -> Layout:
    """Read a row of axes under a row of landmarks, perhaps under a row of individuals."""
    width, start = len(axes), index + 1
    rows = [
        (split(line, delimiter) + [""] * width)[:width] for line in text.head[: start + 1]
    ]
    is_axis = [key_of(cell) in tuple(AXES) for cell in axes]
    first = is_axis.index(True)
    above = [row for row in rows[max(0, index - 2) : index] if row[first]]
    if not rows[index - 1][first]:
        raise ValueError("several columns are named 'x'; name each landmark above its x")
    names = spread(above[-1], width)
    labels = [("", name, axis) for name, axis in zip(names, axes, strict=True)]
    starts = [label for label in labels if key_of(label[2]) == "x"]
    if len(set(starts)) < len(starts) and len(above) > 1:
        labels = list(zip(spread(above[0], width), names, axes, strict=True))
    header = [
        " ".join(filter(None, label)) if axis else label[2] or name
        for label, axis, name in zip(labels, is_axis, above[-1], strict=True)
    ]
    # pandas names the index in a row of its own, below the others.
    if rows[start:] and rows[start][0] and not any(rows[start][1:]):
        header[0], start = rows[start][0], start + 1
    columns = paired(find_time(header, options.time), labels)
    return Layout(header, _positions(columns, options.landmarks), delimiter, start)


def _positions(columns: Columns, wanted: Sequence[str] | None) -> Columns:
    for name in () if wanted else columns.names:
        if not is_position(name):
            raise ValueError(
                f"{name!r} may not be a position; rename it, or list the true landmarks "
                "with landmarks=..."
            )
    return columns
