"""Paths in 3D shape space whose truth is known.

A walking stick figure whose true motion is known.
"""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import check_size, is_amount, is_count, require
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._spaces.shapes.geometry import ShapeGeometry

_SEGMENT_LENGTHS = 0.47, 0.75, 0.54
_STEPS_PER_SEGMENT = 5


def make_geodesic_segments(
    sigma: float = 0.05, noise: str = "gaussian", random_state: Any = None
) -> tuple[Array, Tensor, Tensor]:
    """Simulate the supplement of Kim, Dryden, Le and Severn.

    Sixteen shapes of 8 landmarks in 3D lie on three geodesic segments, of lengths 0.47,
    0.75 and 0.54. The paper does not give its four corners, so they are drawn at random.

    Parameters
    ----------
    sigma : float
        Standard deviation of the noise on each coordinate of configurations of size 1.
    noise : {"gaussian", "t3"}
        Its distribution; "t3" is Student's, with three degrees of freedom.
    random_state : int or numpy.random.Generator, optional
        One seed gives the same truth at every noise.

    Returns
    -------
    times : array, shape=[16]
    observed, truth : arrays, shape=[16, 8, 3]
    """
    require(noise in ("gaussian", "t3"), "noise", '"gaussian" or "t3"', noise)
    require(0 <= sigma < np.inf, "sigma", "a number from 0", sigma)
    rng = np.random.default_rng(random_state)
    corners = rng.normal(size=(len(_SEGMENT_LENGTHS) + 1, 8, 3))
    geometry = ShapeGeometry(corners, True, None, "rk4")
    first, *goals = geometry.import_points(corners)[:, None]
    path = [first]
    for goal, length in zip(goals, _SEGMENT_LENGTHS, strict=True):
        start = path[-1]
        heading = geometry.log(goal, start)
        step = length / _STEPS_PER_SEGMENT * heading / np.linalg.norm(heading)
        path += [geometry.exp((i + 1) * step, start) for i in range(_STEPS_PER_SEGMENT)]
    truth = geometry.export(np.concatenate(path))
    if noise == "t3":
        errors = rng.standard_t(3, size=truth.shape) / np.sqrt(3)
    else:
        errors = rng.normal(size=truth.shape)
    return (
        np.arange(len(truth), dtype=float),
        to_backend(truth + sigma * errors),
        to_backend(truth),
    )


def make_winding_path(
    n_frames: int = 60,
    k_landmarks: int = 8,
    angle: float = 8.0,
    noise: float = 0.15,
    random_state: Any = None,
) -> tuple[Array, Tensor, Tensor]:
    """Simulate a smooth path that winds far through 3D shape space.

    Each landmark traces a Lissajous figure of its own, in a random plane.

    Parameters
    ----------
    n_frames, k_landmarks : int
    angle : float
        The phase, in radians, through which the figures run.
    noise : float
        Root mean square norm of the Gaussian noise on configurations of size 1.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    times : array, shape=[n_frames]
        Equally spaced in [0, 1].
    observed, truth : arrays, shape=[n_frames, k_landmarks, 3]
    """
    require(is_count(n_frames, 2), "n_frames", "an integer from 2", n_frames)
    require(is_count(k_landmarks, 4), "k_landmarks", "an integer from 4", k_landmarks)
    check_size(n_frames, 3 * k_landmarks, "frames", "Ask for fewer.")
    rng = np.random.default_rng(random_state)
    times = np.linspace(0.0, 1.0, n_frames)
    waves = np.c_[
        np.cos(angle * times), np.sin(1.3 * angle * times), np.full(n_frames, 0.6)
    ]
    truth = np.tensordot(waves, rng.normal(size=(3, k_landmarks, 3)), axes=1)
    truth -= truth.mean(axis=1, keepdims=True)
    truth /= np.linalg.norm(truth, axis=(1, 2), keepdims=True)
    errors = rng.normal(scale=noise / np.sqrt(truth[0].size), size=truth.shape)
    return times, to_backend(truth + errors), to_backend(truth)


_LANDMARKS = 17


def make_walker(
    n_frames: int = 300,
    frame_rate: float = 60.0,
    noise: float = 0.01,
    random_state: Any = None,
) -> tuple[Array, Tensor, Tensor]:
    """Simulate the 17 joints of a person who walks along a winding path.

    The bones are rigid, and no two strides are quite alike. Units are metres and seconds,
    and z points up. The landmarks are

    - 0 to 2: pelvis, neck, head;
    - 3 to 6 on the left, and 7 to 10 on the right: hip, knee, ankle, toe;
    - 11 to 13 on the left, and 14 to 16 on the right: shoulder, elbow, wrist.

    Parameters
    ----------
    n_frames : int
    frame_rate : float
        Frames a second.
    noise : float
        Standard deviation of the Gaussian noise on each coordinate.
    random_state : int or numpy.random.Generator, optional
        One seed gives the same walk at every noise.

    Returns
    -------
    times : array, shape=[n_frames]
    observed, truth : arrays, shape=[n_frames, 17, 3]
    """
    require(is_count(n_frames, 2), "n_frames", "an integer from 2", n_frames)
    positive = is_amount(frame_rate) and 0 < frame_rate < np.inf
    require(positive, "frame_rate", "a positive number", frame_rate)
    require(is_amount(noise) and noise < np.inf, "noise", "a number from 0", noise)
    check_size(n_frames, 3 * _LANDMARKS, "frames", "Ask for fewer.")
    rng = np.random.default_rng(random_state)
    times = np.arange(n_frames) / frame_rate
    truth = _walk(times, rng)
    observed = truth + noise * rng.normal(size=truth.shape)
    return times, to_backend(observed), to_backend(truth)


def _walk(times: Array, rng: np.random.Generator) -> Array:
    def wander(size: float) -> Array:
        """Return a slow, irregular wave."""
        rates, phases = rng.uniform(0.3, 2.0, 3), rng.uniform(0, 2 * np.pi, 3)
        return size * np.sin(np.outer(times, rates) + phases).mean(axis=1)

    def turn(axis: int, angles: Array) -> Rotation:
        return Rotation.from_rotvec(np.outer(angles, np.eye(3)[axis]))

    def pulse(phase: Array, sharpness: float) -> Array:
        return np.exp(sharpness * (np.cos(phase) - 1))

    stride = 2 * np.pi * rng.uniform(0.85, 1.0) * times + rng.uniform(0, 7) + wander(0.5)
    # The path is a circle whose radius breathes.
    bearing, radius = 0.3 * times + rng.uniform(0, 7), 4 + wander(0.4)
    height = 0.92 - 0.02 * np.cos(2 * stride - np.pi)
    pelvis = np.c_[radius * np.cos(bearing), radius * np.sin(bearing), height]
    heading = bearing + np.pi / 2 + wander(0.15)
    hips = turn(2, heading - 0.12 * np.sin(stride))
    chest = turn(2, heading + 0.1 * np.sin(stride)) * turn(1, 0.06 + wander(0.06))
    neck = pelvis + chest.apply([0, 0, 0.55])
    head = neck + (chest * turn(1, wander(0.3))).apply([0.02, 0, 0.2])

    legs, arms = [], []
    for side, phase in (1, stride), (-1, stride + np.pi):
        thigh = hips * turn(1, -0.15 - (0.4 + wander(0.06)) * np.sin(phase))
        shank = thigh * turn(1, 0.1 + pulse(phase - 0.1, 3) + 0.25 * pulse(phase - 2.4, 6))
        foot = shank * turn(1, 0.45 * pulse(phase + 0.9, 10) - 0.1)
        hip = pelvis + hips.apply([0, 0.1 * side, -0.04])
        knee = hip + thigh.apply([0, 0, -0.42])
        ankle = knee + shank.apply([0, 0, -0.41])
        legs += [hip, knee, ankle, ankle + foot.apply([0.16, 0, -0.05])]

        upper = chest * turn(1, (0.35 + wander(0.15)) * np.sin(phase))
        lower = upper * turn(1, -0.5 + 0.25 * np.sin(phase - 0.4) + wander(0.2))
        shoulder = neck + chest.apply([0, 0.19 * side, -0.05])
        elbow = shoulder + upper.apply([0, 0.03 * side, -0.29])
        arms += [shoulder, elbow, elbow + lower.apply([0, 0, -0.26])]
    return np.stack([pelvis, neck, head, *legs, *arms], axis=1)
