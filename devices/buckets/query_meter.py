"""A meter whose commands come from the experiment file."""

import re
from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import Field

from ...masks.settings import AsTuple
from ..core.bucket import GenericSettings
from ..core.serial_link import SilenceError
from .meter import Meter, MeterSettings
from .replies import parse_reply

Command = Annotated[str, Field(pattern=r"^[\x00-\x7f]*$", max_length=1000)]

_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'")


class QuerySettings(GenericSettings, MeterSettings):
    query: Command = "READ?"
    """What asks for one reading."""
    terminator: Literal["\n", "\r", "\r\n", ""] = "\n"
    """What ends a command. Replies may end in CR, LF or both."""
    setup: Annotated[tuple[Command, ...], AsTuple] = ()
    """Commands sent once, before the scan. The answer to one that holds "?" is read and dropped."""
    column: int | None = Field(default=None, ge=0)
    """Where the reading starts, counting from 0, in a reply that holds other numbers too."""


QuerySettingsT = TypeVar("QuerySettingsT", bound=QuerySettings)


class QueryMeter(Meter[QuerySettingsT]):
    """Waits for the exposure time, sends `query` and reads one line."""

    Settings = QuerySettings
    _unit: str | None = None
    """The labels and units of the first good reading."""

    @property
    def _ending(self) -> str:
        return self.settings.terminator

    def _close(self) -> None:
        self._unit = None
        super()._close()

    def _set_up(self) -> None:
        for command in self.settings.setup:
            self._send(command)
            if "?" in _QUOTED.sub("", command):
                try:
                    self._read_reply(self.settings.timeout)
                except SilenceError:
                    self._owed_within = self.settings.timeout

    def _measure(self, exposure: float) -> np.ndarray:
        self.wait(exposure)
        return self._ask(self.settings.query, self._values, reading=True)

    def _light_window(self, began: float, exposure: float) -> tuple[float, float]:
        """The exposure is only waited out. The meter measures between the query and its reply."""
        return self._busy

    def _values(self, line: str) -> np.ndarray:
        settings = self.settings
        reply = parse_reply(line)
        if reply is None:
            raise ValueError("is not a number.")
        values, unit = reply
        if settings.column is not None:
            values = values[settings.column : settings.column + settings.channels]
        if len(values) != settings.channels:
            raise ValueError(f"gives {len(values)} values, not {settings.channels}; see channels and column.")
        # A meter that changes range may go from uW to mW. An overload need not carry a unit.
        if np.isfinite(values).all():
            if self._unit is None:
                self._unit = unit
            if unit != self._unit:
                raise ValueError(f"is not in {self._unit!r} like the others; fix the meter's range.")
        limit = settings.overload or np.inf
        return np.where(np.abs(values) >= limit, np.inf, values)
