"""Size, speed, residuals and error bands against time."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import ticks_per_second
from geomstats_splines._spaces.shapes.configurations import centroid_sizes
from geomstats_splines.plotting._coordinates import chosen_coordinates, coordinate_label
from geomstats_splines.plotting._fit import Model, any_fit, manifold_fit
from geomstats_splines.plotting._style import (
    FIT,
    add_legend,
    add_legend_on_top,
    axes_or_new,
    checked_names,
    draw_observations,
    marks,
    on_time_axis,
)


def plot_size(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the observed and the fitted centroid size over time.

    Parameters
    ----------
    model : SizedShapeRegressor or UnwrappingSplineRegressor
        Fitted; the latter on `SizeAndShapeSpace`.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = manifold_fit(model, "plot_size")
    if not fit.has_size:
        raise ValueError(
            "This model has no fitted size. Fit on SizeAndShapeSpace, or wrap a regressor "
            "on KendallShapeSpace in SizedShapeRegressor."
        )
    times, ax = fit.dense_times(), axes_or_new(ax)
    draw_observations(ax, on_time_axis(fit.times), fit.observed_sizes(), fit.rejected)
    sizes = centroid_sizes(fit.predict(times))
    ax.plot(*fit.cut_at_breaks(times, sizes), color=FIT, label="fitted", zorder=3)
    fit.label_time(ax)
    ax.set_ylabel("centroid size")
    add_legend(ax)
    return ax


def plot_speed(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the norm of the fit's velocity, whose peaks are its transitions.

    For a motion it is the root mean square of the landmarks' speeds.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted, on any space.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = any_fit(model)
    times, ax = fit.dense_times(), axes_or_new(ax)
    ticks = ticks_per_second(times)
    speeds = fit.speed(times) * (ticks or 1)
    ax.plot(*fit.cut_at_breaks(times, speeds), color=FIT, label="speed")
    fit.label_time(ax)
    ax.set_ylabel("speed (per second)" if ticks or times.dtype.kind in "mM" else "speed")
    start_at_zero(ax)
    return ax


def plot_residuals(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw each observation's geodesic distance from the fit over time.

    Frames that ``loss="robust"`` rejects are crosses. For a motion a dot is the root mean
    square of a frame's other points, and a cross is one point.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted, on any space.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = any_fit(model)
    (times, residuals, rejected), ax = fit.residuals(), axes_or_new(ax)
    draw_observations(ax, on_time_axis(times), residuals, rejected)
    fit.label_time(ax)
    ax.set_ylabel("distance from the fit")
    start_at_zero(ax)
    if rejected.any():
        add_legend_on_top(ax)
    return ax


def start_at_zero(ax: Axes) -> None:
    """Show zero, and leave the limits free to follow what is drawn later."""
    ax.update_datalim([(0.0, 0.0)], updatex=False)
    ax.autoscale_view()


def plot_bands(
    model: Model,
    coordinates: Sequence[int | tuple[int, ...]] | None = None,
    *,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw coordinates of the fit over time, with pointwise error bands and the data.

    A band is the prediction plus and minus a multiple of its standard error. Shapes are
    as ``predict`` returns them, with the observations aligned to them.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted, on any real space.
    coordinates : list, optional
        Indices into one point: integers for vectors, ``(row, column)`` for matrices and
        ``(landmark, axis)`` for shapes. By default the three that vary most.
    level : float
        The probability that a band is to cover, between 0 and 1.
    names : sequence of str, optional
        For the legend: the names of the landmarks, rows or coordinates of a point.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = any_fit(model)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    names, times = checked_names(names, fit.shape[0]), fit.dense_times()
    curve, std = map(to_numpy, fit.regressor.predict(times, return_std=True))
    if np.iscomplexobj(curve):
        raise ValueError("Bands need real coordinates. On this space, use plot_unrolled.")
    indices = chosen_coordinates(coordinates, curve, curve.std(axis=0))
    observed = fit.observed(np.arange(len(fit.rows)), sized=False)

    ax, lines = axes_or_new(ax), []
    at, curve, std = fit.cut_at_breaks(times, curve, std)
    style = marks(len(observed) * len(indices))
    for index in indices:
        middle, reach = curve[(..., *index)], ndtri((1 + level) / 2) * std[(..., *index)]
        lines += ax.plot(at, middle, zorder=3)
        colour = lines[-1].get_color()
        ax.fill_between(at, middle - reach, middle + reach, color=colour, alpha=0.22, lw=0)
        values = observed[(..., *index)]
        ax.scatter(on_time_axis(fit.times), values, color=colour, alpha=0.6, **style)
    fit.label_time(ax)
    ax.set_ylabel(f"coordinate, with {100 * level:g}% band")
    labels = (coordinate_label(i, fit.has_landmarks, names) for i in indices)
    add_legend(ax, zip(lines, labels, strict=True))
    return ax
