"""TPS: specimens, as tpsDig and geomorph save them, and the table of their times.

A specimen is a count, a line for each landmark, and some fields::

    LM=2
    10.5 20.0
    -1 -1
    IMAGE=skull1.jpg
    ID=1
    SCALE=0.01

Coordinates are multiplied by SCALE, with a warning if only some specimens have one. A
landmark is missing if every coordinate is -1, even multiplied or divided by the scale.
Curves and outlines are not read, and stay as they are in an output.

The file has no times, so they come from a table, with a column such as ``time``, ``age`` or
``date``. Its rows are matched by a column that holds each ID, IMAGE or name after ``LM=``,
or else in order. A bare list of times will do.
"""

import re
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path, PureWindowsPath

import numpy as np

from geomstats_splines._base.checks import check_size, warn
from geomstats_splines._base.landmarks import is_missing_code
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._formats.excel import is_workbook, sheets_of
from geomstats_splines.io._options import ReadOptions, table_options_except
from geomstats_splines.io._series import Edit, LandmarkSeries, Template
from geomstats_splines.io._tables.columns import Columns, find_time, name_key
from geomstats_splines.io._tables.header import header_cells
from geomstats_splines.io._tables.numbers import most_common, parse_numbers, to_float
from geomstats_splines.io._tables.sheet import MAX_QUOTED, TableLayout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import PADDING, Text, delimiter_of, fold
from geomstats_splines.io._tables.times import time_kind
from geomstats_splines.io._units import time_unit_of

_FIELD = re.compile(r'[\s"]*(?P<key>[a-z]\w*)\s*=(?P<value>.*)', re.IGNORECASE | re.DOTALL)
"""A line such as ``SCALE=0.01``, which a spreadsheet may have put in quotation marks."""
_START_OF_SPECIMEN = re.compile(r'[\s"]*LM3?\s*=', re.IGNORECASE)
"""``LM=``, or ``LM3=`` in three dimensions."""
_COUNT_AND_NAME = re.compile(r"(?P<count>\d{1,9})(?:[\s,;]+|$)(?P<name>.*)")
"""What follows ``LM=``."""
_BETWEEN_NUMBERS = re.compile(r"\s*,\s+|[\s;]+")
"""Spaces, semicolons, or a comma before a space, which cannot be a decimal mark."""
_ID_COLUMN = re.compile(r"(?:.*[\W_])?id|specimen.*|image|name|file(?:name)?")
"""Names of a column that says which specimen each time belongs to."""
_DOS_END_OF_FILE = "\x1a"

_MISSING_CODE = -1
"""What tpsDig writes in every coordinate of a missing landmark."""
_RESCALED_CODE_TOLERANCE = 1e-4
"""The relative error of that code, once it has been rescaled and rounded."""
_LINES_TO_FIRST_SPECIMEN = 20
_MAX_DIM = 3
_MAX_SCALE = 1e100
"""A larger scale is an error, and could make the squares of coordinates overflow."""
_MIN_DECIMALS = 5
"""tpsDig writes this many. An output has more where the fit needs them."""


@dataclass
class _Specimen:
    """One record of the file.

    Attributes
    ----------
    line : int
        The index of its line ``LM=``.
    count : int
        The landmarks that this line announces.
    name : str
        Whatever follows the count on this line.
    rows : list of int
        The index of each landmark's line.
    fields : dict of str to str
        Its other fields, by their keys in upper case.
    """

    line: int
    count: int
    name: str
    rows: list[int] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)

    @property
    def expects_landmarks(self) -> bool:
        """Whether further numbers are landmarks, and not a curve's or outline's points."""
        if not self.fields:
            return True
        has_curves = "CURVES" in self.fields or "OUTLINES" in self.fields
        return len(self.rows) < self.count and not has_curves


@dataclass(frozen=True, eq=False)
class TpsSource(Template):
    """A TPS file as it was read.

    Attributes
    ----------
    text : Text
        The file.
    rows : array, shape=[n_specimens, k_landmarks]
        The index of each landmark's line.
    scales : array, shape=[n_specimens]
        The factor by which each specimen's coordinates were multiplied.
    decimal : str
        The decimal mark.
    scheduled : dict of str to array, optional
        The other columns of the table of times, with a cell for each specimen.
    """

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
        points[np.isnan(points).any(axis=2)] = _MISSING_CODE
        for row, point in zip(self.rows[edit.changed], points[edit.changed], strict=True):
            numbers = (
                np.format_float_positional(x, min_digits=_MIN_DECIMALS) for x in point
            )
            line_end = lines[row].removeprefix(lines[row].rstrip("\r\n"))
            lines[row] = " ".join(numbers).replace(".", self.decimal) + line_end
        with path.open("w", encoding=self.text.encoding, newline="") as stream:
            stream.writelines(lines)


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the landmarks times their scale, without the curves and outlines."""
    if not any(map(_START_OF_SPECIMEN.match, text.head[:_LINES_TO_FIRST_SPECIMEN])):
        return None
    options.allow_only(text.path, "a TPS file", "times", *table_options_except("sheet"))
    if options.time and not options.times:
        raise ValueError(
            f"{text.path}: specimens have no times; give a table as " + option("times")
        )
    check_size(1, _MAX_DIM * text.n_lines, f"file ({text.path})", "Split it.")

    lines = list(text.lines())
    specimens = _parse_specimens(text, lines)
    _check_counts(text, specimens)
    rows = np.array([specimen.rows for specimen in specimens])
    scales = _read_scales(text, specimens)
    points, decimal = _read_coordinates(text, lines, rows, options.decimal)
    is_missing = _find_missing(points, scales, options.codes)
    points = np.where(is_missing[..., None], np.nan, points * scales[:, None, None])

    files = [text.path.resolve()]
    times = np.arange(len(specimens))
    labels = None
    time_unit = ""
    if options.times:
        files.append(options.times.resolve())
        table = _read_table_of_times(options.times, options)
        table_rows = _match_rows(specimens, table)
        times = table.times[table_rows]
        labels = {name: cells[table_rows] for name, cells in table.labels().items()}
        time_unit = time_unit_of(table)

    series = LandmarkSeries(times, points)
    keys = dict.fromkeys(key for specimen in specimens for key in specimen.fields)
    source = TpsSource(
        files=tuple(files),
        times=times.copy(),
        names=series.names,
        text=text,
        rows=rows,
        scales=scales,
        decimal=decimal,
        scheduled=labels,
        numbered=not options.times,
        specimens=True,
        time_unit=time_unit,
        others=tuple(key for key in keys if key != "SCALE"),
    )
    return LandmarkSeries(times, series.points, source=source)


def _parse_specimens(text: Text, lines: list[str]) -> list[_Specimen]:
    """Sort the lines into specimens."""
    specimens: list[_Specimen] = []
    for index, line in enumerate(lines):
        match = _FIELD.match(line)
        if match and _START_OF_SPECIMEN.match(line):
            start = _COUNT_AND_NAME.match(match["value"].strip(PADDING))
            if not start:
                raise text.error(index, "LM= must give a count of landmarks; correct it")
            specimens.append(_Specimen(index, int(start["count"]), start["name"]))
        elif not specimens:  # This is a title.
            continue
        elif match:
            key = match["key"].upper()
            if key == "POINTS":  # This starts the points of a curve.
                key = "CURVES"
            specimens[-1].fields[key] = match["value"].strip(PADDING)
        elif line.strip(PADDING + _DOS_END_OF_FILE) and specimens[-1].expects_landmarks:
            specimens[-1].rows.append(index)
    return specimens


def _check_counts(text: Text, specimens: list[_Specimen]) -> None:
    """Require each specimen to have the landmarks it announces, and as many as the rest."""
    usual = most_common(specimen.count for specimen in specimens)
    for specimen in specimens:
        if len(specimen.rows) != specimen.count:
            fault = f"{len(specimen.rows)} follow; correct it, or copy the file again"
        elif specimen.count != usual:
            fault = f"others have {usual}; write -1 -1 for a landmark that is missing"
        elif usual == 0:
            fault = "curves are not read; in tpsUtil, append the curves to the landmarks"
        else:
            continue
        raise text.error(
            specimen.line, f"{specimen.count} landmarks are announced, but {fault}"
        )


def _read_coordinates(
    text: Text, lines: list[str], rows: Array, decimal: str | None
) -> tuple[Array, str]:
    """Return the numbers on these lines, shape=[*rows.shape, dim], and the decimal mark."""
    cells_by_line = [_split_numbers(lines[row]) for row in rows.ravel()]
    dim = most_common(map(len, cells_by_line))
    for row, line_cells in zip(rows.ravel(), cells_by_line, strict=True):
        if len(line_cells) != dim or dim not in (2, 3):
            expected = dim if dim in (2, 3) else "2 or 3"
            fault = f"a landmark has {expected} numbers, not {len(line_cells)}"
            raise text.error(row, f"{fault}; correct it")
    cells = [cell for line_cells in cells_by_line for cell in line_cells]

    def make_error(index: int, fault: str) -> ValueError:
        if "empty the cell" in fault:  # That is the remedy in a table.
            fault = fault.replace("empty the cell", "write -1 -1")
        return text.error(
            rows.flat[index // dim], f"{cells[index][:MAX_QUOTED]!r} " + fault
        )

    values, decimal = parse_numbers(cells, decimal, make_error)
    return values.reshape(*rows.shape, dim), decimal


def _split_numbers(line: str) -> list[str]:
    """Split at spaces and semicolons; at commas only where they are not decimal marks."""
    cells = _BETWEEN_NUMBERS.split(line.strip(PADDING).replace('"', ""))
    return cells if len(cells) > 1 else cells[0].split(",")


def _read_scales(text: Text, specimens: list[_Specimen]) -> Array:
    """Return each specimen's scale, which is 1 if it has none."""
    scales = np.array([to_float(each.fields.get("SCALE") or "1") for each in specimens])
    is_valid = (scales > 0) & (scales < _MAX_SCALE)
    if not is_valid.all():
        fault = "this specimen's SCALE is not a positive number; correct it"
        raise text.error(specimens[is_valid.argmin()].line, fault)
    unscaled = [each for each in specimens if not each.fields.get("SCALE")]
    if 0 < len(unscaled) < len(specimens):
        warn(
            f"{text.place(unscaled[0].line)}: this specimen has no SCALE ({len(unscaled)} "
            f"of {len(specimens)} have none) and stays in pixels; its shape is right, but "
            "add a SCALE before sizes are compared"
        )
    return scales


def _find_missing(points: Array, scales: Array, codes: list[float]) -> Array:
    """Tell which landmarks have the format's code for missing, or one of the user's."""
    is_missing = is_missing_code(points, [_MISSING_CODE, *codes])
    # Programs that rescale a file rescale its -1 too.
    scales = scales[:, None, None]
    coordinates_agree = np.ptp(points, axis=2) == 0
    for code in (_MISSING_CODE * scales, _MISSING_CODE / scales):
        at_code = np.isclose(points, code, rtol=_RESCALED_CODE_TOLERANCE, atol=0)
        is_missing |= at_code.all(axis=2) & coordinates_agree
    return is_missing


def _read_table_of_times(path: Path, options: ReadOptions) -> TableSource:
    """Read a table of times. A list of them, perhaps each after its ID, needs no header."""
    text = (
        next(sheets_of(path, None)) if is_workbook(path) else Text(path, options.encoding)
    )
    lines = [
        (index, line)
        for index, line in enumerate(text.head)
        if line.strip(PADDING) and not line.lower().startswith("sep=")
    ]
    if not lines:
        raise ValueError(f"{path}: the file is empty; list a time for each specimen")
    index, first_line = lines[0]
    delimiter = delimiter_of(first_line)
    header = header_cells(text, index, first_line, delimiter)
    # A space may lie within a date or a name. There is then a single column.
    all_have_spaces = all(" " in line.strip() for _, line in lines)
    if delimiter == " " and (time_kind(first_line) or not all_have_spaces):
        delimiter = "\t"
        header = [first_line.strip()]

    has_header = not (len(header) in (1, 2) and time_kind(header[-1]))
    if not has_header:
        if delimiter == "," and time_kind(first_line):
            raise text.error(index, "this may be one number or two; add a header 'id,time'")
        header = ["id", "time"] if len(header) == 2 else ["time"]
    time: int | None = 0
    if len(header) > 1:
        with prefix_errors(text.place(index)):
            time = find_time(header, options.time if has_header else None)
    start = index + 1 if has_header else index
    return read_table(
        text, TableLayout(header, Columns(time, ()), delimiter, start), options
    )


def _identifiers(specimens: list[_Specimen]) -> list[list[str]]:
    """Return the lists that name each specimen uniquely: IDs, images, or images' stems."""
    images = [PureWindowsPath(each.fields.get("IMAGE", "")) for each in specimens]
    candidates = [
        [each.fields.get("ID", each.name) for each in specimens],
        [image.name for image in images],
        [image.stem for image in images],
    ]
    return [names for names in candidates if all(names) and len(set(names)) == len(names)]


def _match_rows(specimens: list[_Specimen], table: TableSource) -> list[int]:
    """Return each specimen's row: by a column of its ID or image, or else in order."""
    path = table.sheet.text.path
    labels = table.labels()
    id_columns = [name for name in labels if _ID_COLUMN.fullmatch(name_key(name))]
    failures = []
    for column, names in product(id_columns or labels, _identifiers(specimens)):
        keys = [fold(cell) for cell in labels[column]]
        row_of = {key: row for row, key in enumerate(keys)}
        unmatched = [name for name in names if fold(name) not in row_of]
        if not unmatched:
            _require_one_time_each(table, last_rows=[row_of[key] for key in keys])
            return [row_of[fold(name)] for name in names]
        failures.append((unmatched, column))

    if id_columns and failures:
        unmatched, column = min(failures, key=lambda failure: len(failure[0]))
        fault = f"{path}: column {column!r} has no row for specimen {unmatched[0]!r}"
        raise ValueError(f"{fault}; add one, or remove the column to take times in order")
    if len(table.times) != len(specimens):
        fault = f"{path}: there are {len(table.times)} times for {len(specimens)} specimens"
        raise ValueError(f"{fault}; give one for each, or add a column 'id'")
    return list(range(len(specimens)))


def _require_one_time_each(table: TableSource, last_rows: list[int]) -> None:
    """Refuse a row whose time differs from that of the last row of the same specimen."""
    conflicts = np.flatnonzero(table.times != table.times[last_rows])
    if conflicts.size:
        row = conflicts[0]
        sheet = table.sheet
        fault = f"this specimen has another time on {sheet.place(last_rows[row])}"
        raise sheet.text.error(sheet.lines[row] - 1, f"{fault}; keep one")
