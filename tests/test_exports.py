"""The package's public names."""

import geomstats_splines


def test_every_exported_name_loads_and_no_other_shows():
    assert all(getattr(geomstats_splines, name) for name in geomstats_splines.__all__)
    assert dir(geomstats_splines) == sorted(geomstats_splines.__all__)
