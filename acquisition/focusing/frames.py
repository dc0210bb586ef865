"""From the documents of a repeating scan to its frames."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...analysis import Reconstruction
from ...analysis.methods.table import NothingMeasuredError
from ...analysis.readings import corrections
from ...masks.errors import held_notices
from ...masks.scans.start import START_KEY
from ..session.rig import Rig
from ..setup.alignment import LEAST_HEADROOM
from ..storage.layout import TRACKS
from .checks import Checks
from .passes import Pass
from .plate import PlatePass
from .region import Region
from .sharpness import sharpness


def _three_digits(value: float) -> str:
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


@dataclass(frozen=True, eq=False)
class Frame:
    """One image of a preview.

    `image` has shape (rows, cols), and a last axis if the detector has several channels. Each value is the
    mean, over one bin of `region`, of the image that `run` would give. `sharpness` is None where the image
    cannot show it. `headroom` is the detector's range over `peak`, its largest good reading, and is None if
    the range is not known. `overloads` counts the readings beyond it. `rate` is in frames a second.
    """

    image: np.ndarray
    region: Region
    sharpness: float | None
    peak: float
    headroom: float | None
    overloads: int
    rate: float
    warning: str | None

    @property
    def summed(self) -> np.ndarray:
        """The image, summed over any channels."""
        return np.atleast_3d(self.image).sum(axis=2)

    @property
    def is_near_overload(self) -> bool:
        """Whether the detector is overloaded, or so near it that `check` would warn."""
        return self.overloads > 0 or (self.headroom or np.inf) < LEAST_HEADROOM

    def figures(self) -> dict[str, str]:
        """The sharpness, headroom and frame rate, in words."""
        if self.overloads:
            headroom = "none: OVERLOADED"
        elif self.headroom is None:
            headroom = f"unknown (peak {self.peak:.4g})"
        else:
            headroom = f"{_three_digits(self.headroom)}x"
        sharp = "unknown" if self.sharpness is None else f"{self.sharpness:#.4g}"
        return {"sharpness": sharp, "headroom": headroom, "rate": f"{_three_digits(self.rate)} frames/s"}


def _sharpness(found: Reconstruction, region: Region) -> float | None:
    """That of the sum of the channels. With no estimate of the noise, there is taken to be none."""
    variance = 0.0
    if found.uncertainty is not None:
        variances = np.atleast_3d(found.uncertainty**2).sum(axis=2)
        if np.isfinite(variances).any():
            variance = float(np.nanmean(variances))
    return sharpness(np.atleast_3d(found.image).sum(axis=2), variance, region.at_edge)


class FrameMaker:
    """A Bluesky callback for runs that repeat a pass. It hands each frame to `deliver` once that is whole."""

    def __init__(self, rig: Rig, one: Pass | PlatePass, deliver: Callable[[Frame], None]) -> None:
        self._rig = rig
        self._pass = one
        self._deliver = deliver
        self._keys: Mapping[str, Any] = {}
        self._streams: set[str] = set()
        self._ended = 0.0
        """When the frame before ended, on the instruments' clock."""
        self._source_level = np.nan
        """What the reference detector read at the start. Readings are scaled to that source."""
        self._checks = Checks(rig, one.scan) if isinstance(one, Pass) else None
        """A plate's slow frames are checked as they are solved."""
        self._clear()

    def _clear(self) -> None:
        self._missing = self._pass.wanted.copy()
        self._values: dict[str, np.ndarray] = {}
        """The bucket's readings and whatever comes with them, each with shape (exposures, values)."""

    @property
    def progress(self) -> float:
        """The share of the frame in hand that has been read."""
        return 1 - np.count_nonzero(self._missing) / np.count_nonzero(self._pass.wanted)

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start":
            self._keys = document[START_KEY]
            self._ended = self._rig.modulator.clock.now()
        elif name == "descriptor" and document["name"] == "primary":
            self._streams.add(document["uid"])
        elif name == "event" and document["descriptor"] in self._streams:
            self._store(document["data"])
            if not self._missing.any():
                frame = self._frame()
                self._clear()
                self._deliver(frame)

    def _store(self, data: Mapping[str, Any]) -> None:
        index = np.reshape(data[self._keys["index"]], -1)
        taken = index >= 0
        places = index[taken] % len(self._missing)
        self._missing[places] = False
        for name in ("bucket", "reference", *TRACKS):
            if key := self._keys.get(name):
                values = np.asarray(data[key], float).reshape(len(index), -1)
                if name not in self._values:
                    self._values[name] = np.full((len(self._missing), values.shape[1]), np.nan)
                self._values[name][places] = values[taken]

    def _corrected(self, readings: np.ndarray) -> np.ndarray:
        """Less the dark level, and over the source's brightness, as a scan file's readings are."""
        scan = self._pass.scan
        calibration = self._rig.experiment.calibration
        readings = corrections.less_dark(scan, readings, np.array(calibration.dark if calibration else [0.0]))
        if "reference" in self._values:
            source = self._values["reference"].ravel()
            if np.isnan(self._source_level):
                self._source_level = corrections.starting_level(source) or np.nan
            readings = corrections.divided(readings, source / self._source_level)
        level = corrections.reference_exposures(scan, readings)
        if level is not None:
            # The user moves the object between frames, so each has its own first reference exposure.
            readings = corrections.divided(readings, level / (level[0] or np.nan))
        return readings

    def _solved(self, readings: np.ndarray) -> Reconstruction:
        index = self._pass.scan.schedule.signal_index()
        tracks = {name: self._values[name][index] for name in TRACKS if name in self._values}
        calibration = self._rig.experiment.calibration
        try:
            return self._pass.solve(readings[index], tracks, calibration and calibration.response)
        except NothingMeasuredError:
            shape = self._pass.region.shape
            if readings.shape[1] > 1:
                shape += readings.shape[1:]
            return Reconstruction(np.full(shape, np.nan), None, "exact", warning="No reading is usable.")

    def _frame(self) -> Frame:
        now = self._rig.modulator.clock.now()
        seconds = now - self._ended
        self._ended = now
        raw = self._values["bucket"]
        overloads = int(np.isinf(raw).any(axis=1).sum())
        peak = float(np.abs(raw[np.isfinite(raw)]).max(initial=0))
        headroom = None
        if self._rig.bucket.full_scale and peak:
            headroom = self._rig.bucket.full_scale / peak

        # Leaving overloads out would take a slow solve across the gaps, and hold up the alarm.
        limit = self._rig.bucket.full_scale or peak
        clipped = np.nan_to_num(raw, nan=np.nan, posinf=limit, neginf=-limit)
        with held_notices() as notices:
            readings = self._corrected(clipped)
            found = self._solved(readings)
        region = self._pass.region
        if overloads:
            warning = (
                f"OVERLOAD: {overloads:,} of {self._pass.wanted.sum():,} readings are beyond the detector's "
                "range, so the image is wrong. Dim the source, raise the range, or use a smaller region."
            )
            return Frame(found.image, region, None, peak, None, overloads, 1 / seconds, warning)

        sentences = [*(notice.getMessage() for notice in notices), found.warning]
        figure = _sharpness(found, region)
        if self._checks:
            self._checks.look_at(readings)
            sentences.append(self._checks.warning)
            if self._checks.is_out_of_step:
                figure = None
        warning = " ".join(filter(None, sentences)) or None
        return Frame(found.image, region, figure, peak, headroom, 0, 1 / seconds, warning)
