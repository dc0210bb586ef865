"""Least squares for a mask that is an outer product, one axis at a time."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

BLOCK = 22
"""The fewest cells in one step. Shorter steps mean more calls, and longer ones more products with zero."""
MAX_FACTOR_VALUES = 2**24
"""Factors of this many values take 128 MiB."""
# OpenBLAS keeps a product of up to this many terms on one thread. Its threads meet after every product,
# which on a busy machine costs far more than the product, so the lines are cut into strips this small.
UNTHREADED_TERMS = 2**18
NARROWEST_STRIP = 32
"""Narrower strips would be too many small products, so the lines then stay whole."""
OUTER_ROUNDING = 32 * np.finfo(float).eps
"""The error, as a share of a kernel's largest value, that rounding may leave in its outer product."""
JITTER = 1e-14
"""The normal matrix's diagonal is raised by this share, so that rounding leaves it positive definite."""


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
    largest = kernel[pivot]
    # Equal scales make the factors of a square outer product equal, so that they share one solver.
    scale = abs(largest) ** (1 / kernel.ndim)
    lines = []
    for axis in range(kernel.ndim):
        through_pivot = (*pivot[:axis], slice(None), *pivot[axis + 1 :])
        lines.append(kernel[through_pivot] / largest * scale)
    lines[0] *= np.sign(largest)
    error = np.abs(functools.reduce(np.multiply.outer, lines) - kernel).max()
    if error <= OUTER_ROUNDING * abs(largest):
        return lines
    return None


def _block(length: int, cells: int) -> int:
    """The cells in one step, for a sequence of this length. A step then reaches only into the next."""
    return min(cells, max(BLOCK, length - 1))


def _in_strips(array: np.ndarray, strips: int) -> np.ndarray:
    """A view of (row, line) as (strip, row, line in the strip)."""
    return array.reshape(len(array), strips, -1).swapaxes(0, 1)


class BandedSolver:
    """Minimises |Ax - signal|^2 for many lines at once, where A is the full correlation with one sequence.

    It factorises the band as A = QR and solves R x = Q' signal, since the normal equations would square its
    condition number.
    """

    def __init__(self, sequence: np.ndarray, cells: int) -> None:
        self.cells = cells
        self._reach = len(sequence) - 1
        block = _block(len(sequence), cells)
        # The top left corner of A. It is the same at every step down the diagonal.
        first_column = np.pad(sequence[::-1], (0, block - 1))
        band = scipy.linalg.toeplitz(first_column, np.zeros(min(block + self._reach, cells)))
        self._steps: list[_Step] = []
        # The rows that one step has rotated but not finished, with which the next begins.
        carry = np.zeros((0, 0))
        for start in range(0, cells, block):
            width = min(block, cells - start)
            window = band[: width + self._reach, : cells - start].copy()
            window[: carry.shape[0], : carry.shape[1]] = carry
            q, r = np.linalg.qr(window[:, :width], "complete")
            solved = np.linalg.solve(r[:width], q.T[:width])
            rotate = np.vstack([solved, q.T[width:]])
            beyond = rotate @ window[:, width:]
            self._steps.append(_Step(start, rotate, beyond[:width]))
            carry = beyond[width:]

    @staticmethod
    def affordable(length: int, cells: int) -> bool:
        """Whether the factors for a sequence of this length fit in a modest amount of memory."""
        block = _block(length, cells)
        steps = math.ceil(cells / block)
        return steps * (block + length) ** 2 <= MAX_FACTOR_VALUES

    def solve(self, signal: np.ndarray) -> np.ndarray:
        """Solve along the last axis and move it to the front, so one call per axis restores the order."""
        source = signal.reshape(-1, signal.shape[-1]).T
        lines = source.shape[1]
        tallest = len(self._steps[0].rotate)
        widest = UNTHREADED_TERMS // tallest**2
        strips = 1
        if widest >= NARROWEST_STRIP:
            strips = math.ceil(lines / widest)
        padded = math.ceil(lines / strips) * strips
        work = np.empty((len(source), padded))
        # `stage` stays in the cache, so the signal is read once and transposed on the way.
        stage = np.zeros((tallest, padded))
        self._rotate(source, work, stage, strips)
        self._substitute(work, stage, strips)
        return work[: self.cells, :lines].reshape(self.cells, *signal.shape[:-1])

    def _rotate(self, source: np.ndarray, work: np.ndarray, stage: np.ndarray, strips: int) -> None:
        """Fill `work` with Q' `source`, divided by the diagonal blocks of R, from the first step on."""
        reach = self._reach
        lines = source.shape[1]
        work_strips = _in_strips(work, strips)
        stage_strips = _in_strips(stage, strips)
        stage[:reach, :lines] = source[:reach]
        for start, rotate, _ in self._steps:
            rows = len(rotate)
            end = start + rows
            stage[reach:rows, :lines] = source[start + reach : end]
            np.matmul(rotate, stage_strips[:, :rows], out=work_strips[:, start:end])
            stage[:reach] = work[end - reach : end]

    def _substitute(self, work: np.ndarray, stage: np.ndarray, strips: int) -> None:
        """Turn `work` into the solution by back substitution, from the last step to the first."""
        work_strips = _in_strips(work, strips)
        stage_strips = _in_strips(stage, strips)
        for start, _, substitute in reversed(self._steps[:-1]):
            rows, after = substitute.shape
            end = start + rows
            np.matmul(substitute, work_strips[:, end : end + after], out=stage_strips[:, :rows])
            work[start:end] -= stage[:rows]


def line_variance(sequence: np.ndarray, cells: int) -> np.ndarray:
    """The diagonal of the inverse of A'A: the variance of each cell that `BandedSolver` gives for unit noise.

    A'A is Toeplitz, so the first column c of its inverse is enough (Gohberg-Semencul). With c[cells] = 0,
    element i of the diagonal is the sum over k <= i of (c[k]^2 - c[cells - k]^2) / c[0].
    """
    centre = len(sequence) - 1
    autocorrelation = np.correlate(sequence, sequence, "full")[centre : centre + cells]
    autocorrelation[0] *= 1 + JITTER
    band = np.tile(autocorrelation, (cells, 1)).T
    unit = np.zeros(cells)
    unit[0] = 1
    column = scipy.linalg.solveh_banded(band, unit, lower=True)
    backwards = np.append(0, column[:0:-1])
    return np.cumsum(column**2 - backwards**2) / column[0]


def axis_solvers(kernel: np.ndarray, field: tuple[int, ...]) -> list[BandedSolver] | None:
    """A solver for each axis, or None if the kernel is not separable or too long to factorise."""
    lines = factors(kernel)
    if lines is None or not all(map(BandedSolver.affordable, kernel.shape, field)):
        return None

    @functools.cache
    def solver(line: tuple[float, ...], cells: int) -> BandedSolver:
        """Axes with the same sequence and length share one."""
        return BandedSolver(np.array(line), cells)

    return [solver(tuple(line), cells) for line, cells in zip(lines, field, strict=True)]
