"""Reading a trajectory: the selected atoms in every frame, with its time and its box.

The binary formats ``.xtc``, ``.trr``, ``.ncdf`` and ``.h5md`` have a time in each frame. A
``.dcd`` has a step in its header, unless that is the placeholder 1. For the text formats,
see ``text.py``. If a file has no times, or the same one throughout, the numbers of the
frames stand in.

Frames that hold only velocities or forces are skipped, with a warning. A text file, or an
``.xtc``, ``.trr`` or ``.dcd``, that ends within a frame is refused. So is an mmCIF file of
several models, of which MDAnalysis would read only the first.
"""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import MDAnalysis
import numpy as np
from MDAnalysis.coordinates.core import get_reader_for
from MDAnalysis.lib.util import guess_format

from geomstats_splines._base.checks import MAX_VALUES, warn
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import (
    is_compressed,
    library_errors,
    progress,
    size_limit_error,
)
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries, Source
from geomstats_splines.io._tables.text import Text
from geomstats_splines.io._trajectory.periodic import Unwrapper, find_split
from geomstats_splines.io._trajectory.text import TEXT_FORMATS, Frame, text_frames

_FORMAT_ALIASES = {
    "LAMMPSTRJ": "LAMMPSDUMP",
    "DUMP": "LAMMPSDUMP",
    "EXTXYZ": "XYZ",
    "ENT": "PDB",
}
"""Extensions that are in use, and the names under which MDAnalysis knows their formats."""
_WATER = ["SOL", "WAT", "HOH", "H2O", "TIP3", "TIP4", "TIP5", "SPC", "T3P"]
"""The names of water's residue in the common force fields."""
_DCD_TIME_UNIT = 0.04888821
"""CHARMM's unit of time, in picoseconds. Programs that know no times write a step of 1."""


@dataclass(frozen=True, eq=False)
class TrajectorySource(Source):
    """A trajectory as it was read: the selected atoms, and each frame's box or None.

    ``timed`` is false if the file has no times, so that frame numbers stand in for them.
    """

    atoms: Any
    boxes: list[Array | None]
    timed: bool = True
    """The default serves series that the first release stored."""


def format_of(path: Path) -> str:
    """Return the format that the extension stands for, under any compression."""
    kind = guess_format(str(path))
    return _FORMAT_ALIASES.get(kind, kind)


def can_read(path: Path) -> bool:
    """Tell whether MDAnalysis has a reader for the file's extension."""
    try:
        get_reader_for(str(path), format=format_of(path))
    except (ValueError, TypeError):
        return False
    return True


def read(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the selected atoms in every frame that has positions."""
    options.allow_only(path, "a trajectory", "topology", "select")
    files = tuple(file.resolve() for file in (options.topology, path) if file)
    for file in filter(is_compressed, files):
        Text(file, "latin-1")  # This refuses a file that decompresses past the size limits.
    if "CIF" in format_of(path):
        remedy = "save it as .pdb"
    else:
        remedy = "check the file, and give the one that names its atoms with " + option(
            "topology"
        )
    with library_errors(path, "MDAnalysis cannot read it", remedy):
        universe = _open_universe(path, options.topology)
    with universe.trajectory:
        atoms = _select_atoms(universe, options.select, path)
        frames = _read_frames(path, atoms, options)

    points = np.array([frame.content for frame in frames])
    boxes = [frame.box for frame in frames]
    times = np.array([frame.time for frame in frames], dtype=float)
    timed = bool(np.isfinite(times).all() and (len(times) == 1 or np.ptp(times) > 0))
    if not timed:
        times = np.arange(len(frames), dtype=float)
    names = _atom_names(atoms)

    # The source keeps a copy of the selected atoms that no longer depends on the files.
    with library_errors(path, "MDAnalysis cannot copy its atoms", "check the topology"):
        universe.load_new(np.zeros((1, len(universe.atoms), 3)))
        copy = MDAnalysis.Merge(atoms).atoms
    bonds = copy.bonds.indices if hasattr(copy, "bonds") and len(copy.bonds) else None
    source = TrajectorySource(
        files, times, names, copy, boxes, timed, unit="Å", time_unit="ps"
    )
    series = LandmarkSeries(times.copy(), points, names, bonds, source)
    if options.unwrap and any(box is None for box in boxes):
        _warn_of_split(series, path)
    return series


def _warn_of_split(series: LandmarkSeries, path: Path) -> None:
    """Warn if a molecule seems split, in a file that has no box to rejoin it with."""
    split = find_split(series.points)
    if split is not None:
        warn(
            f"{path}: at {series.locate(*split)} jumps away from its neighbour, as when a "
            "periodic box splits a molecule, but the file has no box to rejoin it with; "
            "save the trajectory with its box, or with whole molecules"
        )


def _open_universe(path: Path, topology: Path | None) -> Any:
    """Return a universe with the atoms' names, at the first frame with positions."""
    if "CIF" in format_of(path):
        warnings.filterwarnings("error", ".* models, but only the first")
    topology = topology or path
    topology_format = format_of(topology)
    # A .pdb lists its bonds after the last frame, so its topology needs the whole file.
    universe = MDAnalysis.Universe(
        str(topology) if topology_format == "PDB" else _first_frame_or_name(topology),
        _first_frame_or_name(path),
        topology_format=topology_format if topology_format in TEXT_FORMATS else None,
        format=format_of(path),
    )
    if not universe.trajectory.ts.has_positions:
        for frame in universe.trajectory:
            if frame.has_positions:
                break
    return universe


def _first_frame_or_name(file: Path) -> Any:
    """Return what MDAnalysis is to open: a text's first frame, or a binary file's name."""
    kind = format_of(file)
    if kind not in TEXT_FORMATS:
        return str(file)
    frame = next(text_frames(file, kind), None)
    if frame is None:
        raise ValueError("it holds no atoms")
    return frame.stream(kind)


def _read_frames(path: Path, atoms: Any, options: ReadOptions) -> list[Frame]:
    """Return the selection's frames, without those that have no positions."""
    iterate = _text_file_frames if format_of(path) in TEXT_FORMATS else _binary_file_frames
    frames_of_all_atoms = iterate(path, atoms.universe.trajectory)
    unwrapper = Unwrapper(atoms)
    remedy = "if the file was cut short, copy it again, or save the frames before this one"
    frames = []
    n_skipped = 0
    for index in progress(itertools.count(), "reading", options.verbose):
        with library_errors(f"{path}, frame {index}", "it cannot be read", remedy):
            frame = next(frames_of_all_atoms, None)
        if frame is None:
            break
        positions, time, box, periodic = frame
        if positions is None:
            n_skipped += 1
            continue
        has_box = box is not None and (box > 0).all() and any(periodic)
        box = np.array(box) if has_box else None  # A copy, since readers reuse theirs.
        if options.unwrap and box is not None:
            selected = unwrapper.positions(positions, box, periodic)
        else:
            selected = positions[atoms.ix]
        frames.append(Frame(selected, time, box))
        if selected.size * len(frames) > MAX_VALUES:
            raise size_limit_error(path, f"{MAX_VALUES:,} numbers")

    if not frames:
        raise ValueError(f"{path}: no frame has positions; give the file that has them")
    if n_skipped:
        warn(
            f"{path}: {n_skipped} of {n_skipped + len(frames)} frames hold only velocities "
            "or forces, and are skipped; save positions as often to have them fitted"
        )
    return frames


def _text_file_frames(path: Path, first_reader: Any) -> Iterator[Frame]:
    """Yield all atoms of each frame, through a new reader like that of the first frame."""
    kind = format_of(path)
    reader_class = type(first_reader)
    n_atoms = first_reader.n_atoms
    for text in text_frames(path, kind):
        with reader_class(text.stream(kind), n_atoms=n_atoms) as reader:
            frame = reader.ts
        if frame.n_atoms != n_atoms:
            raise ValueError(f"it has {frame.n_atoms} atoms, not {n_atoms}")
        box = frame.dimensions if text.box is None else text.box
        yield Frame(frame.positions, text.time, box, text.periodic)


def _binary_file_frames(path: Path, reader: Any) -> Iterator[Frame]:
    """Yield all atoms of each frame, and raise an EOFError if the last one is cut short."""
    is_dcd = format_of(path) == "DCD"
    step_is_placeholder = is_dcd and np.isclose(reader.dt, _DCD_TIME_UNIT)
    n_frames = 0
    for frame in reader:
        n_frames += 1
        has_time = "time" in frame.data and not step_is_placeholder
        time = float(frame.time) if has_time else None
        positions = frame.positions if frame.has_positions else None
        yield Frame(positions, time, frame.dimensions)
    if n_frames < len(reader) or (is_dcd and _ends_within_a_frame(path, reader._file)):
        raise EOFError("the file ends here")


def _ends_within_a_frame(path: Path, dcd: Any) -> bool:
    """Tell whether a .dcd ends with part of a frame, which MDAnalysis silently drops."""
    after_first_frame = path.stat().st_size - dcd._header_size - dcd._firstframesize
    return after_first_frame % dcd._framesize != 0


def _select_atoms(universe: Any, select: str | None, path: Path) -> Any:
    """Return the atoms that a selection names. By default all, unless there is water."""
    example = "as in " + option("select", "protein and name CA")
    if select is None:
        if np.isin(getattr(universe.residues, "resnames", []), _WATER).any():
            raise ValueError(
                f"{path}: the system has water in it; choose atoms, " + example
            )
        return universe.atoms
    remedy = (
        "check that "
        + option("topology")
        + " names the atoms, and write the selection "
        + example
    )
    with library_errors(path, f"the selection {select!r} fails", remedy):
        atoms = universe.select_atoms(select)
    if not atoms:
        raise ValueError(f"{path}: no atom matches {select!r}; choose others, " + example)
    return atoms


def _atom_names(atoms: Any) -> tuple[str, ...]:
    """Name atoms like ALA2:CA, with the segment or the number if that is not unique."""
    names = list(getattr(atoms, "names", ["atom"] * len(atoms)))
    if hasattr(atoms, "resnames"):
        parts = zip(atoms.resnames, atoms.resids, names, strict=True)
        names = [f"{residue}{number}:{name}" for residue, number, name in parts]
    if len(set(names)) == len(names):
        return tuple(names)
    segments = getattr(atoms, "segids", [""] * len(atoms))
    longer = [f"{segment}:{name}" for segment, name in zip(segments, names, strict=True)]
    if len(set(longer)) == len(names):
        return tuple(longer)
    return tuple(f"{name}#{index + 1}" for name, index in zip(names, atoms.ix, strict=True))
