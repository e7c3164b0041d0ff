"""Example data: recordings that ship with the package, and seeded simulations.

The ``load_`` functions, in `_embedded`, read the files in ``data/``. The ``make_``
functions, in `_simulated`, also return the truth, against which a fit can be judged.
"""

from geomstats_splines.datasets._embedded import (
    load_peptide,
    load_peptide_topology,
    load_storm,
)
from geomstats_splines.datasets._simulated import (
    make_geodesic_segments,
    make_walker,
    make_winding_path,
)

__all__ = [
    "load_peptide",
    "load_peptide_topology",
    "load_storm",
    "make_geodesic_segments",
    "make_walker",
    "make_winding_path",
]
