"""Some subjects' visits, and what they tell of each subject's deviation and pace.

At time t a subject is at the population's stage ``middle + rate (t - middle) + shift``.
The shift and the logarithm of the rate have a normal prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record
from geomstats_splines._studies.mixed.flat import Deviations, FlatModel, Visits
from geomstats_splines._studies.mixed.kernel import Basis
from geomstats_splines._studies.mixed.missing import Missing
from geomstats_splines._studies.mixed.pilot import PilotChart, log_sizes
from geomstats_splines._studies.mixed.study import Study
from geomstats_splines._studies.mixed.variances import Directions, VarianceFunction

MOST_ROUNDS = 30
_SETTLED = 0.005
"""The change of the fitted visits in a round, over the noise, at which the rounds end."""
LONGEST_STEP = np.array([0.1, 0.2])
"""Of a shift and of a log rate. It is also their deviation in the first prior."""


@dataclass(frozen=True)
class Population:
    """A flat model for each chart: one, or those of shape and of size."""

    models: Sequence[FlatModel]
    prior: Array | None
    """The covariance of shift and log rate, if subjects have a pace."""
    middle: float
    imputes: bool = True
    """False in format 1, which took hidden landmarks from the fit as if they were seen."""

    def stored(self, charts: Sequence[PilotChart]) -> dict[str, Any]:
        """Return plain arrays. Frames may differ between machines, so they hold vectors."""
        pairs = zip(self.models, charts, strict=True)
        return asdict(replace(self, models=[_converted(m, c.lasting) for m, c in pairs]))

    @classmethod
    def restored(cls, stored: dict[str, Any], charts: Sequence[PilotChart]) -> "Population":
        """Undo `stored`."""
        models = []
        for each, chart in zip(stored["models"], charts, strict=True):
            constant = asdict(VarianceFunction.constant(each["smoothing"].shape[1] - 1))
            parts = {
                "basis": Basis(**each["basis"]),
                "directions": Directions(**each["directions"]),
            }
            for name in ("deviation_factor", "noise_factor"):
                parts[name] = VarianceFunction(**each.get(name, constant))
            model = FlatModel(**{"replicate_correlation": 0.0} | each | parts)
            models.append(_converted(model, chart.coordinates))
        return cls(models, stored["prior"], stored["middle"], stored.get("imputes", False))


def _converted(model: FlatModel, convert: Callable[[Array], Array]) -> FlatModel:
    directions = replace(model.directions, axes=convert(model.directions.axes))
    return replace(model, directions=directions, coefficients=convert(model.coefficients))


class Cohort:
    """The visits of some subjects. One more subject, numbered -1, has none.

    Attributes
    ----------
    pace, pace_errors : arrays, shape=[n_subjects + 1, 2] and [n_subjects + 1, 2, 2]
        The shifts and log rates, and the roots of their covariances.
    parts : list of Deviations
        One for each chart.
    unsure : list
        For each chart, what the pace's errors do to the visits' scores.
    """

    def __init__(
        self,
        charts: Sequence[PilotChart],
        record: Record,
        study: Study,
        middle: float,
        is_new: bool = False,
    ) -> None:
        self.charts, self.study, self.middle, view = charts, study, middle, charts[0].view
        record, rows = replace(record, times=study.times), np.flatnonzero(record.weights)
        self.data = record.observations(rows, view.clock, view.geometry)
        rows, self.has_hidden = self.data.rows, not self.data.seen.all()
        self._given = record.points[rows] if len(charts) > 1 else None
        weights = study.weights[rows] / study.weights[rows].mean()
        self.visits = Visits(
            self.data.times, study.subjects[rows], study.columns[rows], weights, is_new
        )
        self.pace = np.zeros((study.subjects.max() + 2, 2))
        self.parts: list[Deviations] = []
        self._fits: list[Array] = []

    def stages(self, times: Array, subjects: Array) -> tuple[Array, Array]:
        """Return the population's times, and their derivatives in the pace."""
        shift, log_rate = self.pace[subjects].T
        lever = (times - self.middle) * (not self.charts[0].view.clock.periodic)
        stages = times + np.expm1(log_rate) * lever + shift
        return stages, np.c_[np.ones(len(times)), np.exp(log_rate) * lever]

    def unwrapped(self) -> tuple[Visits, list[Array]]:
        """Return the visits at their stages, and their coordinates in each chart.

        Hidden landmarks are where the subject's last fit had them.
        """
        stages, first = (
            self.stages(self.visits.times, self.visits.subjects)[0],
            self.charts[0],
        )
        fit = first.at(stages, self._fits[0] if self.has_hidden and self._fits else None)
        flats = [first.unwrap(self.data.whole(fit), stages)]
        if self._given is not None:
            sizes = log_sizes(self._given, first.geometry.export(fit))
            flats.append(self.charts[1].unwrap(sizes, stages))
        return replace(self.visits, times=stages), flats

    @cached_property
    def _missing(self) -> Missing | None:
        """The directions of the first chart in which visits were not seen."""
        chart, visits = self.charts[0], self.visits
        if self.has_hidden:
            stages = self.stages(visits.times, visits.subjects)[0]
            return Missing.of_landmarks(chart, stages, self.data.seen)
        if self.study.missing is not None and self.study.missing[self.data.rows].any():
            return Missing.of_entries(chart, self.study.missing[self.data.rows])
        return None

    def deviate(
        self,
        models: Sequence[FlatModel],
        visits: Visits,
        flats: Sequence[Array],
        refit: bool,
        imputes: bool = True,
    ) -> None:
        """Find the subjects' deviations in each chart."""
        missing = [self._missing if imputes else None, None]
        self.parts = [
            Deviations(model, visits, flat, refit, unseen)
            for model, flat, unseen in zip(models, flats, missing, strict=False)
        ]

    def is_settled(self) -> bool:
        """Predict the visits, and tell whether that has changed little."""
        before, at = self._fits, self.parts[0].visits
        self._fits = [
            part.predict(part.query(part.model.basis(at.times), at.subjects, at.covariates))
            for part in self.parts
        ]
        return bool(before) and all(
            np.sum(part.scores(new - old) ** 2) < new.size * _SETTLED**2
            for part, new, old in zip(self.parts, self._fits, before, strict=True)
        )

    def pace_step(self, prior: Array | None) -> Array:
        """Return a Gauss-Newton step towards the likeliest pace, and keep its errors."""
        self.unsure: list[list[Array]] = [[] for _ in self.parts]
        if prior is None:
            return 0 * self.pace
        visits, subjects = self.parts[0].visits, self.visits.subjects
        levers = self.stages(self.visits.times, subjects)[1]
        speeds = [
            part.scores(chart.drift + part.model.velocity(visits.times, visits.covariates))
            for chart, part in zip(self.charts, self.parts, strict=True)
        ]
        products = np.zeros((len(self.pace), 2, 3))
        for part, speed in zip(self.parts, speeds, strict=True):
            columns = speed * levers[:, :1], speed * levers[:, 1:], part.residuals
            white = np.stack([part.whitened(each) for each in columns], axis=1)
            np.add.at(products, subjects, white[:, :2] @ white.swapaxes(1, 2))
        precision = np.linalg.inv(prior)
        errors = np.linalg.inv(products[..., :2] + precision)
        self.pace_errors = np.linalg.cholesky(errors)
        moves = np.einsum("na,nab->bn", levers, self.pace_errors[subjects])
        self.unsure = [[speed * move[:, None] for move in moves] for speed in speeds]
        step = np.einsum("sab,sb->sa", errors, products[..., 2] - self.pace @ precision)
        return step / np.abs(step / LONGEST_STEP).max(axis=1, keepdims=True).clip(1)

    def condition(self, population: Population, pace: Array | None = None) -> "Cohort":
        """Find the subjects' deviations from a population and, unless given, their pace."""
        moves = pace is None and population.prior is not None
        self.pace = self.pace if pace is None else pace
        for done in range(1, MOST_ROUNDS + 1):
            self.deviate(population.models, *self.unwrapped(), False, population.imputes)
            step = self.pace_step(population.prior)
            if not (moves or self.has_hidden) or self.is_settled() or done == MOST_ROUNDS:
                break
            self.pace = self.pace + moves * step
        return self
