"""Any SCPI meter that VISA reaches, such as a Thorlabs PM100."""

from pydantic import Field

from ...masks.settings import Seconds
from ..core.instrument import Address
from .query_meter import Command, QueryMeter, QuerySettings


class VisaSettings(QuerySettings):
    resource: Address = Field(examples=["GPIB0::22::INSTR", "GPIB0::23::INSTR"])
    """The VISA address, such as "USB0::0x1313::0x8078::P0027168::INSTR"."""
    library: str = ""
    """The VISA library: a path, or "@py" for pyvisa-py. By default pyvisa chooses."""
    model: str = ""
    """Text that the answer to *IDN? must hold, in any letter case."""
    error_query: Command = "SYST:ERR?"
    """What reads the error queue after `setup`. Empty for a meter that has none."""
    reply_time: Seconds = 0.003
    """Seconds that the meter takes to answer `query` and *IDN?, for estimates of duration."""

    def read_time(self, exposure: float) -> float:
        return exposure + self.reply_time


class VisaBucket(QueryMeter[VisaSettings]):
    """Waits for the exposure time, sends `query` and reads one line.

    >>> VisaBucket(resource="GPIB0::14::INSTR", query="MEAS:POW?").query.get()
    'MEAS:POW?'
    """

    Settings = VisaSettings
    emulator = "huffghost.devices.emulators.buckets.visa:connect"

    def _open(self) -> str:
        settings = self.settings
        self._open_resource(settings.resource, settings.library, settings.terminator)
        identity = self._identify(settings.model, advice="Check resource, model and terminator.")
        self._send("*CLS")
        self._set_up()
        # Some meters acknowledge or echo each command.
        self._link.catch_up(settings.timeout)
        if settings.error_query:
            self._check_errors(settings.error_query)
        return identity
