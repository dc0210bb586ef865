"""A stage that sweeps a plate across the bench. Pairs are (x, y)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..motion.grbl_settings import GrblSettings
from ..motion.stage import StageModulator
from ..motion.stage_settings import Limits, StageSettings
from ..motion.sweeping.sweep import Sweep
from ..motion.sweeping.track import ReadBack
from .bench import Bench

Path = Callable[[np.ndarray], np.ndarray]
"""From times (count,) on the bench's clock to positions (count, 2) in the stage's units."""


def through_slack(plate: np.ndarray, motors: np.ndarray, forward: np.ndarray, slack: float) -> np.ndarray:
    """Where a plate is once its motors have gone straight to `motors`. Moving `forward`, the two agree."""
    ahead = np.clip((plate - motors) * forward, 0, slack)
    return motors + ahead * forward


def first_corners(bench: Bench, settings: Mapping[str, Any], places: np.ndarray) -> np.ndarray:
    """For places (..., 2) of a plate, the (row, col) of its first tile's top left cell in the image."""
    assert bench.scan and bench.scan.masks is not None
    cell = settings["pitch"] * np.array(settings["direction"], float)
    corners = ((places - settings["tiles"][0]) / cell)[..., ::-1]
    mirrored = np.subtract(bench.field, bench.scan.masks.shape[1:]) - corners
    return np.where([settings["flip_y"], settings["flip_x"]], mirrored, corners)


def carry(bench: Bench, settings: Mapping[str, Any], path: Path) -> None:
    """Move the bench's plate along a path, until it is next shown anything."""
    bench.plate.path = lambda times: first_corners(bench, settings, path(times))


class SimStage(StageModulator[StageSettings]):
    """Stands in for a stage that sweeps, with that driver's settings. Its motors keep to their course."""

    _look_interval = 0.1

    def __init__(self, bench: Bench, **keywords: Any) -> None:
        super().__init__(clock=bench.clock, **keywords)
        self._bench = bench
        self._slack = abs(bench.settings.backlash) * self.settings.pitch
        self._motors = np.array(self.settings.tiles[0])
        self._plate = self._motors
        bench.align(self, shadow=True)

    @property
    def _blocks(self) -> bool:
        return self._bench.settings.real_time

    def _connect(self) -> str:
        return "simulated stage"

    def _limits(self) -> Limits:
        return [None, None]

    def _moved_plate(self, motors: np.ndarray) -> np.ndarray:
        return through_slack(self._plate, motors, self.settings.approach, self._slack)

    def _reported(self, motors: np.ndarray) -> np.ndarray:
        """GRBL only counts its steps. Other stages have encoders."""
        if isinstance(self.settings, GrblSettings):
            return motors
        return self._moved_plate(motors)

    def _position(self) -> np.ndarray:
        return self._reported(self._motors)

    def _rest_at(self, motors: np.ndarray) -> None:
        self._plate = self._moved_plate(motors)
        self._motors = motors

    def _travel(self, target: np.ndarray, which: np.ndarray, timeout: float) -> None:
        self.wait(self._move_time(target - self._motors))
        self._rest_at(target)

    def _halt(self) -> None:
        self._bench.dark()

    def _pace(self, speed: float) -> tuple[float, float]:
        return self.settings.pace(speed)

    def _swept(self, sweep: Sweep, times: np.ndarray) -> np.ndarray:
        share = sweep.course.covered(times - sweep.launched) / sweep.course.length
        return sweep.start + np.outer(share, sweep.end - sweep.start)

    def _launch(self, sweep: Sweep) -> Callable[[float], None]:
        sweep.launched = self.clock.now()
        carry(self._bench, dict(self.settings), lambda times: self._moved_plate(self._swept(sweep, times)))

        def await_end(timeout: float) -> None:
            self.wait(max(0.0, sweep.launched + sweep.course.duration - self.clock.now()))
            self._rest_at(sweep.end)

        return await_end

    def _look(self, sweep: Sweep) -> None:
        now = self.clock.now()
        x, _ = self._reported(self._swept(sweep, np.array([now])))[0]
        sweep.read_backs.append(ReadBack(now, now, x))
