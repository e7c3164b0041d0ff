"""The search for the states, and for their number.

It splits one state at a time until it has more than it needs, and then merges them again,
which undoes early mistakes (as in the split-and-merge EM of Ueda, Nakano, Ghahramani and
Hinton, 2000).

Likelihoods in different tangent spaces cannot be compared, since each distorts volumes in
its own way. So the splits are made in the tangent space at the mean. Then every frame is
unwrapped at its own state, which removes that space's distortion, and the merges and the
choice of the number are made in those coordinates.

Flat coordinates for the frames: tangent spaces, with axes that agree between them.

The axes are the leading principal components of the data at their mean. They reach other
tangent spaces by parallel transport, so all states can share one covariance of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import Geometry, Rolling
from geomstats_splines._studies.states.markov import Gaps
from geomstats_splines._studies.states.segmentation import Segmentation

_MOST_AXES = 40
"""Bounds the time and the memory. The centres of K states span only K - 1 axes."""

_FRAMES_PER_AXIS = 5
"""With fewer, the covariance of the noise could not be estimated."""

_NEGLIGIBLE = 1e-7
"""Relative to the first principal component or to the space's unit, this is rounding."""

_MOST_MEAN_STEPS = 30
_ROUGH_MEAN = 0.03
"""In the space's units. So small an error in a chart's centre distorts nothing."""


@dataclass(frozen=True)
class Chart:
    """Coordinates along some axes of the tangent space at a centre."""

    geometry: Geometry
    centre: Array
    """Shape=[1, size]."""
    axes: Array
    """Orthonormal tangent vectors at the centre, shape=[n_axes, size]."""
    spread: float
    """The length that a coordinate of 1 stands for."""

    @classmethod
    def principal(cls, geometry: Geometry, points: Array, weights: Array) -> "Chart":
        """Return the chart of the points' principal components, at their mean."""
        rolling = _at_rest(geometry, mean_of(geometry, points, weights, _ROUGH_MEAN))
        flat = _logs(geometry, points, rolling, None)
        flat -= np.average(flat, axis=0, weights=weights)
        flat *= np.sqrt(weights / weights.sum())[:, None]

        count = min(geometry.dim, _MOST_AXES, max(len(points) // _FRAMES_PER_AXIS, 2))
        _, deviations, directions = randomized_svd(flat, count, n_iter=2, random_state=0)
        varies = deviations > _NEGLIGIBLE * deviations[0]
        varies[0] = True
        at_centre = np.zeros(np.count_nonzero(varies), dtype=int)
        axes = rolling.tangent(rolling.vectors(directions[varies], at_centre), at_centre)
        spread = max(float(np.linalg.norm(deviations)), _NEGLIGIBLE * geometry.unit)
        return cls(geometry, rolling.nodes[:1], axes, spread)

    def coordinates(self, points: Array) -> Array:
        """Return those of the points' logarithms at the centre, shape=[n, n_axes]."""
        rolling = _at_rest(self.geometry, self.centre)
        axes = rolling.coordinates(self.axes, np.zeros(len(self.axes), dtype=int))
        return _logs(self.geometry, points, rolling, axes.T / self.spread)

    def moved_to(self, point: Array) -> "Chart":
        """Return the chart at another point, with the axes carried along the geodesic."""
        geometry, count = self.geometry, len(self.axes)
        step = geometry.log_of_data(point, self.centre)
        along = np.repeat(self.centre, count, axis=0), np.repeat(step, count, axis=0)
        axes = geometry.transport(self.axes, *along)
        return replace(self, centre=geometry.exp(step, self.centre), axes=axes)


def mean_of(geometry: Geometry, points: Array, weights: Array, tol: float) -> Array:
    """Return the weighted Fréchet mean, shape=[1, size], to within ``tol`` units.

    Each step goes to the mean of the logarithms, or half as far once that overshoots.
    """
    centre, rate, before = points[[weights.argmax()]], 1.0, np.inf
    for _ in range(_MOST_MEAN_STEPS):
        pull = np.zeros_like(centre)
        for part in chunks(*points.shape):
            base = np.repeat(centre, part.stop - part.start, axis=0)
            pull += weights[part] @ geometry.log_of_data(points[part], base) / weights.sum()
        length = geometry.norm(pull, centre)[0] / geometry.unit
        rate, before = rate / 2 if length > before else rate, length
        centre = geometry.exp(rate * pull, centre)
        if length <= tol:
            break
    return centre


def unroll(
    origin: Chart, points: Array, weights: Array, labels: Array
) -> tuple[list[Chart], Array]:
    """Return a chart at each state's mean, and the states' places in one flat space.

    The manifold is rolled along the minimum spanning tree of the means. So states that
    are near each other stay near, with matching axes, however far they are from the origin.
    """
    geometry, count = origin.geometry, labels.max() + 1
    members = (labels == state for state in range(count))
    means = np.concatenate(
        [mean_of(geometry, points[rows], weights[rows], _ROUGH_MEAN) for rows in members]
    )
    first, second = np.triu_indices(count, 1)
    lengths = np.zeros((count, count))
    if count > 1:
        steps = geometry.log_of_data(means[first], means[second])
        # A length of 0 would stand for no edge. A constant does not change the tree.
        lengths[first, second] = 1 + geometry.norm(steps, means[second]) / origin.spread
    root = np.bincount(labels).argmax()
    order, parents = breadth_first_order(minimum_spanning_tree(lengths), root, False)

    charts, places = (
        [origin.moved_to(means[[root]])] * count,
        np.zeros((count, len(origin.axes))),
    )
    for state in order[1:]:
        parent, mean = charts[parents[state]], means[[state]]
        charts[state] = parent.moved_to(mean)
        places[state] = places[parents[state]] + parent.coordinates(mean)[0]
    return charts, places


def _at_rest(geometry: Geometry, centre: Array) -> Rolling:
    """Return a path that stays at the centre, for its orthonormal coordinates there."""
    return geometry.roll(np.repeat(centre, 2, axis=0), centre[0])


def _logs(geometry: Geometry, points: Array, rolling: Rolling, axes: Array | None) -> Array:
    """Return the coordinates of the logarithms at the path's start, times the axes."""
    flat = np.empty((len(points), rolling.width if axes is None else axes.shape[1]))
    for part in chunks(*points.shape):
        at_start = np.zeros(part.stop - part.start, dtype=int)
        logs = geometry.log_of_data(points[part], rolling.nodes[at_start])
        logs = rolling.coordinates(logs, at_start)
        flat[part] = logs if axes is None else logs @ axes
    return flat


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
