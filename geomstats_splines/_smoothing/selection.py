"""The criteria for the smoothing parameter lambda, and the search for its best value.

Let f be the spline of a given lambda through flat observations y_i with d coordinates and
weights w_i, and let h_i be the leverages: the diagonal of the smoother matrix. Each score
is one of these sums, divided by the total weight:

"mallows", which ``smoothing="auto"`` uses as a rule::

    sum_i w_i |y_i - f(t_i)|^2 + 2 d sigma^2 sum_i h_i g_i

This is Mallows' (1973) C_p for a linear smoother: the residual sum of squares, plus twice
the covariance of the fitted values with the observations. But for a constant it is an
unbiased estimate of the squared error of the fit, if the noise's variance sigma^2 and its
spectrum s are known. `noise.py` estimates both.

The covariance is approximated through g_i (`Spectrum.passband_density`), the noise's mean
spectral density at the frequencies that a spline of order p lets through::

    g_i = integral G_i s / integral G_i,    G_i(omega) = 1 / (1 + (omega / c_i)^(2 p)),

where the cutoff c_i gives G_i the mean h_i. Without autocorrelation g_i is 1, which gives
the usual ``2 d sigma^2 df``. Positive autocorrelation raises it, and so raises lambda.

Undersmoothing costs more than oversmoothing, so `Design.mallows` raises the variance::

    sigma^2 = estimate * (1 + 2 sqrt(6 / (n d))) * AUTOCORRELATION_MARGIN^u.

The second factor is an upper confidence limit, and u rises from 0 to 1 as the lag-1
autocorrelation goes from 0.2 to 0.45 (`NoiseModel.autocorrelation_weight`).

"loo", leave-one-out cross-validation, which needs no refits::

    sum_i w_i |y_i - f(t_i)|^2 / (1 - h_i)^2

"gcv", generalised cross-validation (Craven and Wahba 1979), has the mean leverage in place
of each h_i. "blocks" predicts each time without its neighbours too, so that autocorrelated
noise cannot help to predict itself (Chu and Marron 1991).

With folds, such as groups, cross-validation leaves out each fold as a whole. An observation
that lies far from all others in time cannot be predicted, and its error is not counted.

`Criterion.scores` computes these scores, and `search_smoothing` minimises them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.arrays import TINY, chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.penalty import Penalty, SearchRange
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.spectrum import Spectrum

ScoreFunction = Callable[[Array], Array]
"""Maps values of lambda to their scores."""

AUTOCORRELATION_MARGIN = 1.33
"""The estimated variance of autocorrelated noise is multiplied by this. It is an empirical
margin, which costs positions about 1% in accuracy, and keeps the noise of a direction that
has more than the others out of velocities."""

_MAX_BATCH = 20
"""The most values of lambda that one smoother takes together."""

_BATCH_VALUES = 2**22
"""The most numbers in the arrays of such a batch, which bounds its memory."""

_FILTER_VALUES = 20
"""About how many numbers the Kalman filters hold for each node and each lambda."""


class Trial(NamedTuple):
    """The fits of a series for a batch of lambdas, as adaptive smoothing needs them."""

    residuals: Array
    """The residuals times the roots of their weights, shape=[n, batch, n_coordinates]."""
    errors: Array
    """Likewise the errors whose squares the criterion adds up."""
    variance: Array
    """The variance of the fit for noise of variance 1, shape=[n_nodes, batch]."""
    df: Array
    """The trace of each smoother matrix, shape=[batch]."""
    covariance_penalty: Array
    """Mallows' ``2 sum_i h_i g_i``, or 0 for cross-validation, shape=[batch]."""
    long_run_ratio: Array
    """The mean of g_i: how many times more of the noise passes than of white noise."""


class _Errors(NamedTuple):
    """The residuals and a criterion's errors, each as vectors and scalar factors.

    The residuals are ``loo_errors * residual_factors``, and the criterion squares
    ``errors * error_factors``. Leaving them unmultiplied saves passes over the data.
    """

    smoother: PenalisedSmoother
    loo_errors: Array
    residual_factors: Array
    """``1 - h_i``."""
    errors: Array
    error_factors: Array


@dataclass(frozen=True)
class Criterion:
    """An estimate of a smoothing spline's mean squared error, as a function of lambda."""

    name: str
    """One of "mallows", "loo", "gcv" and "blocks"."""
    penalty: Penalty
    """The roughness penalty of the spline."""
    folds: Sequence[Array] = ()
    """Masks of the observations that cross-validation leaves out together."""
    spectrum: Spectrum = Spectrum.of(0.0)  # noqa: RUF009
    """The spectrum of the noise, which is white by default."""
    variance: float | None = None
    """For "mallows": sigma^2, the noise's variance in one coordinate at weight 1."""
    excess: Array | float = 1.0
    """For "mallows": the variance at each node over that which its weight implies."""
    replication: float = 0.0
    """The correlation between the errors of observations with the same time."""
    follows_clusters: bool = True
    """Whether lambda may lie below `SearchRange.safe`."""

    @property
    def order(self) -> int:
        """The order of the penalised derivative."""
        return self.penalty.order

    def smoother(self, series: Series, smoothing: Any) -> PenalisedSmoother:
        """Return the smoother of the series, for one lambda or a batch."""
        return self.penalty.smoother(series.times, series.node_weights, smoothing)

    def search_range(self, series: Series) -> SearchRange:
        """Return the range of log10(lambda) in which the fit of the series changes."""
        return self.penalty.search_range(
            series.times, series.node_weights, self.follows_clusters
        )

    def effective_sample_size(self, series: Series) -> float:
        """Return the number of observations, over the design effect of any replicates."""
        n_observations = int(np.count_nonzero(series.weights))
        n_times = int(np.count_nonzero(series.node_weights))
        return n_observations / (1 + self.replication * (n_observations / n_times - 1))

    def scores(self, series: Series, smoothing: Array, profile: Any = 1.0) -> Array:
        """Return the score of each lambda in ``smoothing``, on a flat series.

        A ``profile``, shape=[n_nodes - 1, 1], multiplies lambda in each gap between nodes.
        """
        totals = []
        for part in lambda_batches(series, len(smoothing)):
            by_channel = self._total_scores(series, profile * smoothing[part])
            totals.append(by_channel.reshape(len(smoothing[part]), -1).sum(axis=1))
        n_channels = series.weights.shape[1]
        return np.concatenate(totals) * n_channels / series.weights.sum()

    def _total_scores(self, series: Series, smoothing: Any) -> Array:
        """Return the sums in the module's docstring, for each lambda or each channel."""
        if self._holds_out_sets and self.name != "gcv":  # Then no residuals are needed.
            errors = self._held_out_errors(series, smoothing)
            return np.sum(series.weights * squared_norms(errors), axis=0)

        smoother, _, _, errors, factors = self._errors(series, smoothing)
        sum_of_squares = np.sum(series.weights * factors**2 * squared_norms(errors), axis=0)
        if self.name != "mallows" or self.variance is None:
            return sum_of_squares
        # Mallows' C_p, for which the errors are the ordinary residuals.
        n_coordinates = errors.shape[-1]
        leverage = smoother.leverage  # h_i
        power_ratios = self.spectrum.passband_density(leverage, self.order)  # g_i
        covariance_penalty = self._covariance_penalty(leverage, power_ratios)
        return sum_of_squares + self.variance * n_coordinates * covariance_penalty

    def _covariance_penalty(self, leverage: Array, power_ratios: Array) -> Array:
        """Return ``2 sum_i h_i g_i``, or 0 for cross-validation, which needs none."""
        if self.name != "mallows":
            return np.zeros(leverage.shape[1])
        covariances = leverage * power_ratios * self.excess
        if self.penalty.closed:
            covariances = covariances[:-1]  # The last node is the first again.
        return 2 * covariances.sum(axis=0)

    def _errors(self, series: Series, smoothing: Any) -> _Errors:
        """Return the residuals, and the errors whose squares this criterion adds up."""
        smoother = self.smoother(series, smoothing)
        loo_errors, precision = smoother.leave_one_out(series)
        residual_factors = precision / (precision + series.weights)  # 1 - h_i
        with_errors = partial(_Errors, smoother, loo_errors, residual_factors)
        if self.name == "mallows":
            return with_errors(loo_errors, residual_factors)

        if self._holds_out_sets:
            errors = self._held_out_errors(series, smoothing)
            is_counted = np.ones((1, 1))
        else:
            errors = loo_errors
            is_counted = self._is_predictable(series)
            if self.replication:
                # Replicates are left out together, as far as their errors are correlated.
                predictions = series.at_observations(smoother.predict_from_others(series))
                errors_without_node = series.offsets - predictions
                errors = loo_errors + self.replication * (errors_without_node - loo_errors)
        if self.name != "gcv":
            return with_errors(errors, is_counted)

        # GCV divides the residuals by one mean of 1 - h_i.
        if errors is loo_errors:
            has_weight = series.weights > 0
            total_factor = np.sum(residual_factors * has_weight, axis=0)
            mean_factor = total_factor / has_weight.sum(axis=0)
        else:
            # Where several observations are left out together, the counterpart of that
            # mean is the slope of the regression of the residuals on the errors.
            weights = series.weights * is_counted
            inner_products = np.sum(loo_errors * errors, axis=2)
            products = np.sum(weights * residual_factors * inner_products, axis=0)
            squares = np.sum(weights * squared_norms(errors), axis=0)
            mean_factor = (np.abs(products) + TINY) / (squares + TINY)
        return with_errors(loo_errors, residual_factors / mean_factor)

    @property
    def _holds_out_sets(self) -> bool:
        """Whether cross-validation leaves out folds or blocks, and not single rows."""
        return bool(self.folds) or self.name == "blocks"

    def _held_out_errors(self, series: Series, smoothing: Any) -> Array:
        """Return the errors of predicting whole folds, or the middles of blocks.

        An observation that lies in several folds gets the mean of its errors.
        """
        if not self.folds:
            errors = self._predictions(series, smoothing)
            np.subtract(series.offsets, errors, out=errors)
            return errors * self._is_predictable(series)[..., None]
        n_folds = np.sum(self.folds, axis=0)
        errors = np.zeros(1)
        for fold in self.folds:
            training = replace(series, weights=series.weights * ~fold[:, None])
            share = (fold / np.maximum(n_folds, 1))[:, None, None]
            predictions = self._predictions(training, smoothing)
            errors = errors + share * (series.offsets - predictions)
            del predictions  # Free it before the next fold is fitted.
        return errors

    def _predictions(self, series: Series, smoothing: Any) -> Array:
        """Return the fit at each observation; for "blocks", without those around it."""
        smoother = self.smoother(series, smoothing)
        if self.name != "blocks":
            return series.at_observations(smoother.smooth(series)[0])
        n_times = int(series.node_weights.any(axis=1).sum())
        nodes_per_time = (len(series.times) - 1) / max(n_times - 1, 1)
        margin = round(block_margin(n_times) * nodes_per_time)
        return series.at_observations(smoother.predict_across_gaps(series, margin))

    def _is_predictable(self, series: Series) -> Array:
        """Tell which observations the others can predict, shape=[n, 1]."""
        if not self.penalty.breaks:
            return series.has_neighbour
        pieces = self.penalty.piece_of(series.times)
        n_times = np.bincount(pieces, series.node_weights.any(axis=1))
        is_long_piece = n_times > self.penalty.piece_df
        return series.has_neighbour & is_long_piece[pieces[series.nodes], None]

    def trial(self, series: Series, smoothing: Any) -> Trial:
        """Fit the series with a batch of lambdas, and return the parts of their scores."""
        smoother, loo_errors, residual_factors, errors, factors = self._errors(
            series, smoothing
        )
        root_weights = np.sqrt(series.weights)
        residuals = loo_errors * (residual_factors * root_weights)[..., None]
        if self.name == "mallows":
            errors = residuals
        else:
            errors = errors * (factors * root_weights)[..., None]
        leverage = smoother.leverage
        power_ratios = self.spectrum.passband_density(leverage, self.order)
        return Trial(
            residuals,
            errors,
            variance=smoother.variance * power_ratios,
            df=smoother.df,
            covariance_penalty=self._covariance_penalty(leverage, power_ratios),
            long_run_ratio=np.sum(leverage * power_ratios, axis=0) / smoother.df,
        )

    def best(
        self, series: Series, profile: Any = 1.0, near: float | None = None
    ) -> tuple[float, float]:
        """Return a finite lambda that is nearly the best, and the least total score met.

        This is a quick search, for pilot fits. A guess, ``near``, saves most of its work.
        """
        scores_of = partial(self.scores, series, profile=profile)
        total_weight = series.weights.sum() / series.weights.shape[1]
        if near is not None:
            minimum = _local_minimum(scores_of, near, self.order)
            if minimum is not None:
                smoothing, score = minimum
                return smoothing, score * total_weight
        bounds = self.search_range(series)
        smoothing, _, scores = search_smoothing(
            scores_of, bounds, len(series.nodes), 0.0, near
        )
        nearly_rigid = 10 ** (bounds.high + 1)
        return min(smoothing, nearly_rigid), float(np.nanmin(scores) * total_weight)


def block_margin(n_times: int) -> int:
    """Return how many times on each side of the predicted one a block leaves out.

    The cube root is the usual rate for the blocks of dependent data. At most half of a
    short series is left out.
    """
    largest = max(n_times - 4, 0) // 4  # A block of 2 * largest + 1 is under n_times / 2.
    return min(round(n_times ** (1 / 3)), largest)


def lambda_batches(series: Series, n_lambdas: int) -> Iterator[slice]:
    """Yield slices of the values of lambda that one smoother can take together."""
    if series.weights.shape[1] > 1:  # The smoother's batch is taken by the channels.
        return chunks(n_lambdas, 1, 1)
    values_per_lambda = max(
        series.offsets.size, _FILTER_VALUES * len(series.times), _BATCH_VALUES // _MAX_BATCH
    )
    return chunks(n_lambdas, values_per_lambda, _BATCH_VALUES)


# The search. Its grids are in log10(lambda), and their sizes are judgements that trade time
# against accuracy: a quarter of a decade changes the bandwidth of a cubic spline by 15%.

_N_COARSE = 11
"""The number of values in the first grid, which are then one to two decades apart."""

_FINE_SPACING = 0.25
"""The spacing, in decades, that the grid is to reach around its best value."""

_N_BESIDE_GUESS = 2
"""The number of finely spaced values on each side of a guess."""

_WIDE_INTERVAL = 1.6 * _FINE_SPACING
"""An interval beside the best value is divided in three if it is wider than this."""

_MAX_REFINEMENTS = 2
"""Two such divisions take the coarse spacing to the fine one."""

_EVIDENCE = 12.0
"""The fall in ``n log(score)`` that admits a lambda below `SearchRange.safe`. Read as a
likelihood-ratio statistic with one degree of freedom, it is significant at 0.0005."""

_SAME_SCORE = 1e-9
"""Scores whose relative difference is smaller are equal but for rounding."""

_LOCAL_SPACING = 1 / 3
"""The spacing of a local search, in decades for each order of the spline. Each step widens
the bandwidth by half."""

_N_LOCAL = 4
"""The number of values that a local search starts with."""

_MIN_FRAMES_PER_CYCLE = 8
"""With fewer frames in a cycle, all detail is finer than a step, and none is excluded."""

_CLEAR_FALL = 0.98
"""Detail finer than a step counts as real while each halving of the bandwidth lowers the
score to under this share."""


def search_smoothing(
    scores_of: ScoreFunction,
    bounds: SearchRange,
    n_observations: int,
    negligible: float,
    guess: float | None,
) -> tuple[float, Array, Array]:
    """Minimise a score over lambda, from near interpolation to infinity.

    The score is computed on a grid in log10(lambda), which is refined up to twice around
    its best value. The result is the vertex of the parabola through that value and its
    neighbours.

    Where the times come in tight clusters, a small lambda follows the slopes within them,
    and overshoots in the gaps between them, which no score sees. So a lambda below
    ``bounds.safe`` is admitted only if its score is significantly better.

    Parameters
    ----------
    scores_of : callable
        Maps values of lambda to their scores.
    bounds : SearchRange
    n_observations : int
    negligible : float
        Scores that differ by less are equal. Of equal fits, the smoothest is chosen.
    guess : float or None
        A value around which the first grid is already fine; 0 if none is known. With None
        the search is coarse: the grid is not refined at all.

    Returns
    -------
    smoothing : float
        The best lambda.
    candidates, scores : array
        The values that were tried, increasing, and their scores.
    """
    grid, coarse_spacing = _first_grid(bounds, guess)
    scores = scores_of(10**grid)

    best_safe_score = scores[grid >= bounds.safe].min()
    admits_unsafe = scores.min() * np.exp(_EVIDENCE / n_observations) < best_safe_score
    lowest = -np.inf if admits_unsafe else bounds.safe
    # Beyond the last finite value, the search may go on for one coarse step.
    highest = bounds.high + coarse_spacing

    best = best_index(np.where(grid >= lowest, scores, np.inf), negligible)
    for _ in range(0 if guess is None else _MAX_REFINEMENTS):
        if np.isinf(grid[best]):
            break
        neighbours = np.clip(grid[[max(best - 1, 0), best + 1]], lowest, highest)
        distances = neighbours - grid[best]
        distances = distances[np.abs(distances) > _WIDE_INTERVAL]
        if not len(distances):
            break
        thirds = (grid[best] + np.outer(distances, [1 / 3, 2 / 3])).ravel()
        grid, scores = _extended_grid(scores_of, grid, scores, thirds)
        best = best_index(np.where(grid >= lowest, scores, np.inf), negligible)

    log_smoothing = grid[best]
    has_finite_neighbours = 0 < best < len(grid) - 2
    if has_finite_neighbours and grid[best - 1] >= lowest:
        three = slice(best - 1, best + 2)
        log_smoothing = parabola_vertex(grid[three], scores[three])
    return float(10**log_smoothing), 10**grid, scores


def _first_grid(bounds: SearchRange, guess: float | None) -> tuple[Array, float]:
    """Return the first values of log10(lambda), ending at infinity, and their spacing."""
    grid, spacing = np.linspace(bounds.low, bounds.high, _N_COARSE, retstep=True)
    if guess is not None and 10**bounds.low < guess < np.inf:
        centre = np.log10(guess)
        fine = centre + _FINE_SPACING * np.arange(-_N_BESIDE_GUESS, _N_BESIDE_GUESS + 1)
        is_outside = np.abs(grid - centre) > (_N_BESIDE_GUESS + 0.5) * _FINE_SPACING
        grid = np.union1d(grid[is_outside], fine[fine >= bounds.low])
    return np.append(grid, np.inf), float(spacing)


def _extended_grid(
    scores_of: ScoreFunction, grid: Array, scores: Array, additions: Array
) -> tuple[Array, Array]:
    """Score some more values of log10(lambda), and merge them into the sorted grid."""
    grid, order = np.unique(np.append(grid, additions), return_index=True)
    return grid, np.append(scores, scores_of(10**additions))[order]


def _local_minimum(
    scores_of: ScoreFunction, guess: float, order: int
) -> tuple[float, float] | None:
    """Return the best lambda near a guess, and its score; None if none is bracketed."""
    steps = order * _LOCAL_SPACING * np.arange(1, _N_LOCAL + 1)
    grid = np.log10(guess) + steps - steps.mean()
    scores = scores_of(10**grid)
    best = int(scores.argmin())
    if best in (0, len(grid) - 1):  # Look once more, further that way.
        direction = -1 if best == 0 else 1
        additions = grid[best] + direction * steps[:-1]
        grid, scores = _extended_grid(scores_of, grid, scores, additions)
        best = int(scores.argmin())
    if best in (0, len(grid) - 1):
        return None
    three = slice(best - 1, best + 2)
    return 10 ** parabola_vertex(grid[three], scores[three]), scores[best]


def best_index(scores: Array, negligible: float) -> int:
    """Return the last index among the lowest scores: of equal fits, the smoothest."""
    scores = np.where(np.isnan(scores), np.inf, scores)
    is_lowest = scores <= scores.min() * (1 + _SAME_SCORE) + negligible
    return int(np.flatnonzero(is_lowest)[-1])


def parabola_vertex(x: Array, y: Array) -> float:
    """Return where the parabola through three points is least, if they bracket a minimum.

    Otherwise return the middle one.
    """
    slope_before, slope_after = np.diff(y) / np.diff(x)
    is_bracket = slope_before <= 0 <= slope_after and slope_before < slope_after
    if not (np.isfinite(slope_after - slope_before) and is_bracket):
        return x[1]
    return (x[0] + x[1] + (x[2] - x[0]) * slope_before / (slope_before - slope_after)) / 2


def range_for_folded_cycles(
    scores_of: ScoreFunction,
    bounds: SearchRange,
    total_weight: float,
    frame_step: float,
    order: int,
) -> SearchRange:
    """Raise the lowest lambda for a periodic fit of several cycles, against aliasing.

    Folding interleaves the cycles, so a slow drift from one to the next looks like detail
    finer than the step between frames, and is predicted well. Real detail lowers the score
    all the way there. So the range starts at a bandwidth of about one step, and extends
    downwards only as long as each halving of the bandwidth clearly lowers the score.
    """
    if frame_step * _MIN_FRAMES_PER_CYCLE > 1:
        return bounds
    # Lambda is the total weight times the bandwidth to the power 2 * order.
    halving = 2 * order * np.log10(2)
    lowest = np.log10(total_weight) + 2 * order * np.log10(frame_step / np.sqrt(2))
    previous_score, score = scores_of(10 ** np.array([lowest + halving, lowest]))
    while lowest > bounds.low and score < _CLEAR_FALL * previous_score:
        lowest -= halving
        previous_score = score
        score = scores_of(np.array([10**lowest]))[0]
    return SearchRange(max(bounds.low, lowest), max(bounds.safe, lowest), bounds.high)
