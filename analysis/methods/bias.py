"""How far a correlation, which solves nothing, is from the object."""

import math

import numpy as np

from ..linear.arrays import peak_size
from .method import Method, Options
from .problem import Problem

MOST_BIAS = 0.25
"""A larger share draws a notice. On a photograph, Huffman masks leave 0.2 at most and +-1 masks 0.4."""


def bias(method: Method, options: Options, problem: Problem, image: np.ndarray) -> float:
    """|f(Ax) - x| / |x|: how much a scan and this method f change the method's own image x.

    That is about the share by which x differs from the object, and noise hardly enters it.
    """
    known = np.isfinite(image)
    if not image[known].any():
        return 0.0
    model = problem.model
    filled = np.where(known, image, image[known].mean())
    filled /= peak_size(filled)
    signal = model.forward(filled)
    # Which patterns were measured shapes the whole image. A mask's gaps only leave some cells unknown.
    if not model.scanned:
        signal = np.where(problem.measured, signal, np.nan)
    again = method.solve(Problem(model, signal[model.visited]), options).image
    return math.sqrt(np.nansum((again - filled)[known] ** 2) / np.sum(filled[known] ** 2))
