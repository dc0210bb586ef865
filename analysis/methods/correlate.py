"""The paper's single correlation: x = A' signal / C0."""

from .method import Method, Options, Solution
from .problem import Problem


def solve(problem: Problem, options: Options) -> Solution:
    return Solution(problem.without_gaps(problem.model.correlate))


METHOD = Method(solve, correlates=True)
