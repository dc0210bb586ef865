"""Direct solves across gaps: for a few lost positions, and for whole rows with a separable mask.

The lost values are the unknowns. The spare positions fix them as far as the noise allows and smoothness does
the rest, so the penalty moves nothing that the readings determine.
"""

import functools
import math
from typing import TypeGuard

import numpy as np
import scipy.linalg

from ..linear.model import Model
from ..linear.smoothness import roughness, step_variance
from ..linear.solver import least_squares
from ..models.scanned import FullEdges, Scanned
from ..readings.noise import FEWEST_SPARE
from .fit import Fit, best_covered, coarsest_noise, judge

MAX_VALUES = 2**23
MAX_LOST = 1024
MAX_LOST_ITERATED = 24


def _is_separable(model: Model) -> TypeGuard[Scanned]:
    return isinstance(model, Scanned) and model.factors is not None


def _rounding(model: Model) -> float:
    return 1e-15 if _is_separable(model) else 1e-13


def _fit_each(model: Model, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image and the residual of each complete signal along the last axis."""
    if _is_separable(model):
        stack = model.with_kernel(model.kernel[..., np.newaxis], signals.shape)
        images = least_squares(stack, signals)
        return images, signals - stack.forward(images)
    images = [least_squares(model, signal, tolerance=1e-14) for signal in np.moveaxis(signals, -1, 0)]
    return np.stack(images, -1), signals - np.stack([model.forward(image) for image in images], -1)


class _Filling:
    """Signals (*positions, count) that all lack the same positions."""

    def __init__(self, model: Model, signals: np.ndarray, measured: np.ndarray) -> None:
        lost = np.flatnonzero(~measured)
        units = np.zeros((measured.size, len(lost)))
        units[lost, np.arange(len(lost))] = 1
        ghosts, misfits = _fit_each(model, units.reshape(*measured.shape, -1))
        self._start, residual = _fit_each(model, signals)
        bends = roughness(ghosts, np.ones(model.field, bool)).reshape(-1, len(lost))
        self._ghosts = ghosts.reshape(-1, len(lost))
        values, vectors = np.linalg.eigh(bends.T @ self._ghosts)
        values = np.maximum(values, 1e-12 * max(values[-1], 1 / model.peak))
        self._bend = (vectors * np.sqrt(values)).T
        self._bent = (vectors / np.sqrt(values)).T @ (bends.T @ self._start.reshape(len(bends), -1))
        left, strength, right = np.linalg.svd(misfits.reshape(measured.size, -1), full_matrices=False)
        kept = strength > 30 * _rounding(model)
        residual = residual.reshape(measured.size, -1)
        self._misfit, self._misfitted = (strength * right.T).T[kept], left[:, kept].T @ residual
        self.squares = float(np.square(residual - left[:, kept] @ self._misfitted).sum())
        self.spare = max(0, measured.size - len(bends) - int(kept.sum())) * signals.shape[-1]

    def solve(self, noise: float, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """The images, and the variance that the lost values add to each cell."""
        weight = math.sqrt(noise / steps)
        q, r = np.linalg.qr(np.vstack([self._misfit, weight * self._bend]))
        spread = scipy.linalg.solve_triangular(r, self._ghosts.T, trans=1).T
        change = spread @ (q.T @ np.vstack([self._misfitted, weight * self._bent]))
        added = noise * np.square(spread).sum(axis=1).reshape(self._start.shape[:-1])
        return self._start - change.reshape(self._start.shape), added


def _noise(squares: float, spare: int, given: float | None) -> float | None:
    return squares / spare if given is None and spare >= FEWEST_SPARE else given


def _level(model: Model, signal: np.ndarray, noise: float | None) -> float:
    """The noise to solve with: what the scan shows, but no less than the rounding of the solver."""
    if noise is None:
        return coarsest_noise(model, signal)
    return max(noise, (_rounding(model) * np.abs(signal).max()) ** 2, 1e-200)


def fill_few(model: Model, signal: np.ndarray, measured: np.ndarray, noise: float | None) -> Fit | None:
    """The fit, or None if too many positions are lost to afford one solve for each."""
    lost = measured.size - int(measured.sum())
    most = MAX_LOST if _is_separable(model) else MAX_LOST_ITERATED
    if lost > most or lost * measured.size > MAX_VALUES:
        return None
    filling = _Filling(model, signal[..., np.newaxis], measured)
    noise = _noise(filling.squares, filling.spare, noise)
    pilot = filling.solve(1e-4 * model.peak, 1.0)[0][..., 0]
    steps = step_variance(pilot, best_covered(model.coverage(measured)))
    level = _level(model, signal, noise)
    images, added = filling.solve(level, steps)
    return judge(model, signal, images[..., 0], level * model.variance + added, noise)


def fill_rows(model: Model, signal: np.ndarray, measured: np.ndarray, noise: float | None) -> Fit | None:
    """The fit to the complete rows of a scan that stops part way, or None if it has no such structure.

    Each row is solved across. That leaves one problem down the field, which all the columns share.
    """
    count = int(measured.sum())
    rows = count // math.prod(measured.shape[1:])
    if not (
        _is_separable(model) and model.factors and rows and signal.ndim > 1 and measured.ravel()[:count].all()
    ):
        return None
    line, *others = model.factors
    across = model.with_kernel(functools.reduce(np.multiply.outer, others), signal.shape[1:])
    lines, residual = _fit_each(across, np.moveaxis(signal[:rows], 0, -1))
    # Cells that no position has reached play no part, which leaves only a mask's height of lost rows.
    height = min(len(signal), rows + len(line) - 1) if isinstance(model, FullEdges) else len(signal)
    down = model.with_kernel(line, (height,))
    columns = np.zeros((height, math.prod(across.field)))
    columns[:rows] = lines.reshape(-1, rows).T
    noise = _noise(float(np.square(residual).sum()), residual.size - lines.size, noise)
    level, taken = _level(model, signal, noise), np.arange(height) < rows
    if taken.all():
        images, added = _fit_each(down, columns)[0], np.zeros(down.field)
    else:
        filling = _Filling(down, columns, taken)
        pilot = filling.solve(1e-4 * down.peak, 1.0)[0]
        seen = np.broadcast_to(best_covered(down.coverage(taken))[:, np.newaxis], pilot.shape)
        images, added = filling.solve(level * float(across.variance.mean()), step_variance(pilot, seen))
    image, extra = np.zeros(model.field), np.full(model.field, np.inf)
    image[: len(images)] = images.reshape(-1, *across.field)
    extra[: len(images)] = np.multiply.outer(added, across.variance / across.variance.mean())
    return judge(model, signal, image, level * model.variance + extra, noise)
