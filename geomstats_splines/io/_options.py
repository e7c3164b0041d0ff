"""The user's options for reading a file, and which formats each applies to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from geomstats_splines._base.checks import is_nonnegative, require, require_choice
from geomstats_splines._base.messages import option

TABLE_OPTIONS = ("time", "landmarks", "decimal", "dates", "encoding", "sheet")
"""The options that apply to a plain table."""

_GENERAL_OPTIONS = (
    "individual",
    "by",
    "missing_code",
    "min_confidence",
    "unwrap",
    "verbose",
)
"""The options that no format refuses."""

_CALLER_OPTIONS = ("track", "subject", "signals", "covariates", "accuracy")
"""The options by which the calling code says what it needs, which no format refuses."""

_CHOICES = {
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "quaternion": ("xyzw", "wxyz"),
}


def table_options_except(*names: str) -> list[str]:
    """Return the options of a plain table, without those that a format fixes itself."""
    return [name for name in TABLE_OPTIONS if name not in names]


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_landmarks` and `read_track`, which document them.

    The attributes below are set by those functions and by the command.

    Attributes
    ----------
    track : bool or None
        True if the file must hold a track, and False if it must hold landmarks. With
        None, its content decides.
    subject : str, optional
        A column that tells apart subjects who are meant to be read as one series.
    signals : bool
        Whether a table's columns are plain signals, whatever their names.
    covariates : sequence of str
        Columns of covariates, which are not to be read as signals.
    accuracy : str, optional
        A column with the accuracy of each row, which is not to be read as a signal.
    """

    time: str | None = None
    landmarks: Sequence[str] | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    quaternion: str | None = None
    times: Path | None = None
    topology: Path | None = None
    select: str | None = None
    individual: str | None = None
    by: Sequence[str] | None = None
    missing_code: float | Sequence[float] | None = None
    min_confidence: float | None = None
    unwrap: bool = True
    verbose: bool = False
    track: bool | None = None
    subject: str | None = None
    signals: bool = False
    covariates: Sequence[str] = ()
    accuracy: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value is not None:
                require_choice(name, value, choices)
        for name in ("landmarks", "by"):
            value = getattr(self, name)
            if isinstance(value, str):
                object.__setattr__(self, name, [value])
        for name in ("times", "topology"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, Path(value))
        cutoff = self.min_confidence
        require(
            cutoff is None or is_nonnegative(cutoff), "min_confidence", "0 or more", cutoff
        )
        codes_are_numbers = np.asarray(self.codes).dtype.kind in "iuf"
        require(
            codes_are_numbers, "missing_code", "a number, or several", self.missing_code
        )

    @property
    def codes(self) -> list[float]:
        """The values that stand for a missing point."""
        return [] if self.missing_code is None else np.ravel(self.missing_code).tolist()

    def allow_only(self, path: Path, kind: str, *names: str) -> None:
        """Raise a ValueError if an option is set that this kind of file has no use for.

        ``kind`` words the format for the message, and ``names`` are its options.
        """
        allowed = (*names, *_GENERAL_OPTIONS, *_CALLER_OPTIONS)
        for field in fields(self):
            if field.name not in allowed and getattr(self, field.name) is not None:
                fault = option(field.name) + f" does not apply to {kind}"
                raise ValueError(f"{path}: " + fault + "; leave it out")
