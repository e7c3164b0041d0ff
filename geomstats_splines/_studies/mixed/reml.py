"""One iteration towards the restricted maximum likelihood (REML) estimates.

At the REML estimate, each variance is a sum of squares over its effective degrees of
freedom (Harville, 1977). Those equations are iterated to their fixed point, as in Schall
(1991) and MacKay (1992)::

    noise:            E      <- sum of squared conditional residuals / residual df
    random effects:   A      <- sum of squared standardised BLUPs    / their df
    penalties:        lambda <- df of the penalised coefficients     / their roughness

A penalty is the inverse variance of a prior on the coefficients, so it obeys the same rule.
The kernel has no such update, and takes a few steps of a numerical search.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.blup import LinearMixedModel, MixedFit
from geomstats_splines._studies.mixed.random_effects import LOG_STDS, MIN_LOG_STD
from geomstats_splines._studies.mixed.variance_components import Sample, VarianceComponents

_IMPUTATION_DRAWS = 2
"""Few are enough, since a variance pools their squares over all that is missing."""

_MIN_RESIDUAL_DF, _MIN_EFFECT_DF = 0.1, 1e-9
"""Floors that keep the variances finite if the fit leaves no degrees of freedom."""

_MAX_RATIO_TIMES_VISITS = 1e9
"""Bounds a variance ratio. Beyond it, rounding errors would dominate ``X' V^-1 X``."""

_CLASS_GROUPS = 3
"""For the kernel, the leading classes form this many groups, each of which takes the
coefficients' covariance from its middle class. That saves time."""

_SMOOTHING_PRIOR_DF = 2
"""The prior degrees of freedom that shrink each direction's lambda to the common one. They
are the fewest for which a prior on an inverse variance is well behaved."""

_PREVIOUS_LAMBDA_DF = 1e-6
"""The weight of the previous lambda, which counts only if a curve has no penalised part."""

_DF_OFFSET = 1e-4
"""Keeps the ratio of two degrees of freedom finite, when a straight mean is asked for."""

_DF_RATIO_BOUNDS = 0.03, 30
"""Limit one step towards the user's degrees of freedom to about 1,000-fold in lambda."""

_MIN_PENALTY_PER_VISIT = 1e-6
"""On the roughest spline. Without it, splines between the visits would be undetermined."""


def reml_step(
    fit: MixedFit, pace_errors: Sequence[Array], min_std: float
) -> LinearMixedModel:
    """Return the model with all variances and penalties one step nearer to REML's.

    Parameters
    ----------
    fit : MixedFit
        The solution at the present variances.
    pace_errors : list of arrays, shape=[n, n_scores]
        The errors that uncertain paces cause in the scores. As in the E step of EM, their
        squares are added to those of the residuals. So are those of any imputation.
    min_std : float
        A standard deviation below which noise is rounding error.
    """
    model, visits, replicates = fit.model, fit.visits, fit.replicates
    class_sizes = model.components.class_sizes
    dim = class_sizes.sum()
    imputation_errors = fit.simulate_imputation_errors(_IMPUTATION_DRAWS)
    residuals = [fit.residuals, *pace_errors, *imputation_errors]
    noise, effects = _split_residuals(fit, residuals)

    effect_df = _random_effect_df(fit)
    model_df = effect_df.sum(axis=0) + model.effective_df.sum(axis=1)
    residual_df = replicates.row_df.sum() - model_df
    correlation = replicates.estimate_correlation(
        np.hstack(noise), dim, np.average(model_df, weights=class_sizes)
    )
    noise = [replicates.downweight_contrasts(each) for each in noise]

    eigenvalues = fit.blocks.eigenvalues
    noise_sample = Sample(np.vstack(noise), residual_df.clip(_MIN_RESIDUAL_DF))
    effect_sample = None
    if model.has_random_effects:
        rows = np.vstack([each[eigenvalues > 0] for each in effects])
        effect_sample = Sample(rows, effect_df.sum(axis=0).clip(_MIN_EFFECT_DF))
    components = model.components.updated(noise_sample, effect_sample, eigenvalues, min_std)

    # Only covariates that are constant within subjects may explain a subject's variance.
    subject_means = visits.subject_covariates
    is_constant = np.isclose(visits.covariates, subject_means[visits.subjects]).all(axis=0)
    covariates = subject_means * is_constant
    noise_squares = visits.sum_by_subject(np.sum(np.square(noise), axis=(0, 2)))
    noise_df = _residual_df_by_subject(fit) * dim
    updated = replace(
        model,
        components=components,
        smoothing=_updated_smoothing(model, components, len(fit.design)),
        replicate_correlation=correlation,
        noise_factor=model.noise_factor.updated(covariates, noise_squares, noise_df),
    )
    if not model.has_random_effects:
        return updated

    ratios = model.components.ratios[model.components.classes]
    effect_squares = np.sum(np.square(effects) / ratios, axis=(0, 2, 3))
    effect_factor = model.effect_factor.updated(
        covariates, effect_squares, effect_df @ class_sizes
    )
    kernel = _updated_kernel(fit, residuals, components)
    kernel, components = _normalise_kernel(kernel, components, len(fit.design))
    return replace(
        updated, components=components, kernel=kernel, effect_factor=effect_factor
    )


def _split_residuals(
    fit: MixedFit, residuals: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """Split each array of marginal residuals into noise and random effects.

    Returns
    -------
    noise : list of arrays, shape=[n, n_scores]
        The conditional residuals.
    effects : list of arrays, shape=[n_subjects + 1, k, n_scores]
        The BLUPs in the rotated rows, over the square roots of the rows' eigenvalues.
    """
    blocks, classes = fit.blocks, fit.model.components.classes
    stds = np.sqrt(np.where(blocks.eigenvalues > 0, blocks.eigenvalues, np.inf))
    noise, effects = [], []
    for scores in residuals:
        blups = fit.shrinkage[..., classes] * blocks.rotate(scores)
        noise.append(scores - blocks.rotate_back(blups))
        effects.append(blups / stds[..., None])
    return noise, effects


def _random_effect_df(fit: MixedFit) -> Array:
    """Return the BLUPs' degrees of freedom, shape=[n_subjects + 1, n_classes].

    The leverage of the fixed effects is what makes this REML, and not maximum likelihood.
    """
    design = fit.rotated_design
    leverages = [
        np.sum(design @ covariance * design, axis=2)
        for covariance in fit.model.coefficient_covariance
    ]
    leverage = (1 - fit.shrinkage) * np.stack(leverages, axis=2)
    return np.sum(fit.shrinkage * (1 - leverage), axis=1)


def _residual_df_by_subject(fit: MixedFit) -> Array:
    """Return each subject's residual degrees of freedom, in a typical direction."""
    components = fit.model.components
    middle = len(components.ratios) // 2
    design = fit.blocks.covariance_power(fit.design, components.ratios[middle], -1)
    design = fit.replicates.downweight_contrasts(design)
    leverage = np.sum(design @ fit.model.coefficient_covariance[middle] * design, axis=1)
    shrinkage = fit.shrinkage.sum(axis=1)
    effect_df = np.average(shrinkage, axis=1, weights=components.class_sizes)
    return fit.visits.sum_by_subject(fit.replicates.row_df - leverage) - effect_df


def _updated_kernel(
    fit: MixedFit, residuals: Sequence[Array], components: VarianceComponents
) -> Array:
    """Return a kernel of higher restricted likelihood, given the new components."""
    model = fit.model
    columns = [
        components.to_scores(model.components.to_coordinates(scores))
        for scores in residuals
    ]
    classes = [components.classes] * len(columns)

    # For REML, the errors of the fixed effects count as residuals too.
    group_ends = np.arange(1, _CLASS_GROUPS + 1) * len(components.axes) // _CLASS_GROUPS
    for group in np.split(np.arange(len(components.ratios)), group_ends):
        if not len(group):
            continue
        middle = group[len(group) // 2]
        variances, axes = np.linalg.eigh(model.coefficient_covariance[middle])
        group_dim = components.class_sizes[group].sum()
        columns.append(fit.design @ axes * np.sqrt(group_dim * variances.clip(0)))
        classes.append(np.full(len(variances), middle))

    scores = fit.replicates.downweight_contrasts(np.hstack(columns))
    return fit.blocks.estimate_kernel(
        model.kernel, scores, fit.replicates.row_df, np.hstack(classes), components
    )


def _normalise_kernel(
    kernel: Array, components: VarianceComponents, n_visits: int
) -> tuple[Array, VarianceComponents]:
    """Scale the kernel's largest standard deviation to 1, and the ratios to match.

    Only the product of the kernel and the ratios is identified.
    """
    log_scale = kernel[LOG_STDS].max()
    kernel = kernel.copy()
    kernel[LOG_STDS] = np.maximum(kernel[LOG_STDS] - log_scale, MIN_LOG_STD)
    ratios = components.ratios * np.exp(2 * log_scale)
    ratios = np.minimum(ratios, _MAX_RATIO_TIMES_VISITS / n_visits)
    return kernel, replace(components, ratios=ratios)


def _updated_smoothing(
    model: LinearMixedModel, components: VarianceComponents, n_visits: int
) -> Array:
    """Return lambda for each of the new classes and each curve.

    A curve often bends in only a few directions. So each class has its own lambda, which is
    shrunk towards one that is common to all.
    """
    curves, functions = model.terms
    roughness = model.basis.roughness[functions]
    in_curve = np.eye(curves[-1] + 1)[curves]

    # A new axis takes the degrees of freedom of the old axes that it overlaps.
    n_axes = len(components.axes)
    df = model.effective_df * (roughness > 0) @ in_curve
    overlaps = components.to_scores(model.components.axes)[:, :n_axes].T ** 2
    df[:n_axes] = overlaps @ df[:n_axes] / overlaps.sum(axis=1, keepdims=True)
    df *= components.class_sizes[:, None]

    squared_coefficients = components.to_scores(model.coefficients).T ** 2
    squares = np.zeros(df.shape)
    np.add.at(squares, components.classes, squared_coefficients * roughness @ in_curve)

    previous_variance = np.mean(1 / model.smoothing, axis=0)
    common_squares = squares.sum(axis=0) + _PREVIOUS_LAMBDA_DF * previous_variance
    common_variance = common_squares / (df.sum(axis=0) + _PREVIOUS_LAMBDA_DF)
    prior_squares = _SMOOTHING_PRIOR_DF * common_variance
    smoothing = (df + _SMOOTHING_PRIOR_DF) / (squares + prior_squares)
    if model.fixed_df is not None:
        smoothing[:, 0] = _mean_smoothing_for_df(model, model.fixed_df)
    largest_roughness = model.basis.roughness[-1] or 1
    return smoothing.clip(_MIN_PENALTY_PER_VISIT * n_visits / largest_roughness)


def _mean_smoothing_for_df(model: LinearMixedModel, df: float) -> Array:
    """Return the mean's lambda in each class, a step nearer to these degrees of freedom."""
    curves, _ = model.terms
    n_unpenalised = np.sum(model.basis.roughness == 0)
    present = model.effective_df[:, curves == 0].sum(axis=1) - n_unpenalised
    wanted = max(df - n_unpenalised, 0)
    ratio = (present + _DF_OFFSET) / (wanted + _DF_OFFSET)
    return model.smoothing[:, 0] * ratio.clip(*_DF_RATIO_BOUNDS) ** 2
