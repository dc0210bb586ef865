"""A DLPC900 as the `hid` module presents it: reports in, reports out, and binary patterns on the bench.

Codes, layouts and limits are those of TI's programmer's guide, DLPU018.
"""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np

from ....masks import Patterns
from ...sim.bench import Bench
from ..parts.pacing import TriggerInput
from ..parts.pixels import Pixels
from ..parts.timing import spend
from . import dlpc900_image as codes
from .dlpc900_image import PIXEL_BYTES, RefusedError, decode, need, number

USB_ID = (0x0451, 0xC900)
REPORT_BYTES = 64
REPORT_SECONDS = 0.001
"""USB 1.1 carries one report in each frame of 1 ms."""
LONGEST_MESSAGE = 512
LONGEST_PIECE = 504
MOST_ENTRIES = 400
LAST_IMAGE = 17
PLANES = 24
LEAST_INPUT_DELAY_US = 104
CLEARING_US = 105
"""Black, between a pattern and a next one that waits for a trigger."""
LEAST_IDLE_SECONDS = 3
EARLIEST_TRIGGER_US = -20
LATEST_TRIGGER_US = 20_000

# Flags in a message's first byte.
READ = 0x80
REPLY_WANTED = 0x40
FAILED = 0x20

# Commands.
LAST_ERROR = 0x0100
POWER = 0x0200
IDLE = 0x0201
VERSIONS = 0x0205
DMD_TYPE = 0x0206
PARK = 0x0609
LONG_FLIP = 0x1008
SHORT_FLIP = 0x1009
HARDWARE_STATUS = 0x1A0A
SYSTEM_STATUS = 0x1A0B
MAIN_STATUS = 0x1A0C
DISPLAY_MODE = 0x1A1B
TRIGGER_OUT_1 = 0x1A1D
TRIGGER_OUT_2 = 0x1A1E
START_STOP = 0x1A24
INVERT = 0x1A30
LUT_CONFIGURATION = 0x1A31
LUT_DEFINITION = 0x1A34
TRIGGER_IN_1 = 0x1A35
GAMMA = 0x1A3B
BLOCK_LOAD = 0x1A40
# These two have one code for each controller: the left half of a DLP9000, then the right.
LOAD_INIT = (0x1A2A, 0x1A2C)
LOAD = (0x1A2B, 0x1A2D)

DATA_BYTES = {
    **dict.fromkeys((DISPLAY_MODE, START_STOP, INVERT, IDLE, PARK, POWER, LONG_FLIP, SHORT_FLIP), 1),
    GAMMA: 2,
    BLOCK_LOAD: 2,
    TRIGGER_IN_1: 3,
    **dict.fromkeys((TRIGGER_OUT_1, TRIGGER_OUT_2), 5),
    **dict.fromkeys((LUT_CONFIGURATION, *LOAD_INIT), 6),
    LUT_DEFINITION: 12,
}

# Values in a command's data.
VIDEO = 0
ON_THE_FLY = 3
START = 2
HEALTHY = 0x01
SECONDARY_PRESENT = 0x10
HIGHEST_STATE = {DISPLAY_MODE: ON_THE_FLY, INVERT: 1, IDLE: 1, PARK: 1, POWER: 1, LONG_FLIP: 1, SHORT_FLIP: 1}


class Chip(NamedTuple):
    size: tuple[int, int]
    halves: int
    blocks: int
    shortest_us: int


CHIPS = {
    1: Chip((1080, 1920), 1, 15, 105),
    2: Chip((1600, 2560), 2, 16, 105),
    3: Chip((1600, 2716), 2, 16, 100),
    4: Chip((1200, 2048), 2, 12, 62),
    5: Chip((768, 1024), 1, 16, 94),
}
"""By DMD type."""


class Entry(NamedTuple):
    """One pattern of the look-up table. Times are in microseconds."""

    exposure: int
    dark: int
    pulse: bool
    waits: bool
    image: int
    plane: int


class Controller:
    """Stands in for both the `hid` module and its device. It shows one-bit patterns.

    `heard` holds each recent (command, data) but the pieces of images, and `garble` spoils that many replies.
    `state`, `blocks` and `gamma` hold what an earlier program may have left. The guide does not say what
    the run flag does in a table that has ended or is waiting: `flag_falls` and `flag_while_waiting` decide.
    """

    def __init__(self, bench: Bench, dual: bool = False, dmd: int | None = None) -> None:
        self.bench = bench
        self.path = "emulated"
        self.firmware = (6, 0, 0)
        self.silent = False
        self.garble = 0
        self.heard: deque[tuple[int, bytes]] = deque(maxlen=4096)
        self.dmd = dmd or (2 if dual else 1)
        self._chip = CHIPS[self.dmd]
        self._size = self._chip.size
        self._halves = self._chip.halves
        self.status = HEALTHY
        if self._halves == 2:
            self.status |= SECONDARY_PRESENT
        self.state = dict.fromkeys(HIGHEST_STATE, 0)
        self.blocks = (0, self._chip.blocks)
        """The first block of rows that is loaded, and how many are."""
        self.gamma = False
        self.flag_falls = True
        self.flag_while_waiting = True
        self.input = TriggerInput(bench)
        self._input_delay = 105
        self._idle_since = bench.clock.now()
        self._mirrors = Pixels(bench, self._size)
        self._plugged = True
        self._message = b""
        self._reply = b""
        self._error = 0
        self._delay = 0
        """Microseconds from the start of a pattern to the pulse on trigger out 2."""
        self._count = 0
        """The patterns to show. With 0 the table repeats without end."""
        self._ends = -math.inf
        self._defined: dict[int, Entry] = {}
        self._table: list[Entry] = []
        self._images: dict[tuple[int, int], list[bytes]] = {}
        """Decoded rows, by image index and half."""
        self._loading: dict[int, tuple[int, int, bytearray]] = {}
        """By half: the image's index, its announced size and what has come."""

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
            in_standby = self.state[POWER]
            need(code == POWER or not in_standby, codes.WRONG_MODE)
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

    @property
    def running(self) -> bool:
        return self.bench.clock.now() < self._ends

    @property
    def _run_flag(self) -> bool:
        if not self.running:
            has_ended_by_itself = self._ends > -math.inf
            return has_ended_by_itself and not self.flag_falls
        return self.flag_while_waiting or not self._table[0].waits

    def _check_allowed(self, code: int) -> None:
        need(code != IDLE or self.state[DISPLAY_MODE] != VIDEO, codes.WRONG_MODE)
        need(code != LONG_FLIP or self._halves == 1, codes.WRONG_MODE)

    def _query(self, code: int) -> bytes:
        self._check_allowed(code)
        if code in self.state:
            return bytes([self.state[code]])
        major, minor, patch = self.firmware
        answers = {
            LAST_ERROR: bytes([self._error]),
            VERSIONS: bytes([patch, 0, minor, major]) * 4,
            DMD_TYPE: bytes([self.dmd]) + b"emulated\0",
            HARDWARE_STATUS: bytes([self.status]),
            SYSTEM_STATUS: bytes([HEALTHY]),
            MAIN_STATUS: bytes([self.state[PARK] + 2 * self._run_flag]),
            BLOCK_LOAD: bytes(self.blocks),
        }
        need(code in answers, codes.UNKNOWN)
        return answers[code]

    def _obey(self, code: int, data: bytes) -> None:
        if code in LOAD:
            self._take_piece(LOAD.index(code), data)
            return
        need(code in DATA_BYTES, codes.UNKNOWN)
        need(len(data) == DATA_BYTES[code], codes.BAD_PARAMETER)
        need(code == START_STOP or not self.running, codes.WRONG_MODE)
        self._check_allowed(code)
        if code in self.state:
            self._set_state(code, data[0])
            return
        need(self.state[DISPLAY_MODE] == ON_THE_FLY, codes.WRONG_MODE)
        if code == START_STOP:
            self._start_or_stop(data[0])
        elif code == LUT_DEFINITION:
            self._define(data)
        elif code == LUT_CONFIGURATION:
            self._configure(data)
        elif code in LOAD_INIT:
            self._begin_image(LOAD_INIT.index(code), data)
        elif code == GAMMA:
            self.gamma = bool(data[0] & 1)
        elif code == BLOCK_LOAD:
            need(data[1] and data[0] + data[1] <= self._chip.blocks, codes.BAD_PARAMETER)
            self.blocks = (data[0], data[1])
        elif code == TRIGGER_IN_1:
            need(number(data[:2]) >= LEAST_INPUT_DELAY_US, codes.BAD_DELAY)
            self._input_delay = number(data[:2])
            self.input.falling = bool(data[2])
        else:
            self._set_trigger(code, data)

    def _set_state(self, code: int, value: int) -> None:
        need(value <= HIGHEST_STATE[code], codes.BAD_PARAMETER)
        now = self.bench.clock.now()
        if code == IDLE and value:
            self._idle_since = now
            # Each mirror is on for half of the time.
            self.bench.show(Patterns.uniform(self.bench.field, 1, 2))
        elif code == IDLE and self.state[IDLE]:
            need(now - self._idle_since >= LEAST_IDLE_SECONDS, codes.WRONG_MODE)
        self.state[code] = value

    def _start_or_stop(self, action: int) -> None:
        need(action <= START, codes.BAD_PARAMETER)
        if action == START:
            self._ends = self._start()
        else:
            # Stopping leaves the mirrors as they are, which is the worst case for the object.
            self.input.stop()
            self._ends = -math.inf

    def _define(self, data: bytes) -> None:
        index = number(data[:2])
        # The low 11 bits are the image, and the rest is the plane.
        plane, image = divmod(number(data[10:]), 2**11)
        entry = Entry(
            exposure=number(data[2:5]),
            dark=number(data[6:9]),
            pulse=not data[9] & 0b01,
            waits=bool(data[5] & 0x80),
            image=image,
            plane=plane,
        )
        has_grey = data[5] & 0b1110 or data[9] & 0b10
        need(index < MOST_ENTRIES, codes.BAD_NUMBER)
        need(entry.exposure >= self._chip.shortest_us, codes.BAD_EXPOSURE)
        need(entry.plane < PLANES, codes.BAD_BIT)
        need(entry.image <= LAST_IMAGE, codes.BAD_ADDRESS)
        need(not has_grey, codes.BAD_DEFINITION)
        self._defined[index] = entry

    def _configure(self, data: bytes) -> None:
        entries = number(data[:2])
        need(1 <= entries <= MOST_ENTRIES, codes.BAD_NUMBER)
        need(all(index in self._defined for index in range(entries)), codes.BAD_DEFINITION)
        if entries != len(self._table):
            self._images.clear()
        self._table = [self._defined[index] for index in range(entries)]
        self._count = number(data[2:])

    def _set_trigger(self, code: int, data: bytes) -> None:
        rising = number(data[1:3], signed=True)
        falling = number(data[3:], signed=True)
        need(EARLIEST_TRIGGER_US <= rising <= falling <= LATEST_TRIGGER_US, codes.BAD_DELAY)
        if code == TRIGGER_OUT_2:
            need(rising < falling, codes.BAD_DELAY)
            self._delay = rising

    def _begin_image(self, half: int, data: bytes) -> None:
        index = number(data[:2])
        need(half < self._halves, codes.UNKNOWN)
        need(index <= LAST_IMAGE, codes.BAD_ADDRESS)
        # Loading an image spoils those below it, which is why the highest goes first.
        for spoiled in range(index + 1):
            self._images.pop((spoiled, half), None)
        self._loading[half] = (index, number(data[2:]), bytearray())

    def _take_piece(self, half: int, data: bytes) -> None:
        need(half in self._loading, codes.WRONG_MODE)
        index, size, image = self._loading[half]
        room = min(LONGEST_PIECE, size - len(image))
        need(number(data[:2]) == len(data) - 2 <= room, codes.BAD_PARAMETER)
        image += data[2:]
        if len(image) == size:
            del self._loading[half]
            rows = decode(bytes(image))
            need(rows, codes.BAD_PARAMETER)
            width = len(rows[0]) // PIXEL_BYTES * self._halves
            need((len(rows), width) == self._size, codes.BAD_PARAMETER)
            self._images[index, half] = rows

    def _window(self, index: int) -> np.ndarray:
        """The part of an image that faces the object, with shape (3, rows, cols), planes 0 to 7 first."""
        need(all((index, half) in self._images for half in range(self._halves)), codes.ABSENT)
        down, across = self._mirrors.window
        height, width = self._size
        if self.state[LONG_FLIP]:
            across = slice(width - across.stop, width - across.start)
        row_numbers = np.arange(height)[down]
        block = row_numbers // (height // self._chip.blocks)
        if self.state[SHORT_FLIP]:
            row_numbers = height - 1 - row_numbers
        wanted = slice(PIXEL_BYTES * across.start, PIXEL_BYTES * across.stop)
        halves = [[self._images[index, half][row] for row in row_numbers] for half in range(self._halves)]
        rows = [b"".join(row)[wanted] for row in zip(*halves, strict=True)]
        pixels = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1, PIXEL_BYTES)
        # A pixel's first byte holds its highest planes.
        planes = pixels.transpose(2, 0, 1)[::-1]
        if self.state[INVERT]:
            planes = ~planes
        if self.state[LONG_FLIP]:
            planes = planes[..., ::-1]
        first, count = self.blocks
        is_loaded = (first <= block) & (block < first + count)
        return np.ascontiguousarray(planes * is_loaded[:, np.newaxis])

    def _start(self) -> float:
        """Show the table on the bench, and return the time at which it ends."""
        need(self._table and not self.state[IDLE] and not self.state[PARK], codes.WRONG_MODE)
        shown = [self._table[k % len(self._table)] for k in range(self._count or len(self._table))]
        cells = []
        unpacked = None
        window = np.empty(0)
        for entry in shown:
            if entry.image != unpacked:
                unpacked = entry.image
                window = self._window(entry.image)
            byte, bit = divmod(entry.plane, 8)
            cells.append(self._mirrors.cells((window[byte] >> bit) & 1))
        if pulsed := [k for k, entry in enumerate(shown) if entry.pulse]:
            exposure = shown[pulsed[0]].exposure
            need(self._delay < exposure, codes.BAD_DELAY)
            lit = [cells[k] for k in pulsed]
            if shown[0].waits:
                return self._await_triggers(lit, shown)
            self._mirrors.play(lit, self._delay, exposure)
        self.bench.show(self._mirrors.patterns(cells[-1:]))
        if not self._count:
            return math.inf
        return self.bench.clock.now() + sum(entry.exposure + entry.dark for entry in shown) / 1e6

    def _await_triggers(self, cells: list[np.ndarray], shown: list[Entry]) -> float:
        need(all(entry.waits == entry.pulse for entry in shown), codes.BAD_DEFINITION)
        exposure = shown[0].exposure

        # Clearing may be taken from the exposure or added to it. Both are assumed, as the worst case.
        def show(count: int) -> None:
            self._mirrors.play(cells[:count], self._delay, exposure - CLEARING_US)

        return self.input.start(len(cells), self._input_delay + exposure + CLEARING_US, show)


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    types: dict[tuple[int, ...], int] = {chip.size: dmd for dmd, chip in CHIPS.items()}
    controller = Controller(bench, dmd=types.get(tuple(settings.get("resolution") or ())))
    controller.path = settings.get("usb_path") or controller.path
    controller.input.period = settings.get("trigger_period")
    yield {"backend": controller}
