"""From series to a file. The extension says which format it gets."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from geomstats_splines._base.checks import warn
from geomstats_splines.io._files import check_destination, staged, suffix_of
from geomstats_splines.io._formats import excel, hdf5, npz, slicer, tum
from geomstats_splines.io._parts import merge
from geomstats_splines.io._reading import trajectories
from geomstats_splines.io._series import Edit, LandmarkSeries, Quantity, Template, listed
from geomstats_splines.io._tables.table import TABLES, WORKBOOKS, TableSource
from geomstats_splines.io._tables.writer import has_room, plain_table, widened, write_table


def write_parts(
    path: Path, parts: Sequence[LandmarkSeries], track: bool, verbose: bool
) -> None:
    """Write one series, or several individuals of one file."""
    write_edit(path, edit_of(path, parts, track), verbose)


def edit_of(
    path: Path,
    parts: Sequence[LandmarkSeries],
    track: bool,
    added: Sequence[Sequence[Quantity]] = (),
    resampled: bool = False,
) -> Edit:
    """Return what is to be written of these series, as `merge` takes them."""
    edit = merge(parts, added, resampled)
    # One individual brings the others along only in the format of their file.
    if not edit or not (parts[1:] or _keeps_layout(path, edit)):
        edit = Edit.of(parts[0], added[0] if added else ())
    return replace(edit, track=track)


def write_edit(path: Path, edit: Edit, verbose: bool) -> None:
    """Write a file, and warn of what it cannot hold."""
    write, lost = check_output(path, edit, verbose)
    source = edit.series.source
    with staged(path) as draft:
        write(draft)
    if suffix_of(path) == ".tum" and source and source.frames_for_times:
        warn(f"{path}: the input has no times, so each frame is written as one second")
    if lost:
        warn(
            f"{path}: the input's {listed(lost)} cannot be carried into this file, which "
            f"has only the times and the {'track' if edit.track else 'landmarks'}"
        )


def holds_more(path: Path) -> bool:
    """Tell whether a file of this name has room for quantities beside the points."""
    return suffix_of(path) in (*TABLES, *WORKBOOKS, ".npz")


def check_output(
    path: Path, edit: Edit, verbose: bool = False
) -> tuple[Callable[[Path], None], list[str]]:
    """Raise now what writing would raise later. Return the writer, and what it loses."""
    source = edit.series.source
    check_destination(path, source.files if source else ())
    write, kept = _writer(path, edit, verbose)
    extras = source.extras if source else ()
    return write, [name for name in extras if name not in kept]


def _keeps_layout(path: Path, edit: Edit) -> bool:
    source, names = edit.series.source, edit.series.names
    if edit.added and isinstance(source, TableSource) and not has_room(source, path):
        return False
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
    if own and edit.added and isinstance(edit.series.source, TableSource):
        edit = widened(edit, edit.series.source)
    series, source = edit.series, edit.series.source
    table = own and isinstance(source, TableSource) and suffix not in WORKBOOKS
    if (
        suffix != path.suffix.lower()
        and (own or suffix in (".npz", *slicer.SUFFIXES))
        and not table
    ):
        raise ValueError(f"{path}: of these formats, only tables are written compressed")
    if suffix in slicer.SUFFIXES:
        slicer.check(path, edit)
        return partial(slicer.write, edit), ()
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
    if suffix in (".c3d", ".trc", ".tps", ".mot", ".sto", *hdf5.SUFFIXES):
        raise ValueError(
            f"{path}: a {suffix} file is written only as a copy of an input of that "
            "format, with the same frames and landmarks; write .csv, which holds any"
        )
    unknown = edit.track or series.points.shape[2] == 1 or suffix in ("", ".xls", ".ods")
    if unknown or not (molecules := trajectories(path, "writing")).can_write(path):
        raise ValueError(
            f"{path}: the extension {suffix!r} is not one to write frames to; choose the "
            f"input's, or one of {', '.join(TABLES)}, .npz, .xlsx"
            + ("" if edit.track else ", or a trajectory such as .xtc, .dcd or .pdb")
        )
    molecules.check_trajectory(path, series)
    return partial(molecules.write_trajectory, series, verbose), ()
