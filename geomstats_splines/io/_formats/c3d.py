"""C3D, after its user guide at c3d.org. A fit is written by changing a copy's bytes.

That way analog channels, events and every parameter stay just as they were.

A file is a header, parameters, frames and perhaps a block of rotations. The header repeats
some parameters, and the file's size depends on them, so the three are checked against each
other. Vendors' known slips are allowed for, and any other contradiction is an error.
"""

import math
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._base.checks import check_size, warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import quietly
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Template, by_prefix, distinct

_BLOCK = 512
_WORD = 2**16
"""The number of values of a 16-bit word, in which the format keeps its counts."""
_ROTATION_BYTES = 4 * 17
"""A rotation is a 4 x 4 matrix and its reliability, always as floats."""
_RATE_TOLERANCE = 2e-3
"""Lets the header say 60 Hz where the parameter says 59.94."""
_INTEL, _DEC, _MIPS = 84, 85, 86
_NOT_MARKERS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")

_Parameters = dict[str, Any]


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

    def parameters(self, data: bytes) -> tuple[_Parameters, dict[str, int]]:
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
            width = (*shape, 1)[0] if size == -1 else size
            raw = raw[: len(raw) - len(raw) % (width or 1)]  # It may run into the frames.
            if raw and size == -1:
                values[name] = [*map(_word, np.frombuffer(raw, f"S{width}"))]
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
        end = frames.start + len(words) * frames.n_bytes
        head, tail = data[: frames.start], data[end:]
        if frames.scale > 0:
            analog = words[:, 4 * frames.n_points :]
            analog += _WORD * (self.unsigned & (analog < 0))
            # Whatever follows the frames starts at a block, and moves by whole blocks.
            padding = bytes(-4 * words.size % _BLOCK)
            next_block = end + -end % _BLOCK
            tail = padding + data[next_block:]
            growth = frames.start + 4 * words.size + len(padding) - next_block
            head = _head_for_floats(frames, data, growth // _BLOCK)
        # A residual of 0, with no camera, marks a computed point, and -1 a missing one.
        old, new = points[:, self.markers], edit.series.points
        same = (new == old[..., :3]).all(axis=2) & ~_is_missing(old[..., 3])
        new = np.dstack([new, np.where(same, old[..., 3], 0)])
        new[np.isnan(new).any(axis=2)] = [0, 0, 0, -1]
        points[:, self.markers] = np.where(edit.changed[..., None], new, old)
        path.write_bytes(head + frames.encoded(words) + tail)


def _head_for_floats(frames: _Frames, data: bytes, n_new_blocks: int) -> bytes:
    """Return the header and parameters of a file of integers that now holds floats."""
    head = bytearray(data[: frames.start])
    found, places = frames.parameters(data)
    for at in (12, places["POINT:SCALE"] if "POINT:SCALE" in found else 12):
        head[at : at + 4] = frames.encoded(-frames.scale)
    if _rotation_bytes(found, len(data)):
        block = int(found["ROTATION:DATA_START"][0]) + n_new_blocks
        if block >= _WORD:
            raise ValueError(
                "as floats, the frames would push the rotations past the 32 MB that C3D "
                "can point to; write .csv"
            )
        struct.pack_into(f"{frames.order}H", head, places["ROTATION:DATA_START"], block)
    return bytes(head)


def _is_missing(residuals: Array) -> Array:
    """Tell which residual words are negative. Even as floats they are signed 16 bits."""
    return (residuals < 0) | ((residuals >= _WORD // 2) & (residuals < _WORD))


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
        stream.seek(0)
        found = frames.parameters(stream.read(frames.start))[0]
        _check_header(frames, found)
        rate = _rate(frames, found, head)
        frames = replace(frames, n_analog=_n_analog(frames, found, head, rate))
        size = path.stat().st_size
        frame_bytes = frames.n_bytes + _rotation_bytes(found, size)
        if (room := (size - frames.start) // frame_bytes) < 1:
            raise EOFError("it has no frames")
    check_size(room, frame_bytes // 4, f"frames in {path}", "Export a part of it.")
    with quietly(path, "this C3D file cannot be read"):
        data = path.read_bytes()
        n_frames = _n_frames(frames, found, frame_bytes, data)
        first = _first_frame(frames, found, n_frames)
        points = frames.decoded(data, n_frames)[1]
        points = np.where(_is_missing(points[..., 3:]), np.nan, points[..., :3])
    if data[frames.start + n_frames * frame_bytes + 2 * _BLOCK :].strip(b"\0"):
        warn(
            f"{path}: other data follow the {n_frames:,} frames that it announces, and are "
            "not read; if the recording was longer, export it again"
        )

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
    others += ["rotations"] * (frame_bytes > frames.n_bytes)
    layout = frames, markers, _is_unsigned(found)
    facts: Any = {"program": "C3D", "owners": by_prefix(names), "others": tuple(others)}
    facts |= {"unit": "".join(words("POINT:UNITS")[:1]), "time_unit": "s"}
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


def _number(found: _Parameters, name: str) -> float:
    """Return a parameter's number, or 0, which writers also use for one that they lack."""
    values = found.get(name)
    return float(values[0]) if isinstance(values, np.ndarray) else 0.0


def _contradiction(what: str, in_header: float, name: str, value: float) -> TypeError:
    return TypeError(
        f"its header and {name} disagree on {what}: {in_header:g} against {value:g}"
    )


def _check_header(frames: _Frames, found: _Parameters) -> None:
    """Refuse a header that would decode the frames otherwise than the parameters do."""
    for what, in_header, name in (
        ("the number of markers", frames.n_points, "POINT:USED"),
        ("the first block of frames", frames.start // _BLOCK + 1, "POINT:DATA_START"),
        ("the scale", frames.scale, "POINT:SCALE"),
    ):
        value = _number(found, name)
        both_floats = in_header < 0 and value < 0  # The scale's size then has no effect.
        if value and not both_floats and not math.isclose(value, in_header, rel_tol=1e-5):
            raise _contradiction(what, in_header, name, value)


def _rate(frames: _Frames, found: _Parameters, head: bytes) -> float:
    """Return the frames a second, from the header if the parameter is unset."""
    in_header, value = float(frames.floats(head[20:24])[0]), _number(found, "POINT:RATE")
    rate = value or in_header
    if not 0 < rate < np.inf:
        raise TypeError(f"its rate is {rate}")
    if in_header and not math.isclose(rate, in_header, rel_tol=_RATE_TOLERANCE):
        raise _contradiction("the rate", in_header, "POINT:RATE", value)
    return rate


def _n_analog(frames: _Frames, found: _Parameters, head: bytes, rate: float) -> int:
    """Return the analog values in a frame: the channels times the samples of each."""
    if "ANALOG:USED" not in found:
        return frames.n_analog
    n_channels = int(_number(found, "ANALOG:USED"))
    in_header = struct.unpack_from(f"{frames.order}H", head, 18)[0]
    n_samples = round(_number(found, "ANALOG:RATE") / rate) or in_header
    # MotionMonitor's header counts the channels alone.
    if frames.n_analog in (n_channels * n_samples, n_channels) and n_samples == in_header:
        return n_channels * n_samples
    if frames.n_analog in (n_channels * n_samples, n_channels * in_header):
        return frames.n_analog
    what = "the analog values in a frame"
    raise _contradiction(what, frames.n_analog, "ANALOG:USED", n_channels * n_samples)


def _is_unsigned(found: _Parameters) -> bool:
    """Tell whether the analog samples are unsigned.

    Files from before ANALOG:FORMAT show it by a zero level in the middle half of the range.
    """
    if stated := {*found.get("ANALOG:FORMAT", ())} & {"SIGNED", "UNSIGNED"}:
        return "UNSIGNED" in stated
    offsets = np.asarray(found.get("ANALOG:OFFSET", ()), dtype=float)
    return bool((np.abs(offsets - _WORD / 2) < _WORD / 4).any())


def _rotation_bytes(found: _Parameters, file_size: int) -> int:
    """Return the bytes that each frame has in a block of rotations after the frames."""
    start = (_number(found, "ROTATION:DATA_START") - 1) * _BLOCK
    if not 0 < start < file_size:
        return 0
    ratio = _number(found, "ROTATION:RATIO")
    if not ratio and (rate := _number(found, "POINT:RATE")):
        ratio = _number(found, "ROTATION:RATE") / rate
    return round(_number(found, "ROTATION:USED") * ratio) * _ROTATION_BYTES


def _trial(found: _Parameters) -> tuple[int, int]:
    """Return the first frame and the count in Vicon's 32-bit fields, or zeros."""
    ends = [found.get(f"TRIAL:ACTUAL_{end}_FIELD", ()) for end in ("START", "END")]
    if any(len(words) != 2 for words in ends):
        return 0, 0
    first, last = (int(low) + int(high) * _WORD for low, high in ends)
    return first, last - first + 1


def _first_frame(frames: _Frames, found: _Parameters, n_frames: int) -> int:
    """Return the first frame's number, for which the header's word may be too small."""
    first, count = _trial(found)
    return first if first >= _WORD and count == n_frames else frames.first


def _n_frames(frames: _Frames, found: _Parameters, frame_bytes: int, data: bytes) -> int:
    """Return the number of frames: POINT:FRAMES, as the guide asks, if the size agrees."""
    room = (len(data) - frames.start) // frame_bytes
    # The counts with which the data end: the frames and the rotations are each padded to
    # a block, and zeros may follow. There is none if the file ends in something else.
    filled = len(data.rstrip(b"\0")) - frames.start
    padding = _BLOCK * (1 + (frame_bytes > frames.n_bytes))
    possible = range(max((filled - padding) // frame_bytes + 1, 1), room + 1)
    in_header = frames.last - frames.first + 1
    count = int(_number(found, "POINT:FRAMES")) or in_header
    is_capped = count == _WORD - 1 or (frames.last == _WORD - 1 and count == in_header)
    is_wrapped = (room - count) >= _WORD and (room - count) % _WORD < len(possible)
    if is_capped or is_wrapped:  # 16 bits were too few, so vendors have their own fields.
        stated = int(_number(found, "POINT:LONG_FRAMES")) or _trial(found)[1]
        if stated >= count and (stated > count or not is_wrapped):
            count = stated
        elif is_wrapped:
            count += (room - count) // _WORD * _WORD
        else:  # All that there are, but for the zeros that fill their last block.
            end = int(_number(found, "ROTATION:DATA_START") - 1) * _BLOCK
            body = data[frames.start : end if frame_bytes > frames.n_bytes else None]
            count = max(count, min(-(-len(body.rstrip(b"\0")) // frames.n_bytes), room))
    elif count - 1 == in_header == room:  # Some writers count one frame too many.
        count = in_header
    if count > room or count < 1:
        raise EOFError(f"it announces {count:,} frames and holds {room:,}")
    if count not in possible and possible:
        raise TypeError(f"it announces {count:,} frames, but has data for {room:,}")
    return count
