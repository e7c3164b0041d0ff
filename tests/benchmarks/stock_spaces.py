"""Fit a noisy path on every space of geomstats, and write the manual's table.

With --check it writes nothing, and fails if the manual's table is out of date.
"""

import argparse
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
from common import timed

sys.path.insert(0, str(Path(__file__).parents[1]))

from stock import STOCK, build, noisy_path, velocity_error

from geomstats_splines import UnwrappingSplineRegressor

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "manifolds.md"
TABLE = re.compile(r"(?<=<!-- stock spaces -->\n).*(?=<!-- end -->)", re.DOTALL)
TIMES = np.linspace(0, 1, 8)
QUERIES = np.array([0.3, 0.62])
FITS = "Fits"


def outcome(space):
    """Return `FITS`, or the fault that the refusal names. Anything else is a failure."""
    try:
        model = UnwrappingSplineRegressor(space).fit(TIMES, noisy_path(space, TIMES))
    except ValueError as error:
        found = re.match(r"Cannot fit on .*?: (.*)\. Mend that", str(error))
        if found is None:
            raise
        return "Refused: " + re.sub(r" \(.*\)", "", found[1])
    assert model.converged_
    assert velocity_error(model, QUERIES) < 1e-4
    return FITS


def table():
    groups = {}
    for name, metric in STOCK:
        result, seconds = timed(partial(outcome, build(name, metric)))
        print(
            f"{seconds:5.1f} s  {name} {metric or ''}: {result}",
            flush=True,
        )
        groups.setdefault(result, {}).setdefault(name, []).append(metric)
    lines = [
        "| Outcome | Spaces, with their default metrics or those named |",
        "| --- | --- |",
    ]
    for result, spaces in groups.items():
        cells = []
        for name, metrics in spaces.items():
            names = ", ".join(f"`{each}`" if each else "default" for each in metrics)
            cells.append(f"`{name}`" + (f" ({names})" if any(metrics) else ""))
        lines.append(f"| {result} | {', '.join(cells)} |")
    count = sum(map(len, groups[FITS].values()))
    return (
        f"\n{count} of these {len(STOCK)} pairs of a space and a metric fit.\n\n"
        + "\n".join(lines)
        + "\n\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    arguments = parser.parse_args()
    found = table()
    text = PAGE.read_text("utf-8")
    if not arguments.check:
        PAGE.write_text(TABLE.sub(lambda _: found, text), "utf-8")
    elif TABLE.search(text)[0] != found:
        sys.exit(f"The table in {PAGE.name} is out of date. Run this without --check.")
