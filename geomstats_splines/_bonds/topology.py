"""Find what hardly varies in a molecule: bonds, angles, chiral centres and flat groups.

Only the frames are used, with no table of elements, so the unit of length is free and the
landmarks may be beads, such as a protein's alpha carbons.

Move a molecule as near to a target as its bonds allow.

The molecule x descends the energy::

    pull * |x - target|**2 + sum (distance - length)**2 + sum (volume / area - height)**2

The distances are the bonds and the third sides of their angles. The signed volumes of
three bonds keep centres from being mirrored, and flat groups flat. Each length and height
is the nearest in an allowed range, as in distance geometry (Crippen and Havel, 1988).

The pull is lowered to 0 as the descent goes on, so that the restraints hold in the end.
The descent is Polyak's heavy ball, with a fixed number of steps. So the result is a
continuous function of the start and the target, which an exact minimum is not.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_matrix, diags
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import warn
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.messages import landmark_number, named
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.shapes.configurations import visible_landmarks

_PULLS = np.r_[np.full(25, 0.2), np.geomspace(0.2, 0.002, 25), np.zeros(15)]
"""At each step, relative to the stiffness of one restraint."""

_STEP, _MOMENTUM = 1.2, 0.8
"""The step is divided by the number of restraints on a landmark. That bounds the curvature
near 2, and the descent is stable up to ``2 * (1 + momentum) / step``, which is 3."""

_REACH = 3.0
"""In mean restrained distances. A target pulls no harder from further away, so that even a
wild extrapolation cannot tear the molecule."""

_LONGEST_MOVE = 0.2
"""In the same unit. Far from its range, a volume is too stiff for a full step."""

_VALUES_AT_ONCE = 2**15
_FEWEST_FRAMES_AT_ONCE = 24
"""Frames are the fastest axis, and shorter rows make numpy slow."""


def _cross(first: Array, second: Array) -> Array:
    """Return cross products of vectors whose coordinates are the first axis."""
    product = np.empty_like(first)
    for axis, (one, other) in enumerate([(1, 2), (2, 0), (0, 1)]):
        np.multiply(first[one], second[other], out=product[axis])
        product[axis] -= first[other] * second[one]
    return product


def triple_products(first: Array, second: Array, third: Array) -> Array:
    """Return the signed volumes of vectors whose coordinates are the first axis."""
    return np.sum(first * _cross(second, third), axis=0)


@dataclass(frozen=True)
class Restraints:
    """Distances and signed volumes, with the ranges in which they are held."""

    pairs: Array
    """Of landmarks, shape=[n_pairs, 2]."""
    lengths: Array
    """The least and the greatest of each pair, shape=[2, n_pairs]."""
    triples: Array
    """Of bonds, each from one landmark to another, shape=[n_triples, 3, 2]."""
    heights: Array
    """The least and the greatest volume over area of each triple, shape=[2, n_triples]."""
    areas: Array
    """The typical area that two of a triple's bonds span."""

    def relaxed(self, starts: Array, targets: Array) -> Array:
        """Return the molecules after the descent; all have the shape [n, k, 3]."""
        if not len(self.pairs):
            return targets
        count, k_landmarks, _ = starts.shape
        edges = np.concatenate([self.pairs, *self.triples.swapaxes(0, 1)])
        signs, rows = np.tile([-1.0, 1.0], len(edges)), np.repeat(np.arange(len(edges)), 2)
        differences = csr_matrix((signs, (rows, edges.ravel())), (len(edges), k_landmarks))
        masses = np.maximum(np.bincount(edges.ravel(), minlength=k_landmarks), 1)
        steps = _STEP / masses
        # All three coordinates go through one sparse product.
        gather = block_diag([differences] * 3, format="csr")
        scatter = block_diag([diags(steps) @ differences.T] * 3, format="csr")

        result = np.empty_like(starts)
        most = max(_VALUES_AT_ONCE, _FEWEST_FRAMES_AT_ONCE * 3 * len(edges))
        for part in chunks(count, 3 * len(edges), most):
            points, goals = (each[part].T.copy() for each in (starts, targets))
            result[part] = self._descended(points, goals, gather, scatter, steps).T
        return result

    def _descended(
        self,
        points: Array,
        targets: Array,
        gather: csr_matrix,
        scatter: csr_matrix,
        steps: Array,
    ) -> Array:
        """Run the descent in place, on arrays of shape [3, k, n_frames]."""
        count, velocity = points.shape[2], np.zeros_like(points)
        distances = np.linalg.norm(targets - points, axis=0)
        reach, longest = self.lengths.mean() * np.array([_REACH, _LONGEST_MOVE])
        yielding = steps[:, None] * reach / np.maximum(distances, reach)
        for pull in _PULLS:
            vectors = (gather @ points.reshape(-1, count)).reshape(3, -1, count)
            self._turn_into_gradients(vectors)
            velocity *= _MOMENTUM
            velocity -= (scatter @ vectors.reshape(-1, count)).reshape(points.shape)
            if pull:
                velocity += (pull * yielding) * (targets - points)
            speeds = np.sqrt(np.einsum("akn,akn->kn", velocity, velocity))
            velocity *= longest / np.maximum(speeds, longest)
            points += velocity
        return points

    def _turn_into_gradients(self, vectors: Array) -> None:
        """Replace the vectors of the pairs and triples by the energy's gradients."""
        between, sides = vectors[:, : len(self.pairs)], vectors[:, len(self.pairs) :]
        distances = np.sqrt(np.einsum("aen,aen->en", between, between))
        allowed = np.clip(distances, *self.lengths[..., None])
        between *= 1 - allowed / (distances + np.finfo(float).tiny)

        first, second, third = np.split(sides, 3, axis=1)
        normals = _cross(second, third), _cross(third, first), _cross(first, second)
        excess = np.einsum("aen,aen->en", first, normals[0])
        excess /= self.areas[:, None]
        excess -= np.clip(excess, *self.heights[..., None])
        excess /= self.areas[:, None]
        for side, normal in zip((first, second, third), normals, strict=True):
            np.multiply(excess, normal, out=side)


_MOST_FRAMES = 500
"""Measured, evenly spread. They give a mean length to a twentieth of its variation."""

_CANDIDATES = 6
"""The nearest landmarks that may be bonded to each. No common atom has more bonds."""

_MOST_VARIATION = 0.12
"""The coefficient of variation above which no distance is a bond. Thermal motion gives a
covalent bond 0.02; the rest is room for errors of measurement."""

_SPREAD_RATIO, _LEAST_TOLERANCE = 2.5, 0.045
"""A bond's standard deviation is at most this many times the upper quartile of those of
nearest neighbours or, where a simulation fixed those, this share of their length."""

_GIVEN_RATIO = 2.0
"""A bond that the user gives may vary by this much more than one that is found."""

_LONGEST_BOND = 1.6
"""Relative to the nearest neighbours of its ends. C-C is 1.4 times as long as C-H, while
the two heavy atoms of a hydrogen bond are over 2 bonds apart."""

_LONGEST_CLOSURE = 1.15
"""A bond that closes a ring, relative to the longest other bond at its ends. S-S is 1.13
times as long as C-S. Steady contacts, such as salt bridges, are longer."""

_RIGID_ANGLE = np.radians(8)
"""The standard deviation up to which an angle is held. Thermal motion gives about 5
degrees. Noisy data are allowed `_SPREAD_RATIO` times the variation of their bonds."""

_RIGID_VOLUME = 2.0
"""The same for the volume of three unit bonds, in rigid angles, as it depends on three."""

_FLAT_MEAN, _FLAT_EXTREME = np.radians(12), np.radians(50)
"""A torsion is held if it is on average, and in every frame, this close to cis or to
trans. Peptide bonds are, and the bonds of aromatic rings."""

_RANGE = np.array([[1.0, -1.0], [1.0, 1.0]])
"""Takes a mean and a standard deviation to the range in which an angle or a volume is held.
They are softer than bonds, and vary with the conformation."""


def find_restraints(frames: Array, bonds: Any) -> tuple[Array, Restraints]:
    """Return the bonds, given or "auto", and all that is to be held with them.

    The frames have the shape [n, k, 3], with NaN for missing landmarks.
    """
    frames = frames[:: len(frames) // (_MOST_FRAMES + 1) + 1]
    bonds = _found(frames) if isinstance(bonds, str) else _given(frames, bonds)
    neighbours: list[list[int]] = [[] for _ in range(frames.shape[1])]
    for first, second in bonds.tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    lengths, deviations = _distances(frames, bonds)
    noise = np.median(deviations / lengths) if len(bonds) else 0.0
    tolerance = max(_RIGID_ANGLE, _SPREAD_RATIO * noise)

    corners = _stars(neighbours, 2)
    cosines = np.sum(
        _unit(frames, corners[:, :2]) * _unit(frames, corners[:, ::2]), axis=-1
    )
    corners = corners[_moments(np.arccos(np.clip(cosines, -1, 1)))[1] <= tolerance]
    pairs = np.concatenate([bonds, corners[:, 1:]])

    triples = np.concatenate(
        [
            _rigid_centres(frames, neighbours, tolerance),
            _flat_torsions(frames, bonds, neighbours),
        ]
    )
    vectors = frames[:, triples[..., 1]] - frames[:, triples[..., 0]]
    sides = _distances(frames, triples.reshape(-1, 2))[0].reshape(-1, 3)
    areas = sides.prod(axis=1) ** (2 / 3)
    heights = _RANGE @ _moments(triple_products(*vectors.T).T / areas)
    ranges = _RANGE @ _distances(frames, pairs)
    ranges[:, : len(bonds)] = lengths
    return bonds, Restraints(pairs, ranges, triples, heights, areas)


def _moments(values: Array) -> tuple[Array, Array]:
    """Return the columns' means and standard deviations; NaN with fewer than two values."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    counts = np.where(counts > 1, counts, np.nan)
    means = np.nansum(values, axis=0) / counts
    return means, np.sqrt(np.nansum((values - means) ** 2, axis=0) / (counts - 1))


def _distances(frames: Array, pairs: Array) -> Array:
    """Return the means and the standard deviations of distances, shape=[2, n_pairs]."""
    moments = np.empty((2, len(pairs)))
    for part in chunks(len(pairs), len(frames)):
        vectors = frames[:, pairs[part, 1]] - frames[:, pairs[part, 0]]
        moments[:, part] = _moments(np.linalg.norm(vectors, axis=-1))
    return moments


def _unit(frames: Array, pairs: Array) -> Array:
    vectors = frames[:, pairs[:, 1]] - frames[:, pairs[:, 0]]
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _near_pairs(frames: Array) -> Array:
    """Return pairs of near landmarks, from a few frames that between them show all."""
    seen = visible_landmarks(frames)
    pairs = []
    for frame in np.union1d(seen.argmax(axis=0), seen.sum(axis=1).argmax()):
        shown = np.flatnonzero(seen[frame])
        points, count = frames[frame, shown], min(_CANDIDATES + 1, len(shown))
        nearest = shown[KDTree(points).query(points, count)[1]]
        pairs.append(np.c_[np.repeat(shown, count), nearest.ravel()])
    unique = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return unique[unique[:, 0] != unique[:, 1]]


def _survey(frames: Array) -> tuple[Array, Array, Array, float]:
    """Return the near pairs that hardly vary, with their lengths.

    Also return each landmark's distance from its nearest neighbour, and the standard
    deviation up to which a distance hardly varies.
    """
    pairs = _near_pairs(frames)
    lengths, deviations = _distances(frames, pairs)
    nearest = np.full(frames.shape[1], np.inf)
    np.fmin.at(nearest, pairs, lengths[:, None])
    is_nearest = (lengths[:, None] == nearest[pairs]).any(axis=1)
    is_steady = deviations < _MOST_VARIATION * lengths
    tolerance = 0.0
    if np.any(typical := is_nearest & is_steady):
        tolerance = max(
            _SPREAD_RATIO * np.quantile(deviations[typical], 0.75),
            _LEAST_TOLERANCE * np.median(lengths[typical]),
        )
    held = is_steady & (deviations <= tolerance)
    return pairs[held], lengths[held], nearest, tolerance


def _found(frames: Array) -> Array:
    """Return the relative neighbourhood graph of the short distances that hardly vary.

    It drops each pair that has a third landmark nearer to both, as the ends of an angle do
    (Toussaint, 1980).
    """
    pairs, lengths, nearest, _ = _survey(frames)
    reach: list[dict[int, float]] = [{} for _ in nearest]
    for (first, second), length in zip(pairs.tolist(), lengths.tolist(), strict=True):
        reach[first][second] = reach[second][first] = length

    def is_direct(first: int, second: int) -> bool:
        shared = reach[first].keys() & reach[second].keys()
        detours = (max(reach[first][third], reach[second][third]) for third in shared)
        return min(detours, default=np.inf) >= reach[first][second]

    is_bond = lengths <= _LONGEST_BOND * nearest[pairs].max(axis=1)
    is_bond[is_bond] = [is_direct(*pair) for pair in pairs[is_bond].tolist()]
    pairs, lengths = pairs[is_bond], lengths[is_bond]
    forest = minimum_spanning_tree(csr_matrix((lengths, pairs.T), (len(nearest),) * 2))
    longest = np.zeros(len(nearest))
    np.maximum.at(longest, np.array(forest.nonzero()).T, forest.data[:, None])
    bonds = pairs[lengths <= _LONGEST_CLOSURE * longest[pairs].max(axis=1)]
    if not len(bonds):
        warn(
            "No bonds were found, since all distances between neighbouring landmarks vary. "
            "The fit is left unconstrained."
        )
    return bonds


def _given(frames: Array, bonds: Any) -> Array:
    """Return the user's bonds, each once, and refuse those whose length varies."""
    bonds = np.unique(np.sort(checked_bonds(bonds, frames.shape[1]), axis=1), axis=0)
    lengths, deviations = _distances(frames, bonds)
    # The tolerance is that of the shortest distances, and longer ones may have more.
    allowed = np.maximum(_survey(frames)[3], _LEAST_TOLERANCE / _GIVEN_RATIO * lengths)
    allowed = np.minimum(_GIVEN_RATIO * allowed, _MOST_VARIATION * lengths)
    for index in np.flatnonzero(~(deviations < allowed)):
        length, deviation = lengths[index], deviations[index]
        problem = f"varies in length, by {deviation:.3g} about a mean of {length:.3g}"
        if not length > 0:
            problem = "has no length: its ends coincide, or fewer than two frames show both"
        raise ValueError(
            "The bond between landmarks "
            + landmark_number(bonds[index, 0])
            + " and "
            + landmark_number(bonds[index, 1])
            + f" {problem}. Check the landmarks' numbers, or leave it out of "
            + named("bonds")
            + "."
        )
    return bonds


def _stars(neighbours: list[list[int]], count: int) -> Array:
    """Return each landmark with each set of ``count`` of its neighbours, as rows."""
    rows = [
        (centre, *ends)
        for centre, own in enumerate(neighbours)
        for ends in combinations(own, count)
    ]
    return np.array(rows, dtype=int).reshape(-1, count + 1)


def _rigid_centres(frames: Array, neighbours: list[list[int]], tolerance: float) -> Array:
    """Return three bonds of each centre that stays flat or keeps its handedness."""
    stars = _stars(neighbours, 3)
    triples = np.stack([stars[:, [0, end]] for end in (1, 2, 3)], axis=1)
    directions = (_unit(frames, triples[:, side]).T for side in range(3))
    deviations = _moments(triple_products(*directions).T)[1]
    triples = triples[deviations <= _RIGID_VOLUME * tolerance]
    # With the angles held, one volume decides the handedness of a centre.
    return triples[np.unique(triples[:, 0, 0], return_index=True)[1]]


def _flat_torsions(frames: Array, bonds: Array, neighbours: list[list[int]]) -> Array:
    """Return three consecutive bonds about each bond whose torsion stays cis or trans."""

    def chains() -> Iterator[list[tuple[int, int]]]:
        for second, third in bonds.tolist():
            firsts = [each for each in neighbours[second] if each != third]
            fourths = [each for each in neighbours[third] if each not in (second, *firsts)]
            if firsts and fourths:
                yield [(firsts[0], second), (second, third), (third, fourths[0])]

    triples = np.array(list(chains()), dtype=int).reshape(-1, 3, 2)
    before, axis, after = (_unit(frames, triples[:, side]) for side in range(3))
    first_normal, second_normal = np.cross(before, axis), np.cross(axis, after)
    sines = np.sum(before * second_normal, axis=-1)
    cosines = np.sum(first_normal * second_normal, axis=-1)
    twists = np.arctan2(sines, cosines * np.sign(_moments(cosines)[0]))
    is_flat = np.abs(_moments(twists)[0]) <= _FLAT_MEAN
    return triples[is_flat & ~np.any(np.abs(twists) > _FLAT_EXTREME, axis=0)]
