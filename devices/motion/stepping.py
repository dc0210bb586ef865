"""Stepping a plate on an XY stage. Pairs are (x, y)."""

import asyncio
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ...masks import Block, InputError, InstrumentError, Patterns, Scan
from ..core.modulator import Modulator
from ..foreign.axis import AsyncAxis, is_async, running_loop
from .stage_settings import Limits, StageSettings, check_travel
from .waiting import POLL, await_event, ophyd_faults

# A move may take this many times its predicted time, and `timeout` on top. A choice, since `speed` is
# often only a rough figure.
SLOW_MOVE = 3

StageSettingsT = TypeVar("StageSettingsT", bound=StageSettings)


def _stop(axis: Any) -> None:
    """Stop an axis. A plain signal in place of a motor cannot be stopped."""
    if hasattr(axis, "stop"):
        axis.stop()


def place_of(axis: Any) -> float:
    """Where an axis is. A plain signal in place of a motor has only its reading."""
    if hasattr(axis, "position"):
        return axis.position
    return axis.read()[axis.name]["value"]


class SteppingStage(Modulator[StageSettingsT]):
    """The part of `StageModulator` that goes from one position to the next, and rests at each."""

    Settings = StageSettings

    def __init__(self, x: Any = None, y: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.axes: list[Any] = [self._adapted(axis) for axis in (x, y) if axis is not None]
        self._at: np.ndarray | None = None
        """The last target, while the backlash is known to be taken up."""
        self._moving = False
        """Whether a move has begun and not ended, so that going dark must halt it."""
        self._cleared: Scan | None = None
        """The scan whose whole travel was found to lie within the limits."""
        self._stray = np.full(2, np.nan)
        """The read-back less the target of the exposure in hand. NaN for a dark one, which has no target."""

    def _adapted(self, axis: Any) -> Any:
        if is_async(axis):
            return AsyncAxis(axis, lambda done: await_event(done, self.settings.timeout, self.wait))
        return axis

    @property
    def _async_axes(self) -> list[AsyncAxis]:
        return [axis for axis in self.axes if isinstance(axis, AsyncAxis)]

    def stage(self) -> list[object]:
        for axis in self._async_axes:
            self._cleared = None
            axis.loop = running_loop()
        return super().stage()

    def stop(self, *, success: bool = False) -> Any:
        """Go dark. The RunEngine is given ophyd-async motors' stops to await, since they run in its loop."""
        super().stop(success=success)
        stops = [axis.stopping for axis in self._async_axes if axis.stopping]
        if stops and running_loop():
            return asyncio.wait([asyncio.wrap_future(stop) for stop in stops])
        return None

    def _connect(self) -> str:
        """Reach the controller without moving, and return its identity."""
        if len(self.axes) != 2:
            raise InputError("a stage needs two positioners, x and y.")
        return f"a plate on {self.axes[0].name} and {self.axes[1].name}"

    def _home(self) -> None:
        """Find the stage's zero, where the controller needs that."""

    def _limits(self) -> Limits:
        """The controller's own limits. As in ophyd, a low that is not under its high means none."""
        limits = [getattr(axis, "limits", (0, 0)) for axis in self.axes]
        return [(low, high) if low < high else None for low, high in limits]

    def _position(self) -> np.ndarray:
        """Where the stage reads that it is."""
        return np.array([place_of(axis) for axis in self.axes], float)

    def _read_back(self, target: np.ndarray) -> np.ndarray:
        """Where the stage is, as finely as can be known, after a move to `target`."""
        return self._position()

    def _travel(self, target: np.ndarray, which: np.ndarray, timeout: float) -> None:
        """Move the axes marked in `which`, and return when they are at rest."""
        self._set_off(target, which)(timeout)

    def _set_off(self, target: np.ndarray, which: np.ndarray) -> Callable[[float], None]:
        """Start that move, and return what waits for its end, given a time-out."""
        # Both moves start before either is waited for, so that the axes travel together.
        moves = []
        for axis, place, moved in zip(self.axes, target.tolist(), which, strict=True):
            if moved:
                done = threading.Event()
                status = axis.set(place)
                status.add_callback(lambda _, done=done: done.set())
                moves.append((f"{axis.name} did not reach {place:g}", status, done))

        def await_end(timeout: float) -> None:
            for failure, status, done in moves:
                if not await_event(done, timeout, self.wait):
                    raise InstrumentError(f"{failure} within {timeout:.3g} s. Check the motor, and speed.")
                if not status.success:
                    raise InstrumentError(f"{failure}. Check its limit switches and alarms.")

        return await_end

    def _move_time(self, step: np.ndarray) -> float:
        """The seconds that a move by `step` should take."""
        return float(self.settings.move_time(step))

    def _braking_time(self) -> float:
        """The seconds that the stage takes to come to rest after a stop, where its controller says."""
        return 0.0

    def _halt(self) -> None:
        """Stop a move that was cut short, and leave the controller ready for the next."""
        try:
            _stop(self.axes[0])
        finally:
            _stop(self.axes[1])
        timeout = self.settings.timeout + self._braking_time()
        deadline = time.monotonic() + timeout
        while any(getattr(axis, "moving", False) for axis in self.axes):
            if time.monotonic() > deadline:
                raise InstrumentError(f"the stage still moves {timeout:g} s after a stop.")
            time.sleep(POLL)

    def _open(self) -> str:
        self._at = None
        self._cleared = None
        self._moving = False
        with ophyd_faults():
            identity = self._connect()
            # Staging holds up the event loop of ophyd-async motors, so they are asked with the first block.
            if not self._async_axes:
                self._clear_travel()
            self._home()
        return identity

    def _check_reach(self, points: np.ndarray) -> None:
        self.settings.check_limits(points)
        check_travel(points, self._limits(), "the controller's limits")

    def _reach(self, scan: Scan) -> np.ndarray:
        return self.settings.reach(scan)

    def _clear_travel(self) -> None:
        """Check the whole travel of a scan once, before its first move."""
        if self.block and self.block.scan is not self._cleared:
            self.settings.check(self.block.scan, False)
            reach = self._reach(self.block.scan)
            self._check_reach(reach)
            for axis, places in zip(self.axes, reach.T, strict=False):
                if isinstance(axis, AsyncAxis):
                    axis.check([float(places.min()), float(places.max())])
            self._cleared = self.block.scan
            self._at = None

    def check_scan(self, scan: Scan, fly: bool) -> None:
        super().check_scan(scan, fly)
        # Knowing the scan lets `open` refuse its travel before homing, and tells a bench what the plate is.
        super()._take(Block(scan, np.zeros(0, int)))

    def _take(self, block: Block) -> None:
        super()._take(block)
        if self._is_open:
            with ophyd_faults():
                self._clear_travel()

    def _on_plate(self, patterns: Patterns) -> bool:
        """Whether this is one of a scanned mask's tiles, which come with a dark one at their end."""
        tiles = patterns.tiles
        if patterns.wrap or patterns.surround.any() or tiles[-1].any():
            return False
        lit_tiles = min(len(tiles) - 1, len(self.settings.tiles))
        if patterns.tile[0] >= lit_tiles:
            return False
        if tiles.shape[1:] != patterns.field or patterns.corner.any():
            return True
        # A stack of whole frames looks like a mask of the field's size, so only the scan can tell.
        if not self.block:
            return False
        scanned = self._oriented(self.block.scan.patterns([0]))
        return np.array_equal(tiles, scanned.tiles)

    def _show(self, patterns: Patterns) -> None:
        if not self._on_plate(patterns):
            raise InputError(
                f"{self.name}: a plate shows only its own tiles, and cannot be dark or show a whole-field "
                "pattern. Choose an exposure of the scan."
            )
        target = self.settings.targets(patterns[:1])[0]
        self._go_to(target, self._run_up(target))
        self._arrive(target)

    def _go_to(self, target: np.ndarray, last_leg: np.ndarray, *beyond: np.ndarray) -> None:
        """Move to `target`, if the way there and any positions `beyond` it are within the limits."""
        start = target - last_leg
        with ophyd_faults():
            self._dark()
            self._check_reach(np.array([start, target, *beyond]))
            last_target = self._at
            # If a move is cut short, the backlash is no longer known to be taken up.
            self._at = None
            self._move(last_target, start)
            self._move(start, target)

    def _arrive(self, target: np.ndarray, leeway: np.ndarray | None = None) -> np.ndarray:
        """Where the stage is, which must be at `target`: within `leeway`, or by default the tolerance."""
        if leeway is None:
            leeway = np.full(2, self.settings.allowed_error)
        self._at = None
        with ophyd_faults():
            found = self._read_back(target)
        is_near = np.abs(found - target) <= leeway
        if not is_near.all():
            raise InstrumentError(
                f"the stage was sent to ({target[0]:g}, {target[1]:g}) but reads ({found[0]:g}, "
                f"{found[1]:g}), more than {leeway[~is_near][0]:g} away. Was it stopped or blocked?"
            )
        self._at = target
        self._stray = found - target
        return found

    def _hold(self, patterns: Patterns, settle: float) -> None:
        self._stray = np.full(2, np.nan)
        super()._hold(patterns, settle)
        if settle and self._at is not None and np.isfinite(self._stray).all():
            # An encoder shows where the stage has crept to while it settled.
            self._arrive(self._at)

    def _run_up(self, target: np.ndarray) -> np.ndarray:
        """The last leg of the move to `target`. It is 0 for an axis that already arrives the right way."""
        if self._at is None:
            return self.settings.run_up
        backwards = (target - self._at) * self.settings.approach < 0
        return np.where(backwards, self.settings.run_up, 0)

    def _move(self, start: np.ndarray | None, target: np.ndarray) -> None:
        """Move the axes whose target differs from `start`, or both if that is not known."""
        if start is None:
            which = np.full(2, True)
            start = self._position()
        else:
            which = target != start
        if not which.any():
            return
        expected = self._move_time(np.nan_to_num(target - start))
        self.wait(0)
        self._moving = True
        self._travel(target, which, self.settings.timeout + SLOW_MOVE * expected)
        self._moving = False

    def _dark(self) -> None:
        if self._moving:
            with ophyd_faults():
                self._halt()
            self._moving = False

    @property
    def position_key(self) -> str:
        return f"{self.name}_position"

    def read(self) -> Any:
        position = np.full(2, np.nan)
        if self.block and len(self.block.index):
            position = self.block.patterns.corner[0] + self.settings.in_cells(self._stray)
        return super().read() | {self.position_key: {"value": position, "timestamp": self._began}}

    def describe(self) -> Any:
        key = {"source": type(self).__name__, "dtype": "array", "dtype_numpy": "<f8", "shape": [2]}
        return super().describe() | {self.position_key: key | {"units": "cells"}}
