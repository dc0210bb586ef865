"""The most likely plate: minimise |residual|² + |cells|² / spread², by Gauss-Newton steps.

The residual is weighted by its own spectrum, since detail finer than a cell adds coloured noise once a tile
is off the grid. The spread of the cells' errors is the one with the greatest evidence (MacKay's rule).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.ndimage
from numpy import fft

from ..linear.fft import power_of
from .identity import Guess, Setting

SMOOTHING = 7
"""The side of the patch of frequencies whose mean power is the noise of the middle one. A choice."""
ROUNDING = 1e-7
"""Noise is taken to be at least this share of the readings' rms, as in a file of single precision."""
NUDGE = 1e-4
"""The step of a finite difference, in cells or in the readings' rms."""
RIDGE = 1e-10
"""Added to a unit diagonal, for the values that the readings leave open."""
LONGEST_STEP = 0.5
"""In cells. The residual is far from linear beyond it."""
SETTLED = 5e-4
"""A step of fewer cells ends the search."""
MOST_STEPS = 12
MOST_CELL_STEPS = 7
FIRST_SPREAD = 0.03
"""Where the search for the cells' spread starts, as a share of the brightest cell."""
SETTLED_SPREAD = 0.1
"""The search for the spread ends once it and the noise change by less than this share."""
PROBES = 8
"""Random vectors that count the cells which the readings determine."""
SIGNIFICANCE = 6.0
"""A move is kept if it is this many standard errors. Uneven shot noise makes those up to half too small."""
LARGEST_ERROR = 0.02
"""In cells. A less certain move is not kept: the residual then has false minima, made of noise."""
LEAST_MOVE = 0.004
"""In cells. A smaller move is under what encoders read, and is not worth the slower solver."""
CROSS_TALK = 0.06
"""Detail finer than a cell makes a true move look like others, of up to about this share of its size."""
CELL_CROSS_TALK = 0.04
"""It also looks like errors in the cells, of up to about this share of the light for a move of one cell."""
MOVE_CROSS_TALK = 0.5
"""Errors in the cells look like a move, of up to about this many cells times their share of the light."""
LEAST_EVIDENCE = 0.02
"""The cells are kept if they raise the log evidence by this much for each degree of freedom. A choice."""
TELLING = 0.1
"""Errors in the cells are found once they stand above the noise at about this share of the frequencies."""
LEAST_NOISE_LEFT = 0.1
"""However many cells are fitted, this share of the noise is taken to stay in the residual. A choice."""
QUIETEST = 0.25
"""No frequency's noise is taken to be below this quantile of them all. A choice."""
STAGES = 3
"""Of a fit: the moves, the cells, and the choice of what to keep."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A guess, with the standard error of each of its moves, in cells.

    `spread` is the rms error of the cells, or 0 if they are not fitted. `determined` counts those that the
    readings fix, and `cost` is what their freedom takes from the log evidence.
    """

    guess: Guess
    errors: np.ndarray
    spread: float = 0.0
    determined: float = 0.0
    cost: float = 0.0

    @property
    def moves(self) -> np.ndarray:
        return self.guess.values[: self.guess.setting.moves]

    @property
    def spare(self) -> float:
        setting = self.guess.setting
        return setting.region.spare * len(setting.pairs)

    @property
    def cell_error(self) -> float:
        """The spread as a share of a clear cell's light."""
        return self.spread / self.guess.setting.brightest

    def least_cell_error(self) -> float:
        """The `cell_error` that would add as much to the residual as its noise has, where it shows best."""
        guess = self.guess
        cells = np.random.default_rng(0).standard_normal(guess.cells.shape) * guess.setting.brightest
        nudged = replace(guess, cells=guess.cells + NUDGE * cells)
        slope = (nudged.mismatch - guess.mismatch) / NUDGE
        ratio = power_of(slope) / guess.setting.region.spare / self.noise()[..., : slope.shape[-1]]
        return float(np.quantile(ratio, 1 - TELLING) + RIDGE) ** -0.5

    def _smoothed(self, spectra: np.ndarray) -> np.ndarray:
        """Half spectra as the variance of a reading, at every frequency."""
        region = self.guess.setting.region
        power = power_of(fft.fft2(fft.irfft2(spectra, region.seen_grid))) / region.spare
        power = scipy.ndimage.uniform_filter(power, SMOOTHING, mode="wrap", axes=(1, 2))
        return np.maximum(power, ROUNDING**2)

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The variance that the residual shows, at each frequency of each pair."""
        return self._smoothed(self.guess.mismatch)

    def weights(self) -> np.ndarray:
        """For the half spectrum. It leaves out frequencies with no signal, whose noise would mimic a flaw."""
        noise = self.noise()
        power = self._smoothed(self.guess.seen_readings())
        explained = np.array([power[a] + power[b] for a, b in self.guess.setting.pairs]) - self.spectrum
        signal_share = 1 - noise / np.maximum(explained, noise)
        return (signal_share / np.sqrt(noise))[..., : self.guess.mismatch.shape[-1]]

    def noise(self) -> np.ndarray:
        """The same, allowing for the noise that the cells took up. No frequency counts as unusually quiet."""
        spectrum = self.spectrum / max(1 - self.determined / self.spare, LEAST_NOISE_LEFT)
        return np.maximum(spectrum, np.quantile(spectrum, QUIETEST))

    @property
    def evidence(self) -> float:
        return -self.spare / 2 * float(np.log(self.spectrum).mean()) - self.cost


def _step(last: Estimate, free: np.ndarray, spread: float) -> Estimate:
    """One Gauss-Newton step in the `free` values, and in the cells if they have a spread."""
    guess = replace(last.guess, ring=last.guess.predicted_ring())
    weights = last.weights()
    residual = guess.residual(weights)
    nudged = (replace(guess, values=guess.values + NUDGE * unit) for unit in np.eye(len(free))[free])
    slopes = np.array([(each.residual(weights) - residual) / NUDGE for each in nudged])
    flat = slopes.reshape(len(slopes), -1)
    normal = flat @ flat.T
    gradient = flat @ residual.ravel()
    scale = np.sqrt(normal.diagonal()) + RIDGE
    cells = _Cells(guess, weights, residual, slopes, spread) if spread else None
    if cells:
        normal = normal - cells.coupling.T @ cells.following
        gradient = gradient + cells.coupling.T @ cells.step

    scales = np.outer(scale, scale)
    covariance = np.linalg.inv(normal / scales + RIDGE * np.eye(len(scale))) / scales
    change = np.zeros(len(free))
    change[free] = -covariance @ gradient
    moves = slice(guess.setting.moves)
    change /= max(1, np.abs(change[moves]).max() / LONGEST_STEP)
    errors = np.zeros(len(free))
    errors[free] = np.sqrt(np.abs(covariance.diagonal()))
    errors = np.where(free[moves], errors[moves], last.errors)
    guess = replace(guess, values=guess.values + change)
    if cells is None:
        return Estimate(guess, errors)

    found = guess.cells + (cells.step - cells.following @ change[free]).reshape(guess.cells.shape)
    squares = float(np.sum(found**2))
    cost = cells.log_volume + squares / spread**2 / 2
    spread = math.sqrt(squares / cells.determined)
    return Estimate(replace(guess, cells=found), errors, spread, cells.determined, cost)


class _Cells:
    """The cells' part of a step: `step` if nothing else changes, less `following` times any other change."""

    def __init__(
        self, guess: Guess, weights: np.ndarray, residual: np.ndarray, slopes: np.ndarray, spread: float
    ) -> None:
        normal = guess.cell_normal(weights)
        size = len(normal)
        prior = max(spread**-2, RIDGE * float(normal.diagonal().max()))
        normal.flat[:: size + 1] += prior
        factor = scipy.linalg.cho_factor(normal.T, overwrite_a=True, check_finite=False)
        self.log_volume = float(np.log(factor[0].diagonal() / math.sqrt(prior)).sum())
        self.coupling = np.transpose([guess.cell_gradient(slope, weights) for slope in slopes])
        gradient = guess.cell_gradient(residual, weights) + prior * guess.cells.ravel()
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, PROBES))
        wanted = np.column_stack([probes, -gradient, self.coupling])
        solved = scipy.linalg.cho_solve(factor, wanted, check_finite=False)
        self.determined = max(size - prior * float(np.sum(probes * solved[:, :PROBES])) / PROBES, 1.0)
        self.step = solved[:, PROBES]
        self.following = solved[:, PROBES + 1 :]


def _settled(estimate: Estimate, moving: np.ndarray, rival: float = -math.inf) -> Estimate:
    """Steps until nothing changes, with only the `moving` moves and the others at zero.

    A fit of the cells is given up once it settles below the `rival` evidence.
    """
    values = estimate.guess.values.copy()
    free = np.ones(len(values), bool)
    free[: len(moving)] = moving
    values[~free] = 0
    estimate = replace(estimate, guess=replace(estimate.guess, values=values))
    for count in range(MOST_CELL_STEPS if estimate.spread else MOST_STEPS):
        last = estimate
        estimate = _step(last, free, last.spread)
        quieter = float(np.log(last.noise() / estimate.noise()).mean()) > SETTLED_SPREAD
        if count and not quieter and estimate.evidence < rival:
            break
        moved = np.abs(estimate.moves - last.moves) > np.maximum(SETTLED, estimate.errors / 2)
        spread_changed = abs(estimate.spread - last.spread) > SETTLED_SPREAD * last.spread
        if not (quieter or moved.any() or spread_changed):
            break
    return estimate


def _significant(estimate: Estimate) -> np.ndarray:
    sizes = np.abs(estimate.moves)
    certain = (sizes > SIGNIFICANCE * estimate.errors) & (estimate.errors < LARGEST_ERROR)
    of_cells = MOVE_CROSS_TALK * estimate.cell_error
    return certain & (sizes > max(LEAST_MOVE, CROSS_TALK * np.max(sizes * certain), of_cells))


def _pruned(estimate: Estimate) -> Estimate:
    """The estimate with only its significant moves."""
    moving = np.ones(len(estimate.moves), bool)
    while (moving & ~_significant(estimate)).any():
        moving &= _significant(estimate)
        estimate = _settled(estimate, moving)
    return estimate


def as_given(setting: Setting) -> Estimate:
    """The plate as it came, with only the dark levels and the missing readings fitted."""
    readings = setting.region.readings
    darks = np.nanmin(readings, axis=(1, 2))
    missing = np.full(setting.gaps.sum(), np.nanmean(readings))
    values = np.concatenate([np.zeros(setting.moves), darks, missing])
    guess = Guess(setting, values, np.zeros((len(readings), *setting.mask)))
    return _settled(Estimate(guess, np.full(setting.moves, np.inf)), np.zeros(setting.moves, bool))


def best_estimate(start: Estimate, advance: Callable[[], None]) -> Estimate:
    """The moves and cells that the readings show beyond doubt. `advance` is called after each stage."""
    setting = start.guess.setting
    everything = np.ones(setting.moves, bool)
    best = _settled(start, everything)
    advance()
    if start.guess.cells.size <= setting.region.most_cells:
        rival = best.evidence + LEAST_EVIDENCE * best.spare
        with_cells = _settled(replace(best, spread=FIRST_SPREAD * setting.brightest), everything, rival)
        cross_talk = CELL_CROSS_TALK * setting.brightest * np.abs(with_cells.moves).max()
        if with_cells.evidence > rival and with_cells.spread > cross_talk:
            best = with_cells
    advance()
    best = _pruned(best)
    advance()
    return best
