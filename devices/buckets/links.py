"""The two ways to a meter, a serial port and VISA, and how each finds the lines that nobody asked for."""

import re
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from ...masks import InstrumentError
from ...masks.errors import require
from ..core.serial_link import MAX_LINE, SerialLink, SilenceError, ports_present

TIMED_OUT = -1073807339
"""VI_ERROR_TMO, from the VISA specification."""

# All choices.
LONGEST_CHATTER = 5
"""Seconds for which a meter may send unasked before it is given up."""
MAX_SPARE_LINES = 1000
"""Guards against a meter that never stops sending."""
SHORT_QUIET = 0.1
"""Seconds of silence after which lines that nobody asked for are taken to have ended."""
LISTENING_TIME = 0.001
"""Seconds after each reading in which a second line may begin: one character at 9600 baud."""
FIRST_DELAY = 0.1
"""The seconds that a reading is taken to need, until one has been timed."""
DELAYS_KEPT = 9
EARLY = 0.8
"""A line that comes within this share of the usual delay may not be the reading."""
OVERDUE = 1.5
"""After this multiple of the usual delay, the true reading would have come."""


class Link(Protocol):
    """What a meter needs of its connection. `SerialLink` documents the rest."""

    port: str
    identity: str
    """The meter's answer to *IDN?, once that is known."""

    def write(self, data: bytes) -> None: ...
    def read_line(self, timeout: float) -> str: ...
    def discard(self, quiet: float = 0.0) -> None: ...
    def close(self) -> None: ...

    def catch_up(self, within: float) -> None:
        """Drop the replies to earlier queries, which may take `within` seconds to come."""
        ...

    def waiting(self) -> list[str]:
        """Take the lines that are known to be here before a query is sent."""
        ...

    def following(self, delay: float | None) -> list[str]:
        """Take the lines that follow a reply. `delay` is the seconds that it took, if it is a reading."""
        ...

    def alternatives(self) -> str:
        """A sentence on where else the meter might be."""
        ...


class PortLink(SerialLink):
    """A serial port. It is too slow for a marker after each reply, so spare lines are found by listening."""

    def __init__(self, port: str, baud: int, wait: Callable[[float], None], **options: Any) -> None:
        super().__init__(port, baud, wait, **options)
        self.identity = ""
        self._delays: deque[float] = deque(maxlen=DELAYS_KEPT)

    def catch_up(self, within: float) -> None:
        self.discard(quiet=within)

    def waiting(self) -> list[str]:
        with self._connected():
            while self._serial.in_waiting and len(self._buffer) < MAX_LINE:
                self._receive()
        # A number that is cut here would leave its end to be read as another number.
        lines = []
        with suppress(SilenceError):
            while re.search(rb"\d", self._buffer) and len(lines) < MAX_SPARE_LINES:
                lines.append(self.read_line(SHORT_QUIET))
        self._buffer.clear()
        return lines

    def following(self, delay: float | None) -> list[str]:
        lines = []
        if delay is not None:
            usual = statistics.median(self._delays or [FIRST_DELAY])
            self._delays.append(delay)
            if delay < EARLY * usual:
                lines = self._listen(OVERDUE * usual - delay)
            self._wait(LISTENING_TIME)
        return lines + self.waiting()

    def _listen(self, seconds: float) -> list[str]:
        # A read blocks for longer than most replies take, so this sleeps between looks.
        lines = []
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, SHORT_QUIET))
            self._wait(0)
            lines += self.waiting()
        return lines

    def alternatives(self) -> str:
        return ports_present()


def _timeout_ms(seconds: float) -> float:
    # pyvisa takes less than 1 ms to mean that a read does not wait at all.
    return max(1, 1000 * seconds)


class VisaLink:
    """A VISA resource. The answer to *IDN? marks the end of each reply, so no spare line goes unseen.

    It reads only what it has asked for, since an IEEE 488.2 meter logs error -420 for any other read.
    A read is never cut short, because a time-out aborts a USB transfer.
    """

    def __init__(self, pyvisa: Any, resource: str, library: str, timeout: float, ending: str) -> None:
        self.port = resource
        self.identity = ""
        self._timeout = timeout
        self._ending = ending
        self._markers_owed = 0
        pyvisa = pyvisa or require("pyvisa", "visa")
        reply_ending = "\n"
        if ending == "\r":
            reply_ending = "\r"
        # Each of pyvisa's backends fails in its own way, some with a bare Exception.
        try:
            self._resource = pyvisa.ResourceManager(library).open_resource(
                resource,
                open_timeout=round(1000 * timeout),
                timeout=_timeout_ms(timeout),
                read_termination=reply_ending,
            )
        except Exception as error:
            raise InstrumentError(
                f"{resource} cannot be opened ({error}). Check the cable, the address and the VISA "
                f"library.\n{self.alternatives()}"
            ) from error

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if getattr(error, "error_code", None) == TIMED_OUT:
                seconds = self._resource.timeout / 1000
                raise SilenceError(f"no reply on port {self.port} within {seconds:g} s.") from error
            raise InstrumentError(f"port {self.port} has gone ({error}). Was it unplugged?") from error

    def write(self, data: bytes) -> None:
        with self._connected():
            self._resource.timeout = _timeout_ms(self._timeout)
            self._resource.write_raw(data)

    def read_line(self, timeout: float) -> str:
        """The next line that is not empty."""
        for _ in range(MAX_SPARE_LINES):
            with self._connected():
                self._resource.timeout = _timeout_ms(timeout)
                line = self._resource.read_raw().decode("latin-1").strip()
            if line:
                return line
        raise self._chatter()

    def _chatter(self) -> InstrumentError:
        return InstrumentError(f"port {self.port} keeps sending without being asked.")

    def discard(self, quiet: float = 0.0) -> None:
        """On a bus, clear the device. On a socket or a serial line, read until it has been quiet."""
        address = self.port.upper()
        if not (address.startswith("ASRL") or address.endswith("SOCKET")):
            # Not every backend can clear, and the marker finds whatever is left.
            with suppress(Exception):
                self._resource.clear()
            return
        deadline = time.monotonic() + LONGEST_CHATTER + 2 * quiet
        with suppress(SilenceError):
            while time.monotonic() < deadline:
                self.read_line(quiet)
            raise self._chatter()

    def _up_to_marker(self, timeout: float) -> list[str]:
        self.write(f"*IDN?{self._ending}".encode())
        self._markers_owed += 1
        lines = []
        marked = False
        while self._markers_owed:
            try:
                line = self.read_line(timeout)
            except SilenceError:
                if not marked:
                    raise
                # The meter answers again, and has dropped the markers that it was sent meanwhile.
                self._markers_owed = 0
                break
            if line == self.identity:
                marked = True
                self._markers_owed -= 1
            else:
                lines.append(line)
            if len(lines) > MAX_SPARE_LINES:
                raise self._chatter()
        return lines

    def catch_up(self, within: float) -> None:
        if self.identity:
            self._up_to_marker(within)
        else:
            self.discard(quiet=within)

    def waiting(self) -> list[str]:
        return []

    def following(self, delay: float | None) -> list[str]:
        if not self.identity:
            return []
        return self._up_to_marker(self._timeout)

    def alternatives(self) -> str:
        # Listing them unasked would make pyvisa-py broadcast on the lab's network.
        return 'To see the addresses that VISA finds, run pyvisa-shell and type "list".'

    def close(self) -> None:
        # The manager stays open: pyvisa shares it with every other instrument in the process.
        with suppress(Exception):
            self._resource.close()
