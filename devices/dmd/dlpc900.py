"""TI's DLPC900 controller (LightCrafter boards) over USB HID, in pattern-on-the-fly mode."""

import time
from contextlib import suppress
from typing import Any

from ...masks import InstrumentError, Patterns, Scan
from ...masks.errors import log, require
from ..core.modulator import Modulator
from . import dlpc900_codec as codec
from . import pacing
from .base import HELD_US, POLL
from .dlpc900_image import PLANES
from .dlpc900_settings import CLEAR_US, INPUT_DELAY_US, MODELS, PULSE_US, Dlpc900Settings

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
FIRST_WITH_GAMMA = (6, 0, 0)
READ_MS = 20
"""The longest that a read goes without looking for an interrupt. A choice."""
LEAST_IDLE_SECONDS = 3.0
"""Idle mode must last this long before it is left. From TI's programmer's guide, DLPU018."""
GRACE_SECONDS = 0.05
"""How long a table that should have ended is given to say so, before it is stopped. A choice."""
CLOCK_ERROR = 1e-3
"""The share by which the controller's clock may lag the computer's. A choice, far above a crystal's."""


class UnknownCommandError(InstrumentError):
    """The firmware lacks a command."""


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
        self._count = 0
        """The exposures in the block in hand."""
        self._flag_shows_progress = False
        """Whether the run flag was seen to stay up until a table ends, and then to fall."""
        self._is_set_up = False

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
        self._wake()
        model = self._checked_model()
        version = codec.firmware_version(self._ask(codec.VERSIONS))
        self._check_health()
        # A board in video mode has no sequence to stop, and may refuse.
        self._send(codec.STOP, reply=False)
        for command in (codec.ON_THE_FLY, codec.STOP):
            self._ask(command)
        # Video mode takes no command about idling, so this comes after leaving it.
        if self._ask(codec.IS_IDLE)[0]:
            self.wait(LEAST_IDLE_SECONDS)
        self._ask(codec.idle(0))
        self._ask(codec.UPRIGHT_DATA)
        if FIRST_TO_PARK <= version <= LAST_TO_PARK:
            self._ask(codec.PARK)
        if self._status() & codec.PARKED:
            self._ask(codec.UNPARK)
        self._reset_leftovers()
        if version >= FIRST_WITH_GAMMA:
            # It cannot be read back.
            with suppress(UnknownCommandError):
                self._ask(codec.NO_GAMMA)
        if self.settings.trigger_in:
            self._try_run_flag()
        self._is_set_up = True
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

    def _wake(self) -> None:
        """Leave standby, in which the controller takes no other command."""
        self._send(codec.power(0), reply=False)
        deadline = time.monotonic() + self.settings.timeout
        while self._ask(codec.POWER_MODE)[0]:
            if time.monotonic() > deadline:
                raise InstrumentError(
                    "the DLPC900 stays in standby. Entering it takes just over two minutes: "
                    "wait that long, and try again."
                )
            self.wait(POLL)

    def _reset_leftovers(self) -> None:
        """Undo the settings of another program that would mirror or crop the patterns."""
        dmd = self.settings.dmd
        self._reset("short-axis flip", codec.SHORT_AXIS_FLIP, bytes(1))
        # A pair of controllers cannot flip along the long axis.
        if dmd.controllers == 1:
            self._reset("long-axis flip", codec.LONG_AXIS_FLIP, bytes(1))
        self._reset("block load", codec.BLOCK_LOAD, bytes([0, dmd.blocks]))

    def _reset(self, name: str, code: int, wanted: bytes) -> None:
        read = codec.Command(code, answer=len(wanted))
        try:
            if self._ask(read).startswith(wanted):
                return
        except UnknownCommandError:
            # No program can have left a setting that this firmware lacks.
            return
        self._ask(codec.Command(code, wanted))
        if not self._ask(read).startswith(wanted):
            raise InstrumentError(f"the DLPC900's {name} cannot be reset. Switch it off and on.")
        log.warning("The DLPC900's %s was left set, and has been reset.", name)

    def _try_run_flag(self) -> None:
        """Try, on black, what the guide leaves open: the run flag of a table that waits, or has ended."""
        coded = self.settings.images(_black())
        waiting = codec.lut_definition(0, CLEAR_US, 0, 0, no_pulse=1, wait_for_trigger=1)
        self._load([waiting], coded, count=0)
        self._ask(codec.START)
        self.wait(GRACE_SECONDS)
        stays_up = self._is_running()
        self._ask(codec.STOP)
        self._load([codec.lut_definition(0, CLEAR_US, 0, 0, no_pulse=1)], coded, count=1)
        self._ask(codec.START)
        self.wait(GRACE_SECONDS)
        self._flag_shows_progress = stays_up and not self._is_running()
        self._ask(codec.STOP)
        if not self._flag_shows_progress:
            log.warning(
                "This DLPC900 does not say when a block ends, so the triggers' rate cannot be checked. "
                "If too few readings arrive, check the source, trigger_period and the cable to TRIG_IN_1."
            )

    def _checked_model(self) -> str:
        """The name of the DMD that is attached, which must have the resolution in the settings."""
        kind = self._ask(codec.DMD_TYPE)[0]
        if kind not in MODELS:
            known = ", ".join(model.name for model in MODELS.values())
            remedy = f"The driver knows {known}"
            if kind == 0:
                remedy = "Check its cable and firmware"
            raise InstrumentError(f"the DLPC900 at {USB_NAME} has a DMD of unknown type {kind}. {remedy}.")
        model = MODELS[kind]
        if model.resolution != self.settings.resolution:
            raise InstrumentError(
                f"the DLPC900 at {USB_NAME} has a {model.name}. Set resolution = {list(model.resolution)}."
            )
        return model.name

    def _idle(self) -> None:
        try:
            self._ask(codec.STOP)
            self._ask(codec.idle(1))
        except (InstrumentError, OSError) as error:
            # Raising here would hide the error that is ending the scan.
            log.warning("The DLPC900 could not be left in idle mode: %s", error)

    def _close(self) -> None:
        if self._is_set_up and self.settings.idle_at_end:
            self._idle()
        self._is_set_up = False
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
        message = f"the DLPC900 refused {what}: {codec.ERRORS.get(code, 'error')} ({code})."
        if code == codec.UNKNOWN_COMMAND:
            raise UnknownCommandError(message)
        if code:
            raise InstrumentError(message)

    def _check_health(self) -> None:
        status = self._ask(codec.HARDWARE_STATUS)[0]
        faults = [fault for bit, fault in codec.FAULTS.items() if status & bit]
        if self.settings.controllers == 2 and not status & codec.SECONDARY_READY:
            faults.append("the second controller, which drives half of the mirrors, is not ready")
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

    def _is_running(self) -> bool:
        return bool(self._status() & codec.RUNNING)

    def _until_running(self) -> None:
        deadline = time.monotonic() + self.settings.timeout
        while not self._is_running():
            if time.monotonic() > deadline:
                self._check_health()
                raise InstrumentError(f"the sequence did not start within {self.settings.timeout} s.")
            self.wait(POLL)

    def _show(self, patterns: Patterns) -> None:
        coded = self.settings.images(patterns)
        self._ask(codec.STOP)
        entry = codec.lut_definition(0, HELD_US, image_index=0, bit_position=0, no_pulse=1)
        self._load([entry], coded, count=0)
        self._ask(codec.START)
        self._until_running()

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
        period = self.settings.period_us(scan) + self.settings.padding_us
        edge = self.settings.trigger_in
        paced = int(edge is not None)
        delay = self.settings.settle_us
        entries = []
        for index in range(count):
            image, plane = divmod(index, PLANES)
            entries.append(
                codec.lut_definition(index, period, image, plane, wait_for_trigger=paced, clear=paced)
            )
        # The last entry leaves the mirrors dark, and sends no trigger.
        image, plane = divmod(count, PLANES)
        entries.append(codec.lut_definition(count, CLEAR_US, image, plane, no_pulse=1, clear=1))
        self._ask(codec.STOP)
        self._ask(codec.trigger_out(PULSE_OUTPUT, delay, delay + PULSE_US))
        if edge:
            self._ask(codec.trigger_in(INPUT_DELAY_US, falling_edge=int(edge == "falling")))
        self._load(entries, coded, len(entries))
        self._count = count
        if not edge:
            self._duration = (count * period + CLEAR_US) / 1e6
        elif self._flag_shows_progress:
            # The block is watched from its start.
            self._duration = 0.0
        else:
            self._duration = pacing.window(self.settings, count).longest

    def _play(self) -> None:
        self._ask(codec.START)
        # The flag is seen to rise first, or a block that has yet to begin would pass for one that has ended.
        if self.settings.trigger_in and self._flag_shows_progress:
            self._allow(pacing.START_SECONDS, running=True)

    def _allow(self, seconds: float, running: bool) -> None:
        """Wait for the run flag to say `running`, but carry on if it has not within `seconds`."""
        deadline = self.clock.now() + seconds
        while self._is_running() != running and self.clock.now() < deadline:
            self.wait(POLL)

    def _finish(self) -> None:
        if self.settings.trigger_in and self._flag_shows_progress:
            pacing.follow(self, self._count, self._began, self._started, self._is_running)
        else:
            # The table's time is up. If stopping it cuts it short, the detector's count shows that.
            self._allow(GRACE_SECONDS + CLOCK_ERROR * self._duration, running=False)
        self._check_health()
        self._ask(codec.STOP)
