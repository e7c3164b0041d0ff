"""TPS: specimens, as tpsDig and geomorph save them, and the table of their times."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path, PureWindowsPath

import numpy as np

from geomstats_splines._base.checks import check_size, warn
from geomstats_splines._base.landmarks import coded
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located
from geomstats_splines.io._formats.excel import is_workbook, sheets_of
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Template
from geomstats_splines.io._tables.columns import Columns, find_time, key_of
from geomstats_splines.io._tables.header import header_cells
from geomstats_splines.io._tables.numbers import NumberReader, to_float
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import PADDING, Text, delimiter_of, fold
from geomstats_splines.io._tables.times import kind_of
from geomstats_splines.io._units import time_unit_of

_FIELD = re.compile(r'[\s"]*([a-z]\w*)\s*=(.*)', re.I | re.S)
_COUNT = re.compile(r'[\s"]*LM3?\s*=', re.I)
_NAMES_AN_ID = re.compile(r"(?:.*[\W_])?id|specimen.*|image|name|file(?:name)?")


@dataclass
class _Specimen:
    line: int
    count: int
    name: str
    rows: list[int] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        """Whether numbers are landmarks here, and not a curve's or an outline's."""
        short = len(self.rows) < self.count
        return not self.fields or (short and not {"CURVES", "OUTLINES"} & set(self.fields))


@dataclass(frozen=True, eq=False)
class TpsSource(Template):
    """A TPS file as it was read, with the line of each landmark and each scale."""

    text: Text
    rows: Array
    scales: Array
    decimal: str
    scheduled: dict[str, Array] | None = None

    suffixes = (".tps",)

    def labels(self) -> dict[str, Array]:
        """Return the other columns of the table of times."""
        return self.scheduled or {}

    def locate(self, frame: int, landmark: int | None) -> str:
        """Name the line of a specimen, or of one of its landmarks."""
        if landmark is None:
            return f"the specimen that starts on line {self.rows[frame, 0]}"
        return f"line {self.rows[frame, landmark] + 1}, landmark {self.names[landmark]!r}"

    def write(self, path: Path, edit: Edit) -> None:
        """Replace the lines of the landmarks, in the units that the file had."""
        lines = list(self.text.lines())
        points = edit.series.points / self.scales[:, None, None]
        points[np.isnan(points).any(axis=2)] = -1
        for row, point in zip(self.rows[edit.changed], points[edit.changed], strict=True):
            numbers = (np.format_float_positional(x, min_digits=5) for x in point)
            end = lines[row][len(lines[row].rstrip("\r\n")) :]
            lines[row] = " ".join(numbers).replace(".", self.decimal) + end
        with path.open("w", encoding=self.text.encoding, newline="") as stream:
            stream.writelines(lines)


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the landmarks times their scale, without the curves and outlines."""
    if not any(map(_COUNT.match, text.head[:20])):
        return None
    options.allow(text.path, "a TPS file", "times", *set(FOR_TABLES) - {"sheet"})
    if options.time and not options.times:
        raise ValueError(
            f"{text.path}: specimens have no times; give a table as " + option("times")
        )
    check_size(1, 3 * text.n_lines, f"file ({text.path})", "Split it.")
    specimens = _specimens(text, lines := list(text.lines()))
    rows, scales = np.array([each.rows for each in specimens]), _scales(text, specimens)
    points, decimal = _coordinates(text, lines, rows, options.decimal)
    hidden, scale = coded(points, [-1, *options.codes]), scales[:, None, None]
    for mark in (-scale, -1 / scale):  # Programs that rescale a file rescale its -1 too.
        hidden |= np.isclose(points, mark, 1e-4, 0).all(axis=2) & (np.ptp(points, 2) == 0)
    times, labels, unit = np.arange(len(specimens)), None, ""
    if options.times:
        table = _read_times(options.times, options)
        own, unit = _rows_of(specimens, table), time_unit_of(table)
        times, labels = table.times[own], {n: c[own] for n, c in table.labels().items()}
    series = LandmarkSeries(times, np.where(hidden[..., None], np.nan, points * scale))
    source = TpsSource(
        tuple(file.resolve() for file in (text.path, options.times) if file),
        *(times.copy(), series.names, text, rows, scales, decimal, labels),
        numbered=not options.times,
        specimens=True,
        time_unit=unit,
        others=tuple(dict.fromkeys(k for s in specimens for k in s.fields if k != "SCALE")),
    )
    return LandmarkSeries(times, series.points, source=source)


def _specimens(text: Text, lines: list[str]) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    for index, line in enumerate(lines):
        match, last = _FIELD.match(line), specimens[-1] if specimens else None
        if match and _COUNT.match(line):
            count = re.match(r"(\d{1,9})(?:[\s,;]+|$)(.*)", match[2].strip(PADDING))
            if not count:
                raise text.error(index, "LM= must give a count of landmarks; correct it")
            specimens.append(_Specimen(index, int(count[1]), count[2]))
        elif match and last:
            key = "CURVES" if match[1].upper() == "POINTS" else match[1].upper()
            last.fields[key] = match[2].strip(PADDING)
        elif last and line.strip(PADDING + "\x1a") and last.is_open:
            last.rows.append(index)
    usual = Counter(specimen.count for specimen in specimens).most_common(1)[0][0]
    for each in specimens:
        fault = ""
        if len(each.rows) != each.count:
            fault = f"{len(each.rows)} follow; correct it, or copy the file again"
        elif each.count != usual:
            fault = f"others have {usual}; write -1 -1 for a landmark that is missing"
        elif not usual:
            fault = "curves are not read; in tpsUtil, append the curves to the landmarks"
        if fault:
            raise text.error(
                each.line, f"{each.count} landmarks are announced, but {fault}"
            )
    return specimens


def _coordinates(
    text: Text, lines: list[str], rows: Array, decimal: str | None
) -> tuple[Array, str]:
    split = [_cells(lines[row]) for row in rows.ravel()]
    dim = Counter(map(len, split)).most_common(1)[0][0]
    for row, found in zip(rows.ravel(), split, strict=True):
        if len(found) != dim or dim not in (2, 3):
            fault = f"a landmark has {dim if dim in (2, 3) else '2 or 3'} numbers"
            raise text.error(row, f"{fault}, not {len(found)}; correct it")
    cells = [cell for found in split for cell in found]

    def blame(index: int, fault: str) -> ValueError:
        if "empty the cell" in fault:
            fault = fault.replace("empty the cell", "write -1 -1")
        return text.error(rows.flat[index // dim], f"{cells[index][:40]!r} " + fault)

    numbers = NumberReader(decimal, cells)
    values = numbers.floats(cells, blame)
    numbers.finish()
    return values.reshape(*rows.shape, dim), numbers.decimal


def _cells(line: str) -> list[str]:
    """Split at spaces and semicolons; at commas only where they are no decimal marks."""
    cells = re.split(r"\s*,\s+|[\s;]+", line.strip(PADDING).replace('"', ""))
    return cells if len(cells) > 1 else cells[0].split(",")


def _scales(text: Text, specimens: list[_Specimen]) -> Array:
    scales = np.array([to_float(each.fields.get("SCALE") or "1") for each in specimens])
    for index in np.flatnonzero(~((scales > 0) & (scales < 1e100))):
        fault = "this specimen's SCALE is not a positive number; correct it"
        raise text.error(specimens[index].line, fault)
    without = [each for each in specimens if not each.fields.get("SCALE")]
    if 0 < len(without) < len(specimens):
        fault = f"this specimen has no SCALE ({len(without)} of {len(specimens)} have none)"
        remedy = "its shape is right, but add a SCALE before sizes are compared"
        warn(str(text.error(without[0].line, f"{fault} and stays in pixels; {remedy}")))
    return scales


def _read_times(path: Path, options: ReadOptions) -> TableSource:
    """Read a table of times. A list of them, perhaps each after its ID, needs no header."""
    book = is_workbook(path)
    text = next(sheets_of(path, None)) if book else Text(path, options.encoding)
    lines = [(i, x) for i, x in enumerate(text.head) if x.strip(PADDING)]
    lines = [(i, x) for i, x in lines if not x.lower().startswith("sep=")]
    if not lines:
        raise ValueError(f"{path}: the file is empty; list a time for each specimen")
    (index, line), spaced = lines[0], all(" " in x.strip() for _, x in lines)
    header = header_cells(text, index, line, delimiter := delimiter_of(line))
    if delimiter == " " and (kind_of(line) or not spaced):
        delimiter, header = "\t", [line.strip()]
    if bare := bool(0 < len(header) <= 2 and kind_of(header[-1])):
        if delimiter == "," and kind_of(line):
            raise text.error(index, "this may be one number or two; add a header 'id,time'")
        header = ["id", "time"][-len(header) :]
    with located(text.place(index)):
        time = find_time(header, None if bare else options.time) if header[1:] else 0
    layout = TableLayout(header, Columns(time, ()), delimiter, index + (not bare))
    return read_table(text, layout, options)


def _rows_of(specimens: list[_Specimen], table: TableSource) -> list[int]:
    """Return each specimen's row: by a column of its ID or image, or else in order."""
    images = [PureWindowsPath(each.fields.get("IMAGE", "")) for each in specimens]
    ids = [each.fields.get("ID", each.name) for each in specimens]
    keys = [ids, [image.name for image in images], [image.stem for image in images]]
    keys = [names for names in keys if all(names) and len(set(names)) == len(names)]
    sheet, labels, times = table.sheet, table.labels(), table.times
    named, absent = [name for name in labels if _NAMES_AN_ID.fullmatch(key_of(name))], []
    for column, names in product(named or labels, keys):
        rows = {fold(cell): row for row, cell in enumerate(labels[column])}
        absent.append(([name for name in names if fold(name) not in rows], column))
        if not absent[-1][0]:
            last = [rows[fold(cell)] for cell in labels[column]]
            for row in np.flatnonzero(times != times[last]):
                fault = f"this specimen has another time on {sheet.place(last[row])}"
                raise sheet.text.error(sheet.lines[row] - 1, f"{fault}; keep one")
            return [rows[fold(name)] for name in names]
    if named and absent:
        names, column = min(absent, key=lambda pair: len(pair[0]))
        fault = f"{sheet.text.path}: column {column!r} has no row for specimen {names[0]!r}"
        raise ValueError(f"{fault}; add one, or remove the column to take times in order")
    if len(times) != len(ids):
        fault = f"{sheet.text.path}: there are {len(times)} times for {len(ids)} specimens"
        raise ValueError(f"{fault}; give one for each, or add a column 'id'")
    return list(range(len(ids)))
