"""The iteration that fits the mixed model.

After the pilot has been fitted, each iteration takes these steps:

1. Solve for the fixed effects and the BLUPs, and stop if the fitted values have converged.
2. Update the variances and the penalties by one step of REML.
3. If subjects have paces, move each by a Gauss-Newton step, and update their prior by EM.
4. Unwrap the visits again, if their stages or their hidden landmarks have moved.

The likelihood of the paces has local optima. So `fit_with_pace` tries several starts, and
keeps the fit with the best generalised cross-validation (GCV) score.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record
from geomstats_splines._smoothing.harm import SeriesWarning
from geomstats_splines._studies.mixed.basis import Basis
from geomstats_splines._studies.mixed.blup import LinearMixedModel, MixedFit, Visits
from geomstats_splines._studies.mixed.cohort import MAX_ITER, MAX_PACE_STEP, Cohort
from geomstats_splines._studies.mixed.pilot import PilotChart, charts_of
from geomstats_splines._studies.mixed.population import Population
from geomstats_splines._studies.mixed.random_effects import INITIAL_KERNEL, INTERCEPT_KERNEL
from geomstats_splines._studies.mixed.reml import reml_step
from geomstats_splines._studies.mixed.study import MIN_REPEATED_SUBJECTS, Study
from geomstats_splines._studies.mixed.variance_components import (
    INITIAL_CORRELATION,
    VarianceComponents,
    VarianceFunction,
)

_MIN_ITER = 4
"""The fitted values may stand still before the variances have left their start."""

_SAME_SUBJECT_SHARE = 0.2
"""If more of the neighbours in time are visits of one subject, the pilot's cross-validation
leaves out whole subjects. That costs ten times as much. The share is a judgement."""

_JITTER = 1e-7
"""Noise that is added to the coordinates, relative to their spread. It keeps the likelihood
finite if a coordinate never varies."""

_MIN_INTERCEPT_RATIO = 1e-9
"""Keeps a random intercept in the model when replicates are uncorrelated."""

_ALIGNMENT_SCHEDULES = [
    np.geomspace(first, last, num=8) for first, last in ((0.25, 0.6), (0.5, 0.7), (1, 1))
]
"""The mean's share of the pilot's degrees of freedom, in each iteration that first aligns
the subjects. A flexible mean bends to meet subjects that are out of step, and an
oversmoothed one misplaces them where the curve is fast. Either may end in a local optimum,
so three schedules are tried. Their values are a judgement."""

_MIN_ALIGNMENT_DF = 4
"""In those iterations the mean keeps the degrees of freedom of a cubic polynomial."""

_MIN_RESIDUAL_SHARE, _TINY = 1e-9, 1e-300
"""Keep the GCV score finite for a mean that interpolates."""


def fit_pilot(model: Any, record: Record, study: Study, times: Array) -> tuple[Any, Cohort]:
    """Fit a clone of the model to all visits, placed at these times.

    Return that pilot, and the subjects about it. Their weights include its robust weights.
    """
    subjects = study.subjects
    in_time_order = subjects[np.argsort(times, kind="stable")]
    same_subject_share = np.mean(np.diff(in_time_order[in_time_order >= 0]) == 0)
    smoothing = getattr(model, "shape_model", model).smoothing
    cross_validates = smoothing in ("loo", "auto", "refit")
    by_subject = cross_validates and same_subject_share > _SAME_SUBJECT_SHARE
    groups = subjects if by_subject else None
    with warnings.catch_warnings():
        # The visits are not one series, and the mixed model smooths them anew.
        warnings.simplefilter("ignore", SeriesWarning)
        pilot = clone(model).fit(times, record.points, record.weights, groups)

    charts = charts_of(pilot)
    robust_factors = np.ones((len(charts), len(subjects)))
    for factors, chart in zip(robust_factors, charts, strict=True):
        factors[chart.view.data.rows] = chart.view.robust_factors
    study = replace(study, weights=record.weights * robust_factors.min(axis=0))
    scaled_times = charts[0].view.scaled(record.times[subjects >= 0])
    middle = (scaled_times.min() + scaled_times.max()) / 2
    return pilot, Cohort(charts, record, study, middle)


def fit_population(
    cohort: Cohort, pace_design: Array | None = None, schedule: Array | None = None
) -> Population:
    """Fit the mixed model, and leave the subjects' fits and paces in the cohort.

    Parameters
    ----------
    cohort : Cohort
    pace_design : array, shape=[n_subjects, n_columns], optional
        If given, each subject has a pace. The paces are kept orthogonal to these columns,
        so that the fixed effects hold all that is systematic.
    schedule : array, optional
        If given, only the paces are estimated, in one iteration for each entry. The entry
        is the mean's share of the pilot's degrees of freedom.
    """
    charts = cohort.charts
    visits, coordinates = cohort.unwrap()
    pace_prior = None if pace_design is None else np.diag(MAX_PACE_STEP**2)
    models = [
        _initial_model(chart, visits, values, cohort.study)
        for chart, values in zip(charts, coordinates, strict=True)
    ]
    jitters = _jitters(models, coordinates)

    max_iter = MAX_ITER if schedule is None else len(schedule)
    for iteration in range(1, max_iter + 1):
        if schedule is not None:
            _set_df(models, charts, schedule[iteration - 1], len(visits.times))
        jittered = list(map(np.add, coordinates, jitters))
        cohort.solve(models, visits, jittered, refit=True)
        has_converged = cohort.update_fitted_values()
        may_stop = schedule is None and iteration >= _MIN_ITER
        if (has_converged and may_stop) or iteration == max_iter:
            break

        step = cohort.pace_step(pace_prior)
        if schedule is None:
            by_chart = zip(cohort.fits, cohort.pace_score_errors, charts, strict=True)
            models = [
                reml_step(fit, pace_errors, chart.min_std)
                for fit, pace_errors, chart in by_chart
            ]
        if pace_design is not None:
            pace_prior = _update_paces(cohort, step, pace_design)
            visits, coordinates = cohort.unwrap()
            # The splines must reach over the new stages.
            models = [
                replace(model, basis=chart.basis(visits.times))
                for model, chart in zip(models, charts, strict=True)
            ]
        elif cohort.has_hidden_landmarks:
            visits, coordinates = cohort.unwrap()

    models = [fit.model for fit in cohort.fits]
    study = cohort.study
    if not study.is_longitudinal and study.n_repeated >= MIN_REPEATED_SUBJECTS:
        models = [_as_random_intercepts(model) for model in models]
    return Population(models, pace_prior, cohort.middle)


def _initial_model(
    chart: PilotChart, visits: Visits, coordinates: Array, study: Study
) -> LinearMixedModel:
    """Return the start of REML, which is as smooth as the pilot and has no coefficients."""
    basis = chart.basis(visits.times)
    n_visits, n_columns = visits.covariates.shape
    residuals = coordinates - chart.unrolled_pilot(visits.times)
    components = VarianceComponents.initial(residuals, chart.min_std)
    n_classes = len(components.ratios)
    if not study.is_longitudinal:
        components = replace(components, ratios=np.zeros(n_classes))
    smoothing = _smoothing_for_df(basis, chart.pilot.df_, n_visits)
    return LinearMixedModel(
        basis,
        chart.fixed_df,
        components,
        INITIAL_KERNEL,
        smoothing=np.full((n_classes, 1 + n_columns), smoothing),
        coefficients=np.zeros(0),
        coefficient_covariance=np.zeros(0),
        effect_factor=VarianceFunction.constant(n_columns),
        noise_factor=VarianceFunction.constant(n_columns),
        replicate_correlation=INITIAL_CORRELATION,
    )


def _jitters(models: Sequence[LinearMixedModel], coordinates: list[Array]) -> list[Array]:
    """Return a trace of seeded noise for the coordinates in each chart."""
    rng = np.random.RandomState(0)
    return [
        rng.normal(0, _JITTER * model.components.remainder_std, values.shape)
        for model, values in zip(models, coordinates, strict=True)
    ]


def _smoothing_for_df(basis: Basis, df: float, n_visits: int) -> float:
    """Return the lambda that shrinks the first spline beyond ``df`` to one half."""
    halved = min(int(df) + 1, basis.size - 1)
    return n_visits / (basis.roughness[halved] or 1)


def _set_df(
    models: Sequence[LinearMixedModel],
    charts: Sequence[PilotChart],
    share: float,
    n_visits: int,
) -> None:
    """Set each model's penalties for about this share of its pilot's degrees of freedom."""
    for model, chart in zip(models, charts, strict=True):
        pilot_df = chart.pilot.df_
        df = max(share * pilot_df, min(pilot_df, _MIN_ALIGNMENT_DF))
        model.smoothing[:] = _smoothing_for_df(model.basis, df, n_visits)


def _update_paces(cohort: Cohort, step: Array, pace_design: Array) -> Array:
    """Move and centre the paces, and return the EM estimate of their prior covariance."""
    pace = (cohort.pace + step)[:-1]
    pace -= pace_design @ np.linalg.lstsq(pace_design, pace, rcond=None)[0]
    cohort.pace[:-1] = pace
    roots = cohort.pace_error_roots[:-1]
    posterior_covariances = np.einsum("sab,scb->ac", roots, roots)
    return (pace.T @ pace + posterior_covariances) / len(pace)


def _as_random_intercepts(model: LinearMixedModel) -> LinearMixedModel:
    """Reparametrise the model of specimens that have replicates, but only one time.

    Correlated noise in replicates is equivalent to a random intercept plus independent
    noise. In that form each specimen gets a curve of its own.
    """
    old = model.components
    independent_share = 1 - model.replicate_correlation
    ratio = max(1 / independent_share - 1, _MIN_INTERCEPT_RATIO)
    components = VarianceComponents(
        old.axes * np.sqrt(independent_share),
        old.remainder_std * np.sqrt(independent_share),
        np.full(len(old.ratios), ratio),
    )
    return replace(
        model,
        components=components,
        kernel=INTERCEPT_KERNEL,
        smoothing=model.smoothing * independent_share,
        coefficient_covariance=model.coefficient_covariance / independent_share,
        effect_factor=model.noise_factor,
        replicate_correlation=0.0,
    )


def fit_with_pace(
    model: Any, record: Record, cohort: Cohort, pace_design: Array
) -> tuple[Any, Cohort, Population]:
    """Return the pilot, the subjects and the population of the best of several starts."""
    candidates, scores = [], []
    for schedule in _ALIGNMENT_SCHEDULES:
        pilot, aligned = _fit_aligned_pilot(model, record, cohort, pace_design, schedule)
        population = fit_population(aligned, pace_design)
        candidates.append((pilot, aligned, population))
        scores.append(sum(_log_gcv(fit) for fit in aligned.fits))
    return candidates[scores.index(min(scores))]


def _fit_aligned_pilot(
    model: Any, record: Record, cohort: Cohort, pace_design: Array, schedule: Array
) -> tuple[Any, Cohort]:
    """Estimate rough paces, and fit a new pilot to the visits at their stages.

    The first pilot is blurred by the differences in timing, and this one is not.
    """
    cohort.pace = np.zeros_like(cohort.pace)
    fit_population(cohort, pace_design, schedule)
    rows = cohort.data.rows
    stages = np.zeros(len(record.times))
    stages[rows] = cohort.fits[0].visits.times

    # The new pilot must still span the study, and with it any knots that the user gave.
    earliest, latest = rows[stages[rows].argmin()], rows[stages[rows].argmax()]
    stages[earliest] = min(stages[earliest], 0)
    stages[latest] = max(stages[latest], 1)

    first, last = evenly_spaced(record.times[rows], 2)
    pilot, aligned = fit_pilot(model, record, cohort.study, first + (last - first) * stages)
    # Shifts are shares of the pilot's span, which has grown.
    aligned.pace = cohort.pace / [np.ptp(stages), 1]
    return pilot, aligned


def _log_gcv(fit: MixedFit) -> float:
    """Return the logarithm of the fixed effects' GCV score, times the dimension."""
    components, replicates = fit.model.components, fit.replicates
    df = np.average(fit.model.effective_df.sum(axis=1), weights=components.class_sizes)
    residual_share = max(1 - df / replicates.row_df.sum(), _MIN_RESIDUAL_SHARE)
    residuals = components.to_coordinates(replicates.downweight_contrasts(fit.residuals))
    gcv = np.sum(residuals**2) / residual_share**2
    return float(components.class_sizes.sum() * np.log(gcv + _TINY))
