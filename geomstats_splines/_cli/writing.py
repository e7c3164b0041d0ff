"""The command's output and its plot: checked before the fit, and written together."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.messages import tell
from geomstats_splines._cli.models import signal_names
from geomstats_splines._cli.reading import is_track
from geomstats_splines._cli.reporting import show
from geomstats_splines._cli.results import planned, results
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._files import check_destination, staged
from geomstats_splines.io._series import Edit, Quantity
from geomstats_splines.io._units import time_unit
from geomstats_splines.io._writing import check_output, edit_of, holds_more, write_edit

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DPI = 150
_PAGES_IN_A_PICTURE = 6


def check_paths(args: Namespace) -> None:
    """Refuse what can be refused before the file is read."""
    for path in filter(None, (args.output, args.plot)):
        check_destination(path, filter(None, (args.file, args.topology, args.times)))
    for name in ("between", "step", "velocity", "std"):
        if getattr(args, name) and not args.output:
            raise ValueError(f"--{name} changes the output; name one with --output")
    for name in ("velocity", "std"):
        if getattr(args, name) and not holds_more(args.output):
            raise ValueError(
                f"{args.output}: this format has no place for the columns of --{name}; "
                "write .csv, .xlsx or .npz"
            )
    if args.states is not None and args.output and not holds_more(args.output):
        remedy = "write .csv, .xlsx or .npz to have it"
        tell(
            "warning", f"{args.output}: this format has no column for the states; {remedy}"
        )
    if args.plot and args.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"{args.plot}: a plot's name must end in {', '.join(_PICTURES)}")


def check_frames(args: Namespace, individuals: dict[str, LandmarkSeries]) -> None:
    """Refuse, before the fit, an output that cannot hold what the fit will give."""
    if not args.output:
        return
    trials = planned(args, list(individuals.values()))
    edit = _edit(args, trials, ())
    if args.velocity or args.std:
        edit = replace(edit, added=(Quantity("trial", np.zeros(len(edit.frames))),))
    check_output(args.output, edit)


def _edit(
    args: Namespace, parts: Sequence[LandmarkSeries], added: Sequence[Sequence[Quantity]]
) -> Edit:
    return edit_of(args.output, parts, is_track(parts[0]), added, args.step is not None)


def write(args: Namespace, fits: Sequence[IndividualFit]) -> None:
    """Write the fit and its plot. The plot takes its name only once both are written."""
    with ExitStack() as pending:
        if args.plot:
            _draw(pending.enter_context(staged(args.plot)), fits)
        if args.output:
            parts, added = zip(*results(args, fits), strict=True)
            write_edit(args.output, _edit(args, parts, added), verbose=True)
    if args.output:
        show("wrote", args.output)
    if args.plot:
        cut = len(_pages(fits)) > _PAGES_IN_A_PICTURE and args.plot.suffix.lower() != ".pdf"
        show(
            "wrote",
            f"{args.plot}"
            + f" (the first {_PAGES_IN_A_PICTURE} pages; a .pdf has all)" * cut,
        )


def _pages(fits: Sequence[IndividualFit]) -> list[Callable[[], Any]]:
    """Return what draws each page: an individual's summary, its states and its effects."""
    pages: list[Callable[[], Any]] = []
    for fit in fits:
        plots: list[Any] = [_summary, _states] if fit.states else [_summary]
        if fit.subjects and fit.space != "flat":
            plots += [partial(_effect, name) for name in fit.subjects.covariates]
        pages += [partial(_page, fit, plot, titled=len(fits) > 1) for plot in plots]
    return pages


def _page(fit: IndividualFit, plot: Callable[[IndividualFit], Any], titled: bool) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    FigureCanvasAgg(figure := plot(fit))
    if titled:
        for headline in figure.texts[:1]:
            headline.set(text=f"{fit.name}\n{headline.get_text()}", parse_math=False)
    return figure


def _summary(fit: IndividualFit) -> Any:
    from geomstats_splines.plotting import plot_summary
    from geomstats_splines.plotting._signals import signals_page
    from geomstats_splines.plotting._style import name_time_unit

    unit = time_unit(fit.series)
    if fit.space == "flat":
        figure = signals_page(fit.model.models, fit.model.names, None)
        name_time_unit(figure, unit)
        return figure
    return plot_summary(fit.model, *_names_and_bonds(fit), time_unit=unit)


def _names_and_bonds(fit: IndividualFit) -> tuple[Any, Any]:
    if is_track(fit.series):
        return None, None
    if fit.subjects and fit.space == "motion":
        return signal_names(fit.series), None
    return fit.series.names, fit.series.bonds


def _effect(name: str, fit: IndividualFit) -> Any:
    from geomstats_splines.plotting import plot_effect

    return plot_effect(fit.model, name, *_names_and_bonds(fit))


def _states(fit: IndividualFit) -> Any:
    from geomstats_splines.plotting import plot_states

    assert fit.states
    series, shape = fit.series, tuple(fit.states.states_.shape[1:])
    names = signal_names(series) if shape == (series.points[0].size,) else None
    bonds = fit.model.bonds_ if fit.is_bonded else series.bonds
    bonds = bonds if shape == series.points.shape[1:] else None
    return plot_states(fit.states, names, bonds, time_unit=time_unit(series))


def _draw(path: Path, fits: Sequence[IndividualFit]) -> None:
    """Draw the pages: one after another in a PDF, or else side by side."""
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    if len(pages := _pages(fits)) == 1:
        pages[0]().savefig(path, dpi=_DPI)
    elif path.suffix.lower() == ".pdf":
        with PdfPages(path) as document:
            for draw in pages:
                document.savefig(draw(), dpi=_DPI)
    else:
        pictures = []
        for draw in pages[:_PAGES_IN_A_PICTURE]:
            (page := draw()).set_dpi(_DPI)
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
