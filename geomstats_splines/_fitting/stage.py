"""What a solver runs beside its loop, without knowing what it is."""

from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.design import Design
from geomstats_splines._fitting.loop import Iterate, Problem, Unwrapping
from geomstats_splines._fitting.tuning import Choice
from geomstats_splines._smoothing.factors import Adaptation


@dataclass(frozen=True)
class Solution:
    """The last iterate, and how it was reached."""

    fit: Iterate
    choice: Choice
    design: Design
    n_iter: int
    wild: Array
    """The intervals on which the curve swings out too far to be resolved, shape=[n, 2]."""
    step: float
    """How far the iteration was from its fixed point."""
    drift: float
    """By how much the squared residuals, in units, exceed thrice those of a flat fit."""
    adaptation: Adaptation | None = None

    @property
    def df(self) -> float:
        """The trace of the smoother; their mean, if the coordinates differ."""
        return float(np.mean((self.adaptation or self.fit.problem.channel_smoother).df))


class Stage:
    """A part of a fit. By default it does nothing."""

    reweighs = False
    """Whether `revise` may change the weights."""

    def start(self, problem: Problem, points: Array) -> Problem:
        """Return the problem to begin with, given whole points for the observations."""
        return problem

    def revise(self, problem: Problem, base: Unwrapping) -> tuple[Problem, bool]:
        """Return the problem for the next round of tuning, and whether it has settled."""
        return problem, True

    def finish(self, solution: Solution) -> Solution:
        """Check or improve the converged fit."""
        return solution
