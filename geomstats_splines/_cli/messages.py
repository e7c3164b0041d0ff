"""Errors and warnings as single lines, in the command's own words.

The library's keywords for which the command has a flag.
"""

import io
import logging
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from geomstats_splines._base.messages import (
    Landmark,
    Message,
    Name,
    Option,
    Part,
    Rows,
    message_of,
)

PROGRAM = "geomstats-splines"
READ_OPTIONS = (
    *("time", "landmarks", "decimal", "dates", "encoding", "sheet", "quaternion", "times"),
    *("individual", "by", "missing_code", "min_confidence", "topology", "select"),
    "subject",
)
SPLINE_OPTIONS = (
    *("spline", "smoothing", "df", "knots"),
    *("adaptive", "period", "breaks", "max_iter"),
)
MOTION_OPTIONS = ("smoothing_factor", "correlation", "no_rigid")
FIT_OPTIONS = (
    *SPLINE_OPTIONS,
    *("cutoff", "smoothing_factor", "correlation", "loss", "missing", "max_gap"),
)


def flag(name: str) -> str:
    """Return the flag of a keyword."""
    return f"--{name.replace('_', '-')}"


_FLAGS = {
    name: flag(name)
    for name in (*READ_OPTIONS, *FIT_OPTIONS, "rigid", "unwrap", "covariates", "pace")
} | {
    "groups": "--subject",
    "n_states": "--states",
    "MotionRegressor": "--space motion",
    "read it with read_track": "leave out --space",
}
"""What the command has for the library's keywords, classes and functions."""


def tell(kind: str, problem: BaseException | str) -> None:
    """Print an error or a warning as one line."""
    line = " ".join(in_flags(problem).splitlines())
    print(f"{PROGRAM}: {kind}: {line}", file=sys.stderr)


def in_flags(problem: BaseException | str) -> str:
    """Return a message in which the library's options have become flags."""
    return "".join(map(_as_typed, message_of(problem).parts))


def _as_typed(part: Part) -> str:
    if not isinstance(part, Name | Option) or part.name not in _FLAGS:
        return str(part)
    name = _FLAGS[part.name]
    if isinstance(part, Name) or part.value is ... or part.value is True:
        return name
    if part.value is False and part.name in ("rigid", "unwrap"):
        return flag(f"no_{part.name}")
    if part.value is False or part.value is None:
        return f"no {name}"
    values = part.value if isinstance(part.value, list) else [part.value]
    return f"{name} {shlex.quote(','.join(map(str, values)))}"


def with_names(message: Message, names: Sequence[str]) -> Message:
    """Name the landmarks. Rows lose their numbers, since the caller gives their lines."""

    def worded(part: Part) -> Part:
        if isinstance(part, Landmark) and part.index < len(names):
            return repr(names[part.index])
        if isinstance(part, Rows):
            words = "this frame" if len(part.rows) == 1 else "these frames"
            return words.capitalize() if part.capital else words
        return part

    return Message(*map(worded, message.parts))


@contextmanager
def tidy_streams() -> Iterator[None]:
    """Show warnings as single lines, hide the libraries' logs, and print any name."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            yield
    finally:
        logging.disable(level)
