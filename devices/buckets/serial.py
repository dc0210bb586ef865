"""Any meter or microcontroller that answers a query with one line."""

import time

from ...masks import InstrumentError
from ...masks.settings import Seconds
from ..core.serial_link import SilenceError, ports_present
from .meter import PortSettings
from .query_meter import QueryMeter, QuerySettings
from .replies import parse_reply


class SerialSettings(QuerySettings, PortSettings):
    boot_time: Seconds = 3.0
    """Seconds to keep asking after the port opens, for a board that reboots then."""

    def read_time(self, exposure: float) -> float:
        return exposure + self.wire_time(len(self.query + self.terminator) + 12 * self.channels)


class SerialBucket(QueryMeter):
    """Waits for the exposure time, sends `query` and reads one line.

    >>> SerialBucket(port="COM3", query="MEAS?").query.get()
    'MEAS?'
    """

    Settings = SerialSettings
    emulator = "huffghost.devices.emulators.buckets.serial:connect"

    def _open(self) -> str:
        settings = self.settings
        self._open_port()
        start, banner, answered = time.monotonic(), [], False
        while not answered:
            if time.monotonic() - start > settings.boot_time + settings.timeout:
                heard = f"only {banner[-1][:60]!r}" if banner else "nothing"
                raise InstrumentError(
                    f"port {settings.port} answered {settings.query!r} with {heard}, not a number. "
                    f"Check the port, baud, query and terminator.\n{ports_present()}"
                )
            asked = time.monotonic()
            self._send(settings.query)
            try:
                while not (answered := bool(parse_reply(line := self._link.read_line(settings.timeout)))):
                    banner = [*banner[:1], line]
                    if time.monotonic() - asked > settings.timeout:
                        break
            except SilenceError:
                continue
        self._send(*settings.setup)
        self._link.discard(quiet=0.1)
        return banner[0] if banner else f"a meter on {settings.port}"
