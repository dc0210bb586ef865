"""Reading a scan file. Nothing here loads instrument code, or changes the file."""

import copy
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ...masks import InputError, ReadingStatus, Scan
from ...masks.io.arrays import reading
from ...masks.io.hdf5 import open_unlocked
from .layout import (
    DOCUMENTS,
    FORMAT_VERSION,
    IMAGE,
    METHOD,
    MONITORS,
    PLATE,
    RUN,
    SIGNALS,
    TIME,
    TRACKS,
    Stream,
)

SMALLEST_FILE = 4096
"""No scan file has fewer bytes, so one that does has been cut short."""
ORDER_CHUNK = 2**16
"""Exposures are located this many at a time, which bounds the memory that it takes."""


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with reading(path, "a scan file"), ExitStack() as stack:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not a scan file: it is not HDF5.")
        try:
            file = stack.enter_context(open_unlocked(path))
        except OSError as error:
            if "truncated" in str(error) or path.stat().st_size < SMALLEST_FILE:
                raise InputError(f"{path} is truncated. If it was copied, copy it again.") from error
            raise
        yield file


def _checked_version(file: Any, path: Path | str) -> int:
    version = file.attrs.get("format_version")
    numbered = isinstance(version, int | np.integer)
    if numbered and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this huffghost reads up to {FORMAT_VERSION}. "
            "Upgrade huffghost to open it."
        )
    if not numbered or "entry/scan" not in file:
        raise InputError(f"{path} is an HDF5 file, but not a huffghost scan file.")
    return int(version)


@dataclass(frozen=True)
class StoredArray:
    """A dataset that is read from its file afresh each time it is indexed."""

    path: Path
    name: str
    shape: tuple[int, ...]
    channels: slice | None = None

    def __getitem__(self, which: Any) -> np.ndarray:
        with _opened(self.path) as file:
            return file[self.name][which if self.channels is None else (which, ..., self.channels)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


@dataclass
class Run:
    """The documents of one stretch of a scan, less the events of its primary stream."""

    start: dict[str, Any]
    others: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    stop: dict[str, Any] | None = None

    @property
    def descriptor(self) -> dict[str, Any] | None:
        primary = (d for name, d in self.others if name == "descriptor" and d.get("name") == "primary")
        return next(primary, None)

    @property
    def stream(self) -> Stream:
        return Stream.of(self.start, self.descriptor or {})

    @property
    def unit(self) -> str | None:
        """That of the bucket's readings, if its device named one."""
        keys = (self.descriptor or {}).get("data_keys", {})
        return keys.get(self.stream.bucket, {}).get("units") or None


class ScanFile:
    """What a scan file holds. `StoredScan` adds its documents and its image."""

    chosen = slice(None)

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).absolute()
        with _opened(self.path) as file:
            self.format_version = _checked_version(file, path)
            arrays = [file[name][()] for name in ("entry/mask/array", "entry/patterns/array") if name in file]
            values = json.loads(file["entry/scan"][()])
            self.scan = Scan.from_dict(values, arrays[0] if arrays else None)
            self.channels: int = file[f"{SIGNALS}/bucket"].shape[-1]
            self.readings = self.array(f"{SIGNALS}/bucket")
            self.status = self.array(f"{SIGNALS}/status")
            if not self.readings.shape == self.status.shape == (*self.scan.shape, self.channels):
                raise InputError(f"{path} is damaged: its readings do not have the shape of its scan.")
            self._tracks = {name: self.array(f"{SIGNALS}/{name}") for name in TRACKS if name in file[SIGNALS]}
            if any(track.shape != (*self.scan.shape, 2) for track in self._tracks.values()):
                raise InputError(f"{path} is damaged: its positions do not have the shape of its scan.")
            self.positions = self._tracks.get("position")
            self.travel = self._tracks.get("travel")
            # The log ends at its first unwritten byte, and a crash may have left half a line before that.
            lines = file[DOCUMENTS][()].tobytes().partition(b"\0")[0]
            self.log_end = lines.rfind(b"\n") + 1
            self.runs = _runs(lines[: self.log_end])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.path.name}: {self.scan!r}>"

    def narrowed(self, channels: slice) -> Self:
        """A view of the same file with only some of its channels, to be read frame by frame."""
        view = copy.copy(self)
        view.chosen = channels
        view.channels = len(range(self.channels)[channels])
        shape = (*self.scan.shape, view.channels)
        view.readings = replace(self.readings, shape=shape, channels=channels)
        view.status = replace(self.status, shape=shape, channels=channels)
        return view

    def array(self, name: str) -> StoredArray:
        """Any dataset of the file, by its path."""
        with _opened(self.path) as file:
            return StoredArray(self.path, name, file[name].shape)

    def attachment(self, name: str) -> Any:
        """The text or array at `/entry/<name>`, or None."""
        with _opened(self.path) as file:
            value = file[f"entry/{name}"][()] if f"entry/{name}" in file else None
        return value.decode() if isinstance(value, bytes) else value

    @property
    def image(self) -> np.ndarray | None:
        """The image stored when the scan ended, or None if there is none."""
        return self.array(IMAGE)[()] if self.array(METHOD)[0] else None

    @cached_property
    def _order(self) -> np.ndarray:
        """For each exposure of a frame, its row among the frame's signals followed by its monitors."""
        schedule = self.scan.schedule
        order = np.arange(schedule.per_frame)
        signals = schedule.per_frame - len(schedule.monitor_kinds)
        for chunk in np.array_split(order, len(order) // ORDER_CHUNK + 1):
            monitor, place = schedule.places(chunk)
            chunk[:] = place + monitor * signals
        return order

    def _in_order(self, file: Any, name: str, frame: int, columns: slice) -> np.ndarray:
        parts = [file[f"{group}/{name}"][frame, ..., columns] for group in (SIGNALS, MONITORS)]
        signals, monitors = (part.reshape(-1, part.shape[-1]) for part in parts)
        if self.scan.order == "position" and not len(monitors):
            return signals
        return np.concatenate([signals, monitors])[self._order]

    def frame(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """One frame's readings and their status in the order of exposure, with shape (exposure, channel).

        Dark and reference exposures are among them. An overload is infinity, as it is in documents.
        """
        with _opened(self.path) as file:
            # A running scan writes the status first, so it is read second.
            readings = self._in_order(file, "bucket", frame, self.chosen)
            status = self._in_order(file, "status", frame, self.chosen)
        status[(status == ReadingStatus.GOOD) & np.isnan(readings)] = ReadingStatus.NOT_MEASURED
        readings[status == ReadingStatus.OVERLOADED] = np.inf
        return readings, status

    def by_exposure(self) -> np.ndarray:
        """All readings in the order of exposure, with shape (exposures, channel)."""
        return np.concatenate([self.frame(frame)[0] for frame in range(self.scan.shape[0])])

    def done(self) -> np.ndarray:
        """Whether each exposure has been taken, even if its reading was bad."""
        return np.concatenate([self.frame(frame)[1].all(axis=1) for frame in range(self.scan.shape[0])])

    def missing(self) -> list[list[int]]:
        """The [start, stop) stretches of exposures that have not been taken, as a plan's `ranges`."""
        return np.flatnonzero(np.diff(self.done(), prepend=True, append=True)).reshape(-1, 2).tolist()

    @property
    def complete(self) -> bool:
        return bool(self.done().all())

    @property
    def times(self) -> np.ndarray:
        """When each exposure ended, in seconds since the epoch. NaN where it has not been taken."""
        return np.where(self.done(), self.array(TIME)[()], np.nan)

    def taken_in(self, run: int) -> np.ndarray:
        """The indices of the exposures that come from `runs[run]`."""
        return np.flatnonzero(self.done() & (self.array(RUN)[()] == run + 1))


def frame_track(stored: ScanFile, name: str, frame: int) -> np.ndarray:
    """One frame's "position" or "travel" in the order of exposure, with NaN where none is stored."""
    if name not in stored._tracks:
        return np.full((stored.scan.schedule.per_frame, 2), np.nan)
    with _opened(stored.path) as file:
        return stored._in_order(file, name, frame, slice(None))


def plate_arrays(stored: ScanFile) -> dict[str, np.ndarray]:
    """What the experiment's `measured` file held, by name. Empty if it named none."""
    with _opened(stored.path) as file:
        return {name: np.asarray(dataset) for name, dataset in file.get(PLATE, {}).items()}


def _runs(lines: bytes) -> list[Run]:
    runs: list[Run] = []
    for name, document in map(json.loads, lines.splitlines()):
        if name == "start":
            runs.append(Run(document))
        elif name == "stop":
            runs[-1].stop = document
        else:
            runs[-1].others.append((name, document))
    return runs
