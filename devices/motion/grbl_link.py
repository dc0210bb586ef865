"""The conversation with a GRBL 1.1 controller: commands, reports, alarms and garbled replies."""

import time
from collections.abc import Callable
from contextlib import suppress

from ...masks import InstrumentError
from ...masks.errors import log
from ..core.instrument import Instrument
from ..core.serial_link import SerialLink, SilenceError, ports_present
from . import grbl_codec as codec
from .grbl_settings import GrblSettings

# These three are choices.
# Seconds of silence that end the messages after the welcome line.
_QUIET_AFTER_WELCOME = 0.05
# Seconds of silence that end a garbled reply, and the most lines of it that are read.
_QUIET_AFTER_GARBLE = 0.1
_MAX_GARBLED_LINES = 100

PLACE_BY_HAND = "With home = false, the stage must be put at a known position before it goes on."


class GrblLink(SerialLink):
    """One connection to `stage`'s controller. `on_loss` is called when an alarm or a reset is seen."""

    def __init__(self, stage: Instrument[GrblSettings], on_loss: Callable[[], None]) -> None:
        super().__init__(stage.settings.port, stage.settings.baud, stage.wait)
        self.lost: str | None = None
        """Why the position can no longer be trusted, once that is so."""
        self.offset: tuple[float, float] | None = None
        """The work offset, once a report has carried it."""
        self._stage = stage
        self._on_loss = on_loss

    def welcome(self, timeout: float) -> str | None:
        """The version in the line that GRBL sends on starting, or None if none comes in time."""
        deadline = time.monotonic() + timeout
        with suppress(SilenceError):
            while (left := deadline - time.monotonic()) > 0:
                line = self.read_line(left)
                if line.startswith("Grbl"):
                    self.discard(quiet=_QUIET_AFTER_WELCOME)
                    return line.partition(" [")[0]
        return None

    def reset(self) -> str:
        self.write(codec.RESET)
        if welcome := self.welcome(self._stage.settings.timeout):
            return welcome
        raise InstrumentError(
            f"no GRBL controller answers on port {self.port}. Check the port and baud.\n{ports_present()}"
        )

    def _line(self, deadline: float) -> str:
        """The next line. An alarm or a reset fails the command in hand, though `ok` may follow it."""
        left = deadline - time.monotonic()
        if left <= 0:
            raise SilenceError(f"port {self.port} keeps sending, but does not reply.")
        # Rounded, because a message about silence quotes this time.
        line = self.read_line(round(left, 1))
        if line.startswith(("ALARM", "Grbl")):
            self.lost = codec.fault(line) or "a reset, so the position is lost"
            self._on_loss()
            self._refuse_if_lost()
        return line

    def _refuse_if_lost(self) -> None:
        if self.lost:
            remedy = "Connect again to home it." if self._stage.settings.home else PLACE_BY_HAND
            raise InstrumentError(f"GRBL on port {self.port} reported {self.lost}. {remedy}")

    def _garbled(self, line: str, attempt: int) -> None:
        """Give up after the last attempt, and otherwise clear the line for the next."""
        problem = f"the reply {line[:60]!r} on port {self.port} is garbled."
        if attempt == self._stage.settings.retries:
            raise InstrumentError(f"{problem} It was asked {attempt + 1} times.")
        log.warning("%s: %s Asking again.", self._stage.name, problem)
        with suppress(SilenceError):
            # Reading, where discarding would hide an alarm.
            for _ in range(_MAX_GARBLED_LINES):
                self._line(time.monotonic() + _QUIET_AFTER_GARBLE)

    def command(self, text: str, timeout: float | None = None) -> list[str]:
        """Send a line and return what comes before its `ok`. Every command used here is safe to repeat."""
        self._refuse_if_lost()
        lines: list[str] = []
        for attempt in range(self._stage.settings.retries + 1):
            self.write(f"{text}\n".encode())
            deadline = time.monotonic() + (timeout or self._stage.settings.timeout)
            lines = []
            # Settings, messages, status reports and start-up lines can all come before the verdict.
            while (line := self._line(deadline)).startswith(("$", "[", "<", ">")):
                lines.append(line)
            if line == "ok":
                break
            if error := codec.fault(line):
                raise InstrumentError(f"GRBL on port {self.port} answered {text!r} with {error}.")
            self._garbled(line, attempt)
        return lines

    def report(self, attempt: int = 0) -> codec.Report:
        self._refuse_if_lost()
        self.write(codec.STATUS)
        deadline = time.monotonic() + self._stage.settings.timeout
        # An interrupted command's `ok` may still come first.
        while (line := self._line(deadline)) == "ok" or line.startswith(("[", ">")):
            pass
        if report := codec.parse_report(line):
            # Only some reports carry the work offset, so the last one is kept.
            self.offset = report.places.get("WCO", self.offset)
            return report
        self._garbled(line, attempt)
        return self.report(attempt + 1)
