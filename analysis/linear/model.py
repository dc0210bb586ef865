"""What the solver needs to know about a family of patterns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .variance import Response, cell_variance, probe

Operator = Callable[[np.ndarray], np.ndarray]


class Estimate(NamedTuple):
    """An image, and whether it is already the least-squares one or only a start for iteration."""

    image: np.ndarray
    exact: bool


class Model(ABC):
    """The linear map A from an image to its signal, which has one value for each position."""

    field: tuple[int, ...]
    positions: tuple[int, ...]
    peak: float
    """C0, the sum of the squared weights with which one cell enters the signal. It scales every penalty."""
    wraps = False
    """Whether a scanned mask wraps round the field."""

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

    @cached_property
    def totals(self) -> np.ndarray:
        """The signal of an object that is 1 everywhere."""
        return self.forward(np.ones(self.field))

    @cached_property
    def contrast(self) -> float:
        """`peak` without the pedestal: the mean gain of `normal` for an image that averages zero."""
        cells = math.prod(self.field)
        varying = self.peak - float(np.square(self.totals).sum()) / cells**2
        return varying * cells / (cells - 1) if cells > 1 and varying > 1e-9 * self.peak else self.peak

    @cached_property
    def gain(self) -> float:
        """Roughly the largest signal that an object with a peak of 1 gives."""
        return max(float(np.abs(self.forward(np.ones(self.field))).max()), math.sqrt(self.peak))

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of each cell of the least-squares image, for white signal noise of variance 1."""
        return cell_variance(self)

    @cached_property
    def misfit_share(self) -> np.ndarray:
        """The share of each position's noise variance that stays in the residual of that image."""
        return self.response.residual

    @cached_property
    def response(self) -> Response:
        """What a few solves of pure noise show of `variance` and `misfit_share`."""
        return probe(self)

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        """The x that minimises |Ax - signal|^2 + ridge |x|^2, as nearly as one direct step can find it."""
        return Estimate(np.zeros(self.field), False)

    def preconditioner(self, ridge: float) -> Operator:
        """A positive definite approximation to the inverse of `normal` plus `ridge`."""
        return lambda image: image / (self.peak + ridge)

    @property
    def crest(self) -> float:
        """The most by which `correlate` after `forward` magnifies any image."""
        return math.inf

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
