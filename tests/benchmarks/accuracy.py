"""Errors beside other methods, and the time of morphomatics.

A method takes times, points and query times, and returns a fit for each value of its tuning
parameter. The smallest error is reported, so competitors get their oracle tuning.
"""

import time
import warnings
from functools import partial

import numpy as np
from common import (
    SMOOTHINGS,
    flat_spline,
    heading,
    in_new_process,
    procrustes,
    seconds,
    shape_error,
    show,
)
from geomstats.geometry.pre_shape import PreShapeSpace
from scipy.interpolate import CubicSpline

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import (
    load_peptide,
    make_geodesic_segments,
    make_winding_path,
)

SEEDS = range(5)


def ours(times, points, queries):
    model = UnwrappingSplineRegressor(KendallShapeSpace(*points.shape[1:]))
    return [model.fit(times, points).predict(queries)]


def flat_fits(times, values, queries):
    """Yield a Euclidean spline of the coordinates for each lambda."""
    for smoothing in SMOOTHINGS:
        fit = flat_spline(times, values.reshape(len(times), -1), smoothing)
        yield CubicSpline(times, fit, bc_type="natural")(queries).reshape(
            -1, *values.shape[1:]
        )


def flat_shortcut(times, points, queries):
    return list(flat_fits(times, procrustes(points)[0], queries))


def one_tangent_space(times, points, queries):
    """Smooth the logarithms at the Procrustes mean, and map them back."""
    metric = KendallShapeSpace(*points.shape[1:]).metric
    aligned, mean = procrustes(points)
    return [
        metric.exp(fit, mean)
        for fit in flat_fits(times, metric.log(aligned, mean), queries)
    ]


def bezier(times, points, segments, step_size=1.0, max_iter=1000):
    """Fit morphomatics' cubic Bézier spline with this many segments."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from morphomatics.manifold import Kendall
    from morphomatics.stats import RiemannianRegression

    data = jax.numpy.array(procrustes(points)[0])
    parameters = jax.numpy.array(segments * (times - times[0]) / np.ptp(times))
    options = {"max_iter": max_iter, "step_size": step_size}
    model = RiemannianRegression(
        Kendall(points.shape[1:]), data, parameters, 3, segments, **options
    )
    jax.block_until_ready(model.trend.control_points)
    return model


def morphomatics(times, points, queries):
    import jax

    fits = []
    segment_counts = (1, 2, 3) if len(times) < 20 else (1, 2, 3, 4, 6)
    for segments in segment_counts:
        at = segments * (queries - times[0]) / np.ptp(times)
        fits.append(np.array(jax.vmap(bezier(times, points, segments).eval)(at)))
    return fits


def geodesic_regression(times, points, queries):
    from geomstats.learning.geodesic_regression import GeodesicRegression

    total = PreShapeSpace(*points.shape[1:]).equip_with_group_action("rotations")
    model = GeodesicRegression(total.equip_with_quotient(), initialization="frechet")
    model.fit((times - times[0]) / np.ptp(times), procrustes(points)[0])
    return [model.predict((queries - times[0]) / np.ptp(times))]


def best_error(method, times, points, queries, truth):
    with warnings.catch_warnings(record=True):
        return np.nanmin(
            [shape_error(fit, truth) for fit in method(times, points, queries)]
        )


PATHS = {
    "supplement, sigma 0.05": partial(make_geodesic_segments, 0.05, "gaussian"),
    "winding, 60 x 8, angle 8, noise 0.15": partial(make_winding_path, 60, 8, 8, 0.15),
    "winding, 60 x 4, angle 8, noise 0.15": partial(make_winding_path, 60, 4, 8, 0.15),
    "winding, 60 x 29, angle 8, noise 0.15": partial(make_winding_path, 60, 29, 8, 0.15),
    "small change, 60 x 8, angle 0.5, noise 0.05": partial(
        make_winding_path, 60, 8, 0.5, 0.05
    ),
}


def mean_errors(name, *methods):
    """Return each method's mean error, over seeds or over folds of the peptide."""
    if name in PATHS:
        data = [(t, points, t, truth) for t, points, truth in map(PATHS[name], SEEDS)]
    else:
        times, points = load_peptide()
        folds = [np.isin(np.arange(30), np.arange(first, 29, 4)) for first in range(1, 5)]
        data = [
            (times[~held_out], points[~held_out], times[held_out], points[held_out])
            for held_out in folds
        ]
    return [np.mean([best_error(method, *each) for each in data]) for method in methods]


def compare(*methods):
    heading("data", *(method.__name__.replace("_", " ") for method in methods))
    for name in (*PATHS, "peptide, held out"):
        # One process cannot hold all the functions that JAX compiles for morphomatics.
        show(name, *in_new_process(mean_errors, name, *methods))


def accuracy():
    """Root mean square shape distance from the truth, or from held-out frames."""
    compare(ours, flat_shortcut, one_tangent_space)


def bezier_accuracy():
    """The same for morphomatics' cubic Bézier splines of 1 to 6 segments."""
    compare(morphomatics)


def geodesic_accuracy():
    """The same for geomstats' GeodesicRegression, which needs the autograd back end."""
    compare(geodesic_regression)


def gradient_descent_history(model, segments, step_size):
    """Return the seconds and the curve after each hundred compiled steps."""
    import jax
    from morphomatics.geom.bezier_spline import BezierSpline, full_set, indep_set

    def run(start, count):
        settings = 3, segments, False, count, 1e-6, step_size
        return jax.block_until_ready(
            model.fit(model._M, model._Y, model._param, start, *settings)
        )

    @jax.jit
    def curve(points):
        points = full_set(model._M, points, np.full(segments, 3), False)
        return jax.vmap(BezierSpline(model._M, points, iscycle=False).eval)(model._param)

    points = run(indep_set(model.trend.control_points, False), 0)  # This call compiles.
    spent, curves = [], []
    for _ in range(50):
        start = time.perf_counter()
        points = run(points, 100)
        spent.append(time.perf_counter() - start)
        curves.append(np.array(curve(points)))
    return np.cumsum(spent), curves


def bezier_speed():
    """Fits of the peptide. Three cubic segments have about our degrees of freedom."""
    times, points = load_peptide()
    model = UnwrappingSplineRegressor(KendallShapeSpace(29, 3))
    chosen = seconds(partial(model.fit, times, points), 30)
    given = seconds(
        partial(model.set_params(smoothing=model.smoothing_).fit, times, points), 30
    )
    print(
        f"\nOurs, df {model.df_:.1f}: {given:.3g} s given, {chosen:.3g} s chosen smoothing"
    )
    heading(
        "step size",
        "within 1% of its best, s",
        "1,000 steps, s",
        "5,000 steps, s",
        "last 100 move it by",
    )
    start = bezier(times, points, 3, max_iter=0)
    for step_size in (0.25, 0.5, 1.0, 2.0):
        spent, curves = gradient_descent_history(start, 3, step_size)
        errors = np.array([shape_error(curve, points) for curve in curves])
        near = np.argmax(errors < 1.01 * errors.min())
        show(step_size, spent[near], spent[9], spent[-1], shape_error(*curves[-2:]))
