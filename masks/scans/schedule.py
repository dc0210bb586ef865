"""The order in which exposures are taken, and the place of each in the scan file."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

DARK = -1
REFERENCE = -2
COLUMN_ORDERS = ("column-down", "column-up")
"""For each column of positions, each slot in turn passes along all the rows, from the top or the bottom."""
ORDERS = ("position", "tile", *COLUMN_ORDERS)


class Located(NamedTuple):
    """Where exposures belong. A monitor exposure has `DARK` or `REFERENCE` as its position."""

    frame: np.ndarray
    position: np.ndarray
    slot: np.ndarray


class Schedule:
    """Maps an exposure's index to its frame, position and slot on the exposure axis, and back.

    *Monitors* are the dark and reference exposures. Each kind comes at the start of a frame, then after
    every so many positions, and at the frame's end.

    Every order cuts the positions into *lines*, and takes one slot along a whole line before the next slot.
    A line is one position in "position" order, all of them in "tile" order, and otherwise a column.
    """

    def __init__(self, shape: tuple[int, ...], order: str, dark_every: int, reference_every: int) -> None:
        self.shape = shape
        self._order = order
        self.frames = shape[0]
        self._positions = math.prod(shape[1:-1])
        self._slots = shape[-1]
        self._signals = self._positions * self._slots
        self._line = {"position": 1, "tile": self._positions}.get(order, shape[1])
        # For each monitor of a frame: how many signal exposures come before it, and its kind.
        before = np.zeros(0, int)
        kinds = np.zeros(0, int)
        for kind, every in ((DARK, dark_every), (REFERENCE, reference_every)):
            if every:
                places = np.append(np.arange(0, self._signals, every * self._slots), self._signals)
                before = np.append(before, places)
                kinds = np.append(kinds, np.full(len(places), kind))
        in_turn = np.argsort(before, kind="stable")
        self._before = before[in_turn]
        self.monitor_kinds = kinds[in_turn]
        self._monitors = self._before + np.arange(len(before))
        """The index of each monitor within a frame."""
        self.per_frame = self._signals + len(before)
        self.exposures = self.frames * self.per_frame

    def locate(self, index: np.ndarray) -> Located:
        """The frame, position and slot of each exposure. Index -1 counts as a dark exposure."""
        if index.size and not -1 <= index.min() <= index.max() < self.exposures:
            raise IndexError(f"exposures of this scan run from 0 to {self.exposures - 1}")
        frame, within = np.divmod(np.maximum(index, 0), self.per_frame)
        passed = np.searchsorted(self._monitors, within)
        position, slot = self._position_and_slot(within - passed)
        if len(self._monitors):
            nearest = np.minimum(passed, len(self._monitors) - 1)
            is_monitor = self._monitors[nearest] == within
            position = np.where(is_monitor, self.monitor_kinds[nearest], position)
        position = np.where(index < 0, DARK, position)
        return Located(frame, position, np.where(position < 0, 0, slot))

    def _position_and_slot(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of a frame's exposures, counted without the monitors."""
        if self._order == "position":
            return np.divmod(signal, self._slots)
        sweep, along = np.divmod(signal, self._line)
        line, slot = np.divmod(sweep, self._slots)
        if self._order == "column-up":
            along = self._line - 1 - along
        lines = self._positions // self._line
        return along * lines + line, slot

    @cached_property
    def column_runs(self) -> np.ndarray:
        """In a column order, the lengths of a frame's runs of one slot along a column, between monitors."""
        ends = np.arange(0, self._signals + 1, self.shape[1])
        return np.diff(np.union1d(ends, self._before))

    def places(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each exposure is a monitor, and its flat place among the monitors or among the others."""
        frame, position, slot = self.locate(index)
        monitor = position < 0
        among_monitors = frame * len(self._monitors) + np.searchsorted(self._monitors, index % self.per_frame)
        among_signals = frame * self._signals + position * self._slots + slot
        return monitor, np.where(monitor, among_monitors, among_signals)

    def signal_index(self, frame: int | None = None) -> np.ndarray:
        """The index of the exposure at each place of the readings, with the shape of all frames or of one."""
        order = np.arange(self._signals)
        order = order + np.searchsorted(self._before, order, side="right")
        if self._order != "position":
            # From (line, slot, along the line) to (along the line, line, slot).
            order = order.reshape(-1, self._slots, self._line).transpose(2, 0, 1)
            if self._order == "column-up":
                order = order[::-1]
            order = order.ravel()
        if frame is not None:
            return (order + frame * self.per_frame).reshape(self.shape[1:])
        return self._in_every_frame(order).reshape(self.shape)

    def monitor_index(self) -> np.ndarray:
        """The index of each monitor exposure, with shape (frames, monitors)."""
        return self._in_every_frame(self._monitors)

    def _in_every_frame(self, within: np.ndarray) -> np.ndarray:
        return np.arange(self.frames)[:, np.newaxis] * self.per_frame + within
