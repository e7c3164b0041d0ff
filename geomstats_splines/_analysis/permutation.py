"""A permutation test for groups of flat curves, adjusted by its largest statistic.

At each time the deviations are whitened by their covariance over all curves, and the
statistic is the share of their sum of squares that lies between the groups. With many
curves that is Pillai's trace, and in one dimension it orders labellings as F does. A ridge
of the total variance over the number of curves keeps it sound in any dimension. Nothing
but the last sum knows the labels, so the test is exact for exchangeable curves.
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
    """Return scores and an offset that standardise the statistic at one time."""
    count = len(centred)
    scores, values, _ = np.linalg.svd(centred, full_matrices=False)
    if not values.any():
        return scores[:, :0], np.inf
    shares = values**2 / (values**2 + np.sum(values**2) / count)
    # The variance over labellings grows with the spread of all count - 1 shares.
    spread = np.sqrt(max(np.sum(shares**2) - shares.sum() ** 2 / (count - 1), 1e-9))
    return scores * np.sqrt(shares / spread), shares.sum() / spread / (count - 1)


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
    by_time = [
        _whitened(c) for c in _balanced(deviations, factors, rounding).swapaxes(0, 1)
    ]
    sizes = np.bincount(codes)

    def statistics(labellings: Array) -> Array:
        members = labellings[:, None] == np.arange(len(sizes))[:, None]
        averaging = (members / np.sqrt(sizes)[:, None]).reshape(-1, len(codes))
        between = [
            np.square(averaging @ scores).reshape(len(labellings), -1).sum(axis=1)
            - (len(sizes) - 1) * offset
            for scores, offset in by_time
        ]
        return np.transpose(between)

    observed = statistics(codes[None])[0]
    reached = np.ones(len(observed))
    for done in range(0, n_permutations, _AT_ONCE):
        copies = np.tile(codes, (min(_AT_ONCE, n_permutations - done), 1))
        largest = statistics(rng.permuted(copies, axis=1)).max(axis=1)
        # A labelling that only exchanges whole groups ties with the observed one.
        reached += np.sum(largest[:, None] >= observed - 1e-9, axis=0)
    return reached / (n_permutations + 1)
