"""The adaptive smoother, applied to landmarks whose noise has the variance 1.

Landmarks move together, so a few combinations of them, the modes, hold the quick motion,
and the others little but noise. Values have the axes [node, landmark, coordinate].
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.adaptive import Adaptive, leading
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series

_MOST_LANDMARKS, _MOST_MODES = 64, 40
"""Of more landmarks, all but this many combinations share one smoothing."""

_CONJUGATE_STEPS = 300
_TOLERANCE = 3e-4
"""The mean square of the error that is left, in variances of the noise."""


def as_series(times: Array, values: Array, weights: Array) -> Series:
    """Return the landmarks as one channel, with a weight for each frame, shape=[n, 1]."""
    return Series.of(times, values.reshape(len(times), 1, -1), weights)


@dataclass(frozen=True)
class Spread:
    """The covariance between landmarks of one coordinate's error, at each node."""

    shapes: Array
    excess: Array
    """Each mode's variance beyond that of the rest, shape=[n, r]."""
    rest: Array
    """Shape=[n, 1], or [n, k] if there are no modes."""
    bandwidths: Array
    """Of the modes and then of the rest, over that of the best spline for all."""

    def variances(self, order: int = 0) -> Array:
        """Return the diagonals, shape=[n, k].

        For a derivative, they must still be multiplied by the `derivative_gains`.
        """
        factors = self.bandwidths ** (2 * order)
        rest = self.rest * factors[-1]
        if not self.excess.size:
            return rest
        excess = (self.excess + self.rest) * factors[:-1] - rest
        return rest + excess @ self.shapes.T**2


class Bandwidth(NamedTuple):
    """The plain spline that comes nearest to a smoother."""

    smoothing: float
    order: int
    weights: Array
    """Of the nodes, shape=[n]."""


def derivative_gains(times: Array, weights: Array, smoothing: Any, order: int) -> Array:
    """Return the variances of a spline's two derivatives over that of its value, [2, n, 1].

    They are posterior variances, which are finite for the acceleration only if the spline
    is quintic. Through two frames, the acceleration is uncertain in proportion.
    """
    smoother = PenalisedSmoother(times, weights, smoothing, order)
    velocity = smoother.derivative_variance(1) / smoother.variance
    if order < 3:
        return np.array([velocity, velocity**2])
    return np.array([velocity, smoother.derivative_variance(2) / smoother.variance])


class Modes:
    """A linear smoother that is learnt from a series, with each lambda times ``factor``.

    ``first`` is a rough lambda for the largest motions.
    """

    def __init__(
        self, criterion: Criterion, series: Series, dim: int, factor: float, first: float
    ) -> None:
        self._criterion, self._series, self._factor = criterion, series, factor
        values = series.offsets.reshape(len(series.times), -1, dim)
        self._basis, k_landmarks = (
            np.eye(min(values.shape[1], _MOST_LANDMARKS)),
            values.shape[1],
        )
        if k_landmarks > _MOST_LANDMARKS:
            smoother = criterion.smoother(series, first)
            fit = smoother.smooth(series)[0].reshape(values.shape)
            rows = (fit - fit.mean(axis=0)).swapaxes(1, 2).reshape(-1, k_landmarks)
            self._basis = leading(rows, _MOST_MODES)
            amounts = self._basis.T @ values
            series = self._of(np.hstack([amounts, values - self._basis @ amounts]))
        width = self._basis.shape[1] * dim
        self._found = Adaptive(criterion, series, width, k_landmarks * dim, dim, first)
        self._shapes = self._basis @ self._found.directions.axes

    def _of(self, values: Array) -> Series:
        return as_series(self._series.times, values, self._series.weights)

    def spline(
        self, rung: int | None = None, factor: float = 1.0
    ) -> Callable[[Array], Array]:
        """Return a plain fit with its derivatives; by default, the best for all modes."""
        rung = self._found.directions.best if rung is None else rung
        smoothing = self._found.smoothings[:, [rung]] * (self._factor * factor)
        smoother = self._criterion.smoother(self._series, smoothing)
        return lambda values: smoother.smooth(self._of(values)).reshape(-1, *values.shape)

    @property
    def df(self) -> float:
        """The degrees of freedom of that best one."""
        return float(self._found.ladder.df[self._found.directions.best])

    @property
    def bandwidth(self) -> Bandwidth:
        """That best one, with its mean lambda."""
        smoothing = (
            10 ** self._found.ladder.logs[self._found.directions.best] * self._factor
        )
        return Bandwidth(
            float(smoothing), self._criterion.order, self._series.weights[:, 0]
        )

    def gains(self) -> Array:
        """Return the `derivative_gains` of that best one."""
        smoothing = self._found.smoothings[:, [self._found.directions.best]]
        layout = self._series.times, self._series.weights
        return derivative_gains(*layout, smoothing, self._criterion.order)

    def fit(self, values: Array) -> tuple[Array, Spread]:
        """Return the smoothed values with their derivatives, and their uncertainty."""
        directions, ladder = self._found.directions, self._found.ladder
        amounts = self._basis.T @ values
        states = self._found.smooth(self._of(amounts), self._factor)
        states = self._basis @ states.reshape(-1, *amounts.shape)
        freedom, outside = directions.freedom()
        variances = ladder.variances.T @ directions.shares
        own_df = ladder.df @ directions.shares
        variances *= freedom / own_df
        rest_df = ladder.df[directions.rest] if directions.n_outside else own_df.min()
        rest = variances.min(axis=1, keepdims=True)
        if directions.n_outside:
            states += self.spline(directions.rest)(values - self._basis @ amounts)
            rest = ladder.variances[directions.rest, :, None]
            rest = rest * outside / ladder.df[directions.rest]
        return states, Spread(
            self._shapes, variances - rest, rest, np.append(own_df, rest_df) / self.df
        )

    def _quick_fit(self) -> Callable[[Array], Array]:
        """Return a fit of positions alone, with one spline for each mode."""
        directions = self._found.directions
        rungs = np.rint(np.arange(len(directions.shares)) @ directions.shares).astype(int)
        parts = [(self._shapes[:, rungs == i], self.spline(i)) for i in np.unique(rungs)]
        rest = self.spline(directions.rest) if directions.n_outside else None

        def fit(values: Array) -> Array:
            total = sum(shapes @ spline(shapes.T @ values)[0] for shapes, spline in parts)
            if rest is not None:
                total = total + rest(values - self._basis @ (self._basis.T @ values))[0]
            return np.asarray(total)

        return fit

    def working_values(
        self, values: Array, weights: Array, start: Array
    ) -> tuple[Array, bool]:
        """Return values whose plain fit is the fit with a weight for each point.

        The second result tells whether they converged.

        This is the method of conjugate gradients, with the plain fit as its preconditioner.
        The penalty's gradient at a plain fit is just that fit's weighted residual.
        """
        plain = self._series.weights[..., None]
        weights, divisor = weights[..., None], np.where(plain > 0, plain, 1.0)
        plain_fit = self._quick_fit()
        working, fit = start.copy(), plain_fit(start)
        gradient = weights * (values - fit) - plain * (working - fit)
        heading, moved, before = np.zeros_like(fit), np.zeros_like(fit), np.inf
        enough = _TOLERANCE * values.size
        for step in range(_CONJUGATE_STEPS):
            fit = plain_fit(gradient / divisor)
            size = np.vdot(gradient, fit)
            if not step:  # Exact data have next to no noise to measure the error by.
                enough = max(enough, 1e-6 * size)
            if size < enough:
                return working, True
            heading = gradient / divisor + size / before * heading
            moved = fit + size / before * moved
            change = weights * moved + plain * (heading - moved)
            rate, before = size / np.vdot(moved, change), size
            working += rate * heading
            gradient -= rate * change
        return working, False
