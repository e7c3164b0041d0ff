"""One page on a fitted shape model."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._cross_validation import plot_cross_validation
from geomstats_splines.plotting._fit import Fit, Model, landmark_fit
from geomstats_splines.plotting._over_time import plot_residuals, plot_size, plot_speed
from geomstats_splines.plotting._scores import plot_pca, plot_unrolled


def plot_summary(
    model: Model,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Draw an overview: configurations, the unrolled path, speed and residuals.

    It also has the cross-validation curve or, if there was no search, the PC scores, and
    the centroid size if that was fitted.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Fitted, on shapes or sizes-and-shapes.
    names, bonds
        As for `plot_configurations`.
    figure : Figure, optional
        An empty figure, which is resized; pass ``plt.figure()`` for one that pyplot
        shows. By default a new one that needs no display.

    Returns
    -------
    figure : Figure
    """
    fit = landmark_fit(model)
    if figure is None:
        figure = Figure()
    elif not isinstance(figure, Figure) or figure.axes:
        raise ValueError("figure must be an empty matplotlib Figure, such as plt.figure().")
    flat: dict[str, Any] = {"Unrolled path": plot_unrolled}
    if fit.regressor.cv_results_ is not None:
        flat["Choice of smoothing"] = plot_cross_validation
    else:
        flat["Tangent space at the mean"] = plot_pca
    timed: dict[str, Any] = {"Speed": plot_speed, "Residuals": plot_residuals}
    if fit.has_size:
        timed["Size"] = plot_size

    heights = [2.6 if fit.shape[1] == 2 else 4.4, 3.2, 2.6]
    figure.set_size_inches(11, sum(heights) + 0.6)
    figure.set_layout_engine("constrained")
    figure.suptitle(_headline(fit))
    grid = figure.add_gridspec(3, 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(grid[row]) for row in range(3))
    ax = plot_configurations(model, names=names, bonds=bonds, ax=top.subplots())
    ax.set_title("Configurations", loc="left")
    for row, panels in zip(rows, (flat, timed), strict=True):
        for column, (title, plot) in enumerate(panels.items(), start=1):
            ax = plot(model, ax=row.add_subplot(1, len(panels), column))
            ax.set_title(title, loc="left")
    return figure


def _headline(fit: Fit) -> str:
    regressor, (count, ambient_dim) = fit.regressor, fit.shape
    curve = "Geodesic" if regressor.spline == "geodesic" else f"{regressor.spline} spline"
    return (
        f"{curve.capitalize()} of {'size and shape' if fit.has_size else 'shape'}: "
        f"{len(fit.rows):,} frames of {count:,} landmarks in {ambient_dim}D, "
        f"df {regressor.df_:.1f}{'' if fit.model.converged_ else ' (not converged)'}"
    )
