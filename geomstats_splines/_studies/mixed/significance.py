"""The analysis of variance: what each covariate explains, and whether that is chance.

The tests are the wild bootstrap over whole subjects. The model without the tested terms is
fitted, and each subject's residuals change sign at random (Cameron, Gelbach and Miller
2008). The statistic is the squared effect over its sandwich variance. The fitted covariance
only weighs the visits, so the level depends little on its being right, or on groups varying
alike.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from geomstats_splines._base.typing import Array
from geomstats_splines._fit.goodness import frechet_mean
from geomstats_splines._studies.mixed.cohort import Cohort
from geomstats_splines._studies.mixed.flat import Deviations

COLUMNS = ["r2", "p_value", "p_change"]

_FLIPS = 9999
_MOST_FOLDS = 200
"""More subjects change sign several at a time, which keeps the cost linear."""
_FEWEST_TESTED, _MOST_TESTED = 2, 4
"""An effect's functions of time: a level, a slope and two bends. In the test of any effect
they count 1, 1/2, 1/3 and 1/4. In that of a change, which is most often steady, the last
three count 1, 1/4 and 1/9."""
_VISITS_EACH = 4
"""For each coefficient that is tested."""
_LEAST_FREEDOM = 0.1
"""Functions that the penalty leaves less of would only cost degrees of freedom."""
_ROWS_TO_WHITEN = 3
"""For each dimension. With so many, a covariance is trusted by half."""
_HARMLESS_DIM = 4
"""In so few dimensions the flips need no correction: with one, 0.5% more nulls failed."""
_NEGLIGIBLE = 1e-7
"""The relative length of a column below which the other columns determine it."""


def tested_count(visits: int, columns: int) -> int:
    """Return how many of each effect's functions of time are tested."""
    affordable = visits // (_VISITS_EACH * (columns + 1))
    return int(np.clip(affordable, _FEWEST_TESTED, _MOST_TESTED))


def anova(cohort: Cohort, masks: Sequence[Array]) -> Array:
    """Return a row of `COLUMNS` for each covariate, given the mask of its columns."""
    if not masks:
        return np.empty((0, len(COLUMNS)))
    explained = np.sum([_explained(part, masks) for part in cohort.parts], axis=0)
    models = [
        _LinearModel(part, chart.least)
        for part, chart in zip(cohort.parts, cohort.charts, strict=True)
    ]
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_FLIPS, len(models[0].folds)))

    def p_value(mask: Array, first: int) -> float:
        forms = np.sum([model.quadratic_forms(mask, first) for model in models], axis=0)
        observed_effect, observed_variance, _ = forms.sum(axis=(1, 2))
        effects, variances = (
            np.einsum("bf,bf->b", signs @ form, signs)
            for form in (forms[0] + forms[2], forms[1])
        )
        reach = effects * observed_variance >= (1 - 1e-9) * observed_effect * variances
        return float((1 + reach.sum()) / (1 + _FLIPS))

    p_values = [[p_value(mask, 0), p_value(mask, 1)] for mask in masks]
    return np.c_[explained / (_total_variance(cohort) or np.inf), p_values]


def _total_variance(cohort: Cohort) -> float:
    """Return the visits' Fréchet variance, plus that of any log sizes."""
    weights = cohort.visits.weights
    starts = cohort.charts[0].at(cohort.visits.times, None)
    total = frechet_mean(replace(cohort.data, weights=weights), starts)[1]
    for size in cohort.parts[1:]:
        total += float(np.cov(size.flat[:, 0], aweights=weights, bias=True))
    return total


def _explained(part: Deviations, masks: Sequence[Array]) -> list[float]:
    """Return how far each covariate lowers the penalised mean square, given the others.

    This is ordinary least squares, so without a penalty these are type II sums of squares.
    """
    model, visits = part.model, part.visits
    design = model.design(model.basis(visits.times), visits.covariates)
    weighted = design.T * visits.weights
    penalty = model.penalty.min(axis=0) + 1e-13 * len(design)
    errors = np.linalg.inv(weighted @ design + np.diag(penalty))
    coefficients = errors @ (weighted @ (part.flat - part.flat.mean(axis=0)))
    found = []
    for mask in masks:
        own = np.r_[False, mask][model.terms[0]]
        pull = np.linalg.solve(errors[np.ix_(own, own)], coefficients[own])
        found.append(float(np.sum(coefficients[own] * pull) / visits.weights.sum()))
    return found


class _LinearModel:
    """The flat model as ordinary least squares, in an orthonormal basis of its design."""

    def __init__(self, part: Deviations, least: float) -> None:
        self._part, self._least, model = part, least, part.model
        curves, functions = model.terms
        self._count = tested_count(part.visits.numbers.max() + 1, curves[-1])
        kept = (functions < self._count) | (model.freedom.mean(axis=0) > _LEAST_FREEDOM)
        self._curves, self._functions = curves[kept], functions[kept]
        self._ratio = float(np.median(model.directions.ratios))
        design = part.blocks.whitened(part.design[:, kept], self._ratio)
        self._basis = orth(design, _NEGLIGIBLE)
        self._design = self._basis.T @ design
        fitted = part.design[:, kept] @ model.directions.scores(model.coefficients[kept])
        self._scores = part.blocks.whitened(part.residuals + fitted, self._ratio)

        folds = part.visits.subjects % _MOST_FOLDS
        ends = np.cumsum(np.bincount(folds))[:-1]
        self.folds = np.split(np.argsort(folds, kind="stable"), ends)
        # A fit takes up part of each subject's residuals. This restores it (Bell and
        # McCaffrey 2002).
        self._restored = np.empty(self._basis.shape)
        for rows in self.folds:
            left, values, right = np.linalg.svd(self._basis[rows], full_matrices=False)
            remaining = np.where(values**2 < 1 - 1e-9, 1 - values**2, np.inf)
            self._restored[rows] = left * (values / np.sqrt(remaining)) @ right

    def _contrasts(self, mask: Array, first: int) -> tuple[Array, Array]:
        """Return an orthonormal basis of the null model, and the weighted tested rows."""
        is_tested = np.r_[False, mask][self._curves] & (self._functions >= first)
        known = null = orth(self._design[:, ~is_tested], _NEGLIGIBLE)
        contrasts = []
        for function in range(first, self._count):
            new = self._design[:, is_tested & (self._functions == function)]
            left, values, _ = np.linalg.svd(new - known @ (known.T @ new), False)
            left = left[:, values > _NEGLIGIBLE * np.linalg.norm(new)]
            known = np.hstack([known, left])
            contrasts.append(left.T / (function if first else np.sqrt(1 + function)))
        return null, np.vstack(contrasts)

    def _residuals(self, null: Array) -> Array:
        """Return those of the null model, whitened by a power of their own covariance.

        The power falls from 1 to 0 as the dimensions outgrow the rows. So the test is
        like Hotelling's in few dimensions, whatever their units, and like Goodall's in
        many. The covariance of the full model's residuals would favour the observed signs.
        """
        part = self._part

        def left_of(scores: Array) -> Array:
            return scores - self._basis @ (null @ (null.T @ (self._basis.T @ scores)))

        residuals = left_of(self._scores)
        if part.missing:
            # What was imputed with the tested terms must be imputed again without them.
            completed = part.completed(part.blocks.whitened(residuals, self._ratio, 0.5))
            residuals = left_of(part.blocks.whitened(completed, self._ratio))
        flat = part.model.directions.flat(residuals)
        _, values, axes = np.linalg.svd(part.replicates.pooled(flat), full_matrices=False)
        crowding = _ROWS_TO_WHITEN * flat.shape[1] / part.replicates.freedom.sum()
        deviations = np.maximum(values / np.sqrt(len(flat)), self._least)
        factors = (deviations / deviations[0]) ** -(1 / (1 + crowding**2)) / deviations[0]
        return flat @ axes.T * factors

    def quadratic_forms(self, mask: Array, first: int) -> tuple[Array, Array, Array]:
        """Return the matrices that turn signs into the squared effect, and its variance.

        The effect is that of the covariate's functions of time from ``first`` on. Fitting
        the null model makes the residuals of different subjects correlate. In many
        dimensions that would swamp the flips, so a third matrix, added to the first, leaves
        only as much of it as there is in a few dimensions.
        """
        null, contrasts = self._contrasts(mask, first)
        residuals, basis = self._residuals(null), self._basis
        tested, restored = basis @ contrasts.T, self._restored @ contrasts.T

        def by_fold(left: Array, right: Array) -> Array:
            return np.array([left[rows].T @ right[rows] for rows in self.folds])

        def products(left: Array, right: Array) -> Array:
            return np.tensordot(left, right, ((1, 2), (1, 2)))

        own, dim = by_fold(tested, residuals), 1.0
        if own.any():
            # Whiten the directions, with a ridge that grows with their effective dimension.
            _, values, axes = np.linalg.svd(np.concatenate(own), full_matrices=False)
            ridge = np.sum(values**2) ** 3 / np.sum(values**4) / len(self.folds)
            removed = (1 - (1 + values**2 / ridge) ** -0.5)[:, None] * axes
            residuals, own = (each - each @ axes.T @ removed for each in (residuals, own))
            shares = values**2 / (values**2 + ridge)
            dim = shares.sum() ** 2 / np.sum(shares**2)
        pulls, overlaps = by_fold(basis, residuals), by_fold(restored, basis)
        spread = by_fold(restored, residuals)
        refitted = np.tensordot(overlaps, overlaps, ((0, 1), (0, 1))) @ pulls
        variance = products(refitted - 2 * overlaps.swapaxes(1, 2) @ spread, pulls)
        variance += np.diag(np.sum(spread**2, axis=(1, 2)))

        shared, effect = by_fold(tested, basis) @ null, products(own, own)
        absorbed = products(shared, shared)
        noise = np.trace(effect) / max(np.sum(tested**2) - np.trace(absorbed), _NEGLIGIBLE)
        np.fill_diagonal(absorbed, 0)
        return effect, variance, max(1 - np.sqrt(_HARMLESS_DIM / dim), 0) * noise * absorbed
