"""Measuring a modulator and a detector with nothing but the bucket."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ...masks import Block, InputError, InstrumentError, Patterns, Scan
from ...masks.errors import log
from ...masks.io.arrays import read_text
from ..experiments.calibration import FORMAT_VERSION, Calibration
from ..experiments.toml import MAX_BYTES
from ..images.export import check_output
from ..storage.raw import drafted
from .probe import Probe, probing

MAX_LAG = 64
LONG_WAIT = 2.0
SETTLED = 1e-4
"""The share of a full step that may be left in a reading, unless noise hides more."""
READINGS, PASSES = 16, 4


def _first_lit(readings: np.ndarray, dark: float, bright: float) -> int:
    lit = np.abs(readings - bright) < np.abs(readings - dark)
    if not lit.any():
        raise InstrumentError(f"the light did not show within {MAX_LAG} readings. Check the trigger cable.")
    return int(lit.argmax())


def _lit_area(probe: Probe) -> np.ndarray:
    """The whole field, or as much of its middle as does not overload the detector."""
    distance = np.abs(np.indices(probe.scan.field).T - (np.array(probe.scan.field) - 1) / 2).T.max(axis=0)
    for reach in distance.max() / 1.5 ** np.arange(24):
        lit = distance <= max(reach, distance.min())
        if np.isfinite(probe.read(probe.whole(lit, probe.top), 2, LONG_WAIT)).all():
            return lit
    raise InstrumentError("even the middle cells overload the detector. Dim the source, or raise the range.")


def _fly_lag(probe: Probe, lit: np.ndarray, settle: float, dark: float, bright: float) -> int:
    """Play a step from dark to bright as one block, and see at which trigger it arrives."""
    modulator, bucket, scan = probe.rig.modulator, probe.rig.bucket, probe.scan
    step = Scan(scan.field, lit.astype(int), edges="wrap", levels=scan.levels, exposure=scan.exposure)
    room = min(2 * MAX_LAG + 2, modulator.settings.max_block(step), bucket.settings.max_block(step))
    block = Block(step, np.repeat([-1, 0], room // 2), room // 2 * 2)
    modulator.settings = modulator.settings.model_copy(
        update={"settle": max(settle, modulator.settings.settle)}
    )
    bucket.settings = bucket.settings.model_copy(update={"lag": 0})
    for device in (modulator, bucket):
        device.check_scan(step, True)
        device.prepare(block).wait()
    for action in (bucket.kickoff, modulator.kickoff, modulator.complete, bucket.complete):
        action().wait()
    readings = np.reshape(bucket.read()[bucket.name]["value"], (len(block.index), -1)).sum(axis=1)
    late = readings[room // 2 :]
    # A triggered reading may be on another scale than a stepped one.
    return _first_lit(late, dark, late[-1] if abs(late[-1] - dark) > abs(bright - dark) / 10 else bright)


def _least(settled: Callable[[float], bool]) -> float:
    """The shortest wait that is enough, to within 2%."""
    low, high = 0.0, 1e-5
    if settled(low):
        return low
    while not settled(high):
        low, high = high, 2 * high
        if high > 2 * LONG_WAIT:
            raise InstrumentError(
                f"the light does not settle within {LONG_WAIT:g} s, or the source is unsteady."
            )
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (low, middle) if settled(middle) else (middle, high)
    return high


def _settling(probe: Probe, off: Patterns, on: Patterns, swing: float, noise: float) -> float:
    def settled(wait: float) -> bool:
        hold, left = max(3 * wait, 0.05), []
        for pattern in [on, off] * PASSES:
            early = probe.read(pattern, 1, wait).sum()
            left.append(early - probe.read(pattern, 1, hold).sum())
        rising, falling = np.abs(np.reshape(left, (PASSES, 2)).mean(axis=0))
        return max(rising, falling) <= max(SETTLED * swing, 3 * noise * (2 / PASSES) ** 0.5)

    probe.read(off, 1, LONG_WAIT)
    return _least(settled)


def _response(probe: Probe, lit: np.ndarray, settle: float) -> dict[str, tuple[float, ...]]:
    """Up and down in turn, so that a steady drift cancels. A deep modulator is sampled finely near black."""
    levels = np.unique(np.rint([np.linspace(0, probe.top, 256), np.geomspace(1, probe.top, 256)]).astype(int))
    light = np.zeros(len(levels))
    for sweep in range(PASSES):
        for place in range(len(levels))[:: -1 if sweep % 2 else 1]:
            light[place] += probe.read(probe.whole(lit, levels[place]), 1, settle).sum()
    if not np.isfinite(light).all():
        raise InstrumentError("the detector overloaded during the sweep. Dim the source, or raise the range.")
    light = (light - light[0]) / (light[-1] - light[0])
    return {"pattern": tuple((levels / probe.top).tolist()), "light": tuple(light.tolist())}


def _measure(probe: Probe) -> Calibration:
    rig = probe.rig
    probe.lag = MAX_LAG
    lit = np.ones(probe.scan.field, bool) if probe.plate else _lit_area(probe)
    off, on = probe.named("off"), probe.named("on") if probe.plate else probe.whole(lit, probe.top)
    bright, channels = probe.read(on, READINGS, LONG_WAIT).sum(axis=1), probe.read(off, READINGS, LONG_WAIT)
    dark = channels.sum(axis=1)
    swing, noise = abs(bright.mean() - dark.mean()), max(bright.std(ddof=1), dark.std(ddof=1))
    if not swing > 10 * noise:
        raise InstrumentError(
            f"dark reads {dark.mean():.4g} and bright {bright.mean():.4g}, with noise of {noise:.2g}. "
            "That is too little light to calibrate with. Check the alignment, or lengthen the exposure."
        )
    if swing < 100 * noise:
        log.warning("Noise is %.1f%% of the light, so the calibration is rough.", 100 * noise / swing)
    probe.lag = 0
    probe.lag = _first_lit(probe.read(on, MAX_LAG + 1, LONG_WAIT).sum(axis=1), dark.mean(), bright.mean())
    found = {}
    if not probe.plate:
        settle = _settling(probe, off, on, swing, noise)
        found = {"settle": settle, **_response(probe, lit, 1.5 * settle)}
        if rig.fly:
            found["fly_lag"] = _fly_lag(probe, lit, settle, dark.mean(), bright.mean())
    return Calibration(
        format_version=FORMAT_VERSION,
        measured=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, {rig.modulator.identity}, {rig.bucket.identity}",
        levels=probe.top + 1,
        exposure=probe.scan.exposure,
        dark=tuple(channels.mean(axis=0).tolist()),
        noise=float(dark.std(ddof=1)),
        lag=probe.lag,
        **found,
    )


def calibrate(
    path: Path | str, out: Path | str, *, dry_run: bool = False, emulate: bool = False
) -> Calibration:
    """Measure the dark level, response curve, settling time and lag, and write them to the TOML file `out`.

    The object can stay in place. `out` may be an older calibration, which is replaced, but no other file.

        calibrate("experiment.toml", "calibration.toml").settle
    """
    check_output(out := Path(out), (".toml",))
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
