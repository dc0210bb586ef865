"""One fabricated mask on an XY stage. Pairs are (x, y)."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from ophyd.utils import OpException

from ...masks import Block, InputError, InstrumentError, Patterns, Scan
from ..core.modulator import Modulator
from .stage_settings import Limits, StageSettings, check_travel


@contextmanager
def ophyd_faults() -> Iterator[None]:
    """Report what ophyd and its control layers raise as an instrument's fault."""
    try:
        yield
    except (InputError, InstrumentError):
        raise
    except Exception as error:
        layer = type(error).__module__.partition(".")[0] in ("ophyd", "caproto", "epics")
        if not (layer or isinstance(error, OpException | TimeoutError)):
            raise
        raise InstrumentError(str(error) or type(error).__name__) from error


def await_event(done: threading.Event, timeout: float, wait: Callable[[float], None]) -> bool:
    """Whether `done` is set within `timeout` real seconds. `wait` is the instrument's, so a pause ends it."""
    deadline = time.monotonic() + timeout
    while not done.wait(0.02):
        wait(0)
        if time.monotonic() > deadline:
            return False
    return True


class StageModulator(Modulator):
    """Moves a plate with any two ophyd positioners. Keywords are the keys of `StageSettings`.

    The plate has one tile for each exposure at a position: two for the two signs.

    >>> from ophyd import SoftPositioner
    >>> x, y = SoftPositioner(name="x", init_pos=0), SoftPositioner(name="y", init_pos=0)
    >>> with StageModulator(x, y, pitch=0.5, tiles=[[10, 10], [20, 10]]) as stage:
    ...     stage.show(Scan((4, 4), "fibonacci:3", order="tile").patterns([1]))
    >>> x.position, y.position
    (9.5, 9.0)
    """

    Settings = StageSettings

    def __init__(self, x: Any = None, y: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.axes: list[Any] = [axis for axis in (x, y) if axis is not None]
        self._at: np.ndarray | None = None
        """The last target, while the backlash is known to be taken up."""
        self._moving = False
        self._cleared: Scan | None = None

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
        places = [
            axis.position if hasattr(axis, "position") else axis.read()[axis.name]["value"]
            for axis in self.axes
        ]
        return np.array(places, float)

    def _travel(self, target: np.ndarray, which: np.ndarray, timeout: float) -> None:
        """Move the axes marked in `which`, and return when they are at rest."""
        moves = []
        for axis, place, moved in zip(self.axes, target.tolist(), which, strict=True):
            if moved:
                status, done = axis.set(place), threading.Event()
                status.add_callback(lambda _, done=done: done.set())
                moves.append((f"{axis.name} did not reach {place:g}", status, done))
        for failure, status, done in moves:
            if not await_event(done, timeout, self.wait):
                raise InstrumentError(f"{failure} within {timeout:.3g} s. Check the motor, and speed.")
            if not status.success:
                raise InstrumentError(f"{failure}. Check its limit switches and alarms.")

    def _halt(self) -> None:
        """Stop a move that was cut short, and leave the controller ready for the next."""
        try:
            getattr(self.axes[0], "stop", lambda: None)()
        finally:
            getattr(self.axes[1], "stop", lambda: None)()
        deadline = time.monotonic() + self.settings.timeout
        while any(getattr(axis, "moving", False) for axis in self.axes):
            if time.monotonic() > deadline:
                raise InstrumentError(f"the stage still moves {self.settings.timeout:g} s after a stop.")
            time.sleep(0.02)

    def _open(self) -> str:
        self._at, self._cleared, self._moving = None, None, False
        with ophyd_faults():
            identity = self._connect()
            self._clear_travel()
            self._home()
        return identity

    def _check_reach(self, points: np.ndarray) -> None:
        self.settings.check_limits(points)
        check_travel(points, self._limits(), "the controller's limits")

    def _clear_travel(self) -> None:
        if self.block and self.block.scan is not self._cleared:
            self.settings.check(self.block.scan, False)
            self._check_reach(self.settings.reach(self.block.scan))
            self._cleared, self._at = self.block.scan, None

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
        if patterns.tile[0] >= min(len(tiles) - 1, len(self.settings.tiles)):
            return False
        if tiles.shape[1:] != patterns.field or patterns.corner.any():
            return True
        # A stack of whole frames looks like a mask of the field's size, so only the scan can tell.
        return bool(self.block) and np.array_equal(tiles, self._oriented(self.block.scan.patterns([0])).tiles)

    def _show(self, patterns: Patterns) -> None:
        if not self._on_plate(patterns):
            raise InputError(
                f"{self.name}: a plate shows only its own tiles, and cannot be dark or show a whole-field "
                "pattern. Choose an exposure of the scan."
            )
        settings = self.settings
        target = settings.targets(patterns[:1])[0]
        back = np.full(2, True) if self._at is None else (target - self._at) * settings.approach < 0
        start = target - np.where(back, settings.run_up, 0)
        with ophyd_faults():
            self._dark()
            self._check_reach(np.array([start, target]))
            at, self._at = self._at, None
            for point in (start, target):
                which = np.full(2, True) if at is None else point != at
                if which.any():
                    self._move(self._position() if at is None else at, point, which)
                at = point
            found = self._position()
        if not (np.abs(found - target) <= settings.allowed_error).all():
            raise InstrumentError(
                f"the stage was sent to ({target[0]:g}, {target[1]:g}) but reads ({found[0]:g}, "
                f"{found[1]:g}), more than {settings.allowed_error:g} away. Was it stopped or blocked?"
            )
        self._at = target

    def _move(self, start: np.ndarray, target: np.ndarray, which: np.ndarray) -> None:
        expected = float(self.settings.move_time(np.nan_to_num(target - start)))
        self.wait(0)
        self._moving = True
        self._travel(target, which, self.settings.timeout + 3 * expected)
        self._moving = False

    def _dark(self) -> None:
        if self._moving:
            with ophyd_faults():
                self._halt()
            self._moving = False
