"""TI's DLPC900 controller (LightCrafter 6500 and 9000) over USB HID, in pattern-on-the-fly mode."""

import time
from typing import Any

from ...masks import InstrumentError, Patterns, Scan
from ...masks.errors import require
from ..core.modulator import Modulator
from . import dlpc900_codec as codec
from .base import HELD_US, POLL
from .dlpc900_image import PLANES
from .dlpc900_settings import MODELS, PULSE_US, SHORTEST_US, Dlpc900Settings

VENDOR = 0x0451
PRODUCT = 0xC900
USB_NAME = f"USB {VENDOR:04x}:{PRODUCT:04x}"
PULSE_OUTPUT = 2
"""Trigger output 2 pulses for each pattern. Output 1 would stay high, since there is no dark time."""
FIRST_TO_PARK = (4, 1, 0)
LAST_TO_PARK = (5, 0, 0)
"""Firmware between these can freeze a block of mirrors on a change of mode, and parking frees it.

From TI's advisory DLPT028.
"""
READ_MS = 20
"""The longest that a read goes without looking for an interrupt. A choice."""


def _black() -> Patterns:
    return Patterns.uniform((1, 1), 0, 1)


class Dlpc900(Modulator[Dlpc900Settings]):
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
        """The byte that numbers the last command. Its reply repeats it."""

    def _find(self, hid: Any) -> bytes:
        # Some systems do not number the interfaces, and give -1.
        paths = [item["path"] for item in hid.enumerate(VENDOR, PRODUCT) if item["interface_number"] <= 0]
        names = [path.decode(errors="replace") for path in paths]
        wanted = self.settings.usb_path
        chosen = [path for path, name in zip(paths, names, strict=True) if wanted in (None, name)]
        if len(chosen) != 1:
            remedy = "Check its power and cable"
            if names:
                remedy = f"Set usb_path to one of: {', '.join(names)}"
            raise InstrumentError(f"found {len(chosen)} DLPC900 boards at {wanted or USB_NAME}. {remedy}.")
        return chosen[0]

    def _open(self) -> str:
        self._connect()
        model = self._checked_model()
        version = codec.firmware_version(self._ask(codec.VERSIONS))
        self._check_health()
        # A board in video mode has no sequence to stop, and may refuse.
        self._send(codec.STOP, reply=False)
        for command in (codec.idle(0), codec.ON_THE_FLY, codec.STOP, codec.UPRIGHT_DATA):
            self._ask(command)
        if FIRST_TO_PARK <= version <= LAST_TO_PARK:
            self._ask(codec.PARK)
        if self._status() & codec.PARKED:
            self._ask(codec.UNPARK)
        return f"DLPC900 with {model}, firmware {'.'.join(map(str, version))}"

    def _connect(self) -> None:
        hid = self.backend or require("hid", "dlpc900")
        path = self._find(hid)
        self._usb = hid.device()
        try:
            self._usb.open_path(path)
        except OSError as error:
            raise InstrumentError(
                f"cannot open the DLPC900 at {USB_NAME} ({error}). Close TI's program, "
                "and on Linux give your user access with a udev rule."
            ) from error

    def _checked_model(self) -> str:
        """The name of the DMD that is attached, which must have the resolution in the settings."""
        kind = self._ask(codec.DMD_TYPE)[0]
        if kind not in MODELS:
            raise InstrumentError(
                f"the DLPC900 at {USB_NAME} has a DMD of unknown type {kind}. Check its cable and firmware."
            )
        model = MODELS[kind]
        if model.resolution != self.settings.resolution:
            raise InstrumentError(
                f"the DLPC900 at {USB_NAME} has a {model.name}. Set resolution = {list(model.resolution)}."
            )
        return model.name

    def _close(self) -> None:
        usb = self._usb
        self._usb = None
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
        deadline = time.monotonic() + self.settings.timeout
        heard = False
        while time.monotonic() < deadline:
            report = bytes(self._usb.read(codec.REPORT, READ_MS))
            if report:
                heard = True
                reply = codec.parse_report(report)
                if reply is None or reply.sequence == self._sequence:
                    return reply
            self.wait(0)
        if heard:
            return None
        raise InstrumentError(
            f"no reply from the DLPC900 within {self.settings.timeout} s. Switch it off and on."
        )

    def _ask(self, command: codec.Command) -> bytes:
        """Send a command until its reply is whole, and return the data in that reply."""
        for _ in range(self.settings.retries + 1):
            self._send(command)
            reply = self._receive()
            if reply is None:
                continue
            # Asking why LAST_ERROR failed would never end.
            if reply.failed and command != codec.LAST_ERROR:
                what = f"command {command.code:04X}"
                self._check_error(what)
                raise InstrumentError(f"the DLPC900 refused {what}, and gives no reason.")
            if not reply.failed and len(reply.data) >= command.answer:
                return reply.data
        raise InstrumentError(f"the replies to command {command.code:04X} are garbled. Check the USB cable.")

    def _status(self) -> int:
        return self._ask(codec.MAIN_STATUS)[0]

    def _check_error(self, what: str) -> None:
        code = self._ask(codec.LAST_ERROR)[0]
        if code:
            raise InstrumentError(f"the DLPC900 refused {what}: {codec.ERRORS.get(code, 'error')} ({code}).")

    def _check_health(self) -> None:
        status = self._ask(codec.HARDWARE_STATUS)[0]
        faults = [fault for bit, fault in codec.FAULTS.items() if status & bit]
        if faults or not status & codec.STARTED_UP:
            raise InstrumentError(
                f"the DLPC900 reports: {', '.join(faults) or 'failed start-up'}. Switch it off and on."
            )

    def _load(self, entries: list[codec.Command], coded: list[list[bytes]], count: int) -> None:
        """Send the pattern table and its images. `count` patterns are to be shown; 0 is endless."""
        configuration = codec.lut_configuration(len(entries), count)
        for command in (*entries, configuration):
            self._ask(command)
        # The controller takes the image with the highest index first.
        for index in reversed(range(len(coded))):
            for controller, image in enumerate(coded[index]):
                self._ask(codec.load_init(index, len(image), controller))
                for piece in codec.load(image, controller):
                    self._send(piece, reply=False)
                self._check_error(f"image {index}")
        # Revisions of the guide put this before or after the images, so it is sent at both places.
        self._ask(configuration)

    def _until_running(self, running: bool) -> None:
        deadline = time.monotonic() + self.settings.timeout
        while bool(self._status() & codec.RUNNING) != running:
            if time.monotonic() > deadline:
                self._check_health()
                verb = "start" if running else "end"
                raise InstrumentError(f"the sequence did not {verb} within {self.settings.timeout} s.")
            self.wait(POLL)

    def _show(self, patterns: Patterns) -> None:
        coded = self.settings.images(patterns)
        self._ask(codec.STOP)
        entry = codec.lut_definition(0, HELD_US, image_index=0, bit_position=0, no_pulse=1)
        self._load([entry], coded, count=0)
        self._ask(codec.START)
        self._until_running(True)

    def _dark(self) -> None:
        # What the mirrors do after a bare stop is not documented, so black is shown.
        self._show(_black())

    def _compile(self, patterns: Patterns, scan: Scan) -> tuple[int, list[list[bytes]]]:
        coded = self.settings.images(patterns)
        # The block ends on an unused plane, which is dark. A full last image has none.
        if len(patterns) % PLANES == 0:
            coded += self.settings.images(_black())
        return len(patterns), coded

    def _upload(self, compiled: tuple[int, list[list[bytes]]], scan: Scan) -> None:
        count, coded = compiled
        period = self.settings.period_us(scan)
        delay = self.settings.settle_us
        entries = []
        for index in range(count):
            image, plane = divmod(index, PLANES)
            entries.append(codec.lut_definition(index, period, image, plane))
        # The last entry leaves the mirrors dark, and sends no trigger.
        image, plane = divmod(count, PLANES)
        entries.append(codec.lut_definition(count, SHORTEST_US, image, plane, no_pulse=1, clear=1))
        self._ask(codec.STOP)
        self._ask(codec.trigger_out(PULSE_OUTPUT, delay, delay + PULSE_US))
        self._load(entries, coded, len(entries))
        self._duration = (count * period + SHORTEST_US) / 1e6

    def _play(self) -> None:
        self._ask(codec.START)

    def _finish(self) -> None:
        self._until_running(False)
        self._check_health()
