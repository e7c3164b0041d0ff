"""Flat coordinates for the frames: tangent spaces, with axes that agree between them.

The axes are the leading principal components of the data at their mean. They reach other
tangent spaces by parallel transport, so all states can share one covariance of the noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling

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
