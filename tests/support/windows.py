"""Windows' rules for files and for Ctrl-C, imposed on Linux."""

import errno
import io
import os
import signal
import threading
from contextlib import suppress
from pathlib import Path

import h5py
import pytest

from huffghost.acquisition.storage import raw

linux = pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs Linux's /proc")

_PROBING = threading.Lock()
"""The probe for a lock must take the lock for a moment, which would turn a reader away."""


def locking_reader(path):
    """The file, opened as a viewer opens it."""
    with _PROBING:
        return h5py.File(path)


def is_locked(path):
    """Whether anyone holds HDF5's lock, which on Linux is flock."""
    import fcntl

    with _PROBING, open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        # Closing would not release it while a child that is being started shares the descriptor.
        fcntl.flock(file, fcntl.LOCK_UN)
    return False


def is_open(path):
    """Whether this process has the file open."""
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.readlink(link) == os.path.realpath(path):
                return True
    return False


class _File(io.FileIO):
    def write(self, data):
        if is_locked(self.name):
            raise PermissionError(errno.EACCES, "Permission denied")
        return super().write(data)


def _only_if_closed(function):
    def guarded(*paths, **options):
        if any(map(is_open, paths)):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        return function(*paths, **options)

    return guarded


def impose(monkeypatch):
    """A lock denies the writer's writes, and an open file can be neither replaced nor removed."""

    def opened(path, mode, buffering=-1):
        return _File(path, mode)

    monkeypatch.setattr(raw, "open", opened, raising=False)
    for name in ("replace", "rename", "unlink", "remove"):
        monkeypatch.setattr(os, name, _only_if_closed(getattr(os, name)))


def signal_this_thread(number=signal.SIGINT):
    """From any thread but the main one, this is Windows' Ctrl-C: it wakes no wait of the main thread."""
    assert threading.current_thread() is not threading.main_thread()
    signal.pthread_kill(threading.get_ident(), number)
