"""A modulator and a bucket that are views of the bench."""

from typing import Any

import numpy as np

from ...masks import InputError, Patterns, Scan
from ...masks.video.footage import Footage
from ..core.bucket import Bucket, BucketSettings
from ..core.modulator import Modulator
from ..core.modulator_settings import ModulatorSettings
from .bench import Bench
from .settings import SimModulatorSettings
from .video import play_footage


class SimBucketSettings(BucketSettings):
    @property
    def can_fly(self) -> bool:
        return True


class SimModulator(Modulator[ModulatorSettings]):
    """Lights the bench. Given another driver's `settings`, it keeps that driver's limits and timing.

    >>> SimModulator(Bench(np.ones((4, 4))), bits=1).bits.get()
    1
    """

    Settings = SimModulatorSettings

    def __init__(self, bench: Bench, **keywords: Any) -> None:
        super().__init__(clock=bench.clock, **keywords)
        self.bench = bench
        self._field = bench.field
        self._loaded: tuple[Patterns, Scan] | None = None
        self._is_in_video = False
        bench.align(self)

    @property
    def _blocks(self) -> bool:
        return self.bench.settings.real_time

    def check_scan(self, scan: Scan, fly: bool) -> None:
        super().check_scan(scan, fly)
        if not self.bench.takes(scan.field):
            raise InputError(
                f"the scan's field is {scan.field}, but the bench's object is {self.bench.field}."
            )
        self.bench.plate.mount(scan)

    @property
    def position_key(self) -> str | None:
        """The data key of the read-back (row, col) in cells, which a stage has, or a plate with encoders."""
        mounted = self.bench.plate.mounted
        if self.settings.plate or (mounted and mounted.carriage.has_encoders):
            return f"{self.name}_position"
        return None

    def read(self) -> Any:
        reading = super().read()
        if self.position_key:
            timestamp = reading[f"{self.name}_index"]["timestamp"]
            reading[self.position_key] = {"value": self._readbacks(), "timestamp": timestamp}
        return reading

    def _readbacks(self) -> np.ndarray:
        block = self.block
        if block is None:
            return np.full(2, np.nan)
        if self.bench.plate.mounted:
            places = self.bench.plate.mounted.carriage.readbacks(block.index)
        else:
            places = block.scan.patterns(block.index).corner.astype(float)
        padded = block.padded(places, np.nan)
        return padded if block.length else padded[0]

    def describe(self) -> Any:
        keys = super().describe()
        if self.position_key:
            index = keys[f"{self.name}_index"]
            shape = [*index["shape"], 2]
            keys[self.position_key] = index | {
                "dtype": "array",
                "dtype_numpy": "<f8",
                "shape": shape,
                "units": "cells",
            }
        return keys

    def _open(self) -> str:
        return "simulated modulator"

    def _show(self, patterns: Patterns) -> None:
        if self.block:
            self.wait(self.settings.change_time(self.block.scan, self.block.index))
        self.bench.show(patterns)

    def _dark(self) -> None:
        self._is_in_video = False
        self.bench.dark()

    def _upload(self, compiled: Patterns, scan: Scan) -> None:
        self._loaded = (compiled, scan)
        self._duration = len(compiled) * self.settings.period(scan)
        self.wait(self.settings.transfer_time(scan, len(compiled)))

    def _upload_video(self, footage: Footage) -> None:
        if not self._is_in_video:
            self.wait(footage.framing.start_time)
        self._is_in_video = True
        self._duration = footage.frames * footage.framing.frame_time
        self.wait(self.settings.transfer_time(footage.scan, len(footage.index)))

    def _play(self) -> None:
        if isinstance(self.block, Footage):
            play_footage(self.bench, self.block, self.settings)
            return
        assert self._loaded
        patterns, scan = self._loaded
        self.bench.play(patterns, self.settings.settle, scan.exposure)


class SimBucket(Bucket[BucketSettings]):
    """Reads the bench, or with `reference=True` its source. It has as many channels as the object.

    >>> SimBucket(Bench(np.ones((4, 4)), dark=0.25)).measure(0.001).tolist()
    [0.25]
    """

    Settings = SimBucketSettings

    def __init__(self, bench: Bench, reference: bool = False, **keywords: Any) -> None:
        keywords.setdefault("name", "reference" if reference else "bucket")
        super().__init__(clock=bench.clock, **keywords)
        self._is_reference = reference
        self.sensor = bench.reference if reference else bench.bucket
        self._bursts: list[np.ndarray] = []
        """The readings of each burst of triggers since `_arm`."""

    @property
    def _blocks(self) -> bool:
        return self.sensor.bench.settings.real_time

    @property
    def channel_count(self) -> int:
        return self.sensor.channels

    @property
    def full_scale(self) -> float | None:
        return self.sensor.saturation

    def _open(self) -> str:
        return "simulated bucket"

    def _measure(self, exposure: float) -> np.ndarray:
        reading = self.sensor.read(exposure)
        # The reference is read at the same time as the bucket, which alone moves the clock on.
        if not self._is_reference:
            self.wait(self.settings.read_time(exposure))
        return reading

    def _arm(self, count: int, scan: Scan) -> None:
        self._disarm()
        self.sensor.listeners.append(self._bursts.append)

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        readings = np.concatenate(self._bursts) if self._bursts else np.zeros(0)
        self._disarm()
        self.wait(self.settings.transfer_time(scan, count))
        return readings

    def _disarm(self) -> None:
        if self._bursts.append in self.sensor.listeners:
            self.sensor.listeners.remove(self._bursts.append)
        self._bursts.clear()
