"""The frames of the stream protocol, which docs/drivers/stream.md defines."""

import re
from binascii import crc_hqx
from collections.abc import Sequence

import numpy as np

VERSION = 1
OVERLOAD = 0xFFFF
_FRAME = re.compile(r"[A-Z](?:[0-9A-F]{4})+")


def encode(kind: str, *words: int) -> str:
    """A frame without its line end: a letter, 16-bit words in hexadecimal, and their CRC.

    >>> encode("R", 7, 1023)[:-4]
    'R000703FF'
    """
    body = kind + "".join(f"{word:04X}" for word in words)
    return f"{body}{crc_hqx(body.encode(), 0xFFFF):04X}"


def decode(line: str, kind: str, count: int) -> list[int]:
    """The `count` words of a frame of this kind. Anything else is a ValueError that says what is wrong.

    >>> decode(encode("R", 7, 1023), "R", 2)
    [7, 1023]
    """
    if not _FRAME.fullmatch(line):
        raise ValueError("is not a frame.")
    words = [int(line[start : start + 4], 16) for start in range(1, len(line) - 4, 4)]
    if encode(line[0], *words) != line:
        raise ValueError("has a bad checksum.")
    if line[0] == "E":
        raise ValueError("says that the board did not understand the command.")
    if (line[0], len(words)) != (kind, count):
        raise ValueError(f"is not a frame {kind} of {count} words.")
    return words


def frame_bytes(words: int) -> int:
    """The length of a frame on the wire."""
    return 6 + 4 * words


def readings(lines: Sequence[str], channels: int, first: int = 0) -> np.ndarray:
    """The values (count, channels) of frames R numbered on from `first`. An overload is infinity.

    >>> readings([encode("R", 0, 5), encode("R", 1, OVERLOAD)], 1).tolist()
    [[5.0], [inf]]
    """
    values = np.empty((len(lines), channels))
    for row, line in enumerate(lines):
        number, *words = decode(line, "R", 1 + channels)
        if number != (due := (first + row) % 2**16):
            raise ValueError(f"has number {number} where {due} was due.")
        values[row] = words
    return np.where(values == OVERLOAD, np.inf, values)
