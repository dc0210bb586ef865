"""The pictures of a page, each with its colour bar and caption, or with the reason that there is none."""

import math
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator

from .sheet import FAINT, WIDTH, Box, Sheet
from .shown import ROUNDING, Picture
from .words import quantity

# All lengths are in points.
TICKS_LEFT = 30
TICKS_BELOW = 14
COLOUR_BAR = 56
"""The room beside a picture for its colour bar and that bar's labels."""
BAR_ROOM = 12
"""The room under the image for its scale bar."""
LEAST_SIDE = 30
"""A picture that would be thinner is stretched to this, and says so."""
OBLONG = 3
"""A field with sides in a larger ratio than this has its pictures all in a column, or all in a row."""
TICK_SPACING = 24
BAR_SHARE = 0.4
"""The scale bar is the longest round length within this share of the image's width."""
MOST_DOTS = 2000
"""A signal with more values than this is drawn with the smallest dots."""
NO_VALUE = "#b5d6a7"
"""Green, which none of the colour scales below holds."""
COLOURS = {"values": "gray", "spread": "magma", "signed": "RdBu_r"}


class Scale(NamedTuple):
    """The side of a cell: in "m" where that is known, and otherwise 1 in "cells"."""

    length: float = 1.0
    unit: str = "cells"
    place: str = ""


class Panel(NamedTuple):
    """`kind` is a key of `COLOURS`. Only a panel with a `scale` has a scale bar."""

    title: str
    picture: Picture
    kind: str
    caption: str
    scale: Scale | None = None


def _side_by_side(values: np.ndarray) -> np.ndarray:
    """The signals (rows, cols, mask) of a set as one picture, in reading order and as square as may be."""
    if values.ndim < 3:
        return values
    rows, cols, masks = values.shape
    across = min(masks, math.ceil(math.sqrt(masks * rows / cols)))
    down = math.ceil(masks / across)
    filled = np.pad(values, ((0, 0), (0, 0), (0, across * down - masks)), constant_values=np.nan)
    return filled.reshape(rows, cols, down, across).transpose(2, 0, 3, 1).reshape(down * rows, across * cols)


def _limits(values: np.ndarray, kind: str) -> tuple[float, float]:
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    if kind == "signed":
        reach = max(-low, high) or 1.0
        return -reach, reach
    if kind == "spread":
        # An even uncertainty would otherwise be all in the palest colour.
        return 0.0, max(high, 2 * low) or 1.0
    if high - low <= ROUNDING * max(-low, high):
        # An even picture stays even, and does not show its rounding errors from black to white.
        margin = abs(high) / 10 or 1.0
        return low - margin, high + margin
    return low, high


def _number_axis(axis: Any, count: int, length: float) -> None:
    """Label as many of the whole numbers under `count` as fit in their `length`."""
    steps = [1, 2, 5, 10]
    locator = MaxNLocator(max(2, int(length / TICK_SPACING)), steps=steps, integer=True, min_n_ticks=1)
    ticks = [tick for tick in locator.tick_values(0, max(count - 1, 1)) if 0 <= tick < count]
    if length < LEAST_SIDE:
        ticks = [0]
    axis.set_ticks(ticks, [f"{tick:,.0f}" for tick in ticks])


def _label_values(axis: Any, length: float) -> None:
    """Each label is the whole number, with no factor or offset that a reader could miss."""
    axis.set_major_locator(MaxNLocator(6 if length > 2 * LEAST_SIDE else 3, steps=[1, 2, 5, 10]))
    low, high = axis.get_view_interval()
    digits = 2 + max(0, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))))
    axis.set_major_formatter(lambda value, _: f"{value:.{max(digits, 4)}g}")


def scale_bar(scale: Scale, cols: int) -> tuple[float, str]:
    """A round length, in cells and in words.

    >>> scale_bar(Scale(20e-6, "m"), 64)
    (25.0, '500 µm')
    """
    most = BAR_SHARE * cols * scale.length
    if scale.unit == "cells":
        most = max(most, 1)
    decade = 10.0 ** math.floor(math.log10(most))
    length = max([step * decade for step in (2, 5) if step * decade <= most], default=decade)
    return round(length / scale.length, 9), f"{quantity(length, scale.unit)} {scale.place}".rstrip()


def _draw_scale_bar(axes: Any, scale: Scale, cols: int, box: Box) -> None:
    """Under the image, where it hides nothing."""
    cells, text = scale_bar(scale, cols)
    ends = (-0.5, cells - 0.5)
    height = -(TICKS_BELOW + BAR_ROOM / 2) / box.height
    style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    axes.plot(
        ends, (height, height), color="black", linewidth=3, solid_capstyle="butt", scalex=False, **style
    )
    axes.text(ends[1], height, f"  {text}", va="center", fontsize=8, **style)


def _draw_picture(panel: Panel, box: Box, axes: Any) -> None:
    assert isinstance(panel.picture, np.ndarray)
    values = _side_by_side(panel.picture)
    low, high = _limits(values, panel.kind)
    colours = matplotlib.colormaps[COLOURS[panel.kind]].with_extremes(bad=NO_VALUE)
    # Cells stay sharp squares, unless there are too many to draw, when they are averaged.
    is_dense = values.shape[0] > 2 * box.height or values.shape[1] > 2 * box.width
    interpolation = "antialiased" if is_dense else "nearest"
    drawn = axes.imshow(values, colours, vmin=low, vmax=high, aspect="auto", interpolation=interpolation)
    rows, cols = panel.picture.shape[:2]
    # Of a set, only the first mask's positions are numbered.
    _number_axis(axes.xaxis, cols, box.width * cols / values.shape[1])
    _number_axis(axes.yaxis, rows, box.height * rows / values.shape[0])
    for edge in range(cols, values.shape[1], cols):
        axes.axvline(edge - 0.5, color="black", linewidth=0.8)
    for edge in range(rows, values.shape[0], rows):
        axes.axhline(edge - 0.5, color="black", linewidth=0.8)
    strip = axes.inset_axes((1 + 5 / box.width, 0, 6 / box.width, 1))
    axes.figure.colorbar(drawn, cax=strip)
    _label_values(strip.yaxis, box.height)
    if panel.scale:
        _draw_scale_bar(axes, panel.scale, cols, box)


def _draw_sequence(values: np.ndarray, box: Box, axes: Any) -> None:
    """The signal of a stack of patterns, which has no rows and columns."""
    size = 2.5 if len(values) <= MOST_DOTS else 1
    axes.plot(values, ".", markersize=size, markeredgewidth=0, color="#1f4e79", rasterized=True)
    axes.set_xlim(-0.5 - 0.02 * len(values), 1.02 * len(values) - 0.5)
    _number_axis(axes.xaxis, len(values), box.width / 1.5)
    axes.yaxis.tick_right()
    _label_values(axes.yaxis, box.height)


def _fitted(shape: tuple[int, ...], room: Box) -> tuple[Box, str]:
    """The largest box of square cells in the room, and a sentence if it is too thin to keep them square."""
    rows, cols = shape
    cell = min(room.width / cols, room.height / rows)
    box = room._replace(width=max(cell * cols, LEAST_SIDE), height=max(cell * rows, LEAST_SIDE))
    if box.height > cell * rows:
        return box, f" Cells are drawn {box.height / (cell * rows):.3g} times as tall as they are wide."
    if box.width > cell * cols:
        return box, f" Cells are drawn {box.width / (cell * cols):.3g} times as wide as they are tall."
    return box, ""


def _place(sheet: Sheet, panel: Panel, slot: Box) -> float:
    """Put a panel in a slot whose height is the most for its picture, and return where it ends."""
    text_width = slot.width - 8
    top = sheet.text(panel.title, slot.left, slot.top, text_width, 9.5, fontweight="bold") + 5
    picture = panel.picture
    if not isinstance(picture, str) and np.isnan(picture).all():
        picture = "The readings determine none of its values."
    if isinstance(picture, str):
        return sheet.text(f"Not shown. {picture}", slot.left, top, text_width, 8, color=FAINT)
    room = Box(slot.left + TICKS_LEFT, top, slot.width - TICKS_LEFT - COLOUR_BAR, slot.height)
    caption = panel.caption
    if picture.ndim == 1:
        box = room._replace(height=min(room.height, 0.7 * room.width))
        sheet.axes(box, partial(_draw_sequence, picture, box))
    else:
        box, stretch = _fitted(_side_by_side(picture).shape, room)
        sheet.axes(box, partial(_draw_picture, panel, box))
        caption += stretch
        if stretch and panel.scale:
            caption += " The bar holds from left to right only."
        if np.isnan(picture).any():
            caption += " Green has no value."
    top += box.height + TICKS_BELOW
    if panel.scale:
        top += BAR_ROOM
    return sheet.text(caption, slot.left, top + 1, text_width, 7, color=FAINT)


def place_panels(sheet: Sheet, panels: list[Panel], field: tuple[int, int], size: float) -> None:
    """Two by two, or as an oblong field needs. `size` is a share of the pictures' full height."""
    rows, cols = field
    across = 2
    height = 170
    if cols > OBLONG * rows:
        across = 1
        height = 75
    elif rows > OBLONG * cols:
        across = len(panels)
        height = 300
    width = WIDTH / across
    height *= size
    for first in range(0, len(panels), across):
        row = enumerate(panels[first : first + across])
        ends = [_place(sheet, panel, Box(place * width, sheet.top, width, height)) for place, panel in row]
        sheet.top = max(ends) + 7
