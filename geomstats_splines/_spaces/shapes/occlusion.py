"""Configurations with missing landmarks.

A frame counts through the shape of its visible part, which is compared with the same part
of the fit. Each landmark's unrolled track is smoothed through the frames that show it, and
its value in the others completes them. In a flat space that is exactly the fit to the
visible data. Letting the manifold's penalty alone place hidden landmarks is not stable: in
long gaps it drives them outwards, because that shrinks the rest and its acceleration.
"""

from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import compose, landmark_number, observation, option
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.penalty import BREAK_WIDTH
from geomstats_splines._smoothing.series import FlatPath, Series, linear_seam, squared_norms
from geomstats_splines._spaces.geometry import Observations, Rolling
from geomstats_splines._spaces.shapes.configurations import (
    Configurations,
    best_rotations,
    hide,
    is_singular,
    visible_centroids,
    visible_landmarks,
    within_one,
)

_FAR = 2.0
"""How many times further out than any visible landmark a hidden one may lie."""


def usable_frames(points: Array) -> Array:
    """Tell which frames show enough landmarks to be aligned."""
    visible = visible_landmarks(points)
    centred, counts = within_one(hide(points, visible))[0], visible.sum(axis=1)
    thin = is_singular(centred.swapaxes(1, 2) @ centred) | (counts < 3)
    usable = ~thin | visible.all(axis=1)
    dropped = np.flatnonzero(~usable & (counts > 0))
    if len(dropped):
        warn(
            f"{len(dropped)} observations, from {dropped[0]} on, are skipped: they "
            "cannot be aligned, since their visible landmarks are too few or collinear."
        )
    return usable


def _guessed(
    shapes: Configurations, points: Array, visible: Array, rows: Array, closed: bool
) -> Array:
    """Fill each hidden landmark from a nearby frame, as a first guess."""
    frames = shapes.matrices(points).swapaxes(1, 2)
    first = int(visible.sum(axis=1).argmax())
    latest, known = frames[first].copy(), visible[first].copy()
    filled = np.empty(frames.shape)
    # The last sweep finds every landmark known, if the frames link them at all.
    for i in (
        *range(first, len(frames)),
        *range(len(frames) - 1, -1, -1),
        *range(len(frames)),
        *range(len(frames) if closed else 0),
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
            "Landmark "
            + landmark_number(landmark)
            + f" is never seen together with {shapes.m} of the other "
            "landmarks, so nothing places it among them. Fit those sets separately."
        )
    return shapes.import_points(filled * shapes.scale, rows)


def _closed(velocities: Array, arrival: Array, turn: Array, times: Array) -> Array:
    """Return velocities that bend at the seam as a path does that ends in ``arrival``.

    A periodic spline feels no constant velocity, and no steady acceleration along the axis
    of the path's turn.
    """
    left, values, right = np.linalg.svd(turn.T - np.eye(len(turn)))
    inverse = right.T * np.where(values > 1e-6, 1 / np.maximum(values, 1e-6), 0.0) @ left.T
    constant = (velocities[-1] - arrival) @ inverse
    remainder = arrival + constant @ turn.T - (velocities[-1] + constant)
    middles = (times[1:] + times[:-1])[:, None, None] / 2
    return velocities + constant + remainder * (middles - middles[0])


@dataclass(frozen=True)
class PartlySeenShapes(Observations):
    """Shapes with a channel for each landmark. Hidden landmarks lie at the origin."""

    geometry: Configurations
    visible: Array

    @property
    def seen(self) -> Array:
        """Which landmarks each frame shows."""
        return self.visible

    def logs(self, base: Array) -> Array:
        """Return the horizontal vectors from the base's visible parts to the points."""
        shapes = self.geometry
        part = hide(shapes.matrices(base).swapaxes(1, 2), self.visible).swapaxes(1, 2)
        part = part.reshape(base.shape)
        size = np.sqrt(squared_norms(part))[:, None] if shapes.unit_size else 1.0
        return size * shapes.log(self.points, part / size)

    def guessed(self, closed: bool) -> Array:
        """Take hidden landmarks from nearby frames."""
        return _guessed(self.geometry, self.points, self.visible, self.rows, closed)

    def whole(self, fit: Array) -> Array:
        """Take hidden landmarks from the fit."""
        return self.geometry.exp(self.logs(fit), fit)

    def check_channels(self, least: int) -> None:
        """Refuse landmarks that are seen too seldom to have a path."""
        firsts = np.unique(self.times, return_index=True)[1]
        counts = np.logical_or.reduceat(self.visible, firsts).sum(axis=0)
        for landmark in np.flatnonzero(counts < min(least, len(firsts))):
            how = ("never seen", "seen at only one time", "seen at only two times")
            raise ValueError(
                "Landmark "
                + landmark_number(landmark)
                + f" is {how[counts[landmark]]}, so nothing says how it "
                "moves. Correct its name, or remove it."
            )

    def check_completion(self, path: Array, nodes: Array) -> None:
        """Warn of a hidden landmark that lies far outside the visible ones."""
        fit = self.geometry.matrices(path[nodes]).swapaxes(1, 2)
        squares = squared_norms(fit - visible_centroids(fit, self.visible))
        squares /= np.sum(squares * self.visible, axis=1, keepdims=True) / self.visible.sum(
            axis=1, keepdims=True
        )
        far = ~self.visible & (squares > _FAR**2 * squares[self.visible].max())
        for frame, landmark in np.argwhere(far)[:1]:
            warn(
                compose(
                    "Landmark {landmark} is hidden for so long, around {row}, that its "
                    "track has run far outside the shape. The fit is not reliable there. "
                    "Drop those frames, or use {linear}.",
                    landmark=landmark_number(landmark),
                    row=observation(self.rows[frame]),
                    linear=option("spline", "linear"),
                )
            )

    def channels(self, series: Series, rolling: Rolling) -> Series:
        """Return a flat series for each landmark, which bends as the base path does."""

        def by_landmark(coordinates: Array, nodes: Array | slice) -> Array:
            vectors = rolling.vectors(coordinates[:, 0], nodes)
            return self.geometry.matrices(vectors).swapaxes(1, 2)

        durations = np.diff(series.times)[:, None, None]
        # The jump at a break has no velocity.
        gaps = np.where(durations > 2 * BREAK_WIDTH, durations, np.inf)
        bends = by_landmark(rolling.steps, slice(-1)) / gaps
        bends[1:] -= (by_landmark(rolling.arrivals, slice(1, None)) / gaps)[:-1]
        velocities, seam = np.cumsum(bends, axis=0), None
        if series.seam is not None:
            turn = best_rotations(
                self.geometry.cross(rolling.nodes[-1:], rolling.nodes[:1])
            )[0]
            arrival = by_landmark(rolling.arrivals[-1:], slice(-1, None))[0] / gaps[-1]
            velocities = _closed(velocities, arrival, turn, series.times)
            seam = linear_seam(turn)
        offsets, weights = (
            by_landmark(series.offsets, series.nodes),
            series.weights * self.visible,
        )
        path = FlatPath(durations * velocities)
        return Series(series.times, path, series.nodes, weights, offsets, seam)

    def completed(self, series: Series, rolling: Rolling, smoother: Smoother) -> Series:
        """Move each hidden landmark from the base path to its own smoothed track."""
        tracks = smoother.smooth(self.channels(series, rolling))[0][series.nodes]
        hidden = self.residual_vectors(
            tracks * ~self.visible[..., None], rolling, series.nodes
        )
        hidden = rolling.coordinates(rolling.tangent(hidden, series.nodes), series.nodes)
        return replace(series, offsets=series.offsets + hidden[:, None])

    def residual_vectors(self, residuals: Array, rolling: Rolling, nodes: Array) -> Array:
        """Put the landmarks' offsets back together."""
        return residuals.swapaxes(1, 2).reshape(len(residuals), -1)
