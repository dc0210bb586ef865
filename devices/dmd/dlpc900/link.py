"""The conversation with a DLPC900 over USB HID: commands, replies, retries and its error codes."""

import time
from typing import Any

from ....masks import InstrumentError
from ....masks.errors import require
from ...core.modulator import Modulator
from . import codec
from .settings import Dlpc900Settings

VENDOR = 0x0451
PRODUCT = 0xC900
USB_NAME = f"USB {VENDOR:04x}:{PRODUCT:04x}"
READ_MS = 20
"""The longest that a read goes without looking for an interrupt. A choice."""


class UnknownCommandError(InstrumentError):
    """The firmware lacks a command."""


class Link:
    """Takes its settings, its backend and its waits from the driver."""

    def __init__(self, dmd: Modulator[Dlpc900Settings]) -> None:
        self._dmd = dmd
        self._usb: Any = None
        self._sequence = 0
        """The byte that numbers the last command. Its reply repeats it."""

    def _find(self, hid: Any) -> bytes:
        # Some systems do not number the interfaces, and give -1.
        paths = [item["path"] for item in hid.enumerate(VENDOR, PRODUCT) if item["interface_number"] <= 0]
        names = [path.decode(errors="replace") for path in paths]
        wanted = self._dmd.settings.usb_path
        chosen = [path for path, name in zip(paths, names, strict=True) if wanted in (None, name)]
        if len(chosen) != 1:
            remedy = "Check its power and cable"
            if names:
                remedy = f"Set usb_path to one of: {', '.join(names)}"
            raise InstrumentError(f"found {len(chosen)} DLPC900 boards at {wanted or USB_NAME}. {remedy}.")
        return chosen[0]

    def connect(self) -> None:
        hid = self._dmd.backend or require("hid", "dlpc900")
        path = self._find(hid)
        self._usb = hid.device()
        try:
            self._usb.open_path(path)
        except OSError as error:
            raise InstrumentError(
                f"cannot open the DLPC900 at {USB_NAME} ({error}). Close TI's program, "
                "and on Linux give your user access with a udev rule."
            ) from error

    def close(self) -> None:
        usb = self._usb
        self._usb = None
        if usb is not None:
            usb.close()

    def send(self, command: codec.Command, reply: bool = True) -> None:
        # An interrupt is taken only between messages, so that the controller never holds half of one.
        self._dmd.wait(0)
        self._sequence = (self._sequence + 1) % 256
        for report in codec.reports(command, self._sequence, reply):
            if self._usb.write(report) < 0:
                raise InstrumentError("the DLPC900 no longer takes commands. Check its USB cable and power.")

    def _receive(self) -> codec.Reply | None:
        """The reply to the last command, or None if it is garbled. Replies to earlier ones are skipped."""
        deadline = time.monotonic() + self._dmd.settings.timeout
        heard = False
        while time.monotonic() < deadline:
            report = bytes(self._usb.read(codec.REPORT, READ_MS))
            if report:
                heard = True
                reply = codec.parse_report(report)
                if reply is None or reply.sequence == self._sequence:
                    return reply
            self._dmd.wait(0)
        if heard:
            return None
        raise InstrumentError(
            f"no reply from the DLPC900 within {self._dmd.settings.timeout} s. Switch it off and on."
        )

    def ask(self, command: codec.Command) -> bytes:
        """Send a command until its reply is whole, and return the data in that reply."""
        for _ in range(self._dmd.settings.retries + 1):
            self.send(command)
            reply = self._receive()
            if reply is None:
                continue
            # Asking why LAST_ERROR failed would never end.
            if reply.failed and command != codec.LAST_ERROR:
                what = f"command {command.code:04X}"
                self.check_error(what)
                raise InstrumentError(f"the DLPC900 refused {what}, and gives no reason.")
            if not reply.failed and len(reply.data) >= command.answer:
                return reply.data
        raise InstrumentError(f"the replies to command {command.code:04X} are garbled. Check the USB cable.")

    def status(self) -> int:
        return self.ask(codec.MAIN_STATUS)[0]

    def check_error(self, what: str) -> None:
        code = self.ask(codec.LAST_ERROR)[0]
        message = f"the DLPC900 refused {what}: {codec.ERRORS.get(code, 'error')} ({code})."
        if code == codec.UNKNOWN_COMMAND:
            raise UnknownCommandError(message)
        if code:
            raise InstrumentError(message)

    def check_health(self) -> None:
        status = self.ask(codec.HARDWARE_STATUS)[0]
        faults = [fault for bit, fault in codec.FAULTS.items() if status & bit]
        if self._dmd.settings.controllers == 2 and not status & codec.SECONDARY_READY:
            faults.append("the second controller, which drives half of the mirrors, is not ready")
        if faults or not status & codec.STARTED_UP:
            raise InstrumentError(
                f"the DLPC900 reports: {', '.join(faults) or 'failed start-up'}. Switch it off and on."
            )
