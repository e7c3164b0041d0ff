"""A permutation test for groups of flat curves, adjusted by its largest statistic.

At each time the deviations are whitened by their covariance over all curves. A ridge, which
grows with their effective dimension over their number, keeps that sound in any dimension.
The statistic is Brown and Forsythe's F: the sum of squares between the groups, over what
each group's own spread would lead one to expect. For two groups in one dimension it is the
square of Welch's t. Only that last step knows the labels, so the test is exact for
exchangeable curves.

A small group that varies more than the others gives that F heavier tails than permutations
do. Then the groups' residuals are permuted too, each scaled to the spread of the group that
it joins, and the larger p-value counts.
"""

from collections.abc import Sequence

import numpy as np

from geomstats_splines._base.typing import Array

_AT_ONCE = 1000
_WIDER = 1.3
"""The ratio of spreads at which permutations alone reject about 7% at the 5% level."""


def _balanced(deviations: Array, factors: Sequence[slice], rounding: float) -> Array:
    """Centre, and give each factor of the space a sum of squares of 1 at each time."""
    balanced = deviations - deviations.mean(axis=0)
    for factor in factors:
        part = balanced[..., factor]
        sizes = np.linalg.norm(part, axis=(0, 2))
        # Where all curves agree, as at a common start, only rounding errors are left.
        varies = sizes > max(1e-6 * sizes.max(), rounding * np.sqrt(len(part)))
        part /= np.where(varies, sizes, np.inf)[:, None]
    return balanced


def _whitened(centred: Array) -> tuple[Array, float]:
    """Return scores whose squares add up to 1, and the spread of F over labellings."""
    count = len(centred)
    scores, values, _ = np.linalg.svd(centred, full_matrices=False)
    variances = values**2 / np.sum(values**2)
    effective_dim = 1 / np.sum(variances**2)
    shares = variances / (variances + effective_dim / count)
    shares /= shares.sum()
    spread = np.sqrt(max(np.sum(shares**2) - 1 / (count - 1), 1e-9))
    return scores * np.sqrt(shares), spread


def _standard_f(scores: Array, spread: float, members: Array) -> Array:
    """Return the statistic of labellings, given as factors [n_labellings, n_groups, n]."""
    sizes = np.count_nonzero(members[0], axis=1)
    sums = (members.reshape(-1, len(scores)) @ scores).reshape(*members.shape[:2], -1)
    squares = np.square(sums).sum(axis=2) / sizes
    within = members**2 @ np.square(scores).sum(axis=1) - squares
    between = squares.sum(axis=1) - np.square(sums.sum(axis=1)).sum(axis=1) / len(scores)
    expected = within @ ((1 - sizes / len(scores)) / (sizes - 1))
    return (between / (expected + 1e-9) - 1) / spread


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
    deviations : array, shape=[n_curves, n_times, d]
    codes : array, shape=[n_curves]
        The groups, counted from 0.
    n_permutations : int
    rng : Generator
    factors : list of slices
        Coordinates whose units must not matter to each other.
    rounding : float
        A length below which curves do not differ.
    blocks : array, shape=[n_curves], optional
        Only curves of one block are exchanged.
    """
    balanced = _balanced(deviations, factors, rounding).swapaxes(0, 1)
    varies, p_values = balanced.any(axis=(1, 2)), np.ones(len(balanced))
    by_time = [_whitened(balanced[time]) for time in np.flatnonzero(varies)]
    if not by_time:
        return p_values
    groups, sizes = np.unique(codes, return_counts=True)
    blocks = np.zeros_like(codes) if blocks is None else blocks

    def statistics(
        by_time: list[tuple[Array, float]], labels: Array, scales: Array
    ) -> Array:
        members = scales[:, None] * (labels[:, None] == groups[:, None])
        return np.transpose([_standard_f(*each, members) for each in by_time])

    nulls = [(by_time, np.ones(len(groups)))]
    observed = statistics(by_time, codes[None], nulls[0][1])[0]
    centring = np.eye(len(codes)) - (codes[:, None] == codes) / sizes[codes]
    residuals = [(centring @ scores, spread) for scores, spread in by_time]
    squares = sum(np.square(scores).sum(axis=1) for scores, _ in residuals)
    spreads = np.sqrt(np.bincount(codes, squares) / (sizes - 1))
    is_wider = (sizes[:, None] < sizes) & (spreads[:, None] > _WIDER * spreads)
    if is_wider.any() and not np.ptp(blocks):
        lengths = np.maximum(spreads * np.sqrt(1 - 1 / sizes), 1e-9)[codes, None]
        # Five curves may well show only half of their true spread.
        scales = spreads * (1 + is_wider.any(axis=1)) + 1e-9
        nulls.append(([(scores / lengths, each) for scores, each in residuals], scales))

    # A labelling that only exchanges whole groups ties with the observed one.
    bar = observed - 1e-6 * (1 + np.abs(observed))
    reached = np.ones((len(nulls), len(observed)))
    for done in range(0, n_permutations, _AT_ONCE):
        labels = np.tile(codes, (min(_AT_ONCE, n_permutations - done), 1))
        for block in np.unique(blocks):
            labels[:, blocks == block] = rng.permuted(labels[:, blocks == block], axis=1)
        for count, (null, scales) in zip(reached, nulls, strict=True):
            largest = statistics(null, labels, scales).max(axis=1)
            count += np.sum(largest[:, None] >= bar, axis=0)
    p_values[varies] = reached.max(axis=0) / (n_permutations + 1)
    return p_values
