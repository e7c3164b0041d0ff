"""Tables of plain signals, such as joint angles or scores. Each is a landmark in 1D."""

from collections.abc import Sequence
from typing import Any

from geomstats_splines._base.messages import option
from geomstats_splines.io._files import located
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, distinct, listed
from geomstats_splines.io._tables import columns as names
from geomstats_splines.io._tables.header import Header, find_plain_header, layout_of
from geomstats_splines.io._tables.numbers import MISSING, is_number
from geomstats_splines.io._tables.sheet import TableLayout, first_rows
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import Text, fold, tidy


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the columns that the options list or else, of the others, those of numbers."""
    options.allow(text.path, "a table of signals", *FOR_TABLES)
    header = find_plain_header(text, options.time)
    with located(text.place(header.line)):
        time = names.find_time(header.names, options.time, optional=True)
    # A column that may hold the times must not pass for a signal.
    layout = layout_of(text, header, names.Columns(time, ()), options)
    with located(text.place(header.line)):
        if options.landmarks:
            chosen = sorted({_column_named(header, name) for name in options.landmarks})
        else:
            chosen = _numeric_columns(text, layout, options)
        if not chosen or time in chosen:
            fault = (
                "no column but the time holds numbers; check the header, or list them with "
            )
            raise ValueError(fault + option("landmarks"))
    labels = distinct(names.without_unit(header.names[column]) for column in chosen)
    columns = names.Columns(time, tuple((column,) for column in chosen), labels)
    layout = TableLayout(header.names, columns, header.delimiter, header.line + 1)
    facts: dict[str, Any] = {}
    if text.find("endheader") is not None:  # OpenSim's header counts the rows.
        facts = {"counts_frames": True, "time_unit": "s"}
    return read_table(text, layout, options, **facts).series()


def _column_named(header: Header, name: str) -> int:
    for key in (lambda label: fold(tidy(label)), names.key_of):
        for column, label in enumerate(header.names):
            if key(label) == key(name):
                return column
    fault = f"no column is named {name!r} (there are {listed(header.names)}); correct "
    raise ValueError(fault + option("landmarks"))


def _numeric_columns(text: Text, layout: TableLayout, options: ReadOptions) -> list[int]:
    """Return the columns of numbers, but for those that say when or whose a row is."""
    labels = (*(options.by or ()), *options.covariates, options.subject, options.accuracy)
    taken = {names.key_of(label) for label in labels if label}
    rows = [row for _, row in first_rows(text, layout) if row != layout.header]
    return [
        column
        for column, label in enumerate(layout.header)
        if column != layout.columns.time
        and names.key_of(label) not in taken
        and not names.names_a_label(label)
        and _holds_numbers([row[column] for row in rows])
    ]


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Tell whether most cells are meant as numbers. Those that are none get an error."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * sum(map(_is_meant_as_number, filled)) >= max(len(filled), 1)


def _is_meant_as_number(cell: str) -> bool:
    """Tell whether a cell is a number, perhaps with marks around it as in (1.5) or 12%."""
    return is_number(cell.strip("()<>~%°$€£- "))
