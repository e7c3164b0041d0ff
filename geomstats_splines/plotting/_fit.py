"""One interface to the curve and the observations of each kind of fitted regressor.

`ManifoldFit` serves a curve on a manifold, `PopulationFit` a mixed model, and `MotionFit`
a motion. The plots of regressors read their private state only through these classes.
"""

from copy import deepcopy
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import TimeScale, evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._bonds.regressor import BondedShapeRegressor
from geomstats_splines._covariance import CovarianceRegressor
from geomstats_splines._motion.regressor import MotionRegressor
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor
from geomstats_splines._smoothing.robust import is_rejected
from geomstats_splines._spaces.shapes.configurations import (
    Configurations,
    best_rotations,
    centre_on_visible,
    centroid_sizes,
    visible_centroids,
    visible_landmarks,
)
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines._studies.timeline import period_of
from geomstats_splines.plotting._axes import label_time_axis, on_time_axis
from geomstats_splines.plotting._style import LIGHT_GREY, spread_indices

Model: TypeAlias = (
    UnwrappingSplineRegressor
    | SizedShapeRegressor
    | BondedShapeRegressor
    | CovarianceRegressor
    | MotionRegressor
)

_BREAK_TOLERANCE = 1e-12
"""In scaled time. A time that rounding has put this much before a break counts as on it."""

_LAST_PHASE = 1 - 1e-6
"""A closed curve is drawn to just short of its seam, where a shape's orientation jumps."""

_CURVE_TIMES_PER_OBSERVATION = 8
_MIN_CURVE_TIMES = 400
"""A curve is drawn at this many times, so that it looks smooth, within the limit below."""

_MAX_CURVE_VALUES = 2_000_000
_CURVE_TIMES_LIMITS = 200, 5000
"""The most numbers predicted for one curve, which allows a count of times in this range."""

_MAX_SUBJECTS = 60
_SUBJECT_CURVE_TIMES = 25
_POPULATION_CURVE_TIMES = 100

_MAX_CATEGORY_CURVES = 8
"""A covariate that would make more curves than this is held at its mean."""


class _Fit:
    """A fitted model and its observations, in order of time.

    Attributes
    ----------
    rows : array, shape=[n]
        The observations' rows in the data that the model was given.
    times : array, shape=[n]
        With a period, they are folded on to the first one.
    ends : array, shape=[2]
        The first and the last time to draw.
    shape : tuple
        The shape of one point.
    breaks : array
        The times at which the curve may jump.
    """

    def __init__(self, model: Any, record: Any, rows: Array, time_scale: TimeScale) -> None:
        self.model = model
        self.rows = rows
        self._clock = time_scale
        self.times = record.times[rows]
        self.shape = record.points.shape[1:]
        self.breaks = record.times[:0]
        self.period = period_of(time_scale)
        start = self.times.min()
        self.ends = np.array([start, self.times.max()])
        if self.period is not None:
            self.times = start + self.period * time_scale.scale(self.times)
            self.ends = start + self.period * np.array([0, _LAST_PHASE])

    def dense_times(self) -> Array:
        """Return enough times to draw the curve: a regular grid, and observed times."""
        limit = int(np.clip(_MAX_CURVE_VALUES // np.prod(self.shape), *_CURVE_TIMES_LIMITS))
        observed = np.unique(self.times)
        wanted = max(_CURVE_TIMES_PER_OBSERVATION * len(observed), _MIN_CURVE_TIMES)
        grid = evenly_spaced(self.ends, min(wanted, limit))
        stride = len(observed) // limit + 1
        return np.union1d(grid, observed[::stride])

    def scaled(self, times: Any) -> Array:
        """Return times on the scale on which the curve runs from 0 to 1."""
        return self._clock.scale(times)

    def predict(self, times: Any) -> Array:
        """Return the model's predictions."""
        return to_numpy(self.model.predict(times))

    def has_bands(self) -> bool:
        """Tell whether the fit has standard errors. One without residuals may not."""
        try:
            unconstrained(self.model).predict(self.times[:1], return_std=True)
        except ValueError:
            return False
        return True

    def predict_with_std(self, times: Any) -> tuple[Array, Array]:
        """Return the model's predictions, and their standard errors or else NaN."""
        if not self.has_bands():
            curve = self.predict(times)
            return curve, np.full(curve.shape, np.nan)
        curve, std = self.model.predict(times, return_std=True)
        return to_numpy(curve), to_numpy(std)

    def cut_at_breaks(self, times: Array, *curves: Array) -> list[Array]:
        """Return sorted times for the axis, and the curves with a NaN at each break.

        matplotlib leaves a gap in a line at a NaN.
        """
        if not len(self.breaks):
            return [on_time_axis(times), *curves]
        breaks = self.scaled(self.breaks) - _BREAK_TOLERANCE
        rows = np.searchsorted(self.scaled(times), breaks)
        rows = rows[(rows > 0) & (rows < len(times))]
        times = np.insert(times, rows, times[rows])
        cut_curves = [np.insert(curve, rows, np.nan, axis=0) for curve in curves]
        return [on_time_axis(times), *cut_curves]

    def label_time(self, ax: Axes) -> None:
        """Label the horizontal axis for these times, and mark the breaks."""
        for time in on_time_axis(self.breaks):
            ax.axvline(time, color=LIGHT_GREY, lw=0.8, ls=":", zorder=0)
        label_time_axis(ax, self.times)
        if self.period is not None:
            ax.set_xlabel(f"{ax.get_xlabel()}, folded on to one period")


class ManifoldFit(_Fit):
    """A curve on a manifold, and the observations that have a positive weight.

    Attributes
    ----------
    regressor : UnwrappingSplineRegressor
        The model itself or, if that has several parts, its spline of shape.
    rejected : array, shape=[n]
        Whether the robust loss rejects each observation.
    has_landmarks, has_size : bool
        Whether the points are configurations, and whether their size was fitted.
    """

    def __init__(self, model: Any) -> None:
        spline = unconstrained(model)
        if isinstance(spline, SizedShapeRegressor):
            check_is_fitted(spline)
            self.regressor = spline.shape_model_
        elif isinstance(spline, UnwrappingSplineRegressor):
            self.regressor = spline
        else:
            raise ValueError(
                "model must be a fitted UnwrappingSplineRegressor, SizedShapeRegressor or "
                f"MotionRegressor; got {type(model).__name__}. Pass what fit returns or, "
                "from a scikit-learn search, its best_estimator_. For a "
                "MixedSplineRegressor, use plot_summary."
            )
        view = self.regressor._view
        super().__init__(model, view.record, view.data.rows, view.time_scale)
        self._view = view
        self.rejected = is_rejected(view.robust_factors, 1.0)
        self.breaks = np.asarray(self.regressor.breaks_)
        self.has_landmarks = isinstance(view.geometry, Configurations)
        self._unit_size = getattr(view.geometry, "unit_size", False)
        is_sized_or_bonded = model is not self.regressor
        self.has_size = is_sized_or_bonded or (self.has_landmarks and not self._unit_size)

    def residuals(self) -> tuple[Array, Array, Array]:
        """Return times, distances from the fit, and which of them are rejected."""
        return self.times, to_numpy(self.regressor.residuals_)[self.rows], self.rejected

    def speed(self, times: Array) -> Array:
        """Return the norms of the regressor's velocities, in the space's metric."""
        return self._view.speed(self.scaled(times))

    def observed(self, which: Array | slice = slice(None), sized: bool = True) -> Array:
        """Return some or all of the observations. Shapes are aligned with the fit.

        ``which`` indexes `times`. Without ``sized``, the observations of a
        `SizedShapeRegressor` are scaled to match its shapes, which have size 1.
        """
        points = self._view.record.points[self.rows[which]]
        if not self.has_landmarks or not len(points):
            return points
        model = self.model if sized else self.regressor
        fitted = to_numpy(model.predict(self.times[which]))
        return self._align(points, fitted, sized)

    def _align(self, points: Array, fitted: Array, sized: bool = True) -> Array:
        """Superimpose each configuration on its fit by Procrustes, on visible landmarks."""
        visible = visible_landmarks(points)
        source = centre_on_visible(points, visible)
        target = centre_on_visible(fitted, visible)
        source = source @ best_rotations(source.swapaxes(1, 2) @ target)
        keeps_size = sized and self.has_size
        if self._unit_size and not keeps_size:
            source *= (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
        aligned = source + visible_centroids(fitted, visible)
        return np.where(visible[..., None], aligned, np.nan)

    def observed_sizes(self) -> Array:
        """Return the centroid sizes, with missing landmarks where the fit has them."""
        spline = unconstrained(self.model)
        if isinstance(spline, SizedShapeRegressor):
            return to_numpy(spline.sizes_)[self.rows]
        points = self._view.record.points[self.rows]
        if np.isnan(points).any():
            points = self.observed()
            points = np.where(np.isnan(points), self.predict(self.times), points)
        return centroid_sizes(points)


class PopulationFit(ManifoldFit):
    """A mixed model, and the visits of its subjects.

    Attributes
    ----------
    labels : list of str
        The categories, or combinations of them, that get a curve; or else "population".
    codes : array, shape=[n]
        Each visit's index in ``labels``.
    is_longitudinal : bool
        Whether subjects have curves of their own.
    """

    def __init__(self, model: MixedSplineRegressor) -> None:
        check_is_fitted(model)
        super().__init__(model._pilot)
        self.model = model
        self._study = model._study
        self.is_longitudinal = self._study.is_longitudinal
        if self.period is None:
            self.times = self._study.times[self.rows]
            self.ends = np.array([self.times.min(), self.times.max()])
        self.codes, self.labels, self._design_rows = self._cross_categories()

    def _cross_categories(self) -> tuple[Array, list[str], Array]:
        """Cross the categorical covariates, as long as that gives few enough curves.

        Returns
        -------
        codes : array, shape=[n]
        labels : list of str
        design_rows : array, shape=[n_labels, n_columns]
            Each label's row of the design matrix, with other covariates at their means.
        """
        coding = self.model._coding
        columns = self._study.columns[self.rows]
        codes = np.zeros(len(columns), dtype=int)
        design = np.zeros(columns.shape)
        crossed = {}
        for name, categories in self.model.categories_.items():
            levels = coding.category_numbers(name, columns)
            _, finer_codes = np.unique(
                codes * len(categories) + levels, return_inverse=True
            )
            if finer_codes.max() < _MAX_CATEGORY_CURVES:
                codes = finer_codes
                crossed[name] = [categories[level] for level in levels]
                design += columns * coding.columns_of(name)

        _, first_rows = np.unique(codes, return_index=True)
        labels = []
        for row in first_rows:
            parts = [_category_label(name, values[row]) for name, values in crossed.items()]
            labels.append(", ".join(parts) or "population")
        return codes, labels, design[first_rows]

    def category_curves(self) -> tuple[Array, Array, Array]:
        """Return the mean curve of each label, over the span of its visits.

        Returns
        -------
        times : array, shape=[n_times, n_labels]
        means, std : arrays, shape=[n_times, n_labels, ...]
        """
        all_times, means, errors = [], [], []
        for code, design_row in enumerate(self._design_rows):
            span = self.times[self.codes == code] if self.period is None else self.ends
            times = evenly_spaced(span, _POPULATION_CURVE_TIMES)
            mean, std = self.model._mean_curve(times, design_row)
            all_times.append(times)
            means.append(to_numpy(mean))
            errors.append(to_numpy(std))
        return np.stack(all_times, 1), np.stack(means, 1), np.stack(errors, 1)

    def span_of_effect(self, name: Any) -> Array:
        """Return the span in which a covariate's baseline and another category are seen."""
        if self.period is not None or name not in self.model.categories_:
            return self.ends
        levels = self.model._coding.category_numbers(name, self._study.columns[self.rows])
        baseline = self.times[levels == 0]
        others = self.times[levels > 0]
        start = max(baseline.min(), others.min())
        end = min(baseline.max(), others.max())
        return np.array([start, end]) if start < end else self.ends

    def subject_curves(self) -> tuple[Array, Array, Array]:
        """Return the curves of a sample of the subjects, each over the span of its visits.

        Returns
        -------
        times : array, shape=[n_times, n_drawn]
        curves : array, shape=[n_times, n_drawn, ...]
        shown : array, shape=[n]
            Which visits are theirs. If subjects have no curves, all visits are shown.
        """
        subjects = self._study.subjects[self.rows]
        if not self.is_longitudinal:
            times = np.empty((_SUBJECT_CURVE_TIMES, 0), self.times.dtype)
            return (
                times,
                np.empty((*times.shape, *self.shape)),
                np.ones(len(subjects), bool),
            )
        chosen = spread_indices(len(self.model.subjects_), _MAX_SUBJECTS)
        grids = [
            evenly_spaced(self.times[subjects == subject], _SUBJECT_CURVE_TIMES)
            for subject in chosen
        ]
        times = np.stack(grids, axis=1)
        groups = np.tile(self.model.subjects_[chosen], _SUBJECT_CURVE_TIMES)
        curves = to_numpy(self.model.predict(times.ravel(), groups))
        return times, curves.reshape(*times.shape, *self.shape), np.isin(subjects, chosen)

    def visits(self, shown: Array) -> Array:
        """Return some visits, NaN where missing. Shapes are aligned with their fits."""
        rows = self.rows[shown]
        points = self._view.record.points[rows]
        if self._study.missing is not None:
            points = np.where(self._study.missing[rows], np.nan, points)
        if not self.has_landmarks:
            return points
        groups = self.model.subjects_[self._study.subjects[rows]]
        fitted = to_numpy(self.model.predict(self.times[shown], groups))
        return self._align(points, fitted)


def _category_label(name: Any, category: Any) -> str:
    """Name a category, with its covariate if it is only a number or a truth value."""
    return category if isinstance(category, str) else f"{name}={category}"


class MotionFit(_Fit):
    """A motion and all of its frames.

    Attributes
    ----------
    missing : array, shape=[n, k_landmarks]
        The points that are absent, or have weight 0.
    swapped : array, shape=[n, k_landmarks]
        The points whose labels the robust loss exchanged back.
    rejected : array, shape=[n, k_landmarks]
        The points that it rejects, apart from those that are drawn as swapped.
    n_rejected : int
        The number of all rejected points, swapped or not.
    """

    has_landmarks = True

    def __init__(self, model: MotionRegressor) -> None:
        check_is_fitted(model)
        self.regressor = model
        self._record = model._record
        rows = np.argsort(self._record.times, kind="stable")
        super().__init__(model, self._record, rows, model._clock)
        given_weights = self._record.weights[rows]
        self.missing = given_weights == 0

        self.swapped = np.zeros(given_weights.shape, dtype=bool)
        for first, second, start, stop in model.swaps_:
            during = (self.times >= start) & (self.times <= stop)
            self.swapped[np.ix_(during, [first, second])] = True
        self.swapped &= ~self.missing

        rejected = is_rejected(to_numpy(model.weights_)[rows], given_weights)
        self.n_rejected = int(rejected.sum())
        self.rejected = rejected & ~self.swapped

    @property
    def inliers(self) -> Array:
        """The points that the fit uses as they were recorded, shape=[n, k_landmarks]."""
        return ~(self.missing | self.rejected | self.swapped)

    def observed(self, which: Array | slice = slice(None), sized: bool = True) -> Array:
        """Return some or all of the frames, with NaN for missing points.

        ``sized`` has no effect, since a motion always has its size.
        """
        points = self._record.points[self.rows[which]]
        return np.where(self.missing[which, :, None], np.nan, points)

    def track(self, landmark: int) -> Array:
        """Return one landmark as it was recorded, shape=[n, ambient_dim]."""
        points = self._record.points[self.rows, landmark]
        return np.where(self.missing[:, [landmark]], np.nan, points)

    def speed(self, times: Array) -> Array:
        """Return the root mean square of the landmarks' speeds."""
        squared_speeds = np.sum(to_numpy(self.model.velocity(times)) ** 2, axis=2)
        return np.sqrt(np.nanmean(squared_speeds, axis=1))

    def distances(self) -> Array:
        """Return each point's distance from the fit, shape=[n, k_landmarks]."""
        return np.linalg.norm(self.predict(self.times) - self.observed(), axis=2)

    def residuals(self) -> tuple[Array, Array, Array]:
        """Return times, distances from the fit, and which of them are rejected.

        Each frame has one entry, the root mean square over its inliers. The rejected points
        follow, with an entry each.
        """
        distances = self.distances()
        n_inliers = self.inliers.sum(axis=1)
        frames = np.flatnonzero(n_inliers)
        sums_of_squares = np.sum(distances**2, axis=1, where=self.inliers)
        frame_residuals = np.sqrt(sums_of_squares[frames] / n_inliers[frames])

        rejected_frames, _ = np.nonzero(self.rejected)
        times = self.times[np.concatenate([frames, rejected_frames])]
        residuals = np.concatenate([frame_residuals, distances[self.rejected]])
        return times, residuals, np.arange(len(times)) >= len(frames)


def unconstrained(model: Any) -> Any:
    """Return the model or, for a bonded one, the spline that it follows."""
    if not isinstance(model, BondedShapeRegressor):
        return model
    check_is_fitted(model)
    return model.model_


def _splines_of(model: Any) -> list[Any]:
    """Return a model's splines of shape and of size. A plain model stands for both."""
    spline = unconstrained(model)
    return [getattr(spline, part, spline) for part in ("shape_model_", "size_model_")]


def _without_max_gap(model: Any) -> Any:
    """Return the model or, if it predicts NaN in long gaps, a copy that does not."""
    if isinstance(model, CovarianceRegressor):
        check_is_fitted(model)
        model = model.model_
    if any(getattr(spline, "max_gap", None) for spline in _splines_of(model)):
        model = deepcopy(model)
        for spline in _splines_of(model):
            spline.max_gap = None
    return model


def any_fit(model: Any) -> ManifoldFit | MotionFit:
    """Return the fit of a curve on a manifold, or of a motion."""
    model = _without_max_gap(model)
    return MotionFit(model) if isinstance(model, MotionRegressor) else ManifoldFit(model)


def manifold_fit(model: Any, plot: str) -> ManifoldFit:
    """Return the fit of a model that must be a curve on a manifold, for the named plot."""
    if isinstance(model, MotionRegressor):
        raise ValueError(
            f"{plot} needs one curve on a manifold, which a MotionRegressor is not. Use "
            "plot_summary, plot_bands, plot_speed, plot_residuals, plot_configurations or "
            "save_animation."
        )
    return ManifoldFit(_without_max_gap(model))


def landmark_fit(model: Any) -> ManifoldFit | MotionFit:
    """Return the fit of a model that must be of shapes or of a motion."""
    fit = any_fit(model)
    if isinstance(fit, ManifoldFit) and not fit.has_landmarks:
        raise ValueError(
            "This draws landmarks, so it needs a MotionRegressor, or a model on "
            "KendallShapeSpace or SizeAndShapeSpace; got one on "
            f"{type(fit.regressor.space).__name__}. Use plot_unrolled or plot_bands, which "
            "serve other spaces."
        )
    return fit
