"""A mixed model: the curves of its categories and subjects, and a covariate's effect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import require
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines.plotting._axes import (
    label_angle_axis,
    nearest_branch,
    on_time_axis,
    time_labels,
    unwrap_degrees,
)
from geomstats_splines.plotting._configurations import plane_views
from geomstats_splines.plotting._coordinates import (
    coordinate,
    coordinate_label,
    top_coordinates,
)
from geomstats_splines.plotting._fit import PopulationFit
from geomstats_splines.plotting._sphere import (
    ANGLE_NAMES,
    cos_latitude,
    draw_globe,
    is_globe,
    latitude_longitude,
    near_side,
)
from geomstats_splines.plotting._style import (
    DARK_GREY,
    DATA_COLOUR,
    FIT_COLOUR,
    LEGEND_ABOVE,
    LIGHT_GREY,
    NORMAL_QUANTILE,
    PLAIN_TEXT,
    add_legend,
    category_colours,
    checked_names,
    draw_bonds,
    figure_or_new,
    marker_style,
    require_real,
    short_label,
)

_SUBJECT_STYLE: dict[str, Any] = {"color": DATA_COLOUR, "lw": 0.6, "alpha": 0.35}

_EFFECT_TIMES = 101
_ARROW_ROWS = [10, 50, 90]
"""Arrows are drawn at these percentages of the span. At its ends, errors are largest."""

_MAX_ARROW_LENGTH = 0.25
"""The length of the longest arrow, at most, over the width of the configuration."""

_VIEW_HEIGHT = 3.0
"""The height in inches of a row of configurations with arrows."""

_MAX_LABELLED = 12
"""More landmarks than this are not labelled, since the labels would hide the arrows."""

_LABEL_REACH = np.array([0.18, 0.07])
"""About how far a label's middle is from its landmark, sideways and vertically, over the
configuration's extent. Labels are wide, so distances from them are in these units."""

_LABEL_GAP = 4
"""The space between a landmark and its label, in points."""

_LABEL_ALIGNMENTS: dict[tuple[int, int], dict[str, Any]] = {
    (1, 0): {"ha": "left", "va": "center"},
    (-1, 0): {"ha": "right", "va": "center"},
    (0, 1): {"ha": "center", "va": "bottom"},
    (0, -1): {"ha": "center", "va": "top"},
}
"""For each direction in which a label may lie from its landmark, how it is aligned."""


def curve_colours(count: int) -> list[Any]:
    """Return the colour of a single curve, or those that tell categories apart."""
    return [FIT_COLOUR] if count == 1 else category_colours(count)


def draw_curve(
    ax: Axes, times: Array, curve: Array, std: Array, colour: Any
) -> tuple[Any, Any]:
    """Draw a curve over time with its pointwise 95% band, and return both artists."""
    x = on_time_axis(times)
    half_width = NORMAL_QUANTILE * std
    (line,) = ax.plot(x, curve, color=colour, zorder=4)
    style: dict[str, Any] = {"color": colour, "alpha": 0.3, "lw": 0, "zorder": 3}
    return line, ax.fill_between(x, curve - half_width, curve + half_width, **style)


def draw_visits(ax: Axes, fit: PopulationFit, shown: Array, values: Array) -> Any:
    """Draw one coordinate of the visits that are shown, coloured by their category."""
    colours: Any = DATA_COLOUR
    if len(fit.labels) > 1:
        palette = category_colours(len(fit.labels))
        colours = [palette[code] for code in fit.codes[shown]]
    style = marker_style(4 * len(values))
    return ax.scatter(on_time_axis(fit.times[shown]), values, color=colours, **style)


def _north_east_std(points: Array, std: Array) -> Array:
    """Convert standard errors on the sphere from x, y and z to north and east.

    Only the northward error has a part along z, and the variances have the same sum in
    both frames. The result is in degrees of arc, shape=[..., 2].
    """
    north = std[..., 2] / cos_latitude(points)
    east = np.sqrt(np.maximum(np.sum(std**2, axis=-1) - north**2, 0))
    return np.degrees(np.stack([north, east], axis=-1))


def population_page(
    fit: PopulationFit, names: Any, bonds: Any, figure: Figure | None
) -> Figure:
    """Draw the page of `plot_summary` for a mixed model."""
    names = checked_names(names, fit.shape[0])
    bonds = checked_bonds(bonds, fit.shape[0])
    times, mean_points, std = fit.category_curves()
    require_real(mean_points)
    subject_times, subject_points, shown = fit.subject_curves()

    # The values that are drawn over time: the points, or on the sphere their angles.
    means, subjects, visits = mean_points, subject_points, fit.visits(shown)
    on_globe = is_globe(fit.regressor.space)
    if on_globe:
        std = _north_east_std(mean_points, std)
        std[..., 1] /= cos_latitude(mean_points)
        reference = times[:, 0], mean_points[:, 0]
        means = _angles_near(*reference, times, means)
        subjects = _angles_near(*reference, subject_times, subjects)
        visits = _angles_near(*reference, fit.times[shown], visits)
    pooled = means.reshape(-1, *means.shape[2:])
    indices = top_coordinates(pooled, pooled.std(axis=0))

    has_picture = on_globe or fit.has_landmarks
    width = 12 if has_picture else 7
    title = _population_title(fit, n_drawn=subjects.shape[1])
    figure = figure_or_new(figure, width, 2.2 * len(indices) + 1, title)
    grid = figure.add_gridspec(len(indices), 2 if has_picture else 1)
    colours = curve_colours(len(fit.labels))
    for row, index in enumerate(indices):
        ax = figure.add_subplot(grid[row, -1])
        legend_entries = []
        for code, label in enumerate(fit.labels):
            curve = coordinate(means[:, code], index)
            error = coordinate(std[:, code], index)
            line, band = draw_curve(ax, times[:, code], curve, error, colours[code])
            legend_entries.append((line, short_label(label)))
        legend_entries.append((band, "95% band"))
        if subjects.size:
            x = on_time_axis(subject_times)
            lines = ax.plot(x, coordinate(subjects, index), **_SUBJECT_STYLE)
            legend_entries.append((lines[0], "subjects"))
        dots = draw_visits(ax, fit, shown, coordinate(visits, index))
        legend_entries.append((dots, "visits"))

        fit.label_time(ax)
        if on_globe:
            label_angle_axis(ax, ANGLE_NAMES[index[0]])
        else:
            ax.set_ylabel(coordinate_label(index, fit.has_landmarks, names), **PLAIN_TEXT)
        if row == 0:
            add_legend(ax, legend_entries, ncols=4, **LEGEND_ABOVE)

    if on_globe:
        _draw_globe_paths(figure.add_subplot(grid[:, 0]), mean_points, subject_points)
    elif fit.has_landmarks:
        ax = figure.add_subplot(grid[:, 0])
        _draw_landmark_paths(ax, mean_points, subject_points, bonds)
    return figure


def _angles_near(
    reference_times: Array, reference: Array, times: Array, points: Array
) -> Array:
    """Return latitudes and longitudes, on the branch nearest to a reference curve."""
    reference_angles = unwrap_degrees(latitude_longitude(reference))
    rows = np.searchsorted(reference_times[:-1], times)
    return nearest_branch(latitude_longitude(points), reference_angles[rows])


def _population_title(fit: PopulationFit, n_drawn: int) -> str:
    n_subjects = len(fit.model.subjects_)
    if n_subjects == len(fit.rows):
        return f"{n_subjects:,} specimens"
    title = f"{n_subjects:,} subjects, {len(fit.rows):,} visits"
    if 0 < n_drawn < n_subjects:
        title += f" ({n_drawn} subjects are drawn)"
    return title


def _draw_globe_paths(ax: Axes, means: Array, subjects: Array) -> None:
    """Draw curves on the globe, shape=[n_times, n_curves, 3]."""
    all_points = np.concatenate([means.reshape(-1, 3), subjects.reshape(-1, 3)])
    camera = draw_globe(ax, means.reshape(-1, 3), all_points)
    _draw_paths(ax, near_side(means @ camera.T)[:, :, None], near_side(subjects @ camera.T))


def _draw_landmark_paths(ax: Axes, means: Array, subjects: Array, bonds: Array) -> None:
    """Draw curves of configurations, shape=[n_times, n_curves, k_landmarks, m]."""
    front_view = next(iter(plane_views(means[:, 0]).values()))
    means = means @ front_view
    n_times, n_subjects, k_landmarks, _ = subjects.shape
    subjects = (subjects @ front_view).reshape(n_times, n_subjects * k_landmarks, 2)
    draw_bonds(ax, means[-1, 0], bonds, color=DARK_GREY, lw=1)
    ax.set(xticks=[], yticks=[], xlabel="paths of the landmarks (circles mark the start)")
    ax.set_aspect("equal", adjustable="datalim")
    _draw_paths(ax, means, subjects)


def _draw_paths(ax: Axes, means: Array, subjects: Array) -> None:
    """Draw paths in the plane.

    ``means`` has shape [n_times, n_categories, n_paths, 2], and ``subjects`` has shape
    [n_times, n_paths, 2].
    """
    ax.plot(subjects[..., 0], subjects[..., 1], **_SUBJECT_STYLE)
    for category, colour in enumerate(curve_colours(means.shape[1])):
        paths = means[:, category]
        ax.plot(paths[..., 0], paths[..., 1], color=colour, lw=1.8)
        ax.plot(*paths[0].T, "o", color=colour, markerfacecolor="white", ms=4)


def plot_effect(
    model: MixedSplineRegressor,
    name: Any,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Draw a covariate's effect over time, with its pointwise 95% band.

    The effect is that of one unit of a number, or the contrast of each category with the
    first. Categories are drawn over the span that they share. The title holds the
    covariate's row of ``anova_``.

    The curves are the three coordinates with the largest mean squared effect, in the axes
    of `MixedSplineRegressor.predict`: for shapes, those of the earliest observation.

    Above them, landmarks are drawn at three times, with arrows for their displacements. 3D
    configurations have a row for each of two perpendicular views, along their principal
    axes. Up to 12 landmarks are labelled, with their names or else their numbers.

    Parameters
    ----------
    model : MixedSplineRegressor
        Fitted with covariates, on any real space.
    name
        The name of the covariate.
    names, bonds
        As for `plot_configurations`, if the model has landmarks.
    figure : Figure, optional
        As for `plot_summary`.
    """
    is_mixed = isinstance(model, MixedSplineRegressor)
    require(is_mixed, "model", "a fitted MixedSplineRegressor", type(model))
    fit = PopulationFit(model)
    names = checked_names(names, fit.shape[0])
    bonds = checked_bonds(bonds, fit.shape[0])
    times = evenly_spaced(fit.span_of_effect(name), _EFFECT_TIMES)
    effects, std = model.effect(name, times, return_std=True)
    mean = fit.predict(times)
    require_real(mean)
    # Both get the shape [n_contrasts, n_times, ...].
    effects = to_numpy(effects).reshape(-1, *mean.shape)
    std = to_numpy(std).reshape(-1, *mean.shape)
    if is_globe(fit.regressor.space):
        effects = _north_east_components(mean, effects)
        std = _north_east_std(mean, std)
        names = ["north (°)", "east (°)"]
    indices = top_coordinates(effects[0], np.mean(effects**2, axis=(0, 1)))

    heights = [2.6]
    if fit.has_landmarks:
        views = plane_views(mean[_ARROW_ROWS])
        heights.insert(0, _VIEW_HEIGHT * len(views))
    figure = figure_or_new(figure, max(3.7 * len(indices), 7), sum(heights) + 0.8, "")
    figure.suptitle(_effect_title(model, name), **PLAIN_TEXT)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    labels = _contrast_labels(model, name)
    colours = curve_colours(len(labels))
    (panels,) = figure.add_subfigure(grid[-1]).subplots(1, len(indices), squeeze=False)
    for ax, index in zip(panels, indices, strict=True):
        legend_entries = []
        for contrast, label in enumerate(labels):
            curve = coordinate(effects[contrast], index)
            error = coordinate(std[contrast], index)
            line, band = draw_curve(ax, times, curve, error, colours[contrast])
            legend_entries.append((line, label))
        ax.axhline(0, color=DARK_GREY, lw=0.8, linestyle=":")
        ax.set_ylabel(coordinate_label(index, fit.has_landmarks, names), **PLAIN_TEXT)
        fit.label_time(ax)
    add_legend(panels[-1], [*legend_entries, (band, "95% band")], ncols=2, **LEGEND_ABOVE)

    if fit.has_landmarks:
        top = figure.add_subfigure(grid[0])
        panels = top.subplots(
            len(views), len(_ARROW_ROWS), sharex=True, sharey=True, squeeze=False
        )
        when = time_labels(times[_ARROW_ROWS], times[0])
        _draw_displacements(
            panels, views, when, mean[_ARROW_ROWS], effects[:, _ARROW_ROWS], names, bonds
        )
    return figure


def _north_east_components(points: Array, vectors: Array) -> Array:
    """Resolve tangent vectors on the sphere northwards and eastwards, in degrees of arc.

    ``points`` has shape [n_times, 3], and ``vectors`` [n_contrasts, n_times, 3].
    """
    east = np.cross([0, 0, 1], points) / cos_latitude(points)[:, None]
    north = np.cross(points, east)
    frames = np.stack([north, east], axis=1)
    return np.degrees(np.einsum("ctx,tax->cta", vectors, frames))


def _contrast_labels(model: MixedSplineRegressor, name: Any) -> list[str]:
    if name not in model.categories_:
        return ["per unit"]
    baseline, *others = map(short_label, model.categories_[name])
    return [f"{other} \N{MINUS SIGN} {baseline}" for other in others]


def _effect_title(model: MixedSplineRegressor, name: Any) -> str:
    title = f"Effect of {name}: p = {model.p_values_[name]:.2g}"
    # Models that an earlier release stored have no table.
    if not hasattr(model, "anova_"):
        return title
    r2, _, p_change = model.anova_.iloc[list(model.p_values_).index(name)]
    return f"{title}, and {p_change:.2g} for a change with time; {r2:.1%} of the variance"


def _round_down(value: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return power * max(step for step in (1, 2, 5) if step * power <= value)


def _draw_displacements(
    panels: Array,
    views: dict[str, Array],
    when: list[str],
    means: Array,
    effects: Array,
    names: list[str] | None,
    bonds: Array,
) -> None:
    """Draw configurations with arrows, in a row for each view and a column for each time.

    ``means`` has shape [n_times, k_landmarks, m], and ``effects`` has a further first axis
    for the contrasts. All arrows are magnified by one round factor.
    """
    longest = np.linalg.norm(effects, axis=-1).max()
    factor = _round_down(_MAX_ARROW_LENGTH * np.ptp(means) / longest) if longest else 1.0
    labels = names or [str(number) for number in range(means.shape[1])]

    for row, (view_name, view) in zip(panels, views.items(), strict=True):
        for column, ax in enumerate(row):
            landmarks = means[column] @ view
            arrows = factor * effects[:, column] @ view
            _draw_arrows(ax, landmarks, arrows, bonds)
            if len(labels) <= _MAX_LABELLED:
                _label_landmarks(ax, landmarks, arrows, labels)
            ax.set(xticks=[], yticks=[], aspect="equal")
            ax.autoscale_view()
        if view_name:
            row[0].set_ylabel(f"{view_name} view")

    scaling = "" if factor == 1 else f", arrows scaled by {factor:g}"
    for ax, time in zip(panels[-1], when, strict=True):
        ax.set_xlabel(f"time {time}{scaling}")


def _draw_arrows(ax: Axes, landmarks: Array, arrows: Array, bonds: Array) -> None:
    """Draw landmarks in the plane, and arrows, shape=[n_contrasts, k_landmarks, 2]."""
    draw_bonds(ax, landmarks, bonds, color=LIGHT_GREY, lw=1)
    style = marker_style(4 * len(landmarks))
    ax.scatter(*landmarks.T, color=DARK_GREY, zorder=3, **style)
    in_data_units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    for contrast, colour in zip(arrows, curve_colours(len(arrows)), strict=True):
        ax.quiver(*landmarks.T, *contrast.T, color=colour, width=0.006, **in_data_units)
        ax.update_datalim(landmarks + contrast)
    # A slender configuration gets a panel that is wide enough for its caption.
    half_extent = np.ptp(landmarks, axis=0).max() / 2
    ax.update_datalim([(-half_extent, 0), (half_extent, 0)])


def _label_landmarks(ax: Axes, landmarks: Array, arrows: Array, labels: list[str]) -> None:
    """Label each landmark on the side farthest from other landmarks, arrows and labels."""
    directions = list(_LABEL_ALIGNMENTS)
    reach = _LABEL_REACH * np.ptp(landmarks, axis=0).max()
    occupied = np.vstack([landmarks, *(landmarks + arrows / 2), *(landmarks + arrows)])
    for landmark, label in zip(landmarks, labels, strict=True):
        places = landmark + reach * np.array(directions)
        best = cdist(places / reach, occupied / reach).min(axis=1).argmax()
        occupied = np.vstack([occupied, places[best]])
        direction = directions[best]
        ax.annotate(
            label,
            landmark,
            xytext=_LABEL_GAP * np.array(direction),
            textcoords="offset points",
            color=DARK_GREY,
            fontsize="small",
            in_layout=False,
            **_LABEL_ALIGNMENTS[direction],
            **PLAIN_TEXT,
        )
        ax.update_datalim([landmark + 2 * reach * np.array(direction)])
