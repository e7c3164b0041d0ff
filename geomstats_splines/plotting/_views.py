"""Landmarks and bonds, projected on the page."""

import numpy as np
from matplotlib import colormaps

from geomstats_splines._base.typing import Array


def views_of(configurations: Array, upright: bool = False) -> dict[str, Array]:
    """Return named projections on the page, each of shape [m, 2].

    Plane shapes stay as they are. Others stand on their longest principal axis, and are
    seen from their broad side and after a quarter turn. With ``upright`` the data's own
    axes serve in place of the principal ones.
    """
    ambient_dim = configurations.shape[-1]
    if ambient_dim == 2:
        return {"": np.eye(2)}
    landmarks = configurations.reshape(-1, ambient_dim)
    if upright:
        centred = configurations - np.nanmean(configurations, axis=1, keepdims=True)
        up = int(np.nanvar(centred, axis=(0, 1)).argmax())
        others = [axis for axis in range(3) if axis != up]
        return {f"{'xyz'[a]}-{'xyz'[up]}": np.eye(3)[:, [a, up]] for a in others}
    axes = np.linalg.eigh(landmarks.T @ landmarks)[1].T[::-1]
    largest = axes[np.arange(ambient_dim), np.abs(axes).argmax(axis=1)]
    up, across, depth = (axes * np.sign(largest)[:, None])[:3]
    if ambient_dim == 3:
        depth = np.cross(up, across)
    return {"front": np.c_[across, up], "side": np.c_[depth, up]}


def landmark_colours(count: int) -> Array:
    """Return the paper's rainbow, from red for the first landmark to violet."""
    return colormaps["turbo"](np.linspace(0.92, 0.04, count))
