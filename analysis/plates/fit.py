"""The check of fit and the uncertainty of a solve with a real plate."""

import math
import weakref
from functools import cached_property

import numpy as np

from ..agreement.agreement import NEGLIGIBLE
from ..agreement.evidence import WARN_ABOVE, ceiling
from ..agreement.verdict import Verdict
from ..linear.arrays import TINY
from ..linear.variance import FEWEST_TO_CHECK
from ..readings.noise import Scatter, signal_variance
from .residuals.allowances import ALLOWANCE, Allowances
from .residuals.cells import tile_rejection
from .residuals.moves import SIGNIFICANCE, Moves
from .residuals.residual import Residual, grain
from .setting import Frames, Setting

UNRELATED = 0.25
"""Scattered positions are doubted if the noise seems to be this share of the signal's power. A choice."""


class PlateFit:
    """Whether one image's readings agree with the plate. All is worked out on demand."""

    def __init__(self, setting: Setting, frames: Frames) -> None:
        self.setting = setting
        self.left = Residual(setting, frames)
        self.problem = self.left.problem
        self.moves = Moves(self.left)
        self._allowances = Allowances(self.left)
        if not self.left.model.enclosed:
            # A strong reference back would hold the large arrays until the next collection.
            fit = weakref.proxy(self)
            self.problem.find_noise = lambda: fit.noise

    @property
    def unexplained(self) -> float:
        return self.left.unexplained

    @cached_property
    def _noise_ceiling(self) -> float:
        """A variance that the noise of the signal is surely below."""
        noise = self.left.quietest(self.left.of_noise.bands)
        repeats = self.left.combined.repeats
        if repeats and repeats.spare >= FEWEST_TO_CHECK and not self.left.by_sums:
            weight = self.left.of_noise.residual / self.left.of_noise.residual.max()
            noise = min(
                noise, ceiling(weight * repeats.squares / self.left.combined.taken, weight * repeats.expected)
            )
        return max(noise, NEGLIGIBLE**2 * float(np.mean(self.problem.signal**2)), TINY)

    @cached_property
    def _misfit_of_bands(self) -> float:
        most = self._noise_ceiling * self.left.of_noise.bands
        for source, factor in self._allowances.allowed:
            most = most + factor * source.bands
        loudest = self.left.loudest(most)
        if loudest > 1 and self.setting.canvas.pixels > 1:
            loudest = self.left.loudest(most + ALLOWANCE * self._allowances.streak_bands())
        return math.sqrt(max(loudest, 1.0))

    @cached_property
    def verdict(self) -> Verdict:
        if not self.left.measured.any() or not self.left.has_spare:
            return Verdict(None)
        misfit = self._misfit_of_bands
        if self.moves.unrelated > UNRELATED:
            return Verdict(
                max(misfit, self.moves.unrelated / UNRELATED * WARN_ABOVE),
                "Misfit: the readings hardly follow the scattered positions. Unless the scan is mostly "
                "noise, check that those are this scan's, in order, and (row, col), not (x, y).",
            )
        if self.moves.rejection:
            misfit = max(misfit, self.moves.rejection / SIGNIFICANCE * WARN_ABOVE)
            cause = (
                "The readings do not follow the stored positions. Check that those are this scan's, with the "
                "right sign and axes, or leave them out with --nominal."
            )
            if self.setting.plate.travel is not None:
                cause = (
                    "The readings do not follow the positions that were stored for the sweep. Sweep more "
                    "slowly, or step."
                )
            if self.setting.plate.fitted:
                cause = (
                    "The readings do not follow the fitted offsets and backlash. If the fit is another "
                    "scan's, leave it out, and fit this one with --self-calibrate."
                )
        elif misfit > WARN_ABOVE:
            cause = self._causes()
        elif rejection := tile_rejection(self.left):
            misfit = rejection * WARN_ABOVE
            cause = (
                "The readings do not bear out the errors of the tiles' cells. Check that the tiles are this "
                "plate's, and that any picture of them was divided by a flat frame."
            )
        elif self.moves.backlash.errors:
            misfit = self.moves.backlash.errors / SIGNIFICANCE * WARN_ABOVE
            remedy = "Import the encoders' readings as positions, or try --self-calibrate."
            if self.setting.plate.travel is not None:
                remedy = "Try --self-calibrate, or give the stage its backlash so that it sweeps one way."
            if self.setting.plate.fitted:
                remedy = "That is on top of the fitted moves, which may be another scan's."
            cause = f"A backlash of about {self.moves.backlash.size:.1g} cell fits. {remedy}"
        else:
            return Verdict(misfit)
        size = f"{misfit:.2g}" if misfit < 10 else f"{misfit:,.0f}"
        return Verdict(
            misfit, f"Misfit: the readings disagree with the model by {size} times their noise. {cause}"
        )

    def _causes(self) -> str:
        plate = self.setting.plate
        tiles = "tiles that differ from their design (measure them, and give --measured)"
        if plate.tiles is not None:
            tiles = "tiles that are not this scan's, or were measured off centre or under another beam"
        positions = "positions that miss their mark (import the encoders' readings, or try --self-calibrate)"
        if plate.fitted:
            positions = "moves that the fit does not describe, or that were fitted to another scan"
        elif plate.positions is not None:
            positions = "positions that are not this scan's (compare --nominal)"
        if plate.travel is not None:
            positions = "a sweep whose stored positions or travel are wrong (sweep more slowly, or step)"
        others = "drift or lag"
        if self.left.model.enclosed and not self.left.model.wraps:
            others = "a sample that runs on past the field, drift or lag"
        return f"It could come from {tiles}; from {positions}; or from {others}."

    @cached_property
    def noise(self) -> np.ndarray | None:
        """The variance of the signal at each position, with any misfit. None if nothing shows it."""
        if not self.left.has_spare:
            return None
        if self.left.by_sums:
            level = self._noise_ceiling * self._misfit_of_bands**2
            if self._misfit_of_bands <= WARN_ABOVE and self.left.of_noise.grain:
                # With open edges the sums hold the surround's leak, which is no noise.
                level = min(level, grain(self.left.values) / self.left.of_noise.grain)
            return np.full(self.left.measured.shape, level)
        taken = self.left.combined.taken
        scatter = Scatter(self.left.values**2 * taken, self.left.of_noise.residual)
        noise = signal_variance(scatter, self.left.combined.brightness)
        return None if noise is None else noise / taken

    @cached_property
    def variance(self) -> np.ndarray | None:
        """Of each cell of the least-squares image. A misfit counts as noise. None if nothing shows that."""
        noise = self.noise
        if noise is None:
            return None
        largest = float(noise.max()) or 1.0
        covered = self.left.model.coverage(self.left.measured)
        gathered = largest * self.left.model.coverage(self.left.measured * noise / largest)
        local = gathered / np.maximum(covered, TINY)
        variance = local * self.left.of_noise.image
        background = self.problem.least_squares.background
        if background:
            variance += local * background.variance
        for source, _ in self._allowances.allowed:
            # No source can be larger than the residual allows.
            variance += source.image * min(1.0, self.left.unexplained / max(source.residual.sum(), TINY))
        return variance
