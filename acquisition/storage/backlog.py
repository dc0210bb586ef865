"""Writes that a scan file has refused, kept in order in a file beside it."""

import base64
import json
import os
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

SUFFIX = ".unsaved"
READ_AHEAD = 2**18
"""About how many bytes are read at once. A choice: a brief gap between locks should take many writes."""


class Write(NamedTuple):
    """New bytes for a dataset, from its element `start` on."""

    name: str
    start: int
    data: bytes


class Backlog:
    """A queue on disk, one write to a line. Making a write twice does no harm, so a crash cannot either."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._done = 0
        """The bytes of the lines that have reached the scan file."""
        self._ahead: deque[bytes] = deque()
        self.waiting = path.exists()

    def append(self, write: Write) -> None:
        line = json.dumps([write.name, write.start, base64.b64encode(write.data).decode()])
        self.waiting = True
        with open(self.path, "ab") as file:
            file.write(line.encode() + b"\n")

    def _line(self) -> bytes:
        if not self._ahead:
            with suppress(FileNotFoundError), open(self.path, "rb") as file:
                file.seek(self._done)
                self._ahead.extend(file.readlines(READ_AHEAD))
        return self._ahead[0] if self._ahead else b""

    def first(self) -> Write | None:
        """The oldest write that has not been made."""
        try:
            name, start, data = json.loads(self._line())
            return Write(name, start, base64.b64decode(data, validate=True))
        except ValueError:
            # This is the end, or the half line that a crash has left.
            return None

    def drop_first(self) -> None:
        self._done += len(self._ahead.popleft())

    def sync(self) -> None:
        with suppress(FileNotFoundError), open(self.path, "r+b") as file:
            os.fsync(file.fileno())

    def clear(self) -> None:
        try:
            self.path.unlink(missing_ok=True)
        except PermissionError:
            # Windows cannot remove a file that a virus scanner has open, but can empty it.
            os.truncate(self.path, 0)
        self._done = 0
        self._ahead.clear()
        self.waiting = False
