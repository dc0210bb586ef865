"""ViALUX DMDs through the ALP-4 or ALP-5 high-speed library."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from ....masks import InputError, InstrumentError, Patterns, Scan
from ...core.modulator import Modulator
from .. import pacing
from ..base import HELD_US, POLL
from . import library as alp
from . import strips
from .codec import pack
from .queue import StripQueue
from .settings import Alp4Settings

PUT_BYTES = 2**23
"""Bytes uploaded in one call: 0.2 s at the default `usb_rate`. A choice."""
RESET = (
    ("DevControl", alp.DMD_MODE),
    ("ProjControl", alp.PROJ_INVERSION),
    ("ProjControl", alp.PROJ_UPSIDE_DOWN),
    ("ProjControl", alp.PROJ_LEFT_RIGHT_FLIP),
    ("ProjControl", alp.PROJ_STEP),
    ("ProjControl", alp.X_OFFSET),
    ("ProjControl", alp.Y_OFFSET),
)
"""Controls that would change the image if another program had left them set."""


class Alp4(Modulator[Alp4Settings]):
    """A ViALUX DMD. Keywords are the `[modulator]` keys; `backend` stands in for the loaded library.

    >>> Alp4(cell=8, grey="share").settings.levels
    65
    """

    Settings = Alp4Settings
    emulator = "huffghost.devices.emulators.dmd.alp4:connect"

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._controller: alp.Controller | None = None
        self._sequence: int | None = None
        self._count = 0
        """The pictures that the sequence has room for."""
        self._mode = alp.MASTER
        self._queue: StripQueue | None = None

    def check_scan(self, scan: Scan, fly: bool) -> None:
        super().check_scan(scan, fly)
        order = self.settings.order
        if self.settings.scroll and scan.order != order:
            raise InputError(f'{self.name}: to scroll, make the scan with order="{order}".')

    @property
    def _alp(self) -> alp.Controller:
        if self._controller is None:
            raise InstrumentError("it is not connected. Open it first.")
        return self._controller

    def _open(self) -> str:
        settings = self.settings
        library = alp.Library(self.backend or alp.load(settings.version, settings.library))
        self._controller = alp.Controller(library, settings.serial)
        name = f"ALP {self._alp.get('DevInquire', alp.DEVICE_NUMBER)}"
        if self._alp.get("DevInquire", alp.DMD_TYPE) == alp.NO_DMD:
            raise InstrumentError(f"{name} has no DMD attached. Switch it off and check the flex cable.")
        rows = self._alp.get("DevInquire", alp.DISPLAY_HEIGHT)
        cols = self._alp.get("DevInquire", alp.DISPLAY_WIDTH)
        if (rows, cols) != settings.resolution:
            raise InstrumentError(f"{name} has another DMD. Set resolution = [{rows}, {cols}].")
        free = self._alp.get("DevInquire", alp.AVAIL_MEMORY)
        if free < settings.memory:
            raise InstrumentError(f"{name} holds only {free} pictures. Set memory = {free}.")
        self._alp.call("ProjControl", alp.PROJ_MODE, alp.MASTER)
        self._mode = alp.MASTER
        for call, control in RESET:
            self._alp.offer(call, control, alp.DEFAULT)
        if settings.scroll:
            self._strip_queue()
        return f"ViALUX {name}, {rows}x{cols} mirrors"

    def _strip_queue(self) -> StripQueue:
        """The controller is probed when this is first asked for. It must be idle."""
        if self._queue is None:
            self._queue = StripQueue(self, self._alp)
        return self._queue

    def _close(self) -> None:
        controller = self._controller
        self._controller = None
        # Freeing the device frees its sequences.
        self._sequence = None
        self._queue = None
        if controller is None:
            return
        for name in ("DevHalt", "DevFree"):
            # An unplugged controller cannot be halted, and saying so would hide the first error.
            with suppress(InstrumentError):
                controller.call(name)

    def _halt(self, mode: int) -> None:
        """End the display, and set the mode for the next."""
        if self._queue:
            # Whether a halt also empties the queue is not published.
            self._alp.offer("ProjControl", alp.PROJ_RESET_QUEUE, alp.DEFAULT)
        self._alp.call("DevHalt")
        if mode != self._mode:
            self._alp.call("ProjControl", alp.PROJ_MODE, mode)
            self._mode = mode

    @property
    def _data_format(self) -> int:
        return alp.BINARY_TOPDOWN if self.settings.packed else alp.MSB_ALIGN

    def _put(self, pictures: np.ndarray) -> int:
        """Upload whole pictures, and return their sequence."""
        if self._sequence is not None and self._count != len(pictures):
            self._alp.call("SeqFree", self._sequence)
            self._sequence = None
        if self._sequence is None:
            bit_planes = 1
            self._sequence = self._alp.get("SeqAlloc", bit_planes, len(pictures))
            self._count = len(pictures)
        self._alp.call("SeqControl", self._sequence, alp.DATA_FORMAT, self._data_format)
        self._alp.call("SeqControl", self._sequence, alp.BIN_MODE, alp.BIN_UNINTERRUPTED)
        # The call blocks, so a long upload goes in parts between which it can be interrupted.
        step = max(1, PUT_BYTES // pictures[0].nbytes)
        for first in range(0, len(pictures), step):
            self.wait(0)
            part = pictures[first : first + step]
            self._alp.call("SeqPut", self._sequence, first, len(part), part.ctypes.data)
        return self._sequence

    def _show(self, patterns: Patterns) -> None:
        # A held pattern, and above all black, must not wait for a trigger.
        self._halt(alp.MASTER)
        sequence = self._put(pack(patterns, self.settings.layout(patterns.field)))
        self._alp.call("SeqTiming", sequence, *_timing(HELD_US))
        self._alp.call("ProjStartCont", sequence)
        # The start returns at once, before the picture has reached the mirrors.
        self.wait(HELD_US / 1e6)

    def _compile(self, patterns: Patterns, scan: Scan) -> np.ndarray | list[strips.Strip]:
        layout = self.settings.layout(patterns.field)
        if self.settings.scroll:
            # Each strip is drawn only as it is uploaded, since work here would hold up the block before.
            return strips.cut(patterns, layout, scan.shape[1])
        return pack(patterns, layout)

    def _upload(self, compiled: np.ndarray | list[strips.Strip], scan: Scan) -> None:
        settings = self.settings
        edge = settings.trigger_in
        self._halt(alp.SLAVE if edge else alp.MASTER)
        # A block that triggers pace, or that is uploaded as it plays, is watched from its start.
        self._duration = 0.0
        if isinstance(compiled, list):
            queue = self._strip_queue()
            pictures = strips.sequence_pictures(scan, settings.layout(scan.field))
            sequence = queue.allocate(pictures, self._data_format, settings.cell)
            queue.load(compiled, self._set_pace(sequence, scan), settings.period(scan))
            return
        self._set_pace(self._put(compiled), scan)
        if not edge:
            self._duration = len(compiled) * settings.period(scan)

    def _set_pace(self, sequence: int, scan: Scan) -> tuple[int, ...]:
        """Set the triggers and a sequence's times, and return those times."""
        if edge := self.settings.trigger_in:
            self._alp.call("DevControl", alp.TRIGGER_EDGE, alp.EDGES[edge])
            # The length of the controller's own time-out is not published.
            self._alp.offer("DevControl", alp.TRIGGER_TIME_OUT, alp.TIME_OUT_DISABLE)
        # The limits depend on the DMD and on the sequence's controls, so they are known only now.
        shortest = self._alp.get("SeqInquire", sequence, alp.MIN_PICTURE_TIME)
        longest = self._alp.get("SeqInquire", sequence, alp.MAX_PICTURE_TIME)
        try:
            self.settings.check_period(scan, shortest, longest)
        except InputError as error:
            raise InstrumentError(f"on this DMD, {error}") from None
        period = self.settings.period_us(scan)
        settle = self.settings.settle_us
        if settle:
            # The pulse cannot begin after the light. An active-low one, `settle` wide, rises on time.
            polarity = alp.LEVEL_LOW
            width = settle
        else:
            polarity = alp.LEVEL_HIGH
            width = period // 2
        self._alp.call("DevControl", alp.SYNCH_POLARITY, polarity)
        timing = _timing(period, width)
        self._alp.call("SeqTiming", sequence, *timing)
        asked = (alp.PICTURE_TIME, alp.SYNCH_PULSEWIDTH)
        taken = [self._alp.get("SeqInquire", sequence, key) for key in asked]
        if taken != [period, width]:
            raise InstrumentError(f"the ALP set picture and pulse times of {taken} µs for {[period, width]}.")
        return timing

    def _play(self) -> None:
        if self.settings.scroll:
            self._strip_queue().start()
        else:
            self._alp.call("ProjStart", self._sequence)

    def _is_playing(self) -> bool:
        return self._alp.get("ProjInquire", alp.PROJ_STATE) != alp.PROJ_IDLE

    def _finish(self) -> None:
        if self.settings.scroll:
            self._strip_queue().finish(self._is_playing)
        elif self.settings.trigger_in:
            pacing.follow(self, self._count, self._began, self._started, self._is_playing)
        deadline = time.monotonic() + self.settings.timeout
        while self._is_playing():
            if time.monotonic() > deadline:
                raise InstrumentError(f"the sequence did not end within {self.settings.timeout} s.")
            self.wait(POLL)
        # A closing black picture would send one trigger too many.
        self._alp.call("DevHalt")


def _timing(picture_us: int, pulse_us: int = alp.DEFAULT) -> tuple[int, ...]:
    """The times that `SeqTiming` takes. That call is also what makes a sequence's controls take effect."""
    illumination = alp.DEFAULT
    pulse_delay = 0
    trigger_in_delay = 0
    return illumination, picture_us, pulse_delay, pulse_us, trigger_in_delay
