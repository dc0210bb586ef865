"""A plate on two axes of a GRBL 1.1 controller."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...masks import InputError, InstrumentError
from ...masks.errors import log
from . import grbl_codec as codec
from .grbl_link import PLACE_BY_HAND, GrblLink
from .grbl_settings import GrblSettings
from .stage import StageModulator
from .stage_settings import Limits
from .sweeping.sweep import Sweep
from .sweeping.track import ReadBack

# The numbers of the controller's `$` settings. A pair is for x and y.
_IDLE_DELAY = 1
_REPORT_INCHES = 13
_SOFT_LIMITS = 20
_HOMING = 22
_HOMES_DOWNWARDS = 23  # A bit for each axis whose switch is at its low end.
_STEPS_PER_MM = (100, 101)
_MAX_RATE = (110, 111)  # In mm a minute.
_X_ACCELERATION = 120
_MAX_TRAVEL = (130, 131)
_NEEDED = {_IDLE_DELAY, _REPORT_INCHES, _SOFT_LIMITS, _HOMING, *_STEPS_PER_MM, *_MAX_RATE, *_MAX_TRAVEL}
# The idle delay that keeps the motors powered at rest.
_ALWAYS_POWERED = 255
_MM_PER_INCH = 25.4
# In mm: the last digit of a report, which has three decimals in mm and four in inches.
_LAST_DIGIT = 0.001
_LAST_DIGIT_IN_INCHES = 0.0001 * _MM_PER_INCH

# Seconds between status reports while the stage slows down. A choice.
_REPORT_INTERVAL = 0.2


class GrblStage(StageModulator[GrblSettings]):
    """Moves X and Y together over one serial link, in mm and machine coordinates.

    >>> GrblStage(port="COM3", pitch=0.5, tiles=[[-80, -50], [-40, -50]]).settings.order
    'tile'
    """

    Settings = GrblSettings
    emulator = "huffghost.devices.emulators.modulators.grbl:connect"
    # GRBL's documents allow five reports a second.
    _look_interval = 0.202
    # It notes its position as soon as it is asked, and the reply is the slow part.
    _share = 0.1
    _link: GrblLink
    _homing = False
    _shift = np.zeros(2)
    """The stage's position less the board's MPos. Only `stands_at` makes them differ."""
    _last_seen: np.ndarray | None = None
    """Where the stage last read that it was, kept between connections. NaN once that no longer holds."""

    def _connect(self) -> str:
        settings = self.settings
        self._homing = False
        self._link = GrblLink(self, on_loss=self._forget_position)
        # Most boards reboot as the port opens. One that does not is reset, to reach the same state.
        identity = self._link.welcome(settings.boot_time) or self._link.reset()
        if identity.startswith("Grbl 0."):
            raise InstrumentError(f"port {settings.port} has {identity}, but this driver needs GRBL 1.1.")
        self._stored = codec.parse_settings(self._link.command("$$"))
        if missing := _NEEDED - self._stored.keys():
            raise InstrumentError(f"{identity} on port {settings.port} lists no setting ${min(missing)}.")
        self._check_stored()
        mask = int(self._stored.get(_HOMES_DOWNWARDS, 0))
        self._homes_downwards = np.array([mask & 1, mask & 2], bool)
        # Homing that sets the origin at the switch makes a difference only to an axis that homes downwards.
        self._is_positive = self._homes_downwards.copy()
        if self._homes_downwards.any():
            self._is_positive &= codec.forces_origin(self._link.command("$I"))
        if settings.home:
            self._shift = np.zeros(2)
        elif self._last_seen is None:
            self._take_zero()
        else:
            self._check_zero_kept(self._last_seen)
        return identity

    def _forget_position(self) -> None:
        self._last_seen = np.full(2, np.nan)

    def _take_zero(self) -> None:
        """Fix what positions count from, at the first connection to a stage that is not homed."""
        machine = self._machine_position()
        if self.settings.stands_at:
            self._shift = self.settings.stands_at - machine
        elif not machine.any():
            log.warning(
                "%s: the stage is not homed, so tiles count from where it stands now. If that is not "
                "where they were measured from, give stands_at.",
                self.name,
            )
        self._last_seen = machine + self._shift

    def _check_zero_kept(self, last_seen: np.ndarray) -> None:
        """Refuse a later connection unless the board still reads the position at which it was left."""
        found = self._machine_position() + self._shift
        if not (np.abs(found - last_seen) <= self.settings.allowed_error).all():
            raise InstrumentError(
                f"GRBL on port {self.settings.port} has restarted or been cut off in mid-move, so its "
                f"position is lost. {PLACE_BY_HAND} Give that as stands_at to a new {type(self).__name__}."
            )

    def _check_stored(self) -> None:
        """Refuse a controller whose own settings cannot give the speed or the precision asked for."""
        settings = self.settings
        fastest = min(self._stored[number] for number in _MAX_RATE)
        if 60 * settings.speed > fastest:
            raise InputError(
                f"speed = {settings.speed:g} is past the {fastest / 60:g} mm/s of GRBL's $110 and $111."
            )
        steps = min(self._stored[number] for number in _STEPS_PER_MM)
        # The nearest whole step can be half a step from the target.
        if 2 * settings.allowed_error * steps < 1:
            raise InputError(
                f"{steps:g} steps a mm ($100, $101) cannot place the plate within "
                f"{settings.allowed_error:g} mm. Use finer microsteps, or a larger tolerance."
            )
        if self._stored[_IDLE_DELAY] != _ALWAYS_POWERED:
            log.warning("%s: GRBL releases its motors at rest, so the plate may slip. Set $1=255.", self.name)

    def _home(self) -> None:
        if self.settings.home:
            self._homing = True
            self._link.command("$H", self.settings.home_timeout)
            self._homing = False
            if self._homes_downwards.any():
                self._check_homed()
        self._link.command(codec.ABSOLUTE_MM)

    def _check_homed(self) -> None:
        """Refuse firmware whose homing ends at the other end of the travel than its settings imply."""
        found = self._position()
        low, high = self._travel_ends()
        is_at_low_end = found < (low + high) / 2
        if (is_at_low_end != self._homes_downwards).any():
            raise InstrumentError(
                f"homing ended at ({found[0]:g}, {found[1]:g}), which does not fit GRBL's $23 and $I, so "
                "its travel is unknown. Use home = false, with x_limits and y_limits."
            )

    def _travel_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest position of a homed stage."""
        travel = np.array([self._stored[number] for number in _MAX_TRAVEL])
        low = np.where(self._is_positive, 0, -travel) + self._shift
        return low, low + travel

    def _limits(self) -> Limits:
        # Without homing or soft limits, the machine's zero is wherever the board started.
        if not (self.settings.home or self._stored[_SOFT_LIMITS]):
            return [None, None]
        return list(zip(*self._travel_ends(), strict=True))

    def _position(self) -> np.ndarray:
        self._last_seen = self._machine_position() + self._shift
        return self._last_seen

    def _machine_position(self) -> np.ndarray:
        places = self._link.report().places
        unit = _MM_PER_INCH if self._stored[_REPORT_INCHES] else 1.0
        if "MPos" in places:
            return unit * np.array(places["MPos"])
        if self._link.offset is None:
            raise InstrumentError("GRBL reports work positions without their offset. Set $10=1.")
        return unit * np.add(places["WPos"], self._link.offset)

    @property
    def _last_digit(self) -> float:
        if self._stored[_REPORT_INCHES]:
            return _LAST_DIGIT_IN_INCHES
        return _LAST_DIGIT

    def _read_back(self, target: np.ndarray) -> np.ndarray:
        """The motors stand on a whole step, which a report gives only to its last digit."""
        reported = self._position()
        steps_per_mm = np.array([self._stored[number] for number in _STEPS_PER_MM])
        # Several fine steps give the same report. The motors were sent to the one nearest the target.
        is_fine = self._last_digit * steps_per_mm > 1
        agrees = np.abs(reported - target) <= self._last_digit
        machine = np.where(is_fine & agrees, target, reported) - self._shift
        return np.rint(machine * steps_per_mm) / steps_per_mm + self._shift

    def _travel(self, target: np.ndarray, which: np.ndarray, timeout: float) -> None:
        self._queue(target, self.settings.speed)(timeout)

    def _queue(self, target: np.ndarray, speed: float) -> Callable[[float], Any]:
        """Send a move, and return what waits for its end, given a time-out."""
        self._forget_position()
        x, y = target - self._shift
        self._link.command(codec.move(x, y, speed))
        # A move's own `ok` means only that it is queued. That of a dwell comes once the stage is at rest.
        return partial(self._link.command, "G4 P0")

    def _pace(self, speed: float) -> tuple[float, float]:
        speed, ramp_time = self.settings.pace(speed)
        if acceleration := self._stored.get(_X_ACCELERATION):
            ramp_time = speed / acceleration
        return speed, ramp_time

    def _launch(self, sweep: Sweep) -> Callable[[float], None]:
        await_end = self._queue(sweep.end, sweep.course.speed)
        sweep.launched = self.clock.now()
        return await_end

    def _look(self, sweep: Sweep) -> None:
        asked = self.clock.now()
        x, _ = self._machine_position() + self._shift
        sweep.read_backs.append(ReadBack(asked, self.clock.now(), x))

    def _resolution(self) -> float:
        step = 1 / self._stored[_STEPS_PER_MM[0]]
        return super()._resolution() + (step + self._last_digit) / 2

    def _halt(self) -> None:
        if self._link.lost:
            return
        self._link.write(codec.HOLD)
        deadline = time.monotonic() + self.settings.timeout
        # A reset before the stage is at rest would lose the position.
        while self._link.report().state not in ("Hold:0", "Idle", "Alarm"):
            if time.monotonic() > deadline:
                raise InstrumentError(f"the stage still moves {self.settings.timeout:g} s after a hold.")
            time.sleep(_REPORT_INTERVAL)
        if not self.settings.home:
            # Noted for the next connection.
            self._position()
        self._link.reset()
        self._link.command(codec.ABSOLUTE_MM)

    def _close(self) -> None:
        if hasattr(self, "_link"):
            if self._homing:
                # Only a reset stops a homing cycle.
                with suppress(InstrumentError):
                    self._link.write(codec.RESET)
            self._link.close()
