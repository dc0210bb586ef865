"""What a frame of readings says twice, by which it can be checked against itself."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan
from ...masks.scans.schedule import COLUMN_ORDERS
from ..linear.arrays import bridged
from ..linear.model import Model
from ..linear.solver import descend, dot, multiple, without
from ..linear.variance import FEWEST_TO_CHECK
from ..models.table import scan_model

MOST_MISSING = 0.02
"""With a larger share of positions missing, the errors of bridging them could pass for a fault."""
MOST_STEPS = 60
"""The iterations of one fit. This bounds its cost, since a check needs only a few digits."""
MISFIT_SHARE = 1e-3
"""A fit stops when it could remove no more than this share of its misfit."""
EXACT_FIT = 1e-18
"""It also stops at this share of the signal's energy, since a noise-free misfit falls without end."""
SAMPLED_POSITIONS = 4
"""Sums are compared at this many positions and the brightest, since drawing every pattern is slow."""
BALANCED = 1e-9
"""Weights whose sum is smaller than this cancel a dark level, but for rounding."""
ABSORBED = 1e-12
"""If an offset of 1 leaves a smaller mean square residual, the image has absorbed it but for rounding."""
NOISE_DRAWS = 3
"""The fits of pure noise that show how neighbours in its residual are correlated. Each costs a solve."""
NOISE_SIGMAS = 4.5
"""The standard errors by which a correlation may differ from that of noise. This is a choice."""


def brightness(readings: np.ndarray) -> np.ndarray:
    """Readings (count, channel) summed over their channels, with NaN where one is bad."""
    return np.where(np.isfinite(readings), readings, np.nan).sum(axis=1)


class Redundancy:
    """The checks that a scan allows. A `frame` here is one value for each exposure, in the order taken.

    Signals and sums are flat, with one value for each position.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.weights = scan.encoding.weights
        self.grid = (*scan.basis.positions[:-1], -1)
        """The positions row by row. The masks of a set take turns along each row."""
        self.sum_weights = np.abs(self.weights)
        self.spare = math.prod(scan.shape[1:]) // len(self.weights) - math.prod(scan.field)
        self.by_column = scan.order in COLUMN_ORDERS
        """Whether each tile sweeps along a column, and not along a row."""
        self._in_order = self.scan.order == "position" and not len(scan.schedule.monitor_kinds)

    @cached_property
    def index(self) -> np.ndarray:
        """The place in a frame of each (position, exposure)."""
        return self.scan.schedule.signal_index(0).reshape(-1, len(self.weights))

    def by_position(self, frame: np.ndarray) -> np.ndarray:
        """A frame with shape (position, exposure)."""
        if self._in_order:
            return frame.reshape(self.index.shape)
        return frame[self.index]

    def signal(self, frame: np.ndarray) -> np.ndarray:
        """The exposures of each position combined with their signs, which gives the image."""
        return self.by_position(frame) @ self.weights

    def sums(self, frame: np.ndarray) -> np.ndarray:
        """The exposures of each position combined without their signs, which gives a check."""
        return self.by_position(frame) @ self.sum_weights

    @cached_property
    def times(self) -> np.ndarray:
        """The exposure, on average, at which each position is measured."""
        return np.einsum("pe,e->p", self.index, self.sum_weights / self.sum_weights.sum())

    @cached_property
    def in_turn(self) -> np.ndarray | slice:
        """An index that puts the positions in the order in which they are reached."""
        if self.by_column:
            return np.argsort(self.index[:, 0])
        return slice(None)

    @property
    def grey(self) -> bool:
        """Whether the patterns have levels between off and on, which a nonlinear modulator would move."""
        return self.scan.encoding.needed != 2 and self.scan.levels != 2

    def _light(self, position: int) -> np.ndarray:
        """The patterns of one position, added as `sums` adds their readings."""
        patterns = self.scan.patterns(self.index[position])
        return np.einsum("e,e...->...", self.sum_weights / patterns.top, patterns.frames())

    @cached_property
    def constant_sums(self) -> bool:
        """Whether the patterns of every position add up to the same light, as complementary pairs do."""
        if self.scan.encoding.signs != 2:
            return False
        spread = np.linspace(0, len(self.index) - 1, SAMPLED_POSITIONS, dtype=int)
        places = {*spread.tolist(), self.scan.basis.brightest}
        first = self._light(0)
        return all(np.allclose(self._light(place), first) for place in places)

    @cached_property
    def model(self) -> Model | None:
        """The map from image to signal, or None if the signal cannot be solved for directly."""
        if self.scan.mask is not None and self.scan.edges == "open":
            return None
        try:
            model = scan_model(self.scan)
            if self.spare <= 0 or self.scan.mask is None:
                # A model that cannot be solved refuses here, and not in the middle of a check.
                model.estimate(np.zeros(model.positions), 0.0)
        except InputError:
            return None
        return model

    @property
    def overdetermined(self) -> bool:
        """Whether there are enough spare positions for the residual of a fit to be a check."""
        return self.spare >= FEWEST_TO_CHECK and self.model is not None

    def solvable(self, frame: np.ndarray) -> bool:
        """Whether so little of the frame is missing that `fit` can bridge it."""
        return np.isnan(self.signal(frame)).mean() <= MOST_MISSING and self.model is not None

    def fit(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image x that minimises |Ax - signal|^2, to a few digits, and the residual signal - Ax."""
        model = self.model
        assert model is not None
        signal = bridged(signal).reshape(model.positions)
        image, exact, _ = model.estimate(signal, 0.0)
        residual = signal - model.forward(image)
        if not exact:
            image = descend(
                model.normal,
                model.preconditioner(0.0),
                image,
                gradient=model.adjoint(residual),
                goal=EXACT_FIT * dot(signal, signal),
                misfit=dot(residual, residual),
                misfit_share=MISFIT_SHARE if self.spare > 0 else 0.0,
                most=MOST_STEPS,
            )
            residual = signal - model.forward(image)
        return image, residual.ravel()

    @cached_property
    def without_offset(self) -> Callable[[np.ndarray], np.ndarray]:
        """Takes out of a residual what a dark level would leave in it."""
        if abs(self.weights.sum()) < BALANCED:
            return lambda residual: residual
        _, left = self.fit(np.ones(len(self.index)))
        if dot(left, left) <= ABSORBED * len(left):
            return lambda residual: residual
        return partial(without, left)

    def _correlations(self, residual: np.ndarray) -> np.ndarray:
        """Those of a residual with itself, one and two positions on along each axis."""
        grid = residual.reshape(self.grid)
        products = [dot(grid, np.roll(grid, step, axis)) for axis in range(grid.ndim) for step in (1, 2)]
        return np.array(products) / (dot(grid, grid) or 1.0)

    @cached_property
    def _noise_correlations(self) -> np.ndarray:
        noise = np.random.default_rng(0).normal(size=(NOISE_DRAWS, len(self.index)))
        return np.mean([self._correlations(self.fit(draw)[1]) for draw in noise], axis=0)

    def like_noise(self, residual: np.ndarray) -> bool:
        """Whether neighbours in the residual of a `fit` are related as they would be by noise alone."""
        excess = self._correlations(residual) - self._noise_correlations
        return bool(np.abs(excess).max() < NOISE_SIGMAS / math.sqrt(self.spare))

    @cached_property
    def _sum_model(self) -> Model:
        return scan_model(self.scan, weights=self.sum_weights)

    def expected_sums(self, image: np.ndarray) -> np.ndarray:
        """The sums that this image would give."""
        if self.constant_sums:
            return np.full(len(self.index), dot(self._light(0), image))
        return self._sum_model.forward(image).ravel()


def regressed(values: np.ndarray, on: np.ndarray) -> tuple[float, np.ndarray]:
    """The slope of the best line through `values` against `on`, and what the line leaves."""
    values = values - values.mean()
    on = on - on.mean()
    slope = multiple(on, values)
    return slope, values - slope * on
