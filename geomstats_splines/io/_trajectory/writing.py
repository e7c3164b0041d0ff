"""Writing a trajectory, with as many digits as its format allows.

==================  ===============================  ==================  ==================
Format              Coordinates                      Times               Names
==================  ===============================  ==================  ==================
.trr, .ncdf, .h5md  7 digits                         7 digits            None
.xtc                5 to 6 digits of the largest     7 digits            None
.dcd                7 digits                         Evenly spaced ones  None
.xyz                7 digits                         Any                 Elements, or names
.pdb                3 decimals, from -999 to 9999    Any                 4 characters
==================  ===============================  ==================  ==================

With MDAnalysis 2.7, an .xyz has 5 decimals. A .pdb also holds residues and bonds.

Before the fit, a few frames are written and read back, so that a format that cannot hold
the series is refused at once. A warning says when a format loses the times, or rounds the
coordinates by more than 1% of their variation over time.
"""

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
from geomstats_splines.io._files import library_errors, progress
from geomstats_splines.io._series import NO_FRAME, LandmarkSeries
from geomstats_splines.io._trajectory.reading import TrajectorySource, format_of

_FORMATS_WITH_TIMES = {"XTC", "TRR", "NCDF", "NC", "H5MD", "TRZ"}
_FORMATS_WITH_TITLES = {"PDB", "XYZ"}

_DCD_STEPS_PER_FRAME = 100
"""A DCD header has its start in whole steps. This makes it exact to 1% of a frame."""
_DCD_MAX_STEP = 2**31 - 1
"""The header counts steps in a signed 32-bit integer."""
_XTC_MAX_STEPS = 4e6
"""Steps from 0 to the largest coordinate. The compression overflows at twice as many."""
_ANGSTROMS_PER_NANOMETRE = 10
_FLOAT32_DIGITS = 7
"""The significant digits of the 32-bit floats in which MDAnalysis holds positions."""
_XYZ_MIN_DECIMALS = 5
"""The default of MDAnalysis."""

_TRIAL_FRAMES = 5
"""Evenly spaced frames that are written on trial, besides the two most extreme ones."""
_ROUNDING_TOLERANCE = 0.01
"""The fraction of the motion that may be lost to rounding without a warning."""
_TIME_TOLERANCE = 0.01
"""The fraction of the mean step by which times may be off without a warning."""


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
    _measure_rounding(path, series)  # This raises any error that writing would.


def write_trajectory(series: LandmarkSeries, verbose: bool, path: Path) -> None:
    """Write a trajectory of the series' atoms alone, and warn of what it loses."""
    points = series.points
    missing = np.argwhere(np.isnan(points))
    if len(missing):
        frame, landmark, _ = missing[0]
        fault = f"no place for the missing value at {series.locate(frame, landmark)}"
        raise ValueError(f"{path.name}: a trajectory has {fault}; write .csv or .npz")
    _write_frames(path, series, verbose)

    if not _holds_times(format_of(path), series.times.astype(float)):
        warn(
            f"{path.name}: this format cannot hold the times of these frames; .csv, .npz, "
            ".pdb and .xyz hold any times, and .xtc and .trr hold them to 7 digits"
        )
    # What moves is measured against its motion, and what stands still against its size.
    moves = np.ptp(points, axis=0).any()
    variation = np.sqrt(points.var(axis=0 if moves else 1).mean())
    rounding = _measure_rounding(path, series)
    if variation > 0 and rounding > _ROUNDING_TOLERANCE * variation:
        warn(
            f"{path.name}: this format rounds the coordinates by {rounding:.1g}, which is "
            f"{rounding / variation:.0%} of their variation; .csv and .npz keep every digit"
        )


def _holds_times(kind: str, times: Array) -> bool:
    """Tell whether these times would be read back from a format."""
    if kind in _FORMATS_WITH_TITLES:
        return True
    if kind in _FORMATS_WITH_TIMES and _times_agree(times.astype(np.float32), times):
        return True
    if kind == "DCD" and _dcd_time_options(times):
        return True
    return np.array_equal(times, np.arange(len(times)))  # The frames' numbers stand in.


def _times_agree(stored: Array, times: Array) -> bool:
    """Tell whether stored times are within the tolerance of the true ones."""
    return bool(
        np.abs(stored - times).max() <= _TIME_TOLERANCE * np.ptp(times) / len(times)
    )


def _dcd_time_options(times: Array) -> dict[str, float]:
    """Return the start and step that give these times in a DCD header, if any do."""
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    if step <= 0:
        return {}
    start = round(times[0] / step * _DCD_STEPS_PER_FRAME)
    stored = (start / _DCD_STEPS_PER_FRAME + np.arange(len(times))) * step
    if abs(start) > _DCD_MAX_STEP or not _times_agree(stored, times):
        return {}
    return {"dt": step, "nsavc": _DCD_STEPS_PER_FRAME, "istart": start}


def _measure_rounding(path: Path, series: LandmarkSeries) -> float:
    """Write a few frames, read them back, and return the root mean square error.

    Writers differ in their range and digits, and some need a package or an attribute of
    the atoms. Only a trial shows that.
    """
    points = np.where(np.isfinite(series.points), series.points, 0.0)
    evenly_spaced = np.linspace(0, len(points) - 1, _TRIAL_FRAMES).astype(int)
    lowest = points.min(axis=(1, 2)).argmin()
    highest = points.max(axis=(1, 2)).argmax()
    rows = np.union1d(evenly_spaced, [lowest, highest])
    trial = replace(series, times=series.times[rows], points=points[rows])
    with TemporaryDirectory() as folder:
        draft = Path(folder, path.name)
        _write_frames(draft, trial, verbose=False)
        with library_errors(
            path.name, "MDAnalysis cannot read it back", "choose another format"
        ):
            reader_class = get_reader_for(str(draft), format=format_of(draft))
            with reader_class(str(draft), n_atoms=points.shape[1]) as reader:
                read_back = np.array([frame.positions.copy() for frame in reader])
            errors = read_back - trial.points
            if not np.isfinite(errors).all():
                raise ValueError("the coordinates are too large")
    return float(np.sqrt(np.mean(errors**2)))


def _write_frames(path: Path, series: LandmarkSeries, verbose: bool) -> None:
    """Write every frame, with its time and its box."""
    kind = format_of(path)
    times = series.times.astype(float)
    titles = _frame_titles(series)
    with library_errors(path.name, "MDAnalysis cannot write it", "choose another format"):
        atoms = _atoms_to_write(series, kind)
        boxes = _boxes_at_times(series)
        frame = atoms.universe.trajectory.ts
        options = _writer_options(kind, series, titles[0])
        with MDAnalysis.Writer(
            str(path), len(atoms), format=kind, multiframe=True, **options
        ) as writer:
            for index in progress(range(len(times)), "writing", verbose):
                atoms.positions = series.points[index]
                frame.dimensions = boxes[index]
                frame.time = times[index]
                frame.data["step"] = index
                _write_heading(writer, kind, index, titles[index], boxes[index])
                writer.write(atoms)


def _frame_titles(series: LandmarkSeries) -> list[str]:
    """Return a title for each frame, with its time unless the input had none."""
    times = series.times.astype(float)
    source = series.source
    if (
        isinstance(source, TrajectorySource)
        and not source.timed
        and np.array_equal(times, source.times)
    ):
        return [f"frame {number:.0f}" for number in times.tolist()]
    return [f"t= {time!r}" for time in times.tolist()]


def _writer_options(kind: str, series: LandmarkSeries, first_title: str) -> dict[str, Any]:
    """Return the keywords that give a format's writer its times, units and decimals."""
    largest = np.abs(series.points).max() or 1.0
    # XTC stores whole multiples of 10**-precision nanometres.
    largest_in_nanometres = largest / _ANGSTROMS_PER_NANOMETRE
    xtc_decimals = int(np.floor(np.log10(_XTC_MAX_STEPS / largest_in_nanometres)))
    xyz_decimals = _FLOAT32_DIGITS - int(np.floor(np.log10(largest)))
    options: dict[str, dict[str, Any]] = {
        "DCD": _dcd_time_options(series.times.astype(float)),
        "H5MD": {"timeunit": "ps", "lengthunit": "Angstrom"},
        "PDB": {"remarks": first_title},
        "XTC": {"precision": xtc_decimals},
        "XYZ": {"precision": max(_XYZ_MIN_DECIMALS, xyz_decimals)},
    }
    return options.get(kind, {})


def _write_heading(
    writer: Any, kind: str, index: int, title: str, box: Array | None
) -> None:
    """Put a frame's time and box in its heading, as GROMACS and extended XYZ do."""
    if kind == "XYZ":
        writer.remark = title.replace("t= ", "t=")
        if box is not None:
            entries = triclinic_vectors(box).ravel()
            lattice = " ".join(f"{entry:.{_FLOAT32_DIGITS}g}" for entry in entries)
            writer.remark += f' Lattice="{lattice}"'
    elif kind == "PDB" and index > 0:  # The file's own heading serves the first frame.
        writer.TITLE(title)
        if box is not None:
            writer.CRYST1(box)


def _own_trajectory(series: LandmarkSeries) -> TrajectorySource | None:
    """Return the series' source, if that is a trajectory of the same atoms."""
    source = series.source
    if isinstance(source, TrajectorySource) and source.names == series.names:
        return source
    return None


def _boxes_at_times(series: LandmarkSeries) -> list[Array | None]:
    """Return the input's box at each time. A new time takes that of the frame before."""
    source = _own_trajectory(series)
    if source is None:
        return [None] * len(series.times)
    order = np.argsort(source.times, kind="stable")
    earlier = np.searchsorted(source.times[order], series.times, side="right") - 1
    matched = source.frames_at(series.times)
    frames = np.where(matched != NO_FRAME, matched, order[earlier.clip(0)])
    return [source.boxes[frame] for frame in frames]


def _atoms_to_write(series: LandmarkSeries, kind: str) -> Any:
    """Return atoms to carry the points: a copy of the input's, or else new ones."""
    source = _own_trajectory(series)
    if source is not None and kind != "XYZ":
        return MDAnalysis.Merge(source.atoms).atoms
    labels = [name.split(":")[-1] for name in series.names]
    if source is not None:
        # XYZ labels an atom by its element or, failing that, by its name or its type.
        for attribute in ("types", "names", "elements"):
            better = getattr(source.atoms, attribute, labels)
            labels = [new or old for new, old in zip(better, labels, strict=True)]
    # Text formats find a coordinate by counting words or bytes, so a name must be one word
    # of printable ASCII, which runs from ! to ~.
    names = [re.sub(r"[^!-~]", "_", label) or "X" for label in labels]
    universe = MDAnalysis.Universe.empty(len(names), trajectory=True)
    universe.add_TopologyAttr("names", names)
    if series.bonds is not None:
        universe.add_TopologyAttr("bonds", [tuple(bond) for bond in series.bonds])
    return universe.atoms
