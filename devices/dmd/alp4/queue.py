"""Playing strips through the ALP's queue, from a ring of sequences that are filled as they come free."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ....masks import InstrumentError
from ...core.modulator import Modulator
from .. import pacing
from ..base import POLL
from . import library as alp
from .strips import Strip

MOST_SEQUENCES = 16
"""A choice. With strips of 16 ms, the computer can stall for a quarter of a second and leave no gap."""
FEWEST_SEQUENCES = 2
"""One plays while the other is filled."""


class StripQueue:
    """A strip that comes late leaves a gap, in which there are no triggers and so no readings."""

    def __init__(self, dmd: Modulator[Any], controller: alp.Controller) -> None:
        self._dmd = dmd
        self._alp = controller
        self._places = self._probe()
        self._ring: deque[int] = deque()
        """The sequences, from the one that was filled longest ago."""
        self._pictures = 0
        """The length of each sequence."""
        self._controls: dict[int, int] = {}
        self._strips: deque[Strip] = deque()
        """Those that are still to be uploaded."""
        self._filled: list[tuple[int, int]] = []
        """Each sequence that is uploaded but not started, and its frames."""
        self._timing: tuple[int, ...] = ()
        self._period = 0.0
        self._due = 0.0
        """When all that has been started should end, on the clock."""
        self._last_start = (0, 0.0, 0.0)
        """The frames that were last started, and the times between which that was."""

    def _probe(self) -> int:
        """Switch the queue on and return its length, or refuse a controller that cannot scroll."""
        bit_planes = 1
        sequence = self._alp.get("SeqAlloc", bit_planes, 2)
        controls = (alp.LINE_INC, alp.SCROLL_FROM_ROW, alp.SCROLL_TO_ROW)
        scrolls = all(self._alp.offer("SeqControl", sequence, key, 0) for key in controls)
        self._alp.call("SeqFree", sequence)
        places = 0
        if self._alp.offer("ProjControl", alp.PROJ_QUEUE_MODE, alp.SEQUENCE_QUEUE):
            places = self._alp.get("ProjInquire", alp.PROJ_QUEUE_MAX_AVAIL)
        if not scrolls or places < FEWEST_SEQUENCES:
            lacks = "has no queue of sequences" if scrolls else "cannot scroll"
            raise InstrumentError(
                f"this controller or its library {lacks}. Leave out scroll = true, or update it."
            )
        return places

    def allocate(self, pictures: int, data_format: int, step: int) -> int:
        """Make the ring, unless it is there, and return one of its sequences. The controller must be idle."""
        if pictures != self._pictures:
            self._pictures = 0
            self._controls = {}
            while self._ring:
                self._alp.call("SeqFree", self._ring.pop())
            # One picture is kept for a held pattern.
            room = (self._dmd.settings.memory - 1) // pictures
            bit_planes = 1
            for _ in range(min(MOST_SEQUENCES, self._places, room)):
                self._ring.append(self._alp.get("SeqAlloc", bit_planes, pictures))
            self._pictures = pictures
        controls = {
            alp.DATA_FORMAT: data_format,
            alp.BIN_MODE: alp.BIN_UNINTERRUPTED,
            alp.LINE_INC: step,
            # Every strip ends with the last picture.
            alp.SCROLL_TO_ROW: (pictures - 1) * self._dmd.settings.resolution[0],
        }
        if controls != self._controls:
            for sequence in self._ring:
                for key, value in controls.items():
                    self._alp.call("SeqControl", sequence, key, value)
            self._controls = controls
        return self._ring[0]

    def load(self, strips: list[Strip], timing: tuple[int, ...], period: float) -> None:
        """Take a block, and upload what must be there before it starts.

        `timing` holds the times that `SeqTiming` takes, and `period` is the seconds to a frame.
        """
        self._strips = deque(strips)
        self._filled = []
        self._timing = timing
        self._period = period
        self._due = 0.0
        self._fill(len(self._ring) if self._dmd.settings.trigger_in else 1)

    def _fill(self, most: int) -> None:
        """Upload the next strips to the sequences that were used longest ago."""
        for _ in range(min(most, len(self._strips))):
            self._dmd.wait(0)
            strip = self._strips.popleft()
            sequence = self._ring[0]
            self._ring.rotate(-1)
            pictures = strip.pictures()
            last_row = self._controls[alp.SCROLL_TO_ROW]
            first = self._pictures - len(pictures)
            self._alp.call("SeqPut", sequence, first, len(pictures), pictures.ctypes.data)
            self._alp.call("SeqControl", sequence, alp.SCROLL_FROM_ROW, last_row - strip.travel)
            # This call is what makes a sequence's controls take effect.
            self._alp.call("SeqTiming", sequence, *self._timing)
            self._filled.append((sequence, len(strip.frames)))

    def start(self) -> None:
        """Queue the strips that are uploaded."""
        asked = self._dmd.clock.now()
        frames = sum(count for _, count in self._filled)
        for sequence, _ in self._filled:
            self._alp.call("ProjStart", sequence)
        self._filled = []
        started = self._dmd.clock.now()
        self._due = max(self._due, started) + frames * self._period
        self._last_start = (frames, asked, started)

    def finish(self, is_playing: Callable[[], bool]) -> None:
        """Play the rest of the block, and return when it should have ended."""
        if self._dmd.settings.trigger_in:
            self._follow(is_playing)
        else:
            self._stream()

    def _has_free_sequence(self) -> bool:
        # The one that is playing holds no place in the queue.
        waiting = self._places - self._alp.get("ProjInquire", alp.PROJ_QUEUE_AVAIL)
        return waiting + 1 < len(self._ring)

    def _stream(self) -> None:
        """Upload and queue each strip while those before it play."""
        dmd = self._dmd
        while self._strips:
            asked = dmd.clock.now()
            if self._has_free_sequence():
                self._fill(1)
                self.start()
            elif asked > self._due + dmd.settings.timeout:
                raise InstrumentError(f"the queue of strips did not move within {dmd.settings.timeout} s.")
            else:
                dmd.wait(POLL)
        dmd.wait(max(0.0, self._due - dmd.clock.now()))

    def _follow(self, is_playing: Callable[[], bool]) -> None:
        """Play a block that outside triggers pace, a ring at a time.

        Each ring is uploaded before it starts, so that a late upload is never taken for slow triggers.
        """
        pacing.follow(self._dmd, *self._last_start, is_playing)
        while self._strips:
            self._fill(len(self._ring))
            self.start()
            pacing.follow(self._dmd, *self._last_start, is_playing)
