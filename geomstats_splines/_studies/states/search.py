"""The search for the states, and for their number.

It splits one state at a time until it has more than it needs, and then merges them again,
which undoes early mistakes (as in the split-and-merge EM of Ueda, Nakano, Ghahramani and
Hinton, 2000).

Likelihoods in different tangent spaces cannot be compared, since each distorts volumes in
its own way. So the splits are made in the tangent space at the mean. Then every frame is
unwrapped at its own state, which removes that space's distortion, and the merges and the
choice of the number are made in those coordinates.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.ndimage import uniform_filter1d

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._studies.states.charts import Chart, unroll_states
from geomstats_splines._studies.states.markov import Gaps
from geomstats_splines._studies.states.segmentation import Segmentation

MAX_AUTO_STATES = 20
"""The search for the number of states ends here, which limits its cost."""

_EXTRA_SPLITS = 2
"""The splits that are made beyond the requested or the best number of states."""

_WINDOWS = 1, 5, 15
"""The lengths of the moving averages that propose splits, for short to long visits."""

_TRIAL_ITER = 2
"""Iterations of Viterbi training, after which the proposed splits are compared."""

_K_MEANS_ITER = 4
"""A proposal need not converge, since Viterbi training refines it. Like the three constants
above, this is a judgement between thoroughness and cost."""


def search(
    origin: Chart,
    points: Array,
    weights: Array,
    gaps: Gaps,
    min_states: int,
    rng: np.random.Generator,
) -> dict[int, Segmentation]:
    """Return the best segmentation that was met for each number of states.

    The search goes beyond both ``min_states`` and the number that BIC prefers.
    """
    zeros = np.zeros(len(points), dtype=int)
    one_state = Segmentation(gaps, weights, [origin.coordinates(points)], zeros)
    splits = _split_repeatedly(one_state, min_states, rng)

    finest = splits[-1].labels
    charts, positions = unroll_states(origin, points, weights, finest)
    unwrapped = np.empty_like(one_state.coordinates[0])
    for state, chart in enumerate(charts):
        in_state = finest == state
        unwrapped[in_state] = positions[state] + chart.coordinates(points[in_state])
    one_state = replace(one_state, coordinates=[unwrapped])

    best: dict[int, Segmentation] = {}
    for split in reversed(splits):
        starts = [split.labels]
        if split.n_states + 1 in best:
            starts.append(_merge_nearest(best[split.n_states + 1]))
        best[split.n_states] = lowest_bic(
            one_state.relabelled(labels).trained() for labels in starts
        )
    return best


def lowest_bic(candidates: Iterable[Segmentation]) -> Segmentation:
    """Return the segmentation that BIC prefers."""
    return min(candidates, key=lambda candidate: candidate.bic)


def _split_repeatedly(
    one_state: Segmentation, min_states: int, rng: np.random.Generator
) -> list[Segmentation]:
    """Return segmentations with 1, 2, 3... states, each a split of the one before."""
    n_frames = len(one_state.labels)
    max_states = min(n_frames, max(min_states + _EXTRA_SPLITS, MAX_AUTO_STATES))
    splits = [one_state]
    while True:
        enough = max(lowest_bic(splits).n_states, min_states) + _EXTRA_SPLITS
        if len(splits) >= min(enough, max_states):
            return splits
        best = lowest_bic(
            one_state.relabelled(labels).trained(_TRIAL_ITER)
            for labels in _propose_splits(splits[-1], rng)
        )
        splits.append(best.trained())


def _propose_splits(current: Segmentation, rng: np.random.Generator) -> Iterator[Array]:
    """Yield for each window the labels after the split that explains the most variance."""
    residuals = current.residuals()
    for window in _WINDOWS:
        # Whitened moving averages vary most along the slowest axes. Single frames would
        # vary alike along all of them, so those are not whitened.
        values = residuals @ current.noise.whitener if window > 1 else residuals
        best_explained = -np.inf
        best_frames = np.empty(0, dtype=int)
        for state in np.flatnonzero(current.sizes > 1):
            frames = np.flatnonzero(current.labels == state)
            weights = current.weights[frames]
            averages = _moving_averages(values[frames], weights, window)
            explained, side = _two_means(averages, weights, rng)
            if explained > best_explained:
                best_explained = explained
                best_frames = frames[side]
        labels = current.labels.copy()
        labels[best_frames] = current.n_states
        yield labels


def _moving_averages(values: Array, weights: Array, window: int) -> Array:
    totals = uniform_filter1d(weights[:, None] * values, window, axis=0)
    return totals / uniform_filter1d(weights, window)[:, None]


def _two_means(
    values: Array, weights: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """Split rows in two by k-means. Return the explained sum of squares, and one side.

    One start splits across the principal axis. Another, which finds small clusters, is
    about a row that is drawn as in k-means++.
    """
    centred = values - weights @ values / weights.sum()
    _, axes = np.linalg.eigh((weights * centred.T) @ centred)
    odds = weights * squared_norms(centred) + np.finfo(float).tiny
    seed = centred[rng.choice(len(centred), p=odds / odds.sum())]
    starts = centred @ axes[:, -1] > 0, centred @ seed > seed @ seed / 2

    # If the rows are all equal, they are split into an earlier and a later half.
    best_explained = 0.0
    best_side = np.arange(len(centred)) >= len(centred) // 2
    for side in starts:
        for _ in range(_K_MEANS_ITER):
            if side.all() or not side.any():
                break
            side_weights = weights * np.array([side, ~side])
            totals = side_weights.sum(axis=1)
            mean, other_mean = side_weights @ centred / totals[:, None]
            explained = float(totals @ [mean @ mean, other_mean @ other_mean])
            if explained > best_explained:
                best_explained = explained
                best_side = side
            side = (centred - (mean + other_mean) / 2) @ (mean - other_mean) > 0
    return best_explained, best_side


def _merge_nearest(current: Segmentation) -> Array:
    """Return the labels after the merge that adds the least variance: Ward's criterion."""
    squared_distances = squared_norms(current.mean_differences() @ current.noise.whitener)

    def increase(pair: tuple[int, int]) -> float:
        return float(squared_distances[pair] / np.sum(1 / current.sizes[list(pair)]))

    kept, dropped = min(combinations(range(current.n_states), 2), key=increase)
    labels = np.where(current.labels == dropped, kept, current.labels)
    return labels - (labels > dropped)
