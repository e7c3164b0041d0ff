"""Notice outliers of single landmarks, which weights of whole frames cannot remove."""

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.messages import named, option
from geomstats_splines._base.typing import Array

_SPIKE = 5.0
"""How many times its usual residual a landmark must be off."""

_LEAST = 0.01
"""The smallest spike that matters, relative to the configuration's radius."""


def warn_of_spikes(squares: Array, trust: Array) -> None:
    """Warn if many trusted frames hold a spike, and those make much of the misfit.

    ``squares``, shape=[n, k], holds the landmarks' squared residuals over that radius.
    """
    seen = np.ma.masked_less(squares, 1e-24)  # A hidden landmark has no residual.
    usual, others = (np.ma.median(seen, axis, keepdims=True).filled(0) for axis in (0, 1))
    spikes = squares > np.maximum(_SPIKE**2 * usual, (_SPIKE / 2) ** 2 * others)
    spikes &= (squares > _LEAST**2) & (trust > 0.5)[:, None]
    count = np.count_nonzero(spikes.any(axis=1))
    is_common = count >= max(3, 0.1 * len(trust))
    if is_common and squares[spikes].sum() > trust @ squares.sum(axis=1) / 3:
        warn(
            f"Single landmarks spike in {count} of the {len(trust)} frames. That is too "
            "many for "
            + option("loss", "robust")
            + " on shapes, which distrusts whole frames, so the fit "
            "has followed them. With "
            + named("MotionRegressor")
            + " it distrusts single points."
        )
