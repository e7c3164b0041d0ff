"""One step towards the restricted maximum likelihood (REML) of the flat model.

Each variance becomes its sum of squares over its degrees of freedom, which is MacKay's
(1992) step. The penalties are such variances too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._population.directions import Directions
from geomstats_splines._population.flat import Deviations, FlatModel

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
        "smoothing": _smoothing(model, found, len(part.design)),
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


def _smoothing(model: FlatModel, found: Directions, count: int) -> Array:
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
