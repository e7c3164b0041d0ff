"""Old names, until their users import the new ones."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Layout": "_shapes.configurations:Configurations",
    "best_rotations": "_shapes.configurations",
    "centroid_sizes": "_shapes.configurations",
    "hide": "_shapes.configurations",
    "visible_centroids": "_shapes.configurations",
    "visible_landmarks": "_shapes.configurations",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    module, _, new = _HOMES[name].partition(":")
    return getattr(import_module(f"geomstats_splines.{module}"), new or name)
