"""Checking the instruments, and holding a pattern to align them by."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from ...devices.core.serial_link import ports_present
from ...masks import InstrumentError
from .probe import probing

READINGS = 16


def check_instruments(path: Path | str, *, dry_run: bool = False, emulate: bool = False) -> dict[str, Any]:
    """Connect to an experiment's instruments, flash dark and bright, and report what the bucket saw.

    Readings are in the bucket's units, summed over channels. `contrast` is bright over dark. `headroom` is
    the detector's range over its reading of the scan's middle pattern, where the range is known.

        check_instruments("experiment.toml", emulate=True)["contrast"]
    """
    with probing(path, dry_run, emulate) as probe, np.errstate(invalid="ignore", divide="ignore"):
        rig, scan = probe.rig, probe.scan
        try:
            rig.open()
        except InstrumentError as error:
            if (ports := ports_present()) not in str(error):
                error.add_note(ports)
            raise
        dark, bright = (probe.read(probe.named(name), READINGS).sum(axis=1) for name in ("off", "on"))
        source = [rig.reference.measure(scan.exposure)[0] for _ in range(READINGS)] if rig.reference else []
        pattern = probe.read(probe.exposure(scan.basis.brightest), READINGS)
        swing, noise = bright.mean() - dark.mean(), dark.std(ddof=1)
        headroom = rig.bucket.full_scale / np.abs(pattern).max() if rig.bucket.full_scale else None
        warnings = []
        if np.isinf(pattern).any():
            warnings.append("The scan's patterns overload the detector. Dim the source, or raise the range.")
        elif headroom and headroom < 1.2:
            warnings.append(
                "The detector is within a fifth of its range, so a brighter position may overload it."
            )
        elif np.isinf(bright).any():
            warnings.append(
                "The fully lit field overloads the detector, but the scan's middle pattern does not."
            )
        if not abs(swing) > 5 * noise and not np.isinf(bright).any():
            warnings.append("Dark and bright read the same. Check the source, the shutter and the alignment.")
        elif swing < 0:
            warnings.append(
                "Bright reads lower than dark, so the image will be negative. Check the polarity."
            )
        elif np.ptp(bright) > max(8 * noise, 0.05 * swing):
            warnings.append("Readings of one pattern differ by over 5%. Calibrate the settling time and lag.")
        if probe.plate and not rig.modulator.shutter:
            warnings.append(
                "With no shutter, dark is the plate at the field's corner, which passes some light."
            )
        return {
            **{instrument.name: instrument.identity for instrument in rig.instruments},
            "mode": "fly" if rig.fly else "step",
            "unit": rig.bucket.settings.unit or None,
            "dark": float(dark.mean()),
            "bright": float(bright.mean()),
            "contrast": float(abs(bright.mean() / dark.mean())),
            "noise": float(noise),
            "bright_noise": float(bright.std(ddof=1)),
            "signal_to_noise": float(abs(swing) / noise),
            "headroom": None if headroom is None else float(headroom),
            **({"source": float(np.mean(source))} if source else {}),
            "warnings": warnings,
        }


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
