"""From a path to the individuals in it. The content says which format it has."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from geomstats_splines._base.messages import option
from geomstats_splines.io._files import head_of, is_packed, need, quietly, suffix_of
from geomstats_splines.io._formats import (
    anipose,
    c3d,
    deeplabcut,
    excel,
    hdf5,
    kitti,
    npz,
    signals,
    sleap,
    slicer,
    tps,
    tracks,
    trc,
    tum,
    unread,
    vicon,
)
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._parts import split
from geomstats_splines.io._screening import (
    screen,
    warn_of_codes,
    warn_of_mixing,
    warn_of_repeated_subjects,
)
from geomstats_splines.io._series import LandmarkSeries, listed
from geomstats_splines.io._tables.columns import CoordinatesError
from geomstats_splines.io._tables.header import NoHeaderError, find_layout
from geomstats_splines.io._tables.table import TABLES, WORKBOOKS, read_table
from geomstats_splines.io._tables.text import Text, is_text

_OWN_SUFFIXES = (
    *TABLES,
    ".tps",
    ".trc",
    ".tum",
    ".mot",
    ".sto",
    *slicer.SUFFIXES,
    *hdf5.SUFFIXES,
    "",
)
_OWN_FORMATS = (
    "a table, a workbook, .npz, TPS, C3D, TRC, Slicer's markups or a tracker's HDF5 file"
)


def read_individuals(path: Path, options: ReadOptions) -> dict[str, LandmarkSeries]:
    """Return each individual of a file by its name, which is "" if there are no names."""
    for file in filter(None, (path, options.topology, options.times)):
        if not file.exists():
            raise FileNotFoundError(f"{file}: there is no such file; check the name")
        if file.is_dir():
            raise IsADirectoryError(f"{file}: this is a folder; name a file in it")
        if not file.is_file():
            raise ValueError(f"{file}: this is no ordinary file; save its content first")
    whole = _read(path, options)
    if options.track and not (whole.source and whole.source.track):
        raise ValueError(f"{path}: this holds landmarks and no track; use read_landmarks")
    parts = split(screen(whole, path, options), path, options)
    for part in parts.values():
        warn_of_codes(part, path)
    if options.covariates and not options.subject:
        warn_of_repeated_subjects(whole, path, options)
    elif not options.subject:
        warn_of_mixing(list(parts.values()), path, options)
    return parts


def read_one(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Return the only individual of a file, or ask which."""
    if len(parts := read_individuals(path, options)) > 1:
        fault = f"the file holds {len(parts)} individuals ({listed([*parts])})"
        raise ValueError(f"{path}: {fault}; choose one with " + option("individual"))
    return next(iter(parts.values()))


def _read(path: Path, options: ReadOptions) -> LandmarkSeries:
    head, suffix, packed = head_of(path), suffix_of(path), is_packed(path)
    if excel.is_workbook(path):
        refusals = []
        for sheet in excel.sheets_of(path, options.sheet):
            try:
                return _read_text(sheet, options)
            except NoHeaderError as error:
                refusals.append(error)
        raise refusals[0]
    unread.refuse_file(path, head)
    if options.sheet is not None:
        raise ValueError(
            f"{path}: " + option("sheet") + " applies only to a workbook; leave it out"
        )
    for binary in () if packed else (npz, c3d):
        if series := binary.read(path, head, options):
            return series
    # GROMOS gives the extension .trc to its trajectories.
    molecular = suffix not in _OWN_SUFFIXES or (suffix == ".trc" and head[:6] == b"TITLE\n")
    molecular |= options.topology is not None and not suffix
    molecules = molecular and find_spec("MDAnalysis") and trajectories(path, "reading")
    if molecules and molecules.can_read(path):
        return molecules.read(path, options)
    in_hdf5 = head.startswith(hdf5.SIGNATURE) and suffix != ".h5md"
    if (in_hdf5 or suffix in hdf5.SUFFIXES) and not packed:
        return _read_hdf5(path, options)
    if (packed and not is_text(head)) or head.startswith(b"PK\3\4"):
        fault = "this is compressed, and is neither a single table nor a whole workbook"
        raise ValueError(f"{path}: {fault}; unpack it, or copy it again")
    try:
        if not molecular or is_text(head):
            return _read_text(Text(path, options.encoding), options)
    except NoHeaderError:
        if not molecular:
            raise
    if suffix in WORKBOOKS:
        raise ValueError(f"{path}: this is not a whole workbook; save the sheet as CSV")
    trajectories(path, "reading")
    fault = f"the extension {suffix!r} is unknown, and so is the content"
    raise ValueError(f"{path}: {fault}; give {_OWN_FORMATS}, or a molecular trajectory")


def _read_text(text: Text, options: ReadOptions) -> LandmarkSeries:
    unread.refuse_text(text)
    for each in (slicer, tps, trc, vicon, deeplabcut, sleap, anipose):
        if series := each.read(text, options):
            return series
    if options.signals:
        return signals.read(text, options)
    for each in (tracks, tum, kitti):
        if series := each.read(text, options):
            return series
    if options.track:
        raise NoHeaderError(
            f"{text.path}: no line names a track; give the table a header such as "
            "'time,latitude,longitude', 'time,qw,qx,qy,qz' or 'time,x,y,z,qw,qx,qy,qz'"
        )
    options.allow(text.path, "a table", *FOR_TABLES)
    try:
        layout = find_layout(text, options)
    except CoordinatesError:
        if series := slicer.read_listed(text, options):
            return series
        raise
    return read_table(text, layout, options).series()


def _read_hdf5(path: Path, options: ReadOptions) -> LandmarkSeries:
    h5py, remedy = need("h5py", path, "HDF5 files"), "give the tracker's CSV file"
    with quietly(path, "it cannot be read as HDF5", remedy), h5py.File(path, "r") as file:
        for each in (sleap, deeplabcut):
            if series := each.read_hdf5(file, path, options):
                return series
        if "tracks_json" in file:
            raise unread.refusal(path, unread.SLP)
    fault = "this HDF5 file is neither DeepLabCut's nor an analysis file of SLEAP"
    raise ValueError(f"{path}: {fault}; save its points as a table or as .npz")


def trajectories(path: Path, module: str) -> Any:
    """Import the reader or the writer of molecular trajectories."""
    with quietly(path, "MDAnalysis cannot be loaded", "install it again"):
        need("MDAnalysis", path, f"this is not {_OWN_FORMATS}, and trajectories")
        return import_module(f"{__package__}._trajectory.{module}")
