"""Any meter or microcontroller that answers a query with one line."""

import time

from ...masks import InstrumentError
from ...masks.settings import Seconds
from ..core.serial_link import SilenceError, ports_present
from .meter import QUOTED_CHARACTERS, PortSettings
from .query_meter import QueryMeter, QuerySettings
from .replies import parse_reply

VALUE_BYTES = 12
"""The length assumed for one value in a reply, for estimates of duration."""
SETUP_QUIET = 0.1
"""Seconds of silence after which any answers to `setup` are taken to have ended. A choice."""


class SerialSettings(QuerySettings, PortSettings):
    boot_time: Seconds = 3.0
    """Seconds to keep asking after the port opens, for a board that reboots then."""

    def read_time(self, exposure: float) -> float:
        characters = len(self.query + self.terminator) + VALUE_BYTES * self.channels
        return exposure + self.wire_time(characters)


class SerialBucket(QueryMeter[SerialSettings]):
    """Waits for the exposure time, sends `query` and reads one line.

    >>> SerialBucket(port="COM3", query="MEAS?").query.get()
    'MEAS?'
    """

    Settings = SerialSettings
    emulator = "huffghost.devices.emulators.buckets.serial:connect"

    def _open(self) -> str:
        settings = self.settings
        self._open_port(settings)
        # Opening the port reboots many boards, and what is sent while they boot is lost.
        deadline = time.monotonic() + settings.boot_time + settings.timeout
        banner: list[str] = []
        while not self._answers(banner):
            if time.monotonic() > deadline:
                heard = "nothing"
                if banner:
                    heard = f"only {banner[-1][:QUOTED_CHARACTERS]!r}"
                raise InstrumentError(
                    f"port {settings.port} answered {settings.query!r} with {heard}, not a number. "
                    f"Check the port, baud, query and terminator.\n{ports_present()}"
                )
        self._send(*settings.setup)
        self._link.discard(quiet=SETUP_QUIET)
        if banner:
            return banner[0]
        return f"a meter on {settings.port}"

    def _answers(self, banner: list[str]) -> bool:
        """Whether `query` gets a number in time. `banner` keeps the first and last of any other lines."""
        settings = self.settings
        deadline = time.monotonic() + settings.timeout
        self._send(settings.query)
        while True:
            try:
                line = self._link.read_line(settings.timeout)
            except SilenceError:
                return False
            if parse_reply(line) is not None:
                return True
            del banner[1:]
            banner.append(line)
            if time.monotonic() > deadline:
                return False
