"""Molecular trajectories, through MDAnalysis. Only imported when one is asked for."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import MDAnalysis
import numpy as np
from MDAnalysis.coordinates.core import get_reader_for, get_writer_for
from MDAnalysis.lib.util import guess_format

from geomstats_splines._base.typing import Array
from geomstats_splines.io._periodic import Unwrapper
from geomstats_splines.io._progress import progress
from geomstats_splines.io._series import LandmarkSeries, Source

_WATER = ["SOL", "WAT", "HOH", "H2O", "TIP3", "TIP4", "TIP5", "SPC", "T3P"]
_FORMATS_WITH_TIMES = {"XTC", "TRR", "NCDF", "NC", "H5MD", "TRZ"}
_DCD_STEPS_PER_FRAME = 100


@dataclass(frozen=True, eq=False)
class TrajectorySource(Source):
    """A trajectory as it was read: the selected atoms, and each frame's box or None."""

    atoms: Any
    boxes: list[Array | None]


@contextmanager
def _quietly(failure: str, remedy: str) -> Iterator[None]:
    """Silence MDAnalysis' remarks, and put its many kinds of error in one line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise ValueError(f"{failure} ({cause}); {remedy}") from error


def can_read(path: Path) -> bool:
    """Tell whether MDAnalysis has a reader for the file's extension."""
    try:
        get_reader_for(str(path))
    except (ValueError, TypeError):
        return False
    return True


def can_write(path: Path) -> bool:
    """Tell whether MDAnalysis writes many frames to a file with this extension."""
    try:
        get_writer_for(str(path), multiframe=True)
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
    files = (path,) if topology is None else (topology, path)
    failure = f"{path}: MDAnalysis cannot read it"
    remedy = "check the file, and give the one that names its atoms with topology=..."
    with _quietly(failure, remedy):
        universe = MDAnalysis.Universe(*map(str, files))
        trajectory = universe.trajectory
    atoms = _select(universe, select, path)
    unwrapper = Unwrapper(atoms)
    times, points, boxes = [], [], []
    with _quietly(failure, "check that the file is whole"):
        for frame in progress(trajectory, "reading", verbose):
            box = frame.dimensions
            box = box.copy() if box is not None and (box > 0).all() else None
            if unwrap and box is not None:
                points.append(unwrapper.positions(box))
            else:
                points.append(atoms.positions)
            times.append(float(frame.time))
            boxes.append(box)
        n_announced = len(trajectory)
        copy = MDAnalysis.Merge(atoms).atoms
        trajectory.close()
    if len(times) < n_announced:
        raise ValueError(
            f"{path}, frame {len(times)}: the frame is damaged or cut short; copy the file "
            "again, or save the frames before it"
        )
    names = _names(atoms)
    bonds = copy.bonds.indices if hasattr(copy, "bonds") and len(copy.bonds) else None
    resolved = tuple(file.resolve() for file in files)
    source = TrajectorySource(resolved, np.array(times), names, copy, boxes)
    return LandmarkSeries(np.array(times), np.array(points), names, bonds, source)


def _select(universe: Any, select: str | None, path: Path) -> Any:
    example = 'as in select="protein and name CA"'
    if select is None:
        if np.isin(getattr(universe.residues, "resnames", []), _WATER).any():
            raise ValueError(f"{path}: the system has water in it; choose atoms, {example}")
        return universe.atoms
    with _quietly(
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


def check_trajectory(path: Path, series: LandmarkSeries) -> None:
    """Refuse a series that no trajectory can hold."""
    if series.points.shape[2] != 3 or series.times.dtype.kind in "mM":
        raise ValueError(
            f"{path}: a trajectory needs 3D landmarks and numbers for times; write .csv "
            "or .npz"
        )
    # Some writers need a package or an attribute of the atoms. Only a trial shows that.
    trial = replace(series, times=np.zeros(1), points=np.zeros_like(series.points[:1]))
    with TemporaryDirectory() as folder:
        write_trajectory(Path(folder, path.name), trial, verbose=False)


def write_trajectory(path: Path, series: LandmarkSeries, verbose: bool) -> None:
    """Write a trajectory of the series' atoms alone."""
    for frame, landmark, _ in np.argwhere(np.isnan(series.points))[:1]:
        raise ValueError(
            f"{path.name}: a trajectory has no place for the missing value at "
            f"{series.locate(frame, landmark)}; write .csv or .npz"
        )
    times = series.times.astype(float)
    kind = guess_format(str(path))
    options = _dcd_clock(times) if kind == "DCD" else {}
    with _quietly(f"{path.name}: MDAnalysis cannot write it", "choose another format"):
        atoms, boxes = _atoms_and_boxes(series)
        frame = atoms.universe.trajectory.ts
        with MDAnalysis.Writer(str(path), len(atoms), multiframe=True, **options) as writer:
            for index in progress(range(len(times)), "writing", verbose):
                atoms.positions = series.points[index]
                frame.dimensions, frame.time = boxes[index], times[index]
                frame.data["step"] = index
                writer.write(atoms)
    stored = kind in _FORMATS_WITH_TIMES and _close(times.astype(np.float32), times)
    if not (options or stored or np.array_equal(times, np.arange(len(times)))):
        warnings.warn(
            f"{path.name}: this format cannot hold the times of these frames; .csv and "
            ".npz hold any times, and .xtc and .trr hold them to 7 digits",
            stacklevel=3,
        )


def _close(stored: Array, times: Array) -> bool:
    """Tell whether times are kept to a hundredth of their mean step."""
    return bool(np.abs(stored - times).max() <= 0.01 * np.ptp(times) / len(times))


def _dcd_clock(times: Array) -> dict[str, float]:
    """Return the start and step that give these times in a DCD header, if any do."""
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    if step <= 0:
        return {}
    start = round(times[0] / step * _DCD_STEPS_PER_FRAME)
    stored = (start / _DCD_STEPS_PER_FRAME + np.arange(len(times))) * step
    if abs(start) >= 2**31 or not _close(stored, times):
        return {}
    return {"dt": step, "nsavc": _DCD_STEPS_PER_FRAME, "istart": start}


def _atoms_and_boxes(series: LandmarkSeries) -> tuple[Any, list[Array | None]]:
    """Return atoms to carry the points, and the box that held at each time."""
    source = series.source
    if isinstance(source, TrajectorySource) and source.names == series.names:
        order = np.argsort(source.times, kind="stable")
        earlier = np.searchsorted(source.times[order], series.times, side="right") - 1
        matched = source.match(series.times)
        frames = np.where(matched >= 0, matched, order[earlier.clip(0)])
        return MDAnalysis.Merge(source.atoms).atoms, [source.boxes[i] for i in frames]
    universe = MDAnalysis.Universe.empty(len(series.names), trajectory=True)
    universe.add_TopologyAttr("names", [name.split(":")[-1] for name in series.names])
    if series.bonds is not None:
        universe.add_TopologyAttr("bonds", [tuple(bond) for bond in series.bonds])
    return universe.atoms, [None] * len(series.times)
