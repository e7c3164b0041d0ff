"""DeepLabCut and Lightning Pose: CSV files, and pandas' HDF5 files read without pandas.

pandas would unpickle the names of the columns, and so run whatever the file told it to.
"""

import io
import pickle
import pickletools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located
from geomstats_splines.io._formats import hdf5
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import FILLED, Edit, LandmarkSeries, Template
from geomstats_splines.io._tables.columns import Columns, paired
from geomstats_splines.io._tables.header import header_cells, spread
from geomstats_splines.io._tables.sheet import TableLayout, first_rows
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import Text, delimiter_of

_IMAGES = "the rows are training labels, with no times; give the predictions for a video"


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the body parts and their likelihoods. Times are the numbers of the frames."""
    rows = [text.find(level) for level in ("individuals", "bodyparts", "coords")]
    if rows[1] is None or (last := rows[2]) is None:
        return None
    options.allow(text.path, "a DeepLabCut table", *set(FOR_TABLES) - {"time"})
    delimiter = delimiter_of(text.head[last])
    lines = ["" if index is None else text.head[index] for index in rows]
    *above, roles = (header_cells(text, last, line, delimiter) for line in lines)
    labels = list(zip(*(spread(row, len(roles)) for row in above), roles, strict=True))
    header = ["frame"] + [" ".join(filter(None, label)) for label in labels[1:]]
    with located(text.place(last)):
        layout = TableLayout(header, paired(0, labels), delimiter, last + 1)
    for line, row in first_rows(text, layout)[:1]:
        if any(cell.lower().endswith((".png", ".jpg", ".jpeg")) for cell in row[:3]):
            raise text.error(line - 1, _IMAGES)
    source = read_table(text, layout, options, program="DeepLabCut", counts_frames=True)
    return source.series()


@dataclass(frozen=True, eq=False)
class DeepLabCutSource(Template):
    """A pandas table as it was read. A block is a dataset, or one field of it."""

    key: str
    blocks: list[tuple[str, str | None]]
    columns: Columns
    whole_numbers: bool

    suffixes = hdf5.SUFFIXES

    def check(self) -> None:
        """Refuse to round a fit to whole pixels."""
        super().check()
        if self.whole_numbers:
            raise ValueError(f"{self.files[0]}: it holds only whole numbers; write .csv")

    def write(self, path: Path, edit: Edit) -> None:
        """Change the coordinates, and the likelihoods of filled points."""
        with hdf5.copied(self.files[0], path) as file:
            stored, blocks = _load(file[self.key], self.blocks)
            values, changed = np.hstack(blocks, dtype=float), edit.changed[..., None]
            places = np.array(self.columns.coordinates)
            values[:, places] = np.where(changed, edit.series.points, values[:, places])
            if scores := list(self.columns.confidence):
                values[:, scores] = np.where(edit.filled, FILLED, values[:, scores])
            for block in blocks:
                block[...], values = np.hsplit(values, [block.shape[1]])
            for name, array in stored.items():
                file[self.key][name][...] = array


def _load(group: Any, blocks: list[Any]) -> tuple[dict[str, Array], list[Array]]:
    stored = {name: hdf5.load(group, name) for name in dict(blocks)}
    return stored, [stored[name][field or ...] for name, field in blocks]


def read_hdf5(file: Any, path: Path, options: ReadOptions) -> LandmarkSeries | None:
    """Read the same from a pandas table, in either of its two layouts."""
    keys = [k for k in file if not hdf5.is_link(file, k) and "pandas_type" in file[k].attrs]
    if not keys:
        return None
    options.allow(path, "a DeepLabCut file", "landmarks")
    key, *others = sorted(keys, key=lambda key: key != "df_with_missing")
    times, found = (_appendable if "table" in file[key] else _fixed)(file[key])
    if times is None or times.dtype.kind not in "iuf":
        raise ValueError(f"{path}: {_IMAGES}")
    labels = [label for names in found.values() for label in names]
    if not all(isinstance(label, tuple) and len(label) > 1 for label in labels):
        raise ValueError(f"{path}: this table lacks DeepLabCut's names; save it as CSV")
    named = [(str(x[-3]) if x[3:] else "", str(x[-2]), str(x[-1])) for x in labels]
    with located(path):
        columns = paired(None, named)
    blocks, places = _load(file[key], [*found])[1], np.array(columns.coordinates)
    values = np.hstack(blocks, dtype=float).reshape(len(times), len(labels))
    whole = np.concatenate([[b.dtype.kind != "f"] * b.shape[1] for b in blocks])
    unused = {label[2] for c, label in enumerate(named) if c not in columns.used}
    source = DeepLabCutSource(
        *((path.resolve(),), times.copy(), columns.names, key, [*found], columns),
        whole_numbers=bool(whole[places].any()),
        program="DeepLabCut",
        owners=columns.owners,
        numbered=times.dtype.kind != "f",
        others=(*sorted(unused), *others),
    )
    scores = values[:, list(columns.confidence)] if columns.confidence else None
    return LandmarkSeries(times, values[:, places], columns.names, None, source, scores)


def _appendable(group: Any) -> tuple[Array | None, dict[Any, list[Any]]]:
    """Return the index, and the labels of the columns of each numeric block."""
    rows, found = hdf5.load(group, "table"), {}
    for name in rows.dtype.names:
        if name.startswith("values_block") and rows[name].dtype.kind in "iuf":
            pickled = bytes(group["table"].attrs[f"{name}_kind"])
            found["table", name] = _DataOnly.read(pickled)
    images = group.attrs["table_type"] == b"appendable_multiframe"
    return None if images else rows["index"], found


def _fixed(group: Any) -> tuple[Array | None, dict[Any, list[Any]]]:
    found: dict[Any, list[Any]] = {}
    for stem in (f"block{index}" for index in range(int(group.attrs["nblocks"]))):
        if hdf5.load(group, f"{stem}_values").dtype.kind in "iuf":
            levels = []
            for level in range(int(group.attrs.get(f"{stem}_items_nlevels", 0))):
                names = hdf5.words(group, f"{stem}_items_level{level}")
                codes = hdf5.load(group, f"{stem}_items_label{level}")
                levels.append([names[code] for code in codes])
            found[f"{stem}_values", None] = [*zip(*levels, strict=True)] or [None]
    return hdf5.load(group, "axis1") if "axis1" in group else None, found


class _DataOnly(pickle.Unpickler):
    """Builds lists, tuples, strings and numbers. It cannot reach a class or a function."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(
            "its names are pickled objects, which are never loaded"
        )

    @classmethod
    def read(cls, data: bytes) -> Any:
        for code, index, _ in pickletools.genops(data):
            if "PUT" in code.name and int(index or 0) > len(data):  # It sizes an array.
                raise pickle.UnpicklingError("its names refer to more than they hold")
        return cls(io.BytesIO(data), encoding="utf-8").load()
