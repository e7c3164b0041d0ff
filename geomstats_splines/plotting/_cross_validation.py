"""The score of each lambda that was tried."""

import numpy as np
from matplotlib.axes import Axes

from geomstats_splines._base.typing import Array
from geomstats_splines.plotting._fit import Model, manifold_fit
from geomstats_splines.plotting._style import DATA, FIT, REJECTED, add_legend, axes_or_new

_MOST_TICKS = 5


def plot_cross_validation(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw ``cv_results_`` against lambda, and mark the lambda that was chosen.

    The scale is logarithmic, with 0 and infinity set apart at its ends. A lambda without
    a finite score is a triangle on the upper edge.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        Fitted, with a smoothing that it chose by cross-validation.
    ax : Axes, optional
        By default those of a new figure.
    """
    regressor = manifold_fit(model, "plot_cross_validation").regressor
    if regressor.cv_results_ is None:
        raise ValueError(
            'This fit did not search for its smoothing. Fit with smoothing="loo", "gcv", '
            '"refit" or "blocks", and without df, knots or spline="geodesic".'
        )
    tried, scores = (np.asarray(regressor.cv_results_[k]) for k in ("smoothing", "score"))
    chosen = regressor.smoothing_
    ax = axes_or_new(ax)
    places = _lay_out(ax, np.append(tried, chosen))
    at, scored = places[:-1], np.isfinite(scores)
    inner, scores = (tried > 0) & np.isfinite(tried), np.where(scored, scores, np.nan)
    ax.plot(at[inner], scores[inner], "o-", color=DATA, markersize=3.5)
    ax.plot(at[~inner], scores[~inner], "s", color=DATA, markersize=4.5)
    if not scored.all():
        ax.plot(
            at[~scored],
            np.ones(np.count_nonzero(~scored)),
            "^",
            color=REJECTED,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            label="no finite score",
        )
    outcome = "then adapted" if regressor.adaptive else f"df {regressor.df_:.1f}"
    label = f"chosen: {chosen:.2g} ({outcome})".replace("inf", "∞")
    ax.axvline(places[-1], color=FIT, linestyle="--", linewidth=1.2, label=label)
    if scored.any() and np.nanmax(scores) > 20 * np.nanmin(scores) > 0:
        ax.set_yscale("log")
    ax.set(xlabel="smoothing λ", ylabel="cross-validation score")
    add_legend(ax)
    return ax


def _lay_out(ax: Axes, values: Array) -> Array:
    """Set a logarithmic axis with places for 0 and infinity, and return those of values."""
    powers = np.log10(values[(values > 0) & np.isfinite(values)])
    low, high = (np.floor(powers.min()), np.ceil(powers.max())) if len(powers) else (0, 0)
    step = max(np.ceil((high - low) / _MOST_TICKS), 1)
    ticks = {power: f"$10^{{{power:.0f}}}$" for power in np.arange(low, high + 1, step)}
    ticks = ticks if len(powers) else {}
    zero, infinity = low - 0.8 * step, high + 0.8 * step
    if np.any(values == 0):
        ticks[zero], low = "0", zero
    if np.any(np.isinf(values)):
        ticks[infinity], high = "∞", infinity
    ax.set_xscale("log")
    ax.set_xticks([10.0**power for power in ticks], list(ticks.values()))
    ax.set_xticks([], minor=True)
    ax.set_xlim(10.0 ** (low - 0.3 * step), 10.0 ** (high + 0.3 * step))
    return np.clip(values, 10.0**zero, 10.0**infinity)
