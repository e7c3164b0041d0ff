"""How series become a file. The extension of the output chooses its format.

1. `make_edit` makes an `Edit` of the series. Individuals of one file are merged into one.
2. `check_output` chooses the writer, and raises whatever error can be foreseen. The
   command also calls it before the fit, so that a wrong output costs no time.
3. `write_edit` writes a temporary file, renames it, and warns of what it cannot hold.

The output keeps the layout of the input wherever its format allows.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from geomstats_splines._base.checks import warn
from geomstats_splines.io._files import check_destination, staged, suffix_of
from geomstats_splines.io._formats import excel, hdf5, npz, slicer, tum
from geomstats_splines.io._parts import merge_individuals
from geomstats_splines.io._reading import import_trajectory_module
from geomstats_splines.io._series import Edit, LandmarkSeries, Quantity, Template, listed
from geomstats_splines.io._tables.table import (
    TABLE_SUFFIXES,
    WORKBOOK_SUFFIXES,
    TableSource,
)
from geomstats_splines.io._tables.writer import (
    can_add_columns,
    plain_table,
    with_added_columns,
    write_table,
)

_Writer = Callable[[Path], None]
"""Writes the output to the temporary path that it is given."""

_COPY_ONLY_SUFFIXES = (".c3d", ".trc", ".tps", ".mot", ".sto", *hdf5.SUFFIXES)
"""Formats that are written only by changing a copy of an input."""
_NOT_TRAJECTORY_SUFFIXES = ("", ".xls", ".ods")
"""Extensions that are refused at once, rather than with a call to install MDAnalysis."""


def write_parts(
    path: Path, parts: Sequence[LandmarkSeries], track: bool, verbose: bool
) -> None:
    """Write one series, or several individuals of one file."""
    write_edit(path, make_edit(path, parts, track), verbose)


def make_edit(
    path: Path,
    parts: Sequence[LandmarkSeries],
    track: bool,
    added: Sequence[Sequence[Quantity]] = (),
    resampled: bool = False,
) -> Edit:
    """Return the edit that writes these series. See `merge_individuals` for the rest."""
    edit = merge_individuals(parts, added, resampled)
    # A single individual brings the others along only in the layout of their file.
    if edit is None or (len(parts) == 1 and not _keeps_layout(path, edit)):
        edit = Edit.of(parts[0], added[0] if added else ())
    return replace(edit, track=track)


def write_edit(path: Path, edit: Edit, verbose: bool) -> None:
    """Write a file, and warn of what it cannot hold."""
    write, lost = check_output(path, edit, verbose)
    with staged(path) as draft:
        write(draft)
    source = edit.series.source
    if suffix_of(path) == ".tum" and source and source.frames_for_times:
        warn(f"{path}: the input has no times, so each frame is written as one second")
    if lost:
        warn(
            f"{path}: the input's {listed(lost)} cannot be carried into this file, which "
            f"has only the times and the {'track' if edit.track else 'landmarks'}"
        )


def can_hold_quantities(path: Path) -> bool:
    """Tell whether a file of this name can hold quantities beside the points."""
    return suffix_of(path) in (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES, ".npz")


def check_output(
    path: Path, edit: Edit, verbose: bool = False
) -> tuple[_Writer, list[str]]:
    """Raise now what writing would raise later.

    Return the writer, and the names of the input's extras that the output would lose.
    """
    source = edit.series.source
    check_destination(path, source.files if source else ())
    write, kept = _choose_writer(path, edit, verbose)
    extras = source.extras if source else ()
    return write, [name for name in extras if name not in kept]


def _keeps_layout(path: Path, edit: Edit) -> bool:
    """Tell whether the output can have the layout of the series' own file."""
    source = edit.series.source
    if source is None or source.names != edit.series.names:
        return False
    if edit.added and isinstance(source, TableSource) and not can_add_columns(source, path):
        return False
    return source.can_keep_layout(suffix_of(path), edit)


def _choose_writer(
    path: Path, edit: Edit, verbose: bool
) -> tuple[_Writer, Collection[str]]:
    """Return the writer, and the names of the input's extras that it keeps."""
    suffix = suffix_of(path)
    # A table can be written from any series, once that has been given a layout.
    has_layout = _keeps_layout(path, edit)
    if suffix == ".tum":
        edit = tum.as_table(path, edit)
        has_layout = True
    elif not has_layout and suffix in (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES):
        edit = plain_table(path, edit)
        has_layout = True
    if has_layout and edit.added and isinstance(edit.series.source, TableSource):
        edit = with_added_columns(edit, edit.series.source)

    source = edit.series.source
    is_table = has_layout and isinstance(source, TableSource)
    is_text_table = is_table and suffix not in WORKBOOK_SUFFIXES
    is_our_format = has_layout or suffix in (".npz", *slicer.SUFFIXES)
    is_compressed = suffix != path.suffix.lower()
    if is_compressed and is_our_format and not is_text_table:
        raise ValueError(f"{path}: of these formats, only tables are written compressed")

    if suffix in slicer.SUFFIXES:
        slicer.check(path, edit)
        return partial(slicer.write, edit), ()
    if suffix == ".npz":
        arrays = npz.arrays_of(edit)
        return partial(npz.write, arrays), arrays
    if has_layout and isinstance(source, Template):
        source.check()
        return partial(source.write, edit=edit), source.extras
    if has_layout and isinstance(source, TableSource):
        if is_text_table:
            kept = set(source.extras) - set(source.sheet.text.other_sheets)
            return partial(write_table, edit, source, verbose), kept
        excel.check(path, edit, source)
        return partial(excel.write, edit, source), source.extras
    if suffix in _COPY_ONLY_SUFFIXES:
        raise ValueError(
            f"{path}: a {suffix} file is written only as a copy of an input of that "
            "format, with the same frames and landmarks; write .csv, which holds any"
        )
    return _trajectory_writer(path, edit, verbose), ()


def _trajectory_writer(path: Path, edit: Edit, verbose: bool) -> _Writer:
    """Return the writer of a molecular trajectory, or say which formats there are."""
    suffix = suffix_of(path)
    holds_signals = edit.series.points.shape[2] == 1
    if not (edit.track or holds_signals or suffix in _NOT_TRAJECTORY_SUFFIXES):
        trajectory = import_trajectory_module(path, "writing")
        if trajectory.can_write(path):
            trajectory.check_trajectory(path, edit.series)
            return partial(trajectory.write_trajectory, edit.series, verbose)
    raise ValueError(
        f"{path}: the extension {suffix!r} is not one to write frames to; choose the "
        f"input's, or one of {', '.join(TABLE_SUFFIXES)}, .npz, .xlsx"
        + ("" if edit.track else ", or a trajectory such as .xtc, .dcd or .pdb")
    )
