"""Generalised least squares, and best linear unbiased prediction (Henderson, 1975).

In one direction of the scores, the whitened visits follow the linear mixed model::

    y = X beta + Z b + e,    cov(b) = gamma G,    cov(e) = I,    V = I + gamma Z G Z'

X holds the splines times the covariates, and ``beta`` has a diagonal roughness penalty S.
Given the variances, the estimates are::

    beta = C X' V^-1 y,    where C = (X' V^-1 X + S)^-1
    b    = gamma G Z' V^-1 (y - X beta)

A prediction ``x' beta + z' b`` has the error variance::

    (x - X' w)' C (x - X' w) + gamma z' G z - gamma w' Z G z,    w = gamma V^-1 Z G z

V is diagonal in the subjects' rotated rows, so each of these costs time linear in the
number of visits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE
from geomstats_splines._studies.mixed.basis import Basis
from geomstats_splines._studies.mixed.missing import MissingDirections
from geomstats_splines._studies.mixed.random_effects import SubjectBlocks
from geomstats_splines._studies.mixed.variance_components import (
    Replicates,
    VarianceComponents,
    VarianceFunction,
    number_occasions,
)

RIDGE_PER_VISIT = 1e-13
"""Added to the normal equations. What the visits do not determine then gets a huge standard
error, and the inversion does not fail."""

_MIN_IMPUTATIONS, _MAX_IMPUTATIONS = 8, 64
"""Simulations of the error of imputation. The most give a standard error to 9%."""

_IMPUTATION_BUDGET = 8 * VALUES_AT_ONCE
"""The values that those simulations may keep in memory, which sets their number."""


@dataclass(frozen=True)
class Visits:
    """Who was seen when, and with which covariates.

    Attributes
    ----------
    times : array, shape=[n]
    subjects : array, shape=[n]
        Numbered from 0.
    covariates : array, shape=[n, n_columns]
        Coded, centred and scaled.
    weights : array, shape=[n]
    are_new : bool
        Whether these visits had no part in fitting the population.
    """

    times: Array
    subjects: Array
    covariates: Array
    weights: Array
    are_new: bool = False

    @cached_property
    def occasions(self) -> Array:
        """A number for each row, which replicates share."""
        return number_occasions(self.times, self.subjects)

    @cached_property
    def subject_covariates(self) -> Array:
        """Each subject's mean covariates, shape=[n_subjects + 1, n_columns]."""
        counts = np.r_[np.bincount(self.subjects), 1]
        return self.sum_by_subject(self.covariates) / counts[:, None]

    def sum_by_subject(self, rows: Array) -> Array:
        """Return the sum of each subject's rows, shape=[n_subjects + 1, ...]."""
        n_rows = len(self.subjects)
        n_subjects = self.subjects.max() + 1
        positions = self.subjects, np.arange(n_rows)
        return csr_array((np.ones(n_rows), positions), (n_subjects + 1, n_rows)) @ rows


@dataclass(frozen=True)
class LinearMixedModel:
    """The parameters of the mixed model, in the coordinates along one pilot curve.

    Attributes
    ----------
    basis : Basis
    fixed_df : float or None
        The mean's degrees of freedom, if the user fixed its smoothness.
    components : VarianceComponents
    kernel : array, shape=[5]
        The parameters of the random effects' covariance over time.
    smoothing : array, shape=[n_classes, 1 + n_columns]
        Lambda for the mean, and for the effect of each column of the covariates.
    coefficients : array, shape=[p, dim]
        Beta: first for the mean, and then for each effect.
    coefficient_covariance : array, shape=[n_classes, p, p]
        C, in units of the noise's variance.
    effect_factor, noise_factor : VarianceFunction
        A subject's factors on the variances of its random effect and of its noise.
    replicate_correlation : float
    """

    basis: Basis
    fixed_df: float | None
    components: VarianceComponents
    kernel: Array
    smoothing: Array
    coefficients: Array
    coefficient_covariance: Array
    effect_factor: VarianceFunction
    noise_factor: VarianceFunction
    replicate_correlation: float

    @property
    def has_random_effects(self) -> bool:
        """False if subjects were seen once each, so that their deviations are noise."""
        return bool(self.components.ratios.any())

    @property
    def terms(self) -> tuple[Array, Array]:
        """For each coefficient, the number of its curve and that of its basis function.

        Curve 0 is the mean. Effects are known less well than the mean, so if the splines
        are penalised they get only the smoother half of the basis.
        """
        size = self.basis.size
        effect_size = size // 2 if self.basis.roughness.any() else size
        sizes = [size] + [effect_size] * (self.smoothing.shape[1] - 1)
        curves = np.repeat(np.arange(len(sizes)), sizes)
        functions = np.concatenate([np.arange(each) for each in sizes])
        return curves, functions

    @property
    def penalty(self) -> Array:
        """The diagonal of S, shape=[n_classes, p]."""
        curves, functions = self.terms
        return self.smoothing[:, curves] * self.basis.roughness[functions]

    @property
    def effective_df(self) -> Array:
        """Each coefficient's effective degrees of freedom, shape=[n_classes, p]."""
        return 1 - np.einsum("cpp->cp", self.coefficient_covariance) * self.penalty

    def design(self, splines: Array, covariates: Array) -> Array:
        """Return X, shape=[n, p], given the values or the derivatives of the basis."""
        curves, functions = self.terms
        with_intercept = np.hstack([np.ones((len(splines), 1)), covariates])
        return splines[:, functions] * with_intercept[:, curves]

    def fixed_part(self, times: Array, covariates: Array, derivative: int) -> Array:
        """Return ``X beta`` or a derivative of it in time, shape=[n, dim]."""
        return self.design(self.basis(times, derivative), covariates) @ self.coefficients


@dataclass(frozen=True)
class Predictand:
    """Linear functions ``x' beta + z' b`` of the effects, such as values or slopes."""

    fixed_design: Array
    """The rows x, shape=[n, p]."""
    random_design: Array
    """The rows z, shape=[n, q]."""
    subjects: Array
    covariates: Array


class MixedFit:
    """The solution of the mixed model equations for some visits, given the variances.

    Parameters
    ----------
    model : LinearMixedModel
    visits : Visits
    coordinates : array, shape=[n, dim]
    refit : bool
        Whether to estimate the fixed effects from these visits, or to keep the model's.
    missing : MissingDirections, optional
        The directions in which the coordinates are only guesses, to be imputed.

    Attributes
    ----------
    model : LinearMixedModel
        With ``refit``, it has the new coefficients and their covariance.
    coordinates : array, shape=[n, dim]
        After imputation.
    design : array, shape=[n, p]
        X, whitened for the weights and the replicates.
    residuals : array, shape=[n, n_scores]
        The marginal residuals ``y - X beta``, as whitened scores.
    rotated_design, rotated_residuals : arrays, shape=[n_subjects + 1, k, ...]
    shrinkage : array, shape=[n_subjects + 1, k, n_classes]
        The random effect's share in the variance of each rotated row. A row's residual
        times this is the BLUP of the random effect in it.
    """

    def __init__(
        self,
        model: LinearMixedModel,
        visits: Visits,
        coordinates: Array,
        refit: bool,
        missing: MissingDirections | None = None,
    ) -> None:
        self.model = model
        self.visits = visits
        components = model.components
        noise_factors = model.noise_factor(visits.subject_covariates)
        weights = visits.weights / noise_factors[visits.subjects]
        self.replicates = Replicates(visits.occasions, weights, model.replicate_correlation)

        design = model.design(model.basis(visits.times), visits.covariates)
        self.design = self.replicates.whiten(design)
        self.blocks = SubjectBlocks(
            model.basis,
            self.design[:, : model.basis.size],
            visits.subjects,
            model.kernel,
            model.effect_factor(visits.subject_covariates),
            has_fixed_df=model.fixed_df is not None,
        )
        self.rotated_design = self.blocks.rotate(self.design)
        signal_to_noise = self.blocks.eigenvalues[..., None] * components.ratios
        self.shrinkage = signal_to_noise / (1 + signal_to_noise)
        if refit:
            self.model = replace(model, coefficient_covariance=self._gls_covariance())

        self.missing = None
        if missing is not None:
            self.missing = replace(missing, vectors=components.to_scores(missing.vectors))
            residuals = coordinates if refit else coordinates - design @ model.coefficients
            offsets = self._imputation_offsets(self.to_scores(residuals), refit)
            coordinates = coordinates + components.to_coordinates(offsets)
        self.coordinates = coordinates

        scores = self.to_scores(coordinates)
        if refit:
            coefficients = components.to_coordinates(self._gls(scores))
            self.model = replace(self.model, coefficients=coefficients)
        coefficient_scores = components.to_scores(self.model.coefficients)
        self.residuals = scores - self.design @ coefficient_scores
        self.rotated_residuals = self.blocks.rotate(self.residuals)

    def to_scores(self, coordinates: Array) -> Array:
        """Return a vector at each visit in units in which the noise is white."""
        return self.replicates.whiten(self.model.components.to_scores(coordinates))

    def covariance_power(self, scores: Array, power: float) -> Array:
        """Multiply each column of scores by a power of its V."""
        components = self.model.components
        ratios = components.ratios[components.classes]
        return self.blocks.covariance_power(scores, ratios, power)

    # The fixed effects

    def _gls_covariance(self) -> Array:
        """Return C for each class."""
        n_rows, p = self.design.shape
        rotated = self.rotated_design.reshape(-1, p)
        shrinkages = self.shrinkage.reshape(len(rotated), -1).T
        gram = self.design.T @ self.design + RIDGE_PER_VISIT * n_rows * np.eye(p)
        precisions = [
            gram + np.diag(penalty) - shrinkage * rotated.T @ rotated
            for penalty, shrinkage in zip(self.model.penalty, shrinkages, strict=True)
        ]
        return np.linalg.inv(precisions)

    def _gls(self, scores: Array) -> Array:
        """Return ``C X' V^-1 y`` for each column y of scores, shape=[p, n_scores]."""
        covariance, components = self.model.coefficient_covariance, self.model.components
        shrunk = self.shrinkage[..., components.classes] * self.blocks.rotate(scores)
        absorbed = np.tensordot(self.rotated_design, shrunk, ((0, 1), (0, 1)))
        right_side = self.design.T @ scores - absorbed
        n_axes = len(components.axes)
        leading = np.einsum("cpq,qc->pc", covariance[:n_axes], right_side[:, :n_axes])
        return np.hstack([leading, covariance[-1] @ right_side[:, n_axes:]])

    # Predictions and their errors

    def predictand(self, splines: Array, subjects: Array, covariates: Array) -> Predictand:
        """Return subjects' curves, given the values or the derivatives of the basis."""
        fixed_design = self.model.design(splines, covariates)
        return Predictand(fixed_design, splines, subjects, covariates)

    def _blup_weights(self, random_design: Array, subjects: Array) -> tuple[Array, Array]:
        """Return the rotated rows' weights w in the BLUP, and covariances with ``z' b``.

        Both have the shape [n, k, n_classes].
        """
        covariances = self.blocks.cross_covariances[subjects] @ random_design[..., None]
        covariances = covariances * self.model.components.ratios
        return covariances * (1 - self.shrinkage[subjects]), covariances

    def blup(self, predictand: Predictand, rotated_residuals: Array) -> Array:
        """Return the BLUP of ``z' b`` from these residuals, shape=[n, dim]."""
        components = self.model.components
        n_rows = len(predictand.subjects)
        blups = np.empty((n_rows, components.axes.shape[1]))
        for rows in chunks(n_rows, rotated_residuals[0].size, VALUES_AT_ONCE):
            subjects = predictand.subjects[rows]
            weights, _ = self._blup_weights(predictand.random_design[rows], subjects)
            weights = weights[..., components.classes]
            scores = np.einsum("nkd,nkd->nd", weights, rotated_residuals[subjects])
            blups[rows] = components.to_coordinates(scores)
        return blups

    def predict(self, predictand: Predictand) -> Array:
        """Return the fixed part plus the BLUP, shape=[n, dim]."""
        fixed_part = predictand.fixed_design @ self.model.coefficients
        return fixed_part + self.blup(predictand, self.rotated_residuals)

    def fitted_values(self) -> Array:
        """Return the predictions at the visits themselves."""
        visits = self.visits
        splines = self.model.basis(visits.times)
        return self.predict(self.predictand(splines, visits.subjects, visits.covariates))

    def error_variances(self, predictand: Predictand, of_subjects: bool) -> Array:
        """Return the prediction error variances over the noise's, shape=[n, n_classes].

        Without ``of_subjects`` they hold only the error of the fixed effects.
        """
        model, subjects, z = self.model, predictand.subjects, predictand.random_design
        weights, covariances = self._blup_weights(z, subjects)
        absorbed = weights.swapaxes(1, 2) @ self.rotated_design[subjects]
        x = predictand.fixed_design - absorbed.swapaxes(0, 1)
        variances = np.sum(x @ model.coefficient_covariance * x, axis=2).T
        if not of_subjects:
            return variances.clip(0)

        is_fitted = subjects[:, None] >= 0
        covariates = np.where(
            is_fitted, self.visits.subject_covariates[subjects], predictand.covariates
        )
        if model.has_random_effects:
            prior = np.sum(z @ self.blocks.covariance * z, axis=1)
            prior *= model.effect_factor(covariates)
            explained = np.sum(weights * covariances, axis=1)
            variances += prior[:, None] * model.components.ratios - explained
        else:
            # A specimen differs from the population by its noise. The first spline is the
            # constant 1, so this adds to the variance of a value, and not of a slope.
            variances += (model.noise_factor(covariates) * z[:, 0] ** 2)[:, None]
        return variances.clip(0)

    def error_root(self, predictand: Predictand, of_subjects: bool) -> Array:
        """Return a square root of each prediction's error covariance.

        Its shape is [n, n_terms, dim]: the outer products of the terms add up to the
        covariance, which includes the error of any imputation.
        """
        noise_root, classes = self.model.components.noise_root
        stds = np.sqrt(self.error_variances(predictand, of_subjects))
        terms = [stds[:, classes, None] * noise_root]
        for coefficients, rotated in self._propagated_imputation_errors:
            error = predictand.fixed_design @ coefficients + self.blup(predictand, rotated)
            terms.append(error[:, None])
        return np.hstack(terms)

    # Imputation

    def _imputation_offsets(self, residuals: Array, refit: bool) -> Array:
        """Return the offsets along the missing directions that minimise the GLS criterion.

        The residuals are whitened scores, and the offsets are scores before whitening.
        With ``refit``, the criterion is minimised over the fixed effects too.
        """
        assert self.missing is not None

        def gradient(scores: Array) -> Array:
            if refit:
                scores = scores - self.design @ self._gls(scores)
            return self.replicates.whiten_transposed(self.covariance_power(scores, -1))

        def hessian_times(offsets: Array) -> Array:
            return gradient(self.replicates.whiten(offsets))

        return self.missing.solve(hessian_times, -gradient(residuals))

    def impute(self, residuals: Array) -> Array:
        """Return other residuals, with their missing parts imputed from the rest."""
        offsets = self._imputation_offsets(residuals, refit=False)
        return residuals + self.replicates.whiten(offsets)

    def simulate_imputation_errors(self, n_draws: int) -> list[Array]:
        """Return scores whose outer products add up to the imputation's error covariance.

        Each is the error of imputing in data that are drawn from the model. If nothing is
        missing, there are none.
        """
        if self.missing is None:
            return []
        rng = np.random.RandomState(0)
        errors = []
        for _ in range(n_draws):
            drawn = self.covariance_power(rng.standard_normal(self.residuals.shape), 0.5)
            offsets = self._imputation_offsets(drawn, refit=not self.visits.are_new)
            errors.append(self.replicates.whiten(offsets) / np.sqrt(n_draws))
        return errors

    @cached_property
    def _propagated_imputation_errors(self) -> list[tuple[Array, Array]]:
        """What each simulated error adds to the coefficients and the rotated residuals."""
        affordable = _IMPUTATION_BUDGET // self.rotated_residuals.size
        n_draws = int(np.clip(affordable, _MIN_IMPUTATIONS, _MAX_IMPUTATIONS))
        changes = []
        for errors in self.simulate_imputation_errors(n_draws):
            coefficients = self._gls(errors)
            if self.visits.are_new:
                coefficients = np.zeros_like(coefficients)
            rotated = self.blocks.rotate(errors - self.design @ coefficients)
            changes.append((self.model.components.to_coordinates(coefficients), rotated))
        return changes
