"""The command's output and its plot: checked before the fit, and written together."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._base.limits import check_size
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.reading import is_track
from geomstats_splines._cli.reporting import show
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._between import times_between
from geomstats_splines.io._output import check_destination, staged
from geomstats_splines.io._writing import check_output, write_parts

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DPI = 150
_PAGES_IN_A_PICTURE = 6


def check_paths(args: Namespace) -> None:
    """Refuse what can be refused before the file is read."""
    for path in filter(None, (args.output, args.plot)):
        check_destination(path, filter(None, (args.file, args.topology, args.times)))
    if args.between and not args.output:
        raise ValueError("--between adds frames to the output; name one with --output")
    if args.plot and args.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"{args.plot}: a plot's name must end in {', '.join(_PICTURES)}")


def check_frames(args: Namespace, individuals: dict[str, LandmarkSeries]) -> None:
    """Refuse, before the fit, an output that cannot hold what the fit will give."""
    if not args.output:
        return
    trials = [
        replace(each, points=np.nan_to_num(each.points)) for each in individuals.values()
    ]
    if args.between:
        n_new = sum(args.between * (len(np.unique(each.times)) - 1) for each in trials)
        check_size(n_new, trials[0].points[0].size, "new frames", "Lower --between.")
        for index, each in enumerate(trials):
            times = np.concatenate(times_between(each.times, args.between))
            points = np.broadcast_to(each.points[0], (len(times), *each.points.shape[1:]))
            trials[index] = replace(each, times=times, points=points)
    check_output(args.output, trials, is_track(trials[0]))


def write(args: Namespace, fits: Sequence[IndividualFit]) -> None:
    """Write the fit and its plot. The plot takes its name only once both are written."""
    with ExitStack() as pending:
        if args.plot:
            _draw(pending.enter_context(staged(args.plot)), fits)
        if args.output:
            results = [fit.result(args.between) for fit in fits]
            write_parts(args.output, results, is_track(fits[0].series), verbose=True)
    if args.output:
        show("wrote", args.output)
    if args.plot:
        cut = len(fits) > _PAGES_IN_A_PICTURE and args.plot.suffix.lower() != ".pdf"
        show(
            "wrote",
            f"{args.plot}" + f" (the first {_PAGES_IN_A_PICTURE}; a .pdf has all)" * cut,
        )


def _page(fit: IndividualFit, titled: bool) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from geomstats_splines.plotting import plot_summary

    series = fit.series
    named: Any = () if is_track(series) else (series.names, series.bonds)
    if fit.subjects and fit.space == "motion":
        named = (
            [
                f"{n}, {axis}"
                for n in series.names
                for axis in "xyz"[: series.points.shape[2]]
            ],
        )
    figure = plot_summary(fit.model, *named)
    FigureCanvasAgg(figure)
    if titled:
        for headline in figure.texts[:1]:
            headline.set(text=f"{fit.name}\n{headline.get_text()}", parse_math=False)
    return figure


def _draw(path: Path, fits: Sequence[IndividualFit]) -> None:
    """Draw a page for each individual: one after another in a PDF, or else side by side."""
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    if len(fits) == 1:
        _page(fits[0], titled=False).savefig(path, dpi=_DPI)
    elif path.suffix.lower() == ".pdf":
        with PdfPages(path) as document:
            for fit in fits:
                document.savefig(_page(fit, titled=True), dpi=_DPI)
    else:
        pictures = []
        for fit in fits[:_PAGES_IN_A_PICTURE]:
            (page := _page(fit, titled=True)).set_dpi(_DPI)
            page.canvas.draw()
            pictures.append(np.array(page.canvas.buffer_rgba()))
        height, width, _ = np.max([picture.shape for picture in pictures], axis=0)
        n_rows = 1 if len(pictures) <= 3 else 2
        n_columns = -(-len(pictures) // n_rows)
        sheet = Figure(figsize=(n_columns * width / _DPI, n_rows * height / _DPI), dpi=_DPI)
        for index, picture in enumerate(pictures):
            row, column = divmod(index, n_columns)
            sheet.figimage(picture, column * width, (n_rows - row) * height - len(picture))
        sheet.savefig(path, dpi=_DPI)
