"""A smooth frame that travels and turns with the body.

Seen from it, a body that spins moves slowly, and can be smoothed far more.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import as_series
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series
from geomstats_splines._spaces.rolling import running_products
from geomstats_splines._spaces.shapes.configurations import best_rotations

_FEWEST_FRAMES = 20
_LEAST_TURN = 0.15
"""The angle within one bandwidth from which turning matters."""

_LEAST_GAIN = 0.2
"""The share of the squared error that the frame must save."""


@dataclass(frozen=True)
class Pose:
    """A point b of the body is at ``centre + b @ rotation``."""

    centre: Array
    """With two derivatives, shape=[3, n, 1, m]."""
    rotation: Array
    """With two derivatives, shape=[3, n, m, m]."""
    errors: tuple[tuple[Array, float], ...]
    """For the centre and the rotation: the variance that their errors add to a coordinate,
    which broadcasts to [n, k], and their degrees of freedom."""

    def to_body(self, points: Array) -> Array:
        """Return points as the frame sees them."""
        return (points - self.centre[0]) @ self.rotation[0].swapaxes(1, 2)

    def to_world(self, states: Array) -> Array:
        """Undo `to_body` on positions, velocities and accelerations, in place."""
        turn, rate, bend = self.rotation
        states[2] = states[2] @ turn + 2 * states[1] @ rate + states[0] @ bend
        states[1] = states[1] @ turn + states[0] @ rate
        states[0] = states[0] @ turn
        states += self.centre
        return states

    def world_variances(self, variances: Array, gains: Array, df: float) -> Array:
        """Return the variances of `to_world`, given those in the body's frame.

        The ``gains`` are the `derivative_gains` of a spline with these degrees of freedom.
        """
        dim = self.rotation.shape[-1]
        rate, bend = np.sum(self.rotation[1:] ** 2, axis=(2, 3))[..., None] / dim
        position, velocity, acceleration = variances.copy()
        for variance, own_df in self.errors:
            position += variance
            velocity += variance * gains[0] * (own_df / df) ** 2
            acceleration += variance * gains[1] * (own_df / df) ** 4
        acceleration += 4 * rate * velocity + bend * position
        return np.array([position, velocity + rate * position, acceleration])


def _turns(shapes: Array) -> Array:
    """Return the rotations from each centred frame to the next."""
    cross = shapes[:-1].swapaxes(1, 2) @ shapes[1:]
    # Of the rotations that suit landmarks on a line, this takes the smallest.
    nudge = 1e-6 * np.linalg.norm(cross, axis=(1, 2), keepdims=True) + 1e-300
    return best_rotations(cross + nudge * np.eye(shapes.shape[2]))


def _smooth_rotations(
    series: Series, rotations: Array, factor: float
) -> tuple[Array, float]:
    """Return a spline on SO(3) with its two derivatives, and its degrees of freedom."""
    times, weights, dim = series.times, series.weights[:, 0], rotations.shape[1]
    spatial = np.tile(np.eye(3), (len(times), 1, 1))
    spatial[:, :dim, :dim] = rotations
    model = UnwrappingSplineRegressor(SpecialOrthogonal(3), n_intermediate=0, tol=1e-5)
    with warnings.catch_warnings():
        # Any smooth frame will do: the body's own splines take up what it leaves.
        warnings.simplefilter("ignore", UserWarning)
        model.fit(times, spatial, weights)
        if factor != 1 and model.smoothing_:
            model.set_params(smoothing=model.smoothing_ * factor).fit(
                times, spatial, weights
            )
        turn, rate, covariant = (
            to_numpy(f(times)) for f in (model.predict, model.velocity, model.acceleration)
        )
    bend = covariant + rate @ turn.swapaxes(1, 2) @ rate
    return np.array([turn, rate, bend])[..., :dim, :dim], model.df_


def find_pose(
    criterion: Criterion, frames: Series, scales: Array, factor: float, first: float
) -> Pose | None:
    """Return the body's frame, if the motion is easier to smooth in it than outside.

    ``scales`` are the landmarks' noises, at the weights of the frames, and ``first`` is a
    rough lambda for the largest motions.
    """
    times, weights = frames.times, frames.weights
    points, precisions = frames.offsets.reshape(len(times), len(scales), -1), scales**-2
    count, k_landmarks, dim = points.shape
    if count < _FEWEST_FRAMES or k_landmarks < 2 or dim < 2:
        return None
    centroid = (precisions / precisions.sum() @ points)[:, None]
    shapes = (points - centroid) / scales[:, None]
    outside = as_series(times, shapes, weights)
    width = count * (first / weights.sum()) ** (0.5 / criterion.order)  # In frames.
    lag = int(np.clip(width, 1, count // 4))
    angles = np.linalg.norm(_turns(shapes[::lag]) - np.eye(dim), axis=(1, 2)) / np.sqrt(2)
    if np.quantile(angles, 0.9) * width / lag < _LEAST_TURN:
        return None

    try:
        rotations = running_products(np.eye(dim), _turns(shapes))
        rotation, df = _smooth_rotations(frames, rotations, factor)
    except ValueError:  # Half a turn between frames has no direction.
        return None
    inside = as_series(times, shapes @ rotation[0].swapaxes(1, 2), weights)
    before, after = (criterion.best(each, near=first)[1] for each in (outside, inside))
    # A risk counts the noise itself too, which no fit changes.
    noise = np.sum(criterion.excess * (weights > 0)) * (k_landmarks - 1) * dim
    if before - after - dim * (dim - 1) * df < _LEAST_GAIN * (before - noise):
        return None
    scale = precisions.sum() ** -0.5
    centre = as_series(times, centroid / scale, weights)
    smoother = criterion.smoother(centre, factor * criterion.best(centre, near=first)[0])
    arms = np.mean(shapes**2, axis=(0, 2)) * scales**2
    turning = df / weights.sum() * arms / (precisions @ arms)
    errors = (scale**2 * smoother.variance, float(smoother.df[0])), (turning, df)
    return Pose(scale * smoother.smooth(centre), rotation, errors)
