"""Configurations with missing landmarks.

A frame counts through the shape of its visible part, which is compared with the same part
of the fit. Each landmark's unrolled track is smoothed through the frames that show it, and
its value in the others completes them. In a flat space that is exactly the fit to the
visible data. Letting the manifold's penalty alone place hidden landmarks is not stable: in
long gaps it drives them outwards, because that shrinks the rest and its acceleration.
"""

import warnings
from dataclasses import replace
from typing import cast

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.shapes.geometry import (
    ShapeGeometry,
    best_rotations,
    is_singular,
)
from geomstats_splines._smoothing.series import FlatPath, Series, squared_norms
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._unwrapping.geometry import Geometry, Rolling


def visible_landmarks(points: Array) -> Array:
    """Tell which landmarks have all their coordinates, shape=[n, k]."""
    return np.asarray(~np.isnan(points).any(axis=2))


def visible_centroids(points: Array, visible: Array) -> Array:
    """Return the centroids of the visible landmarks, shape=[n, 1, m]."""
    counts = np.maximum(visible.sum(axis=1), 1)[:, None, None]
    return np.where(visible[..., None], points, 0.0).sum(axis=1, keepdims=True) / counts


def hide(points: Array, visible: Array) -> Array:
    """Centre configurations on their visible landmarks, and put the others at zero."""
    return np.where(visible[..., None], points - visible_centroids(points, visible), 0.0)


def usable_frames(points: Array) -> Array:
    """Tell which frames show enough landmarks to be aligned."""
    visible = visible_landmarks(points)
    centred, counts = hide(points, visible), visible.sum(axis=1)
    thin = is_singular(centred.swapaxes(1, 2) @ centred) | (counts < 3)
    usable = ~thin | visible.all(axis=1)
    dropped = np.flatnonzero(~usable & (counts > 0))
    if len(dropped):
        warnings.warn(
            f"{len(dropped)} observations, from {dropped[0]} on, are skipped: they "
            "cannot be aligned, since their visible landmarks are too few or collinear.",
            stacklevel=2,
        )
    return usable


def check_sightings(times: Array, visible: Array) -> None:
    """Refuse landmarks that are seen too seldom to have a path."""
    seen = np.where(visible, times[:, None], np.nan)
    for landmark in np.flatnonzero(~(np.fmax.reduce(seen) > np.fmin.reduce(seen))):
        how = "seen at only one time" if visible[:, landmark].any() else "never seen"
        raise ValueError(
            f"Landmark {landmark} is {how}, so nothing says how it moves. Remove it from "
            "the points and from the space."
        )


def visible_logs(geometry: Geometry, points: Array, visible: Array, base: Array) -> Array:
    """Return the horizontal vectors that take the base's visible parts to the points."""
    shapes = cast(ShapeGeometry, geometry)
    part = hide(shapes.matrices(base).swapaxes(1, 2), visible).swapaxes(1, 2)
    part = part.reshape(base.shape)
    size = np.sqrt(squared_norms(part))[:, None] if shapes.unit_size else 1.0
    return size * shapes.log(points, part / size)


def completed(geometry: Geometry, points: Array, visible: Array, rows: Array) -> Array:
    """Fill each hidden landmark from a nearby frame, as a first guess."""
    shapes = cast(ShapeGeometry, geometry)
    frames = shapes.export(points)
    first = int(visible.sum(axis=1).argmax())
    latest, known = frames[first].copy(), visible[first].copy()
    filled = np.empty_like(frames)
    # The last sweep finds every landmark known, if the frames link them at all.
    for i in (
        *range(first, len(frames)),
        *range(len(frames) - 1, -1, -1),
        *range(len(frames)),
    ):
        shared = known & visible[i]
        if shared.sum() >= shapes.m:
            here, there = frames[i, shared], latest[shared]
            origin, centre = here.mean(axis=0), there.mean(axis=0)
            here, there = here - origin, there - centre
            turn = best_rotations(here.T @ there)
            if shapes.unit_size and here.any() and there.any():
                turn = turn * np.linalg.norm(there) / np.linalg.norm(here)
            latest[visible[i]] = (frames[i, visible[i]] - origin) @ turn + centre
            known |= visible[i]
            latest -= centre
            if shapes.unit_size:
                latest /= np.linalg.norm(latest[known])
        filled[i] = latest
    for landmark in np.flatnonzero(~known):
        raise ValueError(
            f"Landmark {landmark} is never seen together with {shapes.m} of the other "
            "landmarks, so nothing places it among them. Fit those sets separately."
        )
    return shapes.admit(filled, rows)


def landmark_series(series: Series, rolling: Rolling, visible: Array) -> Series:
    """Return a flat series for each landmark, which bends as the base path does."""

    def by_landmark(coordinates: Array, nodes: Array | slice) -> Array:
        vectors = rolling.vectors(coordinates[:, 0], nodes)
        return vectors.reshape(len(vectors), -1, visible.shape[1]).swapaxes(1, 2)

    gaps = np.diff(series.times)[:, None, None]
    bends = by_landmark(rolling.steps, slice(-1)) / gaps
    bends[1:] -= (by_landmark(rolling.arrivals, slice(1, None)) / gaps)[:-1]
    path = FlatPath(gaps * np.cumsum(bends, axis=0))
    offsets = by_landmark(series.offsets, series.nodes)
    return replace(series, path=path, weights=series.weights * visible, offsets=offsets)


def hidden_offsets(
    tracks: Series, smoother: Smoother, rolling: Rolling, visible: Array
) -> Array:
    """Return what the smoothed tracks of the hidden landmarks add to each observation."""
    guesses = smoother.smooth(tracks)[0][tracks.nodes] * ~visible[..., None]
    vectors = rolling.tangent(
        guesses.swapaxes(1, 2).reshape(len(visible), -1), tracks.nodes
    )
    return rolling.coordinates(vectors, tracks.nodes)[:, None]
