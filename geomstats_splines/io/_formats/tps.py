"""TPS: specimens, as tpsDig and geomorph save them."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import numpy as np

from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._screening import coded
from geomstats_splines.io._series import Edit, LandmarkSeries, Template
from geomstats_splines.io._tables.numbers import NumberReader, to_float
from geomstats_splines.io._tables.schedule import read_schedule
from geomstats_splines.io._tables.text import Text

_FIELD = re.compile(r'[\s"]*([a-z]\w*)\s*=(.*)', re.I | re.S)
_COUNT = re.compile(r'[\s"]*LM3?\s*=', re.I)
_PADDING = ' \t\r\n,;"'


@dataclass
class _Specimen:
    line: int
    count: int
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


def recognises(text: Text) -> bool:
    """Tell whether a text has a count of landmarks near its top."""
    return any(map(_COUNT.match, text.head[:20]))


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the landmarks times their scale, without the curves and outlines."""
    options.allow(
        text.path,
        "a TPS file",
        "times",
        "time",
        "dates",
        "decimal",
        "encoding",
        "landmarks",
    )
    check_size(1, 3 * text.n_lines, f"file ({text.path})", "Split it.")
    lines = list(text.lines())
    specimens = _specimens(text, lines)
    rows = np.array([specimen.rows for specimen in specimens])
    points, decimal = _coordinates(text, lines, rows, options.decimal)
    points[(points == -1).all(axis=2) | coded(points, options.codes)] = np.nan
    scales = _scales(text, specimens)
    times, labels = np.arange(len(specimens)), None
    if options.times:
        images = [PureWindowsPath(each.fields.get("IMAGE", "")) for each in specimens]
        ids = [each.fields.get("ID", "") for each in specimens]
        keys = [ids, [image.name for image in images], [image.stem for image in images]]
        times, labels = read_schedule(options.times, keys, options)
    elif options.time:
        raise ValueError(
            f"{text.path}: specimens have no times; name a table with times=..."
        )
    series = LandmarkSeries(times, points * scales[:, None, None])
    source = TpsSource(
        tuple(file.resolve() for file in (text.path, options.times) if file),
        *(times.copy(), series.names, text, rows, scales, decimal, labels),
        numbered=not options.times,
        specimens=True,
        others=tuple(dict.fromkeys(k for s in specimens for k in s.fields if k != "SCALE")),
    )
    return LandmarkSeries(times, series.points, source=source)


def _specimens(text: Text, lines: list[str]) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    for index, line in enumerate(lines):
        match, last = _FIELD.match(line), specimens[-1] if specimens else None
        if match and _COUNT.match(line):
            if not re.fullmatch(r"\d{1,9}", count := match[2].strip(_PADDING)):
                raise text.error(index, "LM= must give a count of landmarks; correct it")
            specimens.append(_Specimen(index, int(count)))
        elif match and last:
            key = "CURVES" if match[1].upper() == "POINTS" else match[1].upper()
            last.fields[key] = match[2].strip(_PADDING)
        elif last and line.strip(_PADDING + "\x1a") and last.is_open:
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
            wanted = dim if dim in (2, 3) else "2 or 3"
            raise text.error(
                row, f"a landmark has {wanted} numbers, not {len(found)}; correct it"
            )
    cells = [cell for found in split for cell in found]

    def blame(index: int, fault: str) -> ValueError:
        fault = fault.replace("empty the cell", "write -1 -1")
        return text.error(rows.flat[index // dim], f"{cells[index][:40]!r} {fault}")

    numbers = NumberReader(decimal, cells)
    values = numbers.floats(cells, blame)
    numbers.finish()
    return values.reshape(*rows.shape, dim), numbers.decimal


def _cells(line: str) -> list[str]:
    """Split at spaces and semicolons; at commas only where they are no decimal marks."""
    cells = re.split(r"\s*,\s+|[\s;]+", line.strip(_PADDING).replace('"', ""))
    return cells if len(cells) > 1 else cells[0].split(",")


def _scales(text: Text, specimens: list[_Specimen]) -> Array:
    scales = np.array([to_float(each.fields.get("SCALE") or "1") for each in specimens])
    for index in np.flatnonzero(~((scales > 0) & (scales < 1e100))):
        fault = "this specimen's SCALE is not a positive number; correct it"
        raise text.error(specimens[index].line, fault)
    without = [each for each in specimens if not each.fields.get("SCALE")]
    if 0 < len(without) < len(specimens):
        fault = (
            f"this specimen has no SCALE ({len(without)} of {len(specimens)} have none) "
            "and stays in pixels; its shape is right, but add a SCALE before sizes are "
            "compared"
        )
        warnings.warn(str(text.error(without[0].line, fault)), stacklevel=2)
    return scales
