"""The error to expect of a scan's image, from solving the bench's readings with noise of their size."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...analysis import reconstruct
from ...analysis.plates.plate import Plate
from ...analysis.plates.solve import reconstruct_plate
from ...devices.motion.stage_settings import DECIMALS
from ...masks.errors import held_notices
from ..experiments.experiment import stage_of
from ..experiments.measured import plate_of
from ..session.rig import Rig
from .dose import ideal_readings

ENOUGH_CELLS = 20_000
"""Noise is drawn until this many cells have been seen, which fixes the rms error to about 1%."""
MOST_DRAWS = 16
"""A small field gets no more draws than this. A choice, which keeps it quick."""
MOST_CHANNELS = 4
"""The error is that of this many channels, spread evenly, since each costs its own solves."""
MOST_PASSES = 8
"""A flawed plate's error is worked out from this many of the repeats at most, since each costs time."""
SETTLE_MARGIN = 1.1
"""A calibration finds the settling time to about a tenth, so a smaller shortfall draws no warning."""


class Detected(NamedTuple):
    """Readings with no noise, and the standard deviation of each."""

    mean: np.ndarray
    noise: np.ndarray


def _plate_light(rig: Rig, passes: int) -> tuple[np.ndarray, np.ndarray]:
    """The light (passes, *positions, exposure, channel) behind a flawed plate, and its read-backs."""
    bench = rig.bench
    assert bench and bench.plate.mounted
    scan = rig.experiment.scan
    index = np.concatenate([scan.schedule.signal_index(frame).ravel() for frame in range(passes)])
    shape = (passes, *scan.shape[1:], -1)
    light = bench.plate.light_behind(scan.patterns(index), index)
    return light.reshape(shape), bench.plate.mounted.carriage.readbacks(index).reshape(shape)


def _plate_warnings(rig: Rig, readbacks: np.ndarray) -> list[str]:
    """What a stage's settings would do to a scan of the flawed plate."""
    stage = stage_of(rig.experiment)
    if stage is None:
        return []
    scan = rig.experiment.scan
    warnings = []
    furthest = np.abs(readbacks - scan.commanded_positions()[..., np.newaxis, :]).max() * stage.pitch
    if furthest > stage.allowed_error:
        warnings.append(
            f"The stage will read up to {furthest:.3g} from its target, past its tolerance of "
            f"{stage.allowed_error:g}, which ends a scan. Raise tolerance in [modulator]."
        )
    assert rig.bench and rig.bench.plate.mounted
    plate = rig.bench.plate.mounted.plate
    assert plate.places is not None
    reach = np.abs(scan.commanded_positions() - (scan.field - plate.size) / 2).max(axis=(0, 1))
    clear = reach + (scan.field + plate.size) / 2 + rig.bench.settings.margin
    for one, other in itertools.combinations(plate.places, 2):
        if (np.abs(one - other).round(DECIMALS) < clear).all():
            rows, cols = clear * stage.pitch
            warnings.append(
                "A tile lights the object's margin while another is scanned, which adds to the error. "
                f"Space the tiles {cols:g} apart in x or {rows:g} in y."
            )
            break
    return warnings


def _detected(rig: Rig, light: np.ndarray, channels: np.ndarray, warnings: list[str]) -> Detected:
    """What the detector makes of `light` (passes, *positions, exposure, channel)."""
    bench = rig.bench
    assert bench
    scan = rig.experiment.scan
    flaws = bench.settings
    calibration = rig.experiment.calibration
    if flaws.drift and not (rig.reference or scan.reference_every):
        middle = scan.schedule.signal_index(0) + (scan.repeats - 1) / 2 * scan.schedule.per_frame
        light *= 1 + flaws.drift * middle[..., np.newaxis] / max(1, len(scan) - 1)
    photons_per_unit = (flaws.photon_rate or np.inf) * scan.exposure
    variance = flaws.read_noise**2 + np.maximum(light, 0) / photons_per_unit
    if (limit := bench.bucket.saturation) is not None:
        if flaws.adc_bits:
            # Rounding to a step adds a twelfth of its square.
            variance += (limit / 2**flaws.adc_bits) ** 2 / 12
        over = light + flaws.dark >= limit
        if over.any():
            warnings.append(f"{over.mean():.1%} of the readings will overload the detector.")
            light[over] = np.nan
    if not scan.dark_every:
        subtracted = np.array(calibration.dark)[channels] if calibration else 0
        light += flaws.dark - subtracted
    is_unsettled = flaws.settling_time > SETTLE_MARGIN * rig.modulator.settings.settle
    if is_unsettled or flaws.lag != rig.bucket.settings.lag:
        warnings.append(
            "The error leaves out the bench's lag or settling time, which the settings do not cover."
        )
    # Fewer passes stand for all the repeats, each with less noise.
    return Detected(light, np.sqrt(variance * len(light) / scan.repeats))


def _solved_error(
    rig: Rig, detected: Detected, truth: np.ndarray, plate: Plate | None, warnings: list[str]
) -> float:
    """The rms error of images from noisy readings. With no `plate`, they are solved as planned."""
    light, noise = detected
    scan = rig.experiment.scan.changed(repeats=len(light), series=None)
    calibration = rig.experiment.calibration
    response = calibration.response if calibration else None
    random = np.random.default_rng(rig.experiment.bench.seed)
    draws = min(MOST_DRAWS, math.ceil(ENOUGH_CELLS / truth.size))
    # A solve with measured tiles or positions is slow, so it gets one draw.
    if plate or not noise.any():
        draws = 1
    errors = []
    for _ in range(draws):
        noisy = light + noise * random.standard_normal(light.shape)
        # The solver's notices about made-up readings would only mislead.
        with held_notices():
            if plate:
                result = reconstruct_plate(scan, noisy, plate, response=response, check=False)
            else:
                result = reconstruct(scan, noisy, response=response, check=False)
        errors.append((result.image.reshape(truth.shape) - truth).ravel())
        if result.method != "exact" and not plate:
            warnings.append(
                f'The scan does not determine the image, so the error is that of "{result.method}".'
            )
            break
    return rms(np.concatenate(errors))


def expected_errors(rig: Rig, warnings: list[str]) -> dict[str, Any]:
    """Solve the bench's readings with noise of its size, as `run` would and with no repair."""
    bench = rig.bench
    assert bench
    scan = rig.experiment.scan
    channels = np.unique(np.linspace(0, bench.bucket.channels - 1, MOST_CHANNELS).round().astype(int))
    arrays = rig.experiment.plate_arrays()
    # Only behind a flawed plate does the light differ from one repeat to the next.
    passes = min(scan.repeats, MOST_PASSES) if bench.plate.mounted else 1
    shortened = scan.changed(repeats=passes, series=None)
    plate = plate_of(arrays, shortened)
    repairs = []
    if not plate.is_ideal(shortened):
        repairs.append("measured tiles")
    if bench.plate.mounted:
        light, readbacks = _plate_light(rig, passes)
        light = light[..., channels]
        warnings += _plate_warnings(rig, readbacks)
        if passes < scan.repeats and bench.settings.jitter:
            warnings.append(f"The error counts jitter as averaged over {passes} repeats only.")
        if not Plate(positions=readbacks).is_ideal(shortened):
            plate = plate_of(arrays, shortened, readbacks)
            repairs.append("read-backs")
    else:
        response = bench.response(scan.encoding.top)
        planes = [ideal_readings(scan, response, bench.scene.values[..., channel]) for channel in channels]
        light = np.stack(planes, axis=-1)[np.newaxis]
    detected = _detected(rig, light, channels, warnings)
    truth = np.atleast_3d(bench.image)[..., channels]
    before = _solved_error(rig, detected, truth, None, warnings)
    if repairs:
        return {
            "rms_error": _solved_error(rig, detected, truth, plate, warnings),
            "repair": f"the error is after repair by {' and '.join(repairs)}",
            "rms_error_unrepaired": before,
        }
    if bench.plate.mounted:
        return {"rms_error": before, "repair": "the error is before any repair"}
    return {"rms_error": before}


def rms(errors: np.ndarray) -> float:
    """Over the cells that have a value."""
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else float("nan")
