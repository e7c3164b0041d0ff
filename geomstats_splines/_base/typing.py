"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A numpy array."""

Tensor: TypeAlias = Any
"""An array of geomstats' active back end."""

Space: TypeAlias = Any
"""A geomstats manifold with a metric, or an object that acts like one."""
