"""The mixed model as a scikit-learn estimator. The package's docstring has the model."""

import sys
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import require, warn
from geomstats_splines._base.estimator import TimeRegressor, pop_format
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import is_single, time_array
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._fit.band_noise import small_sample_factor
from geomstats_splines._fit.tube import check_level
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor, geodesic_score
from geomstats_splines._studies.mixed.anova import ANOVA_COLUMNS, anova, n_tested_functions
from geomstats_splines._studies.mixed.cohort import Cohort
from geomstats_splines._studies.mixed.covariates import Coding, covariate_table
from geomstats_splines._studies.mixed.fitting import (
    fit_pilot,
    fit_population,
    fit_with_pace,
)
from geomstats_splines._studies.mixed.pilot import charts_of
from geomstats_splines._studies.mixed.population import Population
from geomstats_splines._studies.mixed.prediction import (
    Request,
    predict_curves,
    predict_effect,
    simultaneous_radii,
)
from geomstats_splines._studies.mixed.study import (
    Study,
    checked_record,
    checked_study,
    subject_numbers,
    warn_of_mistaken_subjects,
    warn_of_pseudoreplication,
    warn_of_rare_categories,
)

_FORMAT = 2
"""The version of the pickled state. Format 1 had no `anova_`, and constant variances."""

_SCORER_MODULES = "sklearn.utils._response", "sklearn.metrics", "sklearn.model_selection"
"""The modules that call ``predict`` with the times alone."""

_MAX_POOLED_DIRECTIONS = 2
"""Variances are shrunk towards each other between directions, which at least doubles their
degrees of freedom. No more than that is counted in Student's t."""

_NO_VISITS = (
    "curve_for needs at least one observed visit. For a new subject without visits, use "
    'predict(X, groups="new", covariates=...), with any label that was not fitted. Its '
    "standard errors include the variation between subjects."
)


class MixedSplineRegressor(TimeRegressor):
    """A population's curve on a manifold, and each subject's smooth deviation from it.

    The visits are unwrapped about a pilot spline through all of them. There they follow a
    linear mixed model: a mean curve, a curve for each covariate's effect, a random curve
    for each subject, and noise. Variances and smoothing are estimated by REML, and the
    subjects' curves are best linear unbiased predictions (BLUPs).

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Its options set the kind of spline. With ``spline="geodesic"``, effects and
        deviations are straight lines too.
    pace : bool
        Whether each subject also has a shift and a rate of time; with a period, a shift.

    Attributes
    ----------
    subjects_ : array, shape=[n_subjects]
    anova_ : DataFrame
        A row for each covariate, given the others. "r2" is its share of the total
        variance. "p_value" tests for any effect, and "p_change" for an effect that changes
        with time: one that is not parallel along the mean curve. Both come from a wild
        bootstrap over subjects, and are at least 0.0001.
    p_values_ : dict
        The column "p_value" of ``anova_``.
    categories_ : dict
        For each categorical covariate its categories, in the order that `effect` uses.
    pace_ : DataFrame
        With ``pace``, each subject's "shift" and "rate". At time t it is where the
        population is at ``middle + rate * (t - middle) + shift``; ``middle`` is that of the
        study's span. Shifts are in the unit of the times, or in seconds.

    Notes
    -----
    **Random effects.** Each is a random intercept and slope, plus a smooth Gaussian
    process. Unless three subjects have several rows, deviations count as noise: a subject's
    curve is then that of its covariates, and `curve_for` is refused. With two visits each
    at the same times, a subject's own slope cannot be told from noise.

    **Bands.** Standard errors are widened so that 1.96 of them span 95% of Student's t. Its
    degrees of freedom are those between subjects, counted twice in more than one dimension.
    The variances of random effects and noise are log-linear in the subjects' covariates,
    where a slope exceeds two standard errors. So a group that varies more gets wider bands.

    **Options of the model.** ``spline``, ``knots``, ``period`` and ``missing`` apply as
    they do without subjects. ``df``, ``cutoff`` or a numeric ``smoothing`` fixes the
    degrees of freedom of the mean. Smoothing splines have at most 100 knots, and
    ``"tension"`` counts as ``"cubic"``. ``max_gap`` and ``breaks`` are refused.
    ``loss="robust"`` down-weights visits that are far from the population, even if they
    are typical of their subject. Size and shape are modelled independently.

    **Covariates.** Blanks, "NA" and the like are missing values, which are an error. So are
    labels that differ only in case, spaces or a final stop. A pandas ``Categorical`` is
    taken as it is. There may be 100 numbers and further categories in all.

    **Many dimensions.** Beyond 32 leading directions, all others share one variance. With
    far fewer subjects than dimensions, the covariances are shrunk towards a multiple of the
    identity. Bands are then too narrow for the coordinates that vary most, and too wide for
    the others.

    **Pace.** Paces are centred, within each category too, so a difference in timing between
    categories counts as that covariate's effect. To see it in ``pace_``, fit without the
    covariate. The fit tries three starts, takes about ten times as long, and can still
    misplace a subject. Where the curve is nearly straight, a shift cannot be told from a
    random intercept along it. The bands of the earliest and the latest subject can be too
    narrow, since the ends of the curve rest on them alone.

    **Cross-validation.** Use ``GroupKFold``, metadata routing and ``params={"groups": ...,
    "covariates": ...}``, with a DataFrame. Keep the default score: ``scoring=`` and
    ``cross_val_predict`` call `predict` without the covariates, and get a warning.

    Examples
    --------
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> rng, child = np.random.default_rng(0), np.repeat(np.arange(30), 3)
    >>> age, build = rng.uniform(2, 10, 90), rng.normal(0, 5, 30)
    >>> height = 55 * age**0.4 + build[child] + rng.normal(0, 0.5, 90)
    >>> model = MixedSplineRegressor(UnwrappingSplineRegressor(Euclidean(1)))
    >>> own = model.fit(age, height, child).predict(6, groups=0)
    >>> bool(abs(own[0] - (55 * 6**0.4 + build[0])) < 1)
    True
    """

    __metadata_request__fit = {"groups": True, "covariates": True}  # noqa: RUF012
    __metadata_request__predict = {"groups": True, "covariates": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True, "covariates": True}  # noqa: RUF012

    def __init__(self, model: Any, *, pace: bool = False) -> None:
        self.model = model
        self.pace = pace

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> "MixedSplineRegressor":
        """Fit the population and its subjects.

        Parameters
        ----------
        X, y
            The time and the point of each visit, as for ``model``.
        groups : array-like, shape=[n], optional
            Each visit's subject. A subject's rows at one time are replicates. With
            covariates and no groups, each row is a specimen of its own.
        covariates : DataFrame or dict of columns, optional
            A row for each visit. Columns of text, truth values or pandas' categories are
            categorical.
        sample_weight : array-like, shape=[n], optional
            The inverse variance of each visit's noise, up to a factor.
        """
        spline = self._checked_spline()
        record, missing = checked_record(spline, X, y, sample_weight)
        study, labels, coding = checked_study(record, missing, groups, covariates)
        expected = "False unless three subjects are seen at several times"
        require(study.is_longitudinal or not self.pace, "pace", expected, self.pace)

        pilot, cohort = fit_pilot(self.model, record, study, record.times)
        _check_design(coding, cohort)

        # The tests use a fit without paces, which would hide an effect on the timing.
        names = list(coding.categories)
        if names or not self.pace:
            population = fit_population(cohort)
        table = anova(cohort, [coding.columns_of(name) for name in names])
        p_column = table[:, ANOVA_COLUMNS.index("p_value")]
        p_values = dict(zip(names, p_column.tolist(), strict=True))
        warn_of_rare_categories(coding, study, p_values)
        if groups is None:
            warn_of_pseudoreplication(cohort.fits[0])

        if self.pace and spline.period is None:
            pilot, cohort, population = fit_with_pace(
                self.model, record, cohort, study.between_design
            )
        elif self.pace:
            population = fit_population(cohort, study.between_design)

        self.subjects_ = labels
        self.p_values_ = p_values
        self.categories_ = {
            name: list(categories)
            for name, categories in coding.categories.items()
            if categories
        }
        self._anova = table
        self._pilot = pilot
        self._charts = cohort.charts
        self._population = population
        self._coding = coding
        self._study = cohort.study
        self._pace = cohort.pace
        self._typical = study.subject_covariates
        n_pooled = min(cohort.data.geometry.dim, _MAX_POOLED_DIRECTIONS)
        self._widening = small_sample_factor(study.between_df * n_pooled)
        self.__dict__.pop("_cohort", None)
        return self

    def _checked_spline(self) -> UnwrappingSplineRegressor:
        """Check the parameters, and return the model or the model of its shape."""
        is_known = isinstance(self.model, UnwrappingSplineRegressor | SizedShapeRegressor)
        expected = "an UnwrappingSplineRegressor or a SizedShapeRegressor"
        require(is_known, "model", expected, self.model)
        require(isinstance(self.pace, bool | np.bool_), "pace", "True or False", self.pace)
        spline = getattr(self.model, "shape_model", self.model)
        for name in ("max_gap", "breaks"):
            value = getattr(spline, name)
            require(value is None, name, "None in a mixed model", value)
        return spline

    @cached_property
    def _cohort(self) -> Cohort:
        """The fitted subjects with their BLUPs, which are computed on first use."""
        check_is_fitted(self)
        record = self._charts[0].view.record
        cohort = Cohort(self._charts, record, self._study, self._population.middle)
        cohort.predict_subjects(self._population, self._pace)
        return cohort

    @property
    def anova_(self) -> pd.DataFrame:
        """Each covariate's share of the variance, and its two p-values."""
        check_is_fitted(self)
        if "_anova" not in vars(self):
            raise AttributeError(
                "An earlier release fitted this model. Refit it for anova_."
            )
        index = pd.Index(list(self.p_values_), name="covariate", tupleize_cols=False)
        return pd.DataFrame(self._anova.copy(), index, ANOVA_COLUMNS)

    @property
    def pace_(self) -> pd.DataFrame:
        """Each subject's shift and rate."""
        check_is_fitted(self)
        if self._population.pace_prior is None:
            raise AttributeError("Subjects have no pace_ unless fitted with pace=True.")
        shift, log_rate = self._pace[:-1].T
        span = self._charts[0].view.time_scale.span
        index = pd.Index(self.subjects_, name="subject")
        return pd.DataFrame({"shift": shift * span, "rate": np.exp(log_rate)}, index)

    def predict(
        self, X: Any, groups: Any = None, covariates: Any = None, return_std: bool = False
    ) -> Any:
        """Return the subjects' curves or, without ``groups``, the population's.

        Parameters
        ----------
        X : array-like, shape=[n]
        groups : array-like, shape=[n], optional
            Each time's subject, or one for all. A subject that was not in `fit` gets the
            population's curve, with a band that includes the variation between subjects.
            There is a warning if its label is a fitted one spelt differently, or if the
            model has covariates and none are given.
        covariates : DataFrame or dict, optional
            A row for each time, or one for all. By default a subject has the mean of its
            own, and the population the mean over subjects.
        return_std : bool
            Whether to return the standard error of each coordinate too. It is that of the
            curve, without the noise of a further visit.
        """
        request = self._request(X, groups, covariates)
        caller = sys._getframe(1).f_globals.get("__name__", "")
        is_scored = caller.startswith(_SCORER_MODULES)
        if is_scored and covariates is None and self._coding.categories:
            warn(
                "scikit-learn's scorers and cross_val_predict call predict without the "
                "covariates, so they get the population's mean. Leave out scoring, and "
                "the model's own score is used with them; or loop over the folds."
            )
        return self._as_result(X, *predict_curves(request, 0, return_std))

    def velocity(
        self, X: Any, groups: Any = None, covariates: Any = None, return_std: bool = False
    ) -> Any:
        """Return tangent vectors at `predict`, per unit of time or per second."""
        request = self._request(X, groups, covariates)
        return self._as_result(X, *predict_curves(request, 1, return_std))

    def acceleration(
        self, X: Any, groups: Any = None, covariates: Any = None, return_std: bool = False
    ) -> Any:
        """Return the covariant derivatives of `velocity`, in the same units."""
        request = self._request(X, groups, covariates)
        return self._as_result(X, *predict_curves(request, 2, return_std))

    def tube(
        self, X: Any, level: float = 0.95, *, groups: Any = None, covariates: Any = None
    ) -> Tensor:
        """Return geodesic radii about `predict` that hold the true curve at all times X.

        That is so with the probability ``level``. If the rows are of several subjects or
        covariates, it is so for all of their curves at once.
        """
        check_level(level)
        request = self._request(X, groups, covariates)
        radii = simultaneous_radii(request, level, self._study.between_df)
        return self._as_result(X, radii, None)

    def _request(
        self, X: Any, groups: Any, covariates: Any, is_scoring: bool = False
    ) -> Request:
        """Return the arguments as scaled times, subject numbers and coded columns."""
        cohort = self._cohort
        times = cohort.charts[0].view.scaled(X)
        subjects, new_labels = subject_numbers(groups, self.subjects_, len(times))
        if new_labels:
            lacks_covariates = covariates is None and bool(self._coding.categories)
            warn_of_mistaken_subjects(
                new_labels, self.subjects_, lacks_covariates, is_scoring
            )
        if covariates is None:
            # A subject has its own mean covariates. Subject -1 has the centre, which is 0.
            columns = np.pad(self._typical, [(0, 1), (0, 0)])[subjects]
        else:
            columns = self._encode(covariates, len(times))
        return Request(cohort, times, subjects, columns, of_subjects=groups is not None)

    def _mean_curve(self, X: Any, columns: Array) -> tuple[Tensor, Tensor]:
        """Return the population's curve at coded covariates, with its standard errors."""
        request = self._request(X, None, None)
        request = replace(request, covariates=request.covariates + columns)
        return self._as_result(X, *predict_curves(request, 0, with_std=True))

    def _encode(self, covariates: Any, n_rows: int) -> Array:
        """Return the user's covariates as coded columns, shape=[n_rows, n_columns]."""
        table = covariate_table(covariates, n_rows)
        if len(table.columns) and not self._coding.categories:
            raise ValueError("This model was fitted without covariates. Pass them to fit.")
        return self._coding.encode(table)

    def _as_result(
        self, X: Any, values: Array, std: Array | None, time_axis: int = 0
    ) -> Any:
        """Return values, with any standard errors widened for Student's t, as tensors."""
        if not np.isfinite(values).all():
            raise ValueError(
                "At some of these times the curve has left the space or overflows. Ask for "
                "times nearer the observations."
            )

        def to_tensor(array: Array) -> Tensor:
            return to_backend(array.squeeze(time_axis) if is_single(X) else array)

        if std is None:
            return to_tensor(values)
        return to_tensor(values), to_tensor(std * self._widening)

    def effect(self, name: Any, X: Any, return_std: bool = False) -> Any:
        """Return a covariate's effect, as tangent vectors at ``predict(X)``.

        It is that of one unit of a number, or of the second category over the first. With
        more categories there is a leading axis, for all but the first. With
        ``return_std``, also return the standard error of each coordinate.
        """
        request = self._request(X, None, None)
        unit_steps = np.diag(1 / self._coding.scale)[self._coding.columns_of(name)]
        results = [predict_effect(request, step, return_std) for step in unit_steps]
        if len(results) == 1:
            return self._as_result(X, *results[0])
        effects = np.array([effect for effect, _ in results])
        stds = np.array([std for _, std in results]) if return_std else None
        return self._as_result(X, effects, stds, time_axis=1)

    def curve_for(self, X: Any, y: Any, covariates: Any = None) -> "SubjectCurve":
        """Return the curve of a new subject from its visits, without a refit.

        The curve has ``predict(X, covariates=None, return_std=False)``. A model that has
        covariates needs them here too.
        """
        check_is_fitted(self)
        if not self._population.models[0].has_random_effects:
            raise ValueError(
                "This model saw each subject once, so it knows nothing of how a "
                "subject's visits go together. Use predict with "
                + named("covariates")
                + "."
            )
        return SubjectCurve(self, X, y, covariates)

    def score(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the geodesic R² of `predict`, without visits that lack a coordinate."""
        check_is_fitted(self)
        record, missing = checked_record(
            self._charts[0].pilot, X, y, sample_weight, self._pilot
        )
        if missing is not None:
            y = record.points
            is_complete = ~missing.reshape(len(y), -1).any(axis=1)
            sample_weight = record.weights * is_complete

        def predict(times: Any) -> Tensor:
            request = self._request(times, groups, covariates, is_scoring=True)
            return self._as_result(times, *predict_curves(request, 0, with_std=False))

        return geodesic_score(self._pilot, X, y, sample_weight, predict)

    def __getstate__(self) -> dict[str, Any]:
        """Store plain arrays, which name no private class."""
        state = dict(vars(self))
        state.pop("_charts", None)
        state.pop("_cohort", None)
        if "_population" in state:
            state["_population"] = self._population.to_state(self._charts)
            state["_coding"] = asdict(self._coding)
            state["_study"] = asdict(self._study)
        return {**state, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        self.__dict__.update(state)
        if "_population" in state:
            self._charts = charts_of(self._pilot)
            self._population = Population.from_state(state["_population"], self._charts)
            self._coding = Coding(**state["_coding"])
            self._study = Study(**state["_study"])


def _check_design(coding: Coding, cohort: Cohort) -> None:
    """Refuse or warn of covariates that are collinear with the splines of time."""
    times, columns = cohort.visits.times, cohort.visits.covariates
    basis = cohort.charts[0].basis(times)
    splines = basis(times)
    coding.check_not_collinear(columns, splines)
    n_tested = n_tested_functions(*columns.shape)
    coding.warn_of_interactions_with_time(columns, splines[:, :n_tested])


class SubjectCurve:
    """The BLUP of a new subject's curve, from `MixedSplineRegressor.curve_for`."""

    def __init__(
        self, model: MixedSplineRegressor, X: Any, y: Any, covariates: Any
    ) -> None:
        # A shallow copy keeps this curve as it is when the model is fitted again.
        self._model = object.__new__(type(model))
        self._model.__dict__.update(vars(model))

        if not len(time_array(X)):
            raise ValueError(_NO_VISITS)
        y = [y] if is_single(X) else y
        record, missing = checked_record(model._charts[0].pilot, X, y, None, model._pilot)
        if not record.weights.any():
            raise ValueError(_NO_VISITS)
        n_visits = len(record.times)
        table = covariate_table(covariates, n_visits)
        self._columns = model._encode(table, n_visits)
        observed = record.points
        if missing is not None:
            observed = np.where(missing, np.nan, observed)
        self._arguments = record.times, observed, table.to_dict("list")

        population = model._population
        subjects = np.zeros(n_visits, dtype=int)
        study = Study(record.times, subjects, self._columns, record.weights, missing)
        self._cohort = Cohort(model._charts, record, study, population.middle, is_new=True)
        self._cohort.predict_subjects(population)

    def __reduce__(self) -> tuple[Any, ...]:
        """Store the call that made this curve, and so no private class."""
        return MixedSplineRegressor.curve_for, (self._model, *self._arguments)

    def predict(self, X: Any, covariates: Any = None, return_std: bool = False) -> Any:
        """Return the curve, as `MixedSplineRegressor.predict` does for a known subject."""
        model = self._model
        n_times = len(time_array(X))
        if covariates is None:
            columns = np.tile(self._columns.mean(axis=0), (n_times, 1))
        else:
            columns = model._encode(covariates, n_times)
        times = model._charts[0].view.scaled(X)
        subjects = np.zeros(n_times, dtype=int)
        request = Request(self._cohort, times, subjects, columns, of_subjects=True)
        return model._as_result(X, *predict_curves(request, 0, return_std))
