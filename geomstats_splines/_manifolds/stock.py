"""Whether a space or a metric is geomstats' own, so that a fast path may serve it."""

from typing import Any

OPERATIONS = "exp", "log", "parallel_transport", "inner_product"
_CALLED_BY_THEM = (
    *("dist", "norm", "squared_norm", "metric_matrix", "pointwise_inner_product"),
    *("inner_product_at_identity", "belongs", "projection", "to_tangent", "regularize"),
)


def acts_as(
    thing: Any, stock: type, names: tuple[str, ...] = OPERATIONS + _CALLED_BY_THEM
) -> bool:
    """Tell whether a space or metric is of this class, with no operation replaced."""

    def function(owner: Any, name: str) -> Any:
        method = getattr(owner, name, None)
        return getattr(method, "__func__", method)

    return isinstance(thing, stock) and all(
        function(thing, name) is function(stock, name) for name in names
    )
