"""Whether each instrument of an experiment is real, simulated or emulated, and what that makes the rig."""

from collections.abc import Mapping
from typing import Literal

Way = Literal["real", "simulated", "emulated"]


def ways_of(drivers: Mapping[str, str], dry_run: bool, emulate: bool) -> dict[str, Way]:
    """For each table, given the name of its driver."""
    names = {table: name.strip().lower() for table, name in drivers.items()}
    ways: dict[str, Way] = {}
    for table, name in names.items():
        if dry_run or name == "sim":
            ways[table] = "simulated"
        elif emulate:
            ways[table] = "emulated"
        else:
            ways[table] = "real"
    # A timer is no instrument, and must not by itself make a simulated scan wait in real time.
    if names.get("series") == "time" and "detector" in ways:
        ways["series"] = ways["detector"]
    return ways


def rig_name(ways: Mapping[str, Way], dry_run: bool) -> str:
    """One of "dry run", "real", "simulated", "emulated", or "mixed" for real instruments among others."""
    kinds = set(ways.values())
    if dry_run:
        return "dry run"
    if "real" in kinds:
        return "real" if len(kinds) == 1 else "mixed"
    return "emulated" if "emulated" in kinds else "simulated"
