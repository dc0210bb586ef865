"""A shutter on one EPICS PV."""

from typing import Annotated

from ophyd import EpicsSignal
from pydantic import Field

from ..core.instrument import IsAddress
from ..motion.shutter import SignalShutter, SignalShutterSettings
from ..motion.waiting import ophyd_faults
from .client import Pv, await_connection, control_layer


class EpicsShutterSettings(SignalShutterSettings):
    pv: Annotated[Pv, IsAddress] = Field(examples=["BL1:shutter"])
    """The PV that is written to, and read back."""


class EpicsShutter(SignalShutter[EpicsShutterSettings]):
    """A shutter that follows one PV."""

    Settings = EpicsShutterSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_shutter"

    def _open(self) -> str:
        pv = self.settings.pv
        timeout = self.settings.timeout
        with ophyd_faults():
            self._signal = EpicsSignal(pv, name=pv, cl=control_layer(self.backend), timeout=timeout)
            await_connection({pv: self._signal}, timeout, self.wait)
        return f"EPICS signal {pv}"

    def _close(self) -> None:
        if self._signal is not None:
            self._signal.destroy()
