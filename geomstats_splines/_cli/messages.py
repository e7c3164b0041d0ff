"""Errors and warnings as single lines, in the command's own words."""

import io
import logging
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from geomstats_splines._cli.parsing import FIT_OPTIONS, PROGRAM, READ_OPTIONS, flag

_NAMES = "|".join(READ_OPTIONS + FIT_OPTIONS)
_VALUE = r""""[^"]*"|'[^']*'|\[[^\]]*\]|\.\.\.|-?\w+(?:\.\d+)?(?:e[+-]\d+)?"""
_OPTION = re.compile(rf"(?P<verb>\b[Ss]et )?(?<![^ (])({_NAMES})=({_VALUE})")
_WORDS = {
    r"(?<![\w'/-])max_iter\b(?!')": "--max-iter",
    r"(?<![\w'/-])smoothing_factor\b(?!')": "--smoothing-factor",
    r"`?\bMotionRegressor\b`?": "--space motion",
    r"\brigid=False": "--no-rigid",
    r"\bunwrap=False": "--no-unwrap",
    r"Remove it from the points and from the space": "Correct its name, or remove it",
    r"leave the knots out": "leave out --knots",
    r"read it with read_track": "leave out --space",
    r" in row \d+ of subject": " for subject",
    r"\bgroups(?= already|, or fit)": "--subject",
    r"\bObservation \d+": "This frame",
    r"\bObservations \d+ and \d+": "These frames",
}
_LANDMARKS = re.compile(r"\b([Ll]andmarks? )(\d+(?:(?:, | and )\d+)*)\b(?! more)")


def _as_flag(match: re.Match[str]) -> str:
    verb, name, value = match["verb"] or "", flag(match[2]), match[3]
    if value in ("None", "False"):
        return (
            f"{'Leave' if verb == 'Set ' else 'leave'} out {name}" if verb else f"no {name}"
        )
    if value in ("...", "True"):
        return f"{verb}{name}"
    value = (
        ",".join(re.findall(r'"([^"]*)"', value)) if value[0] == "[" else value.strip("\"'")
    )
    return f"{verb}{name} {shlex.quote(value)}"


def tell(kind: str, message: object) -> None:
    """Print one line, in which the library's ``name="value"`` has become a flag."""
    line = _OPTION.sub(_as_flag, " ".join(str(message).splitlines()))
    for word, replacement in _WORDS.items():
        line = re.sub(word, replacement, line)
    print(f"{PROGRAM}: {kind}: {line}", file=sys.stderr)


def with_names(message: object, names: Sequence[str]) -> str:
    """Put each landmark's name in place of the number that the library gives it."""

    def name(number: re.Match[str]) -> str:
        return repr(names[int(number[0])]) if int(number[0]) < len(names) else number[0]

    return _LANDMARKS.sub(lambda m: m[1] + re.sub(r"\d+", name, m[2]), str(message))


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
            # The reader has said it already, with the line and the option.
            warnings.filterwarnings(
                "ignore", r"Landmark \d+ of observation \d+ is at exactly"
            )
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            yield
    finally:
        logging.disable(level)
