"""A self-calibration in words: what it found, and what the scan cannot determine."""

import numpy as np

from ...masks.scans.scan import Scan
from .estimate import LARGEST_ERROR, Estimate
from .geometry import BACKLASH, OFFSETS, PITCH, TURN
from .regions import Window

FEW_CELLS = 0.25
"""A fit that fixes under this share of the cells leaves most of their error in the image. A choice."""
BLIND_CELLS = 0.03
"""A scan that would miss errors of this share of a clear cell's light says so. A choice."""
CAMERA = "Measure the tiles with a camera, and give them to --measured."


def obstacle(scan: Scan) -> str | None:
    """Why no scan of this kind can show its plate, or None."""
    if scan.edges == "wrap":
        return (
            "The plate cannot be determined with wrapped edges: a tile then has no border, and any error "
            'in it looks like another object. Scan with edges = "full" or "open".'
        )
    if scan.encoding.surround.any():
        return (
            "The plate cannot be determined with a field pedestal: the tiles of a pair then give the same "
            'information, and cannot check each other. Scan with pedestal = "footprint".'
        )
    if scan.shape[-1] == 1 or scan.encoding.name == "signed":
        return (
            "The plate cannot be determined from single exposures or from differences: it takes the readings "
            f'of two tiles to check each other. Scan with encoding = "pair". {CAMERA}'
        )
    return None


def found(estimate: Estimate) -> list[str]:
    """One sentence for each flaw."""
    geometry = estimate.guess.geometry
    sentences = []
    if geometry.backlash:
        sentences.append(f"Backlash: the odd rows lie {_across(geometry.backlash)}.")
    for tile, (down, right) in enumerate(geometry.offsets):
        ways = []
        if down:
            ways.append(_way(down, "down", "up"))
        if right:
            ways.append(_across(right))
        if ways:
            sentences.append(f"Offset: tile {tile + 1} lies {' and '.join(ways)}, against the first.")
    if geometry.turn:
        sense = "anticlockwise" if geometry.turn > 0 else "clockwise"
        sentences.append(f"Turn: the plate is turned by {abs(geometry.turn):.3f} degrees {sense}.")
    if geometry.pitch != 1:
        sentences.append(f"Pitch: the plate's cells are {geometry.pitch:.4f} times the scan's step.")
    if estimate.spread:
        sentences.append(f"Cells: their light is off by {estimate.cell_error:.1%} of a clear cell's, rms.")
    return sentences


def _way(cells: float, forwards: str, backwards: str) -> str:
    return f"{abs(cells):.3f} cell {forwards if cells > 0 else backwards}"


def _across(cells: float) -> str:
    return _way(cells, "to the right", "to the left")


def undetermined(scan: Scan, estimate: Estimate) -> list[str]:
    """What this scan could not have shown."""
    setting = estimate.guess.setting
    sentences = []
    blind = estimate.errors >= LARGEST_ERROR
    parts = {"backlash": BACKLASH, "tile offsets": OFFSETS, "turn": TURN, "pitch": PITCH}
    names = [name for name, part in parts.items() if np.any(blind[part])]
    cells = estimate.guess.cells.size
    if estimate.spread:
        blind_to_cells = estimate.determined < FEW_CELLS * cells
    else:
        blind_to_cells = estimate.least_cell_error() > BLIND_CELLS
    if blind_to_cells:
        names.append("light of each cell")
    if names:
        sentences.append(
            f"This scan cannot determine the {', '.join(names)}: it has too little light, too few "
            "positions or unsteady ones, or the object has too little detail. Calibrate on a bright scan of "
            "a detailed object."
        )
    if cells > setting.region.most_cells:
        sentences.append(
            f"The light of each cell was not fitted: the tiles have {cells:,} cells, past the limit of "
            f"{setting.region.most_cells:,}. {CAMERA}"
        )
    if isinstance(setting.region, Window) and scan.edges == "full":
        sentences.append("The fit used only the inner positions, which need no dark surround.")
    sentences.append(
        "No scan can determine the overall gain, or reliably the envelope of a beam that is fixed to the "
        "plate. Those need measured tiles."
    )
    return sentences
