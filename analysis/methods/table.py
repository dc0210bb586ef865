"""The methods by name, and the one way in which they are applied."""

import math
import numbers
from dataclasses import fields

import numpy as np

from ...masks.errors import InputError, choose, log
from ..linear.model import Model
from . import border, correlate, deblur, exact, ghost, poisson, total_variation
from .bias import MOST_BIAS, bias
from .method import Method, Options, Solution
from .problem import Problem

METHODS: dict[str, Method] = {
    "exact": exact.METHOD,
    "correlate": correlate.METHOD,
    "deblur": deblur.METHOD,
    "border": border.METHOD,
    "tv": total_variation.METHOD,
    "poisson": poisson.METHOD,
    "ghost": ghost.GHOST,
    "differential": ghost.DIFFERENTIAL,
}

MOST_NOTICES = 3
"""The channels and points of a stack can each have their own, and the first few make the point."""
FLAGS = {"minimum": "--min", "maximum": "--max", "counts": "--counts"}


class NothingMeasuredError(InputError):
    def __str__(self) -> str:
        return (
            "no position has a complete set of good readings, so there is no image. "
            "Resume the scan, or check the detector."
        )


def _named(option: str) -> str:
    """An option as both Python and the command line call it."""
    if option in FLAGS:
        return f"{option} ({FLAGS[option]})"
    return option


def check_options(name: str, options: Options) -> None:
    """Refuse an unknown method, an option out of range, or one that the method does not take."""
    choose("method", name, METHODS)
    regularisation = options.regularisation
    if not (isinstance(regularisation, numbers.Real) and 0 <= float(regularisation) < math.inf):
        raise InputError(f"regularisation must be a number from 0 up, such as 1e-3, not {regularisation!r}.")
    for option in fields(options):
        if getattr(options, option.name) != option.default and option.name not in METHODS[name].takes:
            others = " or ".join(f'"{other}"' for other in METHODS if option.name in METHODS[other].takes)
            unwanted = _named(option.name)
            raise InputError(f'method "{name}" takes no {unwanted}. Leave that out, or use {others}.')
    steps = options.steps
    if steps is not None and not (isinstance(steps, numbers.Integral) and steps >= 0):
        raise InputError(f"steps must be a whole number from 0 up, not {steps!r}.")
    _check_bounds(options.minimum, options.maximum)
    counts = options.counts
    if counts is not None and not (_is_finite(counts) and counts > 0):
        raise InputError(
            "counts (--counts) is the number of photons in a reading of 1, and must be a finite number "
            f"above 0, not {counts!r}."
        )


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _check_bounds(minimum: float | None, maximum: float | None) -> None:
    for name, bound in (("minimum", minimum), ("maximum", maximum)):
        if bound is not None and not _is_finite(bound):
            raise InputError(
                f"{_named(name)} must be a finite number, not {bound!r}. Leave it out for no bound."
            )
    if minimum is not None and maximum is not None and minimum >= maximum:
        raise InputError(
            f"minimum (--min) must be below maximum (--max), but they are {minimum} and {maximum}."
        )


class Solver:
    """Applies one method to one problem after another, and then says once what their images lack."""

    def __init__(self, model: Model, name: str, options: Options) -> None:
        check_options(name, options)
        self._name = name
        self._method = METHODS[name]
        self._method.check(model)
        self._options = options
        self._positions = 0
        self._missing = 0
        self._judged = False
        self._notices: dict[str, None] = {}

    def __call__(self, problem: Problem) -> Solution:
        measured = problem.measured[problem.model.visited]
        self._positions += measured.size
        self._missing += measured.size - int(np.count_nonzero(measured))
        if not measured.any():
            return Solution(np.full(problem.model.field, np.nan))
        solution = self._method.solve(problem, self._options)
        self._judged |= problem.judged and bool(np.isnan(solution.image).any())
        self._notices |= dict.fromkeys(problem.notices)
        # A bare signal is correlated for its own sake, as in the paper's figures.
        if self._method.correlates and problem.combined:
            self._test_bias(problem, solution.image)
        return solution

    def _test_bias(self, problem: Problem, image: np.ndarray) -> None:
        notice = (
            f'Method "{self._name}" may be off by over {MOST_BIAS:.0%} of this image, since the patterns '
            "that were shown are far from orthogonal. The default method allows for that."
        )
        if notice not in self._notices and bias(self._method, self._options, problem, image) > MOST_BIAS:
            self._notices[notice] = None

    def report(self) -> None:
        """Log the notices. Refuse if nothing at all was measured."""
        if self._missing == self._positions:
            raise NothingMeasuredError
        if self._missing:
            consequence = ""
            if self._judged:
                consequence = (
                    " The image is NaN wherever that makes it over three times as uncertain as a complete "
                    "scan's."
                )
            counts = f"{self._missing:,} of {self._positions:,}"
            log.warning("%s positions lack a good reading and are left out.%s", counts, consequence)
        for notice in list(self._notices)[:MOST_NOTICES]:
            log.warning(notice)
