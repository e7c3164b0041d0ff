"""Functional principal component analysis on a manifold (Dai and Müller, 2018).

With ``mean(t)`` the Fréchet mean of the curves at each time, curve i is expanded as::

    log_{mean(t)}(curve_i(t)) = sum_k score_ik mode_k(t)

The modes are vector fields along the mean. They are orthonormal in the space's metric,
averaged over time, and come from a singular value decomposition of the logarithms.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._spaces.geometry import Geometry, Rolling
from geomstats_splines._studies.bundle import bundle, check_options, import_curves
from geomstats_splines._studies.many import fit_many, trajectory_list
from geomstats_splines._studies.mean_curve import deviations, mean_curve

_RELATIVE_RANK_TOLERANCE = 1e-6
"""Of the first singular value. The mean is found to seven digits, which leaves a spurious
last mode of about that size."""

_ROUNDING = 1e-12
"""A singular value that is only rounding error, in the geometry's unit."""


class TrajectoryPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Functional principal components on a manifold, as a scikit-learn transformer.

    Each trajectory is fitted by itself, and its logarithm taken at the mean of all curves
    at each time. The inner product of two such fields is the metric's, averaged over time,
    so scores are root mean square distances from the mean curve.

    Parameters
    ----------
    model : regressor
        An `UnwrappingSplineRegressor`, `SizedShapeRegressor`, `CovarianceRegressor` or
        `MotionRegressor`, whose clones fit the trajectories. With a ``period``, one period
        is analysed.
    n_components : int, optional
        Fewer than the trajectories. By default all modes in which they vary.
    normalize_time : bool
        Whether each trajectory's span, or its first period, counts as 0 to 1. Otherwise
        they are analysed over the span that all of them cover.
    n_jobs : int, optional
        Parallel fits, as in joblib, whose active back end may be a Dask cluster.

    Attributes
    ----------
    mean_ : curve
        With ``predict`` and ``velocity``.
    times_ : array, shape=[n_times]
        Evenly spaced over the shared span or one period; from 0 to 1 if normalised.
    components_ : array, shape=[n_components, n_times, ...]
        The orthonormal modes, as tangent vectors at ``mean_.predict(times_)``. In each,
        the trajectory that is furthest out has a positive score.
    explained_variance_, explained_variance_ratio_ : arrays, shape=[n_components]
    n_components_ : int

    Examples
    --------
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> from geomstats_splines import UnwrappingSplineRegressor
    >>> times = np.linspace(0, 1, 20)
    >>> waves = [(times, height * np.sin(6 * times)) for height in (1, 2, 4)]
    >>> pca = TrajectoryPCA(UnwrappingSplineRegressor(Euclidean(1)), n_components=1)
    >>> pca.fit_transform(waves).shape, round(float(pca.explained_variance_ratio_[0]), 3)
    ((3, 1), 1.0)
    """

    def __init__(
        self,
        model: Any,
        n_components: int | None = None,
        *,
        normalize_time: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.n_components = n_components
        self.normalize_time = normalize_time
        self.n_jobs = n_jobs

    def fit(self, X: Iterable[Sequence[Any]], y: Any = None) -> "TrajectoryPCA":
        """Find the mean and the modes of trajectories, which are as for `fit_many`."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Iterable[Sequence[Any]], y: Any = None) -> Array:
        """Find the mean and the modes, and return the scores, fitting each curve once."""
        check_options(self.model, self.normalize_time)
        trajectories = trajectory_list(X)
        self._check_n_components(len(trajectories))
        models = fit_many(self.model, trajectories, n_jobs=self.n_jobs)
        self._setting, geometry, curves = bundle(models, self.normalize_time)
        self.times_ = self._setting.timeline.times.copy()
        self.mean_ = self._setting.curve(geometry, mean_curve(geometry, curves).nodes)

        mean = self._rolled_mean(geometry)
        logs = deviations(geometry, curves, mean)
        unit_scores, singular_values, total_squares = _decompose(
            _quadrature_rows(logs), self.n_components, _ROUNDING * geometry.unit
        )
        self.n_components_ = self._n_features_out = len(singular_values)

        # Each mode is a linear combination of the curves' logarithms.
        combinations = unit_scores / np.where(singular_values, singular_values, 1)
        vectors = [
            geometry.export_vectors(mean.vectors(mode, slice(None)), mean.nodes)
            for mode in np.tensordot(combinations.T, logs, 1)
        ]
        shape = self.n_components_, len(self.times_), *self._setting.shape
        self.components_ = to_backend(np.reshape(vectors, shape) / geometry.scale)
        with np.errstate(over="ignore"):
            squares = (singular_values * geometry.scale) ** 2
        self.explained_variance_ = squares / (len(trajectories) - 1)
        self.explained_variance_ratio_ = singular_values**2 / total_squares
        return unit_scores * singular_values * geometry.scale

    def _check_n_components(self, n_trajectories: int) -> None:
        if n_trajectories < 2:
            raise ValueError(
                f"Variation needs at least two trajectories; got {n_trajectories}. For the "
                "principal components of a single one, use tangent_pca."
            )
        wanted, max_rank = self.n_components, n_trajectories - 1
        is_valid = wanted is None or (is_count(wanted, 1) and wanted <= max_rank)
        expected = (
            f"None or, for {n_trajectories} trajectories, an integer from 1 to {max_rank}"
        )
        require(is_valid, "n_components", expected, wanted)

    def transform(self, X: Iterable[Sequence[Any]]) -> Array:
        """Return the scores of trajectories, shape=[n_trajectories, n_components].

        One that falls short of ``times_`` is continued as its model continues it, with a
        warning if it covers less than three quarters of their span.
        """
        check_is_fitted(self, "components_")
        models = fit_many(self.model, X, n_jobs=self.n_jobs)
        if not models:
            return np.empty((0, self.n_components_))
        geometry = self._setting.geometry()
        mean = self._rolled_mean(geometry)
        logs = deviations(geometry, self._setting.evaluate(geometry, models), mean)
        vector_fields = self._imported_modes(geometry, mean)
        modes = np.array([mean.coordinates(each, slice(None)) for each in vector_fields])
        return _quadrature_rows(logs) @ _quadrature_rows(modes).T * geometry.scale

    def inverse_transform(self, scores: Any, X: Any = None) -> Tensor:
        """Return the curves that have these scores.

        Parameters
        ----------
        scores : array-like, shape=[n_curves, n_components] or [n_components]
        X : array-like, optional
            Times, from 0 to 1 if they were normalised. By default ``times_``.

        Returns
        -------
        points : array, shape=[n_curves, n_times, ...]
            Without the first axis for a single row of scores.
        """
        check_is_fitted(self, "components_")
        scores = to_numpy(scores).astype(float)
        has_right_shape = scores.ndim in (1, 2) and scores.shape[-1] == self.n_components_
        if not (has_right_shape and scores.size and np.isfinite(scores).all()):
            raise ValueError(
                f"scores must be finite, of shape [n_curves, {self.n_components_}]; got "
                f"shape {list(scores.shape)}. Give 0 for a mode that is not to count."
            )
        times = self.times_ if X is None else X
        geometry = self._setting.geometry()
        mean = self._rolled_mean(geometry)
        modes = self._imported_modes(geometry, mean)
        curves = []
        for logs in np.tensordot(np.atleast_2d(scores) / geometry.scale, modes, 1):
            curve = self._setting.curve(geometry, geometry.exp(logs, mean.nodes))
            curves.append(to_numpy(curve.predict(times)))
        return to_backend(np.array(curves) if scores.ndim == 2 else curves[0])

    def _rolled_mean(self, geometry: Geometry) -> Rolling:
        """Return the mean at ``times_``, with a parallel frame along it."""
        points = to_numpy(self.mean_.predict(self.times_))
        (nodes,) = import_curves(geometry, points[None])
        return geometry.roll(nodes, nodes[0])

    def _imported_modes(self, geometry: Geometry, mean: Rolling) -> Array:
        """Return ``components_`` in the geometry's form."""
        modes = to_numpy(self.components_).reshape(-1, len(self.times_), *geometry.shape)
        return np.array(
            [geometry.import_vectors(mode * geometry.scale, mean.nodes) for mode in modes]
        )


def _quadrature_rows(fields: Array) -> Array:
    """Return a row for each field, such that dot products are means over time.

    The fields have the shape [n_fields, n_times, dim]. The rule is the trapezoidal one.
    """
    n_fields, n_times, _ = fields.shape
    weights = np.r_[0.5, np.ones(n_times - 2), 0.5] / (n_times - 1)
    return (fields * np.sqrt(weights)[:, None]).reshape(n_fields, -1)


def _decompose(
    rows: Array, n_components: int | None, rounding: float
) -> tuple[Array, Array, float]:
    """Return the leading part of the singular value decomposition of centred rows.

    Components that are asked for beyond the rank are 0.

    Returns
    -------
    unit_scores : array, shape=[n_rows, n_components]
        The left singular vectors, each with its largest entry positive.
    singular_values : array, shape=[n_components]
    total_squares : float
        The sum of squares of all the singular values.
    """
    left_vectors, all_values, _ = np.linalg.svd(rows, full_matrices=False)
    tolerance = max(_RELATIVE_RANK_TOLERANCE * all_values[0], rounding)
    rank = min(int(np.sum(all_values > tolerance)), len(rows) - 1)
    if not rank:
        raise ValueError("The fitted curves are all the same, so they have no modes.")
    n_components = int(n_components or rank)
    n_nonzero = min(n_components, rank)

    unit_scores = np.zeros((len(rows), n_components))
    unit_scores[:, :n_nonzero] = left_vectors[:, :n_nonzero]
    furthest = np.abs(unit_scores).argmax(axis=0)
    unit_scores *= np.sign(unit_scores[furthest, np.arange(n_components)])
    singular_values = np.zeros(n_components)
    singular_values[:n_nonzero] = all_values[:n_nonzero]
    return unit_scores, singular_values, np.sum(all_values**2)
