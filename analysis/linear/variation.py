"""Minimise |M (Ax - signal)|^2 / 2 + penalty TV(x) over the images x that lie between two bounds.

TV is the sum over cells of the length of the image's gradient Dx. The method is the alternating direction
method of multipliers, split at z = Kx = (Dx, sqrt(anchor) x). Shrinking the first part of z applies the
penalty, and projecting the second keeps the bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from .coupled import coupled
from .model import Model
from .solver import dot

MAX_STEPS = 1000
"""This bounds the time. An ordinary scan takes 30 to 200."""
CHECK_EVERY = 10
"""The residuals cost as much as a step, so they are found only this often."""
RELAXATION = 1.7
"""Each step overshoots by this factor, which took about a third fewer steps than 1."""
BOUND_ANCHOR = 1.0
"""With bounds, a cell's value is coupled as tightly as its steps."""
FREE_ANCHOR = 1e-4
"""Without them, just enough to make K'K invertible. It does not move the minimum."""
FLATTEST = 0.01
"""Residuals are shares of at least this much of their scale, since a flat image has no steps."""

# The threshold is the length by which each step of the image is shrunk. It sets the pace, not the minimum.
FIRST_THRESHOLD = 0.5
"""As a share of the spread. This is a choice."""
IMBALANCE = 2.0
"""The threshold is changed when one residual is this many times the other."""
MOST_RESCALING = 4.0
"""The most that it changes by at once, since a residual can pass through zero."""
MOST_REBALANCINGS = 20
"""The method is only sure to converge once the threshold stays as it is."""


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf


class State(NamedTuple):
    split: np.ndarray
    dual: np.ndarray
    threshold: float


def _before(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(None, -1))


def _after(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(1, None))


def _norm(values: np.ndarray) -> float:
    return math.sqrt(dot(values, values))


def _lengths(steps: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("a...,a...->...", steps, steps))


class LeastVariation:
    """Solves for one penalty after another, each from where the last left off.

    It starts from a uniform `level`. `spread` is roughly how far the image's values stray from that.
    """

    def __init__(
        self,
        model: Model,
        signal: np.ndarray,
        measured: np.ndarray,
        bounds: Bounds,
        level: float,
        spread: float,
    ) -> None:
        self._bounded = bounds != Bounds()
        anchor = BOUND_ANCHOR if self._bounded else FREE_ANCHOR
        self._root = math.sqrt(anchor)
        self._bounds = bounds
        self._level = level
        self._spread = spread
        # Solving for the image less its level keeps a bright background from costing digits.
        self._linear = coupled(model, signal - level * model.totals, measured, anchor)
        self._ends = [(_before(axis), _after(axis)) for axis in range(len(model.field))]
        self._split = np.zeros((len(model.field) + 1, *model.field))
        self._dual = np.zeros_like(self._split)
        self._fitted = np.zeros(model.field)
        self._threshold = FIRST_THRESHOLD * spread

    def state(self) -> State:
        return State(self._split, self._dual.copy(), self._threshold)

    def start_from(self, state: State) -> None:
        """Go on from where the solver of a like problem stood."""
        self._split, self._dual, self._threshold = state

    @property
    def image(self) -> np.ndarray:
        # The split already lies within the bounds, but for the rounding of this sum.
        return np.clip(self._level + self._split[-1] / self._root, *self._bounds)

    @property
    def fitted(self) -> np.ndarray:
        """The x that converges to `image`. Until then it fits the signal better, but may cross a bound."""
        return self._level + self._fitted

    @property
    def mean_step(self) -> float:
        """TV(x) for each cell."""
        return float(_lengths(self._split[:-1]).mean())

    def _stacked(self, image: np.ndarray) -> np.ndarray:
        """K image."""
        stack = np.zeros(self._split.shape)
        for axis, (before, after) in enumerate(self._ends):
            np.subtract(image[after], image[before], out=stack[axis][before])
        np.multiply(image, self._root, out=stack[-1])
        return stack

    def _gathered(self, stack: np.ndarray) -> np.ndarray:
        """K' stack."""
        image = self._root * stack[-1]
        for axis, (before, after) in enumerate(self._ends):
            image -= stack[axis]
            image[after] += stack[axis][before]
        return image

    def _step(self, coupling: float) -> np.ndarray:
        """Update the image, the split and the scaled multiplier in turn. Returns K image."""
        self._fitted = self._linear.solve(self._gathered(self._split - self._dual), coupling)
        stack = self._stacked(self._fitted)
        self._dual += RELAXATION * stack
        self._dual += (1 - RELAXATION) * self._split
        split = self._dual.copy()
        split[:-1] *= 1 - self._threshold / np.maximum(_lengths(split[:-1]), self._threshold)
        if self._bounded:
            low, high = (self._root * (bound - self._level) for bound in self._bounds)
            split[-1].clip(low, high, out=split[-1])
        self._dual -= split
        self._split = split
        return stack

    def _residuals(self, coupling: float) -> tuple[float, float, float]:
        """Take a step, and give the residuals after it, each as a share of what it is the error of.

        The primal one is Kx - z. The dual one, and what the linear solve left, are unbalanced forces on x.
        """
        previous = self._split
        stack = self._step(coupling)
        least = FLATTEST * math.sqrt(stack[0].size)
        primal = _norm(stack - self._split) / max(_norm(stack[:-1]), least * self._spread)
        force = max(_norm(self._gathered(self._dual)), least * self._threshold)
        dual = _norm(self._gathered(self._split - previous)) / force
        return primal, dual, self._linear.unsolved() / (coupling * force)

    def minimise(self, penalty: float, tolerance: float, check_every: int = CHECK_EVERY) -> bool:
        """Iterate until every residual is within `tolerance`. Returns False if `MAX_STEPS` are too few."""
        rebalancings = 0
        for _ in range(MAX_STEPS // check_every):
            coupling = penalty / self._threshold
            for _ in range(check_every - 1):
                self._step(coupling)
            primal, dual, unsolved = self._residuals(coupling)
            if max(primal, dual, unsolved) <= tolerance:
                return True
            if rebalancings < MOST_REBALANCINGS and max(primal, dual) > IMBALANCE * min(primal, dual):
                rebalancings += 1
                self._rebalance(primal, dual)
        return False

    def _rebalance(self, primal: float, dual: float) -> None:
        """A tighter coupling, and so a lower threshold, trades the primal residual for the dual one."""
        least = max(primal, dual) / MOST_RESCALING**2
        factor = math.sqrt(max(dual, least) / max(primal, least))
        self._threshold *= factor
        self._dual *= factor
