"""A DLPC900's video input: its receiver and lock, and a table that runs at each frame's start."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from ...sim.bench import Bench
from ...sim.video import play_frames
from . import dlpc900_guide as guide
from . import dlpc900_image as codes
from .dlpc900_guide import Entry
from .dlpc900_image import need
from .video_cable import VideoCable

LOCK_SECONDS = 2.5
"""From switching the receiver on. One public driver saw 0.8 to 3.6 s."""
MODE_SECONDS = 0.3
SOCKETS = {"hdmi": 1, "displayport": 2}
ROUTINGS = {"hdmi": 0, "displayport": 2}
PARALLEL_24_BITS = 0x08
GREEN_RED_BLUE = [1, 0, 2]
"""The colours of planes 0 to 7, 8 to 15 and 16 to 23."""

Loss = Literal["black", "frozen", "silent"]


class VideoInput:
    """`socket` is where the cable is. `lose_lock` lasts until the controller is next in video mode."""

    def __init__(self, bench: Bench, size: tuple[int, int]) -> None:
        self.bench = bench
        self.cable = VideoCable(bench, size)
        self.socket: str | None = "hdmi"
        self.port: dict[int, int] = dict.fromkeys((guide.INPUT_SOURCE, guide.RECEIVER, guide.ROUTING), 0)
        self._locks_at = math.inf
        self._changes_at = -math.inf
        self._loss: tuple[int, Loss] | None = None
        self._run: Callable[[], None] | None = None

    def set_port(self, code: int, value: int) -> None:
        self.port[code] = value
        if code != guide.RECEIVER:
            # A change on a live link needs the receiver switched off and on.
            self._locks_at = math.inf
            return
        self.cable.is_listed = value == SOCKETS.get(self.socket or "")
        self._locks_at = self.bench.clock.now() + LOCK_SECONDS
        # Wrong routing still locks, but gives a picture of half the width.
        self.cable.stretch = 1 if self.port[guide.ROUTING] == ROUTINGS.get(self.socket or "") else 2

    @property
    def is_locked(self) -> bool:
        has_signal = self.port[guide.RECEIVER] == SOCKETS.get(self.socket or "")
        is_chosen = self.port[guide.INPUT_SOURCE] == PARALLEL_24_BITS
        return has_signal and is_chosen and self.bench.clock.now() >= self._locks_at

    def lose_lock(self, frames: int, how: Loss) -> None:
        """After so many frames, the mirrors go black or freeze, or the triggers stop. TI does not say."""
        self._loss = (self.cable.frame + frames, how)

    def seek_lock(self) -> None:
        if self._loss and self._loss[0] <= self.cable.frame:
            self._loss = None

    def change_mode(self) -> None:
        self._changes_at = self.bench.clock.now() + MODE_SECONDS

    @property
    def is_changing_mode(self) -> bool:
        return self.bench.clock.now() < self._changes_at

    def fits(self, table: list[Entry]) -> bool:
        """Whether the table ends within a frame, even if its clearing is added to it."""
        busy = sum(entry.exposure + entry.dark for entry in table) + guide.CLEARING_US
        return busy / 1e6 < 1 / self.cable.rate

    def start(self, table: list[Entry], count: int, delay_us: int) -> float:
        """Run from the next frame on, until `count` patterns have been shown. Returns when that is."""
        waiting = [index for index, entry in enumerate(table) if entry.waits]
        need(waiting == [0] and all(entry.pulse for entry in table), codes.BAD_DEFINITION)
        need(count % len(table) == 0, codes.BAD_NUMBER)
        first = self.cable.frame + 1
        end = first + count // len(table) if count else math.inf
        self._run = partial(self._deliver, table, first, end, delay_us)
        return self.cable.time_of(end)

    def stop(self) -> None:
        run = self._run
        self._run = None
        if run:
            run()

    def _deliver(self, table: list[Entry], first: int, end: float, delay_us: int) -> None:
        """Give the bench the frames that have ended."""
        frames = range(first, int(min(end, self.cable.frame)))
        if not frames:
            return
        shown = self.cable.shown(frames)
        light = np.array([arrival.light[GREEN_RED_BLUE] for arrival in shown])
        light = light.reshape(len(shown), guide.PLANES, -1)[:, [entry.plane for entry in table]]
        pictures = np.array([arrival.picture for arrival in shown])
        if self._loss and self._loss[0] < frames.stop:
            lost, how = self._loss
            good = max(lost - first, 0)
            pictures[good:] = -1
            light[good:] = light[good] if how == "frozen" else 0
            if how == "silent":
                light = light[:good]
                pictures = pictures[:good]
        # Clearing may be taken from the last plane. That is assumed, as the worst case.
        shortest = min(table[0].exposure, table[-1].exposure - guide.CLEARING_US)
        exposure = min(self.bench.exposure, (shortest - delay_us) / 1e6)
        if len(light):
            play_frames(self.bench, light, pictures, delay_us / 1e6, exposure)
