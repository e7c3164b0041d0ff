"""Landmarks over time, and what is remembered of the file that held them."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from geomstats_splines._base.typing import Array

FILLED = 0.01
"""The confidence of a filled point in a tracker's file, as DeepLabCut's filler has it."""


@dataclass(frozen=True, eq=False)
class Source:
    """A file as it was read. Each format adds what it needs to write its like.

    ``program`` names the capture or tracking format, if it is one. Individuals are told
    apart by ``owners``, one for each landmark, or by the labels that ``by`` names.
    """

    files: tuple[Path, ...]
    times: Array
    names: tuple[str, ...]
    _: KW_ONLY
    program: str = ""
    owners: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    numbered: bool = False
    specimens: bool = False
    """Whether the frames are specimens, which get their times from another file."""
    track: bool = False
    """Whether the one landmark is the columns of a direction, a rotation or a pose."""
    notes: tuple[tuple[str, str], ...] = ()
    """What the reader decided by itself, as labelled lines for the command's summary."""
    unit: str = ""
    time_unit: str = ""
    """The units of length and of time, if the format states them in no column's name."""
    missing: Array | None = None
    """Which points were missing or screened out, if the file has confidences."""

    @property
    def frames_for_times(self) -> bool:
        """Whether the file has no times, and the numbers of its frames stand in."""
        return self.numbered or not getattr(self, "timed", True)

    def labels(self) -> dict[str, Array]:
        """Return the other columns or arrays that have one value for each frame."""
        return {}

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the columns or arrays that are neither times nor landmarks."""
        return ()

    def suits(self, suffix: str, edit: "Edit") -> bool:
        """Tell whether an output with this extension can have the file's own layout."""
        return False

    def locate(self, frame: int, landmark: int | None) -> str:
        """Say where a frame of the file is, or one landmark of it."""
        place = f"frame {frame} (time {self.times[frame]})"
        return place if landmark is None else f"{place}, landmark {self.names[landmark]!r}"

    def match(self, times: Array) -> Array:
        """Return the file's frame at each time, or -1. Ties pair up in their order."""
        kinds = {self.times.dtype.kind, times.dtype.kind}
        if len(kinds) > 1 and kinds & set("mM"):
            return np.full(len(times), -1)
        if self.times.dtype == times.dtype and np.array_equal(self.times, times):
            return np.arange(len(times))
        common = np.concatenate([self.times, times]).tolist()
        waiting: dict[object, deque[int]] = defaultdict(deque)
        for frame, time in enumerate(common[: len(self.times)]):
            waiting[time].append(frame)
        wanted = common[len(self.times) :]
        return np.array([waiting[t].popleft() if waiting[t] else -1 for t in wanted])

    def has_times(self, times: Array) -> bool:
        """Tell whether these are the file's own times, in its own order."""
        return np.array_equal(self.match(times), np.arange(len(self.times)))


@dataclass(frozen=True, eq=False)
class LandmarkSeries:
    """Configurations of named landmarks, each with its time.

    To write other points or times in the layout of a file that was read, derive the
    new series with :func:`dataclasses.replace`, which keeps ``source``.

    Parameters
    ----------
    times : array-like, shape=[n_frames]
        Numbers, ``datetime64`` or ``timedelta64``, in any order and with any ties.
        Dates with a time zone are held in UTC.
    points : array-like, shape=[n_frames, k_landmarks, ambient_dim]
        Coordinates, with NaN where one is missing.
    names : sequence of str, optional
        Names of the landmarks. By default ``L1``, ``L2`` and so on.
    bonds : array-like, shape=[n_bonds, 2], optional
        Pairs of landmarks to join in a drawing, counted from 0.
    source : object, optional
        The layout of the file, set by :func:`read_landmarks`. Its content is private.
        With None, the series is written in the default layout.
    confidence : array-like, shape=[n_frames, k_landmarks], optional
        A tracker's score for each point, with NaN where it gave none. It is dropped
        from a series that is derived from a file's and has another number of points.

    Examples
    --------
    >>> triangle = [[0, 0], [1, 0], [0, 1]]
    >>> LandmarkSeries([0.0, 0.5], [triangle, triangle]).names
    ('L1', 'L2', 'L3')
    """

    times: Array
    points: Array
    names: tuple[str, ...] = ()
    bonds: Array | None = None
    source: Source | None = field(default=None, repr=False)
    confidence: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        times = _check_times(self.times)
        points = _check_points(self.points, len(times))
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "names", _check_names(self.names, points.shape[1]))
        object.__setattr__(self, "bonds", _check_bonds(self.bonds, points.shape[1]))
        if self.confidence is not None:
            confidence = np.asarray(self.confidence, dtype=float)
            fits = confidence.shape == points.shape[:2]
            if not (fits or self.source):
                wanted = f"shape {list(points.shape[:2])}, one number for each point"
                raise ValueError(
                    f"confidence must have {wanted}, not {[*confidence.shape]}"
                )
            object.__setattr__(self, "confidence", confidence if fits else None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "confidence" not in state:  # The first release kept it in an archive's source.
            scores = np.asarray(getattr(self.source, "arrays", {}).get("confidence"))
            if scores.shape == self.points.shape[:2] and scores.dtype.kind in "iuf":
                vars(self)["confidence"] = scores.astype(float)

    def locate(self, frame: int, landmark: int | None = None) -> str:
        """Say where a frame is in its file, for a message to the file's owner.

        Parameters
        ----------
        frame : int
            Row of ``points``.
        landmark : int, optional
            One landmark of that frame.

        Returns
        -------
        place : str
            The line and column of a table; otherwise the frame and its time.
        """
        source = self.source
        if not (source and source.names == self.names and source.has_times(self.times)):
            source = Source((), self.times, self.names)
        return source.locate(frame, landmark)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A result beside the points, such as their velocities.

    ``values`` has shape [n_frames, k_landmarks, n_axes], with a unit for each landmark, or
    shape [n_frames] for whole numbers. A column's name joins landmark, axis and ``name``.
    """

    name: str
    values: Array
    axes: tuple[str, ...] = ("",)
    units: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Edit:
    """What is to be written: a series, and how it relates to the file of its source."""

    series: LandmarkSeries
    frames: Array
    """The file's frame for each of the series', or -1 for a new one."""
    changed: Array
    """Which points to write, shape=[n_frames, k_landmarks]. The file keeps the rest."""
    individuals: Array | None = None
    """If individuals have frames of their own, whose each is: by its first in the file."""
    by: tuple[str, ...] = ()
    """The labels that then tell them apart."""
    track: bool = False
    added: tuple[Quantity, ...] = ()
    """What is to be written beside the points."""

    @classmethod
    def of(cls, series: LandmarkSeries, added: Iterable[Quantity] = ()) -> "Edit":
        """Return the edit that replaces every point."""
        source, times = series.source, series.times
        frames = source.match(times) if source else np.full(len(times), -1)
        changed = np.ones(series.points.shape[:2], dtype=bool)
        return cls(series, frames, changed, added=tuple(added))

    @property
    def same_frames(self) -> bool:
        """Whether the frames are the file's own, in its own order."""
        source = self.series.source
        return bool(source and np.array_equal(self.frames, np.arange(len(source.times))))

    @property
    def labels(self) -> dict[str, Array]:
        """The labels that say whose each frame is."""
        if self.individuals is None or self.series.source is None:
            return {}
        labels = self.series.source.labels()
        return {name: labels[name][self.individuals] for name in self.by}

    @property
    def filled(self) -> Array:
        """Which points get a position where a file with confidences had none."""
        missing = self.series.source.missing if self.series.source else None
        if missing is None or missing.shape[1] != len(self.series.names):
            return np.zeros_like(self.changed)
        absent = missing[self.frames] | (self.frames[:, None] < 0)
        return absent & self.changed & ~np.isnan(self.series.points[..., 0])

    @property
    def confidence(self) -> Array | None:
        """The confidences for another format: blank for a fill, which a zero would hide."""
        if (confidence := self.series.confidence) is None:
            return None
        hidden = (confidence <= 0) & ~np.isnan(self.series.points[..., 0])
        return np.where(hidden | self.filled, np.nan, confidence)


@dataclass(frozen=True, eq=False)
class Template(Source):
    """A file that is written by changing the points in a copy of it."""

    suffixes: ClassVar[tuple[str, ...]]

    _: KW_ONLY
    others: tuple[str, ...] = ()
    stamp: tuple[int, int] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stamp", stamp_of(self.files[0]))

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of what else the file holds."""
        return self.others

    def suits(self, suffix: str, edit: Edit) -> bool:
        """Tell whether the output can be a copy: in this format, with the same frames."""
        return edit.same_frames and suffix in (*self.suffixes, self.files[0].suffix.lower())

    def check(self) -> None:
        """Refuse to write a copy that would be wrong."""
        require_unchanged(self.files[0], self.stamp)

    def write(self, path: Path, edit: Edit) -> None:
        """Write the copy. The edit has the file's own frames and landmarks."""
        raise NotImplementedError


def stamp_of(path: Path) -> tuple[int, int]:
    """Return a file's size and the time of its last change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def require_unchanged(path: Path, stamp: tuple[int, int]) -> None:
    """Refuse to copy from an input that is no longer what was read."""
    if not path.exists() or stamp_of(path) != stamp:
        fault = "the input has changed or gone since it was read, so it cannot be copied"
        raise ValueError(f"{path}: {fault}; read it again, or write .csv")


def listed(names: Sequence[str]) -> str:
    """Quote the first few of some names."""
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")


def distinct(names: Iterable[str]) -> tuple[str, ...]:
    """Give a number to each name that is blank or taken."""
    seen: Counter[str] = Counter()
    unique = []
    for index, name in enumerate(names):
        name = name or f"L{index + 1}"
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return tuple(unique)


def by_prefix(names: Iterable[str]) -> tuple[str, ...]:
    """Return whose each marker is, from names such as ``Ann:LASI``."""
    owners = [name.rpartition(":")[0] for name in names]
    if len(named := set(owners) - {""}) < 2:
        return (*named,) * len(owners)
    return tuple(owner or "unlabelled" for owner in owners)


def _check_times(given: object) -> Array:
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:
        given = np.asarray(given, dtype="datetime64[ns]")
    times = np.asarray(given)
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1 or not times.size or times.dtype.kind not in "iufmM":
        raise ValueError(
            "times must hold one number, datetime64 or timedelta64 for each frame, "
            f"not {times.dtype} of shape {list(times.shape)}"
        )
    for row in np.flatnonzero(~np.isfinite(times)):
        raise ValueError(f"times[{row}] is {times[row]}; give that frame a time or drop it")
    return times


def _check_points(given: object, n_frames: int) -> Array:
    points = np.asarray(given)
    if points.dtype.kind not in "iuf":
        raise ValueError(f"points must hold real numbers, not {points.dtype}")
    if points.ndim != 3 or len(points) != n_frames or not points.size:
        in_r_order = points.ndim == 3 and points.shape[2] == n_frames
        raise ValueError(
            f"points must have shape [{n_frames}, k_landmarks, ambient_dim], one frame "
            f"for each time, not {list(points.shape)}"
            + ("; use points.transpose(2, 0, 1)" if in_r_order else "")
        )
    return points.astype(float, copy=False)


def _check_names(given: object, k_landmarks: int) -> tuple[str, ...]:
    names = np.asarray(() if given is None else given)
    if not names.size:
        return tuple(f"L{number + 1}" for number in range(k_landmarks))
    if names.shape != (k_landmarks,):
        raise ValueError(
            f"names must hold one name for each of the {k_landmarks} landmarks, "
            f"not have shape {list(names.shape)}"
        )
    return tuple(n.decode() if isinstance(n, bytes) else str(n) for n in names.tolist())


def _check_bonds(given: object, k_landmarks: int) -> Array | None:
    bonds = np.asarray(() if given is None else given)
    if not bonds.size:
        return None
    if bonds.shape[1:] != (2,) or not np.isin(bonds, np.arange(k_landmarks)).all():
        raise ValueError(
            f"bonds must have shape [n_bonds, 2] and hold landmarks 0 to {k_landmarks - 1}"
        )
    return bonds.astype(int)
