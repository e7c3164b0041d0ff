"""Model selection by AIC and BIC, as in section 4.4 of Kim, Dryden, Le and Severn (2021).

The unwrapped residuals are taken as Gaussian, with independent coordinates. For n points
and p parameters::

    AIC = n * sum of the coordinates' log variances + 2 p
    BIC = n * sum of the coordinates' log variances + log(n) p
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from geomstats_splines._base.checks import warn
from geomstats_splines._base.estimator import either_weights
from geomstats_splines._base.typing import Space
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._smoothing.knots import UndeterminedSplineError
from geomstats_splines._studies.many import catch_thread_warnings, reissue_warnings

_KNOT_COUNTS = range(3, 8)
"""Of the linear splines that are compared by default, with both ends."""

_SMOOTHNESS_OPTIONS = {
    "smoothing",
    "smoothing_candidates",
    "df",
    "cutoff",
    "knots",
    "adaptive",
}

_COLUMNS = ["model", "sum_log_variances", "p", "AIC", "BIC"]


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
        knots than the times determine gets a warning and NaN. The fits' own warnings name
        their models.
    """
    weights = either_weights(weights, sample_weight)
    if models is None:
        models = _default_models(options)
    rows = []
    warnings_by_model = []
    for name, own_options in models.items():
        model = UnwrappingSplineRegressor(space, **_merge_options(options, own_options))
        try:
            with catch_thread_warnings() as caught:
                criteria = model.fit(X, y, weights)._information(pooled)
        except UndeterminedSplineError as error:
            warn(f"The model {name!r} is left blank. {error}")
            criteria = {}
        rows.append({"model": name, **criteria})
        warnings_by_model.append(caught)
    reissue_warnings(warnings_by_model, partial(_name_models, list(models)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _name_models(names: Sequence[str], indices: Sequence[int]) -> str:
    """Return the subject of a message, such as "Model 'geodesic' (likewise 'cubic')"."""
    first, *others = (repr(names[index]) for index in indices)
    if not others:
        return f"Model {first}"
    return f"Model {first} (likewise {', '.join(others)})"


def _default_models(options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the names and the options of the models that are compared by default."""
    if options.get("period") is not None:
        return {name: {"spline": name} for name in ("linear", "cubic", "quintic")}
    models: dict[str, dict[str, Any]] = {"geodesic": {"spline": "geodesic"}}
    for n_knots in _KNOT_COUNTS:
        models[f"linear, {n_knots} knots"] = {"spline": "linear", "knots": n_knots}
    models["linear, free knots"] = {"spline": "linear", "knots": "auto"}
    models[options.get("spline", "cubic")] = {}
    return models


def _merge_options(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's options. One that sets its own smoothness ignores the shared one."""
    is_geodesic = own.get("spline") == "geodesic"
    if is_geodesic or not _SMOOTHNESS_OPTIONS.isdisjoint(own):
        shared = {
            name: value for name, value in shared.items() if name not in _SMOOTHNESS_OPTIONS
        }
    return {**shared, **own}
