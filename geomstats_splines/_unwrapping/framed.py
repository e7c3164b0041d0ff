"""Rolling by a parallel orthonormal frame, which works on any manifold."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling


def running_products(first: Array, factors: Array) -> Array:
    """Return ``first``, ``first @ factors[0]``, ``first @ factors[0] @ factors[1]``, ..."""
    products = np.empty((len(factors) + 1, *first.shape))
    products[0] = first
    if len(factors) < 8 or first.size * first.shape[-1] > 5000:
        for before, factor, after in zip(products, factors, products[1:], strict=False):
            np.matmul(before, factor, out=after)
        return products
    # Small factors are multiplied in pairs, which takes few calls.
    products[::2] = running_products(first, factors[:-1:2] @ factors[1::2])
    products[1::2] = products[:-1:2] @ factors[::2]
    return products


def transport_frames(
    geometry: Geometry, frames: Array, base: Array, direction: Array
) -> Array:
    """Transport frames, shape=[n, dim, size], in one batched call."""
    repeated = (np.repeat(array, frames.shape[1], axis=0) for array in (base, direction))
    moved = geometry.transport(frames.reshape(-1, frames.shape[-1]), *repeated)
    return moved.reshape(frames.shape)


def gram_matrix(geometry: Geometry, basis: Array, point: Array) -> Array:
    """Return the inner products of tangent vectors at one point."""
    base = np.repeat(point[None], len(basis), axis=0)
    return np.array(
        [geometry.inner(basis, np.tile(v, (len(basis), 1)), base) for v in basis]
    )


def orthonormaliser(geometry: Geometry, basis: Array, point: Array) -> Array:
    """Return the matrix that makes a basis orthonormal in the metric.

    A Gram matrix squares the basis's condition number, so a bad one takes several passes.
    """
    mix = np.eye(len(basis))
    for _ in range(4):
        gram = gram_matrix(geometry, mix @ basis, point)
        squares, axes = np.linalg.eigh((gram + gram.T) / 2)
        mix = axes / np.sqrt(np.maximum(squares, 1e-12 * squares[-1])) @ axes.T @ mix
        if squares[0] > 1e-3 * squares[-1]:
            break
    return mix


class FramedRolling(FlatPath, Rolling):
    """A path with a parallel frame at each node, shape=[n_nodes, dim, size].

    ``duals`` has the same shape, and maps a tangent vector to its coordinates.
    """

    def __init__(self, nodes: Array, steps: Array, frames: Array, duals: Array) -> None:
        self.nodes, self.frames, self._duals = nodes, frames, duals
        super().__init__(self.coordinates(steps, slice(-1))[:, None])

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        return np.einsum("nda,na->nd", self._duals[nodes], vectors)

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return np.einsum("nda,nd->na", self.frames[nodes], coordinates)


def roll_at_once(geometry: Geometry, nodes: Array, steps: Array, bases: Array) -> Rolling:
    """Transport a basis along all segments at once, and compose the small matrices.

    The bases, shape=[n_nodes, dim, size], are orthonormal as plain arrays.
    """
    moved = transport_frames(geometry, bases[:-1], nodes[:-1], steps)
    changes = moved @ bases[1:].swapaxes(1, 2)
    mixes = running_products(orthonormaliser(geometry, bases[0], nodes[0]), changes)
    duals = np.linalg.inv(mixes).swapaxes(1, 2) @ bases
    return FramedRolling(nodes, steps, mixes @ bases, duals)


def roll_stepwise(geometry: Geometry, nodes: Array, basis: Array) -> Rolling:
    """Carry a basis of the first tangent space from node to node.

    Each node is replaced by the end of the geodesic that leads to it. On a quotient that
    is the representative at which the frame arrives.
    """
    points = [nodes[:1]]
    frames = [(orthonormaliser(geometry, basis, nodes[0]) @ basis)[None]]
    steps = []
    for node in nodes[1:, None]:
        steps.append(geometry.log(node, points[-1]))
        frames.append(transport_frames(geometry, frames[-1], points[-1], steps[-1]))
        points.append(geometry.exp(steps[-1], points[-1]))
    stacked = np.concatenate(frames)
    duals = np.linalg.pinv(stacked).swapaxes(1, 2)
    return FramedRolling(np.concatenate(points), np.concatenate(steps), stacked, duals)
