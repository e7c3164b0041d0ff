"""Whether a covariate has any effect, by the wild bootstrap over whole subjects.

The model without the covariate is fitted, and each subject's residuals change sign at
random (Cameron, Gelbach and Miller 2008). The statistic is the squared effect over its
sandwich variance. The fitted covariance only weighs the visits, so the level depends
little on its being right, or on groups varying alike.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from geomstats_splines._base.typing import Array
from geomstats_splines._population.flat import Deviations

_FLIPS = 9999
_MOST_FOLDS = 200
"""More subjects change sign several at a time, which keeps the cost linear."""
_TESTED = 4
"""An effect's functions of time: a level, a slope and two bends. The j-th counts 1/j."""
_REWEIGHINGS = 3
_USUAL = 4
"""Imaginary numbers of the usual size in each subject, as in Student's t of 4 degrees."""


def p_value(parts: Sequence[Deviations], columns: Array) -> float:
    """Return that of the covariate that has these columns, given as a mask."""
    effect, variance = np.sum([_quadratic_forms(part, columns) for part in parts], axis=0)
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_FLIPS + 1, len(effect)))
    signs[0] = 1
    above, below = (np.sum(signs @ form * signs, axis=1) for form in (effect, variance))
    return float(np.mean(above * below[0] >= (1 - 1e-9) * above[0] * below))


def _quadratic_forms(part: Deviations, columns: Array) -> tuple[Array, Array]:
    """Return the matrices that turn signs into the squared effect, and its variance."""
    model, visits, (curves, functions) = part.model, part.visits, part.model.terms
    design = (
        model.design(visits.times, visits.covariates) * np.sqrt(visits.weights)[:, None]
    )
    tested = np.r_[False, columns][curves]
    scores = part.residuals + design * tested @ model.directions.scores(model.coefficients)
    ratio = float(np.median(model.directions.ratios))
    design, scores = (part.blocks.whitened(each, ratio) for each in (design, scores))
    # Functions that the penalty all but removes would only cost degrees of freedom.
    matters = np.mean(np.einsum("cpp->cp", model.errors) * model.penalty, axis=0) < 0.9
    low = functions < np.clip(len(design) // (4 * (curves[-1] + 1)), 1, _TESTED)
    factors, counts = np.ones((len(design), 1)), np.bincount(visits.subjects)
    for _ in range(_REWEIGHINGS):
        # Subjects that vary more count for less, or they would pull the others' residuals.
        given, units = factors, orth(factors * design[:, ~tested & (matters | low)], 1e-9)
        residuals = given * scores - units @ (units.T @ (given * scores))
        squares = np.bincount(visits.subjects, np.sum((residuals / given) ** 2, axis=1))
        prior = _USUAL / model.directions.sizes.sum()
        spreads = (squares + prior * (np.median(squares / counts) or 1)) / (counts + prior)
        factors = spreads[visits.subjects, None] ** -0.5
    design, scores = given * design, residuals
    weights = np.zeros(units.shape[1])
    for function in np.unique(functions[low]):
        new = design[:, tested & (functions == function)]
        left, values, _ = np.linalg.svd(new - units @ (units.T @ new), full_matrices=False)
        left = left[:, values > 1e-7 * np.linalg.norm(new)]
        units = np.hstack([units, left])
        weights = np.r_[weights, np.full(left.shape[1], (1 + function) ** -0.5)]

    folds = visits.subjects % _MOST_FOLDS
    masks = [folds == fold for fold in range(folds.max() + 1)]
    pulls = np.array([units[mask].T @ scores[mask] for mask in masks])
    grams = np.array([units[mask].T @ units[mask] for mask in masks])
    target = np.diag(weights)[weights > 0]
    own = target @ pulls
    if own.any():
        # Whiten the directions, with a ridge that grows with their effective dimension.
        _, values, axes = np.linalg.svd(np.vstack(own), full_matrices=False)
        ridge = np.sum(values**2) ** 3 / np.sum(values**4) / len(masks)
        removed = (1 - (1 + values**2 / ridge) ** -0.5)[:, None] * axes
        pulls -= pulls @ axes.T @ removed

    def products(first: Array, second: Array) -> Array:
        return np.tensordot(first, second, ((1, 2), (1, 2)))

    # A fit takes up part of each subject's residuals: restore it (Bell and McCaffrey 2002).
    leverages, turns = np.linalg.eigh(grams)
    gains = np.where(leverages < 1 - 1e-9, 1 - leverages, np.inf) ** -0.5
    restored = target @ (turns * gains[:, None]) @ turns.swapaxes(1, 2)
    own, spread, overlaps = target @ pulls, restored @ pulls, restored @ grams
    refitted = np.einsum("fkp,fkq->pq", overlaps, overlaps) @ pulls
    variance = products(refitted - 2 * overlaps.swapaxes(1, 2) @ spread, pulls)
    return products(own, own), variance + np.diag(np.sum(spread**2, axis=(1, 2)))
