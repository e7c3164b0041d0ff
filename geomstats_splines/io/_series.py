"""The data that readers and writers exchange.

* `LandmarkSeries` holds the times and the points. It is the only public class here.
* `Source` is what a series remembers of its file. Each format has a subclass, and
  `Template` is the base of those that write by changing a copy of the input.
* `Edit` is a request to write: a series, and how its frames relate to the file's.
* `Quantity` is a result that is written beside the points, such as their velocities.

A pickled series holds its source, so the classes of sources must keep their modules,
their names and the names of their fields.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from geomstats_splines._base.typing import Array

FILLED_CONFIDENCE = 0.01
"""The confidence that a filled-in point gets in a tracker's file.

DeepLabCut gives the same value to the points that it interpolates.
"""

NO_FRAME = -1
"""Stands for the index of a frame that the file does not have."""

_MAX_LISTED_NAMES = 12
"""Names that a message quotes, so that it stays about one line long."""


@dataclass(frozen=True, eq=False)
class Source:
    """A file as it was read. Each format adds what it needs to write the same layout.

    Attributes
    ----------
    files : tuple of Path
        Every file that was read. No output may overwrite one of them.
    times : array, shape=[n_frames]
        The times of the file's frames.
    names : tuple of str
        The names of the file's landmarks.
    program : str
        The capture or tracking format, such as "C3D", if the file has one.
    owners : tuple of str
        The individual that each landmark belongs to, if individuals share their frames.
    by : tuple of str
        The labels that tell individuals apart, if each has frames of its own.
    numbered : bool
        Whether the times are only the numbers of the frames.
    specimens : bool
        Whether the frames are specimens, which get their times from another file.
    track : bool
        Whether the one "landmark" holds the columns of a direction, a rotation or a pose.
    notes : tuple of (str, str)
        What the reader decided by itself, as labelled lines for the command's summary.
    unit, time_unit : str
        The units of length and of time, if the format states them outside column names.
    missing : array of bool, shape=[n_frames, k_landmarks], optional
        Which points were missing or masked. It is set only if the file has confidences.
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
    track: bool = False
    notes: tuple[tuple[str, str], ...] = ()
    unit: str = ""
    time_unit: str = ""
    missing: Array | None = None

    @property
    def frames_for_times(self) -> bool:
        """Whether the file has no times, so that the numbers of its frames stand in."""
        # The source of a molecular trajectory records this in a field ``timed``.
        return self.numbered or not getattr(self, "timed", True)

    def labels(self) -> dict[str, Array]:
        """Return the other columns or arrays that have one value for each frame."""
        return {}

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the columns or arrays that are neither times nor landmarks."""
        return ()

    def can_keep_layout(self, suffix: str, edit: "Edit") -> bool:
        """Tell whether an output with this extension can have the file's own layout."""
        return False

    def locate(self, frame: int, landmark: int | None) -> str:
        """Say where a frame of the file is, or one landmark of it."""
        place = f"frame {frame} (time {self.times[frame]})"
        return place if landmark is None else f"{place}, landmark {self.names[landmark]!r}"

    def frames_at(self, times: Array) -> Array:
        """Return the index of the file's frame at each time, or `NO_FRAME`.

        Tied times are paired in their order, and each frame is used at most once.
        """
        kinds = {self.times.dtype.kind, times.dtype.kind}
        if len(kinds) > 1 and kinds & set("mM"):
            # Dates, durations and plain numbers cannot be compared with one another.
            return np.full(len(times), NO_FRAME)
        if self.times.dtype == times.dtype and np.array_equal(self.times, times):
            return np.arange(len(times))

        # Concatenation gives both arrays one type, so that equal times are equal keys.
        all_times = np.concatenate([self.times, times]).tolist()
        n_frames = len(self.times)
        unused: dict[object, deque[int]] = defaultdict(deque)
        for frame, time in enumerate(all_times[:n_frames]):
            unused[time].append(frame)
        wanted = all_times[n_frames:]
        return np.array([unused[t].popleft() if unused[t] else NO_FRAME for t in wanted])

    def has_times(self, times: Array) -> bool:
        """Tell whether these are the file's own times, in its own order."""
        return np.array_equal(self.frames_at(times), np.arange(len(self.times)))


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
            one_for_each_point = confidence.shape == points.shape[:2]
            if not one_for_each_point and not self.source:
                raise ValueError(
                    f"confidence must have shape {list(points.shape[:2])}, one number for "
                    f"each point, not {list(confidence.shape)}"
                )
            # A series that is derived from a file's may have new times, and so no scores.
            kept = confidence if one_for_each_point else None
            object.__setattr__(self, "confidence", kept)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "confidence" not in state:
            # The first release kept confidences among the other arrays of an archive.
            other_arrays = getattr(self.source, "arrays", {})
            scores = np.asarray(other_arrays.get("confidence"))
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
    """A result that is written beside the points, such as their velocities.

    Attributes
    ----------
    name : str
        What it is. A column's name joins the landmark, the axis and this name.
    values : array, shape=[n_frames, k_landmarks, n_axes] or [n_frames]
        A vector for each point, or one whole number for each frame, such as its state.
    axes : tuple of str
        The name of each axis.
    units : tuple of str
        The unit for each landmark, which is "" for a landmark that was not fitted.
    """

    name: str
    values: Array
    axes: tuple[str, ...] = ("",)
    units: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Edit:
    """What is to be written: a series, and how it relates to the file of its source.

    Attributes
    ----------
    series : LandmarkSeries
        The times and points to write.
    frames : array, shape=[n_frames]
        The file's frame for each frame of the series, or `NO_FRAME` for a new one.
    changed : array of bool, shape=[n_frames, k_landmarks]
        Which points to write. The others stay as the file has them.
    individuals : array, shape=[n_frames], optional
        If each individual has frames of its own, whose each frame is. An individual is
        identified by the index of its first frame in the file.
    by : tuple of str
        The labels that tell those individuals apart.
    track : bool
        Whether the series holds the columns of a direction, a rotation or a pose.
    added : tuple of Quantity
        What is to be written beside the points.
    """

    series: LandmarkSeries
    frames: Array
    changed: Array
    individuals: Array | None = None
    by: tuple[str, ...] = ()
    track: bool = False
    added: tuple[Quantity, ...] = ()

    @classmethod
    def of(cls, series: LandmarkSeries, added: Iterable[Quantity] = ()) -> "Edit":
        """Return the edit that replaces every point."""
        if series.source:
            frames = series.source.frames_at(series.times)
        else:
            frames = np.full(len(series.times), NO_FRAME)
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
        had_no_position = missing[self.frames] | (self.frames[:, None] == NO_FRAME)
        has_position = ~np.isnan(self.series.points[..., 0])
        return had_no_position & self.changed & has_position

    @property
    def confidence(self) -> Array | None:
        """The confidences to write in a format other than the input's.

        A filled-in point gets NaN, since a score of 0 would mask it when it is read again.
        """
        confidence = self.series.confidence
        if confidence is None:
            return None
        has_position = ~np.isnan(self.series.points[..., 0])
        would_be_masked = (confidence <= 0) & has_position
        return np.where(would_be_masked | self.filled, np.nan, confidence)


@dataclass(frozen=True, eq=False)
class Template(Source):
    """A file that is written by changing the points in a copy of it.

    Attributes
    ----------
    suffixes : tuple of str
        The extensions of the format.
    others : tuple of str
        Names of what the file holds besides times and landmarks.
    stamp : (int, int)
        The file's size and modification time when it was read.
    """

    suffixes: ClassVar[tuple[str, ...]]

    _: KW_ONLY
    others: tuple[str, ...] = ()
    stamp: tuple[int, int] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stamp", file_stamp(self.files[0]))

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of what else the file holds."""
        return self.others

    def can_keep_layout(self, suffix: str, edit: Edit) -> bool:
        """Tell whether the output can be a copy: in this format, with the same frames."""
        return edit.same_frames and suffix in (*self.suffixes, self.files[0].suffix.lower())

    def check(self) -> None:
        """Raise a ValueError if a correct copy cannot be made."""
        require_unchanged(self.files[0], self.stamp)

    def write(self, path: Path, edit: Edit) -> None:
        """Write the copy. The edit has the file's own frames and landmarks."""
        raise NotImplementedError


def file_stamp(path: Path) -> tuple[int, int]:
    """Return a file's size and the time of its last change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def require_unchanged(path: Path, stamp: tuple[int, int]) -> None:
    """Refuse to copy from an input that is no longer what was read."""
    if not path.exists() or file_stamp(path) != stamp:
        fault = "the input has changed or gone since it was read, so it cannot be copied"
        raise ValueError(f"{path}: {fault}; read it again, or write .csv")


def listed(names: Sequence[str]) -> str:
    """Quote the first few of some names, for a message."""
    quoted = ", ".join(map(repr, names[:_MAX_LISTED_NAMES]))
    return f"{quoted}, ..." if len(names) > _MAX_LISTED_NAMES else quoted


def unique_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names with a number for each blank (``L3``) or repeat (``hip#2``)."""
    seen: Counter[str] = Counter()
    unique = []
    for index, name in enumerate(names):
        name = name or f"L{index + 1}"
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return tuple(unique)


def owners_by_prefix(names: Iterable[str]) -> tuple[str, ...]:
    """Return the individual that each marker belongs to, from names like ``Ann:LASI``.

    With a single prefix, every marker is that individual's. With several, the markers
    that have none belong to "unlabelled". With no prefix at all, the result is empty.
    """
    prefixes = [name.rpartition(":")[0] for name in names]
    individuals = set(prefixes) - {""}
    if len(individuals) < 2:
        return tuple(individuals) * len(prefixes)
    return tuple(prefix or "unlabelled" for prefix in prefixes)


def _check_times(given: object) -> Array:
    """Return the times as a vector of finite numbers, dates or durations."""
    has_time_zone = getattr(getattr(given, "dtype", None), "tz", None) is not None
    if has_time_zone:  # Asked for this type, pandas converts its dates to UTC.
        given = np.asarray(given, dtype="datetime64[ns]")
    times = np.asarray(given)
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1 or not times.size or times.dtype.kind not in "iufmM":
        raise ValueError(
            "times must hold one number, datetime64 or timedelta64 for each frame, "
            f"not {times.dtype} of shape {list(times.shape)}"
        )
    finite = np.isfinite(times)
    if not finite.all():
        row = finite.argmin()
        raise ValueError(f"times[{row}] is {times[row]}; give that frame a time or drop it")
    return times


def _check_points(given: object, n_frames: int) -> Array:
    """Return the points as floats, shape=[n_frames, k_landmarks, ambient_dim]."""
    points = np.asarray(given)
    if points.dtype.kind not in "iuf":
        raise ValueError(f"points must hold real numbers, not {points.dtype}")
    if points.ndim != 3 or len(points) != n_frames or not points.size:
        message = (
            f"points must have shape [{n_frames}, k_landmarks, ambient_dim], one frame "
            f"for each time, not {list(points.shape)}"
        )
        # R's packages for shapes put the frames last.
        if points.ndim == 3 and points.shape[2] == n_frames:
            message += "; use points.transpose(2, 0, 1)"
        raise ValueError(message)
    return points.astype(float, copy=False)


def _check_names(given: object, k_landmarks: int) -> tuple[str, ...]:
    """Return a string for each landmark, by default ``L1``, ``L2`` and so on."""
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
    """Return the pairs of landmarks as integers, or None if there are none."""
    bonds = np.asarray(() if given is None else given)
    if not bonds.size:
        return None
    if bonds.shape[1:] != (2,) or not np.isin(bonds, np.arange(k_landmarks)).all():
        raise ValueError(
            f"bonds must have shape [n_bonds, 2] and hold landmarks 0 to {k_landmarks - 1}"
        )
    return bonds.astype(int)
