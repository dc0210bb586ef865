"""The base of every shutter."""

from typing import Any, TypeVar

from ...masks.settings import Seconds
from .instrument import Instrument, InstrumentSettings


class ShutterSettings(InstrumentSettings):
    delay: Seconds = 0.02
    """Seconds that the blade takes to move."""


ShutterSettingsT = TypeVar("ShutterSettingsT", bound=ShutterSettings)


class Shutter(Instrument[ShutterSettingsT]):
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
