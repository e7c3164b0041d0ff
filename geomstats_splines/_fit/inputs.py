"""The arguments of ``fit`` and ``score``, checked and converted to arrays.

`Record` holds the checked input in the user's order, and sorts it into the `Observations`
that a fit works on. The functions after it check points, weights and groups one by one.
The last part writes the advice for points of the wrong shape, as code that converts them.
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
from geomstats_splines._base.times import TimeScale, time_array
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.adapters.poses import POSES
from geomstats_splines._spaces.adapters.rotations import (
    ROTATION_MATRICES,
    ROTATION_VECTORS,
)
from geomstats_splines._spaces.geometry import Geometry, Observations
from geomstats_splines._spaces.registry import adapter_of, geometry_of

_MAX_FOLDS = 20
"""More groups than this are left out several at a time, which bounds the cost."""

_MAX_AXES_TO_REORDER = 4
"""Points with more axes than this are not searched for a transposition that would fit."""

# RigidTransform came with scipy 1.16.
_SCIPY_TYPES = transform.Rotation, getattr(transform, "RigidTransform", transform.Rotation)
_IMPORT_ROTATION = "from scipy.spatial.transform import Rotation"


@dataclass(frozen=True)
class Record:
    """Checked copies of what the user passed, in the user's order.

    Pickles hold these fields by name.
    """

    times: Array
    """Numbers, dates or durations, shape=[n]."""
    points: Array
    """The points in the user's form, shape=[n, ...]."""
    weights: Array
    """Shape=[n] or, for a motion, [n, k_landmarks]. What is missing has the weight 0."""
    present: Array
    """In the same shape: which rows or landmarks are not missing."""
    groups: Array | None = None
    """Each row's group, numbered from 0, with -1 for the rows of weight 0."""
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
        present = _find_present(
            points, 1, missing, lambda: adapter_of(space).usable(points)
        )
        weights = _weight_array(weights, present)
        codes = None if groups is None else group_codes(groups, weights > 0)[0]
        return cls(times, points, weights, present, codes, charts=True)

    @classmethod
    def of_landmarks(cls, times: Any, points: Any, weights: Any, missing: str) -> "Record":
        """Check a motion, whose landmarks are weighted, and go missing, one by one."""
        check_points_size(points)
        times = time_array(times).copy()
        points = _landmark_array(points, len(times))
        present = _find_present(points, 2, missing, lambda: ~np.isnan(points).any(axis=2))
        return cls(times, points, _weight_array(weights, present), present)

    def warn_of_codes(self, space: Space) -> None:
        """Warn of values that may stand for missing ones, and of a forgotten quotient."""
        _warn_of_quotients(space)
        adapter_of(space).warn_of_codes(self.times, self.points, self.weights > 0)

    def scored_rows(self) -> Array:
        """Return the rows of positive weight, of which a score needs one."""
        if not self.weights.any():
            raise ValueError(
                "There is nothing to score: give an observation a positive weight."
            )
        return np.flatnonzero(self.weights)

    def observations(
        self, rows: Array, time_scale: TimeScale, geometry: Geometry
    ) -> Observations:
        """Return the given rows in order of time, and in the geometry's form."""
        times = time_scale.scale(self.times[rows])
        order = np.argsort(times, kind="stable")
        rows = rows[order]
        times = times[order]
        points = self._points(rows)
        weights = self.weights[rows]
        if not geometry.are_complete(points):
            return geometry.incomplete_observations(rows, times, weights, points)
        points = geometry.import_points(points, rows)
        return Observations(geometry, rows, times, weights, points)

    def observe(self, space: Space, period: Any = None) -> tuple[TimeScale, Observations]:
        """Return the time scale, and the rows of positive weight as `Observations`."""
        rows = np.flatnonzero(self.weights > 0)
        time_scale = TimeScale.spanning(self.times[rows], period)
        # Sort by scaled time, which may be a phase, and ties by the time itself.
        rows = rows[np.argsort(self.times[rows], kind="stable")]
        rows = rows[np.argsort(time_scale.scale(self.times[rows]), kind="stable")]
        geometry = geometry_of(space, self._points(rows), rows, self.charts)
        return time_scale, self.observations(rows, time_scale, geometry)

    def folds(self, data: Observations) -> list[Array]:
        """Return the folds of cross-validation, as masks of whole groups; or none."""
        if self.groups is None:
            return []
        codes = self.groups[data.rows] % _MAX_FOLDS
        folds = [codes == fold for fold in range(codes.max() + 1)]
        if any(len(np.unique(data.times[~fold])) < 2 for fold in folds):
            raise ValueError(
                "Leaving out one of the groups leaves fewer than two distinct times. "
                "Use more groups, or none."
            )
        return folds

    def _points(self, rows: Array) -> Array:
        """Return the points of these rows, without a copy if they are all, in order."""
        is_all = np.array_equal(rows, np.arange(len(self.points)))
        return self.points if is_all else self.points[rows]


def _find_present(
    points: Array, ndim: int, missing: str, usable: Callable[[], Array]
) -> Array:
    """Tell which rows (``ndim`` 1) or landmarks (``ndim`` 2) are not missing.

    Infinite values are refused, and so is NaN unless ``missing`` is "omit". Then ``usable``
    gives the result.
    """
    if np.isfinite(points).all():
        return np.ones(points.shape[:ndim], dtype=bool)
    entries = points.reshape(*points.shape[:ndim], -1)
    remedy = "Correct it, or set it to NaN and use " + option("missing", "omit") + "."
    _refuse_flagged(np.isinf(entries).any(axis=-1), "holds an infinite value", remedy)
    if missing == "raise":
        remedy = "Use " + option("missing", "omit") + " to fit without what is missing."
        _refuse_flagged(np.isnan(entries).any(axis=-1), "holds NaN", remedy)
    return usable()


# Points, weights and groups as arrays.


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
    """Return a copy in double precision. With ``is_complex=None`` the values decide."""
    try:
        array = to_numpy(values)
        if array.dtype.kind in "mM":
            raise TypeError(f"their type is {array.dtype}")
        if is_complex is None:
            is_complex = array.dtype.kind == "c"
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


def _warn_of_quotients(space: Space) -> None:
    """Warn if the space, or a factor of it, was passed in place of its own quotient."""
    if getattr(space, "quotient", None) is not None:
        warn(
            f"This {type(space).__name__} has a quotient, but the fit is on the total "
            "space, where a change of rotation or of any other group element counts as "
            "motion. To leave that out, pass space.quotient in its place."
        )
    for part in getattr(space, "factors", [getattr(space, "base_manifold", None)]):
        if part is not None:
            _warn_of_quotients(part)


def point_array(space: Space, points: Any, count: int) -> Array:
    """Return a copy of ``count`` points, in the shape that the space expects."""
    if isinstance(space, type) or not (hasattr(space, "metric") or hasattr(space, "exp")):
        raise ValueError(
            f"space must be a manifold equipped with a metric; got {space!r}. Pass for "
            "example KendallShapeSpace(29, 3), or call space.equip_with_metric() first."
        )
    check_points_size(points)
    array = number_array(_from_scipy(space, points), "points", _is_complex(space))
    shape = getattr(space, "shape", None)
    expected = (count, *(array.shape[1:] if shape is None else shape))
    if array.shape == (count,) and expected == (count, 1):
        array = array[:, None]
    if array.shape != expected:
        raise ValueError(
            f"For {count} times the points must have shape {expected}; got {array.shape}. "
            f"{_advice_for_shape(space, array.shape, expected)}"
        )
    check_points_size(array)
    return array


def _landmark_array(points: Any, count: int) -> Array:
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
        # The other orders of the axes, the most common first.
        for order in (0, 2, 1), (1, 0, 2), (2, 0, 1), (2, 1, 0), (1, 2, 0):
            if shape[order[0]] == count and shape[order[2]] in (2, 3):
                remedy = f"Reorder the axes with numpy.transpose(points, {order})."
                break
    raise ValueError(
        f"For {count} times the points must have shape ({count}, k_landmarks, 2 or 3); "
        f"got {shape}. {remedy}"
    )


def _refuse_flagged(is_bad: Any, problem: str, remedy: str) -> None:
    """Refuse the rows that a mask flags, shape=[n] or, to name a landmark too, [n, k]."""
    if not is_bad.any():
        return
    if is_bad.ndim == 2:
        problem += ", at landmark " + landmark_number(np.argwhere(is_bad)[0, 1])
    is_bad_row = is_bad.reshape(len(is_bad), -1).any(axis=1)
    refuse_rows(is_bad_row, None, problem + ". " + remedy)


def _weight_array(weights: Any, present: Array) -> Array:
    """Return weights in the shape of ``present``, [n] or [n, k]; 0 where that is false."""
    if weights is None:
        return present.astype(float)
    array = number_array(weights, "weights")
    count = len(present)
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
    _refuse_flagged(
        ~(np.isfinite(array) & (array >= 0)),
        "has a weight that is negative, NaN or infinite",
        "Give it 0 to leave it out.",
    )
    return array


def group_codes(groups: Any, counted: Array) -> tuple[Array, Array]:
    """Return each row's group as a number, -1 if not ``counted``, and the labels."""
    # numpy would turn a list of both strings and numbers into strings alone.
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


# Other forms in which users hold their points.


def _base_manifold(space: Space) -> Space:
    """Return the factor of a product of copies of one space, or else the space itself."""
    while hasattr(space, "base_manifold"):
        space = space.base_manifold
    return space


def _from_scipy(space: Space, points: Any) -> Any:
    """Return scipy's rotations or rigid transforms, or lists of them, as arrays."""
    if not isinstance(points, _SCIPY_TYPES):
        first = points
        while isinstance(first, list | tuple) and first:
            first = first[0]
        is_list = isinstance(first, _SCIPY_TYPES)
        return [_from_scipy(space, each) for each in points] if is_list else points
    factor = _base_manifold(space)
    is_rotation = isinstance(points, transform.Rotation)
    if is_rotation and isinstance(factor, ROTATION_VECTORS):
        return points.as_rotvec()
    matrices = points.as_matrix()
    suitable_spaces = ROTATION_MATRICES if is_rotation else POSES
    if not isinstance(factor, suitable_spaces) or factor.n != 3:
        group = "SpecialOrthogonal(3)" if is_rotation else "SpecialEuclidean(3)"
        raise ValueError(
            f"The points are scipy's {type(points).__name__}, which this space cannot "
            f"take. Fit them on {group}, or k for each time on NFoldManifold({group}, k)."
        )
    return matrices


def _reshape_code(width: int) -> str:
    """Return the code that gives the user's points ``width`` numbers to a row."""
    return f"np.array(y).reshape(-1, {width})"


def _advice_for_rotations(
    factor: Space, width: int, expected: tuple[int, ...]
) -> str | None:
    """Advise on quaternions (4 numbers each), rotation vectors (3) and angles (1)."""
    form = "as_matrix" if isinstance(factor, ROTATION_MATRICES) else "as_rotvec"
    rest = f"({_reshape_code(width)}).{form}().reshape{expected}"
    if factor.dim == 3 and width == 4:
        return (
            "Convert quaternions x, y, z, w, after y = np.roll(y, -1, axis=-1) if w comes "
            f"first, with: {_IMPORT_ROTATION}; y = Rotation.from_quat{rest}"
        )
    if factor.dim == 3 and width == 3 and form == "as_matrix":
        return (
            "For Euler angles see Rotation.from_euler. Convert rotation vectors in radians "
            f"with: {_IMPORT_ROTATION}; y = Rotation.from_rotvec{rest}"
        )
    if factor.dim == 1 and width == 1:
        return (
            "Convert angles in radians with: y = np.stack([np.cos(y), -np.sin(y), "
            f"np.sin(y), np.cos(y)], axis=-1).reshape{expected}"
        )
    return None


def _advice_for_poses(width: int, expected: tuple[int, ...]) -> str | None:
    """Advise on positions with quaternions (7 numbers each), and 3 x 4 matrices (12)."""
    start = f"p = {_reshape_code(width)}; y = np.tile(np.eye(4), (len(p), 1, 1))"
    if width == 7:
        return (
            "Convert a position followed by a quaternion x, y, z, w with: "
            f"{_IMPORT_ROTATION}; {start}; y[:, :3, 3] = p[:, :3]; "
            f"y[:, :3, :3] = Rotation.from_quat(p[:, 3:]).as_matrix(); "
            f"y = y.reshape{expected}"
        )
    if width == 12:
        return (
            f"Add the last row to 3 x 4 matrices with: {start}; "
            f"y[:, :3] = p.reshape(-1, 3, 4); y = y.reshape{expected}"
        )
    return None


def _advice_for_spheres(dim: int, width: int, expected: tuple[int, ...]) -> str | None:
    """Advise on latitudes and longitudes, and on angles."""
    if dim == width == 2:
        return (
            "Convert latitude and longitude, in that order and in degrees, with: "
            f"lat, lon = np.radians({_reshape_code(2)}).T; "
            "y = np.c_[np.cos(lat) * np.cos(lon), "
            f"np.cos(lat) * np.sin(lon), np.sin(lat)].reshape{expected}"
        )
    if dim == width == 1:
        return (
            "Convert angles in radians with: "
            f"y = np.stack([np.cos(y), np.sin(y)], axis=-1).reshape{expected}"
        )
    return None


def _advice_for_coordinates(
    space: Space, shape: tuple[int, ...], expected: tuple[int, ...]
) -> str | None:
    """Advise on points that have the shape of other common coordinates of the space."""
    factor = _base_manifold(space)
    factor_size = math.prod(getattr(factor, "shape", ()))
    n_factor_points = math.prod(expected) // max(factor_size, 1)
    width, remainder = divmod(math.prod(shape), max(n_factor_points, 1))
    if remainder:
        return None
    if isinstance(factor, ROTATION_MATRICES | ROTATION_VECTORS):
        return _advice_for_rotations(factor, width, expected)
    if isinstance(factor, POSES) and factor.n == 3:
        return _advice_for_poses(width, expected)
    if isinstance(factor, Hypersphere) and not factor.intrinsic:
        return _advice_for_spheres(factor.dim, width, expected)
    if isinstance(factor, Grassmannian) and shape[-2:] == (factor.n, factor.p):
        return "Convert bases, as columns, to projectors with: y = y @ np.linalg.pinv(y)"
    if isinstance(factor, Hyperboloid) and shape[-1] == width == factor.dim:
        return (
            "Add the first coordinate with: "
            "y = np.insert(y, 0, np.sqrt(1 + np.sum(np.square(y), axis=-1)), axis=-1)"
        )
    return None


def _advice_for_table(width: int, expected: tuple[int, ...]) -> str | None:
    """Advise on matrices that were given as rows of a table, perhaps after their time."""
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


def _advice_for_shape(
    space: Space, shape: tuple[int, ...], expected: tuple[int, ...]
) -> str:
    """Return what to do about points of the wrong shape."""
    if len(shape) <= _MAX_AXES_TO_REORDER:
        for order in permutations(range(len(shape))):
            if tuple(shape[axis] for axis in order) == expected:
                return f"Reorder the axes with numpy.transpose(points, {order})."
    remedy = None
    if shape[:1] == expected[:1]:
        remedy = _advice_for_coordinates(space, shape, expected)
        if remedy is None and len(shape) == 2:
            remedy = _advice_for_table(shape[1], expected)
    return remedy or "Give one point for each time, and check the space's dimensions."
