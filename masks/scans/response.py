"""How much light a modulator gives at each grey level."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError


@dataclass(frozen=True)
class Response:
    """A curve through measured points. `pattern` rises from 0 to 1, and `light` is 1 when fully on.

    >>> Response((0, 0.5, 1), (0, 0.2, 1))(np.array([0.25, 1])).tolist()
    [0.1, 1.0]
    """

    pattern: tuple[float, ...] = (0.0, 1.0)
    light: tuple[float, ...] = (0.0, 1.0)

    def __post_init__(self) -> None:
        if len(self.pattern) != len(self.light) or not np.isfinite([self.pattern, self.light]).all():
            raise InputError("a response curve needs one finite light value for each pattern value.")
        if (
            len(self.pattern) < 2
            or (self.pattern[0], self.pattern[-1]) != (0, 1)
            or np.diff(self.pattern).min() <= 0
        ):
            raise InputError("a response curve's pattern values must rise from 0 to 1.")

    def __call__(self, pattern: np.ndarray) -> np.ndarray:
        # Only imported signed patterns go below 0.
        return np.where(pattern < 0, pattern, np.interp(pattern, self.pattern, self.light))
