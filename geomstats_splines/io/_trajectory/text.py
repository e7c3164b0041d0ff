"""Text trajectories, cut into frames that MDAnalysis then reads one at a time.

Left to itself it reads only the first frame of a .gro, drops a last frame that is cut
short, and overlooks times in titles and boxes that are stated once or in a comment.

In a .pdb, .gro or .xyz, a frame's time is the ``t=``, ``time=``, ``timestep:`` or ``step=``
of its title, in the unit written there. In a LAMMPS dump it is ``ITEM: TIME``, or else the
number of the step.
"""

import re
from collections.abc import Callable, Iterator
from io import StringIO
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from MDAnalysis.lib.mdamath import triclinic_box
from MDAnalysis.lib.util import NamedStream, openany

from geomstats_splines._base.typing import Array

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIMES_IN_TITLE = [
    re.compile(rf"\b{name}\s*[=:]\s*({_NUMBER})")
    for name in ("t", "(?i:time)", "(?i:timestep)", "(?i:step)")
]
"""In order of preference. Only t must be in lower case, since T is a temperature."""

_ALL_PERIODIC = (True, True, True)

_PDB_END_OF_MODEL = re.compile(r"MODEL|ENDMDL|END\b")
_PDB_SPACE_GROUP = slice(55, 66)
"""Columns 56 to 66 of a CRYST1 record, in version 3.3 of the PDB format."""

# Extended XYZ states the box in the title, as in Lattice="9 0 0 0 9 0 0 0 9" pbc="T T F".
_XYZ_LATTICE = re.compile(r'\blattice\s*=\s*"([^"]*)"', re.IGNORECASE)
_XYZ_PERIODIC = re.compile(r'\bpbc\s*=\s*"(\w+) +(\w+) +(\w+)"', re.IGNORECASE)

_LAMMPS_BOX_LINES = 3
_LAMMPS_BOUNDARY = re.compile(r"\b[pfsm]{2}\b")
"""The style of the two faces along an axis. "pp" is periodic, and the others are walls."""


class Frame(NamedTuple):
    """A frame's lines or positions, and what MDAnalysis does not take from the lines."""

    content: Any
    time: float | None
    box: Array | None = None
    periodic: tuple[bool, ...] = _ALL_PERIODIC

    def stream(self, kind: str) -> Any:
        """Return the lines as a file of their own."""
        return NamedStream(StringIO("".join(self.content)), f"frame.{kind.lower()}")


def _time_in(title: str) -> float | None:
    """Return the time that a title states, if any."""
    for pattern in _TIMES_IN_TITLE:
        if match := pattern.search(title):
            return float(match[1])
    return None


def _take(lines: Iterator[str], count: int) -> list[str]:
    """Return the next lines, or raise an EOFError if there are too few."""
    taken = list(islice(lines, count))
    if len(taken) < count:
        raise EOFError("the file ends here")
    return taken


def _pdb_frames(lines: Iterator[str]) -> Iterator[Frame]:
    """Cut a PDB file into models, at ENDMDL, END or the next MODEL.

    A CRYST1 record holds until the next one. If none precedes the first model's end, each
    belongs to the model before it. So a model is yielded only once the next one starts.
    """
    atoms: list[str] = []
    title = ""
    cell = ""  # The latest CRYST1 record.
    cells_follow_models = None
    ended = None  # The atoms, title and preceding cell of the model that is held back.

    def held_back_frame(atoms: list[str], title: str, preceding_cell: str) -> Frame:
        return _pdb_frame(atoms, title, cell if cells_follow_models else preceding_cell)

    for line in chain(lines, ["END\n"]):
        if line.startswith(("ATOM", "HETATM")):
            if ended:
                yield held_back_frame(*ended)
            ended = None
            atoms.append(line)
        elif line.startswith("CRYST1"):
            cell = line
        elif line.startswith(("TITLE", "REMARK")):
            title += line
        elif atoms and _PDB_END_OF_MODEL.match(line):
            if cells_follow_models is None:
                cells_follow_models = not cell
            ended = (atoms, title, cell)
            atoms = []
            title = ""
    if ended:
        yield held_back_frame(*ended)


def _pdb_frame(atoms: list[str], title: str, cell: str) -> Frame:
    """Return a model's frame, which is periodic unless its cell is that of a crystal."""
    # A simulation's box has no symmetry, which is the space group P 1.
    space_group = "".join(cell[_PDB_SPACE_GROUP].split())
    is_periodic = space_group in ("", "P1")
    return Frame([cell, *atoms], _time_in(title), periodic=(is_periodic,) * 3)


def _gro_frames(lines: Iterator[str]) -> Iterator[Frame]:
    """Cut a GROMACS file. A frame has a title, the count of atoms, those, and the box."""
    for title in lines:
        count = next(lines, "")
        if (title + count).strip():
            atoms_and_box = _take(lines, int(count) + 1)
            yield Frame([title, count, *atoms_and_box], _time_in(title))


def _xyz_frames(lines: Iterator[str]) -> Iterator[Frame]:
    """Cut an XYZ file. A frame has the count of atoms, a title, and the atoms."""
    for count in filter(str.strip, lines):
        title, *atoms = _take(lines, int(count) + 1)
        box = None
        if lattice := _XYZ_LATTICE.search(title):
            vectors = np.array(lattice[1].split(), dtype=float).reshape(3, 3)
            # Lengths and angles describe only a box whose first vector is along x, and
            # whose second is in the xy plane.
            if np.allclose(np.triu(vectors, 1), 0) and (np.diag(vectors) > 0).all():
                box = triclinic_box(*vectors)
        periodic: tuple[bool, ...] = _ALL_PERIODIC
        if flags := _XYZ_PERIODIC.search(title):
            periodic = tuple(flag[0] in "Tt1" for flag in flags.groups())
        yield Frame([count, title, *atoms], _time_in(title), box, periodic)


def _tinker_frames(lines: Iterator[str]) -> Iterator[Frame]:
    """Cut a Tinker file. A frame has the count and title, perhaps a box, and atoms."""
    for first in filter(str.strip, lines):
        (second,) = _take(lines, 1)
        second_is_box = "." in second.split()[0]  # An atom's line starts with its number.
        n_atoms = int(first.split()[0])
        rest = _take(lines, n_atoms if second_is_box else n_atoms - 1)
        yield Frame([first, second, *rest], time=None)


def _lammps_frames(lines: Iterator[str]) -> Iterator[Frame]:
    """Cut a LAMMPS dump.

    A frame is a list of items: perhaps UNITS and TIME, and then TIMESTEP, NUMBER OF ATOMS,
    BOX BOUNDS and ATOMS. Each has a heading, and its values on the following lines.
    """
    time = None
    for heading in filter(str.strip, lines):
        item = heading.split()[-1]
        (value,) = _take(lines, 1)
        if item == "TIME":
            time = float(value)
        elif item != "UNITS":  # It is the TIMESTEP.
            count_heading, count, box_heading = _take(lines, 3)
            box_and_atoms_heading = _take(lines, _LAMMPS_BOX_LINES + 1)
            boundaries = _LAMMPS_BOUNDARY.findall(box_heading)
            periodic = tuple(style == "pp" for style in boundaries) or _ALL_PERIODIC
            frame_time = float(value) if time is None else time
            content = [heading, value, count_heading, count, box_heading]
            content += box_and_atoms_heading
            content += _take(lines, int(count))
            yield Frame(content, frame_time, periodic=periodic)


TEXT_FORMATS: dict[str, Callable[[Iterator[str]], Iterator[Frame]]] = {
    "GRO": _gro_frames,
    "XYZ": _xyz_frames,
    "LAMMPSDUMP": _lammps_frames,
    "PDB": _pdb_frames,
    "PQR": _pdb_frames,
    "PDBQT": _pdb_frames,
    "TXYZ": _tinker_frames,
    "ARC": _tinker_frames,
}
"""For MDAnalysis' name of each format, the function that cuts its lines into frames."""


def text_frames(path: Path, kind: str) -> Iterator[Frame]:
    """Yield the frames of a file in one of the `TEXT_FORMATS`."""
    with openany(str(path), "rb") as file:
        lines = (line.decode("utf-8-sig", "replace").rstrip("\r\n") + "\n" for line in file)
        yield from TEXT_FORMATS[kind](lines)
