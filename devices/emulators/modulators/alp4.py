"""ViALUX's ALP-4 library as C function pointers, with an XGA or larger DMD behind it."""

import ctypes
import inspect
import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....masks.errors import log
from ...sim.bench import Bench
from ..parts.mirrors import Mirrors

NOT_ONLINE, NOT_IDLE, NOT_AVAILABLE, NOT_READY, PARM_INVALID, ADDR_INVALID = range(1001, 1007)
MEMORY_FULL, SEQ_IN_USE, ERROR_COMM, DEVICE_REMOVED = 1007, 1008, 1011, 1012
TYPES = {(768, 1024): 4, (1050, 1400): 2, (1080, 1920): 3, (1200, 1920): 7, (1600, 2560): 8}
DEVICE = 7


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
    controls: dict[int, int] = field(default_factory=lambda: {2104: 2105, 2110: 0})
    picture: int = 33334
    delay: int = 0
    width: int = 33290


class AlpLibrary:
    """One-plane sequences in master mode. The bench's detector triggers on the synch output's rising edge.

    `heard` holds each recent call as (name, *arguments). While `silent`, calls fail as USB time-outs do.
    """

    def __init__(self, bench: Bench, size: tuple[int, int] = (768, 1024), serial: int = 12345) -> None:
        self.bench, self.size, self.serial, self.silent = bench, size, serial, False
        self.dmd, self.memory, self.shortest, self.rate = TYPES[size], 43690, 44, 40e6
        self.heard: deque[tuple[Any, ...]] = deque(maxlen=4096)
        self.allocated, self._plugged, self._active_low = False, True, False
        self._mirrors, self._ids = Mirrors(bench, size), itertools.count(1)
        self._sequences: dict[int, Sequence] = {}
        self._shown, self._ends = 0, -math.inf
        for name, method in inspect.getmembers(type(self), inspect.isfunction):
            if name.startswith(("_dev_", "_seq_", "_proj_")):
                self._export("Alp" + name.title().replace("_", ""), getattr(self, method.__name__))

    def _export(self, name: str, method: Callable[..., None]) -> None:
        parameters = list(inspect.signature(method).parameters)
        takes_device = name != "AlpDevAlloc"

        def call(*arguments: Any) -> int:
            self.heard.append((name, *arguments))
            try:
                _unless(self._plugged, DEVICE_REMOVED if takes_device else NOT_ONLINE)
                _unless(not self.silent, ERROR_COMM)
                _unless(not takes_device or (self.allocated and arguments[0] == DEVICE), NOT_AVAILABLE)
                method(*arguments[takes_device:])
            except ReturnCodeError as error:
                return error.args[0]
            except Exception as error:
                # An exception cannot cross a C call, and would otherwise pass for success.
                log.warning("The ALP emulator failed in %s: %r", name, error)
                return ERROR_COMM
            return 0

        kinds = [ctypes.c_void_p if key == "address" else ctypes.c_long for key in parameters]
        setattr(self, name, ctypes.CFUNCTYPE(ctypes.c_long, *[ctypes.c_ulong] * takes_device, *kinds)(call))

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
        return self.shortest + (44 if sequence.controls[2104] == 2105 else 0)

    def _dev_alloc(self, serial: int, flag: int, address: int) -> None:
        _unless(serial in (0, self.serial), NOT_ONLINE)
        _unless(not self.allocated, NOT_READY)
        _store(address, DEVICE)
        self.allocated = True

    def _dev_inquire(self, key: int, address: int) -> None:
        known = {
            2000: self.serial,
            2003: self._free(),
            2021: self.dmd,
            2057: self.size[0],
            2058: self.size[1],
        }
        _store(address, known.get(key))

    def _dev_control(self, key: int, value: int) -> None:
        _unless(not self.running, NOT_IDLE)
        _unless(key == 2004 and value in (2006, 2007))
        self._active_low = value == 2007

    def _dev_halt(self) -> None:
        self._ends = -math.inf

    def _dev_free(self) -> None:
        _unless(not self.running, NOT_IDLE)
        self.allocated, self._sequences = False, {}

    def _seq_alloc(self, planes: int, count: int, address: int) -> None:
        _unless(planes == 1 and count > 0)
        _unless(count <= self._free(), MEMORY_FULL)
        _store(address, number := next(self._ids))
        self._sequences[number] = Sequence(count)

    def _seq_control(self, number: int, key: int, value: int) -> None:
        _unless(value in {2104: (2105, 2106), 2110: (0, 2)}.get(key, ()))
        self._find(number).controls[key] = value

    def _seq_inquire(self, number: int, key: int, address: int) -> None:
        sequence = self._find(number)
        known = {2201: sequence.count, 2203: sequence.picture, 2205: sequence.delay, 2206: sequence.width}
        _store(address, (known | {2211: self._least(sequence), 2213: 10**7}).get(key))

    def _seq_timing(self, number: int, light: int, picture: int, delay: int, width: int, lag: int) -> None:
        sequence, picture = self._find(number), picture or 33334
        _unless(self._least(sequence) <= picture <= 10**7 and 0 <= delay <= 130_000)
        _unless(0 <= width < picture - 2 and light + delay < picture - 2)
        sequence.picture, sequence.delay, sequence.width = picture, delay, width or picture // 2

    def _seq_put(self, number: int, first: int, count: int, address: int) -> None:
        sequence = self._find(number, to_change=True)
        count, (rows, cols) = count or sequence.count, self.size
        _unless(first >= 0 and 0 < count <= sequence.count - first)
        _unless(address, ADDR_INVALID)
        packed = sequence.controls[2110] == 2
        stride = {1400: 176, 1920: 256}.get(cols, cols // 8) if packed else cols
        data = np.ctypeslib.as_array((ctypes.c_uint8 * (count * rows * stride)).from_address(address))
        down, across = self.bench.layout.window
        for place, picture in enumerate(data.reshape(count, rows, stride)[:, down], first):
            lit = np.unpackbits(picture[:, int(cols == 1400) :], axis=1) if packed else picture >= 128
            sequence.cells[place] = self._mirrors.cells(lit[:, across])
        if not self.bench.settings.real_time:
            self.bench.clock.sleep(data.size / self.rate, threading.Event())

    def _seq_free(self, number: int) -> None:
        self._find(number, to_change=True)
        del self._sequences[number]

    def _begin(self, number: int) -> tuple[Sequence, list[np.ndarray]]:
        sequence = self._find(number)
        _unless(len(sequence.cells) == sequence.count)
        self._shown = number
        return sequence, [sequence.cells[place] for place in range(sequence.count)]

    def _proj_start(self, number: int) -> None:
        sequence, cells = self._begin(number)
        self._mirrors.play(cells, sequence.width * self._active_low - sequence.delay, sequence.picture)
        self._ends = self.bench.clock.now() + sequence.count * sequence.picture / 1e6

    def _proj_start_cont(self, number: int) -> None:
        self.bench.show(self._mirrors.patterns(self._begin(number)[1][-1:]))
        self._ends = math.inf

    def _proj_control(self, key: int, value: int) -> None:
        _unless(not self.running, NOT_IDLE)
        _unless((key, value) == (2300, 2301))

    def _proj_inquire(self, key: int, address: int) -> None:
        _store(address, {2300: 2301, 2400: 1200 if self.running else 1201}.get(key))


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    rows, cols = settings.get("resolution") or (768, 1024)
    library = AlpLibrary(bench, (rows, cols), settings.get("serial") or 12345)
    library.memory = max(library.memory, settings.get("memory", 0))
    library.shortest = round(settings.get("min_period", 44e-6) * 1e6)
    library.rate = settings.get("usb_rate", library.rate)
    yield {"backend": library}
