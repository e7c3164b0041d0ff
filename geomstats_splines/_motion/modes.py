"""The two linear smoothers of landmarks: an adaptive one, and a fixed low-pass filter.

Both take values of shape=[n, k, m] whose noise has been scaled to the variance 1.

`ModeSmoother` is the default. Landmarks move together, so a few linear combinations of
them, the principal *modes*, hold the quick motion, and the others little but noise:

    values(t) = sum over modes r of loadings[:, r] * scores[r](t) + noise.

Each mode's scores get a quintic smoothing spline with a lambda of its own, which also
varies in time. `_smoothing.adaptive` finds the modes and the lambdas.

`LowPassSmoother` serves a given cutoff. It fits each landmark by the cubic spline that
halves the amplitude at that frequency. Its gain is then that of a second-order Butterworth
filter that is run forwards and backwards.

Standard errors are the splines' Bayesian posterior ones (Wahba 1983). The constants are
judgements; see the package's docstring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.adaptive import AdaptiveSmoother, leading_directions
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.penalty import smoothing_for_cutoff
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.spectrum import Spectrum

CUBIC = 2
"""The order of the derivative that a cubic spline penalises."""

QUINTIC = 3
"""The order of the derivative that a quintic spline penalises."""

_MAX_FULL_LANDMARKS = 64
"""Up to this many landmarks, every mode has its own lambda."""

_N_LEADING_MODES = 40
"""Of more landmarks, only this many modes have, and the remainder shares one lambda. More
modes took time and gained no accuracy."""

_MAX_CONJUGATE_GRADIENT_STEPS = 300
"""After so many steps, the fit is reported as not converged."""

_ABSOLUTE_TOLERANCE = 3e-4
"""The iteration stops at this mean squared error, in variances of the noise."""

_RELATIVE_TOLERANCE = 1e-6
"""It also stops at this share of its first squared error, since exact data have next to no
noise to measure the error by."""


def as_series(times: Array, values: Array, weights: Array) -> Series:
    """Return all landmarks as one channel, given a weight for each frame, shape=[n, 1]."""
    return Series.of(times, values.reshape(len(times), 1, -1), weights)


@dataclass(frozen=True)
class ErrorCovariance:
    """The covariance between landmarks of one coordinate of the fit's error.

    At node t it is ``diag(diagonal[t]) + loadings @ diag(mode_variances[t]) @ loadings.T``.

    Attributes
    ----------
    loadings : array, shape=[k, n_modes]
    mode_variances : array, shape=[n, n_modes]
        Each mode's variance in excess of the diagonal.
    diagonal : array, shape=[n, 1], or [n, k] if there are no modes
    relative_df : array, shape=[n_modes + 1]
        The degrees of freedom of the modes and then of the remainder, over those of the
        best common spline.
    """

    loadings: Array
    mode_variances: Array
    diagonal: Array
    relative_df: Array

    def variances(self, order: int = 0) -> Array:
        """Return each landmark's variance, shape=[n, k].

        For a derivative, multiply the result by the `derivative_variance_ratios`.
        """
        factors = self.relative_df ** (2 * order)
        diagonal = self.diagonal * factors[-1]
        if not self.mode_variances.size:
            return diagonal
        excess = (self.mode_variances + self.diagonal) * factors[:-1] - diagonal
        return diagonal + excess @ self.loadings.T**2


class EquivalentSpline(NamedTuple):
    """The spline with a single lambda that stands for a smoother, and gives its cutoff.

    Attributes
    ----------
    smoothing : float
        Lambda.
    order : int
        Of the penalised derivative.
    weights : array, shape=[n]
    """

    smoothing: float
    order: int
    weights: Array


def derivative_variance_ratios(
    times: Array, weights: Array, smoothing: Any, order: int
) -> Array:
    """Return the variances of a spline's two derivatives over that of its value.

    The result has shape=[2, n, 1]. The posterior variance of the acceleration is finite
    only for a quintic spline. A lower order arises only with two frames, and then the
    ratio of the velocity is applied twice.
    """
    smoother = PenalisedSmoother(times, weights, smoothing, order)
    velocity = smoother.derivative_variance(1) / smoother.variance
    if order < QUINTIC:
        return np.array([velocity, velocity**2])
    return np.array([velocity, smoother.derivative_variance(2) / smoother.variance])


class ModeSmoother:
    """The adaptive smoother. Once it is tuned on a series, it is linear.

    `AdaptiveSmoother` lays a grid of lambdas. Each mode's fit is a weighted mean of the
    splines on that grid. The *common spline* is the one of them that suits all modes best.

    Parameters
    ----------
    criterion : Criterion
        The estimate of the risk, by which lambdas are chosen.
    series : Series
        Complete frames, as `as_series` gives them.
    dim : int
        The number m of coordinates.
    smoothing_factor : float
        The user's factor on every lambda.
    pilot_smoothing : float
        A rough lambda for the largest motions.
    """

    def __init__(
        self,
        criterion: Criterion,
        series: Series,
        dim: int,
        smoothing_factor: float,
        pilot_smoothing: float,
    ) -> None:
        self._criterion = criterion
        self._series = series
        self._smoothing_factor = smoothing_factor
        values = series.offsets.reshape(len(series.times), -1, dim)
        k_landmarks = values.shape[1]
        if k_landmarks <= _MAX_FULL_LANDMARKS:
            self._basis = np.eye(k_landmarks)
        else:
            # Seek the modes among the leading principal components of a pilot fit.
            smoother = criterion.smoother(series, pilot_smoothing)
            pilot = smoother.smooth(series)[0].reshape(values.shape)
            rows = (pilot - pilot.mean(axis=0)).swapaxes(1, 2).reshape(-1, k_landmarks)
            self._basis = leading_directions(rows, _N_LEADING_MODES)
            scores = self._basis.T @ values
            series = self._as_series(np.hstack([scores, values - self._basis @ scores]))
        n_scores = self._basis.shape[1] * dim
        self._adaptive = AdaptiveSmoother(
            criterion, series, n_scores, k_landmarks * dim, dim, pilot_smoothing
        )
        self._grid = self._adaptive.candidate_fits
        self._modes = self._adaptive.directions
        self._loadings = self._basis @ self._modes.axes

    @property
    def df(self) -> float:
        """The degrees of freedom of the common spline."""
        return float(self._grid.df[self._modes.best])

    @property
    def equivalent_spline(self) -> EquivalentSpline:
        """The common spline, with the geometric mean of its lambda over time."""
        smoothing = 10 ** self._grid.logs[self._modes.best] * self._smoothing_factor
        weights = self._series.weights[:, 0]
        return EquivalentSpline(float(smoothing), self._criterion.order, weights)

    def derivative_variance_ratios(self) -> Array:
        """Return the `derivative_variance_ratios` of the common spline."""
        smoothing = self._adaptive.smoothings[:, [self._modes.best]]
        return derivative_variance_ratios(
            self._series.times, self._series.weights, smoothing, self._criterion.order
        )

    def spline(
        self, index: int | None = None, factor: float = 1.0
    ) -> Callable[[Array], Array]:
        """Return the function that fits one spline of the grid, with its derivatives.

        By default it is the common spline. Its lambda is multiplied by ``factor``.
        """
        if index is None:
            index = self._modes.best
        factor = self._smoothing_factor * factor
        smoothing = self._adaptive.smoothings[:, [index]] * factor
        smoother = self._criterion.smoother(self._series, smoothing)

        def fit(values: Array) -> Array:
            return smoother.smooth(self._as_series(values)).reshape(-1, *values.shape)

        return fit

    def fit(self, values: Array) -> tuple[Array, ErrorCovariance]:
        """Return the fit with its derivatives, shape=[3, n, k, m], and its covariance."""
        scores = self._basis.T @ values
        states = self._adaptive.smooth(self._as_series(scores), self._smoothing_factor)
        states = self._basis @ states.reshape(-1, *scores.shape)
        if self._modes.n_outside:
            states += self.spline(self._modes.rest)(values - self._basis @ scores)
        return states, self._error_covariance()

    def working_values(
        self, values: Array, weights: Array, start: Array
    ) -> tuple[Array, bool]:
        """Return pseudo-data whose `fit` is the fit with a weight for each point.

        The smoother S has only one weight for each frame, W0, since modes mix the
        landmarks. The fit f with the weights W solves ``W (values - f) = P f``, where P is
        the penalty's matrix. For ``f = S z``, that right side equals ``W0 (z - f)``, so P
        is never needed. The equation is solved for z by conjugate gradients (Hestenes and
        Stiefel 1952), with S as the preconditioner.

        Parameters
        ----------
        values : array, shape=[n, k, m]
        weights : array, shape=[n, k]
        start : array, shape=[n, k, m]
            The first guess at z.

        Returns
        -------
        working : array, shape=[n, k, m]
        converged : bool
        """
        weights = weights[..., None]
        frame_weights = self._series.weights[..., None]
        divisor = np.where(frame_weights > 0, frame_weights, 1.0)
        smooth = self._approximate_smoother()
        working = start.copy()
        fit = smooth(start)
        residual = weights * (values - fit) - frame_weights * (working - fit)
        direction = np.zeros_like(fit)
        smoothed_direction = np.zeros_like(fit)
        previous_size = np.inf
        tolerance = _ABSOLUTE_TOLERANCE * values.size
        for iteration in range(_MAX_CONJUGATE_GRADIENT_STEPS):
            fit = smooth(residual / divisor)
            size = np.vdot(residual, fit)
            if iteration == 0:
                tolerance = max(tolerance, _RELATIVE_TOLERANCE * size)
            if size < tolerance:
                return working, True
            direction = residual / divisor + size / previous_size * direction
            smoothed_direction = fit + size / previous_size * smoothed_direction
            change = weights * smoothed_direction
            change = change + frame_weights * (direction - smoothed_direction)
            step = size / np.vdot(smoothed_direction, change)
            working += step * direction
            residual -= step * change
            previous_size = size
        return working, False

    def _as_series(self, values: Array) -> Series:
        return as_series(self._series.times, values, self._series.weights)

    def _error_covariance(self) -> ErrorCovariance:
        """Return the posterior covariance, inflated for the estimation of the modes."""
        grid, modes = self._grid, self._modes
        total_df, total_remainder_df = modes.freedom()
        spline_df = grid.df @ modes.shares
        variances = grid.variances.T @ modes.shares
        variances *= total_df / spline_df
        if modes.n_outside:
            remainder_df = grid.df[modes.rest]
            diagonal = grid.variances[modes.rest, :, None]
            diagonal = diagonal * total_remainder_df / remainder_df
        else:
            remainder_df = spline_df.min()
            diagonal = variances.min(axis=1, keepdims=True)
        relative_df = np.append(spline_df, remainder_df) / self.df
        return ErrorCovariance(self._loadings, variances - diagonal, diagonal, relative_df)

    def _approximate_smoother(self) -> Callable[[Array], Array]:
        """Return a quicker smoother of positions alone, with one spline for each mode."""
        modes = self._modes
        mean_indices = np.arange(len(modes.shares)) @ modes.shares
        indices = np.rint(mean_indices).astype(int)
        groups = [
            (self._loadings[:, indices == index], self.spline(index))
            for index in np.unique(indices)
        ]
        remainder_spline = self.spline(modes.rest) if modes.n_outside else None

        def smooth(values: Array) -> Array:
            total = np.zeros(1)
            for loadings, spline in groups:
                total = total + loadings @ spline(loadings.T @ values)[0]
            if remainder_spline is not None:
                remainder = values - self._basis @ (self._basis.T @ values)
                total = total + remainder_spline(remainder)[0]
            return total

        return smooth


class LowPassSmoother:
    """A cubic spline with a given cutoff, with the interface of `ModeSmoother`.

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
        self._times = times
        self._cutoff = cutoff
        self._spectrum = spectrum
        self._mean_weights = weights.sum(axis=0) / np.count_nonzero(weights, axis=0)
        self._weights = weights / self._mean_weights
        self._has_data: Array = np.asarray(weights.any(axis=1), dtype=float)
        smoothing = self._smoothing(CUBIC)
        self._smoother = PenalisedSmoother(times, self._weights, smoothing, CUBIC)
        self.equivalent_spline = EquivalentSpline(smoothing, CUBIC, self._has_data)
        self.df = float(self._smoother.df.mean())

    def smooth(self, values: Array) -> Array:
        """Return positions, velocities and accelerations, shape=[3, n, k, m]."""
        fit = self._smoother.smooth(Series.of(self._times, values, self._weights))
        accelerations = _cubic_accelerations(self._times, *fit)
        return np.concatenate([fit, accelerations[None]])

    def fit(self, values: Array) -> tuple[Array, ErrorCovariance]:
        """Return the fit with its derivatives, and its covariance, which is diagonal."""
        mean_leverage = self.df / self._has_data.sum()
        noise_power = self._spectrum.passband_density(mean_leverage, CUBIC)
        n_nodes, k_landmarks, _ = values.shape
        covariance = ErrorCovariance(
            loadings=np.empty((k_landmarks, 0)),
            mode_variances=np.empty((n_nodes, 0)),
            diagonal=self._smoother.variance * noise_power / self._mean_weights,
            relative_df=np.ones(1),
        )
        return self.smooth(values), covariance

    def derivative_variance_ratios(self) -> Array:
        """Return the `derivative_variance_ratios` of a quintic with the same cutoff."""
        order = min(int(self._has_data.sum()), QUINTIC)
        return derivative_variance_ratios(
            self._times, self._has_data[:, None], self._smoothing(order), order
        )

    def _smoothing(self, order: int) -> float:
        """Return the lambda that gives a spline of this order the cutoff."""
        times = self._times[self._has_data > 0]
        return smoothing_for_cutoff(times, np.ones(1), self._cutoff, order)


def _cubic_accelerations(times: Array, values: Array, velocities: Array) -> Array:
    """Return the second derivative of a natural cubic spline at its nodes."""
    durations = np.diff(times)[:, None, None]
    slopes = np.diff(values, axis=0) / durations
    # The second derivative of a cubic Hermite polynomial, at either end of its interval.
    at_start = (6 * slopes - 4 * velocities[:-1] - 2 * velocities[1:]) / durations
    at_stop = (4 * velocities[1:] + 2 * velocities[:-1] - 6 * slopes) / durations
    # Both intervals at a node give the same value, but the longer loses fewer digits.
    inner = np.where(durations[1:] > durations[:-1], at_start[1:], at_stop[:-1])
    return np.pad(inner, [(1, 1), (0, 0), (0, 0)])
