"""What the public methods and attributes of a stored object give, as plain data."""

import os
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from sklearn.base import clone

import geomstats_splines as splines
from geomstats_splines import io


def plain(value):
    """Return arrays, numbers and containers, which name no class of the package."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return type(value).__name__ if hasattr(value, "__dict__") else value


def backdate(name):
    """Give a file a fixed time, by which a series knows that it has not changed."""
    os.utime(name, ns=(10**18, 10**18))


def learnt(model):
    names = [name for name in dir(model) if name.endswith("_") and name[0] != "_"]
    return {name: lambda name=name: getattr(model, name) for name in names}


def stated(value):
    names = [field.name for field in fields(value) if field.name != "source"]
    return {name: lambda name=name: getattr(value, name) for name in names}


def estimator(model):
    parameters = model.get_params(deep=False)
    return learnt(model) | {
        f"parameter {name}": lambda name=name: clone(model).get_params()[name]
        for name in parameters
    }


def regressor(model, queries, times, points):
    return estimator(model) | {
        "predict": lambda: model.predict(queries),
        "score": lambda: model.score(times, points),
        "std": lambda: model.predict(queries, return_std=True)[1],
        "velocity": lambda: model.velocity(queries),
        "acceleration": lambda: model.acceleration(queries),
        "sample": lambda: model.sample(queries, 2, random_state=0).shape,
        "configurations": lambda: model.fitted_configurations(queries),
        "size": lambda: model.predict_size(queries),
        "velocity std": lambda: model.velocity(queries, return_std=True)[1],
        "tube": lambda: model.tube(queries),
    }


def population(model, queries, times, points):
    male = {"sex": "m"}
    return estimator(model) | {
        "mean": lambda: model.predict(queries, return_std=True),
        "subjects": lambda: model.predict(queries, [1, "new"], male, return_std=True),
        "effect": lambda: model.effect("sex", queries, return_std=True),
        "new subject": lambda: model.curve_for(times, points, male).predict(queries),
        "anova": lambda: model.anova_.to_dict("list"),
        "velocity": lambda: model.velocity(queries, return_std=True),
        "tube": lambda: model.tube(queries),
    }


def segmenter(model, times, points):
    return estimator(model) | {
        "transitions": lambda: model.transitions_.to_dict("list"),
        "label": lambda: model.label(times, points),
    }


def warping(model, queries, trajectories):
    return estimator(model) | {
        "mean": lambda: model.mean_.predict(queries),
        "transform": lambda: model.transform(trajectories),
    }


def modes(pca, queries, trajectories):
    return estimator(pca) | {
        "mean": lambda: pca.mean_.predict(queries),
        "mean velocity": lambda: pca.mean_.velocity(queries),
        "transform": lambda: pca.transform(trajectories),
        "inverse_transform": lambda: pca.inverse_transform([0.1, -0.05], queries),
        "feature names": lambda: list(pca.get_feature_names_out()),
    }


def comparison(result, queries):
    return stated(result) | {
        "intervals": lambda: result.intervals(0.5),
        "mean": lambda: [mean.predict(queries) for mean in result.means.values()],
        "velocity": lambda: [mean.velocity(queries) for mean in result.means.values()],
    }


def path(curve, queries, points):
    return {
        "points": lambda: curve(queries),
        "corners": lambda: (curve.times, curve.points),
        "unroll": lambda: curve.unroll(queries),
        "unwrap": lambda: curve.unwrap(queries, points),
        "wrap": lambda: curve.wrap(queries, curve.unwrap(queries, points)),
    }


def metric(metric, start, end):
    def log():
        return metric.log(end, start)

    def across():
        return metric.log(end[::-1], start)

    return {
        "log": log,
        "exp": lambda: metric.exp(log() / 2, start),
        "dist": lambda: metric.dist(start, end),
        "geodesic": lambda: metric.geodesic(start, end_point=end)(np.array([0.3, 0.6])),
        "transport": lambda: metric.parallel_transport(across(), start, log()),
        "curvature": lambda: metric.curvature(log(), across(), log(), start),
    }


def space(space, start, end):
    return metric(space.metric, start, end) | {
        "sizes": lambda: (space.dim, space.shape, space.k_landmarks, space.ambient_dim),
        "belongs": lambda: space.belongs(np.array([start, end + 1])),
        "projection": lambda: space.projection(2 * end + 1),
        "to_tangent": lambda: space.to_tangent(end, start),
        "align": lambda: space.align(end, start),
        "new": lambda: space.new().metric.dist(start, end),
    }


def written(value, name, options):
    """Return a text file's lines, or what a binary one holds when it is read."""
    kind = "landmarks" if isinstance(value, io.LandmarkSeries) else "track"
    changed = replace(value, points=np.nan_to_num(value.points[::-1]))
    getattr(io, f"write_{kind}")(name, changed)
    if Path(name).suffix in (".c3d", ".h5", ".npz", ".xlsx", ".xtc", ".pdb"):
        again = getattr(io, f"read_{kind}")(name, **options)
        return again.times, again.points
    return Path(name).read_bytes().splitlines(keepends=True)


def recording(value, suffix, options):
    return stated(value) | {
        "locate": lambda: value.locate(1, 1),
        "space": lambda: value.space.dim,
        "copy": lambda: written(value, f"copy{suffix}", options),
        "table": lambda: written(value, "table.csv", {}),
    }


_KINDS = {
    "BondedShapeRegressor": regressor,
    "CovarianceRegressor": regressor,
    "GroupComparison": comparison,
    "HorizontalKendallMetric": metric,
    "KendallShapeSpace": space,
    "LandmarkSeries": recording,
    "MixedSplineRegressor": population,
    "MotionRegressor": regressor,
    "PathPCA": stated,
    "PiecewiseGeodesic": path,
    "SizeAndShapeMetric": metric,
    "SizeAndShapeSpace": space,
    "SizedShapeRegressor": regressor,
    "StateSegmenter": segmenter,
    "TimeWarping": warping,
    "Track": recording,
    "TrajectoryPCA": modes,
    "UnwrappingSplineRegressor": regressor,
}


def questions(value, *arguments):
    """Return, by name, functions that each ask one thing of an object."""
    name = type(value).__name__
    assert type(value) is getattr(splines if name in splines.__all__ else io, name)
    return _KINDS[name](value, *arguments)
