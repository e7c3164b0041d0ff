"""The choice of an adapter for a space. It names none: each registers itself."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.charts import charted
from geomstats_splines._spaces.geometry import Adapter, Geometry, acts_as
from geomstats_splines._spaces.probe import GenericAdapter

Builder = Callable[[Space, Any], Adapter | None]
"""Takes a space and its metric to their adapter, or to None if it cannot serve them."""

_REGISTERED: list[tuple[type | None, type | None, Builder]] = []


def fast_path(
    space: type | None = None, metric: type | None = None
) -> Callable[[Builder], Builder]:
    """Register a builder for the spaces and metrics that act as these classes, if given."""

    def register(build: Builder) -> Builder:
        _REGISTERED.append((space, metric, build))
        return build

    return register


@cache
def _load_adapters() -> None:
    adapters = import_module(f"{__package__}.adapters")
    for module in iter_modules(adapters.__path__):
        import_module(f"{adapters.__name__}.{module.name}")


def adapter_of(space: Space, metric: Any = None) -> Adapter:
    """Return the adapter of a space, under its own metric or the one that is given."""
    _load_adapters()
    metric = getattr(space, "metric", None) if metric is None else metric
    for space_class, metric_class, build in _REGISTERED:
        if (
            (metric_class is None or acts_as(metric, metric_class))
            and (space_class is None or acts_as(space, space_class))
            and (adapter := build(space, metric))
        ):
            return adapter
    return GenericAdapter(space)


def geometry_of(space: Space, points: Array, rows: Array, charts: bool = True) -> Geometry:
    """Return the operations of a space, for the user's points in order of time.

    Without ``charts``, a metric that is flat in a chart keeps the user's coordinates.
    """
    adapter = adapter_of(space)
    has_fast_path = not isinstance(adapter, GenericAdapter)
    geometry = charted(space, points, rows, has_fast_path) if charts else None
    return geometry or adapter.suited_to(points, rows)
