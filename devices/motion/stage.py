"""One fabricated mask on an XY stage, which steps or sweeps. Pairs are (x, y)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from ophyd.status import StatusBase

from ...masks import Block, InputError, Scan
from ...masks.errors import log
from ...masks.scans.rows import Row
from ..core.clock import Chore
from ..foreign.axis import AsyncAxis
from .stepping import SLOW_MOVE, StageSettingsT, SteppingStage, place_of
from .sweeping.course import Course
from .sweeping.sweep import Sweep
from .sweeping.sweep_log import SweepLog
from .sweeping.track import Updates
from .sweeping.velocity import Velocity
from .waiting import ophyd_faults

RESOLUTION = 0.01
"""Cells to which a read-back is trusted. A choice."""
OVERRUN = 1.0
"""Cells past the ends of a row that its outer readings may cover, since each is up to a cell long."""
LOOKS_PER_CELL = 4
"""A slow sweep needs no more read-backs than this."""
ON_TIME = 1e-5
"""Seconds too few to wait for. Times since the epoch are good to a tenth of this."""


class StageModulator(SteppingStage[StageSettingsT]):
    """Moves a plate with two ophyd or ophyd-async positioners. Keywords are the keys of `StageSettings`.

    The plate has one tile for each exposure at a position: two for the two signs. Beside its index, the
    stage reads as the (row, col) of the tile's top left cell, in cells, worked out from the read-backs.
    In `fly_scan` it sweeps each row, for which `x` needs a `velocity`, and also reads as the cells that the
    tile moved in each exposure.

    >>> from ophyd import SoftPositioner
    >>> x, y = SoftPositioner(name="x", init_pos=0), SoftPositioner(name="y", init_pos=0)
    >>> with StageModulator(x, y, pitch=0.5, tiles=[[10, 10], [20, 10]]) as stage:
    ...     stage.show(Scan((4, 4), "fibonacci:3", order="tile").patterns([1]))
    >>> x.position, y.position
    (9.5, 9.0)
    """

    _look_interval = 0.005
    """Seconds between looks at a sweeping motor. They bound the time of an update that has no timestamp."""
    _share = 0.5
    """A first guess at how far into its interval of time a read-back is taken."""

    def __init__(self, x: Any = None, y: Any = None, **keywords: Any) -> None:
        super().__init__(x, y, **keywords)
        self.sweeps = SweepLog(self, self._share)
        """What `fly_scan` and the stage tell each other of the rows."""
        self.on_sweep: list[Callable[[Callable[[np.ndarray], np.ndarray]], None]] = []
        """Called as each sweep sets off, with the function from times to the stage's positions."""
        self._flies = False
        """Whether the scan in hand is a fly scan."""
        self._crowded: Scan | None = None
        """The scan whose tiles have drawn a warning."""
        self._looking: Chore | None = None
        self._updates = Updates()
        self._await_end: Callable[[float], None] = lambda timeout: None
        self._velocity: Velocity | None = None

    # A driver with no ophyd motors supplies the next four.

    def _pace(self, speed: float) -> tuple[float, float]:
        """The speed at which the stage sweeps when asked for `speed`, and the seconds to reach it."""
        velocity = self._x_velocity()
        own = velocity.own
        # A simulated motor that moves in no time has a velocity of 0.
        if own > 0:
            speed = min(speed, own)
        ramp_time = velocity.ramp_time
        if ramp_time is None:
            ramp_time = self.settings.ramp_time(speed)
        return speed, ramp_time

    def _launch(self, sweep: Sweep) -> Callable[[float], None]:
        """Set off, and note when. Returns what waits for the end of the move, given a time-out."""
        self._x_velocity().borrow(sweep.course.speed)
        self._updates = Updates()
        sweep.launched = self.clock.now()
        return self._set_off(sweep.end, np.array([True, False]))

    def _look(self, sweep: Sweep) -> None:
        """Bring the sweep's read-backs up to date. This runs on a thread of its own."""
        updates = self._updates
        asked = self.clock.now()
        with ophyd_faults():
            value, stamp = self._stamped_x()
        if updates.add(asked, self.clock.now(), value, stamp):
            sweep.read_backs = updates.read_backs()

    def _resolution(self) -> float:
        return RESOLUTION * self.settings.pitch

    def _stamped_x(self) -> tuple[float, float]:
        """The motor's read-back and its timestamp, which is NaN if there is none."""
        axis = self.axes[0]
        if hasattr(axis, "read") and (reading := axis.read().get(axis.name)):
            return float(reading["value"]), float(reading["timestamp"])
        return float(place_of(axis)), math.nan

    def _x_velocity(self) -> Velocity:
        if not self.axes:
            raise InputError(f'{self.name}: this driver cannot sweep. Use mode = "step".')
        if self._velocity is None:
            self._velocity = Velocity(self.axes[0], self.settings.timeout)
        return self._velocity

    def check_scan(self, scan: Scan, fly: bool) -> None:
        super().check_scan(scan, False)
        self._flies = fly
        self._cleared = None
        self.sweeps.forget()
        if not fly:
            return
        try:
            self.settings.check(scan, True)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        crowding = self.settings.crowding(scan, beyond=OVERRUN)
        if crowding and scan is not self._crowded:
            self._crowded = scan
            log.warning("The ends of each row will be wrong, since a sweep overruns them: %s", crowding)

    def _open(self) -> str:
        self._velocity = None
        return super()._open()

    def _course(self, scan: Scan, period: float) -> Course:
        with ophyd_faults():
            speed, ramp_time = self._pace(self.settings.pitch / period)
        return self.settings.course(scan, speed, ramp_time)

    def _reach(self, scan: Scan) -> np.ndarray:
        if not self._flies:
            return super()._reach(scan)
        # No sweep is faster than this one, so none has a longer run-up.
        return self.settings.reach(scan, self._course(scan, scan.exposure))

    def prepare(self, block: Block) -> StatusBase:
        """Go to the start of a row. An empty block only sets the shape of the readings to come."""
        if not isinstance(block, Row):
            return super().prepare(block)
        return self._start(partial(self._line_up, block))

    def _line_up(self, row: Row) -> None:
        settings = self.settings
        self.sweeps.current = None
        self._take(row)
        if self.shutter:
            self.shutter.move(False)
        course = self._course(row.scan, row.period)
        ends = settings.row_ends(row, course)
        targets = settings.targets(self._oriented(row.patterns))
        # The sweep's own run-up takes up the slack in x.
        start = ends[0]
        self._go_to(start, self._run_up(start) * [0, 1], ends[1])
        self.wait(settings.settle)
        with ophyd_faults():
            sweep = Sweep(row, course, ends, targets, self._resolution(), self.sweeps.habits)
        sweep.origin = self._arrive(start, self._leeway)
        self.sweeps.current = sweep

    @property
    def _leeway(self) -> np.ndarray:
        """How far (x, y) may be from either end of a sweep, where an encoder can show the slack in x."""
        settings = self.settings
        return np.array([settings.pitch + abs(settings.run_up[0]), settings.allowed_error])

    def kickoff(self) -> StatusBase:
        return self._start(self._set_sweeping)

    def _set_sweeping(self) -> None:
        sweep = self.sweeps.current
        if sweep is None:
            return
        if self.shutter:
            self.shutter.move(True)
        self.wait(0)
        self._at = None
        self._moving = True
        is_under_way = False

        def look() -> None:
            if is_under_way:
                self._look(sweep)

        # This comes first, since it keeps an emulator from running a virtual clock to the end of the move.
        interval = max(self._look_interval, self.settings.pitch / sweep.course.speed / LOOKS_PER_CELL)
        self._looking = self.clock.repeat(look, interval)
        with ophyd_faults():
            self._await_end = self._launch(sweep)
        is_under_way = True
        for watcher in self.on_sweep:
            watcher(sweep.places)

    def set(self, block: Block) -> StatusBase:
        """Step to one exposure or, during a sweep, wait until it is time to ask for its reading."""
        sweep = self.sweeps.current
        if sweep is None:
            return super().set(block)

        def await_position() -> None:
            self._wait_until(sweep, partial(sweep.due, int(block.index[0])))
            for watcher in self.on_block:
                watcher(block)

        return self._start(await_position)

    def _wait_until(self, sweep: Sweep, due: Callable[[], float]) -> None:
        """`due` is asked again and again, since each read-back makes it better."""
        looking = self._looking
        assert looking
        deadline = sweep.launched + self._patience(sweep)
        while (left := min(due(), deadline) - self.clock.now()) > ON_TIME and not looking.error:
            self.wait(min(left, self.settings.pitch / sweep.course.speed))
        if looking.error:
            raise looking.error

    def _patience(self, sweep: Sweep) -> float:
        return self.settings.timeout + SLOW_MOVE * sweep.course.duration

    def complete(self) -> StatusBase:
        return self._start(self._run_out)

    def _run_out(self) -> None:
        sweep = self.sweeps.current
        if sweep is None:
            return
        if self.shutter:
            self.shutter.move(False)
        self._wait_until(sweep, sweep.slows)
        self._stop_looking()
        with ophyd_faults():
            self._await_end(self._patience(sweep))
            self._restore_velocity()
        self._moving = False
        self._arrive(sweep.end, self._leeway)

    def _stop_looking(self) -> None:
        if self._looking is None:
            return
        if self.axes and isinstance(self.axes[0], AsyncAxis):
            # Its look may be waiting for the very loop that is stopping the stage.
            self._looking.stopped.set()
        else:
            self._looking.finish()

    def _restore_velocity(self) -> None:
        if self._velocity:
            self._velocity.restore()

    def own_velocity(self) -> float | None:
        """The velocity that a sweep will borrow and give back, if it is a motor's."""
        if not (self._flies and self.axes):
            return None
        with ophyd_faults():
            return self._call(lambda: self._x_velocity().own)

    def recover_velocity(self, own: float) -> None:
        """Give back a velocity that a run could not, since it was killed or lost its connection."""
        with ophyd_faults():
            self._call(lambda: self._x_velocity().recover(own))

    def dark(self) -> None:
        self.sweeps.halts += 1
        try:
            super().dark()
        finally:
            self.sweeps.current = None

    def _dark(self) -> None:
        self._stop_looking()
        try:
            super()._dark()
        finally:
            self._restore_velocity()

    def read(self) -> Any:
        reading = super().read()
        block = self.block
        if not (self._flies and block and block.length):
            return reading
        if isinstance(block, Row):
            positions, travel, began = self.sweeps.placed
            reading[f"{self.name}_index"]["timestamp"] = began
        else:
            # One exposure at rest, or with an empty block none.
            positions = np.tile(reading[self.position_key]["value"], (len(block.index), 1))
            travel = np.zeros_like(positions)
            began = self._began
        reading[self.position_key] = {"value": block.padded(positions, np.nan), "timestamp": began}
        reading[self.sweeps.travel_key] = {"value": block.padded(travel, np.nan), "timestamp": began}
        return reading

    def describe(self) -> Any:
        keys = super().describe()
        if self._flies and self.block and self.block.length:
            keys[self.position_key]["shape"] = [self.block.length, 2]
            keys[self.sweeps.travel_key] = dict(keys[self.position_key])
        return keys
