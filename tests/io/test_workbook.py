"""Excel workbooks."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines.io import LandmarkSeries, read_landmarks, write_landmarks

openpyxl = pytest.importorskip("openpyxl")

DAYS = [datetime.datetime(2024, 1, day) for day in (1, 3)]


@pytest.fixture(autouse=True)
def book(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    book.active.append(["Notes on the trial"])
    sheet = book.create_sheet("walk")
    sheet.append([None, "hip", None, "toe", None])
    sheet.merge_cells("B1:C1")
    sheet.append(["date", "x", "y", "x", "y", "code", "sum"])
    sheet.append([DAYS[0], 1, 2.5, "3.25", 4, "007", "=B3+C3"])
    sheet.append([])
    sheet.append([DAYS[1], 5, 6, None, None, True])
    sheet["B3"].number_format = "0.00"
    book.save("in.xlsx")
    return book


def test_copy_changes_only_the_fitted_cells():
    series = read_landmarks("in.xlsx")
    assert_array_equal(series.times, np.array(DAYS, "M8[s]"))
    assert_array_equal(series.points.ravel(), [1, 2.5, 3.25, 4, 5, 6, np.nan, np.nan])
    assert series.locate(1, 1) == "row 5, columns 'toe x', 'toe y'"
    write_landmarks("out.xlsx", replace(series, points=np.full((2, 2, 2), 0.5)))
    copy = openpyxl.load_workbook("out.xlsx")
    assert copy.sheetnames == ["Sheet", "walk"]
    assert list(copy["walk"].values)[2] == (DAYS[0], 0.5, 0.5, 0.5, 0.5, "007", "=B3+C3")
    assert copy["walk"]["B3"].number_format == "0.00"


def test_new_frames_get_new_rows():
    series = read_landmarks("in.xlsx")
    times = np.arange("2024-01-01", "2024-01-04", dtype="M8[D]")
    write_landmarks("out.xlsx", replace(series, times=times, points=np.ones((3, 2, 2))))
    table = pd.read_excel("out.xlsx", "walk", header=1, dtype={"code": object})
    assert_array_equal(table["date"], times)
    assert table["code"].dropna().tolist() == ["007", True]


def test_text_stays_text(read):
    table = read("t,=a_x,=a_y,note\n0.5,1,2,=1+1\n1750000000000000001,3,4,007\n")
    plain = LandmarkSeries([0.5, 1], table.points, table.names)
    for series in (table, plain):
        write_landmarks("out.xlsx", series)
        sheet = openpyxl.load_workbook("out.xlsx").active
        assert not [cell for row in sheet for cell in row if cell.data_type == "f"]
        assert (sheet["A2"].value, sheet["B1"].value) == (0.5, "=a_x")
        again = read_landmarks("out.xlsx")
        assert again.names == ("=a",)
        assert_allclose(again.points, table.points)


def test_errors_name_the_row_or_the_sheets(book):
    with pytest.raises(ValueError, match="no sheet 'run' among 'Sheet', 'walk'"):
        read_landmarks("in.xlsx", sheet="run")
    with pytest.warns(UserWarning, match="'sheet Sheet' cannot be carried"):
        write_landmarks("out.csv", read_landmarks("in.xlsx"))
    book["walk"]["C5"] = "#DIV/0!"
    book.save("in.xlsx")
    with pytest.raises(
        ValueError, match="row 5, column 'hip y': '#DIV/0!' is not a number"
    ):
        read_landmarks("in.xlsx")
