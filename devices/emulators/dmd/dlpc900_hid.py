"""A DLPC900's USB port as the `hid` module presents it: reports in, and reports out."""

import time
from collections import deque
from typing import Any, Self

from ...sim.bench import Bench
from ..parts.timing import spend
from . import dlpc900_image as codes
from .dlpc900_guide import LOAD
from .dlpc900_image import RefusedError, need, number

USB_ID = (0x0451, 0xC900)
REPORT_BYTES = 64
REPORT_SECONDS = 0.001
"""USB 1.1 carries one report in each frame of 1 ms."""
LONGEST_MESSAGE = 512

# Flags in a message's first byte.
READ = 0x80
REPLY_WANTED = 0x40
FAILED = 0x20


class Hid:
    """Stands in for both the `hid` module and its device. A subclass answers reads and obeys writes.

    `heard` holds each recent (command, data) but the pieces of images, and `garble` spoils that many replies.
    """

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.path = "emulated"
        self.silent = False
        self.garble = 0
        self.heard: deque[tuple[int, bytes]] = deque(maxlen=4096)
        self._plugged = True
        self._message = b""
        self._reply = b""
        self._error = 0

    def _query(self, code: int) -> bytes:
        raise NotImplementedError

    def _obey(self, code: int, data: bytes) -> None:
        raise NotImplementedError

    def unplug(self) -> None:
        self._plugged = False

    def enumerate(self, vendor: int, product: int) -> list[dict[str, Any]]:
        if not self._plugged or (vendor, product) != USB_ID:
            return []
        # Only interface 0 opens. It comes last, to catch a driver that takes the first.
        return [{"path": self._path(n), "interface_number": n} for n in (1, 0)]

    def _path(self, interface: int) -> bytes:
        return self.path.encode() + b"+" * interface

    def device(self) -> Self:
        return self

    def open_path(self, path: bytes) -> None:
        if path != self._path(0):
            raise OSError("open failed")

    def close(self) -> None:
        self._reply = b""

    def read(self, length: int, timeout_ms: int) -> list[int]:
        if not self._plugged:
            raise OSError("read error")
        reply = self._reply
        self._reply = b""
        if reply:
            spend(self.bench, REPORT_SECONDS)
        else:
            time.sleep(timeout_ms / 1000)
        return list(reply[:length])

    def write(self, report: bytes) -> int:
        """Take a report, which `hid` leads with the report ID 0. Returns -1 on failure."""
        if not self._plugged or len(report) != 1 + REPORT_BYTES or report[0] != 0:
            return -1
        if self.silent:
            return len(report)
        spend(self.bench, REPORT_SECONDS)
        self._message += bytes(report[1:])
        length = 4 + number(self._message[2:4])
        if len(self._message) >= min(length, LONGEST_MESSAGE):
            message = self._message
            self._message = b""
            self._answer(message, length)
        return len(report)

    def _answer(self, message: bytes, length: int) -> None:
        flags = message[0]
        sequence = message[1]
        code = number(message[4:6])
        data = message[6:length]
        if code not in LOAD:
            self.heard.append((code, data))
        answer = b""
        try:
            need(length <= LONGEST_MESSAGE, codes.BAD_PARAMETER)
            if flags & READ:
                answer = self._query(code)
            else:
                self._obey(code, data)
            self._error = 0
        except RefusedError as refusal:
            flags |= FAILED
            self._error = refusal.args[0]
        if flags & REPLY_WANTED:
            header = bytes([flags, sequence, len(answer), 0])
            self._reply = (header + answer).ljust(REPORT_BYTES, b"\0")
            if self.garble:
                self._reply = self._reply[:2]
                self.garble -= 1
