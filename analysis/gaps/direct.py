"""Direct solves across gaps: for a few lost positions, and for whole rows with a separable mask.

The lost values are the unknowns. The spare positions fix them as far as the noise allows and smoothness does
the rest, so the penalty moves nothing that the readings determine.
"""

import functools
import math

import numpy as np
import scipy.linalg

from ..linear.arrays import TINY
from ..linear.model import Fit, Model
from ..linear.smoothness import roughness, step_variance
from ..linear.solver import least_squares
from ..linear.variance import FEWEST_SPARE
from .fit import PILOT_SMOOTHING, best_covered, coarsest_noise, judge

MAX_VALUES = 2**23
"""Each lost position needs a whole signal of its own. This many values take 64 MiB."""
MAX_LOST = 1024
"""The dense factorisations grow as the cube of the number of lost positions, so this bounds their cost."""
MAX_LOST_ITERATED = 24
"""The same where the model is not separable, so that each lost position costs an iterative solve."""

DIRECT_ROUNDING = 1e-15
"""The relative error of a separable solve: a few times the precision of a float."""
ITERATED_TOLERANCE = 1e-14
ITERATED_ROUNDING = 1e-13
"""The relative error that iterating to `ITERATED_TOLERANCE` is taken to leave."""
ROUNDING_MARGIN = 30
"""A residual must be this multiple of the rounding, or rounding would pass for knowledge of a lost value."""
LEAST_ROUGHNESS = 1e-12
"""The least roughness of a ghost as a share of the largest, since a flat one would be divided by zero."""


def _is_separable(model: Model) -> bool:
    return model.factors is not None


def _rounding(model: Model) -> float:
    return DIRECT_ROUNDING if _is_separable(model) else ITERATED_ROUNDING


def _fit_each(model: Model, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise |Ax - signal|^2 for each complete signal along the last axis: the images and residuals."""
    if model.factors is not None:
        kernel = functools.reduce(np.multiply.outer, model.factors)
        # A kernel of length 1 along the last axis solves all the signals at once.
        stack = model.with_kernel(kernel[..., np.newaxis], signals.shape)
        images = least_squares(stack, signals)
        return images, signals - stack.forward(images)
    each = np.moveaxis(signals, -1, 0)
    images = [least_squares(model, signal, tolerance=ITERATED_TOLERANCE) for signal in each]
    fitted = [model.forward(image) for image in images]
    return np.stack(images, -1), signals - np.stack(fitted, -1)


def _unit_signals(measured: np.ndarray) -> np.ndarray:
    """For each lost position, a signal that is 1 there and 0 elsewhere, with shape (*positions, lost)."""
    lost = np.flatnonzero(~measured)
    units = np.zeros((measured.size, len(lost)))
    units[lost, np.arange(len(lost))] = 1
    return units.reshape(*measured.shape, -1)


def _roughness_term(model: Model, ghosts: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square B and a b such that |B z - b|^2 is |D (start - ghosts z)|^2, but for a constant."""
    cells = math.prod(model.field)
    bends = roughness(ghosts, np.ones(model.field, bool)).reshape(cells, -1)
    # B is the square root of G'D'DG, where the columns of G are the ghosts.
    values, vectors = np.linalg.eigh(bends.T @ ghosts.reshape(cells, -1))
    least = LEAST_ROUGHNESS * max(values[-1], 1 / model.peak)
    roots = np.sqrt(np.maximum(values, least))
    matrix = (vectors * roots).T
    target = (vectors / roots).T @ (bends.T @ start.reshape(cells, -1))
    return matrix, target


class _Filling:
    """Signals (*positions, count) that all lack the same positions, where they hold any finite values.

    Fitted as they are, they give the images x and the residuals r. An error of 1 at one lost position adds a
    ghost to the image, which is a column of G, and a column of R to the residual. The errors z then minimise

        |r - R z|^2 + (noise / steps) |D (x - G z)|^2,

    where D takes the steps between neighbouring cells. Each term is reduced to one row for each unknown.
    `squares` is what no z can remove from |r|^2, and `spare` its degrees of freedom.
    """

    def __init__(self, model: Model, signals: np.ndarray, measured: np.ndarray) -> None:
        cells = math.prod(model.field)
        ghosts, ghost_residuals = _fit_each(model, _unit_signals(measured))
        self._start, residual = _fit_each(model, signals)
        self._ghosts = ghosts.reshape(cells, -1)
        self._rough_matrix, self._rough_target = _roughness_term(model, ghosts, self._start)

        # The singular vectors of R, less those that only rounding gives.
        left, strength, right = np.linalg.svd(ghost_residuals.reshape(measured.size, -1), full_matrices=False)
        kept = strength > ROUNDING_MARGIN * _rounding(model)
        directions = left[:, kept]
        residual = residual.reshape(measured.size, -1)
        self._misfit_matrix = strength[kept, np.newaxis] * right[kept]
        self._misfit_target = directions.T @ residual

        self.squares = float(np.square(residual - directions @ self._misfit_target).sum())
        spare_each = max(0, measured.size - cells - int(kept.sum()))
        self.spare = spare_each * signals.shape[-1]

    def solve(self, noise: float, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """The images x - G z, and the variance that the lost values add to each cell."""
        weight = math.sqrt(noise / steps)
        matrix = np.vstack([self._misfit_matrix, weight * self._rough_matrix])
        target = np.vstack([self._misfit_target, weight * self._rough_target])
        q, r = np.linalg.qr(matrix)
        # This is G / r. It carries q'target, whose errors are independent, into the image.
        spread = scipy.linalg.solve_triangular(r, self._ghosts.T, trans=1).T
        change = spread @ (q.T @ target)
        added = noise * np.square(spread).sum(axis=1)
        shape = self._start.shape
        return self._start - change.reshape(shape), added.reshape(shape[:-1])

    def pilot(self, peak: float) -> np.ndarray:
        """Rough images, for a model whose C0 is `peak`."""
        images, _ = self.solve(noise=PILOT_SMOOTHING * peak, steps=1.0)
        return images


def _noise(squares: float, spare: int, given: float | None) -> float | None:
    """The noise that is `given`, or else what a residual shows, if it has enough degrees of freedom."""
    if given is None and spare >= FEWEST_SPARE:
        return squares / spare
    return given


def _level(model: Model, signal: np.ndarray, noise: float | None) -> float:
    """The noise to solve with: what the scan shows, but no less than the rounding of the solver."""
    if noise is None:
        return coarsest_noise(model, signal)
    rounding = _rounding(model) * np.abs(signal).max()
    return max(noise, rounding**2, TINY)


def fill_few(model: Model, signal: np.ndarray, measured: np.ndarray, noise: float | None) -> Fit | None:
    """The fit by `_Filling`, or None if too many positions are lost to afford one solve for each."""
    lost = measured.size - int(measured.sum())
    most = MAX_LOST if _is_separable(model) else MAX_LOST_ITERATED
    if lost > most or lost * measured.size > MAX_VALUES:
        return None
    filling = _Filling(model, signal[..., np.newaxis], measured)
    noise = _noise(filling.squares, filling.spare, noise)
    pilot = filling.pilot(model.peak)[..., 0]
    steps = step_variance(pilot, best_covered(model.coverage(measured)))
    level = _level(model, signal, noise)
    images, added = filling.solve(level, steps)
    return judge(model, signal, images[..., 0], level * model.variance + added, noise)


def _complete_rows(measured: np.ndarray) -> int:
    """The whole rows of a scan that stops part way. 0 if it has a gap before it stops, or only one axis."""
    count = int(measured.sum())
    if measured.ndim < 2 or not measured.ravel()[:count].all():
        return 0
    return count // math.prod(measured.shape[1:])


def _solve_down(down: Model, lines: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The image (row, column) from the first `lines` of its signal, and the variance added to each row."""
    (height,) = down.positions
    columns = np.zeros((height, lines.shape[1]))
    columns[: len(lines)] = lines
    if len(lines) == height:
        image, _ = _fit_each(down, columns)
        return image, np.zeros(down.field)
    taken = np.arange(height) < len(lines)
    filling = _Filling(down, columns, taken)
    pilot = filling.pilot(down.peak)
    good_rows = best_covered(down.coverage(taken))
    seen = np.broadcast_to(good_rows[:, np.newaxis], pilot.shape)
    return filling.solve(noise, step_variance(pilot, seen))


def fill_rows(model: Model, signal: np.ndarray, measured: np.ndarray, noise: float | None) -> Fit | None:
    """The fit to the complete rows of a scan that stops part way, or None if it has no such structure.

    A separable scan is signal = down @ image @ across'. Each row is solved across. That leaves one problem
    down the field, which all the columns share.
    """
    rows = _complete_rows(measured)
    if model.factors is None or rows == 0:
        return None
    sequence, *others = model.factors

    across = model.with_kernel(functools.reduce(np.multiply.outer, others), signal.shape[1:])
    lines, residual = _fit_each(across, np.moveaxis(signal[:rows], 0, -1))
    noise = _noise(float(np.square(residual).sum()), residual.size - lines.size, noise)
    level = _level(model, signal, noise)

    height = len(signal)
    if not model.wraps:
        # Cells that no position has reached play no part, which leaves only a mask's height of lost rows.
        height = min(height, rows + len(sequence) - 1)
    down = model.with_kernel(sequence, (height,))
    line_noise = level * float(across.variance.mean())
    reached, added = _solve_down(down, lines.reshape(-1, rows).T, line_noise)

    image = np.zeros(model.field)
    image[: len(reached)] = reached.reshape(-1, *across.field)
    extra = np.full(model.field, np.inf)
    extra[: len(reached)] = np.multiply.outer(added, across.variance / across.variance.mean())
    return judge(model, signal, image, level * model.variance + extra, noise)
