"""Whether the readings bear out their positions. Wrong ones look like noise, so no band would show them."""

from functools import cached_property

import numpy as np
import scipy.ndimage

from ...agreement.agreement import NEGLIGIBLE
from ...linear.solver import dot, without
from ..positions import commanded
from .residual import Residual, Shown

WRONG_SHARE = 0.5
SIGNIFICANCE = 6.0
"""Positions are wrong if the readings reject this share of their correction, by so many standard errors."""
LEAST_BACKLASH = 0.05
"""In cells. The object's fine detail can pass for less than this. A choice."""
SCATTERED = 0.25
"""In cells, rms. Positions that lie further than this from their points of the grid are scattered."""
BLUR = 1.5
"""In cells. It leaves 2% of the detail at 0.3 cycles a cell, and 64% of that at 0.1."""
TRIAL_STEP = 0.25
"""In cells: a pixel of the fine grid."""


class Moves:
    """The tests of one image's positions."""

    def __init__(self, left: Residual) -> None:
        self._left = left

    def _shown(self, start: np.ndarray, end: np.ndarray, blur: float = 0.0) -> Shown:
        """The multiple of a move of the tiles, from `start` to `end`, that best explains the residual.

        It is judged on the image blurred by `blur` cells.
        """
        before = self._left.samplers(start)
        after = self._left.samplers(end)

        def change(image: np.ndarray) -> np.ndarray:
            fine = self._left.spread(image)
            views = self._left.read(fine, samplers=after) - self._left.read(fine, samplers=before)
            return self._left.trace(views).residual

        moved = change(self._left.image)
        judge = None
        if blur:
            judge = change(scipy.ndimage.gaussian_filter(self._left.image, blur, mode="nearest"))
        return self._left.shown(moved, judge)

    @cached_property
    def rejection(self) -> float:
        """How surely the readings prefer the commanded positions, in standard errors. 0 if they do not.

        Wrong positions look like noise, so they have a test of their own. The residual shows none of the move
        back to the commanded places if the positions are right, and all of it if they are another scan's.
        """
        if (
            self._left.setting.plate.positions is None
            or not self._left.measured.any()
            or not self._left.has_spare
        ):
            return 0.0
        places = self._left.frames.places
        back = self._shown(places, np.broadcast_to(commanded(self._left.setting.scan), places.shape))
        if back.size < WRONG_SHARE or back.errors < SIGNIFICANCE:
            return 0.0
        return back.errors

    @cached_property
    def backlash(self) -> Shown:
        """In cells, beyond what the positions hold. Under the noise of jitter, no band would show it."""
        places = self._left.frames.places
        step = np.zeros(places.shape[1:])
        step[1::2, ..., 1] = TRIAL_STEP
        step[::2, ..., 1] = -TRIAL_STEP

        def stands_out(shown: Shown) -> bool:
            return abs(4 * TRIAL_STEP * shown.size) >= LEAST_BACKLASH and shown.errors >= SIGNIFICANCE

        shown = self._shown(places - step, places + step)
        if stands_out(shown) and self._left.setting.plate.positions is not None:
            # Detail finer than a cell passes for coarser detail that moves the other way, and so for an
            # error in the backlash that the positions hold. The blurred image has little of it.
            blurred = self._shown(places - step, places + step, BLUR)
            if blurred.size / shown.size < WRONG_SHARE:
                shown = blurred
        if not stands_out(shown):
            return Shown(0.0, 0.0)
        return Shown(4 * TRIAL_STEP * shown.size, shown.errors)

    @cached_property
    def delay(self) -> Shown:
        """In a sweep, the share of its travel by which each reading lies beyond its position."""
        frames = self._left.frames
        trial = TRIAL_STEP / 2 / np.abs(frames.travel).max()
        shown = self._shown(
            frames.places - trial * frames.travel, frames.places + trial * frames.travel, BLUR
        )
        return Shown(float(2 * trial * shown.size), shown.errors)

    @cached_property
    def unrelated(self) -> float:
        """With scattered positions, the share of the signal's power about its level that passes for noise.

        The commanded places are then no better than wrong ones, so `rejection` cannot show those.
        """
        misses = self._left.frames.places - commanded(self._left.setting.scan)
        if np.mean(np.var(misses, axis=2)) < SCATTERED**2 or self._left.by_sums:
            return 0.0
        if not self._left.measured.any() or not self._left.has_spare:
            return 0.0
        flat = self._left.measured * self._left.model.totals
        signal = self._left.problem.signal
        varying = without(flat, signal)
        power = dot(varying, varying) / np.count_nonzero(self._left.measured)
        if power <= NEGLIGIBLE**2 * np.mean(signal**2):
            return 0.0
        return float(self._left.unexplained / self._left.of_noise.residual.sum() / power)
