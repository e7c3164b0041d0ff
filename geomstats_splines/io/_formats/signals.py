"""Tables of plain signals, such as joint angles or scores. Each is a landmark in 1D."""

from collections.abc import Sequence

from geomstats_splines._base.messages import option
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._options import TABLE_OPTIONS, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, listed, unique_names
from geomstats_splines.io._tables.columns import (
    Columns,
    find_time,
    name_key,
    names_a_label,
    without_unit,
)
from geomstats_splines.io._tables.header import Header, checked_layout, find_plain_header
from geomstats_splines.io._tables.numbers import MISSING_WORDS, is_number
from geomstats_splines.io._tables.sheet import TableLayout, first_rows
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import Text, clean_name, fold


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the columns that ``options.landmarks`` lists or else all those of numbers."""
    options.allow_only(text.path, "a table of signals", *TABLE_OPTIONS)
    header = find_plain_header(text, options.time)
    with prefix_errors(text.place(header.line)):
        time = find_time(header.names, options.time, optional=True)
    # This refuses a column that may hold the times, which must not pass for a signal.
    layout = checked_layout(text, header, Columns(time, ()), options)
    with prefix_errors(text.place(header.line)):
        if options.landmarks:
            chosen = sorted({_column_named(header, name) for name in options.landmarks})
        else:
            chosen = _numeric_columns(text, layout, options)
        if not chosen or time in chosen:
            raise ValueError(
                "no column but the time holds numbers; check the header, or list them with "
                + option("landmarks")
            )
    names = unique_names(without_unit(header.names[column]) for column in chosen)
    layout = header.layout(Columns(time, tuple((column,) for column in chosen), names))
    # OpenSim's .mot and .sto files are in seconds, and their header counts the rows.
    if text.find("endheader") is not None:
        return read_table(text, layout, options, counts_frames=True, time_unit="s").series()
    return read_table(text, layout, options).series()


def _column_named(header: Header, name: str) -> int:
    """Return the first column of this name or, failing that, of this name and a unit."""
    for key in (lambda label: fold(clean_name(label)), name_key):
        for column, label in enumerate(header.names):
            if key(label) == key(name):
                return column
    fault = f"no column is named {name!r} (there are {listed(header.names)})"
    raise ValueError(f"{fault}; correct " + option("landmarks"))


def _numeric_columns(text: Text, layout: TableLayout, options: ReadOptions) -> list[int]:
    """Return the columns of numbers, except for times, labels and covariates."""
    in_use = (*(options.by or ()), *options.covariates, options.subject, options.accuracy)
    keys_in_use = {name_key(label) for label in in_use if label}
    rows = [row for _, row in first_rows(text, layout) if row != layout.header]
    return [
        column
        for column, label in enumerate(layout.header)
        if column != layout.columns.time
        and name_key(label) not in keys_in_use
        and not names_a_label(label)
        and _holds_numbers([row[column] for row in rows])
    ]


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Tell whether at least half of the filled cells are meant as numbers.

    The column is then read, and its other cells get an error, rather than being ignored.
    """
    filled = [cell for cell in cells if cell.lower() not in MISSING_WORDS]
    return bool(filled) and sum(map(_is_meant_as_number, filled)) >= len(filled) / 2


def _is_meant_as_number(cell: str) -> bool:
    """Tell whether a cell is a number, perhaps with marks around it as in (1.5) or 12%."""
    return is_number(cell.strip("()<>~%°$€£- "))
