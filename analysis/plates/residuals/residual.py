"""What a solve with a real plate leaves of the readings, and what it would leave of any error in them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...agreement.agreement import NEGLIGIBLE
from ...agreement.checks.cross import CrossCheck
from ...agreement.evidence import carrying
from ...agreement.spectrum import Expected, band_power, levels, white_bands
from ...gaps.simulation import pooled
from ...linear.arrays import TINY, peak_size
from ...linear.solver import dot, without
from ...linear.variance import FEWEST_TO_CHECK
from ...readings.signal import check_weights, weighted
from ..model import TOLERANCE, PlateModel
from ..optics import Optics
from ..setting import Frames, Setting
from ..tiles import in_pixels

PROBED_CELLS = 2**14
"""Each source of error is simulated until this many cells have been seen, if the model allows as many."""
LEAST_BAND = 1e-9
"""As a share of the strongest. It keeps a band that a source leaves empty from dividing by zero."""
LEAST_SPARE_SHARE = 0.05
"""A signal with a smaller share of spare values is checked against the sums of its exposures."""
LEAST_WINDOW = 3 * FEWEST_TO_CHECK
"""The fewest places at which the sums can be checked against the signal alone. A choice."""


class Trace(NamedTuple):
    """What an error in the readings adds to the image, and what it leaves in the residual."""

    image: np.ndarray
    residual: np.ndarray


class Source(NamedTuple):
    """The mean squares of a few traces: in each cell, at each position, and in each band of the residual.

    `grain` is the residual's `grain`.
    """

    image: np.ndarray
    residual: np.ndarray
    bands: np.ndarray
    grain: float


class Shown(NamedTuple):
    """The fitted size of a flaw, and the number of standard errors by which that differs from 0."""

    size: float
    errors: float


def grain(residual: np.ndarray) -> float:
    """The power of the finest steps in the middle half of the scan, which the surround reaches least."""
    middle = residual[tuple(slice(size // 4, size - size // 4) for size in residual.shape[:2])]
    for axis in (0, 1):
        if middle.shape[axis] > 1:
            middle = np.diff(middle, axis=axis)
    return dot(middle, middle)


class Residual:
    """That of one image. All is worked out on demand."""

    def __init__(self, setting: Setting, frames: Frames) -> None:
        self.setting = setting
        self.frames = frames
        self.problem = setting.problem(frames)
        assert isinstance(self.problem.model, PlateModel)
        assert self.problem.combined
        self.model = self.problem.model
        self.combined = self.problem.combined
        self.measured = self.problem.measured
        self.rng = np.random.default_rng(0)
        # Where the signal has nothing to spare, the sums are compared with its image.
        scan = setting.scan
        self._views = [scan.encoding.weights]
        spare = self.measured.size - math.prod(scan.field)
        self.by_sums = spare < LEAST_SPARE_SHARE * self.measured.size and scan.encoding.exposures > 1
        if self.by_sums:
            self._views.append(check_weights(scan))

    def read(
        self, fine: np.ndarray, optics: Optics | None = None, samplers: list | None = None
    ) -> np.ndarray:
        """Each view of an object on the fine grid, by default with the model's own tiles and positions."""
        optics = optics or self.model.optics
        views = [optics.read(fine, samplers or self.model.samplers, weights) for weights in self._views]
        return np.reshape(views, (-1, *self.measured.shape))

    def spread(self, image: np.ndarray) -> np.ndarray:
        return self.setting.canvas.spread(image)

    def samplers(self, places: np.ndarray) -> list:
        return self.setting.samplers(self.frames._replace(places=places), self.setting.optics)

    def _solved(self, views: np.ndarray, tolerance: float) -> Trace:
        image = self.model.smoothest(views[0], self.measured, tolerance=tolerance)
        left = self.measured * (views - self.read(self.spread(image)))
        if self._cross_check:
            left = self._cross_check(np.moveaxis(left, 0, -1))
        return Trace(image, left[-1])

    @cached_property
    def _cross_check(self) -> CrossCheck | None:
        """With open edges, it takes from a residual whatever some object would give.

        The signal leaves the outer cells open, and their errors would fill the residual of the sums.
        """
        if not self.by_sums or self.model.enclosed or self.measured.ndim > 2:
            return None
        kernels = list(np.tensordot(self._views, self.setting.cells, 1))
        if np.any(np.greater(kernels[0].shape, self.measured.shape)):
            return None
        check = CrossCheck(np.eye(len(kernels)), kernels, self.measured, [], wraps=False, bounded=False)
        return check if check.spare >= LEAST_WINDOW else None

    @cached_property
    def _dark_level(self) -> np.ndarray | None:
        """The residual of a constant in every reading, unless that cancels."""
        totals = np.array([weights.sum() for weights in self._views])
        if np.allclose(totals, 0):
            return None
        return self._solved(np.multiply.outer(totals, np.ones(self.measured.shape)), TOLERANCE).residual

    def trace(self, views: np.ndarray, tolerance: float | None = None) -> Trace:
        image, residual = self._solved(views, tolerance or self.model.rough)
        dark = self._dark_level
        if dark is not None:
            residual = without(dark, residual)
        return Trace(image, residual)

    def _bands(self, residual: np.ndarray) -> np.ndarray:
        return band_power(np.moveaxis(residual.reshape(*residual.shape[:2], -1), -1, 0))

    def source(self, draw: Callable[[], Trace], most: int | None = None) -> Source:
        count = int(np.clip(PROBED_CELLS // self.model.cells, 1, most or self.model.probes))
        traces = [draw() for _ in range(count)]
        # Cells that do not come back have far larger errors, which must not spread to the others.
        inside = self.model.inside
        if self.problem.known is not None:
            inside &= self.problem.known
        squares = np.mean([trace.image**2 for trace in traces], axis=0)
        return Source(
            pooled(squares, inside),
            np.mean([trace.residual**2 for trace in traces], axis=0),
            np.mean([self._bands(trace.residual) for trace in traces], axis=0),
            float(np.mean([grain(trace.residual) for trace in traces])),
        )

    @cached_property
    def image(self) -> np.ndarray:
        return self.problem.least_squares.image

    def of_cells(self, errors: np.ndarray) -> Trace:
        """The trace of these errors (tile, rows, cols) in the light of each designed cell."""
        optics = self.model.optics
        tiles = in_pixels(errors, optics.canvas.pixels, optics.tiles.shape)
        wrong = Optics(optics.canvas, tiles, optics.rim, np.zeros(len(tiles)))
        return self.trace(self.read(self.spread(self.image), wrong))

    def shown(self, flaw: np.ndarray, judge: np.ndarray | None = None) -> Shown:
        """The multiple of a flaw's residual that this one holds, weighted by `judge` or else by the flaw."""
        if judge is None:
            judge = flaw
        size = dot(judge, flaw)
        if size <= NEGLIGIBLE**2 * dot(self.problem.signal, self.problem.signal):
            return Shown(0.0, 0.0)
        pulls = judge * self.values
        # This standard error holds however unevenly the noise is spread.
        return Shown(pulls.sum() / size, abs(pulls.sum()) / max(math.sqrt(dot(pulls, pulls)), TINY))

    def _reading_noise(self) -> Trace:
        return self.trace(self.rng.standard_normal((len(self._views), *self.measured.shape)))

    @cached_property
    def _first_noise(self) -> Trace:
        return self._reading_noise()

    @cached_property
    def of_noise(self) -> Source:
        """For a variance of 1."""
        drawn = [self._first_noise]
        return self.source(lambda: drawn.pop() if drawn else self._reading_noise())

    @property
    def rough_spare(self) -> float:
        """The degrees of freedom from a single probe, for a fit that may yet give way to a better one."""
        return dot(self._first_noise.residual, self._first_noise.residual)

    @cached_property
    def _left(self) -> np.ndarray:
        """What the image leaves of each view. A fitted dark level would swamp the rough solve of that."""
        exposures = self.combined.exposures - self.problem.least_squares.level
        exposures = np.where(self.measured[..., np.newaxis], exposures, 0)
        views = np.array([weighted(exposures, weights) for weights in self._views])
        return views - self.read(self.spread(self.image))

    @cached_property
    def values(self) -> np.ndarray:
        return self.trace(self._left).residual

    @cached_property
    def unexplained(self) -> float:
        """The sum of squares of the residual."""
        return dot(self.values, self.values)

    @cached_property
    def has_spare(self) -> bool:
        return self.of_noise.residual.sum() >= FEWEST_TO_CHECK

    @cached_property
    def _found(self) -> np.ndarray:
        return self._bands(self.values)

    @cached_property
    def _spare(self) -> np.ndarray:
        """The degrees of freedom in each band. The sums magnify slow noise, which gives them no more."""
        if self._cross_check:
            return white_bands(self.measured.shape) * self._cross_check.spare
        if self.by_sums:
            return white_bands(self.measured.shape[:2]) * np.count_nonzero(self.measured)
        return self.of_noise.bands

    @cached_property
    def _evenness(self) -> float:
        """The share of them that count, since uneven noise rests on fewer readings than there are."""
        if not self.values.any():
            return 1.0
        squares = np.square(self.values / peak_size(self.values))
        return min(1.0, carrying(squares) / self._spare.sum())

    def quietest(self, bands: np.ndarray) -> float:
        """The largest multiple of these bands that the residual has room for."""
        scaled = self._found * self._spare / np.maximum(bands, LEAST_BAND * bands.max() + TINY)
        return levels(scaled, Expected(self._spare, self._spare), self._evenness).quietest

    def loudest(self, most: np.ndarray) -> float:
        """The least factor by which some band of the residual exceeds these."""
        return levels(self._found, Expected(self._spare, most), self._evenness).loudest
