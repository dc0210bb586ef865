"""Triggering and reading a run's detectors, whoever made them."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from bluesky import Msg
from bluesky.utils import FailedStatus
from ophyd import Signal

from ..masks import InputError
from ..masks.errors import log
from .foreign.family import acquires, detector_of, exposure_signal, is_ours, lineage, trigger_info_class
from .foreign.frames import RegionSum, StreamTap, is_streamed
from .foreign.freshness import Freshness
from .messages import Plan, ask, together

EXPOSURE_TOLERANCE = 0.01
"""The share by which a detector may round the exposure time. A choice."""
SET_TIMEOUT = 5.0
"""Seconds for a detector to take its exposure time. A choice."""


def _distinct(devices: Iterable[Any]) -> list[Any]:
    return list({id(device): device for device in devices if device is not None}.values())


def _value_of(signal: Any) -> Plan:
    readings = yield Msg("read", signal)
    # A plan that is only being listed gets no readings.
    return readings and readings[signal.name]["value"]


def _put(signal: Any, value: float) -> Plan:
    """Set a signal, and return what it then reads."""
    # An ophyd signal fails its status if the value is rounded at all, so the read-back decides.
    with suppress(FailedStatus):
        yield from together("set", [signal], value, timeout=SET_TIMEOUT)
    return (yield from _value_of(signal))


class Readout:
    """The detectors of one stream. `lights` measure the light for `exposure` seconds; `others` are only read.

    Call `prepare` once they are staged, `expose` for each event, and `restore` at the end.
    """

    def __init__(self, lights: Sequence[Any], others: Sequence[Any], exposure: float) -> None:
        self.lights = list(lights)
        """After `prepare`, a detector that only writes frames to a file is replaced by their sum."""
        self.devices = _distinct([*lights, *others])
        """What each event reads. After `prepare`, no two of them read the same key."""
        self.timing: dict[str, str] = {}
        """For each foreign light, whether the exposure time is "set" on it or only "waited" for."""
        self._exposure = exposure
        self._detectors = _distinct(detector_of(device) for device in self.devices)
        # A signal with a trigger of its own may compute its value from what its detector has just taken.
        members = _distinct(member for device in self.devices for member in lineage(device))
        signals = [member for member in members if isinstance(member, Signal) and acquires(member)]
        self._inner = [signal for signal in signals if detector_of(signal) is not None]
        # As in Bluesky's own plans, a detector inside another is left to that one's trigger.
        outermost = [one for one in self._detectors if not set(lineage(one)[1:]) & set(self._detectors)]
        self._triggered = outermost + [signal for signal in signals if detector_of(signal) is None]
        self._watches: list[Freshness] = []
        self._earlier: list[tuple[Any, float]] = []
        """Each exposure signal that was set, and what it held."""

    def prepare(self) -> Plan:
        if all(is_ours(device) for device in self.devices):
            return
        foreign = [light for light in self.lights if not is_ours(light)]
        timed = _distinct(detector_of(light) for light in foreign)
        were_set = []
        for detector in self._detectors:
            if detector in timed:
                if (yield from self._set_exposure(detector)):
                    were_set.append(detector)
            elif info := trigger_info_class(detector):
                # Until it is prepared, it cannot describe itself.
                yield from together("prepare", [detector], info())
        for light in foreign:
            self._note_timing(light, detector_of(light) in were_set)
        yield from self._settle_keys()

    def _set_exposure(self, detector: Any) -> Plan:
        """Give a detector the exposure time. Returns whether it has a way to take one."""
        if info := trigger_info_class(detector):
            # One without trigger logic refuses any time.
            if getattr(detector, "_trigger_logic", True):
                yield from together("prepare", [detector], info(livetime=self._exposure))
                return True
            yield from together("prepare", [detector], info())
        signal = exposure_signal(detector)
        if signal is None:
            return False
        self._earlier.append((signal, (yield from _value_of(signal))))
        taken = yield from _put(signal, self._exposure)
        if taken is not None and not math.isclose(taken, self._exposure, rel_tol=EXPOSURE_TOLERANCE):
            raise InputError(
                f"{signal.name} was set to {self._exposure:g} s but reads {taken:g}. "
                "Give the scan an exposure that the detector can take."
            )
        return True

    def _note_timing(self, light: Any, is_set: bool) -> None:
        if is_set:
            self.timing[light.name] = "set"
            return
        self.timing[light.name] = "waited"
        if detector := detector_of(light):
            log.warning(
                "%s has no known signal for its exposure time. Each pattern is held for at least %g s, "
                "but the detector counts for as long as it is set to.",
                detector.name,
                self._exposure,
            )

    def _settle_keys(self) -> Plan:
        """Sum the frames that no event would hold, and leave out what a parent reads already."""
        taps: dict[int, StreamTap] = {}
        for number, light in enumerate(self.lights):
            if not isinstance(light, RegionSum):
                keys = (yield from ask(light.describe)) or {}
                if keys and all(is_streamed(entry) for entry in keys.values()):
                    self.lights[number] = RegionSum(light)
        devices = _distinct([*self.lights, *self.devices])
        for total in [device for device in devices if isinstance(device, RegionSum)]:
            if hasattr(total.parent, "get_index"):
                total.tap = taps.setdefault(id(total.parent), StreamTap(total.parent))

        keys_of = {}
        for device in devices:
            keys_of[id(device)] = set((yield from ask(device.describe)) or ())
        kept = [device for device in devices if not self._is_read_by_parent(device, keys_of)]
        self.devices = _distinct([*(taps.get(id(device), device) for device in kept), *taps.values()])
        for light in self.lights:
            # A detector that writes a file ends its trigger only once the new frame is there.
            if is_ours(light) or (isinstance(light, RegionSum) and light.tap):
                continue
            # A sum cannot be read before the camera's first frame, but its source can.
            if isinstance(light, RegionSum):
                light = light.parent
            self._watches.append(Freshness(light))

    def _is_read_by_parent(self, device: Any, keys_of: dict[int, set[str]]) -> bool:
        if isinstance(device, RegionSum):
            return False
        keys = keys_of[id(device)]
        for parent in lineage(device)[1:]:
            if keys and keys <= keys_of.get(id(parent), set()):
                if device in self.lights and device.name not in keys:
                    raise InputError(
                        f"{parent.name} reads all of {device.name}. Pass the one signal that measures "
                        f"the light, of {', '.join(sorted(keys))}."
                    )
                return True
        return False

    def expose(self) -> Plan:
        """Take a reading on every detector, of the light that arrives from now on."""
        for watch in self._watches:
            yield from watch.begin()
        at_least = 0.0
        if "waited" in self.timing.values():
            at_least = self._exposure
        yield from together("trigger", self._triggered, at_least=at_least)
        if self._inner:
            yield from together("trigger", self._inner)
        for watch in self._watches:
            yield from watch.await_update()

    def doubts(self) -> str:
        """A sentence on each signal whose readings may be stale, or nothing."""
        sentences = [
            f"{watch.stale:,} readings of {watch.signal.name} may be stale: it had not updated."
            for watch in self._watches
            if watch.stale
        ]
        return " ".join(sentences)

    def restore(self) -> Plan:
        while self._earlier:
            yield from _put(*self._earlier.pop())
