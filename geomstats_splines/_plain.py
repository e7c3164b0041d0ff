r"""Smoothing splines on Riemannian manifolds, by unrolling and unwrapping.

Roll the manifold along a path, without slipping or twisting, on the tangent space
at the path's start. The path leaves a trace there, its *unrolling*. A point is
*unwrapped* by taking its logarithm at the path, carrying that back to the start
and adding it to the trace. *Wrapping* is the inverse.

The spline is the path whose unrolling is the ordinary smoothing spline of the
data as unwrapped about that same path (Definition 2 of [KDLS]_). So: unroll,
unwrap, smooth, wrap, and repeat until the path stays put.

References
----------
.. [KDLS] K.-R. Kim, I. L. Dryden, H. Le and K. E. Severn. "Smoothing splines on
    Riemannian manifolds, with applications to 3D shape space." Journal of the
    Royal Statistical Society B.
"""

import math
import warnings
from functools import cached_property
from numbers import Integral, Real

import geomstats.backend as gs
from geomstats.learning.frechet_mean import GradientDescent
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._geometry.typing import Space, Tensor

# Times nearer than this share of their span are one knot. The penalty grows as the
# inverse cube of a gap, and rounding would swamp the rest of it.
_TIED = 1e-7


def _floats(values: Tensor) -> Tensor:
    """Return an array with at least one axis, and at least the default precision."""
    return gs.array(values) + gs.zeros(1)


def _scale(factors: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each vector by its factor."""
    return gs.einsum("i,i...->i...", factors, vectors)


def _mix(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Return one linear combination of the vectors for each row of the matrix."""
    flat = gs.reshape(vectors, (len(vectors), -1))
    return gs.reshape(gs.matmul(matrix, flat), (len(matrix), *vectors.shape[1:]))


def _locate(knots: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Return each time's interval between knots, and the share of it that has passed."""
    index = gs.searchsorted(knots[1:-1], times)
    return index, (times - knots[index]) / (knots[index + 1] - knots[index])


def _subdivide(values: Tensor, parts: int) -> Tensor:
    """Cut each interval between successive values into equal parts."""
    shares = gs.linspace(0.0, 1.0, parts + 1)[:-1]
    inner = values[:-1, None] + (values[1:] - values[:-1])[:, None] * shares
    return gs.concatenate([gs.flatten(inner), values[-1:]])


class _RolledPath:
    """A piecewise geodesic, rolled on the tangent space at its start.

    These are the formulas of Proposition 1 of [KDLS]_.
    """

    def __init__(self, metric: Space, times: Tensor, points: Tensor) -> None:
        self.metric, self.times = metric, times
        # On a quotient such as Kendall's, exp(log) turns each point to face the last.
        nodes, steps = [points[0]], []
        for point in points[1:]:
            steps.append(metric.log(point, nodes[-1]))
            nodes.append(metric.exp(steps[-1], nodes[-1]))
        self.nodes, self.steps = gs.stack(nodes), gs.stack(steps)

    def __call__(self, times: Tensor) -> Tensor:
        """Return the points of the path."""
        index, share = _locate(self.times, times)
        return self.metric.exp(_scale(share, self.steps[index]), self.nodes[index])

    def _are_apart(self, start: Tensor, end: Tensor) -> Tensor:
        """Tell where transport is needed. Some metrics fail on a step of length zero."""
        axes = tuple(range(1 - gs.ndim(self.nodes), 0))
        return gs.sum(gs.abs(end - start), axes) > gs.atol * gs.sum(gs.abs(start), axes)

    def _carry(self, vectors: Tensor, index: Tensor, outward: bool) -> Tensor:
        """Transport each vector from the start to its node, or from there back."""
        vectors, nodes = gs.copy(vectors), range(1, int(gs.amax(index)) + 1)
        for node in nodes if outward else reversed(nodes):
            ends, passing = (self.nodes[node - 1], self.nodes[node]), index >= node
            start, end = ends if outward else reversed(ends)
            if self._are_apart(start, end):
                vectors[passing] = self.metric.parallel_transport(
                    vectors[passing], start, end_point=end
                )
        return vectors

    @cached_property
    def unrolled(self) -> Tensor:
        """The trace of each node: the sum of the steps up to it, carried back."""
        steps = self._carry(self.steps, gs.arange(len(self.steps)), outward=False)
        return gs.concatenate([0 * steps[:1], gs.cumsum(steps, axis=0)])

    def unwrap(self, index: Tensor, points: Tensor) -> Tensor:
        """Unwrap each point at the time of its node."""
        logs = self.metric.log(points, self.nodes[index])
        return self.unrolled[index] + self._carry(logs, index, outward=False)

    def wrap(self, times: Tensor, vectors: Tensor) -> Tensor:
        """Wrap each vector at its time or, outside the path's span, at the nearer end."""
        times = gs.clip(times, self.times[0], self.times[-1])
        index, share = _locate(self.times, times)
        before, after = self.unrolled[index], self.unrolled[index + 1]
        offsets = vectors - before - _scale(share, after - before)
        offsets = self._carry(offsets, index, outward=True)
        starts, feet = self.nodes[index], self(times)
        if gs.any(apart := self._are_apart(starts, feet)):
            offsets[apart] = self.metric.parallel_transport(
                offsets[apart], starts[apart], end_point=feet[apart]
            )
        return self.metric.exp(offsets, feet)


class _FlatSmoother:
    r"""Cubic smoothing splines in a vector space, for fixed times and weights.

    The minimiser of :math:`\sum w_i |v_i - f(t_i)|^2 + \lambda \int |f''|^2` is a
    natural cubic spline. Its values f and second derivatives c at the knots obey
    ``D f = R c``, with second differences D, and its penalty is ``c.T R c``. One
    singular value decomposition splits the data into modes that every lambda
    merely shrinks (the basis of Demmler and Reinsch).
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
        overlaps = (
            gaps[:-1] * (identity[:-2] + 2 * identity[1:-1])
            + gaps[1:] * (2 * identity[1:-1] + identity[2:])
        )[:, 1:-1] / 6
        self._to_bends = identity[:, 1:-1] @ gs.linalg.solve(overlaps, differences)

        root = gs.linalg.solve(gs.linalg.cholesky(overlaps), differences)
        _, values, modes = gs.linalg.svd(root / gs.sqrt(self._totals), full_matrices=False)
        self._roughness, self._modes = values**2, modes / gs.sqrt(self._totals)

    def candidates(self) -> list[float]:
        """Return four values of lambda a decade, from a line to near interpolation."""
        high = math.log10(100 / float(gs.amin(self._roughness)))
        low = math.log10(0.01 / float(gs.amax(self._roughness)))
        count = math.ceil(4 * (high - low))
        return [math.inf] + [10 ** (high - step / 4) for step in range(count + 1)]

    def _removed(self, smoothing: float) -> Tensor:
        """Return the matrix from values at the knots to what smoothing takes away."""
        shares = 1 - 1 / (1 + smoothing * self._roughness)
        return gs.einsum("ki,k->ik", self._modes, shares) @ (self._modes * self._totals)

    def smooth(self, vectors: Tensor, smoothing: float) -> Tensor:
        """Return the spline's values at the knots."""
        means = _mix(self._average, vectors)
        return means - _mix(self._removed(smoothing), means)

    def left_out_errors(self, vectors: Tensor, smoothing: float) -> Tensor:
        """Return each vector less its prediction by the spline of all the others."""
        means, removed = _mix(self._average, vectors), self._removed(smoothing)
        residuals = vectors - means[self.index] + _mix(removed, means)[self.index]
        share = self.weights / self._totals[self.index]
        freedom = 1 - share + share * removed[self.index, self.index]
        return _scale(1 / freedom, residuals)

    def evaluate(self, values: Tensor, times: Tensor) -> Tensor:
        """Return the natural spline with these values, which ends in straight lines."""
        index, share = _locate(self.knots, times)
        gap, bends = self.knots[index + 1] - self.knots[index], _mix(self._to_bends, values)

        def term(weight: Tensor, knot: Tensor) -> Tensor:
            cubic = (gs.clip(weight, 0.0, None) ** 3 - weight) * gap**2 / 6
            return _scale(weight, values[knot]) + _scale(cubic, bends[knot])

        return term(1 - share, index) + term(share, index + 1)


class UnwrappingSpline(RegressorMixin, BaseEstimator):
    r"""Cubic smoothing spline on a manifold, from [KDLS]_.

    In a vector space it minimises
    :math:`\sum_i w_i |y_i - f(t_i)|^2 + \lambda \int_0^1 |f''(t)|^2 dt`, with the
    times scaled to [0, 1].

    Parameters
    ----------
    space : Manifold
        Equipped with a metric that has ``exp``, ``log`` and ``parallel_transport``.
    smoothing : float or "loo"
        Lambda, from 0, which interpolates, to infinity, which gives a geodesic.
        Optional, default: "loo", which chooses it by leave-one-out
        cross-validation of the unwrapped data.
    n_intermediate : int
        Nodes of the base path between successive times. Sparse data on a strongly
        curved space need more.
        Optional, default: 2.
    tol : float
        The iteration stops once no node moves further than this.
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
    cubic in the number of distinct times, which suits up to several hundred.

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
        """Fit the spline, by the algorithm of section 3.1 of [KDLS]_.

        Parameters
        ----------
        X : array-like, shape=[n_samples] or [n_samples, 1]
            Times, in any order, of which at least three differ.
        y : array-like, shape=[n_samples, *space.shape]
            Points on the manifold.
        weights : array-like, shape=[n_samples]
            Not negative. Weight 2 counts as the point twice.
            Optional, default: 1 each.

        Returns
        -------
        self : object
            Fitted estimator.
        """
        given, count = self.smoothing, self.n_intermediate
        if not (given == "loo" or (isinstance(given, Real) and float(given) >= 0)):
            raise ValueError(f'smoothing must be "loo" or at least 0: {given!r}.')
        if not isinstance(count, (int, Integral)) or count < 0 or self.max_iter < 1:
            raise ValueError("n_intermediate must be 0, 1, 2, ... and max_iter 1 or more.")
        times, points, weights = self._check_data(X, y, weights)
        self._start, self._span = gs.amin(times), (gs.amax(times) - gs.amin(times)) or 1.0
        self._smoother = flat = _FlatSmoother((times - self._start) / self._span, weights)

        # The first base path joins the data, by one point for each knot.
        rows = [flat.index.tolist().index(knot) for knot in range(len(flat.knots))]
        grid = _subdivide(flat.knots, self.n_intermediate + 1)
        first_guess = _RolledPath(self.space.metric, flat.knots, points[rows])(grid)
        self._path = _RolledPath(self.space.metric, grid, first_guess)

        # The best lambda depends on the path, so choose again until a choice recurs.
        tried: list[float] = []
        self.n_iter_ = 0
        while (smoothing := self._choose_smoothing(points)) not in tried:
            tried.append(smoothing)
            step = self._iterate(points, smoothing)
        self.smoothing_ = tried[-1]
        if step > self.tol:
            warnings.warn(
                f"The spline did not converge: it still moves by {step:.1e}, more than "
                "tol. Raise max_iter, or lower smoothing if the path winds far.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _iterate(self, points: Tensor, smoothing: float) -> float:
        """Move the base path until it is the spline, and return its last move."""
        flat = self._smoother
        for left in reversed(range(self.max_iter)):
            self.n_iter_ += 1
            path = self._path
            self._values = flat.smooth(self._unwrap(points), smoothing)
            spline = flat.evaluate(self._values, path.times)
            step = float(gs.amax(self._squared_norm(spline - path.unrolled))) ** 0.5
            if not math.isfinite(step):
                raise ValueError("The spline has left the space. Try another smoothing.")
            if step <= self.tol or not left:
                break
            self._path = _RolledPath(path.metric, path.times, path.wrap(path.times, spline))
        return step

    def _unwrap(self, points: Tensor) -> Tensor:
        """Unwrap the data about the base path."""
        nodes = self._smoother.index * (self.n_intermediate + 1)
        return self._path.unwrap(nodes, points)

    def _squared_norm(self, vectors: Tensor) -> Tensor:
        """Measure vectors in the tangent space at the start of the base path."""
        start = self._path.nodes[0]
        return gs.abs(self.space.metric.inner_product(vectors, vectors, start))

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

        Parameters
        ----------
        X : array-like, shape=[n_samples] or [n_samples, 1]
            Times.
        y : array-like, shape=[n_samples, *space.shape]
            Points on the manifold.
        weights : array-like, shape=[n_samples]
            Optional, default: 1 each.

        Returns
        -------
        score : float
            The geodesic R², at most 1. It is 0 if the points do not vary.
        """
        times, points, weights = self._check_data(X, y, weights)
        mean = GradientDescent(100, epsilon=1e-12).minimize(self.space, points, weights)
        shares = weights / gs.sum(weights)
        left, total = (
            float(gs.sum(shares * self.space.metric.squared_dist(centre, points)))
            for centre in (self.predict(times), mean)
        )
        return 1 - left / total if total > self.tol**2 else 0.0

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
        """Return the times, points and weights of the samples that have any weight."""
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
            if used[row] and not (is_finite and self.space.belongs(point, atol=1e-6)):
                raise ValueError(f"y[{row}] is not on the space. Project it, or drop it.")
        return times[used], points[used], weights[used]
