"""The data sets that come with the package, and its simulator."""

import numpy as np
import pytest
from scipy.stats import kurtosis

from geomstats_splines import (
    KendallShapeSpace,
)
from geomstats_splines.datasets import (
    load_peptide,
    load_peptide_topology,
    load_storm,
    make_geodesic_segments,
)

PEPTIDE = KendallShapeSpace(29, 3)


def test_the_peptide_is_one_molecule_and_crosses_a_transition():
    (times, points), (names, bonds) = load_peptide(), load_peptide_topology()
    np.testing.assert_array_equal(times, np.arange(30))
    assert PEPTIDE.metric.dist(*PEPTIDE.projection(points[[0, -1]])) > 0.8
    everything = load_peptide(full=True)[1]
    assert everything.shape == (1000, len(set(names)), 3)
    lengths = np.linalg.norm(
        everything[:, bonds[:, 0]] - everything[:, bonds[:, 1]], axis=2
    )
    assert 1.0 < lengths.min() < lengths.max() < 1.75


def test_the_storm_runs_from_the_tropical_atlantic_to_north_america():
    times, points = load_storm()
    assert str(times[0])[:10] == "2004-09-02"
    latitudes = np.degrees(np.arcsin(points[:, 2]))
    assert latitudes[0] < 11 < 35 < latitudes.max()


@pytest.mark.parametrize(("noise", "is_heavy"), [("gaussian", False), ("t3", True)])
def test_the_simulated_noise_has_the_stated_spread(noise, is_heavy):
    runs = [make_geodesic_segments(0.05, noise, seed) for seed in range(40)]
    errors = np.array([points - truth for _, points, truth in runs]).ravel()
    assert errors.std() == pytest.approx(0.05, rel=0.1)
    assert (kurtosis(errors) > 3) == is_heavy
