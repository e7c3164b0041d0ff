"""A user's signal or windows, checked, and the directions in which they vary."""

from typing import Any

import numpy as np
from scipy.ndimage import label

from geomstats_splines._base.errors import refuse_rows, warn
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.membership import ROUNDING, hermitian_parts
from geomstats_splines._validation.arrays import check_points_size, number_array

_EMPTY = 1e-11
"""A direction with less than this share of the variance holds rounding errors. Those of a
signal in single precision are 1e-14, and the weakest real directions of EEG about 1e-6."""

_OFFSET = 0.1
"""The share of a channel's mean square that its squared mean may take without a warning."""

_CHANCE = 1e-6
"""The probability below which a mean or a run of zeros is not put down to chance."""


def signal_or_windows(values: Any, count: int) -> Array:
    """Return a signal, shape=[count, c], or sample covariances, shape=[count, c, c]."""
    check_points_size(values)
    array = number_array(values, "signal or covariances")
    array = array[:, None] if array.ndim == 1 else array
    shape = array.shape
    if shape[:1] == (count,) and array.size and shape[2:] in ((), shape[1:2]):
        return array
    remedy = "Give one sample or one matrix for each time."
    if shape[-1:] == (count,):
        remedy = "Put the times first with numpy.moveaxis(y, -1, 0)."
    elif len(shape) == 3 and shape[0] == count:
        remedy = (
            "For windows of channels by samples, pass y @ y.swapaxes(1, 2) / n_samples."
        )
    raise ValueError(
        f"For {count} times, y must be a signal of shape ({count}, n_channels) or sample "
        f"covariances of shape ({count}, n_channels, n_channels); got {shape}. {remedy}"
    )


def as_windows(values: Array) -> Array:
    """Return sample covariances; each sample of a signal is a window of its own."""
    if values.ndim == 3:
        return values
    remedy = "Pass a row for each time, or the sample covariances of short windows."
    check_size(len(values), values.shape[1] ** 2, "products of samples", remedy)
    with np.errstate(invalid="ignore", over="ignore"):
        return values[:, :, None] * values[:, None]


def warn_of_offsets(signal: Array) -> None:
    """Warn of a channel whose mean is far from zero, which would pass for variance."""
    squares = np.mean(signal**2, axis=0)
    shares = signal.mean(axis=0) ** 2 / np.where(squares > 0, squares, 1.0)
    # A share times the number of samples is chi-squared, with one degree of freedom.
    if shares.max() > max(_OFFSET, -2 * np.log(_CHANCE) / len(signal)):
        warn(
            f"The mean of channel {shares.argmax()} makes up {shares.max():.0%} of its "
            "mean square. The signal is taken to have mean zero, so that counts as "
            "variance. Subtract the mean or the trend first."
        )


def refuse_dropouts(windows: Array, rows: Array) -> None:
    """Refuse a channel that falls silent, given windows in order of time.

    The likelihood has no maximum there: it grows without bound as the variance falls.
    """
    silent = np.einsum("nii->in", windows) == 0
    for channel in np.flatnonzero(silent.any(axis=1) & ~silent.all(axis=1)):
        runs = label(silent[channel])[0]
        lengths = np.bincount(runs)[1:]
        if len(rows) * silent[channel].mean() ** lengths.max() < _CHANCE:
            refuse_rows(
                runs == 1 + lengths.argmax(),
                rows,
                f"is part of a stretch in which channel {channel} is exactly zero, as when "
                "a sensor drops out. Give those rows weight 0, or leave out the channel.",
            )


def signal_basis(windows: Array, rows: Array) -> Array:
    """Return a root of the typical covariance, shape=[c, rank], and refuse what is none.

    The rank leaves out directions that hold only rounding errors. Those make eigenvalues
    negative as often as positive, which shows how large they are.
    """
    windows = hermitian_parts(windows, rows)
    scales = np.sqrt(np.abs(np.einsum("nii->ni", windows)).mean(axis=0))
    if not scales.any():
        raise ValueError("The signal is zero throughout, so it has no covariance to fit.")
    divisors = np.where(scales > 0, scales, 1.0)
    scaled = windows / divisors[:, None] / divisors
    values = np.linalg.eigvalsh(scaled)
    sizes = np.abs(values).sum(axis=1)
    refuse_rows(
        values[:, 0] < -ROUNDING * sizes,
        rows,
        "is not a covariance matrix: it has a negative eigenvalue. Compute all its entries "
        "from the same samples, or leave it out.",
    )
    # Each window counts the same, so that a burst cannot hide the other directions.
    live = sizes > 0
    shares, axes = np.linalg.eigh(np.mean(scaled[live] / sizes[live, None, None], axis=0))
    rounding = -3 * np.quantile(values[live, 0] / sizes[live], 0.25)
    kept = shares > max(_EMPTY, rounding)
    return scales[:, None] * axes[:, kept] * np.sqrt(shares[kept] * np.median(sizes[live]))
