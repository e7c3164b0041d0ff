"""The search for the lambda that minimises a score, on a grid in its logarithm."""

from collections.abc import Callable

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Range

Scores = Callable[[Array], Array]
"""Maps values of lambda to their scores."""

_COARSE = 11
"""The values of the first grid, which are then one to two powers of ten apart."""

_FINE = 0.25
"""The spacing of log10(lambda) around the best value."""

_MOST_REFINEMENTS = 2
"""Each divides the spacing by three, which takes the coarse grid to the fine one."""

_EVIDENCE = 12.0
"""The fall in n log(score), as in a chi-squared test, that admits an unsafe lambda."""

_FEWEST_FRAMES = 8
"""With fewer frames in a cycle, all detail is finer than a step, and none is excluded."""

_CLEAR_FALL = 0.98
"""Detail finer than a step is real while each halving of the bandwidth gains this much."""


def best_index(scores: Array, negligible: float) -> int:
    """Return the last index among the lowest scores: of equal fits, the smoothest."""
    scores = np.where(np.isnan(scores), np.inf, scores)
    return int(np.flatnonzero(scores <= scores.min() * (1 + 1e-9) + negligible)[-1])


def vertex(places: Array, values: Array) -> float:
    """Return where the parabola through three points is least, if the middle one is."""
    before, after = np.diff(values) / np.diff(places)
    if not (np.isfinite(after - before) and before <= 0 <= after and before < after):
        return places[1]
    return (places[0] + places[1] + (places[2] - places[0]) * before / (before - after)) / 2


def search(
    scores: Scores, bounds: Range, count: int, negligible: float, guess: float | None
) -> tuple[float, Array, Array]:
    """Minimise a score of ``count`` observations, from interpolation to infinity.

    Returns the best lambda, and the values tried with their scores. Without a guess the
    search is coarse. No score sees the gaps between clusters, so an unsafe lambda must win
    by more than chance.
    """
    exponents, spacing = np.linspace(bounds.low, bounds.high, _COARSE, retstep=True)
    if guess is not None and 10**bounds.low < guess < np.inf:
        near = np.log10(guess) + _FINE * np.arange(-2, 3)
        apart = np.abs(exponents - near[2]) > 2.5 * _FINE
        exponents = np.union1d(exponents[apart], near[near >= bounds.low])
    exponents = np.append(exponents, np.inf)
    found = scores(10**exponents)
    is_clear = (
        found.min() * np.exp(_EVIDENCE / count) < found[exponents >= bounds.safe].min()
    )
    least = -np.inf if is_clear else bounds.safe
    for left in reversed(range(_MOST_REFINEMENTS + 1)):
        best = best_index(np.where(exponents >= least, found, np.inf), negligible)
        exponent = exponents[best]
        if best == len(exponents) - 1:
            break
        # Past the last finite value, the search goes on for one coarse step.
        around = np.clip(
            exponents[[max(best - 1, 0), best + 1]], least, bounds.high + spacing
        )
        wide = around[np.abs(around - exponent) > 1.6 * _FINE]
        if guess is None or not (len(wide) and left):
            break
        trials = (exponent + np.outer(wide - exponent, [1 / 3, 2 / 3])).ravel()
        exponents, ranks = np.unique(np.append(exponents, trials), return_index=True)
        found = np.append(found, scores(10**trials))[ranks]
    if 0 < best < len(exponents) - 2 and exponents[best - 1] >= least:
        exponent = vertex(exponents[best - 1 : best + 2], found[best - 1 : best + 2])
    return float(10**exponent), 10**exponents, found


def unaliased(
    scores: Scores, bounds: Range, total: float, step: float, order: int
) -> Range:
    """Narrow the range for cycles that were folded, given the step between their frames.

    Folding interleaves the cycles, so a slow drift from one to the next looks like detail
    finer than a step, and is predicted well. Real detail lowers the score all the way.
    """
    if step * _FEWEST_FRAMES > 1:
        return bounds
    halving = 2 * order * np.log10(2)
    least = np.log10(total) + 2 * order * np.log10(step / np.sqrt(2))
    before, here = scores(10 ** np.array([least + halving, least]))
    while least > bounds.low and here < _CLEAR_FALL * before:
        least -= halving
        before, here = here, scores(np.array([10**least]))[0]
    return Range(max(bounds.low, least), max(bounds.safe, least), bounds.high)
