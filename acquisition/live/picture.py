"""The figure that shows the snapshots of a running scan."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ..images.stored import StoredScan
from .panels import ACCENT, UNKNOWN_COLOUR, ImagePanel, TracePanel, steady_limits
from .snapshots import RECENT, Snapshot

SIZE = 10.4, 6.6
"""In inches, at 100 pixels to the inch."""
# The room round each panel for its lettering and colour bar, and that for the heading, in inches.
LEFT = 0.7
RIGHT = 0.9
ABOVE = 0.5
BELOW = 0.45
HEADING = 0.55
SMALL_PANELS_FROM = 8.0, 5.0
"""In a smaller window, the image has all the room."""
PROVISIONAL_COLOUR = "#b34700"
DARKEST_PERCENT = 2
"""So many cells of a provisional image are shown as black, since its growing edge can ring far below zero."""


class Picture:
    """The image on the right, and on the left the pattern and the signal over the latest readings."""

    def __init__(self, stored: StoredScan) -> None:
        scan = stored.scan
        self.figure = Figure(figsize=SIZE, dpi=100)
        self._heading = self._new_axes()
        self._heading.set(
            xlim=(0, 1), ylim=(0, 1), navigate=False, xticks=[], yticks=[], facecolor=UNKNOWN_COLOUR
        )
        self._heading.spines[:].set_visible(False)
        (self._bar,) = self._heading.barh(0.5, 0, 1, color=ACCENT, animated=True)
        self._title = self._heading.text(0, 2.2, "", fontsize=12, parse_math=False, animated=True)

        self._pattern = ImagePanel(self._new_axes(), "Pattern", scan.cell_size, "inferno")
        self._signal: ImagePanel | TracePanel
        if scan.mask is None:
            self._signal = TracePanel(self._new_axes(), "Bucket signal", scan.basis.positions[0])
        else:
            self._signal = ImagePanel(self._new_axes(), "Bucket signal", colours="viridis")
            self._signal.axes.set(xlabel="position across", ylabel="position down")
        self._recent = TracePanel(self._new_axes(), "Last readings", RECENT)
        self.image = ImagePanel(self._new_axes(), "Image", scan.cell_size, quantity=stored.runs[0].unit or "")
        self._pattern_limits = (-1.0 if scan.encoding.name == "signed" else 0.0, 1.0)
        self._image_limits = (0.0, 1.0)
        self._arrange()
        self.figure.canvas.mpl_connect("resize_event", lambda event: self._arrange())

    def _new_axes(self) -> Any:
        return self.figure.add_axes((0, 0, 1, 1))

    def _arrange(self) -> None:
        """Place the panels with margins of a fixed size. A layout engine would double the cost of drawing."""
        width, height = self.figure.get_size_inches()
        top = height - HEADING
        self._put(self._heading, 0.2, top + 0.1, width - 0.4, 0.06)
        is_large = width >= SMALL_PANELS_FROM[0] and height >= SMALL_PANELS_FROM[1]
        divide = 0.35 * width if is_large else 0.0
        strip = 0.24 * top if is_large else 0.0
        cells = {
            self._pattern: (0, top / 2, divide, top),
            self._signal: (0, 0, divide, top / 2),
            self._recent: (divide, -BELOW / 3, width, strip),
            self.image: (divide, strip, width, top),
        }
        for panel, (left, bottom, right, upper) in cells.items():
            panel.axes.set_visible(is_large or panel is self.image)
            across = right - left - LEFT - RIGHT
            up = upper - bottom - BELOW - ABOVE
            self._put(panel.axes, left + LEFT, bottom + BELOW, across, up)

    def _put(self, axes: Any, *inches: float) -> None:
        """Fix (left, bottom, width, height). The Home button would undo a plain `set_position`."""
        box = Bbox.from_bounds(*np.maximum(inches, 0.01) / np.tile(self.figure.get_size_inches(), 2))
        axes.set_axes_locator(lambda axes, renderer: box)
        axes.set_position(box)

    def show(self, snapshot: Snapshot) -> None:
        self._title.set_text(snapshot.title)
        self._bar.set_width(snapshot.progress)
        pattern_note, signal_note, image_note = snapshot.notes
        self._pattern.show(snapshot.pattern, limits=self._pattern_limits)
        self._pattern.note(pattern_note)
        self._signal.show(snapshot.signal)
        self._signal.note(signal_note)
        self._recent.show(snapshot.recent)

        values = snapshot.image[np.isfinite(snapshot.image)]
        if not snapshot.provisional:
            self._image_limits = steady_limits(values, self._image_limits, fill=1.0)
        elif values.size:
            values = values.clip(np.percentile(values, DARKEST_PERCENT))
            self._image_limits = steady_limits(values, self._image_limits)
        self.image.show(snapshot.image, limits=self._image_limits, message=snapshot.obstacle)
        if snapshot.provisional:
            self.image.note(f"PROVISIONAL  {image_note}", PROVISIONAL_COLOUR)
        else:
            self.image.note(image_note)
