"""TI's DLPC900 controller (LightCrafter 6500 and 9000) over USB HID, in pattern-on-the-fly mode."""

import math
import struct
import time
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, InstrumentError, Patterns, Scan
from ...masks.errors import require
from ..core.layout import Layout
from ..core.modulator import Modulator, Pixels
from . import dlpc900_codec as codec
from .base import POLL, DmdSettings
from .dlpc900_image import PLANES, images

VENDOR, PRODUCT = 0x0451, 0xC900
MODELS = {1: ("DLP6500", (1080, 1920)), 2: ("DLP9000", (1600, 2560))}
ENTRIES = 400
SHORTEST_US, LONGEST_US = 105, 2**24 - 1
PULSE_US, LATEST_US = 20, 20_000
HELD_US = 1000
REPORT_SECONDS = 0.001
FAULTS = {1: "wrong controller or DMD", 2: "DMD reset error", 6: "sequencer abort", 7: "sequencer error"}


class Dlpc900Settings(DmdSettings):
    resolution: Pixels | None = (1080, 1920)
    """[1080, 1920] for a DLP6500, or [1600, 2560] for a DLP9000."""
    usb_path: str | None = None
    """Which board, if there are several. The error that asks for it lists their paths."""
    retries: int = Field(default=2, ge=0, le=100)
    """How often a command is sent again after a garbled reply."""

    @model_validator(mode="after")
    def _known_dmd(self) -> Self:
        if self.resolution not in [size for _, size in MODELS.values()]:
            raise ValueError("resolution must be [1080, 1920] (DLP6500) or [1600, 2560] (DLP9000).")
        return self

    @property
    def controllers(self) -> int:
        return 2 if self.resolution == MODELS[2][1] else 1

    def images(self, patterns: Patterns) -> list[list[bytes]]:
        return images(patterns, self.layout(patterns.field), self.controllers)

    def check(self, scan: Scan, fly: bool) -> None:
        super().check(scan, fly)
        if fly:
            self.check_period(scan, SHORTEST_US, LONGEST_US)
            if self.settle_us > LATEST_US - PULSE_US:
                raise InputError(
                    f"the trigger can be delayed by at most {(LATEST_US - PULSE_US) / 1e6} s, but settle is "
                    f'{self.settle}. Shorten it, or use mode = "step".'
                )

    def max_block(self, scan: Scan) -> int:
        # The last entry is the dark one that ends the block.
        return ENTRIES - 1

    def transfer_time(self, scan: Scan, count: int) -> float:
        whole, rest = divmod(count, PLANES)
        sample = partial(_image_reports, scan, self.layout(scan.field), self.controllers)
        reports = sample(max(rest, 1)) + (whole * sample(PLANES) if whole else 0)
        return (reports + 2 * (count + 8)) * REPORT_SECONDS

    def change_time(self, scan: Scan, index: np.ndarray) -> float:
        return len(index) * self.transfer_time(scan, 1)


@lru_cache(maxsize=8)
def _image_reports(scan: Scan, layout: Layout, controllers: int, planes: int) -> float:
    """The mean number of USB reports for an image, from samples spread through the scan."""
    starts = (np.arange(1, 8) * (5**0.5 - 1) / 2 % 1 * len(scan)).astype(int)
    blocks = [scan.patterns((start + np.arange(planes)) % len(scan)) for start in starts]
    samples = [images(block, layout, controllers)[0] for block in blocks]
    sizes = [len(half) * (codec.PIECE + 8) / codec.PIECE for sample in samples for half in sample]
    return sum(math.ceil(size / codec.REPORT) + 4 for size in sizes) / len(starts)


class Dlpc900(Modulator):
    """A LightCrafter. Keywords are the `[modulator]` keys; `backend` stands in for the `hid` module.

    >>> Dlpc900(cell=8).settings.layout((64, 64)).origin
    (284, 704)
    """

    Settings = Dlpc900Settings
    emulator = "huffghost.devices.emulators.modulators.dlpc900:connect"

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._usb: Any = None
        self._sequence = 0

    def _find(self, hid: Any) -> bytes:
        # Some systems do not number the interfaces, and give -1.
        paths = [item["path"] for item in hid.enumerate(VENDOR, PRODUCT) if item["interface_number"] <= 0]
        names = [path.decode(errors="replace") for path in paths]
        chosen = [p for p, name in zip(paths, names, strict=True) if self.settings.usb_path in (None, name)]
        if len(chosen) != 1:
            remedy = f"Set usb_path to one of: {', '.join(names)}" if names else "Check its power and cable"
            where = self.settings.usb_path or "USB 0451:c900"
            raise InstrumentError(f"found {len(chosen)} DLPC900 boards at {where}. {remedy}.")
        return chosen[0]

    def _open(self) -> str:
        hid = self.backend or require("hid", "dlpc900")
        path, self._usb = self._find(hid), hid.device()
        try:
            self._usb.open_path(path)
        except OSError as error:
            raise InstrumentError(
                f"cannot open the DLPC900 at USB 0451:c900 ({error}). Close TI's program, "
                "and on Linux give your user access with a udev rule."
            ) from error
        kind = self._ask(codec.DMD_TYPE)[0]
        model, size = MODELS.get(kind, (f"DMD of unknown type {kind}", None))
        if size != self.settings.resolution:
            remedy = f"Set resolution = {list(size)}" if size else "Check its cable and firmware"
            raise InstrumentError(f"the DLPC900 at USB 0451:c900 has a {model}. {remedy}.")
        version = struct.unpack_from("<HBB", self._ask(codec.VERSIONS))[::-1]
        self._check_health()
        # A board in video mode has no sequence to stop, and may refuse.
        self._send(codec.STOP, reply=False)
        for command in (codec.idle(0), codec.ON_THE_FLY, codec.STOP, codec.UPRIGHT_DATA):
            self._ask(command)
        # This firmware can freeze a block of mirrors on a change of mode, and parking frees it.
        if (4, 1, 0) <= version <= (5, 0, 0):
            self._ask(codec.PARK)
        if self._ask(codec.MAIN_STATUS)[0] & 1:
            self._ask(codec.UNPARK)
        return f"DLPC900 with {model}, firmware {'.'.join(map(str, version))}"

    def _close(self) -> None:
        usb, self._usb = self._usb, None
        if usb is not None:
            usb.close()

    def _send(self, command: codec.Command, reply: bool = True) -> None:
        # An interrupt is taken only between messages, so that the controller never holds half of one.
        self.wait(0)
        self._sequence = (self._sequence + 1) % 256
        for report in codec.reports(command, self._sequence, reply):
            if self._usb.write(report) < 0:
                raise InstrumentError("the DLPC900 no longer takes commands. Check its USB cable and power.")

    def _receive(self) -> codec.Reply | None:
        """The reply to the last command, or None if it is garbled. Replies to earlier ones are skipped."""
        deadline, heard = time.monotonic() + self.settings.timeout, False
        while time.monotonic() < deadline:
            if report := bytes(self._usb.read(codec.REPORT, 20)):
                reply, heard = codec.parse_report(report), True
                if reply is None or reply.sequence == self._sequence:
                    return reply
            self.wait(0)
        if heard:
            return None
        raise InstrumentError(
            f"no reply from the DLPC900 within {self.settings.timeout} s. Switch it off and on."
        )

    def _ask(self, command: codec.Command) -> bytes:
        for _ in range(self.settings.retries + 1):
            self._send(command)
            reply = self._receive()
            if reply and reply.failed and command != codec.LAST_ERROR:
                what = f"command {command.code:04X}"
                self._check_error(what)
                raise InstrumentError(f"the DLPC900 refused {what}, and gives no reason.")
            if reply and not reply.failed and len(reply.data) >= command.answer:
                return reply.data
        raise InstrumentError(f"the replies to command {command.code:04X} are garbled. Check the USB cable.")

    def _check_error(self, what: str) -> None:
        if code := self._ask(codec.LAST_ERROR)[0]:
            raise InstrumentError(f"the DLPC900 refused {what}: {codec.ERRORS.get(code, 'error')} ({code}).")

    def _check_health(self) -> None:
        status = self._ask(codec.HARDWARE_STATUS)[0]
        faults = [fault for bit, fault in FAULTS.items() if status >> bit & 1]
        if faults or not status & 1:
            raise InstrumentError(
                f"the DLPC900 reports: {', '.join(faults) or 'failed start-up'}. Switch it off and on."
            )

    def _load(self, entries: list[codec.Command], coded: list[list[bytes]], count: int) -> None:
        configuration = codec.lut_configuration(len(entries), count)
        for command in (*entries, configuration):
            self._ask(command)
        for index in reversed(range(len(coded))):
            for controller, image in enumerate(coded[index]):
                self._ask(codec.load_init(index, len(image), controller))
                for piece in codec.load(image, controller):
                    self._send(piece, reply=False)
                self._check_error(f"image {index}")
        self._ask(configuration)

    def _until_running(self, running: bool) -> None:
        deadline = time.monotonic() + self.settings.timeout
        while bool(self._ask(codec.MAIN_STATUS)[0] & 2) != running:
            if time.monotonic() > deadline:
                self._check_health()
                verb = "start" if running else "end"
                raise InstrumentError(f"the sequence did not {verb} within {self.settings.timeout} s.")
            self.wait(POLL)

    def _show(self, patterns: Patterns) -> None:
        coded = self.settings.images(patterns)
        self._ask(codec.STOP)
        self._load([codec.lut_definition(0, HELD_US, 0, 0, no_pulse=1)], coded, 0)
        self._ask(codec.START)
        self._until_running(True)

    def _dark(self) -> None:
        # What the mirrors do after a bare stop is not documented, so black is shown.
        self._show(Patterns.uniform((1, 1), 0, 1))

    def _compile(self, patterns: Patterns, scan: Scan) -> tuple[int, list[list[bytes]]]:
        coded = self.settings.images(patterns)
        if len(patterns) % PLANES == 0:
            coded += self.settings.images(Patterns.uniform((1, 1), 0, 1))
        return len(patterns), coded

    def _upload(self, compiled: tuple[int, list[list[bytes]]], scan: Scan) -> None:
        (count, coded), period, delay = compiled, self.settings.period_us(scan), self.settings.settle_us
        entries = [codec.lut_definition(k, period, *divmod(k, PLANES)) for k in range(count)]
        entries.append(codec.lut_definition(count, SHORTEST_US, *divmod(count, PLANES), no_pulse=1, clear=1))
        self._ask(codec.STOP)
        self._ask(codec.trigger_out(2, delay, delay + PULSE_US))
        self._load(entries, coded, len(entries))
        self._duration = (count * period + SHORTEST_US) / 1e6

    def _play(self) -> None:
        self._ask(codec.START)

    def _finish(self) -> None:
        self._until_running(False)
        self._check_health()
