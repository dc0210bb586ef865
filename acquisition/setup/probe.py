"""Showing a pattern and reading the bucket, outside a scan. The set-up tools are made of this."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...masks import InputError, Patterns
from ...masks.errors import choose
from ..experiments.experiment import load_experiment
from ..session.rig import Rig, assemble

PATTERNS = ("on", "off", "outline", "checkerboard")


class Probe:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.scan = rig, rig.experiment.scan
        self.top: int = rig.modulator.settings.levels - 1
        self.plate: bool = rig.modulator.settings.plate
        self.lag: int = rig.bucket.settings.lag

    def exposure(self, position: int) -> Patterns:
        """The scan's brightest pattern at one position."""
        slots = self.scan.schedule.signal_index(0).reshape(-1, self.scan.shape[-1])[position]
        patterns = self.scan.patterns(slots)
        brightest = int(patterns.frames().sum(axis=(1, 2), dtype=np.int64).argmax())
        return patterns[brightest : brightest + 1]

    def whole(self, lit: np.ndarray, level: int) -> Patterns:
        return Patterns.from_frames((lit * level).astype(np.min_scalar_type(self.top))[np.newaxis], self.top)

    def named(self, name: str) -> Patterns:
        """One of `PATTERNS`, or an exposure's index. A plate is "on" at the middle of the scan."""
        if name.lstrip("-").isdecimal():
            if len(name) > 12 or not 0 <= int(name) < len(self.scan):
                raise InputError(
                    f"the exposures of this scan run from 0 to {len(self.scan) - 1}, not to {name}."
                )
            return self.scan.patterns([int(name)])
        choose("pattern", name := name.lower(), PATTERNS)
        if self.plate and name == "on":
            return self.exposure(self.scan.basis.brightest)
        if self.plate and name == "off":
            return self.scan.patterns([-1]) if self.rig.modulator.shutter else self.exposure(0)
        if self.plate:
            raise InputError(f"a plate cannot show {name!r}. Choose on, off or the index of an exposure.")
        row, col = np.indices(self.scan.field)
        square = max(1, min(self.scan.field) // 8)
        lit = {
            "on": row >= 0,
            "off": row < 0,
            "outline": (row == 0) | (col == 0) | (row == row.max()) | (col == col.max()),
            "checkerboard": (row // square + col // square) % 2 == 0,
        }
        return self.whole(lit[name], self.top)

    def read(self, patterns: Patterns, count: int = 1, settle: float | None = None) -> np.ndarray:
        """Show a pattern, and take `count` readings of it: shape (count, channel)."""
        self.rig.modulator.show(patterns, settle)
        return np.array([self.rig.bucket.measure(self.scan.exposure) for _ in range(self.lag + count)])[
            self.lag :
        ]


@contextmanager
def probing(path: Path | str, dry_run: bool, emulate: bool, calibrated: bool = True) -> Iterator[Probe]:
    """A probe on an experiment's devices, which are not yet open. They are left dark and closed."""
    with assemble(load_experiment(path, calibrated=calibrated), dry_run, emulate) as rig:
        if rig.bench:
            rig.bench.scan, rig.bench.exposure = rig.experiment.scan, rig.experiment.scan.exposure
        yield Probe(rig)
