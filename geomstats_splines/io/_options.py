"""How to read a file, as the user said it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from geomstats_splines._base.checks import is_amount, require, require_choice
from geomstats_splines._base.messages import option

_CHOICES = {
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "quaternion": ("xyzw", "wxyz"),
}
_ANYWHERE = ("individual", "by", "missing_code", "min_confidence", "unwrap", "verbose")
_OF_THE_CALLER = ("track", "subject", "signals", "covariates", "accuracy")

FOR_TABLES = ("time", "landmarks", "decimal", "dates", "encoding", "sheet")


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_landmarks` and `read_track`.

    ``track`` says which of the two asks; with None the file decides.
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
    """A column that tells apart subjects who are meant to be read as one series."""
    signals: bool = False
    """Whether a table's columns are plain signals, whatever their names."""
    covariates: Sequence[str] = ()
    accuracy: str | None = None
    """These columns describe a row, and so are no signals."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                require_choice(name, value, choices)
        for name in ("landmarks", "by"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, [value])
        for name in ("times", "topology"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(value))
        least = self.min_confidence
        require(least is None or is_amount(least), "min_confidence", "0 or more", least)
        numeric = np.asarray(self.codes).dtype.kind in "iuf"
        require(numeric, "missing_code", "a number, or several", self.missing_code)

    @property
    def codes(self) -> list[float]:
        """The values that stand for a missing point."""
        return [] if self.missing_code is None else np.ravel(self.missing_code).tolist()

    def allow(self, path: Path, kind: str, *names: str) -> None:
        """Refuse any option but these, and those that apply to every format."""
        for field in fields(self):
            allowed = field.name in (*names, *_ANYWHERE, *_OF_THE_CALLER)
            if not allowed and getattr(self, field.name) is not None:
                fault = option(field.name) + f" does not apply to {kind}"
                raise ValueError(f"{path}: " + fault + "; leave it out")
