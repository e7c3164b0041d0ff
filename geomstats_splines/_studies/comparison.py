"""The paper's table of models (its section 4.4)."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from geomstats_splines._base.checks import warn
from geomstats_splines._base.estimator import either_weights
from geomstats_splines._base.typing import Space
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._smoothing.knots import UndeterminedSplineError

_SEGMENT_MODELS: dict[str, dict[str, Any]] = {
    "geodesic": {"spline": "geodesic"},
    **{f"linear, {n} knots": {"spline": "linear", "knots": n} for n in range(3, 8)},
    "linear, free knots": {"spline": "linear", "knots": "auto"},
}
_SMOOTHNESS = {"smoothing", "smoothing_candidates", "df", "cutoff", "knots", "adaptive"}


def compare_models(
    space: Space,
    X: Any,
    y: Any,
    models: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    pooled: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Fit several models and tabulate their information criteria; lower is better.

    ``IC = n * sum_log_variances + K * p``, where K is 2 for AIC and log(n) for BIC. The
    residuals are carried in parallel to one tangent space. On shape spaces its basis is
    the landmarks' axes in the principal frame of the earliest observation, made
    horizontal; elsewhere it is the principal axes of the unwrapped data. Neither depends
    on how the input is rotated.

    Parameters
    ----------
    space, X, y, weights, sample_weight
        As for `UnwrappingSplineRegressor`.
    models : dict, optional
        Names, each with options of the regressor. By default the geodesic, linear splines
        on 3 to 7 even knots and on free knots, and the smoothing spline; with a period,
        the linear, cubic and quintic smoothing splines.
    pooled : bool
        Whether all coordinates share one variance, which needs no basis. Then
        ``p = dim * df + 1``, and otherwise ``p = dim * (df + 1)``. The time of each free
        knot adds 2.
    **options
        Options of the regressor for all models, such as ``missing="omit"``. Those that
        set the smoothness apply to the models that leave it open.

    Returns
    -------
    table : DataFrame
        The columns "model", "sum_log_variances", "p", "AIC" and "BIC". A model with more
        knots than the times determine gets a warning and NaN.
    """
    rows, weights = [], either_weights(weights, sample_weight)
    if models is None and options.get("period") is not None:
        models = {name: {"spline": name} for name in ("linear", "cubic", "quintic")}
    elif models is None:
        models = {**_SEGMENT_MODELS, options.get("spline", "cubic"): {}}
    for name, own in models.items():
        is_fixed = own.get("spline") == "geodesic" or not _SMOOTHNESS.isdisjoint(own)
        shared = {k: v for k, v in options.items() if not (is_fixed and k in _SMOOTHNESS)}
        model = UnwrappingSplineRegressor(space, **{**shared, **own})
        try:
            rows.append({"model": name, **model.fit(X, y, weights)._information(pooled)})
        except UndeterminedSplineError as error:
            warn(f"The model {name!r} is left blank. {error}")
            rows.append({"model": name})
    return pd.DataFrame(rows, columns=["model", "sum_log_variances", "p", "AIC", "BIC"])
