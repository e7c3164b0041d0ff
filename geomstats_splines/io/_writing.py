"""From series to a file. The extension says which format it gets."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from geomstats_splines._base.errors import warn
from geomstats_splines.io._compression import suffix_of
from geomstats_splines.io._formats import excel, hdf5, npz, tum
from geomstats_splines.io._output import check_destination, staged
from geomstats_splines.io._parts import merge
from geomstats_splines.io._reading import trajectories
from geomstats_splines.io._series import Edit, LandmarkSeries, Template, listed
from geomstats_splines.io._tables.table import TABLES, WORKBOOKS, TableSource
from geomstats_splines.io._tables.writer import plain_table, write_table


def write_parts(
    path: Path, parts: Sequence[LandmarkSeries], track: bool, verbose: bool
) -> None:
    """Write one series, or several individuals of one file."""
    write, lost = check_output(path, parts, track, verbose)
    with staged(path) as draft:
        write(draft)
    if suffix_of(path) == ".tum" and parts[0].source and parts[0].source.frames_for_times:
        warn(f"{path}: the input has no times, so each frame is written as one second")
    if lost:
        warn(
            f"{path}: the input's {listed(lost)} cannot be carried into this file, which "
            f"has only the times and the {'track' if track else 'landmarks'}"
        )


def check_output(
    path: Path, parts: Sequence[LandmarkSeries], track: bool, verbose: bool = False
) -> tuple[Callable[[Path], None], list[str]]:
    """Raise now what writing would raise later. Return the writer, and what it loses."""
    check_destination(path, parts[0].source.files if parts[0].source else ())
    # One individual brings the others along only in the format of their file.
    edit = merge(parts)
    if not edit or not (parts[1:] or _keeps_layout(path, edit)):
        edit = Edit.of(parts[0])
    write, kept = _writer(path, replace(edit, track=track), verbose)
    extras = edit.series.source.extras if edit.series.source else ()
    return write, [name for name in extras if name not in kept]


def _keeps_layout(path: Path, edit: Edit) -> bool:
    source, names = edit.series.source, edit.series.names
    return bool(source and source.names == names and source.suits(suffix_of(path), edit))


def _writer(
    path: Path, edit: Edit, verbose: bool
) -> tuple[Callable[[Path], None], Collection[str]]:
    """Return a function that writes to a draft, and the input's extras that it keeps."""
    suffix, own = suffix_of(path), _keeps_layout(path, edit)
    if suffix == ".tum":
        edit, own = tum.as_table(path, edit), True
    elif not own and suffix in (*TABLES, *WORKBOOKS):
        edit, own = plain_table(path, edit), True
    series, source = edit.series, edit.series.source
    table = own and isinstance(source, TableSource) and suffix not in WORKBOOKS
    if suffix != path.suffix.lower() and (own or suffix == ".npz") and not table:
        raise ValueError(f"{path}: of these formats, only tables are written compressed")
    if suffix == ".npz":
        arrays = npz.arrays_of(edit)
        return partial(npz.write, arrays), arrays
    if own and isinstance(source, Template):
        source.check()
        return partial(source.write, edit=edit), source.extras
    if own and isinstance(source, TableSource):
        if table:
            kept = set(source.extras) - set(source.sheet.text.other_sheets)
            return partial(write_table, edit, source, verbose), kept
        excel.check(path, edit, source)
        return partial(excel.write, edit, source), source.extras
    if suffix in (".c3d", ".trc", ".tps", *hdf5.SUFFIXES):
        raise ValueError(
            f"{path}: a {suffix} file is written only as a copy of an input of that "
            "format, with the same frames and landmarks; write .csv, which holds any"
        )
    unknown = edit.track or suffix in ("", ".xls", ".ods")
    if unknown or not (molecules := trajectories(path, "writing")).can_write(path):
        raise ValueError(
            f"{path}: the extension {suffix!r} is not one to write frames to; choose the "
            f"input's, or one of {', '.join(TABLES)}, .npz, .xlsx"
            + ("" if edit.track else ", or a trajectory such as .xtc, .dcd or .pdb")
        )
    molecules.check_trajectory(path, series)
    return partial(molecules.write_trajectory, series, verbose), ()
