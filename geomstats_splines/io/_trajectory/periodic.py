"""Rejoining molecules that a periodic box has split."""

from typing import Any

import numpy as np
from MDAnalysis.lib.distances import minimize_vectors
from MDAnalysis.lib.mdamath import triclinic_vectors

from geomstats_splines._base.typing import Array

_NEIGHBOURS = 4.5
"""In ångströms: bonded atoms, and successive alpha carbons, are closer than this."""
_LEAP = 10.0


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
        self._pieces: Array | None = None
        self._offsets: Array | float = 0.0

    def positions(self, everything: Array, box: Array, periodic: tuple[bool, ...]) -> Array:
        """Return the selection's positions in the next frame of all atoms, made whole."""
        walk = everything[self._walk.ix].astype(float)
        if not np.isfinite(walk).all():
            return walk[self._selected]
        box = box.astype(float)
        # Along a side that is not periodic, every image is out of reach.
        box[:3] = np.where(periodic, box[:3], 10 * (box[:3].max() + np.ptp(walk)))
        cell = triclinic_vectors(box, dtype=float)

        def to_nearest_image(vectors: Array) -> Array:
            return np.rint((minimize_vectors(vectors, box) - vectors) @ np.linalg.inv(cell))

        steps = np.diff(walk, axis=0, prepend=walk[:1])
        jumps = to_nearest_image(steps)
        if self._pieces is None:
            lengths = np.linalg.norm(steps + jumps @ cell, axis=1)
            self._pieces = self._find_pieces(lengths > box[:3].min() / 4)
        points, images = walk[self._selected], jumps.cumsum(axis=0)[self._selected]

        centres = np.zeros((self._pieces.max() + 1, 3))
        np.add.at(centres, self._pieces, points + images @ cell)
        centres /= np.bincount(self._pieces)[:, None]
        offsets = centres - centres[0]
        moves = to_nearest_image(offsets - self._offsets)
        self._offsets = offsets + moves @ cell
        images += moves[self._pieces]
        # Most atoms stay where the file has them, and a whole molecule is untouched.
        return points + (images - np.rint(np.median(images, axis=0))) @ cell

    def _find_pieces(self, long_step: Array) -> Array:
        walk = self._walk
        molecules = walk.molnums if hasattr(walk, "molnums") else walk.segindices
        starts = long_step | (np.diff(molecules, prepend=molecules[0]) != 0)
        return np.unique(starts.cumsum()[self._selected], return_inverse=True)[1]


def find_split(points: Array) -> tuple[int, int] | None:
    """Return the first frame and atom that leaps to or from its usual neighbour."""
    gaps = np.linalg.norm(np.diff(points, axis=1), axis=2)
    leaps = np.abs(np.diff(gaps, axis=0)) > _LEAP
    for frame, atom in np.argwhere(leaps & (np.median(gaps, axis=0) < _NEIGHBOURS))[:1]:
        return int(frame) + 1, int(atom) + 1
    return None
