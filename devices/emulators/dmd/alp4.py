"""ViALUX's ALP-4 library as C function pointers, with an XGA or larger DMD behind it.

Times are in microseconds.
"""

import ctypes
import inspect
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....masks import Patterns
from ....masks.errors import log
from ...sim.bench import Bench
from ..parts.timing import spend
from . import alp4_header as h
from .alp4_projector import Projector

CONTROLS = {h.BIN_MODE: (h.BIN_NORMAL, h.BIN_UNINTERRUPTED), h.DATA_FORMAT: (h.MSB_ALIGN, h.BINARY_TOPDOWN)}
XGA = (768, 1024)
TYPES = {XGA: 4, (1050, 1400): 2, (1080, 1920): 3, (1200, 1920): 7, (1600, 2560): 8, (800, 1280): 12}
PADDED_ROW_BYTES = {1400: 176, 1920: 256}
"""By width, where a packed row is longer than its mirrors need."""
PACKED_WIDTHS = (1024, 1400, 1920, 2560)
"""The layout of any other packed row is not published, so such data is refused."""

# Timing as ALP4lib and published laboratory drivers report it.
DEFAULT_PICTURE_US = 33_334
SHORTEST_PICTURE_US = 44
LONGEST_PICTURE_US = 10_000_000
DARK_PHASE_US = 44
LONGEST_DELAY_US = 130_000
MARGIN_US = 2

# Choices for the emulated controller. Real capacities and USB rates are not published.
DEVICE = 7
SERIAL = 12345
MEMORY_PICTURES = 43_690
BYTES_PER_SECOND = 40e6
QUEUE_PLACES = 32


class ReturnCodeError(Exception):
    """Carries the code that the call returns."""


def _unless(condition: object, code: int = h.PARM_INVALID) -> None:
    if not condition:
        raise ReturnCodeError(code)


def _store(address: int | None, value: int | None) -> None:
    _unless(value is not None)
    _unless(address, h.ADDR_INVALID)
    ctypes.c_long.from_address(address or 0).value = value or 0


@dataclass
class Sequence:
    count: int
    pictures: dict[int, np.ndarray] = field(default_factory=dict)
    """Those that have been uploaded, with eight mirrors to a byte."""
    scroll: dict[int, int] = field(default_factory=dict)
    active_scroll: dict[int, int] = field(default_factory=dict)
    """The scrolling controls as they were at the last call that set the timing."""
    controls: dict[int, int] = field(
        default_factory=lambda: {h.BIN_MODE: h.BIN_NORMAL, h.DATA_FORMAT: h.MSB_ALIGN}
    )
    picture: int = DEFAULT_PICTURE_US
    delay: int = 0
    width: int = DEFAULT_PICTURE_US - DARK_PHASE_US


class AlpLibrary:
    """One-plane sequences. The bench's detector triggers on the synch output's rising edge.

    `heard` holds each recent call as (name, *arguments). While `silent`, calls fail as USB time-outs do.
    `projection` and `floating` hold what an earlier program may have left. `scrolls` and `places`, the length
    of the queue, describe the controller.
    """

    def __init__(self, bench: Bench, size: tuple[int, int] = XGA, serial: int = SERIAL) -> None:
        self.bench = bench
        self.size = size
        self.serial = serial
        self.silent = False
        self.dmd = TYPES.get(size, 0)
        self.memory = MEMORY_PICTURES
        self.shortest = SHORTEST_PICTURE_US
        self.rate = BYTES_PER_SECOND
        self.heard: deque[tuple[Any, ...]] = deque(maxlen=4096)
        self.allocated = False
        self.projection = {
            h.PROJ_MODE: h.MASTER,
            h.PROJ_INVERSION: 0,
            h.PROJ_UPSIDE_DOWN: 0,
            h.PROJ_QUEUE_MODE: 0,
        }
        self.floating = False
        self.scrolls = True
        self.places = QUEUE_PLACES
        self.projector = Projector(bench, size)
        self.input = self.projector.input
        self._plugged = True
        self._active_low = False
        self._ids = itertools.count(1)
        self._sequences: dict[int, Sequence] = {}
        # The method _seq_put becomes the C function AlpSeqPut, and so on.
        for name, method in inspect.getmembers(type(self), inspect.isfunction):
            if name.startswith(("_dev_", "_seq_", "_proj_")):
                self._export("Alp" + name.title().replace("_", ""), getattr(self, method.__name__))

    def _export(self, name: str, method: Callable[..., None]) -> None:
        takes_device = name != "AlpDevAlloc"

        def call(*arguments: Any) -> int:
            self.heard.append((name, *arguments))
            try:
                _unless(self._plugged, h.DEVICE_REMOVED if takes_device else h.NOT_ONLINE)
                _unless(not self.silent, h.ERROR_COMM)
                if takes_device:
                    _unless(self.allocated and arguments[0] == DEVICE, h.NOT_AVAILABLE)
                    arguments = arguments[1:]
                method(*arguments)
            except ReturnCodeError as error:
                return error.args[0]
            except Exception as error:
                # An exception cannot cross a C call, and would otherwise pass for success.
                log.warning("The ALP emulator failed in %s: %r", name, error)
                return h.ERROR_COMM
            return h.OK

        parameters = inspect.signature(method).parameters
        kinds: list[Any] = [ctypes.c_void_p if key == "address" else ctypes.c_long for key in parameters]
        if takes_device:
            kinds.insert(0, ctypes.c_ulong)
        prototype = ctypes.CFUNCTYPE(ctypes.c_long, *kinds)
        setattr(self, name, prototype(call))

    def unplug(self) -> None:
        self._plugged = False

    @property
    def running(self) -> bool:
        return self.projector.running

    def _free(self) -> int:
        return self.memory - sum(sequence.count for sequence in self._sequences.values())

    def _find(self, number: int, to_change: bool = False) -> Sequence:
        _unless(number in self._sequences)
        _unless(not (to_change and self.projector.locks(number)), h.SEQ_IN_USE)
        return self._sequences[number]

    def _least(self, sequence: Sequence) -> int:
        if sequence.controls[h.BIN_MODE] == h.BIN_NORMAL:
            return self.shortest + DARK_PHASE_US
        return self.shortest

    def _dev_alloc(self, serial: int, flag: int, address: int) -> None:
        _unless(serial in (0, self.serial), h.NOT_ONLINE)
        _unless(not self.allocated, h.NOT_READY)
        _store(address, DEVICE)
        self.allocated = True

    def _dev_inquire(self, key: int, address: int) -> None:
        known = {
            h.DEVICE_NUMBER: self.serial,
            h.AVAIL_MEMORY: self._free(),
            h.DEV_DMDTYPE: self.dmd,
            h.DEV_DISPLAY_HEIGHT: self.size[0],
            h.DEV_DISPLAY_WIDTH: self.size[1],
        }
        _store(address, known.get(key))

    def _dev_control(self, key: int, value: int) -> None:
        _unless(not self.running, h.NOT_IDLE)
        if key == h.SYNCH_POLARITY:
            _unless(value in (h.LEVEL_HIGH, h.LEVEL_LOW))
            self._active_low = value == h.LEVEL_LOW
        elif key == h.TRIGGER_EDGE:
            _unless(value in (h.EDGE_FALLING, h.EDGE_RISING))
            self.input.falling = value == h.EDGE_FALLING
        else:
            _unless(key == h.DEV_DMD_MODE and value in (0, 1))
            self.floating = bool(value)

    def _dev_halt(self) -> None:
        self.projector.halt()

    def _dev_free(self) -> None:
        _unless(not self.running, h.NOT_IDLE)
        self.allocated = False
        self._sequences = {}

    def _seq_alloc(self, planes: int, count: int, address: int) -> None:
        _unless(planes == 1 and count > 0)
        _unless(count <= self._free(), h.MEMORY_FULL)
        number = next(self._ids)
        _store(address, number)
        self._sequences[number] = Sequence(count)

    def _seq_control(self, number: int, key: int, value: int) -> None:
        sequence = self._find(number)
        if key in (h.LINE_INC, h.SCROLL_FROM_ROW, h.SCROLL_TO_ROW):
            # What a negative step does is not published.
            _unless(self.scrolls and 0 <= value <= (sequence.count - 1) * self.size[0])
            sequence.scroll[key] = value
            return
        _unless(value in CONTROLS.get(key, ()))
        sequence.controls[key] = value

    def _seq_inquire(self, number: int, key: int, address: int) -> None:
        sequence = self._find(number)
        known = {
            h.PICNUM: sequence.count,
            h.PICTURE_TIME: sequence.picture,
            h.SYNCH_DELAY: sequence.delay,
            h.SYNCH_PULSEWIDTH: sequence.width,
            h.MIN_PICTURE_TIME: self._least(sequence),
            h.MAX_PICTURE_TIME: LONGEST_PICTURE_US,
        }
        _store(address, known.get(key))

    def _seq_timing(self, number: int, light: int, picture: int, delay: int, width: int, lag: int) -> None:
        sequence = self._find(number)
        picture = picture or DEFAULT_PICTURE_US
        _unless(self._least(sequence) <= picture <= LONGEST_PICTURE_US)
        _unless(0 <= delay <= LONGEST_DELAY_US)
        _unless(0 <= width < picture - MARGIN_US)
        _unless(light + delay < picture - MARGIN_US)
        sequence.picture = picture
        sequence.delay = delay
        sequence.width = width or picture // 2
        sequence.active_scroll = dict(sequence.scroll)

    def _seq_put(self, number: int, first: int, count: int, address: int) -> None:
        sequence = self._find(number, to_change=True)
        count = count or sequence.count
        _unless(first >= 0 and 0 < count <= sequence.count - first)
        _unless(address, h.ADDR_INVALID)
        rows, cols = self.size
        packed = sequence.controls[h.DATA_FORMAT] == h.BINARY_TOPDOWN
        row_bytes = cols
        if packed:
            _unless(cols in PACKED_WIDTHS)
            row_bytes = PADDED_ROW_BYTES.get(cols, cols // 8)
        buffer = (ctypes.c_uint8 * (count * rows * row_bytes)).from_address(address)
        pictures = np.ctypeslib.as_array(buffer).reshape(count, rows, row_bytes)
        for place, picture in enumerate(pictures, first):
            sequence.pictures[place] = self._bits(picture, packed)
        # Only the one bit that counts of each mirror's byte is taken to cross the cable.
        sent = pictures.size if packed else pictures.size / 8
        spend(self.bench, sent / self.rate)

    def _bits(self, rows: np.ndarray, packed: bool) -> np.ndarray:
        """A copy of one picture, with eight mirrors to a byte."""
        if not packed:
            # Only the top bit of each byte counts.
            return np.packbits(rows >= 128, axis=1)
        if self.size[1] == 1400:
            # The first byte of an SXGA+ row is unused.
            rows = rows[:, 1:]
        return rows.copy()

    def _seq_free(self, number: int) -> None:
        self._find(number, to_change=True)
        del self._sequences[number]

    def _tops(self, sequence: Sequence) -> range:
        """The top row of each frame, with the pictures as one tall strip."""
        last_picture = (sequence.count - 1) * self.size[0]
        step = sequence.active_scroll.get(h.LINE_INC)
        if not step:
            return range(0, last_picture + 1, self.size[0])
        first = sequence.active_scroll.get(h.SCROLL_FROM_ROW, 0)
        last = sequence.active_scroll.get(h.SCROLL_TO_ROW, last_picture)
        # Nor is it published what becomes of a range that the step does not divide.
        _unless(first <= last and (last - first) % step == 0)
        return range(first, last + 1, step)

    def _frames(self, number: int) -> Patterns:
        """What a start of this sequence shows."""
        sequence = self._find(number)
        _unless(not self.floating, h.ERROR_POWER_DOWN)
        height, width = self.size

        def lines(start: int, stop: int) -> np.ndarray:
            places = range(start // height, (stop - 1) // height + 1)
            _unless(all(place in sequence.pictures for place in places))
            pictures = np.stack([sequence.pictures[place] for place in places])
            if self.projection[h.PROJ_UPSIDE_DOWN]:
                pictures = pictures[:, ::-1]
            rows = pictures.reshape(len(places) * height, -1)[start % height :][: stop - start]
            if self.projection[h.PROJ_INVERSION]:
                rows = ~rows
            return np.unpackbits(rows, axis=1, count=width)

        return self.projector.frames(lines, self._tops(sequence))

    def _proj_start(self, number: int) -> None:
        frames = self._frames(number)
        if self.projection[h.PROJ_QUEUE_MODE]:
            _unless(self.projector.waiting < self.places, h.NOT_IDLE)
        else:
            self.projector.drop_waiting()
        sequence = self._find(number)
        # The pulse begins `delay` before the light. An active-low pulse rises at its end.
        rising_edge = -sequence.delay
        if self._active_low:
            rising_edge += sequence.width
        slave = self.projection[h.PROJ_MODE] == h.SLAVE
        self.projector.start(number, frames, rising_edge, sequence.picture, slave)

    def _proj_start_cont(self, number: int) -> None:
        self.projector.hold(number, self._frames(number), self.projection[h.PROJ_MODE] == h.SLAVE)

    def _proj_control(self, key: int, value: int) -> None:
        if key == h.PROJ_RESET_QUEUE:
            self.projector.drop_waiting()
            return
        _unless(not self.running, h.NOT_IDLE)
        _unless(key in self.projection)
        _unless(key != h.PROJ_MODE or value in (h.MASTER, h.SLAVE))
        _unless(key != h.PROJ_QUEUE_MODE or self.places)
        self.projection[key] = value

    def _proj_inquire(self, key: int, address: int) -> None:
        known = {
            h.PROJ_STATE: h.PROJ_ACTIVE if self.running else h.PROJ_IDLE,
            h.PROJ_QUEUE_MAX_AVAIL: self.places,
            h.PROJ_QUEUE_AVAIL: self.places - self.projector.waiting,
        }
        _store(address, (self.projection | known).get(key))


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    rows, cols = settings.get("resolution") or XGA
    library = AlpLibrary(bench, (rows, cols), settings.get("serial") or SERIAL)
    library.memory = max(library.memory, settings.get("memory", 0))
    if "min_period" in settings:
        library.shortest = round(settings["min_period"] * 1e6)
    library.rate = settings.get("usb_rate", library.rate)
    library.input.period = settings.get("trigger_period")
    yield {"backend": library}
