"""From a path to the individuals in it. The content says which format it has."""

import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from geomstats_splines.io._formats import (
    c3d,
    deeplabcut,
    deeplabcut_hdf5,
    hdf5,
    keypoints,
    npz,
    plain,
    sleap_hdf5,
    tps,
    tracks,
    trc,
    unread,
    vicon,
)
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._parts import listed, split
from geomstats_splines.io._screening import pooling, screen, warn_of_codes
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables import workbook
from geomstats_splines.io._tables.header import NoHeaderError
from geomstats_splines.io._tables.text import Text, is_text
from geomstats_splines.io._tables.writer import TABLES

_TEXTS = (*TABLES, ".tps", ".trc", ".tum")
_TEXT_FORMATS = (tps, trc, vicon, deeplabcut, keypoints)
_OWN_FORMATS = "a table, a workbook, .npz, TPS, C3D, TRC or a tracker's HDF5 file"


def read_individuals(path: Path, options: ReadOptions) -> dict[str, LandmarkSeries]:
    """Return each individual of a file by its name, which is "" if there are no names."""
    for file in filter(None, (path, options.topology, options.times)):
        if not file.exists():
            raise FileNotFoundError(f"{file}: there is no such file; check the name")
        if file.is_dir():
            raise IsADirectoryError(f"{file}: this is a folder; name a file in it")
        if not file.is_file():
            raise ValueError(
                f"{file}: this is not an ordinary file; save its content first"
            )
    whole = _read(path, options)
    assert whole.source is not None
    if options.track and not whole.source.track:
        raise ValueError(f"{path}: this holds landmarks and no track; use read_landmarks")
    parts = split(screen(whole, path, options), path, options)
    for part in parts.values():
        warn_of_codes(part, path)
    # Whoever packs subjects into one array of an archive means them to be one series.
    pooled = whole.source.specimens or isinstance(whole.source, npz.ArchiveSource)
    if not (options.subject or pooled):
        _warn_of_pooling(parts, path, options)
    return parts


def read_one(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Return the only individual of a file, or ask which."""
    parts = read_individuals(path, options)
    if len(parts) > 1:
        raise ValueError(
            f"{path}: the file holds {len(parts)} individuals ({listed([*parts])}); choose "
            "one with individual=..."
        )
    return next(iter(parts.values()))


def _warn_of_pooling(
    parts: dict[str, LandmarkSeries], path: Path, options: ReadOptions
) -> None:
    for part in list(parts.values())[:3]:
        names, count = pooling(part)
        if names:
            by = [*(options.by or ()), *names]
            option = (
                f'"{by[0]}"'
                if len(by) == 1
                else "[" + ", ".join(f'"{n}"' for n in by) + "]"
            )
            warnings.warn(
                f"{path}: column {' with '.join(map(repr, names))} tells apart {count} "
                "series over the same times, which are pooled into one; to take each by "
                f"itself, give by={option}",
                stacklevel=2,
            )
            return


def _read(path: Path, options: ReadOptions) -> LandmarkSeries:
    with path.open("rb") as stream:
        head = stream.read(4000)
    suffix = path.suffix.lower()
    if workbook.is_workbook(path):
        return _read_workbook(path, options)
    if options.sheet is not None:
        raise ValueError(f"{path}: sheet=... applies only to a workbook; leave it out")
    if suffix != ".xls" or not is_text(head):  # Many programs give that name to a table.
        unread.refuse_suffix(path)
    for binary in (npz, c3d):
        if binary.recognises(path, head):
            return binary.read(path, options)
    # GROMOS gives the extension .trc to its trajectories.
    molecular = suffix not in (*_TEXTS, *hdf5.SUFFIXES, "") or head.startswith(b"TITLE\n")
    molecular = molecular and suffix not in TABLES
    molecular |= options.topology is not None and not suffix
    if molecular and find_spec("MDAnalysis") and trajectories(path).can_read(path):
        options.allow(path, "a trajectory", "topology", "select")
        return trajectories(path).read_trajectory(
            path,
            topology=options.topology,
            select=options.select,
            unwrap=options.unwrap,
            verbose=options.verbose,
        )
    if suffix in hdf5.SUFFIXES or (head.startswith(hdf5.SIGNATURE) and suffix != ".h5md"):
        return _read_hdf5(path, options)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            f"{path}: this is a compressed file, or a workbook that is old, locked or "
            "damaged; unpack it, or save the sheet as CSV or .xlsx"
        )
    try:
        if not molecular or is_text(head):
            return _read_text(Text(path, options.encoding), options)
    except NoHeaderError:
        if not molecular:
            raise
    if suffix in workbook.SUFFIXES:
        raise ValueError(f"{path}: this is not a whole workbook; save the sheet as CSV")
    trajectories(path)
    raise ValueError(
        f"{path}: the extension {suffix!r} is unknown, and so is the content; give "
        f"{_OWN_FORMATS}, or a trajectory that MDAnalysis reads"
    )


def _read_text(text: Text, options: ReadOptions) -> LandmarkSeries:
    unread.refuse_text(text)
    for each in _TEXT_FORMATS:
        if each.recognises(text):
            return each.read(text, options)
    if options.track or (options.landmarks is None and tracks.recognises(text)):
        if options.track is False:
            raise ValueError(
                f"{text.path}: this is a track of one direction, rotation or pose; read it "
                "with read_track, or list true landmarks with landmarks=..."
            )
        return tracks.read(text, options)
    return plain.read(text, options)


def _read_workbook(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the first sheet that has a header."""
    refusals = []
    for sheet in workbook.sheets_of(path, options.sheet):
        try:
            return _read_text(sheet, options)
        except NoHeaderError as error:
            refusals.append(error)
    raise refusals[0]


def _read_hdf5(path: Path, options: ReadOptions) -> LandmarkSeries:
    with hdf5.opened(path) as file:
        for each in (sleap_hdf5, deeplabcut_hdf5):
            if each.recognises(file):
                return each.read(file, path, options)
        if "tracks_json" in file:
            raise unread.refusal(path, unread.SLP)
    raise ValueError(
        f"{path}: this HDF5 file is neither DeepLabCut's nor an analysis file of SLEAP; "
        "save its points as a table or as .npz"
    )


def trajectories(path: Path) -> ModuleType:
    """Import the reader and writer of molecular trajectories."""
    if find_spec("MDAnalysis") is None:
        raise ImportError(
            f"{path}: this is not {_OWN_FORMATS}, and trajectories need MDAnalysis; "
            "install it with: pip install MDAnalysis"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_module("geomstats_splines.io._trajectory")
