"""The shutter of the simulated bench."""

from typing import Any

from ..core.shutter import Shutter, ShutterSettings
from .bench import Bench


class SimShutter(Shutter[ShutterSettings]):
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
