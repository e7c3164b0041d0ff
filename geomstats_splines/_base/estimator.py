"""What the regressors share: scikit-learn's conventions, and the version of a pickle."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning

from geomstats_splines._base.checks import warn


class TimeRegressor(RegressorMixin, BaseEstimator):
    """A regressor whose one feature is time, and whose targets are arrays."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        tags.target_tags.multi_output = True
        return tags

    def _more_tags(self) -> dict[str, Any]:
        """Return the same tags for scikit-learn before 1.6."""
        return {"X_types": ["1darray", "2darray"], "multioutput": True}


def either_weights(weights: Any, sample_weight: Any) -> Any:
    """Return the weights, under whichever of their two names they were given."""
    if weights is not None and sample_weight is not None:
        raise ValueError("sample_weight is another name for weights. Give only one.")
    return sample_weight if weights is None else weights


def undefined_score() -> float:
    """Warn and return NaN as the R² of one observation, as scikit-learn does."""
    warn(
        "R² is not defined for fewer than two observations, so the score is NaN. Use folds "
        'of several rows or a scorer of distances; smoothing="loo" needs no search.',
        UndefinedMetricWarning,
    )
    return np.nan


def pop_format(state: dict[str, Any], latest: int) -> int:
    """Take the format version out of a pickled state, and refuse a later release's."""
    version = state.pop("_format")
    if version > latest:
        raise ValueError("A later geomstats-splines saved this model. Upgrade to load it.")
    return version
