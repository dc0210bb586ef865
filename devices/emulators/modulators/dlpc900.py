"""A DLPC900 as the `hid` module presents it: reports in, reports out, and binary patterns on the bench."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np

from ...sim.bench import Bench
from ..parts.mirrors import Mirrors

UNKNOWN, WRONG_MODE, BAD_PARAMETER, ABSENT, BAD_COMPRESSION, BAD_BIT = 3, 5, 6, 7, 9, 10
BAD_DELAY, BAD_EXPOSURE, BAD_NUMBER, BAD_DEFINITION, BAD_ADDRESS = 13, 14, 15, 16, 17
LENGTHS = {0x1A1B: 1, 0x1A24: 1, 0x1A34: 12, 0x1A31: 6, 0x1A2A: 6, 0x1A2C: 6, 0x1A1D: 5, 0x1A1E: 5}
LENGTHS |= {0x1A30: 1, 0x0201: 1, 0x0609: 1}


class RefusedError(Exception):
    """Carries the controller's error code."""


class Entry(NamedTuple):
    exposure: int
    dark: int
    pulse: bool
    image: int
    plane: int


def _need(condition: object, code: int) -> None:
    if not condition:
        raise RefusedError(code)


def _number(data: bytes, signed: bool = False) -> int:
    return int.from_bytes(data, "little", signed=signed)


def decode(image: bytes) -> list[bytes]:
    """The rows of an enhanced-RLE image, three bytes to a pixel."""
    _need(len(image) > 48 and image[:4] == b"\x53\x70\x6c\x64", BAD_PARAMETER)
    _need(image[25] == 2, BAD_COMPRESSION)
    full, height = 3 * _number(image[4:6]), _number(image[6:8])
    rows, row, at = [], b"", 48

    def count() -> int:
        nonlocal at
        low, at = image[at], at + 1
        if low < 128:
            return low
        at += 1
        return low - 128 + 128 * image[at - 1]

    try:
        while True:
            if repeats := count():
                row, at = row + image[at : at + 3] * repeats, at + 3
            elif (literal := count()) > 1:
                row, at = row + image[at : at + 3 * literal], at + 3 * literal
            elif literal == 0:
                _need(not row, BAD_PARAMETER)
            elif copied := count():
                _need(len(row) + 3 * copied <= full, BAD_PARAMETER)
                row += rows[-1][len(row) : len(row) + 3 * copied]
            else:
                break
            if len(row) >= full:
                _need(len(row) == full and len(rows) < height, BAD_PARAMETER)
                rows.append(row)
                row = b""
    except IndexError:
        raise RefusedError(BAD_PARAMETER) from None
    _need(len(rows) == height and not row, BAD_PARAMETER)
    return rows


class Controller:
    """Stands in for both the `hid` module and its device. It shows one-bit patterns, free running.

    `heard` holds each recent (command, data) but the pieces of images, and `garble` spoils that many replies.
    """

    def __init__(self, bench: Bench, dual: bool = False) -> None:
        self.bench, self.dmd, self.firmware = bench, 2 if dual else 1, (6, 0, 0)
        self.silent, self.garble, self.status = False, 0, 0x11 if dual else 0x01
        self.heard: deque[tuple[int, bytes]] = deque(maxlen=4096)
        self._size, self._halves = ((1600, 2560), 2) if dual else ((1080, 1920), 1)
        self._mirrors, self._plugged = Mirrors(bench, self._size), True
        self.path = "emulated"
        self._message = self._reply = b""
        self._state = {0x1A1B: 0, 0x1A30: 0, 0x0201: 0, 0x0609: 0}
        self._error = self._delay = self._count = 0
        self._ends = -math.inf
        self._defined: dict[int, Entry] = {}
        self._table: list[Entry] = []
        self._images: dict[tuple[int, int], list[bytes]] = {}
        self._loading: dict[int, tuple[int, int, bytearray]] = {}

    def unplug(self) -> None:
        self._plugged = False

    def enumerate(self, vendor: int, product: int) -> list[dict[str, Any]]:
        present = self._plugged and (vendor, product) == (0x0451, 0xC900)
        return [{"path": self._path(n), "interface_number": n} for n in (1, 0) if present]

    def _path(self, interface: int) -> bytes:
        return self.path.encode() + b"+" * interface

    def device(self) -> Self:
        return self

    def open_path(self, path: bytes) -> None:
        if path != self._path(0):
            raise OSError("open failed")

    def close(self) -> None:
        self._reply = b""

    def _frame_passes(self) -> None:
        if not self.bench.settings.real_time:
            self.bench.clock.sleep(0.001, threading.Event())

    def read(self, length: int, timeout_ms: int) -> list[int]:
        if not self._plugged:
            raise OSError("read error")
        reply, self._reply = self._reply, b""
        self._frame_passes() if reply else time.sleep(timeout_ms / 1000)
        return list(reply[:length])

    def write(self, report: bytes) -> int:
        if not self._plugged or len(report) != 65 or report[0]:
            return -1
        if not self.silent:
            self._frame_passes()
            self._message += bytes(report[1:])
            end = 4 + _number(self._message[2:4])
            if len(self._message) >= min(end, 512):
                message, self._message = self._message, b""
                self._answer(message[0], message[1], _number(message[4:6]), message[6:end], end <= 512)
        return 65

    def _answer(self, flags: int, sequence: int, code: int, data: bytes, fits: bool) -> None:
        if code not in (0x1A2B, 0x1A2D):
            self.heard.append((code, data))
        try:
            _need(fits, BAD_PARAMETER)
            answer = self._query(code) if flags & 0x80 else self._obey(code, data) or b""
            self._error = 0
        except RefusedError as refusal:
            answer, flags, self._error = b"", flags | 0x20, refusal.args[0]
        if flags & 0x40:
            self._reply = (bytes([flags, sequence, len(answer), 0]) + answer).ljust(64, b"\0")
            if self.garble:
                self._reply, self.garble = self._reply[:2], self.garble - 1

    @property
    def running(self) -> bool:
        return self.bench.clock.now() < self._ends

    def _query(self, code: int) -> bytes:
        major, minor, patch = self.firmware
        answers = {key: bytes([value]) for key, value in self._state.items()} | {
            0x0100: bytes([self._error]),
            0x0205: bytes([patch, 0, minor, major]) * 4,
            0x0206: bytes([self.dmd]) + b"emulated\0",
            0x1A0A: bytes([self.status]),
            0x1A0B: b"\1",
            0x1A0C: bytes([self._state[0x0609] + 2 * self.running]),
        }
        _need(code in answers, UNKNOWN)
        return answers[code]

    def _obey(self, code: int, data: bytes) -> None:
        if code in (0x1A2B, 0x1A2D):
            return self._take_piece(int(code == 0x1A2D), data)
        _need(code in LENGTHS, UNKNOWN)
        _need(len(data) == LENGTHS[code], BAD_PARAMETER)
        _need(code == 0x1A24 or not self.running, WRONG_MODE)
        if code in self._state:
            _need(data[0] <= (3 if code == 0x1A1B else 1), BAD_PARAMETER)
            self._state[code] = data[0]
            return None
        _need(self._state[0x1A1B] == 3, WRONG_MODE)
        if code == 0x1A24:
            _need(data[0] <= 2, BAD_PARAMETER)
            # Stopping leaves the mirrors as they are, which is the worst case for the object.
            self._ends = self._start() if data[0] == 2 else -math.inf
        elif code == 0x1A34:
            self._define(data)
        elif code == 0x1A31:
            entries = _number(data[:2])
            _need(1 <= entries <= 400, BAD_NUMBER)
            _need(all(index in self._defined for index in range(entries)), BAD_DEFINITION)
            if entries != len(self._table):
                self._images.clear()
            self._table, self._count = [self._defined[index] for index in range(entries)], _number(data[2:])
        elif code in (0x1A2A, 0x1A2C):
            half, index = int(code == 0x1A2C), _number(data[:2])
            _need(half < self._halves, UNKNOWN)
            _need(index <= 17, BAD_ADDRESS)
            # Loading an image spoils those below it, which is why the highest goes first.
            self._images = {
                key: rows for key, rows in self._images.items() if key[1] != half or key[0] > index
            }
            self._loading[half] = index, _number(data[2:]), bytearray()
        else:
            rising, falling = _number(data[1:3], True), _number(data[3:], True)
            _need(-20 <= rising <= falling - (code == 0x1A1E) and falling <= 20000, BAD_DELAY)
            self._delay = rising if code == 0x1A1E else self._delay
        return None

    def _define(self, data: bytes) -> None:
        index, place = _number(data[:2]), _number(data[10:])
        entry = Entry(_number(data[2:5]), _number(data[6:9]), not data[9] & 1, place % 2048, place // 2048)
        _need(index < 400, BAD_NUMBER)
        _need(entry.exposure >= 105, BAD_EXPOSURE)
        _need(entry.plane < 24, BAD_BIT)
        _need(entry.image <= 17, BAD_ADDRESS)
        _need(not data[5] & 0x8E and not data[9] & 2, BAD_DEFINITION)
        self._defined[index] = entry

    def _take_piece(self, half: int, data: bytes) -> None:
        _need(half in self._loading, WRONG_MODE)
        index, size, image = self._loading[half]
        _need(_number(data[:2]) == len(data) - 2 <= min(504, size - len(image)), BAD_PARAMETER)
        image += data[2:]
        if len(image) == size:
            del self._loading[half]
            rows = decode(bytes(image))
            _need(rows and (len(rows), len(rows[0]) // 3 * self._halves) == self._size, BAD_PARAMETER)
            self._images[index, half] = rows

    def _window(self, index: int) -> np.ndarray:
        """The part of an image that faces the object, with shape (3, rows, cols), planes 0 to 7 first."""
        _need(all((index, half) in self._images for half in range(self._halves)), ABSENT)
        down, across = self.bench.layout.window
        halves = [self._images[index, half][down] for half in range(self._halves)]
        rows = [b"".join(row)[3 * across.start : 3 * across.stop] for row in zip(*halves, strict=True)]
        pixels = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1, 3)
        return pixels.transpose(2, 0, 1)[::-1] ^ np.uint8(255 * self._state[0x1A30])

    def _start(self) -> float:
        _need(self._table and not self._state[0x0201] and not self._state[0x0609], WRONG_MODE)
        shown = [self._table[k % len(self._table)] for k in range(self._count or len(self._table))]
        cells, index, window = [], None, np.empty(0)
        for entry in shown:
            if entry.image != index:
                index, window = entry.image, np.ascontiguousarray(self._window(entry.image))
            cells.append(self._mirrors.cells(window[entry.plane // 8] >> entry.plane % 8 & 1))
        if pulsed := [k for k, entry in enumerate(shown) if entry.pulse]:
            _need(self._delay < shown[pulsed[0]].exposure, BAD_DELAY)
            self._mirrors.play((cells[k] for k in pulsed), self._delay, shown[pulsed[0]].exposure)
        self.bench.show(self._mirrors.patterns(cells[-1:]))
        seconds = sum(entry.exposure + entry.dark for entry in shown) / 1e6
        return self.bench.clock.now() + seconds if self._count else math.inf


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    controller = Controller(bench, dual=tuple(settings.get("resolution") or ()) == (1600, 2560))
    controller.path = settings.get("usb_path") or controller.path
    yield {"backend": controller}
