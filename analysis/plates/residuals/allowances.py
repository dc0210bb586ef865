"""The errors that a right plate still has.

Even the right tiles and positions leave more than the readings' noise: the tiles have noise of their own, and
the object has detail finer than a cell. Each is simulated and solved for, which shows what it leaves in the
residual and what it does to the image.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...agreement.spectrum import white_bands
from ...gaps.fit import best_covered
from ...linear.smoothness import CAUTION, likely_object, step_variance
from ...linear.solver import dot
from ..model import TOLERANCE
from ..positions import commanded
from .residual import Residual, Source, Trace

ALLOWANCE = 4.0
"""A simulated source may leave this many times the power that it did. So few probes scatter widely, and an
object's detail is known only from its steps. A choice."""
MOST_DETAIL = 50.0
"""The same for detail: about what an object with no likeness between neighbouring pixels needs. A choice."""
BEND = np.array([1.0, -2.0, 1.0])
"""The second difference, which picks out an image's finest detail."""
SLOW = 0.2
"""In cycles a position. Wrong tiles show below this, where a cell averages finer detail away. A choice."""


class Allowed(NamedTuple):
    """A source of error, and the most that its power can be multiplied by."""

    source: Source
    factor: float


class Allowances:
    """Those of one image."""

    def __init__(self, left: Residual) -> None:
        self._left = left

    @cached_property
    def allowed(self) -> list[Allowed]:
        """The errors that a right plate still has."""
        allowed = []
        if self._left.setting.tile_noise is not None:
            allowed.append(Allowed(self._left.source(self._tile_noise), ALLOWANCE))
        if self._left.setting.canvas.pixels > 1:
            detail = self._left.source(self._detail)
            # A texture has more detail than its image shows, up to what the quietest bands have room for.
            room = self._left.quietest(detail.bands) if detail.bands.any() else 0.0
            allowed.append(Allowed(detail, float(np.clip(room, ALLOWANCE, MOST_DETAIL))))
        if self._left.model.is_smoothed(self._left.measured):
            allowed.append(Allowed(self._left.source(self._leak, most=1), ALLOWANCE))
        return allowed

    def streak_bands(self) -> np.ndarray:
        """What streaks leave where each row has its mean miss, and where each tile has its offset."""
        planned = commanded(self._left.setting.scan)
        rows = np.mean(self._left.frames.places - planned, axis=2, keepdims=True)
        tiles = rows.mean(axis=1, keepdims=True)

        def bands(moves: np.ndarray) -> np.ndarray:
            samplers = self._left.samplers(planned + moves)
            return self._left.source(lambda: self._streaks(samplers)).bands

        if self._left.setting.plate.tiles is None:
            return bands(rows)
        # Another plate's tiles show in the slow bands, so those allow only for the offsets.
        return self._quick_bands * bands(rows) + ~self._quick_bands * bands(tiles - tiles[..., :1, :])

    @cached_property
    def _steps(self) -> float:
        """The variance of the step between neighbouring cells."""
        coverage = self._left.model.coverage(self._left.measured)
        return step_variance(self._left.image, best_covered(coverage)) / CAUTION

    def _tile_noise(self) -> Trace:
        noise = self._left.setting.tile_noise
        assert noise is not None
        return self._left.of_cells(noise * self._left.rng.standard_normal(noise.shape))

    def _detail(self) -> Trace:
        """Detail that leaves every cell's mean as it is, and is strong where the image has steps.

        It is taken to be as large as the difference between flat cells and smooth ones.
        """
        pixels = self._left.setting.canvas.pixels
        flat = self._left.image.repeat(pixels, 0).repeat(pixels, 1)
        signs = self._left.rng.choice([-1.0, 1.0], self._left.image.shape).repeat(pixels, 0).repeat(pixels, 1)
        return self._left.trace(self._left.read(signs * (flat - self._left.spread(self._left.image))))

    def _streaks(self, samplers: list) -> Trace:
        """Detail across each axis that runs on along the other, as that of an edge or a grating does.

        A move that a whole row or tile shares keeps its pattern, and so puts it in a few bands. Beyond the
        finest detail that the image shows, the object's spectrum is taken to be flat.
        """
        pixels = self._left.setting.canvas.pixels
        fine = np.zeros(np.multiply(self._left.image.shape, pixels))
        for axis in (0, 1):
            bends = scipy.ndimage.correlate1d(self._left.image, BEND, axis, mode="nearest")
            white = self._left.rng.standard_normal((self._left.image.shape[axis], pixels))
            white -= white.mean(axis=1, keepdims=True)
            # White detail of variance 1 gives cell means of variance 1 / pixels.
            white *= math.sqrt(pixels / dot(BEND, BEND))
            fine += bends.repeat(pixels, 0).repeat(pixels, 1) * np.expand_dims(white.ravel(), 1 - axis)
        return self._left.trace(self._left.read(fine, samplers=samplers))

    @cached_property
    def _quick_bands(self) -> np.ndarray:
        """Whether each band lies above `SLOW` along either axis."""
        shares = white_bands(self._left.measured.shape[:2])
        along = (shares.sum(axis=1), shares.sum(axis=0))
        middles = [(np.cumsum(share) - share / 2) / 2 for share in along]
        return np.maximum.outer(*middles) > SLOW

    def _leak(self) -> Trace:
        """The error from cells that the readings leave open."""
        tolerance = self._left.model.tolerance if self._left.measured.all() else TOLERANCE
        truth = likely_object(self._left.model.field, self._steps, self._left.rng)
        image, residual = self._left.trace(self._left.read(self._left.spread(truth)), tolerance)
        return Trace(image - truth, residual)
