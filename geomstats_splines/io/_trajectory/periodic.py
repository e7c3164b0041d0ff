"""Rejoining molecules that a periodic box has split.

A simulation in a periodic box may store each atom at any of its *images*, which differ by
whole box vectors. A molecule that crosses a face of the box then appears in two pieces.
Rejoining needs no bonds, but atoms that follow each other in a molecule must lie within a
quarter of the box. Sides of the box that are not periodic are left alone.
"""

from typing import Any

import numpy as np
from MDAnalysis.lib.distances import minimize_vectors
from MDAnalysis.lib.mdamath import triclinic_vectors

from geomstats_splines._base.typing import Array

_MAX_STEP_IN_MOLECULE = 0.25
"""As a fraction of the shortest side. The nearest image is in doubt only near a half."""
_OUT_OF_REACH = 10
"""A side that is not periodic is made this many times longer than box and atoms span."""

_NEIGHBOUR_DISTANCE = 4.5
"""In ångströms. Bonded atoms, and successive alpha carbons at 3.8, are closer than this."""
_JUMP_DISTANCE = 10.0
"""In ångströms. No bond stretches this far, and few boxes are as small."""


class Unwrapper:
    """Moves selected atoms by whole box vectors, frame after frame, to keep them together.

    Many topologies have no bonds, so this relies on atoms that follow each other in the
    file lying close together. It walks through all atoms from the first selected one to
    the last, and takes the nearest image at each step. The walk falls into pieces at the
    ends of molecules. In the first frame each piece takes the image nearest to the first
    piece, and after that the one that continues its path.

    Parameters
    ----------
    atoms : MDAnalysis.AtomGroup
        The selection.
    """

    def __init__(self, atoms: Any) -> None:
        first = atoms.ix.min()
        self._walk = atoms.universe.atoms[first : atoms.ix.max() + 1]
        self._selected = atoms.ix - first
        # The piece of each selected atom, which the first frame settles.
        self._pieces: Array | None = None
        # The centre of each piece in the previous frame, relative to the first piece.
        self._offsets: Array | float = 0.0

    def positions(self, all_atoms: Array, box: Array, periodic: tuple[bool, ...]) -> Array:
        """Return the selection's rejoined positions, from all atoms of the next frame."""
        walk = all_atoms[self._walk.ix].astype(float)
        if not np.isfinite(walk).all():
            return walk[self._selected]
        box = box.astype(float)
        sides = box[:3]
        sides[:] = np.where(periodic, sides, _OUT_OF_REACH * (sides.max() + np.ptp(walk)))
        cell = triclinic_vectors(box, dtype=float)

        def shifts_to_nearest(vectors: Array) -> Array:
            """Count the box vectors that, when added, make each vector shortest."""
            return np.rint((minimize_vectors(vectors, box) - vectors) @ np.linalg.inv(cell))

        # Make each piece whole, by taking the nearest image at every step of the walk.
        steps = np.diff(walk, axis=0, prepend=walk[:1])
        step_shifts = shifts_to_nearest(steps)
        if self._pieces is None:
            lengths = np.linalg.norm(steps + step_shifts @ cell, axis=1)
            self._pieces = self._find_pieces(lengths > _MAX_STEP_IN_MOLECULE * sides.min())
        points = walk[self._selected]
        shifts = step_shifts.cumsum(axis=0)[self._selected]

        # Move each piece to the image that is nearest to where it was before.
        centres = np.zeros((self._pieces.max() + 1, 3))
        np.add.at(centres, self._pieces, points + shifts @ cell)
        centres /= np.bincount(self._pieces)[:, None]
        offsets = centres - centres[0]
        piece_shifts = shifts_to_nearest(offsets - self._offsets)
        self._offsets = offsets + piece_shifts @ cell
        shifts += piece_shifts[self._pieces]

        # Leave most atoms where the file has them, so that a whole molecule is untouched.
        shifts -= np.rint(np.median(shifts, axis=0))
        return points + shifts @ cell

    def _find_pieces(self, is_long_step: Array) -> Array:
        """Return each selected atom's piece. A new molecule or a long step starts one."""
        walk = self._walk
        molecules = walk.molnums if hasattr(walk, "molnums") else walk.segindices
        starts_molecule = np.diff(molecules, prepend=molecules[0]) != 0
        piece_of_atom = (is_long_step | starts_molecule).cumsum()
        return np.unique(piece_of_atom[self._selected], return_inverse=True)[1]


def find_split(points: Array) -> tuple[int, int] | None:
    """Return the first frame and atom that show a split molecule, where there is no box.

    That is an atom which usually neighbours the one before it, and whose distance from
    that one jumps between two frames.
    """
    distances = np.linalg.norm(np.diff(points, axis=1), axis=2)
    are_neighbours = np.median(distances, axis=0) < _NEIGHBOUR_DISTANCE
    jumps = np.abs(np.diff(distances, axis=0)) > _JUMP_DISTANCE
    found = np.argwhere(jumps & are_neighbours)
    if not len(found):
        return None
    frame_before, atom_before = found[0]
    return int(frame_before) + 1, int(atom_before) + 1
