"""Any meter or microcontroller that answers a query with one line."""

import time

from ...masks import InstrumentError
from ...masks.settings import Seconds
from ..core.serial_link import SilenceError, ports_present
from .links import LISTENING_TIME, SHORT_QUIET
from .meter import QUOTED_CHARACTERS, PortSettings
from .query_meter import QueryMeter, QuerySettings
from .replies import parse_reply

VALUE_BYTES = 12
"""The length assumed for one value in a reply, for estimates of duration."""


class SerialSettings(QuerySettings, PortSettings):
    boot_time: Seconds = 3.0
    """Seconds to keep asking after the port opens, for a board that reboots then."""

    def read_time(self, exposure: float) -> float:
        characters = len(self.query + self.terminator) + VALUE_BYTES * self.channels
        return exposure + self.wire_time(characters) + LISTENING_TIME


class SerialBucket(QueryMeter[SerialSettings]):
    """Waits for the exposure time, sends `query` and reads one line.

    >>> SerialBucket(port="COM3", query="MEAS?").query.get()
    'MEAS?'
    """

    Settings = SerialSettings
    emulator = "huffghost.devices.emulators.buckets.serial:connect"
    _echoes_number = False
    """Whether `query` is itself a number, and comes back before each reading."""

    def _open(self) -> str:
        settings = self.settings
        self._open_port(settings)
        self._echoes_number = False
        # Opening the port reboots many boards, and what is sent while they boot is lost.
        deadline = time.monotonic() + settings.boot_time + settings.timeout
        banner: list[str] = []
        answers = self._answers(banner)
        while not answers and time.monotonic() < deadline:
            answers = self._answers(banner)
        if answers:
            # A slow meter may yet answer the queries that seemed lost.
            self._link.discard(quiet=self._owed_within)
            self._owed_within = 0.0
        self._set_up()
        self._link.discard(quiet=SHORT_QUIET)
        # Some meters give no reading until `setup` has put them in remote mode.
        if not answers and settings.setup:
            answers = self._answers(banner)
        if not answers:
            heard = "nothing"
            if banner:
                heard = f"only {banner[-1][:QUOTED_CHARACTERS]!r}"
            raise InstrumentError(
                f"port {settings.port} answered {settings.query!r} with {heard}, not a number. "
                f"Check the port, baud, query, terminator and setup.\n{ports_present()}"
            )
        if banner:
            return banner[0]
        return f"a meter on {settings.port}"

    def _read_reply(self, timeout: float) -> str:
        settings = self.settings
        line = super()._read_reply(timeout)
        if self._echoes_number and line == settings.query.strip():
            return super()._read_reply(timeout)
        # With no line end to echo, the query and its reply share a line.
        if not settings.terminator and parse_reply(line) is None:
            rest = line.removeprefix(settings.query)
            if parse_reply(rest) is not None:
                return rest
        return line

    def _answers(self, banner: list[str]) -> bool:
        """Whether `query` gets a number in time. `banner` keeps the first and last of any other lines."""
        settings = self.settings
        deadline = time.monotonic() + settings.timeout
        self._send(settings.query)
        while True:
            try:
                line = self._read_reply(settings.timeout)
            except SilenceError:
                break
            if parse_reply(line) is not None:
                if line == settings.query.strip():
                    self._echoes_number = self._number_follows()
                return True
            del banner[1:]
            banner.append(line)
            if time.monotonic() > deadline:
                break
        self._owed_within = settings.timeout
        return False

    def _number_follows(self) -> bool:
        try:
            return parse_reply(self._link.read_line(self.settings.timeout)) is not None
        except SilenceError:
            return False
