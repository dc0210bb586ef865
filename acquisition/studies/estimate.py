"""What a scan will cost and give, worked out without taking it."""

from pathlib import Path
from typing import Any

from ...masks import InputError
from ..experiments.experiment import Experiment, as_experiment
from ..session.rig import Rig, assemble
from .dose import Dose, dose
from .expected_error import expected_errors
from .routes import faster_route
from .timing import duration, exposure_share, scanning_time


def _lit_time(rig: Rig) -> float:
    """Seconds for which each pattern lights the object."""
    scan = rig.experiment.scan
    modulator = rig.modulator.settings
    if rig.fly:
        return modulator.period(scan)
    if modulator.plate and rig.modulator.shutter:
        bucket = rig.bucket.settings
        return (bucket.lag + 1) * bucket.read_time(scan.exposure)
    return scanning_time(rig) / len(scan)


def _dose(rig: Rig, warnings: list[str]) -> Dose:
    """The dose of the scan's patterns, and of the markers if they travel as video."""
    assert rig.bench
    scan = rig.experiment.scan
    lit = _lit_time(rig)
    light = dose(scan, rig.bench.response(scan.encoding.top), lit)
    framing = rig.modulator.settings.framing(scan)
    if not framing:
        return light
    markers = framing.marker_cells(scan) * lit
    if markers > light.total:
        warnings.append("The video's markers give most of the dose. Raise marker_step to lower it.")
    return Dose(light.total + markers, 1.0)


def estimate(experiment: Experiment | Path | str) -> dict[str, Any]:
    """Predict a scan with no instrument present.

    `duration` is in seconds and `file_size` in bytes. `exposure_share` is the part of the duration that is
    exposure, from 0 to 1. `faster` is a sentence that names the keys of a faster route, or None.

    `dose` is the light on the field, in seconds of one fully lit cell, and `peak_dose_rate` is the brightest
    cell's, as a share of the source. `rms_error` is for the `[bench]` object and flaws, in the object's
    units. With a flawed plate, `repair` says whether that is after repair by read-backs or measured tiles, as
    in `run`. If so, `rms_error_unrepaired` is given too.

        hours = estimate("experiment.toml")["duration"] / 3600
    """
    experiment = as_experiment(experiment)
    with assemble(experiment, dry_run=True) as rig:
        scan = experiment.scan
        flaws = experiment.bench
        warnings: list[str] = []
        light = _dose(rig, warnings)
        if rig.sweeps:
            warnings.append("The error leaves out the sweep's blur. A run with --dry-run includes it.")
        if not (flaws.read_noise or flaws.photon_rate):
            warnings.append(
                "The bench has no noise. Set read_noise or photon_rate in [bench] for a useful error."
            )
        try:
            errors = expected_errors(rig, warnings)
        except InputError as failure:
            errors = {"rms_error": float("nan")}
            warnings.append(f"No image would come of this scan: {failure}")
        return {
            "exposures": len(scan),
            "mode": rig.mode,
            "duration": duration(rig),
            "exposure_share": exposure_share(rig),
            "faster": faster_route(rig),
            "file_size": rig.file_size,
            "dose": light.total,
            "peak_dose_rate": light.peak_rate,
            **errors,
            "warnings": warnings,
        }
