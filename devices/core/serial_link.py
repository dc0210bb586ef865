"""A serial port on which every wait ends."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import serial
from serial.tools import list_ports

from ...masks import InstrumentError

if sys.platform == "win32":
    _FAULTS = (OSError,)
else:
    import termios

    _FAULTS = (OSError, termios.error)

# These four are choices.
# Bytes. The wrong baud rate can give an endless line, which must not fill the memory.
MAX_LINE = 2**20
# Seconds that one read may block, and so how late a pause is noticed.
_POLL = 0.02
# Seconds. A write takes this long only if the other end has stopped reading.
_WRITE_TIMEOUT = 5
# Seconds that a backlog may take to drain, beyond which the instrument is taken to be sending unasked.
_DRAIN_TIME = 5

_LINE = re.compile(rb"[\r\n]*([^\r\n]+)[\r\n]")


class SilenceError(InstrumentError):
    """No whole reply came in time."""


def ports_present() -> str:
    """A sentence that lists this computer's serial ports."""
    ports = [f"{port.device} ({port.description})" for port in sorted(list_ports.comports())]
    return f"Serial ports on this computer: {', '.join(ports) or 'none'}."


class SerialLink:
    """`port` is a device or a pyserial URL. `wait` is the instrument's, so that a pause ends a read."""

    def __init__(self, port: str, baud: int, wait: Callable[[float], None], **options: Any) -> None:
        self.port = port
        self._wait = wait
        self._buffer = bytearray()
        try:
            self._serial = serial.serial_for_url(
                port, baud, timeout=_POLL, write_timeout=_WRITE_TIMEOUT, exclusive=True, **options
            )
        except (*_FAULTS, ValueError) as error:
            raise InstrumentError(
                f"port {port} cannot be opened ({error}). Check the cable, and that no other program "
                f"has the port.\n{ports_present()}"
            ) from error
        with suppress(*_FAULTS, ValueError, AttributeError, NotImplementedError):
            # FTDI adapters otherwise hold each short reply back for 16 ms.
            self._serial.set_low_latency_mode(True)  # pyright: ignore[reportAttributeAccessIssue]

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except _FAULTS as error:
            raise InstrumentError(f"port {self.port} has gone ({error}). Was it unplugged?") from error

    def close(self) -> None:
        with suppress(*_FAULTS):
            self._serial.close()

    def write(self, data: bytes) -> None:
        with self._connected():
            self._serial.write(data)

    def _receive(self) -> bool:
        """Add what has arrived to the buffer, and say whether anything had."""
        self._wait(0)
        with self._connected():
            data = self._serial.read(max(1, self._serial.in_waiting))
        self._buffer += data
        return bool(data)

    def _silence(self, timeout: float) -> SilenceError:
        partial = ""
        if self._buffer.strip():
            partial = f" beyond {bytes(self._buffer[:40])!r}"
        return SilenceError(f"no reply{partial} on port {self.port} within {timeout:g} s.")

    def read_line(self, timeout: float) -> str:
        """The next line that is not empty. CR, LF or both end a line."""
        deadline = time.monotonic() + timeout
        searched = 0
        while True:
            # Only the new bytes are searched, or a long line would take quadratic time.
            arrived = self._buffer[searched:]
            ended = b"\r" in arrived or b"\n" in arrived
            if ended and (line := _LINE.match(self._buffer)):
                text = line[1].decode("latin-1")
                del self._buffer[: line.end()]
                return text.strip()
            searched = len(self._buffer)
            if searched > MAX_LINE:
                self._buffer.clear()
                raise InstrumentError(f"port {self.port} sent 1 MiB with no line end. Check the baud rate.")
            if time.monotonic() > deadline:
                raise self._silence(timeout)
            self._receive()

    def read_bytes(self, count: int, timeout: float) -> bytes:
        """Exactly `count` bytes."""
        deadline = time.monotonic() + timeout
        while len(self._buffer) < count:
            if time.monotonic() > deadline:
                raise self._silence(timeout)
            self._receive()
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        return data

    def discard(self, quiet: float = 0.0) -> None:
        """Drop what has arrived, and all that follows until the line has been quiet for `quiet` seconds."""
        start = heard = time.monotonic()
        while (now := time.monotonic()) - heard < quiet:
            if now - start > _DRAIN_TIME + 2 * quiet:
                raise InstrumentError(f"port {self.port} keeps sending without being asked.")
            if self._receive():
                heard = time.monotonic()
            self._buffer.clear()
        self._buffer.clear()
        with self._connected():
            self._serial.reset_input_buffer()
