"""Blocks that reach a modulator as video frames, each of which holds many patterns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..patterns.tiles import Patterns
from ..scans.scan import Block, Scan
from .markers import LIT_MARKERS, MARKERS, OPENING, WORDS, first_showings, numbering, read_words

BIT_PLANES = 24
"""Eight each of three colours."""

# These three are choices.
NOISE_SAMPLES = 24
"""Degrees of freedom in the noise that a reel's black frames show, which fix it to about 15%."""
LEAST_NUMBERED = 10
"""Frames. A shorter reel gets more, with markers alone, so that wrong words cannot fit it by chance."""
SPARE_FRAMES = 2
"""Black frames at the end, which let a computer that has fallen behind still show its last."""


class Framing(NamedTuple):
    """How a modulator shows video. It gives one trigger for each plane of each frame, whatever that holds."""

    planes: tuple[int, ...]
    """The bit planes in the order of showing. The last are for the markers."""
    frame_time: float
    """Seconds from one frame to the next."""
    latency: int
    """The most frames between sending one and its showing."""
    marker_step: int
    """A lit marker lights one column of cells in this many."""
    start_time: float
    """Seconds to return to video after going dark."""

    @property
    def patterns(self) -> int:
        """The scan's exposures in a frame."""
        return len(self.planes) - MARKERS

    @property
    def black(self) -> int:
        """The black frames that open a reel."""
        return 1 + math.ceil(NOISE_SAMPLES / len(self.planes))

    def numbered(self, exposures: int) -> int:
        """The frames with markers in a reel of so many exposures."""
        return max(LEAST_NUMBERED, len(OPENING) + math.ceil(exposures / self.patterns))

    def tail(self, lag: int) -> int:
        """The frames that must follow the last one sent, for a bucket that is `lag` readings late."""
        return self.latency + SPARE_FRAMES + math.ceil(lag / len(self.planes))

    def frames(self, exposures: int, lag: int) -> int:
        """All frames of such a reel."""
        return self.black + self.numbered(exposures) + self.tail(lag)

    def marker(self, field: tuple[int, int]) -> np.ndarray:
        """The cells that a lit marker lights. Every row has some, so that a tear shows wherever it is."""
        columns = np.zeros(field[1], bool)
        columns[min(self.marker_step, field[1]) // 2 :: self.marker_step] = True
        return np.broadcast_to(columns, field)

    def marker_cells(self, scan: Scan) -> int:
        """The cells that all the markers of a scan light together, leaving out any retakes."""
        return self.numbered(len(scan)) * LIT_MARKERS * int(self.marker(scan.field).sum())


class Picture(NamedTuple):
    """One frame: `patterns` in `planes`, a lit marker in each plane of `marked`, and the rest dark."""

    patterns: Patterns
    planes: tuple[int, ...] = ()
    marked: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Footage(Block):
    """A block in which `index` has an entry for every plane of every frame. Black follows its pictures."""

    framing: Framing

    @property
    def frames(self) -> int:
        return len(self.index) // len(self.framing.planes)

    def pictures(self) -> Iterator[Picture]:
        """The frames to send, made one at a time."""
        raise NotImplementedError

    def by_frame(self, readings: np.ndarray) -> np.ndarray:
        """What a bucket reads after this block, with shape (frames, planes, channels)."""
        return np.reshape(readings, (self.frames, len(self.framing.planes), -1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reel(Footage):
    """Exposures in numbered frames, between black ones.

    >>> framing = Framing(tuple(range(24)), 1 / 60, latency=4, marker_step=1, start_time=0.5)
    >>> Reel.of(Scan((8, 8), "fibonacci:7", levels=2), np.arange(400), framing, lag=0, seed=0).frames
    30
    """

    exposures: np.ndarray
    words: np.ndarray

    @classmethod
    def of(cls, scan: Scan, exposures: np.ndarray, framing: Framing, lag: int, seed: int) -> Self:
        frames = framing.frames(len(exposures), lag)
        index = np.full((frames, len(framing.planes)), -1)
        frame, plane = np.divmod(np.arange(len(exposures)), framing.patterns)
        index[framing.black + len(OPENING) + frame, plane] = exposures
        words = numbering(framing.numbered(len(exposures)), seed)
        return cls(scan, index.ravel(), index.size, framing=framing, exposures=exposures, words=words)

    def pictures(self) -> Iterator[Picture]:
        framing = self.framing
        yield from [Picture(self.scan.patterns([-1])[:0])] * framing.black
        index = self.index.reshape(self.frames, -1)[framing.black :]
        markers = np.array(framing.planes[-MARKERS:])
        for slots, word in zip(index, self.words, strict=False):
            count = np.count_nonzero(slots >= 0)
            # The first slot is asked for even if it is dark, since a scan makes no empty set of patterns.
            patterns = self.scan.patterns(slots[: max(count, 1)])[:count]
            yield Picture(patterns, framing.planes[:count], tuple(markers[WORDS[word]].tolist()))

    def proved(self, readings: np.ndarray) -> np.ndarray:
        """For each of `exposures`, the place among the bucket's `readings` that is proved to be its, or -1.

        Raises TriggerError if the markers cast doubt on the whole reel.
        """
        framing = self.framing
        # About half of a tile is lit.
        lit_cells = self.scan.patterns([0]).tiles[0].size / 2
        fill = min(1.0, lit_cells / framing.marker(self.scan.field).sum())
        seen = read_words(self.by_frame(readings), framing.black, len(self.words), fill)
        frame, plane = np.divmod(np.arange(len(self.exposures)), framing.patterns)
        showing = first_showings(seen, self.words)[len(OPENING) + frame]
        return np.where(showing < 0, -1, showing * len(framing.planes) + plane)


@dataclass(frozen=True, eq=False, kw_only=True)
class Still(Footage):
    """One picture, held through every frame. It needs no markers."""

    picture: Picture
    held: int
    """The frames for which it is sent."""

    @classmethod
    def of(cls, scan: Scan, picture: Picture, framing: Framing, lag: int, held: int) -> Self:
        index = np.full((held + framing.tail(lag)) * len(framing.planes), -1)
        return cls(scan, index, len(index), framing=framing, picture=picture, held=held)

    def pictures(self) -> Iterator[Picture]:
        return iter([self.picture] * self.held)
