"""What meters that answer in lines of text share: a link, and questions asked a bounded number of times."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
from pydantic import Field

from ...masks import InstrumentError
from ...masks.errors import log
from ..core.bucket import Bucket, BucketSettings
from ..core.instrument import Address
from ..core.serial_link import SerialLink, SilenceError, ports_present
from .replies import parse_reply

T = TypeVar("T")

BITS_PER_CHARACTER = 10
"""At 8N1: a start bit, eight data bits and a stop bit."""
QUOTED_CHARACTERS = 60
"""How much of a bad reply a message shows. A choice."""
MAX_QUEUED_ERRORS = 32
"""Guards against a meter whose error queue never empties."""


class Link(Protocol):
    """What a meter needs of its connection; `SerialLink` documents it."""

    port: str

    def write(self, data: bytes) -> None: ...
    def read_line(self, timeout: float) -> str: ...
    def discard(self, quiet: float = 0.0) -> None: ...
    def close(self) -> None: ...


class MeterSettings(BucketSettings):
    timeout: float = Field(default=2.0, gt=0, le=3600)
    """Seconds to wait for a reply."""
    retries: int = Field(default=2, ge=0, le=100)
    """How often a lost or garbled reply is asked for again."""

    def _require_offered(self, key: str, choices: Sequence[float]) -> None:
        """For validators: refuse a key whose value is not one of the instrument's steps."""
        if getattr(self, key) not in choices:
            listed = ", ".join(f"{choice:g}" for choice in choices)
            raise ValueError(f"{key} must be one of {listed}.")


class PortSettings(MeterSettings):
    port: Address = Field(examples=["/dev/ttyUSB0", "/dev/ttyUSB1"])
    """The serial port, such as "/dev/ttyUSB0" or "COM3"."""
    baud: int = Field(default=9600, gt=0, le=10**8)
    """Bits a second; always 8N1."""

    def wire_time(self, characters: int) -> float:
        """The seconds that this many characters take, with their start and stop bits."""
        return BITS_PER_CHARACTER * characters / self.baud


MeterSettingsT = TypeVar("MeterSettingsT", bound=MeterSettings)


class Meter(Bucket[MeterSettingsT]):
    """A bucket at the far end of a `Link`, which its `_open` makes."""

    _link: Link
    _reply_owed = False
    """Whether the reply to an earlier query may still come."""

    @property
    def _ending(self) -> str:
        """What ends a command."""
        return "\r"

    def _open_port(self, settings: PortSettings, *, rtscts: bool = False) -> None:
        self._link = SerialLink(settings.port, settings.baud, self.wait, rtscts=rtscts)
        self._reply_owed = False

    def _close(self) -> None:
        if hasattr(self, "_link"):
            self._link.close()

    def _send(self, *commands: str) -> None:
        for command in commands:
            self._link.write((command + self._ending).encode("ascii"))

    def _resynchronise(self) -> None:
        # The reply to an interrupted query must not be taken for the next one's.
        if self._reply_owed:
            self._link.discard(quiet=self.settings.timeout)
        else:
            self._link.discard()
        self._reply_owed = False

    def _disarm(self) -> None:
        self._resynchronise()

    def _ask(self, query: str, parse: Callable[[str], T], takes: float = 0.0) -> T:
        """Send `query` and parse its reply, which is due in `takes` seconds.

        `parse` raises ValueError for a garbled line, with the end of a sentence that begins "the reply".
        """
        settings = self.settings
        problem = ""
        for attempt in range(settings.retries + 1):
            if attempt:
                log.warning("%s: %s Asking again.", self.name, problem)
            self._resynchronise()
            self._reply_owed = True
            line = ""
            self._send(query)
            try:
                line = self._link.read_line(settings.timeout + takes)
                answer = parse(line)
            except SilenceError as error:
                problem = str(error)
            except ValueError as error:
                problem = f"the reply {line[:QUOTED_CHARACTERS]!r} on port {self._link.port} {error}"
            else:
                # After a retry, this line may have been the late answer to the query before.
                self._reply_owed = attempt > 0
                return answer
        self._reply_owed = False
        raise InstrumentError(f"{problem} It was asked {settings.retries + 1} times.")

    def _ask_numbers(self, query: str, count: int, takes: float = 0.0) -> np.ndarray:
        return self._ask(query, lambda line: numbers(line, count), takes)

    def _ask_number(self, query: str) -> float:
        return float(self._ask_numbers(query, 1)[0])

    def _identify(self, *models: str, advice: str) -> str:
        """The answer to *IDN?, which must hold one of `models` in any letter case."""

        def known(line: str) -> str:
            if not any(model.lower() in line.lower() for model in models):
                raise ValueError("is from something else.")
            return line

        try:
            return self._ask("*IDN?", known)
        except InstrumentError as error:
            raise InstrumentError(
                f"no {models[0] or 'meter'} was found: {error} {advice}\n{self._alternatives()}"
            ) from error

    def _alternatives(self) -> str:
        """A sentence on where else the meter might be."""
        return ports_present()

    def _check_errors(self, query: str = "SYST:ERR?") -> None:
        """Empty a SCPI error queue, and raise what was in it."""

        def entry(line: str) -> str:
            # An entry reads -113,"Undefined header". Code 0 says that the queue is empty.
            code = line.partition(",")[0]
            if numbers(code, 1)[0] == 0:
                return ""
            return line

        errors: list[str] = []
        while len(errors) < MAX_QUEUED_ERRORS:
            error = self._ask(query, entry)
            if not error:
                break
            errors.append(error)
        if errors:
            raise InstrumentError(f"the meter on port {self._link.port} reports {'; '.join(errors)}.")


def numbers(line: str, count: int) -> np.ndarray:
    """The `count` values in a reply, for `Meter._ask`.

    >>> numbers("1,2,", 2).tolist()
    [1.0, 2.0]
    """
    reply = parse_reply(line)
    if reply is None:
        raise ValueError("is not a number.")
    values, _ = reply
    if len(values) != count:
        raise ValueError(f"gives {len(values)} values, not {count}.")
    return values
