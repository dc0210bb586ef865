"""Drawing a snapshot of a running scan. Pillow does it, since a Matplotlib figure would eat the budget."""

import textwrap
from functools import cache, lru_cache
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .snapshots import Snapshot

Box = tuple[int, int, int, int]
"""Left, top, width and height in pixels."""
SIZE = 1020, 560
SMALLEST = 480, 340
MARGIN = 16
INK, FAINT, ACCENT, EMPTY = "#1a1a1a", "#555555", "#1f6fb2", "#cfd8c8"


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    file = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(file, size, layout_engine=ImageFont.Layout.BASIC)


@lru_cache(64)
def _lettering(text: str, size: int, width: int) -> Image.Image:
    font, text = _font(size), " ".join(text[:200].split())
    while font.getlength(text) > width:
        text = text[:-2] + "…"
    stencil = Image.new("L", (width, size + 5))
    ImageDraw.Draw(stencil).text((0, 0), text, 255, font)
    return stencil


def _write(page: Image.Image, box: Box, down: int, text: str, size: int = 12, colour: str = FAINT) -> None:
    page.paste(colour, (box[0], box[1] + down), _lettering(text, size, box[2]))


def _span(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _range(values: np.ndarray) -> str:
    return "{:.4g} to {:.4g}".format(*_span(values)) if np.isfinite(values).any() else ""


def _cells(page: Image.Image, box: Box, values: np.ndarray, colours: str, span: tuple[float, float]) -> None:
    """An array with square cells. Those that are not known yet have a colour that no scale uses."""
    scaled = (values - span[0]) / (span[1] - span[0] or 1)
    pixels = matplotlib.colormaps[colours].with_extremes(bad=EMPTY)(scaled, bytes=True)[..., :3]
    zoom = min(box[2] / values.shape[1], box[3] / values.shape[0])
    size = max(1, round(values.shape[1] * zoom)), max(1, round(values.shape[0] * zoom))
    resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
    page.paste(Image.fromarray(pixels).resize(size, resampling), box[:2])
    ImageDraw.Draw(page).rectangle((box[0] - 1, box[1] - 1, box[0] + size[0], box[1] + size[1]), None, FAINT)


def _trace(page: Image.Image, box: Box, values: np.ndarray) -> None:
    """Values from left to right. Each column spans all that fall in it, so that no spike is lost."""
    left, top, width, height = box
    pen = ImageDraw.Draw(page)
    pen.rectangle((left - 1, top - 1, left + width, top + height), None, FAINT)
    low, high = _span(values)
    starts = np.unique(np.arange(width) * len(values) // width)
    ends = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], axis=1).ravel()
    x = left + np.repeat(starts + 0.5, 2) * (width - 1) / len(values)
    y = top + height - 4 - (ends - low) / (high - low or 1) * (height - 8)
    pen.line(np.stack([x, y], axis=1)[np.isfinite(y)].ravel().tolist(), ACCENT)


def draw(snapshot: Snapshot, size: tuple[int, int] = SIZE) -> Image.Image:
    """The pattern, the signal and the image side by side, over the latest readings."""
    width, height = max(size[0], SMALLEST[0]), max(size[1], SMALLEST[1])
    page = Image.new("RGB", (width, height), "white")
    across, strip = width - 2 * MARGIN, height // 7
    _write(page, (MARGIN, 0, across, 0), 10, snapshot.title, 16, INK)
    page.paste(EMPTY, (MARGIN, 36, MARGIN + across, 41))
    page.paste(ACCENT, (MARGIN, 36, MARGIN + round(across * snapshot.progress), 41))
    side = (across - 2 * MARGIN) // 3
    boxes = [(MARGIN + k * (side + MARGIN), 104, side, height - strip - 152) for k in range(3)]
    pattern, signal, image = snapshot.pattern, snapshot.signal, snapshot.image
    panels = {"Pattern": pattern, "Bucket signal": signal, "Image": image}
    for box, (name, values), note in zip(boxes, panels.items(), snapshot.notes, strict=True):
        _write(page, box, -54, name, 14, INK)
        if values is None:
            for row, line in enumerate(textwrap.wrap(f"No image: {note}", side // 7)[:8]):
                _write(page, box, 16 * row, line)
        else:
            _write(page, box, -35, note)
            _write(page, box, -19, _range(values))
    _cells(page, boxes[0], pattern, "inferno", (min(0.0, _span(pattern)[0]), 1.0))
    if signal.ndim == 2:
        _cells(page, boxes[1], signal, "viridis", _span(signal))
    else:
        _trace(page, (*boxes[1][:3], min(boxes[1][3], side * 3 // 4)), signal)
    if image is not None:
        _cells(page, boxes[2], image, "gray", _span(image))
    bottom = MARGIN, height - strip - MARGIN, across, strip
    _write(page, bottom, -20, f"Last {len(snapshot.recent)} readings: {_range(snapshot.recent)}")
    _trace(page, bottom, snapshot.recent)
    return page
