"""Choose the spline for the data as unwrapped about the current path."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geomstats_splines._base.messages import compose, named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.design import Design
from geomstats_splines._fitting.loop import Problem, Unwrapping
from geomstats_splines._fitting.options import Options, Spline
from geomstats_splines._fitting.refit import announce_refits, refit_scores
from geomstats_splines._fitting.resonance import limit_smoothing
from geomstats_splines._smoothing.bandwidth import smoothing_for_cutoff
from geomstats_splines._smoothing.chart import for_scores, untransported
from geomstats_splines._smoothing.free_knots import find_knots
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.search import Scores, best_index, search, unaliased
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.tension_fit import likeliest_tension

_NEGLIGIBLE = 1e-11
"""In units. Scores that differ by less than its square are equal."""


@dataclass(frozen=True)
class Choice:
    """A spline and, if a search found it, the values of lambda tried with their scores."""

    spline: Spline
    noise: NoiseModel | None = None
    tried: Array | None = None
    scores: Array | None = None
    flat_smoothing: float | None = None
    """After "refit", the lambda that leave-one-out of the unwrapped data chose."""


def choose(
    problem: Problem,
    base: Unwrapping,
    options: Options,
    design: Design,
    rule: str | None,
    is_first: bool,
    roughly: bool,
) -> Choice:
    """Return the spline that the options ask for, or with ``roughly`` a first guess."""
    spline, noise = problem.spline, None
    if options.finds_knots:
        flat = for_scores(problem.series(base))
        knots = find_knots(flat, spline.penalty, options.allows_autocorrelation)
        spline = replace(spline, knots=knots)
    needs_data = rule is not None or spline.tension or options.allows_autocorrelation
    if not needs_data and options.df is None and spline.cutoff is None:
        return Choice(spline)
    flat = problem.channels(base)
    if needs_data:
        flat = for_scores(untransported(flat) if roughly and not spline.closed else flat)
        # The tension does not depend on the path, but on the weights.
        if spline.tension and (is_first or options.loss == "robust"):
            spline = replace(spline, tension=likeliest_tension(flat, spline.penalty))
        if options.allows_autocorrelation or not roughly:
            noise = design.noise(flat, spline.penalty, options.signal)
    if rule is None:
        return Choice(replace(spline, smoothing=_fixed(flat, spline, options)), noise)

    problem = replace(problem, spline=spline)
    score = partial(design.criterion(rule, spline.penalty, noise).scores, flat)
    if rule == "refit":
        announce_refits(problem, base, design.folds, options)
        score = partial(refit_scores, problem, base.rolling.nodes, design.folds, options)
    smoothing, tried, scores = _best(problem, flat, score, options, design, roughly)
    if scores is not None and not np.isfinite(scores).any():
        raise _no_score_error(rule)
    if tried is not None and options.smoothing_candidates is None and rule != "refit":
        smoothing = limit_smoothing(problem, base, flat, smoothing)
        if problem.data.most_df < np.count_nonzero(flat.node_weights):
            df = max(problem.data.most_df, spline.least_df)
            least = spline.penalty.smoothing_for_df(flat.times, flat.node_weights, df)
            smoothing = max(smoothing, least)
    return Choice(replace(spline, smoothing=smoothing), noise, tried, scores)


def _fixed(series: Series, spline: Spline, options: Options) -> float | None:
    """Return the lambda that the user has fixed, directly or not."""
    times, weights = series.times, series.node_weights
    if options.df is not None:
        return spline.penalty.smoothing_for_df(times, weights, options.df)
    if spline.cutoff is None:
        return spline.smoothing
    has_data = weights.any(axis=1)
    layout = times[has_data], weights[has_data].mean(axis=1)
    return smoothing_for_cutoff(*layout, spline.cutoff, spline.order, spline.tension)


def _no_score_error(rule: str) -> ValueError:
    remedy = "Use {loo}, raise {max_iter}" if rule == "refit" else "Fix {smoothing}"
    return ValueError(
        compose(
            "With {rule} no candidate has a score: every fit failed or did not converge. "
            + remedy
            + ", or give other {smoothing_candidates}.",
            rule=option("smoothing", rule),
            loo=option("smoothing", "loo"),
            **{
                name: named(name)
                for name in ("max_iter", "smoothing", "smoothing_candidates")
            },
        )
    )


def _best(
    problem: Problem,
    flat: Series,
    score: Scores,
    options: Options,
    design: Design,
    roughly: bool,
) -> tuple[float, Array | None, Array | None]:
    """Return the best lambda, and those that were tried with their scores."""
    spline, penalty = problem.spline, problem.spline.penalty
    layout = flat.times, flat.node_weights
    n_times = np.count_nonzero(flat.node_weights.max(axis=1))
    count, fewest = int(np.count_nonzero(problem.weights)), max(spline.least_df, 2)
    negligible = (_NEGLIGIBLE * problem.data.geometry.unit) ** 2
    if options.smoothing_candidates is not None:
        tried = np.unique(np.array(list(options.smoothing_candidates), dtype=float))
        scores = score(tried) if n_times > fewest else np.zeros(len(tried))
        return float(tried[best_index(scores, negligible)]), tried, scores
    if n_times <= fewest:
        return np.inf if spline.least_df > 1 else 0.0, None, None
    if count == spline.least_df + 1:
        # Without one point every lambda gives the same curve, and score.
        return penalty.smoothing_for_df(*layout, count - 0.5), None, None
    bounds = penalty.search_range(*layout)
    if not design.follows_clusters:
        bounds = bounds._replace(low=bounds.safe)
    if spline.frame_step is not None:
        total = flat.weights.sum(axis=0).mean()
        bounds = unaliased(score, bounds, total, spline.frame_step, spline.order)
    guess = None if roughly else spline.smoothing or 0.0
    return search(score, bounds, count, negligible, guess)
