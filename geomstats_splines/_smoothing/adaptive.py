"""Adaptive smoothing of flat data: lambda varies with time, and with direction.

Over time (`estimate_profile`). The error of a spline of order p is least where::

    lambda(t) is proportional to (local mean square of D^p f) ** (-2p / (2p + 1))

which is the power 4/5 for a cubic. That mean square is a plug-in estimate from a fit, so
each new fit sharpens the next profile. The profile is kept as far as its estimated risk is
below that of a constant lambda, by more than its own degrees of freedom explain.

By direction (`Directions`). The directions are the principal components of a pilot fit.
Along each, the estimate is a weighted mean of the splines of 11 candidate lambdas::

    weight_g is proportional to prior_g * exp(-risk_g / (4 sigma^2))

These are the exponential weights of Leung and Barron (2006), and the risk is the total
score of the `Criterion`. A direction that was estimated from the data has been fitted to
their noise too, which the risk allows for by Stein's (1981) formula. Directions of similar
strength pool their risks, since only sampling error tells them apart. The prior shrinks all
towards the best common lambda. So a direction that holds only noise becomes a straight
line, and few observations do not overfit.

`AdaptiveSmoother` puts the two together. Constants without a source are judgements.
"""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from geomstats_splines._base.arrays import TINY, chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import Criterion, lambda_batches
from geomstats_splines._smoothing.series import Series, squared_norms

_TEMPERATURE = 4.0
"""The divisor of the risk in the exponential weights, in variances of the noise. It is the
value for which Leung and Barron (2006) prove their bound on the risk."""

_CANDIDATE_DECADES = np.array([-1.7, -0.75, 0, 0.7, 1.4, 2.2, 3.2, 4.5, 6.2, 9, np.inf])
"""The candidates' log10(lambda) for a cubic, relative to that of the strong directions.
Other orders scale them so that they have the same bandwidths."""

_MAX_PILOT_BANDWIDTH = 0.12
"""The pilot fit that finds the directions has at most this bandwidth, in spans of time."""

_PILOT_UNDERSMOOTHING = 3
"""Its lambda is that of the strong directions, divided by this."""

_MAX_STRONG = 12
"""The most directions from which the profile in time is estimated."""

_N_LEADING = 6
"""The number of principal components for which the very first lambda is chosen."""

_NEGLIGIBLE_WEIGHT = 1e-9
"""A candidate with less weight than this in a direction is not computed there."""

_CHUNK_SIZE = 2**19
"""The most nodes, over all its lambdas, in one batch of smoothers."""

_MIN_RESIDUAL_SHARE = 0.1
"""A floor on ``1 - df / n``, so that a fit that interpolates leaves some noise."""

_MIN_RELATIVE_NOISE = 1e-24
_MIN_RELATIVE_STRENGTH = 1e-14


class AdaptiveSmoother:
    """A linear smoother that is learnt from a flat series of one channel.

    The noise is taken to be isotropic.

    Parameters
    ----------
    criterion : Criterion
        It estimates the risks.
    series : Series
    width : int
        The number of leading coordinates that are split into directions. The remaining
        coordinates share one lambda.
    dim : int
        The dimension of the data, which may differ from their number of coordinates.
    group : int
        The size of the groups in which the coordinates come, as those of landmarks do. The
        smoother is then the mean of two, whose directions combine single coordinates and
        whole groups.
    first : float, optional
        The result of `pilot_smoothing_of`, if that is at hand.

    Attributes
    ----------
    profile : array, shape=[n_nodes - 1, 1]
        The factor of lambda in each gap.
    smoothings : array, shape=[n_nodes - 1, n_candidates]
        Each candidate's lambda in each gap.
    ladder : CandidateFits
        What each candidate does to the series.
    directions : Directions
        Those that combine whole groups.
    """

    def __init__(
        self,
        criterion: Criterion,
        series: Series,
        width: int,
        dim: int,
        group: int = 1,
        first: float | None = None,
    ) -> None:
        self._criterion = criterion
        order = criterion.order
        # The weighted data without their polynomial trend, which no lambda penalises.
        detrended = criterion.trial(series, np.inf).residuals[:, 0]
        max_pilot = series.weights.sum() * _MAX_PILOT_BANDWIDTH ** (2 * order)
        first = first or pilot_smoothing_of(criterion, series)

        # The profile in time is estimated from the directions that stand out of the noise.
        strong, noise_variance = _strong_directions(
            criterion, series, detrended, width, dim, min(first, max_pilot)
        )
        smoothing, self.profile = estimate_profile(criterion, strong, noise_variance, first)

        self.smoothings = self.profile * _candidate_smoothings(criterion, series, smoothing)
        pilot = self.profile * min(smoothing / _PILOT_UNDERSMOOTHING, max_pilot)
        self.candidate_fits = CandidateFits(
            criterion, series, width, detrended, self.smoothings, pilot
        )
        by_group_size = [
            Directions(self.candidate_fits, dim, criterion.variance, size)
            for size in sorted({1, group})
        ]
        self.directions = by_group_size[-1]
        matrices = [directions.weight_matrices() for directions in by_group_size]
        self._weight_matrices = np.mean(matrices, axis=0)

    def rest_smoothing(self) -> Array:
        """Return lambda in each gap, for the coordinates beyond the width."""
        return self.smoothings[:, [self.directions.rest]]

    def smooth(self, series: Series, factor: float = 1.0) -> Array:
        """Return the fit, shape=[p, n_nodes, width], with each lambda times ``factor``."""
        width = self._weight_matrices.shape[1]
        total = np.zeros((self._criterion.order, len(series.times), width))
        # Most candidates serve a few directions, and only those are smoothed with them.
        weights, axes = np.linalg.eigh(self._weight_matrices)
        is_used = weights > _NEGLIGIBLE_WEIGHT
        candidates = np.flatnonzero(is_used.any(axis=1))
        for part in chunks(len(candidates), len(series.times), _CHUNK_SIZE):
            smoothings = factor * self.smoothings[:, candidates[part]]
            smoothers = self._criterion.smoother(series, smoothings)
            for index, candidate in enumerate(candidates[part]):
                used_weights = weights[candidate, is_used[candidate]]
                used_axes = axes[candidate][:, is_used[candidate]]
                fit = smoothers.select(index).smooth(series.along(used_axes))[:, :, 0]
                total += fit @ (used_weights * used_axes).T
        return total


def pilot_smoothing_of(criterion: Criterion, series: Series) -> float:
    """Return a rough lambda: the best for the leading principal components of a series."""
    has_data = series.node_weights[:, 0] > 0
    values = (series.path.unrolled() + series.node_offsets)[has_data, 0]
    axes = leading_directions(values - values.mean(axis=0), _N_LEADING)
    return criterion.best(series.along(axes))[0]


def leading_directions(rows: Array, count: int) -> Array:
    """Return up to this many principal directions of the rows, as orthonormal columns."""
    if len(rows) >= rows.shape[1]:
        _, axes = _principal_axes(rows.T @ rows)
        return axes[:, :count]
    _, scores = _principal_axes(rows @ rows.T)  # The smaller of the two Gram matrices.
    return np.linalg.qr(rows.T @ scores[:, :count])[0]


def _principal_axes(products: Array) -> tuple[Array, Array]:
    """Return the decreasing eigenvalues and the eigenvectors of a matrix's symmetric part.

    For the products of a fit with its data, the eigenvalues are called strengths here.
    """
    strengths, axes = np.linalg.eigh((products + products.T) / 2)
    strengths = np.maximum(strengths, _MIN_RELATIVE_STRENGTH * strengths[-1] + TINY)
    return strengths[::-1], axes[:, ::-1]


def _noise_variance(squared_errors: Array, df: Array, n: float) -> Array:
    """Return the noise's variance, from a sum of n squared errors of cross-validation.

    Each of them is about the variance over ``1 - df / n``.
    """
    return squared_errors * np.maximum(1 - df / n, _MIN_RESIDUAL_SHARE) / n


def _strong_directions(
    criterion: Criterion,
    series: Series,
    detrended: Array,
    width: int,
    dim: int,
    smoothing: float,
) -> tuple[Series, float]:
    """Return the series along the directions that noise cannot explain, and that noise.

    The noise is the long-run variance of one coordinate. ``smoothing`` is the pilot's.
    """
    pilot = criterion.trial(series, smoothing)
    residuals = pilot.residuals[:, 0]
    df = pilot.df[0]
    variance = criterion.variance
    if not variance:
        n = criterion.effective_sample_size(series)
        floor = _MIN_RELATIVE_NOISE * squared_norms(detrended).sum() / dim + TINY
        total = float(_noise_variance(np.sum(pilot.errors**2), df, n))
        variance = max(total / dim, floor)
    variance *= pilot.long_run_ratio[0]

    data = detrended[:, :width]
    fit = data - residuals[:, :width]
    strengths, axes = _principal_axes(fit.T @ data)
    # The largest strength of pure noise is the upper edge of the Marchenko-Pastur law.
    penalised_df = max(df - criterion.order, 0)
    noise_edge = variance * (np.sqrt(penalised_df) + np.sqrt(dim)) ** 2
    n_strong = np.clip(np.count_nonzero(strengths >= noise_edge), 1, _MAX_STRONG)
    return series.along(axes[:, :n_strong]), variance


def _candidate_smoothings(criterion: Criterion, series: Series, smoothing: float) -> Array:
    """Return the candidate lambdas around that of the strong directions."""
    order = criterion.order
    bounds = criterion.search_range(series)
    # They may pass the search range: by a decade below, and by ten bandwidths above.
    lowest = (bounds.low if smoothing < 10**bounds.safe else bounds.safe) - 1
    highest = bounds.high + 2 * order
    return 10 ** np.clip(
        np.log10(smoothing) + order / 2 * _CANDIDATE_DECADES, lowest, highest
    )


# The profile of lambda over time.

_N_PROFILE_ROUNDS = 4
"""The number of times that the fit and the profile are estimated in turn."""

_WINDOW_DF = 1.5
"""The standard deviation of the local mean's Gaussian window, in degrees of freedom."""

_BIN_DF = 0.25
"""The width of the bins on which that mean is computed, in degrees of freedom."""

_MIN_RELATIVE_ROUGHNESS = 0.003
"""This share of the mean roughness is added everywhere, which bounds lambda at rests."""

_PROFILE_COST = 0.5
"""What a profile must gain for each degree of freedom, in variances of the noise."""


def estimate_profile(
    criterion: Criterion, series: Series, noise_variance: float, guess: float
) -> tuple[float, Array]:
    """Return lambda and its factor in each gap, shape=[n_nodes - 1, 1].

    The factors have the geometric mean 1. They are shrunk towards 1 unless they lower the
    estimated risk clearly. The series is flat and has one channel, and ``guess`` is one at
    the best constant lambda.
    """
    order = criterion.order
    constant, constant_risk = criterion.best(series, near=guess)
    gaps = np.diff(series.times)
    power = 2 * order / (2 * order + 1)
    profile = np.ones((len(gaps), 1))
    for _ in range(_N_PROFILE_ROUNDS):
        smoother = criterion.smoother(series, constant * profile)
        roughness = _roughness(criterion.penalty, series, smoother.smooth(series))
        leverage = smoother.leverage[:, 0]
        local = _local_mean(series.times, roughness, leverage, criterion.penalty.closed)
        mean = np.average(local, weights=gaps)
        profile = (local[:, None] / (mean or 1.0) + _MIN_RELATIVE_ROUGHNESS) ** -power
        if np.ptp(np.log(profile)) < order / 2:  # The log bandwidth varies by under 1/4.
            return constant, np.ones_like(profile)

    # Interpolate between the constant and the profile, by their exponential weights.
    adapted, adapted_risk = criterion.best(series, profile, near=constant)
    gain = (constant_risk - adapted_risk) / noise_variance - _PROFILE_COST * smoother.df[0]
    weight = expit(gain / _TEMPERATURE)
    geometric_mean = np.exp(np.average(np.log(profile[:, 0]), weights=gaps))
    smoothing = constant * (adapted * geometric_mean / constant) ** weight
    return smoothing, (profile / geometric_mean) ** weight


def _roughness(penalty: Penalty, series: Series, fit: Array) -> Array:
    """Return the mean of the penalty's integrand in each gap, and 0 at breaks."""
    steps = np.diff(fit[0], axis=0) + series.path.steps
    # The change of the derivative of order p - 1 across each gap.
    changes = steps if penalty.order == 1 else np.diff(fit[-1], axis=0)
    squares = squared_norms(changes) + penalty.tension**2 * squared_norms(steps)
    roughness = squares[:, 0] / np.diff(series.times) ** 2
    return np.where(penalty.cuts(series.times), 0.0, roughness)


def _local_mean(times: Array, values: Array, leverage: Array, closed: bool) -> Array:
    """Return the local mean over time of values that belong to the gaps between nodes.

    The window is Gaussian on the scale of cumulative leverage. So it spans a fixed number
    of degrees of freedom, and narrows where the fit is more flexible.
    """
    has_data = leverage > 0
    cumulative_df = np.cumsum(leverage) - leverage / 2
    positions = np.interp(times, times[has_data], cumulative_df[has_data])
    positions += _BIN_DF * (times - times[0]) / np.ptp(times)  # To increase strictly.
    n_bins = int(np.ptp(positions) / _BIN_DF) + 1
    edges = np.linspace(positions[0], positions[-1], n_bins + 1)

    integral = np.append(0.0, np.cumsum(np.diff(times) * values))
    bin_integrals = np.diff(np.interp(edges, positions, integral))
    bin_durations = np.diff(np.interp(edges, positions, times))
    window = partial(
        gaussian_filter1d, sigma=_WINDOW_DF / _BIN_DF, mode="wrap" if closed else "reflect"
    )
    means = window(bin_integrals) / window(bin_durations)

    gap_centres = (positions[1:] + positions[:-1]) / 2
    bin_centres = (edges[1:] + edges[:-1]) / 2
    return np.interp(gap_centres, bin_centres, means)


# A lambda for each direction.

_POOLING_WIDTH = 0.6
"""The standard deviation, in log strength, of the window in which risks are pooled."""

_EIGENVALUE_RESOLUTION = 0.1
"""Strengths count as equal if they differ by less than this share of their sum."""

_MIN_WEIGHT = 1e-4
"""A candidate with less than this share of the largest weight is dropped, to save time."""

_MIN_RELATIVE_VARIANCE = 1e-12
"""A floor on the variance in one direction, as a share of the mean over all."""

_MIN_SPACING = 1e-9
"""Added to the spacing of the candidates, which is 0 where they were clipped."""


class CandidateFits:
    """The statistics of the spline of each candidate lambda, on a series of one channel.

    Parameters
    ----------
    criterion : Criterion
    series : Series
        Its first ``width`` coordinates are split into directions, and the rest is not.
    width : int
    detrended : array, shape=[n, n_coordinates]
        The weighted data without their polynomial trend.
    smoothings : array, shape=[n_nodes - 1, n_candidates]
        Each candidate's lambda in each gap.
    pilot_smoothing : array, shape=[n_nodes - 1, 1]
        That of the pilot fit, which finds the directions.

    Attributes
    ----------
    pilot_products : array, shape=[width, width]
        The cross-products of the pilot fit with the data.
    long_run_ratio : float
        The pilot's `Trial.long_run_ratio`.
    sample_size : float
        The effective number of observations.
    logs : array, shape=[n_candidates]
        The mean of log10(lambda) over the gaps.
    error_products : array, shape=[n_candidates, width, width]
        The cross-products of the errors that the criterion squares.
    fit_products : array, shape=[n_candidates, width, width]
        The cross-products of the pilot fit with each candidate's fit.
    rest_errors : array, shape=[n_candidates]
        The sum of the squared errors in the coordinates beyond the width.
    variances : array, shape=[n_candidates, n_nodes]
        The variance of each fit, for noise of variance 1.
    df, covariance_penalty : array, shape=[n_candidates]
        As in `Trial`.
    """

    def __init__(
        self,
        criterion: Criterion,
        series: Series,
        width: int,
        detrended: Array,
        smoothings: Array,
        pilot_smoothing: Array,
    ) -> None:
        pilot = criterion.trial(series, pilot_smoothing)
        data = detrended[:, :width]
        pilot_fit = data - pilot.residuals[:, 0, :width]
        self.pilot_products = pilot_fit.T @ data
        self.long_run_ratio = float(pilot.long_run_ratio[0])
        self.sample_size = criterion.effective_sample_size(series)
        self.logs = np.log10(smoothings).mean(axis=0)

        n_candidates = smoothings.shape[1]
        self.error_products = np.empty((n_candidates, width, width))
        self.fit_products = np.empty((n_candidates, width, width))
        self.rest_errors = np.empty(n_candidates)
        self.variances = np.empty((n_candidates, len(series.times)))
        self.df = np.empty(n_candidates)
        self.covariance_penalty = np.empty(n_candidates)
        for part in lambda_batches(series, n_candidates):
            trial = criterion.trial(series, smoothings[:, part])
            residuals = trial.residuals.swapaxes(0, 1)[..., :width]
            errors, rest_errors = np.split(trial.errors.swapaxes(0, 1), [width], axis=-1)
            self.error_products[part] = errors.swapaxes(1, 2) @ errors
            self.fit_products[part] = self.pilot_products - pilot_fit.T @ residuals
            self.rest_errors[part] = squared_norms(rest_errors).sum(axis=1)
            self.variances[part] = trial.variance.T
            self.df[part] = trial.df
            self.covariance_penalty[part] = trial.covariance_penalty

    def smoothing_for_df(self, df: Array | float) -> Array:
        """Return the mean lambda of a spline with these degrees of freedom."""
        return 10 ** np.interp(-np.log(df), -np.log(self.df), self.logs)


class Directions:
    """The principal directions of a pilot fit, and each candidate's weight in each.

    Parameters
    ----------
    fits : CandidateFits
    dim : int
        The dimension of the data, which may differ from their number of coordinates.
    variance : float or None
        The noise's variance in each direction, if it is known.
    group : int
        If the coordinates come in groups of this size, as those of landmarks do, the
        directions may combine whole groups instead. They then have fewer parameters.

    Attributes
    ----------
    strengths : array, shape=[n_directions]
        The decreasing eigenvalues of the pilot's products with the data.
    axes : array, shape=[n_directions, n_directions]
        The directions, as columns.
    n_outside : int
        The number of further dimensions, which lie in the rest of the coordinates.
    noise_variances : array, shape=[n_directions]
    best : int
        The candidate with the least risk over all directions.
    rest : int
        The candidate with the least risk in the rest of the coordinates.
    shares : array, shape=[n_candidates, n_directions]
        The exponential weights, which add up to 1 for each direction.
    """

    def __init__(
        self, fits: CandidateFits, dim: int, variance: float | None, group: int = 1
    ) -> None:
        self._fits = fits
        self._group = group
        self._dim = dim // group
        self.strengths, self.axes = _principal_axes(self._by_group(fits.pilot_products))
        self.n_outside = max(self._dim - len(self.axes), 0)
        errors = self._along_axes(fits.error_products)
        self._fit_products = self._along_axes(fits.fit_products)
        if variance is None:
            self.noise_variances = self._estimate_variances(errors)
        else:
            self.noise_variances = np.full(len(self.axes), variance)

        penalty = (variance or 0.0) * group * fits.covariance_penalty
        risks = errors + penalty[:, None]
        rest_risks = fits.rest_errors + self.n_outside * penalty
        self.best = int(np.argmin(risks[:, : self._dim].sum(axis=1)))
        # Of equal risks, take the last, which is the smoothest.
        self.rest = len(rest_risks) - 1 - int(rest_risks[::-1].argmin())
        self.shares = self._exponential_weights(risks + 2 * self._optimism())

    def _by_group(self, products: Array) -> Array:
        """Add up cross-products over the coordinates of each group."""
        n_groups = products.shape[-1] // self._group
        shape = (*products.shape[:-2], n_groups, self._group, n_groups, self._group)
        return np.einsum("...aibi->...ab", products.reshape(shape))

    def _along_axes(self, products: Array) -> Array:
        """Return each candidate's product along each direction."""
        return np.einsum("gad,ad->gd", self._by_group(products) @ self.axes, self.axes)

    def _estimate_variances(self, errors: Array) -> Array:
        """Return each direction's noise variance, from its least prediction error."""
        n = self._fits.sample_size
        df = self._fits.df[errors.argmin(axis=0)]
        variances = _noise_variance(np.maximum(errors.min(axis=0), 0), df, n)
        mean = (variances.sum() + self._fits.rest_errors.min() / n) / self._dim + TINY
        # With few observations, the directions differ mostly by sampling error.
        if n <= 2 * self._dim or self.n_outside:
            return np.full(len(variances), mean)
        return np.maximum(variances, _MIN_RELATIVE_VARIANCE * mean)

    def _inverse_gaps(self) -> Array:
        """Return ``1 / (strength_i - strength_j)``, shrunk to 0 for similar strengths.

        By first-order perturbation theory, that is how far noise turns one eigenvector
        towards another.
        """
        largest = self.strengths[0]
        relative = self.strengths[:, None] / largest
        gaps = relative - relative.T
        sums = relative + relative.T
        return gaps / (gaps**2 + (_EIGENVALUE_RESOLUTION * sums) ** 2) / largest

    def _optimism(self) -> Array:
        """Return the covariance of fit and noise that comes from estimating the directions.

        It is the divergence term of Stein's formula, shape=[n_candidates, n_directions].
        """
        inverse_gaps = self._inverse_gaps()
        variances = self.noise_variances * self._fits.long_run_ratio
        turning = inverse_gaps @ variances + self.n_outside * variances / self.strengths
        products = self._fit_products
        return products * turning + variances * (products @ inverse_gaps.T)

    def _exponential_weights(self, risks: Array) -> Array:
        """Return each candidate's weight in each direction, given their risks."""
        variances = self.noise_variances * self._fits.long_run_ratio
        # Pool the risks of similar directions. All that noise could explain are alike.
        levels = np.log(np.maximum(self.strengths, self._dim * variances))
        window = np.exp(-0.5 * ((levels[:, None] - levels) / _POOLING_WIDTH) ** 2)
        risks = risks @ window
        variances = variances @ window / window.sum(axis=0)

        # The prior on log10(lambda) has the tails of Student's t with 3 degrees of freedom,
        # and is centred on the best candidate. Each candidate stands for its interval.
        logs = self._fits.logs
        intervals = np.gradient(logs) + _MIN_SPACING
        prior = intervals / (1 + (logs - logs[self.best]) ** 2) ** 2

        excess_risks = risks - risks.min(axis=0)
        log_weights = np.log(prior)[:, None] - excess_risks / (_TEMPERATURE * variances)
        weights = np.exp(log_weights - log_weights.max(axis=0))
        weights[weights < _MIN_WEIGHT] = 0.0
        return weights / weights.sum(axis=0)

    def weight_matrices(self) -> Array:
        """Return the matrix that multiplies each candidate's fit, [n, width, width]."""
        matrices = self.axes * self.shares[:, None] @ self.axes.T
        return np.kron(matrices, np.eye(self._group))

    def freedom(self) -> tuple[Array, float]:
        """Return the degrees of freedom of each direction, and of one outside them.

        They include those of estimating the directions, again by Stein's formula.
        """
        # Entry (i, j) is the product in direction i under the smoother of direction j.
        products = self._fit_products.T @ self.shares
        own = np.diag(products)
        turning = np.sum((own[:, None] - products) * self._inverse_gaps(), axis=0)
        turning_outside = np.sum((own - self._fit_products[self.rest]) / self.strengths)
        df = self._fits.df
        inside = df @ self.shares + np.maximum(turning / self._group, 0)
        outside = df[self.rest] + max(turning_outside / self._group, 0)
        return inside, outside
