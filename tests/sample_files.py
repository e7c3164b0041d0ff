"""Small files in the layouts that capture and tracking programs write."""

import struct

import numpy as np


def _lines(rows, delimiter=","):
    def cell(value):
        return "" if isinstance(value, float) and np.isnan(value) else str(value)

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


def _numbered(points, *first_columns):
    flat = np.reshape(points, (len(points), -1)).tolist()
    return [[*first, *row] for *first, row in zip(*first_columns, flat, strict=True)]


def _headed(names):
    return [cell for name in names for cell in (name, "", "")]


def trc(points, names, rate=100, announced=None):
    n_frames = announced or len(points)
    frames = range(1, len(points) + 1)
    keys = "DataRate CameraRate NumFrames NumMarkers Units"
    keys += " OrigDataRate OrigDataStartFrame OrigNumFrames"
    axes = [f"{axis}{k + 1}" for k in range(len(names)) for axis in "XYZ"]
    head = [
        ["PathFileType", 4, "(X/Y/Z)", "walk.trc"],
        keys.split(),
        [rate, rate, n_frames, len(names), "mm", rate, 1, len(points)],
        ["Frame#", "Time", *_headed(names)],
        ["", "", *axes],
        [],
    ]
    times = [f"{(frame - 1) / rate:.3f}" for frame in frames]
    return _lines(head + _numbered(points, frames, times), "\t")


def vicon(points, names, rate=100):
    return _lines(
        [
            *(["Devices"], [1000], ["", "", "Plate"], ["Frame", "Sub Frame", "Fx", "Fy"]),
            *(["", "", "N", "N"], [11, 0, -1.5, 2.5], []),
            *(["Trajectories"], [rate], ["", "", *_headed(names)]),
            ["Frame", "Sub Frame", *"XYZ" * len(names)],
            ["", "", *["mm"] * 3 * len(names)],
            *_numbered(points, range(11, 11 + len(points)), [0] * len(points)),
            *([], ["Model Outputs"], [rate], ["", "", "Knee"], ["Frame", "Sub Frame", "X"]),
            [11, 0, 45.5],
        ]
    )


def deeplabcut(points, scores, names, animals=()):
    parts = [name for _ in animals or [0] for name in names for _ in range(3)]
    head = [["scorer", *["net"] * len(parts)], ["bodyparts", *parts]]
    if animals:
        head.insert(1, ["individuals", *np.repeat(animals, 3 * len(names))])
    head.append(["coords", *["x", "y", "likelihood"] * (len(parts) // 3)])
    return _lines(head + _numbered(np.dstack([points, scores]), range(len(points))))


def sleap(points, scores, names, tracks, frames):
    labels = [f"{name}.{role}" for name in names for role in ("x", "y", "score")]
    body = _numbered(np.dstack([points, scores]), tracks, frames, [0.5] * len(frames))
    return _lines([["track", "frame_idx", "instance.score", *labels], *body])


def anipose(points, scores, names):
    roles = ("x", "y", "z", "error", "ncams", "score")
    labels = [f"{name}_{role}" for name in names for role in roles]
    rows = _numbered(np.dstack([points, 5 + scores, 2 + 0 * scores, scores]))
    placement = [f"M_{i}{j}" for i in "012" for j in "012"] + [f"center_{i}" for i in "012"]
    body = [[*row, *np.eye(4, 3).flat, frame] for frame, row in enumerate(rows, 7)]
    return _lines([[*labels, *placement, "fnum"], *body])


def tps(points, scales):
    text = ""
    for index, (specimen, scale) in enumerate(zip(points, scales, strict=True)):
        text += f"LM{'3' * (specimen.shape[1] == 3)}={len(specimen)}\n"
        text += _lines(np.nan_to_num(specimen, nan=-1).tolist(), " ")
        text += f"CURVES=1\nPOINTS=2\n7 7\n8 8\nIMAGE=skull {index}.jpg\nID=s{index}\n"
        text += f"SCALE={scale}\n" * (scale is not None)
    return text


def tum(times, positions, quaternions):
    return _lines(_numbered(np.hstack([positions, quaternions]), times), " ")


def euroc(nanoseconds, positions, quaternions):
    names = [f"p_RS_R_{a} [m]" for a in "xyz"] + [f"q_RS_{a} []" for a in "wxyz"]
    names += [f"v_RS_R_{a} [m s^-1]" for a in "xyz"]
    velocities = np.gradient(np.nan_to_num(positions), axis=0)
    values = np.hstack([positions, np.roll(quaternions, 1, axis=1), velocities])
    return _lines([["#timestamp [ns]", *names], *_numbered(values, nanoseconds)])


def kitti(poses):
    return _lines(_numbered(poses[:, :3]), " ")


def c3d(
    points, labels, *, processor="intel", scale=-1.0, analog=None, groups=None, span=None
):
    """Return the bytes of a C3D file at 50 Hz, from the format's specification."""

    order = ">" if processor == "mips" else "<"

    def floats(values):
        if processor != "dec":
            return np.asarray(values, f"{order}f4").tobytes()
        halves = (4 * np.ravel(values)).astype("<f4").view("<u2").reshape(-1, 2)
        return halves[:, ::-1].tobytes()

    def words(values):
        return np.asarray(values).astype(int).astype(f"{order}u2").tobytes()

    def record(number, name, content):
        start = struct.pack("bb", len(name), number) + name.encode()
        return start + words([len(content) + 3]) + content + b"\0"

    def parameter(value):
        if isinstance(value, list) and all(isinstance(x, str) for x in value):
            text = "".join(word.ljust(16) for word in value).encode()
            return struct.pack("bBBB", -1, 2, 16, len(value)) + text
        shape = bytes([1, len(value)] if isinstance(value, list) else [0])
        real = isinstance(np.ravel(value)[0], float)
        return b"\4" + shape + floats(value) if real else b"\2" + shape + words(value)

    n_frames, k_points, _ = points.shape
    analog = np.zeros((n_frames, 0)) if analog is None else analog
    n_analog, last = analog.shape[1], min(n_frames, 65535)
    point = {"USED": k_points, "FRAMES": last, "SCALE": scale, "RATE": 50.0}
    point |= {"DATA_START": 4, "LABELS": list(labels), "UNITS": ["mm"]}
    channels = {"USED": n_analog, "RATE": 50.0, "GEN_SCALE": 1.0}
    if n_analog:
        channels |= {"SCALE": [scale] * n_analog, "OFFSET": [3] * n_analog}
        channels |= {"LABELS": [f"emg{index}" for index in range(n_analog)]}
    everything = {"POINT": point, "ANALOG": channels}
    for name, more in (groups or {}).items():
        everything[name] = everything.get(name, {}) | more
    section = bytes([1, 0x50, 2, {"intel": 84, "dec": 85, "mips": 86}[processor]])
    for number, (name, group) in enumerate(everything.items(), 1):
        section += record(-number, name, b"")
        section += b"".join(record(number, k, parameter(v)) for k, v in group.items())
    header = (
        b"\2\x50" + words([k_points, n_analog, *(span or (1, last)), 0]) + floats([scale])
    )
    header += words([4, n_analog > 0]) + floats([50.0])
    hidden = np.isnan(points).any(axis=2, keepdims=True)
    # A hidden point may keep coordinates. Only its residual marks it.
    stored = np.where(hidden, 77, points / scale if scale > 0 else points)
    frames = np.dstack([stored, np.where(hidden, -1, 0x0305)]).reshape(n_frames, -1)
    frames = np.hstack([frames, analog])
    data = floats(frames) if scale < 0 else words(np.round(frames))
    data += bytes(-len(data) % 512)
    return header.ljust(512, b"\0") + section.ljust(1024, b"\0") + data
