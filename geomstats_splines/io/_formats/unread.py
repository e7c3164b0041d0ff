"""Formats that are recognised but not read. The error names each, and how to convert it."""

from pathlib import Path
from typing import NamedTuple

from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._tables.text import Text, is_text


class UnreadFormat(NamedTuple):
    """What a file is, and how its owner can get one that we read."""

    description: str
    remedy: str


_EXPORT_MARKERS = "export its markers as C3D or TRC"
_SAVE_SHEET = "save the sheet as .xlsx or CSV"
_CONVERT_TO_TPS = (
    "convert it to TPS, as R's geomorph does with writeland.tps({}(file), 'out.tps')"
)

SLEAP_PROJECT = UnreadFormat(
    "a SLEAP project", "in SLEAP choose File, Export Analysis HDF5, or Export Analysis CSV"
)
_BVH = UnreadFormat(
    "a BVH file of joint angles", "export the joints' positions as C3D, TRC or CSV"
)
_NTS = UnreadFormat("an NTS file", _CONVERT_TO_TPS.format("readland.nts"))
_MORPHOLOGIKA = UnreadFormat(
    "a Morphologika file", _CONVERT_TO_TPS.format("read.morphologika")
)
_MOTIVE_CSV = UnreadFormat("a CSV export of Motive", _EXPORT_MARKERS)
_PICKLE = UnreadFormat("a pickle", "give the tracker's CSV or HDF5 file")
_OLE_WORKBOOK = UnreadFormat(
    "a workbook of Excel 2003, or one with a password", _SAVE_SHEET
)

_BY_SUFFIX = {
    ".nts": _NTS,
    ".bvh": _BVH,
    ".slp": SLEAP_PROJECT,
    ".tak": UnreadFormat("a Motive take", _EXPORT_MARKERS),
    ".qtm": UnreadFormat("a Qualisys project", _EXPORT_MARKERS),
    ".fbx": UnreadFormat("an FBX scene", _EXPORT_MARKERS),
    ".nwb": UnreadFormat("an NWB file", "give the tracker's own CSV or HDF5 file"),
    ".mat": UnreadFormat("a MATLAB file", "save the points as CSV, with writetable"),
    ".xls": UnreadFormat("a workbook of Excel 2003", _SAVE_SHEET),
    ".xlsb": UnreadFormat("a binary workbook", _SAVE_SHEET),
    ".ods": UnreadFormat("an OpenDocument workbook", _SAVE_SHEET),
    ".numbers": UnreadFormat("a Numbers workbook", _SAVE_SHEET),
    ".bag": UnreadFormat("a ROS bag", "export the poses in TUM's format"),
    ".gpx": UnreadFormat(
        "a GPX track", "export it as CSV with time, latitude and longitude"
    ),
    ".pickle": _PICKLE,
    ".pkl": _PICKLE,
}

# An NTS file starts with the matrix type 1, its rows, its columns, and 0 or 1 for missing
# values. Four such numbers could be data, so a letter must say where the labels are, as
# in "1 10L 30 0", or the dimension must follow, as in "1 10 30 0 dim=3".
_NTS_WITH_LABELS = r"1\s+\d+[LBE]\s+\d+[LBE]?\s+[01]"
_NTS_WITH_DIMENSION = r"1\s+\d+\s+\d+[LBE]?\s+[01]\s.*dim\s*=\s*\d"
_BY_START_OF_LINE = {
    "HIERARCHY": _BVH,
    f"{_NTS_WITH_LABELS}|{_NTS_WITH_DIMENSION}": _NTS,
    r"\[individuals\]": _MORPHOLOGIKA,
    r"Format Version\W+[\d.,]+\W+Take Name": _MOTIVE_CSV,
}

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
"""The first bytes of Microsoft's compound files, which hold old and encrypted workbooks."""


def refusal(path: Path, unread: UnreadFormat) -> ValueError:
    """Make the error for a format that is not read."""
    return ValueError(
        f"{path}: this is {unread.description}, which is not read; {unread.remedy}"
    )


def refuse_file(path: Path, head: bytes) -> None:
    """Refuse a file whose extension or first bytes name such a format."""
    if head.startswith(_OLE_SIGNATURE):
        raise refusal(path, _OLE_WORKBOOK)
    suffix = suffix_of(path)
    if suffix == ".xls" and is_text(head):  # Many programs give this name to plain text.
        return
    if suffix in _BY_SUFFIX:
        raise refusal(path, _BY_SUFFIX[suffix])


def refuse_text(text: Text) -> None:
    """Refuse a text whose first lines name such a format."""
    for pattern, unread in _BY_START_OF_LINE.items():
        if text.find(pattern) is not None:
            raise refusal(text.path, unread)
