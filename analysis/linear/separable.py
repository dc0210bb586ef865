"""Least squares for a mask that is an outer product, one axis at a time."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

BLOCK = 19
"""The fewest cells in one step. Shorter steps mean more calls, and longer ones more products with zero."""
STAGED_CELLS = 64
"""About this many cells of each line are fetched at once, since memory is slow to give shorter runs."""
MAX_FACTOR_VALUES = 2**24
"""Factors of this many values take 128 MiB."""
# OpenBLAS keeps a product of up to this many terms on one thread. Its threads meet after every product,
# which on a busy machine costs far more than the product, so the lines are cut into strips this small.
UNTHREADED_TERMS = 2**18
NARROWEST_STRIP = 32
"""Narrower strips would be too many small products, so the lines then stay whole."""
OUTER_ROUNDING = 32 * np.finfo(float).eps
"""The error, as a share of a kernel's largest value, that rounding may leave in its outer product."""
CARRY_ROUNDING = 4 * np.finfo(float).eps
"""As a share of the sequence's norm. Householder's method itself disturbs the rows by about this much."""
JITTER = 1e-14
"""The normal matrix's diagonal is raised by this share, so that rounding leaves it positive definite."""


class _Step(NamedTuple):
    """One block of a banded QR factorisation.

    `rotate` applies Q transposed and the inverse of R's diagonal block. `substitute` is what the cells
    after the block then take away from it.
    """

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


def _factorise(window: np.ndarray, width: int, rounding: float) -> tuple[_Step, np.ndarray]:
    """The step that finishes the first `width` columns of `window`, and the rows that it carries on.

    A row of R under `rounding` joins no cells. It would hold only the residual, so it is not carried.
    """
    q, r = np.linalg.qr(window)
    # With a positive diagonal the factors are unique, and so can be seen to settle.
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)[:, np.newaxis]
    rotation = signs * q.T
    r *= signs
    kept = np.abs(r[width:]).max(axis=1) > rounding
    solved = np.linalg.solve(r[:width, :width], rotation[:width])
    rotate = np.vstack([solved, rotation[width:][kept]])
    return _Step(rotate, solved @ window[:, width:]), r[width:, width:][kept]


class BandedSolver:
    """Minimises |Ax - signal|^2 for many lines at once, where A is the full correlation with one sequence.

    It factorises the band as A = QR and solves R x = Q' signal, since the normal equations would square its
    condition number. Unless the sequence's spectrum comes near zero, the steps down the diagonal soon settle
    to one, which is then used again.
    """

    def __init__(self, sequence: np.ndarray, cells: int) -> None:
        self.cells = cells
        self._reach = len(sequence) - 1
        self._block = block = _block(len(sequence), cells)
        # The top left corner of A. It is the same at every step down the diagonal.
        first_column = np.pad(sequence[::-1], (0, block - 1))
        band = scipy.linalg.toeplitz(first_column, np.zeros(min(block + self._reach, cells)))
        rounding = CARRY_ROUNDING * float(np.linalg.norm(sequence))
        self._steps: list[_Step] = []
        # The rows that one step has rotated but not finished, with which the next begins.
        carry = band[: self._reach, : self._reach]
        settled = False
        for start in range(0, cells, block):
            left = cells - start
            if settled and left >= band.shape[1]:
                self._steps.append(self._steps[-1])
                continue
            width = min(block, left)
            fresh = band[self._reach : self._reach + width, :left]
            window = np.zeros((len(carry) + width, fresh.shape[1]))
            window[: len(carry), : carry.shape[1]] = carry
            window[len(carry) :] = fresh
            previous = carry
            step, carry = _factorise(window, width, rounding)
            settled = carry.shape == previous.shape and np.abs(carry - previous).max(initial=0) <= rounding
            self._steps.append(step)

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
        usual = self._steps[len(self._steps) // 2]
        widest = UNTHREADED_TERMS // usual.rotate.size
        strips = 1
        if widest >= NARROWEST_STRIP:
            strips = math.ceil(lines / widest)
        work = np.empty((len(source), math.ceil(lines / strips) * strips))
        self._rotate(source, work, strips)
        self._substitute(work, strips)
        return work[: self.cells, :lines].reshape(self.cells, *signal.shape[:-1])

    def _rotate(self, source: np.ndarray, work: np.ndarray, strips: int) -> None:
        """Fill `work` with Q' `source`, divided by the diagonal blocks of R, from the first step on."""
        lines = source.shape[1]
        reach = self._reach
        staged = self._block * max(1, STAGED_CELLS // self._block)
        # The stage stays in the cache and has the signal's order, so the product itself does the transposing.
        stage = np.zeros((reach + staged, work.shape[1]), order="F")
        work_strips = _in_strips(work, strips)
        stage_strips = _in_strips(stage, strips)
        carry = source[:reach]
        for index, (rotate, _) in enumerate(self._steps):
            start = index * self._block
            if start % staged == 0:
                fresh = source[reach + start : reach + start + staged]
                stage[reach : reach + len(fresh), :lines] = fresh
            # The carried rows go just before the step's own, over rows that are finished with.
            first = reach + start % staged - len(carry)
            stage[first : first + len(carry), :lines] = carry
            rows_out, rows_in = rotate.shape
            rotated = work_strips[:, start : start + rows_out]
            np.matmul(rotate, stage_strips[:, first : first + rows_in], out=rotated)
            carry = work[start + self._block : start + rows_out, :lines]

    def _substitute(self, work: np.ndarray, strips: int) -> None:
        """Turn `work` into the solution by back substitution, from the last step to the first."""
        stage = np.empty((self._block, work.shape[1]))
        work_strips = _in_strips(work, strips)
        stage_strips = _in_strips(stage, strips)
        for index in reversed(range(len(self._steps) - 1)):
            substitute = self._steps[index].substitute
            rows, after = substitute.shape
            end = (index + 1) * rows
            np.matmul(substitute, work_strips[:, end : end + after], out=stage_strips)
            work[end - rows : end] -= stage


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
