"""Difference-based estimates of the variance of the noise, which need no fit.

Let y_i = f(t_i) + e_i, where f is smooth and the e_i are independent, with the variances
sigma^2 / w_i. The divided difference of order k, with the coefficients a_0, ..., a_k,
annihilates polynomials of degree below k. Its standardised form

    d_i = sum_j a_j y_(i+j) / sqrt(sum_j a_j^2 / w_(i+j))

therefore holds almost none of f, and has the variance sigma^2 for any times and weights.
The mean of the d_i^2 estimates sigma^2, and their moving average estimates the local
variance. Gasser, Sroka and Jennen-Steinmetz (1986) do this with k = 2. Here k = 6.

An outlying d_i means that the noise is large there, or that f is not smooth. Outliers and
*bursts*, which are stretches of frames with a raised variance, count as noise, since a fit
that keeps them must smooth them. Three patterns count as signal, and are left out:

- a *swing*, a move that is quick but smooth;
- a *kink*, where f is smooth on either side of a point but not across it, as at an impact;
- a *jump*, a single large step after which the series stays at its new level.

Each classification is a *soft indicator*: a number from 0 (false) to 1 (true) that is
continuous in the data (`exceeds`). A product of two is "and", and their maximum is "or".

A *frame* is the data of one time, and a *step* is the change from one frame to the next.
Arrays have the axes [frame, channel, coordinate], of the sizes [n, c, m], or the first two.
The value of a constant that is marked "heuristic" is a judgement, and has no derivation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter, maximum_filter1d, uniform_filter1d
from scipy.special import chdtri

from geomstats_splines._base.arrays import TINY, ZERO_GUARD, chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._smoothing.series import squared_norms

ORDER = 6
"""The order k of the differences. A sinusoid with a period of ten frames leaves only three
millionths of its power in them."""

EFFECTIVE_SHARE = 1 / 3
"""The effective sample size of a mean of squared differences, over their number.

Differences overlap, so they are autocorrelated. For Gaussian white noise at even times,
the share is 1 / sum_h rho(h)^2, which for sixth differences is C(12, 6)^2 / C(24, 12), or
0.32. A variance from N of them has the relative variance 2 / (EFFECTIVE_SHARE * N).
"""

CHUNK_SIZE = 2**18
"""Channels are processed in groups of about this many numbers, to limit the memory used."""

_RAMP_HALF_WIDTH = 0.2
"""The value of |x - limit| / (|x| + |limit|) at which `exceeds` reaches 0 or 1.
Heuristic."""

_OUTLIER_PROBABILITY = 1e-4
"""Gaussian noise gives an outlying square with at most this probability. Heuristic."""

_MIN_OUTLIER_RATIO = 4.0
"""An outlying square is also at least this many times the mean square. This matters in many
dimensions, where the chi-squared distribution is narrow. Heuristic."""


def exceeds(values: Array | float, limit: Array | float) -> Array:
    """Return the soft indicator of ``values > limit``.

    It is 0 up to 2/3 of a positive limit, 1/2 at the limit, and 1 from 3/2 of it on.
    Decisions about the noise are made with it, so that a small change of the data cannot
    make a large change of a fit.
    """
    relative_difference = (values - limit) / (np.abs(values) + np.abs(limit) + ZERO_GUARD)
    ramp = 0.5 + relative_difference / (2 * _RAMP_HALF_WIDTH)
    return np.minimum(np.maximum(ramp, 0.0), 1.0)


def median_of_known(values: Array) -> Array:
    """Return the lower median along the first axis, of the values that are not NaN."""
    ordered = np.sort(values, axis=0)  # NaN comes last.
    is_one_column = values.size > 0 and values.size == len(values)
    if is_one_column:  # The same result, at a third of the cost.
        n_known = int(np.sum(~np.isnan(values)))
        return ordered[max(n_known - 1, 0) // 2]
    counts = np.sum(~np.isnan(values), axis=0, keepdims=True)
    middle = np.maximum(counts - 1, 0) // 2
    return np.take_along_axis(ordered, middle, axis=0)[0]


def median_variance(squares: Array, dim: int) -> Array:
    """Return a robust estimate of each column's variance in one coordinate.

    It is the median of the squared lengths ``squares`` over the median of the chi-squared
    distribution with ``dim`` degrees of freedom. Zeros and NaN are left out. A column that
    has nothing else has the variance 0.
    """
    medians = median_of_known(np.where(squares > 0, squares, np.nan))
    return np.fmax(medians, 0.0) / chdtri(dim, 0.5)


def satterthwaite_df(rows: Array) -> float:
    """Return Satterthwaite's (1946) degrees of freedom for the squared lengths of rows.

    They are tr(S)^2 / tr(S^2), where S is the rows' matrix of sums of products.
    """
    # Both products have the same traces, so the smaller is taken.
    products = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    return max(np.trace(products) ** 2 / (np.sum(products**2) + ZERO_GUARD), 1.0)


@cache
def outlying_square(dim: int) -> float:
    """Return the squared length from which a standard normal vector is an outlier."""
    return float(max(chdtri(dim, _OUTLIER_PROBABILITY), _MIN_OUTLIER_RATIO * dim))


# Standardised divided differences


def difference_order(length: float) -> int:
    """Return the order of the differences for runs of this many frames.

    It is `ORDER`, or half the length if that is less. It is at least 2, which removes a
    linear trend, if there are the three frames that this needs.
    """
    lowest_order = 2 if length >= 3 else 1
    return int(min(max(length // 2, lowest_order), ORDER))


def difference_weights(times: Array, order: int) -> list[Array]:
    """Return the coefficients of the divided differences along the first axis.

    Item j of the list holds a_j = 1 / prod_(l != j) (t_(i+j) - t_(i+l)) for every i.
    """
    n_differences = len(times) - order
    lagged_times = np.array([times[lag : lag + n_differences] for lag in range(order + 1)])
    coefficients = []
    for lag, times_at_lag in enumerate(lagged_times):
        gaps = times_at_lag - lagged_times
        gaps[lag] = 1.0
        coefficients.append(1 / gaps.prod(axis=0))
    return coefficients


def _moving_sums(coefficients: Array, values: Array) -> Array:
    """Return ``sum_j coefficients[i, c, j] * values[i + j, c]`` for all windows i.

    Where the coefficients have one channel, all channels are summed in one product.
    """
    n_windows, n_groups, length = coefficients.shape
    by_group = values.reshape(len(values), n_groups, -1)
    windows = sliding_window_view(by_group, length, axis=0).swapaxes(2, 3)
    return (coefficients[:, :, None] @ windows).reshape(n_windows, *values.shape[1:])


class ObservedFrames(NamedTuple):
    """The observed frames of each channel, moved to the front of its column.

    NaN fills the rest of the column. Differences thus skip a channel's missing frames.
    """

    nodes: Array
    """The original frame of each entry, shape=[n, c]."""
    times: Array
    """Shape=[n, c]."""
    points: Array
    """Shape=[n, c, m]."""
    weights: Array
    """Shape=[n, c]."""

    @classmethod
    def of(cls, times: Array, points: Array, weights: Array) -> "ObservedFrames":
        """Collect the points that have a positive weight. ``times`` has the shape [n]."""
        is_observed = weights > 0
        if is_observed.all():
            nodes = np.indices(weights.shape)[0]
            return cls(nodes, times[nodes], points, weights)
        nodes = np.argsort(~is_observed, axis=0, kind="stable")
        channels = np.arange(weights.shape[1])
        nan_if_missing = np.where(is_observed[nodes, channels], 0.0, np.nan)
        return cls(
            nodes,
            times[nodes] + nan_if_missing,
            points[nodes, channels] + nan_if_missing[..., None],
            weights[nodes, channels] + nan_if_missing,
        )

    def differences(self, order: int) -> Array:
        """Return the standardised differences d_i, shape=[n - order, c, m].

        For white noise, they have the variance of a point of weight 1.
        """
        has_common_times = (self.times == self.times[:, :1]).all()
        times = self.times[:, :1] if has_common_times else self.times
        coefficients = np.stack(difference_weights(times, order), axis=-1)
        variances = _moving_sums(coefficients**2, 1 / self.weights[..., None])
        return _moving_sums(coefficients, self.points) / np.sqrt(variances)

    def at_nodes(self, values: Array, blank: float) -> Array:
        """Put the value of each moving window at the original frame of its middle.

        Frames that are the middle of no window get the value ``blank``.
        """
        n_frames = len(self.nodes)
        half_window = (n_frames - len(values)) // 2
        middles = self.nodes[half_window : half_window + len(values)]
        by_frame = np.full((n_frames, *values.shape[1:]), blank)
        by_frame[middles, np.arange(values.shape[1])] = values
        return by_frame


class StandardisedDifferences(NamedTuple):
    """The d_i of some channels, and the robust variance that they give."""

    channels: slice
    observed: ObservedFrames
    vectors: Array
    """The d_i, or 0 where there is none; shape=[n - order, c, m]."""
    squares: Array
    """Their squared lengths, or NaN where they cannot show noise; shape=[n - order, c]."""
    variances: Array
    """The `median_variance` of each channel, shape=[c]."""

    @property
    def outlier_limit(self) -> Array:
        """The squared length from which a difference is outlying, shape=[c]."""
        return outlying_square(self.vectors.shape[2]) * self.variances + TINY

    def winsorised(self) -> Array:
        """Return the vectors, with the outlying ones shortened to the limit."""
        limit = self.outlier_limit
        return self.vectors * np.sqrt(limit / np.fmax(self.squares, limit))[..., None]


def standardised_differences(
    times: Array,
    values: Array,
    weights: Array,
    runs: Array | None = None,
    order: int | None = None,
) -> Iterator[StandardisedDifferences]:
    """Yield the differences of a few channels at a time.

    A difference cannot show noise if it spans two runs, or if all its frames repeat one
    value.

    Parameters
    ----------
    times : array, shape=[n]
    values : array, shape=[n, c, m]
    weights : array, shape=[n, c]
        A point of weight 0 is missing.
    runs : array of int, shape=[n], optional
        The run of each frame, counted from 0.
    order : int, optional
        By default it suits the channel that is observed most, so others may get no d_i.
    """
    n_frames, n_channels, dim = values.shape
    if runs is None:
        runs = np.zeros(n_frames, dtype=int)
    if order is None:
        most_observed = np.count_nonzero(weights, axis=0).max()
        mean_run_length = np.bincount(runs)[runs].mean()
        order = difference_order(min(most_observed, mean_run_length))

    for channels in chunks(n_channels, n_frames * dim, CHUNK_SIZE):
        observed = ObservedFrames.of(times, values[:, channels], weights[:, channels])
        vectors = observed.differences(order)
        squares = squared_norms(vectors)
        spans_runs = runs[observed.nodes[order:]] != runs[observed.nodes[:-order]]
        squares[spans_runs] = np.nan
        is_repeat = (observed.points[1:] == observed.points[:-1]).all(axis=2)
        if is_repeat.any():
            squares[sliding_window_view(is_repeat, order, axis=0).all(axis=-1)] = np.nan
        vectors[np.isnan(squares)] = 0.0
        variances = median_variance(squares, dim)
        yield StandardisedDifferences(channels, observed, vectors, squares, variances)


# The variance, and the local variance

_LOCAL_WINDOW = 9
"""The number of frames in the moving average that gives the local variance. Heuristic."""

_LOCAL_STANDARD_ERRORS = 3
"""A local variance counts from this many standard errors above the baseline, as in the
conventional three-sigma rule."""

_MAX_BURST_SHARE = 0.1
"""Bursts may take up this share of the frames. The local variance that the other frames
stay below is the *ceiling* of the ordinary noise. Heuristic."""

_MAX_BURST_FRAMES = 30
"""In a short series, bursts may take up this many frames, or half of all. Heuristic."""

_MIN_CEILING_RATIO = 2
"""The ceiling is at least this many times the robust variance. In a short series it would
be near the median local variance, which sampling error often doubles. Heuristic."""

_BURST_ONSET = 2.0
"""From this ratio of its standard deviation to that of the ceiling, a stretch is
down-weighted in the estimates of the baseline and the spectrum. Heuristic."""

_BURST_REJECTION = 6.0
"""From this ratio on, the stretch has the weight 0. Heuristic."""


@dataclass(frozen=True)
class Differences:
    """The squared standardised differences, each at the frame in its middle."""

    squares: Array
    """The mean of d_i^2 over the coordinates, or NaN where there is none; shape=[n, c]."""
    is_noise: Array
    """The soft indicator that a square is noise and not signal, or 0 where there is none;
    shape=[n, c]."""
    robust_variances: Array
    """The `median_variance` of each channel, shape=[c]."""
    scatter_matrix: Array | None
    """A robust estimate of the covariance of the coordinates, up to a factor, if it was
    asked for; shape=[m, m]."""
    values_without_jumps: Array
    """The data with their jumps subtracted, shape=[n, c, m]."""

    @cached_property
    def _noise_squares(self) -> Array:
        return np.where(self.is_noise > 0, self.is_noise * self.squares, 0.0)

    def variances(self, weights: Array | float = 1.0) -> Array:
        """Return each channel's weighted mean of the squares that are noise, shape=[c]."""
        total = np.sum(weights * self._noise_squares, axis=0)
        return total / (np.sum(weights * self.is_noise, axis=0) + TINY)

    @cached_property
    def moving_variances(self) -> Array:
        """The moving average of the squares, with 0 for those of signal; shape=[n, c]."""

        def moving_average(values: Array) -> Array:
            return uniform_filter1d(values, _LOCAL_WINDOW, axis=0, mode="constant")

        means = np.maximum(moving_average(self._noise_squares), 0.0)
        known_shares = moving_average(1.0 * (self.squares >= 0))
        return means / np.maximum(known_shares, 1 / _LOCAL_WINDOW)

    @cached_property
    def outside_bursts(self) -> Array:
        """Weights that are 1 for ordinary noise and fall to 0 in bursts, shape=[n, c]."""
        n_frames = len(self.squares)
        n_in_bursts = max(int(_MAX_BURST_SHARE * n_frames), _MAX_BURST_FRAMES)
        n_in_bursts = min(n_in_bursts, n_frames // 2)
        ceiling = np.partition(self.moving_variances, -n_in_bursts, axis=0)[-n_in_bursts]
        ceiling = np.maximum(ceiling, _MIN_CEILING_RATIO * self.robust_variances) + TINY
        ratios = maximum_filter1d(self.moving_variances, _LOCAL_WINDOW, axis=0) / ceiling
        return robust_weight(np.sqrt(ratios), _BURST_ONSET, _BURST_REJECTION)


def squared_differences(
    times: Array,
    values: Array,
    weights: Array,
    runs: Array | None = None,
    is_smooth: bool = True,
    with_scatter_matrix: bool = False,
) -> Differences:
    """Take the differences within each run, and classify them as noise or signal.

    Parameters
    ----------
    times, values, weights, runs : array
        As for `standardised_differences`.
    is_smooth : bool
        Whether the signal is assumed to be smooth. Fewer moves then count as swings.
    with_scatter_matrix : bool
        Whether to estimate the covariance of the coordinates too.
    """
    n_frames, n_channels, dim = values.shape
    all_squares = np.empty(weights.shape)
    all_is_noise = np.empty(weights.shape)
    robust_variances = np.empty(n_channels)
    scatter_matrix = np.zeros((dim, dim)) if with_scatter_matrix else None
    without_jumps = values  # It is copied when the first jump is found.
    for part in standardised_differences(times, values, weights, runs):
        channels, observed = part.channels, part.observed
        is_noise = 1.0 * (part.squares >= 0)
        # Short runs have a lower order, and are too short for the patterns of signal.
        if len(part.squares) == n_frames - ORDER:
            is_signal, jumps = _find_rough_signal(part, is_smooth)
            is_noise *= 1 - is_signal
            if jumps is not None:
                if without_jumps is values:
                    without_jumps = values.copy()
                jumps = np.concatenate([0 * jumps[:1], jumps])  # None precedes frame 0.
                without_jumps[:, channels] -= observed.at_nodes(jumps, 0.0).cumsum(axis=0)

        all_squares[:, channels] = observed.at_nodes(part.squares / dim, np.nan)
        all_is_noise[:, channels] = observed.at_nodes(is_noise, 0.0)
        robust_variances[channels] = part.variances
        if scatter_matrix is not None:
            # Each channel is scaled by its own limit, so that all count alike.
            rows = part.winsorised() * np.sqrt(is_noise / part.outlier_limit)[..., None]
            rows = rows.reshape(-1, dim)
            scatter_matrix += rows.T @ rows
    return Differences(
        all_squares, all_is_noise, robust_variances, scatter_matrix, without_jumps
    )


def significant_ratios(ratios: Array, dim: int) -> Array:
    """Shrink ratios of the local variance to the baseline to 1, unless significant.

    The result is 1 up to a critical value, and the ratio itself from the square of that
    value on. It is continuous in between.
    """
    standard_error = np.sqrt(2 / (EFFECTIVE_SHARE * _LOCAL_WINDOW * dim))
    critical_value = 1 + _LOCAL_STANDARD_ERRORS * standard_error
    return np.maximum(ratios * np.minimum(ratios / critical_value**2, 1.0), 1.0)


# Outlying differences that are signal: swings, kinks and jumps

_SWING_SIXTH_TO_THIRD = 0.15
"""A move is a swing if its squared sixth differences are under this share of its squared
third differences. Heuristic: for an outlier the share is about 0.8."""

_SWING_SIXTH_TO_STEP = 0.1
"""It is also a swing if they are under this share of its squared steps. The value is what
the swing of a racket needs."""

_SMOOTH_SWING_SIXTH_TO_STEP = 0.005
"""The same share, if the signal is assumed to be smooth. The value lies below that of the
glitches in a drone's odometry, which are noise."""

_KINK_ONE_SIDED_TO_THIRD = 0.03
"""At a kink, each frame continues the frames on one of its sides. So the smaller of its two
one-sided squared third differences is under this share of the largest squared third
difference nearby. Heuristic: for up to three outliers in a row it is at least 0.11."""

_PREDICTING_STEPS = 3
"""A step is predicted by the mean velocity of this many steps on either side. Heuristic."""

_JUMP_TO_NEIGHBOURS = 4.0
"""The squared prediction error of a jump is this many times that of any step nearby. An
outlier fails this test, since a step back follows it. Heuristic."""

_JUMP_NEIGHBOUR_RADIUS = 8
"""The number of steps on either side that are nearby in that test. Heuristic."""

_JUMP_TO_OUTLIERS = 10.0
"""A jump or a kink is the edge of a burst, and so noise, unless its square is this many
times the most by which any square of noise nearby is outlying. Heuristic."""

_JUMP_OUTLIER_RADIUS = 30
"""The number of frames on either side that are nearby in that test. Heuristic."""

_HEAVY_TAIL_RATIO = 1.5
"""Noise has heavy tails if its winsorised variance is this many times the robust one.
For Gaussian noise the ratio is 1. Heuristic."""

_MAX_SIGNAL_IN_NOISE = 0.2
"""The tails and the outliers of the noise are judged from the differences whose soft
indicator of signal is below this. Heuristic."""


def _find_rough_signal(
    differences: StandardisedDifferences, is_smooth: bool
) -> tuple[Array, Array | None]:
    """Find the sixth differences that are outlying because the signal is not smooth.

    Returns
    -------
    is_signal : array, shape=[n - ORDER, c]
        The soft indicator of a swing, a kink or a jump.
    jumps : array, shape=[n - 1, c, m], or None
        The jump in each step, if there is any.
    """
    _, observed, vectors, squares, variances = differences
    dim = vectors.shape[2]
    outlier_limit = differences.outlier_limit
    is_known = squares >= 0
    squares = np.where(is_known, squares, 0.0)
    is_outlying = exceeds(squares, outlier_limit)
    step_errors, is_jump = _find_isolated_steps(observed)
    if not (is_outlying.any() or is_jump.any()):
        return np.zeros_like(squares), None

    # Look for the three patterns.
    squared_steps = np.nan_to_num(squared_norms(observed.differences(1)))
    sixth = _moving_maximum(squares)
    is_swing, is_kink = _find_swings_and_kinks(observed, sixth, squared_steps, is_smooth)
    is_swing *= is_outlying
    is_kink *= is_outlying

    # Describe the noise in the rest of the series.
    is_signal = _is_any_pattern(is_swing, is_kink, is_jump)
    is_noise = is_known * exceeds(_MAX_SIGNAL_IN_NOISE, is_signal)
    exceedances = is_noise * np.maximum(squares - outlier_limit, 0.0)
    largest_exceedance = _moving_maximum(exceedances, _JUMP_OUTLIER_RADIUS)
    winsorised = np.minimum(squares, outlier_limit)
    winsorised_mean = np.average(winsorised, axis=0, weights=is_noise + TINY)
    has_heavy_tails = exceeds(winsorised_mean, _HEAVY_TAIL_RATIO * dim * variances)

    # Kinks and jumps among outliers are noise after all. So are jumps that are smaller
    # than a typical step, as in rounded data. Kinks of that size are noise if it has heavy
    # tails, as in visual odometry.
    is_alone = exceeds(sixth, _JUMP_TO_OUTLIERS * largest_exceedance)
    is_large = exceeds(sixth, dim * median_variance(squared_steps, dim))
    is_kink *= is_alone * (1 - has_heavy_tails * (1 - is_large))
    # There are ORDER - 1 more steps than sixth differences.
    padding = [(ORDER // 2 - 1, ORDER // 2), (0, 0)]
    is_jump *= np.pad(is_alone * is_large, padding, mode="edge")

    jumps = is_jump[..., None] * np.nan_to_num(step_errors) if is_jump.any() else None
    return _is_any_pattern(is_swing, is_kink, is_jump), jumps


def _moving_maximum(values: Array, radius: int = ORDER // 2) -> Array:
    """Return the largest value within ``radius`` frames of each."""
    return maximum_filter1d(values, 2 * radius + 1, axis=0)


def _is_any_pattern(is_swing: Array, is_kink: Array, is_jump: Array) -> Array:
    """Return the soft indicator that a difference is a swing or a kink, or spans a jump."""
    spans_jump = sliding_window_view(is_jump, ORDER, axis=0).max(axis=-1)
    return np.maximum(np.maximum(is_swing, is_kink), spans_jump)


def _find_swings_and_kinks(
    observed: ObservedFrames, sixth: Array, squared_steps: Array, is_smooth: bool
) -> tuple[Array, Array]:
    """Return the soft indicators that differences have the form of a swing, and of a kink.

    ``sixth`` is the moving maximum of the squared sixth differences. It is compared with
    the like maxima of lower orders.
    """
    squared_thirds = np.nan_to_num(squared_norms(observed.differences(3)))
    # Sixth difference i has the middle frame i + 3. The slices pick the two steps that meet
    # there, the two third differences that straddle it, and those that end or start there.
    step = _moving_maximum(squared_steps[2:-3] + squared_steps[3:-2]) / 2
    third = _moving_maximum(np.maximum(squared_thirds[1:-2], squared_thirds[2:-1]))
    one_sided = _moving_maximum(np.minimum(squared_thirds[:-3], squared_thirds[3:]))

    sixth_to_step = _SMOOTH_SWING_SIXTH_TO_STEP if is_smooth else _SWING_SIXTH_TO_STEP
    swing_limit = np.maximum(_SWING_SIXTH_TO_THIRD * third, sixth_to_step * step)
    is_swing = exceeds(swing_limit, sixth)
    is_kink = exceeds(_KINK_ONE_SIDED_TO_THIRD * third, one_sided)
    return is_swing, is_kink


def _find_isolated_steps(observed: ObservedFrames) -> tuple[Array, Array]:
    """Predict each step from those around it, and find the isolated, outlying errors.

    Returns the prediction errors, shape=[n - 1, c, m], and the soft indicator of a jump,
    shape=[n - 1, c].
    """
    times, points = observed.times, observed.points
    n_steps = len(times) - 1
    dim = points.shape[2]
    steps = np.diff(points, axis=0)
    gaps = np.diff(times, axis=0)

    # The frames from `first` to `last` hold a step and those that predict it.
    first = np.maximum(np.arange(n_steps) - _PREDICTING_STEPS, 0)
    last = np.minimum(np.arange(n_steps) + _PREDICTING_STEPS + 1, n_steps)
    time_ratios = gaps / (times[last] - times[first] - gaps)
    errors = steps - time_ratios[..., None] * (points[last] - points[first] - steps)

    # An error is a linear combination of four frames, which gives its variance.
    variances = 1 / observed.weights
    inner_variances = variances[1:] + variances[:-1]
    outer_variances = variances[first] + variances[last]
    error_variances = (1 + time_ratios) ** 2 * inner_variances
    error_variances += time_ratios**2 * outer_variances
    squares = squared_norms(errors) / error_variances
    squares[np.isnan(squares)] = 0.0

    outlier_limit = outlying_square(dim) * median_variance(squares, dim)
    is_jump = exceeds(squares, outlier_limit + TINY)
    if is_jump.any():
        lags = np.arange(-_JUMP_NEIGHBOUR_RADIUS, _JUMP_NEIGHBOUR_RADIUS + 1)
        neighbours = lags[:, None] != 0
        largest_nearby = maximum_filter(squares, footprint=neighbours, mode="constant")
        is_jump *= exceeds(squares, _JUMP_TO_NEIGHBOURS * largest_nearby)
    return errors, is_jump
