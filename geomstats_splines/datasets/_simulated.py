"""Paths in 3D shape space whose truth is known."""

from typing import Any

import numpy as np

from geomstats_splines._base.backend import to_backend
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._shapes.geometry import ShapeGeometry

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
