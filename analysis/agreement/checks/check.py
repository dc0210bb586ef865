"""The checks that a scan's redundancy allows. Each is a linear map that is zero for ideal readings."""

from abc import ABC, abstractmethod

import numpy as np

from ...linear.model import Model
from ...linear.solver import Operator, dot, without


class Check(ABC):
    """Maps readings (*positions, exposure) to the part of them that no object explains.

    That residual has shape (view, *positions), where each view is one row of `weights` times the exposures.
    The rows are orthogonal and of one length, so all views have the noise of the signal, and the map is
    a projection. The last view is the one in which a wrong reading stands out.
    """

    weights: np.ndarray
    good: np.ndarray
    """The positions whose readings are used."""
    spare: float
    """The degrees of freedom: the sum of the squared residual, for noise of variance 1."""
    white: bool
    """Whether white noise leaves a residual with the same power at every frequency."""
    share: np.ndarray | float
    """The share of a position's own noise variance that stays in the last view, at most."""
    locates = True
    """Whether a wrong reading shows at its own position."""
    sees_sums = True

    def views(self, exposures: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            views = self.weights @ exposures.reshape(self.good.size, -1).T
        views = views.reshape(-1, *self.good.shape)
        if not self.good.all():
            views[:, ~self.good] = 0
        return views

    def in_exposures(self, views: np.ndarray) -> np.ndarray:
        """The least readings that have these views."""
        return np.einsum("ve,v...->...e", self.weights / dot(self.weights[0], self.weights[0]), views)

    def unbounded(self) -> "Check | None":
        """The part of this check that holds whatever lies round the field, if the rest does not."""
        return None

    @abstractmethod
    def __call__(self, exposures: np.ndarray) -> np.ndarray: ...


class SteadySums(Check):
    """The exposures of every position add up to the same light, as complementary pairs do."""

    white = True
    share = 1.0

    def __init__(self, sum_weights: np.ndarray, good: np.ndarray) -> None:
        self.weights = sum_weights[np.newaxis]
        self.good = good
        self.spare = int(good.sum()) - 1

    def __call__(self, exposures: np.ndarray) -> np.ndarray:
        sums = self.views(exposures)
        return (sums - sums.sum() / np.count_nonzero(self.good)) * self.good


class SparePositions(Check):
    """The signal has more values than the image, so least squares leaves a residual.

    `solve` gives the image of a signal, and `constant` is the residual of a constant if that is fitted too.
    """

    white = False
    sees_sums = False

    def __init__(
        self,
        weights: np.ndarray,
        model: Model,
        solve: Operator,
        good: np.ndarray,
        constant: np.ndarray | None,
    ) -> None:
        self.weights = weights[np.newaxis]
        self.good = good
        self._model = model
        self._solve = solve
        self._constant = constant
        self.spare = int(good.sum()) - model.cells - (constant is not None)
        share = model.misfit_share * good
        self.share = share * (self.spare / share.sum())
        # The spare positions of a scanned mask lie along the border, wherever the wrong reading is.
        self.locates = not model.scanned

    def __call__(self, exposures: np.ndarray) -> np.ndarray:
        signal = self.views(exposures)[0]
        return self.of_residual(signal - self._model.forward(self._solve(signal)))

    def of_residual(self, residual: np.ndarray) -> np.ndarray:
        """The same, for a signal that has been solved already."""
        residual = self.good * residual
        if self._constant is not None:
            residual = without(self._constant, residual)
        return residual[np.newaxis]
