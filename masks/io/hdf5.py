"""Opening an HDF5 file without standing in the way of whoever writes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
from h5py._hl.base import phil

_LOCKINGS = (False, True, "best-effort")
"""No lock if possible. HDF5 refuses an open whose choice differs from that of another in this process."""


@contextmanager
def open_unlocked(path: Path) -> Iterator[h5py.File]:
    """A file open for reading, with no lock of ours. On Windows even a reader's lock denies every write."""
    # h5py's own mutex makes another thread's open wait for this one to end, rather than be refused.
    with phil, _open(path) as file:
        yield file


def _open(path: Path) -> h5py.File:
    for locking in _LOCKINGS[:-1]:
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "flag values don't match" not in str(error):
                raise
    return h5py.File(path, "r", locking=_LOCKINGS[-1])
