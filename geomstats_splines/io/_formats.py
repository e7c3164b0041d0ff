"""The public reader and writer, which choose a format by the file's extension."""

import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from geomstats_splines.io._npz import read_npz, write_npz
from geomstats_splines.io._output import check_destination, staged
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._table import read_table
from geomstats_splines.io._table_writer import check_table, write_table

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_OWN_FORMATS = "a table (.csv, .tsv, .txt) or .npz"


def read_landmarks(
    path: str | PathLike[str],
    *,
    time: str | None = None,
    landmarks: Sequence[str] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    topology: str | PathLike[str] | None = None,
    select: str | None = None,
    unwrap: bool = True,
    verbose: bool = False,
) -> LandmarkSeries:
    """Read landmarks over time from a table, a NumPy archive or a trajectory.

    Parameters
    ----------
    path : path-like
        A table (``.csv``, ``.tsv``, ``.tab``, ``.txt``, ``.dat``), wide as in
        ``time, hip_x, hip_y, ...`` or long as in ``time, landmark, x, y, z``; an ``.npz``
        with ``times`` and ``points``, and perhaps ``names`` and ``bonds``; or, with the
        ``md`` extra, any trajectory that MDAnalysis reads.
    time : str, optional
        A table's column of times. By default it is found by its name.
    landmarks : sequence of str, optional
        The landmarks of a wide table. By default, every name with x and y columns.
    decimal : {".", ","}, optional
        A table's decimal mark, for when its numbers leave that in doubt.
    dates : {"day-first", "month-first"}, optional
        How to read dates such as 01/02/2024, for when they leave that in doubt.
    encoding : str, optional
        The encoding of a table without a byte-order mark. By default UTF-8 or UTF-16,
        and failing those cp1252, with a warning.
    topology : path-like, optional
        The file that names a trajectory's atoms, if it does not do so itself.
    select : str, optional
        The atoms to read, in MDAnalysis' selection language. By default all, unless
        there is water among them.
    unwrap : bool
        Whether to rejoin molecules that a trajectory's periodic box has split.
    verbose : bool
        Whether to show progress on stderr when reading takes long.

    Returns
    -------
    series : LandmarkSeries
        The frames, in the file's order. Trajectories are in ångströms and picoseconds.

    Raises
    ------
    ValueError
        If the file is wrong or ambiguous. The message has the place and the remedy.
    OSError
        If a file cannot be opened.
    ImportError
        If the file needs MDAnalysis, and that is not installed.
    """
    path = Path(path)
    topology = None if topology is None else Path(topology)
    for file in filter(None, (path, topology)):
        if not file.exists():
            raise FileNotFoundError(f"{file}: there is no such file; check the name")
        if file.is_dir():
            raise IsADirectoryError(f"{file}: this is a folder; name a file in it")
    for_tables = _given(
        time=time,
        landmarks=[landmarks] if isinstance(landmarks, str) else landmarks,
        decimal=decimal,
        dates=dates,
        encoding=encoding,
    )
    for_trajectories = _given(topology=topology, select=select)

    suffix = path.suffix.lower()
    if suffix in _WORKBOOKS:
        raise ValueError(f"{path}: workbooks are not read; save the sheet as CSV")
    if suffix == ".npz":
        _refuse(path, "an archive", for_tables | for_trajectories)
        return read_npz(path)
    if suffix in _TABLES or not (suffix or topology):
        _refuse(path, "a table", for_trajectories)
        return read_table(path, verbose=verbose, **for_tables)
    trajectories = _trajectories(path)
    if not trajectories.can_read(path):
        raise ValueError(
            f"{path}: the extension {suffix!r} is unknown; give {_OWN_FORMATS}, or a "
            "trajectory that MDAnalysis reads"
        )
    _refuse(path, "a trajectory", for_tables)
    return trajectories.read_trajectory(
        path, unwrap=unwrap, verbose=verbose, **for_trajectories
    )


def write_landmarks(
    path: str | PathLike[str], series: LandmarkSeries, *, verbose: bool = False
) -> None:
    """Write landmarks over time, in the layout of the file that they were read from.

    The file appears whole or not at all. It replaces any file of its name, except one
    that the series was read from. A warning names any extra columns or arrays of the
    input that the output cannot hold.

    Parameters
    ----------
    path : path-like
        Its extension chooses the format: a table, ``.npz``, or a trajectory that
        MDAnalysis writes. A series that was not read from a table makes a wide one.
    series : LandmarkSeries
        What to write. A frame takes the extra cells of the input's frame at its time.
    verbose : bool
        Whether to show progress on stderr when writing takes long.

    Raises
    ------
    ValueError
        If the path is an input, or its format is unknown or cannot hold the series.
    OSError
        If the file cannot be written.
    ImportError
        If the format needs MDAnalysis, and that is not installed.
    """
    path = Path(path)
    check_output(path, series)
    suffix = path.suffix.lower()
    kept: tuple[str, ...] = ()
    with staged(path) as draft:
        if suffix in _TABLES:
            kept = write_table(draft, series, verbose)
        elif suffix == ".npz":
            kept = write_npz(draft, series)
        else:
            _trajectories(path).write_trajectory(draft, series, verbose)
    extras = series.source.extras if series.source else ()
    if lost := [name for name in extras if name not in kept]:
        warnings.warn(
            f"{path}: the input's {', '.join(map(repr, lost))} cannot be carried into "
            "this file, which has only the times and the landmarks",
            stacklevel=2,
        )


def check_output(path: Path, series: LandmarkSeries | None = None) -> None:
    """Raise now what writing would raise later: for this series, or for any."""
    check_destination(path, series.source.files if series and series.source else ())
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return
    if suffix in _TABLES:
        check = check_table
    elif suffix not in ("", *_WORKBOOKS) and _trajectories(path).can_write(path):
        check = _trajectories(path).check_trajectory
    else:
        raise ValueError(
            f"{path}: the extension {suffix!r} is not one to write frames to; choose "
            f"{_OWN_FORMATS}, or a trajectory such as .xtc, .dcd or .pdb"
        )
    if series is not None:
        check(path, series)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(path: Path, kind: str, options: dict[str, Any]) -> None:
    for name in options:
        raise ValueError(f"{path}: {name}=... does not apply to {kind}; leave it out")


def _trajectories(path: Path) -> ModuleType:
    if find_spec("MDAnalysis") is None:
        raise ImportError(
            f"{path}: this is not {_OWN_FORMATS}, and trajectories need MDAnalysis; "
            "install it with: pip install MDAnalysis"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_module("geomstats_splines.io._trajectory")
