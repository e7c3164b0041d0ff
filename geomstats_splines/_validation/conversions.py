"""Points in the forms that users have: scipy's objects, and arrays that need converting."""

import math
from itertools import permutations
from typing import Any

from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from scipy.spatial import transform

from geomstats_splines._base.typing import Space
from geomstats_splines._manifolds.adapters.poses import POSES
from geomstats_splines._manifolds.adapters.rotations import (
    ROTATION_MATRICES,
    ROTATION_VECTORS,
)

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
