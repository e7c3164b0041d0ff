"""The scikit-learn estimator."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import check_size, is_count, refuse_rows, require, warn
from geomstats_splines._base.estimator import TimeRegressor, either_weights, pop_format
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import in_long_gap, is_single, time_array
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._fit.adaptation import Adapting
from geomstats_splines._fit.bands import Posterior
from geomstats_splines._fit.design import Design
from geomstats_splines._fit.diagnostics import Diagnostics, warn_of_swings
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import ParallelFrame
from geomstats_splines._fit.goodness import information, r_squared
from geomstats_splines._fit.inputs import Record
from geomstats_splines._fit.options import Options
from geomstats_splines._fit.robust import Leaps, Robust
from geomstats_splines._fit.solver import Solver
from geomstats_splines._fit.tube import check_level
from geomstats_splines._fit.tuning import Stage
from geomstats_splines._fit.view import FitView
from geomstats_splines._smoothing.knots import TIME_PARAMETERS
from geomstats_splines._smoothing.spectrum import Spectrum

_FORMAT = 4
"""The version of the pickled state."""

_LATER_OPTIONS = {
    "adaptive": False,
    "period": None,
    "max_gap": None,
    "cutoff": None,
    "breaks": None,
}
"""The options that the pickles of earlier formats may lack."""


class UnwrappingSplineRegressor(TimeRegressor):
    """A smoothing spline on a manifold (Kim, Dryden, Le and Severn, section 2.2).

    The fit is the curve that comes back when it is unrolled into a flat space, the data
    are unwrapped about it, and a flat spline is fitted to them.

    Parameters
    ----------
    space : Manifold
        Equipped with a metric that has ``exp``, ``log`` and ``inner_product``.
    spline : {"cubic", "linear", "geodesic", "quintic", "tension"}
        "cubic" penalises acceleration, "linear" speed and "quintic" jerk. "tension"
        penalises both speed and acceleration, in the likeliest ratio, and crosses a long
        gap almost straight.
    smoothing : float or {"loo", "auto", "gcv", "refit", "blocks"}
        Lambda, from 0 to infinity, with time scaled to [0, 1]. Or how to choose it: by
        leave-one-out or generalised cross-validation of the unwrapped data, by
        leave-one-out with refits on the manifold, or by leaving out blocks of neighbours.
        "auto" measures the noise and its autocorrelation, and allows for that in the
        smoothing (by Mallows' criterion) and in the bands.
    smoothing_candidates : array-like, optional
        Values of lambda to choose among, in place of a search.
    df : float, optional
        Choose lambda by its degrees of freedom.
    cutoff : float, optional
        Choose lambda by the frequency whose amplitude the fit halves, as a second-order
        Butterworth filter does that runs both ways. It is in cycles per unit of time or,
        for dates and durations, in hertz.
    knots : int, array-like or "auto", optional
        Fit an unpenalised spline on this many equally spaced knots, both ends included,
        or on these times and both ends. With ``spline="linear"``, "auto" finds their number
        and times by BIC.
    breaks : array-like or "auto", optional
        Times at which the curve may jump. It is smooth in between, with one choice of
        smoothing for all pieces. A break's own time belongs to the later piece. "auto"
        finds the jumps that at least four observations on each side bear out.
    adaptive : bool
        Whether the smoothing may vary with time, with direction and from one factor of a
        product to the next. It is then chosen from the data.
    period : float or duration, optional
        Fit a closed curve, on to which all cycles fold. It is a number in the unit of the
        times or, for dates and durations, a duration such as ``"365.25D"``. Lambda counts
        one period as [0, 1].
    loss : {"squared", "robust"}
        "robust" lowers the weights of outlying frames.
    missing : {"raise", "omit"}
        "omit" skips frames that are all NaN and, on shape spaces, single landmarks.
    max_gap : float or duration, optional
        Inside a longer gap between observations, predictions are NaN.
    n_intermediate : "auto" or int
        Nodes of the base path between neighbouring times: the paper's G.
    tol : float
        The iteration stops once no node would move further than this.
    max_iter : int
        Most iterations, those that tune lambda and the weights included.
    n_jobs : int, optional
        Parallel jobs for "refit", as in joblib.
    verbose : bool
        Whether long work shows a progress bar.

    Attributes
    ----------
    smoothing_ : float or None
        Lambda; None with knots. For an adaptive fit, that of the plain fit it began with.
    df_ : float
        Trace of the smoother, for one coordinate; their mean, if they differ.
    correlation_ : float
        The noise's lag-one autocorrelation, as "auto" or "blocks" found it; else 0.
    n_iter_ : int
    converged_ : bool
    cv_results_ : dict or None
        The arrays "smoothing" and "score" of the search, if there was one.
    weights_ : array, shape=[n]
        The given weights times the factors for outliers and replicates; 0 for skipped rows.
    n_parameters_ : float
        ``dim * (df_ + 1)``: the coefficients, and a variance for each coordinate.

    Examples
    --------
    >>> from geomstats_splines import KendallShapeSpace
    >>> from geomstats_splines.datasets import load_peptide
    >>> times, configurations = load_peptide()
    >>> model = UnwrappingSplineRegressor(KendallShapeSpace(29, 3))
    >>> tuple(model.fit(times, configurations).predict([2.5, 7.25]).shape)
    (2, 29, 3)
    """

    def __init__(
        self,
        space: Space,
        *,
        spline: str = "cubic",
        smoothing: float | str = "loo",
        smoothing_candidates: Any = None,
        df: float | None = None,
        cutoff: float | None = None,
        knots: Any = None,
        breaks: Any = None,
        adaptive: bool = False,
        period: Any = None,
        loss: str = "squared",
        missing: str = "raise",
        max_gap: Any = None,
        n_intermediate: int | str = "auto",
        tol: float = 1e-6,
        max_iter: int = 100,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.space = space
        self.spline = spline
        self.smoothing = smoothing
        self.smoothing_candidates = smoothing_candidates
        self.df = df
        self.cutoff = cutoff
        self.knots = knots
        self.breaks = breaks
        self.adaptive = adaptive
        self.period = period
        self.loss = loss
        self.missing = missing
        self.max_gap = max_gap
        self.n_intermediate = n_intermediate
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        groups: Any = None,
        *,
        sample_weight: Any = None,
    ) -> "UnwrappingSplineRegressor":
        """Fit the curve.

        Parameters
        ----------
        X : array-like, shape=[n] or [n, 1]
            Numbers, dates or durations, in any order, ties allowed.
        y : array-like, shape=[n, ...]
            Points. On shape spaces, raw configurations in any position and orientation.
        weights : array-like, shape=[n], optional
            Not negative. They are not normalised: weight 2 counts as the row twice.
        groups : array-like, shape=[n], optional
            Labels, such as subjects, that cross-validation and the standard errors leave
            out as a whole.
        sample_weight : array-like, optional
            Another name for ``weights``.
        """
        options = Options(*(getattr(self, field.name) for field in fields(Options)))
        weights = either_weights(weights, sample_weight)
        record = Record.checked(self.space, X, y, weights, self.missing, groups)
        clock, data = record.observe(self.space, self.period)
        record.warn_of_codes(self.space)
        if self.max_gap is not None:
            clock.duration(self.max_gap, "max_gap")
        spline = options.first_spline(clock, record.times[data.rows])
        design = Design.of(record, clock, data)
        if options.criterion is not None:
            design = replace(design, folds=record.folds(data))

        weighting = Leaps() if self.spline == "tension" else Stage()
        weighting = Robust() if self.loss == "robust" else weighting
        stages = [weighting]
        if self.adaptive:
            stages.append(Adapting(options, weighting))
        stages.append(Diagnostics(options))
        solution = Solver(data, options, design, stages).solve(spline)
        fit, choice = solution.fit, solution.choice
        # The solver may have rescaled the factors of a product.
        data = replace(data, weights=fit.problem.data.weights)
        problem = replace(fit.problem, data=data)
        curve = replace(fit.curve, geometry=data.geometry)
        spectrum, correlation = Spectrum.of(0.0), 0.0
        if options.allows_autocorrelation and choice.noise is not None:
            spectrum = design.spectrum(choice.noise)
            correlation = choice.noise.spectrum.correlation
        self._fit = Fitted(
            self.space,
            record,
            clock,
            problem,
            curve,
            solution.wild,
            spectrum,
            period=self.period,
            adaptation=solution.adaptation,
            replication=solution.design.replication,
            rule=options.criterion,
        )
        self._cache: dict[str, Any] = {}
        self.smoothing_, self.correlation_ = choice.spline.smoothing, correlation
        self.df_ = round(solution.df, 9)
        self.n_parameters_ = data.geometry.dim * (self.df_ + 1) + self._knot_parameters
        self.n_iter_, self.converged_ = solution.n_iter, bool(solution.step <= self.tol)
        searched = {"smoothing": choice.tried, "score": choice.scores}
        self.cv_results_ = None if choice.tried is None else searched
        used = np.zeros(len(record.times))
        used[data.rows] = problem.weights
        self.weights_ = to_backend(used)
        if not self.converged_:
            warn(
                f"The fit did not converge in {self.n_iter_} iterations: the remaining "
                f"step is {solution.step:.1e}, above tol={self.tol:g}. The best iterate is "
                "kept. Raise "
                + named("max_iter")
                + ", or fit a more flexible curve (less smoothing, more knots).",
                ConvergenceWarning,
            )
        return self

    @property
    def _fitted(self) -> Fitted:
        if "_fit" not in vars(self):
            raise NotFittedError("This regressor is not fitted yet. Call fit first.")
        return self._fit

    @property
    def _view(self) -> FitView:
        return FitView(self._fitted)

    def _scaled(self, X: Any, copies: int = 1) -> Array:
        """Return the scaled query times, warning of those where the curve is wild."""
        fitted = self._fitted
        times = fitted.clock.scale(X)
        size = fitted.curve.nodes.shape[1]
        check_size(len(times) * copies, size, "points", "Ask for fewer at a time.")
        warn_of_swings(fitted, times[~self._in_long_gap(times)], self.max_gap is not None)
        return times

    def _in_long_gap(self, times: Array) -> Array:
        if self.max_gap is None:
            return np.zeros(len(times), dtype=bool)
        clock, seen = self._fit.clock, to_numpy(self.weights_) > 0
        return in_long_gap(
            clock, self.max_gap, clock.scale(self._fit.record.times), seen, times
        )

    def _returned(self, values: Array, X: Any, axis: int = 0) -> Tensor:
        """Blank the long gaps in place, check the rest, and give it the user's form."""
        is_finite = np.isfinite(values)
        if self.max_gap is not None:
            blank = (slice(None),) * axis + (self._in_long_gap(self._fit.clock.scale(X)),)
            values[blank], is_finite[blank] = np.nan, True
        if not is_finite.all():
            raise ValueError(
                "At some of these times the curve has left the space or overflows. "
                "Ask for times nearer the observations, or smooth more."
            )
        return to_backend(values.squeeze(axis) if is_single(X) else values)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def _posterior(self) -> Posterior:
        fitted = self._fitted
        if "posterior" not in self._cache:
            self._cache["posterior"] = Posterior(fitted)
        return self._cache["posterior"]

    def _frame(self, closing: bool = False) -> ParallelFrame:
        fitted, key = self._fitted, f"frame, closing={closing}"
        if key not in self._cache:
            self._cache[key] = ParallelFrame(fitted, closing)
        return self._cache[key]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the curve at any times; past the data it follows a geodesic.

        Shapes come as representatives on one horizontal path, oriented like the earliest
        observation. With a period, each phase has one representative, so the orientation
        may jump at the phase of that observation. A single time gives a single point.

        With ``return_std``, also return the standard error of each coordinate of the
        tangent vector at the prediction, in the shape of the points.
        """
        times = self._scaled(X)
        points = self._fit.curve(times)
        predictions = self._returned(self._fit.geometry.export(points), X)
        if not return_std:
            return predictions
        return predictions, self._returned(self._posterior().std(times, points), X)

    def _derivative(self, X: Any, order: int, return_std: bool) -> Any:
        times, fitted = self._scaled(X), self._fit
        points, vectors = fitted.curve.derivatives(times, order)
        duration = fitted.clock.span**order
        rates = self._returned(fitted.geometry.export_rates(vectors, points) / duration, X)
        if not return_std:
            return rates
        return rates, self._returned(
            self._posterior().std(times, points, order) / duration, X
        )

    def velocity(self, X: Any, return_std: bool = False) -> Any:
        """Return tangent vectors at the predictions, per unit of time or per second.

        With ``return_std``, also return the standard error of each coordinate.
        """
        return self._derivative(X, 1, return_std)

    def acceleration(self, X: Any, return_std: bool = False) -> Any:
        """Return the covariant derivatives of `velocity`, in the same units and form."""
        return self._derivative(X, 2, return_std)

    def tube(self, X: Any, level: float = 0.95) -> Tensor:
        """Return a simultaneous band: geodesic radii about the predictions, shape=[n].

        With the probability ``level``, the true curve is within them at all these times.
        """
        check_level(level)
        times = self._scaled(X)
        radii, is_shown = np.zeros(len(times)), ~self._in_long_gap(times)
        distinct, places = np.unique(times[is_shown], return_inverse=True)
        if len(distinct):
            radii[is_shown] = self._posterior().tube(distinct, level, self.df_)[places]
        return self._returned(radii, X)

    def sample(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Tensor:
        """Draw plausible whole curves, shape=[n_samples, n_times, ...].

        ``random_state`` is a seed or a numpy generator.
        """
        require(is_count(n_samples, 1), "n_samples", "an integer from 1", n_samples)
        times, fitted = self._scaled(X, n_samples), self._fit
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31)
        rng = np.random.default_rng(random_state)
        draws = self._posterior().sample(times, fitted.curve(times), n_samples, rng)
        draws = fitted.geometry.export(draws.reshape(-1, draws.shape[-1]))
        return self._returned(draws.reshape(n_samples, len(times), *draws.shape[1:]), X, 1)

    def unwrap(self, X: Any, y: Any) -> Tensor:
        """Return the points' deviations from the curve at their times, shape=[n, dim].

        They are coordinates in an orthonormal frame that is parallel along the curve, so
        any flat method can work on them, and their norms are the geodesic distances. With
        a period the frame may jump at the phase of the earliest observation. A point that
        ``missing="omit"`` skips gives NaN, and a hidden landmark no deviation.
        """
        fitted, single = self._fitted, is_single(X)
        self._scaled(X)
        record = Record.checked(self.space, X, [y] if single else y, None, self.missing)
        flat = np.full((len(record.times), fitted.geometry.dim), np.nan)
        if len(rows := np.flatnonzero(record.present)):
            data = record.observations(rows, fitted.clock, fitted.geometry)
            flat[data.rows] = self._frame().unwrap(data) * fitted.geometry.scale
        return to_backend(flat[0] if single else flat)

    def wrap(self, X: Any, Z: Any) -> Tensor:
        """Undo `unwrap`: return the points that deviate by ``Z``, shape=[n, dim]."""
        times, geometry, flat = self._scaled(X), self._fit.geometry, to_numpy(Z)
        shape = len(times), geometry.dim
        # A flat regressor may drop an axis of length 1.
        fits = [n for n in flat.shape if n != 1] == [n for n in shape if n != 1]
        expected = f"real numbers of shape {shape}, a row for each time"
        require(fits and flat.dtype.kind in "iuf", "Z", expected, (flat.dtype, flat.shape))
        flat = flat.reshape(shape) / geometry.scale
        problem = "has a deviation that is NaN or infinite. Leave it out, or give it 0."
        refuse_rows(~np.isfinite(flat).all(axis=1), None, problem)
        if not len(times):
            return self.predict(X)
        return self._returned(geometry.export(self._frame().wrap(times, flat)), X)

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return the geodesic R²: the share of the Fréchet variance that is explained.

        For one observation it is NaN, with a warning.
        """
        fitted = self._fitted
        weights = either_weights(weights, sample_weight)
        record = Record.checked(self.space, X, y, weights, self.missing)
        data = record.observations(record.scored_rows(), fitted.clock, fitted.geometry)
        return r_squared(data, fitted.curve(data.times))

    def fitted_configurations(self, X: Any = None) -> Tensor:
        """Return fitted shapes in the position, orientation and units of the data.

        By default there is one for each observation, placed on it and, for shapes, of its
        centroid size. At the times ``X``, and for skipped or rejected rows, the
        placement is interpolated between the neighbouring observations of its piece.
        """
        fitted, record = self._fitted, self._fitted.record
        if X is not None:
            self._scaled(X)
        shapes = fitted.placed(
            to_numpy(self.weights_), None if X is None else time_array(X)
        )
        return self._returned(shapes, record.times if X is None else X)

    @property
    def residuals_(self) -> Tensor:
        """Each observation's geodesic distance from the curve; NaN for skipped rows."""
        return to_backend(self._fitted.residuals.copy())

    @property
    def cutoff_(self) -> float:
        """The frequency whose amplitude the fit halves; infinite if it halves none."""
        fitted = self._fitted
        return fitted.cutoff(self.df_) / fitted.clock.span

    @property
    def breaks_(self) -> Array:
        """The times at which the curve may jump."""
        fitted = self._fitted
        return fitted.users_times(np.array(fitted.problem.spline.breaks))

    @property
    def knots_(self) -> Array | None:
        """The times of the knots, with both ends of the span; None without knots."""
        fitted = self._fitted
        knots = fitted.problem.spline.knots
        return None if knots is None else fitted.users_times(knots)

    @property
    def _knot_parameters(self) -> int:
        """What the information criteria charge for the times of knots that were found."""
        knots = self._fitted.problem.spline.knots
        is_free = isinstance(self.knots, str)
        return TIME_PARAMETERS * (len(knots) - 2) if is_free and knots is not None else 0

    def _information(self, pooled: bool = False) -> dict[str, float]:
        fitted, key = self._fitted, f"information, pooled={pooled}"
        if key not in self._cache:
            self._cache[key] = information(fitted, self.df_, pooled, self._knot_parameters)
        return self._cache[key]

    @property
    def aic_(self) -> float:
        """Akaike's information criterion, as in `compare_models`."""
        return self._information()["AIC"]

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion, as in `compare_models`."""
        return self._information()["BIC"]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_cache"}
        if "_fit" in state:
            state["_fit"] = self._fit.stored()
        return {**state, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = pop_format(state, _FORMAT)
        if "_fit" in state:
            state["_fit"], state["_cache"] = Fitted.restored(state["_fit"], version), {}
            state.setdefault("correlation_", 0.0 if state["_fit"].spectrum else np.nan)
        self.__dict__.update(_LATER_OPTIONS | state)
