"""The Keithley 6485 and 6487 picoammeters, over RS-232."""

from contextlib import suppress
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, InstrumentError, Scan, TriggerError
from ...masks.settings import Seconds
from .meter import Meter, PortSettings

RANGES = (2e-9, 2e-8, 2e-7, 2e-6, 2e-5, 2e-4, 2e-3, 2e-2)
BAUDS = (300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600)
MAX_TRIGGERS = 2048
READING_BYTES = 14
ARMING_TIME = 0.1
"""Seconds allowed for INIT. An armed meter answers nothing, so it cannot be asked whether it is ready."""
CANCEL = b"\x03"


class KeithleySettings(PortSettings):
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
        self._require_offered(current_range=RANGES, baud=BAUDS, mains=(50, 60))
        return self

    @property
    def unit(self) -> str:
        return "A"

    @property
    def full_scale(self) -> float:
        return 1.05 * self.current_range

    @property
    def can_fly(self) -> bool:
        return self.trigger_line is not None

    def cycles(self, exposure: float, fly: bool) -> float:
        """The mains cycles to integrate for."""
        spare = self.dead_time if fly else 0.0
        cycles = round((exposure - spare) * self.mains, 9)
        if not 0.01 <= cycles <= self.mains / 10:
            raise InputError(
                f"the Keithley cannot take an exposure of {exposure:g} s{' in a fly scan' * fly}. "
                f"Use {0.01 / self.mains + spare:.4g} to {0.1 + spare:g} s, and repeats for more."
            )
        return cycles

    def check(self, scan: Scan, fly: bool) -> None:
        self.cycles(scan.exposure, fly)

    def max_block(self, scan: Scan) -> int:
        return MAX_TRIGGERS - 1

    def read_time(self, exposure: float) -> float:
        return exposure + self.dead_time + self.wire_time(6 + READING_BYTES)

    def transfer_time(self, scan: Scan, count: int) -> float:
        return ARMING_TIME + scan.exposure + self.wire_time(200 + READING_BYTES * count)


class Keithley6485(Meter):
    """Integrates the current for the exposure time, on a fixed range. Readings are in amperes.

    >>> Keithley6485(port="COM3", current_range=2e-9).full_scale
    2.1e-09
    """

    Settings = KeithleySettings
    emulator = "huffghost.devices.emulators.buckets.keithley6485:connect"
    _stepping: float | None = None
    """The exposure that the meter is set to take single readings of."""
    _armed = _found = False

    def _open(self) -> str:
        settings, self._stepping, self._armed = self.settings, None, False
        self._open_port()
        # A program that crashed may have left the meter waiting for triggers.
        self._link.write(CANCEL)
        identity = self._identify(
            "MODEL 6485", "MODEL 6487", advice="Select RS-232 on its front panel, and check the baud rate."
        )
        self._found = True
        self._send("*RST", "*CLS", "FORM:ELEM READ", "SYST:ZCOR OFF", "SYST:AZER OFF", "CURR:RANG:AUTO OFF")
        self._send(f"CURR:RANG {settings.current_range:g}", "TRIG:DEL 0", "SYST:ZCH OFF")
        self._check_errors()
        if (mains := self._ask_number("SYST:LFR?")) != settings.mains:
            raise InstrumentError(f"the meter is set for {mains:g} Hz mains. Set mains = {mains:g}.")
        if self._ask_number("SYST:ZCH?"):
            raise InstrumentError("zero check stays on, so the input is shorted. Turn it off on the panel.")
        return identity

    def _close(self) -> None:
        if self._found:
            with suppress(InstrumentError):
                # Zero check protects the input while it is rewired.
                self._send("ABOR", "SYST:ZCH ON")
        self._found = False
        super()._close()

    def _signed(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values) & self.settings.invert, -values, values)

    def _measure(self, exposure: float) -> np.ndarray:
        if exposure != self._stepping:
            cycles, self._stepping = self.settings.cycles(exposure, fly=False), None
            self._send(f"CURR:NPLC {cycles:g}", "TRIG:SOUR IMM", "TRIG:COUN 1", "TRAC:FEED:CONT NEV")
            self._check_errors()
            self._stepping = exposure
        return self._signed(self._ask_numbers("READ?", 1, exposure))

    def _arm(self, count: int, scan: Scan) -> None:
        settings, self._stepping = self.settings, None
        self._disarm()
        self._send(f"CURR:NPLC {settings.cycles(scan.exposure, fly=True):g}", "TRIG:SOUR TLIN")
        # Room for one more reading is what shows an extra trigger.
        self._send(f"TRIG:ASYN:ILIN {settings.trigger_line}", f"TRIG:COUN {count + 1}", "TRAC:CLE")
        self._send(f"TRAC:POIN {count + 1}", "TRAC:FEED SENS", "TRAC:FEED:CONT NEXT")
        self._check_errors()
        self._armed = True
        self._send("INIT")
        self.wait(ARMING_TIME + settings.wire_time(5))

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        self.wait(scan.exposure)
        self._disarm()
        if (stored := self._ask_number("TRAC:POIN:ACT?")) != count:
            raise TriggerError(
                f"{stored:g} readings were stored for {count} patterns. Check the cable to Trigger Link "
                f"line {self.settings.trigger_line}, or raise dead_time."
            )
        takes = self.settings.wire_time((READING_BYTES + 1) * count)
        return self._signed(self._ask_numbers("TRAC:DATA?", count, takes))

    def _disarm(self) -> None:
        if self._owed:
            # The rest of a buffer can take half a minute to arrive.
            self._link.write(CANCEL)
        if self._armed:
            self._send("ABOR")
            self._armed = False
        self._resynchronise()
