"""Saving a file whole or not at all: it is built under a hidden name, and then renamed."""

import itertools
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...masks import InputError

PATIENCE = 2.0
"""Seconds to wait for another program to let go of a file. A choice that outlasts a viewer's refresh."""
POLL_SECONDS = 0.02
"""Seconds between tries at a file that is held. A choice."""


class HeldError(OSError):
    """Another program holds a file. What was meant for it is kept elsewhere, as the message says."""


def check_folder(path: Path) -> None:
    """Refuse a file whose folder does not exist."""
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist. Make it, or choose another.")


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """The hidden name beside `path`. Whatever is left under it is removed afterwards."""
    draft = path.with_name(f".{path.name}.part")
    try:
        yield draft
    finally:
        with suppress(PermissionError):
            draft.unlink(missing_ok=True)


def put_in_place(draft: Path, path: Path, patience: float) -> None:
    """Put a whole file in the place of another. Raises PermissionError if either stays open elsewhere."""
    with open(draft, "r+b") as file:
        os.fsync(file.fileno())
    end = time.monotonic() + patience
    while True:
        try:
            os.replace(draft, path)
            break
        except PermissionError:
            if time.monotonic() > end:
                raise
            time.sleep(POLL_SECONDS)
    # Syncing the folder makes the new name last. Windows cannot open a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A hidden name to build a file under. The file takes the place of `path` once it is whole on disk."""
    path = path.resolve()
    with draft_of(path) as draft:
        yield draft
        try:
            put_in_place(draft, path, PATIENCE)
        except PermissionError as error:
            names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
            spare = next(name for name in names if not os.path.lexists(name))
            shutil.copy(draft, spare)
            raise HeldError(
                f"{path} cannot be replaced: it is open in another program, or is read-only. "
                f"The new file is saved as {spare}."
            ) from error
