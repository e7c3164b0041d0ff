"""`plot_summary`, which picks the page that suits a model, and the page for shapes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from geomstats.geometry.euclidean import Euclidean
from matplotlib.figure import Figure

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
from geomstats_splines.plotting._style import figure_or_new, name_time_unit
from geomstats_splines.plotting._tracks import kind_of_track, track_page


def plot_summary(
    model: Model | MixedSplineRegressor | StateSegmenter,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
    time_unit: str | None = None,
) -> Figure:
    """Draw an overview that suits the model. Curves have their pointwise 95% bands.

    - **Shapes:** configurations, the unrolled path, the choice of smoothing, speed,
      residuals, and the coordinates that vary most.
    - **A motion:** a chart of each landmark's gaps, rejected points and swaps or, without
      any, of its residuals. Up to four landmarks follow, in full and close up. They are
      chosen for the longest swap, the longest gap, the furthest rejected point, the largest
      residual and then the highest speed. Points that lie far off are drawn on the edge.
    - **The sphere:** a globe, latitude and longitude, and speed and residuals, in degrees
      and in metres on the Earth.
    - **SO(3):** Euler angles, the angular velocity in the body frame, and residuals. The
      angles are yaw, pitch and roll, about the body's z, y and x axes. If the pitch passes
      70 degrees, the order of axes that stays furthest from gimbal lock is used instead.
    - **SE(3):** those of SO(3), the path with the body's x, y and z axes in red, green and
      blue, and the position with its speed and residuals.
    - **Vectors:** a panel for each coordinate, up to 24.
    - **Covariances:** variances and correlations of the five channels that change most.
    - **A mixed model:** the three coordinates that change most, for each category and up
      to 60 subjects, beside a globe or the paths of the landmarks.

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
    figure = _draw_page(model, names, bonds, figure, time_unit)
    name_time_unit(figure, time_unit)
    return figure


def _draw_page(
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

    space = fit.regressor.space
    if isinstance(space, Euclidean):
        return signals_page([model], names, figure)
    if holds_covariances(space):
        title = _title(fit, "covariances", f" of {fit.shape[0]} channels")
        return covariance_page(fit, names, figure, title)
    kind = kind_of_track(space)
    if kind is None:
        raise ValueError(
            "plot_summary draws landmarks, vectors, covariances, or a track on "
            f"Hypersphere(2), SO(3) or SE(3); got a model on {type(space).__name__}. Use "
            "plot_unrolled or plot_bands, which serve other spaces."
        )
    return track_page(fit, kind, figure, _title(fit, f"{kind}s"), time_unit)


def _shape_page(fit: ManifoldFit, names: Any, bonds: Any, figure: Figure | None) -> Figure:
    """Draw the configurations above rows of panels, each a title and what draws it."""
    first_row: dict[str, Any] = {"Unrolled path": plot_unrolled}
    if fit.regressor.cv_results_ is not None:
        first_row["Choice of smoothing"] = plot_cross_validation
    else:
        first_row["Tangent space at the mean"] = plot_pca
    second_row: dict[str, Any] = {"Speed": plot_speed, "Residuals": plot_residuals}
    if fit.has_size:
        second_row["Size"] = plot_size
    rows = [first_row, second_row]
    k_landmarks, ambient_dim = fit.shape
    heights = [2.6 if ambient_dim == 2 else 4.4, 3.2, 2.6]
    if fit.has_bands():
        rows.append({"The coordinates that vary most": partial(plot_bands, names=names)})
        heights.append(2.6)

    quantity = "size and shape" if fit.has_size else "shape"
    title = _title(fit, quantity, f" of {k_landmarks:,} landmarks in {ambient_dim}D")
    figure = figure_or_new(figure, 11, sum(heights) + 0.6, title)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, *subfigures = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
    ax = plot_configurations(fit.model, names=names, bonds=bonds, ax=top.subplots())
    ax.set_title("Configurations", loc="left")
    for subfigure, panels in zip(subfigures, rows, strict=True):
        for column, (panel_title, plot) in enumerate(panels.items(), start=1):
            ax = subfigure.add_subplot(1, len(panels), column)
            plot(unconstrained(fit.model), ax=ax)
            ax.set_title(panel_title, loc="left")
    return figure


def _title(fit: ManifoldFit, quantity: str, frame_details: str = "") -> str:
    """Describe a fit, as in "Adaptive cubic spline of poses: 100 frames, df 9.5"."""
    regressor = fit.regressor
    curve = "geodesic" if regressor.spline == "geodesic" else f"{regressor.spline} spline"
    if fit.period is not None:
        curve = f"closed {curve}"
    if regressor.adaptive:
        curve = f"adaptive {curve}"
    title = (
        f"{curve.capitalize()} of {quantity}: {len(fit.rows):,} frames{frame_details}, "
        f"df {regressor.df_:.1f}"
    )
    return title if fit.model.converged_ else f"{title} (not converged)"
