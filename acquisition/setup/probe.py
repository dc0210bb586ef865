"""Showing a pattern and reading the bucket, outside a scan. The set-up tools are made of this."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...masks import Block, InputError, Patterns, TriggerError
from ...masks.errors import choose
from ...plans.blocks import ATTEMPTS
from ..experiments.experiment import load_experiment
from ..session.rig import Rig, assemble

PATTERNS = ("on", "off", "outline", "checkerboard")
SQUARES = 8
"""Squares of the checkerboard along the field's shorter side."""
INDEX_DIGITS = 12
"""An index longer than this is refused before it is converted, which fails for thousands of digits."""


class Probe:
    """A rig's modulator and bucket. `top` is the highest grey level, and `lag` the readings to discard."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.scan = rig.experiment.scan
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
        """One pattern of the whole field, with the `lit` cells at a grey level and the rest dark."""
        frame = (lit * level).astype(np.min_scalar_type(self.top))
        return Patterns.from_frames(frame[np.newaxis], self.top)

    def named(self, name: str) -> Patterns:
        """One of `PATTERNS`, or an exposure's index. A plate is "on" at the middle of the scan."""
        if name.lstrip("-").isdecimal():
            if len(name) > INDEX_DIGITS or not 0 <= int(name) < len(self.scan):
                raise InputError(
                    f"the exposures of this scan run from 0 to {len(self.scan) - 1}, not to {name}."
                )
            return self.scan.patterns([int(name)])
        name = name.lower()
        choose("pattern", name, PATTERNS)
        if self.plate:
            return self._on_plate(name)
        row, col = np.indices(self.scan.field)
        square = max(1, min(self.scan.field) // SQUARES)
        lit = {
            "on": np.ones(self.scan.field, bool),
            "off": np.zeros(self.scan.field, bool),
            "outline": (row == 0) | (col == 0) | (row == row.max()) | (col == col.max()),
            "checkerboard": (row // square + col // square) % 2 == 0,
        }
        return self.whole(lit[name], self.top)

    def _on_plate(self, name: str) -> Patterns:
        if name == "on":
            return self.exposure(self.scan.basis.brightest)
        if name != "off":
            raise InputError(f"a plate cannot show {name!r}. Choose on, off or the index of an exposure.")
        if self.rig.modulator.shutter:
            # Index -1 is a dark exposure, which closes the shutter.
            return self.scan.patterns([-1])
        # The nearest that a bare plate comes to dark is the first position, at the field's corner.
        return self.exposure(0)

    def read(self, patterns: Patterns, count: int = 1, settle: float | None = None) -> np.ndarray:
        """Show a pattern, and take `count` readings of it: shape (count, channel)."""
        self.rig.modulator.show(patterns, settle)
        readings = [self.rig.bucket.measure(self.scan.exposure) for _ in range(self.lag + count)]
        return np.array(readings)[self.lag :]

    def play(self, block: Block) -> np.ndarray:
        """Play a triggered block, and again if a trigger was lost. Readings have shape (count, channel)."""
        modulator = self.rig.modulator
        bucket = self.rig.bucket
        for attempt in range(1, ATTEMPTS + 1):
            for device in (modulator, bucket):
                device.prepare(block).wait()
            try:
                for action in (bucket.kickoff, modulator.kickoff, modulator.complete, bucket.complete):
                    action().wait()
                break
            except TriggerError:
                if attempt == ATTEMPTS:
                    raise
        return np.reshape(bucket.read()[bucket.name]["value"], (len(block.index), -1))


@contextmanager
def probing(path: Path | str, dry_run: bool, emulate: bool, calibrated: bool = True) -> Iterator[Probe]:
    """A probe on an experiment's devices, which are not yet open. They are left dark and closed."""
    with assemble(load_experiment(path, calibrated=calibrated), dry_run, emulate) as rig:
        if rig.bench:
            # No plan runs here to tell the bench its scan.
            rig.bench.scan = rig.experiment.scan
            rig.bench.exposure = rig.experiment.scan.exposure
        yield Probe(rig)
