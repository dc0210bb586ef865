"""A board that speaks the stream protocol."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector


def _sealed(text: str) -> str:
    register = 0xFFFF
    for character in text:
        register ^= ord(character) << 8
        for _ in range(8):
            register = (register << 1 ^ (0x1021 if register & 0x8000 else 0)) & 0xFFFF
    return text + format(register, "04X")


class StreamBoard(WiredDetector):
    """The fully lit object reads half of the range."""

    def __init__(self, sensor: Sensor, **options: Any) -> None:
        super().__init__(sensor, **options)
        self.damage: Callable[[list[str]], list[str]] = list
        """For fault tests: what the wire does to the frames of a burst."""
        self._armed, self._triggers = False, 0

    def _reading(self, number: int, light: np.ndarray) -> str:
        counts = np.clip(np.rint(light * 32768), 0, 65535).astype(int)
        return _sealed("R" + np.array([number % 65536, *counts], ">u2").tobytes().hex().upper())

    def line(self, text: str) -> None:
        self.note(text)
        self.send(f"{self._obey(text)}\n".encode())

    def _obey(self, text: str) -> str:
        body = text[:-4]
        if _sealed(body) != text or set(body[1:]) - set("0123456789ABCDEF"):
            return _sealed("E0001")
        if (body[:1], len(body)) not in (("I", 1), ("S", 1), ("A", 9), ("T", 13)):
            return _sealed("E0002")
        if body[0] in "AT" and not 100 <= int(body[-8:], 16) <= 60_000_000:
            return _sealed("E0003")
        self._armed = body[0] == "A"
        if body[0] == "T":
            return self._reading(int(body[1:5], 16), self.integrate(int(body[5:], 16) / 1e6))
        if body[0] == "A":
            self._triggers = 0
            return text
        return _sealed(
            f"S{self._triggers % 65536:04X}" if body == "S" else f"I0001{self.sensor.channels:04X}"
        )

    def triggered(self, readings: np.ndarray) -> None:
        if self._armed:
            frames = [self._reading(number, light) for number, light in enumerate(readings, self._triggers)]
            self._triggers += len(frames)
            self.send("".join(f"{frame}\n" for frame in self.damage(frames)).encode("latin-1"))


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    with StreamBoard(sensor) as board:
        yield {"port": board.port, "backend": board}
