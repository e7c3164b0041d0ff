"""Excel workbooks, through openpyxl. A sheet is read as the CSV text that it would make."""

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
from geomstats_splines.io._files import need, quietly, too_large
from geomstats_splines.io._series import Edit, listed, require_unchanged, stamp_of
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import MAX_UNPACKED, Text, fold, joined, split
from geomstats_splines.io._tables.writer import arrange

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767
_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:e[+-]\d\d)?", re.I)
_DATE = re.compile(r"(?:19|2\d)\d\d-\d\d-\d\d(?: \d\d:\d\d:\d\d(?:\.\d{1,3}0*)?)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class SheetText(Text):
    """One sheet, with a line for each row."""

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
    openpyxl, failure = need("openpyxl", path, "workbooks"), "this workbook cannot be read"
    with path.open("rb") as stream:
        with quietly(path, failure, "save the sheet as CSV"):
            if sum(x.file_size for x in zipfile.ZipFile(stream).filelist) > MAX_UNPACKED:
                raise too_large(path, f"{MAX_UNPACKED:,} bytes, unpacked")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if not (chosen := [t for t in titles if wanted is None or fold(t) == fold(wanted)]):
            fault = f"there is no sheet {wanted!r} among {listed(titles)}"
            raise ValueError(f"{path}: {fault}; correct " + option("sheet"))
        for title in chosen:
            with quietly(path, failure, "save the sheet as CSV"):
                lines = _as_lines(path, book[title])
            encoding = "utf-8" if all(map(str.isascii, lines)) else "utf-8-sig"
            text = SheetText.of(path, lines, encoding)
            text.title, text.stamp = title, stamp_of(path)
            text.other_sheets = tuple(f"sheet {t}" for t in titles if t != title)
            yield text


def _as_lines(path: Path, sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # What a sheet says of its own size is often wrong.
    rows, n_cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_as_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((joined(cells, ","), max(len(cells), 1)))
        if (n_cells := n_cells + len(row) + 1) > MAX_VALUES or len(rows) > _MAX_ROWS:
            raise too_large(path, f"{MAX_VALUES:,} cells")
    width = max((n for _, n in rows), default=0)
    return [line + "," * (width - n) + "\n" for line, n in rows]


def _as_cell(value: Any) -> str:
    value = pd.Timedelta(value) if isinstance(value, datetime.timedelta) else value
    return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))


def check(path: Path, edit: Edit, source: TableSource) -> None:
    """Refuse what no sheet can hold."""
    need("openpyxl", path, "workbooks")
    sheet, n_columns = source.sheet, len(source.sheet.header)
    n_rows = len(edit.frames) * source.rows.shape[1] + len(sheet.before + sheet.after)
    if n_rows > _MAX_ROWS or n_columns > _MAX_COLUMNS:
        fault = f"a sheet holds {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} cells"
        raise ValueError(f"{path}: {fault}, not {n_rows:,} of {n_columns:,}; write .csv")
    if isinstance(sheet.text, SheetText):
        require_unchanged(sheet.text.path, sheet.text.stamp)
    if path.suffix.lower() == ".xlsm" not in [x.suffix.lower() for x in source.files]:
        raise ValueError(f"{path}: only a workbook with macros makes another; write .xlsx")


def write(edit: Edit, source: TableSource, path: Path) -> None:
    """Write a table in its own layout, into a copy of its workbook if it came from one."""
    openpyxl, sheet = need("openpyxl", path, "workbooks"), source.sheet
    table, text, delimiter = arrange(edit, source), sheet.text, sheet.layout.delimiter
    if isinstance(text, SheetText):
        with quietly(text.path, "it cannot be copied"), text.path.open("rb") as stream:
            book = openpyxl.load_workbook(stream, keep_vba=path.suffix.lower() == ".xlsm")
            drawn = any("drawings/drawing" in n for n in zipfile.ZipFile(stream).namelist())
        if drawn:
            remedy = "paste the fitted cells into the input to keep them"
            warn(f"{path.name}: charts and pictures may not survive the copy; {remedy}")
        page = book[text.title]
        if sheet.lines.all() and np.array_equal(table.index, range(len(sheet.lines))):
            _patch(page, table, source)
            return book.save(path)
        page.delete_rows(len(sheet.before) + 1, page.max_row)
    else:
        page = (book := openpyxl.Workbook()).active
        _fill(page, (split(line, delimiter) for line in sheet.before), 1, ".")
    rows = chain(table.itertuples(index=False), (split(x, delimiter) for x in sheet.after))
    _fill(page, rows, len(sheet.before) + 1, source.decimal)
    book.save(path)


def _patch(page: Any, table: pd.DataFrame, source: TableSource) -> None:
    """Change the cells that the fit has changed, and leave every other as it is.

    A copy has no results for its formulas until Excel opens it, so times, coordinates and
    confidences that are formulas become their values.
    """
    sheet, time = source.sheet, source.sheet.columns.time
    olds = dict(zip(sheet.columns.numeric, sheet.values.T, strict=True))
    for column, old in (olds | ({} if time is None else {time: sheet.cells[time]})).items():
        new = table[column].to_numpy()
        same = (new == old) | (pd.isna(new) & pd.isna(old))
        for line, value, kept in zip(sheet.lines.tolist(), new, same, strict=True):
            cell = page.cell(line, column + 1)
            if not kept or cell.data_type == "f":
                cell.value = _typed(value, source.decimal)


def _fill(page: Any, rows: Iterable[Iterable[Any]], first: int, decimal: str) -> None:
    for line, row in enumerate(rows, first):
        for column, value in enumerate((_typed(cell, decimal) for cell in row), 1):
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
    if _DATE.fullmatch(value) and pd.notna(date := pd.to_datetime(value, errors="coerce")):
        return date.to_pydatetime()
    return {"": None, "True": True, "False": False}.get(value, value)
