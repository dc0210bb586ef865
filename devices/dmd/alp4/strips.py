"""A block of patterns as tall strips, down which a window as high as the DMD steps by one cell a frame.

The window moves down, so the mask moves up the DMD. How a negative step behaves is not published.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ....masks import InputError, Patterns, Scan
from ...core.layout import Layout
from .codec import pack


def check_scrolls(scan: Scan, layout: Layout) -> None:
    """Refuse a scan unless each frame of a column is the one before, moved by a cell over the whole DMD.

    Nothing clips a strip at the field's top and bottom. So either no light may reach those edges from
    outside, or they must be the DMD's own.
    """
    if scan.masks is None:
        raise InputError(
            f"scrolling moves one mask, but {scan.label} is a set of patterns. "
            'Use a mask such as "golay:32", or leave out scroll = true.'
        )
    height = layout.resolution[0]
    if layout.size[0] == height or scan.shape[1] == 1:
        return
    causes = []
    remedies = []
    if scan.edges != "open" and scan.masks.shape[1] > 1:
        causes.append(f'with edges = "{scan.edges}" the mask')
        remedies.append('edges = "open"')
    if scan.encoding.surround.any():
        causes.append('with pedestal = "field" the pedestal')
        remedies.append('pedestal = "footprint"')
    if not causes:
        return
    tall = f"a field that is {height} mirrors high"
    if height % layout.cell == 0:
        tall += f" ({height // layout.cell} rows of cells)"
    raise InputError(
        f"scrolling cannot clip a pattern, so {' and '.join(causes)} would light mirrors above or below "
        f"the field. Use {' and '.join(remedies)}, or {tall}, or leave out scroll = true."
    )


def pictures_for(frames: int | np.ndarray, layout: Layout) -> np.ndarray:
    """The pictures that a strip of so many frames reaches into."""
    travel = (np.asarray(frames) - 1) * layout.cell
    return 1 + np.ceil(travel / layout.resolution[0]).astype(int)


def sequence_pictures(scan: Scan, layout: Layout) -> int:
    """The pictures of a sequence that takes any strip of this scan."""
    # With at least two, the last window's row is never 0, which the library may read as "default".
    return max(2, int(pictures_for(scan.shape[1], layout)))


@dataclass(frozen=True)
class Strip:
    """Frames of which each is the one before, moved up by a cell. The last fills the last picture."""

    frames: Patterns
    layout: Layout

    @property
    def travel(self) -> int:
        """The rows of mirrors from the first window to the last."""
        return (len(self.frames) - 1) * self.layout.cell

    def pictures(self) -> np.ndarray:
        """The strip with shape (pictures, rows, bytes in a row). Rows above the first window are dark."""
        height = self.layout.resolution[0]
        # Only the few frames are drawn whose windows cover the strip between them.
        last = len(self.frames) - 1
        drawn = np.append(np.arange(0, last, height // self.layout.cell), last)
        windows = pack(self.frames[drawn], self.layout)
        count = int(pictures_for(len(self.frames), self.layout))
        lines = np.zeros((count * height, windows.shape[2]), np.uint8)
        first_top = len(lines) - height - self.travel
        for frame, window in zip(drawn, windows, strict=True):
            top = first_top + frame * self.layout.cell
            lines[top : top + height] = window
        return lines.reshape(count, height, -1)


def cut(patterns: Patterns, layout: Layout, longest: int) -> list[Strip]:
    """Any patterns of a scan that scrolls, as strips of up to `longest` frames.

    >>> scan = Scan((8, 5), "fibonacci:3", edges="open", levels=2, order="column-up")
    >>> strips = cut(scan.patterns([4, 5, 6, 7, 8, -1, -1]), Layout((8, 5), 1, (0, 0), (768, 1024)), 6)
    >>> [len(strip.frames) for strip in strips]
    [2, 3, 2]
    """
    is_dark = ~patterns.tiles.any(axis=(1, 2)) & (patterns.surround == 0)
    moves_up = (np.diff(patterns.corner, axis=0) == (-1, 0)).all(axis=1)
    same_tile = np.diff(patterns.tile) == 0
    continues = same_tile & (moves_up | is_dark[patterns.tile[1:]])
    ends = [0, *(np.flatnonzero(~continues) + 1).tolist(), len(patterns)]
    strips = []
    for start, stop in itertools.pairwise(ends):
        for first in range(start, stop, longest):
            strips.append(Strip(patterns[first : min(first + longest, stop)], layout))
    return strips


def pictures_per_exposure(scan: Scan, layout: Layout) -> float:
    """The mean upload. Each dark or reference exposure is a picture of its own."""
    schedule = scan.schedule
    pictures = pictures_for(schedule.column_runs, layout).sum() + len(schedule.monitor_kinds)
    return float(pictures / schedule.per_frame)
