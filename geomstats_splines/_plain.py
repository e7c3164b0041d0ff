r"""Smoothing splines on Riemannian manifolds, by unrolling and unwrapping.

Roll the manifold along a path, without slipping or twisting, on the tangent space
at the path's start. The path leaves a trace there, its *unrolling*. A point is
*unwrapped* by taking its logarithm at the path, carrying that back to the start
and adding it to the trace. *Wrapping* is the inverse.

The spline is the path whose unrolling is the ordinary smoothing spline of the
data as unwrapped about that same path (Definition 2 of [KDLS2021]_). So: unroll,
unwrap, smooth, wrap, and repeat until the path stays put.

References
----------
.. [KDLS2021] K.-R. Kim, I. L. Dryden, H. Le and K. E. Severn. "Smoothing splines
    on Riemannian manifolds, with applications to 3D shape space." Journal of the
    Royal Statistical Society, Series B, 2021.
"""

import math
import warnings
from functools import cached_property
from numbers import Integral, Real

import geomstats.backend as gs
from geomstats.learning.frechet_mean import GradientDescent, variance
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._geometry.typing import Space, Tensor

_TIED = 1e-7
"""Times nearer than this share of their span are one knot.

The penalty grows as the inverse cube of a gap, and rounding would swamp the rest.
"""

_OFF_SPACE = 1e-6
"""Tolerance of ``belongs``, which admits points that were stored in float32."""

_ROUNDING = 1e-12
"""Share of the coordinates of a point below which a move is rounding error."""

_MISSED = 1e-4
"""Squared distance from a node to its point that rounding cannot explain.

It is loose, since some metrics compute their logarithm numerically.
"""


def _floats(values: Tensor) -> Tensor:
    """Return an array with at least one axis and the default precision."""
    return gs.array(values) + gs.zeros(1)


def _is_rounding(tangent_vecs: Tensor, points: Tensor) -> bool:
    """Tell whether the vectors are too short to move the points."""
    return bool(gs.amax(gs.abs(tangent_vecs)) <= _ROUNDING * gs.amax(gs.abs(points)))


def _scale(factors: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each vector by its factor.

    Parameters
    ----------
    factors : array-like, shape=[n_vectors]
        Factors.
    vectors : array-like, shape=[n_vectors, ...]
        Vectors, of any shape.

    Returns
    -------
    scaled : array-like, shape=[n_vectors, ...]
        Products.
    """
    return gs.einsum("i,i...->i...", factors, vectors)


def _mix(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Combine the vectors linearly, once for each row of the matrix."""
    flat = gs.reshape(vectors, (len(vectors), -1))
    return gs.reshape(gs.matmul(matrix, flat), (len(matrix), *vectors.shape[1:]))


def _locate(knots: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Find each time's interval between knots, and the share of it passed.

    Parameters
    ----------
    knots : array-like, shape=[n_knots]
        At least two times, strictly increasing.
    times : array-like, shape=[n_times]
        Times. Those outside the knots belong to the nearest interval.

    Returns
    -------
    index : array-like, shape=[n_times]
        Index of the knot that starts the interval.
    share : array-like, shape=[n_times]
        Position in the interval, which is 0 at its start and 1 at its end.
    """
    index = gs.searchsorted(knots[1:-1], times)
    return index, (times - knots[index]) / (knots[index + 1] - knots[index])


def _subdivide(values: Tensor, parts: int) -> Tensor:
    """Cut each interval between successive values into equal parts."""
    shares = gs.linspace(0.0, 1.0, parts + 1)[:-1]
    inner = values[:-1, None] + (values[1:] - values[:-1])[:, None] * shares
    return gs.concatenate([gs.flatten(inner), values[-1:]])


class _RolledPath:
    r"""Piecewise geodesic, rolled on the tangent space at its start.

    Rolling without slipping or twisting leaves a trace in that tangent space,
    the unrolling of the path. It keeps lengths and angles, and turns a geodesic
    into a straight line. The formulas are those of Proposition 1 of [KDLS2021]_.

    Parameters
    ----------
    space : Manifold
        Equipped manifold.
    times : array-like, shape=[n_nodes]
        At least two times, strictly increasing.
    points : array-like, shape=[n_nodes, *space.shape]
        Points of the path at these times. Successive ones must be joined by a
        unique shortest geodesic.

    Attributes
    ----------
    nodes : array-like, shape=[n_nodes, *space.shape]
        The points. On a quotient such as Kendall's shape space, each is aligned
        with the one before.
    steps : array-like, shape=[n_nodes - 1, *space.shape]
        Logarithm of each node at the one before.

    Notes
    -----
    Unrolling, unwrapping and wrapping each take at most ``n_nodes`` calls of
    parallel transport, on batches of vectors.

    * Required metric methods: `exp`, `log`, `parallel_transport`, `squared_dist`.
    """

    def __init__(self, space: Space, times: Tensor, points: Tensor) -> None:
        self.space = space
        self.times = times
        nodes, steps = [points[0]], []
        for point in points[1:]:
            steps.append(space.metric.log(point, nodes[-1]))
            nodes.append(space.metric.exp(steps[-1], nodes[-1]))
        self.nodes = gs.stack(nodes)
        self.steps = gs.stack(steps)
        self._check_arrivals(points)

    def _check_arrivals(self, points: Tensor) -> None:
        """Refuse a step that does not arrive at its point."""
        squared_dist = self.space.metric.squared_dist
        whole = squared_dist(points[:-1], points[1:])
        remaining = squared_dist(self.nodes[1:], points[1:])
        missed = (remaining > _MISSED * (1 + whole)).tolist()
        if any(missed):
            first = missed.index(True)
            raise ValueError(
                f"Points {first} and {first + 1}, in order of time, have no unique "
                "shortest geodesic, like antipodes. Add a point between them."
            )

    def __call__(self, times: Tensor) -> Tensor:
        """Evaluate the path.

        Parameters
        ----------
        times : array-like, shape=[n_times]
            Times.

        Returns
        -------
        points : array-like, shape=[n_times, *space.shape]
            Points of the path.
        """
        index, share = _locate(self.times, times)
        return self.space.metric.exp(_scale(share, self.steps[index]), self.nodes[index])

    @cached_property
    def unrolled(self) -> Tensor:
        """Trace of the nodes: the sums of the steps, transported to the start.

        Returns
        -------
        unrolled : array-like, shape=[n_nodes, *space.shape]
            Tangent vectors at the first node.
        """
        steps = self._carry(self.steps, gs.arange(len(self.steps)), outward=False)
        return gs.concatenate([gs.zeros_like(steps[:1]), gs.cumsum(steps, axis=0)])

    def unwrap(self, index: Tensor, points: Tensor) -> Tensor:
        """Unwrap points into the tangent space at the start.

        The logarithm of a point at its node is transported along the path to the
        start, and added to the trace of that node.

        Parameters
        ----------
        index : array-like, shape=[n_points]
            Index of the node of each point.
        points : array-like, shape=[n_points, *space.shape]
            Points on the manifold.

        Returns
        -------
        tangent_vecs : array-like, shape=[n_points, *space.shape]
            Tangent vectors at the first node.
        """
        logs = self.space.metric.log(points, self.nodes[index])
        return self.unrolled[index] + self._carry(logs, index, outward=False)

    def wrap(self, times: Tensor, tangent_vecs: Tensor) -> Tensor:
        """Wrap tangent vectors on the manifold, which is the inverse of unwrapping.

        Parameters
        ----------
        times : array-like, shape=[n_times]
            Time of each vector. Outside the span of the path, its nearer end is
            used.
        tangent_vecs : array-like, shape=[n_times, *space.shape]
            Tangent vectors at the first node.

        Returns
        -------
        points : array-like, shape=[n_times, *space.shape]
            Points on the manifold.
        """
        times = gs.clip(times, self.times[0], self.times[-1])
        index, share = _locate(self.times, times)
        before, after = self.unrolled[index], self.unrolled[index + 1]
        offsets = tangent_vecs - before - _scale(share, after - before)
        offsets = self._carry(offsets, index, outward=True)

        starts, base_points = self.nodes[index], self(times)
        apart = self._are_apart(starts, base_points)
        if gs.any(apart):
            offsets[apart] = self._transport(
                offsets[apart], starts[apart], base_points[apart]
            )
        return self.space.metric.exp(offsets, base_points)

    def _are_apart(self, start: Tensor, end: Tensor) -> Tensor:
        """Tell where to transport, since some metrics fail on a step of zero."""
        axes = tuple(range(-self.space.point_ndim, 0))
        return gs.sum(gs.abs(end - start), axes) > gs.atol * gs.sum(gs.abs(start), axes)

    def _transport(self, tangent_vecs: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """Transport tangent vectors along one geodesic, if the metric can."""
        metric = self.space.metric
        try:
            return metric.parallel_transport(tangent_vecs, start, end_point=end)
        except NotImplementedError as error:
            raise NotImplementedError(
                f"Unrolling needs parallel transport, which {type(metric).__name__} "
                "does not implement. Use a representation of the space that has it, "
                "such as Hyperboloid in place of PoincareBall."
            ) from error

    def _carry(self, tangent_vecs: Tensor, index: Tensor, outward: bool) -> Tensor:
        """Transport each vector from the start to its node, or from there back."""
        carried = gs.copy(tangent_vecs)
        nodes = range(1, int(gs.amax(index)) + 1)
        for node in nodes if outward else reversed(nodes):
            start, end = self.nodes[node - 1], self.nodes[node]
            if not outward:
                start, end = end, start
            if self._are_apart(start, end):
                passing = index >= node
                carried[passing] = self._transport(carried[passing], start, end)
        return carried


class _FlatSmoother:
    r"""Cubic smoothing splines in a vector space, for fixed times and weights.

    The minimiser of :math:`\sum w_i |v_i - f(t_i)|^2 + \lambda \int |f''|^2` is a
    natural cubic spline. Its values f and second derivatives c at the knots obey
    ``D f = R c``, with second differences D, and its penalty is ``c.T R c``. One
    singular value decomposition splits the data into modes that every lambda
    merely shrinks (the basis of Demmler and Reinsch).

    Unlike ``scipy.interpolate.make_smoothing_spline``, it runs on every backend,
    takes tied times and fewer than five, and gives leave-one-out errors.

    Parameters
    ----------
    times : array-like, shape=[n_samples]
        Times in [0, 1], in any order.
    weights : array-like, shape=[n_samples]
        Positive weights.

    Attributes
    ----------
    knots : array-like, shape=[n_knots]
        Distinct times, in increasing order.
    index : array-like, shape=[n_samples]
        Index of the knot of each sample.
    """

    def __init__(self, times: Tensor, weights: Tensor) -> None:
        ordered = gs.sort(times)
        is_new = ordered[1:] - ordered[:-1] > _TIED
        self.knots = gs.concatenate([ordered[:1], ordered[1:][is_new]])
        if len(self.knots) < 3:
            raise ValueError("A spline needs three different times with positive weight.")
        self.index = gs.searchsorted(self.knots, times + _TIED / 2) - 1
        self.weights = weights

        identity = gs.eye(len(self.knots))
        weighted = identity[:, self.index] * weights
        self._totals = gs.sum(weighted, axis=1)
        self._average = weighted / self._totals[:, None]

        gaps = (self.knots[1:] - self.knots[:-1])[:, None]
        slopes = (identity[1:] - identity[:-1]) / gaps
        differences = slopes[1:] - slopes[:-1]
        with_previous = gaps[:-1] * (identity[:-2] + 2 * identity[1:-1])
        with_next = gaps[1:] * (2 * identity[1:-1] + identity[2:])
        overlaps = (with_previous + with_next)[:, 1:-1] / 6
        at_inner_knots = gs.linalg.solve(overlaps, differences)
        self._to_second_derivs = identity[:, 1:-1] @ at_inner_knots

        root = gs.linalg.solve(gs.linalg.cholesky(overlaps), differences)
        scales = gs.sqrt(self._totals)
        _, values, modes = gs.linalg.svd(root / scales, full_matrices=False)
        self._roughness = values**2
        self._modes = modes / scales

    def candidates(self) -> list[float]:
        """List the values of lambda that cross-validation tries.

        Returns
        -------
        candidates : list of float
            Infinity, then four values a decade: from one that leaves 1% of the
            smoothest mode to one that leaves 99% of the roughest.
        """
        high = math.log10(100 / float(gs.amin(self._roughness)))
        low = math.log10(0.01 / float(gs.amax(self._roughness)))
        count = math.ceil(4 * (high - low))
        return [math.inf] + [10 ** (high - step / 4) for step in range(count + 1)]

    def _removed(self, smoothing: float) -> Tensor:
        """Compute the identity less the hat matrix, for values at the knots."""
        shares = 1 - 1 / (1 + smoothing * self._roughness)
        return gs.einsum("ki,k->ik", self._modes, shares) @ (self._modes * self._totals)

    def smooth(self, vectors: Tensor, smoothing: float) -> Tensor:
        """Fit the smoothing spline.

        Parameters
        ----------
        vectors : array-like, shape=[n_samples, ...]
            Data.
        smoothing : float
            Lambda.

        Returns
        -------
        values : array-like, shape=[n_knots, ...]
            Values of the spline at the knots.
        """
        means = _mix(self._average, vectors)
        return means - _mix(self._removed(smoothing), means)

    def left_out_errors(self, vectors: Tensor, smoothing: float) -> Tensor:
        """Compute the leave-one-out errors, from the leverages.

        Parameters
        ----------
        vectors : array-like, shape=[n_samples, ...]
            Data.
        smoothing : float
            Lambda.

        Returns
        -------
        errors : array-like, shape=[n_samples, ...]
            Each vector less its prediction by the spline of all the others.
        """
        means, removed = _mix(self._average, vectors), self._removed(smoothing)
        residuals = vectors - means[self.index] + _mix(removed, means)[self.index]
        share = self.weights / self._totals[self.index]
        one_less_leverage = 1 - share + share * removed[self.index, self.index]
        return _scale(1 / one_less_leverage, residuals)

    def evaluate(self, values: Tensor, times: Tensor) -> Tensor:
        """Evaluate a natural cubic spline, which is linear past its knots.

        Parameters
        ----------
        values : array-like, shape=[n_knots, ...]
            Values of the spline at the knots.
        times : array-like, shape=[n_times]
            Times.

        Returns
        -------
        vectors : array-like, shape=[n_times, ...]
            Values of the spline at these times.
        """
        index, share = _locate(self.knots, times)
        gap = self.knots[index + 1] - self.knots[index]
        second_derivs = _mix(self._to_second_derivs, values)

        def term(weight: Tensor, knot: Tensor) -> Tensor:
            cubic = (gs.clip(weight, 0.0, None) ** 3 - weight) * gap**2 / 6
            return _scale(weight, values[knot]) + _scale(cubic, second_derivs[knot])

        return term(1 - share, index) + term(share, index + 1)


class UnwrappingSpline(RegressorMixin, BaseEstimator):
    r"""Cubic smoothing spline on a manifold, from [KDLS2021]_.

    In a vector space it minimises
    :math:`\sum_i w_i |y_i - f(t_i)|^2 + \lambda \int_0^1 |f''(t)|^2 dt`, with the
    times scaled to [0, 1].

    Parameters
    ----------
    space : Manifold
        Equipped manifold.
    smoothing : float or "loo"
        Lambda, from 0, which interpolates, to infinity, which gives a geodesic.
        Optional, default: "loo", which chooses it by leave-one-out
        cross-validation of the unwrapped data.
    n_intermediate : int
        Nodes of the base path between successive times. Sparse data on a strongly
        curved space need more.
        Optional, default: 2.
    tol : float
        The iteration stops once no node moves further than this share of the
        extent of the unwrapped data.
        Optional, default: 1e-6.
    max_iter : int
        Most iterations for each value of lambda.
        Optional, default: 100.

    Attributes
    ----------
    smoothing_ : float
        Lambda, as given or chosen.
    n_iter_ : int
        Number of iterations in all.

    Notes
    -----
    Successive points must be joined by a unique shortest geodesic. The cost is
    cubic in the number of distinct times, and the memory is quadratic, which
    suits up to several hundred.

    The first base path joins the data. The best lambda depends on the path, so it
    is chosen again after each convergence, until a choice recurs.

    * Required metric methods: `exp`, `log`, `parallel_transport`, `inner_product`,
      `squared_dist`.

    Examples
    --------
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> spline = UnwrappingSpline(Hypersphere(2), smoothing=0.0)
    >>> spline = spline.fit(gs.array([0.0, 1.0, 2.0]), gs.eye(3))
    >>> bool(gs.allclose(spline.predict(1.0), gs.eye(3)[1], atol=1e-6))
    True
    """

    def __init__(
        self,
        space: Space,
        *,
        smoothing: float | str = "loo",
        n_intermediate: int = 2,
        tol: float = 1e-6,
        max_iter: int = 100,
    ) -> None:
        self.space = space
        self.smoothing = smoothing
        self.n_intermediate = n_intermediate
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Tensor, y: Tensor, weights: Tensor = None) -> "UnwrappingSpline":
        """Fit the spline, by the algorithm of section 3.1 of [KDLS2021]_.

        Parameters
        ----------
        X : array-like, shape=[n_samples] or [n_samples, 1]
            Times, in any order, of which at least three differ.
        y : array-like, shape=[n_samples, *space.shape]
            Points on the manifold.
        weights : array-like, shape=[n_samples]
            Not negative. At a given lambda, weight 2 counts as the point twice.
            Optional, default: 1 each.

        Returns
        -------
        self : object
            Fitted estimator.

        Raises
        ------
        NotImplementedError
            If the metric has no parallel transport.
        ValueError
            If a parameter or the data are invalid, or successive points are
            antipodes.
        """
        self._check_params()
        times, points, weights = self._check_data(X, y, weights)
        self._start = gs.amin(times)
        self._span = (gs.amax(times) - self._start) or 1.0
        self._smoother = _FlatSmoother((times - self._start) / self._span, weights)
        self._path = self._join(points)

        tried: list[float] = []
        self.n_iter_ = 0
        while (smoothing := self._choose_smoothing(points)) not in tried:
            tried.append(smoothing)
            converged = self._iterate(points, smoothing)
        self.smoothing_ = tried[-1]
        if not converged:
            warnings.warn(
                f"The spline did not converge in {self.max_iter} iterations. Raise "
                "max_iter or tol, or lower smoothing if the path winds far.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _join(self, points: Tensor) -> _RolledPath:
        """Join the data by geodesics, through one point for each knot."""
        knots, index = self._smoother.knots, self._smoother.index.tolist()
        rows = [index.index(knot) for knot in range(len(knots))]
        grid = _subdivide(knots, self.n_intermediate + 1)
        geodesics = _RolledPath(self.space, knots, points[rows])
        return _RolledPath(self.space, grid, geodesics(grid))

    def _iterate(self, points: Tensor, smoothing: float) -> bool:
        """Move the base path until it is the spline, and tell if it got there."""
        flat = self._smoother
        for iteration in range(1, self.max_iter + 1):
            self.n_iter_ += 1
            path = self._path
            unwrapped = self._unwrap(points)
            self._values = flat.smooth(unwrapped, smoothing)
            spline = flat.evaluate(self._values, path.times)
            moves = spline - path.unrolled
            step, extent = self._longest(moves), self._longest(unwrapped)
            if not math.isfinite(step):
                raise ValueError("The spline left the space. Try another smoothing.")
            converged = step <= self.tol * extent or _is_rounding(moves, path.nodes)
            if converged or iteration == self.max_iter:
                break
            wrapped = path.wrap(path.times, spline)
            self._path = _RolledPath(self.space, path.times, wrapped)
        return converged

    def _unwrap(self, points: Tensor) -> Tensor:
        """Unwrap the data about the base path."""
        nodes = self._smoother.index * (self.n_intermediate + 1)
        return self._path.unwrap(nodes, points)

    def _squared_norm(self, vectors: Tensor) -> Tensor:
        """Measure vectors in the tangent space at the start of the base path."""
        start = self._path.nodes[0]
        return gs.abs(self.space.metric.inner_product(vectors, vectors, start))

    def _longest(self, vectors: Tensor) -> float:
        """Find the greatest length among vectors at the start of the base path."""
        return math.sqrt(float(gs.amax(self._squared_norm(vectors))))

    def _choose_smoothing(self, points: Tensor) -> float:
        """Return the given lambda, or the one that best predicts left-out data."""
        if self.smoothing != "loo":
            return float(self.smoothing)
        flat, unwrapped = self._smoother, self._unwrap(points)

        def error(smoothing: float) -> float:
            errors = flat.left_out_errors(unwrapped, smoothing)
            return float(gs.sum(flat.weights * self._squared_norm(errors)))

        return min(flat.candidates(), key=error)

    def predict(self, X: Tensor) -> Tensor:
        """Evaluate the spline. Past the data it follows a geodesic.

        Parameters
        ----------
        X : array-like, shape=[n_samples], [n_samples, 1] or []
            Times.

        Returns
        -------
        points : array-like, shape=[n_samples, *space.shape]
            Points on the manifold, without the first axis for a single time.
        """
        check_is_fitted(self, "smoothing_")
        times = (self._check_times(X) - self._start) / self._span
        points = self._path.wrap(times, self._smoother.evaluate(self._values, times))
        return points if gs.ndim(gs.array(X)) else points[0]

    def score(self, X: Tensor, y: Tensor, weights: Tensor = None) -> float:
        """Compute the share of the Fréchet variance that the spline explains.

        The mean is found to a tighter tolerance than that of ``FrechetMean``,
        whose error can exceed the variance of data that lie close together.

        Parameters
        ----------
        X : array-like, shape=[n_samples] or [n_samples, 1]
            Times.
        y : array-like, shape=[n_samples, *space.shape]
            Points on the manifold.
        weights : array-like, shape=[n_samples]
            Weights of the samples.
            Optional, default: 1 each.

        Returns
        -------
        score : float
            The geodesic R², at most 1. It is 0 if the points do not vary.
        """
        times, points, weights = self._check_data(X, y, weights)
        optimizer = GradientDescent(max_iter=100, epsilon=1e-12)
        mean = optimizer.minimize(self.space, points, weights)
        total = float(variance(self.space, points, mean, weights))
        residual = float(variance(self.space, points, self.predict(times), weights))
        if total == 0 or _is_rounding(self.space.metric.log(points, mean), points):
            return 0.0
        return 1 - residual / total

    def _check_params(self) -> None:
        """Check the parameters of the estimator."""
        smoothing, count = self.smoothing, self.n_intermediate
        is_number = isinstance(smoothing, Real) and float(smoothing) >= 0
        if not (smoothing == "loo" or is_number):
            raise ValueError(f'smoothing must be "loo" or at least 0: {smoothing!r}.')
        if not isinstance(count, (int, Integral)) or count < 0:
            raise ValueError(f"n_intermediate must be 0, 1, 2, ...: {count!r}.")
        if not isinstance(self.max_iter, (int, Integral)) or self.max_iter < 1:
            raise ValueError(f"max_iter must be 1, 2, 3, ...: {self.max_iter!r}.")
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be at least 0: {self.tol!r}.")

    @staticmethod
    def _check_times(X: Tensor) -> Tensor:
        """Return the times as a vector."""
        times = _floats(X)
        if times.shape[1:] not in ((), (1,)) or not gs.all(gs.abs(times) < math.inf):
            raise ValueError(
                "X must hold finite times, shape=[n_samples] or [n_samples, 1]."
            )
        return gs.flatten(times)

    def _check_data(self, X: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """Check the data, and return the samples that have any weight."""
        times, points = self._check_times(X), _floats(y)
        weights = gs.ones_like(times) if weights is None else _floats(weights)
        shape = (len(times), *self.space.shape)
        if points.shape != shape or weights.shape != times.shape:
            raise ValueError(f"y must have shape {shape}, and weights {shape[:1]}.")
        used = weights > 0
        if not (gs.all((weights >= 0) & (weights < math.inf)) and gs.any(used)):
            raise ValueError("weights must be finite, not negative and not all 0.")
        for row, point in enumerate(points):
            is_finite = gs.all(gs.abs(point) < math.inf)
            if used[row] and not (is_finite and self.space.belongs(point, _OFF_SPACE)):
                raise ValueError(f"y[{row}] is not on the space. Project or drop it.")
        return times[used], points[used], weights[used]
