"""Writing into a scan file in ways that no crash can leave unreadable.

The HDF5 library changes a file's structure only in a hidden copy, which is then renamed. Readings are
written straight to the bytes of datasets that already exist, so the structure is never half written.

On Windows, another program's lock on a file denies every write, and a file that is open cannot be replaced.
Both raise PermissionError. A write that is refused waits in a backlog, and so does every later one.
"""

import errno
import glob
import hashlib
import itertools
import math
import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from filelock import FileLock, Timeout

from ...masks import InputError
from ...masks.errors import log
from ...masks.io.hdf5 import open_unlocked
from .backlog import SUFFIX, Backlog, Write
from .drafts import PATIENCE, POLL_SECONDS, HeldError, check_folder, draft_of, drafted, put_in_place
from .layout import DOCUMENTS, allocate, check_room

SYNC_SECONDS = 0.4
"""Seconds between syncs to disk. A choice: a power cut loses little, and no reading waits for the disk."""
CLOSING_SECONDS = 0.2
"""What closing may spend on the backlog. A choice: a stopped scan goes dark only afterwards."""
LOG_GROWTH = 4
"""A full log is given this many times the room that it needs, since growing it copies the whole file."""
COPYING_SHARE = 0.05
"""The most of its time that a scan spends on copies which then cannot replace the file. A choice."""
_IDENTITY_BYTES = 2**16
"""The log's first line names the scan. This much of it is read, to tell one scan's backlog from another's."""


def check_new(path: Path) -> None:
    """Refuse a place where a new scan file cannot go."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and a scan is never overwritten. Choose another name.")
    check_folder(path)


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Hold the right to write a scan. The system takes it back if the process dies.

    What an earlier writer had to leave in the backlog goes into the file first.
    """
    path = path.resolve()
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{path} is still being written by another scan. Stop that one first.") from None
    try:
        if path.exists() and any(path.parent.glob(f"{glob.escape(path.name)}.*{SUFFIX}")):
            with closing(RawFile(path)) as raw:
                raw.catch_up(PATIENCE)
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


@contextmanager
def new_scan_file(path: Path) -> Iterator[Path]:
    """A hidden name to write a whole scan under. It becomes `path`, which must not exist."""
    with sole_writer(path), drafted(path) as draft:
        draft.unlink(missing_ok=True)
        yield draft
        # Another program may have taken the name meanwhile.
        check_new(path)


class _Place(NamedTuple):
    """Where a dataset lies: its first byte in the file, and the type and count of its elements."""

    offset: int
    kind: np.dtype
    size: int


def _places(file: h5py.File) -> dict[str, _Place]:
    places = {}

    def note(name: str, item: Any) -> None:
        # Only a contiguous dataset whose space is allocated has an offset.
        if isinstance(item, h5py.Dataset) and (offset := item.id.get_offset()) is not None:
            places[f"/{name}"] = _Place(offset, item.dtype, math.prod(item.shape))

    file.visititems(note)
    return places


def _identity(file: Any) -> str:
    """A short name for the scan in a file, which no later scan under the same file name shares."""
    first_line = file[DOCUMENTS][:_IDENTITY_BYTES].tobytes().partition(b"\n")[0]
    return hashlib.sha256(first_line).hexdigest()[:8]


class RawFile:
    """Overwrites parts of contiguous datasets. In the background, it syncs them and retries its backlog."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = path.resolve()
        with open_unlocked(path) as file:
            self._datasets = _places(file)
            self._backlog = Backlog(Path(f"{self._target}.{_identity(file)}{SUFFIX}"))
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        self._writing = threading.RLock()
        self._syncing = threading.Lock()
        """Keeps the file from being closed during a sync, for which no write waits."""
        self._dirty = False
        self._warned = False
        self._next_copy = 0.0
        self._give_up = math.inf
        self._closing = threading.Event()
        self._failure: OSError | None = None
        self._syncer = threading.Thread(target=self._sync_often, daemon=True)
        self._syncer.start()

    def _place(self, name: str) -> _Place:
        if name not in self._datasets:
            raise InputError(
                f"{self.path} has been repacked or edited, so {name} cannot be written in place."
            )
        return self._datasets[name]

    def size(self, name: str) -> int:
        """The number of elements in a dataset."""
        return self._place(name).size

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise OSError(
                error.errno,
                f"the disk that holds {self.path} is full. Free some space, or move the file to another "
                "disk, and then resume the scan.",
            ) from error

    def write(self, name: str, start: int, values: Any) -> None:
        """Overwrite a dataset's elements from `start` on, counting in C order. Only the log can grow."""
        _, kind, size = self._place(name)
        values = np.asarray(values, kind)
        if start < 0 or (start + values.size > size and name != DOCUMENTS):
            raise IndexError(f"{name} has no room for {values.size} values at {start}")
        if self._failure:
            raise self._failure
        write = Write(name, start, values.tobytes())
        with self._writing:
            if not self._backlog.waiting and self._made(write):
                return
            try:
                with self._explained():
                    self._backlog.append(write)
            except OSError as error:
                # Nothing may follow half a line.
                self._failure = error
                raise

    def _made(self, write: Write) -> bool:
        """Try a write, and say whether the file took it."""
        place = self._place(write.name)
        end = write.start + len(write.data) // place.kind.itemsize
        try:
            if end > place.size and write.name == DOCUMENTS:
                self._grow_log(LOG_GROWTH * end)
            offset, kind, size = self._place(write.name)
            if not 0 <= write.start <= end <= size:
                raise OSError(f"{self._backlog.path} is damaged. Remove it, and resume the scan.")
            self._file.seek(offset + write.start * kind.itemsize)
            data = memoryview(write.data)
            # An unbuffered write may take only part of what it is given.
            while data:
                data = data[self._file.write(data) :]
        except PermissionError:
            return False
        except OSError:
            with self._explained():
                raise
        self._dirty = True
        return True

    def _grow_log(self, size: int) -> None:
        began = time.monotonic()
        if began < self._next_copy:
            raise PermissionError
        check_room(self.path, self.path.stat().st_size + size)
        with draft_of(self._target) as draft:
            shutil.copy(self.path, draft)
            try:
                with h5py.File(draft, "r+") as file:
                    old = np.asarray(file[DOCUMENTS])
                    del file[DOCUMENTS]
                    allocate(file, DOCUMENTS, (size,), "u1")[: len(old)] = old
                    places = _places(file)
            except RuntimeError as error:
                raise OSError(f"{self.path} could not be given a longer log: {error}") from error
            copying = time.monotonic() - began
            with self._syncing:
                # Our own handle would stand in the way too.
                self._file.close()
                try:
                    put_in_place(draft, self._target, POLL_SECONDS)
                    self._datasets = places
                except PermissionError:
                    self._next_copy = time.monotonic() + copying / COPYING_SHARE
                    raise
                finally:
                    self._file = open(self.path, "r+b", buffering=0)  # noqa: SIM115

    def scatter(self, name: str, rows: np.ndarray, values: np.ndarray) -> None:
        """Write `values[k]` as row `rows[k]`, with one write for each unbroken stretch."""
        if not values.size:
            return
        row_size = values.size // len(rows)
        breaks = []
        # A step scan writes one row at a time, and is spared the search.
        if len(rows) > 1:
            breaks = (np.flatnonzero(np.diff(rows) != 1) + 1).tolist()
        for first, end in itertools.pairwise([0, *breaks, len(rows)]):
            self.write(name, int(rows[first]) * row_size, values[first:end])

    def _retry(self) -> bool:
        """Make the backlog's writes until one is refused, and say whether all are made."""
        while True:
            # The lock is taken for each write, so that a long backlog does not hold up the scan.
            with self._writing:
                if not self._backlog.waiting:
                    return True
                write = self._backlog.first()
                if write is None:
                    self._sync_file()
                    self._backlog.clear()
                    return True
                if time.monotonic() > self._give_up or not self._made(write):
                    return False
                self._backlog.drop_first()

    def _retry_until(self, end: float) -> bool:
        while not self._retry():
            if time.monotonic() > min(end, self._give_up):
                return False
            time.sleep(POLL_SECONDS)
        return True

    def catch_up(self, patience: float) -> None:
        """Return once every write is in the file, or raise HeldError after `patience` seconds."""
        if not self._closing.is_set():
            self._next_copy = 0.0
        if not self._retry_until(time.monotonic() + patience):
            self.sync()
            raise HeldError(
                f"another program holds {self.path}, so the last of the scan is kept in "
                f"{self._backlog.path}. Nothing is lost. Close that program, and `huffghost resume` "
                "will put it into the scan file."
            )

    def _sync_file(self) -> None:
        with self._syncing, self._explained():
            if self._dirty:
                self._dirty = False
                os.fsync(self._file.fileno())

    def sync(self) -> None:
        self._sync_file()
        if self._backlog.waiting:
            with self._writing, self._explained():
                self._backlog.sync()

    def _sync_often(self) -> None:
        try:
            # Retrying takes the place of the rest, so that a gap between two locks is not missed.
            while not self._closing.wait(0 if self._backlog.waiting else SYNC_SECONDS):
                self.sync()
                caught_up = self._retry_until(time.monotonic() + SYNC_SECONDS)
                if not caught_up and not self._warned:
                    self._warned = True
                    log.warning(
                        "Another program holds %s. Readings wait in %s until it lets go.",
                        self.path,
                        self._backlog.path.name,
                    )
        except OSError as error:
            # The next write, or closing, raises it in the scan's own thread.
            self._failure = error

    def close(self) -> None:
        self._give_up = time.monotonic() + CLOSING_SECONDS
        self._closing.set()
        while self._syncer.is_alive():
            self._syncer.join(POLL_SECONDS)
        try:
            if self._failure:
                raise self._failure
            # The thread above may have used up the time, and the file may be free by now.
            self._give_up = max(self._give_up, time.monotonic() + CLOSING_SECONDS / 2)
            self.catch_up(CLOSING_SECONDS)
            self.sync()
        finally:
            self._file.close()
