"""Find what is nearly constant in a molecule: bonds, angles, centres and flat torsions.

Only the frames are used, with no table of elements. So the unit of length is free, and the
landmarks may be beads, such as a protein's alpha carbons.

A bond is a short distance with a small standard deviation that is an edge of the relative
neighbourhood graph (Toussaint 1980). Angles, signed volumes and torsions of those bonds are
restrained wherever their standard deviation is small too.

The thresholds are judgements, set against the typical geometry that each of them quotes.
Frames have shape=[n, k, 3], with NaN for missing landmarks.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import warn
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.messages import landmark_number, named
from geomstats_splines._base.typing import Array
from geomstats_splines._bonds.restraints import Restraints, triple_products
from geomstats_splines._spaces.shapes.configurations import visible_landmarks

_MAX_FRAMES = 500
"""About so many evenly spaced frames are measured. They give a mean to a twentieth of the
standard deviation."""

_N_CANDIDATES = 6
"""The nearest landmarks that may be bonded to each. No common atom has more bonds."""

_MAX_VARIATION = 0.12
"""The coefficient of variation above which no distance is a bond. Thermal motion gives a
covalent bond 0.02; the rest is room for errors of measurement."""

_REFERENCE_QUANTILE = 0.75
"""This quantile of the nearest neighbours' standard deviations is typical of a bond."""

_MAX_SD_RATIO = 2.5
"""A bond's standard deviation is at most this many times that typical one."""

_MIN_SD_TOLERANCE = 0.045
"""But this share of the typical length is always allowed, since a simulation may have fixed
the shortest bonds."""

_GIVEN_BOND_RATIO = 2.0
"""A bond that the user gives may vary this many times as much as one that is found."""

_LONGEST_BOND = 1.6
"""Relative to the nearest neighbours of its ends. C-C is 1.4 times as long as C-H, while
the two heavy atoms of a hydrogen bond are over 2 bonds apart."""

_LONGEST_RING_CLOSURE = 1.15
"""A bond that closes a ring, relative to the longest other bond at its ends. S-S is 1.13
times as long as C-S. Steady contacts, such as salt bridges, are longer."""

_MAX_ANGLE_SD = np.radians(8)
"""The standard deviation up to which an angle is held. Thermal motion gives about 5
degrees. Noisy data are allowed `_MAX_SD_RATIO` times the variation of their bonds."""

_VOLUME_SD_RATIO = 2.0
"""The volume of three unit bonds depends on three angles, and may vary this many times as
much as one."""

_MAX_MEAN_TWIST = np.radians(12)
"""A flat torsion is on average this close to cis or to trans, as peptide bonds and the
bonds of aromatic rings are."""

_MAX_TWIST = np.radians(50)
"""And it is this close in every frame."""


def find_restraints(frames: Array, bonds: Any) -> tuple[Array, Restraints]:
    """Return the bonds, given or "auto", and all the restraints that go with them."""
    frames = frames[:: len(frames) // (_MAX_FRAMES + 1) + 1]
    bonds = _find_bonds(frames) if isinstance(bonds, str) else _check_bonds(frames, bonds)
    neighbours: list[list[int]] = [[] for _ in range(frames.shape[1])]
    for first, second in bonds.tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    lengths, sds = _distance_moments(frames, bonds)
    variation = np.median(sds / lengths) if len(bonds) else 0.0
    max_angle_sd = max(_MAX_ANGLE_SD, _MAX_SD_RATIO * variation)

    # An angle is held by the distance between its two ends. Bonds are held exactly.
    pairs = np.concatenate([bonds, _rigid_angles(frames, neighbours, max_angle_sd)])
    length_ranges = _one_sd_range(*_distance_moments(frames, pairs))
    length_ranges[:, : len(bonds)] = lengths

    centres = _rigid_centres(frames, neighbours, max_angle_sd)
    triples = np.concatenate([centres, _flat_torsions(frames, bonds, neighbours)])
    side_lengths, _ = _distance_moments(frames, triples.reshape(-1, 2))
    # The square of the geometric mean of a triple's three lengths.
    areas = side_lengths.reshape(-1, 3).prod(axis=1) ** (2 / 3)
    sides = frames[:, triples[..., 1]] - frames[:, triples[..., 0]]
    heights = triple_products(*sides.T).T / areas
    height_ranges = _one_sd_range(*_moments(heights))
    return bonds, Restraints(pairs, length_ranges, triples, height_ranges, areas)


def _one_sd_range(means: Array, sds: Array) -> Array:
    """Return the ranges in which angles or volumes are held, shape=[2, len(means)].

    They are softer than bonds, and vary with the conformation.
    """
    return np.array([means - sds, means + sds])


def _moments(values: Array) -> tuple[Array, Array]:
    """Return the columns' means and standard deviations; NaN with fewer than two values."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    counts = np.where(counts > 1, counts, np.nan)
    means = np.nansum(values, axis=0) / counts
    return means, np.sqrt(np.nansum((values - means) ** 2, axis=0) / (counts - 1))


def _distance_moments(frames: Array, pairs: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of each pair's distance."""
    means = np.empty(len(pairs))
    sds = np.empty(len(pairs))
    for part in chunks(len(pairs), len(frames)):
        vectors = frames[:, pairs[part, 1]] - frames[:, pairs[part, 0]]
        means[part], sds[part] = _moments(np.linalg.norm(vectors, axis=-1))
    return means, sds


def _directions(frames: Array, pairs: Array) -> Array:
    """Return the unit vector along each pair, shape=[n, pairs, 3]."""
    vectors = frames[:, pairs[:, 1]] - frames[:, pairs[:, 0]]
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


# Bonds.


class _Candidates(NamedTuple):
    """The pairs of near landmarks whose distance is nearly constant.

    Attributes
    ----------
    pairs : array of int, shape=[n_pairs, 2]
    lengths : array, shape=[n_pairs]
    nearest : array, shape=[k]
        Each landmark's mean distance from its nearest neighbour.
    max_sd : float
        The standard deviation up to which a distance counts as nearly constant.
    """

    pairs: Array
    lengths: Array
    nearest: Array
    max_sd: float

    @classmethod
    def of(cls, frames: Array) -> "_Candidates":
        """Find the pairs, with the nearest neighbours as the standard of constancy."""
        pairs = _near_pairs(frames)
        lengths, sds = _distance_moments(frames, pairs)
        nearest = np.full(frames.shape[1], np.inf)
        np.fmin.at(nearest, pairs, lengths[:, None])
        is_nearest = (lengths[:, None] == nearest[pairs]).any(axis=1)
        is_steady = sds < _MAX_VARIATION * lengths
        is_reference = is_nearest & is_steady
        max_sd = 0.0
        if is_reference.any():
            max_sd = max(
                _MAX_SD_RATIO * np.quantile(sds[is_reference], _REFERENCE_QUANTILE),
                _MIN_SD_TOLERANCE * np.median(lengths[is_reference]),
            )
        is_constant = is_steady & (sds <= max_sd)
        return cls(pairs[is_constant], lengths[is_constant], nearest, max_sd)


def _near_pairs(frames: Array) -> Array:
    """Return pairs of near landmarks, from a few frames that between them show all."""
    seen = visible_landmarks(frames)
    first_sightings = seen.argmax(axis=0)
    fullest_frame = seen.sum(axis=1).argmax()
    pairs = []
    for frame in np.union1d(first_sightings, fullest_frame):
        shown = np.flatnonzero(seen[frame])
        points = frames[frame, shown]
        count = min(_N_CANDIDATES + 1, len(shown))  # Each point is its own nearest.
        _, nearest = KDTree(points).query(points, count)
        pairs.append(np.c_[np.repeat(shown, count), shown[nearest].ravel()])
    unique = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return unique[unique[:, 0] != unique[:, 1]]


def _find_bonds(frames: Array) -> Array:
    """Return the relative neighbourhood graph of the short, nearly constant distances.

    That graph drops each pair that has a third landmark nearer to both, as the two ends of
    an angle do.
    """
    k_landmarks = frames.shape[1]
    pairs, lengths, nearest, _ = _Candidates.of(frames)
    distances: list[dict[int, float]] = [{} for _ in range(k_landmarks)]
    for (first, second), length in zip(pairs.tolist(), lengths.tolist(), strict=True):
        distances[first][second] = length
        distances[second][first] = length

    def has_nearer_third(first: int, second: int) -> bool:
        length = distances[first][second]
        for third in distances[first].keys() & distances[second].keys():
            if max(distances[first][third], distances[second][third]) < length:
                return True
        return False

    is_bond = lengths <= _LONGEST_BOND * nearest[pairs].max(axis=1)
    is_bond[is_bond] = [not has_nearer_third(*pair) for pair in pairs[is_bond].tolist()]
    pairs = pairs[is_bond]
    lengths = lengths[is_bond]

    # A pair outside the minimum spanning forest closes a ring, and must not be much longer
    # than the forest's bonds at its ends.
    graph = csr_matrix((lengths, pairs.T), (k_landmarks, k_landmarks))
    forest = minimum_spanning_tree(graph)
    longest = np.zeros(k_landmarks)
    np.maximum.at(longest, np.array(forest.nonzero()).T, forest.data[:, None])
    bonds = pairs[lengths <= _LONGEST_RING_CLOSURE * longest[pairs].max(axis=1)]
    if not len(bonds):
        warn(
            "No bonds were found, since all distances between neighbouring landmarks vary. "
            "The fit is left unconstrained."
        )
    return bonds


def _check_bonds(frames: Array, bonds: Any) -> Array:
    """Return the user's bonds, each once, and refuse any whose length varies."""
    bonds = np.unique(np.sort(checked_bonds(bonds, frames.shape[1]), axis=1), axis=0)
    lengths, sds = _distance_moments(frames, bonds)
    # The candidates' limit is that of the shortest distances. Longer ones may vary more.
    by_length = _MIN_SD_TOLERANCE / _GIVEN_BOND_RATIO * lengths
    max_sds = _GIVEN_BOND_RATIO * np.maximum(_Candidates.of(frames).max_sd, by_length)
    max_sds = np.minimum(max_sds, _MAX_VARIATION * lengths)
    is_constant = sds < max_sds
    if is_constant.all():
        return bonds
    index = np.flatnonzero(~is_constant)[0]
    if lengths[index] > 0:
        problem = (
            f"varies in length, by {sds[index]:.3g} about a mean of {lengths[index]:.3g}"
        )
    else:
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


# Angles, centres and torsions.


def _stars(neighbours: list[list[int]], count: int) -> Array:
    """Return rows of a landmark and ``count`` of its neighbours, in all combinations."""
    rows = []
    for centre, own in enumerate(neighbours):
        rows += [(centre, *ends) for ends in combinations(own, count)]
    return np.array(rows, dtype=int).reshape(-1, count + 1)


def _rigid_angles(frames: Array, neighbours: list[list[int]], max_sd: float) -> Array:
    """Return the two ends of each angle between bonds that is nearly constant."""
    stars = _stars(neighbours, 2)
    first = _directions(frames, stars[:, [0, 1]])
    second = _directions(frames, stars[:, [0, 2]])
    cosines = np.sum(first * second, axis=-1)
    _, sds = _moments(np.arccos(np.clip(cosines, -1, 1)))
    return stars[sds <= max_sd, 1:]


def _rigid_centres(
    frames: Array, neighbours: list[list[int]], max_angle_sd: float
) -> Array:
    """Return three bonds of each centre that stays flat or keeps its chirality."""
    stars = _stars(neighbours, 3)
    triples = np.stack([stars[:, [0, end]] for end in (1, 2, 3)], axis=1)
    directions = [_directions(frames, triples[:, side]).T for side in range(3)]
    _, sds = _moments(triple_products(*directions).T)
    triples = triples[sds <= _VOLUME_SD_RATIO * max_angle_sd]
    # With the angles held, one volume decides the chirality of a centre.
    _, first_of_centre = np.unique(triples[:, 0, 0], return_index=True)
    return triples[first_of_centre]


def _flat_torsions(frames: Array, bonds: Array, neighbours: list[list[int]]) -> Array:
    """Return three consecutive bonds about each bond whose torsion stays cis or trans."""
    chains = []
    for second, third in bonds.tolist():
        firsts = [each for each in neighbours[second] if each != third]
        fourths = [each for each in neighbours[third] if each not in (second, *firsts)]
        if firsts and fourths:
            chains.append([(firsts[0], second), (second, third), (third, fourths[0])])
    triples = np.array(chains, dtype=int).reshape(-1, 3, 2)

    before, axis, after = (_directions(frames, triples[:, side]) for side in range(3))
    first_normal = np.cross(before, axis)
    second_normal = np.cross(axis, after)
    sines = np.sum(before * second_normal, axis=-1)
    cosines = np.sum(first_normal * second_normal, axis=-1)
    # The twist is the dihedral angle, measured from cis or trans, whichever is nearer.
    mean_cosines, _ = _moments(cosines)
    twists = np.arctan2(sines, cosines * np.sign(mean_cosines))
    mean_twists, _ = _moments(twists)
    is_ever_twisted = np.any(np.abs(twists) > _MAX_TWIST, axis=0)
    return triples[(np.abs(mean_twists) <= _MAX_MEAN_TWIST) & ~is_ever_twisted]
