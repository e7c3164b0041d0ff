"""Small files in the layouts that capture and tracking programs write.

Each function returns the content of a file. ``points`` has shape [n_frames, k_landmarks,
ambient_dim], with NaN for a missing point, and ``scores`` has shape [n_frames,
k_landmarks]. Nothing here uses the package, so that its readers meet independent files.
"""

import struct

import numpy as np


def _as_text(rows, delimiter=","):
    """Join rows of values into lines, with an empty cell for NaN."""

    def cell(value):
        return "" if isinstance(value, float) and np.isnan(value) else str(value)

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


def _rows(points, *leading_columns):
    """Return a row for each frame: its cells of the leading columns, then its numbers."""
    numbers = np.reshape(points, (len(points), -1)).tolist()
    return [
        [*leading, *row] for *leading, row in zip(*leading_columns, numbers, strict=True)
    ]


def _over_three_columns(names):
    """Put each name above the first of its three columns."""
    return [cell for name in names for cell in (name, "", "")]


def trc(points, names, rate=100, announced=None):
    """Return a TRC file. Its header may announce a wrong number of frames."""
    fields = {
        "DataRate": rate,
        "CameraRate": rate,
        "NumFrames": announced or len(points),
        "NumMarkers": len(names),
        "Units": "mm",
        "OrigDataRate": rate,
        "OrigDataStartFrame": 1,
        "OrigNumFrames": len(points),
    }
    axes = [f"{axis}{k + 1}" for k in range(len(names)) for axis in "XYZ"]
    header = [
        ["PathFileType", 4, "(X/Y/Z)", "walk.trc"],
        fields.keys(),
        fields.values(),
        ["Frame#", "Time", *_over_three_columns(names)],
        ["", "", *axes],
        [],
    ]
    frames = range(1, len(points) + 1)
    times = [f"{(frame - 1) / rate:.3f}" for frame in frames]
    return _as_text(header + _rows(points, frames, times), "\t")


def vicon(points, names, rate=100):
    """Return a Vicon export from frame 11 on, with other sections around the markers."""
    devices = [
        ["Devices"],
        [1000],
        ["", "", "Plate"],
        ["Frame", "Sub Frame", "Fx", "Fy"],
        ["", "", "N", "N"],
        [11, 0, -1.5, 2.5],
    ]
    frames = range(11, 11 + len(points))
    sub_frames = [0] * len(points)
    trajectories = [
        ["Trajectories"],
        [rate],
        ["", "", *_over_three_columns(names)],
        ["Frame", "Sub Frame", *"XYZ" * len(names)],
        ["", "", *["mm"] * 3 * len(names)],
        *_rows(points, frames, sub_frames),
    ]
    model_outputs = [
        ["Model Outputs"],
        [rate],
        ["", "", "Knee"],
        ["Frame", "Sub Frame", "X"],
        [11, 0, 45.5],
    ]
    return _as_text([*devices, [], *trajectories, [], *model_outputs])


def deeplabcut(points, scores, names, animals=()):
    """Return DeepLabCut's CSV. With several animals, each has all the named body parts."""
    roles = ["x", "y", "likelihood"]
    n_animals = max(len(animals), 1)
    parts = [name for name in names for _ in roles] * n_animals
    header = [["scorer", *["net"] * len(parts)]]
    if animals:
        header.append(["individuals", *np.repeat(animals, len(roles) * len(names))])
    header.append(["bodyparts", *parts])
    header.append(["coords", *roles * len(names) * n_animals])
    return _as_text(header + _rows(np.dstack([points, scores]), range(len(points))))


def sleap(points, scores, names, tracks, frames):
    """Return SLEAP's CSV. Each row of ``points`` has its own track and frame."""
    labels = [f"{name}.{role}" for name in names for role in ("x", "y", "score")]
    instance_scores = [0.5] * len(frames)
    body = _rows(np.dstack([points, scores]), tracks, frames, instance_scores)
    return _as_text([["track", "frame_idx", "instance.score", *labels], *body])


def anipose(points, scores, names):
    """Return Anipose's CSV, from frame 7 on."""
    roles = ("x", "y", "z", "error", "ncams", "score")
    labels = [f"{name}_{role}" for name in names for role in roles]
    errors = 5 + scores
    n_cameras = np.where(np.isnan(scores), np.nan, 2)
    rows = _rows(np.dstack([points, errors, n_cameras, scores]))
    # Every row repeats the rotation M and the centre of the coordinate system.
    system = [f"M_{i}{j}" for i in "012" for j in "012"] + [f"center_{i}" for i in "012"]
    identity_and_origin = np.eye(4, 3).ravel()
    body = [[*row, *identity_and_origin, frame] for frame, row in enumerate(rows, 7)]
    return _as_text([[*labels, *system, "fnum"], *body])


def tps(points, scales):
    """Return a TPS file whose specimens each have a curve. A scale may be None."""
    keyword = "LM3" if np.shape(points)[2] == 3 else "LM"
    text = ""
    for index, (specimen, scale) in enumerate(zip(points, scales, strict=True)):
        text += f"{keyword}={len(specimen)}\n"
        text += _as_text(np.nan_to_num(specimen, nan=-1).tolist(), " ")
        text += f"CURVES=1\nPOINTS=2\n7 7\n8 8\nIMAGE=skull {index}.jpg\nID=s{index}\n"
        if scale is not None:
            text += f"SCALE={scale}\n"
    return text


def tum(times, positions, quaternions):
    """Return TUM's poses. The quaternions have their real part last."""
    return _as_text(_rows(np.hstack([positions, quaternions]), times), " ")


def euroc(nanoseconds, positions, quaternions):
    """Return EuRoC's poses and velocities, from quaternions with their real part last."""
    names = [f"p_RS_R_{axis} [m]" for axis in "xyz"]
    names += [f"q_RS_{axis} []" for axis in "wxyz"]
    names += [f"v_RS_R_{axis} [m s^-1]" for axis in "xyz"]
    real_part_first = np.roll(quaternions, 1, axis=1)
    velocities = np.gradient(np.nan_to_num(positions), axis=0)
    values = np.hstack([positions, real_part_first, velocities])
    return _as_text([["#timestamp [ns]", *names], *_rows(values, nanoseconds)])


def kitti(poses):
    """Return KITTI's poses, from 4 x 4 matrices."""
    return _as_text(_rows(poses[:, :3]), " ")


# C3D, after its user guide. The header is block 1, and the parameters are blocks 2 and 3.
C3D_BLOCK = 512
_C3D_DATA_BLOCK = 4
C3D_DATA_START = (_C3D_DATA_BLOCK - 1) * C3D_BLOCK
"""The byte at which the frames start."""
C3D_MEASURED = 0x0305
"""The fourth word of a point that cameras 1 and 2 saw (0x03), with a residual of 5."""
_C3D_KEY = 0x50
_C3D_RATE = 50.0
_C3D_MAX_WORD = 2**16 - 1
_C3D_PROCESSORS = {"intel": 84, "dec": 85, "mips": 86}
_C3D_STRING_LENGTH = 16


class _C3dEncoder:
    """Encodes the numbers and the parameters of a C3D file for one kind of processor."""

    def __init__(self, processor):
        self.processor = processor
        self.byte_order = ">" if processor == "mips" else "<"

    def floats(self, values):
        if self.processor != "dec":
            return np.asarray(values, f"{self.byte_order}f4").tobytes()
        # A float of DEC has the bits of four times its value, with the halves exchanged.
        halves = (4 * np.ravel(values)).astype("<f4").view("<u2").reshape(-1, 2)
        return halves[:, ::-1].tobytes()

    def words(self, values):
        return np.asarray(values).astype(int).astype(f"{self.byte_order}u2").tobytes()

    def parameters(self, groups):
        """Return the parameter section, from the values of each group's parameters."""
        n_blocks = _C3D_DATA_BLOCK - 2
        section = bytes([1, _C3D_KEY, n_blocks, _C3D_PROCESSORS[self.processor]])
        for number, (group, parameters) in enumerate(groups.items(), 1):
            section += self._record(-number, group, b"")
            for name, value in parameters.items():
                section += self._record(number, name, self._value(value))
        return section.ljust(n_blocks * C3D_BLOCK, b"\0")

    def _record(self, group_number, name, content):
        start = struct.pack("bb", len(name), group_number) + name.encode()
        content += b"\0"  # The length of the description.
        distance_to_next = 2 + len(content)  # It counts its own two bytes.
        return start + self.words([distance_to_next]) + content

    def _value(self, value):
        """Return a parameter's type, its number of dimensions, those, and its data."""
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            text = "".join(item.ljust(_C3D_STRING_LENGTH) for item in value).encode()
            return struct.pack("bBBB", -1, 2, _C3D_STRING_LENGTH, len(value)) + text
        dimensions = bytes([1, len(value)] if isinstance(value, list) else [0])
        if isinstance(np.ravel(value)[0], float):
            return b"\4" + dimensions + self.floats(value)
        return b"\2" + dimensions + self.words(value)


def c3d(
    points, labels, *, processor="intel", scale=-1.0, analog=None, groups=None, span=None
):
    """Return the bytes of a C3D file at 50 Hz.

    A negative ``scale`` gives floats, and a positive one integers. ``analog`` has shape
    [n_frames, n_channels]. ``groups`` adds or replaces parameters, as in ``{"POINT":
    {"RATE": 0.0}}``, and ``span`` replaces the header's first and last frame.
    """
    encode = _C3dEncoder(processor)
    n_frames, n_points, _ = points.shape
    analog = np.zeros((n_frames, 0)) if analog is None else analog
    n_channels = analog.shape[1]
    capped_count = min(n_frames, _C3D_MAX_WORD)

    parameters = {
        "POINT": {
            "USED": n_points,
            "FRAMES": capped_count,
            "SCALE": scale,
            "RATE": _C3D_RATE,
            "DATA_START": _C3D_DATA_BLOCK,
            "LABELS": list(labels),
            "UNITS": ["mm"],
        },
        "ANALOG": {"USED": n_channels, "RATE": _C3D_RATE, "GEN_SCALE": 1.0},
    }
    if n_channels:
        parameters["ANALOG"] |= {
            "SCALE": [scale] * n_channels,
            "OFFSET": [3] * n_channels,
            "LABELS": [f"emg{index}" for index in range(n_channels)],
        }
    for group, changes in (groups or {}).items():
        parameters[group] = parameters.get(group, {}) | changes

    first, last = span or (1, capped_count)
    parameter_block = 2
    max_interpolated_gap = 0
    samples_per_frame = 1 if n_channels else 0
    header = bytes([parameter_block, _C3D_KEY])
    header += encode.words([n_points, n_channels, first, last, max_interpolated_gap])
    header += encode.floats([scale])
    header += encode.words([_C3D_DATA_BLOCK, samples_per_frame])
    header += encode.floats([_C3D_RATE])

    # A missing point may keep coordinates, here 77. Only its residual of -1 marks it.
    is_missing = np.isnan(points).any(axis=2, keepdims=True)
    coordinates = np.where(is_missing, 77, points / scale if scale > 0 else points)
    residuals = np.where(is_missing, -1, C3D_MEASURED)
    frames = np.dstack([coordinates, residuals]).reshape(n_frames, -1)
    frames = np.hstack([frames, analog])
    data = encode.floats(frames) if scale < 0 else encode.words(np.round(frames))
    padding = bytes(-len(data) % C3D_BLOCK)
    return header.ljust(C3D_BLOCK, b"\0") + encode.parameters(parameters) + data + padding
