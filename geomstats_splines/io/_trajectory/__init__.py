"""Molecular trajectories, through MDAnalysis. Only imported when one is asked for."""

from geomstats_splines._base.former import former_classes

__getattr__ = former_classes(__name__)
