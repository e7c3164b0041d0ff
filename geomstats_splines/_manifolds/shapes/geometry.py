"""Old names, until their users import the new ones."""

from importlib import import_module
from typing import Any

_HOMES = {"ShapeGeometry": "_shapes.geometry", "best_rotations": "_shapes.configurations"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    module, _, new = _HOMES[name].partition(":")
    return getattr(import_module(f"geomstats_splines.{module}"), new or name)
