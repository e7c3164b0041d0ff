"""3D Slicer's markups, alone and listed in a table."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines.io import read_landmarks

SKULLS = np.random.default_rng(0).normal(0, 50, (3, 4, 3)).round(2)
LABELS = ("nasion", "bregma", "lambda", "basion")
TO_RAS = [-1, -1, 1]


def fcsv(points, system="LPS", labels=LABELS, ends=("",) * 4):
    """Return an .fcsv file. ``ends`` go after the cells that its header names."""
    head = (
        f"# Markups fiducial file version = 5.6\n# CoordinateSystem = {system}\n"
        "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
    )
    rows = zip(points, labels, ends, strict=False)
    return head + "".join(
        f"node,{x},{y},{z},0,0,0,1,1,1,0,{label},,{end}\n" for (x, y, z), label, end in rows
    )


def markups(points, statuses=("defined",) * 4, **fields):
    """Return an .mrk.json file. ``fields`` replace or add to those of its one markup."""
    controls = [
        {"label": label, "position": xyz, "positionStatus": status}
        for label, xyz, status in zip(LABELS, points.tolist(), statuses, strict=True)
    ]
    markup = {"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": controls}
    return json.dumps({"markups": [markup | fields]}, indent=2)


@pytest.mark.parametrize(
    "content",
    [
        fcsv(SKULLS[0]),
        "Skull 1" + "," * 13 + "\n" + fcsv(SKULLS[0]),
        fcsv(SKULLS[0] * TO_RAS, "RAS"),
        fcsv(SKULLS[0] * TO_RAS, "0"),
        fcsv(SKULLS[0], "1", ends=["\r,2,0"] * 4),
        markups(SKULLS[0]),
        markups(SKULLS[0] * TO_RAS, coordinateSystem="RAS"),
        markups(SKULLS[0] * 1000, coordinateUnits="um"),
    ],
)
def test_a_file_is_one_specimen_in_lps_and_millimetres(read, content):
    series = read(content, "skull.txt")
    assert series.names == LABELS
    assert_allclose(series.points, SKULLS[:1])


@pytest.mark.parametrize("name", ["out.fcsv", "out.mrk.json"])
def test_skipped_points_are_missing_and_stay_so(read, write, name):
    expected = np.where(np.arange(4)[:, None] % 2, np.nan, SKULLS[:1])
    for content in (
        fcsv(SKULLS[0], ends=[",2,0", ",3,0", ",2,0", ",0,0"]),
        markups(SKULLS[0], ["defined", "missing", "defined", "undefined"]),
    ):
        series = read(content, "skull.txt")
        assert_array_equal(series.points, expected)
        assert_array_equal(read(write(series, name), name).points, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (fcsv(SKULLS[0], "IJK"), "neither LPS nor RAS"),
        (fcsv(SKULLS[0]).replace("# CoordinateSystem = LPS\n", ""), "LPS or RAS"),
        (fcsv(SKULLS[0]).replace("6.29", "6,29"), "line 4: the header names 14 cells"),
        (fcsv(SKULLS[0]).replace("6.29", "six"), "line 4: 'six' is not a number"),
        (fcsv(SKULLS[0])[:-30], "line 7"),
        (fcsv(SKULLS[0]) + "Total,1,2,3,0,0,0,4,4,4,0,,,", "line 8: this is not a point"),
        (markups(SKULLS[0], ["placed"] * 4), "unknown positionStatus"),
        (fcsv([]), "no landmarks"),
        (markups(SKULLS[0])[:-30], "cannot be read"),
        (markups(SKULLS[0], coordinateUnits="inch"), "unit 'inch'"),
    ],
)
def test_an_invalid_or_ambiguous_specimen_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, "skull.fcsv")


@pytest.fixture
def study(save, tmp_path):
    """A table that names three files: in RAS, in JSON, and with its points reversed."""
    (tmp_path / "lm").mkdir()
    save(fcsv(SKULLS[0] * TO_RAS, "RAS"), "lm/a.fcsv")
    save(markups(SKULLS[1]), "lm/b.mrk.json")
    save(fcsv(SKULLS[2, ::-1], labels=LABELS[::-1]), "lm/c.fcsv")
    return "sex;file;age\nf;lm/a.fcsv;2,5\nm;lm\\b.mrk.json;1\nf;lm/c.fcsv;7\n"


def test_a_table_names_the_files_beside_their_times(read, write, study, tmp_path):
    series = pickle.loads(pickle.dumps(read(study)))
    assert_array_equal(series.times, [2.5, 1, 7])
    assert_array_equal(series.points, SKULLS)
    assert series.locate(1, 2) == "line 3 (b.mrk.json), landmark 'lambda'"
    write(replace(series, points=SKULLS + 1))
    assert pd.read_csv(tmp_path / "out.csv")["sex"].tolist() == ["f", "m", "f"]
    assert_array_equal(read_landmarks(tmp_path / "out.csv").points, SKULLS + 1)
    with pytest.raises(ValueError, match=r"one specimen.*write \.csv"):
        write(series, "out.fcsv")
    with pytest.raises(ValueError, match="an input file"):
        write(series, "lm/a.fcsv")


def test_specimens_that_may_not_correspond_are_named(read, save, study):
    with pytest.raises(
        ValueError, match=r"line 4, column 'file': 'lm/d\.fcsv' is not found"
    ):
        read(study.replace("c.fcsv", "d.fcsv"))
    save(fcsv(SKULLS[2, :3]), "lm/c.fcsv")
    with pytest.raises(ValueError, match=r"c\.fcsv: there are 3 landmarks.*have 4"):
        read(study)
    save(fcsv(SKULLS[2], labels=[*LABELS[1:], "new"]), "lm/c.fcsv")
    with pytest.warns(UserWarning, match=r"c\.fcsv: its labels come in another order"):
        read(study)
