"""Molecular trajectories, through MDAnalysis. These modules are imported only on demand.

* ``reading``: the selected atoms in every frame, with their times and boxes.
* ``text``: cuts the text formats into frames.
* ``periodic``: rejoins molecules that a periodic box has split.
* ``writing``: any 3D series as a trajectory.

Lengths are in ångströms and times in picoseconds, as everywhere in MDAnalysis. A box is
three lengths and three angles.
"""

from geomstats_splines._base.former import former_classes

__getattr__ = former_classes(__name__)
