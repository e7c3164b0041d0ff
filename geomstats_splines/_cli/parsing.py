"""The command's arguments, and which of them go together."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from geomstats_splines import __version__
from geomstats_splines._base.conflicts import check_conflicts
from geomstats_splines._cli.messages import (
    MOTION_OPTIONS,
    PROGRAM,
    SPLINE_OPTIONS,
    flag,
    in_flags,
)

_SMOOTHING_RULES = ("auto", "loo", "gcv", "refit", "blocks")

_WRONG_ARGUMENTS = 2
"""The exit status, as in argparse."""


class Hertz(float):
    """A frequency in cycles a second, whatever the unit of the file's times."""


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Return those of these options that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments, or exit with one line."""
    parser = _parser()
    args = parser.parse_args(argv)
    clash = clash_with_space(args, args.space) if args.space else ""
    clash = clash or _clash_with_study(args)
    if clash:
        parser.error(clash)
    if args.knots == "auto" and not args.spline:
        args.spline = "linear"
    try:
        check_conflicts(vars(args))
    except ValueError as error:
        parser.error(in_flags(error).removesuffix("."))
    return args


def is_study(args: argparse.Namespace) -> bool:
    """Tell whether the frames are of many subjects or specimens."""
    return bool(args.subject or args.covariates)


def clash_with_space(args: argparse.Namespace, space: str) -> str:
    """Say which flag does not apply in this space, or return ""."""
    if space != "motion":
        names = list(given(args, MOTION_OPTIONS))
        return f"{flag(names[0])} goes only with --space motion" if names else ""
    names = list(given(args, SPLINE_OPTIONS))
    if args.smoothing == "auto":  # A motion's smoothing is automatic anyway.
        names.remove("smoothing")
    if not names or is_study(args):
        return ""
    return (
        f"{flag(names[0])} does not go with --space motion, which chooses and adapts its "
        "own smoothing; set that with --cutoff or --smoothing-factor, or give --space shape"
    )


def _clash_with_study(args: argparse.Namespace) -> str:
    """Say what is wrong with the flags of a study, or return ""."""
    if args.pace and not args.subject:
        return "--pace needs --subject, the column that tells subjects apart"
    study = list(given(args, ("subject", "covariates")))
    others = list(given(args, ("between", "max_gap", "breaks", "states", *MOTION_OPTIONS)))
    if study and others:
        return f"{flag(others[0])} does not go with {flag(study[0])}; leave out one of them"
    covariates = [name.lower() for name in args.covariates or ()]
    if args.subject and args.subject.lower() in covariates:
        return f"the covariate {args.subject!r} is the subject; leave it out"
    return ""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(_WRONG_ARGUMENTS, f"{self.prog}: error: {message}; see --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s [FILE] [--output OUT] [--plot PNG] [options]",
        description="Smooth landmarks, directions, rotations, poses or signals over time.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a table or workbook (time,x,y or time,hip_x,hip_y,... or time,landmark,x,y), "
        "an .npz with times and points, TPS, C3D, TRC, a file of Vicon, DeepLabCut, SLEAP "
        "or Anipose, a table that names files of 3D Slicer, a table of latitude and "
        "longitude, quaternions or poses, or a molecular trajectory; "
        "by default the embedded peptide",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")
    _add_result_flags(parser)
    _add_fit_flags(parser)
    _add_motion_flags(parser)
    _add_spline_flags(parser)
    _add_study_flags(parser)
    _add_reading_flags(parser)
    return parser


def _add_result_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    add = group.add_argument
    add("-o", "--output", type=Path, metavar="OUT", help="write the fit here")
    add("--plot", type=Path, metavar="PNG", help="draw the fit here (or .pdf, .svg, .jpg)")
    add("--velocity", action="store_true", help="add velocities to OUT")
    add("--std", action="store_true", help="add standard errors to OUT")
    one_of = group.add_mutually_exclusive_group().add_argument
    one_of(
        "--step",
        type=_duration,
        metavar="S",
        help="write OUT at this regular step: a number, or a duration such as 10ms",
    )
    one_of("--between", type=_count, metavar="N", help="add N frames to each gap in OUT")


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--space",
        choices=["shape", "size-and-shape", "motion", "flat"],
        help="what to smooth: motion includes position and rotation, and flat takes "
        "each column as a signal; default: motion "
        "for capture and tracker files and for one or two points, else shape",
    )
    add(
        "--cutoff",
        type=_frequency,
        metavar="F",
        help="fix the smoothing by the cut-off frequency, at which the amplitude is "
        "halved: cycles per unit of time, or hertz, as in 6Hz",
    )
    add(
        "--loss",
        choices=["squared", "robust"],
        help="robust down-weights or rejects outliers",
    )
    add(
        "--accuracy",
        metavar="COLUMN",
        help="a column of standard deviations, such as those of GPS fixes; each frame is "
        "weighted by its inverse variance",
    )
    add("--missing", choices=["raise", "omit"], help="omit fits around gaps and fills them")
    add(
        "--max-gap",
        type=_duration,
        metavar="G",
        help="leave longer gaps empty: a number, or 6h for dates",
    )

    add(
        "--states",
        nargs="?",
        const="auto",
        type=_count_or_auto,
        metavar="N",
        help="find N recurring states and their transitions; default: N is estimated",
    )
    add("--no-bonds", action="store_true", help="do not hold a molecule's bonds")


def _add_motion_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the fit of a motion").add_argument
    add(
        "--smoothing-factor",
        type=_positive,
        metavar="F",
        help="multiply the chosen smoothing parameter by F",
    )
    add(
        "--correlation",
        type=float,
        metavar="R",
        help="the lag-one autocorrelation of the noise; 0 treats a tremor as motion; "
        "default: estimated",
    )
    add("--no-rigid", action="store_true", default=None, help="hold no distance constant")


def _add_spline_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the fit of a shape, a track or a signal")
    add = group.add_argument
    add(
        "--spline",
        choices=["cubic", "quintic", "linear", "geodesic", "tension"],
        help="default: tension for latitude and longitude, else cubic",
    )
    add(
        "--smoothing",
        type=_smoothing,
        help="the smoothing parameter from 0 to inf, or how to choose it: auto, which "
        "allows for autocorrelated noise (default for tracks and signals), or "
        "cross-validation by loo (leave-one-out; default for shapes), gcv, refit or blocks",
    )
    add("--df", type=float, help="fix the effective degrees of freedom")
    add(
        "--knots",
        type=_count_or_auto,
        metavar="N",
        help="fit a regression spline with N evenly spaced knots and no penalty; auto "
        "finds geodesic segments",
    )
    add(
        "--breaks",
        type=_breaks,
        metavar="T,U,...",
        help="let the curve jump at these times; auto finds them",
    )
    add(
        "--adaptive",
        action="store_true",
        default=None,
        help="vary the smoothing with time and direction",
    )
    add(
        "--period",
        type=_duration,
        metavar="P",
        help="fit a periodic curve: a number, or 365.25D for dates",
    )
    add("--max-iter", type=_count, metavar="N", help="the limit on iterations")


def _add_study_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("many subjects or specimens").add_argument
    add(
        "--subject",
        metavar="COLUMN",
        help="fit a mixed model, with a curve for each subject of this column",
    )
    add(
        "--covariates", type=_names, metavar="A,B", help="test the effects of these columns"
    )
    add("--pace", action="store_true", default=None, help="let subjects differ in timing")


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to read").add_argument
    add("--individual", metavar="NAME", help="fit only this animal, person or trial")
    add(
        "--by",
        type=_names,
        metavar="COLUMN",
        help="fit each value of this column by itself",
    )
    add(
        "--landmarks",
        type=_names,
        metavar="A,B,...",
        help="fit only these landmarks or signals",
    )
    add(
        "--missing-code",
        type=float,
        action="append",
        metavar="X",
        help="a value that stands for a missing point, such as 0 or -999; may be repeated",
    )
    add(
        "--min-confidence",
        type=float,
        metavar="C",
        help="treat points of a lower confidence as missing",
    )
    add(
        "--times",
        type=Path,
        metavar="FILE",
        help="a table of times for a TPS file's specimens",
    )

    add = parser.add_argument_group("reading a table").add_argument
    add("--time", metavar="COLUMN", help="the column of times")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=["day-first", "month-first"], help="how to read 01/02/2024")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1251")
    add(
        "--sheet",
        metavar="NAME",
        help="a workbook's sheet; default: the first with a table",
    )
    add(
        "--quaternion",
        choices=["xyzw", "wxyz"],
        help="the order of columns such as q0 to q3",
    )

    add = parser.add_argument_group("reading a trajectory").add_argument
    add("--topology", type=Path, metavar="FILE", help="the file that names the atoms")
    add("--select", metavar="ATOMS", help='a selection, such as "protein and name CA"')
    add("--no-unwrap", action="store_true", help="leave molecules split by a periodic box")


# The types of the flags' values. Each turns a text into a value, or raises.


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _count_or_auto(text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, or auto")
    return int(text)


def _breaks(text: str) -> str | list[str]:
    """Leave the times as text, since the file says which kind they are."""
    return "auto" if text.lower() == "auto" else _names(text)


def _frequency(text: str) -> float:
    number = text.lower().removesuffix("hz")
    if number == text.lower():
        return _positive(text)
    return Hertz(_positive(number))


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


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def _duration(text: str) -> Any:
    if not text.strip()[-1:].isalpha():
        return _positive(text)
    import pandas as pd  # Only here, so that --help stays quick.

    try:
        # pandas is dropping its lower-case units for days and weeks.
        period = pd.Timedelta(text.upper() if text[-1] in "dw" else text)
        if period > pd.Timedelta(0):
            return period.to_timedelta64()
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number, or a duration such as 365.25D, 24h or 1.2s"
    )
