"""Checking the instruments, and holding a pattern to align them by."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from .planes import check_planes
from .probe import probing

READINGS = 16
"""Readings of each pattern: enough for a rough standard deviation, and quick on a slow meter."""

# The thresholds of the warnings are choices, and the messages quote some of them.
LEAST_HEADROOM = 1.2
"""The detector's range over its reading of the middle pattern. Other positions may be brighter."""
LEAST_SIGNAL_TO_NOISE = 5
"""Bright must differ from dark by this many standard deviations of dark to count as light."""
STEADY_SHARE = 0.05
"""The share of the step from dark to bright by which readings of one pattern may differ."""
STEADY_SIGMAS = 8
"""A spread within this many standard deviations of dark is taken for noise, however faint the light."""


def _range_warning(pattern: np.ndarray, bright: np.ndarray, headroom: float | None) -> str:
    if np.isinf(pattern).any():
        return "The scan's patterns overload the detector. Dim the source, or raise the range."
    if headroom and headroom < LEAST_HEADROOM:
        return "The detector is within a fifth of its range, so a brighter position may overload it."
    if np.isinf(bright).any():
        return "The fully lit field overloads the detector, but the scan's middle pattern does not."
    return ""


def _light_warning(bright: np.ndarray, swing: float, noise: float) -> str:
    # An invalid reading is NaN, which compares false, and so counts as no light.
    sees_light = abs(swing) > LEAST_SIGNAL_TO_NOISE * noise or np.isinf(bright).any()
    if not sees_light:
        return "Dark and bright read the same. Check the source, the shutter and the alignment."
    if swing < 0:
        return "Bright reads lower than dark, so the image will be negative. Check the polarity."
    if np.ptp(bright) > max(STEADY_SIGMAS * noise, STEADY_SHARE * swing):
        return "Readings of one pattern differ by over 5%. Calibrate the settling time and lag."
    return ""


def check_instruments(path: Path | str, *, dry_run: bool = False, emulate: bool = False) -> dict[str, Any]:
    """Connect to an experiment's instruments, flash dark and bright, and report what the bucket saw.

    Readings are in the bucket's units, summed over channels. `contrast` is bright over dark. `headroom` is
    the detector's range over its reading of the scan's middle pattern, where the range is known.
    Where patterns travel as video, `video_planes` counts the bit planes, of 24, that arrive unchanged.

        check_instruments("experiment.toml", emulate=True)["contrast"]
    """
    with probing(path, dry_run, emulate) as probe, np.errstate(invalid="ignore", divide="ignore"):
        rig = probe.rig
        rig.open()
        dark = probe.read(probe.named("off"), READINGS).sum(axis=1)
        bright = probe.read(probe.named("on"), READINGS).sum(axis=1)
        source = []
        if rig.reference:
            source = [rig.reference.measure(probe.scan.exposure)[0] for _ in range(READINGS)]
        pattern = probe.read(probe.exposure(probe.scan.basis.brightest), READINGS)

        swing = bright.mean() - dark.mean()
        noise = dark.std(ddof=1)
        headroom = None
        if rig.bucket.full_scale:
            headroom = float(rig.bucket.full_scale / np.abs(pattern).max())
        warnings = [_range_warning(pattern, bright, headroom), _light_warning(bright, swing, noise)]
        if probe.plate and not rig.modulator.shutter:
            warnings.append(
                "With no shutter, dark is the plate at the field's corner, which passes some light."
            )
        report = {
            **{instrument.name: instrument.identity for instrument in rig.instruments},
            "mode": rig.mode,
            "unit": rig.bucket.settings.unit or None,
            "dark": float(dark.mean()),
            "bright": float(bright.mean()),
            "contrast": float(abs(bright.mean() / dark.mean())),
            "noise": float(noise),
            "bright_noise": float(bright.std(ddof=1)),
            "signal_to_noise": float(abs(swing) / noise),
            "headroom": headroom,
        }
        if source:
            report["source"] = float(np.mean(source))
        if framing := rig.modulator.settings.framing(probe.scan):
            report["video_planes"], warning = check_planes(probe, framing)
            warnings.append(warning)
        report["warnings"] = [warning for warning in warnings if warning]
        return report


def hold_pattern(
    path: Path | str, pattern: str | int = "on", *, dry_run: bool = False, emulate: bool = False
) -> Generator[np.ndarray, None, None]:
    """Hold a pattern, and yield one bucket reading after another until the generator is closed.

    `pattern` is "on", "off", "outline", "checkerboard" or the index of an exposure. Closing leaves it dark.

        with contextlib.closing(hold_pattern("experiment.toml", "outline")) as readings:
            print(next(readings))
    """
    with probing(path, dry_run, emulate) as probe:
        patterns = probe.named(str(pattern))
        probe.rig.open()
        yield probe.read(patterns)[0]
        while True:
            yield probe.rig.bucket.measure(probe.scan.exposure)
