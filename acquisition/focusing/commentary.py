"""What a preview says as it goes."""

import time
from collections.abc import Callable

from ...masks.errors import log
from .frames import Frame
from .plate import LIMITS
from .region import Region
from .scanner import Scanner

REPEAT_SECONDS = 5.0
"""The least time between two warnings of one kind, which could otherwise come with each frame. A choice."""


class Commentary:
    """Gives lines of results to `say`, and logs the warnings."""

    def __init__(self, scanner: Scanner, say: Callable[[str], None]) -> None:
        self._scanner = scanner
        self._say = say
        self._count = 0
        self._warned_at: dict[bool, float] = {}
        """By whether the warning was of an overload."""
        self._last_said = ""

    def opening(self) -> None:
        if self._scanner.has_plate:
            log.warning("%s", LIMITS)
        if series := self._scanner.rig.experiment.scan.series:
            log.warning("A preview leaves out the series, so %s stays where it is.", series.name)
        self.region()

    def region(self) -> None:
        """Say what is scanned from now on, and how an experiment would scan just that."""
        one = self._scanner.current
        region = one.region
        exposures = int(one.wanted.sum())
        self._say(
            f"--region {region} --bin {region.bin}: {exposures:,} exposures of {one.scan.label} to a frame."
        )
        if region.shape != region.field and not self._scanner.has_plate:
            self._say(self._keys(region))

    def _keys(self, region: Region) -> str:
        keys = region.pixel_keys(self._scanner.own_settings)
        lines = ["To scan just this, change these keys in the experiment file:", "[scan]"]
        lines.append(f"field = {list(region.shape)}")
        cell_size = self._scanner.rig.experiment.scan.cell_size
        if cell_size and region.bin > 1:
            lines.append(f"cell_size = {cell_size * region.bin:.12g}")
        lines += ["[modulator]", f"origin = {list(keys['origin'])}", f"cell = {keys['cell']}"]
        return "\n".join(lines)

    def frame(self, frame: Frame, with_figures: bool) -> None:
        self._count += 1
        if with_figures:
            figures = ", ".join(f"{name} {words}" for name, words in frame.figures().items())
            self._say(f"frame {self._count}: {figures}")
        kind = frame.overloads > 0
        now = time.monotonic()
        is_due = kind not in self._warned_at or now - self._warned_at[kind] > REPEAT_SECONDS
        if is_due and self.warn(frame):
            self._warned_at[kind] = now

    def warn(self, frame: Frame) -> bool:
        """Log the frame's warning, unless that was the last to be logged. Returns whether it was logged."""
        if frame.warning is None or frame.warning == self._last_said:
            return False
        self._last_said = frame.warning
        log.warning("%s", frame.warning)
        return True
