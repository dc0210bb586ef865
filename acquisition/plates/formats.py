"""A drawing as GDSII, as DXF, or as a picture to look at."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...masks.errors import require

CLEAR_LAYER = 1
TEXT_LAYER = 63
"""Holds the label as text, which is not made. A choice, above every layer of absorber."""
GRID = 1e-3
"""The step of a drawing's coordinates, in µm: GDSII's customary nanometre."""
_PREVIEW_INCHES = 12


@dataclass(frozen=True, eq=False)
class Drawing:
    """Boxes are (count, 4) of top, left, bottom and right, in cells."""

    layers: dict[int, np.ndarray]
    windows: np.ndarray
    pitch: float
    """In µm."""
    label: str
    label_corner: np.ndarray

    def points(self, cells: np.ndarray) -> np.ndarray:
        """(..., 2) of row and col as x and y in µm. In a drawing, y runs up."""
        return np.rint(cells[..., ::-1] * (self.pitch, -self.pitch) / GRID) * GRID

    def outlines(self, boxes: np.ndarray) -> np.ndarray:
        """The corners (count, 4, 2) of boxes, as x and y in µm."""
        return self.points(boxes[:, [[0, 1], [2, 1], [2, 3], [0, 3]]])


def _write_gds(drawing: Drawing, path: Path) -> None:
    gdstk = require("gdstk", "plate")
    library = gdstk.Library("HUFFGHOST", unit=1e-6, precision=GRID * 1e-6)
    cell = library.new_cell("PLATE")
    for layer, boxes in drawing.layers.items():
        cell.add(*(gdstk.Polygon(outline, layer, 0) for outline in drawing.outlines(boxes).tolist()))
    # GDSII's text is ASCII.
    text = drawing.label.encode("ascii", "backslashreplace").decode()
    cell.add(gdstk.Label(text, tuple(drawing.points(drawing.label_corner)), "nw", layer=TEXT_LAYER))
    library.write_gds(path)


def _write_dxf(drawing: Drawing, path: Path) -> None:
    ezdxf = require("ezdxf", "plate")
    document = ezdxf.new("R2010", units=ezdxf.units.MM)
    space = document.modelspace()
    for layer, boxes in drawing.layers.items():
        document.layers.add(str(layer))
        for outline in (drawing.outlines(boxes) / 1000).tolist():
            space.add_lwpolyline(outline, close=True, dxfattribs={"layer": str(layer)})
    document.layers.add(str(TEXT_LAYER))
    # DXF reads %%, ^ and \ as the start of a code. These are its spellings of the plain characters.
    text = drawing.label.replace("\\", "\\U+005C").replace("^", "^ ")
    if "%%" in text:
        text = text.replace("%", "%%%")
    place = (drawing.points(drawing.label_corner) / 1000).tolist()
    space.add_text(text, height=drawing.pitch / 1000, dxfattribs={"layer": str(TEXT_LAYER), "insert": place})
    document.saveas(path)


def _write_png(drawing: Drawing, path: Path) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_PREVIEW_INCHES, _PREVIEW_INCHES), dpi=200)
    axes = figure.subplots()
    for layer, boxes in drawing.layers.items():
        colour = "white" if layer == CLEAR_LAYER else ("navy", 0.2)
        outlines = list(drawing.outlines(boxes) / 1000)
        axes.add_collection(PolyCollection(outlines, facecolors=[colour], linewidths=0, antialiaseds=False))
    windows = drawing.outlines(drawing.windows) / 1000
    axes.add_collection(PolyCollection(list(windows), facecolors="none", edgecolors="orange", linestyles=":"))
    for number, (x, y) in enumerate(windows.mean(axis=1), 1):
        axes.text(x, y, str(number), color="orange", ha="center", va="center", bbox={"color": "black"})
    axes.autoscale()
    axes.set(aspect="equal", facecolor="black", xlabel="x (mm)", ylabel="y (mm)")
    axes.set_title("White is clear, blue is absorber, and dotted lines are the scanned windows")
    figure.savefig(path, format="png", bbox_inches="tight")


WRITERS: dict[str, Callable[[Drawing, Path], None]] = {
    ".gds": _write_gds,
    ".dxf": _write_dxf,
    ".png": _write_png,
}
