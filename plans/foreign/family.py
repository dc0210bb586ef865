"""Which device must be triggered for a signal to be new, and where its exposure time is set."""

import sys
from typing import Any

from ophyd import Device, Signal

EXPOSURE_SIGNALS = (
    "cam.acquire_time",
    "acquire_time",
    "exposure_time",
    "count_time",
    "preset_time",
    "preset_real_time",
    "averaging_time",
)
"""Where area detectors, scalers, analysers and electrometers keep their exposure time, in seconds."""


def is_ours(device: Any) -> bool:
    """Whether a device is told the scan, and so times its own readings by it."""
    return hasattr(device, "check_scan")


def lineage(device: Any) -> list[Any]:
    """A device, its parent, and so on."""
    devices = []
    while device is not None:
        devices.append(device)
        device = getattr(device, "parent", None)
    return devices


def acquires(device: Any) -> bool:
    """Whether `trigger` starts a reading. Every ophyd object has the method, but most do nothing in it."""
    trigger = getattr(device, "trigger", None)
    function = getattr(trigger, "__func__", None)
    if function is Device.trigger:
        return bool(device.trigger_signals)
    return callable(trigger) and function is not Signal.trigger


def detector_of(device: Any) -> Any:
    """The nearest device that acquires, from `device` outwards. None for a signal that runs freely."""
    for member in lineage(device):
        if acquires(member) and not isinstance(member, Signal):
            return member
    return None


def exposure_signal(detector: Any) -> Any:
    """The signal that sets a detector's exposure time, or None."""
    for path in EXPOSURE_SIGNALS:
        found = detector
        for name in path.split("."):
            found = getattr(found, name, None)
        if hasattr(found, "set") and hasattr(found, "read"):
            return found
    return None


def trigger_info_class(detector: Any) -> Any:
    """ophyd-async's `TriggerInfo`, if the detector must be prepared with one. Otherwise None."""
    # Whoever made such a detector has loaded the package.
    core = sys.modules.get("ophyd_async.core")
    if core and isinstance(detector, core.StandardDetector):
        return core.TriggerInfo
    return None
