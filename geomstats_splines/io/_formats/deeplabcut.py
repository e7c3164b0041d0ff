"""The CSV files of DeepLabCut and Lightning Pose."""

from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import paired
from geomstats_splines.io._tables.header import header_cells, on_line, spread
from geomstats_splines.io._tables.sheet import Layout, first_rows
from geomstats_splines.io._tables.table import as_series, read_table
from geomstats_splines.io._tables.text import Text, delimiter_of

IMAGES = (
    "the rows are single images, as in a set of training labels, and have no times; give "
    "the predictions for a video"
)


def recognises(text: Text) -> bool:
    """Tell whether a text has DeepLabCut's rows of names."""
    return None not in (text.find("bodyparts"), text.find("coords"))


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the body parts and their likelihoods. Times are the numbers of the frames."""
    options.allow(text.path, "a DeepLabCut table", *set(FOR_TABLES) - {"time"})
    last = text.find("coords") or 0
    delimiter = delimiter_of(text.head[last])
    roles = header_cells(text, last, text.head[last], delimiter)
    owners, names = (
        [] if index is None else header_cells(text, index, text.head[index], delimiter)
        for index in (text.find("individuals"), text.find("bodyparts"))
    )
    labels = list(
        zip(*(spread(row, len(roles)) for row in (owners, names)), roles, strict=True)
    )
    with on_line(text, last):
        columns = paired(0, labels)
    header = ["frame"] + [" ".join(filter(None, label)) for label in labels[1:]]
    layout = Layout(header, columns, delimiter, last + 1)
    for line, row in first_rows(text, layout):
        if any(cell.lower().endswith((".png", ".jpg", ".jpeg")) for cell in row[:3]):
            raise text.error(line - 1, IMAGES)
        break
    return as_series(
        *read_table(text, layout, options, program="DeepLabCut", counts_frames=True)
    )
