"""Writing a trajectory, with as many digits as its format allows."""

import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import MDAnalysis
import numpy as np
from MDAnalysis.coordinates.core import get_reader_for, get_writer_for
from MDAnalysis.lib.mdamath import triclinic_vectors

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import progress, quietly
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._trajectory.reading import TrajectorySource, format_of

_FORMATS_WITH_TIMES = {"XTC", "TRR", "NCDF", "NC", "H5MD", "TRZ"}
_FORMATS_WITH_TITLES = {"PDB", "XYZ"}
_DCD_STEPS_PER_FRAME = 100
_XTC_STEPS = 4e6
"""Steps from 0 to the largest coordinate. The compression overflows at twice as many."""
_TRIAL_FRAMES = 5
_ROUNDING = 0.01
"""The share of the motion that may be lost to rounding without a warning."""


def can_write(path: Path) -> bool:
    """Tell whether MDAnalysis writes many frames to a file with this extension."""
    try:
        get_writer_for(str(path), format=format_of(path), multiframe=True)
    except (ValueError, TypeError):
        return False
    return True


def check_trajectory(path: Path, series: LandmarkSeries) -> None:
    """Refuse a series that this format cannot hold."""
    if series.points.shape[2] != 3 or series.times.dtype.kind in "mM":
        fault = "a trajectory needs 3D landmarks and numbers for times"
        raise ValueError(f"{path}: {fault}; write .csv or .npz")
    _rounding(path, series)


def write_trajectory(series: LandmarkSeries, verbose: bool, path: Path) -> None:
    """Write a trajectory of the series' atoms alone."""
    for frame, landmark, _ in np.argwhere(np.isnan(series.points))[:1]:
        fault = f"no place for the missing value at {series.locate(frame, landmark)}"
        raise ValueError(f"{path.name}: a trajectory has {fault}; write .csv or .npz")
    _write(path, series, verbose)
    kind, times, points = format_of(path), series.times.astype(float), series.points
    if not (
        kind in _FORMATS_WITH_TITLES
        or (kind in _FORMATS_WITH_TIMES and _close(times.astype(np.float32), times))
        or (kind == "DCD" and _dcd_clock(times))
        or np.array_equal(times, np.arange(len(times)))
    ):
        warn(
            f"{path.name}: this format cannot hold the times of these frames; .csv, .npz, "
            ".pdb and .xyz hold any times, and .xtc and .trr hold them to 7 digits"
        )
    # What moves is measured against its motion, and what stands still against its size.
    moves = np.ptp(points, axis=0).any()
    signal = np.sqrt(points.var(axis=0 if moves else 1).mean())
    if (rounding := _rounding(path, series)) > _ROUNDING * signal > 0:
        warn(
            f"{path.name}: this format rounds the coordinates by {rounding:.1g}, which is "
            f"{rounding / signal:.0%} of their variation; .csv and .npz keep every digit"
        )


def _rounding(path: Path, series: LandmarkSeries) -> float:
    """Write a few frames, the most extreme among them, and return their error as read.

    Writers differ in their range and digits, and some need a package or an attribute of
    the atoms. Only a trial shows that.
    """
    points = np.where(np.isfinite(series.points), series.points, 0.0)
    spread = np.linspace(0, len(points) - 1, _TRIAL_FRAMES).astype(int)
    extremes = points.min(axis=(1, 2)).argmin(), points.max(axis=(1, 2)).argmax()
    rows = np.union1d(spread, extremes)
    trial = replace(series, times=series.times[rows], points=points[rows])
    with TemporaryDirectory() as folder:
        draft = Path(folder, path.name)
        _write(draft, trial, verbose=False)
        with quietly(path.name, "MDAnalysis cannot read it back", "choose another format"):
            reader = get_reader_for(str(draft), format=format_of(draft))
            with reader(str(draft), n_atoms=points.shape[1]) as frames:
                errors = [frame.positions.copy() for frame in frames] - trial.points
            if not np.isfinite(errors).all():
                raise ValueError("the coordinates are too large")
    return float(np.sqrt(np.mean(errors**2)))


def _write(path: Path, series: LandmarkSeries, verbose: bool) -> None:
    kind, times, source = format_of(path), series.times.astype(float), series.source
    untimed = isinstance(source, TrajectorySource) and not source.timed
    numbered = untimed and source is not None and np.array_equal(times, source.times)
    titles = [f"frame {t:.0f}" if numbered else f"t= {t!r}" for t in times.tolist()]
    with quietly(path.name, "MDAnalysis cannot write it", "choose another format"):
        atoms, boxes = _atoms_and_boxes(series, kind)
        frame = atoms.universe.trajectory.ts
        options = _options(kind, series, titles[0])
        with MDAnalysis.Writer(
            str(path), len(atoms), format=kind, multiframe=True, **options
        ) as writer:
            for index in progress(range(len(times)), "writing", verbose):
                atoms.positions = series.points[index]
                frame.dimensions, frame.time = boxes[index], times[index]
                frame.data["step"] = index
                _announce(writer, kind, index, titles[index], boxes[index])
                writer.write(atoms)


def _options(kind: str, series: LandmarkSeries, title: str) -> dict[str, Any]:
    largest = np.abs(series.points).max() or 1.0
    options: dict[str, dict[str, Any]] = {
        "DCD": _dcd_clock(series.times.astype(float)),
        "H5MD": {"timeunit": "ps", "lengthunit": "Angstrom"},
        "PDB": {"remarks": title},
        "XTC": {"precision": int(np.floor(np.log10(_XTC_STEPS / (largest / 10))))},
        "XYZ": {"precision": max(5, 7 - int(np.floor(np.log10(largest))))},
    }
    return options.get(kind, {})


def _announce(writer: Any, kind: str, index: int, title: str, box: Array | None) -> None:
    """Put a frame's time and box in its heading, as GROMACS and extended XYZ do."""
    if kind == "XYZ":
        cell = [] if box is None else triclinic_vectors(box).ravel()
        lattice = " ".join(f"{entry:.7g}" for entry in cell)
        writer.remark = title.replace("t= ", "t=") + (lattice and f' Lattice="{lattice}"')
    elif kind == "PDB" and index:  # The file's own heading serves the first frame.
        writer.TITLE(title)
        if box is not None:
            writer.CRYST1(box)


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


def _atoms_and_boxes(series: LandmarkSeries, kind: str) -> tuple[Any, list[Array | None]]:
    """Return atoms to carry the points, and the box that held at each time."""
    source = series.source
    labels = [name.split(":")[-1] for name in series.names]
    boxes: list[Array | None] = [None] * len(series.times)
    if isinstance(source, TrajectorySource) and source.names == series.names:
        order = np.argsort(source.times, kind="stable")
        earlier = np.searchsorted(source.times[order], series.times, side="right") - 1
        matched = source.match(series.times)
        frames = np.where(matched >= 0, matched, order[earlier.clip(0)])
        boxes = [source.boxes[i] for i in frames]
        if kind != "XYZ":
            return MDAnalysis.Merge(source.atoms).atoms, boxes
        for attribute in ("types", "names", "elements"):
            better = getattr(source.atoms, attribute, labels)
            labels = [new or old for new, old in zip(better, labels, strict=True)]
    universe = MDAnalysis.Universe.empty(len(labels), trajectory=True)
    # Text formats find a coordinate by counting words or bytes.
    universe.add_TopologyAttr("names", [re.sub(r"[^!-~]", "_", n) or "X" for n in labels])
    if series.bonds is not None:
        universe.add_TopologyAttr("bonds", [tuple(bond) for bond in series.bonds])
    return universe.atoms, boxes
