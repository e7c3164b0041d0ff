"""Interpolate between two conformations by turning their torsions.

A straight line between conformations shrinks the bonds of whatever turns. Here each
landmark of a spanning tree of the bonds carries an orthonormal frame, which its own bonds
fix. The rotation from its parent's frame is interpolated along the shorter arc, and the
molecule is rebuilt from the root. Lengths, angles and handedness then hold all the way.
Only a bond that closes a ring is not in the tree, and may stretch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.transform import Rotation

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms

_SKEW = 1e-6 * np.array([0.3, 0.5, 0.8])
"""Added to the second bond of a frame, so that a straight angle has a frame too."""


@dataclass(frozen=True)
class Tree:
    """A spanning tree for each molecule, or for each lone landmark."""

    parents: Array
    """A root is its own parent."""
    levels: list[Array]
    """The landmarks at each depth, from the roots on."""
    molecules: Array
    """The number of each landmark's tree."""
    joints: Array
    """The landmarks that have children, and so a frame."""
    arms: Array
    """The two neighbours that fix each joint's frame, shape=[2, n_joints]."""

    @classmethod
    def of(cls, bonds: Array, k_landmarks: int) -> "Tree":
        """Grow each tree breadth first, from the middle of its molecule's numbering."""
        graph = csr_matrix((np.ones(len(bonds)), bonds.T), (k_landmarks, k_landmarks))
        graph = graph + graph.T
        _, molecules = connected_components(graph)
        sizes = np.bincount(molecules)
        roots = np.argsort(molecules, kind="stable")[np.cumsum(sizes) - (sizes + 1) // 2]
        depths, parents, _ = dijkstra(
            graph, indices=roots, return_predecessors=True, min_only=True
        )
        joints = np.unique(parents[parents >= 0])
        parents[roots] = roots
        levels = [np.flatnonzero(depths == depth) for depth in range(int(depths.max()) + 1)]

        arms = np.empty((2, len(joints)), dtype=int)
        for column, joint in enumerate(joints):
            neighbours = graph.indices[graph.indptr[joint] : graph.indptr[joint + 1]]
            neighbours = neighbours[np.argsort(neighbours != parents[joint], kind="stable")]
            arms[:, column] = np.resize(neighbours, 2)
        return cls(parents, levels, molecules, joints, arms)

    def _internal(self, points: Array, is_flat: bool) -> tuple[Rotation, Array]:
        """Return each joint's turn from its parent, and each bond in its joint's frame."""
        first, second = (_unit(points[arm] - points[self.joints]) for arm in self.arms)
        normal = (
            np.array([0, 0, 1.0]) if is_flat else _unit(np.cross(first, second + _SKEW))
        )
        frames = np.tile(np.eye(3), (*points.shape[:2], 1, 1))
        axes = np.broadcast_arrays(first, np.cross(normal, first), normal)
        frames[self.joints] = np.stack(axes, axis=-1)

        inverses = frames[self.parents].swapaxes(-1, -2)
        bonds = np.einsum("knij,knj->kni", inverses, points - points[self.parents])
        inverses[self.levels[0]] = np.eye(3)
        turns = inverses[self.joints] @ frames[self.joints]
        return Rotation.from_matrix(turns.reshape(-1, 3, 3)), bonds

    def between(self, before: Array, after: Array, shares: Array, is_flat: bool) -> Array:
        """Return the conformations that lie these shares of the way.

        All have the shape [n, k, 3]. With ``is_flat`` they stay in the first two axes.
        """
        (turns, bonds), (last_turns, last_bonds) = (
            self._internal(points.swapaxes(0, 1), is_flat) for points in (before, after)
        )
        arcs = (turns.inv() * last_turns).as_rotvec().reshape(len(self.joints), -1, 3)
        turns = turns * Rotation.from_rotvec((shares[:, None] * arcs).reshape(-1, 3))
        frames = np.empty((*bonds.shape, 3))
        frames[:] = np.eye(3)
        frames[self.joints] = turns.as_matrix().reshape(*arcs.shape, 3)
        lengths = (1 - shares) * _norms(bonds) + shares * _norms(last_bonds)
        bonds += shares[:, None] * (last_bonds - bonds)
        bonds *= (lengths / (_norms(bonds) + np.finfo(float).tiny))[..., None]

        points = np.zeros_like(bonds)
        for level in self.levels[1:]:
            parents = self.parents[level]
            points[level] = (
                points[parents] + (frames[parents] @ bonds[level, ..., None])[..., 0]
            )
            frames[level] = frames[parents] @ frames[level]
        straight = before + shares[:, None, None] * (after - before)
        return self._centred_on(points.swapaxes(0, 1), straight)

    def _centred_on(self, points: Array, targets: Array) -> Array:
        """Shift each molecule to its centroid in the targets; both have shape [n, k, 3]."""
        sizes, count = np.bincount(self.molecules), len(self.molecules)
        averages = csr_matrix(
            (1 / sizes[self.molecules], (self.molecules, np.arange(count)))
        )
        shifts = averages @ (targets - points).swapaxes(0, 1).reshape(count, -1)
        return points + shifts[self.molecules].reshape(count, -1, 3).swapaxes(0, 1)


def _norms(vectors: Array) -> Array:
    return np.sqrt(squared_norms(vectors))


def _unit(vectors: Array) -> Array:
    return vectors / _norms(vectors)[..., None]
