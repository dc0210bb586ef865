"""Shutters. A modulator that is given one opens it for each exposure and closes it whenever it goes dark."""

from typing import Any, Literal, TypeVar

from pydantic import Field

from ...masks import InstrumentError
from ...masks.settings import Seconds
from ..core.instrument import Address
from ..core.serial_link import SerialLink
from ..core.shutter import Shutter, ShutterSettings


class SignalShutterSettings(ShutterSettings):
    open: int | float | str = 1
    """The value that opens it."""
    close: int | float | str = 0
    """The value that closes it."""
    timeout: float = Field(default=5.0, gt=0, le=3600)
    """Seconds to wait for the signal to take a value."""


SignalShutterSettingsT = TypeVar("SignalShutterSettingsT", bound=SignalShutterSettings)


class SignalShutter(Shutter[SignalShutterSettingsT]):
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
    port: Address = Field(examples=["/dev/ttyUSB2"])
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


class SerialShutter(Shutter[SerialShutterSettings]):
    """A shutter with one command to open and one to close."""

    Settings = SerialShutterSettings
    emulator = "huffghost.devices.emulators.modulators.shutter:connect"
    _link: SerialLink | None = None

    def _open(self) -> str:
        # A pause must not cut short the command that closes the shutter, so the link is given no wait.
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
        if not settings.reply:
            return
        line = self._link.read_line(settings.timeout)
        if line != settings.reply:
            raise InstrumentError(
                f"port {settings.port} answered {command!r} with {line!r}, not {settings.reply!r}."
            )
