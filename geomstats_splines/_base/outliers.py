"""Which observations a summary or a plot calls rejected."""

import numpy as np

from geomstats_splines._base.typing import Array

_REJECTED = 0.01
"""Below this share of its given weight, a point counts as if it had ten times the noise.
One that keeps more is only down-weighted, as where the noise itself is larger."""


def is_rejected(weights: Array, given: Array | float) -> Array:
    """Tell which observations have lost practically all of their ``given`` weight."""
    return np.asarray(weights < _REJECTED * given)
