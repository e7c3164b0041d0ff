"""Choose lambda for the data as unwrapped about the current path."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.loop import Problem, Unwrapping
from geomstats_splines._fitting.options import Options, Spline
from geomstats_splines._fitting.refit import announce_refits, refit_scores
from geomstats_splines._fitting.resonance import limit_smoothing
from geomstats_splines._smoothing import selection
from geomstats_splines._smoothing.chart import for_scores, untransported


@dataclass(frozen=True)
class Choice:
    """A spline and, if a search found it, the values of lambda tried with their scores."""

    spline: Spline
    tried: Array | None = None
    scores: Array | None = None


def choose(
    problem: Problem,
    base: Unwrapping,
    options: Options,
    criterion: str | None,
    folds: list[Array],
    roughly: bool = False,
) -> Choice:
    """Return the spline that the options ask for, or with ``roughly`` a first guess."""
    spline = problem.spline
    if criterion is None and options.df is None:
        return Choice(spline)
    series = problem.channels(base)
    layout = series.times, series.node_weights
    bounds = selection.search_range(*layout, spline.order)
    n_times = np.count_nonzero(series.node_weights.max(axis=1))
    count = int(np.count_nonzero(problem.weights))
    smoothing, tried, scores = spline.smoothing, None, None
    if options.df is not None:
        smoothing = selection.smoothing_for_df(
            *layout, options.df, spline.order, spline.kind
        )
    elif criterion is not None:
        if criterion == "refit":
            announce_refits(problem, base, folds, options)
            score = partial(refit_scores, problem, base.rolling.nodes, folds, options)
        else:
            rule = selection.Criterion(criterion, spline.order, folds, spline.kind)
            cheap = untransported(series) if roughly and not spline.closed else series
            flat = for_scores(cheap)
            score = partial(rule.scores, flat)
        negligible = (1e-11 * problem.data.geometry.unit) ** 2
        if options.smoothing_candidates is not None:
            tried = np.unique(np.array(list(options.smoothing_candidates), dtype=float))
            scores = (
                score(tried) if n_times > max(spline.least_df, 2) else np.zeros(len(tried))
            )
            smoothing = float(tried[selection.best_index(scores, negligible)])
        elif n_times == max(spline.least_df, 2):
            smoothing = np.inf if spline.least_df > 1 else 0.0
        elif count == spline.least_df + 1:
            # Without one point every lambda gives the same curve, and score.
            smoothing = selection.smoothing_for_df(
                *layout, count - 0.5, spline.order, spline.kind
            )
        else:
            if spline.frame_step is not None:
                total = series.weights.sum(axis=0).mean()
                bounds = selection.unaliased(
                    score, bounds, total, spline.frame_step, spline.order
                )
            guess = None if roughly else smoothing or 0.0
            smoothing, tried, scores = selection.search(
                score, bounds, count, negligible, guess
            )
            if criterion != "refit":
                smoothing = limit_smoothing(problem, base, flat, smoothing)
    if scores is not None and not np.isfinite(scores).any():
        other = (
            'Use smoothing="loo", raise max_iter'
            if criterion == "refit"
            else "Fix smoothing"
        )
        raise ValueError(
            f'With smoothing="{criterion}" no candidate has a score: every fit failed or '
            f"did not converge. {other}, or give other smoothing_candidates."
        )
    return Choice(replace(spline, smoothing=smoothing), tried, scores)
