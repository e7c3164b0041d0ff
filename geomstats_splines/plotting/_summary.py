"""One page on a fitted model."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from geomstats_splines._population.regressor import MixedSplineRegressor
from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._cross_validation import plot_cross_validation
from geomstats_splines.plotting._fit import (
    ManifoldFit,
    Model,
    MotionFit,
    PopulationFit,
    any_fit,
)
from geomstats_splines.plotting._motion import motion_page
from geomstats_splines.plotting._over_time import plot_residuals, plot_size, plot_speed
from geomstats_splines.plotting._population import population_page
from geomstats_splines.plotting._scores import plot_pca, plot_unrolled
from geomstats_splines.plotting._style import page_or_new
from geomstats_splines.plotting._tracks import kind_of_track, track_panels


def plot_summary(
    model: Model | MixedSplineRegressor,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Draw an overview that suits the model.

    Shapes get configurations, the unrolled path, the choice of smoothing, speed and
    residuals. A motion gets tracks over time, raw against fitted, with its gaps,
    distrusted points and swaps. The sphere gets a globe, latitude and longitude; SO(3)
    three angles and the angular velocity; and SE(3) those, its path and its position. A
    population gets its curve with a band, and up to 60 of its subjects.

    Parameters
    ----------
    model : regressor
        Fitted, on one of these spaces; a `MixedSplineRegressor` on any real space.
    names, bonds
        As for `plot_configurations`, if the model has landmarks.
    figure : Figure, optional
        An empty figure, which is resized; pass ``plt.figure()`` for one that pyplot
        shows. By default a new one that needs no display.
    """
    if isinstance(model, MixedSplineRegressor):
        return population_page(PopulationFit(model), names, bonds, figure)
    fit = any_fit(model)
    if isinstance(fit, MotionFit):
        return motion_page(fit, names, bonds, figure)
    if fit.has_landmarks:
        return _shape_page(fit, names, bonds, figure)
    kind = kind_of_track(fit.regressor.space)
    if kind is None:
        raise ValueError(
            "plot_summary draws landmarks, or a track on Hypersphere(2), SO(3) or SE(3); "
            f"got a model on {type(fit.regressor.space).__name__}. Use plot_unrolled or "
            "plot_bands, which serve other spaces."
        )
    layout, panels = track_panels(fit, kind)
    height = (2.1 if len(layout) > 3 else 2.7) * len(layout) + 0.6
    figure = page_or_new(figure, 11, height, _headline(fit, f"{kind}s", ""))
    for title, ax in figure.subplot_mosaic(layout).items():  # type: ignore[arg-type]
        panels[title](ax)
        ax.set_title(title, loc="left")
    return figure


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
    heights = [2.6 if ambient_dim == 2 else 4.4, 3.2, 2.6]
    figure = page_or_new(figure, 11, sum(heights) + 0.6, headline)
    grid = figure.add_gridspec(3, 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(grid[row]) for row in range(3))
    ax = plot_configurations(fit.model, names=names, bonds=bonds, ax=top.subplots())
    ax.set_title("Configurations", loc="left")
    for row, panels in zip(rows, (flat, timed), strict=True):
        for column, (title, plot) in enumerate(panels.items(), start=1):
            ax = plot(fit.model, ax=row.add_subplot(1, len(panels), column))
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
