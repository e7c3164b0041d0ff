"""Simulated molecules with exact bonds and angles."""

import numpy as np
from scipy.spatial.transform import Rotation

TETRAHEDRAL = np.arccos(-1 / 3)


def attached(first, second, third, length, angle, torsion):
    """Return an atom bonded to the third, at this angle and torsion, in every frame."""
    axis = third - second
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    normal = np.cross(second - first, axis)
    normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
    torsion = np.asarray(torsion)[..., None]
    aside = np.cos(torsion) * np.cross(normal, axis) + np.sin(torsion) * normal
    return third + length * (np.sin(angle) * aside - np.cos(angle) * axis)


def chain(torsions):
    """Return a chain of carbons with these torsions, shape=[n_frames, n_atoms - 3]."""
    corner = 1.5 * np.array(
        [[np.cos(TETRAHEDRAL), np.sin(TETRAHEDRAL), 0], [0, 0, 0], [1, 0, 0]]
    )
    atoms = [np.tile(atom, (len(torsions), 1)) for atom in corner]
    for torsion in torsions.T:
        atoms.append(attached(*atoms[-3:], 1.5, TETRAHEDRAL, torsion))
    return np.stack(atoms, axis=1)


def tumbling(frames, noise, seed=0):
    """Return the frames with noise, each in a pose of its own."""
    rng = np.random.default_rng(seed)
    turns = Rotation.from_quat(rng.normal(size=(len(frames), 4))).as_matrix()
    noisy = frames + noise * rng.normal(size=frames.shape)
    return noisy @ turns + rng.normal(size=(len(frames), 1, 3))
