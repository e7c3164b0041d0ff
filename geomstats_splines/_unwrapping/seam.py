"""Where a closed path meets itself."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling


def across_seam(geometry: Geometry, rolling: Rolling, flat: Array, reverse: bool) -> Array:
    """Give vectors at the last node the coordinates of the first, or the reverse."""
    source, target = np.full((2, len(flat)), [[len(rolling.nodes) - 1], [0]])[
        :: 1 - 2 * reverse
    ]
    vectors = rolling.tangent(rolling.vectors(flat, source), source)
    if not np.array_equal(rolling.nodes[0], rolling.nodes[-1]):
        # On a quotient these are two representatives, and exp and log translate.
        here, there = rolling.nodes[source], rolling.nodes[target]
        lengths = geometry.norm(vectors, here)[:, None]
        scale = 0.1 * geometry.unit / np.where(lengths > 0, lengths, np.inf)
        vectors = geometry.log(geometry.exp(scale * vectors, here), there)
        vectors *= lengths / (0.1 * geometry.unit)
    return rolling.coordinates(vectors, target)
