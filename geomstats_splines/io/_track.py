"""One direction, rotation or pose over time, and its public reader and writer.

Readers and writers handle a track as a `LandmarkSeries` with a single "landmark", whose
coordinates are the columns of the file. `to_track` and `to_series` convert between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array, Space
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._reading import read_one
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._spherical import (
    N_COLUMNS_BY_SHAPE,
    N_DIRECTION_COLUMNS,
    QUATERNION,
    is_off_manifold,
    to_columns,
    to_points,
)
from geomstats_splines.io._writing import write_parts

_MAX_DEGREES = (90, 360)
"""The largest latitude and longitude. Longitudes may run from -180 or from 0."""
_QUATERNION_TOLERANCE = 0.05
"""How far a quaternion's length may be from 1, as by rounding, and still be normalised."""


@dataclass(frozen=True, eq=False)
class Track:
    """Points on the sphere, on SO(3) or on SE(3), each with its time.

    To write other points or times in the layout of a file that was read, derive the
    new track with :func:`dataclasses.replace`, which keeps ``source``.

    Parameters
    ----------
    times : array-like, shape=[n_frames]
        Numbers, ``datetime64`` or ``timedelta64``.
    points : array-like, shape=[n_frames, 3], [n_frames, 3, 3] or [n_frames, 4, 4]
        Unit vectors, rotations or poses, all NaN where one is missing. The vector x points
        to latitude 0 and longitude 0, and z to the north pole.
    source : object, optional
        The layout of the file, set by :func:`read_track`. Its content is private.
    """

    times: Array
    points: Array
    source: LandmarkSeries | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        points = np.asarray(self.points)
        if points.shape[1:] not in N_COLUMNS_BY_SHAPE or points.dtype.kind not in "iuf":
            raise ValueError(
                "points must be real, of shape [n, 3], [n, 3, 3] or [n, 4, 4], not "
                f"{points.dtype} of shape {list(points.shape)}"
            )
        # A series checks the times, and that there is a point for each.
        checked = LandmarkSeries(self.times, points.reshape(len(points), 1, -1))
        invalid = np.flatnonzero(is_off_manifold(points))
        if invalid.size:
            raise ValueError(
                f"points[{invalid[0]}] is not a unit vector, rotation or pose; correct it"
            )
        object.__setattr__(self, "times", checked.times)
        object.__setattr__(self, "points", checked.points.reshape(points.shape))

    @property
    def space(self) -> Space:
        """The geomstats space of the points."""
        from geomstats.geometry.hypersphere import Hypersphere
        from geomstats.geometry.special_euclidean import SpecialEuclidean
        from geomstats.geometry.special_orthogonal import SpecialOrthogonal

        if self.points.ndim == 2:
            return Hypersphere(2)
        return SpecialOrthogonal(3) if self.points.shape[1] == 3 else SpecialEuclidean(3)


def to_track(series: LandmarkSeries, path: Path) -> Track:
    """Turn the columns of a file into points, or name the first row that is invalid."""
    columns = series.points[:, 0]
    if columns.shape[1] == N_DIRECTION_COLUMNS:
        is_invalid = (np.abs(columns) > _MAX_DEGREES).any(axis=1)
        rule = "latitude lies within 90 degrees of 0, and longitude within 360"
    else:
        lengths = np.hypot.reduce(columns[:, QUATERNION], axis=1)
        is_invalid = np.abs(lengths - 1) > _QUATERNION_TOLERANCE
        rule = "a quaternion has length 1"
    invalid = np.flatnonzero(is_invalid & ~np.isnan(columns).any(axis=1))
    if invalid.size:
        raise ValueError(
            f"{path}, {series.locate(invalid[0], 0)}: {rule}; correct it, or name a code "
            "for missing values with " + option("missing_code")
        )
    return Track(series.times, to_points(columns), series)


def to_series(track: Track) -> LandmarkSeries:
    """Turn points into the columns that their file had, or that a new one gets."""
    source = track.source
    if (
        source is None
        or source.points.shape[2] != N_COLUMNS_BY_SHAPE[track.points.shape[1:]]
    ):
        return LandmarkSeries(track.times, to_columns(track.times, track.points)[:, None])
    like = source.points[np.argsort(source.times, kind="stable"), 0]
    columns = to_columns(track.times, track.points, like)
    return replace(source, times=track.times, points=columns[:, None])


def read_track(
    path: str | PathLike[str],
    *,
    time: str | None = None,
    quaternion: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    individual: str | None = None,
    by: str | Sequence[str] | None = None,
    missing_code: float | Sequence[float] | None = None,
    verbose: bool = False,
) -> Track:
    """Read one direction, rotation or pose over time.

    Parameters
    ----------
    path : path-like
        A table or an Excel sheet with latitude and longitude in degrees, a quaternion, or
        a pose, such as the files of Movebank, TUM, EuRoC and KITTI; or an ``.npz`` with
        ``times`` and ``points``. Fixes that Movebank flags as outliers are missing.
    quaternion : {"xyzw", "wxyz"}, optional
        The order of a quaternion's columns, for when their names leave that in doubt.
    time, decimal, dates, encoding, sheet, individual, by, missing_code, verbose
        As for :func:`read_landmarks`.

    Returns
    -------
    track : Track
        The frames, in the file's order. Whole nanoseconds since 1970 become dates.
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    series = read_one(Path(path), ReadOptions(**keywords, track=True))
    return to_track(series, Path(path))


def write_track(path: str | PathLike[str], track: Track, *, verbose: bool = False) -> None:
    """Write a track, in the layout of the file that it was read from.

    Quaternions have the input's order, and never change sign from one time to the next.
    The file appears whole or not at all, as with :func:`write_landmarks`.

    Parameters
    ----------
    path : path-like
        Its extension chooses the format: a table, ``.xlsx``, ``.npz`` or, for poses,
        ``.tum``, whose times are converted to seconds.
    track : Track
        What to write.
    verbose : bool
        Whether to show progress on stderr when writing takes long.
    """
    write_parts(Path(path), [to_series(track)], track=True, verbose=verbose)
