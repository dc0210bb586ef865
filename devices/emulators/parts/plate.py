"""A fabricated plate on a stage with slack in its screws. Pairs are (x, y)."""

import threading
from typing import Any

import numpy as np
from scipy.ndimage import affine_transform

from ....masks import Patterns
from ...sim.bench import Bench
from ...sim.stage import Path, carry, first_corners, through_slack

_FINE = 1024
"""Steps to a grey level, for a plate that stands between two cells. A choice."""


class Plate:
    """Follows the motors through a dead band, and shades the bench from where it really is.

    It was aligned while moving in the scan's direction, so that is when plate and motors agree.
    """

    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        self.bench = bench
        self._settings = settings
        self._cell = settings["pitch"] * np.array(settings["direction"], float)
        flipped = [settings["flip_x"], settings["flip_y"]]
        self._forward = np.sign(self._cell) * np.where(flipped, -1, 1)
        overshoot = settings["backlash"]
        if overshoot is None:
            overshoot = settings["pitch"]
        # The file's overshoot is meant to be more than the real slack, so the plate is given half of it.
        self.dead_band = overshoot / 2
        if bench.settings.backlash:
            self.dead_band = abs(bench.settings.backlash) * settings["pitch"]
        self.position = np.zeros(2)
        self.encoders: np.ndarray | None = None
        """What encoders on a flawed plate read. With None, they agree with the motors."""
        self._index = -1
        """The exposure of the last move."""
        self._joined = False
        """Whether the scan was taken up at that exposure, without the one before."""
        self._lock = threading.Lock()

    def set_off(self, motors: Path) -> None:
        """The motors begin a straight move, which lasts until `follow` is called."""
        if self.bench.scan is not None:
            self.bench.plate.mount(self.bench.scan)
            carry(self.bench, self._settings, lambda times: self.pushed_by(motors(times)))

    def pushed_by(self, motors: np.ndarray) -> np.ndarray:
        """Where the plate is when the motors have come this far in their move."""
        return through_slack(self.position, motors, self._forward, self.dead_band)

    def follow(self, motors: np.ndarray) -> None:
        """The motors have gone straight to this position."""
        with self._lock:
            self.position = self.pushed_by(motors)
            if self.bench.scan is None:
                return
            self.bench.plate.mount(self.bench.scan)
            if self.bench.plate.mounted:
                self._shade_with_flaws(motors)
                return
            made = self.bench.scan.patterns([0]).flipped(self._settings["flip_y"], self._settings["flip_x"])
            light = np.zeros(self.bench.field)
            for tile, home in zip(made.tiles, self._settings["tiles"], strict=False):
                # As (row, col), in cells.
                corner = ((self.position - home) / self._cell)[::-1]
                light += affine_transform(
                    tile.astype(float), np.eye(2), -corner, light.shape, order=1, mode="grid-constant"
                )
            levels = np.rint(np.minimum(light, made.top) * _FINE).astype(np.int64)
            self.bench.show(Patterns.from_frames(levels[np.newaxis], made.top * _FINE))

    def _in_units(self, cells: np.ndarray) -> np.ndarray:
        """One error (1, 2) of (row, col) cells in the image, as a move of the stage."""
        return cells[0, ::-1] * self._forward * self._settings["pitch"]

    def _shade_with_flaws(self, motors: np.ndarray) -> None:
        bench = self.bench
        assert bench.plate.mounted
        carriage = bench.plate.mounted.carriage
        index = bench._exposures(1)
        if index[0] != self._index:
            self._joined = self._index < 0 or index[0] != self._index + 1
            self._index = int(index[0])
        if self._joined and self._index >= 0:
            # The slack starts as an unbroken scan would have left it, whichever way the stage came from home.
            self.position = motors + self._in_units(carriage.backlash(index))
        standing = self.position + self._in_units(carriage.jitter(index))
        self.encoders = standing + self._in_units(carriage.encoder_error(index))
        bench._change(bench.plate.light_at(first_corners(bench, self._settings, standing)))
