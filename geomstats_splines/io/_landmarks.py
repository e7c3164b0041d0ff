"""The public reader and writer of landmarks."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._reading import read_one
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._writing import write_parts


def read_landmarks(
    path: str | PathLike[str],
    *,
    time: str | None = None,
    landmarks: Sequence[str] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    individual: str | None = None,
    by: str | Sequence[str] | None = None,
    missing_code: float | Sequence[float] | None = None,
    min_confidence: float | None = None,
    times: str | PathLike[str] | None = None,
    topology: str | PathLike[str] | None = None,
    select: str | None = None,
    unwrap: bool = True,
    verbose: bool = False,
) -> LandmarkSeries:
    """Read landmarks over time. The content of the file says which format it has.

    Parameters
    ----------
    path : path-like
        A table, perhaps compressed, or an Excel sheet, such as ``time, x, y`` or ``time,
        hip_x, hip_y, ...`` or ``time, landmark, x, y, z``; an ``.npz`` with ``times`` and
        ``points``; TPS, C3D, TRC or a Vicon export; the output of DeepLabCut, Lightning
        Pose, SLEAP or Anipose; or any trajectory that MDAnalysis reads.
    time : str, optional
        A table's column of times, or "rows" to count those. By default it is found by name.
    landmarks : sequence of str, optional
        The landmarks to read. By default all: in a table, every name with x and y columns.
    decimal : {".", ","}, optional
        The decimal mark of a table whose numbers are ambiguous, such as 1,234.
    dates : {"day-first", "month-first"}, optional
        How to read ambiguous dates, such as 01/02/2024.
    encoding : str, optional
        The encoding of a table without a byte-order mark. By default UTF-8 or UTF-16,
        and failing those cp1252, with a warning.
    sheet : str, optional
        A workbook's sheet. By default the first that names coordinates.
    individual : str, optional
        The animal, person or trial to read, from a file that has several.
    by : str or sequence of str, optional
        The columns that tell individuals apart, if the format itself does not.
    missing_code : float or sequence of float, optional
        What the file has for a missing point: in every coordinate or, for a code as large
        as 999, in any.
    min_confidence : float, optional
        Points of a lower confidence are missing, as those of confidence 0 always are.
    times : path-like, optional
        A table with the times of a TPS file's specimens, by their ID or in their order.
    topology : path-like, optional
        The file that names a trajectory's atoms, if it does not do so itself.
    select : str, optional
        The atoms to read, in MDAnalysis' selection language. By default all, unless
        there is water among them.
    unwrap : bool
        Whether to rejoin molecules that a trajectory's periodic box has split_cells.
    verbose : bool
        Whether to show progress on stderr when reading takes long.

    Returns
    -------
    series : LandmarkSeries
        The frames, in the file's order. Trajectories are in ångströms and picoseconds.

    Raises
    ------
    ValueError
        If the file is wrong or ambiguous, or has several individuals and none is chosen.
        The message has the place and the remedy.
    OSError
        If a file cannot be opened.
    ImportError
        If the format needs a library that is not installed. The message names it.
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    return read_one(Path(path), ReadOptions(**keywords, track=False))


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
        Its extension chooses the format: that of the input, a table, ``.xlsx``, ``.npz``,
        or a trajectory that MDAnalysis writes. In the input's format, the other
        individuals of the file are kept as they were.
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
        If the format needs a library that is not installed.
    """
    write_parts(Path(path), [series], track=False, verbose=verbose)
