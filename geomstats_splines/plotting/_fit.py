"""What the plots know of a model. No other module here reads its private state."""

from copy import deepcopy
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import Clock, evenly_spaced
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
    centroid_sizes,
    hide,
    visible_centroids,
    visible_landmarks,
)
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines._studies.timeline import period_of
from geomstats_splines.plotting._style import FAINT, label_time_axis, on_time_axis

Model: TypeAlias = (
    UnwrappingSplineRegressor
    | SizedShapeRegressor
    | BondedShapeRegressor
    | CovarianceRegressor
    | MotionRegressor
)

_AT_A_BREAK = 1e-12
"""In spans. A time that rounding has put this much before a break counts as on it."""
_CURVE_VALUES = 2_000_000
"""About the most numbers that are predicted to draw one curve."""
_MOST_SUBJECTS, _OWN_TIMES = 60, 25
_MOST_CURVES = 8
"""Of categories. A covariate that would make more is held at its mean."""


class _Drawn:
    """A fitted model and its observations, in order of time.

    Attributes
    ----------
    rows, times : arrays, shape=[n]
        With a period, the times are folded on to the first one.
    ends : array, shape=[2]
        The first and the last time to draw.
    shape : tuple
        Of one point.
    breaks : array
        The times at which the curve may jump.
    """

    def __init__(self, model: Any, record: Any, rows: Array, clock: Clock) -> None:
        self.model, self.rows, self._clock = model, rows, clock
        self.breaks = record.times[:0]
        self.times, self.shape = record.times[rows], record.points.shape[1:]
        start, self.period = self.times.min(), period_of(clock)
        self.ends = np.array([start, self.times.max()])
        if self.period is not None:
            self.times = start + self.period * clock.scale(self.times)
            # Just short of the seam, where a closed shape may change its orientation.
            self.ends = start + self.period * np.array([0, 1 - 1e-6])

    def dense_times(self) -> Array:
        """Return enough times to draw the curve, the observed ones among them."""
        most = int(np.clip(_CURVE_VALUES // np.prod(self.shape), 200, 5000))
        distinct = np.unique(self.times)
        even = evenly_spaced(self.ends, min(max(8 * len(distinct), 400), most))
        return np.union1d(even, distinct[:: len(distinct) // most + 1])

    def scaled(self, times: Any) -> Array:
        """Return times on the scale on which the curve runs from 0 to 1."""
        return self._clock.scale(times)

    def predict(self, times: Any) -> Array:
        """Return the model's predictions."""
        return to_numpy(self.model.predict(times))

    def has_bands(self) -> bool:
        """Tell whether the fit shows its noise, which one with no residual does not."""
        try:
            unconstrained(self.model).predict(self.times[:1], return_std=True)
        except ValueError:
            return False
        return True

    def predict_with_std(self, times: Any) -> tuple[Array, Array]:
        """Return the model's predictions, and their standard errors or else NaN."""
        if not self.has_bands():
            return (curve := self.predict(times)), np.full(curve.shape, np.nan)
        curve, std = self.model.predict(times, return_std=True)
        return to_numpy(curve), to_numpy(std)

    def cut_at_breaks(self, times: Array, *curves: Array) -> list[Array]:
        """Return sorted times for the axis, and curves with NaN where they may jump."""
        if not len(self.breaks):
            return [on_time_axis(times), *curves]
        rows = np.searchsorted(self.scaled(times), self.scaled(self.breaks) - _AT_A_BREAK)
        rows = rows[(rows > 0) & (rows < len(times))]
        cut = (np.insert(curve, rows, np.nan, axis=0) for curve in curves)
        return [on_time_axis(np.insert(times, rows, times[rows])), *cut]

    def label_time(self, ax: Axes) -> None:
        """Label the horizontal axis for these times, and mark the breaks."""
        for time in on_time_axis(self.breaks):
            ax.axvline(time, color=FAINT, lw=0.8, ls=":", zorder=0)
        label_time_axis(ax, self.times)
        if self.period is not None:
            ax.set_xlabel(f"{ax.get_xlabel()}, folded on to one period")


class ManifoldFit(_Drawn):
    """A curve on a manifold, and the observations that count.

    Attributes
    ----------
    regressor : UnwrappingSplineRegressor
        The model itself, or its spline of shape.
    rejected : array, shape=[n]
    """

    def __init__(self, model: Any) -> None:
        free = unconstrained(model)
        if isinstance(free, SizedShapeRegressor):
            check_is_fitted(free)
            self.regressor = free.shape_model_
        elif isinstance(free, UnwrappingSplineRegressor):
            self.regressor = free
        else:
            raise ValueError(
                "model must be a fitted UnwrappingSplineRegressor, SizedShapeRegressor or "
                f"MotionRegressor; got {type(model).__name__}. Pass what fit returns or, "
                "from a scikit-learn search, its best_estimator_. For a "
                "MixedSplineRegressor, use plot_summary."
            )
        self._view = view = self.regressor._view
        super().__init__(model, view.record, view.data.rows, view.clock)
        self.rejected = is_rejected(view.trust, 1.0)
        self.breaks = np.asarray(self.regressor.breaks_)
        self.has_landmarks = isinstance(view.geometry, Configurations)
        self._unit_size = getattr(view.geometry, "unit_size", False)
        self.has_size = model is not self.regressor or (
            self.has_landmarks and not self._unit_size
        )

    def residuals(self) -> tuple[Array, Array, Array]:
        """Return times, distances from the fit, and which of them are rejected."""
        return self.times, to_numpy(self.regressor.residuals_)[self.rows], self.rejected

    def speed(self, times: Array) -> Array:
        """Return the norms of the regressor's velocities, in the space's metric."""
        return self._view.speed(self.scaled(times))

    def observed(self, which: Array, sized: bool = True) -> Array:
        """Return the observations at these positions, shapes aligned with the fit.

        Without ``sized``, those of a `SizedShapeRegressor` are scaled to its shapes.
        """
        points = self._view.record.points[self.rows[which]]
        if not (self.has_landmarks and len(points)):
            return points
        fit = to_numpy((self.model if sized else self.regressor).predict(self.times[which]))
        return self._aligned(points, fit, sized)

    def _aligned(self, points: Array, fit: Array, sized: bool = True) -> Array:
        visible = visible_landmarks(points)
        source, target = hide(points, visible), hide(fit, visible)
        source = source @ best_rotations(source.swapaxes(1, 2) @ target)
        if self._unit_size and not (sized and self.has_size):
            source *= (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
        aligned = source + visible_centroids(fit, visible)
        return np.where(visible[..., None], aligned, np.nan)

    def observed_sizes(self) -> Array:
        """Return the centroid sizes, with hidden landmarks where the fit has them."""
        if isinstance(free := unconstrained(self.model), SizedShapeRegressor):
            return to_numpy(free.sizes_)[self.rows]
        points = self._view.record.points[self.rows]
        if np.isnan(points).any():
            points = self.observed(np.arange(len(points)))
            points = np.where(np.isnan(points), self.predict(self.times), points)
        return centroid_sizes(points)


class PopulationFit(ManifoldFit):
    """A population, and the visits of its subjects.

    Attributes
    ----------
    labels : list of str
        The categories, or combinations of them, that get a curve; or else "population".
    codes : array, shape=[n]
        Each visit's place in ``labels``.
    is_longitudinal : bool
        Whether subjects have curves of their own.
    """

    def __init__(self, model: MixedSplineRegressor) -> None:
        check_is_fitted(model)
        super().__init__(model._pilot)
        self.model, self._study = model, model._study
        self.is_longitudinal = self._study.is_longitudinal
        if self.period is None:
            self.times = self._study.times[self.rows]
            self.ends = np.array([self.times.min(), self.times.max()])
        coding, columns = model._coding, self._study.columns[self.rows]
        self.codes, names = np.zeros(len(columns), dtype=int), {}
        self._columns = np.zeros(columns.shape)
        for name, categories in model.categories_.items():
            numbers = coding.category_numbers(name, columns)
            codes = np.unique(self.codes * len(categories) + numbers, return_inverse=True)[
                1
            ]
            if codes.max() < _MOST_CURVES:
                self.codes, names[name] = codes, [categories[each] for each in numbers]
                self._columns += columns * coding.owned_by(name)
        self.labels = [
            ", ".join(_category_label(name, each[row]) for name, each in names.items())
            or "population"
            for row in np.unique(self.codes, return_index=True)[1]
        ]

    def population(self) -> tuple[Array, Array, Array]:
        """Return each category's times and curve, with its standard errors, in a column.

        A curve spans its category's visits. Other covariates are at their means.
        """
        found = []
        for code in range(len(self.labels)):
            rows = np.flatnonzero(self.codes == code)
            span = self.times[rows] if self.period is None else self.ends
            times = evenly_spaced(span, 4 * _OWN_TIMES)
            mean, std = self.model._mean_curve(times, self._columns[rows[0]])
            found.append((times, to_numpy(mean), to_numpy(std)))
        times, mean, std = (np.stack(each, axis=1) for each in zip(*found, strict=True))
        return times, mean, std

    def span_of_effect(self, name: Any) -> Array:
        """Return the span in which a covariate's first category and another are seen."""
        if self.period is not None or name not in self.model.categories_:
            return self.ends
        numbers = self.model._coding.category_numbers(name, self._study.columns[self.rows])
        first, others = self.times[numbers == 0], self.times[numbers > 0]
        span = np.array([max(first.min(), others.min()), min(first.max(), others.max())])
        return span if span[0] < span[1] else self.ends

    def subjects(self) -> tuple[Array, Array, Array]:
        """Return some subjects' times and curves, a column each, and their visits' mask."""
        labels, owners = self.model.subjects_, self._study.subjects[self.rows]
        if not self.is_longitudinal:
            times = np.empty((_OWN_TIMES, 0), self.times.dtype)
            return times, np.empty((*times.shape, *self.shape)), owners >= 0
        chosen = np.unique(
            np.linspace(0, len(labels) - 1, _MOST_SUBJECTS).round().astype(int)
        )
        spans = (self.times[owners == subject] for subject in chosen)
        times = np.stack([evenly_spaced(span, _OWN_TIMES) for span in spans], axis=1)
        curves = to_numpy(
            self.model.predict(times.ravel(), np.tile(labels[chosen], _OWN_TIMES))
        )
        return times, curves.reshape(*times.shape, *self.shape), np.isin(owners, chosen)

    def visits(self, shown: Array) -> Array:
        """Return some visits, shapes aligned with their fits, with NaN for gaps."""
        rows = self.rows[shown]
        points = self._view.record.points[rows]
        if self._study.missing is not None:
            points = np.where(self._study.missing[rows], np.nan, points)
        if not self.has_landmarks:
            return points
        owners = self.model.subjects_[self._study.subjects[rows]]
        return self._aligned(
            points, to_numpy(self.model.predict(self.times[shown], owners))
        )


def _category_label(name: Any, category: Any) -> str:
    """Name a category, with its covariate if it is only a number or a truth value."""
    return category if isinstance(category, str) else f"{name}={category}"


class MotionFit(_Drawn):
    """A motion and all of its frames.

    Attributes
    ----------
    missing, rejected, swapped : arrays, shape=[n, k]
        Points that are absent or of weight 0, that the robust loss rejects, and whose
        labels it exchanged back.
    n_rejected : int
        With those that are swapped too, which are drawn as swapped only.
    """

    has_landmarks = True

    def __init__(self, model: MotionRegressor) -> None:
        check_is_fitted(model)
        self.regressor, self._record = model, model._record
        rows = np.argsort(self._record.times, kind="stable")
        super().__init__(model, self._record, rows, model._clock)
        given = self._record.weights[rows]
        self.missing, self.swapped = given == 0, np.zeros(given.shape, dtype=bool)
        self.rejected = is_rejected(to_numpy(model.weights_)[rows], given)
        for first, second, start, stop in model.swaps_:
            during = (self.times >= start) & (self.times <= stop)
            self.swapped[np.ix_(during, [first, second])] = True
        self.swapped &= ~self.missing
        self.n_rejected = int(self.rejected.sum())
        self.rejected &= ~self.swapped

    @property
    def trusted(self) -> Array:
        """The points that count as they were recorded."""
        return ~(self.missing | self.rejected | self.swapped)

    def observed(self, which: Array, sized: bool = True) -> Array:
        """Return the frames at these positions, with NaN for missing points."""
        points = self._record.points[self.rows[which]]
        return np.where(self.missing[which, :, None], np.nan, points)

    def track(self, landmark: int) -> Array:
        """Return one landmark as it was recorded, shape=[n, m]."""
        points = self._record.points[self.rows, landmark]
        return np.where(self.missing[:, [landmark]], np.nan, points)

    def speed(self, times: Array) -> Array:
        """Return the root mean square of the landmarks' speeds."""
        squares = np.sum(to_numpy(self.model.velocity(times)) ** 2, axis=2)
        return np.sqrt(np.nanmean(squares, axis=1))

    def distances(self) -> Array:
        """Return each point's distance from the fit, shape=[n, k]."""
        offsets = self.predict(self.times) - self.observed(np.arange(len(self.rows)))
        return np.linalg.norm(offsets, axis=2)

    def residuals(self) -> tuple[Array, Array, Array]:
        """Return each frame's root mean square, and then each rejected point."""
        distances, counts = self.distances(), self.trusted.sum(axis=1)
        squares = np.sum(distances**2, axis=1, where=self.trusted)[counts > 0]
        frames = np.r_[np.flatnonzero(counts), np.nonzero(self.rejected)[0]]
        values = np.r_[np.sqrt(squares / counts[counts > 0]), distances[self.rejected]]
        return self.times[frames], values, np.arange(len(frames)) >= len(squares)


def unconstrained(model: Any) -> Any:
    """Return the model or, for a bonded one, the spline that it follows."""
    if not isinstance(model, BondedShapeRegressor):
        return model
    check_is_fitted(model)
    return model.model_


def _across_gaps(model: Any) -> Any:
    """Return the model or, if it leaves long gaps empty, a copy that does not."""
    if isinstance(model, CovarianceRegressor):
        check_is_fitted(model)
        model = model.model_
    parts = ("shape_model_", "size_model_")
    free = unconstrained(model)
    if not any(getattr(getattr(free, part, free), "max_gap", None) for part in parts):
        return model
    free = unconstrained(model := deepcopy(model))
    for part in parts:
        getattr(free, part, free).max_gap = None
    return model


def any_fit(model: Any) -> ManifoldFit | MotionFit:
    """Return the fit of any of our estimators."""
    model = _across_gaps(model)
    return MotionFit(model) if isinstance(model, MotionRegressor) else ManifoldFit(model)


def manifold_fit(model: Any, plot: str) -> ManifoldFit:
    """Return the fit of a model that must be a curve on a manifold."""
    if isinstance(model, MotionRegressor):
        raise ValueError(
            f"{plot} needs one curve on a manifold, which a MotionRegressor is not. Use "
            "plot_summary, plot_bands, plot_speed, plot_residuals, plot_configurations or "
            "save_animation."
        )
    return ManifoldFit(_across_gaps(model))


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
