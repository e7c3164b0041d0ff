"""Old names, until their users import the new ones."""

from importlib import import_module
from typing import Any

_HOMES = {"Record": "_validation.record"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    module, _, new = _HOMES[name].partition(":")
    return getattr(import_module(f"geomstats_splines.{module}"), new or name)


def group_folds(groups: Any, record: Any, data: Any) -> Any:
    """Call `Record.folds`."""
    codes = import_module("geomstats_splines._validation.arrays").group_codes
    arrays = record.times, record.points, record.weights, record.present
    return type(record)(*arrays, codes(groups, len(record.times))).folds(data)
