"""Shutters. A modulator that is given one opens it for each exposure and closes it whenever it goes dark."""

from typing import Any, Literal

from pydantic import Field

from ...masks import InstrumentError
from ...masks.settings import Seconds
from ..core.instrument import Instrument, InstrumentSettings
from ..core.serial_link import SerialLink
from ..sim.bench import Bench


class ShutterSettings(InstrumentSettings):
    delay: Seconds = 0.02
    """Seconds that the blade takes to move."""


class Shutter(Instrument):
    """A driver supplies `_drive`."""

    Settings = ShutterSettings

    def __init__(self, *, name: str = "shutter", **keywords: Any) -> None:
        super().__init__(name=name, **keywords)
        self._passing: bool | None = None

    def _drive(self, passing: bool) -> None:
        raise NotImplementedError

    def move(self, passing: bool) -> None:
        """Let the light pass, or stop it. Returns once the blade has moved."""

        def travel() -> None:
            self._passing = None
            self._drive(passing)
            self.wait(self.settings.delay)
            self._passing = passing

        if not self._is_open:
            self._passing = None
            self.open()
        if passing != self._passing:
            self._call(travel)

    def interrupt(self) -> None:
        """A blade is never stopped half way."""


class SimShutter(Shutter):
    """Blocks the bench's light."""

    def __init__(self, bench: Bench, **keywords: Any) -> None:
        super().__init__(clock=bench.clock, **keywords)
        self._bench = bench

    @property
    def _blocks(self) -> bool:
        return False

    def _open(self) -> str:
        return "simulated shutter"

    def _drive(self, passing: bool) -> None:
        self._bench.shutter_open = passing


class SignalShutterSettings(ShutterSettings):
    open: int | float | str = 1
    """The value that opens it."""
    close: int | float | str = 0
    """The value that closes it."""
    timeout: float = Field(default=5.0, gt=0, le=3600)
    """Seconds to wait for the signal to take a value."""


class SignalShutter(Shutter):
    """Any settable ophyd signal as a shutter.

    >>> from ophyd import Signal
    >>> signal = Signal(name="blade")
    >>> with SignalShutter(signal, open="in", close="out", delay=0.0) as shutter:
    ...     shutter.move(True)
    >>> signal.get()
    'in'
    """

    Settings = SignalShutterSettings

    def __init__(self, signal: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._signal = signal

    def _open(self) -> str:
        return f"signal {self._signal.name}"

    def _drive(self, passing: bool) -> None:
        value = self.settings.open if passing else self.settings.close
        try:
            self._signal.set(value, timeout=self.settings.timeout).wait()
        except Exception as error:
            raise InstrumentError(f"{self._signal.name} did not take the value {value!r}: {error}") from error


class SerialShutterSettings(ShutterSettings):
    port: str = Field(examples=["/dev/ttyUSB2"])
    """The serial port."""
    baud: int = Field(default=9600, gt=0, le=10**8)
    """Bits a second; always 8N1."""
    open: str = Field(pattern=r"^[\x00-\xff]+$", examples=["OPEN"])
    """The command that opens it."""
    close: str = Field(pattern=r"^[\x00-\xff]+$", examples=["CLOSE"])
    """The command that closes it. It must not be a toggle."""
    terminator: Literal["\n", "\r", "\r\n", ""] = "\n"
    """What ends a command."""
    reply: str | None = None
    """The line with which it confirms a command, if it does."""
    timeout: float = Field(default=2.0, gt=0, le=3600)
    """Seconds to wait for that line."""
    boot_time: Seconds = 0.0
    """Seconds to wait after the port opens, for a board that reboots then."""


class SerialShutter(Shutter):
    """A shutter with one command to open and one to close."""

    Settings = SerialShutterSettings
    emulator = "huffghost.devices.emulators.modulators.shutter:connect"
    _link: SerialLink | None = None

    def _open(self) -> str:
        self._link = SerialLink(self.settings.port, self.settings.baud, lambda seconds: None)
        if self.settings.boot_time:
            self.wait(self.settings.boot_time)
        return f"a shutter on {self.settings.port}"

    def _close(self) -> None:
        if self._link:
            self._link.close()

    def _drive(self, passing: bool) -> None:
        assert self._link
        settings = self.settings
        command = settings.open if passing else settings.close
        self._link.discard()
        self._link.write((command + settings.terminator).encode("latin-1"))
        if settings.reply and (line := self._link.read_line(settings.timeout)) != settings.reply:
            raise InstrumentError(
                f"port {settings.port} answered {command!r} with {line!r}, not {settings.reply!r}."
            )
