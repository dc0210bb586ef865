"""Bluesky plans. They yield messages and do no I/O."""

from .fly import fly_scan
from .foreign.frames import RegionSum
from .step import step_scan

__all__ = ["RegionSum", "fly_scan", "step_scan"]
