"""Whether groups of trajectories differ, and when."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.stats import kruskal

from geomstats_splines._analysis.bundle import (
    Setting,
    SharedCurve,
    bundle,
    check_options,
    observed_times,
)
from geomstats_splines._analysis.design import USUAL_LEVEL, Design, numbered
from geomstats_splines._analysis.many import fit_many, listed
from geomstats_splines._analysis.mean_curve import deviations, mean_curve
from geomstats_splines._analysis.permutation import adjusted_p_values
from geomstats_splines._analysis.registration import Registration, aligned, warps
from geomstats_splines._analysis.timeline import FAR_BEYOND
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.errors import warn
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry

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
