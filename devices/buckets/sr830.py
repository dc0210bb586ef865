"""The Stanford Research SR830 lock-in amplifier, over RS-232 or GPIB."""

import math
from contextlib import suppress
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import gammainccinv

from ...masks import InputError, InstrumentError, Scan, TriggerError
from ..core.serial_link import SilenceError
from .meter import Meter, PortOrBusSettings, numbers

# From the SR830's manual. In the three lists, a value's place is the code that selects it.
SENSITIVITIES = tuple(float(f"{digit}e{power}") for power in range(-9, 0) for digit in (2, 5, 10))
TIME_CONSTANTS = tuple(float(f"{digit}e{power}") for power in range(-5, 5) for digit in (1, 3))
SLOPES = (6, 12, 18, 24)
SLOPE_PER_STAGE = 6
"""The dB an octave of one RC stage."""
BUFFER_POINTS = 16383
POINT_BYTES = 15
"""The length of a point in the reply to TRCA?, such as "-1.234567e-009,"."""
LATENCY = 0.002
"""Seconds within which a trigger is sampled. An exposure this long also keeps triggers under 512 Hz."""
DISPLAY_CODES = {"X": 0, "R": 1}
"""For DDEF."""
OUTPUT_CODES = {"X": 1, "R": 3}
"""For OUTP? and OEXP."""
RS232 = 0
GPIB = 1
"""For OUTX, which says where replies go."""

# Bits of the reply to LIAS?. Each stays set until the byte is read or cleared.
INPUT_OVERLOAD = 1
FILTER_OVERLOAD = 2
OUTPUT_OVERLOAD = 4
UNLOCKED = 8

COMMAND_ERRORS = 0b110101
"""Bits of the reply to *ESR?: input overflow (0), output overflow (2), refused (4) and unknown (5)."""

ROUTE_TIMEOUT = 0.3
"""Seconds of silence after OUTX? which show that replies go to the other interface. A choice."""

PAGE = 64
"""Points asked for at once, so that a pause or a garbled reply costs about a second at 9600 baud."""

# Rough counts of the characters that `Sr830` exchanges, for estimates of duration.
STEP_BYTES = 35
BLOCK_BYTES = 70
PAGE_QUERY_BYTES = 16


def flagged(values: np.ndarray, status: int, limit: float) -> np.ndarray:
    """Readings in volts, marked by the LIAS? byte that covers them all.

    The byte does not say when a fault came. Only an output overload can be traced to its readings.

    >>> flagged(np.array([0.5, 1.09]), OUTPUT_OVERLOAD, 1.0).tolist()
    [0.5, inf]
    """
    over = np.abs(values) >= limit
    if status & (INPUT_OVERLOAD | FILTER_OVERLOAD):
        over[:] = True
    if status & OUTPUT_OVERLOAD and not over.any():
        over[:] = True
    if status & UNLOCKED:
        values = np.full_like(values, np.nan, dtype=float)
    return np.where(over, np.inf, values)


def _whole(line: str) -> int:
    if not (line.isascii() and line.isdigit()):
        raise ValueError("is not a whole number.")
    return int(line)


class Sr830Settings(PortOrBusSettings):
    rtscts: bool = False
    """Use the RTS and CTS lines for flow control."""
    output: Literal["X", "R"] = "X"
    """What is read. X is linear in the light but needs the phase set; R is biased by noise near zero."""
    sensitivity: float = 1.0
    """Full scale in volts: 2e-9 to 1, in steps of 1, 2, 5."""
    time_constant: float = 0.001
    """The output filter's time constant in seconds: 1e-5 to 3e4, in steps of 1, 3."""
    slope: int = 12
    """The filter's slope: 6, 12, 18 or 24 dB an octave."""
    residue: float = Field(default=0.001, gt=0, lt=1)
    """The share of the pattern before that may be left in a reading. It sets the wait for the filter."""
    triggered: bool = False
    """Whether the modulator's trigger is wired to TRIG IN, which allows fly scans."""

    @model_validator(mode="after")
    def _offered(self) -> Self:
        self._require_offered("sensitivity", SENSITIVITIES)
        self._require_offered("time_constant", TIME_CONSTANTS)
        self._require_offered("slope", SLOPES)
        return self

    @property
    def unit(self) -> str:
        return "V"

    @property
    def full_scale(self) -> float:
        return self.sensitivity

    @property
    def can_fly(self) -> bool:
        return self.triggered

    @property
    def settling_time(self) -> float:
        """The seconds after which the filter's equal RC stages hold only `residue` of a step.

        Solves Q(stages, t / time_constant) = residue, where Q is the regularised upper gamma function.
        """
        stages = self.slope // SLOPE_PER_STAGE
        return float(gammainccinv(stages, self.residue)) * self.time_constant

    def check_settle(self, settle: float) -> None:
        if settle < self.settling_time:
            raise InputError(
                f"the lock-in's filter takes {self.settling_time:.3g} s to settle, so patterns would mix. "
                "Raise the modulator's settle above that, or shorten time_constant."
            )

    def check(self, scan: Scan, fly: bool) -> None:
        if fly and scan.exposure < LATENCY:
            raise InputError(
                f"the SR830 samples up to {LATENCY} s after a trigger. Use an exposure at least that long."
            )

    def max_block(self, scan: Scan) -> int:
        # Room for one more point is what shows an extra trigger.
        return BUFFER_POINTS - 1

    def read_time(self, exposure: float) -> float:
        return max(exposure, self.settling_time) + self.wire_time(STEP_BYTES)

    def transfer_time(self, scan: Scan, count: int) -> float:
        pages = math.ceil(count / PAGE)
        return LATENCY + self.wire_time(BLOCK_BYTES + PAGE_QUERY_BYTES * pages + POINT_BYTES * count)


class Sr830(Meter[Sr830Settings]):
    """Reads X or R in volts, once the exposure time has passed and the filter has settled.

    >>> round(Sr830(port="COM3", time_constant=0.1, slope=24, residue=0.01).settings.settling_time, 2)
    1.0
    """

    Settings = Sr830Settings
    emulator = "huffghost.devices.emulators.buckets.sr830:connect"
    _armed = False
    _route_before: int | None = None
    """Where replies went before the driver turned them to itself."""

    def _open(self) -> str:
        settings = self.settings
        self._open_port_or_bus(settings, rtscts=settings.rtscts)
        if settings.resource is None:
            self._take_replies(RS232, GPIB)
            advice = "Check the baud rate and parity on its Setup panel."
        else:
            self._take_replies(GPIB, RS232)
            advice = "Check the address on its Setup panel."
        identity = self._identify("SR830", advice=advice)
        commands = {
            "sensitivity": ("SENS", SENSITIVITIES.index(settings.sensitivity)),
            "slope": ("OFSL", SLOPES.index(settings.slope)),
            "time_constant": ("OFLT", TIME_CONSTANTS.index(settings.time_constant)),
        }
        self._send("*CLS")
        for command, code in commands.values():
            self._send(f"{command} {code}")
        # The buffer stores the display, so the display must carry no ratio, offset or expansion.
        self._send(f"DDEF 1,{DISPLAY_CODES[settings.output]},0")
        self._send(f"OEXP {OUTPUT_CODES[settings.output]},0,0")
        self._check_accepted()
        # The lock-in changes a value that it cannot keep, and reports no error.
        for key, (command, code) in commands.items():
            if self._ask(f"{command}?", _whole) != code:
                raise InstrumentError(
                    f"the lock-in does not keep {key} = {getattr(settings, key):g} with its present "
                    "reserve, slope and reference frequency. Change one of them."
                )
        return identity

    def _take_replies(self, ours: int, other: int) -> None:
        """Turn replies to our interface. They go to only one, so silence says that it was the other."""
        self._send("OUTX?")
        try:
            self._read_reply(min(ROUTE_TIMEOUT, self.settings.timeout))
        except SilenceError:
            self._route_before = other
        self._send(f"OUTX {ours}")

    def _close(self) -> None:
        route = self._route_before
        self._route_before = None
        if route is not None:
            with suppress(InstrumentError):
                self._send(f"OUTX {route}")
                # Closing a port may drop what it has not yet sent.
                self.wait(self.settings.wire_time(len("OUTX 0\r")))
        super()._close()

    def _check_accepted(self) -> None:
        status = self._ask("*ESR?", _whole) & COMMAND_ERRORS
        if status:
            raise InstrumentError(f"the lock-in refused a command (*ESR? gives {status}).")

    def _measure(self, exposure: float) -> np.ndarray:
        settings = self.settings

        def reading(line: str) -> np.ndarray:
            values = numbers(line, 1)
            # Each of the two queries gets a line of its own, so a shifted reply fails to parse.
            status = _whole(self._link.read_line(settings.timeout))
            return flagged(values, status, settings.sensitivity)

        self._send("*CLS")
        self.wait(max(exposure, settings.settling_time))
        return self._ask(f"OUTP? {OUTPUT_CODES[settings.output]};LIAS?", reading)

    def _light_window(self, began: float, exposure: float) -> tuple[float, float]:
        """The even window with the mean, n tau, and the variance, n tau², of the delay in n RC stages."""
        settings = self.settings
        stages = settings.slope // SLOPE_PER_STAGE
        heard, _ = self._busy
        middle = heard - stages * settings.time_constant
        half = math.sqrt(3 * stages) * settings.time_constant
        return middle - half, middle + half

    def _arm(self, count: int, scan: Scan) -> None:
        self._armed = True
        self._send(
            "*CLS",
            "SRAT 14",  # One point for each trigger.
            "SEND 0",  # Stop when the buffer is full.
            "TSTR 0",  # STRT starts the storing, and a trigger does not.
            "REST",  # Empty the buffer.
            "STRT",
        )
        self._check_accepted()

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        self.wait(LATENCY)
        self._disarm()
        stored = self._ask("SPTS?", _whole)
        if stored != count:
            raise TriggerError(f"{stored} points were stored for {count} patterns. Check the TRIG IN cable.")
        status = self._ask("LIAS?", _whole)
        if self._owed_within:
            # Reading the byte clears it, so the answer to a retry proves nothing.
            raise TriggerError("the block's overload status was lost on the wire.")
        pages = []
        for start in range(0, count, PAGE):
            size = min(PAGE, count - start)
            takes = self.settings.wire_time(POINT_BYTES * size)
            pages.append(self._ask_numbers(f"TRCA? 1,{start},{size}", size, takes))
        return flagged(np.concatenate(pages), status, self.settings.sensitivity)

    def _disarm(self) -> None:
        if self._armed:
            self._send("PAUS")
            self._armed = False
