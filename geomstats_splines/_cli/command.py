"""The ``geomstats-splines`` command.

Everything heavy is imported where it is used, so that ``--help`` answers at once.
"""

from __future__ import annotations

import argparse
import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from geomstats_splines import __version__

if TYPE_CHECKING:
    from geomstats_splines import UnwrappingSplineRegressor
    from geomstats_splines.io import LandmarkSeries

_PROGRAM = "geomstats-splines"
_READ_OPTIONS = ("time", "landmarks", "decimal", "dates", "encoding", "topology", "select")
_FIT_OPTIONS = ("spline", "smoothing", "df", "knots", "loss", "missing", "max_iter")
_SMOOTHING_RULES = ("loo", "gcv", "refit", "blocks")
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments. By default those of the process.

    Returns
    -------
    status : int
        0 on success, 1 if the files or the fit fail, 2 for wrong arguments, and 130 if
        interrupted.
    """
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _tidy_streams():
            _run(args)
    except OSError as error:
        named = error.filename and error.strerror
        _tell("error", f"{error.filename}: {error.strerror}" if named else error)
    except (ValueError, ImportError) as error:
        _tell("error", error)
    except MemoryError:
        _tell("error", "out of memory; use fewer frames or landmarks")
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    else:
        return 0
    return 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=_PROGRAM,
        usage="%(prog)s [FILE] [--output OUT] [--plot PNG] [options]",
        description="Fit a smoothing spline to the changing shape of 2D or 3D landmarks.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a table (time,hip_x,hip_y,... or time,landmark,x,y,z), an .npz with times "
        "and points, or a molecular trajectory; by default the embedded peptide",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")

    add = parser.add_argument_group("results").add_argument
    add("-o", "--output", type=Path, metavar="OUT", help="write the fitted landmarks here")
    add("--plot", type=Path, metavar="PNG", help="draw the fit here (or .pdf, .svg, .jpg)")
    add("--between", type=_count, metavar="N", help="add N frames to each gap in OUT")

    group = parser.add_argument_group("the fit")
    add = group.add_argument
    add("--space", choices=["shape", "size-and-shape"], help="default: shape")
    add("--spline", choices=["cubic", "linear", "geodesic"], help="default: cubic")
    one_of = group.add_mutually_exclusive_group().add_argument
    one_of(
        "--smoothing",
        type=_smoothing,
        help="a number from 0 to inf, or how to choose it: loo (default), gcv, refit, or "
        "blocks for noise that neighbouring frames share",
    )
    one_of("--df", type=float, help="choose the smoothing by its degrees of freedom")
    one_of(
        "--knots", type=_count, metavar="N", help="no penalty, and N evenly spaced knots"
    )
    add("--loss", choices=["squared", "robust"], help="robust discounts outlying frames")
    add("--missing", choices=["raise", "omit"], help="omit fits around gaps and fills them")
    add("--max-iter", type=_count, metavar="N", help="most iterations to try")

    add = parser.add_argument_group("reading a table").add_argument
    add("--time", metavar="COLUMN", help="the column of times")
    add("--landmarks", type=_names, metavar="A,B,...", help="the landmarks of a wide table")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=["day-first", "month-first"], help="how to read 01/02/2024")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1251")

    add = parser.add_argument_group("reading a trajectory").add_argument
    add("--topology", type=Path, metavar="FILE", help="the file that names the atoms")
    add("--select", metavar="ATOMS", help='a selection, such as "protein and name CA"')
    add("--no-unwrap", action="store_true", help="leave molecules split by a periodic box")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _smoothing(text: str) -> float | str:
    if text.lower() in _SMOOTHING_RULES:
        return text.lower()
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number from 0 to inf, or one of {', '.join(_SMOOTHING_RULES)}"
    )


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _tell(kind: str, message: object) -> None:
    """Print one line, in which the library's ``name="value"`` has become a flag."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2].strip("\"'")
        if value == "...":
            return f"--{name}"
        return (
            f"--{name} {value}"
            if re.fullmatch(r"[\w-]+", value)
            else f"--{name} {match[2]}"
        )

    names = "|".join(_READ_OPTIONS + _FIT_OPTIONS)
    option = rf"""(?<=[ (])({names})=("[^"]*"|'[^']*'|\.\.\.|\w+)"""
    line = re.sub(option, flag, " ".join(str(message).splitlines()))
    line = re.sub(r"\bmax_iter\b", "--max-iter", line)
    print(f"{_PROGRAM}: {kind}: {line}", file=sys.stderr)


@contextmanager
def _tidy_streams() -> Iterator[None]:
    """Show warnings as single lines, hide the libraries' logs, and print any name."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            yield
    finally:
        logging.disable(level)


def _run(args: argparse.Namespace) -> None:
    _check_paths(args)
    series = _read(args)
    _check_series(args, series)
    model = _fit(args, series)
    _report(args, series, model)
    _write(args, series, model)


def _check_paths(args: argparse.Namespace) -> None:
    from geomstats_splines.io._output import check_destination

    for path in filter(None, (args.output, args.plot)):
        check_destination(path, filter(None, (args.file, args.topology)))
    if args.between and not args.output:
        raise ValueError("--between adds frames to the output; name one with --output")
    if args.plot and args.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"{args.plot}: a plot's name must end in {', '.join(_PICTURES)}")


def _read(args: argparse.Namespace) -> LandmarkSeries:
    from geomstats_splines.io import LandmarkSeries, read_landmarks

    options = _given(args, _READ_OPTIONS)
    if args.file:
        return read_landmarks(args.file, unwrap=not args.no_unwrap, verbose=True, **options)
    for name in options:
        raise ValueError(f"--{name} says how to read a file; name the FILE too")
    from geomstats_splines.datasets import load_peptide, load_peptide_topology

    names, bonds = load_peptide_topology()
    return LandmarkSeries(*load_peptide(), tuple(names), bonds)


def _check_series(args: argparse.Namespace, series: LandmarkSeries) -> None:
    """Refuse, before the fit, what would fail in it or after it."""
    import numpy as np

    from geomstats_splines._base.limits import check_size
    from geomstats_splines.io._writing import check_output

    if args.output:
        check_output(args.output, [series], False)
    if args.between:
        n_new = args.between * (len(np.unique(series.times)) - 1)
        check_size(n_new, series.points[0].size, "new frames", "Lower --between.")
    absent = np.isnan(series.points).any(axis=2)
    for landmark in np.flatnonzero(absent.all(axis=0)):
        raise ValueError(
            f"{args.file}: landmark {series.names[landmark]!r} is missing in every frame; "
            "remove it"
        )
    if absent.any() and args.missing != "omit":
        frame, landmark = np.argwhere(absent)[0]
        raise ValueError(
            f"{args.file}, {series.locate(frame, landmark)}: a value is missing; fill it "
            "in, or fit around it with --missing omit"
        )


def _fit(args: argparse.Namespace, series: LandmarkSeries) -> UnwrappingSplineRegressor:
    from geomstats_splines import (
        KendallShapeSpace,
        SizeAndShapeSpace,
        UnwrappingSplineRegressor,
    )
    from geomstats_splines._base.errors import ObservationError

    space = SizeAndShapeSpace if args.space == "size-and-shape" else KendallShapeSpace
    data = args.file or "the embedded peptide"
    try:
        model = UnwrappingSplineRegressor(
            space(*series.points.shape[1:]), verbose=True, **_given(args, _FIT_OPTIONS)
        )
        return model.fit(series.times, series.points)
    except ObservationError as error:
        places = " and ".join(series.locate(index) for index in error.indices[:2])
        raise ValueError(f"{data}, {places}: {error}") from error
    except ValueError as error:
        raise ValueError(f"{data}: {error}") from error


def _report(
    args: argparse.Namespace, series: LandmarkSeries, model: UnwrappingSplineRegressor
) -> None:
    import numpy as np

    n_frames, k_landmarks, dim = series.points.shape
    residual = np.sqrt(np.nanmean(np.asarray(model.residuals_) ** 2))
    lines = {
        "data": f"{args.file or 'embedded peptide (simulated)'}: {n_frames} frames",
        "landmarks": f"{k_landmarks} in {dim}D: {_listed(series.names)}",
        "not fitted": _listed(series.source.extras if series.source else ()),
        "model": f"{model.spline} spline in {args.space or 'shape'} space",
        "smoothing": "none" if model.smoothing_ is None else f"{model.smoothing_:.3g}",
        "df": f"{model.df_:.2f}",
        "iterations": f"{model.n_iter_}{'' if model.converged_ else ' (not converged)'}",
        "R²": f"{model.score(series.times, series.points):.4f}",
        "residual": f"{residual:.4g} (RMS geodesic distance)",
    }
    for label, value in lines.items():
        if value:
            print(f"{label:<12}{value}")


def _listed(names: Sequence[str]) -> str:
    shown = [*names[:4], "...", *names[-3:]] if len(names) > 8 else names
    return ", ".join(name if name.isprintable() else repr(name) for name in shown)


def _write(
    args: argparse.Namespace, series: LandmarkSeries, model: UnwrappingSplineRegressor
) -> None:
    from geomstats_splines.io import write_landmarks
    from geomstats_splines.io._output import staged

    # The plot takes its name only once the landmarks are written too.
    with ExitStack() as pending:
        if args.plot:
            from matplotlib.backends.backend_agg import FigureCanvasAgg

            from geomstats_splines.plotting import plot_summary

            figure = plot_summary(model, names=series.names, bonds=series.bonds)
            FigureCanvasAgg(figure)
            figure.savefig(pending.enter_context(staged(args.plot)), dpi=150)
        if args.output:
            write_landmarks(args.output, _fitted(series, model, args.between), verbose=True)
    for path in filter(None, (args.output, args.plot)):
        print(f"{'wrote':<12}{path}")


def _fitted(
    series: LandmarkSeries, model: UnwrappingSplineRegressor, n_between: int | None
) -> LandmarkSeries:
    import numpy as np

    from geomstats_splines.io._between import times_between

    points = np.asarray(model.fitted_configurations())
    if not n_between:
        return replace(series, points=points)
    times, between = times_between(series.times, n_between)
    times = np.concatenate([times, between])
    points = np.concatenate([points, np.asarray(model.fitted_configurations(between))])
    order = np.argsort(times, kind="stable")
    return replace(series, times=times[order], points=points[order])
