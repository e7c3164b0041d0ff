"""Joining the states that BIC finds into the fewer that the user asks for.

A state seldom comes back to exactly the same place, as when electrodes shift during a
recording, and BIC then gives it a *fine* state for each place. The mean of visit v is::

    mean[v] = centre[group of its fine state] + baseline[v] + error[v]

The baseline is an Ornstein-Uhlenbeck process, and the error's variance falls with the
length of the visit. Both are isotropic, so the space's metric says what is near. The
groups minimise the residual sum of squares of generalised least squares. With no baseline,
that is k-means.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms, total_by_node
from geomstats_splines._studies.states.segmentation import Segmentation

_BASELINE_CORRELATION = 0.7
"""Over a typical visit. A dozen visits are too few to estimate it. It was chosen on tuning
data, 28 stretches of geomstats' EMG recordings, where 0.5 to 0.85 do about equally well."""

_ERROR_VARIANCE_RATIO = 1.0
"""The error's variance over the baseline's, for a typical visit. It was chosen on the same
tuning data, where 0.1 to 1 do about equally well."""

_MIN_INNOVATION_VARIANCE = 1e-9
"""Of the baseline. An outlier's visit has almost no length, and so a correlation near 1."""

_TOLERANCE = 1e-9
"""The share of the total sum of squares that a move must gain."""


def lump(fine: Segmentation, n_groups: int) -> Array:
    """Return the group of each state, for a segmentation whose states share one chart."""
    if n_groups == fine.n_states:
        return np.arange(n_groups)
    firsts = np.flatnonzero(~fine.stays)
    visits = np.cumsum(~fine.stays) - 1
    lengths = np.bincount(visits, fine.weights)
    sums = total_by_node(fine.weights[:, None] * fine.coordinates[0], visits, len(firsts))
    means = sums / lengths[:, None]
    design = np.eye(fine.n_states)[fine.labels[firsts]]

    # Time is counted in the length of the visit in which a typical frame lies.
    lengths = lengths / np.average(lengths, weights=lengths)
    lags = (lengths[1:] + lengths[:-1]) / 2
    lags[fine.gaps.starts_run[firsts[1:]]] = np.inf
    equations = _NormalEquations.of_visits(
        design, means, _BASELINE_CORRELATION**lags, lengths / _ERROR_VARIANCE_RATIO
    )
    return equations.best_groups(n_groups)


@dataclass(frozen=True)
class _NormalEquations:
    """The regression of the visits' means Y on the indicators X of their fine states."""

    gram: Array
    """``X' V^-1 X``."""
    moments: Array
    """``X' V^-1 Y``."""
    total_squares: float
    """The trace of ``Y' V^-1 Y``."""

    @classmethod
    def of_visits(
        cls, design: Array, means: Array, correlations: Array, precisions: Array
    ) -> "_NormalEquations":
        """Return the equations, in time that is linear in the number of visits.

        ``correlations`` are the baseline's between consecutive visits, so its precision P
        is tridiagonal. ``precisions`` are the errors', W. By Woodbury's identity,
        ``V^-1 = W - W (P + W)^-1 W``.
        """
        innovation_variances = np.maximum(1 - correlations**2, _MIN_INNOVATION_VARIANCE)
        diagonal = 1 + precisions
        diagonal[1:] += correlations**2 / innovation_variances
        diagonal[:-1] += correlations**2 / innovation_variances
        subdiagonal = np.r_[-correlations / innovation_variances, 0.0]
        cholesky = cholesky_banded(np.array([diagonal, subdiagonal]), lower=True)

        columns = np.c_[design, means]
        weighted = precisions[:, None] * columns
        products = weighted.T @ (columns - cho_solve_banded((cholesky, True), weighted))
        n_fine = design.shape[1]
        return cls(
            gram=products[:n_fine, :n_fine],
            moments=products[:n_fine, n_fine:],
            total_squares=float(np.trace(products[n_fine:, n_fine:])),
        )

    def _solve(self, groups: Array) -> tuple[Array, Array, float]:
        """Return the groups' centres, their covariance, and the residual sum of squares."""
        indicators = np.eye(groups.max() + 1)[groups]
        covariance = np.linalg.inv(indicators.T @ self.gram @ indicators)
        moments = indicators.T @ self.moments
        centres = covariance @ moments
        return centres, covariance, self.total_squares - float(np.sum(centres * moments))

    def _merge_nearest(self, groups: Array) -> tuple[Array, float]:
        """Make the merge that adds least to the residual sum of squares. Return both."""
        centres, covariance, squares = self._solve(groups)
        first, second = np.triu_indices(len(centres), 1)
        variances = np.diag(covariance)[first] + np.diag(covariance)[second]
        variances -= 2 * covariance[first, second]
        increases = squared_norms(centres[first] - centres[second]) / variances
        best = increases.argmin()
        groups = np.where(groups == second[best], first[best], groups)
        return groups - (groups > second[best]), squares + increases[best]

    def best_groups(self, n_groups: int) -> Array:
        """Merge as in Ward's method, and then move single fine states while that helps."""
        groups = np.arange(len(self.gram))
        while groups.max() >= n_groups:
            groups, squares = self._merge_nearest(groups)
        while True:
            # A move gives one fine state a group of its own, and then merges two groups.
            moves = []
            for state in np.flatnonzero(np.bincount(groups)[groups] > 1):
                split = groups.copy()
                split[state] = n_groups
                moves.append(self._merge_nearest(split))
            new_groups, new_squares = min(moves, key=lambda move: move[1])
            if new_squares >= squares - _TOLERANCE * self.total_squares:
                return groups
            groups, squares = new_groups, new_squares
