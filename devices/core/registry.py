"""Drivers by name. A driver's module is loaded only when it is asked for."""

import os
import sys
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from ...masks import InputError
from ...masks.errors import unknown
from .instrument import Emulator, Instrument

DRIVERS = {
    "modulator": {
        "sim": "huffghost.devices.sim.instruments:SimModulator",
        "dlpc900": "huffghost.devices.dmd.dlpc900.driver:Dlpc900",
        "alp4": "huffghost.devices.dmd.alp4.driver:Alp4",
        "display": "huffghost.devices.display.driver:Display",
        "slmsuite": "huffghost.devices.display.slmsuite:Slmsuite",
        "grbl": "huffghost.devices.motion.grbl:GrblStage",
        "epics": "huffghost.devices.epics.stage:EpicsStage",
    },
    "bucket": {
        "sim": "huffghost.devices.sim.instruments:SimBucket",
        "serial": "huffghost.devices.buckets.serial:SerialBucket",
        "keithley6485": "huffghost.devices.buckets.keithley6485:Keithley6485",
        "sr830": "huffghost.devices.buckets.sr830:Sr830",
        "visa": "huffghost.devices.buckets.visa:VisaBucket",
        "stream": "huffghost.devices.buckets.stream:StreamBucket",
        "nidaq": "huffghost.devices.buckets.nidaq:NiDaq",
        "seabreeze": "huffghost.devices.arrays.seabreeze:Seabreeze",
        "camera": "huffghost.devices.arrays.camera:Camera",
        "epics": "huffghost.devices.epics.bucket:EpicsBucket",
    },
    "positioner": {
        "sim": "huffghost.devices.sim.positioner:SimPositioner",
        "time": "huffghost.devices.motion.timer:Timer",
        "epics": "huffghost.devices.epics.axis:EpicsAxis",
    },
    "shutter": {
        "sim": "huffghost.devices.sim.shutter:SimShutter",
        "serial": "huffghost.devices.motion.shutter:SerialShutter",
        "epics": "huffghost.devices.epics.shutter:EpicsShutter",
    },
}


def _load(reference: str, what: str) -> Any:
    """The object at `module:name`. `what` names it in messages."""
    module, _, name = reference.partition(":")
    try:
        return getattr(import_module(module, __package__), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{what} ({reference}) cannot be loaded: {error}") from error


def _installed() -> tuple[tuple[str, int], ...]:
    """Each folder of packages and when it last changed, which installing or removing a package does."""
    stamps = []
    for folder in map(os.path.abspath, sys.path):
        with suppress(OSError):
            stamps.append((folder, os.stat(folder).st_mtime_ns))
    return tuple(stamps)


@lru_cache(maxsize=len(DRIVERS))
def _plug_ins(kind: str, installed: object) -> dict[str, str]:
    """Finding them reads a file of every package, so that is repeated only once `installed` differs."""
    return {point.name: point.value for point in entry_points(group=f"huffghost.{kind}s")}


def drivers(kind: str) -> dict[str, str]:
    """Ours, and those that other packages list under the entry point group `huffghost.<kind>s`."""
    return _plug_ins(kind, _installed()) | DRIVERS[kind]


def _listed_name(kind: str, name: str) -> str:
    """The spelling under which the driver `name` is listed."""
    known = drivers(kind)
    matches = [listed for listed in known if listed.lower() == name.lower()]
    if not matches:
        raise unknown("driver", name, known)
    if len(matches) > 1:
        rivals = " and ".join(f"{listed!r} ({known[listed]})" for listed in sorted(matches))
        raise InputError(
            f"the drivers {rivals} differ only in letter case, so driver = {name!r} could be either. "
            "Uninstall one, or rename its entry point."
        )
    return matches[0]


def driver(kind: str, name: str) -> type[Instrument]:
    """The class for `driver = name`, in any letter case. No plug-in can take the name of one of ours."""
    # Ours are tried first, which also spares reading the entry points of every installed package.
    reference = DRIVERS[kind].get(name.lower())
    if reference is None:
        reference = drivers(kind)[_listed_name(kind, name)]
    return _load(reference, f"driver {name!r}")


def emulator(cls: type[Instrument]) -> Emulator:
    """The context manager that connects a driver to its emulator."""
    if cls.emulator is None:
        raise InputError(f"{cls.__name__} has no emulator. Use --dry-run instead.")
    if isinstance(cls.emulator, str):
        return _load(cls.emulator, f"the emulator of {cls.__name__}")
    return cls.emulator
