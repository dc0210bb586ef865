"""A sheet that is filled from the top, and grows longer rather than lose or shrink a line."""

from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from .lettering import FAMILY, Lettering

# All lengths are in points.
A4 = (595.28, 841.89)
MARGIN = 40
WIDTH = A4[0] - 2 * MARGIN
LEADING = 1.32
"""From one line to the next, as a multiple of the size of the type."""
FAINT = "0.3"


class Box(NamedTuple):
    """`left` is from the left margin, and `top` from the top of the sheet."""

    left: float
    top: float
    width: float
    height: float


class Sheet:
    """`top` is where the next thing goes. Nothing is drawn until the length is known."""

    def __init__(self, lettering: Lettering) -> None:
        self.lettering = lettering
        self.top: float = MARGIN
        self._lines: list[tuple[float, float, str, dict[str, Any]]] = []
        self._axes: list[tuple[Box, Callable[[Any], None]]] = []

    def text(self, text: str, left: float, top: float, width: float, size: float, **style: Any) -> float:
        """Write wrapped text, and return where it ends."""
        for line in self.lettering.wrapped(text, width, size):
            self._lines.append((left, top + size, line, {"fontsize": size, **style}))
            top += LEADING * size
        return top

    def paragraph(self, text: str, size: float, **style: Any) -> None:
        self.top = self.text(text, 0, self.top, WIDTH, size, **style)

    def axes(self, box: Box, draw: Callable[[Any], None]) -> None:
        self._axes.append((box, draw))

    @property
    def fits_a4(self) -> bool:
        return self.top + MARGIN <= A4[1]

    def figure(self) -> Figure:
        width = A4[0]
        length = max(A4[1], self.top + MARGIN)
        figure = Figure(figsize=(width / 72, length / 72))
        for left, baseline, line, style in self._lines:
            place = ((MARGIN + left) / width, 1 - baseline / length)
            # Only our own headings are bold, and a fallback font may have no bold face.
            families = [FAMILY] if "fontweight" in style else self.lettering.families
            figure.text(*place, line, family=families, parse_math=False, **style)
        for box, draw in self._axes:
            corner = ((MARGIN + box.left) / width, 1 - (box.top + box.height) / length)
            draw(figure.add_axes((*corner, box.width / width, box.height / length)))
        return figure
