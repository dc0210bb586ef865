"""The paper's single correlation: x = A' signal / C0."""

import math

import numpy as np

from ..linear.model import Model
from .method import Method, Options, Solution
from .problem import Problem

MOST_GHOSTS = 0.25
"""A larger share draws a notice. On a photograph, Huffman masks leave 0.2 at most and +-1 masks 0.4."""


def ghost_share(model: Model, image: np.ndarray) -> float:
    """|A'Ax / C0 - x| / |x|: how much a scan and one correlation change this image.

    That is about the share by which the image, itself a correlation, differs from the object.
    """
    known = np.isfinite(image)
    if not image[known].any():
        return 0.0
    filled = np.where(known, image, image[known].mean())
    filled /= np.abs(filled).max()
    change = model.correlate(model.forward(filled)) - filled
    return math.sqrt(np.sum(change[known] ** 2) / np.sum(filled[known] ** 2))


def solve(problem: Problem, options: Options) -> Solution:
    image = problem.without_gaps(problem.model.correlate)
    # A bare signal is correlated for its own sake, as in the paper's figures.
    if problem.combined and ghost_share(problem.model, image) > MOST_GHOSTS:
        problem.notices.append(
            f'Method "correlate" is off by over {MOST_GHOSTS:.0%} of this image, since the autocorrelation '
            "of the light that was shown is far from a single peak. The default method has no such error."
        )
    return Solution(image)


METHOD = Method(solve)
