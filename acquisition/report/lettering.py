"""Users' text on a page: fonts that have its characters, and lines that fit their width."""

import re
from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font

FAMILY = "DejaVu Sans"
"""It comes with Matplotlib, and has Latin, Greek, Cyrillic, Hebrew and Arabic."""
PLACEHOLDERS = "Last Resort"
"""A font of Matplotlib's that has a box for every character."""
MEASURED_SIZE = 100
"""In points. At a small size, hinting would round each width."""
SLACK = 1.03
"""Hinting in a PNG widens a line by less than this."""


def _font(family: str) -> FT2Font:
    path = font_manager.findfont(FontProperties(family=[family]), fallback_to_default=False)
    return font_manager.get_font(path)


def _has(family: str, character: str) -> bool:
    return bool(_font(family).get_char_index(ord(character)))


def _installed() -> list[str]:
    """The families that have an upright face of normal weight, which text falls back on."""
    plain = [entry for entry in font_manager.fontManager.ttflist if entry.style == "normal"]
    names = {entry.name for entry in plain if entry.weight in (400, "normal", "regular")}
    return sorted(name for name in names if not name.startswith(PLACEHOLDERS))


class Lettering:
    """For a page with these `texts`. A character that no installed font has is written as its escape."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.families = [FAMILY]
        characters = {character for text in texts for character in text if character.isprintable()}
        self.lacking = {character for character in characters if not _has(FAMILY, character)}
        """The characters that no font has."""
        for family in _installed() if self.lacking else []:
            try:
                found = {character for character in self.lacking if _has(family, character)}
            except (OSError, RuntimeError, ValueError):
                # Matplotlib's list of fonts may name one that has since been removed.
                continue
            if found:
                self.families.append(family)
                self.lacking -= found
        self._width = cache(self._measured)

    def plain(self, text: str) -> str:
        """The text as it will be drawn."""
        drawn = []
        for character in text.replace("\t", " "):
            if character == "\n" or (character.isprintable() and character not in self.lacking):
                drawn.append(character)
            else:
                drawn.append(ascii(character).strip("'"))
        return "".join(drawn)

    def _measured(self, character: str) -> float:
        """As a share of the size of the type."""
        family = next((family for family in self.families if _has(family, character)), FAMILY)
        font = _font(family)
        font.set_size(MEASURED_SIZE, 72)
        # FreeType gives this in 1/65536 of a pixel.
        return SLACK * font.load_char(ord(character)).linearHoriAdvance / 65536 / MEASURED_SIZE

    def width(self, text: str, size: float) -> float:
        """In points, as `size` is."""
        return size * sum(map(self._width, text))

    def wrapped(self, text: str, width: float, size: float) -> list[str]:
        """All of the text, broken at spaces, and within a word that is longer than a line."""
        lines = []
        for paragraph in self.plain(text).split("\n"):
            line = ""
            for word in re.findall(r"\S+ *", paragraph):
                fits_a_line = self.width(word.rstrip(), size) <= width
                for piece in [word] if fits_a_line else word:
                    if line and self.width((line + piece).rstrip(), size) > width:
                        lines.append(line.rstrip())
                        line = ""
                    line += piece
            lines.append(line.rstrip())
        return lines
