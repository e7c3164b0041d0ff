"""A permutation test for groups of flat curves, with p-values adjusted over time.

At each time the curves are whitened by their pooled covariance. A ridge keeps that stable
in any dimension. The statistic is the F of Brown and Forsythe (1974), for groups of sizes
``n_g`` with total variances ``v_g``::

    F = sum of squares between the groups / sum_g (1 - n_g / n) v_g

For two groups in one dimension it is the square of Welch's t. The whitening does not use
the labels, so the test is exact if the curves are exchangeable.

Whole curves are permuted. The p-value at a time is the share of permutations whose largest
statistic, over all times, reaches the one observed at that time. This is the max-T method
of Westfall and Young (1993), which controls the family-wise error rate.

If a small group varies more than the others, F has heavier tails than its permutations.
Then the residuals from the group means are permuted too, each scaled to the standard
deviation of the group that it joins, and the larger of the two p-values is reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.typing import Array

_BATCH_SIZE = 1000
"""Permutations that are held in memory at once."""

_UNEQUAL_STD_RATIO = 1.3
"""The ratio of standard deviations from which residuals are permuted too. In simulations
with that ratio, plain permutations reject about 7% of true nulls at the 5% level."""

_SMALL_GROUP_INFLATION = 2.0
"""The factor on the standard deviation of a small group that varies more. Five curves may
well show only half of their true one."""

_MIN_RELATIVE_SPREAD = 1e-6
"""Where the curves spread less than this share of their most, as at a common start, only
numerical error is left, and nothing is tested."""

_TIE_TOLERANCE = 1e-6
"""A permutation that only exchanges whole groups must tie with the observed labels."""

_FLOOR = 1e-9
"""Keeps divisors positive. The scores' total sum of squares is 1."""


@dataclass(frozen=True)
class _PermutationScheme:
    """What is permuted, and how it is scaled in the group that it joins.

    Attributes
    ----------
    scores : list of arrays, shape=[n_curves, n_scores]
        For each time.
    null_stds : list of floats
        For each time, a multiple of F's standard deviation over permutations.
    group_scales : array, shape=[n_groups]
    """

    scores: list[Array]
    null_stds: list[float]
    group_scales: Array

    def statistics(self, labellings: Array) -> Array:
        """Return the standardised F, shape=[n_labellings, n_times], for rows of labels."""
        groups = np.arange(len(self.group_scales))
        is_member = labellings[:, None] == groups[:, None]
        members = self.group_scales[:, None] * is_member
        by_time = [
            (_brown_forsythe_f(scores, members) - 1) / null_std
            for scores, null_std in zip(self.scores, self.null_stds, strict=True)
        ]
        return np.transpose(by_time)


def adjusted_p_values(
    deviations: Array,
    codes: Array,
    n_permutations: int,
    rng: np.random.Generator,
    factors: Sequence[slice] = (slice(None),),
    rounding: float = 0.0,
    blocks: Array | None = None,
) -> Array:
    """Return a p-value for each time, adjusted for all of them.

    Parameters
    ----------
    deviations : array, shape=[n_curves, n_times, dim]
    codes : array, shape=[n_curves]
        The groups, numbered from 0.
    n_permutations : int
    rng : Generator
    factors : list of slices
        The coordinates of each factor of a product space, which has a unit of its own.
    rounding : float
        A length below which curves do not differ.
    blocks : array, shape=[n_curves], optional
        Curves are exchanged only within their block.
    """
    by_time = _standardise_factors(deviations, factors, rounding).swapaxes(0, 1)
    varies = by_time.any(axis=(1, 2))
    p_values = np.ones(len(by_time))
    if not varies.any():
        return p_values
    if blocks is None:
        blocks = np.zeros_like(codes)

    whitened = [_ridge_whiten(by_time[time]) for time in np.flatnonzero(varies)]
    plain = _PermutationScheme(
        scores=[scores for scores, _ in whitened],
        null_stds=[null_std for _, null_std in whitened],
        group_scales=np.ones(codes.max() + 1),
    )
    schemes = [plain]
    has_one_block = np.all(blocks == blocks[0])
    of_residuals = _residual_scheme(plain, codes) if has_one_block else None
    if of_residuals is not None:
        schemes.append(of_residuals)

    (observed,) = plain.statistics(codes[None])
    thresholds = observed - _TIE_TOLERANCE * (1 + np.abs(observed))
    # The observed labelling counts as one of the permutations.
    n_reached = np.ones((len(schemes), len(observed)))
    for n_done in range(0, n_permutations, _BATCH_SIZE):
        labellings = _permute(codes, blocks, min(_BATCH_SIZE, n_permutations - n_done), rng)
        for counts, scheme in zip(n_reached, schemes, strict=True):
            largest = scheme.statistics(labellings).max(axis=1)
            counts += np.sum(largest[:, None] >= thresholds, axis=0)
    p_values[varies] = n_reached.max(axis=0) / (n_permutations + 1)
    return p_values


def _permute(codes: Array, blocks: Array, count: int, rng: np.random.Generator) -> Array:
    """Return random permutations of the labels within blocks, shape=[count, n_curves]."""
    labellings = np.tile(codes, (count, 1))
    for block in np.unique(blocks):
        in_block = blocks == block
        labellings[:, in_block] = rng.permuted(labellings[:, in_block], axis=1)
    return labellings


def _standardise_factors(
    deviations: Array, factors: Sequence[slice], rounding: float
) -> Array:
    """Centre the curves, and give each factor a sum of squares of 1 at each time."""
    standardised = deviations - deviations.mean(axis=0)
    for factor in factors:
        part = standardised[..., factor]
        norms = np.linalg.norm(part, axis=(0, 2))
        floor = max(_MIN_RELATIVE_SPREAD * norms.max(), rounding * np.sqrt(len(part)))
        part /= np.where(norms > floor, norms, np.inf)[:, None]
    return standardised


def _ridge_whiten(centred: Array) -> tuple[Array, float]:
    """Whiten the curves' values at one time.

    The ridge is the total variance, times the effective dimension over the sample size.

    Returns
    -------
    scores : array, shape=[n_curves, n_scores]
        Their squares add up to 1.
    null_std : float
        A multiple of F's standard deviation over permutations. Dividing by it makes times
        with different effective dimensions comparable.
    """
    n_curves = len(centred)
    components, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    variances = singular_values**2 / np.sum(singular_values**2)
    effective_dim = 1 / np.sum(variances**2)
    whitened_variances = variances / (variances + effective_dim / n_curves)
    whitened_variances /= whitened_variances.sum()
    null_variance = np.sum(whitened_variances**2) - 1 / (n_curves - 1)
    return components * np.sqrt(whitened_variances), np.sqrt(max(null_variance, _FLOOR))


def _brown_forsythe_f(scores: Array, members: Array) -> Array:
    """Return F at one time, for each labelling.

    ``members`` has the shape [n_labellings, n_groups, n_curves]. It holds the group's scale
    where a curve is in the group, and else 0.
    """
    n_labellings, n_groups, n_curves = members.shape
    sizes = np.count_nonzero(members[0], axis=1)
    sums = (members.reshape(-1, n_curves) @ scores).reshape(n_labellings, n_groups, -1)
    squares_of_means = np.square(sums).sum(axis=2) / sizes
    square_of_grand_mean = np.square(sums.sum(axis=1)).sum(axis=1) / n_curves
    between = squares_of_means.sum(axis=1) - square_of_grand_mean
    within = members**2 @ np.square(scores).sum(axis=1) - squares_of_means
    expected = within @ ((1 - sizes / n_curves) / (sizes - 1))
    return between / (expected + _FLOOR)


def _residual_scheme(plain: _PermutationScheme, codes: Array) -> _PermutationScheme | None:
    """Return the permutation of residuals, if a group varies more than a larger one."""
    sizes = np.bincount(codes)
    centring = np.eye(len(codes)) - (codes[:, None] == codes) / sizes[codes]
    residuals = [centring @ scores for scores in plain.scores]
    squares = sum(np.square(each).sum(axis=1) for each in residuals)
    stds = np.sqrt(np.bincount(codes, squares) / (sizes - 1))

    is_smaller = sizes[:, None] < sizes
    varies_more = stds[:, None] > _UNEQUAL_STD_RATIO * stds
    is_at_risk = (is_smaller & varies_more).any(axis=1)
    if not is_at_risk.any():
        return None
    residual_stds = np.maximum(stds * np.sqrt(1 - 1 / sizes), _FLOOR)
    return _PermutationScheme(
        scores=[each / residual_stds[codes, None] for each in residuals],
        null_stds=plain.null_stds,
        group_scales=stds * np.where(is_at_risk, _SMALL_GROUP_INFLATION, 1.0) + _FLOOR,
    )
