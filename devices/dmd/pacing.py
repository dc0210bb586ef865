"""Following a block that outside triggers pace. Neither controller counts them, so the block is timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...masks import InstrumentError, TriggerError
from ..core.modulator import Modulator
from .base import POLL, DmdSettings

START_SECONDS = 0.02
"""Allowed between a command to start and the controller being ready for a trigger. A choice."""
POLLS = 500
"""Questions to the controller during a long block. A choice, which times it to 0.2%."""


class Window(NamedTuple):
    """The least and the most seconds that a block may take."""

    shortest: float
    longest: float


def window(settings: DmdSettings, count: int) -> Window:
    assert settings.trigger_period
    fastest = settings.trigger_period * (1 - settings.trigger_tolerance)
    slowest = settings.trigger_period * (1 + settings.trigger_tolerance)
    # The first trigger comes at once or a period later, and the last pattern may last a period.
    return Window((count - 1) * fastest, (count + 1) * slowest + START_SECONDS)


def follow(
    dmd: Modulator[Any], count: int, asked: float, started: float, is_playing: Callable[[], bool]
) -> None:
    """Wait for the end of a block of `count` patterns, and refuse one that did not keep the pace.

    It began between the clock's times `asked` and `started`. Each verdict rests on a bound,
    so a computer that is slow to ask never blames the triggers.
    """
    settings: DmdSettings = dmd.settings
    allowed = window(settings, count)
    expected = f"trigger_period = {settings.trigger_period:g} s"
    at_least = 0.0
    while True:
        elapsed = dmd.clock.now() - started
        if not is_playing():
            break
        at_least = elapsed
        if at_least > allowed.longest + settings.timeout:
            raise InstrumentError(
                f"timed out after {at_least:.3g} s, waiting for {count} triggers at {expected}. "
                "Check the cable to the DMD's trigger input, and that the source runs at that rate: "
                "the DMD loses triggers that come too fast."
            )
        dmd.wait(max(POLL, allowed.longest / POLLS))
    at_most = dmd.clock.now() - asked
    if at_most < allowed.shortest:
        raise TriggerError(
            f"triggers came too fast: {count} patterns took {at_most:.3g} s, with {expected}. "
            "Check the source's rate, and the cable for ringing."
        )
    if at_least > allowed.longest:
        raise TriggerError(
            f"{count} patterns took {at_least:.3g} s, too long for {expected}. Triggers were slow or "
            "missing, or came too fast for the DMD to take each one. Check the source's rate, or raise "
            "trigger_tolerance if it is uneven."
        )
