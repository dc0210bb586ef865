"""A board that speaks the stream protocol of examples/stream/stream.ino, whose limits these are."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector

WORD = 2**16
"""Every number in a frame is a word of four hexadecimal digits."""
CRC_START = 0xFFFF
CRC_POLYNOMIAL = 0x1021
SHORTEST_US = 100
LONGEST_US = 60_000_000
FRAME_US = 160
CHANNEL_US = 135
"""The sketch is busy after its window for FRAME_US, and this for each channel. Fitted under simavr."""
BODY_LENGTHS = {"I": 1, "S": 1, "A": 9, "T": 13}
"""Identify, stop, arm, and take one reading."""
DAMAGED = "E0001"
UNKNOWN = "E0002"
OUT_OF_RANGE = "E0003"


def _sealed(text: str) -> str:
    """The text with its CRC-16/CCITT, worked out bit by bit."""
    register = CRC_START
    for character in text:
        register ^= ord(character) << 8
        for _ in range(8):
            register <<= 1
            if register >= WORD:
                register = (register - WORD) ^ CRC_POLYNOMIAL
    return text + format(register, "04X")


class StreamBoard(WiredDetector):
    """The fully lit object reads half of the range."""

    def __init__(self, sensor: Sensor, baud: int) -> None:
        super().__init__(sensor, baud)
        self.damage: Callable[[list[str]], list[str]] = list
        """For fault tests: what the wire does to the frames of a burst."""
        self._armed = False
        self._triggers = 0
        self._window_us = 0

    def _reading(self, number: int, light: np.ndarray) -> str:
        counts = np.clip(np.rint(light * WORD / 2), 0, WORD - 1).astype(int)
        words = np.array([number % WORD, *counts], ">u2")
        return _sealed("R" + words.tobytes().hex().upper())

    def line(self, text: str) -> None:
        self.note(text)
        self.send(f"{self._obey(text)}\n".encode())

    def _obey(self, text: str) -> str:
        body = text[:-4]
        if _sealed(body) != text or set(body[1:]) - set("0123456789ABCDEF"):
            return _sealed(DAMAGED)
        letter = body[:1]
        if len(body) != BODY_LENGTHS.get(letter):
            return _sealed(UNKNOWN)
        if letter in "AT" and not SHORTEST_US <= int(body[-8:], 16) <= LONGEST_US:
            return _sealed(OUT_OF_RANGE)
        self._armed = letter == "A"
        if letter == "T":
            number = int(body[1:5], 16)
            seconds = int(body[5:], 16) / 1e6
            return self._reading(number, self.integrate(seconds))
        if letter == "A":
            self._triggers = 0
            self._window_us = int(body[1:], 16)
            return text
        if letter == "S":
            return _sealed(f"S{self._triggers % WORD:04X}")
        return _sealed(f"I0001{self.sensor.channels:04X}")

    def _stride(self) -> int:
        """Triggers that come while the board is busy send no frame, which leaves one in this many."""
        bench = self.sensor.bench
        period = bench._modulator.settle + bench.exposure
        busy_us = self._window_us + FRAME_US + CHANNEL_US * self.sensor.channels
        return math.ceil(busy_us / (1e6 * period))

    def triggered(self, readings: np.ndarray) -> None:
        if self._armed:
            frames = [self._reading(number, light) for number, light in enumerate(readings, self._triggers)]
            self._triggers += len(frames)
            text = "".join(f"{frame}\n" for frame in self.damage(frames[:: self._stride()]))
            # Each frame travels during the next exposure.
            self.send_meanwhile(text.encode("latin-1"))


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    with StreamBoard(sensor, settings["baud"]) as board:
        yield {"port": board.port, "backend": board}
