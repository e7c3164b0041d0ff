"""Simulations whose truth is known: two paths in shape space, and a walking figure."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import check_size, is_count, is_nonnegative, require
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._spaces.shapes.geometry import ShapeGeometry

# The design of the simulation in the supplement of Kim, Dryden, Le and Severn (2021).
_SEGMENT_LENGTHS = 0.47, 0.75, 0.54
_STEPS_PER_SEGMENT = 5
_SEGMENT_LANDMARKS = 8
_STUDENT_DF = 3

_LISSAJOUS_RATIO = 1.3
"""The ratio of a winding path's two frequencies. It is arbitrary, but keeps the path from
closing after one turn."""

_LISSAJOUS_OFFSET = 0.6
"""The size of the constant configuration about which it winds, relative to the waves."""

_WALKER_LANDMARKS = 17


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
    corners = rng.normal(size=(len(_SEGMENT_LENGTHS) + 1, _SEGMENT_LANDMARKS, 3))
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
        variance = _STUDENT_DF / (_STUDENT_DF - 2)
        errors = rng.standard_t(_STUDENT_DF, size=truth.shape) / np.sqrt(variance)
    else:
        errors = rng.normal(size=truth.shape)
    times = np.arange(len(truth), dtype=float)
    return times, to_backend(truth + sigma * errors), to_backend(truth)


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
    waves = np.column_stack(
        [
            np.cos(angle * times),
            np.sin(_LISSAJOUS_RATIO * angle * times),
            np.full(n_frames, _LISSAJOUS_OFFSET),
        ]
    )
    truth = np.tensordot(waves, rng.normal(size=(3, k_landmarks, 3)), axes=1)
    truth -= truth.mean(axis=1, keepdims=True)
    truth /= np.linalg.norm(truth, axis=(1, 2), keepdims=True)
    errors = rng.normal(scale=noise / np.sqrt(truth[0].size), size=truth.shape)
    return times, to_backend(truth + errors), to_backend(truth)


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
    is_positive = is_nonnegative(frame_rate) and 0 < frame_rate < np.inf
    require(is_positive, "frame_rate", "a positive number", frame_rate)
    require(is_nonnegative(noise) and noise < np.inf, "noise", "a number from 0", noise)
    check_size(n_frames, 3 * _WALKER_LANDMARKS, "frames", "Ask for fewer.")
    rng = np.random.default_rng(random_state)
    times = np.arange(n_frames) / frame_rate
    truth = _walk(times, rng)
    observed = truth + noise * rng.normal(size=truth.shape)
    return times, to_backend(observed), to_backend(truth)


# The walker's anatomy, in metres. Each vector goes from a joint to the next, for the left
# side of a figure that stands upright: x points forwards, y to the left, and z up.
_PELVIS_TO_NECK = 0, 0, 0.55
_NECK_TO_HEAD = 0.02, 0, 0.2
_PELVIS_TO_HIP = 0, 0.1, -0.04
_HIP_TO_KNEE = 0, 0, -0.42
_KNEE_TO_ANKLE = 0, 0, -0.41
_ANKLE_TO_TOE = 0.16, 0, -0.05
_NECK_TO_SHOULDER = 0, 0.19, -0.05
_SHOULDER_TO_ELBOW = 0, 0.03, -0.29
_ELBOW_TO_WRIST = 0, 0, -0.26

_STRIDE_FREQUENCIES = 0.85, 1.0
"""The range of strides a second."""

_DRIFT_FREQUENCIES = 0.3, 2.0
"""The range, in radians a second, of the slow waves that make each stride differ."""

_N_DRIFT_WAVES = 3
"""The sine waves in each of them."""

_MAX_START_PHASE = 7
"""The stride and the path start at random phases up to this, a little over one turn."""


def _pitch(angles: Array) -> Rotation:
    """Return rotations about the left-right axis, as in the flexion of a joint."""
    return Rotation.from_rotvec(np.outer(angles, [0.0, 1.0, 0.0]))


def _yaw(angles: Array) -> Rotation:
    """Return rotations about the vertical axis."""
    return Rotation.from_rotvec(np.outer(angles, [0.0, 0.0, 1.0]))


def _pulse(phase: Array, sharpness: float) -> Array:
    """Return a periodic bump of height 1 at phase 0, shaped like a von Mises density."""
    return np.exp(sharpness * (np.cos(phase) - 1))


def _walk(times: Array, rng: np.random.Generator) -> Array:
    """Return the true joints of the walker, shape=[len(times), 17, 3].

    The numbers in the formulas are the means, amplitudes and phases of a plausible gait, in
    metres and radians. They are invented, not measured.
    """

    def drift(amplitude: float) -> Array:
        """Return a slow, irregular wave. Each call draws a new one."""
        frequencies = rng.uniform(*_DRIFT_FREQUENCIES, _N_DRIFT_WAVES)
        phases = rng.uniform(0, 2 * np.pi, _N_DRIFT_WAVES)
        return amplitude * np.sin(np.outer(times, frequencies) + phases).mean(axis=1)

    stride_frequency = rng.uniform(*_STRIDE_FREQUENCIES)
    first_phase = rng.uniform(0, _MAX_START_PHASE)
    stride_phase = 2 * np.pi * stride_frequency * times + first_phase + drift(0.5)

    # The pelvis follows a circle of slowly varying radius, and rises twice in a stride.
    bearing = 0.3 * times + rng.uniform(0, _MAX_START_PHASE)
    radius = 4 + drift(0.4)
    height = 0.92 - 0.02 * np.cos(2 * stride_phase - np.pi)
    pelvis = np.column_stack([radius * np.cos(bearing), radius * np.sin(bearing), height])

    # The hips and the chest twist against each other.
    heading = bearing + np.pi / 2 + drift(0.15)
    hips = _yaw(heading - 0.12 * np.sin(stride_phase))
    chest = _yaw(heading + 0.1 * np.sin(stride_phase)) * _pitch(0.06 + drift(0.06))
    neck = pelvis + chest.apply(_PELVIS_TO_NECK)
    head = neck + (chest * _pitch(drift(0.3))).apply(_NECK_TO_HEAD)

    legs = []
    arms = []
    for side, phase in (1, stride_phase), (-1, stride_phase + np.pi):
        mirror = np.array([1, side, 1])
        hip_angle = -0.15 - (0.4 + drift(0.06)) * np.sin(phase)
        knee_angle = 0.1 + _pulse(phase - 0.1, 3) + 0.25 * _pulse(phase - 2.4, 6)
        ankle_angle = 0.45 * _pulse(phase + 0.9, 10) - 0.1
        thigh = hips * _pitch(hip_angle)
        shank = thigh * _pitch(knee_angle)
        foot = shank * _pitch(ankle_angle)
        hip = pelvis + hips.apply(mirror * _PELVIS_TO_HIP)
        knee = hip + thigh.apply(_HIP_TO_KNEE)
        ankle = knee + shank.apply(_KNEE_TO_ANKLE)
        toe = ankle + foot.apply(_ANKLE_TO_TOE)
        legs += [hip, knee, ankle, toe]

        shoulder_angle = (0.35 + drift(0.15)) * np.sin(phase)
        elbow_angle = -0.5 + 0.25 * np.sin(phase - 0.4) + drift(0.2)
        upper_arm = chest * _pitch(shoulder_angle)
        forearm = upper_arm * _pitch(elbow_angle)
        shoulder = neck + chest.apply(mirror * _NECK_TO_SHOULDER)
        elbow = shoulder + upper_arm.apply(mirror * _SHOULDER_TO_ELBOW)
        wrist = elbow + forearm.apply(_ELBOW_TO_WRIST)
        arms += [shoulder, elbow, wrist]
    return np.stack([pelvis, neck, head, *legs, *arms], axis=1)
