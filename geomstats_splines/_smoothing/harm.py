"""The safeguard of every estimator: a fit must not be far worse than its data.

A fit's residuals hold the noise and whatever motion it has cut. `measure_noise` finds the
noise without the fit, so residuals far beyond it are motion.
"""

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import squared_norms

_HARM = 3.0
"""With residuals of this many times the noise's variance, the fit errs by 1.4 times as much
as its data."""

_SPARSE = {"motion": 0.4, "adaptive": 0.13, "plain": 0.065}
"""The `NoiseModel.independence` below which each kind of fit is in doubt. A motion's
landmarks are taken to have independent noise. Points on a manifold need not: the thermal
motion of peptides gave 0.08 to 1, and bodies at 3 to 10 frames a second 0.02 to 0.1."""

_WILD = 100.0
"""The `NoiseModel.inflation` at which glitches make the noise ten times its usual size."""

_UNSEEN = 20.0
"""Whoever leaves out blocks suspects shared noise, which may be this much larger than it
seems from frame to frame."""


def excess(
    residuals: Array, weights: Array, noise: NoiseModel, criterion: Criterion, least: float
) -> float:
    """Return how many times too large the residuals are, or 0 if chance may explain them.

    Shapes are [n, 1, m] and [n, 1]. Residuals of the length ``least`` do not matter.
    """
    counts, squares = int(np.count_nonzero(weights)), weights * squared_norms(residuals)
    expected = counts * noise.total + weights.sum() * least**2 + 1e-280
    ratio = float(squares.sum() / expected)
    limit = _HARM * np.exp(3 * np.sqrt(6 / max(counts - 6, 1)))
    if criterion.name == "blocks" and not noise.spectrum.correlation:
        limit *= _UNSEEN
    return ratio if ratio > limit and not criterion.folds else 0.0


def warn_of_cut_motion(ratio: float, remedy: str) -> None:
    """Say that the residuals are this many times too large."""
    warn(
        f"The curve lies {np.sqrt(ratio):.0f} times as far from the frames as their noise "
        "explains, so it has cut real motion, such as steps or a tremor, and may be worse "
        f"than the data. {remedy}"
    )


def warn_of_bursts() -> None:
    """Say that the times are not those of the measurements."""
    warn(
        "Many frames are stamped with nearly the time of the one before, yet have moved on "
        "by a whole step, as when they are stamped as they arrive in bursts. The curve is "
        "then wrong between them. Use the times of the measurements, such as the frame "
        "number over the frame rate."
    )


def warn_of_glitches(noise: NoiseModel, labels: list[int]) -> None:
    """Warn if brief excursions are nearly all of a landmark's noise."""
    if len(wild := np.flatnonzero(noise.inflation > _WILD)):
        others = f" (and {len(wild) - 1} more)" if len(wild) > 1 else ""
        warn(
            f"Landmark {labels[wild[0]]}{others} darts far off its course and back within "
            "a few frames. The fit takes that for noise, and smooths the whole track "
            'more. If these are errors, loss="robust" removes them. If they are real, use '
            "correlation=0."
        )


def is_flattened(residuals: Array, weights: Array, noise: NoiseModel) -> bool:
    """Tell whether a few wild frames have pulled the fit far from the usual one."""
    usual = noise.dim * np.sum(noise.variances / noise.inflation)
    squares = (weights * squared_norms(residuals))[weights > 0]
    return bool(noise.inflation.max() > _WILD and np.median(squares) > _WILD / 4 * usual)


def is_sparse(noise: NoiseModel, kind: str) -> bool:
    """Tell whether the frames are too far apart to tell motion from noise."""
    return noise.independence < _SPARSE[kind]


def warn_of_sparse_frames() -> None:
    """Say that motion and noise cannot be told apart."""
    warn(
        "The frames are too far apart to tell motion from noise: many coordinates change "
        "together, and far, from one to the next. The fit may have cut real motion, and is "
        "unsure between them. Record more frames a second or, if the data are precise, "
        "smooth less. If those quick changes are what you want removed, all is well."
    )
