"""Reading a trajectory: every frame, with its time and its box.

Rejoining molecules that a periodic box has split.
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
from MDAnalysis.lib.distances import minimize_vectors
from MDAnalysis.lib.mdamath import triclinic_vectors
from MDAnalysis.lib.util import guess_format

from geomstats_splines._base.checks import MAX_VALUES, warn
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import is_packed, progress, quietly, too_large
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries, Source
from geomstats_splines.io._tables.text import Text
from geomstats_splines.io._trajectory.text import CUTTERS, Frame, text_frames

_NEIGHBOURS = 4.5
"""In ångströms: bonded atoms, and successive alpha carbons, are closer than this."""
_LEAP = 10.0


class Unwrapper:
    """Moves selected atoms by whole box vectors, frame after frame, to keep them together.

    Many topologies have no bonds, so this relies on atoms that follow each other in the
    file lying close together. It walks through all atoms from the first selected one to
    the last, and takes the nearest image at each step. The walk falls into pieces at the
    ends of molecules. In the first frame each piece takes the image nearest to the first
    piece, and after that the one that continues its path.

    Parameters
    ----------
    atoms : MDAnalysis.AtomGroup
        The selection.
    """

    def __init__(self, atoms: Any) -> None:
        first = atoms.ix.min()
        self._walk = atoms.universe.atoms[first : atoms.ix.max() + 1]
        self._selected = atoms.ix - first
        self._pieces: Array | None = None
        self._offsets: Array | float = 0.0

    def positions(self, everything: Array, box: Array, periodic: tuple[bool, ...]) -> Array:
        """Return the selection's positions in the next frame of all atoms, made whole."""
        walk = everything[self._walk.ix].astype(float)
        if not np.isfinite(walk).all():
            return walk[self._selected]
        box = box.astype(float)
        # Along a side that is not periodic, every image is out of reach.
        box[:3] = np.where(periodic, box[:3], 10 * (box[:3].max() + np.ptp(walk)))
        cell = triclinic_vectors(box, dtype=float)

        def to_nearest_image(vectors: Array) -> Array:
            return np.rint((minimize_vectors(vectors, box) - vectors) @ np.linalg.inv(cell))

        steps = np.diff(walk, axis=0, prepend=walk[:1])
        jumps = to_nearest_image(steps)
        if self._pieces is None:
            lengths = np.linalg.norm(steps + jumps @ cell, axis=1)
            self._pieces = self._find_pieces(lengths > box[:3].min() / 4)
        points, images = walk[self._selected], jumps.cumsum(axis=0)[self._selected]

        centres = np.zeros((self._pieces.max() + 1, 3))
        np.add.at(centres, self._pieces, points + images @ cell)
        centres /= np.bincount(self._pieces)[:, None]
        offsets = centres - centres[0]
        moves = to_nearest_image(offsets - self._offsets)
        self._offsets = offsets + moves @ cell
        images += moves[self._pieces]
        # Most atoms stay where the file has them, and a whole molecule is untouched.
        return points + (images - np.rint(np.median(images, axis=0))) @ cell

    def _find_pieces(self, long_step: Array) -> Array:
        walk = self._walk
        molecules = walk.molnums if hasattr(walk, "molnums") else walk.segindices
        starts = long_step | (np.diff(molecules, prepend=molecules[0]) != 0)
        return np.unique(starts.cumsum()[self._selected], return_inverse=True)[1]


def find_split(points: Array) -> tuple[int, int] | None:
    """Return the first frame and atom that leaps to or from its usual neighbour."""
    gaps = np.linalg.norm(np.diff(points, axis=1), axis=2)
    leaps = np.abs(np.diff(gaps, axis=0)) > _LEAP
    for frame, atom in np.argwhere(leaps & (np.median(gaps, axis=0) < _NEIGHBOURS))[:1]:
        return int(frame) + 1, int(atom) + 1
    return None


_ALIASES = {"LAMMPSTRJ": "LAMMPSDUMP", "DUMP": "LAMMPSDUMP", "EXTXYZ": "XYZ", "ENT": "PDB"}
_WATER = ["SOL", "WAT", "HOH", "H2O", "TIP3", "TIP4", "TIP5", "SPC", "T3P"]
_DCD_UNIT = 0.04888821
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
    return _ALIASES.get(kind := guess_format(str(path)), kind)


def can_read(path: Path) -> bool:
    """Tell whether MDAnalysis has a reader for the file's extension."""
    try:
        get_reader_for(str(path), format=format_of(path))
    except (ValueError, TypeError):
        return False
    return True


def read(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the selected atoms in every frame that has positions."""
    options.allow(path, "a trajectory", "topology", "select")
    files = tuple(file.resolve() for file in (options.topology, path) if file)
    for file in filter(is_packed, files):
        Text(file, "latin-1")  # This refuses what unpacks to too much.
    remedy = "check the file, and give the one that names its atoms with "
    remedy += option("topology")
    remedy = "save it as .pdb" if "CIF" in format_of(path) else remedy
    with quietly(path, "MDAnalysis cannot read it", remedy):
        universe = _open(path, options.topology)
    with universe.trajectory:
        atoms = _select(universe, options.select, path)
        frames = _read_frames(path, atoms, options)
    points = np.array([frame.content for frame in frames])
    times = np.array([frame.time for frame in frames], dtype=float)
    timed = bool(np.isfinite(times).all() and (len(times) == 1 or np.ptp(times) > 0))
    times = times if timed else np.arange(len(frames), dtype=float)
    names, boxes = _names(atoms), [frame.box for frame in frames]
    with quietly(path, "MDAnalysis cannot copy its atoms", "check the topology"):
        universe.load_new(np.zeros((1, len(universe.atoms), 3)))
        copy = MDAnalysis.Merge(atoms).atoms
    bonds = copy.bonds.indices if hasattr(copy, "bonds") and len(copy.bonds) else None
    source = TrajectorySource(
        files, times, names, copy, boxes, timed, unit="Å", time_unit="ps"
    )
    series = LandmarkSeries(times.copy(), points, names, bonds, source)
    if options.unwrap and any(b is None for b in boxes) and (split := find_split(points)):
        warn(
            f"{path}: at {series.locate(*split)} leaps away from its neighbour, as when a "
            "periodic box splits a molecule, but the file has no box to rejoin it with; "
            "save the trajectory with its box, or with whole molecules"
        )
    return series


def _open(path: Path, topology: Path | None) -> Any:
    """Return a universe with the atoms' names, at the first frame with positions."""

    def opening(file: Path, whole: bool) -> Any:
        kind = format_of(file)
        if whole or kind not in CUTTERS:
            return str(file)
        for frame in text_frames(file, kind):
            return frame.stream(kind)
        raise ValueError("it holds no atoms")

    if "CIF" in format_of(path):
        warnings.filterwarnings("error", ".* models, but only the first")
    named = topology or path
    kind = format_of(named)
    universe = MDAnalysis.Universe(
        # A .pdb lists its bonds after the last frame.
        opening(named, whole=kind == "PDB"),
        opening(path, whole=False),
        topology_format=kind if kind in CUTTERS else None,
        format=format_of(path),
    )
    if not universe.trajectory.ts.has_positions:
        next((frame for frame in universe.trajectory if frame.has_positions), None)
    return universe


def _read_frames(path: Path, atoms: Any, options: ReadOptions) -> list[Frame]:
    """Return the selection's frames, without those that have no positions."""
    reader, unwrapper, frames = atoms.universe.trajectory, Unwrapper(atoms), []
    walk = (_from_text if format_of(path) in CUTTERS else _from_reader)(path, reader)
    remedy = "if the file was cut short, copy it again, or save the frames before this one"
    for index in progress(itertools.count(), "reading", options.verbose):
        with quietly(f"{path}, frame {index}", "it cannot be read", remedy):
            if (frame := next(walk, None)) is None:
                break
        points, time, box, periodic = frame
        boxed = box is not None and (box > 0).all() and any(periodic)
        box = np.array(box) if boxed else None
        if points is not None and options.unwrap and box is not None:
            frames.append(Frame(unwrapper.positions(points, box, periodic), time, box))
        elif points is not None:
            frames.append(Frame(points[atoms.ix], time, box))
        if 3 * len(atoms) * len(frames) > MAX_VALUES:
            raise too_large(path, f"{MAX_VALUES:,} numbers")
    if not frames:
        raise ValueError(f"{path}: no frame has positions; give the file that has them")
    if index > len(frames):
        fault = f"{index - len(frames)} of {index} frames hold only velocities or forces"
        warn(
            f"{path}: {fault}, and are skipped; save positions as often to have them fitted"
        )
    return frames


def _from_text(path: Path, first: Any) -> Iterator[Frame]:
    for text in text_frames(path, kind := format_of(path)):
        with type(first)(text.stream(kind), n_atoms=first.n_atoms) as reader:
            frame = reader.ts
        if frame.n_atoms != first.n_atoms:
            raise ValueError(f"it has {frame.n_atoms} atoms, not {first.n_atoms}")
        box = frame.dimensions if text.box is None else text.box
        yield Frame(frame.positions, text.time, box, text.periodic)


def _from_reader(path: Path, reader: Any) -> Iterator[Frame]:
    is_dcd, count = format_of(path) == "DCD", 0
    made_up = is_dcd and np.isclose(reader.dt, _DCD_UNIT)
    for frame in reader:
        count += 1
        time = float(frame.time) if "time" in frame.data and not made_up else None
        positions = frame.positions if frame.has_positions else None
        yield Frame(positions, time, frame.dimensions)
    # A .dcd is as long as its size allows, so a last part of a frame goes unnoticed.
    dcd = reader._file if is_dcd else None
    left = dcd is not None and (
        (path.stat().st_size - dcd._header_size - dcd._firstframesize) % dcd._framesize
    )
    if count < len(reader) or left:
        raise EOFError("the file ends here")


def _select(universe: Any, select: str | None, path: Path) -> Any:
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
    with quietly(path, f"the selection {select!r} fails", remedy):
        atoms = universe.select_atoms(select)
    if not atoms:
        raise ValueError(f"{path}: no atom matches {select!r}; choose others, " + example)
    return atoms


def _names(atoms: Any) -> tuple[str, ...]:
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
