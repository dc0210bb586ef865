"""A shutter on one EPICS PV."""

from ophyd import EpicsSignal
from pydantic import Field

from ..motion.shutter import SignalShutter, SignalShutterSettings
from ..motion.stage import ophyd_faults
from .client import Pv, await_connection, control_layer


class EpicsShutterSettings(SignalShutterSettings):
    pv: Pv = Field(examples=["BL1:shutter"])
    """The PV that is written to, and read back."""


class EpicsShutter(SignalShutter):
    """A shutter that follows one PV."""

    Settings = EpicsShutterSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_shutter"

    def _open(self) -> str:
        pv, timeout = self.settings.pv, self.settings.timeout
        with ophyd_faults():
            self._signal = EpicsSignal(pv, name=pv, cl=control_layer(self.backend), timeout=timeout)
            await_connection({pv: self._signal}, timeout, self.wait)
        return f"EPICS signal {pv}"

    def _close(self) -> None:
        if self._signal is not None:
            self._signal.destroy()
