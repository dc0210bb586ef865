"""Least squares for a mask that is an outer product, one axis at a time."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

BLOCK = 22
MAX_FACTOR_VALUES = 2**24
# OpenBLAS keeps a product of up to this many terms on one thread. Its threads meet after every product,
# which on a busy machine costs far more than the product, so the lines are cut into strips this small.
UNTHREADED_TERMS = 2**18
NARROWEST_STRIP = 32


class _Step(NamedTuple):
    """One block of a banded QR factorisation, from row `start` on.

    `rotate` applies Q transposed and the inverse of R's diagonal block. `substitute` is what the cells
    after the block then take away from it.
    """

    start: int
    rotate: np.ndarray
    substitute: np.ndarray


def factors(kernel: np.ndarray) -> list[np.ndarray] | None:
    """The sequences whose outer product is `kernel` to within rounding, or None if there are none."""
    pivot = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    lines = [kernel[(*pivot[:axis], slice(None), *pivot[axis + 1 :])] for axis in range(kernel.ndim)]
    # Equal scales make the factors of a square outer product equal, so that they share one solver.
    lines = [line / kernel[pivot] * abs(kernel[pivot]) ** (1 / kernel.ndim) for line in lines]
    lines[0] *= np.sign(kernel[pivot])
    error = np.abs(functools.reduce(np.multiply.outer, lines) - kernel).max()
    return lines if error <= 32 * np.finfo(float).eps * abs(kernel[pivot]) else None


class BandedSolver:
    """Undoes a full correlation with one sequence, in the least-squares sense, for many lines at once.

    It factorises the band by QR, since the normal equations would square its condition number.
    """

    def __init__(self, sequence: np.ndarray, cells: int) -> None:
        self.cells = cells
        self._reach = reach = len(sequence) - 1
        block = min(cells, max(BLOCK, reach))
        rows = block + reach
        band = scipy.linalg.toeplitz(np.pad(sequence[::-1], (0, block - 1)), np.zeros(min(rows, cells)))
        self._steps: list[_Step] = []
        carry = np.zeros((0, 0))
        for start in range(0, cells, block):
            width = min(block, cells - start)
            window = band[: width + reach, : cells - start].copy()
            window[: carry.shape[0], : carry.shape[1]] = carry
            q, r = np.linalg.qr(window[:, :width], "complete")
            rotate = np.vstack([np.linalg.solve(r[:width], q.T[:width]), q.T[width:]])
            beyond = rotate @ window[:, width:]
            self._steps.append(_Step(start, rotate, beyond[:width]))
            carry = beyond[width:]

    @staticmethod
    def affordable(length: int, cells: int) -> bool:
        """Whether the factors for a sequence of this length fit in a modest amount of memory."""
        block = min(cells, max(BLOCK, length - 1))
        return (block + length) ** 2 * -(-cells // block) <= MAX_FACTOR_VALUES

    def solve(self, signal: np.ndarray) -> np.ndarray:
        """Solve along the last axis and move it to the front, so one call per axis restores the order."""
        source = signal.reshape(-1, signal.shape[-1]).T
        lines, reach, tallest = source.shape[1], self._reach, len(self._steps[0].rotate)
        widest = UNTHREADED_TERMS // tallest**2
        strips = -(-lines // widest) if widest >= NARROWEST_STRIP else 1
        padded = -(-lines // strips) * strips
        # `stage` stays in the cache, so the signal is read once and transposed on the way.
        work, stage = np.empty((len(source), padded)), np.zeros((tallest, padded))
        work_strips, stage_strips = (a.reshape(len(a), strips, -1).swapaxes(0, 1) for a in (work, stage))
        stage[:reach, :lines] = source[:reach]
        for start, rotate, _ in self._steps:
            rows, end = len(rotate), start + len(rotate)
            stage[reach:rows, :lines] = source[start + reach : end]
            np.matmul(rotate, stage_strips[:, :rows], out=work_strips[:, start:end])
            stage[:reach] = work[end - reach : end]
        for start, _, substitute in reversed(self._steps[:-1]):
            rows, after = substitute.shape
            end = start + rows
            np.matmul(substitute, work_strips[:, end : end + after], out=stage_strips[:, :rows])
            work[start:end] -= stage[:rows]
        return work[: self.cells, :lines].reshape(self.cells, *signal.shape[:-1])


def line_variance(sequence: np.ndarray, cells: int) -> np.ndarray:
    """The variance of each cell that `BandedSolver` gives, for unit noise.

    The normal matrix is Toeplitz, so one column of its inverse gives the diagonal (Gohberg-Semencul).
    """
    lags = np.correlate(sequence, sequence, "full")[len(sequence) - 1 :][:cells]
    lags[0] *= 1 + 1e-14
    column = scipy.linalg.solveh_banded(np.tile(lags, (cells, 1)).T, np.eye(cells, 1)[:, 0], lower=True)
    return np.cumsum(column**2 - np.append(0, column[:0:-1]) ** 2) / column[0]


def axis_solvers(kernel: np.ndarray, field: tuple[int, ...]) -> list[BandedSolver] | None:
    """A solver for each axis, or None if the kernel is not separable or too long to factorise."""
    lines = factors(kernel)
    if lines is None or not all(map(BandedSolver.affordable, kernel.shape, field)):
        return None
    solver = functools.cache(lambda line, cells: BandedSolver(np.array(line), cells))
    return [solver(tuple(line), cells) for line, cells in zip(lines, field, strict=True)]
