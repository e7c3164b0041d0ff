"""Excel workbooks, through openpyxl. A sheet is read as the CSV text that it would make."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.limits import MAX_VALUES
from geomstats_splines.io._extras import need, parsing
from geomstats_splines.io._series import Edit, require_unchanged, stamp_of
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import Text, fold, split
from geomstats_splines.io._tables.writer import arrange

SUFFIXES = (".xlsx", ".xlsm")
MAX_UNPACKED = 2_000_000_000
"""Bytes in a workbook, once it is unpacked."""

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767
_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:e[+-]\d\d)?", re.I)
_DATE = re.compile(r"(?:19|2\d)\d\d-\d\d-\d\d(?: \d\d:\d\d:\d\d(?:\.\d{1,3}0*)?)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class SheetText(Text):
    """One sheet, with a line for each row."""

    line_word = "row"

    def __init__(self, path: Path, title: str, titles: list[str], lines: list[str]) -> None:
        self.path, self.title, self._lines, self.n_lines = path, title, lines, len(lines)
        self.other_sheets = tuple(f"sheet {other}" for other in titles if other != title)
        self.encoding = "utf-8" if all(map(str.isascii, lines)) else "utf-8-sig"
        self.stamp = stamp_of(path)

    def lines(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        """Yield rows as lines, counting from 0."""
        return islice(self._lines, start, stop)


def is_workbook(path: Path) -> bool:
    """Tell whether a file is an Excel workbook, whatever its name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def sheets_of(path: Path, wanted: str | None) -> Iterator[SheetText]:
    """Yield each sheet in its turn, or only the one of this name."""
    openpyxl = need("openpyxl", path, "workbooks")
    with path.open("rb") as stream:
        with parsing(path, "workbook"):
            if (
                sum(each.file_size for each in zipfile.ZipFile(stream).filelist)
                > MAX_UNPACKED
            ):
                raise ValueError(
                    f"{path}: the workbook unpacks to more than the size limit of "
                    f"{MAX_UNPACKED:,} bytes; save the sheet as CSV"
                )
            sheets = openpyxl.load_workbook(
                stream, read_only=True, data_only=True
            ).worksheets
        titles = [sheet.title for sheet in sheets]
        chosen = [s for s in sheets if wanted is None or fold(s.title) == fold(wanted)]
        if not chosen:
            raise ValueError(
                f"{path}: there is no sheet {wanted!r} among "
                f"{', '.join(map(repr, titles))}; correct sheet=..."
            )
        for sheet in chosen:
            with parsing(path, "workbook"):
                lines = _as_lines(path, sheet)
            yield SheetText(path, sheet.title, titles, lines)


def _as_lines(path: Path, sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # What a sheet says of its own size is often wrong.
    stream, widths = io.StringIO(), []
    writer, n_cells = csv.writer(stream, lineterminator="\n"), 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_as_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
        widths.append(len(cells))
        if (n_cells := n_cells + len(row) + 1) > MAX_VALUES or len(widths) > _MAX_ROWS:
            raise ValueError(
                f"{path}: a sheet exceeds the size limit of {MAX_VALUES:,} cells"
            )
    width = max(widths, default=0)
    lines = zip(stream.getvalue().split("\n"), widths, strict=False)
    return [line + "," * (width - n) + "\n" if n else "\n" for line, n in lines]


def _as_cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))


def check_workbook(path: Path, edit: Edit | None, source: TableSource | None) -> None:
    """Refuse what no sheet can hold."""
    need("openpyxl", path, "workbooks")
    if edit is None:
        return
    n_rows, k_landmarks, dim = edit.series.points.shape
    n_columns = 1 + k_landmarks * (dim + (edit.series.confidence is not None))
    text = source.sheet.text if source else None
    if source:
        n_rows = n_rows * source.rows.shape[1] + len(
            source.sheet.before + source.sheet.after
        )
        n_columns = len(source.sheet.header)
    if n_rows >= _MAX_ROWS or n_columns > _MAX_COLUMNS:
        raise ValueError(
            f"{path}: a sheet holds {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} cells, and this "
            f"needs {n_rows:,} of {n_columns:,}; write .csv"
        )
    if isinstance(text, SheetText):
        require_unchanged(text.path, text.stamp)
    if path.suffix.lower() == ".xlsm" and not (
        text and text.path.suffix.lower() == ".xlsm"
    ):
        raise ValueError(f"{path}: only a workbook with macros makes another; write .xlsx")


def write_plain_workbook(path: Path, table: pd.DataFrame) -> None:
    """Write a new workbook with one sheet."""
    book = need("openpyxl", path, "workbooks").Workbook()
    _fill(book.active, [list(table)], typed=False)
    _fill(book.active, table.itertuples(index=False), first=2)
    book.save(path)


def write_workbook(path: Path, edit: Edit, source: TableSource) -> None:
    """Write a table in its own layout, into a copy of its workbook if it came from one."""
    openpyxl, sheet = need("openpyxl", path, "workbooks"), source.sheet
    table, text = arrange(edit, source), sheet.text
    if isinstance(text, SheetText):
        with parsing(text.path, "workbook"), text.path.open("rb") as stream:
            book = openpyxl.load_workbook(stream, keep_vba=path.suffix.lower() == ".xlsm")
            drawn = any("drawings/drawing" in n for n in zipfile.ZipFile(stream).namelist())
        if drawn:
            warnings.warn(
                f"{path.name}: charts and pictures may not survive the copy; paste the "
                "fitted cells into the input to keep them",
                stacklevel=2,
            )
        page = book[text.title]
        if np.array_equal(table.index, np.arange(len(sheet.lines))):
            _patch(page, table, source)
            book.save(path)
            return
        page.delete_rows(len(sheet.before) + 1, page.max_row)
    else:
        book = openpyxl.Workbook()
        page = book.active
        _fill(page, (split(line, sheet.layout.delimiter) for line in sheet.before))
    after = (split(line, sheet.layout.delimiter) for line in sheet.after)
    rows = chain(table.itertuples(index=False), after)
    _fill(page, rows, len(sheet.before) + 1, decimal=source.decimal)
    book.save(path)


def _patch(page: Any, table: pd.DataFrame, source: TableSource) -> None:
    """Change the cells that the fit has changed, and leave every other as it is.

    A copy has no results for its formulas until Excel opens it, so times, coordinates and
    confidences that are formulas become their values.
    """
    sheet = source.sheet
    for column in (*sheet.columns.numeric, sheet.columns.time):
        old = sheet.cells.get(column)
        if old is None:
            old = sheet.values[:, sheet.columns.numeric.index(column)]
        new = table[column].to_numpy()
        same = (new == old) | (pd.isna(new) & pd.isna(old))
        for line, value, kept in zip(sheet.lines.tolist(), new, same, strict=True):
            cell = page.cell(line, column + 1)
            if not kept or cell.data_type == "f":
                cell.value = _typed(value, source.decimal)


def _fill(
    page: Any,
    rows: Iterable[Iterable[Any]],
    first: int = 1,
    decimal: str = ".",
    typed: bool = True,
) -> None:
    for line, row in enumerate(rows, first):
        for column, given in enumerate(row, 1):
            value = _typed(given, decimal) if typed else given
            if isinstance(value, str):
                value = _CONTROL.sub("", value)[:_MAX_CHARACTERS]
                page.cell(line, column, value).data_type = "s"  # Never a formula.
            elif value is not None:
                page.cell(line, column, value)


def _typed(value: Any, decimal: str) -> Any:
    """Return a number or a date for text that would read back from one as it is."""
    if not isinstance(value, str):
        return None if np.isnan(value) else float(value)
    if _NUMBER.fullmatch(number := value.replace(decimal, ".")):
        return int(number) if number.lstrip("-").isdigit() else float(number)
    if _DATE.fullmatch(value) and not pd.isna(
        date := pd.to_datetime(value, errors="coerce")
    ):
        return date.to_pydatetime()
    return {"": None, "True": True, "False": False}.get(value, value)
