"""The weight function of the robust loss, and the test that tells an outlier from signal.

The weight function is redescending, in three parts like Hampel's. Every estimator that
down-weights anything uses it.

A large residual alone does not make an outlier, because a spline also misses good
observations at steps, sharp turns and ends. Such an observation lies on a smooth run with
its neighbours, and an outlier does not. That is tested by local polynomial regression,
which does not depend on the spline, so a poor fit cannot mislead it.
"""

from typing import NamedTuple

import numpy as np

from geomstats_splines._base.arrays import ZERO_GUARD, chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import FlatPath, Series, squared_norms

_MOST_TERMS = 4
"""The local polynomials have up to this many coefficients: they are at most cubics."""

_RUN_LENGTH = _MOST_TERMS + 3
"""The observations in a run: as many as a cubic has coefficients, the one in question, and
two that give the residual variance."""

_SEAM_MARGIN = 2 * _RUN_LENGTH
"""The rows by which a closed series is continued: enough for any test of neighbours."""

_EXPLAINED_SHARE = 0.25
"""An observation is signal if a run predicts it to within this share of its residual. In
simulations no run came as close to a burst of like outliers."""

_UNEXPLAINED_SHARE = 0.5
"""From this share on, the run explains nothing. In between, it explains a part."""

_END_ROWS = 3
"""A natural spline is straight at its ends, and so is biased in about this many rows."""

_END_BIAS_RANGE = 2.0, 4.0
"""That bias is about one second difference of the signal. A residual at an end starts to
count at the first of these multiples of it, and counts in full from the second."""

_SECOND_DIFFERENCE_OF_NOISE = np.sqrt(6)
"""The standard deviation of the second differences of white noise of variance 1."""

_GROSS_RATIO = 15.0
"""A gross outlier is this many times as far from its neighbours as `_USUAL_QUANTILE` of the
observations are. It is a judgement: Student's t with 3 degrees of freedom gets there about
once in 20,000 draws."""

_USUAL_QUANTILE = 0.9

_N_SUSPECTS = 6
"""The most deviant rows are tested. A burst makes four deviate: at and beside its ends."""

_REJECTED_SHARE = 0.01
"""Below this share of its given weight, an observation counts as if it had ten times the
noise, and is called rejected. One that keeps more is only down-weighted."""

_RIDGE = 1e-12
"""Keeps the local regressions solvable where times are tied."""

_ROUNDING = 1e-9
"""Deviations below this share of the data's size are rounding errors."""

_VALUES_AT_ONCE = 2**20


def robust_weight(distances: Array, onset: float, rejected: float) -> Array:
    """Return the factor on an observation's weight, given its distance from the fit.

    It is 1 up to the distance ``onset``, 0 from ``rejected`` on, and continuous in
    between. There it falls with the squared distance, as the weights of Student's t do,
    times a cubic taper.
    """
    share = np.clip((distances - onset) / (rejected - onset), 0.0, 1.0)
    taper = (1 - share) ** 2 * (1 + 2 * share)
    return taper * (onset / np.maximum(distances, onset)) ** 2


def is_rejected(weights: Array, given: Array | float) -> Array:
    """Tell which observations have lost practically all of their ``given`` weight."""
    return np.asarray(weights < _REJECTED_SHARE * given)


class Opened(NamedTuple):
    """A flat series, with any rows from across its seam added at both ends."""

    series: Series
    rows: Array
    """For each of its rows, the row of the original."""
    margin: int
    """The number of rows that were added at each end."""

    def is_original(self, rows: Array) -> Array:
        """Tell which of its rows were not added."""
        return (rows >= self.margin) & (rows < len(self.rows) - self.margin)


def opened(flat: Series, closed: bool) -> Opened:
    """Continue a closed series across its seam, so that all its rows have neighbours."""
    count = len(flat.nodes)
    if not closed:
        return Opened(flat, np.arange(count), 0)
    margin = min(_SEAM_MARGIN, count)
    rows = np.r_[count - margin : count, :count, :margin]
    laps = np.repeat([-1, 0, 1], [margin, count, margin])

    values = flat_values(flat)
    start, end = flat.path.unrolled()[[0, -1], 0]
    before = start + flat.across(values[-margin:] - end, reverse=False)
    after = end + flat.across(values[:margin] - start, reverse=True)
    offsets = np.concatenate([before, values, after])[:, None]

    times, nodes = np.unique(flat.times[flat.nodes[rows]] + laps, return_inverse=True)
    path = FlatPath(np.zeros((len(times) - 1, *offsets.shape[1:])))
    return Opened(Series(times, path, nodes, flat.weights[rows], offsets), rows, margin)


def flat_values(flat: Series) -> Array:
    """Return the observations of a flat series, shape=[n, n_coordinates]."""
    return (flat.path.unrolled()[flat.nodes] + flat.offsets)[:, 0]


def _squared_prediction_errors(lags: Array, differences: Array, n_terms: int) -> Array:
    """Return the expected squared errors of local polynomials at lag 0.

    Each is fitted to the ``differences`` between the other rows of a run and the row in
    question. So its intercept is the error of prediction. The intercept's sampling variance
    is added, so that a prediction which is right by chance does not count.
    """
    design = lags[..., None] ** np.arange(n_terms)
    gram = design.swapaxes(2, 3) @ design + _RIDGE * np.eye(n_terms)
    pseudoinverse = np.linalg.solve(gram, design.swapaxes(2, 3))
    coefficients = pseudoinverse @ differences
    residual_squares = squared_norms(differences - design @ coefficients).sum(axis=2)
    residual_variance = residual_squares / (_RUN_LENGTH - 1 - n_terms)
    variance = residual_variance * (1 + squared_norms(pseudoinverse[:, :, 0]))
    return squared_norms(coefficients[:, :, 0]) + variance


def _distance_from_runs(flat: Series, rows: Array) -> Array:
    """Return for each of these rows the least error of predicting it from a run.

    Every run that contains the row is tried, with every degree of polynomial.
    """
    count = len(flat.nodes)
    if count < _RUN_LENGTH:
        return np.full(len(rows), np.inf)
    times = flat.times[flat.nodes]
    values = flat_values(flat)
    positions = np.arange(_RUN_LENGTH)
    least_squares = np.empty(len(rows))
    for part in chunks(len(rows), _RUN_LENGTH**2 * values.shape[1], _VALUES_AT_ONCE):
        # The axes are [row, run, position in the run].
        own = rows[part, None, None]
        starts = np.clip(own - positions[:, None], 0, count - _RUN_LENGTH)
        runs = starts + positions
        others = runs[runs != own].reshape(-1, _RUN_LENGTH, _RUN_LENGTH - 1)
        lags = times[others] - times[own]
        lags /= np.abs(lags).max(axis=2, keepdims=True) + ZERO_GUARD
        differences = values[others] - values[own]
        squares = [
            _squared_prediction_errors(lags, differences, n_terms)
            for n_terms in range(1, _MOST_TERMS + 1)
        ]
        least_squares[part] = np.min(squares, axis=(0, 2))
    return np.sqrt(least_squares)


def _pseudo_residuals(flat: Series) -> tuple[Array, Array]:
    """Return each row's distance from its neighbours' chord, and the time to the nearer.

    These are the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986). At an end
    it is the distance from the one neighbour.
    """
    values = flat_values(flat)
    times = flat.times[flat.nodes]
    before = np.r_[1, : len(values) - 1]
    after = np.r_[1 : len(values), -2]
    spans = times[after] - times[before]
    shares = np.divide(times - times[before], spans, out=0 * spans, where=spans > 0)
    chords = values[before] + shares[:, None] * (values[after] - values[before])
    nearest = np.minimum(np.abs(times - times[before]), np.abs(times[after] - times))
    return np.linalg.norm(values - chords, axis=1), nearest


def _end_bias(pseudo_residuals: Array, median_residual: float) -> float:
    """Return the signal's second difference near an end, from which these are counted."""
    # An outlier spoils three of these five, so the second least is taken.
    nearby = np.sort(pseudo_residuals[_END_ROWS : _RUN_LENGTH + 1])
    second_difference = 2 * nearby[1]
    return max(
        second_difference - _SECOND_DIFFERENCE_OF_NOISE * median_residual, ZERO_GUARD
    )


def unexplained_share(
    flat: Series, rows: Array, residuals: Array, median_residual: float
) -> Array:
    """Return how far these rows' residuals count as outlying, from 0 to 1.

    ``residuals`` are their lengths, and ``median_residual`` is the median over all rows.
    """
    left_by_runs = _distance_from_runs(flat, rows) / residuals
    shares = np.interp(left_by_runs, [_EXPLAINED_SHARE, _UNEXPLAINED_SHARE], [0.0, 1.0])
    count = len(flat.nodes)
    at_start = rows < _END_ROWS
    at_end = rows >= count - _END_ROWS
    if count > _RUN_LENGTH + _END_ROWS and np.any(at_start | at_end):
        forwards = _pseudo_residuals(flat)[0]
        for is_near, inwards in (at_start, forwards), (at_end, forwards[::-1]):
            multiples = residuals[is_near] / _end_bias(inwards, median_residual)
            shares[is_near] *= np.interp(multiples, _END_BIAS_RANGE, [0, 1])
    return shares


def gross_outlier(data: Opened) -> int | None:
    """Return the row that is furthest from its neighbours, if very far and on no run."""
    flat = data.series
    if len(flat.nodes) - 2 * data.margin < 2 * _RUN_LENGTH:
        return None
    pseudo_residuals, nearest = _pseudo_residuals(flat)
    # A row may be further off if it has little weight, or is far in time from all others.
    scales = np.sqrt(np.minimum(flat.weights[:, 0] / np.mean(flat.weights), 1.0))
    usual_gap = np.median(np.diff(flat.times[np.unique(flat.nodes)]))
    scales /= np.maximum(nearest / usual_gap, 1.0) ** 2
    deviations = pseudo_residuals * scales

    ranks = np.argsort(deviations)
    ranks = ranks[data.is_original(ranks)]
    usual = np.quantile(deviations[ranks[:-_N_SUSPECTS]], _USUAL_QUANTILE)
    limit = _GROSS_RATIO * usual + _ROUNDING * np.abs(flat_values(flat)).max()
    suspects = ranks[-_N_SUSPECTS:]
    suspects = suspects[deviations[suspects] > limit]
    if not len(suspects):
        return None
    distances = _distance_from_runs(flat, suspects)
    is_unexplained = distances > _EXPLAINED_SHARE * pseudo_residuals[suspects]
    sizes = distances * scales[suspects] * is_unexplained
    return int(data.rows[suspects[sizes.argmax()]]) if sizes.max() > limit else None
