"""Writing into a scan file in ways that no crash can leave unreadable.

The HDF5 library changes a file's structure only in a hidden copy, which is then renamed. Readings are
written straight to the bytes of datasets that already exist, so the structure is never half written.
"""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from filelock import FileLock, Timeout

from ...masks import InputError

SYNC_SECONDS = 0.4
"""Seconds between syncs to disk. A choice: a power cut loses little, and no reading waits for the disk."""


def check_folder(path: Path) -> None:
    """Refuse a file whose folder does not exist."""
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist. Make it, or choose another.")


def check_new(path: Path) -> None:
    """Refuse a place where a new scan file cannot go."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and a scan is never overwritten. Choose another name.")
    check_folder(path)


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Hold the right to write a scan. The system takes it back if the process dies."""
    path = path.resolve()
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{path} is still being written by another scan. Stop that one first.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A hidden name to build a file under. The file takes the place of `path` once it is whole on disk."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.part")
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
        # Syncing the folder makes the new name last. Windows cannot open a folder.
        with suppress(OSError):
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    finally:
        draft.unlink(missing_ok=True)


class _Place(NamedTuple):
    """Where a dataset lies: its first byte in the file, and the type and count of its elements."""

    offset: int
    kind: np.dtype
    size: int


class RawFile:
    """Overwrites parts of contiguous datasets, and syncs them to disk in the background."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._datasets: dict[str, _Place] = {}
        with h5py.File(path, "r") as file:
            file.visititems(self._note)
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        self._dirty = False
        self._closing = threading.Event()
        self._failure: OSError | None = None
        self._syncer = threading.Thread(target=self._sync_often, daemon=True)
        self._syncer.start()

    def _note(self, name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        # Only a contiguous dataset whose space is allocated has an offset.
        offset = item.id.get_offset()
        if offset is not None:
            self._datasets[f"/{name}"] = _Place(offset, item.dtype, math.prod(item.shape))

    def _place(self, name: str) -> _Place:
        if name not in self._datasets:
            raise InputError(
                f"{self.path} has been repacked or edited, so {name} cannot be written in place."
            )
        return self._datasets[name]

    def size(self, name: str) -> int:
        """The number of elements in a dataset."""
        return self._place(name).size

    def write(self, name: str, start: int, values: Any) -> None:
        """Overwrite a dataset's elements from `start` on, counting in C order."""
        offset, kind, size = self._place(name)
        values = np.asarray(values, kind)
        if not 0 <= start <= size - values.size:
            raise IndexError(f"{name} has no room for {values.size} values at {start}")
        if self._failure:
            raise self._failure
        data = memoryview(values.tobytes())
        self._file.seek(offset + start * kind.itemsize)
        # An unbuffered write may take only part of what it is given.
        while data:
            data = data[self._file.write(data) :]
        self._dirty = True

    def scatter(self, name: str, rows: np.ndarray, values: np.ndarray) -> None:
        """Write `values[k]` as row `rows[k]`, with one write for each unbroken stretch."""
        if not values.size:
            return
        row_size = values.size // len(rows)
        breaks = []
        # A step scan writes one row at a time, and is spared the search.
        if len(rows) > 1:
            breaks = (np.flatnonzero(np.diff(rows) != 1) + 1).tolist()
        for first, end in pairwise([0, *breaks, len(rows)]):
            self.write(name, int(rows[first]) * row_size, values[first:end])

    def sync(self) -> None:
        if self._dirty:
            self._dirty = False
            os.fsync(self._file.fileno())

    def _sync_often(self) -> None:
        try:
            while not self._closing.wait(SYNC_SECONDS):
                self.sync()
        except OSError as error:
            # The next write, or closing, raises it in the scan's own thread.
            self._failure = error

    def close(self) -> None:
        self._closing.set()
        self._syncer.join()
        with self._file:
            if self._failure:
                raise self._failure
            os.fsync(self._file.fileno())
