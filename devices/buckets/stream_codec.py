"""The frames of the stream protocol, which docs/drivers/stream.md defines."""

import re
from binascii import crc_hqx
from collections.abc import Sequence

import numpy as np

VERSION = 1
OVERLOAD = 0xFFFF
WORD_VALUES = 2**16
"""A word has 16 bits, so frame numbers and counts of triggers wrap round here."""

# The letter that begins a frame.
IDENTIFY = "I"
TAKE = "T"
ARM = "A"
STOP = "S"
READING = "R"
ERROR = "E"

_DIGITS = 4
"""Hexadecimal digits in a word."""
_CRC_START = 0xFFFF
_FRAME = re.compile(r"[A-Z](?:[0-9A-F]{4})+")


def encode(kind: str, *words: int) -> str:
    """A frame without its line end: a letter, 16-bit words in hexadecimal, and their CRC.

    >>> encode("R", 7, 1023)[:-4]
    'R000703FF'
    """
    body = kind + "".join(f"{word:04X}" for word in words)
    checksum = crc_hqx(body.encode(), _CRC_START)
    return f"{body}{checksum:04X}"


def decode(line: str, kind: str, count: int) -> list[int]:
    """The `count` words of a frame of this kind. Anything else is a ValueError that says what is wrong.

    >>> decode(encode("R", 7, 1023), "R", 2)
    [7, 1023]
    """
    if not _FRAME.fullmatch(line):
        raise ValueError("is not a frame.")
    letter = line[0]
    digits = line[1:-_DIGITS]
    words = [int(digits[start : start + _DIGITS], 16) for start in range(0, len(digits), _DIGITS)]
    if encode(letter, *words) != line:
        raise ValueError("has a bad checksum.")
    if letter == ERROR:
        raise ValueError("says that the board did not understand the command.")
    if letter != kind or len(words) != count:
        raise ValueError(f"is not a frame {kind} of {count} words.")
    return words


def frame_bytes(words: int) -> int:
    """The length of a frame on the wire: its letter, words, checksum and line end."""
    return 1 + _DIGITS * words + _DIGITS + 1


def readings(lines: Sequence[str], channels: int, first: int = 0) -> np.ndarray:
    """The values (count, channels) of frames R numbered on from `first`. An overload is infinity.

    >>> readings([encode("R", 0, 5), encode("R", 1, OVERLOAD)], 1).tolist()
    [[5.0], [inf]]
    """
    values = np.empty((len(lines), channels))
    for row, line in enumerate(lines):
        number, *words = decode(line, READING, 1 + channels)
        due = (first + row) % WORD_VALUES
        if number != due:
            raise ValueError(f"has number {number} where {due} was due.")
        values[row] = words
    return np.where(values == OVERLOAD, np.inf, values)
