"""A computer's video output, in place of the window. It drops, repeats, tears, delays and alters frames."""

import bisect
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ....masks import InstrumentError
from ...sim.bench import Bench
from ...sim.optics import flipped
from ..modulators.display import SLACK_FRAMES
from ..parts.pixels import Pixels

VALUES = np.arange(256)
BITS = (VALUES[:, np.newaxis] >> np.arange(8)) & 1
LIMITED = np.rint(16 + VALUES * 219 / 255).astype(np.uint8)
RESCALED = np.rint((LIMITED - 16.0) * 255 / 219).astype(np.uint8)
DITHERED_SHARE = 0.25
"""The share of values that dithering moves by one. A choice."""


class Arrival(NamedTuple):
    frame: int
    """The count of frame starts at which it reaches the mirrors."""
    picture: int
    """Its place among the frames of one `play`, or -1."""
    light: np.ndarray
    """What the object passes for each bit of red, green and blue, with shape (3, 8, channels)."""


class VideoCable:
    """The faults are those of the bench's keys. `dropped` adds the numbers of frames that are always lost."""

    def __init__(self, bench: Bench, size: tuple[int, int]) -> None:
        self.bench = bench
        self.size = size
        self.rate = 60.0
        self.vsync = True
        self.is_listed = False
        """Whether the computer sees a screen at the other end."""
        self.stretch = 1
        """How many times too narrow the picture arrives."""
        self.dropped: set[int] = set()
        self.sent = 0
        """The frames given to `play` so far."""
        self._zero = bench.clock.now()
        self._random = np.random.default_rng(bench.settings.seed)
        self._arrivals: list[Arrival] = []
        self._weights_for: tuple[Any, ...] = ()
        self._weights = np.zeros(0)

    def open(self, request: dict[str, Any], wait: Callable[[float], None], timeout: float) -> dict[str, Any]:
        if not self.is_listed:
            raise InstrumentError("there are 0 screens besides the main one.")
        self._wait = wait
        swap = 1 / self.rate if self.vsync else 0.0
        return {"name": "emulated", "size": self.size, "rate": round(self.rate), "swap": swap, "notices": []}

    def close(self) -> None:
        self._arrivals.clear()

    @property
    def frame(self) -> int:
        """The count of frame starts so far."""
        return math.floor((self.bench.clock.now() - self._zero) * self.rate + SLACK_FRAMES)

    def time_of(self, frame: float) -> float:
        return self._zero + frame / self.rate

    def shown(self, frames: range) -> list[Arrival]:
        """What is on the mirrors in these frames. Earlier ones are forgotten."""
        starts = [arrival.frame for arrival in self._arrivals]
        places = [max(bisect.bisect_right(starts, frame) - 1, 0) for frame in frames]
        shown = [self._arrivals[place] for place in places]
        del self._arrivals[: places[0]]
        return shown

    def show(self, origin: tuple[int, int], pixels: np.ndarray, hold: float) -> None:
        self._swap(-1, self._light(origin, np.dstack([pixels] * 3), 1))
        self._wait(hold)

    def play(self, frames: Iterable[tuple[tuple[int, int], np.ndarray, int]]) -> None:
        flaws = self.bench.settings
        before = None
        for picture, (origin, pixels, zoom) in enumerate(frames):
            # The real window gets bare bytes, so any type but uint8 must fail here too.
            received = np.frombuffer(pixels.tobytes(), np.uint8).reshape(*pixels.shape[:2], 4)[..., :3]
            drop, repeat, tear, height = self._random.random(4)
            is_dropped = drop < flaws.dropped_frames or self.sent in self.dropped
            self.sent += 1
            if is_dropped:
                continue
            if repeat < flaws.repeated_frames:
                self._await_frame()
            scanned = received
            if tear < flaws.torn_frames and before is not None:
                row = round(height * len(received))
                scanned = np.concatenate([before[:row], received[row:]])
            self._swap(picture, self._light(origin, scanned, zoom))
            before = received

    def _await_frame(self) -> int:
        frame = self.frame + 1
        self._wait(max(0.0, self.time_of(frame) - self.bench.clock.now()))
        return frame

    def _swap(self, picture: int, light: np.ndarray) -> None:
        frame = self._await_frame() + self.bench.settings.video_latency
        self._arrivals.append(Arrival(frame, picture, light))

    def _altered(self, pixels: np.ndarray) -> np.ndarray:
        fault = self.bench.settings.video_fault
        if fault == "limited_range":
            return LIMITED[pixels]
        if fault == "rescaled_range":
            return RESCALED[pixels]
        if fault == "swapped_channels":
            return pixels[..., ::-1]
        if fault == "dithering":
            # Black and white survive, as they do on a real card.
            moves = (self._random.random(pixels.shape) < DITHERED_SHARE) & (pixels > 0) & (pixels < 255)
            return pixels + moves * self._random.choice((-1, 1), pixels.shape)
        return pixels

    def _light(self, origin: tuple[int, int], pixels: np.ndarray, zoom: int) -> np.ndarray:
        """Sum the object over the pixels of each value, and then over the values that have each bit."""
        bench = self.bench
        weights = self._weighed(origin, pixels.shape[:2], zoom)
        total = bench.scene.total
        values = self._altered(pixels).reshape(-1, 3).T
        sums = np.array([[np.bincount(colour, weight, 256) for weight in weights] for colour in values])
        # The rest of the screen is black, or what becomes of black.
        black = self._altered(np.zeros(3, np.uint8))
        sums[range(3), :, black] += total - weights.sum(axis=1)
        lit = (sums @ BITS).swapaxes(1, 2)
        off, on = bench._light(np.array([0.0, 1.0]))
        return off * total + (on - off) * lit

    def _weighed(self, origin: tuple[int, int], shape: tuple[int, ...], zoom: int) -> np.ndarray:
        """The light that the object passes for each pixel of a frame, with shape (channels, pixels)."""
        bench = self.bench
        key = (bench.scene, origin, shape, zoom, self.stretch)
        if key != self._weights_for:
            mirrors = Pixels(bench, self.size)
            weights = flipped(bench.scene.values, bench._optics_flips)
            for axis, squeeze in enumerate((1, self.stretch)):
                # Each mirror that faces the object joins one of its cells to one of the frame's pixels.
                facing = np.arange(self.size[axis])[mirrors.window[axis]]
                cell = np.arange(len(facing)) // mirrors.cell
                pixel = (facing * squeeze - origin[axis]) // zoom
                inside = (pixel >= 0) & (pixel < shape[axis])
                summed = np.zeros((shape[axis], weights.shape[1], weights.shape[2]))
                np.add.at(summed, pixel[inside], weights[cell[inside]] / mirrors.cell)
                weights = summed.swapaxes(0, 1)
            self._weights = np.ascontiguousarray(weights.reshape(-1, weights.shape[2]).T)
            self._weights_for = key
        return self._weights
