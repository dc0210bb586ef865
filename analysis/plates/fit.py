"""The check of fit and the uncertainty of a solve with a real plate.

Even the right tiles and positions leave more than the readings' noise: the tiles have noise of their own, and
the object has detail finer than a cell. Each is simulated and solved for, which shows what it leaves in the
residual and what it does to the image.
"""

import math
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..agreement.agreement import FEWEST_SPARE, NEGLIGIBLE
from ..agreement.evidence import WARN_ABOVE, ceiling
from ..agreement.spectrum import Expected, band_power, levels, white_bands
from ..agreement.verdict import Verdict
from ..gaps.fit import best_covered
from ..linear.arrays import TINY
from ..linear.smoothness import CAUTION, likely_object, step_variance
from ..linear.solver import dot
from ..readings.noise import Scatter, signal_variance
from ..readings.signal import check_weights, weighted
from .model import TOLERANCE, PlateModel
from .optics import Optics
from .positions import commanded
from .setting import Frames, Setting

PROBED_CELLS = 2**14
"""Each source of error is simulated until this many cells have been seen, if the model allows as many."""
POOLED_CELLS = 9
"""Simulated errors are averaged over this many cells each way, since one probe of one cell says little."""
ALLOWANCE = 4.0
"""A simulated source may leave this many times the power that it did. So few probes scatter widely, and an
object's detail is known only from its steps. A choice."""
MOST_DETAIL = 50.0
"""The same for detail: about what an object with no likeness between neighbouring pixels needs. A choice."""
BEND = np.array([1.0, -2.0, 1.0])
"""The second difference, which picks out an image's finest detail."""
LEAST_BAND = 1e-9
"""As a share of the strongest. It keeps a band that a source leaves empty from dividing by zero."""
LEAST_SPARE_SHARE = 0.05
"""A signal with a smaller share of spare values is checked against the sums of its exposures."""
WRONG_SHARE = 0.5
SIGNIFICANCE = 6.0
"""Positions are wrong if the readings reject this share of their correction, by so many standard errors."""
LEAST_BACKLASH = 0.05
"""In cells. The object's fine detail can pass for less than this. A choice."""
SLOW = 0.2
"""In cycles a position. Wrong tiles show below this, where a cell averages finer detail away. A choice."""
SCATTERED = 0.25
"""In cells, rms. Positions that lie further than this from their points of the grid are scattered."""
UNRELATED = 0.25
"""Scattered positions are doubted if the noise seems to be this share of the signal's power. A choice."""
BLUR = 1.5
"""In cells. It leaves 2% of the detail at 0.3 cycles a cell, and 64% of that at 0.1."""
TRIAL_STEP = 0.25
"""In cells: a pixel of the fine grid."""


class Shown(NamedTuple):
    """The fitted size of a flaw, and the number of standard errors by which that differs from 0."""

    size: float
    errors: float


class Trace(NamedTuple):
    """What an error in the readings adds to the image, and what it leaves in the residual."""

    image: np.ndarray
    residual: np.ndarray


class Source(NamedTuple):
    """The mean squares of a few traces: in each cell, at each position, and in each band of the residual.

    `grain` is the residual's `_grain`.
    """

    image: np.ndarray
    residual: np.ndarray
    bands: np.ndarray
    grain: float


class Allowed(NamedTuple):
    """A source of error, and the most that its power can be multiplied by."""

    source: Source
    factor: float


def _grain(residual: np.ndarray) -> float:
    """The power of the finest steps in the middle half of the scan, which the surround reaches least."""
    middle = residual[tuple(slice(size // 4, size - size // 4) for size in residual.shape[:2])]
    for axis in (0, 1):
        if middle.shape[axis] > 1:
            middle = np.diff(middle, axis=axis)
    return dot(middle, middle)


class PlateFit:
    """Whether one image's readings agree with the plate. All is worked out on demand."""

    def __init__(self, setting: Setting, frames: Frames) -> None:
        self.setting = setting
        self._frames = frames
        self.problem = setting.problem(frames)
        assert isinstance(self.problem.model, PlateModel)
        assert self.problem.combined
        self._model = self.problem.model
        self._combined = self.problem.combined
        self._measured = self.problem.measured
        if not self._model.enclosed:
            # A strong reference back would hold the large arrays until the next collection.
            fit = weakref.proxy(self)
            self.problem.find_noise = lambda: fit.noise
        self._rng = np.random.default_rng(0)
        # Where the signal has nothing to spare, the sums are compared with its image.
        scan = setting.scan
        self._views = [scan.encoding.weights]
        spare = self._measured.size - math.prod(scan.field)
        self._by_sums = spare < LEAST_SPARE_SHARE * self._measured.size and scan.encoding.exposures > 1
        if self._by_sums:
            self._views.append(check_weights(scan))

    # From errors in the readings to their traces

    def _read(
        self, fine: np.ndarray, optics: Optics | None = None, samplers: list | None = None
    ) -> np.ndarray:
        """Each view of an object on the fine grid, by default with the model's own tiles and positions."""
        optics = optics or self._model.optics
        views = [optics.read(fine, samplers or self._model.samplers, weights) for weights in self._views]
        return np.reshape(views, (-1, *self._measured.shape))

    def _spread(self, image: np.ndarray) -> np.ndarray:
        return self.setting.canvas.spread(image)

    def _solved(self, views: np.ndarray, tolerance: float) -> Trace:
        image = self._model.smoothest(views[0], self._measured, tolerance=tolerance)
        return Trace(image, self._measured * (views - self._read(self._spread(image)))[-1])

    @cached_property
    def _dark_level(self) -> np.ndarray | None:
        """The residual of a constant in every reading, unless that cancels."""
        totals = np.array([weights.sum() for weights in self._views])
        if np.allclose(totals, 0):
            return None
        return self._solved(np.multiply.outer(totals, np.ones(self._measured.shape)), TOLERANCE).residual

    def _trace(self, views: np.ndarray, tolerance: float | None = None) -> Trace:
        image, residual = self._solved(views, tolerance or self._model.rough)
        dark = self._dark_level
        if dark is not None:
            residual = residual - dark * dot(dark, residual) / (dot(dark, dark) or 1.0)
        return Trace(image, residual)

    def _bands(self, residual: np.ndarray) -> np.ndarray:
        return band_power(np.moveaxis(residual.reshape(*residual.shape[:2], -1), -1, 0))

    def _source(self, draw: Callable[[], Trace], most: int | None = None) -> Source:
        count = int(np.clip(PROBED_CELLS // self._model.cells, 1, most or self._model.probes))
        traces = [draw() for _ in range(count)]
        # Cells that do not come back have far larger errors, which must not spread to the others.
        inside = np.zeros(self._model.field)
        inside[self._model.interior] = 1
        if self.problem.known is not None:
            inside *= self.problem.known
        squares = inside * np.mean([trace.image**2 for trace in traces], axis=0)
        pooled, weight = (scipy.ndimage.uniform_filter(each, POOLED_CELLS) for each in (squares, inside))
        return Source(
            pooled.clip(0) / np.maximum(weight, 1 / POOLED_CELLS**2),
            np.mean([trace.residual**2 for trace in traces], axis=0),
            np.mean([self._bands(trace.residual) for trace in traces], axis=0),
            float(np.mean([_grain(trace.residual) for trace in traces])),
        )

    # The sources of error

    @cached_property
    def _image(self) -> np.ndarray:
        return self.problem.least_squares.image

    @cached_property
    def _steps(self) -> float:
        """The variance of the step between neighbouring cells."""
        return step_variance(self._image, best_covered(self._model.coverage(self._measured))) / CAUTION

    def _reading_noise(self) -> Trace:
        return self._trace(self._rng.standard_normal((len(self._views), *self._measured.shape)))

    def _tile_noise(self) -> Trace:
        noise = self.setting.tile_noise
        assert noise is not None
        optics = self._model.optics
        pixels = optics.canvas.pixels
        drawn = (noise * self._rng.standard_normal(noise.shape)).repeat(pixels, 1).repeat(pixels, 2)
        rims = np.subtract(optics.tiles.shape, drawn.shape)
        tiles = np.pad(drawn, [(rim // 2, rim - rim // 2) for rim in rims])
        errors = Optics(optics.canvas, tiles, optics.rim, np.zeros(len(tiles)))
        return self._trace(self._read(self._spread(self._image), errors))

    def _detail(self) -> Trace:
        """Detail that leaves every cell's mean as it is, and is strong where the image has steps.

        It is taken to be as large as the difference between flat cells and smooth ones.
        """
        pixels = self.setting.canvas.pixels
        flat = self._image.repeat(pixels, 0).repeat(pixels, 1)
        signs = self._rng.choice([-1.0, 1.0], self._image.shape).repeat(pixels, 0).repeat(pixels, 1)
        return self._trace(self._read(signs * (flat - self._spread(self._image))))

    def _streaks(self, samplers: list) -> Trace:
        """Detail across each axis that runs on along the other, as that of an edge or a grating does.

        A move that a whole row or tile shares keeps its pattern, and so puts it in a few bands. Beyond the
        finest detail that the image shows, the object's spectrum is taken to be flat.
        """
        pixels = self.setting.canvas.pixels
        fine = np.zeros(np.multiply(self._image.shape, pixels))
        for axis in (0, 1):
            bends = scipy.ndimage.correlate1d(self._image, BEND, axis, mode="nearest")
            white = self._rng.standard_normal((self._image.shape[axis], pixels))
            white -= white.mean(axis=1, keepdims=True)
            # White detail of variance 1 gives cell means of variance 1 / pixels.
            white *= math.sqrt(pixels / dot(BEND, BEND))
            fine += bends.repeat(pixels, 0).repeat(pixels, 1) * np.expand_dims(white.ravel(), 1 - axis)
        return self._trace(self._read(fine, samplers=samplers))

    def _streak_bands(self) -> np.ndarray:
        """What streaks leave where each row has its mean miss, and where each tile has its offset."""
        planned = commanded(self.setting.scan)
        rows = np.mean(self._frames.places - planned, axis=2, keepdims=True)
        tiles = rows.mean(axis=1, keepdims=True)

        def bands(moves: np.ndarray) -> np.ndarray:
            samplers = self._samplers(planned + moves)
            return self._source(lambda: self._streaks(samplers)).bands

        if self.setting.plate.tiles is None:
            return bands(rows)
        # Another plate's tiles show in the slow bands, so those allow only for the offsets.
        return self._quick_bands * bands(rows) + ~self._quick_bands * bands(tiles - tiles[..., :1, :])

    def _samplers(self, places: np.ndarray) -> list:
        return self.setting.samplers(self._frames._replace(places=places), self.setting.optics)

    def _leak(self) -> Trace:
        """The error from cells that the readings leave open."""
        tolerance = self._model.tolerance if self._measured.all() else TOLERANCE
        truth = likely_object(self._model.field, self._steps, self._rng)
        image, residual = self._trace(self._read(self._spread(truth)), tolerance)
        return Trace(image - truth, residual)

    @cached_property
    def _noise(self) -> Source:
        """For a variance of 1."""
        return self._source(self._reading_noise)

    @cached_property
    def _allowed(self) -> list[Allowed]:
        """The errors that a right plate still has."""
        allowed = []
        if self.setting.tile_noise is not None:
            allowed.append(Allowed(self._source(self._tile_noise), ALLOWANCE))
        if self.setting.canvas.pixels > 1:
            detail = self._source(self._detail)
            # A texture has more detail than its image shows, up to what the quietest bands have room for.
            room = self._quietest(detail.bands) if detail.bands.any() else 0.0
            allowed.append(Allowed(detail, float(np.clip(room, ALLOWANCE, MOST_DETAIL))))
        if not (self._model.enclosed and self._measured.all()):
            allowed.append(Allowed(self._source(self._leak, most=1), ALLOWANCE))
        return allowed

    # The readings

    @cached_property
    def _left(self) -> np.ndarray:
        """What the image leaves of each view."""
        exposures = np.where(self._measured[..., np.newaxis], self._combined.exposures, 0)
        views = np.array([weighted(exposures, weights) for weights in self._views])
        return views - self._read(self._spread(self._image))

    @cached_property
    def _residual(self) -> np.ndarray:
        return self._trace(self._left).residual

    @cached_property
    def _has_spare(self) -> bool:
        return self._noise.residual.sum() >= FEWEST_SPARE

    @cached_property
    def _found(self) -> np.ndarray:
        return self._bands(self._residual)

    @cached_property
    def _spare(self) -> np.ndarray:
        """The degrees of freedom in each band. The sums magnify slow noise, which gives them no more."""
        if self._by_sums:
            return white_bands(self._measured.shape[:2]) * np.count_nonzero(self._measured)
        return self._noise.bands

    @cached_property
    def _evenness(self) -> float:
        """The share of them that count, since uneven noise rests on fewer readings than there are."""
        if not self._residual.any():
            return 1.0
        squares = np.square(self._residual / np.abs(self._residual).max())
        return min(1.0, 3 * squares.sum() ** 2 / dot(squares, squares) / self._spare.sum())

    def _quietest(self, bands: np.ndarray) -> float:
        """The largest multiple of these bands that the residual has room for."""
        scaled = self._found * self._spare / np.maximum(bands, LEAST_BAND * bands.max() + TINY)
        return levels(scaled, Expected(self._spare, self._spare), self._evenness).quietest

    @cached_property
    def _noise_ceiling(self) -> float:
        """A variance that the noise of the signal is surely below."""
        noise = self._quietest(self._noise.bands)
        repeats = self._combined.repeats
        if repeats and repeats.spare >= FEWEST_SPARE and not self._by_sums:
            weight = self._noise.residual / self._noise.residual.max()
            noise = min(
                noise, ceiling(weight * repeats.squares / self._combined.taken, weight * repeats.expected)
            )
        return max(noise, NEGLIGIBLE**2 * float(np.mean(self.problem.signal**2)), TINY)

    @cached_property
    def _misfit_of_bands(self) -> float:
        most = self._noise_ceiling * self._noise.bands
        for source, factor in self._allowed:
            most = most + factor * source.bands
        loudest = self._loudest(most)
        if loudest > 1 and self.setting.canvas.pixels > 1:
            loudest = self._loudest(most + ALLOWANCE * self._streak_bands())
        return math.sqrt(max(loudest, 1.0))

    @cached_property
    def _quick_bands(self) -> np.ndarray:
        """Whether each band lies above `SLOW` along either axis."""
        shares = white_bands(self._measured.shape[:2])
        along = (shares.sum(axis=1), shares.sum(axis=0))
        middles = [(np.cumsum(share) - share / 2) / 2 for share in along]
        return np.maximum.outer(*middles) > SLOW

    def _loudest(self, most: np.ndarray) -> float:
        """The least factor by which some band of the residual exceeds these."""
        return levels(self._found, Expected(self._spare, most), self._evenness).loudest

    def _shown(self, start: np.ndarray, end: np.ndarray, blur: float = 0.0) -> Shown:
        """The multiple of a move of the tiles, from `start` to `end`, that best explains the residual.

        It is judged on the image blurred by `blur` cells.
        """
        before = self._samplers(start)
        after = self._samplers(end)

        def change(image: np.ndarray) -> np.ndarray:
            fine = self._spread(image)
            return self._trace(self._read(fine, samplers=after) - self._read(fine, samplers=before)).residual

        moved = change(self._image)
        judge = moved
        if blur:
            judge = change(scipy.ndimage.gaussian_filter(self._image, blur, mode="nearest"))
        size = dot(judge, moved)
        if size <= NEGLIGIBLE**2 * dot(self.problem.signal, self.problem.signal):
            return Shown(0.0, 0.0)
        pulls = judge * self._residual
        # This standard error holds however unevenly the noise is spread.
        return Shown(pulls.sum() / size, abs(pulls.sum()) / max(math.sqrt(dot(pulls, pulls)), TINY))

    @cached_property
    def rejection(self) -> float:
        """How surely the readings prefer the commanded positions, in standard errors. 0 if they do not.

        Wrong positions look like noise, so they have a test of their own. The residual shows none of the move
        back to the commanded places if the positions are right, and all of it if they are another scan's.
        """
        if self.setting.plate.positions is None or not self._measured.any() or not self._has_spare:
            return 0.0
        places = self._frames.places
        back = self._shown(places, np.broadcast_to(commanded(self.setting.scan), places.shape))
        if back.size < WRONG_SHARE or back.errors < SIGNIFICANCE:
            return 0.0
        return back.errors

    @cached_property
    def _backlash(self) -> Shown:
        """In cells, beyond what the positions hold. Under the noise of jitter, no band would show it."""
        places = self._frames.places
        step = np.zeros(places.shape[1:])
        step[1::2, ..., 1] = TRIAL_STEP
        step[::2, ..., 1] = -TRIAL_STEP

        def stands_out(shown: Shown) -> bool:
            return abs(4 * TRIAL_STEP * shown.size) >= LEAST_BACKLASH and shown.errors >= SIGNIFICANCE

        shown = self._shown(places - step, places + step)
        if stands_out(shown) and self.setting.plate.positions is not None:
            # Detail finer than a cell passes for coarser detail that moves the other way, and so for an
            # error in the backlash that the positions hold. The blurred image has little of it.
            blurred = self._shown(places - step, places + step, BLUR)
            if blurred.size / shown.size < WRONG_SHARE:
                shown = blurred
        if not stands_out(shown):
            return Shown(0.0, 0.0)
        return Shown(4 * TRIAL_STEP * shown.size, shown.errors)

    @cached_property
    def unexplained(self) -> float:
        """The sum of squares of the residual."""
        return dot(self._residual, self._residual)

    @cached_property
    def unrelated(self) -> float:
        """With scattered positions, the share of the signal's power about its level that passes for noise.

        The commanded places are then no better than wrong ones, so `rejection` cannot show those.
        """
        misses = self._frames.places - commanded(self.setting.scan)
        if np.mean(np.var(misses, axis=2)) < SCATTERED**2 or self._by_sums:
            return 0.0
        if not self._measured.any() or not self._has_spare:
            return 0.0
        flat = self._measured * self._model.totals
        signal = self.problem.signal
        varying = signal - flat * dot(flat, signal) / (dot(flat, flat) or 1.0)
        power = dot(varying, varying) / np.count_nonzero(self._measured)
        if power <= NEGLIGIBLE**2 * np.mean(signal**2):
            return 0.0
        return float(self.unexplained / self._noise.residual.sum() / power)

    @cached_property
    def verdict(self) -> Verdict:
        if not self._measured.any() or not self._has_spare:
            return Verdict(None)
        misfit = self._misfit_of_bands
        if self.unrelated > UNRELATED:
            return Verdict(
                max(misfit, self.unrelated / UNRELATED * WARN_ABOVE),
                "Misfit: the readings hardly follow the scattered positions. Unless the scan is mostly "
                "noise, check that those are this scan's, in order, and (row, col), not (x, y).",
            )
        if self.rejection:
            misfit = max(misfit, self.rejection / SIGNIFICANCE * WARN_ABOVE)
            cause = (
                "The readings do not follow the stored positions. Check that those are this scan's, with the "
                "right sign and axes, or leave them out with --nominal."
            )
            if self.setting.plate.fitted:
                cause = (
                    "The readings do not follow the fitted offsets and backlash. If the fit is another "
                    "scan's, leave it out, and fit this one with --self-calibrate."
                )
        elif misfit > WARN_ABOVE:
            cause = self._causes()
        elif self._backlash.errors:
            misfit = self._backlash.errors / SIGNIFICANCE * WARN_ABOVE
            remedy = "Import the encoders' readings as positions, or try --self-calibrate."
            if self.setting.plate.fitted:
                remedy = "That is on top of the fitted moves, which may be another scan's."
            cause = f"A backlash of about {self._backlash.size:.1g} cell fits. {remedy}"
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
        others = "drift or lag"
        if self._model.enclosed and not self._model.wraps:
            others = "a sample that runs on past the field, drift or lag"
        return f"It could come from {tiles}; from {positions}; or from {others}."

    @cached_property
    def noise(self) -> np.ndarray | None:
        """The variance of the signal at each position, with any misfit. None if nothing shows it."""
        if not self._has_spare:
            return None
        if self._by_sums:
            level = self._noise_ceiling * self._misfit_of_bands**2
            if self._misfit_of_bands <= WARN_ABOVE and self._noise.grain:
                # With open edges the sums hold the surround's leak, which is no noise.
                level = min(level, _grain(self._residual) / self._noise.grain)
            return np.full(self._measured.shape, level)
        taken = self._combined.taken
        scatter = Scatter(self._residual**2 * taken, self._noise.residual)
        noise = signal_variance(scatter, self._combined.brightness)
        return None if noise is None else noise / taken

    @cached_property
    def variance(self) -> np.ndarray | None:
        """Of each cell of the least-squares image. A misfit counts as noise. None if nothing shows that."""
        noise = self.noise
        if noise is None:
            return None
        largest = float(noise.max()) or 1.0
        covered = self._model.coverage(self._measured)
        local = largest * self._model.coverage(self._measured * noise / largest) / np.maximum(covered, TINY)
        variance = local * self._noise.image
        background = self.problem.least_squares.background
        if background:
            variance += local * background.variance
        for source, _ in self._allowed:
            # No source can be larger than the residual allows.
            variance += source.image * min(1.0, self.unexplained / max(source.residual.sum(), TINY))
        return variance
