"""A plate on two motors, made of plain ophyd devices, whose diode reads a direct sum."""

import numpy as np
from bluesky.plans import grid_scan
from ophyd.sim import SynAxis, SynSignal

from huffghost.masks import Scan

OBJECT = np.random.default_rng(0).random((2, 3))
PITCH = 0.5
TILES = [[10.0, 5.0], [13.5, 5.0]]


class Plate:
    def __init__(self):
        self.x = SynAxis(name="samx")
        self.y = SynAxis(name="samy")
        self.mask = Scan(OBJECT.shape, "fibonacci:3").mask
        self.detectors = [SynSignal(self._light, name="diode"), SynSignal(self._lamp, name="I0")]

    def _lamp(self):
        """Uneven, and 1 at the first point of every scan."""
        return 1 + 0.2 * (self.y.position - 4)

    def _light(self):
        for (x, y), sign in zip(TILES, (1, -1), strict=True):
            row = round((self.y.position - y) / PITCH) + 2
            col = round((self.x.position - x) / PITCH) + 2
            if 0 <= row < 4 and 0 <= col < 5:
                under = np.pad(OBJECT, 2)[row : row + 3, col : col + 3]
                return self._lamp() * float(np.sum(under * (1 + sign * self.mask) / 2))
        return 50.0

    def grid(self, tiles, x_is_slow=False, **keywords):
        left = tiles[0][0] - 1
        right = tiles[-1][0] + 1
        axes = [(self.y, 4, 5.5, 4), (self.x, left, right, round((right - left) / PITCH) + 1)]
        if x_is_slow:
            axes.reverse()
        return grid_scan(self.detectors, *axes[0], *axes[1], **keywords)

    @staticmethod
    def documents(engine, plan):
        pairs = []
        engine(plan, lambda *pair: pairs.append(pair))
        return pairs

    @staticmethod
    def file(folder, tiles=TILES):
        path = folder / "plate.toml"
        path.write_text(
            f'[scan]\nfield = {list(OBJECT.shape)}\nmask = "fibonacci:3"\n[modulator]\ndriver = "epics"\n'
            f'x_motor = "X"\ny_motor = "Y"\npitch = {PITCH}\ntiles = {tiles}\n'
        )
        return path
