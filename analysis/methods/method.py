"""What a method is: a function from a `Problem` to a `Solution`, and the options that it takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linear.model import Model
from .problem import Problem


@dataclass(frozen=True)
class Options:
    """What a user can ask of a method. Each is refused by a method that does not take it."""

    regularisation: float = 0.0
    steps: int | None = None
    minimum: float | None = None
    maximum: float | None = None
    counts: float | None = None


class Solution(NamedTuple):
    """`least_squares` says that the image is the problem's own, so that its uncertainty can be told."""

    image: np.ndarray
    least_squares: bool = False


class Method(NamedTuple):
    """`takes` names its `Options`, and `check` raises InputError for a model that it cannot solve.

    The image of a method that only `correlates` is tested for its bias.
    """

    solve: Callable[[Problem, Options], Solution]
    takes: tuple[str, ...] = ()
    check: Callable[[Model], None] = lambda model: None
    correlates: bool = False
