"""The mixed model of unwrapped visits.

A visit is the mean curve, plus the covariates times their curves of effects, plus its
subject's deviation, plus noise. The deviations have the covariance ``K(s, t) A`` and the
noise ``E / weight``. The curves are penalised splines, fitted by generalised least squares.
K, A, E and the penalties are found by restricted maximum likelihood (REML).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._population.basis import Basis
from geomstats_splines._population.directions import Directions
from geomstats_splines._population.kernel import Blocks
from geomstats_splines._unwrapping.noise import VALUES_AT_ONCE

_MOST_GAIN = 1e9
"""Of a deviation's variance over the noise's. Beyond it, rounding rules the mean."""
_IMAGINARY = 2
"""The fewest degrees of freedom for which a prior's inverse variance is well behaved."""


@dataclass(frozen=True)
class Visits:
    """Who was seen when. Subjects are numbered from 0, and times are scaled."""

    times: Array
    subjects: Array
    covariates: Array
    """Centred numbers, shape=[n, n_columns]."""
    weights: Array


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

    def design(self, times: Array, covariates: Array, derivative: int = 0) -> Array:
        """Return what multiplies the coefficients, shape=[n, p]."""
        curves, functions = self.terms
        factors = np.hstack([np.ones((len(times), 1)), covariates])
        return self.basis(times, derivative)[:, functions] * factors[:, curves]

    def velocity(self, times: Array, covariates: Array) -> Array:
        """Return the slope of the unrolled curve of these covariates."""
        return self.design(times, covariates, 1) @ self.coefficients


class Deviations:
    """What visits tell of their subjects. With ``refit``, they first give the mean."""

    def __init__(self, model: FlatModel, visits: Visits, flat: Array, refit: bool) -> None:
        self.model, self.visits, self._root = (
            model,
            visits,
            np.sqrt(visits.weights)[:, None],
        )
        self._design = self._root * model.design(visits.times, visits.covariates)
        functions = self._design[:, : len(model.basis.roughness)]
        self.blocks = Blocks(
            model.basis, functions, visits.subjects, model.kernel, model.df is not None
        )
        self._design_rows = self.blocks.rows(self._design)
        gains = self.blocks.variances[..., None] * model.directions.ratios
        self._shares = gains / (1 + gains)
        if refit:
            self.model = model = self._least_squares(self.scores(flat))
        self.residuals = self.scores(flat) - self._design @ model.directions.scores(
            model.coefficients
        )
        self.rows = self.blocks.rows(self.residuals)

    def scores(self, flat: Array) -> Array:
        """Return vectors at the visits in the units of their noise."""
        return self._root * self.model.directions.scores(flat)

    def whitened(self, scores: Array) -> Array:
        """Return scores in the units of deviation and noise together."""
        directions = self.model.directions
        return self.blocks.whitened(scores, directions.ratios[directions.classes])

    def _least_squares(self, scores: Array) -> FlatModel:
        model, design, classes = self.model, self._design, self.model.directions.classes
        rows = self._design_rows.reshape(-1, design.shape[1])
        shares, penalty = self._shares.reshape(len(rows), -1), model.penalty
        # What the visits do not determine gets a huge error, in place of a failure.
        normal = design.T @ design + 1e-13 * len(design) * np.eye(design.shape[1])
        pairs = zip(penalty, shares.T, strict=True)
        errors = np.linalg.inv([normal + np.diag(p) - s * rows.T @ rows for p, s in pairs])
        shared = shares[:, classes] * self.blocks.rows(scores).reshape(len(rows), -1)
        pull = design.T @ scores - rows.T @ shared
        found = np.hstack([each @ pull[:, classes == c] for c, each in enumerate(errors)])
        return replace(model, coefficients=model.directions.flat(found), errors=errors)

    def updated(self, unsure: Sequence[Array], least: float) -> FlatModel:
        """Return the model with penalties and covariances a step nearer to REML's.

        ``unsure`` are scores whose squares are expected in addition to the residuals'.
        """
        model, blocks, shares = self.model, self.blocks, self._shares
        directions, sizes = model.directions, model.directions.sizes
        freedom = 1 - np.einsum("cpp->cp", model.errors) * model.penalty
        design = self._design_rows
        leverage = np.stack([np.sum(design @ each * design, 2) for each in model.errors], 2)
        own = np.sum(shares * (1 - (1 - shares) * leverage), axis=(0, 1)).clip(1e-9)
        left = (np.count_nonzero(self._root) - own - freedom.sum(axis=1)).clip(0.1)
        noise, effects, informative = [], [], blocks.variances > 0
        for scores in (self.residuals, *unsure):
            fitted = shares[..., directions.classes] * blocks.rows(scores)
            noise.append(scores - blocks.visits(fitted))
            effects.append(fitted[informative] / blocks.variances[informative, None] ** 0.5)
        found = directions.updated(
            (np.vstack(noise), left), (np.vstack(effects), own), blocks.variances, least
        )

        smoothing = self._smoothing(found, freedom)
        if model.df is not None:
            bends, free = (
                freedom[:, model.terms[0] == 0],
                np.sum(model.basis.roughness == 0),
            )
            ratio = (bends.sum(axis=1) - free + 1e-4) / (max(model.df - free, 0) + 1e-4)
            smoothing[:, 0] = model.smoothing[:, 0] * ratio.clip(0.03, 30) ** 2
        # Without any penalty, functions that fall between the visits would be undetermined.
        smoothing = smoothing.clip(
            1e-6 * len(self._root) / (model.basis.roughness[-1] or 1)
        )

        columns = [
            found.scores(directions.flat(each)) for each in (self.residuals, *unsure)
        ]
        classes = [found.classes] * len(columns)
        # The mean's errors count as residuals too. A few classes stand for the others.
        rank = len(found.axes)
        for alike in filter(
            len, np.split(np.arange(len(sizes)), np.arange(1, 4) * rank // 3)
        ):
            values, vectors = np.linalg.eigh(model.errors[middle := alike[len(alike) // 2]])
            columns.append(
                self._design @ vectors * np.sqrt(sizes[alike].sum() * values.clip(0))
            )
            classes.append(np.full(len(values), middle))
        kernel = blocks.best_kernel(
            model.kernel, np.hstack(columns), np.hstack(classes), found
        )
        # The kernel keeps a size of 1, and the ratios take the rest.
        size = kernel[:3].max()
        kernel[:3] = np.maximum(kernel[:3] - size, -8)
        ratios = np.minimum(found.ratios * np.exp(2 * size), _MOST_GAIN / len(self._root))
        return replace(
            model,
            directions=replace(found, ratios=ratios),
            kernel=kernel,
            smoothing=smoothing,
        )

    def _smoothing(self, found: Directions, freedom: Array) -> Array:
        """Return lambda in new directions: the degrees of freedom over the roughness.

        A curve often bends in few directions. Each has its own lambda, which is drawn
        towards the common one by a few imaginary degrees of freedom.
        """
        model, (curves, functions), rank = self.model, self.model.terms, len(found.axes)
        roughness, belongs = (
            model.basis.roughness[functions],
            np.eye(curves[-1] + 1)[curves],
        )
        used = freedom * (roughness > 0) @ belongs
        overlaps = found.scores(model.directions.axes)[:, :rank].T ** 2
        used[:rank] = overlaps @ used[:rank] / overlaps.sum(axis=1, keepdims=True)
        costs = np.zeros(used.shape)
        np.add.at(
            costs,
            found.classes,
            found.scores(model.coefficients).T ** 2 * roughness @ belongs,
        )
        used, before = used * found.sizes[:, None], np.mean(1 / model.smoothing, axis=0)
        common = (costs.sum(axis=0) + 1e-6 * before) / (used.sum(axis=0) + 1e-6)
        return (used + _IMAGINARY) / (costs + _IMAGINARY * common)

    def scatter(self) -> float:
        """Return the mean's generalised cross-validation score, as a deviance per visit."""
        model, sizes = self.model, self.model.directions.sizes
        freedom = np.sum(1 - np.einsum("cpp->cp", model.errors) * model.penalty, axis=1)
        left = max(1 - np.average(freedom, weights=sizes) / len(self._root), 1e-9)
        squares = np.sum(model.directions.flat(self.residuals) ** 2)
        return float(sizes.sum() * np.log(squares / left**2 + 1e-300))

    def _gains(self, times: Array, subjects: Array) -> tuple[Array, Array]:
        """Return rows' weights in deviations, and covariances with them, for each class."""
        shared = self.blocks.loadings[subjects] @ self.model.basis(times)[..., None]
        shared = shared * self.model.directions.ratios
        return shared * (1 - self._shares[subjects]), shared

    def deviation(self, times: Array, subjects: Array, rows: Array) -> Array:
        """Return the best linear prediction of subjects' deviations from their rows."""
        directions, gains = self.model.directions, self._gains(times, subjects)[0]
        scores = np.einsum("nkd,nkd->nd", gains[..., directions.classes], rows[subjects])
        return directions.flat(scores)

    def predict(self, times: Array, subjects: Array, covariates: Array) -> Array:
        """Return the coordinates of subjects' curves."""
        flat = self.model.design(times, covariates) @ self.model.coefficients
        for some in chunks(len(times), self.rows[0].size, VALUES_AT_ONCE):
            flat[some] += self.deviation(times[some], subjects[some], self.rows)
        return flat

    def errors(self, times: Array, subjects: Array, design: Array, own: bool) -> Array:
        """Return independent parts of the predictions' errors, shape=[n, count, dim].

        They come from the coefficients and, with ``own``, from the subjects' deviations.
        """
        model, (gains, shared) = self.model, self._gains(times, subjects)
        design = design - np.moveaxis(
            gains.swapaxes(1, 2) @ self._design_rows[subjects], 1, 0
        )
        variances = np.sum(design @ model.errors * design, axis=2).T
        if own:
            functions = model.basis(times)
            prior = np.sum(functions @ self.blocks.covariance * functions, axis=1)
            variances += prior[:, None] * model.directions.ratios - np.sum(
                gains * shared, 1
            )
        roots, classes = model.directions.roots
        return np.sqrt(variances.clip(0))[:, classes, None] * roots
