"""Size, speed, residuals and error bands against time."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.shapes.layout import centroid_sizes
from geomstats_splines.plotting._fit import Fit, Model
from geomstats_splines.plotting._style import (
    FIT,
    add_legend,
    axes_or_new,
    checked_names,
    draw_observations,
    label_time_axis,
    marks,
    on_time_axis,
)

_DEFAULT_BANDS = 3


def plot_size(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the observed and the fitted centroid size over time.

    Parameters
    ----------
    model : SizedShapeRegressor or UnwrappingSplineRegressor
        Fitted; the latter on `SizeAndShapeSpace`.
    ax : Axes, optional
        By default those of a new figure.

    Returns
    -------
    ax : Axes
    """
    fit = Fit(model)
    if not fit.has_size:
        raise ValueError(
            "This model has no fitted size. Fit on SizeAndShapeSpace, or wrap a regressor "
            "on KendallShapeSpace in SizedShapeRegressor."
        )
    times, ax = fit.dense_times(), axes_or_new(ax)
    draw_observations(ax, on_time_axis(fit.times), fit.observed_sizes(), fit.distrusted)
    sizes = centroid_sizes(fit.predict(times))
    ax.plot(on_time_axis(times), sizes, color=FIT, label="fitted", zorder=3)
    label_time_axis(ax, times)
    ax.set_ylabel("centroid size")
    add_legend(ax)
    return ax


def plot_speed(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the norm of the fit's velocity, whose peaks are its transitions.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Fitted, on any space.
    ax : Axes, optional
        By default those of a new figure.

    Returns
    -------
    ax : Axes
    """
    fit = Fit(model)
    times, ax = fit.dense_times(), axes_or_new(ax)
    ax.plot(on_time_axis(times), fit.speed(times), color=FIT, label="speed")
    label_time_axis(ax, times)
    ax.set_ylabel("speed (per second)" if times.dtype.kind in "mM" else "speed")
    _start_at_zero(ax)
    return ax


def plot_residuals(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw each observation's geodesic distance from the fit over time.

    Frames to which ``loss="robust"`` leaves less than half their weight are crosses.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Fitted, on any space.
    ax : Axes, optional
        By default those of a new figure.

    Returns
    -------
    ax : Axes
    """
    fit = Fit(model)
    residuals, ax = to_numpy(fit.regressor.residuals_)[fit.rows], axes_or_new(ax)
    draw_observations(ax, on_time_axis(fit.times), residuals, fit.distrusted)
    label_time_axis(ax, fit.times)
    ax.set_ylabel("distance from the fit")
    _start_at_zero(ax)
    if fit.distrusted.any():
        add_legend(ax)
    return ax


def _start_at_zero(ax: Axes) -> None:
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
    model : UnwrappingSplineRegressor or SizedShapeRegressor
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

    Returns
    -------
    ax : Axes
    """
    fit = Fit(model)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    names, times = checked_names(names, fit.shape[0]), fit.dense_times()
    curve, std = map(to_numpy, fit.regressor.predict(times, return_std=True))
    if np.iscomplexobj(curve):
        raise ValueError("Bands need real coordinates. On this space, use plot_unrolled.")
    indices = (
        _most_varied(curve) if coordinates is None else _checked(coordinates, fit.shape)
    )
    observed = fit.observed(np.arange(len(fit.rows)), sized=False)

    ax, at, lines = axes_or_new(ax), on_time_axis(times), []
    style = marks(len(observed) * len(indices))
    for index in indices:
        middle, reach = curve[(..., *index)], ndtri((1 + level) / 2) * std[(..., *index)]
        lines += ax.plot(at, middle, zorder=3)
        colour = lines[-1].get_color()
        ax.fill_between(at, middle - reach, middle + reach, color=colour, alpha=0.22, lw=0)
        values = observed[(..., *index)]
        ax.scatter(on_time_axis(fit.times), values, color=colour, alpha=0.6, **style)
    label_time_axis(ax, times)
    ax.set_ylabel(f"coordinate, with {100 * level:g}% band")
    add_legend(ax, zip(lines, (_label(fit, i, names) for i in indices), strict=True))
    return ax


def _most_varied(curve: Array) -> list[tuple[int, ...]]:
    """Return the coordinates that vary most, of a symmetric matrix only the upper ones."""
    spread = curve.std(axis=0)
    is_square = curve.ndim == 3 and curve.shape[1] == curve.shape[2]
    if (
        is_square
        and np.abs(curve - curve.swapaxes(1, 2)).max() <= 1e-9 * np.abs(curve).max()
    ):
        spread[np.tril_indices(len(spread), -1)] = -1.0
    best = np.sort(np.argsort(-spread, axis=None, kind="stable")[:_DEFAULT_BANDS])
    return [tuple(map(int, np.unravel_index(flat, spread.shape))) for flat in best]


def _checked(coordinates: Any, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    listed = list(coordinates) if np.iterable(coordinates) else []
    indices = [np.atleast_1d(index) for index in listed]
    if not indices or not all(
        index.dtype.kind in "iu"
        and index.shape == (len(shape),)
        and np.all((index < shape) & (index >= np.negative(shape)))
        for index in indices
    ):
        example = [(0,) * len(shape) if len(shape) > 1 else 0]
        raise ValueError(
            f"coordinates must be a list of indices into a point of shape {shape}, such as "
            f"{example}; got {coordinates!r}."
        )
    return [tuple(np.mod(index.astype(int), shape).tolist()) for index in indices]


def _label(fit: Fit, index: tuple[int, ...], names: list[str] | None) -> str:
    first, *rest = index
    if fit.has_landmarks:
        axis = "xyz"[rest[0]] if fit.shape[1] <= 3 else rest[0]
        return f"{names[first] if names else f'landmark {first}'}, {axis}"
    if names:
        return ", ".join([names[first], *map(str, rest)])
    return str(list(index))
