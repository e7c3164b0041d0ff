"""Group fine states into the fewer states that the user asks for.

A state seldom comes back to exactly the same place, as when electrodes shift during a
recording, and BIC then gives it a fine state for each place. The mean of visit v is::

    mean[v] = centre[group of its fine state] + baseline[v] + error[v]

The baseline is an Ornstein-Uhlenbeck process, and the error's variance falls with the
length of the visit. Both are isotropic, so the space's metric says what is near. The
groups minimise the generalised least-squares misfit. With no baseline, that is k-means.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms, total_by_node
from geomstats_splines._states.segmentation import Segmentation

_CORRELATION = 0.7
"""Of the baseline, over a typical visit. A dozen visits are too few to estimate it."""

_ERROR_RATIO = 1.0
"""The error's variance over the baseline's, for a typical visit. Both constants were
chosen on 28 stretches of geomstats' EMG recordings, where a correlation from 0.5 to 0.85
and a ratio from 0.1 to 1 do about equally well."""


@dataclass(frozen=True)
class _Regression:
    """The normal equations of the visits' means on their fine states."""

    gram: Array
    moments: Array
    total: float

    def fitted(self, groups: Array) -> tuple[Array, Array, float]:
        """Return the groups' centres, the covariance of those, and the misfit."""
        members = np.eye(groups.max() + 1)[groups]
        covariance = np.linalg.inv(members.T @ self.gram @ members)
        moments = members.T @ self.moments
        centres = covariance @ moments
        return centres, covariance, self.total - float(np.sum(centres * moments))

    def merged(self, groups: Array) -> tuple[Array, float]:
        """Join the two groups for which that adds the least misfit, and give the misfit."""
        centres, covariance, misfit = self.fitted(groups)
        first, second = np.triu_indices(len(centres), 1)
        variances = np.diag(covariance)[first] + np.diag(covariance)[second]
        variances -= 2 * covariance[first, second]
        increases = squared_norms(centres[first] - centres[second]) / variances
        best = increases.argmin()
        groups = np.where(groups == second[best], first[best], groups)
        return groups - (groups > second[best]), misfit + increases[best]

    def grouped(self, count: int) -> Array:
        """Merge as in Ward's method, and then move single fine states while that helps."""
        groups = np.arange(len(self.gram))
        while groups.max() >= count:
            groups, misfit = self.merged(groups)
        while True:
            movable = np.flatnonzero(np.bincount(groups)[groups] > 1)
            apart = (np.where(np.arange(len(groups)) == f, count, groups) for f in movable)
            moved, lower = min(map(self.merged, apart), key=lambda trial: trial[1])
            if lower >= misfit - 1e-9 * self.total:
                return groups
            groups, misfit = moved, lower


def _regression(design: Array, means: Array, links: Array, weights: Array) -> _Regression:
    """Return the normal equations, in time linear in the visits.

    ``links`` are the baseline's correlations between consecutive visits, so its precision
    P is tridiagonal. ``weights`` are the errors' precisions W. By Woodbury's identity the
    precision of their sum is ``W - W (P + W)^-1 W``.
    """
    innovations = np.maximum(1 - links**2, 1e-9)  # An outlier's visit has almost no length.
    bands = np.array([1 + weights, np.r_[-links / innovations, 0.0]])
    bands[0, 1:] += links**2 / innovations
    bands[0, :-1] += links**2 / innovations
    root = cholesky_banded(bands, lower=True)
    columns = np.c_[design, means]
    weighted = weights[:, None] * columns
    products = weighted.T @ (columns - cho_solve_banded((root, True), weighted))
    count = design.shape[1]
    total = float(np.trace(products[count:, count:]))
    return _Regression(products[:count, :count], products[:count, count:], total)


def lump(fine: Segmentation, count: int) -> Array:
    """Return the group of each state of a segmentation whose states share one chart."""
    if count == fine.n_states:
        return np.arange(count)
    starts, visit = np.flatnonzero(~fine.stays), np.cumsum(~fine.stays) - 1
    sizes = np.bincount(visit, fine.weights)
    sums = total_by_node(fine.weights[:, None] * fine.views[0], visit, len(starts))
    design, means = np.eye(fine.n_states)[fine.labels[starts]], sums / sizes[:, None]
    sizes = sizes / np.average(sizes, weights=sizes)  # The visit of a typical frame.
    apart = np.where(fine.gaps.starts[starts[1:]], np.inf, (sizes[1:] + sizes[:-1]) / 2)
    regression = _regression(design, means, _CORRELATION**apart, sizes / _ERROR_RATIO)
    return regression.grouped(count)
