"""The mixed model of unwrapped visits.

A visit is the mean curve, plus the covariates times their curves of effects, plus its
subject's deviation, plus noise. The deviations have the covariance ``K(s, t) A`` and the
noise ``E / weight``, each times a factor that may depend on the subject's covariates. The
curves are penalised splines, fitted by generalised least squares.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE
from geomstats_splines._studies.mixed.kernel import Basis, Blocks
from geomstats_splines._studies.mixed.missing import Missing
from geomstats_splines._studies.mixed.variances import (
    Directions,
    Replicates,
    VarianceFunction,
    visit_numbers,
)

_FEWEST_DRAWS, _MOST_DRAWS = 8, 64
"""Of the errors of what was not seen. The most give a standard error to 9%."""


@dataclass(frozen=True)
class Visits:
    """Who was seen when. Subjects are numbered from 0, and times are scaled."""

    times: Array
    subjects: Array
    covariates: Array
    """Centred numbers, shape=[n, n_columns]."""
    weights: Array
    are_new: bool = False
    """Whether they had no part in fitting the population."""

    @cached_property
    def numbers(self) -> Array:
        """For each row a number, which replicates share."""
        return visit_numbers(self.times, self.subjects)

    @cached_property
    def typical(self) -> Array:
        """Each subject's mean covariates, and zeros for one more subject."""
        counts = np.r_[np.bincount(self.subjects), 1]
        return self.by_subject(self.covariates) / counts[:, None]

    def by_subject(self, rows: Array) -> Array:
        """Return the sums of each subject's rows, and zeros for one more subject."""
        count = len(self.subjects)
        places = self.subjects, np.arange(count)
        return csr_array((np.ones(count), places), (self.subjects.max() + 2, count)) @ rows


@dataclass(frozen=True)
class FlatModel:
    """All that is known of a population, in the frame along a pilot curve."""

    basis: Basis
    df: float | None
    """The mean's degrees of freedom, if the user fixed its smoothness."""
    directions: Directions
    kernel: Array
    smoothing: Array
    """For each class, lambda for the mean and for each column of covariates."""
    coefficients: Array
    """Of the mean and then of the effects, shape=[p, dim]."""
    errors: Array
    """The coefficients' covariance in each class of directions, shape=[n_classes, p, p]."""
    deviation_factor: VarianceFunction
    noise_factor: VarianceFunction
    replicate_correlation: float

    @property
    def has_deviations(self) -> bool:
        """False if subjects were seen once each: their deviations then count as noise."""
        return bool(self.directions.ratios.any())

    @property
    def terms(self) -> tuple[Array, Array]:
        """For each coefficient its curve and its function.

        Effects are known less well than the mean, and get the smoother half.
        """
        size = len(self.basis.roughness)
        fewer = size // 2 if self.basis.roughness.any() else size
        counts = [size] + [fewer] * (self.smoothing.shape[1] - 1)
        functions = np.concatenate([np.arange(count) for count in counts])
        return np.repeat(np.arange(len(counts)), counts), functions

    @property
    def penalty(self) -> Array:
        """Of each coefficient, shape=[n_classes, p]."""
        curves, functions = self.terms
        return self.smoothing[:, curves] * self.basis.roughness[functions]

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of each coefficient, shape=[n_classes, p]."""
        return 1 - np.einsum("cpp->cp", self.errors) * self.penalty

    def design(self, values: Array, covariates: Array) -> Array:
        """Return what multiplies the coefficients, given the basis' values or slopes."""
        curves, functions = self.terms
        factors = np.hstack([np.ones((len(values), 1)), covariates])
        return values[:, functions] * factors[:, curves]

    def velocity(self, times: Array, covariates: Array) -> Array:
        """Return the slope of the unrolled curve of these covariates."""
        return self.design(self.basis(times, 1), covariates) @ self.coefficients


@dataclass(frozen=True)
class Query:
    """Linear functions of the curves, such as their values or slopes at some times."""

    design: Array
    """What multiplies the population's coefficients, shape=[n, p]."""
    values: Array
    """What multiplies the coefficients of a subject's deviation, shape=[n, q]."""
    subjects: Array
    covariates: Array


class Deviations:
    """What visits tell of their subjects. With ``refit``, they first give the mean.

    Attributes
    ----------
    flat : array, shape=[n, dim]
        The visits, with the expectation of whatever they lack.
    design, residuals : arrays
        With white noise. The residuals are scores, and still hold the subjects' deviations.
    rows, design_rows : arrays, shape=[n_subjects + 1, k, ...]
        The same, as each subject's independent rows.
    shares : array, shape=[n_subjects + 1, k, n_classes]
        Of the deviation in the variance of those rows.
    """

    def __init__(
        self,
        model: FlatModel,
        visits: Visits,
        flat: Array,
        refit: bool,
        missing: Missing | None = None,
    ) -> None:
        self.model, self.visits, directions = model, visits, model.directions
        weights = visits.weights / model.noise_factor(visits.typical)[visits.subjects]
        self.replicates = Replicates(visits.numbers, weights, model.replicate_correlation)
        design = model.design(model.basis(visits.times), visits.covariates)
        self.design = self.replicates.whitened(design)
        self.blocks = Blocks(
            model.basis,
            self.design[:, : len(model.basis.roughness)],
            visits.subjects,
            model.kernel,
            model.deviation_factor(visits.typical),
            stiff=model.df is not None,
        )
        self.design_rows = self.blocks.rows(self.design)
        gains = self.blocks.variances[..., None] * directions.ratios
        self.shares = gains / (1 + gains)
        self.missing = missing and replace(
            missing, vectors=directions.scores(missing.vectors)
        )
        if refit:
            self.model = replace(model, errors=self._covariances())
        if self.missing:
            residuals = self.scores(flat if refit else flat - design @ model.coefficients)
            flat = flat + directions.flat(self._imputed(residuals, refit))
        scores = self.scores(flat)
        if refit:
            coefficients = directions.flat(self._least_squares(scores))
            self.model = replace(self.model, coefficients=coefficients)
        self.flat = flat
        self.residuals = scores - self.design @ directions.scores(self.model.coefficients)
        self.rows = self.blocks.rows(self.residuals)

    def scores(self, flat: Array) -> Array:
        """Return vectors at the visits in the units of their noise."""
        return self.replicates.whitened(self.model.directions.scores(flat))

    def whitened(self, scores: Array, power: float = -0.5) -> Array:
        """Multiply scores by a power of the covariance of deviation and noise together."""
        directions = self.model.directions
        return self.blocks.whitened(scores, directions.ratios[directions.classes], power)

    def _covariances(self) -> Array:
        """Return those of the coefficients, for each class."""
        design = self.design
        rows = self.design_rows.reshape(-1, design.shape[1])
        # What the visits do not determine gets a huge error, in place of a failure.
        normal = design.T @ design + 1e-13 * len(design) * np.eye(design.shape[1])
        pairs = zip(self.model.penalty, self.shares.reshape(len(rows), -1).T, strict=True)
        return np.linalg.inv([normal + np.diag(p) - s * rows.T @ rows for p, s in pairs])

    def _least_squares(self, scores: Array) -> Array:
        """Return the scores of the coefficients that fit these scores."""
        errors, rank = self.model.errors, len(self.model.directions.axes)
        shared = self.shares[..., self.model.directions.classes] * self.blocks.rows(scores)
        pull = self.design.T @ scores - np.tensordot(
            self.design_rows, shared, ((0, 1), (0, 1))
        )
        leading = np.einsum("cpq,qc->pc", errors[:rank], pull[:, :rank])
        return np.hstack([leading, errors[-1] @ pull[:, rank:]])

    def _imputed(self, residuals: Array, refit: bool) -> Array:
        """Return the offsets along the unseen directions that leave the least residuals.

        They are scores without weights. With ``refit`` the mean and the effects move too.
        """
        assert self.missing is not None

        def pull(scores: Array) -> Array:
            if refit:
                scores = scores - self.design @ self._least_squares(scores)
            return self.replicates.transposed(self.whitened(scores, -1))

        return self.missing.least_squares(
            lambda offsets: pull(self.replicates.whitened(offsets)), -pull(residuals)
        )

    def completed(self, residuals: Array) -> Array:
        """Return other residuals, in which what was not seen is again as expected."""
        return residuals + self.replicates.whitened(self._imputed(residuals, False))

    def imputation_errors(self, count: int) -> list[Array]:
        """Return scores whose outer products add up to the covariance of what was imputed.

        Each is the error that imputing makes in data that are simulated from the model.
        """
        rng, found = np.random.RandomState(0), []
        for _ in range(count if self.missing else 0):
            simulated = self.whitened(rng.standard_normal(self.residuals.shape), 0.5)
            errors = self._imputed(simulated, not self.visits.are_new)
            found.append(self.replicates.whitened(errors) / np.sqrt(count))
        return found

    @cached_property
    def _imputation_effects(self) -> list[tuple[Array, Array]]:
        """What those errors do to the coefficients, and to the subjects' rows."""
        count = np.clip(8 * VALUES_AT_ONCE // self.rows.size, _FEWEST_DRAWS, _MOST_DRAWS)
        effects = []
        for errors in self.imputation_errors(int(count)):
            change = self._least_squares(errors) * (not self.visits.are_new)
            rows = self.blocks.rows(errors - self.design @ change)
            effects.append((self.model.directions.flat(change), rows))
        return effects

    def query(self, values: Array, subjects: Array, covariates: Array) -> Query:
        """Return the query of subjects' curves, given the basis' values or slopes."""
        return Query(self.model.design(values, covariates), values, subjects, covariates)

    def _gains(self, values: Array, subjects: Array) -> tuple[Array, Array]:
        """Return rows' weights in deviations, and covariances with them, for each class."""
        shared = self.blocks.loadings[subjects] @ values[..., None]
        shared = shared * self.model.directions.ratios
        return shared * (1 - self.shares[subjects]), shared

    def deviation(self, query: Query, rows: Array) -> Array:
        """Return the best linear prediction of subjects' deviations from their rows."""
        directions = self.model.directions
        flat = np.empty((len(query.values), directions.axes.shape[1]))
        for some in chunks(len(flat), rows[0].size, VALUES_AT_ONCE):
            whose = query.subjects[some]
            gains = self._gains(query.values[some], whose)[0][..., directions.classes]
            flat[some] = directions.flat(np.einsum("nkd,nkd->nd", gains, rows[whose]))
        return flat

    def predict(self, query: Query) -> Array:
        """Return the coordinates of subjects' curves."""
        return query.design @ self.model.coefficients + self.deviation(query, self.rows)

    def variances(self, query: Query, own: bool) -> Array:
        """Return those of the predictions' errors in each class, in units of its noise.

        They come from the coefficients and, with ``own``, from the subjects' deviations.
        """
        model, (gains, shared) = self.model, self._gains(query.values, query.subjects)
        absorbed = gains.swapaxes(1, 2) @ self.design_rows[query.subjects]
        design = query.design - absorbed.swapaxes(0, 1)
        variances = np.sum(design @ model.errors * design, axis=2).T
        if not own:
            return variances.clip(0)
        is_known = query.subjects[:, None] >= 0
        typical = np.where(is_known, self.visits.typical[query.subjects], query.covariates)
        if model.has_deviations:
            prior = np.sum(query.values @ self.blocks.covariance * query.values, axis=1)
            prior *= model.deviation_factor(typical)
            variances += prior[:, None] * model.directions.ratios - np.sum(
                gains * shared, 1
            )
        else:
            # The first function of the basis is the constant 1, which has no slope.
            variances += (model.noise_factor(typical) * query.values[:, 0] ** 2)[:, None]
        return variances.clip(0)

    def errors(self, query: Query, own: bool) -> Array:
        """Return independent parts of the predictions' errors, shape=[n, count, dim]."""
        roots, classes = self.model.directions.roots
        parts = [np.sqrt(self.variances(query, own))[:, classes, None] * roots]
        for change, rows in self._imputation_effects:
            parts.append((query.design @ change + self.deviation(query, rows))[:, None])
        return np.hstack(parts)
