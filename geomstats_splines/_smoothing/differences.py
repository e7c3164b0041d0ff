"""The size of the noise, from differences between frames so high that motion drops out.

These estimates need no fit (Gasser, Sroka and Jennen-Steinmetz 1986), and are exact for any
times and weights. Arrays have the axes [frame, channel, coordinate], or the first two.

The size of the noise at each frame, from squared differences of a high order.

Where a difference is outlying, either the noise is large there or the signal is not smooth.
Outliers and bursts count as noise, since a fit that keeps them must smooth them. Jumps,
impacts and quick swings do not. Arrays have the axes [frame, channel, coordinate], or the
first two.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter, maximum_filter1d, uniform_filter1d
from scipy.special import chdtri

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._smoothing.series import squared_norms

ORDER = 6
"""A wave of ten frames leaves a millionth of its power in differences of this order."""

TINY = 1e-280
"""Is added to variances that are divided by, since exact data have none."""

_SOFTNESS = 0.2
"""The half-width of `exceeds`, as the difference of two numbers over their sum."""

_CLOSE, _HURRY = 0.1, 5.0
"""Frames closer than this share of a long gap, which also seem this many times as quick as
the motion around them, were stamped together."""

_FEWEST_CLOSE, _SIGNIFICANT = 8, 3.5
"""It takes this many such frames, and this many standard errors, to tell."""


class Sightings(NamedTuple):
    """Each channel's seen frames, moved to the front of its column. NaN follows them."""

    nodes: Array
    times: Array
    points: Array
    weights: Array

    @classmethod
    def of(cls, times: Array, points: Array, weights: Array) -> "Sightings":
        """Close the gaps, which are where the weights are 0."""
        seen = weights > 0
        if seen.all():
            nodes = np.indices(weights.shape)[0]
            return cls(nodes, times[nodes], points, weights)
        at = np.argsort(~seen, axis=0, kind="stable"), np.arange(seen.shape[1])
        blank = np.where(seen[at], 0.0, np.nan)
        points, weights = points[at] + blank[..., None], weights[at] + blank
        return cls(at[0], times[at[0]] + blank, points, weights)

    def differences(self, order: int) -> Array:
        """Return divided differences that have the variance of the noise at weight 1."""
        is_shared = (self.times == self.times[:, :1]).all()
        weights = difference_weights(self.times[:, :1] if is_shared else self.times, order)
        coefficients = np.stack(weights, axis=-1)
        variances = sliding_window_view(1 / self.weights, order + 1, axis=0)
        sizes = np.sqrt(np.sum(coefficients**2 * variances, axis=-1, keepdims=True))
        windows = sliding_window_view(self.points, order + 1, axis=0)
        return np.einsum("ncl,ncal->nca", coefficients / sizes, windows)

    def at_nodes(self, values: Array, blank: float) -> Array:
        """Put what belongs to windows of sightings at the nodes in their middles."""
        lead = (len(self.nodes) - len(values)) // 2
        out = np.full((len(self.nodes), *values.shape[1:]), blank)
        out[self.nodes[lead : lead + len(values)], np.arange(values.shape[1])] = values
        return out


def difference_order(length: float) -> int:
    """Return the order of the differences for runs of this length: `ORDER` if it can be."""
    return int(min(max(length // 2, 2 if length >= 3 else 1), ORDER))


def difference_weights(times: Array, order: int) -> list[Array]:
    """Return the coefficients of divided differences along the first axis, lag by lag."""
    count = len(times) - order
    lagged = np.array([times[lag : lag + count] for lag in range(order + 1)])
    coefficients = []
    for lag, own in enumerate(lagged):
        gaps = own - lagged
        gaps[lag] = 1.0
        coefficients.append(1 / gaps.prod(axis=0))
    return coefficients


def median_of_known(values: Array) -> Array:
    """Return the lower median along the first axis, of the values that are not NaN."""
    if values.size and values.size == len(values):  # One column, at a third of the cost.
        ordered = np.sort(values, axis=0)
        return ordered[max(int(np.sum(~np.isnan(values))) - 1, 0) // 2]
    middle = np.maximum(np.sum(~np.isnan(values), axis=0, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]


def median_variance(squares: Array, dim: int) -> Array:
    """Return each column's variance in one coordinate, from its median squared length.

    Zeros and NaN are left out. A column that has nothing else has the variance 0.
    """
    medians = median_of_known(np.where(squares > 0, squares, np.nan))
    return np.fmax(medians, 0.0) / chdtri(dim, 0.5)


def exceeds(values: Array | float, limit: Array | float) -> Array:
    """Return ``values > limit`` as a number that varies continuously from 0 to 1.

    It rises between 2/3 and 3/2 of the limit. Decisions about the noise are made with it,
    so that a small change of the data cannot make a large change of a fit.
    """
    balance = (values - limit) / (np.abs(values) + np.abs(limit) + 1e-300)
    return np.minimum(np.maximum(0.5 + balance / (2 * _SOFTNESS), 0.0), 1.0)


def are_close(gaps: Array) -> Array:
    """Tell which gaps between frames are all but none."""
    return np.asarray(gaps < _CLOSE * np.sort(gaps)[(len(gaps) - 1) * 9 // 10])


def stamped_in_bursts(times: Array, values: Array, seen: Array) -> bool:
    """Tell whether the data move on between frames that bear all but the same time."""
    gaps = np.diff(times)
    is_close = are_close(gaps)
    if np.count_nonzero(is_close) < _FEWEST_CLOSE:
        return False
    close, wide = np.flatnonzero(is_close), np.flatnonzero(~is_close)
    after = np.searchsorted(wide, close)
    inner = (after > 0) & (after < len(wide))
    close, early, late = close[inner], wide[after[inner] - 1], wide[after[inner]] + 1
    if len(close) < _FEWEST_CLOSE:
        return False
    both = (seen[close] & seen[close + 1] & seen[early] & seen[late])[..., None]
    steps = (both * (values[close + 1] - values[close])).reshape(len(close), -1)
    courses = (both * (values[late] - values[early])).reshape(len(close), -1)
    lengths = np.sqrt(squared_norms(courses)) + 1e-300
    ahead = np.sum(steps * courses, axis=1) / lengths
    expected = lengths * gaps[close] / (times[late] - times[early])
    least = max(_HURRY * expected.sum(), _SIGNIFICANT * np.linalg.norm(ahead))
    return bool(ahead.sum() > least)


EFFECTIVE_SHARE = 1 / 3
"""Overlapping sixth differences are worth about this share of as many independent ones."""

_OUTLYING_LEVEL, _OUTLYING_RATIO = 1e-4, 4.0
"""A square is outlying if Gaussian noise exceeds it with at most this probability, and if
it is at least this many times the usual one."""

_BAND_LIMITED = 0.15
"""In a quick but smooth move, sixth differences have under this share of the power of third
differences. For an outlier the share is about 0.8."""

_BESIDE_STEPS = {False: 0.1, True: 0.005}
"""A difference with under this share of the power of the steps around it is motion. The
swing of a racket needs the first. A signal that is taken to be smooth gets the second,
which lies below the jumps of a drone's odometry."""

_ONE_SIDED = 0.03
"""At a jump or an impact, each frame continues the frames on one of its sides. So its
smaller one-sided third difference has under this share of the power of the largest third
difference nearby. For an outlier of up to three frames the share is at least 0.11."""

_FLANK = 3
"""The steps on either side whose mean velocity predicts a step."""

_ISOLATION, _ISOLATION_REACH = 4.0, 8
"""A step is a jump if its squared error of prediction is this many times that of any other
within this many frames. An outlier fails the test, since it is followed by a step back."""

_BURST_EDGE, _BURST_REACH = 10.0, 30
"""A jump is the edge of a burst, and so noise, unless its square is this many times that of
any outlier within this many frames."""

_HEAVY_TAILS = 1.5
"""Noise has heavy tails if its winsorised mean square is this many times the median one. It
then includes the kinks that are smaller than a usual step, as in visual odometry. Jumps of
that size are always noise, as when the data are rounded."""

_CLEARLY_NOISE = 0.2
"""Only differences that are motion to a lesser degree than this show what noise can do."""

_WINDOW = 9
"""The frames over which the local variance is averaged."""

_BURST_SHARE, _BURST_FRAMES = 0.1, 30
"""Bursts may take up this share of the frames, or this many. The local variance that the
other frames stay below is the usual range of the noise."""

_BURST_SIZES = 2.0, 6.0
"""Between these multiples of that range, as standard deviations, a stretch ceases to count
towards the baseline and the spectrum."""

_EXCURSION_FRAMES, _EXCURSION_MARGIN = 15, 2.0
"""The window in which excursions of autocorrelated noise are measured, and the factor on
their variance that makes up for their slow part, which a high-pass filter removes."""

_EXCURSION_ONSET, _EXCURSION_POWER = {False: 3.0, True: 2.0}, 3
"""A quick move of the signal is no excursion. So the variance of one is at most this power
of the ratio by which the local variance of differences exceeds this many baselines. A
signal that is taken to be smooth gets the second."""


@dataclass(frozen=True)
class Differences:
    """What the differences around each frame say of the noise at weight 1."""

    squares: Array
    """Of the mean coordinate, shape=[n, c]; NaN where there is none."""
    shares: Array
    """How far each is noise rather than motion, from 0 to 1; 0 where there is none."""
    medians: Array
    """The variance that each channel's median square implies, shape=[c]."""
    products: Array | None
    """Proportional to the covariance of the coordinates, shape=[m, m], if asked for."""
    continuous: Array
    """The values without their jumps, shape=[n, c, m]."""

    @cached_property
    def _noise_squares(self) -> Array:
        return np.where(self.shares > 0, self.shares * self.squares, 0.0)

    def mean(self, weights: Array | float = 1.0) -> Array:
        """Return each channel's mean square of the noise, with these weights on frames."""
        total = np.sum(weights * self._noise_squares, axis=0)
        return total / (np.sum(weights * self.shares, axis=0) + TINY)

    @cached_property
    def local_means(self) -> Array:
        """The mean square of the noise around each frame; 0 where there is none."""
        total, count = (
            uniform_filter1d(each, _WINDOW, axis=0, mode="constant")
            for each in (self._noise_squares, 1.0 * (self.squares >= 0))
        )
        return np.maximum(total, 0.0) / np.maximum(count, 1 / _WINDOW)

    @cached_property
    def outside_bursts(self) -> Array:
        """Weights that fall from 1 to 0 where the noise is far above its range."""
        count = len(self.squares)
        loudest = min(max(int(_BURST_SHARE * count), _BURST_FRAMES), count // 2)
        usual_range = np.partition(self.local_means, -loudest, axis=0)[-loudest]
        # In a short series that quantile is near the median, which chance often doubles.
        usual_range = np.maximum(usual_range, 2 * self.medians) + TINY
        ratios = maximum_filter1d(self.local_means, _WINDOW, axis=0) / usual_range
        return robust_weight(np.sqrt(ratios), *_BURST_SIZES)


def significant_ratios(ratios: Array, dim: int) -> Array:
    """Shrink ratios of local variances to 1, unless they are beyond sampling error."""
    sampling_error = np.sqrt(2 / (EFFECTIVE_SHARE * _WINDOW * dim))
    limit = 1 + 3 * sampling_error
    return np.clip((ratios / limit) ** 2, 1.0, np.maximum(ratios, 1.0))


def excursion_variances(
    residuals: Array,
    expected: Array,
    baseline: Array,
    local_means: Array,
    is_smooth: bool,
) -> Array:
    """Return the local variances of autocorrelated noise, relative to its baseline.

    Differences see only the edges of an excursion that lasts for some frames. The
    ``residuals`` of a Wiener filter see more of it: all frequencies at which the noise
    exceeds the motion. Without excursions, they would have the variances ``expected``.
    """
    dim = residuals.shape[2]
    powers = uniform_filter1d(squared_norms(residuals) / dim, _EXCURSION_FRAMES, axis=0)
    # In a channel that moves more than most, some motion passes the filter too.
    expected = np.maximum(expected, _EXCURSION_MARGIN * median_of_known(powers))
    edges = maximum_filter1d(local_means, _EXCURSION_FRAMES, axis=0) / baseline
    most = np.clip(edges / _EXCURSION_ONSET[is_smooth], 1.0, 1e12) ** _EXCURSION_POWER
    ratios = np.minimum(_EXCURSION_MARGIN * powers / (expected + TINY), most)
    return significant_ratios(ratios, dim)


@cache
def outlying_square(dim: int) -> float:
    """Return the squared length from which a standard normal vector is an outlier."""
    return float(max(chdtri(dim, _OUTLYING_LEVEL), _OUTLYING_RATIO * dim))


def _isolated_steps(seen: Sightings) -> tuple[Array, Array]:
    """Return each step's error of prediction, and how far that makes it a jump."""
    count, dim = len(seen.times) - 1, seen.points.shape[2]
    first = np.maximum(np.arange(count) - _FLANK, 0)
    last = np.minimum(np.arange(count) + _FLANK + 1, count)
    steps, gaps = np.diff(seen.points, axis=0), np.diff(seen.times, axis=0)
    ratios = gaps / (seen.times[last] - seen.times[first] - gaps)
    errors = steps - ratios[..., None] * (seen.points[last] - seen.points[first] - steps)

    variances = 1 / seen.weights
    inner, outer = variances[1:] + variances[:-1], variances[first] + variances[last]
    squares = squared_norms(errors) / ((1 + ratios) ** 2 * inner + ratios**2 * outer)
    squares[np.isnan(squares)] = 0.0
    limit = outlying_square(dim) * median_variance(squares, dim)
    isolated = exceeds(squares, limit + TINY)
    if isolated.any():
        others = np.arange(-_ISOLATION_REACH, _ISOLATION_REACH + 1)[:, None] != 0
        nearby = maximum_filter(squares, footprint=others, mode="constant")
        isolated *= exceeds(squares, _ISOLATION * nearby)
    return errors, isolated


def _quick_motion(
    seen: Sightings, squares: Array, medians: Array, is_smooth: bool
) -> tuple[Array, Array | None]:
    """Return how far each squared sixth difference is motion, and the jump at each step."""
    dim = seen.points.shape[2]
    limit, known = outlying_square(dim) * medians + TINY, squares >= 0
    squares = np.where(known, squares, 0.0)
    outlying = exceeds(squares, limit)
    errors, isolated = _isolated_steps(seen)
    if not (outlying.any() or isolated.any()):
        return outlying, None

    def largest_nearby(values: Array, reach: int = ORDER // 2) -> Array:
        return maximum_filter1d(values, 2 * reach + 1, axis=0)

    steps = np.nan_to_num(squared_norms(seen.differences(1)))
    thirds = np.nan_to_num(squared_norms(seen.differences(3)))
    # All of these are aligned with the middle frames of the sixth differences.
    sixth = largest_nearby(squares)
    step = largest_nearby(steps[2:-3] + steps[3:-2]) / 2
    third = largest_nearby(np.maximum(thirds[1:-2], thirds[2:-1]))
    one_sided = largest_nearby(np.minimum(thirds[:-3], thirds[3:]))
    smooth_limit = np.maximum(_BAND_LIMITED * third, _BESIDE_STEPS[is_smooth] * step)
    swing = outlying * exceeds(smooth_limit, sixth)
    kink = outlying * exceeds(_ONE_SIDED * third, one_sided)

    def motion() -> Array:
        jump = sliding_window_view(isolated, ORDER, axis=0).max(axis=-1)
        return np.maximum(np.maximum(swing, kink), jump)

    # Some jumps belong to the noise after all.
    is_noise = known * exceeds(_CLEARLY_NOISE, motion())
    outliers = largest_nearby(is_noise * np.maximum(squares - limit, 0.0), _BURST_REACH)
    winsorised = np.average(np.minimum(squares, limit), axis=0, weights=is_noise + TINY)
    has_heavy_tails = exceeds(winsorised, _HEAVY_TAILS * dim * medians)
    is_alone = exceeds(sixth, _BURST_EDGE * outliers)
    is_large = exceeds(sixth, dim * median_variance(steps, dim))
    kink *= is_alone * (1 - has_heavy_tails * (1 - is_large))
    isolated *= np.pad(is_alone * is_large, [(2, 3), (0, 0)], mode="edge")
    jumps = isolated[..., None] * np.nan_to_num(errors) if isolated.any() else None
    return motion(), jumps


def squared_differences(
    times: Array,
    values: Array,
    weights: Array,
    runs: Array,
    is_smooth: bool = False,
    with_products: bool = False,
) -> Differences:
    """Take the differences within the runs, of as high an order as their lengths allow."""
    dim = values.shape[2]
    length = min(np.count_nonzero(weights, axis=0).max(), np.bincount(runs)[runs].mean())
    order = difference_order(length)
    squares, shares = np.empty((2, *weights.shape))
    medians, continuous = np.empty(weights.shape[1]), values
    products = np.zeros((dim, dim)) if with_products else None
    for part in chunks(weights.shape[1], values[:, 0].size, 2**18):
        seen = Sightings.of(times, values[:, part], weights[:, part])
        differences = seen.differences(order)
        own = squared_norms(differences)
        own[runs[seen.nodes[order:]] != runs[seen.nodes[:-order]]] = np.nan
        repeats = (seen.points[1:] == seen.points[:-1]).all(axis=2)
        if repeats.any():  # Frames that merely repeat say nothing about the noise.
            own[sliding_window_view(repeats, order, axis=0).all(axis=-1)] = np.nan

        medians[part], share = median_variance(own, dim), 1.0 * (own >= 0)
        if order == ORDER:
            motion, jumps = _quick_motion(seen, own, medians[part], is_smooth)
            share *= 1 - motion
            if jumps is not None:
                continuous = values.copy() if continuous is values else continuous
                jumps = seen.at_nodes(np.concatenate([0 * jumps[:1], jumps]), 0.0)
                continuous[:, part] -= np.cumsum(jumps, axis=0)
        squares[:, part] = seen.at_nodes(own / dim, np.nan)
        shares[:, part] = seen.at_nodes(share, 0.0)
        if products is not None:
            # Each channel counts alike, and no outlier for more than one at the limit.
            limit = outlying_square(dim) * medians[part] + TINY
            rows = differences * np.sqrt(share / np.fmax(own, limit))[..., None]
            rows = rows[share > 0]
            products += rows.T @ rows
    return Differences(squares, shares, medians, products, continuous)
