"""Text trajectories, cut into frames that MDAnalysis then reads one at a time.

Left to itself it reads only the first frame of a .gro, drops a last frame that is cut
short, and overlooks times in titles and boxes that are stated once or in a comment.
"""

import re
from collections.abc import Iterator
from io import StringIO
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from MDAnalysis.lib.mdamath import triclinic_box
from MDAnalysis.lib.util import NamedStream, openany

from geomstats_splines._base.typing import Array

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
# In order of preference. A capital T is a temperature.
_TIMES = [
    re.compile(rf"\b{name}\s*[=:]\s*{_NUMBER}")
    for name in ("t", "(?i:time)", "(?i:timestep)", "(?i:step)")
]


class Frame(NamedTuple):
    """A frame's lines or positions, and what MDAnalysis does not take from the lines."""

    content: Any
    time: float | None
    box: Array | None = None
    periodic: tuple[bool, ...] = (True, True, True)

    def stream(self, kind: str) -> Any:
        """Return the lines as a file of their own."""
        return NamedStream(StringIO("".join(self.content)), f"frame.{kind.lower()}")


def _time_in(title: str) -> float | None:
    found = next(filter(None, (pattern.search(title) for pattern in _TIMES)), None)
    return float(found[1]) if found else None


def _take(lines: Iterator[str], count: int) -> list[str]:
    taken = list(islice(lines, count))
    if len(taken) < count:
        raise EOFError("the file ends here")
    return taken


def _models(lines: Iterator[str]) -> Iterator[Frame]:
    """Cut at ENDMDL, END or the next MODEL. A CRYST1 holds until the next one.

    If none precedes the first model's end, each belongs to the model before it.
    """
    atoms: list[str] = []
    ended: tuple[list[str], str] | None = None
    cell, own_cell, title, cells_follow = "", "", "", None
    for line in chain(lines, ["END\n"]):
        if line.startswith(("ATOM", "HETATM")):
            if ended:
                yield _model(*ended, cell if cells_follow else own_cell)
            ended = None
            atoms.append(line)
        elif line.startswith("CRYST1"):
            cell = line
        elif line.startswith(("TITLE", "REMARK")):
            title += line
        elif atoms and re.match(r"MODEL|ENDMDL|END\b", line):
            cells_follow = not cell if cells_follow is None else cells_follow
            ended, own_cell, atoms, title = (atoms, title), cell, [], ""
    if ended:
        yield _model(*ended, cell if cells_follow else own_cell)


def _model(atoms: list[str], title: str, cell: str) -> Frame:
    # A simulation's box has no symmetry; any other group marks a crystal's cell.
    periodic = "".join(cell[55:66].split()) in ("", "P1")
    return Frame([cell, *atoms], _time_in(title), periodic=(periodic,) * 3)


def _gro(lines: Iterator[str]) -> Iterator[Frame]:
    for title in lines:
        count = next(lines, "")
        if (title + count).strip():
            yield Frame([title, count, *_take(lines, int(count) + 1)], _time_in(title))


def _xyz(lines: Iterator[str]) -> Iterator[Frame]:
    for count in filter(str.strip, lines):
        title, *atoms = _take(lines, int(count) + 1)
        box = None
        periodic: tuple[bool, ...] = (True,) * 3
        if lattice := re.search(r'(?i)\blattice\s*=\s*"([^"]*)"', title):
            cell = np.array(lattice[1].split(), dtype=float).reshape(3, 3)
            # Lengths and angles describe only a cell in the standard orientation.
            if np.allclose(np.triu(cell, 1), 0) and (np.diag(cell) > 0).all():
                box = triclinic_box(*cell)
        if flags := re.search(r'(?i)\bpbc\s*=\s*"(\w+) +(\w+) +(\w+)"', title):
            periodic = tuple(flag[0] in "Tt1" for flag in flags.groups())
        yield Frame([count, title, *atoms], _time_in(title), box, periodic)


def _tinker(lines: Iterator[str]) -> Iterator[Frame]:
    for title in filter(str.strip, lines):
        (second,) = _take(lines, 1)
        is_box = "." in second.split()[0]
        atoms = _take(lines, int(title.split()[0]) - 1 + is_box)
        yield Frame([title, second, *atoms], None)


def _lammps(lines: Iterator[str]) -> Iterator[Frame]:
    time = None
    for item in filter(str.strip, lines):
        name, (value,) = item.split()[-1], _take(lines, 1)
        if name == "TIME":
            time = float(value)
        elif name != "UNITS":
            head = [item, value, *_take(lines, 7)]
            bounds = re.findall(r"\b[pfsm]{2}\b", head[4]) or ["pp"] * 3
            now, periodic = float(value) if time is None else time, map("pp".__eq__, bounds)
            yield Frame(head + _take(lines, int(head[3])), now, None, tuple(periodic))


CUTTERS: dict[str, Any] = {"GRO": _gro, "XYZ": _xyz, "LAMMPSDUMP": _lammps}
CUTTERS |= dict.fromkeys(("PDB", "PQR", "PDBQT"), _models)
CUTTERS |= dict.fromkeys(("TXYZ", "ARC"), _tinker)


def text_frames(path: Path, kind: str) -> Iterator[Frame]:
    """Yield the frames of a file in one of the formats of ``CUTTERS``."""
    with openany(str(path), "rb") as file:
        lines = (line.decode("utf-8-sig", "replace").rstrip("\r\n") + "\n" for line in file)
        yield from CUTTERS[kind](lines)
