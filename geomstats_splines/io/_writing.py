"""From series to a file. The extension says which format it gets."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from geomstats_splines.io._formats import hdf5, npz
from geomstats_splines.io._output import check_destination, staged
from geomstats_splines.io._parts import listed, merge
from geomstats_splines.io._reading import trajectories
from geomstats_splines.io._series import Edit, LandmarkSeries, Template
from geomstats_splines.io._tables import workbook, writer
from geomstats_splines.io._tables.writer import TABLES

_ONLY_AS_COPIES = (".c3d", ".trc", ".tps", *hdf5.SUFFIXES)
_ANY_SERIES = (*TABLES, ".npz", ".xlsx")


def write_parts(
    path: Path, parts: Sequence[LandmarkSeries], track: bool, verbose: bool
) -> None:
    """Write one series, or several individuals of one file."""
    edit = check_output(path, parts, track)
    source, suffix = edit.series.source, path.suffix.lower()
    layout, kept = writer.layout_for(path, edit), tuple(edit.labels)
    with staged(path) as draft:
        if template := _template(path, edit):
            template.write(draft, edit)
            kept = template.extras
        elif suffix == ".npz":
            kept = npz.write(draft, edit)
        elif layout and suffix in workbook.SUFFIXES:
            workbook.write_workbook(draft, edit, layout)
            kept = layout.extras
        elif layout:
            writer.write_table(draft, edit, layout, verbose)
            kept = tuple(set(layout.extras) - set(layout.sheet.text.other_sheets))
        elif suffix in workbook.SUFFIXES:
            workbook.write_plain_workbook(draft, writer.plain_table(edit))
        elif suffix == ".tum":
            writer.write_tum(draft, edit, verbose)
        elif suffix in TABLES:
            writer.write_plain(draft, writer.plain_table(edit), verbose)
        else:
            trajectories(path).write_trajectory(draft, edit.series, verbose)
    if lost := [name for name in (source.extras if source else ()) if name not in kept]:
        warnings.warn(
            f"{path}: the input's {listed(lost)} cannot be carried into this file, which "
            f"has only the times and the {'track' if track else 'landmarks'}",
            stacklevel=3,
        )


def _template(path: Path, edit: Edit) -> Template | None:
    """Return the input, if the output is to be a copy of it with other points."""
    series, source, suffix = edit.series, edit.series.source, path.suffix.lower()
    if not (
        isinstance(source, Template) and source.names == series.names and edit.same_frames
    ):
        return None
    like_input = suffix == source.files[0].suffix.lower() and suffix != ".npz"
    return source if like_input or suffix in source.suffixes else None


def _edit(path: Path, parts: Sequence[LandmarkSeries], track: bool) -> Edit:
    """Return what to write. One individual brings the others only in its own format."""
    if merged := merge(parts):
        merged = replace(merged, track=track)
        archive = isinstance(merged.series.source, npz.ArchiveSource)
        archive = archive and path.suffix.lower() == ".npz"
        if (
            parts[1:]
            or archive
            or _template(path, merged)
            or writer.layout_for(path, merged)
        ):
            return merged
    (series,) = parts
    return replace(Edit.of(series), track=track)


def check_output(path: Path, parts: Sequence[LandmarkSeries], track: bool) -> Edit:
    """Raise now what writing these series would raise later, and return what to write."""
    source, suffix = parts[0].source, path.suffix.lower()
    check_destination(path, source.files if source else ())
    edit = _edit(path, parts, track)
    layout, series = writer.layout_for(path, edit), edit.series
    if template := _template(path, edit):
        template.check(edit)
    elif layout or suffix in (*TABLES, *workbook.SUFFIXES):
        writer.check_table(path, edit)
        if suffix in workbook.SUFFIXES:
            workbook.check_workbook(path, edit, layout)
    elif suffix == ".tum":
        poses = track and series.points.shape[2] == 7 and not edit.labels
        if not poses or np.isnan(series.points).any():
            raise ValueError(
                f"{path}: TUM's format holds one whole track of poses; write .csv"
            )
    elif suffix in _ONLY_AS_COPIES:
        raise ValueError(
            f"{path}: a {suffix} file is written only as a copy of an input of that "
            "format, with the same frames and landmarks; write .csv, which holds any"
        )
    elif suffix != ".npz":
        if (
            track
            or suffix in ("", ".xls", ".ods")
            or not trajectories(path).can_write(path)
        ):
            raise ValueError(
                f"{path}: the extension {suffix!r} is not one to write frames to; "
                f"choose the input's, or one of {', '.join(_ANY_SERIES)}"
                + ("" if track else ", or a trajectory such as .xtc, .dcd or .pdb")
            )
        trajectories(path).check_trajectory(path, series)
    return edit
