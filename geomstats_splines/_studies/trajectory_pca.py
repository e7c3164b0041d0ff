"""The mean of a set of trajectories, and their main modes of variation."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._spaces.geometry import Geometry, Rolling
from geomstats_splines._studies.bundle import bundle, check_options, deviations, mean_curve
from geomstats_splines._studies.many import fit_many, listed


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
        trajectories, wanted = listed(X), self.n_components
        most = len(trajectories) - 1
        if most < 1:
            raise ValueError(
                f"Variation needs at least two trajectories; got {most + 1}. For the "
                "principal components of a single one, use tangent_pca."
            )
        valid = wanted is None or (is_count(wanted, 1) and wanted <= most)
        expected = f"None or, for {most + 1} trajectories, an integer from 1 to {most}"
        require(valid, "n_components", expected, wanted)

        models = fit_many(self.model, trajectories, n_jobs=self.n_jobs)
        self._setting, geometry, curves = bundle(models, self.normalize_time)
        self.times_ = self._setting.timeline.times.copy()
        self.mean_ = self._setting.curve(geometry, mean_curve(geometry, curves).nodes)
        mean = self._rolled_mean(geometry)
        fields = deviations(geometry, curves, mean)
        rows = _weighted(fields)
        units, values, _ = np.linalg.svd(rows, full_matrices=False)
        # The mean is found to seven digits, which leaves a last mode of about that size.
        floor = max(1e-6 * values[0], 1e-12 * geometry.unit)
        rank = min(int(np.sum(values > floor)), most)
        if not rank:
            raise ValueError("The fitted curves are all the same, so they have no modes.")
        count = self.n_components_ = self._n_features_out = int(wanted or rank)
        # Modes that were asked for beyond the rank are zero.
        mixes, lengths = np.zeros((len(rows), count)), np.zeros(count)
        kept = min(count, rank)
        mixes[:, :kept], lengths[:kept] = units[:, :kept], values[:kept]
        mixes *= np.sign(mixes[np.abs(mixes).argmax(axis=0), np.arange(count)])
        modes = np.tensordot((mixes / np.where(lengths, lengths, 1)).T, fields, 1)
        vectors = [
            geometry.export_vectors(mean.vectors(mode, slice(None)), mean.nodes)
            for mode in modes
        ]
        shape = count, len(self.times_), *self._setting.shape
        self.components_ = to_backend(np.reshape(vectors, shape) / geometry.scale)
        with np.errstate(over="ignore"):
            self.explained_variance_ = (lengths * geometry.scale) ** 2 / most
        self.explained_variance_ratio_ = lengths**2 / np.sum(values**2)
        return mixes * lengths * geometry.scale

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
        fields = deviations(geometry, self._setting.sample(geometry, models), mean)
        modes = [mean.coordinates(v, slice(None)) for v in self._vectors(geometry, mean)]
        return _weighted(fields) @ _weighted(np.array(modes)).T * geometry.scale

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
        rows = to_numpy(scores).astype(float)
        if (
            rows.ndim not in (1, 2)
            or rows.shape[-1] != self.n_components_
            or not (rows.size and np.isfinite(rows).all())
        ):
            raise ValueError(
                f"scores must be finite, of shape [n_curves, {self.n_components_}]; got "
                f"shape {list(rows.shape)}. Give 0 for a mode that is not to count."
            )
        geometry, times = self._setting.geometry(), self.times_ if X is None else X
        mean = self._rolled_mean(geometry)
        fields = np.tensordot(
            np.atleast_2d(rows) / geometry.scale, self._vectors(geometry, mean), 1
        )
        curves = (
            self._setting.curve(geometry, geometry.exp(f, mean.nodes)) for f in fields
        )
        points = np.array([to_numpy(curve.predict(times)) for curve in curves])
        return to_backend(points if rows.ndim == 2 else points[0])

    def _rolled_mean(self, geometry: Geometry) -> Rolling:
        points = to_numpy(self.mean_.predict(self.times_))
        (nodes,) = self._setting.import_curves(geometry, points[None])
        return geometry.roll(nodes, nodes[0])

    def _vectors(self, geometry: Geometry, mean: Rolling) -> Array:
        modes = to_numpy(self.components_).reshape(-1, len(self.times_), *geometry.shape)
        return np.array(
            [geometry.import_vectors(mode * geometry.scale, mean.nodes) for mode in modes]
        )


def _weighted(fields: Array) -> Array:
    """Return rows whose dot products are means over time, by the trapezoidal rule."""
    weights = np.r_[0.5, np.ones(fields.shape[1] - 2), 0.5] / (fields.shape[1] - 1)
    return (fields * np.sqrt(weights)[:, None]).reshape(len(fields), -1)
