"""An SLM on the bench, in place of one of slmsuite's classes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from ...sim.bench import Bench
from ..parts.pixels import Pixels


class Slm:
    """Takes integers of its own type and shape alone. Settling and the response belong to the bench."""

    name = "emulated"

    def __init__(self, bench: Bench, shape: tuple[int, int], bitdepth: int) -> None:
        self.bench = bench
        self.shape = shape
        self.bitdepth = bitdepth
        self.dtype = np.dtype(np.uint8 if bitdepth <= 8 else np.uint16)
        self._top = 2**bitdepth - 1
        self._pixels = Pixels(bench, shape)
        self._plugged = True

    def __call__(self, **keywords: Any) -> Self:
        """Open it. slmsuite then shows zero phase, which is the highest level."""
        self.set_phase(np.full(self.shape, self._top, self.dtype))
        return self

    def unplug(self) -> None:
        self._plugged = False

    def set_phase(self, phase: np.ndarray, phase_correct: bool = True, settle: bool = False) -> None:
        if not self._plugged:
            raise RuntimeError("Failed to write to the SLM.")
        if phase.dtype != self.dtype or phase.shape != self.shape or phase.max() > self._top:
            raise TypeError(f"Expected {self.shape} levels up to {self._top}, as {self.dtype}.")
        cells = self._pixels.cells(phase[self._pixels.window])
        self.bench.show(self._pixels.patterns([cells], self._top))

    def close(self) -> None:
        pass


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    yield {"backend": Slm(bench, tuple(settings["resolution"]), settings.get("bits", 8))}
