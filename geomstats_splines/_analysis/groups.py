"""Whether groups of trajectories differ, and when."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._analysis.bundle import SharedCurve, bundle, check_options
from geomstats_splines._analysis.many import fit_many, listed
from geomstats_splines._analysis.mean_curve import deviations, mean_curve
from geomstats_splines._analysis.permutation import adjusted_p_values
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.typing import Array

_USUAL_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class GroupComparison:
    """The result of `compare_groups`.

    Attributes
    ----------
    p_value : float
        For the hypothesis that the groups differ at no time.
    times : array, shape=[n_times]
        Evenly spaced over the shared span or one period; from 0 to 1 if normalised.
    p_values : array, shape=[n_times]
        At those times, adjusted for all of them. The least is ``p_value``.
    means : dict
        For each label its group's mean curve, with ``predict`` and ``velocity``.
    counts : dict
        For each label its number of trajectories.
    """

    p_value: float
    times: Array = field(repr=False)
    p_values: Array = field(repr=False)
    means: dict[Any, SharedCurve] = field(repr=False)
    counts: dict[Any, int]

    def intervals(self, level: float = _USUAL_LEVEL) -> Array:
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
    n_permutations: int = 999,
    normalize_time: bool = False,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> GroupComparison:
    """Test whether two or more groups of trajectories differ, and when.

    Each trajectory is fitted by itself, and its logarithm taken at the mean of all curves
    at each time. Whole trajectories are then permuted among the groups, so they must be
    independent: one for each subject.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Its clones fit the trajectories. With a ``period``, one period is compared.
    trajectories : iterable of tuples
        ``(times, points)`` or ``(times, points, weights)``, each with its own times.
    labels : array-like, shape=[n_trajectories]
        The group of each trajectory. A group needs at least two.
    n_permutations : int
        The least p-value is ``1 / (n_permutations + 1)``.
    normalize_time : bool
        Whether each trajectory's span, or its first period, counts as 0 to 1. Otherwise
        they are compared over the span that all of them cover.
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
    enough = is_count(n_permutations, 1)
    require(enough, "n_permutations", "an integer from 1", n_permutations)
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    rng, trajectories = np.random.default_rng(random_state), listed(trajectories)
    codes, counts = _groups(labels, len(trajectories))

    models = fit_many(model, trajectories, n_jobs=n_jobs)
    setting, geometry, curves = bundle(models, normalize_time)
    pooled = mean_curve(geometry, curves)
    p_values = adjusted_p_values(
        deviations(geometry, curves, pooled),
        codes,
        n_permutations,
        rng,
        geometry.factors,
        1e-12 * geometry.unit,
    )
    means = {}
    for code, label in enumerate(counts):
        mean = mean_curve(geometry, curves[codes == code], pooled.nodes[0])
        means[label] = setting.curve(geometry, mean.nodes)
    times = setting.timeline.times.copy()
    return GroupComparison(float(p_values.min()), times, p_values, means, counts)


def _groups(labels: Any, count: int) -> tuple[Array, dict[Any, int]]:
    """Return each trajectory's group, in order of appearance, and each label's count."""
    is_list = np.iterable(labels) and not isinstance(labels, str | dict | set)
    values = (
        list(labels.tolist() if hasattr(labels, "tolist") else labels) if is_list else []
    )
    if len(values) != count or not all(map(pd.api.types.is_hashable, values)):
        raise ValueError(
            f"labels must be a flat list with one label for each of the {count} "
            f"trajectories; got {type(labels).__name__} of {len(values)}."
        )
    for index, label in enumerate(values):
        if pd.isna(label) is True or label != label:
            raise ValueError(f"Trajectory {index} has no label. Give it one, or drop it.")
    counts = dict(Counter(values))
    if len(counts) < 2:
        raise ValueError(
            f"A comparison needs at least two groups; the labels name {list(counts)}. "
            "For the mean and the modes of a single group, use TrajectoryPCA."
        )
    for label in (label for label, size in counts.items() if size < 2):
        raise ValueError(
            f"The group {label!r} has too few trajectories: one, where each group needs at "
            "least two. Add more, or leave it out. Labels name groups, not subjects."
        )
    # Exchanging two groups of one size changes nothing.
    alike = [*counts.values(), *Counter(counts.values()).values()]
    divisions = math.factorial(count) // math.prod(map(math.factorial, alike))
    if divisions < 1 / _USUAL_LEVEL:
        warnings.warn(
            f"So few trajectories can be divided into these groups in only {divisions} "
            f"ways, so the p-value will be about {1 / divisions:.2g} or more, however much "
            "they differ. Four in each group are enough for the 5% level.",
            stacklevel=3,
        )
    order = {label: code for code, label in enumerate(counts)}
    return np.array([order[label] for label in values]), counts
