"""The rotation axis of the simulated bench."""

from typing import Any

from ..core.positioner import AxisSettings, Positioner
from .bench import Bench


class SimPositioner(Positioner[AxisSettings]):
    """Turns the bench's volume, if it has one."""

    Settings = AxisSettings

    def __init__(self, bench: Bench, **keywords: Any) -> None:
        super().__init__(clock=bench.clock, **keywords)
        self._bench = bench

    def _open(self) -> str:
        return "simulated positioner"

    def _go(self, position: float) -> float:
        self._bench.turn(position, self.settings.unit)
        self.wait(self.settings.settle)
        return position
