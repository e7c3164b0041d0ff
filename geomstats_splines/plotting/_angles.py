"""Angles against time, without the jumps that a full turn would make."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from geomstats_splines._base.typing import Array


class _WithinHalfTurn(ScalarFormatter):
    """Labels 190 degrees as -170."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(180 - (180 - x) % 360, pos)


def continuous(angles: Array) -> Array:
    """Return degrees that run on past 180 along the first axis."""
    return np.unwrap(angles, period=360, axis=0)


def nearest_turn(angles: Array, reference: Array) -> Array:
    """Return the degrees that mean the same and lie nearest to the reference."""
    return angles + 360 * np.round((reference - angles) / 360)


def label_angle_axis(ax: Axes, name: str) -> None:
    """Label the vertical axis in degrees, from -180 to 180 however far they run on."""
    if np.ptp(ax.get_ylim()) > 60:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    formatter = _WithinHalfTurn(useOffset=False)
    formatter.set_scientific(False)
    ax.yaxis.set_major_formatter(formatter)
    ax.set_ylabel(f"{name} (°)")
