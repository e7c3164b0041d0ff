"""The analysis of variance: each covariate's share of the variance, and its two tests.

The share is a type II sum of squares, over the Fréchet variance of the visits.

The tests are a wild cluster bootstrap with the null hypothesis imposed (Cameron, Gelbach
and Miller, 2008). The model without the tested terms is fitted, and all the residuals of a
subject are multiplied by one random sign. The statistic is::

    T = |estimated effect|**2 / trace of its cluster-robust (sandwich) covariance

That covariance has the small-sample correction CR2 of Bell and McCaffrey (2002). The mixed
model's own covariance is only a working one, which weights the visits. So the level depends
little on its being right, or on groups having equal variances.

For a vector s of signs, both parts of T are quadratic forms ``s' M s``. Their matrices are
computed once, and the bootstrap needs no refit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from geomstats_splines._base.typing import Array
from geomstats_splines._fit.goodness import frechet_mean
from geomstats_splines._studies.mixed.blup import RIDGE_PER_VISIT, MixedFit
from geomstats_splines._studies.mixed.cohort import Cohort

ANOVA_COLUMNS = ["r2", "p_value", "p_change"]

_N_BOOTSTRAP = 9999
"""Draws of the signs. The least p-value is then 0.0001."""

_MAX_CLUSTERS = 200
"""Beyond this number, several subjects share a sign, which keeps the cost linear."""

_ANY_EFFECT, _CHANGE = 0, 1
"""The first basis function that each test involves. Function 0 is the constant."""

_MIN_TESTED, _MAX_TESTED = 2, 4
"""The basis functions of an effect that are tested: a level, a slope, up to two bends."""

_VISITS_PER_COEFFICIENT = 4
"""Between those bounds, each tested coefficient needs so many visits. It is a judgement."""

_MIN_EFFECTIVE_DF = 0.1
"""A coefficient that the penalty shrinks below this is left out of the bootstrap's model,
which has no penalty. It would only cost a degree of freedom."""

_ROWS_PER_DIMENSION = 3
"""With so many rows to a dimension, residuals are whitened halfway. It is a judgement."""

_UNCORRECTED_DIM = 4
"""Up to this effective dimension, the bootstrap is not corrected for the correlation of
residuals. In simulations the correction there raised the level by half a point."""

_RANK_TOLERANCE = 1e-7
"""The relative length of a column below which the other columns determine it."""

_ROUNDING = 1e-9
"""The relative difference within which statistics tie, and a leverage counts as 1."""


def n_tested_functions(n_visits: int, n_columns: int) -> int:
    """Return how many basis functions of each effect are tested."""
    affordable = n_visits // (_VISITS_PER_COEFFICIENT * (n_columns + 1))
    return int(np.clip(affordable, _MIN_TESTED, _MAX_TESTED))


def anova(cohort: Cohort, masks: Sequence[Array]) -> Array:
    """Return a row of `ANOVA_COLUMNS` for each covariate, given the mask of its columns."""
    if not masks:
        return np.empty((0, len(ANOVA_COLUMNS)))
    explained = np.sum([_explained_variances(fit, masks) for fit in cohort.fits], axis=0)
    shares = explained / (_total_variance(cohort) or np.inf)

    bootstraps = [
        _WildBootstrap(fit, chart.min_std)
        for fit, chart in zip(cohort.fits, cohort.charts, strict=True)
    ]
    n_clusters = len(bootstraps[0].clusters)
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_N_BOOTSTRAP, n_clusters))
    p_values = [_p_value(bootstraps, signs, mask, _ANY_EFFECT) for mask in masks]
    p_changes = [_p_value(bootstraps, signs, mask, _CHANGE) for mask in masks]
    return np.c_[shares, p_values, p_changes]


def _total_variance(cohort: Cohort) -> float:
    """Return the visits' Fréchet variance, plus the variance of any log sizes."""
    weights = cohort.visits.weights
    starts = cohort.charts[0].pilot_points(cohort.visits.times)
    _, total = frechet_mean(replace(cohort.data, weights=weights), starts)
    for size_fit in cohort.fits[1:]:
        total += float(np.cov(size_fit.coordinates[:, 0], aweights=weights, bias=True))
    return total


def _explained_variances(fit: MixedFit, masks: Sequence[Array]) -> list[float]:
    """Return how far each covariate lowers the penalised mean square, given the others.

    This is weighted least squares without random effects. So if there is no penalty, these
    are the type II sums of squares over the total weight.
    """
    model, visits = fit.model, fit.visits
    design = model.design(model.basis(visits.times), visits.covariates)
    weighted = design.T * visits.weights
    penalty = model.penalty.min(axis=0) + RIDGE_PER_VISIT * len(design)
    covariance = np.linalg.inv(weighted @ design + np.diag(penalty))
    centred = fit.coordinates - fit.coordinates.mean(axis=0)
    coefficients = covariance @ (weighted @ centred)

    curves, _ = model.terms
    variances = []
    for mask in masks:
        is_tested = np.r_[False, mask][curves]
        tested = coefficients[is_tested]
        solved = np.linalg.solve(covariance[np.ix_(is_tested, is_tested)], tested)
        variances.append(float(np.sum(tested * solved) / visits.weights.sum()))
    return variances


class _QuadraticForms(NamedTuple):
    """The matrices M of forms ``s' M s`` in the signs, shape=[n_clusters, n_clusters]."""

    squared_effect: Array
    variance: Array
    correction: Array
    """Added to the squared effect in the bootstrap, but not in the observed statistic."""


def _p_value(
    bootstraps: Sequence["_WildBootstrap"], signs: Array, mask: Array, first_function: int
) -> float:
    """Return the share of the signs whose statistic reaches the observed one."""
    by_chart = [each.quadratic_forms(mask, first_function) for each in bootstraps]
    squared_effect, variance, correction = np.sum(by_chart, axis=0)
    effects = np.einsum("bc,bc->b", signs @ (squared_effect + correction), signs)
    variances = np.einsum("bc,bc->b", signs @ variance, signs)
    # The observed signs are all 1. Ratios are cross-multiplied, as a variance may be 0.
    threshold = (1 - _ROUNDING) * squared_effect.sum() * variances
    n_reached = np.sum(effects * variance.sum() >= threshold)
    return float((1 + n_reached) / (1 + _N_BOOTSTRAP))


class _WildBootstrap:
    """One chart's mixed model, as ordinary least squares on whitened visits.

    All directions share one working covariance, with the median variance ratio. The design
    is replaced by an orthonormal basis of its columns, called Q.

    Attributes
    ----------
    clusters : list of arrays
        The rows that share each sign.
    """

    def __init__(self, fit: MixedFit, min_std: float) -> None:
        self._fit = fit
        self._min_std = min_std
        model = fit.model
        self._ratio = float(np.median(model.components.ratios))

        curves, functions = model.terms
        n_occasions = fit.visits.occasions.max() + 1
        self._n_tested = n_tested_functions(n_occasions, n_columns=curves[-1])
        is_used = model.effective_df.mean(axis=0) > _MIN_EFFECTIVE_DF
        is_kept = is_used | (functions < self._n_tested)
        self._curves = curves[is_kept]
        self._functions = functions[is_kept]

        design = self._whiten(fit.design[:, is_kept])
        self._q = orth(design, _RANK_TOLERANCE)
        self._design_in_q = self._q.T @ design
        coefficients = model.components.to_scores(model.coefficients[is_kept])
        self._response = self._whiten(fit.residuals + fit.design[:, is_kept] @ coefficients)

        labels = fit.visits.subjects % _MAX_CLUSTERS
        ends = np.cumsum(np.bincount(labels))[:-1]
        self.clusters = np.split(np.argsort(labels, kind="stable"), ends)
        self._adjusted_q = self._cr2_adjusted_q()

    def _whiten(self, scores: Array) -> Array:
        return self._fit.blocks.covariance_power(scores, self._ratio, -0.5)

    def _cr2_adjusted_q(self) -> Array:
        """Return ``(I - H)^(-1/2) Q`` in each cluster, where H is its block of ``Q Q'``.

        A fit absorbs a part of each cluster's residuals, and this factor restores it.
        """
        adjusted = np.empty(self._q.shape)
        for rows in self.clusters:
            left, values, right = np.linalg.svd(self._q[rows], full_matrices=False)
            leverages = values**2
            remaining = np.where(leverages < 1 - _ROUNDING, 1 - leverages, np.inf)
            adjusted[rows] = left * (values / np.sqrt(remaining)) @ right
        return adjusted

    def _hypothesis(self, mask: Array, first_function: int) -> tuple[Array, Array]:
        """Return an orthonormal basis of the null model, and the tested contrasts as rows.

        Both are in the coordinates of Q. The contrasts are orthogonalised in order of
        roughness, and rougher ones count less. In the test of any effect their squares have
        the weights 1, 1/2, 1/3 and 1/4. A change is most often steady, so in that test they
        have the weights 1, 1/4 and 1/9.
        """
        in_covariate = np.r_[False, mask][self._curves]
        is_tested = in_covariate & (self._functions >= first_function)
        null_basis = orth(self._design_in_q[:, ~is_tested], _RANK_TOLERANCE)
        spanned = null_basis
        contrasts = []
        for function in range(first_function, self._n_tested):
            columns = self._design_in_q[:, is_tested & (self._functions == function)]
            orthogonal = columns - spanned @ (spanned.T @ columns)
            new, values, _ = np.linalg.svd(orthogonal, full_matrices=False)
            new = new[:, values > _RANK_TOLERANCE * np.linalg.norm(columns)]
            spanned = np.hstack([spanned, new])
            divisor = function if first_function == _CHANGE else np.sqrt(1 + function)
            contrasts.append(new.T / divisor)
        return null_basis, np.vstack(contrasts)

    def _null_residuals(self, null_basis: Array) -> Array:
        """Return the null model's residuals, as coordinates, shape=[n, dim]."""
        fit = self._fit

        def residuals_of(scores: Array) -> Array:
            return scores - self._q @ (null_basis @ (null_basis.T @ (self._q.T @ scores)))

        residuals = residuals_of(self._response)
        if fit.missing is not None:
            # What was imputed with the tested terms must be imputed again without them.
            unwhitened = fit.blocks.covariance_power(residuals, self._ratio, 0.5)
            residuals = residuals_of(self._whiten(fit.impute(unwhitened)))
        return fit.model.components.to_coordinates(residuals)

    def _standardise(self, residuals: Array) -> Array:
        """Whiten the null residuals between directions, as far as the sample allows.

        The whitening is raised to a power that falls from 1 to 0 as the dimensions outgrow
        the rows. So the test is like Hotelling's in few dimensions, whatever their units,
        and like Goodall's in many. The covariance of the full model's residuals would
        favour the observed signs, so it is not used.
        """
        replicates = self._fit.replicates
        n_rows, dim = residuals.shape
        weighted = replicates.downweight_contrasts(residuals)
        _, values, axes = np.linalg.svd(weighted, full_matrices=False)
        stds = np.maximum(values / np.sqrt(n_rows), self._min_std)
        rows_needed_over_rows = _ROWS_PER_DIMENSION * dim / replicates.row_df.sum()
        power = 1 / (1 + rows_needed_over_rows**2)
        factors = (stds / stds[0]) ** -power / stds[0]
        return residuals @ axes.T * factors

    def _by_cluster(self, left: Array, right: Array) -> Array:
        """Return ``left' right`` over each cluster's rows, stacked along the first axis."""
        return np.array([left[rows].T @ right[rows] for rows in self.clusters])

    def quadratic_forms(self, mask: Array, first_function: int) -> _QuadraticForms:
        """Return the forms that test a covariate's basis functions from this one on."""
        null_basis, contrasts = self._hypothesis(mask, first_function)
        residuals = self._standardise(self._null_residuals(null_basis))
        tested = self._q @ contrasts.T

        # The estimated effect is the sum of these contributions, each times its sign.
        contributions = self._by_cluster(tested, residuals)
        effective_dim = 1.0
        if contributions.any():
            axes, removed, effective_dim = _ridge_whitener(contributions)
            residuals = residuals - residuals @ axes.T @ removed
            contributions = contributions - contributions @ axes.T @ removed
        squared_effect = _inner_products(contributions, contributions)
        variance = self._sandwich_form(contrasts, residuals)

        # Fitting the null model makes the residuals of different clusters correlate, and
        # random signs destroy that. In many dimensions the difference would dominate the
        # bootstrap, so it is corrected down to what it is in a few.
        overlaps = self._by_cluster(tested, self._q) @ null_basis
        absorbed = _inner_products(overlaps, overlaps)
        residual_df = max(np.sum(tested**2) - np.trace(absorbed), _RANK_TOLERANCE)
        noise_variance = np.trace(squared_effect) / residual_df
        np.fill_diagonal(absorbed, 0)
        corrected_share = max(1 - np.sqrt(_UNCORRECTED_DIM / effective_dim), 0)
        correction = corrected_share * noise_variance * absorbed
        return _QuadraticForms(squared_effect, variance, correction)

    def _sandwich_form(self, contrasts: Array, residuals: Array) -> Array:
        """Return the form of the sandwich variance, after a refit of the full model.

        The refit has the coefficients ``sum_h s_h coefficients[h]``. So cluster g adds the
        squared norm of ``s_g scores[g] - leverages[g] sum_h s_h coefficients[h]``, which is
        expanded here.
        """
        adjusted = self._adjusted_q @ contrasts.T
        coefficients = self._by_cluster(self._q, residuals)
        leverages = self._by_cluster(adjusted, self._q)
        scores = self._by_cluster(adjusted, residuals)
        quadratic = np.tensordot(leverages, leverages, ((0, 1), (0, 1))) @ coefficients
        cross = 2 * leverages.swapaxes(1, 2) @ scores
        form = _inner_products(quadratic - cross, coefficients)
        return form + np.diag(np.sum(scores**2, axis=(1, 2)))


def _inner_products(left: Array, right: Array) -> Array:
    """Return the Frobenius inner products between two stacks of matrices."""
    return np.tensordot(left, right, ((1, 2), (1, 2)))


def _ridge_whitener(contributions: Array) -> tuple[Array, Array, float]:
    """Return the map that whitens the directions of the clusters' contributions.

    It is ``x - x @ axes.T @ removed``. Its ridge is the total variance, times the effective
    dimension over the number of clusters.

    Returns
    -------
    axes, removed : arrays, shape=[n_axes, dim]
    effective_dim : float
        Of the contributions after whitening.
    """
    _, values, axes = np.linalg.svd(np.concatenate(contributions), full_matrices=False)
    variances = values**2
    ridge = np.sum(variances) ** 3 / np.sum(values**4) / len(contributions)
    removed = (1 - (1 + variances / ridge) ** -0.5)[:, None] * axes
    whitened = variances / (variances + ridge)
    return axes, removed, whitened.sum() ** 2 / np.sum(whitened**2)
