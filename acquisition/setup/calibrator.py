"""Measuring a modulator and a detector with nothing but the bucket."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...devices.dmd.alp4.settings import Alp4Settings
from ...masks import Block, InputError, InstrumentError, Patterns, Scan
from ...masks.errors import log
from ...masks.io.arrays import read_text
from ..experiments.calibration import (
    FORMAT_VERSION,
    IN_A_REHEARSAL,
    MAX_LAG,
    ON_REAL_INSTRUMENTS,
    Calibration,
)
from ..experiments.toml import MAX_BYTES
from ..images.export import check_output
from ..session.rig import Rig
from ..storage.drafts import drafted
from .probe import Probe, probing

LONG_WAIT = 2.0
"""Seconds after which any modulator is taken to have settled. A choice."""
READINGS = 16
"""Readings of dark and of bright: enough for a rough standard deviation."""
PASSES = 4
"""Times that each step or sweep is repeated. It is even, so that as many sweeps go down as up."""

# The step from dark to bright, in standard deviations of one reading. Both are choices.
LEAST_SIGNAL_TO_NOISE = 10
"""Below this, calibration is refused."""
GOOD_SIGNAL_TO_NOISE = 100
"""Below this, it is called rough."""

SHRINK = 1.5
SHRINK_STEPS = 24
"""An overloading area shrinks by `SHRINK` at each step. These steps take a reach of 10,000 cells to one."""
TRIGGERED_SHARE = 0.1
"""A block's last reading counts as lit if it has this share of the stepped signal. A choice."""

SETTLED = 1e-4
"""The share of a full step that may be left in a reading, unless noise hides more."""
SETTLED_SIGMAS = 3
"""What is left is put down to noise if it is within this many standard errors."""
FIRST_WAIT = 1e-5
"""Seconds at which the search for the settling time starts to double."""
HALVINGS = 6
"""Bisections of a factor of two, which leave 1/64 of the wait in doubt."""
HOLD_FACTOR = 3
LEAST_HOLD = 0.05
"""The final level is read after `HOLD_FACTOR` times the wait on trial, and at least these seconds."""

SETTLE_MARGIN = 1.5
"""The sweep waits this many settling times, so that the level before leaves no trace in the curve."""
SWEEP_LEVELS = 256
"""Grey levels on each of two scales, even and logarithmic. An 8-bit modulator has all of its measured."""


def _first_lit(readings: np.ndarray, dark: float, bright: float) -> int:
    """The index of the first reading that is nearer to bright than to dark."""
    lit = np.abs(readings - bright) < np.abs(readings - dark)
    if not lit.any():
        raise InstrumentError(f"the light did not show within {MAX_LAG} readings. Check the trigger cable.")
    return int(lit.argmax())


def _lit_area(probe: Probe) -> np.ndarray:
    """The whole field, or as much of its middle as does not overload the detector."""
    rows, cols = probe.scan.field
    row, col = np.indices((rows, cols))
    distance = np.maximum(np.abs(row - (rows - 1) / 2), np.abs(col - (cols - 1) / 2))
    for reach in distance.max() / SHRINK ** np.arange(SHRINK_STEPS):
        lit = distance <= max(reach, distance.min())
        readings = probe.read(probe.whole(lit, probe.top), 2, LONG_WAIT)
        if np.isfinite(readings).all():
            return lit
    raise InstrumentError("even the middle cells overload the detector. Dim the source, or raise the range.")


def _step_lag(probe: Probe, on: Patterns, dark: float, bright: float) -> int:
    """Go from dark to bright, and count the readings that are still dark. The probe keeps the lag found."""
    probe.lag = 0
    readings = probe.read(on, MAX_LAG + 1, LONG_WAIT).sum(axis=1)
    probe.lag = _first_lit(readings, dark, bright)
    return probe.lag


def _fly_lag(probe: Probe, lit: np.ndarray, settle: float, dark: float, bright: float) -> int:
    """Play a step from dark to bright as one block, and see at which trigger it arrives."""
    modulator = probe.rig.modulator
    bucket = probe.rig.bucket
    scan = probe.scan
    if isinstance(modulator.settings, Alp4Settings):
        # The step is no shift of one mask. Whole pictures send the same triggers.
        modulator.settings = modulator.settings.model_copy(update={"scroll": False})
    step = Scan(scan.field, lit.astype(int), edges="wrap", levels=scan.levels, exposure=scan.exposure)
    half = min(MAX_LAG + 1, modulator.settings.max_block(step) // 2, bucket.settings.max_block(step) // 2)
    # Index -1 is dark, and exposure 0 shows the lit area.
    block = Block(step, np.repeat([-1, 0], half), 2 * half)
    settle = max(settle, modulator.settings.settle)
    modulator.settings = modulator.settings.model_copy(update={"settle": settle})
    bucket.settings = bucket.settings.model_copy(update={"lag": 0})
    for device in (modulator, bucket):
        device.check_scan(step, True)
    readings = probe.play(block).sum(axis=1)
    after_step = readings[half:]
    # A triggered reading may be on another scale than a stepped one.
    if abs(after_step[-1] - dark) > TRIGGERED_SHARE * abs(bright - dark):
        bright = after_step[-1]
    return _first_lit(after_step, dark, bright)


def _least(settled: Callable[[float], bool]) -> float:
    """The shortest wait that is enough, to within 2%: doubled until it is enough, and then bisected."""
    if settled(0.0):
        return 0.0
    too_short = 0.0
    enough = FIRST_WAIT
    while not settled(enough):
        too_short = enough
        enough *= 2
        if enough > 2 * LONG_WAIT:
            raise InstrumentError(
                f"the light does not settle within {LONG_WAIT:g} s, or the source is unsteady."
            )
    for _ in range(HALVINGS):
        middle = (too_short + enough) / 2
        if settled(middle):
            enough = middle
        else:
            too_short = middle
    return enough


def _settling(probe: Probe, off: Patterns, on: Patterns, swing: float, noise: float) -> float:
    """The shortest wait after which a reading equals a much later one, for a step up and a step down."""
    # The standard error of the mean of PASSES differences of two readings.
    standard_error = noise * (2 / PASSES) ** 0.5
    allowed = max(SETTLED * swing, SETTLED_SIGMAS * standard_error)

    def settled(wait: float) -> bool:
        hold = max(HOLD_FACTOR * wait, LEAST_HOLD)
        left = []
        for pattern in [on, off] * PASSES:
            early = probe.read(pattern, 1, wait).sum()
            late = probe.read(pattern, 1, hold).sum()
            left.append(early - late)
        rising, falling = np.abs(np.reshape(left, (PASSES, 2)).mean(axis=0))
        return max(rising, falling) <= allowed

    probe.read(off, 1, LONG_WAIT)
    return _least(settled)


def _response(probe: Probe, lit: np.ndarray, settle: float) -> dict[str, tuple[float, ...]]:
    """The light at each grey level, as (reading - dark) / (bright - dark).

    The sweeps go up and down in turn, so that a steady drift cancels. A deep modulator is sampled finely
    near black.
    """
    even = np.linspace(0, probe.top, SWEEP_LEVELS)
    near_black = np.geomspace(1, probe.top, SWEEP_LEVELS)
    levels = np.unique(np.rint([even, near_black]).astype(int))
    light = np.zeros(len(levels))
    places = list(range(len(levels)))
    for _ in range(PASSES):
        for place in places:
            light[place] += probe.read(probe.whole(lit, levels[place]), 1, settle).sum()
        places.reverse()
    if not np.isfinite(light).all():
        raise InstrumentError("the detector overloaded during the sweep. Dim the source, or raise the range.")
    light = (light - light[0]) / (light[-1] - light[0])
    return {"pattern": tuple((levels / probe.top).tolist()), "light": tuple(light.tolist())}


def _provenance(rig: Rig) -> str:
    """When and how the calibration was made. One stand-in for modulator or detector makes it a rehearsal."""
    drivers = [rig.experiment.instruments[table].name for table in ("modulator", "detector")]
    how = ON_REAL_INSTRUMENTS
    if rig.setup["dry_run"] or rig.setup["emulate"] or "sim" in drivers:
        how = IN_A_REHEARSAL
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, {how}, {rig.modulator.identity}, {rig.bucket.identity}"


def _measure(probe: Probe) -> Calibration:
    rig = probe.rig
    # Until the lag is known, discard as many readings as it could be.
    probe.lag = MAX_LAG
    if probe.plate:
        lit = np.ones(probe.scan.field, bool)
        on = probe.named("on")
    else:
        lit = _lit_area(probe)
        on = probe.whole(lit, probe.top)
    off = probe.named("off")

    bright = probe.read(on, READINGS, LONG_WAIT).sum(axis=1)
    dark_channels = probe.read(off, READINGS, LONG_WAIT)
    dark = dark_channels.sum(axis=1)
    swing = abs(bright.mean() - dark.mean())
    noise = max(bright.std(ddof=1), dark.std(ddof=1))
    # Written with "not", so that a reading of NaN is refused too.
    if not swing > LEAST_SIGNAL_TO_NOISE * noise:
        raise InstrumentError(
            f"dark reads {dark.mean():.4g} and bright {bright.mean():.4g}, with noise of {noise:.2g}. "
            "That is too little light to calibrate with. Check the alignment, or lengthen the exposure."
        )
    if swing < GOOD_SIGNAL_TO_NOISE * noise:
        log.warning("Noise is %.1f%% of the light, so the calibration is rough.", 100 * noise / swing)

    found: dict[str, Any] = {"lag": _step_lag(probe, on, dark.mean(), bright.mean())}
    # A plate shows only its own tiles, so it has no grey levels to step or sweep through.
    if not probe.plate:
        settle = _settling(probe, off, on, swing, noise)
        found["settle"] = settle
        found |= _response(probe, lit, SETTLE_MARGIN * settle)
        if rig.fly:
            found["fly_lag"] = _fly_lag(probe, lit, settle, dark.mean(), bright.mean())
    return Calibration(
        format_version=FORMAT_VERSION,
        measured=_provenance(rig),
        levels=probe.top + 1,
        exposure=probe.scan.exposure,
        dark=tuple(dark_channels.mean(axis=0).tolist()),
        noise=float(dark.std(ddof=1)),
        **found,
    )


def calibrate(
    path: Path | str, out: Path | str, *, dry_run: bool = False, emulate: bool = False
) -> Calibration:
    """Measure the dark level, response curve, settling time and lag, and write them to the TOML file `out`.

    The object can stay in place. `out` may be an older calibration, which is replaced, but no other file.

        calibrate("experiment.toml", "calibration.toml").settle
    """
    out = Path(out)
    check_output(out, (".toml",))
    if out.exists() and "format_version" not in read_text(out, MAX_BYTES):
        raise InputError(f"{out} exists and is not a calibration file. Choose another name.")
    with probing(path, dry_run, emulate, calibrated=False) as probe:
        if probe.plate and not probe.rig.modulator.shutter:
            raise InputError("a plate cannot go dark by itself, so calibrating it needs a [shutter].")
        probe.rig.open()
        calibration = _measure(probe)
    with drafted(out) as draft:
        draft.write_text(calibration.to_text(), encoding="utf-8")
    return calibration
