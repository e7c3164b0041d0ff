"""Unit vectors whose sign means nothing, and changes from one observation to the next.

The quaternions q and -q are one rotation, and a fibre or an eigenvector has two ends. To
the sphere those are different points, and a curve through both makes a false turn.
"""

import numpy as np
from scipy.ndimage import median_filter

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array

_CALM = 0.25
"""Radians between neighbours. Coarser series reach the far side by themselves."""

_ALIGN = (
    "y[1:] *= np.cumprod(np.sign(np.sum(y[1:] * y[:-1], axis={0}, keepdims=True)), axis=0)"
)


def sign_changes(paths: Array) -> Array:
    """Tell which steps of paths, [n, n_paths, size], end just opposite their start.

    With the sign restored, such a step is not much longer than the steps around it.
    """
    cosines = np.einsum("nki,nki->nk", paths[1:], paths[:-1])
    if len(cosines) < 3 or cosines.min() > -0.5:
        return np.zeros(len(cosines), dtype=bool)
    restored = np.arccos(np.minimum(np.abs(cosines), 1.0))
    usual = median_filter(restored, (9, 1), mode="mirror")
    usual = np.maximum(usual, np.median(restored, axis=0))
    # On the sphere of quaternions, a change of sign is likelier than a leap of 120 degrees.
    reach = np.pi / 3 if paths.shape[2] == 4 else np.clip(4 * usual, 0.01, np.pi / 3)
    return np.any((cosines < 0) & (restored < reach) & (usual < _CALM), axis=1)


def warn_of_sign_changes(paths: Array, rows: Array, axis: int = -1) -> None:
    """Warn once of all sign changes; ``axis`` is that of a vector in the user's points."""
    found = np.flatnonzero(sign_changes(paths))
    if not len(found):
        return
    first, second = rows[found[0] : found[0] + 2]
    others = f" (and {len(found) - 1} more times)" if len(found) > 1 else ""
    advice = "If these are axes, whose sign means nothing,"
    if paths.shape[2] == 4 and axis == -1:
        advice = (
            "If these are quaternions, q and -q are one rotation: fit "
            "scipy.spatial.transform.Rotation.from_quat(y) on SpecialOrthogonal(3). Or"
        )
    warn(
        f"The sign seems to change between observations {first} and {second}{others}, and "
        f"the curve will make a false turn there. {advice} sort the rows by time, drop any "
        f"NaN, and align their signs with {_ALIGN.format(axis)}"
    )
