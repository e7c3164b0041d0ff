"""The times, durations and frequencies of the flags, in the terms of the file's times."""

from argparse import Namespace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.epochs import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.flags import flag
from geomstats_splines._cli.parsing import Hertz, given
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._units import time_unit


def convert_times(args: Namespace, series: LandmarkSeries) -> None:
    """Put in each of these arguments' place what the library takes for this series."""
    for name, value in given(args, ("period", "max_gap", "step")).items():
        setattr(args, name, _duration(name, value, series))
    if isinstance(args.cutoff, Hertz):
        args.cutoff = args.cutoff * float(_seconds_in_unit("cutoff", series))
    if isinstance(args.breaks, list):
        args.breaks = _times(args.breaks, series)


def _seconds_in_unit(name: str, series: LandmarkSeries) -> Decimal:
    if (unit := time_unit(series)) not in SECONDS:
        raise ValueError(
            f"these times are plain numbers, so {flag(name)} is one, in their unit"
        )
    return SECONDS[unit]


def _duration(name: str, value: Any, series: LandmarkSeries) -> Any:
    """Return a duration for dates, and else a number."""
    dated, number = series.times.dtype.kind in "mM", isinstance(value, float)
    if dated and number:
        raise ValueError(
            f"these times need a unit for {flag(name)}, as in 365.25D, 24h or 1.2s"
        )
    if dated or number:
        return value
    nanoseconds = Decimal(int(value / np.timedelta64(1, "ns")))
    return float(nanoseconds * SECONDS["ns"] / _seconds_in_unit(name, series))


def _times(texts: list[str], series: LandmarkSeries) -> Array:
    """Read times of the series' kind. A date without a zone has that of the file."""
    kind, source = series.times.dtype.kind, getattr(series.source, "whole", series).source
    try:
        if kind == "M" and not getattr(source, "nanoseconds", False):
            zone = getattr(source, "zone", None) or "UTC"
            dates = (pd.to_datetime(text, format="ISO8601") for text in texts)
            zoned = (date if date.tz else date.tz_localize(zone) for date in dates)
            return np.array([date.tz_convert(None).to_numpy() for date in zoned])
        if kind == "m":
            # pandas would take a bare number for nanoseconds.
            timed = (
                f"{text}s" if text[-1:].isdigit() and ":" not in text else text
                for text in texts
            )
            return pd.to_timedelta(list(timed)).to_numpy()
        numbers = pd.to_numeric(np.array(texts, dtype=object))
        return numbers.astype("M8[ns]") if kind == "M" else numbers
    except ValueError:
        example = {"M": "2024-01-31T13:05", "m": "13:05:00"}.get(kind, "12.5")
        raise ValueError(
            f"--breaks takes auto, or times of the file's kind such as {example}; got "
            f"{','.join(texts)!r}"
        ) from None
