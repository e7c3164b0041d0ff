"""Points in the forms that users have: scipy's objects, and arrays that need converting.

Points, weights and groups as numpy arrays of the right shape and type.

The arguments of ``fit`` or ``score``, checked in one pass and put in order.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from geomstats.geometry.complex_manifold import ComplexManifold
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from scipy.spatial import transform

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import check_size, refuse_rows, warn
from geomstats_splines._base.messages import landmark_number, option
from geomstats_splines._base.times import Clock, time_array
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.adapters.poses import POSES
from geomstats_splines._spaces.adapters.rotations import (
    ROTATION_MATRICES,
    ROTATION_VECTORS,
)
from geomstats_splines._spaces.geometry import Geometry, Observations
from geomstats_splines._spaces.registry import adapter_of, geometry_of

# RigidTransform came with scipy 1.16.
_OBJECTS = transform.Rotation, getattr(transform, "RigidTransform", transform.Rotation)
_IMPORT = "from scipy.spatial.transform import Rotation"


def _factor(space: Space) -> Space:
    """Return the space of which this one is copies."""
    while hasattr(space, "base_manifold"):
        space = space.base_manifold
    return space


def from_scipy(space: Space, points: Any) -> Any:
    """Return scipy's rotations or rigid transforms, or lists of them, as arrays."""
    if not isinstance(points, _OBJECTS):
        first = points
        while isinstance(first, list | tuple) and first:
            first = first[0]
        is_list = isinstance(first, _OBJECTS)
        return [from_scipy(space, each) for each in points] if is_list else points
    factor, is_rotation = _factor(space), isinstance(points, transform.Rotation)
    if is_rotation and isinstance(factor, ROTATION_VECTORS):
        return points.as_rotvec()
    matrices = points.as_matrix()
    if not isinstance(factor, ROTATION_MATRICES if is_rotation else POSES) or factor.n != 3:
        group = "SpecialOrthogonal(3)" if is_rotation else "SpecialEuclidean(3)"
        raise ValueError(
            f"The points are scipy's {type(points).__name__}, which this space cannot "
            f"take. Fit them on {group}, or k for each time on NFoldManifold({group}, k)."
        )
    return matrices


def _rows(width: int) -> str:
    return f"np.array(y).reshape(-1, {width})"


def _for_rotations(factor: Space, width: int, expected: tuple[int, ...]) -> str | None:
    form = "as_matrix" if isinstance(factor, ROTATION_MATRICES) else "as_rotvec"
    rest = f"({_rows(width)}).{form}().reshape{expected}"
    if factor.dim == 3 and width == 4:
        return (
            "Convert quaternions x, y, z, w, after y = np.roll(y, -1, axis=-1) if w comes "
            f"first, with: {_IMPORT}; y = Rotation.from_quat{rest}"
        )
    if factor.dim == 3 and width == 3 and form == "as_matrix":
        return (
            "For Euler angles see Rotation.from_euler. Convert rotation vectors in radians "
            f"with: {_IMPORT}; y = Rotation.from_rotvec{rest}"
        )
    if factor.dim == 1 and width == 1:
        return (
            "Convert angles in radians with: y = np.stack([np.cos(y), -np.sin(y), "
            f"np.sin(y), np.cos(y)], axis=-1).reshape{expected}"
        )
    return None


def _for_poses(width: int, expected: tuple[int, ...]) -> str | None:
    start = f"p = {_rows(width)}; y = np.tile(np.eye(4), (len(p), 1, 1))"
    if width == 7:
        return (
            "Convert a position followed by a quaternion x, y, z, w with: "
            f"{_IMPORT}; {start}; y[:, :3, 3] = p[:, :3]; "
            f"y[:, :3, :3] = Rotation.from_quat(p[:, 3:]).as_matrix(); "
            f"y = y.reshape{expected}"
        )
    if width == 12:
        return (
            f"Add the last row to 3 x 4 matrices with: {start}; "
            f"y[:, :3] = p.reshape(-1, 3, 4); y = y.reshape{expected}"
        )
    return None


def _for_spheres(dim: int, width: int, expected: tuple[int, ...]) -> str | None:
    if dim == width == 2:
        return (
            "Convert latitude and longitude, in that order and in degrees, with: "
            f"lat, lon = np.radians({_rows(2)}).T; y = np.c_[np.cos(lat) * np.cos(lon), "
            f"np.cos(lat) * np.sin(lon), np.sin(lat)].reshape{expected}"
        )
    if dim == width == 1:
        return (
            "Convert angles in radians with: "
            f"y = np.stack([np.cos(y), np.sin(y)], axis=-1).reshape{expected}"
        )
    return None


def _conversion(
    space: Space, shape: tuple[int, ...], expected: tuple[int, ...]
) -> str | None:
    """Return how to convert the usual other coordinates of the space, if these are they."""
    factor = _factor(space)
    count = math.prod(expected) // max(math.prod(getattr(factor, "shape", ())), 1)
    width, rest = divmod(math.prod(shape), max(count, 1))
    if rest:
        return None
    if isinstance(factor, ROTATION_MATRICES | ROTATION_VECTORS):
        return _for_rotations(factor, width, expected)
    if isinstance(factor, POSES) and factor.n == 3:
        return _for_poses(width, expected)
    if isinstance(factor, Hypersphere) and not factor.intrinsic:
        return _for_spheres(factor.dim, width, expected)
    if isinstance(factor, Grassmannian) and shape[-2:] == (factor.n, factor.p):
        return "Convert bases, as columns, to projectors with: y = y @ np.linalg.pinv(y)"
    if isinstance(factor, Hyperboloid) and shape[-1] == width == factor.dim:
        return (
            "Add the first coordinate with: "
            "y = np.insert(y, 0, np.sqrt(1 + np.sum(np.square(y), axis=-1)), axis=-1)"
        )
    return None


def _for_wide_rows(width: int, expected: tuple[int, ...]) -> str | None:
    extra = width - math.prod(expected[1:])
    if len(expected) < 3 or extra not in (0, 1):
        return None
    values = "np.array(y)[:, 1:].astype(float)" if extra else "np.array(y)"
    intro = "If the first column is the time, drop it. " if extra else ""
    columns = "rows of entries"
    if len(expected) == 3 and expected[1] != expected[2]:
        blocks = f"{values}.reshape{(expected[0], expected[2], expected[1])}.swapaxes(1, 2)"
        intro += f"Columns x1, x2, ..., y1, y2, ... need y = {blocks}. "
        columns = "columns x1, y1, ..., x2, y2, ..."
    return f"{intro}Convert {columns} with: y = {values}.reshape{expected}"


def remedy_for(space: Space, shape: tuple[int, ...], expected: tuple[int, ...]) -> str:
    """Return what to do about points of the wrong shape."""
    for order in permutations(range(len(shape) if len(shape) < 5 else 0)):
        if tuple(shape[axis] for axis in order) == expected:
            return f"Reorder the axes with numpy.transpose(points, {order})."
    remedy = None
    if shape[:1] == expected[:1]:
        remedy = _conversion(space, shape, expected)
        if remedy is None and len(shape) == 2:
            remedy = _for_wide_rows(shape[1], expected)
    return remedy or "Give one point for each time, and check the space's dimensions."


def check_points_size(points: Any) -> None:
    """Refuse too many points from their shape, or their first row's, before any copy."""
    shape: Any = getattr(points, "shape", ())
    if isinstance(points, list | tuple) and points:
        shape = (len(points),)
        with suppress(TypeError, ValueError):  # A ragged row has its own error, later.
            shape += tuple(getattr(points[0], "shape", None) or np.shape(points[0]))
    if len(shape):
        check_size(shape[0], math.prod(shape[1:]), "observations", "Fit them in parts.")


def number_array(values: Any, name: str, is_complex: bool | None = False) -> Array:
    """Return a copy in double precision. With None, it is complex if the values are."""
    try:
        array = to_numpy(values)
        if array.dtype.kind in "mM":
            raise TypeError(f"their type is {array.dtype}")
        is_complex = array.dtype.kind == "c" if is_complex is None else is_complex
        if is_complex or array.dtype.kind != "c":
            return array.astype(complex if is_complex else float, order="C")
    except (TypeError, ValueError) as error:
        remedy = "Give every observation the same shape, with NaN for what is missing."
        if hasattr(values, "select_dtypes"):
            remedy = 'Drop the dates and labels with: y = y.select_dtypes("number")'
        raise ValueError(
            f"The {name} are not one array of numbers ({error}). {remedy}"
        ) from None
    raise ValueError(f"The {name} are complex, but must be real numbers here.")


def _is_complex(space: Space) -> bool | None:
    """Tell whether a space has complex points; None if it is not one of geomstats'."""
    if not hasattr(space, "intrinsic"):
        return None
    parts = [*getattr(space, "factors", ()), getattr(space, "base_manifold", None)]
    return isinstance(space, ComplexManifold) or any(map(_is_complex, parts))


def warn_of_quotients(space: Space) -> None:
    """Warn if the space, or a factor of it, was passed in place of its own quotient."""
    if getattr(space, "quotient", None) is not None:
        warn(
            f"This {type(space).__name__} has a quotient, but the fit is on the total "
            "space, where a change of rotation or of any other group element counts as "
            "motion. To leave that out, pass space.quotient in its place."
        )
    for part in getattr(space, "factors", [getattr(space, "base_manifold", None)]):
        if part is not None:
            warn_of_quotients(part)


def point_array(space: Space, points: Any, count: int) -> Array:
    """Return a copy of ``count`` points, in the shape that the space expects."""
    if isinstance(space, type) or not (hasattr(space, "metric") or hasattr(space, "exp")):
        raise ValueError(
            f"space must be a manifold equipped with a metric; got {space!r}. Pass for "
            "example KendallShapeSpace(29, 3), or call space.equip_with_metric() first."
        )
    check_points_size(points)
    array = number_array(from_scipy(space, points), "points", _is_complex(space))
    shape = getattr(space, "shape", None)
    expected = (count, *(array.shape[1:] if shape is None else shape))
    if array.shape == (count,) and expected == (count, 1):
        array = array[:, None]
    if array.shape != expected:
        raise ValueError(
            f"For {count} times the points must have shape {expected}; got {array.shape}. "
            f"{remedy_for(space, array.shape, expected)}"
        )
    check_points_size(array)
    return array


def landmark_array(points: Any, count: int) -> Array:
    """Return a copy of ``count`` frames of landmarks, shape=[count, k, 2 or 3]."""
    array = number_array(points, "points")
    shape = array.shape
    if array.ndim == 3 and shape[0] == count and shape[1] and shape[2] in (2, 3):
        return array
    remedy = "Give one frame for each time."
    if array.ndim == 2 and shape[0] == count:
        remedy = (
            f"For columns x, y, z of each landmark in turn, use numpy.reshape(points, "
            f"({count}, -1, 3)), or 2 in the plane."
        )
    elif array.ndim == 3:
        for order in (0, 2, 1), (1, 0, 2), (2, 0, 1), (2, 1, 0), (1, 2, 0):
            if shape[order[0]] == count and shape[order[2]] in (2, 3):
                remedy = f"Reorder the axes with numpy.transpose(points, {order})."
                break
    raise ValueError(
        f"For {count} times the points must have shape ({count}, k_landmarks, 2 or 3); "
        f"got {shape}. {remedy}"
    )


def refuse_marked(bad: Any, problem: str, remedy: str) -> None:
    """Refuse the rows that a mask marks, shape=[n] or, to name a landmark too, [n, k]."""
    if bad.any():
        if bad.ndim == 2:
            problem += ", at landmark " + landmark_number(np.argwhere(bad)[0, 1])
        refuse_rows(bad.reshape(len(bad), -1).any(axis=1), None, problem + ". " + remedy)


def weight_array(weights: Any, present: Array) -> Array:
    """Return weights in the shape of ``present``, [n] or [n, k]; 0 where that is false."""
    if weights is None:
        return present.astype(float)
    array, count = number_array(weights, "weights"), len(present)
    if array.shape not in ((count,), (count, 1), present.shape):
        expected = f"be {count} numbers, one for each observation"
        advice = ""
        if present.ndim == 2:
            expected = (
                f"have shape ({count},), one for each frame, or {present.shape}, one for "
                "each landmark in each frame"
            )
        elif array.ndim == 2 and len(array) == count:
            advice = (
                " A shape, like any point of a space, is weighted as a whole. For a "
                "confidence of each landmark in each frame, use MotionRegressor."
            )
        raise ValueError(f"weights must {expected}; got shape {array.shape}.{advice}")
    if array.shape != present.shape:
        array = array.reshape(count, *[1] * (present.ndim - 1))
    array = np.where(present, array, 0.0)
    refuse_marked(
        ~(np.isfinite(array) & (array >= 0)),
        "has a weight that is negative, NaN or infinite",
        "Give it 0 to leave it out.",
    )
    return array


def group_codes(groups: Any, counted: Array) -> tuple[Array, Array]:
    """Return each row's group as a number, -1 if not ``counted``, and the labels."""
    is_mixed = isinstance(groups, list) and len({isinstance(g, str) for g in groups}) > 1
    labels = np.array(groups, dtype=object) if is_mixed else to_numpy(groups)
    if labels.shape not in ((len(counted),), (len(counted), 1)):
        raise ValueError(
            f"groups must hold one label for each of the {len(counted)} observations; "
            f"got shape {labels.shape}."
        )
    codes = np.full(len(counted), -1)
    codes[counted], names = pd.factorize(labels.reshape(-1)[counted], sort=True)
    refuse_rows(counted & (codes < 0), None, "has no group. Give it a label of its own.")
    return codes, names


_MOST_FOLDS = 20


@dataclass(frozen=True)
class Record:
    """Copies of what the user passed, in the user's order."""

    times: Array
    points: Array
    weights: Array
    """Shape=[n] or, for a motion, [n, k]. Zero also for what is not present."""
    present: Array
    """In the same shape: which rows or landmarks hold enough to count."""
    groups: Array | None = None
    """Numbered from 0, with -1 for the rows of weight 0."""
    charts: bool = False
    """Whether a metric that is flat in a chart is fitted there. Stored fits from before
    that was done lack this field, and hold their curves in the user's coordinates."""

    @classmethod
    def checked(
        cls,
        space: Space,
        times: Any,
        points: Any,
        weights: Any,
        missing: str,
        groups: Any = None,
    ) -> "Record":
        """Check points of a space, each of which is weighted as a whole."""
        check_points_size(points)
        times = time_array(times).copy()
        points = point_array(space, points, len(times))
        present = _present(points, 1, missing, lambda: adapter_of(space).usable(points))
        weights = weight_array(weights, present)
        codes = None if groups is None else group_codes(groups, weights > 0)[0]
        return cls(times, points, weights, present, codes, charts=True)

    @classmethod
    def of_landmarks(cls, times: Any, points: Any, weights: Any, missing: str) -> "Record":
        """Check a motion, whose landmarks are weighted, and go missing, one by one."""
        check_points_size(points)
        times = time_array(times).copy()
        points = landmark_array(points, len(times))
        present = _present(points, 2, missing, lambda: ~np.isnan(points).any(axis=2))
        return cls(times, points, weight_array(weights, present), present)

    def warn_of_codes(self, space: Space) -> None:
        """Warn of values that may stand for missing ones, and of a forgotten quotient."""
        warn_of_quotients(space)
        adapter_of(space).warn_of_codes(self.times, self.points, self.weights > 0)

    def scored_rows(self) -> Array:
        """Return the rows of positive weight, of which a score needs one."""
        if not self.weights.any():
            raise ValueError(
                "There is nothing to score: give an observation a positive weight."
            )
        return np.flatnonzero(self.weights)

    def observations(self, rows: Array, clock: Clock, geometry: Geometry) -> Observations:
        """Return the given rows in order of time, and in the geometry's form."""
        times = clock.scale(self.times[rows])
        order = np.argsort(times, kind="stable")
        rows, times = rows[order], times[order]
        points, weights = self._points(rows), self.weights[rows]
        if not geometry.are_whole(points):
            return geometry.partly_seen(rows, times, weights, points)
        points = geometry.import_points(points, rows)
        return Observations(geometry, rows, times, weights, points)

    def observe(self, space: Space, period: Any = None) -> tuple[Clock, Observations]:
        """Return the clock, and the rows of positive weight with the space's geometry."""
        rows = np.flatnonzero(self.weights > 0)
        clock = Clock.spanning(self.times[rows], period)
        rows = rows[np.argsort(self.times[rows], kind="stable")]
        rows = rows[np.argsort(clock.scale(self.times[rows]), kind="stable")]
        geometry = geometry_of(space, self._points(rows), rows, self.charts)
        return clock, self.observations(rows, clock, geometry)

    def folds(self, data: Observations) -> list[Array]:
        """Return masks of the observations to leave out together, of whole groups each."""
        if self.groups is None:
            return []
        codes = self.groups[data.rows] % _MOST_FOLDS
        folds = [codes == fold for fold in range(codes.max() + 1)]
        if any(len(np.unique(data.times[~fold])) < 2 for fold in folds):
            raise ValueError(
                "Leaving out one of the groups leaves fewer than two distinct times. "
                "Use more groups, or none."
            )
        return folds

    def _points(self, rows: Array) -> Array:
        is_whole = np.array_equal(rows, np.arange(len(self.points)))
        return self.points if is_whole else self.points[rows]


def _present(points: Array, ndim: int, missing: str, usable: Callable[[], Array]) -> Array:
    """Tell what counts along the first ``ndim`` axes; ``usable`` judges points with NaN."""
    if np.isfinite(points).all():
        return np.ones(points.shape[:ndim], dtype=bool)
    entries = points.reshape(*points.shape[:ndim], -1)
    remedy = "Correct it, or set it to NaN and use " + option("missing", "omit") + "."
    refuse_marked(np.isinf(entries).any(axis=-1), "holds an infinite value", remedy)
    if missing == "raise":
        remedy = "Use " + option("missing", "omit") + " to fit without what is missing."
        refuse_marked(np.isnan(entries).any(axis=-1), "holds NaN", remedy)
    return usable()
