"""A user's signal or windows, checked, and the directions in which they vary.

The estimator of a covariance that changes with time.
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


_FORMAT = 1
"""The version of the pickled state."""

_MOST_CLIPPED = 0.05
"""The share of the variance that clipping may remove without a warning."""

_RESULTS = (
    *("smoothing_", "cutoff_", "df_", "breaks_", "knots_", "correlation_", "weights_"),
    *("cv_results_", "n_iter_", "converged_"),
)
"""The attributes of the wrapped spline that are the regressor's own too."""


def _warn_of_doubts(view: FitView, is_robust: bool) -> None:
    """Warn if the samples are too few, or if clipping has left out much of the signal."""
    data = cast(SampleCovariances, view.data)
    if data.most_df < 1:
        warn(
            "The samples are too few for so many channels, so the estimate is unreliable. "
            "Use a longer series, or fewer channels."
        )
    powers = data.relative_powers(view.at(data.times))
    kept = np.minimum(powers, data.most_power)
    lost = 1 - (data.weights @ kept) / (data.weights @ powers)
    if lost > _MOST_CLIPPED and not is_robust:
        worst = observation(data.rows[powers.argmax()], capital=True)
        warn(
            worst + f" has {powers.max():.0f} times the fitted variance. "
            f"Such spikes are clipped, so the curve leaves out {lost:.0%} of the signal's "
            "relative power. If they are artefacts, give them weight 0, or use "
            + option("loss", "robust")
            + ". If they are real, fit the sample covariances of longer windows."
        )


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
        Of the signal, and of every prediction.
    smoothing_, cutoff_, df_, breaks_, knots_, correlation_, weights_, cv_results_
        Those of ``model_``, as are ``n_iter_`` and ``converged_``.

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
        values = signal_or_windows(y, len(time_array(X)))
        model, windows = self._new_model(values.shape[1]), as_windows(values)
        space = SPDMatrices(values.shape[1])
        record = Record.checked(space, X, windows, weights, model.missing)
        rows = np.flatnonzero(record.weights)
        if len(rows) < 2:
            raise ValueError("A curve needs at least two observations of positive weight.")
        rows = rows[np.argsort(record.times[rows], kind="stable")]
        basis = signal_basis(windows[rows], rows)
        refuse_dropouts(windows[rows], rows)
        if values.ndim == 2:
            warn_of_offsets(values[rows])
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
        _warn_of_doubts(model._view, is_robust=model.loss == "robust")
        self.model_, self.rank_ = model, basis.shape[1]
        return self

    def _new_model(self, n_channels: int) -> UnwrappingSplineRegressor:
        if self.model is None:
            return UnwrappingSplineRegressor(None, smoothing="auto", adaptive=True)
        is_spline = isinstance(self.model, UnwrappingSplineRegressor)
        require(is_spline, "model", "None or an UnwrappingSplineRegressor", self.model)
        space = self.model.space
        if space is not None and not (
            isinstance(space, SPDMatrices)
            and space.n == n_channels
            and type(getattr(space, "metric", None)) is SPDAffineMetric
        ):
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
        if name not in _RESULTS or "model_" not in vars(self):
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
        """Return affine-invariant radii that hold the whole true curve, shape=[n]."""
        return self._spline.tube(X, level)

    def sample(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Tensor:
        """Draw plausible curves of covariances, shape=[n_samples, n, c, c]."""
        return self._spline.sample(X, n_samples, random_state)

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return the Gaussian log-likelihood of a sample, on average over ``y``.

        For a signal that lacks a rank, it is the density within the signal's range.
        """
        model, weights = self._spline, either_weights(weights, sample_weight)
        windows, view = as_windows(signal_or_windows(y, len(time_array(X)))), model._view
        record = Record.checked(model.space, X, windows, weights, model.missing)
        data = record.observations(record.scored_rows(), view.clock, view.geometry)
        shape = -1, self.rank_, self.rank_
        samples, fitted = data.points.reshape(shape), view.at(data.times).reshape(shape)
        # The basis multiplies volumes by the determinant of its triangular factor.
        stretches = np.abs(np.diagonal(np.linalg.qr(model.space.signal_basis)[1]))
        mean = np.average(log_likelihoods(samples, fitted), weights=data.weights)
        return float(mean - np.log(stretches).sum())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        self.__dict__.update(state)
