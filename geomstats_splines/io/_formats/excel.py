"""Excel workbooks, through openpyxl. A sheet is read as the CSV text that it would make.

An output from a workbook is a copy with the fitted cells changed. It keeps the other
sheets, styles and formulas, though a formula has no result until a spreadsheet opens the
file. Charts and pictures may be lost, with a warning. With new times, the table's rows are
written anew, as values. Text stays text, even if it starts with ``=``. Numbers keep 16
digits.
"""

import datetime
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.checks import MAX_VALUES, warn
from geomstats_splines._base.messages import option
from geomstats_splines.io._files import import_optional, library_errors, size_limit_error
from geomstats_splines.io._series import Edit, file_stamp, listed, require_unchanged
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import (
    MAX_UNPACKED,
    Text,
    fold,
    join_cells,
    split_cells,
)
from geomstats_splines.io._tables.writer import build_body

# From Microsoft's "Excel specifications and limits".
_MAX_ROWS = 1_048_576
_MAX_COLUMNS = 16_384
_MAX_CHARACTERS = 32_767

# Text becomes a number or a date in a sheet only if Excel would keep all that it says.
_NUMBER = re.compile(
    r"""
    -? (?: 0 | [1-9] \d{0,14} )     # no leading zero, as in an ID, and at most 15 digits
    (?: \. \d+ )? (?: e [+-] \d\d )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_DATE = re.compile(
    r"""
    (?: 19 | 2\d ) \d\d - \d\d - \d\d                   # Excel's dates start in 1900
    (?: [ ] \d\d:\d\d:\d\d (?: \. \d{1,3} 0* )? )?      # and count milliseconds
    """,
    re.VERBOSE,
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
"""Characters that XML, and so a workbook, cannot hold."""
_WORDS_WITH_VALUES = {"": None, "True": True, "False": False}

_UNREADABLE = ("this workbook cannot be read", "save the sheet as CSV")


class SheetText(Text):
    """One sheet, as CSV text with a line for each row.

    ``title`` is the sheet's name, and ``stamp`` the `file_stamp` of its workbook.
    """

    line_word = "row"
    title: str
    stamp: tuple[int, int]


def is_workbook(path: Path) -> bool:
    """Tell whether a file is an Excel workbook, whatever its name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def sheets_of(path: Path, wanted: str | None) -> Iterator[SheetText]:
    """Yield each sheet in its turn, or only the one of this name."""
    openpyxl = import_optional("openpyxl", path, "workbooks")
    with path.open("rb") as stream:
        with library_errors(path, *_UNREADABLE):
            members = zipfile.ZipFile(stream).filelist
            if sum(member.file_size for member in members) > MAX_UNPACKED:
                raise size_limit_error(path, f"{MAX_UNPACKED:,} bytes, unpacked")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        titles = [worksheet.title for worksheet in book.worksheets]
        chosen = [
            title for title in titles if wanted is None or fold(title) == fold(wanted)
        ]
        if not chosen:
            fault = f"there is no sheet {wanted!r} among {listed(titles)}"
            raise ValueError(f"{path}: {fault}; correct " + option("sheet"))
        for title in chosen:
            with library_errors(path, *_UNREADABLE):
                lines = _as_csv_lines(path, book[title])
            # Excel reads a CSV output as UTF-8 only if it has a byte-order mark.
            encoding = "utf-8" if all(map(str.isascii, lines)) else "utf-8-sig"
            text = SheetText.from_lines(path, lines, encoding)
            text.title = title
            text.stamp = file_stamp(path)
            text.other_sheets = tuple(
                f"sheet {other}" for other in titles if other != title
            )
            yield text


def _as_csv_lines(path: Path, worksheet: Any) -> list[str]:
    """Return a line for each row of a sheet, all with the same number of cells."""
    worksheet.reset_dimensions()  # What a sheet says of its own size is often wrong.
    lines = []
    widths = []
    n_cells = 0
    for row in worksheet.iter_rows(values_only=True):
        cells = [_as_csv_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        lines.append(join_cells(cells, ","))
        widths.append(max(len(cells), 1))
        n_cells += len(row) + 1  # An empty row counts too.
        if n_cells > MAX_VALUES or len(lines) > _MAX_ROWS:
            raise size_limit_error(path, f"{MAX_VALUES:,} cells")
    full_width = max(widths, default=0)
    return [
        line + "," * (full_width - width) + "\n"
        for line, width in zip(lines, widths, strict=True)
    ]


def _as_csv_cell(value: Any) -> str:
    """Return a cell's value as text on one line."""
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        value = pd.Timedelta(value)
    return re.sub(r"[\r\n]+", " ", str(value))


def check(path: Path, edit: Edit, source: TableSource) -> None:
    """Refuse an output that no sheet can hold, or that cannot be made from this input."""
    import_optional("openpyxl", path, "workbooks")
    sheet = source.sheet
    n_columns = len(sheet.header)
    n_rows = len(edit.frames) * source.rows.shape[1] + len(sheet.before + sheet.after)
    if n_rows > _MAX_ROWS or n_columns > _MAX_COLUMNS:
        fault = f"a sheet holds {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} cells"
        raise ValueError(f"{path}: {fault}, not {n_rows:,} of {n_columns:,}; write .csv")
    if isinstance(sheet.text, SheetText):
        require_unchanged(sheet.text.path, sheet.text.stamp)
    input_has_macros = any(file.suffix.lower() == ".xlsm" for file in source.files)
    if path.suffix.lower() == ".xlsm" and not input_has_macros:
        raise ValueError(f"{path}: only a workbook with macros makes another; write .xlsx")


def write(edit: Edit, source: TableSource, path: Path) -> None:
    """Write a table in its own layout, into a copy of its workbook if it came from one."""
    openpyxl = import_optional("openpyxl", path, "workbooks")
    sheet = source.sheet
    delimiter = sheet.layout.delimiter
    table = build_body(edit, source)
    first_row = len(sheet.before) + 1

    if isinstance(sheet.text, SheetText):
        book = _load_to_copy(openpyxl, sheet.text.path, path)
        worksheet = book[sheet.text.title]
        has_same_rows = sheet.lines.all() and np.array_equal(
            table.index, range(len(sheet.lines))
        )
        if has_same_rows:
            _update_cells(worksheet, table, source)
            book.save(path)
            return
        worksheet.delete_rows(first_row, worksheet.max_row)
    else:
        book = openpyxl.Workbook()
        worksheet = book.active
        rows_above = (split_cells(line, delimiter) for line in sheet.before)
        _write_rows(worksheet, rows_above, first_row=1, decimal=".")

    rows_below = (split_cells(line, delimiter) for line in sheet.after)
    rows = chain(table.itertuples(index=False), rows_below)
    _write_rows(worksheet, rows, first_row, source.decimal)
    book.save(path)


def _load_to_copy(openpyxl: Any, original: Path, path: Path) -> Any:
    """Load a whole workbook that is to be saved as ``path``, and warn of any drawings."""
    with library_errors(original, "it cannot be copied"), original.open("rb") as stream:
        book = openpyxl.load_workbook(stream, keep_vba=path.suffix.lower() == ".xlsm")
        members = zipfile.ZipFile(stream).namelist()
    if any("drawings/drawing" in name for name in members):
        remedy = "paste the fitted cells into the input to keep them"
        warn(f"{path.name}: charts and pictures may not survive the copy; {remedy}")
    return book


def _update_cells(worksheet: Any, table: pd.DataFrame, source: TableSource) -> None:
    """Change the cells that the fit has changed, and leave every other as it is.

    A copy has no results for its formulas until Excel opens it, so times, coordinates and
    confidences that are formulas become their values.
    """
    sheet = source.sheet
    old_columns = dict(zip(sheet.columns.numeric, sheet.values.T, strict=True))
    if sheet.columns.time is not None:
        old_columns[sheet.columns.time] = sheet.cells[sheet.columns.time]
    for column, old in old_columns.items():
        new = table[column].to_numpy()
        unchanged = (new == old) | (pd.isna(new) & pd.isna(old))
        for row, value, is_unchanged in zip(
            sheet.lines.tolist(), new, unchanged, strict=True
        ):
            cell = worksheet.cell(row, column + 1)
            is_formula = cell.data_type == "f"
            if is_formula or not is_unchanged:
                cell.value = _as_sheet_value(value, source.decimal)


def _write_rows(
    worksheet: Any, rows: Iterable[Iterable[Any]], first_row: int, decimal: str
) -> None:
    """Write rows of values from ``first_row`` on. Rows and columns count from 1."""
    for row, values in enumerate(rows, first_row):
        for column, value in enumerate(values, 1):
            value = _as_sheet_value(value, decimal)
            if isinstance(value, str):
                text = _CONTROL_CHARACTER.sub("", value)[:_MAX_CHARACTERS]
                worksheet.cell(row, column, text).data_type = "s"  # Never a formula.
            elif value is not None:
                worksheet.cell(row, column, value)


def _as_sheet_value(value: Any, decimal: str) -> Any:
    """Return a cell's value for openpyxl, converting text that is a number or a date."""
    if not isinstance(value, str):
        return None if np.isnan(value) else float(value)
    number = value.replace(decimal, ".")
    if _NUMBER.fullmatch(number):
        return int(number) if number.lstrip("-").isdigit() else float(number)
    if _DATE.fullmatch(value):
        date = pd.to_datetime(value, errors="coerce")
        if pd.notna(date):
            return date.to_pydatetime()
    return _WORDS_WITH_VALUES.get(value, value)
