"""Flat coordinates for the frames: tangent spaces, with axes that agree between them.

In the chart at a centre c, a point y has the coordinates ``<log_c(y), axis_k> / spread``.
The axes are the leading principal components of the data at their Fréchet mean. They reach
other tangent spaces by parallel transport, so all states can share one noise covariance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry, Rolling

_MAX_AXES = 40
"""Bounds the time and the memory. The centres of K states span only K - 1 axes."""

_FRAMES_PER_AXIS, _MIN_AXES = 5, 2
"""A short series gets fewer axes, so that the noise's covariance can be estimated."""

_POWER_ITERATIONS = 2
"""Of the randomised SVD. The axes need only span the leading subspace roughly."""

_ROUNDING = 1e-7
"""A standard deviation that counts as 0, over the first axis's or the geometry's unit."""

_MAX_MEAN_STEPS = 30

_CENTRE_TOLERANCE = 0.03
"""In the geometry's unit. So small an error in a chart's centre distorts nothing."""


@dataclass(frozen=True)
class Chart:
    """Coordinates along some axes of the tangent space at a centre."""

    geometry: Geometry
    centre: Array
    """Shape=[1, size]."""
    axes: Array
    """Orthonormal tangent vectors at the centre, shape=[n_axes, size]."""
    spread: float
    """The unit of the coordinates: the root of the data's total variance."""

    @classmethod
    def principal(cls, geometry: Geometry, points: Array, weights: Array) -> "Chart":
        """Return the chart of the points' principal components, at their mean."""
        frame = _frame_at(geometry, weighted_mean(geometry, points, weights))
        logs = _log_coordinates(geometry, points, frame)
        logs -= np.average(logs, axis=0, weights=weights)
        logs *= np.sqrt(weights / weights.sum())[:, None]

        affordable = max(len(points) // _FRAMES_PER_AXIS, _MIN_AXES)
        n_axes = min(geometry.dim, _MAX_AXES, affordable)
        _, stds, directions = randomized_svd(
            logs, n_axes, n_iter=_POWER_ITERATIONS, random_state=0
        )
        varies = stds > _ROUNDING * stds[0]
        varies[0] = True
        at_centre = np.zeros(np.count_nonzero(varies), dtype=int)
        axes = frame.tangent(frame.vectors(directions[varies], at_centre), at_centre)
        spread = max(float(np.linalg.norm(stds)), _ROUNDING * geometry.unit)
        return cls(geometry, frame.nodes[:1], axes, spread)

    def coordinates(self, points: Array) -> Array:
        """Return the coordinates of the points' logarithms, shape=[n, n_axes]."""
        frame = _frame_at(self.geometry, self.centre)
        axes = frame.coordinates(self.axes, np.zeros(len(self.axes), dtype=int))
        return _log_coordinates(self.geometry, points, frame, axes.T / self.spread)

    def transported_to(self, point: Array) -> "Chart":
        """Return the chart at another point, with the axes carried along the geodesic."""
        step = self.geometry.log_of_data(point, self.centre)
        centres = np.repeat(self.centre, len(self.axes), axis=0)
        steps = np.repeat(step, len(self.axes), axis=0)
        axes = self.geometry.transport(self.axes, centres, steps)
        return replace(self, centre=self.geometry.exp(step, self.centre), axes=axes)


def weighted_mean(
    geometry: Geometry, points: Array, weights: Array, tol: float = _CENTRE_TOLERANCE
) -> Array:
    """Return the Fréchet mean, shape=[1, size], to within ``tol`` of the geometry's unit.

    This is gradient descent, whose step size is halved whenever the gradient grows.
    """
    centre = points[[weights.argmax()]]
    step_size = 1.0
    previous_length = np.inf
    for _ in range(_MAX_MEAN_STEPS):
        mean_log = np.zeros_like(centre)
        for part in chunks(*points.shape):
            base = np.repeat(centre, part.stop - part.start, axis=0)
            logs = geometry.log_of_data(points[part], base)
            mean_log += weights[part] @ logs / weights.sum()
        length = geometry.norm(mean_log, centre)[0] / geometry.unit
        if length > previous_length:
            step_size /= 2
        previous_length = length
        centre = geometry.exp(step_size * mean_log, centre)
        if length <= tol:
            break
    return centre


def state_means(
    geometry: Geometry,
    points: Array,
    weights: Array,
    labels: Array,
    tol: float = _CENTRE_TOLERANCE,
) -> Array:
    """Return the `weighted_mean` of each state's frames, shape=[n_states, size]."""
    means = []
    for state in range(labels.max() + 1):
        in_state = labels == state
        means.append(weighted_mean(geometry, points[in_state], weights[in_state], tol))
    return np.concatenate(means)


def unroll_states(
    origin: Chart, points: Array, weights: Array, labels: Array
) -> tuple[list[Chart], Array]:
    """Return a chart at each state's mean, and the means' positions in one flat space.

    The manifold is rolled along the minimum spanning tree of the means. So states that
    are near each other stay near, with matching axes, however far they are from the origin.
    """
    geometry = origin.geometry
    means = state_means(geometry, points, weights, labels)
    n_states = len(means)
    edge_lengths = np.zeros((n_states, n_states))
    if n_states > 1:
        first, second = np.triu_indices(n_states, 1)
        logs = geometry.log_of_data(means[first], means[second])
        # A length of 0 would stand for no edge. Adding 1 to all does not change the tree.
        edge_lengths[first, second] = 1 + geometry.norm(logs, means[second]) / origin.spread
    root = np.bincount(labels).argmax()
    tree = minimum_spanning_tree(edge_lengths)
    order, parents = breadth_first_order(tree, root, directed=False)

    charts = [origin.transported_to(means[[root]])] * n_states
    positions = np.zeros((n_states, len(origin.axes)))
    for state in order[1:]:
        parent, mean = parents[state], means[[state]]
        charts[state] = charts[parent].transported_to(mean)
        positions[state] = positions[parent] + charts[parent].coordinates(mean)[0]
    return charts, positions


def _frame_at(geometry: Geometry, centre: Array) -> Rolling:
    """Return an orthonormal frame at the centre, as a path that stays there."""
    return geometry.roll(np.repeat(centre, 2, axis=0), centre[0])


def _log_coordinates(
    geometry: Geometry, points: Array, frame: Rolling, projection: Array | None = None
) -> Array:
    """Return the points' logarithms in the frame, times any projection."""
    width = frame.width if projection is None else projection.shape[1]
    coordinates = np.empty((len(points), width))
    for part in chunks(*points.shape):
        at_centre = np.zeros(part.stop - part.start, dtype=int)
        logs = geometry.log_of_data(points[part], frame.nodes[at_centre])
        logs = frame.coordinates(logs, at_centre)
        coordinates[part] = logs if projection is None else logs @ projection
    return coordinates
