"""C3D, after its user guide at c3d.org. A fit is written by changing a copy's bytes.

That way analog channels, events and every parameter stay just as they were.
"""

import math
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines.io._libraries import quietly
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Template, by_prefix, distinct

_BLOCK, _LAST_FRAME = 512, 65_535
_INTEL, _DEC, _MIPS = 84, 85, 86
_NOT_MARKERS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")


@dataclass(frozen=True)
class _Frames:
    """Where a file's frames are, and how its processor stores numbers."""

    processor: int
    n_points: int = 0
    n_analog: int = 0
    first: int = 0
    last: int = 0
    start: int = 0
    scale: float = 0.0

    @property
    def order(self) -> str:
        """The order of bytes, as numpy writes it."""
        return ">" if self.processor == _MIPS else "<"

    @property
    def n_bytes(self) -> int:
        """The size of one frame. A negative scale marks floats."""
        return (4 * self.n_points + self.n_analog) * (4 if self.scale < 0 else 2)

    def floats(self, data: bytes) -> Array:
        """Decode floats. DEC's are four times IEEE's, with their halves exchanged."""
        if self.processor != _DEC:
            return np.frombuffer(data, f"{self.order}f4").astype("f4")
        return np.frombuffer(data, "<u2").reshape(-1, 2)[:, ::-1].ravel().view("<f4") / 4

    def encoded(self, values: Any) -> bytes:
        """Encode floats. DEC has no negative zero, hence the sum."""
        if self.processor != _DEC:
            return np.asarray(values, f"{self.order}f4").tobytes()
        quadrupled = (np.ravel(values) * 4 + 0.0).astype("<f4")
        return quadrupled.view("<u2").reshape(-1, 2)[:, ::-1].tobytes()

    def decoded(self, data: bytes, n_frames: int) -> tuple[Array, Array]:
        """Return each frame's words as floats, and a view of its x, y, z and residuals."""
        data = data[self.start : self.start + n_frames * self.n_bytes]
        if self.scale < 0:
            words = self.floats(data).reshape(n_frames, -1)
        else:
            words = np.frombuffer(data, f"{self.order}i2").reshape(n_frames, -1) * 1.0
        points = words[:, : 4 * self.n_points].reshape(n_frames, -1, 4)
        points[..., :3] *= 1 if self.scale < 0 else self.scale
        return words, points

    def parameters(self, data: bytes) -> tuple[dict[str, Any], dict[str, int]]:
        """Return each parameter's words or numbers as GROUP:NAME, and where they start."""
        at, groups, found = (data[0] - 1) * _BLOCK + 4, {}, []
        while at + 6 < self.start and all(record := struct.unpack_from("bb", data, at)):
            name = data[at + 2 : (at := at + 2 + abs(record[0]))].decode("latin-1").upper()
            step, size, rank = struct.unpack_from(f"{self.order}HbB", data, at)
            if record[1] < 0:
                groups[-record[1]] = name
            else:
                found.append((record[1], name, size, at + 4, at + 4 + rank))
            at += step or self.start
        values: dict[str, Any] = {}
        places = {}
        for group, name, size, dimensions, at in found:
            name, shape = f"{groups.get(group)}:{name}", data[dimensions:at]
            places[name], raw = at, data[at : self.start][: abs(size) * math.prod(shape)]
            if raw and size == -1:
                values[name] = [*map(_word, np.frombuffer(raw, f"S{(*shape, 1)[0]}"))]
            elif raw and size == 2:
                values[name] = np.frombuffer(raw, f"{self.order}u2")
            elif raw and size == 4:
                values[name] = self.floats(raw)
        return values, places


@dataclass(frozen=True, eq=False)
class C3dSource(Template):
    """A C3D file as it was read, with the file's point for each marker."""

    frames: _Frames
    markers: Array
    unsigned: bool

    suffixes = (".c3d",)

    def write(self, path: Path, edit: Edit) -> None:
        """Change the points. A file of integers becomes one of floats, to hold the fit."""
        frames, data = self.frames, self.files[0].read_bytes()
        words, points = frames.decoded(data, len(self.times))
        head = bytearray(data[: frames.start])
        tail = data[frames.start + len(words) * frames.n_bytes :]
        if frames.scale > 0:
            tail, analog = bytes(-4 * words.size % _BLOCK), words[:, 4 * frames.n_points :]
            analog += 2**16 * (self.unsigned & (analog < 0))
            for at in (12, frames.parameters(data)[1].get("POINT:SCALE", 12)):
                head[at : at + 4] = frames.encoded(-frames.scale)
        # A residual of 0, with no camera, marks a computed point, and -1 a missing one.
        old, new = points[:, self.markers], edit.series.points
        same = (new == old[..., :3]).all(axis=2) & (old[..., 3] >= 0)
        new = np.dstack([new, np.where(same, old[..., 3], 0)])
        new[np.isnan(new).any(axis=2)] = [0, 0, 0, -1]
        points[:, self.markers] = np.where(edit.changed[..., None], new, old)
        path.write_bytes(head + frames.encoded(words) + tail)


def read(path: Path, head: bytes, options: ReadOptions) -> LandmarkSeries | None:
    """Read the markers, without the angles and forces that a model stores as points."""
    if path.suffix.lower() != ".c3d" and not (head[:2] == b"\2P" and 0 in head[:24]):
        return None
    options.allow(path, "a C3D file", "landmarks")
    if head[1:2] != b"P" or not head[0]:
        raise ValueError(f"{path}: this does not start as C3D does; check its extension")
    with quietly(path, "this C3D file cannot be read"), path.open("rb") as stream:
        frames = _frames(stream.read(256 * _BLOCK))
        if not frames.n_points:
            raise ValueError(f"{path}: this C3D file has no markers; export it with them")
        if (room := (path.stat().st_size - frames.start) // frames.n_bytes) < 1:
            raise EOFError("it has no frames")
    check_size(room, frames.n_bytes // 4, f"frames in {path}", "Export a part of it.")
    with quietly(path, "this C3D file cannot be read"):
        found = frames.parameters(data := path.read_bytes())[0]
        rate = float(found.get("POINT:RATE", frames.floats(head[20:24]))[0])
        if not 0 < rate < np.inf:
            raise TypeError(f"its rate is {rate}")
        if found.get("POINT:USED", [frames.n_points])[0] != frames.n_points:
            raise TypeError("its header and its parameters count different markers")
        first, n_frames = _span(frames, found, room, data)
        points = frames.decoded(data, n_frames)[1]
        points = np.where(points[..., 3:] < 0, np.nan, points[..., :3])

    def words(name: str) -> list[str]:  # Past 255, a list runs on in NAME2 and so on.
        parts = [name, *(f"{name}{number}" for number in range(2, 258))]
        return [str(word) for part in parts for word in found.get(part, ())]

    labels = [*words("POINT:LABELS"), *[""] * frames.n_points][: frames.n_points]
    computed = {label for kind in _NOT_MARKERS for label in words(f"POINT:{kind}")} - {""}
    markers = np.flatnonzero([label not in computed for label in labels])
    if not markers.size:
        raise ValueError(
            f"{path}: its points are a model's outputs; export the markers too"
        )
    names = distinct(labels[index] or f"L{index + 1}" for index in markers)
    times = (max(first - 1, 0) + np.arange(n_frames)) / rate
    others = [label for label in labels if label in computed]
    others += ["analog channels"] * bool(frames.n_analog)
    others += ["events"] * bool(words("EVENT:LABELS"))
    layout = frames, markers, "UNSIGNED" in words("ANALOG:FORMAT")
    facts: Any = {"program": "C3D", "owners": by_prefix(names), "others": tuple(others)}
    source = C3dSource((path.resolve(),), times.copy(), names, *layout, **facts)
    return LandmarkSeries(times, points[:, markers], names, source=source)


def _word(raw: bytes) -> str:
    unicode = raw.decode(errors="replace")
    return (raw.decode("latin-1") if "\ufffd" in unicode else unicode).strip(" \0")


def _frames(data: bytes) -> _Frames:
    if len(data) < (data[0] + 1) * _BLOCK:
        raise EOFError("it has no frames")
    frames = _Frames(data[(data[0] - 1) * _BLOCK + 3])
    *counts, block = struct.unpack_from(f"{frames.order}4H6xH", data, 2)
    scale = float(frames.floats(data[12:16])[0])
    if frames.processor not in (_INTEL, _DEC, _MIPS):
        raise TypeError("its header names no known processor")
    if block <= data[0] or not abs(scale) > 0:
        raise TypeError("its header lacks a scale or the start of the frames")
    frames = _Frames(frames.processor, *counts)
    return replace(frames, start=(block - 1) * _BLOCK, scale=scale)


def _span(frames: _Frames, found: dict, room: int, data: bytes) -> tuple[int, int]:
    """Return the first frame and the number of them, for which 16 bits may be too few."""
    first, count = frames.first, frames.last - frames.first + 1
    overflows = frames.last == _LAST_FRAME or room - count >= _LAST_FRAME or count < 1
    ends = [found.get(f"TRIAL:ACTUAL_{end}_FIELD", ()) for end in ("START", "END")]
    if all(len(words) == 2 for words in ends):
        start, end = (int(low) + (int(high) << 16) for low, high in ends)
        if overflows or (start > _LAST_FRAME and end - start + 1 == count):
            first, count = start, end - start + 1
    elif overflows and "POINT:LONG_FRAMES" in found:
        count = int(found["POINT:LONG_FRAMES"][0])
    elif overflows:  # All that there is room for, but for the zeros that fill a block.
        used = len(data) - _BLOCK + len(data[-_BLOCK:].rstrip(b"\0")) - frames.start
        count = max(count, -(-used // frames.n_bytes))
    if not 0 < count <= room:
        raise EOFError(f"it announces {count:,} frames and holds {room:,}")
    return first, count
