"""Draw the manual's explanatory figures from the patterns that a `Scan` really shows.

Usage: python docs/figures/draw.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from huffghost.masks import Scan

FIELD = (10, 12)
SMALL_MASK = "golay:4"
FIELD_COLOUR = "dodgerblue"
TILE_COLOUR = "tab:orange"


def light(scan: Scan, exposure: int) -> np.ndarray:
    """What the field receives in one exposure, from 0 to 1."""
    return scan.patterns([exposure]).frames()[0] / scan.encoding.top


def exposure_at(scan: Scan, corner: tuple[int, int]) -> int:
    """The first exposure with the tile's top left cell at this (row, col) of the field."""
    corners = scan.commanded_positions().reshape(-1, 2).tolist()
    return corners.index(list(corner)) * scan.shape[-1]


def show(panel: Axes, cells: np.ndarray, corner: tuple[int, int] = (0, 0)) -> None:
    top, left = corner
    rows, cols = cells.shape
    panel.imshow(cells, cmap="gray", vmin=0, vmax=1, extent=(left, left + cols, top + rows, top))
    panel.set(xticks=[], yticks=[])


def outline(panel: Axes, corner: tuple[int, int], shape: tuple[int, ...], colour: str) -> None:
    top, left = corner
    rows, cols = shape
    panel.add_patch(Rectangle((left, top), cols, rows, fill=False, color=colour, linewidth=2, clip_on=False))


def edges() -> Figure:
    figure = Figure((8, 5.2), layout="constrained")
    columns = figure.subplots(2, 3).T
    for name, panels in zip(["full", "wrap", "open"], columns, strict=True):
        scan = Scan(FIELD, SMALL_MASK, edges=name)
        corners = scan.commanded_positions()
        rows, cols, _ = corners.shape
        panels[0].set_title(f'edges = "{name}"\n{rows} × {cols} positions')
        for panel, corner in zip(panels, [corners[0, 0], corners[-1, -1]], strict=True):
            corner = tuple(corner.astype(int))
            show(panel, light(scan, exposure_at(scan, corner)))
            outline(panel, (0, 0), FIELD, FIELD_COLOUR)
            outline(panel, corner, (4, 4), TILE_COLOUR)
            panel.set(xlim=(-3.5, FIELD[1] + 3.5), ylim=(FIELD[0] + 3.5, -3.5), frame_on=False)
    columns[0, 0].set_ylabel("first position", size="large")
    columns[0, 1].set_ylabel("last position", size="large")
    figure.supxlabel("blue: the field     orange: the tile     white: light", size="medium")
    return figure


def pedestals() -> Figure:
    figure = Figure((8, 2.3), layout="constrained")
    first, *others = figure.subplots(1, 4, width_ratios=[1.1, 1, 1, 1])
    footprint = Scan(FIELD, "fibonacci:7")
    field = footprint.changed(pedestal="field")
    largest = abs(footprint.mask).max()
    picture = first.imshow(footprint.mask, cmap="RdBu_r", vmin=-largest, vmax=largest)
    first.set(title="the mask H", xticks=[], yticks=[])
    figure.colorbar(picture, ax=first, shrink=0.65, ticks=[-largest, 0, largest])
    plus = exposure_at(footprint, (1, 2))
    views = [
        ("κ + H", footprint, plus),
        ("κ − H", footprint, plus + 1),
        ("κ + H", field, plus),
    ]
    for panel, (title, scan, exposure) in zip(others, views, strict=True):
        show(panel, light(scan, exposure))
        panel.set(title=title, xlabel=f'pedestal = "{scan.pedestal}"')
    return figure


def tiles() -> Figure:
    scan = Scan(FIELD, "golay:8")
    designed = scan.designed_tiles()
    side = designed.shape[1]
    # As close as tiles may lie: when one leaves the field, its neighbour is about to enter.
    down, across = np.add(FIELD, side - 1)
    corners = [(0, 0), (0, across), (down, 0), (down, across)]
    titles = ["κ + H₁", "κ − H₁", "κ + H₂", "κ − H₂"]

    figure = Figure((5.2, 4.4), layout="constrained")
    panel = figure.subplots()
    for tile, (top, left), title in zip(designed, corners, titles, strict=True):
        show(panel, tile, (top, left))
        outline(panel, (top, left), tile.shape, TILE_COLOUR)
        panel.text(left + side / 2, top - 1, title, color="white", ha="center", size="large")
    outline(panel, (3, 4), FIELD, FIELD_COLOUR)
    panel.text(4 + FIELD[1] - 0.5, 3 + FIELD[0] - 0.7, "field", color=FIELD_COLOUR, ha="right", size="large")
    panel.set(xlim=(-FIELD[1], across + side + FIELD[1]), ylim=(down + side + FIELD[0], -FIELD[0]))
    panel.set(facecolor="black", title="A plate with the four tiles of golay:8")
    panel.set_xlabel("The stage moves each tile in turn across the field.")
    return figure


def wiring(panel: Axes) -> None:
    def box(x: float, y: float, text: str) -> None:
        style = {"boxstyle": "round,pad=0.5", "facecolor": "whitesmoke"}
        panel.text(x, y, text, ha="center", va="center", bbox=style)

    def arrow(start: tuple[float, float], end: tuple[float, float], colour: str) -> None:
        panel.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "linewidth": 2})

    for x, name in [(0.6, "source"), (3, "modulator"), (5.7, "object"), (8.4, "detector")]:
        box(x, 2, name)
    box(5.7, 0.3, "computer")
    for start, end in [(1.15, 2.3), (3.7, 5.2), (6.2, 7.8)]:
        arrow((start, 2), (end, 2), TILE_COLOUR)
    panel.text(1.7, 2.15, "light", ha="center", color=TILE_COLOUR)
    panel.plot([3, 3, 8.4], [2.4, 3.1, 3.1], color=FIELD_COLOUR, linewidth=2)
    arrow((8.4, 3.15), (8.4, 2.3), FIELD_COLOUR)
    panel.text(5.7, 3.25, "trigger cable: one pulse for each pattern", ha="center", color=FIELD_COLOUR)
    arrow((5, 0.4), (3.1, 1.6), "dimgray")
    arrow((8.3, 1.6), (6.4, 0.4), "dimgray")
    panel.text(3.9, 0.65, "a block of patterns", ha="right")
    panel.text(7.5, 0.65, "a block of readings")
    panel.set(xlim=(0, 9.6), ylim=(-0.2, 3.7))
    panel.set_axis_off()


def timing(panel: Axes) -> None:
    """Each pattern lasts settle + exposure, and its trigger comes at the end of settle."""
    scan = Scan((6, 8), SMALL_MASK)
    first = exposure_at(scan, (1, 2))
    settle = 0.25
    for step in range(4):
        picture = panel.inset_axes((step + 0.1, 2.1, 0.8, 1.3), transform=panel.transData)
        show(picture, light(scan, first + step))
        panel.axvline(step, color="lightgray", linewidth=1)
        times = step + np.array([0, settle, settle, settle + 0.08, settle + 0.08, 1])
        panel.plot(times, [1.2, 1.2, 1.8, 1.8, 1.2, 1.2], color=FIELD_COLOUR, linewidth=2)
        panel.barh(0.5, 1 - settle, height=0.6, left=step + settle, color="lightgray")
        panel.text(step + settle / 2, 0.5, "settle", ha="center", va="center", size="small")
        panel.text(step + (1 + settle) / 2, 0.5, "exposure", ha="center", va="center")
    panel.set_yticks([0.5, 1.5, 2.75], ["reading", "trigger", "pattern"])
    panel.tick_params(length=0)
    panel.set(xlim=(0, 4), ylim=(0, 3.5), xticks=[], xlabel="time →", frame_on=False)


def fly_scan() -> Figure:
    figure = Figure((8, 4.4), layout="constrained")
    above, below = figure.subfigures(2)
    wiring(above.subplots())
    timing(below.subplots())
    return figure


if __name__ == "__main__":
    folder = Path(__file__).parent
    if len(sys.argv) > 1:
        folder = Path(sys.argv[1])
    for draw in (edges, pedestals, tiles, fly_scan):
        name = draw.__name__.replace("_", "-")
        draw().savefig(folder / f"{name}.png", dpi=100)
