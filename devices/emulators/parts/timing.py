"""The time that an instrument itself takes. Figures come from its protocol, never from a driver's model."""

import threading

from ...sim.sensor import BenchView

BITS_PER_CHARACTER = 10
"""8N1 framing: a start bit, eight data bits and a stop bit."""


def spend(bench: BenchView, seconds: float) -> float:
    """Move a virtual clock on, and return by how much. In real time a transfer takes what it takes."""
    if bench.settings.real_time:
        return 0.0
    bench.clock.sleep(seconds, threading.Event())
    return seconds


class SerialWire:
    """A serial cable, whose time passes with each reply.

    The instrument acts on a command at once, which is the worst case for light that is still settling.
    A virtual clock only adds, so a command that is sent during a driver's wait counts in full.
    """

    def __init__(self, bench: BenchView, baud: int) -> None:
        self._bench = bench
        self._baud = baud
        self._unanswered = 0
        self._lock = threading.Lock()

    def hear(self, command: bytes) -> None:
        with self._lock:
            self._unanswered += len(command)

    def seconds(self, characters: int) -> float:
        return characters * BITS_PER_CHARACTER / self._baud

    def answer(self, reply: bytes) -> float:
        """Spend the time of the reply and of the commands before it, and return the seconds spent."""
        with self._lock:
            characters = self._unanswered + len(reply)
            self._unanswered = 0
        return spend(self._bench, self.seconds(characters))
