"""The regressor's options, checked."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from geomstats_splines._base.checks import is_amount, is_count, require, require_choice
from geomstats_splines._base.limits import MAX_KNOTS
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.regression import RegressionSmoother
from geomstats_splines._smoothing.selection import Penalty
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._smoothing.spectrum import Signal

CRITERIA = "loo", "gcv", "refit", "blocks", "auto"
_ORDERS = {"cubic": 2, "linear": 1, "geodesic": 2, "quintic": 3, "tension": 2}
_CHOICES = {
    "spline": tuple(_ORDERS),
    "loss": ("squared", "robust"),
    "missing": ("raise", "omit"),
}


@dataclass(frozen=True)
class Spline:
    """A flat spline: penalised by ``smoothing``, or else least squares on ``knots``."""

    order: int
    """Of the derivative that is kept small: 1, 2 or 3 for linear, cubic or quintic."""
    smoothing: float | None = None
    knots: Array | None = None
    closed: bool = False
    frame_step: float | None = None
    """Where several cycles were folded, the usual step between frames, in periods."""
    profile: Array | None = None
    """A factor of ``smoothing`` in each gap between nodes, shape=[n_nodes - 1, 1]."""
    tension: float = 0.0
    """The rate at which a cubic's velocity forgets its past, if it does."""

    @property
    def penalty(self) -> Penalty:
        """What ``smoothing`` weighs."""
        return Penalty(self.order, self.closed, self.tension)

    @property
    def least_df(self) -> int:
        """The degrees of freedom that are not penalised."""
        if self.knots is not None:
            return len(self.knots) + 2 * self.order - 2
        return self.penalty.least_df

    def smoother(self, times: Array, weights: Array) -> Smoother:
        """Return the smoother for these nodes and their weights."""
        if self.knots is not None:
            return RegressionSmoother(times, weights, self.knots, self.order)
        smoothing = (
            self.smoothing if self.profile is None else self.profile * self.smoothing
        )
        return self.penalty.smoother(times, weights, smoothing)


@dataclass(frozen=True)
class Options:
    """The parameters of `UnwrappingSplineRegressor`, apart from the space."""

    spline: str
    smoothing: Any
    smoothing_candidates: Any
    df: Any
    knots: Any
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
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        named = isinstance(self.smoothing, str) and self.smoothing in CRITERIA
        expected = f"a number from 0 to infinity or one of {CRITERIA}"
        require(named or is_amount(self.smoothing), "smoothing", expected, self.smoothing)
        require(self.df is None or is_amount(self.df), "df", "None or a number", self.df)
        grid = self.n_intermediate
        known = is_count(grid, 0) or (isinstance(grid, str) and grid == "auto")
        require(known, "n_intermediate", '"auto" or an integer from 0', grid)
        require(is_amount(self.tol), "tol", "a number from 0", self.tol)
        require(is_count(self.max_iter, 1), "max_iter", "an integer from 1", self.max_iter)
        jobs = self.n_jobs
        known = jobs is None or (isinstance(jobs, Integral) and jobs != 0)
        require(known, "n_jobs", "None or an integer other than 0", jobs)
        if self.smoothing_candidates is not None:
            given = self.smoothing_candidates
            listed = np.ndim(given) == 1 and len(given) > 0 and all(map(is_amount, given))
            require(listed, "smoothing_candidates", "numbers from 0 to infinity", given)
        require(
            isinstance(self.adaptive, bool | np.bool_),
            "adaptive",
            "True or False",
            self.adaptive,
        )
        self._check_conflicts()

    def _check_conflicts(self) -> None:
        settings = {
            'spline="geodesic"': self.spline == "geodesic",
            "knots": self.knots is not None,
            "df": self.df is not None,
            "a numeric smoothing": not isinstance(self.smoothing, str),
            "smoothing_candidates": self.smoothing_candidates is not None,
        }
        given = [name for name, is_set in settings.items() if is_set]
        if len(given) > 1:
            raise ValueError(
                f"Both {given[0]} and {given[1]} fix the smoothness. Give only one."
            )
        rule = f'smoothing="{self.criterion}"'
        if self.adaptive and (given or self.criterion == "refit"):
            raise ValueError(
                f"adaptive=True does not go with {given[0] if given else rule}, since it "
                'chooses its own smoothing. Use smoothing="loo" or "auto" alone.'
            )
        period, tension = "A period", 'spline="tension"'
        is_closed, is_tense = self.period is not None, self.spline == "tension"
        fixed, cycles = "Use df or smoothing.", "Pass each cycle's number as groups to fit."
        for holds, first, second, remedy in (
            (is_closed and self.spline == "geodesic", period, 'spline="geodesic"', fixed),
            (is_closed and self.knots is not None, period, "knots", fixed),
            (
                is_closed and self.adaptive,
                period,
                "adaptive=True",
                "Leave one of them out.",
            ),
            (is_closed and self.criterion in ("blocks", "auto"), period, rule, cycles),
            (is_closed and is_tense, period, tension, 'Use "cubic" or "linear".'),
            (is_tense and self.knots is not None, tension, "knots", fixed),
            (is_tense and self.criterion == "blocks", tension, rule, 'Use "auto".'),
        ):
            if holds:
                raise ValueError(f"{first} does not go with {second}. {remedy}")

    @property
    def shares_noise(self) -> bool:
        """Whether the user allows that neighbouring frames share their noise."""
        return isinstance(self.smoothing, str) and self.smoothing in ("auto", "blocks")

    @property
    def signal(self) -> Signal:
        """What the model of the noise may assume of the signal."""
        if self.spline == "tension":
            return "wandering"
        return "smooth" if self.shares_noise else "unknown"

    @property
    def criterion(self) -> str | None:
        """How lambda is to be chosen from the data, if it is."""
        fixed = self.spline == "geodesic" or self.knots is not None or self.df is not None
        return self.smoothing if isinstance(self.smoothing, str) and not fixed else None

    def first_spline(self, clock: Clock, times: Array) -> Spline:
        """Return the spline; its smoothing is None if that remains to be found."""
        elapsed = np.unique(clock.elapsed(times))
        n_times = len(elapsed)
        order = (
            _ORDERS[self.spline] if clock.periodic else min(_ORDERS[self.spline], n_times)
        )
        if self.spline == "geodesic":
            return Spline(order, np.inf)
        if self.knots is not None:
            return Spline(order, knots=self._scaled_knots(clock))
        smoothing = None if isinstance(self.smoothing, str) else float(self.smoothing)
        step = (
            float(np.median(np.diff(elapsed)))
            if clock.periodic and elapsed[-1] > 1
            else None
        )
        tension = float(self.spline == "tension")  # Until one is chosen.
        return Spline(order, smoothing, None, clock.periodic, step, tension=tension)

    def _scaled_knots(self, clock: Clock) -> Array:
        expected = f"a count from 2 to {MAX_KNOTS}, or at most that many times"
        if np.ndim(self.knots) == 0:
            counted = is_count(self.knots, 2) and self.knots <= MAX_KNOTS
            require(counted, "knots", expected, self.knots)
            return np.linspace(0.0, 1.0, self.knots)
        require(len(self.knots) <= MAX_KNOTS, "knots", expected, len(self.knots))
        try:
            knots = clock.scale(self.knots)
        except ValueError as error:
            raise ValueError(f"The knots are not usable times. {error}") from None
        inside = np.all(np.abs(knots - 0.5) <= 0.5 + 1e-9)
        require(bool(inside), "knots", "within the times of the observations", self.knots)
        return np.union1d(knots[np.abs(knots - 0.5) < 0.5 - 1e-9], [0.0, 1.0])
