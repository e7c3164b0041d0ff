"""The adaptive smoother, applied to landmarks whose noise has the variance 1.

Landmarks move together, so a few combinations of them, the modes, hold the quick motion,
and the others little but noise. Values have the axes [node, landmark, coordinate].

A first fit: a cubic spline through each landmark by itself.

A fixed low-pass filter for every landmark, in place of the adaptive smoother.

It is the cubic spline that halves the amplitude at the cutoff. Its gain is then that of a
second-order Butterworth filter run forwards and backwards (see `_smoothing.bandwidth`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing.adaptive import Adaptive, leading
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.penalty import smoothing_for_cutoff
from geomstats_splines._smoothing.selection import Criterion, Penalty
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.spectrum import Spectrum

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


def pilot_fit(tracks: Tracks, criterion: Criterion) -> tuple[Array, Array]:
    """Return the fit at every node, and its variance; the weights must be precisions."""
    times, usual = tracks.times, tracks.usual_weights
    kept, points = tracks.weights >= usual / 2, np.empty_like(tracks.points)
    # With lines in place of hidden and poor points, one search serves all landmarks.
    for landmark, axis in np.ndindex(points.shape[1:]):
        at = kept[:, landmark]
        points[:, landmark, axis] = np.interp(
            times, times[at], tracks.points[at, landmark, axis]
        )
    counts = np.where(kept.any(axis=1, keepdims=True), 1.0, 0.0)
    criterion = replace(
        criterion, penalty=Penalty(2), excess=kept.mean(axis=1, keepdims=True)
    )
    lines = as_series(times, points * np.sqrt(usual)[:, None], counts)
    smoothing = criterion.best(lines)[0]
    variances, enough = np.where(tracks.seen, 1 / usual, 1e3), tracks.seen.sum(axis=0) > 1
    for part in chunks(int(enough.sum()), min(len(times), 2**16), 2**19):
        own = np.flatnonzero(enough)[part]
        series = Series.of(
            times, tracks.points[:, own], tracks.weights[:, own] / usual[own]
        )
        smoother = criterion.smoother(series, smoothing)
        points[:, own], variances[:, own] = (
            smoother.smooth(series)[0],
            smoother.variance / usual[own],
        )
    return points, variances


_CUBIC, _QUINTIC = 2, 3


def _accelerations(times: Array, values: Array, velocities: Array) -> Array:
    """Return the second derivative of a natural cubic spline at its nodes."""
    gaps = np.diff(times)[:, None, None]
    # It is linear in each gap, and is read off the longer one, which loses fewer digits.
    slopes = np.diff(values, axis=0) / gaps
    after = (6 * slopes - 4 * velocities[:-1] - 2 * velocities[1:]) / gaps
    before = (4 * velocities[1:] + 2 * velocities[:-1] - 6 * slopes) / gaps
    inner = np.where(gaps[1:] > gaps[:-1], after[1:], before[:-1])
    return np.pad(inner, [(1, 1), (0, 0), (0, 0)])


class LowPass:
    """A linear smoother of landmarks, with the interface of `Modes`.

    Parameters
    ----------
    times : array, shape=[n]
    weights : array, shape=[n, k]
        Precisions. The cutoff holds where a landmark has its mean weight.
    cutoff : float
        In cycles per unit of these times.
    spectrum : Spectrum
        Of the noise.
    """

    def __init__(
        self, times: Array, weights: Array, cutoff: float, spectrum: Spectrum
    ) -> None:
        self._times, self._cutoff, self._spectrum = times, cutoff, spectrum
        self._means = weights.sum(axis=0) / np.count_nonzero(weights, axis=0)
        self._weights = weights / self._means
        self._used: Array = np.asarray(weights.any(axis=1), dtype=float)
        self.bandwidth = Bandwidth(self._smoothing(_CUBIC), _CUBIC, self._used)
        self._smoother = PenalisedSmoother(
            times, self._weights, self.bandwidth.smoothing, _CUBIC
        )
        self.df = float(self._smoother.df.mean())

    def _smoothing(self, order: int) -> float:
        times = self._times[self._used > 0]
        return smoothing_for_cutoff(times, np.ones(1), self._cutoff, order)

    def smooth(self, values: Array) -> Array:
        """Return positions, velocities and accelerations, shape=[3, n, k, m]."""
        fit = self._smoother.smooth(Series.of(self._times, values, self._weights))
        return np.concatenate([fit, _accelerations(self._times, *fit)[None]])

    def fit(self, values: Array) -> tuple[Array, Spread]:
        """Return the smoothed values with their derivatives, and their uncertainty."""
        passed = self._spectrum.passed(self.df / self._used.sum(), _CUBIC)
        variances = self._smoother.variance * passed / self._means
        no_modes = np.empty((values.shape[1], 0)), np.empty((len(values), 0))
        return self.smooth(values), Spread(*no_modes, variances, np.ones(1))

    def gains(self) -> Array:
        """Return the `derivative_gains` of a quintic spline with the same cutoff."""
        order = min(int(self._used.sum()), _QUINTIC)
        return derivative_gains(
            self._times, self._used[:, None], self._smoothing(order), order
        )
