"""A microcontroller that sends one framed, numbered, checksummed reading for each trigger."""

import threading
import time
from concurrent import futures
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, InstrumentError, Scan, TriggerError
from ...masks.settings import Seconds
from ..core.serial_link import SilenceError, ports_present
from . import stream_codec as codec
from .links import Link
from .meter import QUOTED_CHARACTERS, Meter, PortSettings
from .stream_codec import OVERLOAD, VERSION, WORD_VALUES, decode, encode, frame_bytes, readings

# All in seconds, and all choices.
SHORTEST_WINDOW = 1e-4
"""About one conversion on an Arduino Uno."""
LONGEST_WINDOW = 60.0
POLL = 0.02
"""The longest that a read goes without looking for an interrupt."""
GREETING_TIMEOUT = 0.25
"""A board that is booting loses what it is sent, so it is asked again this soon."""
STOP_QUIET = 0.1
"""The silence after which an abandoned block is taken to have ended."""

# Seconds. The sketch on an Uno needs less under simavr; docs/drivers/stream.md has the figures.
DEAD_TIME = 0.0005
DEAD_TIME_PER_FURTHER_CHANNEL = 0.00016
MAX_CHANNELS = 8


class StreamSettings(PortSettings):
    baud: int = Field(default=500000, gt=0, le=10**8)
    """Bits a second, as in the sketch; always 8N1."""
    channels: int = Field(default=1, ge=1, le=MAX_CHANNELS)
    """The values in a reading, as in the sketch."""
    dead_time: Seconds = DEAD_TIME
    """Seconds of each exposure in a fly scan that the board gets to finish and queue its frame.
    The default is for one channel, and grows by 0.00016 for each further one."""
    boot_time: Seconds = 3.0
    """Seconds to keep asking after the port opens, for a board that reboots then."""

    @model_validator(mode="before")
    @classmethod
    def _dead_time_for_channels(cls, values: dict[str, Any]) -> dict[str, Any]:
        channels = values.get("channels", 1)
        if type(channels) is not int or not 1 <= channels <= MAX_CHANNELS:
            # The field's own check names the fault.
            return values
        dead_time = DEAD_TIME + DEAD_TIME_PER_FURTHER_CHANNEL * (channels - 1)
        return {"dead_time": round(dead_time, 6)} | values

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
        spare = 0.0
        shortest = SHORTEST_WINDOW
        where = ""
        if fly:
            # The board converts every channel once, however short the window.
            shortest = round(SHORTEST_WINDOW * self.channels, 6)
            spare = self.dead_time
            where = " in a fly scan"
        seconds = exposure - spare
        if not shortest <= round(seconds, 6) <= LONGEST_WINDOW:
            raise InputError(
                f"the board cannot take an exposure of {exposure:g} s{where}. "
                f"Use {shortest + spare:g} to {LONGEST_WINDOW:g} s."
            )
        return divmod(round(seconds * 1e6), WORD_VALUES)

    def check(self, scan: Scan, fly: bool) -> None:
        if fly and scan.exposure < self.frame_time:
            raise InputError(
                f"{self.baud} baud carries {1 / self.frame_time:.0f} readings a second, but an exposure of "
                f"{scan.exposure:g} s can make {1 / scan.exposure:.0f}. Lengthen the exposure, or raise baud "
                "here and in the sketch."
            )
        self.window(scan.exposure, fly)

    def read_time(self, exposure: float) -> float:
        # The command holds the frame's number and the two words of the window.
        return exposure + self.wire_time(frame_bytes(3)) + self.frame_time

    def transfer_time(self, scan: Scan, count: int) -> float:
        # The readings travel while the block plays, which leaves arming and stopping.
        arming = 2 * frame_bytes(2)
        stopping = frame_bytes(0) + frame_bytes(1)
        return scan.exposure + self.wire_time(arming + stopping)


class _Drain:
    """Reads a block's frames on a thread of its own, up to the one that answers STOP.

    The system buffers as little as 4 kB, and nobody calls the driver while the block plays.
    """

    def __init__(self, link: Link, name: str) -> None:
        self._link = link
        self._halt = threading.Event()
        thread = futures.ThreadPoolExecutor(1, name)
        self._lines = thread.submit(self._read)
        thread.shutdown(wait=False)

    def _read(self) -> list[str]:
        lines: list[str] = []
        while not self._halt.is_set():
            try:
                line = self._link.read_line(POLL)
            except SilenceError:
                continue
            lines.append(line)
            if line.startswith(codec.STOP):
                break
        return lines

    def ends_within(self, seconds: float) -> bool:
        return bool(futures.wait([self._lines], seconds).done)

    def halt(self) -> None:
        self._halt.set()
        futures.wait([self._lines])

    def lines(self) -> list[str]:
        """What was read. Raises any error that the thread met."""
        return self._lines.result()


class StreamBucket(Meter[StreamSettings]):
    """Reads a board that runs examples/stream/stream.ino, in counts from 0 to 65534.

    >>> StreamBucket(port="COM3", baud=140000).settings.frame_time
    0.001
    """

    Settings = StreamSettings
    emulator = "huffghost.devices.emulators.buckets.stream:connect"
    _number = 0
    """The number of the last single reading. The reply repeats it, which shows up a stale one."""
    _drain: _Drain | None = None

    @property
    def _ending(self) -> str:
        return "\n"

    def _open(self) -> str:
        settings = self.settings
        self._open_port(settings)
        heard = "nothing"
        deadline = time.monotonic() + settings.boot_time + settings.timeout
        while time.monotonic() < deadline:
            self._send(encode(codec.IDENTIFY))
            try:
                line = self._link.read_line(min(settings.timeout, GREETING_TIMEOUT))
                heard = repr(line[:QUOTED_CHARACTERS])
                version, channels = decode(line, codec.IDENTIFY, 2)
            except (SilenceError, ValueError):
                self._link.discard(quiet=POLL)
                continue
            if version != VERSION or channels != settings.channels:
                raise InstrumentError(
                    f"the board on port {settings.port} has protocol {version} and {channels} channels, "
                    f"not protocol {VERSION} and {settings.channels}. Change channels, or the sketch."
                )
            # Earlier greetings may yet be answered.
            self._link.discard(quiet=2 * POLL)
            return f"stream board, protocol {version}, on {settings.port}"
        raise InstrumentError(
            f"no stream board was found: port {settings.port} answered with {heard}. Load "
            f"examples/stream/stream.ino, and check the baud rate.\n{ports_present()}"
        )

    def _close(self) -> None:
        self._end_draining()
        super()._close()

    def _read_reply(self, timeout: float) -> str:
        # The board answers ARM with the same frame, so that is no echo.
        return self._link.read_line(timeout)

    def _measure(self, exposure: float) -> np.ndarray:
        settings = self.settings
        self._number = (self._number + 1) % WORD_VALUES
        command = encode(codec.TAKE, self._number, *settings.window(exposure, fly=False))
        return self._ask(command, lambda line: readings([line], settings.channels, self._number), exposure)

    def _arm(self, count: int, scan: Scan) -> None:
        self._disarm()
        command = encode(codec.ARM, *self.settings.window(scan.exposure, fly=True))

        def confirmed(line: str) -> None:
            decode(line, codec.ARM, 2)
            if line != command:
                raise ValueError("confirms another averaging time.")

        self._ask(command, confirmed)
        self._resynchronise()
        self._drain = _Drain(self._link, f"{self.name}-drain")

    def _end_draining(self) -> None:
        drain = self._drain
        self._drain = None
        if drain:
            drain.halt()

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        settings = self.settings
        drain = self._drain
        assert drain
        # The last reading may still be under way.
        self.wait(scan.exposure)
        self._send(encode(codec.STOP))
        deadline = time.monotonic() + settings.timeout + count * settings.frame_time
        while not drain.ends_within(POLL) and time.monotonic() < deadline:
            self.wait(0)
        self._end_draining()
        lines = drain.lines()
        if not lines:
            raise SilenceError(f"no reply on port {settings.port} within {settings.timeout:g} s.")
        try:
            (triggers,) = decode(lines[-1], codec.STOP, 1)
            values = readings(lines[:-1], settings.channels)
            if triggers != len(values) % WORD_VALUES:
                raise ValueError(f"counts {triggers} triggers for {len(values)} readings.")
        except ValueError as error:
            self._stop()
            raise TriggerError(
                f"a frame on port {settings.port} {error} Check the cables, or raise dead_time."
            ) from error
        return values

    def _stop(self) -> None:
        self._send(encode(codec.STOP))
        self._link.discard(quiet=STOP_QUIET)

    def _disarm(self) -> None:
        if self._drain:
            self._end_draining()
            self._stop()
