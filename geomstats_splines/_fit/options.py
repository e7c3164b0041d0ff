"""The regressor's options, and the Euclidean spline that they describe.

`Options` checks what the user has set. `Spline` is the model that the iteration fits; it
starts as `Options.initial_spline`, and tuning fills in what is chosen from the data.

How the options combine:

- ``spline``, ``breaks`` and ``period`` describe the signal, and make up the `Penalty`.
- ``loss``, ``missing``, the weights and the groups describe the noise.
- ``smoothing`` and ``adaptive`` choose lambda. If the smoothness is fixed in another way,
  "auto" and "blocks" still make the bands allow for autocorrelation, while "gcv" and
  "refit" have no effect, and warn.

Only the contradictions in `_base/conflicts.py` are refused.
"""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from geomstats_splines._base.checks import (
    MAX_KNOTS,
    is_count,
    is_nonnegative,
    require,
    require_choice,
    warn,
)
from geomstats_splines._base.conflicts import check_conflicts, ways_of_fixing
from geomstats_splines._base.messages import compose, message_of, named, option
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.breaks import SAME_TIME, scaled_breaks
from geomstats_splines._smoothing.knots import RegressionSmoother
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.penalty import Penalty, check_cutoff, scaled_cutoff
from geomstats_splines._smoothing.spectrum import Signal

CRITERIA = "loo", "gcv", "refit", "blocks", "auto"
"""The values of ``smoothing`` that choose lambda from the data."""

_ORDERS = {"cubic": 2, "linear": 1, "geodesic": 2, "quintic": 3, "tension": 2}
"""The order of the derivative that each kind of spline penalises."""

_CHOICES = {
    "spline": tuple(_ORDERS),
    "loss": ("squared", "robust"),
    "missing": ("raise", "omit"),
}
"""The options whose value is one of a few words."""


@dataclass(frozen=True)
class Spline:
    """A Euclidean spline: penalised by ``smoothing``, or else least squares on ``knots``.

    All times are scaled to [0, 1]. Pickles hold these fields by name.
    """

    order: int
    """The order of the penalised derivative: 1, 2 or 3 for linear, cubic or quintic."""
    smoothing: float | None = None
    """Lambda; None with knots, or while it remains to be chosen."""
    knots: Array | None = None
    """The knots of a regression spline, with both ends of the span."""
    closed: bool = False
    """Whether the spline is periodic."""
    frame_step: float | None = None
    """Where several cycles were folded, the median step between frames, in periods."""
    profile: Array | None = None
    """A factor of ``smoothing`` in each gap between nodes, shape=[n_nodes - 1, 1]."""
    tension: float = 0.0
    """As `Penalty.tension`."""
    breaks: tuple[float, ...] = ()
    """As `Penalty.breaks`."""
    pauses: tuple[tuple[float, float, float], ...] = ()
    """As `Penalty.pauses`."""
    cutoff: float | None = None
    """The frequency whose amplitude the spline is to halve, if the user gave one."""

    @property
    def penalty(self) -> Penalty:
        """The roughness penalty, which lambda multiplies."""
        return Penalty(self.order, self.closed, self.tension, self.breaks, self.pauses)

    @property
    def least_df(self) -> int:
        """The degrees of freedom that are not penalised; with knots, all of them."""
        if self.knots is None:
            return self.penalty.least_df
        n_simple_knots = len(np.setdiff1d(self.knots[1:-1], self.breaks))
        if self.closed and 1.0 not in self.breaks:
            n_simple_knots += 1  # The one at which the ends meet.
        n_polynomials = len(self.breaks) if self.closed else len(self.breaks) + 1
        # Each free polynomial has 2 * order coefficients, and each simple knot adds one.
        return n_simple_knots + 2 * self.order * n_polynomials

    def smoother(self, times: Array, weights: Array) -> Smoother:
        """Return the linear smoother for these nodes and their weights."""
        if self.knots is not None:
            return RegressionSmoother(times, weights, self.knots, self.penalty)
        if self.profile is None:
            return self.penalty.smoother(times, weights, self.smoothing)
        return self.penalty.smoother(times, weights, self.profile * self.smoothing)


@dataclass(frozen=True)
class Options:
    """The parameters of `UnwrappingSplineRegressor` that a fit needs, checked."""

    spline: str
    smoothing: Any
    smoothing_candidates: Any
    df: Any
    cutoff: Any
    knots: Any
    breaks: Any
    adaptive: bool
    period: Any
    loss: str
    missing: str
    n_intermediate: Any
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: bool

    def __post_init__(self) -> None:
        self._check_model()
        self._check_iteration()
        check_conflicts(vars(self))
        if self.criterion is None and self.smoothing in ("gcv", "refit"):
            template = "{rule} has no effect, since {way} fixes the smoothness."
            rule = option("smoothing", self.smoothing)
            warn(compose(template, rule=rule, way=ways_of_fixing(vars(self))[0]))

    def _check_model(self) -> None:
        """Check the options that describe the spline and its smoothing."""
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)

        is_rule = isinstance(self.smoothing, str) and self.smoothing in CRITERIA
        expected = f"a number from 0 to infinity or one of {CRITERIA}"
        require(
            is_rule or is_nonnegative(self.smoothing), "smoothing", expected, self.smoothing
        )
        require(
            self.df is None or is_nonnegative(self.df), "df", "None or a number", self.df
        )
        check_cutoff(self.cutoff)

        is_valid = self.finds_breaks or not isinstance(self.breaks, str | bool)
        require(is_valid, "breaks", 'None, "auto" or a list of times', self.breaks)

        candidates = self.smoothing_candidates
        if candidates is not None:
            is_list = np.ndim(candidates) == 1 and len(candidates) > 0
            is_valid = is_list and all(map(is_nonnegative, candidates))
            expected = "numbers from 0 to infinity"
            require(is_valid, "smoothing_candidates", expected, candidates)

        is_valid = isinstance(self.adaptive, bool | np.bool_)
        require(is_valid, "adaptive", "True or False", self.adaptive)

    def _check_iteration(self) -> None:
        """Check the options that control the computation."""
        n_nodes = self.n_intermediate
        is_valid = is_count(n_nodes, 0) or (isinstance(n_nodes, str) and n_nodes == "auto")
        require(is_valid, "n_intermediate", '"auto" or an integer from 0', n_nodes)

        require(is_nonnegative(self.tol), "tol", "a number from 0", self.tol)
        require(is_count(self.max_iter, 1), "max_iter", "an integer from 1", self.max_iter)

        n_jobs = self.n_jobs
        is_valid = n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)
        require(is_valid, "n_jobs", "None or an integer other than 0", n_jobs)

    @property
    def finds_breaks(self) -> bool:
        """Whether the breaks are to be found from the data."""
        return isinstance(self.breaks, str) and self.breaks == "auto"

    @property
    def finds_knots(self) -> bool:
        """Whether the knots are to be found from the data."""
        return isinstance(self.knots, str) and self.knots == "auto"

    @property
    def allows_autocorrelation(self) -> bool:
        """Whether the user allows that the noise is autocorrelated."""
        return isinstance(self.smoothing, str) and self.smoothing in ("auto", "blocks")

    @property
    def signal(self) -> Signal:
        """What the estimate of the noise may assume about the signal."""
        if self.spline == "tension":
            return "wandering"
        return "smooth" if self.allows_autocorrelation else "unknown"

    @property
    def criterion(self) -> str | None:
        """Which of the `CRITERIA` chooses lambda; None if the smoothness is fixed."""
        has_other_way = any(
            value is not None for value in (self.knots, self.df, self.cutoff)
        )
        if (
            self.spline == "geodesic"
            or has_other_way
            or not isinstance(self.smoothing, str)
        ):
            return None
        return self.smoothing

    @property
    def is_data_driven(self) -> bool:
        """Whether the diagnostics should check the fit against the data.

        They leave alone a model that the user has stated in full: a geodesic, a spline on
        given knots, or a numeric lambda.
        """
        has_given_knots = self.knots is not None and not self.finds_knots
        is_parametric = self.spline == "geodesic" or has_given_knots
        return isinstance(self.smoothing, str) and not is_parametric

    def initial_spline(self, time_scale: TimeScale, times: Array) -> Spline:
        """Return the spline, with a ``smoothing`` of None if that remains to be found.

        ``times`` are those of the observations of positive weight, as the user gave them.
        """
        elapsed = np.unique(time_scale.elapsed(times))
        order = _ORDERS[self.spline]
        if time_scale.periodic:
            has_several_cycles = elapsed[-1] > 1
            step = float(np.median(np.diff(elapsed))) if has_several_cycles else None
            spline = Spline(order, closed=True, frame_step=step)
        else:
            spline = Spline(min(order, len(elapsed)))  # Two times determine no quintic.
        if self.breaks is not None and not self.finds_breaks:
            breaks = scaled_breaks(
                self.breaks, time_scale, np.sort(time_scale.scale(times))
            )
            spline = replace(spline, breaks=breaks)
        if self.spline == "tension":
            spline = replace(spline, tension=1.0)  # Until it is estimated.

        if self.spline == "geodesic":
            return replace(spline, smoothing=np.inf)
        if self.knots is not None:
            return replace(spline, knots=self._scaled_knots(time_scale))
        if self.cutoff is not None:
            cutoff = scaled_cutoff(
                self.cutoff, time_scale.span, np.unique(time_scale.scale(times))
            )
            return replace(spline, cutoff=cutoff)
        if not isinstance(self.smoothing, str):
            return replace(spline, smoothing=float(self.smoothing))
        return spline

    def _scaled_knots(self, time_scale: TimeScale) -> Array:
        """Check the option ``knots``, and return the scaled knots with both ends."""
        if self.finds_knots:
            return np.array([0.0, 1.0])  # Until they are found.
        expected = f'a count from 2 to {MAX_KNOTS}, at most that many times, or "auto"'
        if np.ndim(self.knots) == 0:
            is_valid = is_count(self.knots, 2) and self.knots <= MAX_KNOTS
            require(is_valid, "knots", expected, self.knots)
            return np.linspace(0.0, 1.0, self.knots)

        require(len(self.knots) <= MAX_KNOTS, "knots", expected, len(self.knots))
        try:
            knots = time_scale.scale(self.knots)
        except ValueError as error:
            raise ValueError(
                "The " + named("knots") + " are not usable times. " + message_of(error)
            ) from None
        from_middle = np.abs(knots - 0.5)
        is_valid = bool(np.all(from_middle <= 0.5 + SAME_TIME))
        require(is_valid, "knots", "within the times of the observations", self.knots)
        inner_knots = knots[from_middle < 0.5 - SAME_TIME]
        return np.union1d(inner_knots, [0.0, 1.0])
