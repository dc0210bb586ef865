"""The one interface between a kind of scan and the methods that solve it."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .background import Background, separable_background
from .solver import Estimate, Operator, least_squares
from .variance import NoiseResponse, cell_variance, probe

NEARLY_ALL = 0.98
"""Readings that hold this share of a scan's values are solved as the whole scan would be."""
LEAST_CONTRAST = 1e-9
"""Patterns that vary by less than this share of their power are uniform, to within rounding."""


@dataclass(frozen=True, eq=False)
class Inverse:
    """Least squares over the `measured` positions, as a linear map from a signal to its image.

    `solve` gives the image of least norm, and ignores the other positions. `rank` is the number of
    independent values that they hold, and `variance()` that of each cell for signal noise of variance 1.
    `known` marks the cells that get a value, if some do not.
    """

    model: "Model"
    measured: np.ndarray
    solve: Operator
    rank: int
    variance: Callable[[], np.ndarray]
    known: np.ndarray | None = None

    @property
    def determined(self) -> bool:
        """Whether the readings settle every cell that gets a value."""
        return self.known is not None or self.rank == self.model.cells

    @cached_property
    def background(self) -> Background | None:
        """The response to a constant in the signal, or None if it cannot be told from an object."""
        if np.count_nonzero(self.measured) <= self.rank:
            return None
        return separable_background(self.model.forward, self.solve, self.measured, self.variance)


class Fit(NamedTuple):
    """The image across gaps: finite everywhere, with the variance of its error, noise and bias together.

    `noise` is the variance of one value of the signal, or None where nothing shows it. `known` marks the
    cells that are determined well.
    """

    image: np.ndarray
    variance: np.ndarray
    known: np.ndarray
    noise: float | None


class Model(ABC):
    """The linear map A from an image to its signal, which has one value for each position.

    A new kind of scan sets `field`, `positions` and `peak`, and supplies `forward`, `adjoint` and
    `coverage`. Every method then works on it. The other members have general defaults, which a model
    overrides where it knows a quicker or a better way.
    """

    field: tuple[int, ...]
    positions: tuple[int, ...]
    peak: float
    """C0, the sum of the squared weights with which one cell enters the signal. It scales every penalty."""

    visited: Any = ...
    """The index of the positions that the scan has, if the model holds others too."""
    interior: Any = ...
    """The index of the cells that come back in the image."""
    enclosed = True
    """Whether all the light comes from cells that come back, so that none leaks in from round them."""
    ignores_surround = False
    """Whether light from beyond the field cancels from the image. It stays in the residual, as no fault."""
    scanned = False
    """Whether the signal is the correlation of the image with a mask, or with each of a set."""
    wraps = False
    """Whether that mask wraps round the field."""
    background = 0.0
    """The light that every position has on every cell."""
    exchangeable = False
    """Whether the patterns are alike, so that any few of them can be kept back as a fair test."""

    _latest: tuple[bytes, float, Inverse | None] | None = None

    # The map

    @abstractmethod
    def forward(self, image: np.ndarray) -> np.ndarray:
        """The signal that this image gives."""

    @abstractmethod
    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""

    @abstractmethod
    def coverage(self, measured: np.ndarray) -> np.ndarray:
        """For each cell, the share of `peak` that the measured positions hold. Just 0 where none sees it."""

    def normal(self, image: np.ndarray) -> np.ndarray:
        """`adjoint` after `forward`."""
        return self.adjoint(self.forward(image))

    def correlate(self, signal: np.ndarray) -> np.ndarray:
        """The patterns summed with the signal as weights, over `peak`."""
        return self.adjoint(signal) / self.peak

    def padded(self, signal: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Values at the `visited` positions, among all positions, with `fill` at the others."""
        if self.visited is ...:
            return signal
        whole = np.full(self.positions, fill)
        whole[self.visited] = signal
        return whole

    @property
    def inside(self) -> np.ndarray:
        """Marks the cells of `interior`, in a new array."""
        inside = np.zeros(self.field, bool)
        inside[self.interior] = True
        return inside

    def within(self, cells: np.ndarray) -> np.ndarray:
        """The positions whose patterns light none but these cells."""
        return np.full(self.positions, cells.all())

    # Its scales

    @property
    def cells(self) -> int:
        return math.prod(self.field)

    @cached_property
    def totals(self) -> np.ndarray:
        """The signal of an object that is 1 everywhere."""
        return self.forward(np.ones(self.field))

    @cached_property
    def contrast(self) -> float:
        """`peak` without the pedestal: the mean gain of `normal` for an image that averages zero."""
        cells = self.cells
        varying = self.peak - float(np.square(self.totals).sum()) / cells**2
        if cells == 1 or varying <= LEAST_CONTRAST * self.peak:
            return self.peak
        return varying * cells / (cells - 1)

    @cached_property
    def gain(self) -> float:
        """Roughly the largest signal that an object with a peak of 1 gives."""
        return max(float(np.abs(self.totals).max()), math.sqrt(self.peak))

    @property
    def crest(self) -> float:
        """The most by which `correlate` after `forward` magnifies any image."""
        return math.inf

    def concentration(self, measured: np.ndarray) -> float:
        """How many times a fair share of an object's variance the measured patterns hold."""
        return 1.0

    @cached_property
    def fineness(self) -> np.ndarray | None:
        """For each position, the sum of the squared steps between its pattern's cells, if that is cheap."""
        return None

    # Its noise

    @cached_property
    def noise_response(self) -> NoiseResponse:
        """What a few solves of pure noise show of `variance` and `misfit_share`."""
        return probe(self)

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of each cell of the least-squares image, for white signal noise of variance 1."""
        return cell_variance(self, lambda: self.noise_response)

    @cached_property
    def misfit_share(self) -> np.ndarray:
        """The share of each position's noise variance that stays in the residual, to a common factor."""
        return self.noise_response.residual

    def leaky_variance(self, fit: Fit, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """For a model that is not `enclosed`: the variance of each cell, from the noise and the leak."""
        raise NotImplementedError

    # Solving it

    def check_solvable(self) -> None:  # noqa: B027
        """Raise InputError if the model is too large for the methods that apply it many times."""

    def determines_image(self, measured: np.ndarray) -> bool:
        """Whether least squares over these positions is the right default."""
        return True

    def inverse(self, measured: np.ndarray, ridge: float = 0.0) -> Inverse | None:
        """The linear solver over these positions, or None if their gaps need a `Fit`.

        The latest is kept for the next channel.
        """
        key = np.packbits(measured).tobytes()
        if self._latest is None or self._latest[:2] != (key, ridge):
            self._latest = key, ridge, self._inverse(measured, ridge)
        return self._latest[2]

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse | None:
        if not measured.all():
            return None
        # The model keeps this. A strong reference back would hold its large arrays until the next collection.
        model = weakref.proxy(self)
        solve = partial(least_squares, model, ridge=ridge)
        return Inverse(model, measured, solve, self.cells, lambda: model.variance)

    def fit_gaps(
        self, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float
    ) -> Fit | None:
        """The model's own fit across gaps. None leaves it to the general ones."""
        return None

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        """The x that minimises |Ax - signal|^2 + ridge |x|^2, as nearly as one direct step can find it."""
        return Estimate(np.zeros(self.field), False)

    def preconditioner(self, ridge: float) -> Operator:
        """A positive definite approximation to the inverse of `normal` plus `ridge`."""
        return lambda image: image / (self.peak + ridge)

    @property
    def slack(self) -> float:
        """A factor that lifts `preconditioner(0)` above the true inverse, so that it bounds the error."""
        return math.inf

    # Structure that the direct solves across gaps can use

    @cached_property
    def factors(self) -> list[np.ndarray] | None:
        """The sequence along each axis, if the whole map is an outer product of correlations."""
        return None

    def with_kernel(self, kernel: np.ndarray, positions: tuple[int, ...]) -> "Model":
        """For a model with `factors`: one with the same edges and another kernel."""
        raise NotImplementedError

    @property
    def band_kernel(self) -> np.ndarray | None:
        """The kernel, if A'A is a band because it joins only cells that lie under the kernel together."""
        return None

    def gathered(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For a model with a `band_kernel`: `adjoint(values)`, with `weights` in place of the kernel."""
        raise NotImplementedError
