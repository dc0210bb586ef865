"""Least squares: the x that minimises |Ax - signal|^2 + regularisation C |x|^2."""

import numpy as np

from .method import Method, Options, Solution
from .problem import Problem


def solve(problem: Problem, options: Options) -> Solution:
    if options.regularisation:
        return Solution(_damped(problem, options.regularisation * problem.model.contrast))
    inverse = problem.inverse
    if inverse and not inverse.determined:
        problem.notices.append(
            f"The readings hold {inverse.rank:,} independent values for {problem.model.cells:,} cells, so "
            'this is the image of least norm that fits them. Method "tv" estimates the rest.'
        )
    image = problem.least_squares.image
    if problem.known is not None:
        image = np.where(problem.known, image, np.nan)
    return Solution(image, least_squares=True)


def _damped(problem: Problem, ridge: float) -> np.ndarray:
    """C is the model's contrast, so that the regularisation does not depend on the patterns' scale."""
    level = 0.0
    if problem.inverse and not problem.model.scanned:
        # A family has the undamped solution, and so the constant, at little cost.
        level = problem.least_squares.level
    inverse = problem.model.inverse(problem.measured, ridge)
    if inverse:
        return inverse.solve(problem.signal - level)
    fit = problem.fit_gaps(ridge)
    return np.where(fit.known, fit.image, np.nan)


METHOD = Method(solve, takes=("regularisation",), check=lambda model: model.check_solvable())
