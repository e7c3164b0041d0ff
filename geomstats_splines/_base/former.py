"""Classes that stored objects name, and where the package keeps them now."""

import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]

_MOVED = {
    "_analysis.bundle.Setting": "_studies.bundle.Setting",
    "_analysis.bundle.SharedCurve": "_studies.bundle.SharedCurve",
    "_analysis.groups.GroupComparison": "_studies.groups.GroupComparison",
    "_analysis.pca.PathPCA": "_studies.pca.PathPCA",
    "_analysis.piecewise.PiecewiseGeodesic": "_studies.piecewise.PiecewiseGeodesic",
    "_analysis.timeline.Timeline": "_studies.timeline.Timeline",
    "_analysis.trajectory_pca.TrajectoryPCA": "_studies.trajectory_pca.TrajectoryPCA",
    "_analysis.warping.TimeWarping": "_studies.warping.TimeWarping",
    "_covariance.regressor.CovarianceRegressor": "_covariance.CovarianceRegressor",
    "_pca.PathPCA": "_studies.pca.PathPCA",
    "_population.regressor.MixedSplineRegressor": (
        "_studies.mixed.regressor.MixedSplineRegressor"
    ),
    "_states.segmenter.StateSegmenter": "_studies.states.segmenter.StateSegmenter",
    "_unwrapping.curve.Curve": "_spaces.curve.Curve",
    "_unwrapping.piecewise.PiecewiseGeodesic": "_studies.piecewise.PiecewiseGeodesic",
    "io._columns.Columns": "io._tables.columns.Columns",
    "io._formats.deeplabcut_hdf5.FrameSource": "io._formats.deeplabcut.DeepLabCutSource",
    "io._formats.sleap_hdf5.SleapSource": "io._formats.sleap.SleapSource",
    "io._npz.ArchiveSource": "io._formats.npz.ArchiveSource",
    "io._sheet.Sheet": "io._tables.sheet.Sheet",
    "io._table.TableSource": "io._tables.table.TableSource",
    "io._tables.sheet.Layout": "io._tables.sheet.TableLayout",
    "io._tables.workbook.SheetText": "io._formats.excel.SheetText",
    "io._trajectory.TrajectorySource": "io._trajectory.reading.TrajectorySource",
}
"""The name under which each class was stored, and its name today."""

_DISCARDED = {
    "_times.Clock",
    "_unwrapping.generic.GenericGeometry",
    "_unwrapping.geometry.FlatGeometry",
    "_unwrapping.rotations.RotationMatrices",
    "_unwrapping.rotations.RotationVectors",
    "_unwrapping.shapes.ShapeGeometry",
}
"""Parts of a stored `PiecewiseGeodesic`, which builds them anew from its corners."""


class Unused:
    """Stands in for a discarded class. Nothing keeps its instances after loading."""


def former_classes(module: str) -> Callable[[str], type]:
    """Return a ``__getattr__`` that finds the classes that a module once had.

    A module that still exists sets ``__getattr__ = former_classes(__name__)``.
    """

    def find(name: str) -> type:
        former = f"{module}.{name}".removeprefix(f"{_PACKAGE}.")
        if former in _DISCARDED:
            return Unused
        if former not in _MOVED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, name = _MOVED[former].rpartition(".")
        return getattr(import_module(f"{_PACKAGE}.{home}"), name)

    return find


def register_former_modules(package: str) -> None:
    """Let pickle import the modules above, and their packages, where they are gone."""
    modules = {former.rpartition(".")[0] for former in (*_MOVED, *_DISCARDED)}
    packages = {name.rpartition(".")[0] for name in modules if "." in name}
    for name in modules | packages:
        path = Path(__file__).parents[1].joinpath(*name.split("."))
        if not (path.with_suffix(".py").exists() or (path / "__init__.py").exists()):
            module = sys.modules[f"{package}.{name}"] = ModuleType(f"{package}.{name}")
            vars(module)["__getattr__"] = former_classes(module.__name__)
