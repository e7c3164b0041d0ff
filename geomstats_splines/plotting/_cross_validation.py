"""The cross-validation score as a function of lambda."""

import numpy as np
from matplotlib.axes import Axes

from geomstats_splines._base.typing import Array
from geomstats_splines.plotting._fit import Model, manifold_fit
from geomstats_splines.plotting._style import (
    DATA_COLOUR,
    FIT_COLOUR,
    REJECTED_COLOUR,
    add_legend,
    axes_or_new,
)

_MAX_TICK_INTERVALS = 5

_LIMIT_OFFSET = 0.8
"""How far 0 and infinity stand from the other values of lambda, in tick intervals."""

_MARGIN = 0.3
"""The room at either end of the axis, in tick intervals."""

_MAX_LINEAR_RATIO = 20
"""Scores whose largest is more times their smallest go on a logarithmic axis."""


def plot_cross_validation(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw ``cv_results_`` against lambda, and mark the lambda that was chosen.

    The scale is logarithmic, with 0 and infinity set apart at its ends. A lambda without
    a finite score is a triangle on the upper edge. With ``adaptive=True``, the search is
    that of the plain fit that was then adapted.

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
    candidates = np.asarray(regressor.cv_results_["smoothing"])
    scores = np.asarray(regressor.cv_results_["score"])
    has_score = np.isfinite(scores)
    scores = np.where(has_score, scores, np.nan)
    chosen = regressor.smoothing_

    ax = axes_or_new(ax)
    positions = _set_lambda_axis(ax, np.append(candidates, chosen))
    x, chosen_x = positions[:-1], positions[-1]
    interior = (candidates > 0) & np.isfinite(candidates)
    ax.plot(x[interior], scores[interior], "o-", color=DATA_COLOUR, markersize=3.5)
    ax.plot(x[~interior], scores[~interior], "s", color=DATA_COLOUR, markersize=4.5)
    if not has_score.all():
        ax.plot(
            x[~has_score],
            np.ones(np.count_nonzero(~has_score)),
            "^",
            color=REJECTED_COLOUR,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            label="no finite score",
        )

    outcome = "then adapted" if regressor.adaptive else f"df {regressor.df_:.1f}"
    label = f"chosen: {chosen:.2g} ({outcome})".replace("inf", "∞")
    ax.axvline(chosen_x, color=FIT_COLOUR, linestyle="--", linewidth=1.2, label=label)
    if has_score.any() and np.nanmax(scores) > _MAX_LINEAR_RATIO * np.nanmin(scores) > 0:
        ax.set_yscale("log")
    ax.set(xlabel="smoothing λ", ylabel="cross-validation score")
    add_legend(ax)
    return ax


def _set_lambda_axis(ax: Axes, lambdas: Array) -> Array:
    """Set a logarithmic axis with room for 0 and infinity. Return where lambdas go."""
    exponents = np.log10(lambdas[(lambdas > 0) & np.isfinite(lambdas)])
    low, high, step = 0.0, 0.0, 1.0
    labels = {}
    if len(exponents):
        low = np.floor(exponents.min())
        high = np.ceil(exponents.max())
        step = max(np.ceil((high - low) / _MAX_TICK_INTERVALS), 1)
        for exponent in np.arange(low, high + 1, step):
            labels[exponent] = f"$10^{{{exponent:.0f}}}$"

    # The exponents at which 0 and infinity are drawn.
    zero = low - _LIMIT_OFFSET * step
    infinity = high + _LIMIT_OFFSET * step
    if np.any(lambdas == 0):
        labels[zero] = "0"
        low = zero
    if np.any(np.isinf(lambdas)):
        labels[infinity] = "∞"
        high = infinity

    ax.set_xscale("log")
    ax.set_xticks([10.0**exponent for exponent in labels], list(labels.values()))
    ax.set_xticks([], minor=True)
    ax.set_xlim(10.0 ** (low - _MARGIN * step), 10.0 ** (high + _MARGIN * step))
    return np.clip(lambdas, 10.0**zero, 10.0**infinity)
