"""Smoothing splines on Riemannian manifolds, by unrolling and unwrapping."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geomstats_splines._base.former import register_former_modules

if TYPE_CHECKING:
    from geomstats_splines._analysis.comparison import compare_models
    from geomstats_splines._analysis.groups import GroupComparison, compare_groups
    from geomstats_splines._analysis.many import fit_many
    from geomstats_splines._analysis.pca import (
        PathPCA,
        tangent_distortion,
        tangent_pca,
        unrolled_pca,
    )
    from geomstats_splines._analysis.piecewise import PiecewiseGeodesic
    from geomstats_splines._analysis.trajectory_pca import TrajectoryPCA
    from geomstats_splines._analysis.warping import TimeWarping
    from geomstats_splines._bonds.regressor import BondedShapeRegressor
    from geomstats_splines._covariance.regressor import CovarianceRegressor
    from geomstats_splines._geometry.kendall import (
        HorizontalKendallMetric,
        KendallShapeSpace,
    )
    from geomstats_splines._geometry.size_and_shape import (
        SizeAndShapeMetric,
        SizeAndShapeSpace,
    )
    from geomstats_splines._motion.regressor import MotionRegressor
    from geomstats_splines._outlines.alignment import align_outlines
    from geomstats_splines._population.regressor import MixedSplineRegressor
    from geomstats_splines._regressor import UnwrappingSplineRegressor
    from geomstats_splines._sized import SizedShapeRegressor
    from geomstats_splines._states.segmenter import StateSegmenter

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
    "CovarianceRegressor": "_covariance.regressor",
    "GroupComparison": "_analysis.groups",
    "HorizontalKendallMetric": "_geometry.kendall",
    "KendallShapeSpace": "_geometry.kendall",
    "MixedSplineRegressor": "_population.regressor",
    "MotionRegressor": "_motion.regressor",
    "PathPCA": "_analysis.pca",
    "PiecewiseGeodesic": "_analysis.piecewise",
    "SizeAndShapeMetric": "_geometry.size_and_shape",
    "SizeAndShapeSpace": "_geometry.size_and_shape",
    "SizedShapeRegressor": "_sized",
    "StateSegmenter": "_states.segmenter",
    "TimeWarping": "_analysis.warping",
    "TrajectoryPCA": "_analysis.trajectory_pca",
    "UnwrappingSplineRegressor": "_regressor",
    "align_outlines": "_outlines.alignment",
    "compare_models": "_analysis.comparison",
    "compare_groups": "_analysis.groups",
    "fit_many": "_analysis.many",
    "tangent_distortion": "_analysis.pca",
    "tangent_pca": "_analysis.pca",
    "unrolled_pca": "_analysis.pca",
}

register_former_modules(__name__)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
