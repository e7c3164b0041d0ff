"""C3D. ezc3d reads it; a fit is written by changing the points' bytes in a copy.

That way analog channels, events and every parameter stay just as they were.
"""

import re
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines.io._extras import need, parsing
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Template, by_prefix, distinct

_BLOCK = 512
_INTEL, _DEC, _MIPS = 84, 85, 86
_LAST_FRAME = 65_535
_NOT_MARKERS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")


@dataclass(frozen=True)
class _Frames:
    """Where a file's frames are, and how its processor stores numbers."""

    processor: int
    n_points: int
    n_analog: int
    first: int
    last: int
    start: int
    scale: float = 0.0

    @classmethod
    def of(cls, path: Path) -> "_Frames":
        with path.open("rb") as stream:
            header = stream.read(_BLOCK)
            stream.seek(max(header[0] - 1, 0) * _BLOCK + 3)
            processor = stream.read(1)[0]
        if header[1] != 0x50 or processor not in (_INTEL, _DEC, _MIPS):
            raise TypeError("its header is not that of C3D")
        if processor == _MIPS:
            raise ValueError(
                f"{path}: ezc3d does not read C3D files of SGI/MIPS processors; save it "
                "again for Intel, or export it as TRC"
            )
        words = np.frombuffer(header, "<u2", 9).tolist()
        n_points, n_analog, first, last = words[1:5]
        frames = cls(processor, n_points, n_analog, first, last, (words[8] - 1) * _BLOCK)
        return replace(frames, scale=float(frames.floats(header[12:16])[0]))

    @property
    def n_bytes(self) -> int:
        """The size of one frame."""
        return (4 * self.n_points + self.n_analog) * (4 if self.scale < 0 else 2)

    def floats(self, data: bytes) -> Array:
        """Decode floats. DEC's are four times IEEE's, with their halves exchanged."""
        if self.processor != _DEC:
            return np.frombuffer(data, "<f4").copy()
        return (
            np.frombuffer(data, "<u2").reshape(-1, 2)[:, ::-1].copy().view("<f4")[:, 0] / 4
        )

    def encoded(self, values: Any) -> bytes:
        """Encode floats. DEC has no negative zero, hence the sum."""
        if self.processor != _DEC:
            return np.asarray(values, "<f4").tobytes()
        quadrupled = (np.ravel(values) * 4 + 0.0).astype("<f4")
        return quadrupled.view("<u2").reshape(-1, 2)[:, ::-1].tobytes()


@dataclass(frozen=True, eq=False)
class C3dSource(Template):
    """A C3D file as it was read, with the file's point for each marker."""

    frames: _Frames
    markers: Array
    unsigned: bool

    suffixes = (".c3d",)

    def write(self, path: Path, edit: Edit) -> None:
        """Change the points. A file of integers becomes one of floats, to hold the fit."""
        frames, n_frames = self.frames, len(self.times)
        with self.files[0].open("rb") as stream:
            head = stream.read(frames.start)
            data, tail = stream.read(n_frames * frames.n_bytes), stream.read()
        if frames.scale < 0:
            words = frames.floats(data).reshape(n_frames, -1)
        else:
            head, words = self._as_floats(head, data)
            tail = bytes(-4 * words.size % _BLOCK)
        points = words[:, : 4 * frames.n_points].reshape(n_frames, -1, 4)
        new, changed = points[:, self.markers], edit.changed
        new[changed, :3] = edit.series.points[changed]
        # A residual of 0 marks a point that was filled in, and -1 one that is missing.
        new[changed, 3] = np.fmax(new[changed, 3], 0)
        new[changed & np.isnan(new).any(axis=2)] = [0, 0, 0, -1]
        points[:, self.markers] = new
        path.write_bytes(head + frames.encoded(words) + tail)

    def _as_floats(self, head: bytes, data: bytes) -> tuple[bytes, Array]:
        frames, n_words = self.frames, 4 * self.frames.n_points
        stored = np.frombuffer(data, "<i2").reshape(len(self.times), -1)
        words = stored.astype(np.float32)
        words[:, :n_words] *= np.tile([frames.scale] * 3 + [1], frames.n_points)
        if self.unsigned:
            words[:, n_words:] %= 2**16
        # The sign of the scale says which it is, in the header and in POINT:SCALE.
        negative = frames.encoded(-frames.scale)
        parameter = rb"(?is)(SCALE..\x04(?:\x00|\x01\x01))" + re.escape(head[12:16])
        group = re.search(rb"(?is)[\x05\xfb]([\x80-\xff])POINT", head)
        number = re.escape(bytes([256 - group[1][0]])) if group else b"."
        parameter = parameter.replace(b"(SCALE", b"(" + number + b"SCALE")
        head = re.sub(parameter, lambda match: match[1] + negative, head)
        return head[:12] + negative + head[16:], words


def recognises(path: Path, head: bytes) -> bool:
    """Tell whether a file is C3D, or is named so."""
    return path.suffix.lower() == ".c3d" or (
        head[:2] == b"\x02\x50" and b"\x00" in head[:24]
    )


def read(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read the markers, without the angles and forces that a model stores as points."""
    options.allow(path, "a C3D file", "landmarks")
    ezc3d = need("ezc3d", path, "C3D files")
    with parsing(path, "C3D file"), TemporaryDirectory() as folder:
        frames = _Frames.of(path)
        if not frames.n_points:
            raise ValueError(f"{path}: this C3D file has no markers; export it with them")
        room = (path.stat().st_size - frames.start) // frames.n_bytes
        check_size(room, frames.n_bytes // 4, f"frames in {path}", "Export a part of it.")
        if room < 1 or frames.start < 2 * _BLOCK:
            raise TypeError("it has no frames")
        parameters, points = _read_pieces(
            ezc3d, path, frames, room, Path(folder, "piece.c3d")
        )
        group = parameters["POINT"]
        rate = float(group["RATE"]["value"][0])
        if not 0 < rate < np.inf:
            raise TypeError(f"its rate is {rate}")
        labels = [*_listed(group, "LABELS"), *[""] * frames.n_points][: frames.n_points]
        computed = {label for kind in _NOT_MARKERS for label in _listed(group, kind)} - {""}
        markers = np.flatnonzero([label not in computed for label in labels])
        names = distinct(labels[index] for index in markers)
        times = (max(frames.first - 1, 0) + np.arange(len(points))) / rate
        others = [label for label in labels if label in computed]
        others += ["analog channels"] * bool(frames.n_analog)
        others += ["events"] * (
            "EVENT" in parameters and bool(_listed(parameters["EVENT"], "LABELS"))
        )
        unsigned = "UNSIGNED" in _listed(parameters["ANALOG"], "FORMAT")
        source = C3dSource(
            *((path.resolve(),), times.copy(), names, frames, markers, unsigned),
            program="C3D",
            owners=by_prefix(names),
            others=tuple(others),
        )
        return LandmarkSeries(times, points[:, markers], names, source=source)


def _listed(group: Any, name: str) -> list[str]:
    """Return a list of words, which runs on in NAME2, NAME3 and so on past 255."""
    parts = [name, *(f"{name}{number}" for number in range(2, 258))]
    return [str(x).strip() for part in parts if part in group for x in group[part]["value"]]


def _read_pieces(
    ezc3d: Any, path: Path, frames: _Frames, room: int, piece: Path
) -> tuple[Any, Array]:
    """Return the parameters and every frame's points.

    ezc3d stops without a word at the end of a file and at 65,535 frames, so it is given
    the file's head with one run of frames after another.
    """
    pieces, n_read, n_frames, parameters = [], 0, room, None
    with path.open("rb") as stream:
        head = stream.read(frames.start)
        piece.write_bytes(head + stream.read(frames.n_bytes + _BLOCK))
        _try_apart(piece)
        while n_read < n_frames:
            stream.seek(frames.start + n_read * frames.n_bytes)
            piece.write_bytes(head + stream.read(_LAST_FRAME * frames.n_bytes + _BLOCK))
            content = ezc3d.c3d(str(piece))
            points = content["data"]["points"][:3].T
            hidden = content["data"]["meta_points"]["residuals"][0].T < 0
            if points.shape[1] != frames.n_points or not len(points):
                raise TypeError("its header and its parameters disagree")
            if parameters is None:
                parameters = content["parameters"]
                n_frames = _count(path, frames, room, parameters)
            pieces.append(np.where(hidden[..., None], np.nan, points)[: n_frames - n_read])
            n_read += len(pieces[-1])
    return parameters, np.concatenate(pieces)


def _try_apart(piece: Path) -> None:
    """Read one frame in another process, since damaged parameters can crash ezc3d."""
    command = [
        sys.executable,
        "-c",
        "import ezc3d, sys; ezc3d.c3d(sys.argv[1])",
        piece.name,
    ]
    try:
        trial = subprocess.run(command, cwd=piece.parent, capture_output=True, timeout=60)
    except OSError:  # An embedded Python has no interpreter to start.
        return
    if trial.returncode not in (0, 1):  # An ordinary error is raised again in this process.
        raise TypeError("its parameters cannot be read")


def _count(path: Path, frames: _Frames, room: int, parameters: Any) -> int:
    """Return the number of frames, for which the header's 16 bits may be too few."""
    stated = frames.last - frames.first + 1
    if frames.last == _LAST_FRAME or room - stated >= _LAST_FRAME or stated < 1:
        trial = dict(parameters).get("TRIAL", {})
        ends = [f"ACTUAL_{end}_FIELD" for end in ("START", "END")]
        if all(end in trial and np.size(trial[end]["value"]) == 2 for end in ends):
            first, last = (np.ravel(trial[e]["value"]) % 2**16 @ [1, 2**16] for e in ends)
            stated = int(last - first + 1)
        elif "LONG_FRAMES" in parameters["POINT"]:
            stated = int(parameters["POINT"]["LONG_FRAMES"]["value"][0])
        else:  # All that there is room for, but for the zeros that fill the last block.
            with path.open("rb") as stream:
                stream.seek(-_BLOCK, 2)
                padding = _BLOCK - len(stream.read().rstrip(b"\x00"))
            used = path.stat().st_size - padding - frames.start
            stated = max(stated, -(-used // frames.n_bytes))
    if room < stated or stated < 1:
        raise TypeError(f"it announces {stated:,} frames and holds {room:,}")
    return stated
