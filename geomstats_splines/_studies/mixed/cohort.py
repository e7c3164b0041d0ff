"""A set of subjects: their unwrapped visits, their fits in each chart, and their paces.

A subject's *pace* is a shift and a rate of time. At time t the subject is where the
population is at the *stage*::

    stage = middle + rate * (t - middle) + shift,    (shift, log rate) ~ N(0, prior)

With a period there is only a shift. The paces are nonlinear random effects. They are
estimated by their posterior modes, about which the model is linearised for their errors, as
in Lindstrom and Bates (1990).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record
from geomstats_splines._studies.mixed.blup import LinearMixedModel, MixedFit, Visits
from geomstats_splines._studies.mixed.missing import MissingDirections
from geomstats_splines._studies.mixed.pilot import PilotChart, log_sizes
from geomstats_splines._studies.mixed.population import Population
from geomstats_splines._studies.mixed.study import Study

MAX_ITER = 30
"""Of the iterations that fit a population, or a new subject."""

_TOLERANCE = 0.005
"""The root mean square change in the fitted values, over the noise's standard deviation,
at which the iterations stop. It is far below any standard error."""

MAX_PACE_STEP = np.array([0.1, 0.2])
"""The longest step of a shift, as a share of the span, and of a log rate. These are also
their standard deviations in the initial prior. The values are a judgement."""


class Cohort:
    """The visits of some subjects, about a pilot.

    Parameters
    ----------
    charts : list of PilotChart
    record : Record
        The points of the visits.
    study : Study
        Their times, subjects, covariates and weights.
    middle : float
        The scaled time about which a rate stretches time.
    is_new : bool
        Whether these subjects had no part in fitting the population.

    Attributes
    ----------
    data : Observations
        The visits that count, in order of time.
    visits : Visits
        The same rows, at the subjects' own times and not at their stages.
    fits : list of MixedFit
        One for each chart, from `solve`.
    pace : array, shape=[n_subjects + 1, 2]
        The shifts and the log rates.
    pace_error_roots : array, shape=[n_subjects + 1, 2, 2]
        The Cholesky factors of their posterior covariances, from `pace_step`.
    pace_score_errors : list of lists of arrays, shape=[n, n_scores]
        For each chart, the change in the scores that each column of those factors causes.
    """

    def __init__(
        self,
        charts: Sequence[PilotChart],
        record: Record,
        study: Study,
        middle: float,
        is_new: bool = False,
    ) -> None:
        self.charts = charts
        self.study = study
        self.middle = middle

        view = charts[0].view
        record = replace(record, times=study.times)
        counted = np.flatnonzero(record.weights)
        self.data = record.observations(counted, view.time_scale, view.geometry)
        self.has_hidden_landmarks = not self.data.seen.all()
        rows = self.data.rows
        self._configurations = record.points[rows] if len(charts) > 1 else None
        weights = study.weights[rows] / study.weights[rows].mean()
        self.visits = Visits(
            self.data.times, study.subjects[rows], study.columns[rows], weights, is_new
        )

        n_subjects = study.subjects.max() + 1
        self.pace = np.zeros((n_subjects + 1, 2))
        self.pace_score_errors: list[list[Array]] = []
        self.fits: list[MixedFit] = []
        self._fitted_values: list[Array] = []

    def _from_middle(self, times: Array) -> Array:
        """Return what a rate multiplies, which is nothing if there is a period."""
        if self.charts[0].view.time_scale.periodic:
            return np.zeros(len(times))
        return times - self.middle

    def stages(self, times: Array, subjects: Array) -> Array:
        """Return the population's times that correspond to these times of subjects."""
        shift, log_rate = self.pace[subjects].T
        return times + np.expm1(log_rate) * self._from_middle(times) + shift

    def stage_gradients(self, times: Array, subjects: Array) -> Array:
        """Return the derivatives of `stages` in the shift and the log rate, as columns."""
        _, log_rate = self.pace[subjects].T
        return np.c_[np.ones(len(times)), np.exp(log_rate) * self._from_middle(times)]

    def unwrap(self) -> tuple[Visits, list[Array]]:
        """Return the visits at their stages, and their coordinates in each chart.

        Hidden landmarks are taken from the last fitted values, or at first from the pilot.
        """
        chart = self.charts[0]
        stages = self.stages(self.visits.times, self.visits.subjects)
        if self.has_hidden_landmarks and self._fitted_values:
            fitted_points = chart.wrap(stages, self._fitted_values[0])
        else:
            fitted_points = chart.pilot_points(stages)
        coordinates = [chart.unwrap(self.data.whole(fitted_points), stages)]
        if self._configurations is not None:
            sizes = log_sizes(self._configurations, chart.geometry.export(fitted_points))
            coordinates.append(self.charts[1].unwrap(sizes, stages))
        return replace(self.visits, times=stages), coordinates

    @cached_property
    def _missing(self) -> MissingDirections | None:
        """The directions of the first chart in which visits were not observed."""
        chart, mask = self.charts[0], self.study.missing
        if self.has_hidden_landmarks:
            stages = self.stages(self.visits.times, self.visits.subjects)
            return MissingDirections.of_landmarks(chart, stages, self.data.seen)
        if mask is not None and mask[self.data.rows].any():
            return MissingDirections.of_entries(chart, mask[self.data.rows])
        return None

    def solve(
        self,
        models: Sequence[LinearMixedModel],
        visits: Visits,
        coordinates: Sequence[Array],
        refit: bool,
        imputes: bool = True,
    ) -> None:
        """Set `fits` to the solution of the mixed model equations in each chart."""
        missing = self._missing if imputes else None
        self.fits = [MixedFit(models[0], visits, coordinates[0], refit, missing)]
        if len(models) > 1:
            self.fits.append(MixedFit(models[1], visits, coordinates[1], refit))

    def update_fitted_values(self) -> bool:
        """Keep the fitted values of the latest fits, and tell whether they converged."""
        previous = self._fitted_values
        self._fitted_values = [fit.fitted_values() for fit in self.fits]
        if not previous:
            return False
        return all(
            np.sum(fit.to_scores(new - old) ** 2) < new.size * _TOLERANCE**2
            for fit, new, old in zip(self.fits, self._fitted_values, previous, strict=True)
        )

    def pace_step(self, prior: Array | None) -> Array:
        """Return a Gauss-Newton step towards the paces' posterior modes.

        This also sets `pace_error_roots` and `pace_score_errors`. Without a prior, subjects
        have no pace, so the step is 0 and there are no errors.
        """
        if prior is None:
            self.pace_score_errors = [[] for _ in self.fits]
            return np.zeros_like(self.pace)
        subjects = self.visits.subjects
        gradients = self.stage_gradients(self.visits.times, subjects)
        velocities = list(map(_velocity_scores, self.charts, self.fits))

        # For each subject, J' V^-1 [J, residuals], where J is the Jacobian in the pace.
        products = np.zeros((len(self.pace), 2, 3))
        for fit, velocity in zip(self.fits, velocities, strict=True):
            by_shift = velocity * gradients[:, :1]
            by_log_rate = velocity * gradients[:, 1:]
            columns = by_shift, by_log_rate, fit.residuals
            white = np.stack([fit.covariance_power(each, -0.5) for each in columns], axis=1)
            np.add.at(products, subjects, white[:, :2] @ white.swapaxes(1, 2))
        information, likelihood_gradient = products[..., :2], products[..., 2]

        prior_precision = np.linalg.inv(prior)
        covariances = np.linalg.inv(information + prior_precision)
        self.pace_error_roots = np.linalg.cholesky(covariances)
        stage_errors = np.einsum("na,nab->bn", gradients, self.pace_error_roots[subjects])
        self.pace_score_errors = [
            list(velocity * stage_errors[..., None]) for velocity in velocities
        ]

        posterior_gradient = likelihood_gradient - self.pace @ prior_precision
        step = np.einsum("sab,sb->sa", covariances, posterior_gradient)
        overshoot = np.abs(step / MAX_PACE_STEP).max(axis=1, keepdims=True)
        return step / overshoot.clip(1)

    def predict_subjects(self, population: Population, pace: Array | None = None) -> None:
        """Find the BLUPs under a fitted population, and the paces unless they are given."""
        estimates_pace = pace is None and population.pace_prior is not None
        if pace is not None:
            self.pace = pace
        is_linear = not (estimates_pace or self.has_hidden_landmarks)
        for iteration in range(1, MAX_ITER + 1):
            visits, coordinates = self.unwrap()
            self.solve(population.models, visits, coordinates, False, population.imputes)
            step = self.pace_step(population.pace_prior)
            if is_linear or self.update_fitted_values() or iteration == MAX_ITER:
                return
            if estimates_pace:
                self.pace = self.pace + step


def _velocity_scores(chart: PilotChart, fit: MixedFit) -> Array:
    """Return the population's velocity at the stage of each visit, as scores."""
    velocity = fit.model.fixed_part(fit.visits.times, fit.visits.covariates, derivative=1)
    return fit.to_scores(chart.drift + velocity)
