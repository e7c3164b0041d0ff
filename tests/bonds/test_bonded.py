"""Molecules that keep their bonds, against geometry that is known."""

import pickle

import numpy as np
import pytest
from molecules import TETRAHEDRAL, attached, chain, tumbling
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from geomstats_splines import (
    BondedShapeRegressor,
    KendallShapeSpace,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)
from geomstats_splines.datasets import load_peptide, load_peptide_topology

pytestmark = pytest.mark.filterwarnings("ignore:.*(noise|motion|jump):UserWarning")

TIMES = np.arange(40.0)
DENSE = np.linspace(0, 39, 313)
METHYL_BONDS = [(0, 1), (1, 2), (2, 3), (3, 4), (3, 5), (3, 6)]


def methyl(turns):
    """Return butane's carbons, and the hydrogens of the last at these torsions."""
    carbons = chain(np.full((len(turns), 1), 1.0))
    last = carbons.swapaxes(0, 1)[1:]
    hydrogens = [
        attached(*last, 1.09, TETRAHEDRAL, turns + k * 2 * np.pi / 3) for k in range(3)
    ]
    return np.concatenate([carbons, np.stack(hydrogens, axis=1)], axis=1)


HOPS = methyl(2 * np.pi / 3 * np.repeat([0, 1, 2, 0, 2, 1, 2, 0], 5))
SEEN = tumbling(HOPS, 0.01)


def bonded(frames, times=TIMES, bonds="auto", **options):
    options = options or {"df": 6}
    plain = UnwrappingSplineRegressor(SizeAndShapeSpace(*frames.shape[1:]), **options)
    return BondedShapeRegressor(plain, bonds=bonds).fit(times, frames)


def distance_error(frames, truth):
    """Return the largest error of a distance within a group that should be rigid."""
    return max(np.abs(pdist(frame) - pdist(truth)).max() for frame in frames)


def signed_volume(frames, centre, ends):
    """Return the volume of three bonds, whose sign is the chirality of their centre."""
    return np.linalg.det(frames[:, ends] - frames[:, [centre]])


def assert_methyl_is_whole(frames):
    assert distance_error(frames[:, 2:], HOPS[0, 2:]) < 0.04
    assert np.all(
        signed_volume(frames, 3, [4, 5, 6]) * signed_volume(HOPS[:1], 3, [4, 5, 6]) > 0
    )


def largest_step(model, start, stop, count):
    return np.abs(np.diff(model.predict(np.linspace(start, stop, count)), axis=0)).max()


@pytest.fixture(scope="module")
def model():
    return bonded(SEEN)


def test_a_hopping_methyl_group_stays_whole(model):
    assert model.bonds_.tolist() == [list(bond) for bond in METHYL_BONDS]
    assert np.allclose(model.lengths_, [1.5] * 3 + [1.09] * 3, atol=0.01)
    assert distance_error(model.model_.predict(DENSE)[:, 2:], HOPS[0, 2:]) > 0.4
    assert_methyl_is_whole(model.predict(np.r_[-30, DENSE, 70]))


def test_the_molecule_moves_continuously(model):
    coarse, fine = (largest_step(model, -2, 41, count) for count in (300, 1500))
    assert fine < 0.3 * coarse
    assert np.allclose(model.predict(TIMES + 1e-9), model.predict(TIMES), atol=1e-7)


def test_a_prediction_does_not_depend_on_the_other_times(model):
    assert np.allclose(model.predict(DENSE[101]), model.predict(DENSE)[101], atol=1e-12)
    assert model.predict([]).shape == (0, 7, 3)


def test_a_fit_that_keeps_its_bonds_is_hardly_moved():
    truth = chain(np.c_[np.sin(TIMES / 12), 2 + TIMES / 40, 1 - np.cos(TIMES / 15)])
    model = bonded(tumbling(truth, 0.005), df=12)
    assert np.abs(model.predict(DENSE) - model.model_.predict(DENSE)).max() < 0.05


def test_a_ring_that_flips_stays_flat_and_closed():
    atoms = list(chain(np.full((40, 1), 1.0)).swapaxes(0, 1))
    flips = np.pi * (TIMES // 7 % 2) + 0.5
    atoms.append(attached(*atoms[-3:], 1.5, 2 * np.pi / 3, flips))
    for torsion in np.pi, 0, 0, 0:
        atoms.append(attached(*atoms[-3:], 1.5, 2 * np.pi / 3, np.full(40, torsion)))
    truth = np.stack(atoms, axis=1)
    model = bonded(tumbling(truth, 0.01))
    assert len(model.bonds_) == 9
    rings = model.predict(DENSE)[:, 2:]
    assert distance_error(rings, truth[0, 2:]) < 0.08
    assert np.linalg.svd(rings - rings.mean(axis=1, keepdims=True))[1][:, 2].max() < 0.1


def test_the_peptide_keeps_its_topology_and_its_alpha_carbons():
    times, frames = (each[::20] for each in load_peptide(full=True))
    names, bonds = load_peptide_topology()
    model = bonded(frames, times, df=10)
    assert {*map(tuple, model.bonds_)} == {tuple(sorted(bond)) for bond in bonds}
    between = model.predict(times[1:] - 5)
    lengths = np.linalg.norm(np.diff(between[:, model.bonds_], axis=2)[:, :, 0], axis=2)
    assert np.abs(lengths - model.lengths_).max() < 0.1
    for alpha in (i for i, name in enumerate(names) if name.endswith(":CA")):
        ends = np.setdiff1d(bonds[(bonds == alpha).any(axis=1)], alpha)
        ratios = (
            signed_volume(between, alpha, ends) / signed_volume(frames, alpha, ends).mean()
        )
        assert np.allclose(ratios, 1, atol=0.25)


@pytest.mark.slow
def test_a_protein_backbone():
    files = pytest.importorskip("MDAnalysisTests.datafiles")
    from geomstats_splines.io import read_landmarks

    series = read_landmarks(files.DCD, topology=files.PSF, select="name N CA C")
    model = bonded(series.points[::4], series.times[::4])
    assert model.bonds_.tolist() == [[i, i + 1] for i in range(641)]
    between = model.predict(series.times[2::8])
    assert (
        np.abs(np.linalg.norm(np.diff(between, axis=1), axis=2) - model.lengths_).max()
        < 0.02
    )
    # A trans peptide bond keeps its alpha carbons 3.8 angstroms apart.
    spans = np.linalg.norm(np.diff(between[:, 1::3], axis=1), axis=2)
    assert np.quantile(np.abs(spans - 3.85), 0.99) < 0.15


@pytest.mark.slow
def test_units_and_poses_do_not_matter(model):
    other = bonded(0.1 * SEEN @ Rotation.random(40, random_state=1).as_matrix())
    for ours, theirs in zip(
        model.predict(DENSE[::30]), other.predict(DENSE[::30]), strict=True
    ):
        assert np.allclose(0.1 * pdist(ours), pdist(theirs), atol=1e-4)


def test_fitted_configurations_lie_on_the_data():
    model = bonded(SEEN, smoothing=1e-9)
    assert np.abs(model.fitted_configurations() - SEEN).max() < 0.05
    assert np.allclose(model.fitted_configurations(3.0), model.fitted_configurations()[3])
    assert_methyl_is_whole(model.fitted_configurations(DENSE))
    assert model.score(TIMES, SEEN) > 0.99


def test_size_may_have_a_spline_of_its_own():
    sized = SizedShapeRegressor(UnwrappingSplineRegressor(KendallShapeSpace(7, 3), df=6))
    model = BondedShapeRegressor(sized, bonds=METHYL_BONDS).fit(TIMES, SEEN)
    assert_methyl_is_whole(model.predict(DENSE))
    assert_methyl_is_whole(model.fitted_configurations())


def test_a_jointed_arm_in_the_plane_keeps_its_lengths_but_bends():
    headings = np.c_[
        0 * TIMES, 1.5 * np.sin(TIMES / 3), 1.5 * np.sin(TIMES / 3) + TIMES / 25
    ]
    arm = np.cumsum(np.c_[0 * TIMES, np.exp(1j * headings)], axis=1)
    model = bonded(
        np.stack([arm.real, arm.imag], -1), bonds=[(0, 1), (1, 2), (2, 3)], df=14
    )
    fitted = model.predict(DENSE)
    assert np.allclose(np.linalg.norm(np.diff(fitted, axis=1), axis=2), 1, atol=0.01)
    assert np.ptp(np.linalg.norm(fitted[:, 2] - fitted[:, 0], axis=1)) > 0.4


@pytest.mark.slow
def test_separate_molecules_and_lone_atoms_follow_the_fit():
    drift = np.outer(TIMES, [0.2, 0, 0])[:, None] + np.array([0, 0, 6])
    frames = np.concatenate([HOPS, HOPS[::-1] + drift, 2 * drift], axis=1)
    model = bonded(tumbling(frames, 0.01))
    fitted = model.predict(DENSE)
    assert len(model.bonds_) == 12
    assert_methyl_is_whole(fitted[:, 7:14])
    assert np.abs(fitted[:, 14] - model.model_.predict(DENSE)[:, 14]).max() < 0.1


def test_a_periodic_curve_is_continuous_at_the_period():
    model = bonded(tumbling(methyl(2 * np.pi * TIMES / 10), 0.01), period=10, df=5)
    assert_methyl_is_whole(model.predict(DENSE))
    assert np.allclose(*map(pdist, model.predict([10 - 1e-6, 10])), atol=1e-4)


def test_the_molecule_jumps_at_a_break_and_not_before():
    truth = methyl(2.0 * (TIMES > 19))
    model = bonded(tumbling(truth, 0.005), breaks=[19.5], spline="geodesic")
    for time, frame in (19.499, truth[0]), (19.5, truth[-1]):
        assert distance_error([model.predict(time)], frame) < 0.03


@pytest.mark.slow
def test_missing_atoms_outliers_and_long_gaps():
    frames, times = SEEN.copy(), TIMES + 20 * (TIMES > 19)
    frames[5:8, 4], frames[12] = np.nan, np.nan
    frames[30] *= 4
    model = bonded(frames, times, df=6, missing="omit", loss="robust", max_gap=10)
    assert_methyl_is_whole(model.predict(np.r_[times, times[:18] + 0.5]))
    assert_methyl_is_whole(model.fitted_configurations())
    assert np.isnan(model.predict(30.0)).all()


def test_a_stored_model_predicts_the_same(model):
    restored = pickle.loads(pickle.dumps(model))
    assert np.array_equal(restored.predict(DENSE[:20]), model.predict(DENSE[:20]))
    with pytest.raises(NotFittedError):
        clone(model).predict(TIMES)


def test_without_bonds_the_fit_is_left_alone():
    with pytest.warns(UserWarning, match="No bonds were found"):
        model = bonded(np.random.default_rng(0).normal(size=(40, 5, 3)), df=2.5)
    assert np.array_equal(model.predict(DENSE), model.model_.predict(DENSE))


@pytest.mark.parametrize(
    ("bonds", "message"),
    [
        ([(0, 7)], "does not exist"),
        ([(0, 1), (1, 4)], "between landmarks 1 and 4 varies in length"),
        ([(2, 2)], "has no length"),
        ([(0.5, 1)], "pairs of integers"),
        ("all", '"auto" or pairs'),
        (None, '"auto" or pairs'),
    ],
)
def test_bad_bonds_are_refused(bonds, message):
    with pytest.raises(ValueError, match=message):
        bonded(SEEN, bonds=bonds)


def test_a_model_without_size_is_refused():
    model = BondedShapeRegressor(UnwrappingSplineRegressor(KendallShapeSpace(7, 3)))
    with pytest.raises(ValueError, match="must fit sizes and shapes"):
        model.fit(TIMES, SEEN)
