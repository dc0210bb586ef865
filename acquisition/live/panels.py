"""Panels of a figure that change while it is shown, and keep the user's zoom."""

import math
import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator

UNKNOWN_COLOUR = "#cfd8c8"
"""For cells without a value. No colour scale has it."""
FAINT = "0.33"
ACCENT = "#1f6fb2"
_MESSAGE_WIDTH = 38
_MESSAGE_LINES = 8
_UNITS = (("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9))
_LEAST_CELL = 0.05
"""The axes take the largest unit in which a cell is at least this long. A choice, for short labels."""
_LEAST_FILL = 0.7
"""A scale is kept while the values fill this share of it. A choice: a new scale costs a whole drawing."""
_LEAST_TRACE_FILL = 0.4
_MOST_POINTS = 20_000
"""A longer trace is drawn as its envelope, since Agg is slow over a scribble, and can overflow."""


def steady_limits(
    values: np.ndarray, present: tuple[float, float], fill: float = _LEAST_FILL
) -> tuple[float, float]:
    """Round limits that hold the finite values. They are the `present` ones for as long as those suit."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return present
    low = float(finite.min())
    high = float(finite.max())
    if present[0] <= low and high <= present[1] and high - low >= fill * (present[1] - present[0]):
        return present
    ticks = MaxNLocator(12).tick_values(low, high)
    return float(ticks[0]), float(ticks[-1])


def _length_unit(cell_size: float | None) -> tuple[str, float]:
    """The unit of the axes, and the length of a cell in it."""
    if cell_size is None:
        return "cells", 1.0
    name, metres = next((unit for unit in _UNITS if cell_size >= _LEAST_CELL * unit[1]), _UNITS[-1])
    return name, cell_size / metres


def _value(value: float) -> str:
    return f"value {value:.5g}" if np.isfinite(value) else "no value"


class Panel:
    """An axes with a title, and a line under the title for a note. Both are plain text."""

    def __init__(self, axes: Any, title: str) -> None:
        self.axes = axes
        axes.set_title(title, loc="left", fontsize=11, y=1, pad=19, parse_math=False)
        axes.tick_params(labelsize=8)
        style = {"fontsize": 9, "color": FAINT, "parse_math": False, "animated": True}
        self._note = axes.annotate(
            "", (0, 1), (0, 6), xycoords="axes fraction", textcoords="offset points", **style
        )

    def note(self, text: str, colour: str = FAINT) -> None:
        self._note.set(text=text, color=colour)


class TracePanel(Panel):
    """Values against their number, from 0 to `length`. The scale follows them unless it is zoomed."""

    def __init__(self, axes: Any, title: str, length: int) -> None:
        super().__init__(axes, title)
        (self._line,) = axes.plot([], [], color=ACCENT, linewidth=0.8, animated=True)
        self._limits = (0.0, 1.0)
        self._width = (0, length)
        axes.set(xlim=self._width, ylim=self._limits)
        axes.locator_params(nbins=4)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="right")
        axes.format_coord = self._read_out
        self._values = np.zeros(0)

    def show(self, values: np.ndarray) -> None:
        self._values = values
        numbers = np.arange(len(values))
        if len(values) > _MOST_POINTS:
            starts = numbers[:: 2 * len(values) // _MOST_POINTS]
            ends = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
            self._line.set_data(np.repeat(starts, 2), np.stack(ends, axis=1).ravel())
        else:
            self._line.set_data(numbers, values)
        limits = steady_limits(values, self._limits, _LEAST_TRACE_FILL)
        # The Home button may have put back the limits of an earlier time, but it also puts back the width.
        is_zoomed = self.axes.get_xlim() != self._width
        if limits != self.axes.get_ylim() and not is_zoomed:
            self.axes.set_ylim(limits)
        self._limits = limits

    def _read_out(self, x: float, y: float) -> str:
        number = round(x)
        if not 0 <= number < len(self._values):
            return ""
        return f"number {number:,}\n{_value(self._values[number])}"


class ImagePanel(Panel):
    """An image in `axes`, with a colour bar on its right and the value under the pointer in the toolbar.

    The axes are in a unit of length if `cell_size` (metres) is given, and otherwise in cells. The middle of
    the field's top left cell is at (0, 0), as in the scan file. `quantity` labels the colour bar. Leave
    about 0.7 inch free on the right of the axes, or use a constrained layout, which draws more slowly.

    >>> from matplotlib.figure import Figure
    >>> panel = ImagePanel(Figure().add_subplot(), "Image", cell_size=20e-6)
    >>> panel.show(np.array([[1.0, 2.0], [3.0, 4.0]]), corner=(10, 0))
    >>> panel.axes.format_coord(20, 200)
    'x = 20 µm, y = 200 µm (row 10, column 1)\\nvalue 2'
    """

    def __init__(
        self, axes: Any, title: str, cell_size: float | None = None, colours: str = "gray", quantity: str = ""
    ) -> None:
        super().__init__(axes, title)
        self._unit, self._step = _length_unit(cell_size)
        self._values = np.full((1, 1), np.nan)
        self._placing: tuple[tuple[int, ...], tuple[float, float], int] = ((), (0, 0), 1)
        scale = matplotlib.colormaps[colours].with_extremes(bad=UNKNOWN_COLOUR)
        self._image = axes.imshow(self._values, scale, vmin=0, vmax=1, animated=True)
        self._image.set_mouseover(False)
        bar = axes.figure.colorbar(self._image, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
        bar.ax.tick_params(labelsize=8)
        bar.ax.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="left")
        bar.ax.set_navigate(False)
        bar.formatter.set_powerlimits((-3, 4))
        bar.set_label(quantity, fontsize=9, parse_math=False)
        axes.set_facecolor(UNKNOWN_COLOUR)
        axes.set_xlabel(f"x ({self._unit})", fontsize=9)
        axes.set_ylabel(f"y ({self._unit})", fontsize=9)
        axes.locator_params(nbins=5, integer=cell_size is None, min_n_ticks=1)
        axes.format_coord = self._read_out
        # The image would otherwise be drawn over the frame.
        axes.spines[:].set_animated(True)
        centred = {"ha": "center", "va": "center", "transform": axes.transAxes}
        paper = {"facecolor": UNKNOWN_COLOUR, "linewidth": 0}
        self._message = axes.text(
            0.5, 0.5, "", fontsize=9, bbox=paper, parse_math=False, animated=True, **centred
        )

    def show(
        self,
        values: np.ndarray,
        *,
        corner: tuple[float, float] = (0, 0),
        binning: int = 1,
        limits: tuple[float, float] | None = None,
        message: str = "",
    ) -> None:
        """Show `values` (rows, cols), which are NaN where unknown, with any `message` written across them.

        Each value covers `binning` cells a side, and the first starts at the (row, col) `corner`. The zoom is
        kept unless these or the shape change. The colours span `limits`, or by default all the values.
        """
        self._values = values
        self._image.set_data(values)
        self._image.set_interpolation(self._interpolation())
        if self._placing != (values.shape, corner, binning):
            self._place(values.shape, corner, binning)
        limits = limits or steady_limits(values, self._image.get_clim())
        if limits != self._image.get_clim():
            self._image.set_clim(limits)
        self._message.set_text(textwrap.fill(message, _MESSAGE_WIDTH, max_lines=_MESSAGE_LINES))

    def cell_at(self, x: float, y: float) -> tuple[float, float]:
        """The (row, col) of a point of the axes, in cells. Cell k runs from k to k + 1."""
        return y / self._step + 0.5, x / self._step + 0.5

    def _interpolation(self) -> str:
        """Enlarged cells keep sharp edges. Shrunk ones are averaged, so that none is skipped."""
        if max(self._values.shape) > max(self.axes.bbox.size):
            return "antialiased"
        return "nearest"

    def _place(self, shape: tuple[int, ...], corner: tuple[float, float], binning: int) -> None:
        self._placing = (shape, corner, binning)
        top, left = (np.array(corner) - 0.5) * self._step
        height, width = np.array(shape) * binning * self._step
        self._image.set_extent((left, left + width, top + height, top))
        self.axes.set(xlim=(left, left + width), ylim=(top + height, top))
        if toolbar := self.axes.figure.canvas.toolbar:
            # Its Home button would go back to the earlier extent.
            toolbar.update()

    def _read_out(self, x: float, y: float) -> str:
        row, col = self.cell_at(x, y)
        place = f"row {math.floor(row)}, column {math.floor(col)}"
        if self._unit != "cells":
            place = f"x = {x:.5g} {self._unit}, y = {y:.5g} {self._unit} ({place})"
        _, corner, binning = self._placing
        down = math.floor((row - corner[0]) / binning)
        across = math.floor((col - corner[1]) / binning)
        rows, cols = self._values.shape
        if not (0 <= down < rows and 0 <= across < cols):
            return place
        return f"{place}\n{_value(self._values[down, across])}"
