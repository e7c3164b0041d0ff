"""Size, speed, residuals and error bands against time."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import ticks_per_second
from geomstats_splines._spaces.shapes.configurations import centroid_sizes
from geomstats_splines.plotting._axes import (
    are_dates,
    are_durations,
    include_zero,
    on_time_axis,
)
from geomstats_splines.plotting._coordinates import (
    checked_coordinates,
    coordinate,
    coordinate_label,
    top_coordinates,
)
from geomstats_splines.plotting._fit import Model, any_fit, manifold_fit
from geomstats_splines.plotting._style import (
    FIT_COLOUR,
    add_legend,
    add_legend_on_top,
    axes_or_new,
    checked_names,
    draw_observations,
    marker_style,
)


def plot_size(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the observed and the fitted centroid size over time.

    On `SizeAndShapeSpace` the fit tends to lie below the data, because an average of
    differing shapes is smaller than they are. `SizedShapeRegressor` does not shrink it.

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
    ax = axes_or_new(ax)
    draw_observations(ax, on_time_axis(fit.times), fit.observed_sizes(), fit.rejected)
    times = fit.dense_times()
    sizes = centroid_sizes(fit.predict(times))
    ax.plot(*fit.cut_at_breaks(times, sizes), color=FIT_COLOUR, label="fitted", zorder=3)
    fit.label_time(ax)
    ax.set_ylabel("centroid size")
    add_legend(ax)
    return ax


def plot_speed(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the norm of the fit's velocity, which peaks at transitions.

    For a motion it is the root mean square of the landmarks' speeds.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted, on any space.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = any_fit(model)
    ax = axes_or_new(ax)
    times = fit.dense_times()
    speeds = fit.speed(times)
    # Unix timestamps may count milliseconds or less, but their axis shows seconds.
    per_second = ticks_per_second(times)
    if per_second:
        speeds = speeds * per_second
    ax.plot(*fit.cut_at_breaks(times, speeds), color=FIT_COLOUR, label="speed")
    fit.label_time(ax)
    is_per_second = per_second or are_dates(times) or are_durations(times)
    ax.set_ylabel("speed (per second)" if is_per_second else "speed")
    include_zero(ax)
    return ax


def plot_residuals(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw each observation's geodesic distance from the fit over time.

    Frames that ``loss="robust"`` rejects are crosses. For a motion a cross is one rejected
    point, and a dot is the root mean square over a frame's other points.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted, on any space.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = any_fit(model)
    times, residuals, rejected = fit.residuals()
    ax = axes_or_new(ax)
    draw_observations(ax, on_time_axis(times), residuals, rejected)
    fit.label_time(ax)
    ax.set_ylabel("distance from the fit")
    include_zero(ax)
    if rejected.any():
        add_legend_on_top(ax)
    return ax


def plot_bands(
    model: Model,
    coordinates: Sequence[int | tuple[int, ...]] | None = None,
    *,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw coordinates of the fit over time, with pointwise error bands and the data.

    A band is the prediction plus and minus a normal quantile times its standard error. It
    is neither a simultaneous band nor a prediction interval for new observations. Shapes
    are as ``predict`` returns them, with the observations aligned to them.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted, on any real space.
    coordinates : list, optional
        Indices into one point: integers for vectors, ``(row, column)`` for matrices and
        ``(landmark, axis)`` for shapes. By default the three that vary most.
    level : float
        The coverage probability of a band, between 0 and 1.
    names : sequence of str, optional
        For the legend: the names of the landmarks, rows or coordinates of a point.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = any_fit(model)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    names = checked_names(names, fit.shape[0])
    times = fit.dense_times()
    curve, std = map(to_numpy, fit.regressor.predict(times, return_std=True))
    if np.iscomplexobj(curve):
        raise ValueError("Bands need real coordinates. On this space, use plot_unrolled.")
    if coordinates is None:
        indices = top_coordinates(curve, curve.std(axis=0))
    else:
        indices = checked_coordinates(coordinates, curve.shape[1:])
    observed = fit.observed(sized=False)

    ax = axes_or_new(ax)
    x, curve, std = fit.cut_at_breaks(times, curve, std)
    normal_quantile = ndtri((1 + level) / 2)
    style = marker_style(len(observed) * len(indices))
    legend_entries = []
    for index in indices:
        y = coordinate(curve, index)
        half_width = normal_quantile * coordinate(std, index)
        (line,) = ax.plot(x, y, zorder=3)
        colour = line.get_color()
        ax.fill_between(x, y - half_width, y + half_width, color=colour, alpha=0.22, lw=0)
        values = coordinate(observed, index)
        ax.scatter(on_time_axis(fit.times), values, color=colour, alpha=0.6, **style)
        legend_entries.append((line, coordinate_label(index, fit.has_landmarks, names)))
    fit.label_time(ax)
    ax.set_ylabel(f"coordinate, with {100 * level:g}% band")
    add_legend(ax, legend_entries)
    return ax
