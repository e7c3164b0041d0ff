"""Old names, until their users import the new ones."""

from typing import Any

import numpy as np


def placed(
    curve: Any, clock: Any, times: Any, points: Any, rows: Any, trusted: Any, at: Any
) -> Any:
    """Call `Geometry.placed`."""
    weights = np.zeros(len(times))
    weights[rows] = trusted
    return curve.geometry.placed(curve, clock, times, points, weights, at)
