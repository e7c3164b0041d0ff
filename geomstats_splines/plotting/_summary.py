"""One page on a fitted model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from geomstats.geometry.euclidean import Euclidean
from matplotlib.figure import Figure

from geomstats_splines._base.times import SECONDS, ticks_per_second
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines._studies.states.segmenter import StateSegmenter
from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._covariances import covariance_page, holds_covariances
from geomstats_splines.plotting._cross_validation import plot_cross_validation
from geomstats_splines.plotting._fit import (
    ManifoldFit,
    Model,
    MotionFit,
    PopulationFit,
    any_fit,
    unconstrained,
)
from geomstats_splines.plotting._motion import motion_page
from geomstats_splines.plotting._over_time import (
    plot_bands,
    plot_residuals,
    plot_size,
    plot_speed,
)
from geomstats_splines.plotting._population import population_page
from geomstats_splines.plotting._scores import plot_pca, plot_unrolled
from geomstats_splines.plotting._signals import signals_page
from geomstats_splines.plotting._states import plot_states
from geomstats_splines.plotting._style import name_time_unit, page_or_new
from geomstats_splines.plotting._tracks import kind_of_track, track_panels


def plot_summary(
    model: Model | MixedSplineRegressor | StateSegmenter,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
    time_unit: str | None = None,
) -> Figure:
    """Draw an overview that suits the model.

    Shapes get configurations, coordinates, the unrolled path, the choice of smoothing,
    speed and residuals. A motion gets tracks over time, raw against fitted, with its gaps,
    rejected points and swaps. The sphere gets a globe, latitude and longitude; SO(3)
    three angles and the angular velocity; SE(3) those, its path and its position; and
    vectors a panel for each coordinate. Covariances get variances and correlations, for up
    to five channels. A population gets its curve, and up to 60 of its subjects.
    Curves over time have their pointwise 95% bands.

    Parameters
    ----------
    model : regressor
        Fitted, on one of these spaces; a `MixedSplineRegressor` on any real space. A
        `StateSegmenter` gets `plot_states`.
    names, bonds
        As for `plot_configurations`, if the model has landmarks. For covariances,
        ``names`` are those of the channels.
    figure : Figure, optional
        An empty figure, which is resized; pass ``plt.figure()`` for one that pyplot
        shows. By default a new one that needs no display.
    time_unit : str, optional
        The unit of times that are plain numbers, for the axes. With one such as "s", "ms",
        "min", "h" or "day", a track's speeds are per second.
    """
    figure = _page(model, names, bonds, figure, time_unit)
    name_time_unit(figure, time_unit)
    return figure


def _page(
    model: Any, names: Any, bonds: Any, figure: Figure | None, time_unit: str | None
) -> Figure:
    if isinstance(model, StateSegmenter):
        return plot_states(model, names, bonds, figure=figure)
    if isinstance(model, MixedSplineRegressor):
        return population_page(PopulationFit(model), names, bonds, figure)
    fit = any_fit(model)
    if isinstance(fit, MotionFit):
        return motion_page(fit, names, bonds, figure)
    if fit.has_landmarks:
        return _shape_page(fit, names, bonds, figure)
    if isinstance(fit.regressor.space, Euclidean):
        return signals_page([model], names, figure)
    if holds_covariances(fit.regressor.space):
        headline = _headline(fit, "covariances", f" of {fit.shape[0]} channels")
        return covariance_page(fit, names, figure, headline)
    kind = kind_of_track(fit.regressor.space)
    if kind is None:
        raise ValueError(
            "plot_summary draws landmarks, vectors, covariances, or a track on "
            "Hypersphere(2), SO(3) "
            "or SE(3); "
            f"got a model on {type(fit.regressor.space).__name__}. Use plot_unrolled or "
            "plot_bands, which serve other spaces."
        )
    layout, panels = track_panels(fit, kind, _seconds(fit.times, time_unit))
    height = (2.1 if len(layout) > 3 else 2.7) * len(layout) + 0.6
    figure = page_or_new(figure, 11, height, _headline(fit, f"{kind}s", ""))
    for title, ax in figure.subplot_mosaic(layout).items():  # type: ignore[arg-type]
        panels[title](ax)
        ax.set_title(title, loc="left")
    return figure


def _seconds(times: Array, unit: str | None) -> float:
    """Return the length of the unit in which a model gives rates, or 0 if unknown."""
    if times.dtype.kind in "mM":
        return 1.0
    if unit in SECONDS:
        return float(SECONDS[unit])
    ticks = ticks_per_second(times)
    return 1 / ticks if ticks else 0.0


def _shape_page(fit: ManifoldFit, names: Any, bonds: Any, figure: Figure | None) -> Figure:
    flat: dict[str, Any] = {"Unrolled path": plot_unrolled}
    if fit.regressor.cv_results_ is not None:
        flat["Choice of smoothing"] = plot_cross_validation
    else:
        flat["Tangent space at the mean"] = plot_pca
    timed: dict[str, Any] = {"Speed": plot_speed, "Residuals": plot_residuals}
    if fit.has_size:
        timed["Size"] = plot_size

    count, ambient_dim = fit.shape
    subject = "size and shape" if fit.has_size else "shape"
    headline = _headline(fit, subject, f" of {count:,} landmarks in {ambient_dim}D")
    below, heights = [flat, timed], [2.6 if ambient_dim == 2 else 4.4, 3.2, 2.6]
    if fit.has_bands():
        below.append({"The coordinates that vary most": partial(plot_bands, names=names)})
        heights.append(2.6)
    figure = page_or_new(figure, 11, sum(heights) + 0.6, headline)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
    ax = plot_configurations(fit.model, names=names, bonds=bonds, ax=top.subplots())
    ax.set_title("Configurations", loc="left")
    for row, panels in zip(rows, below, strict=True):
        for column, (title, plot) in enumerate(panels.items(), start=1):
            ax = plot(unconstrained(fit.model), ax=row.add_subplot(1, len(panels), column))
            ax.set_title(title, loc="left")
    return figure


def _headline(fit: ManifoldFit, subject: str, content: str) -> str:
    regressor = fit.regressor
    curve = "Geodesic" if regressor.spline == "geodesic" else f"{regressor.spline} spline"
    curve = "adaptive " * regressor.adaptive + "closed " * (fit.period is not None) + curve
    return (
        f"{curve.capitalize()} of {subject}: {len(fit.rows):,} frames{content}, "
        f"df {regressor.df_:.1f}{'' if fit.model.converged_ else ' (not converged)'}"
    )
