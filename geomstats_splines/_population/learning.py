"""The rounds that fit a population.

A round unwraps the visits, fits the flat model's mean, and takes a step towards the
likeliest covariances and paces. The covariance of the paces comes from EM.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._population.basis import Basis
from geomstats_splines._population.cohort import (
    LONGEST_STEP,
    MOST_ROUNDS,
    Cohort,
    Population,
)
from geomstats_splines._population.directions import Directions
from geomstats_splines._population.flat import FlatModel, Visits
from geomstats_splines._population.kernel import CONSTANT_KERNEL, FIRST_KERNEL
from geomstats_splines._population.noise import FIRST_CORRELATION, VarianceFunction
from geomstats_splines._population.pilot import PilotChart, charts_of
from geomstats_splines._population.reml import scatter, updated
from geomstats_splines._population.study import FEWEST_REPEATED, Study
from geomstats_splines._smoothing.harm import SeriesWarning
from geomstats_splines._validation.record import Record

_STARTS = [
    np.geomspace(first, last, 8) for first, last in ((0.25, 0.6), (0.5, 0.7), (1, 1))
]
"""The mean's share of the pilot's degrees of freedom in the rounds that first align the
subjects. A supple mean bends to meet those that are out of step, and a stiff one misleads
them where the curve is quick. Either may end in a wrong optimum, so several are tried."""


def piloted(model: Any, record: Record, study: Study, stages: Array) -> tuple[Any, Cohort]:
    """Return the plain fit of visits at these times, and the visits about it.

    Leaving out whole subjects costs ten times as much as leaving out visits, and matters
    only if a visit's neighbour in time is often of the same subject.
    """
    subjects = study.subjects
    in_turn = subjects[np.argsort(stages, kind="stable")]
    by_subject = np.mean(np.diff(in_turn[in_turn >= 0]) == 0) > 0.2
    by_subject &= getattr(model, "shape_model", model).smoothing in ("loo", "auto", "refit")
    groups = subjects if by_subject else None
    with warnings.catch_warnings():
        # The visits are no single series, and the mixed model smooths them anew.
        warnings.simplefilter("ignore", SeriesWarning)
        pilot = clone(model).fit(stages, record.points, record.weights, groups)
    charts = charts_of(pilot)
    trust = np.ones((len(charts), len(subjects)))
    for factors, chart in zip(trust, charts, strict=True):
        factors[chart.view.data.rows] = chart.view.trust
    weights = record.weights * trust.min(axis=0)
    times = charts[0].view.scaled(record.times[subjects >= 0])
    study = replace(study, weights=weights)
    return pilot, Cohort(charts, record, study, (times.min() + times.max()) / 2)


def paced(
    model: Any, record: Record, cohort: Cohort, between: Array
) -> tuple[Any, Cohort, Population]:
    """Return the pilot, the subjects and the population of the best fit with a pace."""
    fits = []
    for shares in _STARTS:
        pilot, found = _aligned(model, record, cohort, between, shares)
        fits.append((pilot, found, learn(found, between)))
    return min(fits, key=lambda fit: sum(map(scatter, fit[1].parts)))


def _aligned(
    model: Any, record: Record, cohort: Cohort, between: Array, shares: Array
) -> tuple[Any, Cohort]:
    """Return `piloted` at the subjects' stages, where the pilot is no longer blurred."""
    cohort.pace = 0 * cohort.pace
    learn(cohort, between, shares)
    stages, study = np.zeros(len(record.times)), cohort.study
    stages[cohort.data.rows] = cohort.parts[0].visits.times
    # The pilot goes on spanning the study, and with it any knots.
    for end, extreme in enumerate((np.argmin, np.argmax)):
        row = cohort.data.rows[extreme(cohort.parts[0].visits.times)]
        stages[row] = max(stages[row], 1) if end else min(stages[row], 0)
    first, last = evenly_spaced(record.times[cohort.data.rows], 2)
    times = first + (last - first) * stages
    pilot, found = piloted(model, record, study, times)
    found.pace = cohort.pace / [np.ptp(stages), 1]
    return pilot, found


def _smoothing(basis: Basis, df: float, count: int) -> float:
    """Return the lambda that halves the function whose number is ``df``."""
    return count / (basis.roughness[min(int(df) + 1, len(basis.roughness) - 1)] or 1)


def _first_model(chart: PilotChart, visits: Visits, flat: Array, study: Study) -> FlatModel:
    basis, columns = chart.basis(visits.times), visits.covariates.shape[1]
    directions = Directions.alike(flat - chart.origins(visits.times), chart.least)
    if not study.is_longitudinal:
        directions = replace(directions, ratios=np.zeros(len(directions.ratios)))
    shape = len(directions.ratios), 1 + columns
    return FlatModel(
        basis,
        chart.df,
        directions,
        FIRST_KERNEL,
        smoothing=np.full(shape, _smoothing(basis, chart.pilot.df_, len(flat))),
        coefficients=np.zeros(0),
        errors=np.zeros(0),
        deviation_factor=VarianceFunction.constant(columns),
        noise_factor=VarianceFunction.constant(columns),
        replicate_correlation=FIRST_CORRELATION,
    )


def learn(
    cohort: Cohort, between: Array | None = None, shares: Array | None = None
) -> Population:
    """Fit the population.

    Given columns that tell subjects apart, each subject has a pace that is uncorrelated
    with them. The mean and the effects then hold all that is systematic. With ``shares``
    of the pilot's degrees of freedom, each is a round that only moves the paces.
    """
    charts, (visits, flats) = cohort.charts, cohort.unwrapped()
    prior = None if between is None else np.diag(LONGEST_STEP**2)
    pairs = zip(charts, flats, strict=True)
    models = [_first_model(chart, visits, flat, cohort.study) for chart, flat in pairs]
    # A trace of noise keeps the likelihood finite where a coordinate never varies.
    rng = np.random.RandomState(0)
    traces = [
        rng.normal(0, 1e-7 * m.directions.rest, f.shape)
        for m, f in zip(models, flats, strict=True)
    ]
    rough, rounds = shares is not None, MOST_ROUNDS if shares is None else len(shares)
    for done in range(1, rounds + 1):
        if shares is not None:
            for model, chart in zip(models, charts, strict=True):
                df = max(shares[done - 1] * chart.pilot.df_, min(chart.pilot.df_, 4))
                model.smoothing[:] = _smoothing(model.basis, df, len(visits.times))
        traced = [flat + trace for flat, trace in zip(flats, traces, strict=True)]
        cohort.deviate(models, visits, traced, refit=True)
        if (cohort.is_settled() and done > 3 and not rough) or done == rounds:
            break
        step = cohort.pace_step(prior)
        if not rough:
            models = [
                updated(part, unsure, chart.least)
                for part, unsure, chart in zip(
                    cohort.parts, cohort.unsure, charts, strict=True
                )
            ]
        if between is not None:
            pace, roots = (cohort.pace + step)[:-1], cohort.pace_errors[:-1]
            pace -= between @ np.linalg.lstsq(between, pace, None)[0]
            cohort.pace[:-1] = pace
            prior = (pace.T @ pace + np.einsum("sab,scb->ac", roots, roots)) / len(pace)
        if between is not None or cohort.has_hidden:
            visits, flats = cohort.unwrapped()
        if between is not None:
            bases = (chart.basis(visits.times) for chart in charts)
            models = [replace(m, basis=b) for m, b in zip(models, bases, strict=True)]
    models = [part.model for part in cohort.parts]
    if not cohort.study.is_longitudinal and cohort.study.n_repeated >= FEWEST_REPEATED:
        models = [_with_offsets(model) for model in models]
    return Population(models, prior, cohort.middle)


def _with_offsets(model: FlatModel) -> FlatModel:
    """Return the same model of specimens that are seen at one time, in other terms.

    What a specimen's replicates share becomes its lasting deviation, and the rest noise.
    """
    own, old = 1 - model.replicate_correlation, model.directions
    ratios = np.full(len(old.ratios), max(1 / own - 1, 1e-9))
    return replace(
        model,
        directions=Directions(old.axes * np.sqrt(own), old.rest * np.sqrt(own), ratios),
        kernel=CONSTANT_KERNEL,
        smoothing=model.smoothing * own,
        errors=model.errors / own,
        deviation_factor=model.noise_factor,
        replicate_correlation=0.0,
    )
