"""What a frame of readings says twice, by which it can be checked against itself."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan
from ..linear.arrays import bridged
from ..linear.model import Model
from ..linear.solver import descend, dot
from ..models.table import scan_model

FEWEST_SPARE = 32
MOST_MISSING = 0.02
MOST_STEPS = 60


def brightness(readings: np.ndarray) -> np.ndarray:
    """Readings (count, channel) summed over their channels, with NaN where one is bad."""
    return np.where(np.isfinite(readings), readings, np.nan).sum(axis=1)


class Redundancy:
    """The checks that a scan allows. A `frame` here is one value for each exposure, in the order taken.

    Signals and sums are flat, with one value for each position.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, self.weights = scan, scan.encoding.weights
        self.index = scan.schedule.signal_index(0).reshape(-1, len(self.weights))
        self.sum_weights = np.abs(self.weights)
        self.spare = len(self.index) - math.prod(scan.field)
        self._in_order = self.scan.order == "position" and not len(scan.schedule.monitor_kinds)

    def by_position(self, frame: np.ndarray) -> np.ndarray:
        """A frame with shape (position, exposure)."""
        return frame.reshape(self.index.shape) if self._in_order else frame[self.index]

    def signal(self, frame: np.ndarray) -> np.ndarray:
        return self.by_position(frame) @ self.weights

    def sums(self, frame: np.ndarray) -> np.ndarray:
        return self.by_position(frame) @ self.sum_weights

    @cached_property
    def times(self) -> np.ndarray:
        """The exposure, on average, at which each position is measured."""
        return np.einsum("pe,e->p", self.index, self.sum_weights / self.sum_weights.sum())

    @property
    def grey(self) -> bool:
        """Whether the patterns have levels between off and on, which a nonlinear modulator would move."""
        return 2 not in (self.scan.encoding.needed, self.scan.levels)

    def _light(self, position: int) -> np.ndarray:
        patterns = self.scan.patterns(self.index[position])
        return np.einsum("e,e...->...", self.sum_weights / patterns.top, patterns.frames())

    @cached_property
    def constant_sums(self) -> bool:
        """Whether the patterns of every position add up to the same light, as complementary pairs do."""
        if self.scan.encoding.signs != 2:
            return False
        places = {*np.linspace(0, len(self.index) - 1, 4, dtype=int).tolist(), self.scan.basis.brightest}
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
                model.estimate(np.zeros(model.positions), 0.0)
        except InputError:
            return None
        return model

    @property
    def overdetermined(self) -> bool:
        return self.spare >= FEWEST_SPARE and self.model is not None

    def solvable(self, frame: np.ndarray) -> bool:
        """Whether so little of the frame is missing that `fit` can bridge it."""
        return np.isnan(self.signal(frame)).mean() <= MOST_MISSING and self.model is not None

    def fit(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares image, to a few digits, and what it leaves of the signal."""
        model = self.model
        assert model is not None
        signal = bridged(signal).reshape(model.positions)
        image, exact = model.estimate(signal, 0.0)
        residual = signal - model.forward(image)
        if not exact:
            left, share = dot(residual, residual), 1e-3 * (self.spare > 0)
            problem = model.normal, model.preconditioner(0.0), image, model.adjoint(residual)
            image = descend(*problem, 1e-18 * dot(signal, signal), left, share, MOST_STEPS)
            residual = signal - model.forward(image)
        return image, residual.ravel()

    @cached_property
    def without_offset(self) -> Callable[[np.ndarray], np.ndarray]:
        """Takes out of a residual what a dark level would leave in it."""
        if abs(self.weights.sum()) < 1e-9:
            return lambda residual: residual
        left = self.fit(np.ones(len(self.index)))[1]
        size = dot(left, left)
        unit = left / math.sqrt(size) if size > 1e-12 * len(left) else 0 * left
        return lambda residual: residual - unit * dot(unit, residual)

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
    values, on = values - values.mean(), on - on.mean()
    slope = dot(values, on) / (dot(on, on) or 1.0)
    return slope, values - slope * on
