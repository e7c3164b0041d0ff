"""Formats that we know and do not read, each with the export that we do."""

from pathlib import Path

from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._tables.text import Text, is_text

_MARKERS = "export its markers as C3D or TRC"
_SHEET = "save the sheet as .xlsx or CSV"
_BVH = "a BVH file of joint angles; export the joints' positions as C3D, TRC or CSV"
SLP = "a SLEAP project; in SLEAP choose File, Export Analysis HDF5, or Export Analysis CSV"
_TO_TPS = "convert it to TPS, as R's geomorph does with writeland.tps({}(file), 'out.tps')"
_NTS = f"an NTS file; {_TO_TPS.format('readland.nts')}"
_BY_SUFFIX = {
    ".nts": _NTS,
    ".bvh": _BVH,
    ".slp": SLP,
    ".tak": f"a Motive take; {_MARKERS}",
    ".qtm": f"a Qualisys project; {_MARKERS}",
    ".fbx": f"an FBX scene; {_MARKERS}",
    ".nwb": "an NWB file; give the tracker's own CSV or HDF5 file",
    ".mat": "a MATLAB file; save the points as CSV, with writetable",
    ".xls": f"a workbook of Excel 2003; {_SHEET}",
    ".xlsb": f"a binary workbook; {_SHEET}",
    ".ods": f"an OpenDocument workbook; {_SHEET}",
    ".numbers": f"a Numbers workbook; {_SHEET}",
    ".bag": "a ROS bag; export the poses in TUM's format",
    ".gpx": "a GPX track; export it as CSV with time, latitude and longitude",
} | dict.fromkeys((".pickle", ".pkl"), "a pickle; give the tracker's CSV or HDF5 file")
_BY_FIRST_CELL = {
    "HIERARCHY": _BVH,
    r"1\s+\d+(?:[LBE]\s+\d+[LBE]?\s+[01]|\s+\d+[LBE]?\s+[01]\s.*dim\s*=\s*\d)": _NTS,
    r"\[individuals\]": f"a Morphologika file; {_TO_TPS.format('read.morphologika')}",
    r"Format Version\W+[\d.,]+\W+Take Name": f"a CSV export of Motive; {_MARKERS}",
}


def refusal(path: Path, what: str) -> ValueError:
    """Make the error for a format that is not read."""
    return ValueError(f"{path}: this is {what.replace('; ', ', which is not read; ', 1)}")


def refuse_file(path: Path, head: bytes) -> None:
    """Refuse a file whose extension or first bytes name such a format."""
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise refusal(path, f"a workbook of Excel 2003, or one with a password; {_SHEET}")
    suffix = suffix_of(path)  # Many programs give the name .xls to a table.
    if suffix in _BY_SUFFIX and not (suffix == ".xls" and is_text(head)):
        raise refusal(path, _BY_SUFFIX[suffix])


def refuse_text(text: Text) -> None:
    """Refuse a text whose first lines name such a format."""
    for cell, what in _BY_FIRST_CELL.items():
        if text.find(cell) is not None:
            raise refusal(text.path, what)
