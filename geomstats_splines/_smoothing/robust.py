"""The weight function of the robust loss, and what tells an outlier from signal.

An observation is signal if it lies on a smooth run with its neighbours, as those at a step,
a sharp turn or an end do. That test needs no fit, so a poor one cannot mislead it.

Which observations a summary or a plot calls rejected.
"""

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Series, squared_norms

RUN = 7
"""The frames of a run that is signal if it is smooth in itself: a cubic's four
coefficients, the frame in question, and two that check them."""

_EXPLAINED, _UNEXPLAINED = 0.25, 0.5
"""A run excuses a residual if it leaves less than the first share of it, and not at all
from the second on. No run leaves as little as the first of a burst of like outliers."""

_END_ROWS, _AT_AN_END = 3, (2.0, 4.0)
"""A spline is straight at its ends, so it misses the last rows by up to the second
differences nearby. Their residuals count from the first of these multiples of those, and in
full from the second."""

_NOISE_BEND = np.sqrt(6)
"""The second differences of white noise are this many times as long as the noise."""

_GROSS, _USUAL = 15.0, 0.9
"""A gross outlier is this many times as far off as that quantile of the observations."""

_SUSPECTS = 6
"""The rows that are tested. A burst bends the series at four: at and beside its ends."""


def robust_weight(distances: Array, trusted: float, rejected: float) -> Array:
    """Return the factor on an observation's weight, given its distance from the fit.

    It is a redescending function in three parts, like Hampel's: 1 up to the distance
    ``trusted``, 0 from ``rejected`` on, and continuous in between. There it falls with the
    squared distance, as the weights of Student's t do, times a cubic taper.
    """
    share = np.clip((distances - trusted) / (rejected - trusted), 0.0, 1.0)
    taper = (1 - share) ** 2 * (1 + 2 * share)
    return taper * (trusted / np.maximum(distances, trusted)) ** 2


def _distance_from_runs(flat: Series, rows: Array) -> Array:
    """Return how nearly each of these frames is predicted by a run that it is a part of.

    Every run of `RUN` frames around it is tried, with polynomials up to cubics. The error
    of the prediction counts with its standard error, so a lucky one does not.
    """
    count = len(flat.nodes)
    if count < RUN:
        return np.full(len(rows), np.inf)
    times = flat.times[flat.nodes]
    values = _values(flat)
    least = np.empty(len(rows))
    for part in chunks(len(rows), RUN**2 * values.shape[1], 2**20):
        own = rows[part, None, None]
        runs = np.clip(own - np.arange(RUN)[:, None], 0, count - RUN) + np.arange(RUN)
        others = runs[runs != own].reshape(-1, RUN, RUN - 1)
        lags, rises = times[others] - times[own], values[others] - values[own]
        lags /= np.abs(lags).max(axis=2, keepdims=True) + 1e-300
        squares = []
        for n_terms in range(1, 5):
            design = lags[..., None] ** np.arange(n_terms)
            gram = design.swapaxes(2, 3) @ design + 1e-12 * np.eye(n_terms)  # For ties.
            solver = np.linalg.solve(gram, design.swapaxes(2, 3))
            coefficients = solver @ rises
            misfit = squared_norms(rises - design @ coefficients).sum(axis=2)
            variance = misfit / (RUN - 1 - n_terms) * (1 + squared_norms(solver[:, :, 0]))
            squares.append(squared_norms(coefficients[:, :, 0]) + variance)
        least[part] = np.min(squares, axis=(0, 2))
    return np.sqrt(least)


def _values(flat: Series) -> Array:
    return (flat.path.unrolled()[flat.nodes] + flat.offsets)[:, 0]


def _bends(flat: Series) -> tuple[Array, Array]:
    """Return each row's distance from its neighbours' chord, and the time to the nearer.

    At an end it is the distance from the one neighbour.
    """
    values, times = _values(flat), flat.times[flat.nodes]
    before, after = np.r_[1, : len(values) - 1], np.r_[1 : len(values), -2]
    spans = times[after] - times[before]
    shares = np.divide(times - times[before], spans, out=0 * spans, where=spans > 0)
    chords = values[before] + shares[:, None] * (values[after] - values[before])
    nearest = np.minimum(np.abs(times - times[before]), np.abs(times[after] - times))
    return np.linalg.norm(values - chords, axis=1), nearest


def unexplained(flat: Series, rows: Array, residuals: Array, usual: float) -> Array:
    """Return how far the lengths of these rows' residuals count, from 0 to 1.

    ``usual`` is the median length of all rows' residuals.
    """
    shares = _distance_from_runs(flat, rows) / residuals
    counts = np.interp(shares, [_EXPLAINED, _UNEXPLAINED], [0.0, 1.0])
    count = len(flat.nodes)
    at_ends = rows < _END_ROWS, rows >= count - _END_ROWS
    if count > RUN + _END_ROWS and np.any(at_ends):
        bends = _bends(flat)[0]
        for at_end, inwards in zip(at_ends, (bends, bends[::-1]), strict=True):
            # An outlier spoils three of these five bends, so the second least is taken.
            bend = 2 * np.sort(inwards[_END_ROWS : RUN + 1])[1]
            bend = max(bend - _NOISE_BEND * usual, 1e-300)
            counts[at_end] *= np.interp(residuals[at_end] / bend, _AT_AN_END, [0, 1])
    return counts


def gross_outlier(flat: Series) -> int | None:
    """Return the observation that is furthest off, if very far and on no run."""
    if len(flat.nodes) < 2 * RUN:
        return None
    bends, nearest = _bends(flat)
    # A row may be further off if it has little weight, or is far in time from all others.
    scales = np.sqrt(np.minimum(flat.weights[:, 0] / np.mean(flat.weights), 1.0))
    usual_gap = np.median(np.diff(flat.times[np.unique(flat.nodes)]))
    scales /= np.maximum(nearest / usual_gap, 1.0) ** 2
    ranks = np.argsort(bends * scales)
    others, suspects = ranks[:-_SUSPECTS], ranks[-_SUSPECTS:]
    rounding = 1e-9 * np.abs(_values(flat)).max()
    limit = _GROSS * np.quantile((bends * scales)[others], _USUAL) + rounding
    suspects = suspects[(bends * scales)[suspects] > limit]
    if not len(suspects):
        return None
    distances = _distance_from_runs(flat, suspects)
    sizes = distances * scales[suspects] * (distances > _EXPLAINED * bends[suspects])
    return int(suspects[sizes.argmax()]) if sizes.max() > limit else None


_REJECTED = 0.01
"""Below this share of its given weight, a point counts as if it had ten times the noise.
One that keeps more is only down-weighted, as where the noise itself is larger."""


def is_rejected(weights: Array, given: Array | float) -> Array:
    """Tell which observations have lost practically all of their ``given`` weight."""
    return np.asarray(weights < _REJECTED * given)
