"""The scores of the data and the fit on two principal components."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from geomstats_splines._base.checks import is_count
from geomstats_splines._studies.pca import PathPCA, tangent_pca, unrolled_pca
from geomstats_splines.plotting._fit import ManifoldFit, Model, manifold_fit
from geomstats_splines.plotting._style import (
    LIGHT_GREY,
    add_legend,
    axes_or_new,
    draw_observations,
    draw_path,
    draw_segments,
)

_MANY_OBSERVATIONS = 300
"""From this many on, the lines that join the data to the fit are drawn thinner."""


def plot_pca(
    model: Model, components: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Draw the scores of `tangent_pca`: data and fit in the tangent space at the mean.

    This is the usual view of shape analysis. It bends paths that run far from the mean.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Fitted, on a space of two or more dimensions.
    components : pair of int
        The components on the horizontal and the vertical axis, counted from 0.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = manifold_fit(model, "plot_pca")
    return _plot_scores(fit, tangent_pca, "PC", components, ax)


def plot_unrolled(
    model: Model, components: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Draw the scores of `unrolled_pca`: the unrolled fit and the unwrapped data.

    Lengths along the path are kept, and geodesics are straight, however far it goes.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Fitted, on a space of two or more dimensions.
    components : pair of int
        The components on the horizontal and the vertical axis, counted from 0.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = manifold_fit(model, "plot_unrolled")
    return _plot_scores(fit, unrolled_pca, "unrolled PC", components, ax)


def _plot_scores(
    fit: ManifoldFit,
    compute_pca: Callable[..., PathPCA],
    axis_name: str,
    components: Any,
    ax: Axes | None,
) -> Axes:
    pair = list(components) if np.iterable(components) else []
    if len(pair) != 2 or not all(is_count(index, 0) for index in pair):
        raise ValueError(
            f"components must be two integers, counted from 0; got {components!r}. Pass "
            "for example (0, 2) for the first and the third."
        )
    pca = compute_pca(fit.regressor, max(pair) + 1)
    shares = pca.explained_variance_ratio
    if max(pair) >= len(shares):
        raise ValueError(
            f"There is no component {max(pair)}: counted from 0, the last of this fit is "
            f"{len(shares) - 1}. Choose lower ones or, in one dimension, use plot_bands."
        )
    data = pca.data_scores[fit.rows][:, pair]
    fitted = pca.fit_scores[fit.rows][:, pair]
    _, path = fit.cut_at_breaks(pca.path_times, pca.path_scores[:, pair])

    ax = axes_or_new(ax)
    width = 0.7 if len(data) < _MANY_OBSERVATIONS else 0.2
    draw_segments(ax, data, fitted, color=LIGHT_GREY, lw=width, zorder=1)
    draw_observations(ax, data[:, 0], data[:, 1], fit.rejected)
    draw_path(ax, path)
    labels = [f"{axis_name} {index + 1} ({100 * shares[index]:.1f}%)" for index in pair]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_aspect("equal", adjustable="datalim")
    add_legend(ax)
    return ax
