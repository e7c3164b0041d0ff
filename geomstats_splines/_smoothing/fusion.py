"""Join and advance the estimates of filters, by rotations without square roots.

Gentleman's (1973) rotations stay accurate when variances differ by many powers of ten.
"""

from collections.abc import Iterable

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.covariance import Covariance


def _absorb(
    weights: Array, pivots: Array, weight: Array, row: Array, order: Iterable[int]
) -> None:
    """Add a weighted row to a unit triangular factor, eliminating in the given order."""
    *earlier, last = order
    for index in (*earlier, last):
        entry, pivot = row[index], pivots[index]
        pull = weight * entry
        total = weights[index] + pull * entry
        kept, taken = weights[index] / total, (pull / total) * row
        if index != last:
            row, weight = row - entry * pivot, weight * kept
        pivot *= kept
        pivot += taken
        pivot[index], weights[index] = 1.0, total


def _whiteners(covariance: Covariance) -> Array:
    """Return the inverse of L, whose rows give independent parts of the state."""
    lower = covariance.lower()
    inverse = lower.copy()
    for row in range(1, len(lower)):
        inverse[row, :row] = -lower[row, :row]
        for between in range(1, row):
            inverse[row, :between] -= lower[row, between] * inverse[between, :between]
    return inverse


def _joined(forward: Covariance, backward: Covariance) -> tuple[Array, Array, Array]:
    """Return the joint precision as triangular rows, and the derivatives' signs."""
    order = len(forward.variances)
    signs = (-1.0) ** np.arange(order).reshape(-1, *[1] * forward.variances[0].ndim)
    # A row holds its coefficients on the unknown state, and then on the backward one.
    pivots = np.zeros((order, 2 * order, *forward.variances.shape[1:]))
    pivots[:, :order], precisions = _whiteners(forward), 1 / forward.variances
    for index, row in enumerate(_whiteners(backward)):
        row, weight = np.concatenate([signs * row, row]), 1 / backward.variances[index]
        _absorb(precisions, pivots, weight, row, range(index, -1, -1))
    return precisions, pivots, signs


def variances_given_value(forward: Covariance, backward: Covariance) -> Array:
    """Return the joint variance of each derivative if the value is known, [p - 1, ...]."""
    precisions, pivots, _ = _joined(forward, backward)
    variances = 1 / precisions[1:]
    if len(variances) == 2:
        variances[1] += pivots[2, 1] ** 2 * variances[0]
    return variances


def fuse(forward: Covariance, backward: Covariance) -> tuple[Array, Array, Array]:
    """Join the estimates of two filters that come from either side.

    Returns
    -------
    precision : array, shape=[...]
        Of the joint estimate of the value.
    read : array, shape=[2, p, p, ...]
        Maps from each filter's state to the value, and to each derivative at the value 0.
    tilt : array, shape=[p, ...]
        What a unit of the value adds to each derivative, and 1 for itself.
    """
    order = len(forward.variances)
    precisions, pivots, signs = _joined(forward, backward)
    unknown, behind = pivots[:, :order], pivots[:, order:]
    read, tilt = np.array([unknown - signs * behind, behind]), -unknown[:, 0]
    tilt[0] = 1.0
    for row in range(2, order):
        for lower in range(1, row):
            read[:, row] -= unknown[row, lower] * read[:, lower]
            tilt[row] -= unknown[row, lower] * tilt[lower]
    return precisions[0], read, tilt


def advanced(covariance: Covariance, moved: Array, noise: Covariance) -> Covariance:
    """Return ``A P A.T + Q``: the covariance P after a transition A that adds the noise Q.

    ``moved`` is A times the factor L of P, shape=[p, p, ...].
    """
    order, shape = len(moved), covariance.variances.shape
    variances = np.broadcast_to(noise.variances, shape).copy()
    columns = np.broadcast_to(noise.lower().swapaxes(0, 1), (order, *shape)).copy()
    for variance, column in zip(covariance.variances, moved.swapaxes(0, 1), strict=True):
        _absorb(variances, columns, variance, column, range(order))
    below, beside = np.tril_indices(order, -1)
    return Covariance(variances, columns[beside, below])
