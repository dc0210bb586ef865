"""Any SCPI meter that VISA reaches, such as a Thorlabs PM100."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pydantic import Field

from ...masks import InstrumentError
from ...masks.errors import require
from ...masks.settings import Seconds
from ..core.instrument import Address
from ..core.serial_link import SilenceError
from .query_meter import Command, QueryMeter, QuerySettings

TIMED_OUT = -1073807339
"""VI_ERROR_TMO, from the VISA specification."""
LONGEST_CHATTER = 5
"""Seconds for which a meter may send unasked before it is given up. A choice."""
# Listing them unasked would make pyvisa-py broadcast on the lab's network.
HOW_TO_LIST = 'To see the addresses that VISA finds, run pyvisa-shell and type "list".'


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
    """Seconds that the meter takes to answer `query`, for estimates of duration."""

    def read_time(self, exposure: float) -> float:
        return exposure + self.reply_time


def _timeout_ms(seconds: float) -> float:
    # pyvisa takes less than 1 ms to mean that a read does not wait at all.
    return max(1, 1000 * seconds)


class VisaLink:
    """A VISA resource, as a `Link`."""

    def __init__(self, pyvisa: Any, settings: VisaSettings, wait: Callable[[float], None]) -> None:
        self.port = settings.resource
        self._wait = wait
        reply_ending = "\n"
        if settings.terminator == "\r":
            reply_ending = "\r"
        # Each of pyvisa's backends fails in its own way, some with a bare Exception.
        try:
            self._resource = pyvisa.ResourceManager(settings.library).open_resource(
                self.port,
                open_timeout=round(1000 * settings.timeout),
                timeout=_timeout_ms(settings.timeout),
                read_termination=reply_ending,
            )
        except Exception as error:
            raise InstrumentError(
                f"{self.port} cannot be opened ({error}). Check the cable, the address and the VISA "
                f"library.\n{HOW_TO_LIST}"
            ) from error

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if getattr(error, "error_code", None) == TIMED_OUT:
                seconds = self._resource.timeout / 1000
                raise SilenceError(f"no reply on port {self.port} within {seconds:g} s.") from error
            raise InstrumentError(f"port {self.port} has gone ({error}). Was it unplugged?") from error

    def write(self, data: bytes) -> None:
        with self._connected():
            self._resource.write_raw(data)

    def read_line(self, timeout: float) -> str:
        self._wait(0)
        # A read cannot be cut into short polls, because a time-out aborts a USB transfer.
        with self._connected():
            self._resource.timeout = _timeout_ms(timeout)
            return self._resource.read_raw().decode("latin-1").strip()

    def discard(self, quiet: float = 0.0) -> None:
        if not quiet:
            return
        deadline = time.monotonic() + LONGEST_CHATTER + 2 * quiet
        with suppress(SilenceError):
            while True:
                self.read_line(quiet)
                if time.monotonic() > deadline:
                    raise InstrumentError(f"port {self.port} keeps sending without being asked.")

    def close(self) -> None:
        # The manager stays open: pyvisa shares it with every other instrument in the process.
        with suppress(Exception):
            self._resource.close()


class VisaBucket(QueryMeter[VisaSettings]):
    """Waits for the exposure time, sends `query` and reads one line.

    >>> VisaBucket(resource="GPIB0::14::INSTR", query="MEAS:POW?").query.get()
    'MEAS:POW?'
    """

    Settings = VisaSettings
    emulator = "huffghost.devices.emulators.buckets.visa:connect"

    def _open(self) -> str:
        settings = self.settings
        self._reply_owed = False
        pyvisa = self.backend or require("pyvisa", "visa")
        self._link = VisaLink(pyvisa, settings, self.wait)
        identity = self._identify(settings.model, advice="Check resource, model and terminator.")
        self._send("*CLS", *settings.setup)
        # The answer to a query in `setup` must not be taken for a reading.
        if any("?" in command for command in settings.setup):
            self._link.discard(quiet=settings.timeout)
        if settings.error_query:
            self._check_errors(settings.error_query)
        return identity

    def _alternatives(self) -> str:
        return HOW_TO_LIST
