"""Whether groups of trajectories differ, and when.

Which trajectories a permutation test may exchange.

A permutation test for groups of flat curves, adjusted by its largest statistic.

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

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import kruskal

from geomstats_splines._base.checks import is_count, require, warn
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._studies.bundle import (
    Setting,
    SharedCurve,
    bundle,
    check_options,
    deviations,
    mean_curve,
    observed_times,
)
from geomstats_splines._studies.many import fit_many, listed
from geomstats_splines._studies.registration import Registration, aligned, warps
from geomstats_splines._studies.timeline import FAR_BEYOND

USUAL_LEVEL = 0.05


def numbered(labels: Any, count: int, name: str) -> tuple[Array, dict[Any, int]]:
    """Return the labels as numbers, in order of appearance, and each one's count."""
    is_list = np.iterable(labels) and not isinstance(labels, str | dict | set)
    values = (
        list(labels.tolist() if hasattr(labels, "tolist") else labels) if is_list else []
    )
    if len(values) != count or not all(map(pd.api.types.is_hashable, values)):
        raise ValueError(
            f"{name}s must be a flat list with one {name} for each of the {count} "
            f"trajectories; got {type(labels).__name__} of {len(values)}."
        )
    for index, label in enumerate(values):
        if pd.isna(label) is True or label != label:
            raise ValueError(f"Trajectory {index} has no {name}. Give it one, or drop it.")
    counts = dict(Counter(values))
    order = {label: code for code, label in enumerate(counts)}
    return np.array([order[label] for label in values]), counts


@dataclass(frozen=True)
class Design:
    """A unit is the mean of one subject's trajectories that have one label.

    The units of a subject with several are exchanged among themselves. Those of all other
    subjects form one more block, numbered -1.
    """

    units: Array
    """Of each trajectory."""
    codes: Array
    blocks: Array

    @classmethod
    def of(cls, codes: Array, labels: list[Any], subjects: Array) -> "Design":
        """Return the design, given each trajectory's group and subject as numbers."""
        if len(labels) < 2:
            raise ValueError(
                f"A comparison needs at least two groups; the labels name {labels}. "
                "For the mean and the modes of a single group, use TrajectoryPCA."
            )
        cells, units = np.unique(subjects * len(labels) + codes, return_inverse=True)
        owners, codes = np.divmod(cells, len(labels))
        for code in np.flatnonzero(np.bincount(codes) < 2):
            raise ValueError(
                f"The group {labels[code]!r} has too few subjects: one, where each group "
                "needs at least two. Add more, or leave it out. Labels name groups, not "
                "subjects."
            )
        blocks = np.where(np.bincount(owners)[owners] > 1, owners, -1)
        members = [Counter(blocks[codes == code].tolist()) for code in range(len(labels))]
        # Exchanging two groups that fill the same places changes nothing.
        alike = Counter(frozenset(each.items()) for each in members)
        same = (size for each in (*members, alike) for size in each.values())
        ways = math.prod(map(math.factorial, Counter(blocks.tolist()).values()))
        if (ways := ways // math.prod(map(math.factorial, same))) < 1 / USUAL_LEVEL:
            warn(
                f"So few subjects can be divided into these groups in only {ways} ways, so "
                f"the p-value will be about {1 / ways:.2g} or more, however much they "
                "differ. Four in each group, or six pairs, are enough for the 5% level."
            )
        return cls(units, codes, blocks)

    def contrasts(self, fields: Array) -> Array:
        """Return each unit's deviation from its block, given those of the trajectories."""
        flat = pd.DataFrame(fields.reshape(len(fields), -1)).groupby(self.units).mean()
        flat, alone = (flat - flat.groupby(self.blocks).transform("mean")), self.blocks < 0
        found = flat.to_numpy(copy=True).reshape(-1, *fields.shape[1:])
        if not alone.all() and found[alone].any():
            # Whole subjects vary more than contrasts within them, and so count for less.
            ratio = np.mean(found[~alone] ** 2) / np.mean(found[alone] ** 2)
            found[alone] *= min(2 * ratio, 1)
        return found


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


_MOST_PERMUTATIONS = 10_000_000


@dataclass(frozen=True, eq=False)
class GroupComparison:
    """The result of `compare_groups`.

    Attributes
    ----------
    p_value : float
        For the hypothesis that the groups differ at no time, after any alignment.
    times : array, shape=[n_times]
        Evenly spaced over the shared span or one period; from 0 to 1 if normalised. With
        ``warp`` they are those of the common clock that all trajectories reach.
    p_values : array, shape=[n_times]
        At those times, adjusted for all of them. The least is ``p_value``.
    means : dict
        For each label its group's mean curve, with ``predict`` and ``velocity``.
    counts : dict
        For each label its number of trajectories.
    timing_p_value : float or None
        With ``warp``, for the hypothesis that the groups have the same mean warp.
    """

    p_value: float
    times: Array = field(repr=False)
    p_values: Array = field(repr=False)
    means: dict[Any, SharedCurve] = field(repr=False)
    counts: dict[Any, int]
    timing_p_value: float | None = None

    def intervals(self, level: float = USUAL_LEVEL) -> Array:
        """Return the first and last time of each stretch that differs, shape=[n, 2]."""
        is_share = isinstance(level, Real) and 0 < level < 1
        require(is_share, "level", "a number between 0 and 1, such as 0.05", level)
        edges = np.flatnonzero(np.diff(np.r_[False, self.p_values <= level, False]))
        return np.stack([self.times[edges[::2]], self.times[edges[1::2] - 1]], axis=1)


def compare_groups(
    model: Any,
    trajectories: Iterable[Sequence[Any]],
    labels: Any,
    *,
    subjects: Any = None,
    n_permutations: int = 999,
    normalize_time: bool = False,
    warp: bool = False,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> GroupComparison:
    """Test whether two or more groups of trajectories differ, and when.

    Each trajectory is fitted by itself, and its logarithm taken at the mean of all curves
    at each time. Whole trajectories are then permuted among the groups.

    Parameters
    ----------
    model : regressor
        Of points, sized shapes, motions or covariances. Its clones fit the trajectories.
        With a ``period``, one period is compared.
    trajectories : iterable of tuples
        ``(times, points)`` or ``(times, points, weights)``, each with its own times. Or
        an array of shape [n_trajectories, n_times, ...], at the times 0, 1, 2 and so on.
    labels : array-like, shape=[n_trajectories]
        The group of each trajectory. A group needs at least two.
    subjects : array-like, shape=[n_trajectories], optional
        Whose each trajectory is; by default each is of another subject. A subject's
        trajectories with one label count as their mean. Labels are permuted within
        subjects that have several, as in a paired design, and among the other subjects.
    n_permutations : int
        Up to ten million. The least p-value is ``1 / (n_permutations + 1)``.
    normalize_time : bool
        Whether each trajectory's span, or its first period, counts as 0 to 1. Otherwise
        they are compared over the span that all of them cover.
    warp : bool
        Whether to align the trajectories first, as `TimeWarping` does and without their
        labels. Their paths and their timing are then tested apart.
    n_jobs : int, optional
        Parallel fits, as in joblib, whose active back end may be a Dask cluster.
    random_state : int or numpy generator, optional

    Returns
    -------
    comparison : GroupComparison
        With ``p_value``, ``times``, ``p_values``, ``means`` and ``intervals()``.

    Examples
    --------
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> from geomstats_splines import UnwrappingSplineRegressor
    >>> rng, labels = np.random.default_rng(0), ["level"] * 6 + ["rising"] * 6
    >>> times = np.linspace(0, 1, 20)
    >>> walks = [(times, (label == "rising") * times + rng.normal(0, 0.2, 20))
    ...          for label in labels]
    >>> model = UnwrappingSplineRegressor(Euclidean(1))
    >>> compare_groups(model, walks, labels, random_state=0).p_value < 0.01
    True
    """
    check_options(model, normalize_time)
    require(isinstance(warp, bool | np.bool_), "warp", "True or False", warp)
    enough = is_count(n_permutations, 1) and n_permutations <= _MOST_PERMUTATIONS
    expected = f"an integer from 1 to {_MOST_PERMUTATIONS:,}"
    require(enough, "n_permutations", expected, n_permutations)
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    rng, trajectories = np.random.default_rng(random_state), listed(trajectories)
    codes, counts = numbered(labels, count := len(trajectories), "label")
    owners, names = np.arange(count), None
    if subjects is not None:
        owners, named = numbered(subjects, count, "subject")
        names = np.array([repr(name) for name in named])[owners]
    design = Design.of(codes, list(counts), owners)

    models = fit_many(model, trajectories, n_jobs=n_jobs)
    setting, geometry, curves = bundle(models, normalize_time, names)
    if normalize_time and setting.timeline.period is None:
        _check_spans(models, codes, list(counts))
    timing_p_value = None
    if warp:
        setting, curves, stages = _on_common_clock(setting, geometry, curves)
        # Each warp is one vector. Time by time, the test would seize on slight differences
        # where the warps hardly vary, which any difference of path leaves.
        fields = design.contrasts(stages[:, None])
        p_values = adjusted_p_values(
            fields, design.codes, n_permutations, rng, rounding=1e-9, blocks=design.blocks
        )
        timing_p_value = float(p_values.min())
    pooled = mean_curve(geometry, curves)
    fields = design.contrasts(deviations(geometry, curves, pooled))
    rounding = 1e-12 * geometry.unit
    p_values = adjusted_p_values(
        fields, design.codes, n_permutations, rng, geometry.factors, rounding, design.blocks
    )
    means = {}
    for code, label in enumerate(counts):
        mean = mean_curve(geometry, curves[codes == code], pooled.nodes[0])
        means[label] = setting.curve(geometry, mean.nodes)
    times = setting.timeline.times.copy()
    return GroupComparison(
        float(p_values.min()), times, p_values, means, counts, timing_p_value
    )


def _on_common_clock(
    setting: Setting, geometry: Geometry, curves: Array
) -> tuple[Setting, Array, Array]:
    """Return the setting and the curves after alignment, and the warps."""
    times, closed = setting.timeline.times, setting.timeline.period is not None
    parameters = Registration.of(geometry, curves, closed).parameters(geometry, curves)
    stages, first, last = warps(parameters, len(times), closed), 0.0, 1.0
    if not closed:
        first = np.clip(stages[:, 0].max(), 0, FAR_BEYOND)
        last = np.clip(stages[:, -1].min(), 1 - FAR_BEYOND, 1)
    shared = np.linspace(first, last, len(times))
    timeline = replace(setting.timeline, times=times[0] + (times[-1] - times[0]) * shared)
    curves = aligned(geometry, curves, parameters, shared, closed)
    return replace(setting, timeline=timeline), curves, stages


def _check_spans(models: Sequence[Any], codes: Array, labels: list[Any]) -> None:
    """Warn if normalised time stretches one group more than another."""
    spans = np.array([Clock.spanning(observed_times(model)).span for model in models])
    by_group = [spans[codes == code] for code in range(len(labels))]
    usual = np.array([np.median(each) for each in by_group])
    if usual.min() < 0.95 * usual.max() and kruskal(*by_group).pvalue < 0.01:
        warn(
            f"The group {labels[usual.argmin()]!r} spans {usual.min() / usual.max():.0%} "
            f"of the time that {labels[usual.argmax()]!r} does. If its visits end sooner, "
            "normalize_time=True compares unlike ages, and finds a difference where there "
            "is none. Then use MixedSplineRegressor, with the labels as a covariate."
        )
