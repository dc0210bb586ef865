"""ViALUX's ALP-4 library as C function pointers, with an XGA or larger DMD behind it.

Names and numbers are those of ViALUX's header `alp.h`, without the prefix `ALP_`. Times are in microseconds.
"""

import ctypes
import inspect
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....masks.errors import log
from ...sim.bench import Bench
from ..parts.pacing import TriggerInput
from ..parts.pixels import Pixels
from ..parts.timing import spend

# Return codes.
OK = 0
NOT_ONLINE = 1001
NOT_IDLE = 1002
NOT_AVAILABLE = 1003
NOT_READY = 1004
PARM_INVALID = 1005
ADDR_INVALID = 1006
MEMORY_FULL = 1007
SEQ_IN_USE = 1008
ERROR_COMM = 1011
DEVICE_REMOVED = 1012
ERROR_POWER_DOWN = 1018

# The device.
DEVICE_NUMBER = 2000
AVAIL_MEMORY = 2003
SYNCH_POLARITY = 2004
TRIGGER_EDGE = 2005
LEVEL_HIGH = 2006
LEVEL_LOW = 2007
EDGE_FALLING = 2008
EDGE_RISING = 2009
DEV_DMDTYPE = 2021
DEV_DISPLAY_HEIGHT = 2057
DEV_DISPLAY_WIDTH = 2058
DEV_DMD_MODE = 2064

# A sequence.
BIN_MODE = 2104
BIN_NORMAL = 2105
BIN_UNINTERRUPTED = 2106
DATA_FORMAT = 2110
MSB_ALIGN = 0
BINARY_TOPDOWN = 2
PICNUM = 2201
PICTURE_TIME = 2203
SYNCH_DELAY = 2205
SYNCH_PULSEWIDTH = 2206
MIN_PICTURE_TIME = 2211
MAX_PICTURE_TIME = 2213
CONTROLS = {BIN_MODE: (BIN_NORMAL, BIN_UNINTERRUPTED), DATA_FORMAT: (MSB_ALIGN, BINARY_TOPDOWN)}

# Projection.
PROJ_MODE = 2300
MASTER = 2301
SLAVE = 2302
PROJ_INVERSION = 2306
PROJ_UPSIDE_DOWN = 2307
PROJ_STATE = 2400
PROJ_ACTIVE = 1200
PROJ_IDLE = 1201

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


class ReturnCodeError(Exception):
    """Carries the code that the call returns."""


def _unless(condition: object, code: int = PARM_INVALID) -> None:
    if not condition:
        raise ReturnCodeError(code)


def _store(address: int | None, value: int | None) -> None:
    _unless(value is not None)
    _unless(address, ADDR_INVALID)
    ctypes.c_long.from_address(address or 0).value = value or 0


@dataclass
class Sequence:
    count: int
    cells: dict[int, np.ndarray] = field(default_factory=dict)
    controls: dict[int, int] = field(default_factory=lambda: {BIN_MODE: BIN_NORMAL, DATA_FORMAT: MSB_ALIGN})
    picture: int = DEFAULT_PICTURE_US
    delay: int = 0
    width: int = DEFAULT_PICTURE_US - DARK_PHASE_US


class AlpLibrary:
    """One-plane sequences. The bench's detector triggers on the synch output's rising edge.

    `heard` holds each recent call as (name, *arguments). While `silent`, calls fail as USB time-outs do.
    `projection` and `floating` hold what an earlier program may have left.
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
        self.projection = {PROJ_MODE: MASTER, PROJ_INVERSION: 0, PROJ_UPSIDE_DOWN: 0}
        self.floating = False
        self.input = TriggerInput(bench)
        self._plugged = True
        self._active_low = False
        self._mirrors = Pixels(bench, size)
        self._ids = itertools.count(1)
        self._sequences: dict[int, Sequence] = {}
        self._shown = 0
        self._ends = -math.inf
        # The method _seq_put becomes the C function AlpSeqPut, and so on.
        for name, method in inspect.getmembers(type(self), inspect.isfunction):
            if name.startswith(("_dev_", "_seq_", "_proj_")):
                self._export("Alp" + name.title().replace("_", ""), getattr(self, method.__name__))

    def _export(self, name: str, method: Callable[..., None]) -> None:
        takes_device = name != "AlpDevAlloc"

        def call(*arguments: Any) -> int:
            self.heard.append((name, *arguments))
            try:
                _unless(self._plugged, DEVICE_REMOVED if takes_device else NOT_ONLINE)
                _unless(not self.silent, ERROR_COMM)
                if takes_device:
                    _unless(self.allocated and arguments[0] == DEVICE, NOT_AVAILABLE)
                    arguments = arguments[1:]
                method(*arguments)
            except ReturnCodeError as error:
                return error.args[0]
            except Exception as error:
                # An exception cannot cross a C call, and would otherwise pass for success.
                log.warning("The ALP emulator failed in %s: %r", name, error)
                return ERROR_COMM
            return OK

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
        return self.bench.clock.now() < self._ends

    def _free(self) -> int:
        return self.memory - sum(sequence.count for sequence in self._sequences.values())

    def _find(self, number: int, to_change: bool = False) -> Sequence:
        _unless(number in self._sequences)
        _unless(not (to_change and self.running and number == self._shown), SEQ_IN_USE)
        return self._sequences[number]

    def _least(self, sequence: Sequence) -> int:
        if sequence.controls[BIN_MODE] == BIN_NORMAL:
            return self.shortest + DARK_PHASE_US
        return self.shortest

    def _dev_alloc(self, serial: int, flag: int, address: int) -> None:
        _unless(serial in (0, self.serial), NOT_ONLINE)
        _unless(not self.allocated, NOT_READY)
        _store(address, DEVICE)
        self.allocated = True

    def _dev_inquire(self, key: int, address: int) -> None:
        known = {
            DEVICE_NUMBER: self.serial,
            AVAIL_MEMORY: self._free(),
            DEV_DMDTYPE: self.dmd,
            DEV_DISPLAY_HEIGHT: self.size[0],
            DEV_DISPLAY_WIDTH: self.size[1],
        }
        _store(address, known.get(key))

    def _dev_control(self, key: int, value: int) -> None:
        _unless(not self.running, NOT_IDLE)
        if key == SYNCH_POLARITY:
            _unless(value in (LEVEL_HIGH, LEVEL_LOW))
            self._active_low = value == LEVEL_LOW
        elif key == TRIGGER_EDGE:
            _unless(value in (EDGE_FALLING, EDGE_RISING))
            self.input.falling = value == EDGE_FALLING
        else:
            _unless(key == DEV_DMD_MODE and value in (0, 1))
            self.floating = bool(value)

    def _dev_halt(self) -> None:
        self.input.stop()
        self._ends = -math.inf

    def _dev_free(self) -> None:
        _unless(not self.running, NOT_IDLE)
        self.allocated = False
        self._sequences = {}

    def _seq_alloc(self, planes: int, count: int, address: int) -> None:
        _unless(planes == 1 and count > 0)
        _unless(count <= self._free(), MEMORY_FULL)
        number = next(self._ids)
        _store(address, number)
        self._sequences[number] = Sequence(count)

    def _seq_control(self, number: int, key: int, value: int) -> None:
        _unless(value in CONTROLS.get(key, ()))
        self._find(number).controls[key] = value

    def _seq_inquire(self, number: int, key: int, address: int) -> None:
        sequence = self._find(number)
        known = {
            PICNUM: sequence.count,
            PICTURE_TIME: sequence.picture,
            SYNCH_DELAY: sequence.delay,
            SYNCH_PULSEWIDTH: sequence.width,
            MIN_PICTURE_TIME: self._least(sequence),
            MAX_PICTURE_TIME: LONGEST_PICTURE_US,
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

    def _seq_put(self, number: int, first: int, count: int, address: int) -> None:
        sequence = self._find(number, to_change=True)
        count = count or sequence.count
        _unless(first >= 0 and 0 < count <= sequence.count - first)
        _unless(address, ADDR_INVALID)
        rows, cols = self.size
        packed = sequence.controls[DATA_FORMAT] == BINARY_TOPDOWN
        row_bytes = cols
        if packed:
            _unless(cols in PACKED_WIDTHS)
            row_bytes = PADDED_ROW_BYTES.get(cols, cols // 8)
        buffer = (ctypes.c_uint8 * (count * rows * row_bytes)).from_address(address)
        pictures = np.ctypeslib.as_array(buffer).reshape(count, rows, row_bytes)
        if self.projection[PROJ_UPSIDE_DOWN]:
            pictures = pictures[:, ::-1]
        down, across = self._mirrors.window
        for place, picture in enumerate(pictures[:, down], first):
            lit = self._lit(picture, packed)
            if self.projection[PROJ_INVERSION]:
                lit = lit == 0
            sequence.cells[place] = self._mirrors.cells(lit[:, across])
        # Only the one bit that counts of each mirror's byte is taken to cross the cable.
        sent = pictures.size if packed else pictures.size / 8
        spend(self.bench, sent / self.rate)

    def _lit(self, rows: np.ndarray, packed: bool) -> np.ndarray:
        """Which mirrors these rows of bytes switch on."""
        if not packed:
            # Only the top bit of each byte counts.
            return rows >= 128
        if self.size[1] == 1400:
            # The first byte of an SXGA+ row is unused.
            rows = rows[:, 1:]
        return np.unpackbits(rows, axis=1)

    def _seq_free(self, number: int) -> None:
        self._find(number, to_change=True)
        del self._sequences[number]

    def _begin(self, number: int) -> tuple[Sequence, list[np.ndarray]]:
        sequence = self._find(number)
        _unless(len(sequence.cells) == sequence.count)
        _unless(not self.floating, ERROR_POWER_DOWN)
        self._shown = number
        return sequence, [sequence.cells[place] for place in range(sequence.count)]

    def _proj_start(self, number: int) -> None:
        sequence, cells = self._begin(number)
        # The pulse begins `delay` before the light. An active-low pulse rises at its end.
        rising_edge = -sequence.delay
        if self._active_low:
            rising_edge += sequence.width

        def show(count: int) -> None:
            self._mirrors.play(cells[:count], rising_edge, sequence.picture)

        if self.projection[PROJ_MODE] == SLAVE:
            self._ends = self.input.start(sequence.count, sequence.picture, show)
        else:
            show(sequence.count)
            self._ends = self.bench.clock.now() + sequence.count * sequence.picture / 1e6

    def _proj_start_cont(self, number: int) -> None:
        _, cells = self._begin(number)
        # A slave shows nothing new until a trigger comes, which at worst is never.
        if self.projection[PROJ_MODE] == MASTER:
            self.bench.show(self._mirrors.patterns(cells[-1:]))
        self._ends = math.inf

    def _proj_control(self, key: int, value: int) -> None:
        _unless(not self.running, NOT_IDLE)
        _unless(key in self.projection)
        _unless(key != PROJ_MODE or value in (MASTER, SLAVE))
        self.projection[key] = value

    def _proj_inquire(self, key: int, address: int) -> None:
        known = self.projection | {PROJ_STATE: PROJ_ACTIVE if self.running else PROJ_IDLE}
        _store(address, known.get(key))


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
