"""For faults.py: a disk that is full, or that refuses writes."""

import errno
import io
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from huffghost.acquisition.storage import raw

DISK_BYTES = 2**23
"""The size of the disk that is filled: room for the largest scan here, and for its copy."""


def refuse_writes(code: int, refused: Callable[[], bool]) -> None:
    """Make this process's writes to a scan file fail with an error code, whenever `refused` says so."""

    class Refusing(io.FileIO):
        def write(self, data: Any) -> int:
            if refused():
                raise OSError(code, os.strerror(code))
            return super().write(data)

    def open_refusing(path: Path, mode: str, buffering: int = 0) -> Refusing:
        return Refusing(path, mode)

    raw.open = open_refusing  # pyright: ignore[reportAttributeAccessIssue]


def fill_disk(filler: Path) -> None:
    if shutil.disk_usage(filler.parent).total > DISK_BYTES:
        raise AssertionError(f"{filler} is not on the small disk")
    with open(filler, "wb", buffering=0) as file:
        try:
            while True:
                file.write(bytes(2**16))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise


@contextmanager
def small_disk(folder: Path) -> Iterator[bool]:
    """Mount a small file system on a folder. Yields whether that was allowed."""
    command = ["mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", "tmpfs", folder]
    mounted = subprocess.run(command, capture_output=True).returncode == 0
    try:
        yield mounted
    finally:
        if mounted:
            subprocess.run(["umount", folder], check=True)
