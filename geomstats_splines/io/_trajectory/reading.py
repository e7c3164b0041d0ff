"""Reading a trajectory: every frame, with its time and its box."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import MDAnalysis
import numpy as np
from MDAnalysis.coordinates.core import get_reader_for

from geomstats_splines._base.typing import Array
from geomstats_splines.io._progress import progress
from geomstats_splines.io._series import LandmarkSeries, Source
from geomstats_splines.io._trajectory.library import format_of, quietly
from geomstats_splines.io._trajectory.periodic import Unwrapper, find_split
from geomstats_splines.io._trajectory.text import CUTTERS, text_frames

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


class _Frame(NamedTuple):
    positions: Array | None
    time: float | None
    box: Array | None
    periodic: tuple[bool, ...] = (True, True, True)


def can_read(path: Path) -> bool:
    """Tell whether MDAnalysis has a reader for the file's extension."""
    try:
        get_reader_for(str(path), format=format_of(path))
    except (ValueError, TypeError):
        return False
    return True


def read_trajectory(
    path: Path,
    *,
    topology: Path | None = None,
    select: str | None = None,
    unwrap: bool = True,
    verbose: bool = False,
) -> LandmarkSeries:
    """Read a trajectory. The options are those of ``read_landmarks``."""
    remedy = "check the file, and give the one that names its atoms with topology=..."
    if "CIF" in format_of(path):
        remedy = "save it as .pdb"
    with quietly(f"{path}: MDAnalysis cannot read it", remedy):
        universe = _open(path, topology)
    with universe.trajectory:
        atoms = _select(universe, select, path)
        frames, n_skipped = _read_frames(path, atoms, unwrap, verbose)
    if not frames:
        raise ValueError(f"{path}: no frame has positions; give the file that has them")
    points = np.array([frame.positions for frame in frames])
    times = np.array([frame.time for frame in frames], dtype=float)
    timed = bool(np.isfinite(times).all() and (len(times) == 1 or np.ptp(times) > 0))
    if not timed:
        times = np.arange(len(frames), dtype=float)
    names = _names(atoms)
    files = tuple(file.resolve() for file in (topology, path) if file)
    with quietly(f"{path}: MDAnalysis cannot copy its atoms", "check the topology"):
        universe.load_new(np.zeros((1, len(universe.atoms), 3)))
        copy = MDAnalysis.Merge(atoms).atoms
    bonds = copy.bonds.indices if hasattr(copy, "bonds") and len(copy.bonds) else None
    source = TrajectorySource(files, times, names, copy, [f.box for f in frames], timed)
    series = LandmarkSeries(times.copy(), points, names, bonds, source)
    unboxed = unwrap and any(frame.box is None for frame in frames)
    for doubt in _doubts(series, n_skipped, unboxed):
        warnings.warn(f"{path}: {doubt}", stacklevel=3)
    return series


def _doubts(series: LandmarkSeries, n_skipped: int, unboxed: bool) -> Iterator[str]:
    if n_skipped:
        yield (
            f"{n_skipped} of {n_skipped + len(series.times)} frames hold only velocities "
            "or forces, and are skipped; save positions as often to have them fitted"
        )
    for frame in np.flatnonzero(np.diff(series.times) < 0)[:1]:
        yield (
            f"time runs back from {series.times[frame]:g} to {series.times[frame + 1]:g} "
            f"at frame {frame + 1}, so joined runs would be averaged; fit each run by "
            "itself, or give the frames times that continue"
        )
    if unboxed and (split := find_split(series.points)):
        yield (
            f"at {series.locate(*split)} leaps away from its neighbour, as when a "
            "periodic box splits a molecule, but the file has no box to rejoin it with; "
            "save the trajectory with its box, or with whole molecules"
        )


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


def _read_frames(
    path: Path, atoms: Any, unwrap: bool, verbose: bool
) -> tuple[list[_Frame], int]:
    """Return the selection's frames, and the number of frames without positions."""
    kind, reader = format_of(path), atoms.universe.trajectory
    walk = (_from_text if kind in CUTTERS else _from_reader)(path, reader, verbose)
    unwrapper, frames, count = Unwrapper(atoms), [], 0
    try:
        with quietly("the frame is damaged or cut short", "copy the file again"):
            for positions, time, box, periodic in walk:
                count += 1
                if positions is None:
                    continue
                boxed = box is not None and (box > 0).all() and any(periodic)
                box = np.array(box) if boxed else None
                if unwrap and box is not None:
                    points = unwrapper.positions(positions, box, periodic)
                else:
                    points = positions[atoms.ix]
                frames.append(_Frame(points, time, box))
    except ValueError as error:
        raise ValueError(
            f"{path}, frame {count}: {error}, or save the frames before it"
        ) from error
    return frames, count - len(frames)


def _from_text(path: Path, first: Any, verbose: bool) -> Iterator[_Frame]:
    kind = format_of(path)
    for text in progress(text_frames(path, kind), "reading", verbose):
        with type(first)(text.stream(kind), n_atoms=first.n_atoms) as reader:
            frame = reader.ts
        if frame.n_atoms != first.n_atoms:
            raise ValueError(f"it has {frame.n_atoms} atoms, not {first.n_atoms}")
        box = frame.dimensions if text.box is None else text.box
        yield _Frame(frame.positions, text.time, box, text.periodic)


def _from_reader(path: Path, reader: Any, verbose: bool) -> Iterator[_Frame]:
    is_dcd = format_of(path) == "DCD"
    made_up = is_dcd and np.isclose(reader.dt, _DCD_UNIT)
    count = 0
    for frame in progress(reader, "reading", verbose):
        count += 1
        time = float(frame.time) if "time" in frame.data and not made_up else None
        yield _Frame(
            frame.positions if frame.has_positions else None, time, frame.dimensions
        )
    # A .dcd is as long as its size allows, so a last part of a frame goes unnoticed.
    dcd = reader._file if is_dcd else None
    left = dcd is not None and (
        (path.stat().st_size - dcd._header_size - dcd._firstframesize) % dcd._framesize
    )
    if count < len(reader) or left:
        raise EOFError("the file ends here")


def _select(universe: Any, select: str | None, path: Path) -> Any:
    example = 'as in select="protein and name CA"'
    if select is None:
        if np.isin(getattr(universe.residues, "resnames", []), _WATER).any():
            raise ValueError(f"{path}: the system has water in it; choose atoms, {example}")
        return universe.atoms
    with quietly(
        f"{path}: the selection {select!r} fails",
        f"check that topology=... names the atoms, and write the selection {example}",
    ):
        atoms = universe.select_atoms(select)
    if not atoms:
        raise ValueError(f"{path}: no atom matches {select!r}; choose others, {example}")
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
