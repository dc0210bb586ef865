"""What meters that answer in lines of text share: a link, and questions asked a bounded number of times."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from ...masks import InstrumentError
from ...masks.errors import log
from ..core.bucket import Bucket, BucketSettings
from ..core.instrument import Address
from ..core.serial_link import SilenceError
from .links import SHORT_QUIET, Link, PortLink, VisaLink
from .replies import parse_reply

T = TypeVar("T")

BITS_PER_CHARACTER = 10
"""At 8N1: a start bit, eight data bits and a stop bit."""
QUOTED_CHARACTERS = 60
"""How much of a bad reply a message shows. A choice."""
MAX_QUEUED_ERRORS = 32
"""Guards against a meter whose error queue never empties."""
QUERY_ERRORS = (-410, -420)
"""SCPI's codes for a query that was interrupted or not answered. A retry has already dealt with those."""
COMMANDS_KEPT = 256
"""How many commands back an echo is known for one. A choice."""
BUS_RATE = 10_000
"""Characters a second over VISA, for time-outs and estimates of duration. A cautious choice for GPIB."""


class MeterSettings(BucketSettings):
    timeout: float = Field(default=2.0, gt=0, le=3600)
    """Seconds to wait for a reply."""
    retries: int = Field(default=2, ge=0, le=100)
    """How often a lost or garbled reply is asked for again."""

    def wire_time(self, characters: int) -> float:
        """The seconds that this many characters take, where that is known."""
        return 0.0

    def _require_offered(self, key: str, choices: Sequence[float]) -> None:
        """For validators: refuse a key whose value is not one of the instrument's steps."""
        if getattr(self, key) not in choices:
            listed = ", ".join(f"{choice:g}" for choice in choices)
            raise ValueError(f"{key} must be one of {listed}.")


class WireSettings(MeterSettings):
    baud: int = Field(default=9600, gt=0, le=10**8)
    """Bits a second; always 8N1."""

    def wire_time(self, characters: int) -> float:
        """The seconds that this many characters take, with their start and stop bits."""
        return BITS_PER_CHARACTER * characters / self.baud


class PortSettings(WireSettings):
    port: Address = Field(examples=["/dev/ttyUSB0", "/dev/ttyUSB1"])
    """The serial port, such as "/dev/ttyUSB0" or "COM3"."""


class PortOrBusSettings(WireSettings):
    """For an instrument that has both RS-232 and GPIB."""

    port: Address | None = Field(default=None, examples=["/dev/ttyUSB0", "/dev/ttyUSB1"])
    """The serial port, such as "/dev/ttyUSB0" or "COM3". Give this or `resource`."""
    resource: Address | None = None
    """The VISA address of its GPIB connector, such as "GPIB0::8::INSTR", in place of `port`."""
    library: str = ""
    """The VISA library for `resource`: a path, or "@py" for pyvisa-py. By default pyvisa chooses."""

    @model_validator(mode="after")
    def _one_route(self) -> Self:
        if self.port is None and self.resource is None:
            raise ValueError(
                'port is missing. Give a serial port such as "COM3", or a resource such as "GPIB0::8::INSTR".'
            )
        if self.port is not None and self.resource is not None:
            raise ValueError("port and resource are both given. Keep port for RS-232, or resource for GPIB.")
        if self.resource and self.resource.upper().startswith(("ASRL", "COM")):
            raise ValueError(f"resource {self.resource!r} is a serial line. Give it as port, with its baud.")
        return self

    def wire_time(self, characters: int) -> float:
        if self.resource is not None:
            return characters / BUS_RATE
        return super().wire_time(characters)


MeterSettingsT = TypeVar("MeterSettingsT", bound=MeterSettings)


class Meter(Bucket[MeterSettingsT]):
    """A bucket at the far end of a `Link`, which its `_open` makes."""

    _link: Link
    _sent: deque[str]
    """The latest commands, which some meters echo."""
    _owed_within = 0.0
    """The seconds within which the reply to an earlier query may still come, or 0 if none is owed."""
    _busy = (0.0, 0.0)
    """When the meter had the whole of the last query, and when it began its reply, on the clock."""

    @property
    def _ending(self) -> str:
        """What ends a command."""
        if isinstance(self._link, VisaLink):
            return "\n"
        return "\r"

    def _attach(self, link: Link) -> None:
        self._link = link
        self._sent = deque(maxlen=COMMANDS_KEPT)
        self._owed_within = 0.0

    def _open_port(self, settings: PortSettings) -> None:
        self._attach(PortLink(settings.port, settings.baud, self.wait))

    def _open_resource(self, resource: str, library: str, ending: str = "\n") -> None:
        self._attach(VisaLink(self.backend, resource, library, self.settings.timeout, ending))
        self._link.discard(quiet=SHORT_QUIET)

    def _open_port_or_bus(self, settings: PortOrBusSettings, *, rtscts: bool = False) -> None:
        if settings.port is not None:
            self._attach(PortLink(settings.port, settings.baud, self.wait, rtscts=rtscts))
        elif settings.resource is not None:
            self._open_resource(settings.resource, settings.library)

    def _close(self) -> None:
        if hasattr(self, "_link"):
            self._link.close()

    def _send(self, *commands: str) -> None:
        for command in commands:
            self._sent.append(command.strip())
            self._link.write((command + self._ending).encode("ascii"))

    def _read_reply(self, timeout: float) -> str:
        """The next line that is not the echo of a command."""
        for _ in range(COMMANDS_KEPT):
            line = self._link.read_line(timeout)
            # A number may be a reading, even if it was also a command.
            if line not in self._sent or parse_reply(line) is not None:
                return line
        raise SilenceError(f"port {self._link.port} sends nothing but echoes.")

    def _resynchronise(self) -> None:
        """See that nothing sent so far can be taken for the next query's reply."""
        if self._owed_within:
            self._link.catch_up(self._owed_within)
            self._owed_within = 0.0
        for line in self._link.waiting():
            if parse_reply(line) is not None:
                log.warning(
                    "%s: the meter sent %r unasked. It was dropped, but the reading before it is in doubt.",
                    self.name,
                    line[:QUOTED_CHARACTERS],
                )

    def _ask(self, query: str, parse: Callable[[str], T], takes: float = 0.0, *, reading: bool = False) -> T:
        """Send `query` and parse its reply, which is due in `takes` seconds.

        `parse` raises ValueError for a garbled line, with the end of a sentence that begins "the reply".
        `reading` marks the query that each step repeats, whose usual delay shows up a line that is early.
        """
        settings = self.settings
        first_sent = None
        problem = ""
        for attempt in range(settings.retries + 1):
            self.wait(0)
            if attempt:
                log.warning("%s: %s Asking again.", self.name, problem)
            line = ""
            try:
                self._resynchronise()
                self._owed_within = settings.timeout + takes
                sent = time.monotonic()
                first_sent = first_sent or sent
                heard = self.clock.now() + settings.wire_time(len(query + self._ending))
                self._send(query)
                line = self._read_reply(settings.timeout + takes)
                self._busy = (heard, max(heard, self.clock.now() - settings.wire_time(len(line) + 1)))
                answer = parse(line)
                delay = time.monotonic() - sent
                _refuse_rivals(line, self._link.following(delay if reading else None))
            except SilenceError as error:
                problem = str(error)
            except ValueError as error:
                problem = f"the reply {line[:QUOTED_CHARACTERS]!r} on port {self._link.port} {error}"
            else:
                if attempt:
                    # This may have been the late answer to the first query, and the next may take as long.
                    self._owed_within += time.monotonic() - first_sent
                else:
                    self._owed_within = 0.0
                return answer
        raise InstrumentError(f"{problem} It was asked {settings.retries + 1} times.")

    def _light_window(self, began: float, exposure: float) -> tuple[float, float]:
        heard, _ = self._busy
        return heard, heard + exposure

    def _ask_numbers(self, query: str, count: int, takes: float = 0.0) -> np.ndarray:
        return self._ask(query, lambda line: numbers(line, count), takes)

    def _ask_number(self, query: str) -> float:
        return float(self._ask_numbers(query, 1)[0])

    def _identify(self, *models: str, advice: str) -> str:
        """The answer to *IDN?, which must hold one of `models` in any letter case."""

        def known(line: str) -> str:
            is_model = any(model.lower() in line.lower() for model in models)
            if not is_model or parse_reply(line) is not None:
                raise ValueError("is from something else.")
            return line

        try:
            self._link.identity = self._ask("*IDN?", known)
        except InstrumentError as error:
            raise InstrumentError(
                f"no {models[0] or 'meter'} was found: {error} {advice}\n{self._link.alternatives()}"
            ) from error
        return self._link.identity

    def _check_errors(self, query: str = "SYST:ERR?") -> None:
        """Empty a SCPI error queue, and raise what was in it."""

        def entry(line: str) -> tuple[float, str]:
            # An entry reads -113,"Undefined header". Code 0 says that the queue is empty.
            code = line.partition(",")[0]
            return numbers(code, 1)[0], line

        # Asking again would lose an entry, so any spare line is dropped first.
        self._resynchronise()
        self._link.following(None)
        errors: list[str] = []
        for _ in range(MAX_QUEUED_ERRORS):
            code, error = self._ask(query, entry)
            if code == 0:
                break
            if code not in QUERY_ERRORS:
                errors.append(error)
        if errors:
            raise InstrumentError(f"the meter on port {self._link.port} reports {'; '.join(errors)}.")


def _refuse_rivals(line: str, following: list[str]) -> None:
    """Nothing says which of two numbers answers the query. A prompt or a repeat leaves no doubt."""
    for other in following:
        if other != line and parse_reply(other) is not None:
            raise ValueError(f"is followed by another, {other[:QUOTED_CHARACTERS]!r}.")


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
