"""The geometry's own type aliases, since it imports nothing else of the package."""

from typing import Any, TypeAlias

Tensor: TypeAlias = Any
Space: TypeAlias = Any
