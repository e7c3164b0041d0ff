"""`UnwrappingSplineRegressor`, the scikit-learn estimator of a spline on a manifold.

This module checks the arguments and presents the results. `_fit/solver.py` computes the
fit, and the class's notes say which module holds each statistical step.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import check_size, is_count, refuse_rows, require, warn
from geomstats_splines._base.estimator import TimeRegressor, either_weights, pop_format
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import TimeScale, in_long_gap, is_single, time_array
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._fit.adaptation import AdaptiveStage
from geomstats_splines._fit.bands import Posterior
from geomstats_splines._fit.design import Design
from geomstats_splines._fit.diagnostics import Diagnostics
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import ParallelFrame
from geomstats_splines._fit.goodness import information_criteria, r_squared
from geomstats_splines._fit.inputs import Record
from geomstats_splines._fit.options import Options
from geomstats_splines._fit.robust import GrossOutliers, Robust
from geomstats_splines._fit.solver import Solver
from geomstats_splines._fit.swings import warn_of_swings
from geomstats_splines._fit.tube import check_level
from geomstats_splines._fit.tuning import Solution, Stage
from geomstats_splines._fit.view import FitView
from geomstats_splines._smoothing.free_knots import TIME_PARAMETERS
from geomstats_splines._smoothing.spectrum import Spectrum
from geomstats_splines._spaces.geometry import Observations

_FORMAT = 4
"""The version of the pickled state."""

_LATER_OPTIONS = {
    "adaptive": False,
    "period": None,
    "max_gap": None,
    "cutoff": None,
    "breaks": None,
}
"""The defaults of the options that pickles of earlier formats may lack."""

_DF_DECIMALS = 9
"""``df_`` is rounded to this many decimals, so that a geodesic reports exactly 2."""

_SEED_RANGE = 2**31
"""A legacy ``RandomState`` seeds a generator with an integer below this."""


class UnwrappingSplineRegressor(TimeRegressor):
    """A smoothing spline on a manifold (Kim, Dryden, Le and Severn 2021, section 2.2).

    The fit is a fixed point of four steps: unroll the curve into a flat space, unwrap the
    observations about it, smooth them with an ordinary spline, and wrap that spline back
    on to the manifold. For unwrapped observations y_i with weights w_i, and with time
    scaled to [0, 1], the default cubic spline f minimises::

        sum_i w_i |y_i - f(t_i)|^2 + lambda * integral |f''(t)|^2 dt

    Parameters
    ----------
    space : Manifold
        Equipped with a metric that has ``exp``, ``log`` and ``inner_product``.
    spline : {"cubic", "linear", "geodesic", "quintic", "tension"}
        "cubic" penalises acceleration, "linear" speed and "quintic" jerk. "tension"
        penalises both speed and acceleration, in a ratio that is estimated by restricted
        maximum likelihood (REML), and crosses a long gap almost straight.
    smoothing : float or {"loo", "auto", "gcv", "refit", "blocks"}
        Lambda, from 0 to infinity, or the criterion that chooses it:

        - "loo": leave-one-out cross-validation of the unwrapped data.
        - "auto": Mallows' C_p, with the variance and the autocorrelation of the noise
          estimated from the data. The variance is raised on purpose, to favour smoother
          fits. The error bands allow for the autocorrelation too. See the notes.
        - "gcv": generalised cross-validation of the unwrapped data.
        - "refit": leave-one-out cross-validation with a refit on the manifold each time.
        - "blocks": cross-validation that leaves out each time with its neighbours.
    smoothing_candidates : array-like, optional
        Values of lambda to choose among, in place of a search.
    df : float, optional
        Choose lambda by its effective degrees of freedom.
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
        finds the jumps that at least four observations on each side support.
    adaptive : bool
        Whether the smoothing may vary with time, with direction and from one factor of a
        product to the next. It is then chosen from the data.
    period : float or duration, optional
        Fit a closed curve, on to which all cycles fold. It is a number in the unit of the
        times or, for dates and durations, a duration such as ``"365.25D"``. Lambda counts
        one period as [0, 1].
    loss : {"squared", "robust"}
        "robust" down-weights outliers, by iteratively reweighted least squares.
    missing : {"raise", "omit"}
        "omit" skips frames that are all NaN and, on shape spaces, single landmarks.
    max_gap : float or duration, optional
        Inside a longer gap between observations, predictions are NaN. Rows that are
        missing at either end count towards a gap, and so do rejected outliers. A hidden
        landmark does not. Beyond the first and the last row the curve is extrapolated.
    n_intermediate : "auto" or int
        The number of nodes of the base path between neighbouring times: the paper's G.
    tol : float
        The iteration stops once no node would move further than this. It is relative to
        the space's radius of curvature or, if that is larger, to the scale of the data.
    max_iter : int
        The largest number of iterations, including those that tune lambda and the weights.
    n_jobs : int, optional
        The number of parallel jobs for "refit", as in joblib.
    verbose : bool
        Whether long work shows a progress bar.

    Attributes
    ----------
    smoothing_ : float or None
        Lambda; None with knots. For an adaptive fit, that of the plain fit it began with.
    df_ : float
        The effective degrees of freedom of one coordinate, which is the trace of the
        smoother matrix. If the coordinates differ, it is their mean.
    correlation_ : float
        The noise's lag-one autocorrelation, as "auto" or "blocks" estimated it; else 0.
        It is NaN for a "blocks" fit that an early release pickled.
    n_iter_ : int
        The number of iterations that were run.
    converged_ : bool
        Whether the last step was within ``tol``.
    cv_results_ : dict or None
        The arrays "smoothing" and "score" of the search, if there was one.
    weights_ : array, shape=[n]
        The given weights times the factors for outliers and replicates; 0 for skipped rows.
    n_parameters_ : float
        ``dim * (df_ + 1)``: the coefficients, and a variance for each coordinate.

    Notes
    -----
    ``smoothing="auto"`` chooses lambda as follows. The names are those in the source.

    1. The observations are unwrapped about the current curve, which makes the problem a
       Euclidean one. ``choose_spline`` in ``_fit/tuning.py`` then runs steps 2 to 5.
    2. The variance of the noise is estimated from differences of a high order, and its
       autocorrelation from the spectrum. Neither needs a fit (``_smoothing/noise.py``).
    3. The criterion is Mallows' C_p for that noise: the residual sum of squares plus twice
       the covariance of the fitted values with the observations.
       ``_smoothing/selection.py`` has the whole formula. There are three exceptions
       (``Design.criterion`` in ``_fit/design.py``). With under 40 times it is leave-one-out
       cross-validation. With ``groups`` that overlap in time, or average under 20 times, it
       leaves out groups. With sparse frames and autocorrelated, anisotropic noise, it is
       "blocks".
    4. The criterion is minimised on a grid in log(lambda), which is refined around its
       best value (``search_smoothing`` in ``_smoothing/selection.py``).
    5. On a positively curved space, lambda is capped where the iteration would become
       unstable, and for sample covariances it has a floor (``_fit/tuning.py``). Neither
       limit applies to ``smoothing_candidates``.
    6. The curve is updated, and steps 1 to 5 are repeated until lambda settles
       (``Solver._tune`` in ``_fit/solver.py``). Then lambda is held fixed.

    "loo", "gcv" and "blocks" take the same steps with another criterion.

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
            Non-negative weights. They are not normalised: weight 2 counts as the row twice.
        groups : array-like, shape=[n], optional
            Labels, such as subjects, that cross-validation and the standard errors leave
            out as a whole.
        sample_weight : array-like, optional
            Another name for ``weights``.
        """
        options = Options(
            **{each.name: getattr(self, each.name) for each in fields(Options)}
        )
        if sample_weight is not None:
            weights = either_weights(weights, sample_weight)
        record = Record.checked(self.space, X, y, weights, self.missing, groups)
        time_scale, data = record.observe(self.space, self.period)
        record.warn_of_codes(self.space)
        if self.max_gap is not None:
            time_scale.duration(
                self.max_gap, "max_gap"
            )  # Refuses a bad value before the fit.
        spline = options.initial_spline(time_scale, record.times[data.rows])
        design = Design.of(record, time_scale, data)
        if options.criterion is not None:
            design = replace(design, folds=record.folds(data))

        solution = Solver(data, options, design, _stages(options)).solve(spline)

        self._keep_fit(solution, record, time_scale, data, design, options)
        self._set_summaries(solution)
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

    def _keep_fit(
        self,
        solution: Solution,
        record: Record,
        time_scale: TimeScale,
        data: Observations,
        design: Design,
        options: Options,
    ) -> None:
        """Keep the curve and the model of the noise, which predictions and bands need."""
        # The solver may have rescaled the factors of a product, so restore the geometry.
        data = replace(data, weights=solution.fit.problem.data.weights)
        problem = replace(solution.fit.problem, data=data)
        curve = replace(solution.fit.curve, geometry=data.geometry)

        noise = solution.choice.noise
        if options.allows_autocorrelation and noise is not None:
            spectrum = design.spectrum(noise)
            self.correlation_ = noise.spectrum.correlation
        else:
            spectrum = Spectrum.of(0.0)  # White noise.
            self.correlation_ = 0.0

        self._fit = Fitted(
            self.space,
            record,
            time_scale,
            problem,
            curve,
            solution.unresolved_intervals,
            spectrum,
            period=self.period,
            adaptation=solution.adaptation,
            replication=solution.design.replication,
            rule=options.criterion,
        )
        self._cache: dict[str, Any] = {}

    def _set_summaries(self, solution: Solution) -> None:
        """Set the public attributes that describe the fit."""
        problem = solution.fit.problem
        choice = solution.choice
        self.smoothing_ = choice.spline.smoothing
        self.df_ = round(solution.df, _DF_DECIMALS)
        dim = problem.data.geometry.dim
        self.n_parameters_ = dim * (self.df_ + 1) + self._knot_parameters
        self.n_iter_ = solution.n_iter
        self.converged_ = bool(solution.step <= self.tol)
        self.cv_results_ = None
        if choice.candidates is not None:
            self.cv_results_ = {"smoothing": choice.candidates, "score": choice.scores}
        weights = np.zeros(len(self._fit.record.times))
        weights[problem.data.rows] = problem.weights
        self.weights_ = to_backend(weights)

    @property
    def _fitted(self) -> Fitted:
        if "_fit" not in vars(self):
            raise NotFittedError("This regressor is not fitted yet. Call fit first.")
        return self._fit

    @property
    def _view(self) -> FitView:
        return FitView(self._fitted)

    def _query_times(self, X: Any, n_copies: int = 1) -> Array:
        """Check and scale the query times, and warn of those where the curve overshoots.

        ``n_copies`` is the number of points that are asked for at each time.
        """
        fitted = self._fitted
        times = fitted.time_scale.scale(X)
        point_size = fitted.curve.nodes.shape[1]
        check_size(len(times) * n_copies, point_size, "points", "Ask for fewer at a time.")
        warn_of_swings(fitted, times[~self._in_long_gap(times)], self.max_gap is not None)
        return times

    def _in_long_gap(self, times: Array) -> Array:
        """Tell which scaled times lie in a gap that is longer than ``max_gap``."""
        if self.max_gap is None:
            return np.zeros(len(times), dtype=bool)
        time_scale = self._fit.time_scale
        row_times = time_scale.scale(self._fit.record.times)
        is_used = to_numpy(self.weights_) > 0
        return in_long_gap(time_scale, self.max_gap, row_times, is_used, times)

    def _as_output(self, values: Array, X: Any, time_axis: int = 0) -> Tensor:
        """Return values at the times ``X`` as the user gets them.

        Those in long gaps are set to NaN, in place, and the others must be finite. For a
        single time, the axis of time is dropped.
        """
        is_valid = np.isfinite(values)
        if self.max_gap is not None:
            is_in_gap = self._in_long_gap(self._fit.time_scale.scale(X))
            index = (slice(None),) * time_axis + (is_in_gap,)
            values[index] = np.nan
            is_valid[index] = True
        if not is_valid.all():
            raise ValueError(
                "At some of these times the curve has left the space or overflows. "
                "Ask for times nearer the observations, or smooth more."
            )
        return to_backend(values.squeeze(time_axis) if is_single(X) else values)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def _posterior(self) -> Posterior:
        """Return the posterior distribution of the curve, which is computed once."""
        fitted = self._fitted
        if "posterior" not in self._cache:
            self._cache["posterior"] = Posterior(fitted)
        return self._cache["posterior"]

    def _frame(self) -> ParallelFrame:
        """Return the frame that is parallel along the curve, which is computed once."""
        fitted = self._fitted
        if "frame" not in self._cache:
            self._cache["frame"] = ParallelFrame(fitted)
        return self._cache["frame"]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the curve at any times; past the data it follows a geodesic.

        Shapes come as representatives on one horizontal path, oriented like the earliest
        observation. With a period, each phase has one representative, so the orientation
        may jump at the phase of that observation. A single time gives a single point.

        With ``return_std``, also return the standard error of each coordinate of the
        tangent vector at the prediction, in the shape of the points.
        """
        times = self._query_times(X)
        points = self._fit.curve(times)
        predictions = self._as_output(self._fit.geometry.export(points), X)
        if not return_std:
            return predictions
        return predictions, self._as_output(self._posterior().std(times, points), X)

    def _derivative(self, X: Any, order: int, return_std: bool) -> Any:
        """Return the velocity or the acceleration, in the user's unit of time."""
        times = self._query_times(X)
        fitted = self._fit
        points, vectors = fitted.curve.derivatives(times, order)
        time_factor = fitted.time_scale.span**order
        rates = fitted.geometry.export_rates(vectors, points) / time_factor
        rates = self._as_output(rates, X)
        if not return_std:
            return rates
        std = self._posterior().std(times, points, order) / time_factor
        return rates, self._as_output(std, X)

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
        times = self._query_times(X)
        radii = np.zeros(len(times))
        is_shown = ~self._in_long_gap(times)
        distinct, inverse = np.unique(times[is_shown], return_inverse=True)
        if len(distinct):
            radii[is_shown] = self._posterior().tube(distinct, level, self.df_)[inverse]
        return self._as_output(radii, X)

    def sample(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Tensor:
        """Draw whole curves from the posterior, shape=[n_samples, n_times, ...].

        ``random_state`` is a seed or a numpy generator.
        """
        require(is_count(n_samples, 1), "n_samples", "an integer from 1", n_samples)
        times = self._query_times(X, n_samples)
        fitted = self._fit
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(_SEED_RANGE)
        rng = np.random.default_rng(random_state)
        draws = self._posterior().sample(times, fitted.curve(times), n_samples, rng)
        draws = fitted.geometry.export(draws.reshape(-1, draws.shape[-1]))
        draws = draws.reshape(n_samples, len(times), *draws.shape[1:])
        return self._as_output(draws, X, time_axis=1)

    def unwrap(self, X: Any, y: Any) -> Tensor:
        """Return the points' deviations from the curve at their times, shape=[n, dim].

        They are coordinates in an orthonormal frame that is parallel along the curve, so
        any flat method can work on them, and their norms are the geodesic distances. With
        a period the frame may jump at the phase of the earliest observation. A point that
        ``missing="omit"`` skips gives NaN, and a hidden landmark no deviation.
        """
        fitted = self._fitted
        self._query_times(X)  # For its checks and warnings.
        single = is_single(X)
        record = Record.checked(self.space, X, [y] if single else y, None, self.missing)
        flat = np.full((len(record.times), fitted.geometry.dim), np.nan)
        rows = np.flatnonzero(record.present)
        if len(rows):
            data = record.observations(rows, fitted.time_scale, fitted.geometry)
            flat[data.rows] = self._frame().unwrap(data) * fitted.geometry.scale
        return to_backend(flat[0] if single else flat)

    def wrap(self, X: Any, Z: Any) -> Tensor:
        """Undo `unwrap`: return the points that deviate by ``Z``, shape=[n, dim]."""
        times = self._query_times(X)
        geometry = self._fit.geometry
        flat = to_numpy(Z)
        shape = len(times), geometry.dim
        # A flat regressor may drop an axis of length 1.
        has_shape = [n for n in flat.shape if n != 1] == [n for n in shape if n != 1]
        is_real = flat.dtype.kind in "iuf"
        expected = f"real numbers of shape {shape}, a row for each time"
        require(has_shape and is_real, "Z", expected, (flat.dtype, flat.shape))
        flat = flat.reshape(shape) / geometry.scale
        problem = "has a deviation that is NaN or infinite. Leave it out, or give it 0."
        refuse_rows(~np.isfinite(flat).all(axis=1), None, problem)
        if not len(times):
            return self.predict(X)
        return self._as_output(geometry.export(self._frame().wrap(times, flat)), X)

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return the geodesic R²: the share of the Fréchet variance that is explained.

        For one observation it is NaN, with a warning.
        """
        fitted = self._fitted
        weights = either_weights(weights, sample_weight)
        record = Record.checked(self.space, X, y, weights, self.missing)
        data = record.observations(record.scored_rows(), fitted.time_scale, fitted.geometry)
        return r_squared(data, fitted.curve(data.times))

    def fitted_configurations(self, X: Any = None) -> Tensor:
        """Return fitted shapes in the position, orientation and units of the data.

        By default there is one for each observation, placed on it and, for shapes, of its
        centroid size. At the times ``X``, and for skipped or rejected rows, the
        placement is interpolated between the neighbouring observations of its piece.
        """
        fitted = self._fitted
        weights = to_numpy(self.weights_)
        if X is None:
            return self._as_output(fitted.placed(weights, None), fitted.record.times)
        self._query_times(X)  # For its checks and warnings.
        return self._as_output(fitted.placed(weights, time_array(X)), X)

    @property
    def residuals_(self) -> Tensor:
        """Each observation's geodesic distance from the curve; NaN for skipped rows."""
        return to_backend(self._fitted.residuals.copy())

    @property
    def cutoff_(self) -> float:
        """The frequency whose amplitude the fit halves; infinite if it halves none.

        For knots and adaptive fits it is that of a smoothing spline with the same degrees
        of freedom. Where the sampling rate or the weights vary, it holds for their mean.
        """
        fitted = self._fitted
        return fitted.cutoff(self.df_) / fitted.time_scale.span

    @property
    def breaks_(self) -> Array:
        """The times at which the curve may jump."""
        fitted = self._fitted
        return fitted.original_times(np.array(fitted.problem.spline.breaks))

    @property
    def knots_(self) -> Array | None:
        """The times of the knots, with both ends of the span; None without knots."""
        fitted = self._fitted
        knots = fitted.problem.spline.knots
        return None if knots is None else fitted.original_times(knots)

    @property
    def _knot_parameters(self) -> int:
        """The number of parameters that the estimated times of knots count as."""
        knots = self._fitted.problem.spline.knots
        if knots is None or not isinstance(self.knots, str):
            return 0
        n_inner_knots = len(knots) - 2
        return TIME_PARAMETERS * n_inner_knots

    def _information(self, pooled: bool = False) -> dict[str, float]:
        """Return the information criteria, which are computed once."""
        fitted = self._fitted
        key = f"information, pooled={pooled}"
        if key not in self._cache:
            self._cache[key] = information_criteria(
                fitted, self.df_, pooled, self._knot_parameters
            )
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
            state["_fit"] = Fitted.restored(state["_fit"], version)
            state["_cache"] = {}
            state.setdefault("correlation_", 0.0 if state["_fit"].spectrum else np.nan)
        self.__dict__.update(_LATER_OPTIONS | state)


def _stages(options: Options) -> list[Stage]:
    """Return the steps that the solver runs beside its iteration, in order."""
    weighting = Stage()  # It leaves the weights as they are.
    if options.loss == "robust":
        weighting = Robust()
    elif options.spline == "tension":
        weighting = GrossOutliers()
    stages = [weighting]
    if options.adaptive:
        stages.append(AdaptiveStage(options, weighting))
    stages.append(Diagnostics(options))
    return stages
