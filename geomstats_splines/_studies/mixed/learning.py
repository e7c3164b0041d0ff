"""The rounds that fit a population.

A round unwraps the visits, fits the flat model's mean, and takes a step towards the
likeliest covariances and paces. The covariance of the paces comes from EM.

One step towards the restricted maximum likelihood (REML) of the flat model.

Each variance becomes its sum of squares over its degrees of freedom, which is MacKay's
(1992) step. The penalties are such variances too.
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
from geomstats_splines._studies.mixed.cohort import (
    LONGEST_STEP,
    MOST_ROUNDS,
    Cohort,
    Population,
)
from geomstats_splines._studies.mixed.flat import Deviations, FlatModel, Visits
from geomstats_splines._studies.mixed.kernel import CONSTANT_KERNEL, FIRST_KERNEL, Basis
from geomstats_splines._studies.mixed.pilot import PilotChart, charts_of
from geomstats_splines._studies.mixed.study import FEWEST_REPEATED, Study
from geomstats_splines._studies.mixed.variances import (
    FIRST_CORRELATION,
    Directions,
    VarianceFunction,
)

_MOST_GAIN = 1e9
"""Of a deviation's variance over the noise's. Beyond it, rounding rules the mean."""
_PRIOR_FREEDOM = 2
"""The fewest degrees of freedom for which a prior's inverse variance is well behaved."""
_IMPUTATION_DRAWS = 2
"""Few are enough, since a variance pools their squares over all that was not seen."""


def updated(part: Deviations, unsure: Sequence[Array], least: float) -> FlatModel:
    """Return the model with penalties and covariances a step nearer to REML's.

    ``unsure`` are scores whose squares are expected in addition to the residuals'.
    ``least`` is a length that is only rounding.
    """
    model, blocks, visits = part.model, part.blocks, part.visits
    directions, sizes = model.directions, model.directions.sizes
    residuals = [part.residuals, *unsure, *part.imputation_errors(_IMPUTATION_DRAWS)]
    noise, effects = [], []
    deviations = np.sqrt(np.where(blocks.variances > 0, blocks.variances, np.inf))
    for scores in residuals:
        fitted = part.shares[..., directions.classes] * blocks.rows(scores)
        noise.append(scores - blocks.visits(fitted))
        effects.append(fitted / deviations[..., None])

    rows = part.design_rows
    leverage = np.stack([np.sum(rows @ each * rows, axis=2) for each in model.errors], 2)
    own = np.sum(part.shares * (1 - (1 - part.shares) * leverage), axis=1)
    used = own.sum(axis=0) + model.freedom.sum(axis=1)
    correlation = part.replicates.correlation(
        np.hstack(noise), sizes.sum(), np.average(used, weights=sizes)
    )
    noise = [part.replicates.pooled(each) for each in noise]
    left = part.replicates.freedom.sum() - used
    stacked = np.vstack([each[blocks.variances > 0] for each in effects])
    found = directions.updated(
        (np.vstack(noise), left.clip(0.1)),
        (stacked, own.sum(axis=0).clip(1e-9)) if model.has_deviations else None,
        blocks.variances,
        least,
    )

    # Only what is constant within subjects can tell how much a subject varies.
    is_constant = np.isclose(visits.covariates, visits.typical[visits.subjects]).all(axis=0)
    typical = visits.typical * is_constant
    squares = visits.by_subject(np.sum(np.square(noise), axis=(0, 2)))
    freedom = _noise_freedom(part) * sizes.sum()
    changes = {
        "directions": found,
        "smoothing": _next_smoothing(model, found, len(part.design)),
        "replicate_correlation": correlation,
        "noise_factor": model.noise_factor.updated(typical, squares, freedom),
    }
    if model.has_deviations:
        squares = np.sum(
            np.square(effects) / directions.ratios[directions.classes], (0, 2, 3)
        )
        factor = model.deviation_factor.updated(typical, squares, own @ sizes)
        kernel = _kernel(part, residuals, found)
        # The kernel keeps a size of 1, and the ratios take the rest.
        size = kernel[:3].max()
        kernel[:3] = np.maximum(kernel[:3] - size, -8)
        ratios = np.minimum(found.ratios * np.exp(2 * size), _MOST_GAIN / len(part.design))
        found = replace(found, ratios=ratios)
        changes |= {"directions": found, "kernel": kernel, "deviation_factor": factor}
    return replace(model, **changes)  # type: ignore[arg-type]


def _noise_freedom(part: Deviations) -> Array:
    """Return what the fit leaves of each subject's rows, in a typical direction."""
    model, sizes = part.model, part.model.directions.sizes
    middle = len(sizes) // 2
    design = part.blocks.whitened(part.design, model.directions.ratios[middle], -1)
    design = part.replicates.pooled(design)
    leverage = np.sum(design @ model.errors[middle] * design, axis=1)
    shares = np.average(part.shares.sum(axis=1), axis=1, weights=sizes)
    return part.visits.by_subject(part.replicates.freedom - leverage) - shares


def _kernel(part: Deviations, residuals: Sequence[Array], found: Directions) -> Array:
    """Return the likeliest kernel in the new directions."""
    model, sizes = part.model, found.sizes
    columns = [found.scores(model.directions.flat(each)) for each in residuals]
    classes = [found.classes] * len(columns)
    # The mean's errors count as residuals too. A few classes stand for the others.
    thirds = np.split(np.arange(len(sizes)), np.arange(1, 4) * len(found.axes) // 3)
    for alike in filter(len, thirds):
        middle = alike[len(alike) // 2]
        values, vectors = np.linalg.eigh(model.errors[middle])
        columns.append(part.design @ vectors * np.sqrt(sizes[alike].sum() * values.clip(0)))
        classes.append(np.full(len(values), middle))
    pooled, freedom = part.replicates.pooled(np.hstack(columns)), part.replicates.freedom
    return part.blocks.best_kernel(model.kernel, pooled, freedom, np.hstack(classes), found)


def _next_smoothing(model: FlatModel, found: Directions, count: int) -> Array:
    """Return lambda in new directions: the degrees of freedom over the roughness.

    A curve often bends in few directions. Each has its own lambda, which is drawn towards
    the common one by a few prior degrees of freedom.
    """
    (curves, functions), rank = model.terms, len(found.axes)
    roughness, belongs = model.basis.roughness[functions], np.eye(curves[-1] + 1)[curves]
    used = model.freedom * (roughness > 0) @ belongs
    overlaps = found.scores(model.directions.axes)[:, :rank].T ** 2
    used[:rank] = overlaps @ used[:rank] / overlaps.sum(axis=1, keepdims=True)
    used *= found.sizes[:, None]
    costs, squares = np.zeros(used.shape), found.scores(model.coefficients).T ** 2
    np.add.at(costs, found.classes, squares * roughness @ belongs)
    before = np.mean(1 / model.smoothing, axis=0)
    common = (costs.sum(axis=0) + 1e-6 * before) / (used.sum(axis=0) + 1e-6)
    smoothing = (used + _PRIOR_FREEDOM) / (costs + _PRIOR_FREEDOM * common)
    if model.df is not None:
        free = np.sum(model.basis.roughness == 0)
        bends = model.freedom[:, curves == 0].sum(axis=1) - free
        ratio = (bends + 1e-4) / (max(model.df - free, 0) + 1e-4)
        smoothing[:, 0] = model.smoothing[:, 0] * ratio.clip(0.03, 30) ** 2
    # Without any penalty, functions that fall between the visits would be undetermined.
    return smoothing.clip(1e-6 * count / (model.basis.roughness[-1] or 1))


def scatter(part: Deviations) -> float:
    """Return the mean's generalised cross-validation score, as a deviance per visit."""
    model, sizes = part.model, part.model.directions.sizes
    freedom = np.average(model.freedom.sum(axis=1), weights=sizes)
    left = max(1 - freedom / part.replicates.freedom.sum(), 1e-9)
    squares = np.sum(model.directions.flat(part.replicates.pooled(part.residuals)) ** 2)
    return float(sizes.sum() * np.log(squares / left**2 + 1e-300))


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
