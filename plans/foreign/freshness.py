"""Telling a new reading from one that is left over from an earlier pattern."""

from typing import Any

import numpy as np
from bluesky import Msg

from ...masks.errors import log
from ..messages import Plan

UPDATE_WAIT = 1.2
"""Seconds to wait for an update beyond the exposure. A choice: it is enough for a record scanned at 1 Hz."""
UPDATE_POLL = 0.02
"""Seconds between looks at the signal. A choice."""


class Freshness:
    """Watches one signal through a run. Timestamps are on the IOC's clock, so only a change in one counts.

    A signal that posts only changes looks the same as a dead one, so it is reported and not refused.
    """

    def __init__(self, signal: Any) -> None:
        self.signal = signal
        self.stale = 0
        """How many exposures ended with no update."""
        self.patience = UPDATE_WAIT
        """Seconds to wait for an update."""
        self._at_start: Any = None
        self._is_worth_waiting = True

    def _look(self) -> Plan:
        readings = yield Msg("read", self.signal)
        # As bytes, NaN equals itself. A plan that is only being listed gets no readings.
        return [(one["timestamp"], np.asarray(one["value"]).tobytes()) for one in (readings or {}).values()]

    def begin(self) -> Plan:
        """Note what the signal holds once the pattern has settled."""
        self._at_start = yield from self._look()

    def await_update(self) -> Plan:
        """Wait for an update since `begin`, unless the last such wait was in vain."""
        now = yield from self._look()
        polls = round(self.patience / UPDATE_POLL)
        while now == self._at_start and self._is_worth_waiting and polls:
            yield Msg("sleep", None, UPDATE_POLL)
            now = yield from self._look()
            polls -= 1
        self._is_worth_waiting = now != self._at_start
        if now != self._at_start:
            return
        self.stale += 1
        if self.stale == 1:
            log.warning(
                "%s has not updated since the pattern settled, so its reading may be stale. Pass a signal "
                "of a detector that can be triggered, or make exposure longer than its update period.",
                self.signal.name,
            )
