"""Plots of fitted models, in matplotlib."""

from geomstats_splines.plotting._animation import save_animation
from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._cross_validation import plot_cross_validation
from geomstats_splines.plotting._effects import plot_effect
from geomstats_splines.plotting._groups import plot_groups, plot_modes
from geomstats_splines.plotting._over_time import (
    plot_bands,
    plot_residuals,
    plot_size,
    plot_speed,
)
from geomstats_splines.plotting._scores import plot_pca, plot_unrolled
from geomstats_splines.plotting._sphere import plot_sphere_track
from geomstats_splines.plotting._states import plot_states
from geomstats_splines.plotting._summary import plot_summary

__all__ = [
    "plot_bands",
    "plot_configurations",
    "plot_cross_validation",
    "plot_effect",
    "plot_groups",
    "plot_modes",
    "plot_pca",
    "plot_residuals",
    "plot_size",
    "plot_speed",
    "plot_sphere_track",
    "plot_states",
    "plot_summary",
    "plot_unrolled",
    "save_animation",
]
