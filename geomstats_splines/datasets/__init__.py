"""Embedded data and seeded simulations."""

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
