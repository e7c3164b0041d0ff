"""Smoothing splines on Riemannian manifolds, by unrolling and unwrapping."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geomstats_splines._base.former import register_former_modules

if TYPE_CHECKING:
    from geomstats_splines._bonds.regressor import BondedShapeRegressor
    from geomstats_splines._covariance import CovarianceRegressor
    from geomstats_splines._geometry.kendall import (
        HorizontalKendallMetric,
        KendallShapeSpace,
    )
    from geomstats_splines._geometry.size_and_shape import (
        SizeAndShapeMetric,
        SizeAndShapeSpace,
    )
    from geomstats_splines._motion.regressor import MotionRegressor
    from geomstats_splines._outlines import align_outlines
    from geomstats_splines._regressor import UnwrappingSplineRegressor
    from geomstats_splines._sized import SizedShapeRegressor
    from geomstats_splines._studies.comparison import compare_models
    from geomstats_splines._studies.groups import GroupComparison, compare_groups
    from geomstats_splines._studies.many import fit_many
    from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
    from geomstats_splines._studies.pca import (
        PathPCA,
        tangent_distortion,
        tangent_pca,
        unrolled_pca,
    )
    from geomstats_splines._studies.piecewise import PiecewiseGeodesic
    from geomstats_splines._studies.states.segmenter import StateSegmenter
    from geomstats_splines._studies.trajectory_pca import TrajectoryPCA
    from geomstats_splines._studies.warping import TimeWarping

__version__ = "0.1.0"

__all__ = [
    "BondedShapeRegressor",
    "CovarianceRegressor",
    "GroupComparison",
    "HorizontalKendallMetric",
    "KendallShapeSpace",
    "MixedSplineRegressor",
    "MotionRegressor",
    "PathPCA",
    "PiecewiseGeodesic",
    "SizeAndShapeMetric",
    "SizeAndShapeSpace",
    "SizedShapeRegressor",
    "StateSegmenter",
    "TimeWarping",
    "TrajectoryPCA",
    "UnwrappingSplineRegressor",
    "align_outlines",
    "compare_groups",
    "compare_models",
    "fit_many",
    "tangent_distortion",
    "tangent_pca",
    "unrolled_pca",
]

# Names load on first use, so that `geomstats-splines --help` need not import geomstats.
_HOMES = {
    "BondedShapeRegressor": "_bonds.regressor",
    "CovarianceRegressor": "_covariance",
    "GroupComparison": "_studies.groups",
    "HorizontalKendallMetric": "_geometry.kendall",
    "KendallShapeSpace": "_geometry.kendall",
    "MixedSplineRegressor": "_studies.mixed.regressor",
    "MotionRegressor": "_motion.regressor",
    "PathPCA": "_studies.pca",
    "PiecewiseGeodesic": "_studies.piecewise",
    "SizeAndShapeMetric": "_geometry.size_and_shape",
    "SizeAndShapeSpace": "_geometry.size_and_shape",
    "SizedShapeRegressor": "_sized",
    "StateSegmenter": "_studies.states.segmenter",
    "TimeWarping": "_studies.warping",
    "TrajectoryPCA": "_studies.trajectory_pca",
    "UnwrappingSplineRegressor": "_regressor",
    "align_outlines": "_outlines",
    "compare_models": "_studies.comparison",
    "compare_groups": "_studies.groups",
    "fit_many": "_studies.many",
    "tangent_distortion": "_studies.pca",
    "tangent_pca": "_studies.pca",
    "unrolled_pca": "_studies.pca",
}

register_former_modules(__name__)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
