"""The base of every shutter."""

from typing import Any, TypeVar

from ...masks.settings import Seconds
from .instrument import Instrument, InstrumentSettings, placeholder


class ShutterSettings(InstrumentSettings):
    """The keys of `[shutter]` that every driver takes."""

    delay: Seconds = 0.02
    """Seconds that the blade takes to move."""


ShutterSettingsT = TypeVar("ShutterSettingsT", bound=ShutterSettings)


class Shutter(Instrument[ShutterSettingsT]):
    """A driver supplies `_drive`."""

    Settings = ShutterSettings
    _hooks = ("_drive",)

    def __init__(self, *, name: str = "shutter", **keywords: Any) -> None:
        super().__init__(name=name, **keywords)
        self._passing: bool | None = None
        """Whether light passes, or None where that is not known."""

    @placeholder
    def _drive(self, passing: bool) -> None:
        """Send the command to open or to close. The base class waits out `delay`."""
        raise NotImplementedError

    def move(self, passing: bool) -> None:
        """Let the light pass, or stop it. Returns once the blade has moved."""

        def travel() -> None:
            # If the command fails, the next one must be sent whichever way it goes.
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
