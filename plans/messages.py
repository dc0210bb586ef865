"""The messages of the inner loops.

Each call of a stock plan stub formats a stack trace, which took a third of a step scan's time.
"""

import itertools
from collections.abc import Generator, Sequence
from typing import Any

from bluesky import Msg

Plan = Generator[Msg, Any, Any]
_calls = itertools.count()


def together(command: str, devices: Sequence[Any], *arguments: Any) -> Plan:
    """Give devices the same command, and wait until all have carried it out."""
    # A status that failed before its wait stays in its group, and would fail the retake that shared the name.
    group = f"huffghost-{next(_calls)}"
    for device in devices:
        yield Msg(command, device, *arguments, group=group)
    yield Msg("wait", None, group=group)


def read_event(devices: Sequence[Any]) -> Plan:
    """Read devices into one event of the primary stream."""
    yield Msg("create", None, name="primary")
    for device in devices:
        yield Msg("read", device)
    yield Msg("save")
