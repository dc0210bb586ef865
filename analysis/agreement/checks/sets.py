"""The checks of a set of masks. Its readings have the shape (rows, cols, mask, exposure)."""

import numpy as np
import scipy  # It loads scipy.signal, which is slow, only on first use.

from .check import Check
from .cross import CrossCheck


class EachMask(Check):
    """The check of each mask's own sums, side by side."""

    def __init__(self, checks: list[Check]) -> None:
        self._checks = checks
        self.weights = checks[0].weights
        self.good = np.stack([check.good for check in checks], axis=-1)
        self.spare = sum(check.spare for check in checks)
        self.white = all(check.white for check in checks)
        self.share = max(float(np.max(check.share)) for check in checks)

    def __call__(self, exposures: np.ndarray) -> np.ndarray:
        return np.stack([check(exposures[:, :, k]) for k, check in enumerate(self._checks)], axis=-1)


class BetweenMasks(Check):
    """The signals of two masks are the same object through two kernels, whatever lies round the field.

    The masks are taken two by two.
    """

    white = False
    sees_sums = False

    def __init__(
        self, weights: np.ndarray, kernels: list[np.ndarray], good: np.ndarray, floating: bool
    ) -> None:
        self.weights = weights[np.newaxis]
        self.good = good
        self.share = np.zeros(good.shape)
        self._pairs: list[tuple[slice, CrossCheck]] = []
        for first in range(0, len(kernels) - 1, 2):
            pair = slice(first, first + 2)
            both = good[..., first] & good[..., first + 1]
            constants = [0, 1] if floating else []
            check = CrossCheck(np.eye(2), kernels[pair], both, constants, wraps=False, bounded=False)
            self._pairs.append((pair, check))
            self.share[..., pair] = _shares(check, kernels[pair])
        self.spare = sum(check.spare for _, check in self._pairs)

    def __call__(self, exposures: np.ndarray) -> np.ndarray:
        signals = self.views(exposures)[0]
        residual = np.zeros((1, *self.good.shape))
        for pair, check in self._pairs:
            residual[0, ..., pair] = np.moveaxis(check(signals[..., pair]), 0, -1)
        return residual


def _shares(check: CrossCheck, kernels: list[np.ndarray]) -> np.ndarray:
    """Each mask's signal enters the window through the other's kernel, and keeps that share of its noise."""
    rows, cols = check.good.shape
    window = check.window[:rows, :cols] * 1.0
    reached = [scipy.signal.fftconvolve(window, kernel**2) for kernel in reversed(kernels)]
    shares = np.stack(reached, axis=-1)[-rows:, -cols:] / np.square(kernels).sum()
    return shares.clip(0)
