"""A DLPC900's commands, and its binary patterns on the bench."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ....masks import Patterns
from ...sim.bench import Bench
from ..parts.pacing import TriggerInput
from ..parts.pixels import Pixels
from . import dlpc900_guide as guide
from . import dlpc900_image as codes
from .dlpc900_guide import Entry
from .dlpc900_hid import Hid
from .dlpc900_image import PIXEL_BYTES, decode, need, number
from .dlpc900_video import VideoInput


class Controller(Hid):
    """The commands of a board that shows one-bit patterns.

    `state`, `blocks` and `gamma` hold what an earlier program may have left. The guide does not say what
    the run flag does in a table that has ended or is waiting: `flag_falls` and `flag_while_waiting` decide.
    """

    def __init__(self, bench: Bench, dual: bool = False, dmd: int | None = None) -> None:
        super().__init__(bench)
        self.firmware = (6, 0, 0)
        self.dmd = dmd or (2 if dual else 1)
        self._chip = guide.CHIPS[self.dmd]
        self._size = self._chip.size
        self._halves = self._chip.halves
        self.status = guide.HEALTHY
        if self._halves == 2:
            self.status |= guide.SECONDARY_PRESENT
        self.state = dict.fromkeys(guide.HIGHEST_STATE, 0)
        self.blocks = (0, self._chip.blocks)
        """The first block of rows that is loaded, and how many are."""
        self.gamma = False
        self.flag_falls = True
        self.flag_while_waiting = True
        self.input = TriggerInput(bench)
        self.video = VideoInput(bench, self._size)
        self._input_delay = 105
        self._idle_since = bench.clock.now()
        self._mirrors = Pixels(bench, self._size)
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
        in_standby = self.state[guide.POWER]
        need(code == guide.POWER or not in_standby, codes.WRONG_MODE)
        need(code != guide.IDLE or self.state[guide.DISPLAY_MODE] != guide.VIDEO, codes.WRONG_MODE)
        need(code != guide.LONG_FLIP or self._halves == 1, codes.WRONG_MODE)

    def _query(self, code: int) -> bytes:
        self._check_allowed(code)
        if code == guide.DISPLAY_MODE and self.video.is_changing_mode:
            return bytes([guide.VIDEO])
        if code in self.state:
            return bytes([self.state[code]])
        major, minor, patch = self.firmware
        answers = {
            guide.LAST_ERROR: bytes([self._error]),
            guide.VERSIONS: bytes([patch, 0, minor, major]) * 4,
            guide.DMD_TYPE: bytes([self.dmd]) + b"emulated\0",
            guide.HARDWARE_STATUS: bytes([self.status]),
            guide.SYSTEM_STATUS: bytes([guide.HEALTHY]),
            guide.MAIN_STATUS: bytes(
                [self.state[guide.PARK] + 2 * self._run_flag + guide.LOCKED * self.video.is_locked]
            ),
            guide.BLOCK_LOAD: bytes(self.blocks),
        }
        need(code in answers, codes.UNKNOWN)
        return answers[code]

    def _obey(self, code: int, data: bytes) -> None:
        self._check_allowed(code)
        if code in guide.LOAD:
            self._take_piece(guide.LOAD.index(code), data)
            return
        need(code in guide.DATA_BYTES, codes.UNKNOWN)
        need(len(data) == guide.DATA_BYTES[code], codes.BAD_PARAMETER)
        need(code == guide.START_STOP or not self.running, codes.WRONG_MODE)
        if code in self.state:
            self._set_state(code, data[0])
            return
        mode = self.state[guide.DISPLAY_MODE]
        if code in self.video.port:
            need(mode == guide.VIDEO, codes.WRONG_MODE)
            self.video.set_port(code, data[0])
            return
        takes_video = (
            mode == guide.VIDEO_PATTERNS and not self.video.is_changing_mode and code not in guide.LOAD_INIT
        )
        need(mode == guide.ON_THE_FLY or takes_video, codes.WRONG_MODE)
        if code == guide.START_STOP:
            self._start_or_stop(data[0])
        elif code == guide.LUT_DEFINITION:
            self._define(data)
        elif code == guide.LUT_CONFIGURATION:
            self._configure(data)
        elif code in guide.LOAD_INIT:
            self._begin_image(guide.LOAD_INIT.index(code), data)
        elif code == guide.GAMMA:
            self.gamma = bool(data[0] & 1)
        elif code == guide.BLOCK_LOAD:
            need(data[1] and data[0] + data[1] <= self._chip.blocks, codes.BAD_PARAMETER)
            self.blocks = (data[0], data[1])
        elif code == guide.TRIGGER_IN_1:
            need(number(data[:2]) >= guide.LEAST_INPUT_DELAY_US, codes.BAD_DELAY)
            self._input_delay = number(data[:2])
            self.input.falling = bool(data[2])
        else:
            self._set_trigger(code, data)

    def _set_state(self, code: int, value: int) -> None:
        need(value <= guide.HIGHEST_STATE[code], codes.BAD_PARAMETER)
        now = self.bench.clock.now()
        if code == guide.IDLE and value:
            self._idle_since = now
            # Each mirror is on for half of the time.
            self.bench.show(Patterns.uniform(self.bench.field, 1, 2))
        elif code == guide.IDLE and self.state[guide.IDLE]:
            need(now - self._idle_since >= guide.LEAST_IDLE_SECONDS, codes.WRONG_MODE)
        elif code == guide.DISPLAY_MODE:
            self._change_mode(value)
        self.state[code] = value

    def _change_mode(self, mode: int) -> None:
        if mode == guide.VIDEO:
            self.video.seek_lock()
        elif mode == guide.VIDEO_PATTERNS:
            need(self.state[guide.DISPLAY_MODE] == guide.VIDEO and self.video.is_locked, codes.WRONG_MODE)
            self.video.change_mode()
        # The guide does not say that a table outlasts its mode.
        if mode != self.state[guide.DISPLAY_MODE]:
            self._defined.clear()
            self._table = []

    def _start_or_stop(self, action: int) -> None:
        need(action <= guide.START, codes.BAD_PARAMETER)
        if action == guide.START:
            self._ends = self._start()
        else:
            # Stopping leaves the mirrors as they are, which is the worst case for the object.
            self.input.stop()
            self.video.stop()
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
        need(index < guide.MOST_ENTRIES, codes.BAD_NUMBER)
        need(entry.exposure >= self._chip.shortest_us, codes.BAD_EXPOSURE)
        need(entry.plane < guide.PLANES, codes.BAD_BIT)
        need(entry.image <= guide.LAST_IMAGE, codes.BAD_ADDRESS)
        need(not has_grey, codes.BAD_DEFINITION)
        self._defined[index] = entry

    def _configure(self, data: bytes) -> None:
        entries = number(data[:2])
        need(1 <= entries <= guide.MOST_ENTRIES, codes.BAD_NUMBER)
        need(all(index in self._defined for index in range(entries)), codes.BAD_DEFINITION)
        if entries != len(self._table):
            self._images.clear()
        self._table = [self._defined[index] for index in range(entries)]
        self._count = number(data[2:])

    def _set_trigger(self, code: int, data: bytes) -> None:
        rising = number(data[1:3], signed=True)
        falling = number(data[3:], signed=True)
        need(guide.EARLIEST_TRIGGER_US <= rising <= falling <= guide.LATEST_TRIGGER_US, codes.BAD_DELAY)
        if code == guide.TRIGGER_OUT_2:
            need(rising < falling, codes.BAD_DELAY)
            self._delay = rising

    def _begin_image(self, half: int, data: bytes) -> None:
        index = number(data[:2])
        need(half < self._halves, codes.UNKNOWN)
        need(index <= guide.LAST_IMAGE, codes.BAD_ADDRESS)
        # Loading an image spoils those below it, which is why the highest goes first.
        for spoiled in range(index + 1):
            self._images.pop((spoiled, half), None)
        self._loading[half] = (index, number(data[2:]), bytearray())

    def _take_piece(self, half: int, data: bytes) -> None:
        need(half in self._loading, codes.WRONG_MODE)
        index, size, image = self._loading[half]
        room = min(guide.LONGEST_PIECE, size - len(image))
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
        if self.state[guide.LONG_FLIP]:
            across = slice(width - across.stop, width - across.start)
        row_numbers = np.arange(height)[down]
        block = row_numbers // (height // self._chip.blocks)
        if self.state[guide.SHORT_FLIP]:
            row_numbers = height - 1 - row_numbers
        wanted = slice(PIXEL_BYTES * across.start, PIXEL_BYTES * across.stop)
        halves = [[self._images[index, half][row] for row in row_numbers] for half in range(self._halves)]
        rows = [b"".join(row)[wanted] for row in zip(*halves, strict=True)]
        pixels = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1, PIXEL_BYTES)
        # A pixel's first byte holds its highest planes.
        planes = pixels.transpose(2, 0, 1)[::-1]
        if self.state[guide.INVERT]:
            planes = ~planes
        if self.state[guide.LONG_FLIP]:
            planes = planes[..., ::-1]
        first, count = self.blocks
        is_loaded = (first <= block) & (block < first + count)
        return np.ascontiguousarray(planes * is_loaded[:, np.newaxis])

    def _start(self) -> float:
        """Show the table on the bench, and return the time at which it ends."""
        need(self._table and not self.state[guide.IDLE] and not self.state[guide.PARK], codes.WRONG_MODE)
        if self.state[guide.DISPLAY_MODE] == guide.VIDEO_PATTERNS:
            if not self.video.fits(self._table):
                self.status |= guide.ABORTED
                return math.inf
            return self.video.start(self._table, self._count, self._delay)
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
            self._mirrors.play(cells[:count], self._delay, exposure - guide.CLEARING_US)

        return self.input.start(len(cells), self._input_delay + exposure + guide.CLEARING_US, show)


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    types: dict[tuple[int, ...], int] = {chip.size: dmd for dmd, chip in guide.CHIPS.items()}
    controller = Controller(bench, dmd=types.get(tuple(settings.get("resolution") or ())))
    controller.path = settings.get("usb_path") or controller.path
    controller.input.period = settings.get("trigger_period")
    controller.video.cable.rate = settings.get("refresh_rate", 60.0)
    controller.video.socket = settings.get("video_input", "hdmi")
    yield {"backend": controller, "window": controller.video.cable}
