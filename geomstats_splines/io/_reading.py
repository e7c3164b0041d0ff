"""How a file becomes one series for each individual in it.

From a path to a series
-----------------------
1. `_read_any_format` recognises the format, by the content where it can and otherwise by
   the extension. It tries workbooks, NumPy archives, C3D, molecular trajectories and
   HDF5, and takes anything else for text.
2. `_read_text` offers the text, or a workbook's sheet, to each text format in
   ``_formats/``. If none recognises it, it is a plain table (see ``_tables/``).
3. The format's reader returns one `LandmarkSeries` with every frame and landmark. Its
   ``source`` remembers the file's layout, for writing.
4. `mask_missing` sets to NaN the points that have a missing-value code or too low a
   confidence.
5. `split_individuals` takes the series apart into animals, people or trials.
6. Warnings name what would mislead a fit: undeclared missing-value codes, and several
   series that would be pooled into one.

Adding a format
---------------
1. Write a module in ``_formats/`` with a function ``read(text, options)`` or, for a
   binary format, ``read(path, head, options)``. It returns None if the file has another
   format. Otherwise it calls ``options.allow_only`` with the options that apply, and
   returns the series.
2. If the format is a table, describe it in a `TableLayout` and call `read_table`; it can
   then be written back with no more code. ``anipose.py`` is the shortest example.
   Otherwise give the series a subclass of `Template`, whose ``write`` changes the points
   in a copy of the input. ``tps.py`` is an example.
3. List the module below, in `_LANDMARK_FORMATS`, `_TRACK_FORMATS` or `_BINARY_FORMATS`.
   If a text format has an extension of its own, add that to `_OWN_SUFFIXES`. If it is
   written only as a copy, add it to `_COPY_ONLY_SUFFIXES` in ``_writing.py`` too.
4. Add a small file to ``tests/sample_files.py``, and test that it reads and writes back.
"""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from geomstats_splines._base.messages import option
from geomstats_splines.io._files import (
    first_bytes,
    import_optional,
    is_compressed,
    library_errors,
    suffix_of,
)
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
from geomstats_splines.io._options import TABLE_OPTIONS, ReadOptions
from geomstats_splines.io._parts import split_individuals
from geomstats_splines.io._screening import (
    mask_missing,
    warn_of_codes,
    warn_of_pooling,
    warn_of_repeated_subjects,
)
from geomstats_splines.io._series import LandmarkSeries, listed
from geomstats_splines.io._tables.columns import CoordinatesError
from geomstats_splines.io._tables.header import NoHeaderError, find_layout
from geomstats_splines.io._tables.table import TABLE_SUFFIXES, WORKBOOK_SUFFIXES, read_table
from geomstats_splines.io._tables.text import Text, is_text

# Within each group, the first reader that recognises a file reads it.
_BINARY_FORMATS = (npz, c3d)
_HDF5_FORMATS = (sleap, deeplabcut)
_LANDMARK_FORMATS = (slicer, tps, trc, vicon, deeplabcut, sleap, anipose)
_TRACK_FORMATS = (tracks, tum, kitti)

_OWN_SUFFIXES = (
    *TABLE_SUFFIXES,
    ".tps",
    ".trc",
    ".tum",
    ".mot",
    ".sto",
    *slicer.SUFFIXES,
    *hdf5.SUFFIXES,
)
"""Extensions of the formats that we read ourselves, and do not offer to MDAnalysis."""

_OWN_FORMATS = (
    "a table, a workbook, .npz, TPS, C3D, TRC, Slicer's markups or a tracker's HDF5 file"
)
_ZIP_SIGNATURE = b"PK\3\4"


def read_individuals(path: Path, options: ReadOptions) -> dict[str, LandmarkSeries]:
    """Return each individual of a file by its name, which is "" if there are no names."""
    for file in (path, options.topology, options.times):
        if file is not None:
            _require_ordinary_file(file)
    whole = _read_any_format(path, options)
    if options.track and not (whole.source and whole.source.track):
        raise ValueError(f"{path}: this holds landmarks and no track; use read_landmarks")

    masked = mask_missing(whole, path, options)
    individuals = split_individuals(masked, path, options)

    for series in individuals.values():
        warn_of_codes(series, path)
    if options.covariates and not options.subject:
        warn_of_repeated_subjects(whole, path, options)
    elif not options.subject:
        warn_of_pooling(list(individuals.values()), path, options)
    return individuals


def read_one(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Return the only individual of a file, or raise a ValueError that lists them."""
    individuals = read_individuals(path, options)
    if len(individuals) > 1:
        fault = f"the file holds {len(individuals)} individuals ({listed([*individuals])})"
        raise ValueError(f"{path}: {fault}; choose one with " + option("individual"))
    return next(iter(individuals.values()))


def _require_ordinary_file(file: Path) -> None:
    """Refuse folders, pipes and devices. A file is opened several times as it is read."""
    if not file.exists():
        raise FileNotFoundError(f"{file}: there is no such file; check the name")
    if file.is_dir():
        raise IsADirectoryError(f"{file}: this is a folder; name a file in it")
    if not file.is_file():
        raise ValueError(f"{file}: this is not an ordinary file; save its content first")


def _read_any_format(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Recognise the format of a file, and return all its frames and landmarks."""
    head = first_bytes(path)
    suffix = suffix_of(path)
    compressed = is_compressed(path)

    if excel.is_workbook(path):
        return _read_workbook(path, options)
    unread.refuse_file(path, head)
    if options.sheet is not None:
        raise ValueError(
            f"{path}: " + option("sheet") + " applies only to a workbook; leave it out"
        )

    if not compressed:
        for binary_format in _BINARY_FORMATS:
            if series := binary_format.read(path, head, options):
                return series

    may_be_molecular = _may_be_molecular(suffix, head, options)
    if may_be_molecular and find_spec("MDAnalysis"):
        trajectory = import_trajectory_module(path, "reading")
        if trajectory.can_read(path):
            return trajectory.read(path, options)

    # H5MD is HDF5 too, but it holds a molecular trajectory.
    starts_as_hdf5 = head.startswith(hdf5.SIGNATURE) and suffix != ".h5md"
    if (starts_as_hdf5 or suffix in hdf5.SUFFIXES) and not compressed:
        return _read_hdf5(path, options)
    if (compressed and not is_text(head)) or head.startswith(_ZIP_SIGNATURE):
        fault = "this is compressed, and is neither a single table nor a whole workbook"
        raise ValueError(f"{path}: {fault}; unpack it, or copy it again")

    if not may_be_molecular:
        return _read_text(Text(path, options.encoding), options)
    return _read_unknown_extension(path, head, options)


def _may_be_molecular(suffix: str, head: bytes, options: ReadOptions) -> bool:
    """Tell whether a file should be offered to MDAnalysis."""
    if not suffix:
        return options.topology is not None
    if suffix == ".trc":
        # GROMOS gives the extension of these marker files to its trajectories.
        return head.startswith(b"TITLE\n")
    return suffix not in _OWN_SUFFIXES


def _read_unknown_extension(
    path: Path, head: bytes, options: ReadOptions
) -> LandmarkSeries:
    """Read as text a file that no other reader has taken, or say what can be read."""
    if is_text(head):
        with suppress(NoHeaderError):
            return _read_text(Text(path, options.encoding), options)
    suffix = suffix_of(path)
    if suffix in WORKBOOK_SUFFIXES:
        raise ValueError(f"{path}: this is not a whole workbook; save the sheet as CSV")
    # If MDAnalysis is not installed, that is the likelier cause, and this says so.
    import_trajectory_module(path, "reading")
    fault = f"the extension {suffix!r} is unknown, and so is the content"
    raise ValueError(f"{path}: {fault}; give {_OWN_FORMATS}, or a molecular trajectory")


def _read_workbook(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the first sheet that has a header. If none has, raise the first one's error."""
    errors = []
    for sheet in excel.sheets_of(path, options.sheet):
        try:
            return _read_text(sheet, options)
        except NoHeaderError as error:
            errors.append(error)
    raise errors[0]


def _read_text(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read a text in the format of a known program, or else as a plain table."""
    unread.refuse_text(text)
    for landmark_format in _LANDMARK_FORMATS:
        if series := landmark_format.read(text, options):
            return series
    if options.signals:
        return signals.read(text, options)
    for track_format in _TRACK_FORMATS:
        if series := track_format.read(text, options):
            return series
    if options.track:
        raise NoHeaderError(
            f"{text.path}: no line names a track; give the table a header such as "
            "'time,latitude,longitude', 'time,qw,qx,qy,qz' or 'time,x,y,z,qw,qx,qy,qz'"
        )

    options.allow_only(text.path, "a table", *TABLE_OPTIONS)
    try:
        layout = find_layout(text, options)
    except CoordinatesError:
        # A table without coordinates may list files of 3D Slicer that have them.
        if series := slicer.read_listed(text, options):
            return series
        raise
    return read_table(text, layout, options).series()


def _read_hdf5(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the HDF5 file of a tracker."""
    h5py = import_optional("h5py", path, "HDF5 files")
    with (
        library_errors(path, "it cannot be read as HDF5", "give the tracker's CSV file"),
        h5py.File(path, "r") as file,
    ):
        for hdf5_format in _HDF5_FORMATS:
            if series := hdf5_format.read_hdf5(file, path, options):
                return series
        if "tracks_json" in file:
            raise unread.refusal(path, unread.SLEAP_PROJECT)
    fault = "this HDF5 file is neither DeepLabCut's nor an analysis file of SLEAP"
    raise ValueError(f"{path}: {fault}; save its points as a table or as .npz")


def import_trajectory_module(path: Path, module: str) -> Any:
    """Import ``_trajectory.reading`` or ``_trajectory.writing``.

    They are imported only on demand, because MDAnalysis is optional and slow to load.
    """
    with library_errors(path, "MDAnalysis cannot be loaded", "install it again"):
        import_optional("MDAnalysis", path, f"this is not {_OWN_FORMATS}, and trajectories")
        return import_module(f"{__package__}._trajectory.{module}")
