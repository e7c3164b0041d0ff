"""The choice between a chart, a fast path and the generic path for a space.

This module names no fast path. Each file in ``adapters/`` registers its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.charts import chart_geometry
from geomstats_splines._spaces.geometry import ALL_OPERATIONS, Adapter, Geometry, acts_as
from geomstats_splines._spaces.probe import GenericAdapter

Builder = Callable[[Space, Any], Adapter | None]
"""Takes a space and its metric, and returns their adapter, or None to decline them."""


@dataclass(frozen=True)
class _Registration:
    """A builder, with the arguments that `fast_path` was given for it."""

    build: Builder
    space_class: type | None
    metric_class: type | None
    operations: tuple[str, ...]

    def matches(self, space: Space, metric: Any) -> bool:
        """Tell whether the space and the metric act as the registered classes."""
        pairs = (metric, self.metric_class), (space, self.space_class)
        return all(cls is None or acts_as(own, cls, self.operations) for own, cls in pairs)


_REGISTERED: list[_Registration] = []


def fast_path(
    space: type | None = None,
    metric: type | None = None,
    operations: tuple[str, ...] = ALL_OPERATIONS,
) -> Callable[[Builder], Builder]:
    """Return a decorator that registers a `Builder` for a class of space and of metric.

    Parameters
    ----------
    space, metric : type, optional
        The builder is called only for instances of these classes. None matches any.
    operations : tuple of str
        An instance that overrides one of these methods does not match.
    """

    def register(build: Builder) -> Builder:
        _REGISTERED.append(_Registration(build, space, metric, operations))
        return build

    return register


@cache
def _load_adapters() -> None:
    """Import every file in ``adapters/``, which runs its registrations."""
    adapters = import_module(f"{__package__}.adapters")
    for module in iter_modules(adapters.__path__):
        import_module(f"{adapters.__name__}.{module.name}")


def adapter_of(space: Space, metric: Any = None) -> Adapter:
    """Return the first registered adapter that serves the space, or else the generic one.

    The metric is by default the space's own.
    """
    _load_adapters()
    if metric is None:
        metric = getattr(space, "metric", None)
    for registration in _REGISTERED:
        if registration.matches(space, metric):
            adapter = registration.build(space, metric)
            if adapter is not None:
                return adapter
    return GenericAdapter(space)


def geometry_of(space: Space, points: Array, rows: Array, charts: bool = True) -> Geometry:
    """Return the operations of a space, for the user's points in order of time.

    With ``charts=False``, a metric that is flat in a chart keeps the user's coordinates,
    as it does in the fits that early releases stored.
    """
    adapter = adapter_of(space)
    if charts:
        has_fast_path = not isinstance(adapter, GenericAdapter)
        geometry = chart_geometry(space, points, rows, has_fast_path)
        if geometry is not None:
            return geometry
    return adapter.geometry_for(points, rows)
