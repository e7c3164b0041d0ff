"""A permutation test for groups of flat curves, adjusted by its largest statistic.

At each time the deviations are whitened by their covariance over all curves. A ridge, which
grows with their effective dimension over their number, keeps that sound in any dimension.
The statistic is Brown and Forsythe's F: the sum of squares between the groups, over what
each group's own spread would lead one to expect. For two groups in one dimension it is the
square of Welch's t. Only that last step knows the labels, so the test is exact for
exchangeable curves, and it stays near its level when groups differ in spread alone.
"""

from collections.abc import Sequence

import numpy as np

from geomstats_splines._base.typing import Array

_AT_ONCE = 1000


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
    """Return the statistic of labellings, given as masks [n_labellings, n_groups, n]."""
    sizes, masks = members[0].sum(axis=1), members.reshape(-1, len(scores))
    between = np.square(masks @ scores).sum(axis=1).reshape(len(members), -1) / sizes
    within = members @ np.square(scores).sum(axis=1) - between
    expected = within @ ((1 - sizes / len(scores)) / (sizes - 1))
    return (between.sum(axis=1) / (expected + 1e-9) - 1) / spread


def adjusted_p_values(
    deviations: Array,
    codes: Array,
    n_permutations: int,
    rng: np.random.Generator,
    factors: Sequence[slice] = (slice(None),),
    rounding: float = 0.0,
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
    """
    balanced = _balanced(deviations, factors, rounding).swapaxes(0, 1)
    varies, p_values = balanced.any(axis=(1, 2)), np.ones(len(balanced))
    by_time = [_whitened(balanced[time]) for time in np.flatnonzero(varies)]
    if not by_time:
        return p_values

    def statistics(labellings: Array) -> Array:
        members = 1.0 * (labellings[:, None] == np.unique(codes)[:, None])
        return np.transpose([_standard_f(*each, members) for each in by_time])

    observed = statistics(codes[None])[0]
    # A labelling that only exchanges whole groups ties with the observed one.
    bar, reached = observed - 1e-6 * (1 + np.abs(observed)), np.ones(len(observed))
    for done in range(0, n_permutations, _AT_ONCE):
        copies = np.tile(codes, (min(_AT_ONCE, n_permutations - done), 1))
        largest = statistics(rng.permuted(copies, axis=1)).max(axis=1)
        reached += np.sum(largest[:, None] >= bar, axis=0)
    p_values[varies] = reached / (n_permutations + 1)
    return p_values
