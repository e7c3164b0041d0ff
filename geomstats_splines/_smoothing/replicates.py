"""The intraclass correlation of replicates, which are the observations of one time.

The model is a one-way random effect,

    y_ij = f(t_i) + b_i + e_ij,

where b_i is common to the replicates of time i, such as a specimen's own deviation from the
curve, and e_ij is the error of one measurement. As in an analysis of variance, the mean
square within times estimates var(e). The mean square between times estimates
var(e) + W var(b), where W is the total weight of a time. It is taken from differences of
the times' means, which remove f.

Their ratio F is the design effect of a time of average weight (Kish 1965): the factor by
which the variance of its mean exceeds that for independent replicates. A lower confidence
limit of F is used, so replicates count as independent unless the data show otherwise.

The value of a constant that is marked "heuristic" is a judgement, and has no derivation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import (
    EFFECTIVE_SHARE,
    ORDER,
    squared_differences,
)
from geomstats_splines._smoothing.series import Series, squared_norms

FEWEST_TIMES = ORDER + 2
"""The times that give two differences of `ORDER`. With fewer, the deviations of specimens
cannot be told from the bends of the curve."""

_CONFIDENCE_LEVEL = 0.975
"""The level of the lower limit of F, which is that of a conventional 95% interval."""

_MAX_DESIGN_EFFECT = 1e12
"""It stands in for infinity, which exact copies give."""


class Replication(NamedTuple):
    """How far replicates have a common error, and the weights that allow for it."""

    share: float
    """The share of the variance of a time's mean that is due to b, which is 1 - 1 / F."""
    factors: Array
    """The factor on each observation's weight, shape=[n]. It is inversely proportional to
    the design effect of its time, and keeps the sum of the weights."""


def measure_replication(flat: Series) -> Replication:
    """Compare the mean square between the times of a flat series with that within them."""
    independent = Replication(0.0, np.ones(len(flat.nodes)))
    n_times = np.count_nonzero(flat.node_weights.any(axis=1))
    n_repeats = np.count_nonzero(flat.weights) - np.count_nonzero(flat.node_weights)
    if n_repeats == 0 or n_times < FEWEST_TIMES:
        return independent
    deviations = flat.offsets - flat.node_offsets[flat.nodes]
    within = np.sum(flat.weights * squared_norms(deviations)) / n_repeats
    between = _mean_square_between_times(flat)

    # Channels and coordinates may be correlated, so all count as one in the F distribution.
    differences_per_df = 1 / EFFECTIVE_SHARE
    df_between = max((n_times - ORDER) / differences_per_df, 1.0)
    df_within = n_repeats / flat.weights.shape[1]
    lower_between = between / fdtri(df_between, df_within, _CONFIDENCE_LEVEL)
    if not lower_between > within:
        return independent
    f_ratio = lower_between / max(within, lower_between / _MAX_DESIGN_EFFECT)

    weights = flat.weights.max(axis=1)
    time_weights = flat.node_weights.max(axis=1)
    mean_time_weight = time_weights[time_weights > 0].mean()
    design_effects = 1 + (f_ratio - 1) * time_weights[flat.nodes] / mean_time_weight
    normalisation = weights.sum() / np.sum(weights / design_effects)
    return Replication(float(1 - 1 / f_ratio), normalisation / design_effects)


def _mean_square_between_times(flat: Series) -> float:
    """Return the squared length of the noise of the times' means, at weight 1."""
    has_data = flat.node_weights.any(axis=1)
    means = (flat.path.unrolled() + flat.node_offsets)[has_data]
    differences = squared_differences(
        flat.times[has_data], means, flat.node_weights[has_data]
    )
    counts = differences.is_noise.sum(axis=0) + TINY
    return float(np.average(differences.variances(), weights=counts) * means.shape[2])
