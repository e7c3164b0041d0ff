"""C3D, the binary format of motion capture, after its user guide at c3d.org.

A file is made of blocks of 512 bytes, numbered from 1. It has these sections:

* The header, with the counts, the scale and the rate.
* The parameters, named GROUP:NAME, such as POINT:LABELS.
* The frames. Each has x, y, z and a residual for every point, and then its analog samples,
  all as 16-bit integers or all as 32-bit floats. A negative residual marks a missing point.
* Perhaps a block of rotations.

Files of Intel, DEC and MIPS processors are read, with any number of frames. Points that
the file lists as angles, forces and the like are not markers. Markers without a label are
numbered by their place, as ``L7``.

The header repeats some parameters, and the file's size depends on them, so the three are
checked against each other. A contradiction is an error, except for these vendors' slips:

* The header's frames differ from POINT:FRAMES.
* The header counts analog channels instead of their samples.
* POINT:FRAMES is one too large, or has overflowed its 16 bits.
* A parameter that is unset has the value 0.

A fit is written by changing the bytes of a copy, so that analog channels, events, rotations
and parameters stay as they were. A file of integers becomes one of floats, so that the fit
is not rounded.
"""

import math
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.checks import check_size, warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import library_errors
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import (
    Edit,
    LandmarkSeries,
    Template,
    owners_by_prefix,
    unique_names,
)

# Sizes, from the user guide.
_BLOCK = 512
_INTEGER_BYTES = 2
_FLOAT_BYTES = 4
_VALUES_PER_POINT = 4
"""x, y, z and the residual."""
_ROTATION_BYTES = 17 * _FLOAT_BYTES
"""A rotation is a 4 x 4 matrix and its reliability, always as floats."""
_WORD_RANGE = 2**16
"""The number of values of a 16-bit word, in which the format keeps its counts."""
_MAX_WORD = _WORD_RANGE - 1

# The header. Its first byte is the block where the parameters start, as a rule 2. The
# offsets are in bytes; the guide counts 16-bit words from 1.
_KEY = b"P"
"""The second byte, 0x50, which marks a C3D file."""
_COUNTS_OFFSET = 2
"""Words 2 to 5: the points and the analog values in a frame, the first and last frame."""
_SCALE_OFFSET = 12
"""Words 7 and 8: the scale of integer coordinates, which is negative if they are floats."""
_DATA_START_OFFSET = 16
"""Word 9: the block where the frames start."""
_ANALOG_SAMPLES_OFFSET = 18
"""Word 10: the samples that each analog channel has in a frame."""
_RATE_OFFSET = 20
"""Words 11 and 12: the frames per second."""
_HEADER_BYTES_USED = 24
_MAX_BYTES_TO_PARAMETERS = 256 * _BLOCK
"""Enough to take in the parameters' first block, whose number is a single byte."""

# The parameters. Their section starts with four bytes, of which the last is the processor.
_PARAMETER_HEADER_BYTES = 4
_INTEL = 84
_DEC = 85
_MIPS = 86
_DEC_FACTOR = 4
"""Read as IEEE floats, those of DEC are this many times too large."""
_MIN_RECORD_BYTES = 7
"""A record's two first bytes, a name of one letter, and the four bytes that follow it."""
_CHARACTER = -1
"""The type of a parameter that holds text. Other types are the bytes of one number."""
_MAX_LIST_PARTS = 257
"""A list holds up to 255 names, so this many parts name the most points possible."""
_NOT_MARKERS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")
"""Parameters of the group POINT that list the outputs of a model."""

_RATE_TOLERANCE = 2e-3
"""The relative difference that lets the header say 60 Hz and the parameter 59.94."""
_SCALE_TOLERANCE = 1e-5
"""The relative difference that rounding to 32-bit floats explains, with a margin."""

_COMPUTED_RESIDUAL = 0
"""The residual, with no camera in its high byte, that marks a point as computed."""
_MISSING_POINT = (0, 0, 0, -1)

_UNREADABLE = "this C3D file cannot be read"

_Parameters = dict[str, Any]
"""The value of each GROUP:NAME: a list of strings, or an array of numbers."""


class _Record(NamedTuple):
    """Where a parameter's values are. ``shape`` has one byte for each dimension."""

    group: int
    name: str
    type: int
    shape: bytes
    offset: int


@dataclass(frozen=True)
class _Frames:
    """Where a file's frames are, and how its processor stores numbers.

    Attributes
    ----------
    processor : int
        `_INTEL`, `_DEC` or `_MIPS`.
    n_points, n_analog : int
        The points and the analog values in one frame.
    first, last : int
        The numbers of the first and the last frame, as the header has them.
    start : int
        The byte at which the frames start.
    scale : float
        The length of one integer step, or a negative number if the file has floats.
    """

    processor: int
    n_points: int = 0
    n_analog: int = 0
    first: int = 0
    last: int = 0
    start: int = 0
    scale: float = 0.0

    @property
    def byte_order(self) -> str:
        """The order of bytes, as numpy and struct write it."""
        return ">" if self.processor == _MIPS else "<"

    @property
    def has_floats(self) -> bool:
        """Whether the frames hold floats, rather than integers."""
        return self.scale < 0

    @property
    def n_point_values(self) -> int:
        """The numbers in a frame that belong to points."""
        return _VALUES_PER_POINT * self.n_points

    @property
    def n_bytes(self) -> int:
        """The size of one frame."""
        value_bytes = _FLOAT_BYTES if self.has_floats else _INTEGER_BYTES
        return (self.n_point_values + self.n_analog) * value_bytes

    def word_at(self, data: bytes, offset: int) -> int:
        """Decode one unsigned 16-bit integer."""
        return struct.unpack_from(f"{self.byte_order}H", data, offset)[0]

    def float_at(self, data: bytes, offset: int) -> float:
        """Decode one float."""
        return float(self.decode_floats(data[offset : offset + _FLOAT_BYTES])[0])

    def decode_floats(self, data: bytes) -> Array:
        """Decode floats. DEC stores their two halves in the other order."""
        if self.processor != _DEC:
            return np.frombuffer(data, f"{self.byte_order}f4").astype("f4")
        halves = np.frombuffer(data, "<u2").reshape(-1, 2)
        return halves[:, ::-1].ravel().view("<f4") / _DEC_FACTOR

    def encode_floats(self, values: Any) -> bytes:
        """Encode floats."""
        if self.processor != _DEC:
            return np.asarray(values, f"{self.byte_order}f4").tobytes()
        # DEC has no negative zero, and adding zero makes it positive.
        scaled = (np.ravel(values) * _DEC_FACTOR + 0.0).astype("<f4")
        halves = scaled.view("<u2").reshape(-1, 2)
        return halves[:, ::-1].tobytes()

    def decode_frames(self, data: bytes, n_frames: int) -> tuple[Array, Array]:
        """Decode the frames of a file, with the coordinates in their unit of length.

        Returns
        -------
        values : array, shape=[n_frames, 4 * n_points + n_analog]
            Every number, as a float.
        points : array, shape=[n_frames, n_points, 4]
            A view of the x, y, z and residuals among them.
        """
        data = data[self.start : self.start + n_frames * self.n_bytes]
        if self.has_floats:
            values = self.decode_floats(data)
        else:
            values = np.frombuffer(data, f"{self.byte_order}i2").astype(float)
        values = values.reshape(n_frames, -1)
        points = values[:, : self.n_point_values].reshape(n_frames, -1, _VALUES_PER_POINT)
        if not self.has_floats:
            points[..., :3] *= self.scale
        return values, points

    def decode_parameters(self, data: bytes) -> tuple[_Parameters, dict[str, int]]:
        """Return the value of each parameter, and the byte at which that value starts."""
        groups, records = self._find_records(data)
        parameters: _Parameters = {}
        offsets = {}
        for record in records:
            name = f"{groups.get(record.group)}:{record.name}"
            offsets[name] = record.offset
            n_bytes = abs(record.type) * math.prod(record.shape)
            # A faulty parameter may run into the frames. Keep its whole items before them.
            raw = data[record.offset : self.start][:n_bytes]
            item_bytes = record.type
            if record.type == _CHARACTER:  # The first dimension is the length of a string.
                item_bytes = record.shape[0] if record.shape else 1
            raw = raw[: len(raw) - len(raw) % (item_bytes or 1)]
            if not raw:
                continue
            if record.type == _CHARACTER:
                strings = np.frombuffer(raw, f"S{item_bytes}")
                parameters[name] = [_decode_string(string) for string in strings]
            elif record.type == _INTEGER_BYTES:
                parameters[name] = np.frombuffer(raw, f"{self.byte_order}u2")
            elif record.type == _FLOAT_BYTES:
                parameters[name] = self.decode_floats(raw)
        return parameters, offsets

    def _find_records(self, data: bytes) -> tuple[dict[int, str], list[_Record]]:
        """Return the groups' names by their numbers, and the records of the parameters.

        Each record starts with the length of its name, its group's number, its name, and
        the distance to the next record. The number is negative in a group's own record. A
        parameter goes on with its type, its number of dimensions, those, and its values.
        """
        groups = {}
        records = []
        offset = _block_offset(data[0]) + _PARAMETER_HEADER_BYTES
        while offset + _MIN_RECORD_BYTES <= self.start:
            name_length, group = struct.unpack_from("bb", data, offset)
            if name_length == 0 or group == 0:
                break
            name_start = offset + struct.calcsize("bb")
            name_end = name_start + abs(name_length)  # It is negative for a locked record.
            name = data[name_start:name_end].decode("latin-1").upper()
            layout = f"{self.byte_order}HbB"
            distance, value_type, n_dimensions = struct.unpack_from(layout, data, name_end)
            if group < 0:
                groups[-group] = name
            else:
                shape_start = name_end + struct.calcsize(layout)
                values_start = shape_start + n_dimensions
                shape = data[shape_start:values_start]
                records.append(_Record(group, name, value_type, shape, values_start))
            if distance == 0:  # The last record.
                break
            offset = name_end + distance
        return groups, records


@dataclass(frozen=True, eq=False)
class C3dSource(Template):
    """A C3D file as it was read.

    Attributes
    ----------
    frames : _Frames
        Where its frames are.
    markers : array, shape=[k_landmarks]
        The index of each marker among the file's points.
    unsigned : bool
        Whether its analog samples are unsigned integers.
    """

    frames: _Frames
    markers: Array
    unsigned: bool

    suffixes = (".c3d",)

    def write(self, path: Path, edit: Edit) -> None:
        """Change the points. A file of integers becomes one of floats, to hold the fit."""
        frames = self.frames
        data = self.files[0].read_bytes()
        values, points = frames.decode_frames(data, len(self.times))
        end = frames.start + len(values) * frames.n_bytes
        if frames.has_floats:
            head = data[: frames.start]
            tail = data[end:]
        else:
            if self.unsigned:  # They were decoded as signed.
                analog = values[:, frames.n_point_values :]
                analog[analog < 0] += _WORD_RANGE
            # Whatever follows the frames starts at a block, and moves by whole blocks.
            end_as_floats = frames.start + _FLOAT_BYTES * values.size
            old_next = _round_up_to_block(end)
            new_next = _round_up_to_block(end_as_floats)
            head = _head_for_floats(frames, data, (new_next - old_next) // _BLOCK)
            tail = bytes(new_next - end_as_floats) + data[old_next:]

        old = points[:, self.markers]
        coordinates = edit.series.points
        is_unmoved = (coordinates == old[..., :3]).all(axis=2) & ~_is_missing(old[..., 3])
        residuals = np.where(is_unmoved, old[..., 3], _COMPUTED_RESIDUAL)
        new = np.dstack([coordinates, residuals])
        new[np.isnan(new).any(axis=2)] = _MISSING_POINT
        points[:, self.markers] = np.where(edit.changed[..., None], new, old)
        path.write_bytes(head + frames.encode_floats(values) + tail)


def _head_for_floats(frames: _Frames, data: bytes, n_new_blocks: int) -> bytes:
    """Return the header and parameters of a file of integers that now holds floats."""
    head = bytearray(data[: frames.start])
    parameters, offsets = frames.decode_parameters(data)
    scale_offsets = [_SCALE_OFFSET]
    if "POINT:SCALE" in parameters:
        scale_offsets.append(offsets["POINT:SCALE"])
    for offset in scale_offsets:
        head[offset : offset + _FLOAT_BYTES] = frames.encode_floats(-frames.scale)
    if _rotation_bytes(parameters, len(data)):
        block = int(parameters["ROTATION:DATA_START"][0]) + n_new_blocks
        if block > _MAX_WORD:
            raise ValueError(
                "as floats, the frames would push the rotations past the 32 MB that C3D "
                "can point to; write .csv"
            )
        struct.pack_into(
            f"{frames.byte_order}H", head, offsets["ROTATION:DATA_START"], block
        )
    return bytes(head)


def read(path: Path, head: bytes, options: ReadOptions) -> LandmarkSeries | None:
    """Read the markers, without the angles and forces that a model stores as points."""
    # A header has a zero byte among its counts, and a text file has none.
    starts_as_c3d = head.startswith(b"\2" + _KEY) and 0 in head[:_HEADER_BYTES_USED]
    if path.suffix.lower() != ".c3d" and not starts_as_c3d:
        return None
    options.allow_only(path, "a C3D file", "landmarks")
    if head[1:2] != _KEY or head[0] == 0:
        raise ValueError(f"{path}: this does not start as C3D does; check its extension")

    # Check the description of the file and its size, before the frames are loaded.
    with library_errors(path, _UNREADABLE), path.open("rb") as stream:
        frames = _read_header(stream.read(_MAX_BYTES_TO_PARAMETERS))
        if not frames.n_points:
            raise ValueError(f"{path}: this C3D file has no markers; export it with them")
        stream.seek(0)
        parameters, _ = frames.decode_parameters(stream.read(frames.start))
        _check_header(frames, parameters)
        rate = _frame_rate(frames, parameters, head)
        frames = replace(frames, n_analog=_count_analog(frames, parameters, head, rate))
        file_size = path.stat().st_size
        rotation_bytes = _rotation_bytes(parameters, file_size)
        frame_bytes = frames.n_bytes + rotation_bytes
        max_frames = (file_size - frames.start) // frame_bytes
        if max_frames < 1:
            raise EOFError("it has no frames")
    check_size(
        max_frames, frame_bytes // _FLOAT_BYTES, f"frames in {path}", "Export a part of it."
    )

    with library_errors(path, _UNREADABLE):
        data = path.read_bytes()
        n_frames = _count_frames(frames, parameters, rotation_bytes, data)
        first_frame = _first_frame(frames, parameters, n_frames)
        points = frames.decode_frames(data, n_frames)[1]
        points = np.where(_is_missing(points[..., 3:]), np.nan, points[..., :3])
    # The frames and the rotations may each be padded by up to a block.
    end_of_padding = frames.start + n_frames * frame_bytes + 2 * _BLOCK
    if data[end_of_padding:].strip(b"\0"):
        warn(
            f"{path}: other data follow the {n_frames:,} frames that it announces, and are "
            "not read; if the recording was longer, export it again"
        )

    markers, names, others = _find_markers(path, frames, parameters)
    if frames.n_analog:
        others.append("analog channels")
    if _strings(parameters, "EVENT:LABELS"):
        others.append("events")
    if rotation_bytes > 0:
        others.append("rotations")
    units = _strings(parameters, "POINT:UNITS")
    # Frame 1 is at time 0. Some writers count from 0 instead.
    times = (max(first_frame - 1, 0) + np.arange(n_frames)) / rate
    source = C3dSource(
        files=(path.resolve(),),
        times=times.copy(),
        names=names,
        frames=frames,
        markers=markers,
        unsigned=_has_unsigned_analog(parameters),
        program="C3D",
        owners=owners_by_prefix(names),
        others=tuple(others),
        unit=units[0] if units else "",
        time_unit="s",
    )
    return LandmarkSeries(times, points[:, markers], names, source=source)


def _find_markers(
    path: Path, frames: _Frames, parameters: _Parameters
) -> tuple[Array, tuple[str, ...], list[str]]:
    """Return the indices and names of the markers, and the labels of the other points."""
    labels = _strings(parameters, "POINT:LABELS")[: frames.n_points]
    labels += [""] * (frames.n_points - len(labels))
    computed = set()
    for kind in _NOT_MARKERS:
        computed.update(_strings(parameters, f"POINT:{kind}"))
    computed.discard("")
    markers = np.flatnonzero([label not in computed for label in labels])
    if not markers.size:
        raise ValueError(
            f"{path}: its points are a model's outputs; export the markers too"
        )
    names = unique_names(labels[index] or f"L{index + 1}" for index in markers)
    return markers, names, [label for label in labels if label in computed]


def _is_missing(residuals: Array) -> Array:
    """Tell which residuals are negative. Even as floats, they stand for signed 16 bits."""
    has_sign_bit = (residuals >= _WORD_RANGE // 2) & (residuals < _WORD_RANGE)
    return (residuals < 0) | has_sign_bit


def _block_offset(block: int) -> int:
    """Return the byte at which a block starts. Blocks are numbered from 1."""
    return (block - 1) * _BLOCK


def _round_up_to_block(offset: int) -> int:
    return math.ceil(offset / _BLOCK) * _BLOCK


def _decode_string(raw: bytes) -> str:
    """Decode a padded string as UTF-8 or, failing that, as Latin-1."""
    text = raw.decode(errors="replace")
    if "\N{REPLACEMENT CHARACTER}" in text:
        text = raw.decode("latin-1")
    return text.strip(" \0")


def _strings(parameters: _Parameters, name: str) -> list[str]:
    """Return a parameter's strings. A long list runs on in NAME2, NAME3 and so on."""
    parts = [name, *(f"{name}{number}" for number in range(2, _MAX_LIST_PARTS + 1))]
    return [str(string) for part in parts for string in parameters.get(part, ())]


def _number(parameters: _Parameters, name: str) -> float:
    """Return a parameter's number, or 0, which writers also use for one that is unset."""
    values = parameters.get(name)
    return float(values[0]) if isinstance(values, np.ndarray) else 0.0


# The functions below raise TypeError for a file that contradicts itself, and EOFError for
# one that is cut short. `library_errors` adds the file's name and the remedy.


def _read_header(data: bytes) -> _Frames:
    """Return what the header says about the frames."""
    parameter_block = data[0]
    # There must be at least one block of parameters, and one of frames.
    if len(data) < (parameter_block + 1) * _BLOCK:
        raise EOFError("it has no frames")
    processor = data[_block_offset(parameter_block) + _PARAMETER_HEADER_BYTES - 1]
    if processor not in (_INTEL, _DEC, _MIPS):
        raise TypeError("its header names no known processor")
    decoder = _Frames(processor)
    counts = struct.unpack_from(f"{decoder.byte_order}4H", data, _COUNTS_OFFSET)
    n_points, n_analog, first, last = counts
    data_block = decoder.word_at(data, _DATA_START_OFFSET)
    scale = decoder.float_at(data, _SCALE_OFFSET)
    if data_block <= parameter_block or scale == 0 or math.isnan(scale):
        raise TypeError("its header lacks a scale or the start of the frames")
    return _Frames(
        processor, n_points, n_analog, first, last, _block_offset(data_block), scale
    )


def _contradiction(what: str, in_header: float, name: str, value: float) -> TypeError:
    """Make the error for a header and a parameter that disagree."""
    return TypeError(
        f"its header and {name} disagree on {what}: {in_header:g} against {value:g}"
    )


def _check_header(frames: _Frames, parameters: _Parameters) -> None:
    """Refuse a header that would decode the frames otherwise than the parameters do."""
    for what, in_header, name in (
        ("the number of markers", frames.n_points, "POINT:USED"),
        ("the first block of frames", frames.start // _BLOCK + 1, "POINT:DATA_START"),
        ("the scale", frames.scale, "POINT:SCALE"),
    ):
        value = _number(parameters, name)
        both_floats = in_header < 0 and value < 0  # The scale's size then has no effect.
        agree = both_floats or math.isclose(value, in_header, rel_tol=_SCALE_TOLERANCE)
        if value and not agree:
            raise _contradiction(what, in_header, name, value)


def _frame_rate(frames: _Frames, parameters: _Parameters, head: bytes) -> float:
    """Return the frames per second, from the header if the parameter is unset."""
    in_header = frames.float_at(head, _RATE_OFFSET)
    in_parameter = _number(parameters, "POINT:RATE")
    rate = in_parameter or in_header
    if not 0 < rate < np.inf:
        raise TypeError(f"its rate is {rate}")
    if in_header and not math.isclose(rate, in_header, rel_tol=_RATE_TOLERANCE):
        raise _contradiction("the rate", in_header, "POINT:RATE", in_parameter)
    return rate


def _count_analog(
    frames: _Frames, parameters: _Parameters, head: bytes, rate: float
) -> int:
    """Return the analog values in a frame: the channels times the samples of each."""
    if "ANALOG:USED" not in parameters:
        return frames.n_analog
    n_channels = int(_number(parameters, "ANALOG:USED"))
    samples_in_header = frames.word_at(head, _ANALOG_SAMPLES_OFFSET)
    n_samples = round(_number(parameters, "ANALOG:RATE") / rate) or samples_in_header
    n_values = n_channels * n_samples
    if frames.n_analog in (n_values, n_channels * samples_in_header):
        return frames.n_analog
    # MotionMonitor's header counts the channels alone.
    if frames.n_analog == n_channels and n_samples == samples_in_header:
        return n_values
    raise _contradiction(
        "the analog values in a frame", frames.n_analog, "ANALOG:USED", n_values
    )


def _has_unsigned_analog(parameters: _Parameters) -> bool:
    """Tell whether the analog samples are unsigned.

    Files from before ANALOG:FORMAT show it by a zero level in the middle half of the range.
    """
    stated = set(parameters.get("ANALOG:FORMAT", ()))
    if stated & {"SIGNED", "UNSIGNED"}:
        return "UNSIGNED" in stated
    zero_levels = np.asarray(parameters.get("ANALOG:OFFSET", ()), dtype=float)
    return bool((np.abs(zero_levels - _WORD_RANGE / 2) < _WORD_RANGE / 4).any())


def _rotation_bytes(parameters: _Parameters, file_size: int) -> int:
    """Return the bytes that each frame has in a block of rotations after the frames."""
    start = (_number(parameters, "ROTATION:DATA_START") - 1) * _BLOCK
    if not 0 < start < file_size:
        return 0
    samples_per_frame = _number(parameters, "ROTATION:RATIO")
    rate = _number(parameters, "POINT:RATE")
    if not samples_per_frame and rate:
        samples_per_frame = _number(parameters, "ROTATION:RATE") / rate
    n_rotations = round(_number(parameters, "ROTATION:USED") * samples_per_frame)
    return n_rotations * _ROTATION_BYTES


def _trial_frames(parameters: _Parameters) -> tuple[int, int]:
    """Return the first frame and the count from Vicon's 32-bit fields, or zeros."""
    ends = [parameters.get(f"TRIAL:ACTUAL_{end}_FIELD", ()) for end in ("START", "END")]
    if any(len(words) != 2 for words in ends):
        return 0, 0
    first, last = (int(low) + int(high) * _WORD_RANGE for low, high in ends)
    return first, last - first + 1


def _first_frame(frames: _Frames, parameters: _Parameters, n_frames: int) -> int:
    """Return the first frame's number, for which the header's word may be too small."""
    first, count = _trial_frames(parameters)
    return first if first > _MAX_WORD and count == n_frames else frames.first


def _count_frames(
    frames: _Frames, parameters: _Parameters, rotation_bytes: int, data: bytes
) -> int:
    """Return the number of frames: POINT:FRAMES, as the guide asks, if the size agrees."""
    frame_bytes = frames.n_bytes + rotation_bytes
    has_rotations = rotation_bytes > 0
    # The file's size allows a range of counts: the frames and the rotations are each padded
    # to a block, and zeros may follow. The range is empty if other data end the file.
    max_frames = (len(data) - frames.start) // frame_bytes
    filled_bytes = len(data.rstrip(b"\0")) - frames.start
    max_padding = 2 * _BLOCK if has_rotations else _BLOCK
    min_frames = max((filled_bytes - max_padding) // frame_bytes + 1, 1)
    possible = range(min_frames, max_frames + 1)

    in_header = frames.last - frames.first + 1
    count = int(_number(parameters, "POINT:FRAMES")) or in_header
    # A count that is too large for 16 bits stops at their maximum, or wraps around.
    is_capped = count == _MAX_WORD or (frames.last == _MAX_WORD and count == in_header)
    n_wraps, remainder = divmod(max_frames - count, _WORD_RANGE)
    is_wrapped = n_wraps > 0 and remainder < len(possible)
    if is_capped or is_wrapped:
        # Vendors have their own fields for the true count.
        long_count = (
            int(_number(parameters, "POINT:LONG_FRAMES")) or _trial_frames(parameters)[1]
        )
        if long_count > count or (long_count == count and not is_wrapped):
            count = long_count
        elif is_wrapped:
            count += n_wraps * _WORD_RANGE
        else:  # Take all that there are, but for the zeros that fill their last block.
            end = int(_number(parameters, "ROTATION:DATA_START") - 1) * _BLOCK
            body = data[frames.start : end if has_rotations else None]
            n_filled = math.ceil(len(body.rstrip(b"\0")) / frames.n_bytes)
            count = max(count, min(n_filled, max_frames))
    elif count - 1 == in_header == max_frames:  # Some writers count one frame too many.
        count = in_header

    if not 1 <= count <= max_frames:
        raise EOFError(f"it announces {count:,} frames and holds {max_frames:,}")
    if possible and count not in possible:
        raise TypeError(f"it announces {count:,} frames, but has data for {max_frames:,}")
    return count
