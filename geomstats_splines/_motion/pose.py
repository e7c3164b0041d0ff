"""A smooth frame of reference that travels and turns with the body.

A landmark at b(t) in the body's frame is at

    x(t) = centre(t) + b(t) @ rotation(t)

in the laboratory. If the body spins, b changes far more slowly than x, and can be smoothed
more. The centre is a spline through the weighted centroid. The rotation is a spline on
SO(3) (Kim, Dryden, Le and Severn 2021) through the Procrustes rotations from each frame to
the next, accumulated. The frame is used only if it lowers the estimated error of the fit.

The constants are judgements; see the package's docstring.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import as_series
from geomstats_splines._motion.tracks import TINY_DIVISOR
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series
from geomstats_splines._spaces.rolling import running_products
from geomstats_splines._spaces.shapes.configurations import best_rotations

_MIN_FRAMES = 20
"""A shorter recording is smoothed in the laboratory's frame."""

_MIN_ANGLE = 0.15
"""Turning matters from this angle, in radians, within one bandwidth of the smoother."""

_ANGLE_QUANTILE = 0.9
"""The quantile over time of the rate of turning that must reach that angle."""

_MIN_STEPS = 4
"""The rate of turning is measured at a lag that divides the recording at least so often."""

_MIN_GAIN = 0.2
"""The share of the fit's squared error that the body's frame must save."""

_PROCRUSTES_RIDGE = 1e-6
"""A relative ridge on the cross products. Landmarks on a line do not determine a rotation,
and the ridge then selects the smallest."""

_ROTATION_TOLERANCE = 1e-5
"""The tolerance of the spline on SO(3). It can be loose, since any smooth frame will do."""


class PoseError(NamedTuple):
    """The error of the fitted centre, or of the fitted rotation.

    Attributes
    ----------
    variance : array
        What it adds to the variance of a landmark's coordinate; broadcasts to [n, k].
    df : float
        The degrees of freedom of its spline.
    """

    variance: Array
    df: float


@dataclass(frozen=True)
class Pose:
    """The body's frame at the nodes.

    Attributes
    ----------
    centre : array, shape=[3, n, 1, m]
        With its first two derivatives.
    rotation : array, shape=[3, n, m, m]
        With its first two derivatives.
    errors : tuple of PoseError
        Of the centre and of the rotation.
    """

    centre: Array
    rotation: Array
    errors: tuple[PoseError, PoseError]

    def to_body(self, points: Array) -> Array:
        """Return the coordinates of points in the body's frame, shape=[n, k, m]."""
        return (points - self.centre[0]) @ self.rotation[0].swapaxes(1, 2)

    def to_world(self, states: Array) -> Array:
        """Undo `to_body` on positions, velocities and accelerations, in place."""
        rotation, first, second = self.rotation  # The derivatives, for the product rule.
        states[2] = states[2] @ rotation + 2 * states[1] @ first + states[0] @ second
        states[1] = states[1] @ rotation + states[0] @ first
        states[0] = states[0] @ rotation
        states += self.centre
        return states

    def world_variances(self, variances: Array, ratios: Array, df: float) -> Array:
        """Return the variances of `to_world`, shape=[3, n, k], from those in the body.

        The ``ratios`` are the `derivative_variance_ratios` of a spline with ``df`` degrees
        of freedom. The variance of a derivative of order p grows as ``df ** (2 * p)``.
        """
        position, velocity, acceleration = variances.copy()
        for error in self.errors:
            position += error.variance
            velocity += error.variance * ratios[0] * (error.df / df) ** 2
            acceleration += error.variance * ratios[1] * (error.df / df) ** 4

        # The terms of the product rule are treated as uncorrelated.
        dim = self.rotation.shape[-1]
        first, second = np.sum(self.rotation[1:] ** 2, axis=(2, 3))[..., None] / dim
        acceleration += 2**2 * first * velocity + second * position
        return np.array([position, velocity + first * position, acceleration])


def estimate_pose(
    criterion: Criterion,
    frames: Series,
    noise_sds: Array,
    smoothing_factor: float,
    pilot_smoothing: float,
) -> Pose | None:
    """Return the body's frame, or None if the motion is no easier to smooth in it.

    Parameters
    ----------
    criterion : Criterion
        Mallows' estimate of the risk.
    frames : Series
        Complete frames, as `as_series` gives them.
    noise_sds : array, shape=[k]
        Each landmark's noise at weight 1.
    smoothing_factor : float
        The user's factor on every lambda.
    pilot_smoothing : float
        A rough lambda for the largest motions.
    """
    times = frames.times
    weights = frames.weights
    points = frames.offsets.reshape(len(times), len(noise_sds), -1)
    n_nodes, k_landmarks, dim = points.shape
    if n_nodes < _MIN_FRAMES or k_landmarks < 2 or dim < 2:
        return None
    precisions = noise_sds**-2
    centroid = (precisions / precisions.sum() @ points)[:, None]
    centred = (points - centroid) / noise_sds[:, None]

    # The bandwidth of the equivalent kernel (Silverman 1984), in frames.
    bandwidth = n_nodes * (pilot_smoothing / weights.sum()) ** (0.5 / criterion.order)
    if _angle_turned(centred, bandwidth) < _MIN_ANGLE:
        return None
    try:
        rotations = running_products(np.eye(dim), _step_rotations(centred))
        rotation, rotation_df = _smooth_rotations(frames, rotations, smoothing_factor)
    except ValueError:  # Half a turn between two frames has no direction.
        return None

    in_world = as_series(times, centred, weights)
    in_body = as_series(times, centred @ rotation[0].swapaxes(1, 2), weights)
    _, world_risk = criterion.best(in_world, near=pilot_smoothing)
    _, body_risk = criterion.best(in_body, near=pilot_smoothing)
    # Mallows' penalty is twice the degrees of freedom of the dim (dim - 1) / 2 angles.
    gain = world_risk - body_risk - dim * (dim - 1) * rotation_df
    # A risk of prediction includes the noise itself, which no fit can lower.
    noise = np.sum(criterion.excess * (weights > 0)) * (k_landmarks - 1) * dim
    if gain < _MIN_GAIN * (world_risk - noise):
        return None

    centroid_sd = precisions.sum() ** -0.5
    centre = as_series(times, centroid / centroid_sd, weights)
    smoothing, _ = criterion.best(centre, near=pilot_smoothing)
    smoother = criterion.smoother(centre, smoothing_factor * smoothing)
    centre_error = PoseError(centroid_sd**2 * smoother.variance, float(smoother.df[0]))

    # An error of the angle moves a landmark in proportion to its distance from the centre.
    squared_radii = np.mean(centred**2, axis=(0, 2)) * noise_sds**2
    variance = rotation_df / weights.sum() * squared_radii / (precisions @ squared_radii)
    errors = centre_error, PoseError(variance, rotation_df)
    return Pose(centroid_sd * smoother.smooth(centre), rotation, errors)


def _step_rotations(centred: Array) -> Array:
    """Return the Procrustes rotation from each centred frame to the next."""
    cross_products = centred[:-1].swapaxes(1, 2) @ centred[1:]
    sizes = np.linalg.norm(cross_products, axis=(1, 2), keepdims=True)
    ridge = _PROCRUSTES_RIDGE * sizes + TINY_DIVISOR
    return best_rotations(cross_products + ridge * np.eye(centred.shape[2]))


def _angle_turned(centred: Array, n_frames: float) -> float:
    """Return the angle by which the body turns in so many frames, when it turns fast."""
    lag = int(np.clip(n_frames, 1, len(centred) // _MIN_STEPS))
    rotations = _step_rotations(centred[::lag])
    # For a small angle, a rotation differs from the identity by sqrt(2) times that angle.
    identity = np.eye(centred.shape[2])
    angles = np.linalg.norm(rotations - identity, axis=(1, 2)) / np.sqrt(2)
    return np.quantile(angles, _ANGLE_QUANTILE) * n_frames / lag


def _smooth_rotations(
    frames: Series, rotations: Array, smoothing_factor: float
) -> tuple[Array, float]:
    """Return a spline on SO(3) with its two derivatives, and its degrees of freedom."""
    times = frames.times
    weights = frames.weights[:, 0]
    dim = rotations.shape[1]
    spatial = np.tile(np.eye(3), (len(times), 1, 1))  # Planar rotations are embedded.
    spatial[:, :dim, :dim] = rotations
    model = UnwrappingSplineRegressor(
        SpecialOrthogonal(3), n_intermediate=0, tol=_ROTATION_TOLERANCE
    )
    with warnings.catch_warnings():
        # A poor frame does no harm: the splines in the body's frame fit what it leaves.
        warnings.simplefilter("ignore", UserWarning)
        model.fit(times, spatial, weights)
        if smoothing_factor != 1 and model.smoothing_:
            model.set_params(smoothing=model.smoothing_ * smoothing_factor)
            model.fit(times, spatial, weights)
        rotation = to_numpy(model.predict(times))
        first = to_numpy(model.velocity(times))
        covariant_second = to_numpy(model.acceleration(times))
    second = covariant_second + first @ rotation.swapaxes(1, 2) @ first
    return np.array([rotation, first, second])[..., :dim, :dim], model.df_
