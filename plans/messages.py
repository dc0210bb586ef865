"""The messages of the inner loops.

Each call of a stock plan stub formats a stack trace, which took a third of a step scan's time.
"""

import itertools
from collections.abc import Callable, Generator, Sequence
from typing import Any

from bluesky import Msg
from bluesky.utils import maybe_await

Plan = Generator[Msg, Any, Any]
_calls = itertools.count()


def together(
    command: str, devices: Sequence[Any], *arguments: Any, at_least: float = 0.0, **keywords: Any
) -> Plan:
    """Give devices the same command, and wait until all have carried it out, and `at_least` seconds."""
    # A status that failed before its wait stays in its group, and would fail the retake that shared the name.
    group = f"huffghost-{next(_calls)}"
    for device in devices:
        yield Msg(command, device, *arguments, group=group, **keywords)
    if at_least:
        yield Msg("sleep", None, at_least)
    yield Msg("wait", None, group=group)


def ask(method: Callable[[], Any]) -> Plan:
    """Call a method that may be a coroutine, as ophyd-async's are, and return its result."""

    async def call() -> Any:
        return await maybe_await(method())

    futures = yield Msg("wait_for", None, [call])
    # A plan that is only being listed gets no answer.
    if futures:
        return futures[0].result()


def read_event(devices: Sequence[Any], stream: str = "primary") -> Plan:
    """Read devices into one event."""
    yield Msg("create", None, name=stream)
    for device in devices:
        yield Msg("read", device)
    yield Msg("save")
