"""`CovarianceRegressor`: the covariance of a signal, as it changes with time.

The signal has mean zero, and the covariance P(t) at the time t. Each observation S_i is the
sample covariance of a *window* of w_i samples, or the outer product of one sample, so

    E[S_i] = P(t_i).

The curve P is a spline in the affine-invariant metric, fitted by Fisher scoring of the
Wishart likelihood. That method is in ``_spaces/adapters/covariances.py``. This module holds
the estimator, finds the directions in which the signal varies, and checks the input.
"""

from typing import Any, cast

import numpy as np
from geomstats.geometry.spd_matrices import SPDAffineMetric, SPDMatrices
from scipy.ndimage import label
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.checks import check_size, refuse_rows, require, warn
from geomstats_splines._base.estimator import TimeRegressor, either_weights, pop_format
from geomstats_splines._base.messages import observation, option
from geomstats_splines._base.times import time_array
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._fit.inputs import Record, check_points_size, number_array
from geomstats_splines._fit.view import FitView
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._spaces.adapters.covariances import (
    SampleCovariances,
    covariance_space,
    log_likelihoods,
)
from geomstats_splines._spaces.adapters.spd import LeftTheSpaceError
from geomstats_splines._spaces.membership import ROUNDING, hermitian_parts

_FORMAT = 1
"""The version of the pickled state."""

_SPLINE_ATTRIBUTES = (
    *("smoothing_", "cutoff_", "df_", "breaks_", "knots_", "correlation_", "weights_"),
    *("cv_results_", "n_iter_", "converged_"),
)
"""The fitted attributes of the wrapped spline that the regressor passes on."""

_MIN_VARIANCE_SHARE = 1e-11
"""A direction with a smaller share of the variance holds only rounding errors.

Those of a signal in single precision are 1e-14, and the weakest real directions of EEG are
about 1e-6.
"""

# The constants below are judgements.

_ROUNDING_QUANTILE, _ROUNDING_MARGIN = 0.25, 3
"""Rounding errors are taken to reach this many times this quantile of least eigenvalues."""

_SIGNIFICANCE_LEVEL = 1e-6
"""The level of the tests for a mean and for a run of zeros, so false alarms are rare."""

_MAX_MEAN_SHARE = 0.1
"""The share of a channel's mean square that its squared mean may take without a warning."""

_MAX_CLIPPED_SHARE = 0.05
"""The share of the variance that clipping may remove without a warning."""


class CovarianceRegressor(TimeRegressor):
    """An estimate of the covariance of a signal, as it changes with time.

    The plain spline on `SPDMatrices` estimates the Fréchet mean of sample covariances,
    which is too small unless the windows are long. This one is fitted by Fisher scoring of
    the Wishart likelihood. It estimates their expectation, from windows of any length.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, optional
        The options of the spline. Its space is ``SPDMatrices(n_channels)``, or None. By
        default it has ``adaptive=True`` and ``smoothing="auto"``, which allows for
        overlapping windows and for autocorrelated signals.

    Attributes
    ----------
    model_ : UnwrappingSplineRegressor
        The fitted spline, for `plotting` and for its further attributes.
    rank_ : int
        The rank of the signal, and of every prediction.
    smoothing_, cutoff_, df_, breaks_, knots_, correlation_, weights_, cv_results_
        Those of ``model_``, as are ``n_iter_`` and ``converged_``.

    Notes
    -----
    * The signal is taken to have mean zero, so a mean counts as variance. A raw signal with
      a clear mean gets a warning.
    * Windows may have fewer samples than channels. The search for the smoothing then allows
      one degree of freedom for every five samples per channel.
    * A signal that lacks some directions, such as average-referenced EEG or one with a dead
      channel, is fitted within its range. Trials that are analysed together must lack the
      same directions.
    * A sample or window whose power a Gaussian signal would exceed less than once in a
      million times is clipped. If that removes over 5% of the variance, a warning names it.
    * A channel that is exactly zero for a stretch is an error. Give those rows weight 0.

    Examples
    --------
    >>> times = np.linspace(0, 1, 500)
    >>> signal = np.exp(times)[:, None] * np.random.default_rng(0).normal(size=(500, 2))
    >>> covariance = CovarianceRegressor().fit(times, signal).predict(0.5)
    >>> bool(np.allclose(covariance, np.e * np.eye(2), atol=0.5))
    True
    """

    def __init__(self, model: UnwrappingSplineRegressor | None = None) -> None:
        self.model = model

    def fit(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        groups: Any = None,
        *,
        sample_weight: Any = None,
    ) -> "CovarianceRegressor":
        """Fit the curve of covariances.

        Parameters
        ----------
        X : array-like, shape=[n] or [n, 1]
            The times of the samples, or of the middles of the windows.
        y : array-like, shape=[n, c] or [n, c, c]
            A signal of mean zero in c channels, or sample covariances, singular ones too.
        weights : array-like, shape=[n], optional
            For windows of unequal length, their numbers of samples.
        groups, sample_weight
            As for `UnwrappingSplineRegressor.fit`.
        """
        weights = either_weights(weights, sample_weight)
        values = _signal_or_windows(y, len(time_array(X)))
        n_channels = values.shape[1]
        model = self._new_model(n_channels)
        windows = _as_windows(values)
        record = Record.checked(SPDMatrices(n_channels), X, windows, weights, model.missing)
        rows = np.flatnonzero(record.weights)
        if len(rows) < 2:
            raise ValueError("A curve needs at least two observations of positive weight.")
        rows = rows[np.argsort(record.times[rows], kind="stable")]

        basis = signal_basis(windows[rows], rows)
        _refuse_dropouts(windows[rows], rows)
        if values.ndim == 2:
            _warn_of_nonzero_mean(values[rows])

        model.set_params(space=covariance_space(basis, is_sampled=True))
        try:
            model.fit(X, windows, weights, groups)
        except LeftTheSpaceError:
            raise ValueError(
                "The likelihood has no maximum: the fitted covariance becomes singular. "
                "Either the samples are too few for a curve this flexible, or the signal "
                "loses a direction for a while, as when two channels are bridged. Smooth "
                "more, use fewer channels, or give that stretch weight 0."
            ) from None
        _warn_of_few_samples(model._view)
        if model.loss != "robust":
            _warn_of_clipping(model._view)
        self.model_ = model
        self.rank_ = basis.shape[1]
        return self

    def _new_model(self, n_channels: int) -> UnwrappingSplineRegressor:
        """Return an unfitted copy of the spline, after checking its space."""
        if self.model is None:
            return UnwrappingSplineRegressor(None, smoothing="auto", adaptive=True)
        is_spline = isinstance(self.model, UnwrappingSplineRegressor)
        require(is_spline, "model", "None or an UnwrappingSplineRegressor", self.model)
        space = self.model.space
        has_right_size = isinstance(space, SPDMatrices) and space.n == n_channels
        is_affine = type(getattr(space, "metric", None)) is SPDAffineMetric
        if space is not None and not (has_right_size and is_affine):
            raise ValueError(
                f"For {n_channels} channels the model's space must be None, or "
                f"SPDMatrices({n_channels}) with its default metric, which is the Fisher "
                "information of a covariance."
            )
        return clone(self.model)

    @property
    def _spline(self) -> UnwrappingSplineRegressor:
        check_is_fitted(self, "model_")
        return self.model_

    def __getattr__(self, name: str) -> Any:
        if name not in _SPLINE_ATTRIBUTES or "model_" not in vars(self):
            raise AttributeError(f"'CovarianceRegressor' object has no attribute {name!r}")
        return getattr(self.model_, name)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the covariances, shape=[n, c, c], and perhaps their standard errors."""
        return self._spline.predict(X, return_std)

    def velocity(self, X: Any, return_std: bool = False) -> Any:
        """Return the rates of change of the entries, and perhaps their standard errors."""
        return self._spline.velocity(X, return_std)

    def acceleration(self, X: Any, return_std: bool = False) -> Any:
        """Return the covariant derivatives of `velocity`, in the affine metric."""
        return self._spline.acceleration(X, return_std)

    def tube(self, X: Any, level: float = 0.95) -> Tensor:
        """Return the affine-invariant radii of a simultaneous band, shape=[n]."""
        return self._spline.tube(X, level)

    def sample(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Tensor:
        """Draw posterior curves of covariances, shape=[n_samples, n, c, c]."""
        return self._spline.sample(X, n_samples, random_state)

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return the mean Gaussian log-likelihood per sample of a signal or of windows.

        For a signal of deficient rank, it is the density within the signal's range.
        """
        model = self._spline
        view = model._view
        weights = either_weights(weights, sample_weight)
        windows = _as_windows(_signal_or_windows(y, len(time_array(X))))
        record = Record.checked(model.space, X, windows, weights, model.missing)
        data = record.observations(record.scored_rows(), view.time_scale, view.geometry)

        # Both stacks of matrices are in the coordinates of the signal's basis.
        samples = data.points.reshape(-1, self.rank_, self.rank_)
        fitted = view.at(data.times).reshape(samples.shape)
        in_basis = np.average(log_likelihoods(samples, fitted), weights=data.weights)
        # The Jacobian of the basis is the determinant of its triangular factor.
        _, triangular = np.linalg.qr(model.space.signal_basis)
        log_jacobian = np.log(np.abs(np.diagonal(triangular))).sum()
        return float(in_basis - log_jacobian)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        self.__dict__.update(state)


def signal_basis(windows: Array, rows: Array) -> Array:
    """Return B such that ``B B.T`` is a typical covariance, shape=[n_channels, rank].

    The rank leaves out the directions that hold only rounding errors. A window that is not
    positive semidefinite is refused.
    """
    windows = hermitian_parts(windows, rows)
    deviations = np.sqrt(np.abs(np.einsum("nii->ni", windows)).mean(axis=0))
    if not deviations.any():
        raise ValueError("The signal is zero throughout, so it has no covariance to fit.")
    divisors = np.where(deviations > 0, deviations, 1.0)
    standardised = windows / divisors[:, None] / divisors

    eigenvalues = np.linalg.eigvalsh(standardised)
    least = eigenvalues[:, 0]
    powers = np.abs(eigenvalues).sum(axis=1)
    refuse_rows(
        least < -ROUNDING * powers,
        rows,
        "is not a covariance matrix: it has a negative eigenvalue. Compute all its entries "
        "from the same samples, or leave it out.",
    )

    # Each window is scaled to power 1, so that a burst cannot hide the other directions.
    nonzero = powers > 0
    mean = np.mean(standardised[nonzero] / powers[nonzero, None, None], axis=0)
    shares, axes = np.linalg.eigh(mean)
    # Rounding makes eigenvalues negative as often as positive, which shows its size.
    negative = np.quantile(least[nonzero] / powers[nonzero], _ROUNDING_QUANTILE)
    kept = shares > max(_MIN_VARIANCE_SHARE, -_ROUNDING_MARGIN * negative)
    lengths = np.sqrt(shares[kept] * np.median(powers[nonzero]))
    return deviations[:, None] * axes[:, kept] * lengths


def _signal_or_windows(values: Any, count: int) -> Array:
    """Return a signal, shape=[count, c], or sample covariances, shape=[count, c, c]."""
    check_points_size(values)
    array = number_array(values, "signal or covariances")
    if array.ndim == 1:
        array = array[:, None]
    shape = array.shape
    is_signal = array.ndim == 2
    is_windows = array.ndim == 3 and shape[1] == shape[2]
    if (is_signal or is_windows) and shape[0] == count and array.size:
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


def _as_windows(values: Array) -> Array:
    """Return sample covariances. Each sample of a signal is a window of its own."""
    if values.ndim == 3:
        return values
    remedy = "Pass a row for each time, or the sample covariances of short windows."
    check_size(len(values), values.shape[1] ** 2, "products of samples", remedy)
    with np.errstate(invalid="ignore", over="ignore"):
        return values[:, :, None] * values[:, None]


def _refuse_dropouts(windows: Array, rows: Array) -> None:
    """Refuse a channel with a run of exact zeros, given windows in order of time.

    The likelihood has no maximum there: it grows without bound as the variance falls.
    Scattered zeros, as in a quantised signal, are accepted.
    """
    is_zero = np.einsum("nii->in", windows) == 0
    for channel in np.flatnonzero(is_zero.any(axis=1) & ~is_zero.all(axis=1)):
        run_labels, _ = label(is_zero[channel])
        lengths = np.bincount(run_labels)[1:]
        # A Bonferroni bound on the chance of so long a run, if zeros are independent.
        p_value = len(rows) * is_zero[channel].mean() ** lengths.max()
        if p_value < _SIGNIFICANCE_LEVEL:
            refuse_rows(
                run_labels == 1 + lengths.argmax(),
                rows,
                f"is part of a stretch in which channel {channel} is exactly zero, as when "
                "a sensor drops out. Give those rows weight 0, or leave out the channel.",
            )


def _warn_of_nonzero_mean(signal: Array) -> None:
    """Warn of a channel whose mean is far from zero, and would be taken for variance."""
    mean_squares = np.mean(signal**2, axis=0)
    shares = signal.mean(axis=0) ** 2 / np.where(mean_squares > 0, mean_squares, 1.0)
    # With mean zero, n times a share is chi-squared(1), whose tail is below exp(-x / 2).
    critical_share = -2 * np.log(_SIGNIFICANCE_LEVEL) / len(signal)
    if shares.max() > max(_MAX_MEAN_SHARE, critical_share):
        warn(
            f"The mean of channel {shares.argmax()} makes up {shares.max():.0%} of its "
            "mean square. The signal is taken to have mean zero, so that counts as "
            "variance. Subtract the mean or the trend first."
        )


def _warn_of_few_samples(view: FitView) -> None:
    """Warn if the samples do not support even one degree of freedom."""
    if view.data.max_df < 1:
        warn(
            "The samples are too few for so many channels, so the estimate is unreliable. "
            "Use a longer series, or fewer channels."
        )


def _warn_of_clipping(view: FitView) -> None:
    """Warn if the clipping of spikes has left out much of the signal's power."""
    data = cast(SampleCovariances, view.data)
    powers = data.relative_powers(view.at(data.times))
    clipped = np.minimum(powers, data.max_power)
    lost = 1 - (data.weights @ clipped) / (data.weights @ powers)
    if lost > _MAX_CLIPPED_SHARE:
        worst = observation(data.rows[powers.argmax()], capital=True)
        warn(
            worst + f" has {powers.max():.0f} times the fitted variance. "
            f"Such spikes are clipped, so the curve leaves out {lost:.0%} of the signal's "
            "relative power. If they are artefacts, give them weight 0, or use "
            + option("loss", "robust")
            + ". If they are real, fit the sample covariances of longer windows."
        )
