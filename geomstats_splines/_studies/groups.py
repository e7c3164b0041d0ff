"""Whether groups of trajectories differ, and when.

Each trajectory is smoothed, and its logarithm is taken at the mean of all the curves. The
null hypothesis is that these flat curves are exchangeable between the groups. This module
sets up the design, which says what may be exchanged. `permutation` holds the test.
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
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._studies.bundle import (
    Setting,
    SharedCurve,
    bundle,
    check_options,
    observed_times,
)
from geomstats_splines._studies.many import fit_many, trajectory_list
from geomstats_splines._studies.mean_curve import deviations, mean_curve
from geomstats_splines._studies.permutation import adjusted_p_values
from geomstats_splines._studies.registration import Registration, align, warps
from geomstats_splines._studies.timeline import MAX_EXTRAPOLATION

_USUAL_LEVEL = 0.05

_MAX_PERMUTATIONS = 10_000_000
"""More are refused as a likely mistake. The limit is a judgement."""

_CURVE_ROUNDING, _WARP_ROUNDING = 1e-12, 1e-9
"""Differences that are only rounding: in the geometry's unit, and relative to the span."""

_SPAN_RATIO, _SPAN_TEST_LEVEL = 0.95, 0.01
"""Groups differ in span if the ratio of their median spans is below this, and the
Kruskal-Wallis test rejects at this level. Both are judgements."""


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

    def intervals(self, level: float = _USUAL_LEVEL) -> Array:
        """Return the first and last time of each stretch that differs, shape=[n, 2]."""
        is_share = isinstance(level, Real) and 0 < level < 1
        require(is_share, "level", "a number between 0 and 1, such as 0.05", level)
        is_significant = np.r_[False, self.p_values <= level, False]
        edges = np.flatnonzero(np.diff(is_significant))
        firsts, lasts = edges[::2], edges[1::2] - 1
        return np.stack([self.times[firsts], self.times[lasts]], axis=1)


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

    Notes
    -----
    **What is compared.** The curves are taken at 101 to 1,001 evenly spaced times: as many
    as the median trajectory has. An `UnwrappingSplineRegressor` gives points of its space,
    and a `CovarianceRegressor` its estimated covariances. A `SizedShapeRegressor` gives
    sizes and shapes, with the distance of `SizeAndShapeSpace`. A `MotionRegressor` gives
    landmarks in the data's own coordinates, so their position counts, and every trajectory
    must show every landmark at some time. Without ``warp``, a difference in pace or phase
    counts as a difference.

    **The statistic.** Each factor of a product, such as the rotation and the position of a
    pose, is scaled to the same variance. The logarithms are then whitened by their
    covariance, with a ridge that grows with their effective dimension over their number.
    The statistic is Brown and Forsythe's F, which for two groups in one dimension is the
    square of Welch's t. The p-values are adjusted by its maximum over time.

    **Unequal variances.** A small group that varies more than the others would be found
    different too often. So if its standard deviation is over 1.3 times theirs, the groups'
    residuals are permuted too, each group keeping its standard deviation, and the larger
    p-value is reported. That is not done if labels are permuted within subjects.

    **Weights.** Every subject counts the same; weights act only within a fit. Smoothing
    flattens sparse or noisy trajectories more, so groups that were recorded differently
    can differ for that reason alone.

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
    is_valid = is_count(n_permutations, 1) and n_permutations <= _MAX_PERMUTATIONS
    expected = f"an integer from 1 to {_MAX_PERMUTATIONS:,}"
    require(is_valid, "n_permutations", expected, n_permutations)
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    rng = np.random.default_rng(random_state)

    trajectories = trajectory_list(trajectories)
    codes, counts = _encode_labels(labels, len(trajectories), "label")
    subject_codes = np.arange(len(trajectories))
    subject_names = None
    if subjects is not None:
        subject_codes, per_subject = _encode_labels(subjects, len(trajectories), "subject")
        subject_names = np.array([repr(name) for name in per_subject])[subject_codes]
    design = _Design.checked(codes, list(counts), subject_codes)

    models = fit_many(model, trajectories, n_jobs=n_jobs)
    setting, geometry, curves = bundle(models, normalize_time, subject_names)
    if normalize_time and setting.timeline.period is None:
        _warn_of_unequal_spans(models, codes, list(counts))

    def test(values: Array, factors: Sequence[slice], rounding: float) -> Array:
        centred = design.centre_in_blocks(values)
        return adjusted_p_values(
            centred, design.codes, n_permutations, rng, factors, rounding, design.blocks
        )

    timing_p_value = None
    if warp:
        setting, curves, own_warps = _register(setting, geometry, curves)
        # Each warp is tested as one vector. Time by time, the test would reject for slight
        # differences where the warps hardly vary, which any difference in path leaves.
        timing_p_value = test(own_warps[:, None], [slice(None)], _WARP_ROUNDING).item()

    pooled_mean = mean_curve(geometry, curves)
    logs = deviations(geometry, curves, pooled_mean)
    p_values = test(logs, geometry.factors, _CURVE_ROUNDING * geometry.unit)

    means = {}
    for code, label in enumerate(counts):
        mean = mean_curve(geometry, curves[codes == code], anchor=pooled_mean.nodes[0])
        means[label] = setting.curve(geometry, mean.nodes)
    times = setting.timeline.times.copy()
    return GroupComparison(
        float(p_values.min()), times, p_values, means, counts, timing_p_value
    )


def _encode_labels(
    labels: Any, n_trajectories: int, noun: str
) -> tuple[Array, dict[Any, int]]:
    """Return the labels as numbers in order of appearance, and the count of each label."""
    values = []
    if np.iterable(labels) and not isinstance(labels, str | dict | set):
        values = list(labels.tolist() if hasattr(labels, "tolist") else labels)
    if len(values) != n_trajectories or not all(map(pd.api.types.is_hashable, values)):
        raise ValueError(
            f"{noun}s must be a flat list with one {noun} for each of the {n_trajectories} "
            f"trajectories; got {type(labels).__name__} of {len(values)}."
        )
    for index, label in enumerate(values):
        if pd.isna(label) is True or label != label:
            raise ValueError(f"Trajectory {index} has no {noun}. Give it one, or drop it.")
    counts = dict(Counter(values))
    code_of = {label: code for code, label in enumerate(counts)}
    return np.array([code_of[label] for label in values]), counts


@dataclass(frozen=True)
class _Design:
    """The units that are permuted, and their exchangeability blocks.

    A unit is the mean of one subject's trajectories that have one label. A subject with
    several units is a block, as in a paired design. All other subjects form block -1.
    """

    units: Array
    """The unit of each trajectory."""
    codes: Array
    """The group of each unit."""
    blocks: Array
    """The block of each unit."""

    @classmethod
    def checked(cls, codes: Array, labels: list[Any], subjects: Array) -> "_Design":
        """Return the design, given each trajectory's group and subject as numbers."""
        n_groups = len(labels)
        if n_groups < 2:
            raise ValueError(
                f"A comparison needs at least two groups; the labels name {labels}. "
                "For the mean and the modes of a single group, use TrajectoryPCA."
            )
        pairs, units = np.unique(subjects * n_groups + codes, return_inverse=True)
        unit_subjects, unit_codes = np.divmod(pairs, n_groups)
        too_small = np.flatnonzero(np.bincount(unit_codes) < 2)
        if len(too_small):
            raise ValueError(
                f"The group {labels[too_small[0]]!r} has too few subjects: one, where each "
                "group needs at least two. Add more, or leave it out. Labels name groups, "
                "not subjects."
            )
        is_paired = np.bincount(unit_subjects)[unit_subjects] > 1
        design = cls(units, unit_codes, np.where(is_paired, unit_subjects, -1))
        n_partitions = design._n_partitions()
        if n_partitions < 1 / _USUAL_LEVEL:
            warn(
                f"So few subjects can be divided into these groups in only {n_partitions} "
                f"ways, so the p-value will be about {1 / n_partitions:.2g} or more, "
                "however much they differ. Four in each group, or six pairs, are enough "
                "for the 5% level."
            )
        return design

    def _n_partitions(self) -> int:
        """Return the number of distinct ways to divide the units into the groups."""

        def orderings(counts: Counter[Any]) -> int:
            return math.prod(math.factorial(count) for count in counts.values())

        groups = [
            Counter(self.blocks[self.codes == code].tolist())
            for code in np.unique(self.codes)
        ]
        within_groups = math.prod(map(orderings, groups))
        # Exchanging two groups that take as many units from each block changes nothing.
        between_groups = orderings(Counter(frozenset(group.items()) for group in groups))
        return orderings(Counter(self.blocks.tolist())) // (within_groups * between_groups)

    def centre_in_blocks(self, values: Array) -> Array:
        """Return each unit's deviation from its block's mean.

        ``values`` has the shape [n_trajectories, ...], and the result [n_units, ...].
        """
        by_unit = pd.DataFrame(values.reshape(len(values), -1)).groupby(self.units).mean()
        by_unit = by_unit - by_unit.groupby(self.blocks).transform("mean")
        centred = by_unit.to_numpy(copy=True).reshape(-1, *values.shape[1:])
        is_unpaired = self.blocks < 0
        if not is_unpaired.all() and centred[is_unpaired].any():
            # Unpaired subjects vary more than contrasts within a subject, so they are
            # down-weighted by the ratio of the variances. Centring a pair halves its own.
            ratio = np.mean(centred[~is_unpaired] ** 2) / np.mean(centred[is_unpaired] ** 2)
            centred[is_unpaired] *= min(2 * ratio, 1)
        return centred


def _register(
    setting: Setting, geometry: Geometry, curves: Array
) -> tuple[Setting, Array, Array]:
    """Align the curves. Return their new setting, the aligned curves, and their warps."""
    times = setting.timeline.times
    closed = setting.timeline.period is not None
    registration = Registration.fit(geometry, curves, closed)
    parameters = registration.estimate_parameters(geometry, curves)
    own_warps = warps(parameters, len(times), closed)

    first, last = 0.0, 1.0
    if not closed:
        # Keep the stages that all curves reach, but cut off no more than a bounded share.
        first = np.clip(own_warps[:, 0].max(), 0, MAX_EXTRAPOLATION)
        last = np.clip(own_warps[:, -1].min(), 1 - MAX_EXTRAPOLATION, 1)
    stages = np.linspace(first, last, len(times))
    timeline = replace(setting.timeline, times=times[0] + (times[-1] - times[0]) * stages)
    aligned = align(geometry, curves, parameters, stages, closed)
    return replace(setting, timeline=timeline), aligned, own_warps


def _warn_of_unequal_spans(models: Sequence[Any], codes: Array, labels: list[Any]) -> None:
    """Warn if normalised time stretches one group more than another."""
    spans = np.array([TimeScale.spanning(observed_times(model)).span for model in models])
    by_group = [spans[codes == code] for code in range(len(labels))]
    medians = np.array([np.median(each) for each in by_group])
    differ = medians.min() < _SPAN_RATIO * medians.max()
    if differ and kruskal(*by_group).pvalue < _SPAN_TEST_LEVEL:
        shortest, longest = labels[medians.argmin()], labels[medians.argmax()]
        warn(
            f"The group {shortest!r} spans {medians.min() / medians.max():.0%} of the time "
            f"that {longest!r} does. If its visits end sooner, normalize_time=True "
            "compares unlike ages, and finds a difference where there is none. Then use "
            "MixedSplineRegressor, with the labels as a covariate."
        )
