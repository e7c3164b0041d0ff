"""The scikit-learn estimator of a population and its subjects."""

import sys
from dataclasses import asdict, replace
from functools import cached_property, partial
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
from geomstats_splines._studies.mixed.cohort import Cohort, Population
from geomstats_splines._studies.mixed.learning import learn, paced, piloted
from geomstats_splines._studies.mixed.pilot import charts_of
from geomstats_splines._studies.mixed.prediction import Request, curves, effect, tube
from geomstats_splines._studies.mixed.significance import COLUMNS, anova, tested_count
from geomstats_splines._studies.mixed.study import (
    Coding,
    Study,
    checked_record,
    checked_study,
    subject_numbers,
    table_of,
    warn_of_rare_categories,
    warn_of_replicates,
)

_FORMAT = 2
"""The version of the pickled state. Format 1 had no `anova_`, and constant variances."""
_SCORERS = "sklearn.utils._response", "sklearn.metrics", "sklearn.model_selection"
"""The modules that call ``predict`` with the times alone."""


class MixedSplineRegressor(TimeRegressor):
    """A population's curve on a manifold, and each subject's smooth deviation from it.

    The visits are unwrapped about a plain fit of all of them. There a linear mixed model
    learns how subjects differ, in which directions and how smoothly, and how much is noise.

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
        with time: one that is not parallel along the mean curve. The least is 0.0001.
    p_values_ : dict
        The column "p_value" of ``anova_``.
    categories_ : dict
        For each categorical covariate its categories, in the order that `effect` uses.
    pace_ : DataFrame
        With ``pace``, each subject's "shift" and "rate". At time t it is where the
        population is at ``middle + rate * (t - middle) + shift``; ``middle`` is that of the
        study's span. Shifts are in the unit of the times, or in seconds.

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
        known = isinstance(self.model, UnwrappingSplineRegressor | SizedShapeRegressor)
        expected = "an UnwrappingSplineRegressor or a SizedShapeRegressor"
        require(known, "model", expected, self.model)
        require(isinstance(self.pace, bool | np.bool_), "pace", "True or False", self.pace)
        first = getattr(self.model, "shape_model", self.model)
        for name in ("max_gap", "breaks"):
            value = getattr(first, name)
            require(value is None, name, "None in a mixed model", value)
        record, missing = checked_record(first, X, y, sample_weight)
        study, labels, coding = checked_study(record, missing, groups, covariates)
        expected = "False unless three subjects are seen at several times"
        require(study.is_longitudinal or not self.pace, "pace", expected, self.pace)

        pilot, cohort = piloted(self.model, record, study, record.times)
        visits, names = cohort.visits, list(coding.categories)
        functions = cohort.charts[0].basis(visits.times)(visits.times)
        coding.check_distinct(visits.covariates, functions)
        count = tested_count(len(functions), len(coding.centre))
        coding.warn_of_products(visits.covariates, functions[:, :count])
        # The tests leave out the pace, which would hide a covariate's effect on timing.
        if not self.pace or names:
            population = learn(cohort)
        table = anova(cohort, [coding.owned_by(name) for name in names])
        p_values = dict(zip(names, table[:, 1].tolist(), strict=True))
        warn_of_rare_categories(coding, study, p_values)
        if groups is None:
            warn_of_replicates(cohort.parts[0])
        if self.pace and first.period is None:
            pilot, cohort, population = paced(self.model, record, cohort, study.between)
        elif self.pace:
            population = learn(cohort, study.between)

        self.__dict__.pop("_subjects", None)
        self._pilot, self.subjects_ = pilot, labels
        self._anova, self.p_values_ = table, p_values
        self.categories_ = {k: list(v) for k, v in coding.categories.items() if v}
        self._charts, self._population, self._coding = cohort.charts, population, coding
        self._study, self._pace, self._typical = cohort.study, cohort.pace, study.typical
        # Directions lend each other their variances, which at least doubles what is known.
        freedom = study.freedom * min(cohort.data.geometry.dim, 2)
        self._widening = small_sample_factor(freedom)
        return self

    @cached_property
    def _subjects(self) -> Cohort:
        check_is_fitted(self)
        record = self._charts[0].view.record
        cohort = Cohort(self._charts, record, self._study, self._population.middle)
        return cohort.condition(self._population, self._pace)

    @property
    def anova_(self) -> pd.DataFrame:
        """Each covariate's share of the variance, and its two p-values."""
        check_is_fitted(self)
        if "_anova" not in vars(self):
            raise AttributeError(
                "An earlier release fitted this model. Refit it for anova_."
            )
        index = pd.Index(list(self.p_values_), name="covariate", tupleize_cols=False)
        return pd.DataFrame(self._anova.copy(), index, COLUMNS)

    @property
    def pace_(self) -> pd.DataFrame:
        """Each subject's shift and rate."""
        check_is_fitted(self)
        if self._population.prior is None:
            raise AttributeError("Subjects have no pace_ unless fitted with pace=True.")
        (shift, log_rate), span = self._pace[:-1].T, self._charts[0].view.clock.span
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
            population's curve, with a band that holds such subjects.
        covariates : DataFrame or dict, optional
            A row for each time, or one for all. By default a subject has the mean of its
            own, and the population the mean over subjects.
        return_std : bool
            Whether to return the standard error of each coordinate too. It is that of the
            curve, without the noise of a further visit.
        """
        request = self._request(X, groups, covariates)
        is_scored = sys._getframe(1).f_globals.get("__name__", "").startswith(_SCORERS)
        if is_scored and covariates is None and self._coding.categories:
            warn(
                "scikit-learn's scorers and cross_val_predict call predict without the "
                "covariates, so they get the population's mean. Leave out scoring, and "
                "the model's own score is used with them; or loop over the folds."
            )
        return self._returned(X, *curves(request, 0, return_std))

    def velocity(
        self, X: Any, groups: Any = None, covariates: Any = None, return_std: bool = False
    ) -> Any:
        """Return tangent vectors at `predict`, per unit of time or per second."""
        request = self._request(X, groups, covariates)
        return self._returned(X, *curves(request, 1, return_std))

    def acceleration(
        self, X: Any, groups: Any = None, covariates: Any = None, return_std: bool = False
    ) -> Any:
        """Return the covariant derivatives of `velocity`, in the same units."""
        request = self._request(X, groups, covariates)
        return self._returned(X, *curves(request, 2, return_std))

    def tube(
        self, X: Any, level: float = 0.95, *, groups: Any = None, covariates: Any = None
    ) -> Tensor:
        """Return geodesic radii about `predict` that hold the true curve at all times X.

        That is so with the probability ``level``. If the rows are of several subjects or
        covariates, it is so for all of their curves at once.
        """
        check_level(level)
        radii = tube(self._request(X, groups, covariates), level, self._study.freedom)
        return self._returned(X, radii, None)

    def _request(self, X: Any, groups: Any, covariates: Any) -> Request:
        cohort = self._subjects
        times = cohort.charts[0].view.scaled(X)
        subjects = subject_numbers(groups, self.subjects_, len(times))
        columns = np.pad(self._typical, [(0, 1), (0, 0)])[subjects]
        columns = self._columns(covariates, columns)
        return Request(cohort, times, subjects, columns, own=groups is not None)

    def _mean_curve(self, X: Any, columns: Array) -> tuple[Tensor, Tensor]:
        """Return the curve of coded covariates, with its standard errors."""
        request = self._request(X, None, None)
        request = replace(request, covariates=request.covariates + columns)
        return self._returned(X, *curves(request, 0, True))

    def _columns(self, covariates: Any, default: Array) -> Array:
        if covariates is None:
            return default
        table = table_of(covariates, len(default))
        if len(table.columns) and not self._coding.categories:
            raise ValueError("This model was fitted without covariates. Pass them to fit.")
        return self._coding.columns(table)

    def _returned(self, X: Any, values: Array, std: Array | None, axis: int = 0) -> Any:
        if not np.isfinite(values).all():
            raise ValueError(
                "At some of these times the curve has left the space or overflows. Ask for "
                "times nearer the observations."
            )
        found = [values] if std is None else [values, std * self._widening]
        found = [to_backend(each.squeeze(axis) if is_single(X) else each) for each in found]
        return found[0] if std is None else tuple(found)

    def effect(self, name: Any, X: Any, return_std: bool = False) -> Any:
        """Return a covariate's effect, as tangent vectors at ``predict(X)``.

        It is that of one unit of a number, or of the second category over the first. With
        more categories there is a leading axis, for all but the first. With
        ``return_std``, also return the standard error of each coordinate.
        """
        request, coding = self._request(X, None, None), self._coding
        steps = np.diag(1 / coding.scale)[coding.owned_by(name)]
        found = [effect(request, step, return_std) for step in steps]
        if len(found) == 1:
            return self._returned(X, *found[0])
        effects, std = map(np.array, zip(*found, strict=True))
        return self._returned(X, effects, std if return_std else None, axis=1)

    def curve_for(self, X: Any, y: Any, covariates: Any = None) -> "SubjectCurve":
        """Return the curve of a new subject from its visits, without a refit.

        The curve has ``predict(X, covariates=None, return_std=False)``. A model that has
        covariates needs them here too.
        """
        check_is_fitted(self)
        if not self._population.models[0].has_deviations:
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
            sample_weight = record.weights * ~missing.reshape(len(y), -1).any(axis=1)
        predict = partial(self.predict, groups=groups, covariates=covariates)
        return geodesic_score(self._pilot, X, y, sample_weight, predict)

    def __getstate__(self) -> dict[str, Any]:
        """Store plain arrays, which name no private class."""
        state = {k: v for k, v in vars(self).items() if k not in ("_charts", "_subjects")}
        if "_population" in state:
            state["_population"] = self._population.stored(self._charts)
            state["_coding"], state["_study"] = asdict(self._coding), asdict(self._study)
        return {**state, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        self.__dict__.update(state)
        if stored := state.get("_population"):
            self._charts, self._coding = charts_of(self._pilot), Coding(**state["_coding"])
            self._population = Population.restored(stored, self._charts)
            self._study = Study(**state["_study"])


class SubjectCurve:
    """A new subject's curve, from `MixedSplineRegressor.curve_for`."""

    def __init__(
        self, model: MixedSplineRegressor, X: Any, y: Any, covariates: Any
    ) -> None:
        # A copy keeps this curve as it is when the model is fitted again.
        self._model = object.__new__(type(model))
        self._model.__dict__.update(vars(model))
        chart, y = model._charts[0], [y] if is_single(X) else y
        record, missing = checked_record(chart.pilot, X, y, None, model._pilot)
        if not record.weights.any():
            raise ValueError("A new subject needs a visit. Without one, use predict.")
        table = table_of(covariates, len(record.times))
        points = (
            record.points if missing is None else np.where(missing, np.nan, record.points)
        )
        self._arguments = record.times, points, table.to_dict("list")
        self._columns = model._columns(table, record.times)
        subjects = np.zeros(len(record.times), dtype=int)
        study = Study(record.times, subjects, self._columns, record.weights, missing)
        cohort = Cohort(model._charts, record, study, model._population.middle, is_new=True)
        self._cohort = cohort.condition(model._population)

    def __reduce__(self) -> tuple[Any, ...]:
        """Store no private class."""
        return MixedSplineRegressor.curve_for, (self._model, *self._arguments)

    def predict(self, X: Any, covariates: Any = None, return_std: bool = False) -> Any:
        """Return the curve, as `MixedSplineRegressor.predict` does for a known subject."""
        subjects, model = np.zeros(len(time_array(X)), dtype=int), self._model
        columns = model._columns(covariates, self._columns.mean(axis=0)[None][subjects])
        times = model._charts[0].view.scaled(X)
        request = Request(self._cohort, times, subjects, columns, own=True)
        return model._returned(X, *curves(request, 0, return_std))
