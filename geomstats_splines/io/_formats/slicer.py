"""3D Slicer's markups, ``.fcsv`` and ``.mrk.json``, after Slicer's developer guide.

A file holds one specimen, so a series is a table that names a file in each row. A point
that was skipped or not placed is missing.

Points are returned in millimetres and in LPS, as Slicer saves them today: x, y and z point
to the left, posterior and superior. Older files are in RAS: right, anterior, superior.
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
from geomstats_splines.io._files import library_errors, prefix_errors, progress, suffix_of
from geomstats_splines.io._options import TABLE_OPTIONS, ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Source, unique_names
from geomstats_splines.io._tables.columns import Columns, find_time
from geomstats_splines.io._tables.header import checked_layout, find_plain_header
from geomstats_splines.io._tables.numbers import most_common, parse_numbers
from geomstats_splines.io._tables.sheet import MAX_QUOTED, first_rows
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import (
    DELIMITERS,
    PADDING,
    Text,
    clean_name,
    delimiter_of,
    escape_formula,
    fold,
    join_cells,
    split_cells,
)
from geomstats_splines.io._units import time_unit_of

SUFFIXES = (".fcsv", ".json")

_SIGNS_TO_LPS = {"LPS": [1, 1, 1], "RAS": [-1, -1, 1]}
_NUMBERED_SYSTEMS = {"0": "RAS", "1": "LPS"}
"""Before Slicer 4.11, the coordinate system was given as a number."""
_MILLIMETRES_PER_UNIT = {"mm": 1.0, "um": 1e-3, "cm": 10.0, "m": 1e3}

_FCSV_TITLE = r"#\s*(?:Markups fiducial file|Fiducial List file)"
_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_N_UNNAMED_CELLS = 2
"""Slicer 5 writes two cells after those that the header names. The first is the status."""
_STATUS_PLACED = "2"
_STATUS_MISSING = "3"

_JSON_STATUSES = ("defined", "undefined", "preview", "missing")
_JSON_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/"
    "Resources/Schema/markups-schema-v1.0.3.json#"
)
_LINES_TO_JSON = 5
"""Lines at the top in which the opening brace of JSON is sought."""

_NAMES_A_FILE = re.compile(r'\.(?:fcsv|json)(?:[\s",;|]|$)', re.IGNORECASE)
"""One of the extensions, at the end of a cell."""


class _Specimen(NamedTuple):
    """The labels of a file's points, and the points, shape=[k_landmarks, 3]."""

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
    specimen = _read_specimen(text, options.decimal)
    if specimen is None:
        return None
    options.allow_only(text.path, "a file of 3D Slicer", "landmarks", "encoding", "decimal")
    times = np.arange(1)
    names = unique_names(specimen.labels)
    source = SlicerSource(
        (text.path.resolve(),),
        times.copy(),
        names,
        numbered=True,
        specimens=True,
        unit="mm",
    )
    return LandmarkSeries(times, specimen.points[None], names, source=source)


def read_listed(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the specimens whose files a table names, relative to its own folder."""
    if not any(map(_NAMES_A_FILE.search, text.head)):
        return None
    header = find_plain_header(text, options.time)
    with prefix_errors(text.place(header.line)):
        time = find_time(header.names, options.time, optional=options.time == "rows")
    layout = checked_layout(text, header, Columns(time, ()), options)
    rows = [row for _, row in first_rows(text, layout)]
    files_in_column = [
        sum(suffix_of(Path(cell)) in SUFFIXES for cell in cells)
        for cells in zip(*rows, strict=True)
    ]
    if not any(files_in_column):
        return None
    options.allow_only(text.path, "a table of specimens", *TABLE_OPTIONS)
    table = read_table(text, layout, options)
    files = _listed_files(table, column=int(np.argmax(files_in_column)))

    specimens = []
    for file in progress(files, "reading", options.verbose):
        specimen = _read_specimen(Text(file, options.encoding), decimal=None)
        if specimen is None:
            raise ValueError(f"{file}: this holds no markups of 3D Slicer; save it again")
        check_size(len(files), specimen.points.size, "specimens", "Split the table.")
        specimens.append(specimen)
    names, points = _match_landmarks(specimens, files)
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


def _listed_files(table: TableSource, column: int) -> list[Path]:
    """Return the file that each row names in this column."""
    sheet = table.sheet
    files = []
    for row, cell in enumerate(sheet.cells[column]):
        file = sheet.text.path.parent / clean_name(cell).replace("\\", "/")
        if suffix_of(file) not in SUFFIXES:
            fault = "is not an .fcsv or .mrk.json file; name one, or remove the line"
            raise sheet.error(row, column, fault)
        if not file.is_file():
            fault = f"is not found at {file}; give its path from the table's folder"
            raise sheet.error(row, column, fault)
        files.append(file.resolve())
    return files


def _match_landmarks(
    specimens: list[_Specimen], files: list[Path]
) -> tuple[tuple[str, ...], Array]:
    """Return the names that most specimens share, if any, and their points in one order.

    Landmarks correspond by their order, since Slicer's own labels, such as F-1, differ from
    file to file. Labels that a person has given, such as "bregma", are followed if they
    only come in another order. Numbered labels in another order draw a warning.
    """
    usual, n_with_usual = Counter(each.labels for each in specimens).most_common(1)[0]
    k_landmarks = most_common(len(each.labels) for each in specimens)
    usual_index = {label: index for index, label in enumerate(usual)}
    are_distinct = len(usual_index) == len(usual)
    are_numbered = all(label[-1:].isdigit() for label in usual)
    are_meaningful = are_distinct and not are_numbered

    all_points = []
    reordered = []
    for (labels, points), file in zip(specimens, files, strict=True):
        if len(labels) != k_landmarks:
            raise ValueError(
                f"{file}: there are {len(labels)} landmarks, and other specimens have "
                f"{k_landmarks}; in Slicer, skip a missing point rather than delete it"
            )
        has_moved = (usual_index.get(label, i) != i for i, label in enumerate(labels))
        if are_meaningful and sorted(labels) == sorted(usual):
            points = points[np.argsort([usual_index[label] for label in labels])]
        elif are_distinct and any(has_moved):
            reordered.append(file)
        all_points.append(points)
    if reordered:
        warn(
            f"{reordered[0]}: its labels come in another order than in other specimens "
            f"({len(reordered)} such in all); landmarks are matched by their order, so "
            "check that in Slicer"
        )

    are_in_majority = n_with_usual > len(specimens) / 2
    are_shared = len(usual) == k_landmarks and (are_meaningful or are_in_majority)
    return unique_names(usual if are_shared else [""] * k_landmarks), np.array(all_points)


def _read_specimen(text: Text, decimal: str | None) -> _Specimen | None:
    """Read a file in either format, or return None if it has neither."""
    if text.find(_FCSV_TITLE) is not None:
        return _read_fcsv(text, decimal)
    suffix = suffix_of(text.path)
    start = "".join(text.head[:_LINES_TO_JSON]).lstrip()
    if start.startswith("{") or suffix == ".json":
        content = "".join(text.lines())
        if '"markups"' in content:
            failure = "it cannot be read as Slicer's markups"
            with library_errors(text.path, failure, "save it again"):
                return _read_markups(text.path, json.loads(content)["markups"])
    return _read_fcsv(text, decimal) if suffix == ".fcsv" else None


def _in_lps(path: Path, labels: list[str], points: Any, system: str) -> _Specimen:
    """Return a specimen whose points are converted from this coordinate system to LPS."""
    if not labels:
        raise ValueError(f"{path}: there are no landmarks; place them, and save it again")
    signs = _SIGNS_TO_LPS.get(_NUMBERED_SYSTEMS.get(system, system.upper()))
    if signs is None:
        fault = f"the coordinate system {system!r} is neither LPS nor RAS"
        raise ValueError(f"{path}: {fault}; save it again in Slicer")
    points = np.array(points, dtype=float).reshape(len(labels), 3) * signs
    points[~np.isfinite(points).all(axis=1)] = np.nan
    return _Specimen(tuple(map(clean_name, labels)), points)


def _read_markups(path: Path, markups: list[dict[str, Any]]) -> _Specimen:
    """Read the one list of points among the markups of a JSON file."""
    with_points = [markup for markup in markups if markup.get("controlPoints")]
    if len(with_points) > 1:
        fault = f"there are {len(with_points)} lists of points, and a specimen has one"
        raise ValueError(f"{path}: {fault}; merge them in Slicer")
    markup = with_points[0] if with_points else {"controlPoints": []}
    unit = markup.get("coordinateUnits", "mm")
    if isinstance(unit, list):  # A code, its scheme and its meaning.
        unit = unit[0]
    if unit not in _MILLIMETRES_PER_UNIT:
        raise ValueError(f"{path}: the unit {unit!r} is unknown; save it in mm")

    labels = []
    points = []
    for number, point in enumerate(markup["controlPoints"], 1):
        status = fold(point.get("positionStatus", "defined"))
        if status not in _JSON_STATUSES:
            fault = f"point {number} has the unknown positionStatus {status!r}"
            raise ValueError(f"{path}: {fault}; save it again in Slicer")
        position = point.get("position") if status == "defined" else None
        x, y, z = position or (np.nan, np.nan, np.nan)
        labels.append(str(point.get("label") or ""))
        points.append(np.array([x, y, z], dtype=float) * _MILLIMETRES_PER_UNIT[unit])
    return _in_lps(path, labels, points, markup.get("coordinateSystem", "LPS"))


def _split_fcsv(text: Text) -> tuple[dict[str, str], dict[int, str]]:
    """Return the settings from lines ``# key = value``, and the other lines by index."""
    settings: dict[str, str] = {}
    lines: dict[int, str] = {}
    # A file that went from Windows through Slicer keeps carriage returns within its lines.
    content = "".join(text.lines())
    line_end = "\n" if "\n" in content else "\r"
    for index, line in enumerate(content.split(line_end)):
        line = line.replace("\r", "")
        stripped = line.strip(PADDING + DELIMITERS)
        if stripped.startswith("#"):
            if not settings:
                lines.clear()  # The lines before the first setting were a title.
            key, _, value = stripped[1:].partition("=")
            settings[key.strip().lower()] = value.strip(PADDING)
        elif stripped:
            lines[index] = line
    return settings, lines


def _read_fcsv(text: Text, decimal: str | None) -> _Specimen:
    """Read an .fcsv file: settings in comments, and then a row for each point."""
    settings, lines = _split_fcsv(text)
    if "coordinatesystem" not in settings and "markups fiducial file version" in settings:
        fault = "no line says whether the points are in LPS or RAS"
        raise ValueError(
            f"{text.path}: {fault}; add one such as '# CoordinateSystem = LPS'"
        )
    header = re.split(r"\W+", settings.get("columns", "").lower())
    if not {"x", "y", "z"} <= set(header):
        fault = "no line '# columns = ' names x, y and z"
        raise ValueError(f"{text.path}: {fault}; save it again in Slicer")
    delimiter = delimiter_of(settings["columns"])
    axis_columns = [header.index(axis) for axis in "xyz"]
    rows = {index: split_cells(line, delimiter) for index, line in lines.items()}
    n_rows_by_width = Counter(map(len, rows.values()))

    labels = []
    cells = []
    for index, row in rows.items():
        # A stray delimiter would shift the cells, so the width of a row must be explained.
        unnamed = [cell for cell in row[len(header) :] if cell]
        has_status = len(unnamed) == _N_UNNAMED_CELLS and all(map(str.isdigit, unnamed))
        has_usual_width = n_rows_by_width[len(row)] > len(rows) / 2
        has_due_width = len(row) in (len(header), len(header) + _N_UNNAMED_CELLS)
        has_coordinates = len(row) > max(axis_columns)
        is_whole = has_coordinates and (has_usual_width or has_due_width)
        if not is_whole or (unnamed and not has_status):
            fault = f"the header names {len(header)} cells and this line has {len(row)}"
            raise text.error(index, f"{fault}; correct it, or save it again in Slicer")
        cell_by_name = dict(zip(header, row, strict=False))
        if cell_by_name.get("vis", "1") not in ("0", "1"):
            raise text.error(
                index, "this is not a point, since 'vis' is not 0 or 1; remove it"
            )
        labels.append(cell_by_name.get("label", ""))
        is_placed = not unnamed or unnamed[0] == _STATUS_PLACED
        cells += [row[column] if is_placed else "" for column in axis_columns]

    line_of_point = list(rows)

    def make_error(index: int, fault: str) -> ValueError:
        line = line_of_point[index // len(axis_columns)]
        return text.error(line, f"{cells[index][:MAX_QUOTED]!r} " + fault)

    values, _ = parse_numbers(cells, decimal, make_error)
    # Slicer 3 named no system, and had only RAS.
    return _in_lps(text.path, labels, values, settings.get("coordinatesystem", "RAS"))


def check(path: Path, edit: Edit) -> None:
    """Refuse what is not one specimen."""
    n_frames, _, dim = edit.series.points.shape
    if n_frames > 1 or dim != 3 or edit.track:
        fault = "a file of 3D Slicer holds one specimen in 3D"
        raise ValueError(f"{path}: {fault}; write .csv, which has a row for each")


def write(edit: Edit, path: Path) -> None:
    """Write one specimen, in LPS."""
    specimen = _Specimen(edit.series.names, edit.series.points[0])
    content = _as_fcsv(specimen) if suffix_of(path) == ".fcsv" else _as_json(specimen)
    path.write_text(content + "\n", encoding="utf-8")


def _as_fcsv(specimen: _Specimen) -> str:
    """Return the text of an .fcsv file, as Slicer 5 writes it."""
    lines = [
        "# Markups fiducial file version = 5.0",
        "# CoordinateSystem = LPS",
        f"# columns = {_FCSV_COLUMNS}",
    ]
    orientation = [0, 0, 0, 1]  # No rotation, as an angle and an axis.
    flags = [1, 1, 0]  # Visible, selected and not locked.
    for index, label in enumerate(specimen.labels):
        point = specimen.points[index]
        is_missing = np.isnan(point).any()
        position = [0, 0, 0] if is_missing else point.tolist()
        texts = [escape_formula(label), "", ""]  # No description, and no associated node.
        unnamed = [_STATUS_MISSING if is_missing else _STATUS_PLACED, 0]
        cells = [index + 1, *position, *orientation, *flags, *texts, *unnamed]
        lines.append(join_cells(map(str, cells), ","))
    return "\n".join(lines)


def _as_json(specimen: _Specimen) -> str:
    """Return the text of an .mrk.json file."""
    control_points = []
    for label, point in zip(specimen.labels, specimen.points, strict=True):
        is_missing = np.isnan(point).any()
        control_points.append(
            {
                "label": label,
                "position": [0.0, 0.0, 0.0] if is_missing else point.tolist(),
                "positionStatus": "missing" if is_missing else "defined",
            }
        )
    markup = {
        "type": "Fiducial",
        "coordinateSystem": "LPS",
        "controlPoints": control_points,
    }
    return json.dumps({"@schema": _JSON_SCHEMA, "markups": [markup]}, indent=4)
