"""The scikit-learn estimator of a population and its subjects."""

from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.backend import to_backend
from geomstats_splines._base.checks import require
from geomstats_splines._base.estimator import TimeRegressor, pop_format
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import is_single, time_array
from geomstats_splines._base.typing import Array
from geomstats_splines._inference.subjects import small_sample_factor
from geomstats_splines._population.cohort import Cohort, Population, Study
from geomstats_splines._population.covariates import Coding, table_of
from geomstats_splines._population.learning import learn, paced, piloted
from geomstats_splines._population.pilot import charts_of
from geomstats_splines._population.prediction import curves, effect
from geomstats_splines._population.significance import p_value
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor, geodesic_score
from geomstats_splines._validation.arrays import group_codes
from geomstats_splines._validation.record import Record

_FORMAT = 1
"""The version of the pickled state."""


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
    p_values_ : dict
        For each covariate, of the hypothesis that it has no effect at any time, given the
        others. The least is 0.0001.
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
        groups : array-like, shape=[n]
            Each visit's subject. It is required.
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
        expected = 'each visit\'s subject (in cross-validation, params={"groups": ...})'
        require(groups is not None, "groups", expected, groups)
        first = getattr(self.model, "shape_model", self.model)
        require(first.max_gap is None, "max_gap", "None in a mixed model", first.max_gap)
        record = Record.checked(first.space, X, y, sample_weight, first.missing)
        subjects, labels = group_codes(groups, counted := record.weights > 0)
        repeated = np.count_nonzero(np.bincount(subjects[counted]) > 1)
        if repeated < 3:
            raise ValueError(
                f"Only {repeated} of the {len(labels)} subjects have more than one visit: "
                "too few subjects to tell them from noise, which takes 3. Check "
                + named("groups")
                + ", or fit the plain model."
            )
        table = table_of(covariates, len(subjects))[counted]
        coding = Coding.of(table, subjects[counted], labels)
        columns = np.zeros((len(subjects), len(coding.centre)))
        columns[counted] = coding.columns(table)
        by_subject = pd.DataFrame(columns[counted]).groupby(subjects[counted])
        typical, varies = by_subject.mean().to_numpy(), (by_subject.nunique() > 1).any()
        between = np.c_[np.ones(len(labels)), typical[:, ~varies.to_numpy(bool)]]
        if (freedom := len(labels) - between.shape[1]) < 2:
            raise ValueError(
                f"{len(labels)} are too few subjects to tell them from the covariates "
                f"{list(table)}. Leave some out, or merge categories."
            )

        pilot, cohort = piloted(self.model, record, subjects, columns, record.times)
        times = cohort.visits.times
        coding.check_distinct(
            cohort.visits.covariates, cohort.charts[0].basis(times)(times)
        )
        # The tests leave out the pace, which would hide a covariate's effect on timing.
        if not self.pace or not table.empty:
            population = learn(cohort)
        p_values = {name: p_value(cohort.parts, coding.owned_by(name)) for name in table}
        if self.pace and first.period is None:
            pilot, cohort, population = paced(self.model, record, cohort, between)
        elif self.pace:
            population = learn(cohort, between)

        self.__dict__.pop("_subjects", None)
        self._pilot, self.subjects_, self.p_values_ = pilot, labels, p_values
        self.categories_ = {k: list(v) for k, v in coding.categories.items() if v}
        self._charts, self._population, self._coding = cohort.charts, population, coding
        self._study, self._pace, self._typical = cohort.study, cohort.pace, typical
        # Directions lend each other their variances, which at least doubles what is known.
        self._widening = small_sample_factor(freedom * min(cohort.data.geometry.dim, 2))
        return self

    @cached_property
    def _subjects(self) -> Cohort:
        check_is_fitted(self)
        record = self._charts[0].view.record
        cohort = Cohort(self._charts, record, self._study, self._population.middle)
        return cohort.condition(self._population, self._pace)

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
        cohort, count = self._subjects, len(time_array(X))
        subjects = np.full(count, -1)
        if groups is not None:
            listed = [groups] * count if np.ndim(groups) == 0 else groups
            codes, labels = group_codes(listed, np.ones(count, dtype=bool))
            subjects = pd.Index(self.subjects_).get_indexer(labels)[codes]
        columns = np.pad(self._typical, [(0, 1), (0, 0)])[subjects]
        columns, own = self._columns(covariates, columns), groups is not None
        return self._returned(X, *curves(cohort, X, subjects, columns, return_std, own))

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
        cohort, coding = self._subjects, self._coding
        steps = np.diag(1 / coding.scale)[coding.owned_by(name)]
        found = [effect(cohort, X, step, return_std) for step in steps]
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
        return SubjectCurve(self, X, y, covariates)

    def score(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the geodesic R² of `predict`."""
        check_is_fitted(self)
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
        record = Record.checked(chart.pilot.space, X, y, None, chart.pilot.missing)
        if not record.weights.any():
            raise ValueError("A new subject needs a visit. Without one, use predict.")
        table = table_of(covariates, len(record.times))
        self._arguments = record.times, record.points, table.to_dict("list")
        self._columns = model._columns(table, record.times)
        subjects = np.zeros(len(record.times), dtype=int)
        study = Study(record.times, subjects, self._columns, record.weights)
        cohort = Cohort(model._charts, record, study, model._population.middle)
        self._cohort = cohort.condition(model._population)

    def __reduce__(self) -> tuple[Any, ...]:
        """Store no private class."""
        return MixedSplineRegressor.curve_for, (self._model, *self._arguments)

    def predict(self, X: Any, covariates: Any = None, return_std: bool = False) -> Any:
        """Return the curve, as `MixedSplineRegressor.predict` does for a known subject."""
        subjects, model = np.zeros(len(time_array(X)), dtype=int), self._model
        columns = model._columns(covariates, self._columns.mean(axis=0)[None][subjects])
        return model._returned(
            X, *curves(self._cohort, X, subjects, columns, return_std, True)
        )
