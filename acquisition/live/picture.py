"""Drawing a snapshot of a running scan. Pillow does it, since a Matplotlib figure would eat the budget."""

import textwrap
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .snapshots import Snapshot

# The layout, in pixels.
SIZE = 1020, 560
SMALLEST = 480, 340
MARGIN = 16
BAR_TOP = 36
BAR_BOTTOM = 41
PANEL_TOP = 104
STRIP_GAP = 32
"""Between the panels and the strip of recent readings, for the strip's caption."""
TRACE_PADDING = 4
LETTER_WIDTH = 7
LINE_HEIGHT = 16

MOST_LINES = 8
MOST_LETTERS = 200
"""Longer text cannot fit, and is cut before it is measured."""

INK = "#1a1a1a"
FAINT = "#555555"
ACCENT = "#1f6fb2"
EMPTY = "#cfd8c8"


class Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    file = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(file, size, layout_engine=ImageFont.Layout.BASIC)


@lru_cache(64)
def _lettering(text: str, size: int, width: int) -> Image.Image:
    """A stencil of one line of text. Most lines are the same in the next picture, so they are cached."""
    font = _font(size)
    text = " ".join(text[:MOST_LETTERS].split())
    while font.getlength(text) > width:
        text = text[:-2] + "…"
    stencil = Image.new("L", (width, size + 5))
    ImageDraw.Draw(stencil).text((0, 0), text, 255, font)
    return stencil


def _write(page: Image.Image, box: Box, down: int, text: str, size: int = 12, colour: str = FAINT) -> None:
    page.paste(colour, (box.left, box.top + down), _lettering(text, size, box.width))


def _outline(page: Image.Image, box: Box) -> None:
    corners = (box.left - 1, box.top - 1, box.left + box.width, box.top + box.height)
    ImageDraw.Draw(page).rectangle(corners, outline=FAINT)


def _span(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    return float(finite.min()), float(finite.max())


def _range(values: np.ndarray) -> str:
    if not np.isfinite(values).any():
        return ""
    low, high = _span(values)
    return f"{low:.4g} to {high:.4g}"


def _cells(page: Image.Image, box: Box, values: np.ndarray, colours: str, span: tuple[float, float]) -> None:
    """An array with square cells. Those that are not known yet have a colour that no scale uses."""
    low, high = span
    scaled = (values - low) / (high - low or 1)
    scale = matplotlib.colormaps[colours].with_extremes(bad=EMPTY)
    pixels = scale(scaled, bytes=True)[..., :3]
    rows, cols = values.shape
    zoom = min(box.width / cols, box.height / rows)
    width = max(1, round(cols * zoom))
    height = max(1, round(rows * zoom))
    # Enlarged cells keep sharp edges. Shrunk ones are averaged, so that none is skipped.
    resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
    page.paste(Image.fromarray(pixels).resize((width, height), resampling), (box.left, box.top))
    _outline(page, box._replace(width=width, height=height))


def _trace(page: Image.Image, box: Box, values: np.ndarray) -> None:
    """Values from left to right. Each column spans all that fall in it, so that no spike is lost."""
    _outline(page, box)
    low, high = _span(values)
    starts = np.unique(np.arange(box.width) * len(values) // box.width)
    least = np.fmin.reduceat(values, starts)
    greatest = np.fmax.reduceat(values, starts)
    ends = np.stack([least, greatest], axis=1).ravel()
    heights = (ends - low) / (high - low or 1) * (box.height - 2 * TRACE_PADDING)
    x = box.left + np.repeat(starts + 0.5, 2) * (box.width - 1) / len(values)
    y = box.top + box.height - TRACE_PADDING - heights
    points = np.stack([x, y], axis=1)[np.isfinite(y)]
    ImageDraw.Draw(page).line(points.ravel().tolist(), ACCENT)


def _caption(page: Image.Image, box: Box, name: str, values: np.ndarray | None, note: str) -> None:
    """The lines above a panel. If it has no values, the note says why, in their place."""
    _write(page, box, -54, name, 14, INK)
    if values is None:
        lines = textwrap.wrap(f"No image: {note}", box.width // LETTER_WIDTH)
        for row, line in enumerate(lines[:MOST_LINES]):
            _write(page, box, LINE_HEIGHT * row, line)
    else:
        _write(page, box, -35, note)
        _write(page, box, -19, _range(values))


def draw(snapshot: Snapshot, size: tuple[int, int] = SIZE) -> Image.Image:
    """The pattern, the signal and the image side by side, over the latest readings."""
    width = max(size[0], SMALLEST[0])
    height = max(size[1], SMALLEST[1])
    page = Image.new("RGB", (width, height), "white")
    across = width - 2 * MARGIN
    strip_height = height // 7
    strip = Box(MARGIN, height - strip_height - MARGIN, across, strip_height)
    side = (across - 2 * MARGIN) // 3
    panel_height = strip.top - STRIP_GAP - PANEL_TOP
    left, middle, right = (Box(MARGIN + k * (side + MARGIN), PANEL_TOP, side, panel_height) for k in range(3))

    _write(page, Box(MARGIN, 0, across, 0), 10, snapshot.title, 16, INK)
    page.paste(EMPTY, (MARGIN, BAR_TOP, MARGIN + across, BAR_BOTTOM))
    page.paste(ACCENT, (MARGIN, BAR_TOP, MARGIN + round(across * snapshot.progress), BAR_BOTTOM))

    pattern_note, signal_note, image_note = snapshot.notes
    _caption(page, left, "Pattern", snapshot.pattern, pattern_note)
    _caption(page, middle, "Bucket signal", snapshot.signal, signal_note)
    _caption(page, right, "Image", snapshot.image, image_note)

    # The scale runs from dark to fully on, unless the pattern is signed.
    lowest, _ = _span(snapshot.pattern)
    _cells(page, left, snapshot.pattern, "inferno", (min(0.0, lowest), 1.0))
    if snapshot.signal.ndim == 2:
        _cells(page, middle, snapshot.signal, "viridis", _span(snapshot.signal))
    else:
        _trace(page, middle._replace(height=min(panel_height, side * 3 // 4)), snapshot.signal)
    if snapshot.image is not None:
        _cells(page, right, snapshot.image, "gray", _span(snapshot.image))

    _write(page, strip, -20, f"Last {len(snapshot.recent)} readings: {_range(snapshot.recent)}")
    _trace(page, strip, snapshot.recent)
    return page
