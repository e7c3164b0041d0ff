"""The search for the states, and for their number.

It splits one state at a time until it has more than it needs, and then merges them again,
which undoes early mistakes (as in the split-and-merge EM of Ueda, Nakano, Ghahramani and
Hinton, 2000).

Likelihoods in different tangent spaces cannot be compared, since each distorts volumes in
its own way. So the splits are made in the tangent space at the mean. Then every frame is
unwrapped at its own state, which removes that space's distortion, and the merges and the
choice of the number are made in those coordinates.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.ndimage import uniform_filter1d

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._states.charts import Chart, unroll
from geomstats_splines._states.markov import Gaps
from geomstats_splines._states.segmentation import Segmentation

MOST_FOUND = 20
"""The search for the number of states ends here."""

_SURPLUS = 2
"""The splits that are made beyond the wanted or the best number of states."""

_WINDOWS = 1, 5, 15
"""The frames that are averaged before a split, for short, medium and long visits."""

_TRIAL_ROUNDS = 2
"""Of training, before the proposed splits are compared."""

_TWO_MEANS_ROUNDS = 4


def search(
    origin: Chart,
    points: Array,
    weights: Array,
    gaps: Gaps,
    least: int,
    rng: np.random.Generator,
) -> dict[int, Segmentation]:
    """Return the best segmentation that was met for each number of states.

    The search goes beyond both ``least`` states and the number that BIC prefers.
    """
    one_state = np.zeros(len(points), dtype=int)
    whole = Segmentation(gaps, weights, [origin.coordinates(points)], one_state)
    chain = _split_repeatedly(whole, least, rng)

    finest = chain[-1].labels
    unwrapped = np.empty_like(whole.views[0])
    charts, places = unroll(origin, points, weights, finest)
    for state, (chart, place) in enumerate(zip(charts, places, strict=True)):
        unwrapped[finest == state] = place + chart.coordinates(points[finest == state])
    whole = replace(whole, views=[unwrapped])

    found: dict[int, Segmentation] = {}
    for split in reversed(chain):
        starts = [split.labels]
        if split.n_states + 1 in found:
            starts.append(_merged(found[split.n_states + 1]))
        trials = (whole.relabelled(labels).trained() for labels in starts)
        found[split.n_states] = min(trials, key=lambda trial: trial.bic)
    return found


def _split_repeatedly(
    whole: Segmentation, least: int, rng: np.random.Generator
) -> list[Segmentation]:
    """Return segmentations with 1, 2, 3... states, each a split of the one before."""
    chain, most = [whole], min(len(whole.labels), max(least + _SURPLUS, MOST_FOUND))
    while True:
        preferred = min(chain, key=lambda each: each.bic).n_states
        if len(chain) >= min(max(preferred, least) + _SURPLUS, most):
            return chain
        proposals = _splits(chain[-1], rng)
        trials = (whole.relabelled(labels).trained(_TRIAL_ROUNDS) for labels in proposals)
        chain.append(min(trials, key=lambda trial: trial.bic).trained())


def _splits(current: Segmentation, rng: np.random.Generator) -> Iterator[Array]:
    """Yield for each window the labels after the split that explains the most variance."""
    residuals = current.own_residuals()
    for window in _WINDOWS:
        # Whitened moving averages vary most along the slowest axes. Single frames would
        # vary alike along all of them, so those are not whitened.
        values = residuals @ current.noise.whitener if window > 1 else residuals
        best_gain, best_rows = -1.0, np.empty(0, dtype=int)
        for state in np.flatnonzero(current.sizes > 1):
            members = np.flatnonzero(current.labels == state)
            weights = current.weights[members]
            averages = _moving_averages(values[members], weights, window)
            gain, side = _two_means(averages, weights, rng)
            if gain > best_gain:
                best_gain, best_rows = gain, members[side]
        labels = current.labels.copy()
        labels[best_rows] = current.n_states
        yield labels


def _moving_averages(values: Array, weights: Array, window: int) -> Array:
    totals = uniform_filter1d(weights[:, None] * values, window, axis=0)
    return totals / uniform_filter1d(weights, window)[:, None]


def _two_means(
    values: Array, weights: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """Split rows in two by k-means, and return the sum of squares that this explains.

    One start is across the principal axis. Another, which finds small clusters, is about
    a row that is drawn as in k-means++.
    """
    values = values - weights @ values / weights.sum()
    principal = np.linalg.eigh((weights * values.T) @ values)[1][:, -1]
    odds = weights * squared_norms(values) + np.finfo(float).tiny
    seed = values[rng.choice(len(values), p=odds / odds.sum())]
    best = 0.0, np.arange(len(values)) >= len(values) // 2
    for side in values @ principal > 0, values @ seed > seed @ seed / 2:
        for _ in range(_TWO_MEANS_ROUNDS):
            if side.all() or not side.any():
                break
            shares = weights * np.array([side, ~side])
            totals = shares.sum(axis=1)
            one, other = shares @ values / totals[:, None]
            gain = float(totals @ [one @ one, other @ other])
            if gain > best[0]:
                best = gain, side
            side = (values - (one + other) / 2) @ (one - other) > 0
    return best


def _merged(current: Segmentation) -> Array:
    """Return the labels after the merge that adds the least variance, as Ward does."""
    squares = squared_norms(current.offsets() @ current.noise.whitener)

    def increase(pair: tuple[int, int]) -> float:
        return float(squares[pair] / np.sum(1 / current.sizes[list(pair)]))

    kept, dropped = min(combinations(range(current.n_states), 2), key=increase)
    labels = np.where(current.labels == dropped, kept, current.labels)
    return labels - (labels > dropped)
