"""The predictions of DeepLabCut and Lightning Pose, in CSV and in HDF5.

Both hold a pandas table with a row for each frame. Its columns are named on several
levels: scorer, individuals (if there are several), bodyparts, and coords, which are x, y
and likelihood. Files of training labels have a row for each image and no times, and are
refused.

The HDF5 files are read without pandas. It would unpickle the names of the columns, and so
run whatever the file told it to. Here they are read as plain lists and strings, and a file
whose pickle names any class or function is refused.
"""

import io
import pickle
import pickletools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._formats import hdf5
from geomstats_splines.io._options import ReadOptions, table_options_except
from geomstats_splines.io._series import FILLED_CONFIDENCE, Edit, LandmarkSeries, Template
from geomstats_splines.io._tables.columns import Columns, Label, columns_from_labels
from geomstats_splines.io._tables.header import fill_merged_cells, header_cells
from geomstats_splines.io._tables.sheet import TableLayout, first_rows
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import Text, delimiter_of

_TRAINING_LABELS = (
    "the rows are training labels, with no times; give the predictions for a video"
)
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg")
_IMAGE_PATH_CELLS = 3
"""Training labels start each row with an image's path, which may take three cells."""
_USUAL_KEY = "df_with_missing"
"""The name under which DeepLabCut stores its table in HDF5."""

_Block = tuple[str, str | None]
"""Where some columns of a pandas table are: a dataset, and perhaps one field of it."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the body parts and their likelihoods. Times are the numbers of the frames."""
    parts_line = text.find("bodyparts")
    last_line = text.find("coords")
    if parts_line is None or last_line is None:
        return None
    options.allow_only(text.path, "a DeepLabCut table", *table_options_except("time"))
    delimiter = delimiter_of(text.head[last_line])

    def cells_of(index: int | None) -> list[str]:
        line = "" if index is None else text.head[index]
        return header_cells(text, last_line, line, delimiter)

    roles = cells_of(last_line)
    owners = fill_merged_cells(cells_of(text.find("individuals")), len(roles))
    parts = fill_merged_cells(cells_of(parts_line), len(roles))
    labels = list(zip(owners, parts, roles, strict=True))
    header = ["frame"] + [" ".join(filter(None, label)) for label in labels[1:]]
    with prefix_errors(text.place(last_line)):
        columns = columns_from_labels(0, labels)
    layout = TableLayout(header, columns, delimiter, start=last_line + 1)

    sample = first_rows(text, layout)
    if sample:
        line, row = sample[0]
        if any(cell.lower().endswith(_IMAGE_SUFFIXES) for cell in row[:_IMAGE_PATH_CELLS]):
            raise text.error(line - 1, _TRAINING_LABELS)
    source = read_table(text, layout, options, program="DeepLabCut", counts_frames=True)
    return source.series()


@dataclass(frozen=True, eq=False)
class DeepLabCutSource(Template):
    """A pandas table in HDF5, as it was read.

    Attributes
    ----------
    key : str
        The table's group in the file.
    blocks : list of (str, str or None)
        The datasets, or fields of datasets, that side by side make its numeric columns.
    columns : Columns
        The meaning of those columns.
    whole_numbers : bool
        Whether any coordinates are stored as integers.
    """

    key: str
    blocks: list[_Block]
    columns: Columns
    whole_numbers: bool

    suffixes = hdf5.SUFFIXES

    def check(self) -> None:
        """Refuse to round a fit to whole pixels."""
        super().check()
        if self.whole_numbers:
            raise ValueError(f"{self.files[0]}: it holds only whole numbers; write .csv")

    def write(self, path: Path, edit: Edit) -> None:
        """Change the coordinates, and the likelihoods of filled-in points."""
        with hdf5.open_copy(self.files[0], path) as file:
            datasets, blocks = _load_blocks(file[self.key], self.blocks)
            values = np.hstack(blocks, dtype=float)
            coordinates = np.array(self.columns.coordinates)
            values[:, coordinates] = np.where(
                edit.changed[..., None], edit.series.points, values[:, coordinates]
            )
            scores = list(self.columns.confidence)
            if scores:
                values[:, scores] = np.where(
                    edit.filled, FILLED_CONFIDENCE, values[:, scores]
                )

            start = 0
            for block in blocks:  # Each is a view of its dataset.
                stop = start + block.shape[1]
                block[...] = values[:, start:stop]
                start = stop
            for name, dataset in datasets.items():
                file[self.key][name][...] = dataset


def _load_blocks(group: Any, blocks: list[_Block]) -> tuple[dict[str, Array], list[Array]]:
    """Return the datasets by their names, and a view of them for each block."""
    datasets = {name: hdf5.load(group, name) for name in dict(blocks)}
    views = [datasets[name][field] if field else datasets[name] for name, field in blocks]
    return datasets, views


def read_hdf5(file: Any, path: Path, options: ReadOptions) -> LandmarkSeries | None:
    """Read a pandas table, in either of the formats that pandas calls table and fixed."""
    keys = [k for k in file if not hdf5.is_link(file, k) and "pandas_type" in file[k].attrs]
    if not keys:
        return None
    options.allow_only(path, "a DeepLabCut file", "landmarks")
    key = _USUAL_KEY if _USUAL_KEY in keys else keys[0]
    group = file[key]
    describe = _describe_table_format if "table" in group else _describe_fixed_format
    times, names_by_block = describe(group)
    if times is None or times.dtype.kind not in "iuf":
        raise ValueError(f"{path}: {_TRAINING_LABELS}")

    names = [name for block_names in names_by_block.values() for name in block_names]
    if not all(isinstance(name, tuple) and len(name) > 1 for name in names):
        raise ValueError(f"{path}: this table lacks DeepLabCut's names; save it as CSV")
    labels = [_as_label(name) for name in names]
    with prefix_errors(path):
        columns = columns_from_labels(None, labels)

    _, blocks = _load_blocks(group, list(names_by_block))
    values = np.hstack(blocks, dtype=float).reshape(len(times), len(labels))
    coordinates = np.array(columns.coordinates)
    holds_integers = np.repeat(
        [block.dtype.kind != "f" for block in blocks], [block.shape[1] for block in blocks]
    )
    used = columns.used
    other_roles = {role for column, (_, _, role) in enumerate(labels) if column not in used}
    other_tables = [other for other in keys if other != key]
    source = DeepLabCutSource(
        files=(path.resolve(),),
        times=times.copy(),
        names=columns.names,
        key=key,
        blocks=list(names_by_block),
        columns=columns,
        whole_numbers=bool(holds_integers[coordinates].any()),
        program="DeepLabCut",
        owners=columns.owners,
        numbered=times.dtype.kind != "f",
        others=(*sorted(other_roles), *other_tables),
    )
    scores = values[:, list(columns.confidence)] if columns.confidence else None
    return LandmarkSeries(
        times, values[:, coordinates], columns.names, source=source, confidence=scores
    )


def _as_label(levels: tuple[Any, ...]) -> Label:
    """Return the individual, body part and role from the levels of a column's name."""
    *above, part, role = levels
    has_individual = len(above) > 1  # The first level is the scorer.
    return str(above[-1]) if has_individual else "", str(part), str(role)


def _describe_table_format(group: Any) -> tuple[Array | None, dict[_Block, list[Any]]]:
    """Return the index, and the names of the columns in each numeric block.

    The format has one dataset, with a field for each block. The index is None if it has
    several levels, as the paths of training images do.
    """
    rows = hdf5.load(group, "table")
    names_by_block: dict[_Block, list[Any]] = {}
    for field in rows.dtype.names:
        if field.startswith("values_block") and rows[field].dtype.kind in "iuf":
            pickled = bytes(group["table"].attrs[f"{field}_kind"])
            names_by_block["table", field] = _DataOnlyUnpickler.read(pickled)
    has_levels = group.attrs["table_type"] == b"appendable_multiframe"
    return None if has_levels else rows["index"], names_by_block


def _describe_fixed_format(group: Any) -> tuple[Array | None, dict[_Block, list[Any]]]:
    """Return the same for the format that has datasets of their own for each block."""
    names_by_block: dict[_Block, list[Any]] = {}
    for index in range(int(group.attrs["nblocks"])):
        block = f"block{index}"
        if hdf5.load(group, f"{block}_values").dtype.kind not in "iuf":
            continue
        levels = []
        for level in range(int(group.attrs.get(f"{block}_items_nlevels", 0))):
            names = hdf5.load_strings(group, f"{block}_items_level{level}")
            codes = hdf5.load(group, f"{block}_items_label{level}")
            levels.append([names[code] for code in codes])
        # None stands for names without levels, which are not DeepLabCut's.
        names_by_block[f"{block}_values", None] = list(zip(*levels, strict=True)) or [None]
    times = hdf5.load(group, "axis1") if "axis1" in group else None
    return times, names_by_block


class _DataOnlyUnpickler(pickle.Unpickler):
    """Builds lists, tuples, strings and numbers. It cannot reach a class or a function."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(
            "its names are pickled objects, which are never loaded"
        )

    @classmethod
    def read(cls, data: bytes) -> Any:
        """Return what some bytes hold."""
        # PUT stores an object under an index, and the unpickler allocates room up to it.
        # A huge index in a small pickle would exhaust the memory.
        for opcode, argument, _ in pickletools.genops(data):
            if "PUT" in opcode.name and int(argument or 0) > len(data):
                raise pickle.UnpicklingError("its names refer to more than they hold")
        return cls(io.BytesIO(data), encoding="utf-8").load()
