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


class Hertz(float):
    """A frequency in cycles a second, whatever the unit of the file's times."""


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Return those of these options that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments, or exit with one line."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.space and (clash := clash_with_space(args, args.space)):
        parser.error(clash)
    if args.pace and not args.subject:
        parser.error("--pace needs --subject, the column that tells subjects apart")
    for study in given(args, ("subject", "covariates")):
        for name in given(
            args, ("between", "max_gap", "breaks", "states", *MOTION_OPTIONS)
        ):
            parser.error(
                f"{flag(name)} does not go with {flag(study)}; leave out one of them"
            )
    if args.subject and args.subject.lower() in map(str.lower, args.covariates or ()):
        parser.error(f"the covariate {args.subject!r} is the subject; leave it out")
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
    """Say which flag does not apply in this space, if any."""
    if space == "motion" and not is_study(args):
        for name, value in given(args, SPLINE_OPTIONS).items():
            if (name, value) == ("smoothing", "auto"):
                continue
            return (
                f"{flag(name)} does not go with --space motion, which chooses and adapts "
                "its own smoothing; set that with --cutoff or --smoothing-factor, or give "
                "--space shape"
            )
    elif space != "motion":
        for name in given(args, MOTION_OPTIONS):
            return f"{flag(name)} goes only with --space motion"
    return ""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see --help\n")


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
        "longitude, quaternions or poses, or a "
        "molecular trajectory; by default the embedded peptide",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")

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
        help="fix the smoothing by the frequency that it halves: "
        "cycles per unit of time, or hertz, as in 6Hz",
    )
    add("--loss", choices=["squared", "robust"], help="robust discounts outliers")
    add(
        "--accuracy",
        metavar="COLUMN",
        help="weigh each frame by this column of standard deviations, such as a GPS fix's",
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
        help="find N recurring states and their transitions; default: as many as there are",
    )
    add("--no-bonds", action="store_true", help="let a molecule's bonds shrink")

    add = parser.add_argument_group("the fit of a motion").add_argument
    add(
        "--smoothing-factor",
        type=_positive,
        metavar="F",
        help="multiply the smoothing by F",
    )
    add(
        "--correlation",
        type=float,
        metavar="R",
        help="of the noise from frame to frame; 0 keeps a tremor; default: measured",
    )
    add("--no-rigid", action="store_true", default=None, help="hold no distance constant")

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
        help="a number from 0 to inf, or how to choose it: auto, which allows for noise "
        "that frames share (default for tracks and signals), loo (for shapes), gcv, refit "
        "or blocks",
    )
    add("--df", type=float, help="choose the smoothing by its degrees of freedom")
    add(
        "--knots",
        type=_count_or_auto,
        metavar="N",
        help="no penalty, and N evenly spaced knots; auto finds geodesic segments",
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
        help="close the curve: a number, or 365.25D for dates",
    )
    add("--max-iter", type=_count, metavar="N", help="most iterations to try")

    add = parser.add_argument_group("many subjects or specimens").add_argument
    add(
        "--subject",
        metavar="COLUMN",
        help="fit a population, and each subject of this column",
    )
    add(
        "--covariates", type=_names, metavar="A,B", help="test the effects of these columns"
    )
    add("--pace", action="store_true", default=None, help="let subjects differ in timing")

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
        help="points below this are missing",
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
    return parser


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
    return _positive(text) if number == text.lower() else Hertz(_positive(number))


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
    import pandas as pd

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
