"""Old names, until their users import the new ones."""

from importlib import import_module
from typing import Any

_HOMES = {
    "geometry_of": "_manifolds.registry",
    "is_shape_space": "_manifolds.adapters.shapes",
    "point_array": "_validation.arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    module, _, new = _HOMES[name].partition(":")
    return getattr(import_module(f"geomstats_splines.{module}"), new or name)
