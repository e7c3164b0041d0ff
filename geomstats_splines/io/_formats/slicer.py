"""3D Slicer's markups, ``.fcsv`` and ``.mrk.json``, after Slicer's developer guide.

A file holds one specimen, so a series is a table that names a file in each row. Points
are returned in LPS, as Slicer saves them today, and in millimetres.
"""

import json
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.checks import check_size, warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located, progress, quietly, suffix_of
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Source, distinct
from geomstats_splines.io._tables.columns import Columns, find_time
from geomstats_splines.io._tables.header import find_plain_header, layout_of
from geomstats_splines.io._tables.numbers import NumberReader
from geomstats_splines.io._tables.sheet import first_rows
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import (
    DELIMITERS,
    PADDING,
    Text,
    delimiter_of,
    fold,
    guard,
    joined,
    split,
    tidy,
)
from geomstats_splines.io._units import time_unit_of

SUFFIXES = (".fcsv", ".json")
_TO_LPS = {"LPS": [1, 1, 1], "RAS": [-1, -1, 1]}
_OLD_SYSTEMS = {"0": "RAS", "1": "LPS"}
"""Before Slicer 4.11 the system was a number."""
_MILLIMETRES = {"mm": 1.0, "um": 1e-3, "cm": 10.0, "m": 1e3}
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_PLACED, _MISSING = "2", "3"
"""Of a point's status, which Slicer 5 writes after the columns that the header names."""
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/"
    "Resources/Schema/markups-schema-v1.0.3.json#"
)
_NAMES_A_FILE = re.compile(r'\.(?:fcsv|json)(?:[\s",;|]|$)', re.I)


class _Specimen(NamedTuple):
    labels: tuple[str, ...]
    points: Array


@dataclass(frozen=True, eq=False)
class SlicerSource(Source):
    """Specimens as they were read, with the table that names their files, if any."""

    table: TableSource | None = None

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the table's other columns."""
        return self.table.extras if self.table else ()

    def labels(self) -> dict[str, Array]:
        """Return the table's other columns."""
        return self.table.labels() if self.table else {}

    def locate(self, frame: int, landmark: int | None) -> str:
        """Name the file of a specimen, and its line in the table."""
        place = self.files[frame].name
        if self.table:
            place = f"{self.table.locate(frame, None)} ({place})"
        return place if landmark is None else f"{place}, landmark {self.names[landmark]!r}"


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read one specimen, as a series of a single frame."""
    if not (specimen := _specimen(text, options)):
        return None
    options.allow(text.path, "a file of 3D Slicer", "landmarks", "encoding", "decimal")
    times, names = np.arange(1), distinct(specimen.labels)
    facts: Any = {"numbered": True, "specimens": True, "unit": "mm"}
    source = SlicerSource((text.path.resolve(),), times.copy(), names, **facts)
    return LandmarkSeries(times, specimen.points[None], names, source=source)


def read_listed(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the specimens whose files a table names, relative to its own folder."""
    if not any(map(_NAMES_A_FILE.search, text.head)):
        return None
    header = find_plain_header(text, options.time)
    with located(text.place(header.line)):
        time = find_time(header.names, options.time, optional=options.time == "rows")
    layout = layout_of(text, header, Columns(time, ()), options)
    rows = [row for _, row in first_rows(text, layout)]
    counts = [
        sum(suffix_of(Path(c)) in SUFFIXES for c in cells)
        for cells in zip(*rows, strict=True)
    ]
    if not any(counts):
        return None
    options.allow(text.path, "a table of specimens", *FOR_TABLES)
    table = read_table(text, layout, options)
    files = _files(table, int(np.argmax(counts)))
    specimens: list[_Specimen] = []
    for file in progress(files, "reading", options.verbose):
        if not (specimen := _specimen(Text(file, options.encoding), ReadOptions())):
            raise ValueError(f"{file}: this holds no markups of 3D Slicer; save it again")
        check_size(len(files), specimen.points.size, "specimens", "Split the table.")
        specimens.append(specimen)
    names, points = _corresponding(specimens, files)
    source = SlicerSource(
        (*files, text.path.resolve()),
        table.times.copy(),
        names,
        table,
        numbered=table.numbered,
        specimens=True,
        unit="mm",
        time_unit=time_unit_of(table),
    )
    return LandmarkSeries(table.times, points, names, source=source)


def _files(table: TableSource, column: int) -> list[Path]:
    sheet, files = table.sheet, []
    for row, cell in enumerate(sheet.cells[column]):
        file = sheet.text.path.parent / tidy(cell).replace("\\", "/")
        if suffix_of(file) not in SUFFIXES:
            fault = "is no .fcsv or .mrk.json file; name one, or remove the line"
            raise sheet.error(row, column, fault)
        if not file.is_file():
            fault = f"is not found at {file}; give its path from the table's folder"
            raise sheet.error(row, column, fault)
        files.append(file.resolve())
    return files


def _corresponding(
    specimens: list[_Specimen], files: list[Path]
) -> tuple[tuple[str, ...], Array]:
    """Return the names that most specimens share, if any, and their points in one order.

    Landmarks correspond by their order, since Slicer's own labels differ from file to
    file. Labels that a person has given are followed, if they only come in another order.
    """
    usual, n_usual = Counter(each.labels for each in specimens).most_common(1)[0]
    n_landmarks = Counter(len(each.labels) for each in specimens).most_common(1)[0][0]
    places = {label: index for index, label in enumerate(usual)}
    are_distinct = len(places) == len(usual)
    are_given = are_distinct and not all(label[-1:].isdigit() for label in usual)
    points, doubtful = [], []
    for (labels, found), file in zip(specimens, files, strict=True):
        if len(labels) != n_landmarks:
            raise ValueError(
                f"{file}: there are {len(labels)} landmarks, and other specimens have "
                f"{n_landmarks}; in Slicer, skip a missing point rather than delete it"
            )
        if are_given and sorted(labels) == sorted(usual):
            found = found[np.argsort([places[label] for label in labels])]
        elif are_distinct and any(places.get(x, i) != i for i, x in enumerate(labels)):
            doubtful.append(file)
        points.append(found)
    if doubtful:
        warn(
            f"{doubtful[0]}: its labels come in another order than in other specimens "
            f"({len(doubtful)} such in all); landmarks are matched by their order, so "
            "check that in Slicer"
        )
    are_shared = len(usual) == n_landmarks and (are_given or 2 * n_usual > len(specimens))
    return distinct(usual if are_shared else [""] * n_landmarks), np.array(points)


def _specimen(text: Text, options: ReadOptions) -> _Specimen | None:
    if text.find(r"#\s*(?:Markups fiducial file|Fiducial List file)") is not None:
        return _from_fcsv(text, options.decimal)
    start = "".join(text.head[:5]).lstrip()
    is_json = start.startswith("{") or suffix_of(text.path) == ".json"
    if is_json and '"markups"' in (content := "".join(text.lines())):
        with quietly(text.path, "it cannot be read as Slicer's markups", "save it again"):
            return _from_json(text.path, json.loads(content)["markups"])
    return _from_fcsv(text, options.decimal) if suffix_of(text.path) == ".fcsv" else None


def _in_lps(path: Path, labels: list[str], points: Any, system: str) -> _Specimen:
    if not labels:
        raise ValueError(f"{path}: there are no landmarks; place them, and save it again")
    if (signs := _TO_LPS.get(_OLD_SYSTEMS.get(system, system.upper()))) is None:
        fault = f"the coordinate system {system!r} is neither LPS nor RAS"
        raise ValueError(f"{path}: {fault}; save it again in Slicer")
    points = np.array(points, dtype=float).reshape(len(labels), 3) * signs
    points[~np.isfinite(points).all(axis=1)] = np.nan
    return _Specimen(tuple(map(tidy, labels)), points)


def _from_json(path: Path, markups: list[dict[str, Any]]) -> _Specimen:
    if len(lists := [each for each in markups if each.get("controlPoints")]) > 1:
        fault = f"there are {len(lists)} lists of points, and a specimen has one"
        raise ValueError(f"{path}: {fault}; merge them in Slicer")
    markup = lists[0] if lists else {"controlPoints": []}
    unit = markup.get("coordinateUnits", "mm")
    unit = (
        unit[0] if isinstance(unit, list) else unit
    )  # A code, its scheme and its meaning.
    if unit not in _MILLIMETRES:
        raise ValueError(f"{path}: the unit {unit!r} is unknown; save it in mm")
    labels: list[str] = []
    points = []
    for point in markup["controlPoints"]:
        status = fold(point.get("positionStatus", "defined"))
        if status not in ("defined", "undefined", "preview", "missing"):
            fault = f"point {len(labels) + 1} has the unknown positionStatus {status!r}"
            raise ValueError(f"{path}: {fault}; save it again in Slicer")
        x, y, z = (status == "defined" and point.get("position")) or [np.nan] * 3
        labels.append(str(point.get("label") or ""))
        points.append(np.array([x, y, z], dtype=float) * _MILLIMETRES[unit])
    return _in_lps(path, labels, points, markup.get("coordinateSystem", "LPS"))


def _from_fcsv(text: Text, decimal: str | None) -> _Specimen:
    facts: dict[str, str] = {}
    lines: dict[int, str] = {}
    # A file that went from Windows through Slicer keeps carriage returns within its lines.
    content = "".join(text.lines())
    for index, line in enumerate(content.split("\n" if "\n" in content else "\r")):
        line = line.replace("\r", "")
        if (bare := line.strip(PADDING + DELIMITERS)).startswith("#"):
            key, _, value = bare[1:].partition("=")
            if not facts:
                lines.clear()  # They were a title.
            facts[key.strip().lower()] = value.strip(PADDING)
        elif bare:
            lines[index] = line
    if "coordinatesystem" not in facts and "markups fiducial file version" in facts:
        fault = "no line says whether the points are in LPS or RAS"
        raise ValueError(
            f"{text.path}: {fault}; add one such as '# CoordinateSystem = LPS'"
        )
    header = re.split(r"\W+", facts.get("columns", "").lower())
    if not {"x", "y", "z"} <= set(header):
        fault = "no line '# columns = ' names x, y and z"
        raise ValueError(f"{text.path}: {fault}; save it again in Slicer")
    delimiter, axes = delimiter_of(facts["columns"]), [header.index(a) for a in "xyz"]
    rows = {index: split(line, delimiter) for index, line in lines.items()}
    widths = Counter(map(len, rows.values()))
    indices, labels, cells = list(rows), [], []
    for index, row in rows.items():
        # Slicer 5 adds two cells that it does not name. Cells beyond those have shifted.
        spare = [cell for cell in row[len(header) :] if cell]
        status = spare[0] if spare else _PLACED
        is_even = widths[len(row)] > len(rows) / 2 or len(row) - len(header) in (0, 2)
        has_status = len(spare) == 2 and all(map(str.isdigit, spare))
        if not is_even or len(row) <= max(axes) or (spare and not has_status):
            fault = f"the header names {len(header)} cells and this line has {len(row)}"
            raise text.error(index, f"{fault}; correct it, or save it again in Slicer")
        named = dict(zip(header, row, strict=False))
        if named.get("vis", "1") not in ("0", "1"):
            raise text.error(
                index, "this is no point, since 'vis' is not 0 or 1; remove it"
            )
        labels.append(named.get("label", ""))
        cells += [row[axis] if status == _PLACED else "" for axis in axes]

    def blame(index: int, fault: str) -> ValueError:
        return text.error(indices[index // 3], f"{cells[index][:40]!r} " + fault)

    numbers = NumberReader(decimal, cells)
    values = numbers.floats(cells, blame)
    numbers.finish()
    # Slicer 3 named no system, and had only RAS.
    return _in_lps(text.path, labels, values, facts.get("coordinatesystem", "RAS"))


def check(path: Path, edit: Edit) -> None:
    """Refuse what is not one specimen."""
    n_frames, _, dim = edit.series.points.shape
    if n_frames > 1 or dim != 3 or edit.track:
        fault = "a file of 3D Slicer holds one specimen in 3D"
        raise ValueError(f"{path}: {fault}; write .csv, which has a row for each")


def write(edit: Edit, path: Path) -> None:
    """Write one specimen, in LPS."""
    points = zip(edit.series.names, edit.series.points[0].tolist(), strict=True)
    placed = [(name, None if np.isnan(xyz).any() else xyz) for name, xyz in points]
    if suffix_of(path) == ".fcsv":
        lines = ["# Markups fiducial file version = 5.0", "# CoordinateSystem = LPS"]
        lines.append(f"# columns = {_COLUMNS}")
        for number, (name, xyz) in enumerate(placed, 1):
            cells = [number, *(xyz or [0, 0, 0]), 0, 0, 0, 1, 1, 1, 0, guard(name), "", ""]
            lines.append(joined(map(str, [*cells, _PLACED if xyz else _MISSING, 0]), ","))
        content = "\n".join(lines)
    else:
        controls = [
            {
                "label": name,
                "position": xyz or [0.0, 0.0, 0.0],
                "positionStatus": "defined" if xyz else "missing",
            }
            for name, xyz in placed
        ]
        markup = {"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": controls}
        content = json.dumps({"@schema": _SCHEMA, "markups": [markup]}, indent=4)
    path.write_text(content + "\n", encoding="utf-8")
