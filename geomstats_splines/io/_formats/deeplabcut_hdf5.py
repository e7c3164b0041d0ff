"""The HDF5 files of DeepLabCut and Lightning Pose: pandas tables, read without pandas.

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
from geomstats_splines.io._formats import hdf5
from geomstats_splines.io._formats.deeplabcut import IMAGES
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Template
from geomstats_splines.io._tables.columns import Columns, paired

_Block = tuple[str, str | None]
"""A dataset of the table's group, and the field of it that holds the numbers if any."""


@dataclass(frozen=True, eq=False)
class FrameSource(Template):
    """A pandas table as it was read: its key, its blocks and their columns."""

    key: str
    blocks: list[_Block]
    columns: Columns
    whole_numbers: bool

    suffixes = hdf5.SUFFIXES

    def check(self, edit: Edit) -> None:
        """Refuse to round a fit to whole pixels."""
        super().check(edit)
        if self.whole_numbers:
            raise ValueError(
                f"{self.files[0]}: this file holds only whole numbers; write .csv"
            )

    def write(self, path: Path, edit: Edit) -> None:
        """Change the coordinates, block by block."""
        columns, first = np.array(self.columns.coordinates), 0
        with hdf5.copied(self.files[0], path) as file:
            for name, field in self.blocks:
                stored = file[self.key][name][()]
                block = stored[field] if field else stored
                for k, axis in np.argwhere(
                    (columns >= first) & (columns < first + block.shape[1])
                ):
                    new, where = edit.series.points[:, k, axis], edit.changed[:, k]
                    block[where, columns[k, axis] - first] = new[where]
                file[self.key][name][...] = stored
                first += block.shape[1]


class _DataOnly(pickle.Unpickler):
    """Builds lists, tuples, strings and numbers. It cannot reach a class or a function."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError


def _plain_data(pickled: Any, path: Path) -> Any:
    data = bytes(pickled)
    try:
        for code, index, _ in pickletools.genops(data):
            if "PUT" in code.name and int(index or 0) > len(
                data
            ):  # It would size an array.
                raise pickle.UnpicklingError
        return _DataOnly(io.BytesIO(data), encoding="utf-8").load()
    except pickle.UnpicklingError:
        raise ValueError(
            f"{path}: the names of the columns are pickled objects, which are never "
            "loaded; give the tracker's CSV file"
        ) from None


def _tables(file: Any) -> list[str]:
    return [key for key, each in hdf5.members(file).items() if "pandas_type" in each.attrs]


def recognises(file: Any) -> bool:
    """Tell whether an open HDF5 file holds a pandas table."""
    return bool(_tables(file))


def read(file: Any, path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the body parts and their likelihoods, from either of pandas' two layouts."""
    options.allow(path, "a DeepLabCut file", "landmarks")
    key, *others = sorted(_tables(file), key=lambda key: key != "df_with_missing")
    layout = _appendable if "table" in file[key] else _fixed
    times, blocks, arrays, labels = layout(file[key], path)
    if times is None or times.dtype.kind not in "iuf":
        raise ValueError(f"{path}: {IMAGES}")
    if not all(isinstance(label, tuple) and len(label) > 1 for label in labels):
        raise ValueError(
            f"{path}: this pandas table lacks DeepLabCut's levels of names; save it as CSV"
        )
    named = [(x[-3] if len(x) > 3 else "", x[-2], x[-1]) for x in labels]
    try:
        columns = paired(-1, [(str(a), str(b), str(c)) for a, b, c in named])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    values = np.hstack(arrays, dtype=float).reshape(len(times), len(labels))
    whole = np.concatenate([[a.dtype.kind != "f"] * a.shape[1] for a in arrays])
    unused = {label[2] for c, label in enumerate(named) if c not in columns.used}
    source = FrameSource(
        *((path.resolve(),), times.copy(), columns.names, key, blocks, columns),
        whole_numbers=bool(whole[np.array(columns.coordinates)].any()),
        program="DeepLabCut",
        owners=columns.owners,
        numbered=times.dtype.kind != "f",
        others=(*sorted(map(str, unused)), *others),
    )
    scores = values[:, list(columns.confidence)] if columns.confidence else None
    points = values[:, np.array(columns.coordinates)]
    return LandmarkSeries(times, points, columns.names, None, source, scores)


_Content = tuple[Array | None, list[_Block], list[Array], list[Any]]
"""The index, the numeric blocks, their values, and the label of each of their columns."""


def _appendable(group: Any, path: Path) -> _Content:
    table = hdf5.dataset(group, "table", path)
    rows = table[()]
    fields = [name for name in rows.dtype.names if name.startswith("values_block")]
    fields = [name for name in fields if rows[name].dtype.kind in "iuf"]
    labels = [x for name in fields for x in _plain_data(table.attrs[f"{name}_kind"], path)]
    times = None if group.attrs["table_type"] == b"appendable_multiframe" else rows["index"]
    return times, [("table", name) for name in fields], [rows[n] for n in fields], labels


def _fixed(group: Any, path: Path) -> _Content:
    blocks: list[_Block] = []
    arrays: list[Array] = []
    labels: list[Any] = []
    for index in range(int(group.attrs["nblocks"])):
        stem = f"block{index}"
        if (values := hdf5.dataset(group, f"{stem}_values", path)).dtype.kind in "iuf":
            levels = []
            for level in range(int(group.attrs.get(f"{stem}_items_nlevels", 0))):
                names = hdf5.words(group, f"{stem}_items_level{level}", path)
                codes = hdf5.dataset(group, f"{stem}_items_label{level}", path)[()]
                levels.append([names[code] for code in codes])
            blocks.append((f"{stem}_values", None))
            arrays.append(values[()])
            labels += zip(*levels, strict=True) if levels else [None]
    times = hdf5.dataset(group, "axis1", path)[()] if "axis1" in group else None
    return times, blocks, arrays, labels
