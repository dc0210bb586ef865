"""What a scan will cost and give, worked out without taking it."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analysis import reconstruct
from ...analysis.models.table import scan_model
from ...devices.motion.timer import Timer
from ...masks import InputError, Response, Scan
from ...masks.errors import held_notices
from ...plans.fly import block_length
from ..experiments.experiment import Experiment, load_experiment
from ..session.rig import Rig, assemble

ENOUGH_CELLS = 20_000
"""Noise is drawn until this many cells have been seen, which fixes the rms error to about 1%."""
MOST_DRAWS = 16
MOST_CHANNELS = 4
"""The error is that of this many channels, spread evenly, since each costs its own solves."""
TIMED_AT_ONCE = 2**18
"""Exposures are timed in pieces of this size, which bounds the memory that it takes."""
SETTLE_MARGIN = 1.1
"""A calibration finds the settling time to about a tenth, so a smaller shortfall draws no warning."""


class Dose(NamedTuple):
    """`total` is in seconds of one fully lit cell. `peak_rate` is the brightest cell's light, from 0 to 1."""

    total: float
    peak_rate: float


def _ideal(scan: Scan, response: Response, image: np.ndarray) -> np.ndarray:
    """One frame's readings of `image` (rows, cols), with shape (*positions, exposure)."""
    models = (scan_model(scan, response, weights) for weights in np.eye(scan.encoding.exposures))
    return np.stack([model.forward(image)[model.visited] for model in models], axis=-1)


def dose(scan: Scan, response: Response, seconds: float) -> Dose:
    """The light that falls on the field if each pattern is shown for `seconds`."""
    sums = _ideal(scan, response, np.ones(scan.field))
    monitors = scan.schedule.monitor_index()[0]
    kinds, first, counts = np.unique(scan.schedule.monitor_kinds, return_index=True, return_counts=True)
    brightest = scan.encoding.grey(np.array(scan.basis.alphabet[:2])).max() / scan.encoding.top
    total = sums.sum()
    if len(kinds):
        shown = response(scan.patterns(monitors[first]).frames() / scan.encoding.top)
        total += counts @ shown.sum(axis=(1, 2))
    return Dose(float(total * scan.shape[0] * seconds), float(response(np.array(brightest))))


def _scanning_time(rig: Rig) -> float:
    """Seconds spent on exposures, from each instrument's own account of its timing."""
    scan = rig.experiment.scan
    modulator = rig.modulator.settings
    shutter = rig.modulator.shutter
    buckets = [bucket.settings for bucket in (rig.bucket, rig.reference) if bucket]
    points = scan.shape[0] // scan.repeats
    blade = 0.0
    if shutter:
        # A plate cannot go dark, so its shutter opens and closes for every exposure.
        openings = len(scan) if modulator.plate else points
        blade = 2 * shutter.settings.delay * openings
    if not rig.fly:
        frame = np.arange(scan.schedule.per_frame)
        parts = np.array_split(frame, len(frame) // TIMED_AT_ONCE + 1)
        changing = sum(modulator.change_time(scan, part) for part in parts)
        reading = max((bucket.lag + 1) * bucket.read_time(scan.exposure) for bucket in buckets)
        return blade + scan.shape[0] * changing + len(scan) * (modulator.settle + reading)
    length, flush = block_length(scan, modulator, buckets)

    def block(count: int) -> float:
        moving = sum(settings.transfer_time(scan, count + flush) for settings in (modulator, *buckets))
        return moving + (count + flush) * modulator.period(scan)

    whole, rest = divmod(len(scan) // points, length)
    return blade + points * (whole * block(length) + (block(rest) if rest else 0))


def _waiting_time(rig: Rig, scanning: float) -> float:
    """Seconds spent between the points of a series."""
    if rig.positioner is None:
        return 0.0
    points = np.array(rig.positioner.settings.points)
    if isinstance(rig.positioner, Timer):
        return float((points - np.arange(len(points)) * scanning / len(points)).max())
    return len(points) * rig.positioner.settings.settle


def _expected_error(rig: Rig, warnings: list[str]) -> float:
    """Solve ideal readings with noise of the bench's size. Repeats are one frame with less noise."""
    bench = rig.bench
    assert bench
    scan = rig.experiment.scan
    flaws = bench.settings
    calibration = rig.experiment.calibration
    single = scan.changed(repeats=1, series=None)
    channels = np.unique(np.linspace(0, bench.bucket.channels - 1, MOST_CHANNELS).round().astype(int))
    response = bench.response(scan.encoding.top)
    light = np.stack(
        [_ideal(scan, response, bench.scene.values[..., channel]) for channel in channels], axis=-1
    )
    if flaws.drift and not (rig.reference or scan.reference_every):
        middle = scan.schedule.signal_index(0) + (scan.repeats - 1) / 2 * scan.schedule.per_frame
        light *= 1 + flaws.drift * middle[..., np.newaxis] / max(1, len(scan) - 1)
    variance = flaws.read_noise**2 + np.maximum(light, 0) / ((flaws.photon_rate or np.inf) * scan.exposure)
    if (limit := bench.bucket.saturation) is not None:
        variance += (limit / 2**flaws.adc_bits) ** 2 / 12 if flaws.adc_bits else 0
        if (over := light + flaws.dark >= limit).any():
            warnings.append(f"{over.mean():.1%} of the readings will overload the detector.")
            light[over] = np.nan
    if not scan.dark_every:
        light += flaws.dark - (np.array(calibration.dark)[channels] if calibration else 0)
    if (
        flaws.lag != rig.bucket.settings.lag
        or flaws.settling_time > SETTLE_MARGIN * rig.modulator.settings.settle
    ):
        warnings.append(
            "The error leaves out the bench's lag or settling time, which the settings do not cover."
        )
    truth = np.atleast_3d(bench.image)[..., channels]
    random = np.random.default_rng(flaws.seed)
    draws = min(MOST_DRAWS, math.ceil(ENOUGH_CELLS / truth.size)) if variance.any() else 1
    errors = []
    for _ in range(draws):
        noisy = light + np.sqrt(variance / scan.repeats) * random.standard_normal(light.shape)
        # The solver's notices about made-up readings would only mislead.
        with held_notices():
            result = reconstruct(
                single, noisy[np.newaxis], response=calibration.response if calibration else None, check=False
            )
        errors.append((result.image.reshape(truth.shape) - truth).ravel())
        if result.method != "exact":
            warnings.append(
                f'The scan does not determine the image, so the error is that of "{result.method}".'
            )
            break
    return rms(np.concatenate(errors))


def rms(errors: np.ndarray) -> float:
    """Over the cells that have a value."""
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else float("nan")


def estimate(experiment: Experiment | Path | str) -> dict[str, Any]:
    """Predict a scan with no instrument present.

    `duration` is in seconds and `file_size` in bytes. `dose` is the light on the field, in seconds of one
    fully lit cell, and `peak_dose_rate` is the brightest cell's, as a share of the source. `rms_error` is for
    the `[bench]` object and flaws, in the object's units.

        hours = estimate("experiment.toml")["duration"] / 3600
    """
    experiment = experiment if isinstance(experiment, Experiment) else load_experiment(experiment)
    with assemble(experiment, dry_run=True) as rig:
        scan = experiment.scan
        flaws = experiment.bench
        modulator = rig.modulator.settings
        warnings: list[str] = []
        assert rig.bench
        seconds = _scanning_time(rig)
        if rig.fly:
            lit = modulator.period(scan)
        elif modulator.plate and rig.modulator.shutter:
            lit = (rig.bucket.settings.lag + 1) * rig.bucket.settings.read_time(scan.exposure)
        else:
            lit = seconds / len(scan)
        light = dose(scan, rig.bench.response(scan.encoding.top), lit)
        if not (flaws.read_noise or flaws.photon_rate):
            warnings.append(
                "The bench has no noise. Set read_noise or photon_rate in [bench] for a useful error."
            )
        try:
            error = _expected_error(rig, warnings)
        except InputError as failure:
            error = float("nan")
            warnings.append(f"No image would come of this scan: {failure}")
        return {
            "exposures": len(scan),
            "mode": "fly" if rig.fly else "step",
            "duration": float(seconds + _waiting_time(rig, seconds)),
            "file_size": rig.file_size,
            "dose": light.total,
            "peak_dose_rate": light.peak_rate,
            "rms_error": error,
            "warnings": warnings,
        }
