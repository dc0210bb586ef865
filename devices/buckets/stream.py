"""A microcontroller that sends one framed, numbered, checksummed reading for each trigger."""

import threading
import time
from concurrent import futures
from contextlib import suppress

import numpy as np
from pydantic import Field

from ...masks import InputError, InstrumentError, Scan, TriggerError
from ...masks.settings import Seconds
from ..core.serial_link import SilenceError, ports_present
from .meter import Meter, PortSettings
from .stream_codec import OVERLOAD, VERSION, decode, encode, frame_bytes, readings

SHORTEST, LONGEST = 1e-4, 60.0
_POLL = 0.02


class StreamSettings(PortSettings):
    baud: int = Field(default=500000, gt=0, le=10**8)
    """Bits a second, as in the sketch; always 8N1."""
    channels: int = Field(default=1, ge=1, le=8)
    """The values in a reading, as in the sketch."""
    dead_time: Seconds = 0.0005
    """Seconds of each exposure in a fly scan that the board gets to finish and queue its frame."""
    boot_time: Seconds = 3.0
    """Seconds to keep asking after the port opens, for a board that reboots then."""

    @property
    def channel_count(self) -> int:
        return self.channels

    @property
    def unit(self) -> str:
        return "counts"

    @property
    def full_scale(self) -> float:
        return OVERLOAD - 1

    @property
    def can_fly(self) -> bool:
        return True

    @property
    def frame_time(self) -> float:
        """The seconds that one reading takes on the wire."""
        return self.wire_time(frame_bytes(1 + self.channels))

    def window(self, exposure: float, fly: bool) -> tuple[int, int]:
        """The microseconds to average for, as a high and a low word."""
        spare = self.dead_time if fly else 0.0
        if not SHORTEST <= round(exposure - spare, 6) <= LONGEST:
            raise InputError(
                f"the board cannot take an exposure of {exposure:g} s{' in a fly scan' * fly}. "
                f"Use {SHORTEST + spare:g} to {LONGEST:g} s."
            )
        return divmod(round((exposure - spare) * 1e6), 2**16)

    def check(self, scan: Scan, fly: bool) -> None:
        if fly and scan.exposure < self.frame_time:
            raise InputError(
                f"{self.baud} baud carries {1 / self.frame_time:.0f} readings a second, but an exposure of "
                f"{scan.exposure:g} s can make {1 / scan.exposure:.0f}. Lengthen the exposure, or raise baud "
                "here and in the sketch."
            )
        self.window(scan.exposure, fly)

    def read_time(self, exposure: float) -> float:
        return exposure + self.wire_time(frame_bytes(3)) + self.frame_time

    def transfer_time(self, scan: Scan, count: int) -> float:
        # The readings travel while the block plays, which leaves arming and stopping.
        return scan.exposure + self.wire_time(2 * frame_bytes(2) + frame_bytes(0) + frame_bytes(1))


class StreamBucket(Meter):
    """Reads a board that runs examples/stream/stream.ino, in counts from 0 to 65534.

    >>> StreamBucket(port="COM3", baud=140000).settings.frame_time
    0.001
    """

    Settings = StreamSettings
    emulator = "huffghost.devices.emulators.buckets.stream:connect"
    _number = 0
    _draining: tuple[futures.Future[list[str]], threading.Event] | None = None

    @property
    def _ending(self) -> str:
        return "\n"

    def _open(self) -> str:
        settings, heard = self.settings, "nothing"
        self._open_port()
        deadline = time.monotonic() + settings.boot_time + settings.timeout
        while time.monotonic() < deadline:
            self._send(encode("I"))
            try:
                heard = repr((line := self._link.read_line(min(settings.timeout, 0.25)))[:60])
                version, channels = decode(line, "I", 2)
            except (SilenceError, ValueError):
                self._link.discard(quiet=_POLL)
                continue
            if (version, channels) != (VERSION, settings.channels):
                raise InstrumentError(
                    f"the board on port {settings.port} has protocol {version} and {channels} channels, "
                    f"not protocol {VERSION} and {settings.channels}. Change channels, or the sketch."
                )
            self._link.discard(quiet=2 * _POLL)
            return f"stream board, protocol {version}, on {settings.port}"
        raise InstrumentError(
            f"no stream board was found: port {settings.port} answered with {heard}. Load "
            f"examples/stream/stream.ino, and check the baud rate.\n{ports_present()}"
        )

    def _close(self) -> None:
        self._end_draining()
        super()._close()

    def _measure(self, exposure: float) -> np.ndarray:
        self._number = number = (self._number + 1) % 2**16
        command = encode("T", number, *self.settings.window(exposure, fly=False))
        return self._ask(command, lambda line: readings([line], self.settings.channels, number), exposure)

    def _arm(self, count: int, scan: Scan) -> None:
        self._disarm()
        self._ask(encode("A", *self.settings.window(scan.exposure, fly=True)), lambda s: decode(s, "A", 2))
        self._resynchronise()
        # The system buffers as little as 4 kB, and nobody calls the driver while the block plays.
        reader, halt = futures.ThreadPoolExecutor(1, f"{self.name}-drain"), threading.Event()
        self._draining = reader.submit(self._drain, halt), halt
        reader.shutdown(wait=False)

    def _drain(self, halt: threading.Event) -> list[str]:
        lines: list[str] = []
        while not halt.is_set() and not (lines and lines[-1].startswith("S")):
            with suppress(SilenceError):
                lines.append(self._link.read_line(_POLL))
        return lines

    def _end_draining(self) -> None:
        if self._draining:
            (result, halt), self._draining = self._draining, None
            halt.set()
            futures.wait([result])

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        assert self._draining
        settings, result = self.settings, self._draining[0]
        self.wait(scan.exposure)
        self._send(encode("S"))
        deadline = time.monotonic() + settings.timeout + count * settings.frame_time
        while not futures.wait([result], _POLL).done and time.monotonic() < deadline:
            self.wait(0)
        self._end_draining()
        if not (lines := result.result()):
            raise SilenceError(f"no reply on port {settings.port} within {settings.timeout:g} s.")
        try:
            (triggers,), values = decode(lines[-1], "S", 1), readings(lines[:-1], settings.channels)
            if triggers != len(values) % 2**16:
                raise ValueError(f"counts {triggers} triggers for {len(values)} readings.")
        except ValueError as error:
            self._stop()
            raise TriggerError(
                f"a frame on port {settings.port} {error} Check the cables, or raise dead_time."
            ) from error
        return values

    def _stop(self) -> None:
        self._send(encode("S"))
        self._link.discard(quiet=0.1)

    def _disarm(self) -> None:
        if self._draining:
            self._end_draining()
            self._stop()
        self._resynchronise()
