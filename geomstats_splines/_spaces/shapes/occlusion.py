"""Configurations with missing ("hidden") landmarks.

A frame enters the fit through the shape of its visible landmarks, which is compared with
the same landmarks of the fit. Each landmark's unrolled track is smoothed through the frames
that show it, and its smoothed value is imputed in the others. In a flat space, that is
exactly the fit to the visible data.

Leaving hidden landmarks to the manifold's penalty alone would be unstable. In a long gap it
drives them outwards, because that shrinks the rest of the shape, and so its acceleration.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_opening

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
    centre_on_visible,
    is_singular,
    normalise_entries,
    visible_centroids,
    visible_landmarks,
)

_MIN_VISIBLE = 3
"""Fewer landmarks have no shape."""

# The constants below are judgements.

_NOTABLE_SHARE = 0.02
"""Up to this share of the frames are skipped without a warning, as wholly missing ones are.
They say nothing of the shape, and so few cost the fit 1% of its precision."""

_MAX_IMPUTED_RADIUS = 2.0
"""An imputed landmark is implausible if it lies this many times as far out as any seen."""

_MIN_IMPLAUSIBLE_RUN = 3
"""The consecutive frames in which it must be so, for a warning.

In a single frame, the few visible landmarks may just happen to lie close together.
"""

_FIXED_AXIS = 1e-6
"""A rotation that moves a unit vector by less than this leaves it fixed."""


def usable_frames(points: Array) -> Array:
    """Tell which frames show enough landmarks to be aligned, and warn if many do not."""
    visible = visible_landmarks(points)
    counts = visible.sum(axis=1)
    centred = normalise_entries(centre_on_visible(points, visible))
    is_degenerate = is_singular(centred.swapaxes(1, 2) @ centred) | (counts < _MIN_VISIBLE)
    # A degenerate frame that is complete is an error, which is raised when it is imported.
    usable = ~is_degenerate | visible.all(axis=1)
    dropped = np.flatnonzero(~usable & (counts > 0))
    if len(dropped) > _NOTABLE_SHARE * len(points):
        warn(
            f"{len(dropped)} observations, from {dropped[0]} on, are skipped: they "
            "cannot be aligned, since their visible landmarks are too few or collinear."
        )
    return usable


@dataclass(frozen=True)
class IncompleteShapes(Observations):
    """Shapes with a channel for each landmark. Hidden landmarks lie at the origin."""

    geometry: Configurations
    visible: Array
    """Which landmarks each frame shows, shape=[n, k]."""

    @property
    def seen(self) -> Array:
        """Which landmarks each frame shows."""
        return self.visible

    def logs(self, base: Array) -> Array:
        """Return the horizontal vectors from the bases' visible parts to the points."""
        shapes = self.geometry
        parts = centre_on_visible(shapes.by_landmark(base), self.visible)
        parts = parts.swapaxes(1, 2).reshape(base.shape)
        sizes = np.sqrt(squared_norms(parts))[:, None] if shapes.unit_size else 1.0
        return sizes * shapes.log(self.points, parts / sizes)

    def initial_points(self, closed: bool) -> Array:
        """Return the shapes, with each hidden landmark taken from a nearby frame."""
        shapes = self.geometry
        filled = _fill_from_neighbours(shapes, self.points, self.visible, closed)
        return shapes.import_points(filled * shapes.scale, self.rows)

    def whole(self, fit: Array) -> Array:
        """Return the shapes, with each hidden landmark taken from the fit."""
        return self.geometry.exp(self.logs(fit), fit)

    def check_channels(self, least: int) -> None:
        """Refuse a landmark that is seen at too few distinct times to have a path."""
        _, firsts = np.unique(self.times, return_index=True)
        counts = np.logical_or.reduceat(self.visible, firsts).sum(axis=0)
        too_rare = np.flatnonzero(counts < min(least, len(firsts)))
        if len(too_rare):
            landmark = too_rare[0]
            how_often = ("never seen", "seen at only one time", "seen at only two times")
            raise ValueError(
                "Landmark "
                + landmark_number(landmark)
                + f" is {how_often[counts[landmark]]}, so nothing says how it "
                "moves. Correct its name, or remove it."
            )

    def check_imputation(self, path: Array, nodes: Array) -> None:
        """Warn of an imputed landmark that stays far outside the visible ones."""
        visible = self.visible
        fit = self.geometry.by_landmark(path[nodes])
        squared_radii = squared_norms(fit - visible_centroids(fit, visible))
        squared_radii /= np.mean(squared_radii, axis=1, where=visible, keepdims=True)
        limit = _MAX_IMPUTED_RADIUS**2 * squared_radii[visible].max()
        is_far = ~visible & (squared_radii > limit)
        stays_far = binary_opening(is_far, np.ones((_MIN_IMPLAUSIBLE_RUN, 1)))
        if stays_far.any():
            frame, landmark = np.argwhere(stays_far)[0]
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
        """Return a flat series for each landmark.

        Transport mixes the landmarks. So each channel gets a flat path instead, whose
        velocity changes at each node as that landmark's does on the base path.
        """

        def by_landmark(coordinates: Array, nodes: Array | slice) -> Array:
            return self.geometry.by_landmark(rolling.vectors(coordinates[:, 0], nodes))

        durations = np.diff(series.times)[:, None, None]
        # The jump at a break has no velocity.
        gaps = np.where(durations > 2 * BREAK_WIDTH, durations, np.inf)
        # At each node: the velocity that leaves it, less the velocity that arrives.
        changes = by_landmark(rolling.steps, slice(-1)) / gaps
        changes[1:] -= (by_landmark(rolling.arrivals, slice(1, None)) / gaps)[:-1]
        velocities = np.cumsum(changes, axis=0)

        seam = None
        if series.seam is not None:
            cross = self.geometry.cross(rolling.nodes[-1:], rolling.nodes[:1])
            holonomy = best_rotations(cross)[0]
            arrival = by_landmark(rolling.arrivals[-1:], slice(-1, None))[0] / gaps[-1]
            velocities = _close_velocities(velocities, arrival, holonomy, series.times)
            seam = linear_seam(holonomy)

        path = FlatPath(durations * velocities)
        offsets = by_landmark(series.offsets, series.nodes)
        weights = series.weights * self.visible
        return Series(series.times, path, series.nodes, weights, offsets, seam)

    def completed(self, series: Series, rolling: Rolling, smoother: Smoother) -> Series:
        """Move each hidden landmark from the base path to its own smoothed track."""
        nodes = series.nodes
        tracks = smoother.smooth(self.channels(series, rolling))[0][nodes]
        moves = self.residual_vectors(tracks * ~self.visible[..., None], rolling, nodes)
        moves = rolling.coordinates(rolling.tangent(moves, nodes), nodes)
        return replace(series, offsets=series.offsets + moves[:, None])

    def residual_vectors(self, residuals: Array, rolling: Rolling, nodes: Array) -> Array:
        """Join the landmarks' residuals, shape=[n, k, m], into vectors."""
        return residuals.swapaxes(1, 2).reshape(len(residuals), -1)


def _fill_from_neighbours(
    shapes: Configurations, points: Array, visible: Array, closed: bool
) -> Array:
    """Return complete configurations, shape=[n, k, m], as a first guess.

    A running configuration holds the latest known position of every landmark. Each frame in
    turn is superimposed on it, and updates the landmarks that it shows.
    """
    frames = shapes.by_landmark(points)
    count = len(frames)
    fullest = int(visible.sum(axis=1).argmax())
    running = frames[fullest].copy()
    known = visible[fullest].copy()
    # After a sweep to the end and one back, every landmark that is linked at all is known.
    order = [*range(fullest, count), *reversed(range(count)), *range(count)]
    if closed:
        order += range(count)

    filled = np.empty(frames.shape)
    for row in order:
        shared = known & visible[row]
        if shared.sum() >= shapes.m:
            source, target = frames[row, shared], running[shared]
            source_centroid, target_centroid = source.mean(axis=0), target.mean(axis=0)
            source, target = source - source_centroid, target - target_centroid
            transform = best_rotations(source.T @ target)
            if shapes.unit_size and source.any() and target.any():
                transform = transform * np.linalg.norm(target) / np.linalg.norm(source)
            shown = frames[row, visible[row]]
            running[visible[row]] = (shown - source_centroid) @ transform + target_centroid
            known |= visible[row]
            # Keep the running configuration from drifting in position and size.
            running -= target_centroid
            if shapes.unit_size:
                running /= np.linalg.norm(running[known])
        filled[row] = running

    if not known.all():
        raise ValueError(
            "Landmark "
            + landmark_number(np.flatnonzero(~known)[0])
            + f" is never seen together with {shapes.m} of the other "
            "landmarks, so nothing places it among them. Fit those sets separately."
        )
    return filled


def _close_velocities(
    velocities: Array, arrival: Array, holonomy: Array, times: Array
) -> Array:
    """Return the flat velocities, adjusted to change at the seam as the base path's do.

    The base path ends with the velocity ``arrival``, and the rotation R = ``holonomy``
    takes it across the seam. So the last flat velocity must become ``arrival + c R.T``,
    where the constant c is added to all. No c changes the part along the axis of R, so a
    steady acceleration makes up that. A periodic spline is blind to both additions.
    """
    left, values, right = np.linalg.svd(holonomy.T - np.eye(len(holonomy)))
    reciprocals = np.where(values > _FIXED_AXIS, 1 / np.maximum(values, _FIXED_AXIS), 0.0)
    pseudo_inverse = right.T * reciprocals @ left.T
    constant = (velocities[-1] - arrival) @ pseudo_inverse
    along_axis = arrival + constant @ holonomy.T - (velocities[-1] + constant)
    midpoints = (times[1:] + times[:-1])[:, None, None] / 2
    return velocities + constant + along_axis * (midpoints - midpoints[0])
