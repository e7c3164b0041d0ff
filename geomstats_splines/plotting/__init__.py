"""Plots of fitted models, in matplotlib.

A model keeps its observations, so it is the only argument that a plot needs. Functions
that take ``ax`` draw one panel and return its axes. Those that take ``figure`` draw a whole
page and return the figure. All of them follow these conventions.

- Rows of weight 0 and skipped rows are left out. An orange cross is an observation that
  ``loss="robust"`` rejects, which means that it keeps under 1% of its weight.
- Curves are cut at ``breaks``, and drawn across all gaps, whatever ``max_gap`` is.
- With ``period``, the observations are folded on to the period that starts at the earliest.
- Dates go on a date axis, in UTC if they have a time zone. Durations, dates that span under
  ten minutes, and Unix timestamps are shown as the time from the start.
- Angles run on continuously past 180 degrees, and their axis is labelled from -180 to 180.
- Names are shown as plain text, and shortened if they exceed 24 characters.
- A `SizedShapeRegressor` is drawn with its size in configurations, animations and
  `plot_size`, and by its shape elsewhere. A `BondedShapeRegressor` is drawn with its bonds
  in configurations and animations, and by its unconstrained spline elsewhere.
"""

from geomstats_splines.plotting._animation import save_animation
from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._cross_validation import plot_cross_validation
from geomstats_splines.plotting._groups import plot_groups, plot_modes
from geomstats_splines.plotting._over_time import (
    plot_bands,
    plot_residuals,
    plot_size,
    plot_speed,
)
from geomstats_splines.plotting._population import plot_effect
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
