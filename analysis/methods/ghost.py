"""The correlations of ghost imaging, scaled so that many random patterns give the object's own units."""

import numpy as np

from ..linear.model import Model
from ..linear.solver import multiple
from .method import Method, Options, Solution
from .problem import Problem

BALANCED = 1e-9
"""Patterns whose totals are under this share of the model's gain sum to zero, to within rounding."""


def ghost(problem: Problem, options: Options) -> Solution:
    """The covariance of the signal with the light in each cell."""
    mean = problem.signal[problem.measured].mean()
    return Solution(_covariance(problem, problem.signal - mean))


def differential(problem: Problem, options: Options) -> Solution:
    """The same, once the part of the signal that follows each pattern's total light is taken out."""
    level = mean_level(problem.model, problem.signal, problem.measured)
    return Solution(level + _covariance(problem, problem.signal - level * problem.model.totals))


def _covariance(problem: Problem, deviation: np.ndarray) -> np.ndarray:
    model = problem.model
    return model.adjoint(problem.measured * deviation) / (model.contrast * problem.measured.mean())


def mean_level(model: Model, signal: np.ndarray, measured: np.ndarray) -> float:
    """The value of the uniform object that best stands for this signal."""
    signal = signal[measured]
    totals = model.totals[measured]
    if np.abs(totals).max() <= BALANCED * model.gain:
        return 0.0
    if totals.min() > 0:
        return float(signal.sum() / totals.sum())
    # The totals of signed patterns can average to nothing.
    return multiple(totals, signal)


GHOST = Method(ghost, correlates=True)
DIFFERENTIAL = Method(differential, correlates=True)
