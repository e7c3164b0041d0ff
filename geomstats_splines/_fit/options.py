"""The regressor's options, checked."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from geomstats_splines._base.checks import (
    MAX_KNOTS,
    is_amount,
    is_count,
    require,
    require_choice,
    warn,
)
from geomstats_splines._base.conflicts import check_conflicts, ways_of_fixing
from geomstats_splines._base.messages import compose, message_of, named, option
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.breaks import scaled_breaks
from geomstats_splines._smoothing.knots import RegressionSmoother
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.penalty import Penalty, check_cutoff, scaled_cutoff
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
    """The rate at which a cubic's velocity decays, if it does."""
    breaks: tuple[float, ...] = ()
    pauses: tuple[tuple[float, float, float], ...] = ()
    """These three are as in `Penalty`."""
    cutoff: float | None = None
    """The frequency that ``smoothing`` is to halve, if the user gave one."""

    @property
    def penalty(self) -> Penalty:
        """What ``smoothing`` weighs."""
        return Penalty(self.order, self.closed, self.tension, self.breaks, self.pauses)

    @property
    def least_df(self) -> int:
        """The degrees of freedom that are not penalised."""
        if self.knots is None:
            return self.penalty.least_df
        inner = len(np.setdiff1d(self.knots[1:-1], self.breaks))
        if self.closed:
            inner += 1.0 not in self.breaks
        return inner + 2 * self.order * (len(self.breaks) + (not self.closed))

    def smoother(self, times: Array, weights: Array) -> Smoother:
        """Return the smoother for these nodes and their weights."""
        if self.knots is not None:
            return RegressionSmoother(times, weights, self.knots, self.penalty)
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
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        is_rule = isinstance(self.smoothing, str) and self.smoothing in CRITERIA
        expected = f"a number from 0 to infinity or one of {CRITERIA}"
        require(is_rule or is_amount(self.smoothing), "smoothing", expected, self.smoothing)
        require(self.df is None or is_amount(self.df), "df", "None or a number", self.df)
        check_cutoff(self.cutoff)
        known = self.finds_breaks or not isinstance(self.breaks, str | bool)
        require(known, "breaks", 'None, "auto" or a list of times', self.breaks)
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
        check_conflicts(vars(self))
        if self.criterion is None and self.smoothing in ("gcv", "refit"):
            template = "{rule} has no effect, since {way} fixes the smoothness."
            rule, way = option("smoothing", self.smoothing), ways_of_fixing(vars(self))[0]
            warn(compose(template, rule=rule, way=way))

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
        """What the model of the noise may assume of the signal."""
        if self.spline == "tension":
            return "wandering"
        return "smooth" if self.allows_autocorrelation else "unknown"

    @property
    def criterion(self) -> str | None:
        """The rule by which lambda is to be chosen from the data, if it is."""
        is_fixed = self.spline == "geodesic" or any(
            value is not None for value in (self.knots, self.df, self.cutoff)
        )
        return self.smoothing if isinstance(self.smoothing, str) and not is_fixed else None

    @property
    def is_guided(self) -> bool:
        """Whether the data have a say in lambda or the knots, and so are checked."""
        is_model = self.spline == "geodesic" or not (self.knots is None or self.finds_knots)
        return isinstance(self.smoothing, str) and not is_model

    def first_spline(self, clock: Clock, times: Array) -> Spline:
        """Return the spline; its smoothing is None if that remains to be found.

        ``times`` are the user's, of the observations that count.
        """
        elapsed, order = np.unique(clock.elapsed(times)), _ORDERS[self.spline]
        spline = Spline(order if clock.periodic else min(order, len(elapsed)))
        if clock.periodic:
            step = float(np.median(np.diff(elapsed))) if elapsed[-1] > 1 else None
            spline = replace(spline, closed=True, frame_step=step)
        if self.breaks is not None and not self.finds_breaks:
            breaks = scaled_breaks(self.breaks, clock, np.sort(clock.scale(times)))
            spline = replace(spline, breaks=breaks)
        if self.spline == "tension":
            spline = replace(spline, tension=1.0)  # Until one is estimated.

        if self.spline == "geodesic":
            return replace(spline, smoothing=np.inf)
        if self.knots is not None:
            return replace(spline, knots=self._scaled_knots(clock))
        if self.cutoff is not None:
            cutoff = scaled_cutoff(self.cutoff, clock.span, np.unique(clock.scale(times)))
            return replace(spline, cutoff=cutoff)
        if not isinstance(self.smoothing, str):
            return replace(spline, smoothing=float(self.smoothing))
        return spline

    def _scaled_knots(self, clock: Clock) -> Array:
        if self.finds_knots:
            return np.array([0.0, 1.0])  # Until they are found.
        expected = f'a count from 2 to {MAX_KNOTS}, at most that many times, or "auto"'
        if np.ndim(self.knots) == 0:
            counted = is_count(self.knots, 2) and self.knots <= MAX_KNOTS
            require(counted, "knots", expected, self.knots)
            return np.linspace(0.0, 1.0, self.knots)
        require(len(self.knots) <= MAX_KNOTS, "knots", expected, len(self.knots))
        try:
            knots = clock.scale(self.knots)
        except ValueError as error:
            raise ValueError(
                "The " + named("knots") + " are not usable times. " + message_of(error)
            ) from None
        inside = np.all(np.abs(knots - 0.5) <= 0.5 + 1e-9)
        require(bool(inside), "knots", "within the times of the observations", self.knots)
        return np.union1d(knots[np.abs(knots - 0.5) < 0.5 - 1e-9], [0.0, 1.0])
