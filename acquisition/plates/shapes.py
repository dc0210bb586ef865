"""What is drawn, as boxes: arrays (count, 4) of top, left, bottom and right, in cells."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_FONT_SIZE = 12
"""In dots. A choice: small, and still legible with no grey."""
_CROSS = ("..#..", "..#..", "#####", "..#..", "..#..")
_LETTER_F = ("####.", "#....", "###..", "#....", "#....")
_MARK_SHARE = 1 / 3
"""The side of a mark, as a share of a tile's. A choice."""


def boxes(dots: np.ndarray, size: float, corner: np.ndarray) -> np.ndarray:
    """Boxes that cover the true dots once. Each dot has the side `size`, and the first is at `corner`."""
    edges = np.diff(np.pad(dots, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    row, left = np.nonzero(edges > 0)
    right = np.nonzero(edges < 0)[1]
    # Equal runs in consecutive rows are joined.
    runs = np.column_stack([row, left, right])[np.lexsort((row, right, left))]
    is_first = np.ones(len(runs), bool)
    is_first[1:] = (np.diff(runs, axis=0) != (1, 0, 0)).any(axis=1)
    first = runs[is_first]
    last = runs[np.roll(is_first, -1)]
    found = np.column_stack([first[:, 0], first[:, 1], last[:, 0] + 1, last[:, 2]])
    return found * size + np.tile(corner, 2)


def _lettering(text: str) -> np.ndarray:
    """The dots of one line of text."""
    import matplotlib

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSansMono.ttf")
    font = ImageFont.truetype(path, _FONT_SIZE)
    _, _, width, height = font.getbbox(text, mode="1")
    picture = Image.new("1", (int(width) + 1, int(height) + 1))
    ImageDraw.Draw(picture).text((0, 0), text, fill=1, font=font)
    return np.array(picture)


def markings(windows: np.ndarray, tile_side: int, label: str, finest: float) -> tuple[np.ndarray, np.ndarray]:
    """The boxes of the marks and the label, and the label's top left corner. No dot is under `finest`.

    An F stands above the windows' top left corner and a cross at each of the others, so that any turn or
    mirroring shows. They keep a tile's side away, for a beam that is wider than the field.
    """
    top, left = windows[:, :2].min(axis=0)
    bottom, right = windows[:, 2:].max(axis=0)
    dot = max(1, round(tile_side * _MARK_SHARE / len(_CROSS)))
    side = dot * len(_CROSS)
    above = top - tile_side - side
    below = bottom + tile_side
    # Marks must not meet on a very small plate.
    last = max(right - side, left + 2 * side)
    places = [(above, left), (above, last), (below, left), (below, last)]
    drawn = []
    for rows, place in zip([_LETTER_F, _CROSS, _CROSS, _CROSS], places, strict=True):
        dots = np.array([list(row) for row in rows]) == "#"
        drawn.append(boxes(dots, dot, np.array(place)))
    letters = _lettering(label)
    size = max(finest, min(dot / 2, (right - left) / letters.shape[1]))
    corner = np.array([below + side + dot, left])
    drawn.append(boxes(letters, size, corner))
    return np.concatenate(drawn), corner
