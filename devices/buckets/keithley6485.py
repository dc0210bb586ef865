"""The Keithley 6485 and 6487 picoammeters, over RS-232 or GPIB."""

from contextlib import suppress
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, InstrumentError, Scan, TriggerError
from ...masks.settings import Seconds
from .meter import Meter, PortOrBusSettings, numbers

# From the manuals of the 6485 and 6487. Where they differ, the lower limit is taken.
RANGES = (2e-9, 2e-8, 2e-7, 2e-6, 2e-5, 2e-4, 2e-3, 2e-2)
OVER_RANGE = 1.05
"""Each range reads up to 105 %."""
BAUDS = (300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600)
MAINS_FREQUENCIES = (50, 60)
FEWEST_CYCLES = 0.01
LONGEST_INTEGRATION = 0.1
"""Seconds: 5 cycles at 50 Hz, or 6 at 60 Hz."""
MAX_TRIGGERS = 2048
READING_BYTES = 14
"""The length of a reading and its separator, such as "+1.040564E-06,"."""
CANCEL = b"\x03"
"""On RS-232, ends the operation in hand and any output."""
STOP_STORING = "TRAC:FEED:CONT NEV"
"""Goes before other settings: the 2400 family refuses some with error 800 while storage is on."""

ARMING_TIME = 0.1
"""Seconds allowed for INIT. An armed meter answers nothing, so it cannot be asked whether it is ready."""
BLOCK_BYTES = 200
"""Roughly the characters that arm and end a block, for estimates of duration."""


class KeithleySettings(PortOrBusSettings):
    current_range: float = 2e-6
    """The fixed range in amperes: 2e-9 to 2e-2, in decades."""
    mains: int = 50
    """The mains frequency, 50 or 60 Hz. Exposures of whole cycles reject hum."""
    invert: bool = False
    """Change the sign of readings, for a photodiode whose current is negative."""
    trigger_line: int | None = Field(default=None, ge=1, le=6)
    """The Trigger Link line that the modulator drives. Setting it allows fly scans."""
    dead_time: Seconds = 0.002
    """Seconds of each exposure in a fly scan that the meter gets to store its reading."""

    @model_validator(mode="after")
    def _offered(self) -> Self:
        self._require_offered("current_range", RANGES)
        self._require_offered("baud", BAUDS)
        self._require_offered("mains", MAINS_FREQUENCIES)
        return self

    @property
    def unit(self) -> str:
        return "A"

    @property
    def full_scale(self) -> float:
        return OVER_RANGE * self.current_range

    @property
    def can_fly(self) -> bool:
        return self.trigger_line is not None

    def cycles(self, exposure: float, fly: bool) -> float:
        """The mains cycles to integrate for."""
        spare = 0.0
        where = ""
        if fly:
            spare = self.dead_time
            where = " in a fly scan"
        # Rounding keeps floating-point error from refusing an exposure that is just at a limit.
        cycles = round((exposure - spare) * self.mains, 9)
        if not FEWEST_CYCLES <= cycles <= LONGEST_INTEGRATION * self.mains:
            shortest = FEWEST_CYCLES / self.mains + spare
            longest = LONGEST_INTEGRATION + spare
            raise InputError(
                f"the Keithley cannot take an exposure of {exposure:g} s{where}. "
                f"Use {shortest:.4g} to {longest:g} s, and repeats for more."
            )
        return cycles

    def check(self, scan: Scan, fly: bool) -> None:
        self.cycles(scan.exposure, fly)

    def max_block(self, scan: Scan) -> int:
        # `_arm` asks for one trigger more than the block has.
        return MAX_TRIGGERS - 1

    def read_time(self, exposure: float) -> float:
        return exposure + self.dead_time + self.wire_time(len("READ?\r") + READING_BYTES)

    def transfer_time(self, scan: Scan, count: int) -> float:
        return ARMING_TIME + scan.exposure + self.wire_time(BLOCK_BYTES + READING_BYTES * count)


class Keithley6485(Meter[KeithleySettings]):
    """Integrates the current for the exposure time, on a fixed range. Readings are in amperes.

    >>> Keithley6485(port="COM3", current_range=2e-9).full_scale
    2.1e-09
    """

    Settings = KeithleySettings
    emulator = "huffghost.devices.emulators.buckets.keithley6485:connect"
    _stepping: float | None = None
    """The exposure that the meter is set to take single readings of."""
    _armed = False
    _found = False
    """Whether the port leads to a Keithley. Nothing else is sent the closing commands."""

    def _open(self) -> str:
        settings = self.settings
        self._stepping = None
        self._armed = False
        self._open_port_or_bus(settings)
        # A program that crashed may have left the meter waiting for triggers.
        self._cancel_operation()
        advice = "Select RS-232 on its front panel, and check the baud rate."
        if settings.resource is not None:
            advice = "Select GPIB and the SCPI language on its front panel, and check the address."
        identity = self._identify("MODEL 6485", "MODEL 6487", advice=advice)
        self._found = True
        self._send(
            "*RST",
            "*CLS",
            "FORM:ELEM READ",  # The reading alone, with no unit, time or status.
            "SYST:ZCOR OFF",  # Drop any stored zero.
            "SYST:AZER OFF",  # Autozero makes a reading about three times as long.
            "CURR:RANG:AUTO OFF",
            f"CURR:RANG {settings.current_range:g}",
            "TRIG:DEL 0",
            "SYST:ZCH OFF",  # *RST turns zero check on, which shorts the input.
        )
        self._check_errors()
        mains = self._ask_number("SYST:LFR?")
        if mains != settings.mains:
            raise InstrumentError(f"the meter is set for {mains:g} Hz mains. Set mains = {mains:g}.")
        if self._ask_number("SYST:ZCH?"):
            raise InstrumentError("zero check stays on, so the input is shorted. Turn it off on the panel.")
        return identity

    def _cancel_operation(self) -> None:
        if self.settings.resource is None:
            self._link.write(CANCEL)
        else:
            # This is GPIB's device clear.
            self._link.discard()

    def _close(self) -> None:
        if self._found:
            with suppress(InstrumentError):
                # Zero check protects the input while it is rewired.
                self._send("ABOR", "SYST:ZCH ON")
        self._found = False
        super()._close()

    def _signed(self, values: np.ndarray) -> np.ndarray:
        if not self.settings.invert:
            return values
        # An overload stays plus infinity.
        return np.where(np.isfinite(values), -values, values)

    def _measure(self, exposure: float) -> np.ndarray:
        if exposure != self._stepping:
            cycles = self.settings.cycles(exposure, fly=False)
            # If the commands fail part way, the next reading sends them again.
            self._stepping = None
            self._send(STOP_STORING, f"CURR:NPLC {cycles:g}", "TRIG:SOUR IMM", "TRIG:COUN 1")
            self._check_errors()
            self._stepping = exposure
        return self._signed(self._ask("READ?", lambda line: numbers(line, 1), exposure, reading=True))

    def _arm(self, count: int, scan: Scan) -> None:
        settings = self.settings
        self._stepping = None
        self._disarm()
        cycles = settings.cycles(scan.exposure, fly=True)
        # Room for one more reading is what shows an extra trigger.
        room = count + 1
        self._send(
            STOP_STORING,  # A block never fills the buffer, so it leaves storage on.
            f"CURR:NPLC {cycles:g}",
            "TRIG:SOUR TLIN",  # Triggers come over Trigger Link.
            f"TRIG:ASYN:ILIN {settings.trigger_line}",
            f"TRIG:COUN {room}",
            "TRAC:CLE",
            f"TRAC:POIN {room}",
            "TRAC:FEED SENS",  # Store raw readings.
            "TRAC:FEED:CONT NEXT",  # Store until the buffer is full.
        )
        self._check_errors()
        self._armed = True
        self._send("INIT")
        self.wait(ARMING_TIME + settings.wire_time(len("INIT\r")))

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        self.wait(scan.exposure)
        self._disarm()
        stored = self._ask_number("TRAC:POIN:ACT?")
        if stored != count:
            raise TriggerError(
                f"{stored:g} readings were stored for {count} patterns. Check the cable to Trigger Link "
                f"line {self.settings.trigger_line}, or raise dead_time."
            )
        # The manual's figures show a space after each comma.
        takes = self.settings.wire_time((READING_BYTES + 1) * count)
        return self._signed(self._ask_numbers("TRAC:DATA?", count, takes))

    def _disarm(self) -> None:
        if self._owed_within:
            # The rest of a buffer can take half a minute to arrive.
            self._cancel_operation()
            self._owed_within = self.settings.timeout
        if self._armed:
            self._send("ABOR")
            self._armed = False
