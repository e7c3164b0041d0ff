"""Interpolate between two conformations in internal coordinates.

A straight line between conformations shrinks the bonds of whatever turns. Here each
inner landmark of a spanning tree of the bonds carries orthonormal axes, which its own
bonds define. The rotation from its parent's axes is interpolated along the shorter geodesic
of SO(3), which is spherical linear interpolation (Shoemake 1985). The molecule is then
rebuilt from the root. So lengths, angles and chirality hold all the way, while the torsions
turn. Only a bond that closes a ring is not in the tree, and may stretch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.transform import Rotation

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms

_PERTURBATION = 1e-6 * np.array([0.3, 0.5, 0.8])
"""A tiny vector in an arbitrary direction. It is added to a joint's second bond, so that
two collinear bonds still define axes."""


@dataclass(frozen=True)
class SpanningForest:
    """A spanning tree for each molecule, or for each lone landmark.

    Attributes
    ----------
    parents : array of int, shape=[k]
        A root is its own parent.
    levels : list of arrays of int
        The landmarks at each depth, from the roots on.
    molecules : array of int, shape=[k]
        The number of each landmark's tree.
    joints : array of int, shape=[n_joints]
        The landmarks that have children, and so have axes.
    arms : array of int, shape=[2, n_joints]
        The two neighbours that define each joint's axes, its parent first.
    """

    parents: Array
    levels: list[Array]
    molecules: Array
    joints: Array
    arms: Array

    @classmethod
    def of(cls, bonds: Array, k_landmarks: int) -> "SpanningForest":
        """Grow each tree breadth first, from the middle of its molecule's numbering."""
        graph = csr_matrix((np.ones(len(bonds)), bonds.T), (k_landmarks, k_landmarks))
        graph = graph + graph.T
        _, molecules = connected_components(graph)
        sizes = np.bincount(molecules)
        by_molecule = np.argsort(molecules, kind="stable")
        roots = by_molecule[np.cumsum(sizes) - (sizes + 1) // 2]
        depths, parents, _ = dijkstra(
            graph, indices=roots, return_predecessors=True, min_only=True
        )
        joints = np.unique(parents[parents >= 0])
        parents[roots] = roots
        levels = [np.flatnonzero(depths == depth) for depth in range(int(depths.max()) + 1)]

        arms = np.empty((2, len(joints)), dtype=int)
        for column, joint in enumerate(joints):
            neighbours = graph.indices[graph.indptr[joint] : graph.indptr[joint + 1]]
            parent_first = np.argsort(neighbours != parents[joint], kind="stable")
            arms[:, column] = np.resize(neighbours[parent_first], 2)  # One is used twice.
        return cls(parents, levels, molecules, joints, arms)

    def interpolate(
        self, before: Array, after: Array, shares: Array, is_planar: bool
    ) -> Array:
        """Return the conformations that lie these shares of the way from one to another.

        Conformations have shape=[n, k, 3]. If they are planar, the third coordinate is 0.
        """
        rotations, bonds = self._to_internal(before.swapaxes(0, 1), is_planar)
        last_rotations, last_bonds = self._to_internal(after.swapaxes(0, 1), is_planar)

        arcs = (rotations.inv() * last_rotations).as_rotvec()
        partial_arcs = shares[:, None] * arcs.reshape(len(self.joints), -1, 3)
        rotations = rotations * Rotation.from_rotvec(partial_arcs.reshape(-1, 3))

        # A bond's direction and its length are interpolated separately.
        lengths = (1 - shares) * _norms(bonds) + shares * _norms(last_bonds)
        bonds += shares[:, None] * (last_bonds - bonds)
        bonds *= (lengths / (_norms(bonds) + np.finfo(float).tiny))[..., None]

        points = self._from_internal(rotations, bonds).swapaxes(0, 1)
        linear = before + shares[:, None, None] * (after - before)
        return self._match_centroids(points, linear)

    def _to_internal(self, points: Array, is_planar: bool) -> tuple[Rotation, Array]:
        """Return the internal coordinates of points of shape=[k, n, 3].

        Returns
        -------
        rotations : Rotation, n_joints * n of them
            Each joint's axes, relative to its parent's. Those of a root are absolute.
        bonds : array, shape=[k, n, 3]
            The vector from each landmark's parent to it, in the parent's axes.
        """
        first = _normalised(points[self.arms[0]] - points[self.joints])
        second = _normalised(points[self.arms[1]] - points[self.joints])
        if is_planar:
            normal = np.array([0.0, 0.0, 1.0])
        else:
            normal = _normalised(np.cross(first, second + _PERTURBATION))
        axes = np.tile(np.eye(3), (*points.shape[:2], 1, 1))
        columns = np.broadcast_arrays(first, np.cross(normal, first), normal)
        axes[self.joints] = np.stack(columns, axis=-1)

        to_parent = axes[self.parents].swapaxes(-1, -2)
        bonds = np.einsum("knij,knj->kni", to_parent, points - points[self.parents])
        roots = self.levels[0]
        to_parent[roots] = np.eye(3)
        relative = to_parent[self.joints] @ axes[self.joints]
        return Rotation.from_matrix(relative.reshape(-1, 3, 3)), bonds

    def _from_internal(self, rotations: Rotation, bonds: Array) -> Array:
        """Undo `_to_internal`, with every root at the origin."""
        axes = np.tile(np.eye(3), (*bonds.shape[:2], 1, 1))
        axes[self.joints] = rotations.as_matrix().reshape(len(self.joints), -1, 3, 3)
        points = np.zeros_like(bonds)
        for level in self.levels[1:]:
            parents = self.parents[level]
            offsets = (axes[parents] @ bonds[level, ..., None])[..., 0]
            points[level] = points[parents] + offsets
            axes[level] = axes[parents] @ axes[level]
        return points

    def _match_centroids(self, points: Array, targets: Array) -> Array:
        """Shift each molecule to its centroid in the targets; both have shape=[n, k, 3]."""
        k_landmarks = len(self.molecules)
        weights = 1 / np.bincount(self.molecules)[self.molecules]
        averaging = csr_matrix((weights, (self.molecules, np.arange(k_landmarks))))
        shifts = averaging @ (targets - points).swapaxes(0, 1).reshape(k_landmarks, -1)
        return points + shifts[self.molecules].reshape(k_landmarks, -1, 3).swapaxes(0, 1)


def _norms(vectors: Array) -> Array:
    return np.sqrt(squared_norms(vectors))


def _normalised(vectors: Array) -> Array:
    return vectors / _norms(vectors)[..., None]
