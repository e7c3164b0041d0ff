"""The command's output and its plot: checked before the fit, and written together.

A plot has a page for each individual's summary, its states, and each covariate's effect. A
PDF holds all pages, and any other picture the first six side by side. Matplotlib is
imported only if a plot is asked for.
"""

import math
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
from geomstats_splines._cli.plan import is_track
from geomstats_splines._cli.reporting import show
from geomstats_splines._cli.results import placeholder_results, results
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._files import check_destination, staged
from geomstats_splines.io._series import Edit, Quantity
from geomstats_splines.io._units import time_unit
from geomstats_splines.io._writing import (
    can_hold_quantities,
    check_output,
    make_edit,
    write_edit,
)

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DPI = 150

_MAX_PAGES_IN_A_ROW = 3
_MAX_PAGES_IN_A_PICTURE = 2 * _MAX_PAGES_IN_A_ROW


def check_paths(args: Namespace) -> None:
    """Refuse what can be refused before the file is read."""
    inputs = [path for path in (args.file, args.topology, args.times) if path]
    for path in args.output, args.plot:
        if path:
            check_destination(path, inputs)
    for name in ("between", "step", "velocity", "std"):
        if getattr(args, name) and not args.output:
            raise ValueError(f"--{name} changes the output; name one with --output")
    for name in ("velocity", "std"):
        if getattr(args, name) and not can_hold_quantities(args.output):
            raise ValueError(
                f"{args.output}: this format has no place for the columns of --{name}; "
                "write .csv, .xlsx or .npz"
            )
    if args.states is not None and args.output and not can_hold_quantities(args.output):
        remedy = "write .csv, .xlsx or .npz to have it"
        tell(
            "warning", f"{args.output}: this format has no column for the states; {remedy}"
        )
    if args.plot and args.plot.suffix.lower() not in _PLOT_SUFFIXES:
        suffixes = ", ".join(_PLOT_SUFFIXES)
        raise ValueError(f"{args.plot}: a plot's name must end in {suffixes}")


def check_format(args: Namespace, individuals: dict[str, LandmarkSeries]) -> None:
    """Refuse, before the fit, an output that cannot hold what the fit will give."""
    if not args.output:
        return
    placeholders = placeholder_results(args, list(individuals.values()))
    edit = _edit(args, placeholders, ())
    if args.velocity or args.std:
        edit = replace(edit, added=(Quantity("trial", np.zeros(len(edit.frames))),))
    check_output(args.output, edit)


def _edit(
    args: Namespace, parts: Sequence[LandmarkSeries], added: Sequence[Sequence[Quantity]]
) -> Edit:
    """Return what is to be written: the series, with the columns added to each."""
    return make_edit(args.output, parts, is_track(parts[0]), added, args.step is not None)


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
        note = ""
        if len(_pages(fits)) > _MAX_PAGES_IN_A_PICTURE and not _is_pdf(args.plot):
            note = f" (the first {_MAX_PAGES_IN_A_PICTURE} pages; a .pdf has all)"
        show("wrote", f"{args.plot}{note}")


def _is_pdf(path: Path) -> bool:
    return path.suffix.lower() == ".pdf"


def _pages(fits: Sequence[IndividualFit]) -> list[Callable[[], Any]]:
    """Return a function for each page, which draws it and returns its figure."""
    pages: list[Callable[[], Any]] = []
    for fit in fits:
        plots: list[Any] = [_plot_summary]
        if fit.states:
            plots.append(_plot_states)
        if fit.subjects and fit.space != "flat":
            plots += [partial(_plot_effect, name) for name in fit.subjects.covariates]
        pages += [partial(_page, fit, plot, titled=len(fits) > 1) for plot in plots]
    return pages


def _page(fit: IndividualFit, plot: Callable[[IndividualFit], Any], titled: bool) -> Any:
    """Draw one page, with the individual's name above its headline if it is ``titled``."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = plot(fit)
    FigureCanvasAgg(figure)  # This attaches itself to the figure.
    if titled and figure.texts:
        headline = figure.texts[0]
        headline.set(text=f"{fit.name}\n{headline.get_text()}", parse_math=False)
    return figure


def _plot_summary(fit: IndividualFit) -> Any:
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
    """Return the names and the bonds that label a plot of the model, where they apply."""
    if is_track(fit.series):
        return None, None
    if fit.subjects and fit.space == "motion":
        return signal_names(fit.series), None
    return fit.series.names, fit.series.bonds


def _plot_effect(name: str, fit: IndividualFit) -> Any:
    from geomstats_splines.plotting import plot_effect

    return plot_effect(fit.model, name, *_names_and_bonds(fit))


def _plot_states(fit: IndividualFit) -> Any:
    from geomstats_splines.plotting import plot_states

    assert fit.states
    series = fit.series
    state_shape = tuple(fit.states.states_.shape[1:])
    names = None
    bonds = None
    if state_shape == (series.points[0].size,):  # A state is a vector of all signals.
        names = signal_names(series)
    elif state_shape == series.points.shape[1:]:  # A state is a whole configuration.
        bonds = fit.model.bonds_ if fit.is_bonded else series.bonds
    return plot_states(fit.states, names, bonds, time_unit=time_unit(series))


def _draw(path: Path, fits: Sequence[IndividualFit]) -> None:
    """Draw the pages: one after another in a PDF, or else side by side."""
    from matplotlib.backends.backend_pdf import PdfPages

    pages = _pages(fits)
    if len(pages) == 1:
        pages[0]().savefig(path, dpi=_DPI)
    elif _is_pdf(path):
        with PdfPages(path) as document:
            for draw in pages:
                document.savefig(draw(), dpi=_DPI)
    else:
        _side_by_side(pages[:_MAX_PAGES_IN_A_PICTURE]).savefig(path, dpi=_DPI)


def _side_by_side(pages: list[Callable[[], Any]]) -> Any:
    """Return one figure that holds the pixels of the pages, in one or two rows."""
    from matplotlib.figure import Figure

    pictures = []
    for draw in pages:
        page = draw()
        page.set_dpi(_DPI)
        page.canvas.draw()
        pictures.append(np.array(page.canvas.buffer_rgba()))
    height, width, _ = np.max([picture.shape for picture in pictures], axis=0)
    n_rows = math.ceil(len(pictures) / _MAX_PAGES_IN_A_ROW)
    n_columns = math.ceil(len(pictures) / n_rows)
    sheet = Figure(figsize=(n_columns * width / _DPI, n_rows * height / _DPI), dpi=_DPI)
    for index, picture in enumerate(pictures):
        row, column = divmod(index, n_columns)
        top = (n_rows - row) * height  # Pixels count up from the bottom.
        sheet.figimage(picture, column * width, top - len(picture))
    return sheet
