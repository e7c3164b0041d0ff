"""Modules that stored objects name, but that the package no longer has."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_CLASSES = {
    "_pca": ["PathPCA"],
    "_times": ["Clock"],
    "_unwrapping.generic": ["GenericGeometry"],
    "_unwrapping.piecewise": ["PiecewiseGeodesic"],
    "_unwrapping.rotations": ["RotationMatrices", "RotationVectors"],
    "_unwrapping.shapes": ["ShapeGeometry"],
    "io._columns": ["Columns"],
    "io._npz": ["ArchiveSource"],
    "io._sheet": ["Sheet"],
    "io._table": ["TableSource"],
}

_HOMES = {
    "io._columns": ".io._tables.columns",
    "io._npz": ".io._formats.npz",
    "io._sheet": ".io._tables.sheet",
    "io._table": ".io._tables.table",
}
"""Where the private classes that are still needed have gone."""


class Unused:
    """A private part of a stored object, which that object builds anew as it loads."""


def _find(home: str, classes: list[str], name: str) -> type:
    if name not in classes:
        raise AttributeError(name)
    return getattr(import_module(home), name, Unused)


def register_former_modules(package: str) -> None:
    """Let pickle find these classes where they were when it stored them."""
    for name, classes in _CLASSES.items():
        module = sys.modules[f"{package}.{name}"] = ModuleType(f"{package}.{name}")
        vars(module)["__getattr__"] = partial(
            _find, package + _HOMES.get(name, ""), classes
        )
