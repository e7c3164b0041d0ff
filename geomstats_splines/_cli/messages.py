"""Errors and warnings as single lines, in the command's own words.

The library's messages keep the keywords, rows and landmarks that they mention as fields
(see `_base.messages`). Here a keyword becomes the flag that sets it, so that the advice
``missing="omit"`` reads ``--missing omit``.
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
    "time",
    "landmarks",
    "decimal",
    "dates",
    "encoding",
    "sheet",
    "quaternion",
    "times",
    "individual",
    "by",
    "missing_code",
    "min_confidence",
    "topology",
    "select",
    "subject",
)
"""The arguments that go to the reader, under the same names."""

SPLINE_OPTIONS = (
    "spline",
    "smoothing",
    "df",
    "knots",
    "adaptive",
    "period",
    "breaks",
    "max_iter",
)
"""The arguments that a motion does not take."""

MOTION_OPTIONS = ("smoothing_factor", "correlation", "no_rigid")
"""The arguments that only a motion takes."""

FIT_OPTIONS = (
    *SPLINE_OPTIONS,
    "cutoff",
    "smoothing_factor",
    "correlation",
    "loss",
    "missing",
    "max_gap",
)
"""The arguments that go to the estimator, under the same names."""

_NEGATED_OPTIONS = ("rigid", "unwrap")
"""The keywords whose flag sets them to False, as ``--no-rigid`` does."""


def flag(name: str) -> str:
    """Return the flag of a keyword."""
    return f"--{name.replace('_', '-')}"


_KEYWORDS = (*READ_OPTIONS, *FIT_OPTIONS, *_NEGATED_OPTIONS, "covariates", "pace")
_FLAGS = {name: flag(name) for name in _KEYWORDS} | {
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
    """Return a part of a message as the user would type it on the command line."""
    if not isinstance(part, Name | Option) or part.name not in _FLAGS:
        return str(part)
    name = _FLAGS[part.name]
    if isinstance(part, Name) or part.value is ... or part.value is True:
        return name
    if part.value is False and part.name in _NEGATED_OPTIONS:
        return flag(f"no_{part.name}")
    if part.value is False or part.value is None:
        return f"no {name}"
    values = part.value if isinstance(part.value, list) else [part.value]
    return f"{name} {shlex.quote(','.join(map(str, values)))}"


def with_names(message: Message, names: Sequence[str]) -> Message:
    """Give landmarks their names, and drop rows' numbers: the caller adds their lines."""

    def reword(part: Part) -> Part:
        if isinstance(part, Landmark) and part.index < len(names):
            return repr(names[part.index])
        if isinstance(part, Rows):
            words = "this frame" if len(part.rows) == 1 else "these frames"
            return words.capitalize() if part.capital else words
        return part

    return Message(*map(reword, message.parts))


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
