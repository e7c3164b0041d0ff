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
from geomstats_splines._smoothing.noise import FEWEST_FRAMES, NoiseModel, noise_of
from geomstats_splines._smoothing.series import Series


@dataclass(frozen=True)
class Choice:
    """A spline and, if a search found it, the values of lambda tried with their scores."""

    spline: Spline
    noise: NoiseModel | None = None
    tried: Array | None = None
    scores: Array | None = None


def criterion_for(
    name: str, spline: Spline, folds: list[Array], noise: NoiseModel | None
) -> selection.Criterion:
    """Return what a name stands for.

    "auto" is Mallows' criterion for the measured noise or, if that is not known from enough
    frames, "loo".
    """
    plain = selection.Criterion("loo" if name == "auto" else name, spline.penalty, folds)
    if noise is None or name not in ("auto", "blocks"):
        return plain
    if name == "blocks" or noise.n_frames < FEWEST_FRAMES:
        return replace(plain, spectrum=noise.spectrum)
    if noise.spectrum.correlation and noise.independence < 0.5 and not spline.tension:
        # Some directions have far more noise than others, and too few frames say which.
        return replace(plain, name="blocks", spectrum=noise.spectrum)
    return plain.knowing(noise, float(noise.variances.mean()))


def choose(
    problem: Problem,
    base: Unwrapping,
    options: Options,
    criterion: str | None,
    folds: list[Array],
    roughly: bool = False,
) -> Choice:
    """Return the spline that the options ask for, or with ``roughly`` a first guess."""
    spline, noise = problem.spline, None
    needs_data = criterion is not None or spline.tension or options.shares_noise
    if not needs_data and options.df is None:
        return Choice(spline)
    flat = problem.channels(base)
    if needs_data:
        flat = for_scores(untransported(flat) if roughly and not spline.closed else flat)
        if spline.tension:
            spline = replace(spline, tension=selection.likeliest_tension(flat))
        if not (folds or spline.closed) and (options.shares_noise or not roughly):
            noise = noise_of(flat, options.signal)
    if options.df is not None:
        layout = flat.times, flat.node_weights
        smoothing = selection.smoothing_for_df(*layout, options.df, spline.penalty)
        return Choice(replace(spline, smoothing=smoothing), noise)
    if criterion is None:
        return Choice(spline, noise)

    problem = replace(problem, spline=spline)
    score = partial(criterion_for(criterion, spline, folds, noise).scores, flat)
    if criterion == "refit":
        announce_refits(problem, base, folds, options)
        score = partial(refit_scores, problem, base.rolling.nodes, folds, options)
    smoothing, tried, scores = _best(problem, flat, score, options, roughly)
    if scores is not None and not np.isfinite(scores).any():
        other = 'Use smoothing="loo", raise max_iter'
        raise ValueError(
            f'With smoothing="{criterion}" no candidate has a score: every fit failed or '
            f"did not converge. {other if criterion == 'refit' else 'Fix smoothing'}, or "
            "give other smoothing_candidates."
        )
    if tried is not None and options.smoothing_candidates is None and criterion != "refit":
        smoothing = limit_smoothing(problem, base, flat, smoothing)
    return Choice(replace(spline, smoothing=smoothing), noise, tried, scores)


def _best(
    problem: Problem, flat: Series, score: selection.Scores, options: Options, roughly: bool
) -> tuple[float, Array | None, Array | None]:
    """Return the best lambda, and those that were tried with their scores."""
    spline, layout = problem.spline, (flat.times, flat.node_weights)
    n_times = np.count_nonzero(flat.node_weights.max(axis=1))
    count, fewest = int(np.count_nonzero(problem.weights)), max(spline.least_df, 2)
    negligible = (1e-11 * problem.data.geometry.unit) ** 2
    if options.smoothing_candidates is not None:
        tried = np.unique(np.array(list(options.smoothing_candidates), dtype=float))
        scores = score(tried) if n_times > fewest else np.zeros(len(tried))
        return float(tried[selection.best_index(scores, negligible)]), tried, scores
    if n_times == fewest:
        return np.inf if spline.least_df > 1 else 0.0, None, None
    if count == spline.least_df + 1:
        # Without one point every lambda gives the same curve, and score.
        return selection.smoothing_for_df(*layout, count - 0.5, spline.penalty), None, None
    bounds = selection.search_range(*layout, spline.penalty)
    if spline.frame_step is not None:
        total = flat.weights.sum(axis=0).mean()
        bounds = selection.unaliased(score, bounds, total, spline.frame_step, spline.order)
    guess = None if roughly else spline.smoothing or 0.0
    return selection.search(score, bounds, count, negligible, guess)
