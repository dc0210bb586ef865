"""From the exposures and repeats at each position to one signal, and what they show of its noise."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan
from ..linear.arrays import real_array
from .noise import Scatter


class Readings(Protocol):
    """Anything that gives one frame at a time: an array, a memory map or an HDF5 dataset."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, frame: int, /) -> Any: ...


class Combined(NamedTuple):
    """One channel at one point of the series. Each array has one value for each position.

    `taken` is the number of repeats in the signal, and `repeats` their scatter. Shot noise has a variance
    proportional to `brightness`. `exposures` has a last axis too, with the mean of each exposure's readings.
    With repeats, `sum_squares` is the like of `repeats.squares` for the sums that `check_weights` gives, and
    `deviation` is the last repeat's from the mean, scaled to have the noise of the mean.
    """

    signal: np.ndarray
    taken: np.ndarray
    brightness: np.ndarray
    repeats: Scatter | None
    exposures: np.ndarray
    sum_squares: np.ndarray | None = None
    deviation: np.ndarray | None = None


def check_readings(scan: Scan, readings: Readings) -> None:
    """Refuse readings that are not (frame, *positions, exposure, channel) for this scan."""
    shape = getattr(readings, "shape", None)
    if shape and tuple(shape[:-1]) == scan.shape and shape[-1]:
        return
    found = f"type {type(readings).__name__}" if shape is None else f"shape {tuple(shape)}"
    raise InputError(
        f"the readings have {found}, but this scan needs an array of shape "
        f"({', '.join(map(str, scan.shape))}, channels): (frame, *positions, exposure, channel)."
    )


def signal_shape(scan: Scan) -> tuple[int, ...]:
    """The shape of one image's signal. A set of masks has one more position axis, last, for the mask."""
    masks = scan.shape[-1] // scan.encoding.exposures
    return (*scan.basis.positions, masks) if masks > 1 else scan.basis.positions


def exposure_index(scan: Scan, frame: int = 0) -> np.ndarray:
    """The exposure in which each reading of a frame is taken, with shape (*signal_shape, exposure)."""
    return scan.schedule.signal_index(frame).reshape(*signal_shape(scan), -1)


def check_weights(scan: Scan) -> np.ndarray:
    """Weights for two or more exposures, whose noise equals the signal's and is independent of it."""
    weights = scan.encoding.weights
    if scan.encoding.signs == 2:
        other = np.abs(weights)
    else:
        # Equal weights, less their projection on the signal's.
        other = 1 - weights * weights.sum() / (weights @ weights)
    return other * np.linalg.norm(weights) / np.linalg.norm(other)


def weighted(exposures: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum over the last axis, with these weights."""
    # The two overloads of a pair have no difference.
    with np.errstate(invalid="ignore"):
        if exposures.flags.c_contiguous:
            # One product is six times as fast, but would copy readings whose channels are interleaved.
            return (exposures.reshape(-1, len(weights)) @ weights).reshape(exposures.shape[:-1])
        return np.einsum("e,...e->...", weights, exposures)


class _Mean:
    """A running mean of the finite values at each place, with their squared deviations (Welford)."""

    def __init__(self, first: np.ndarray) -> None:
        self.count = np.isfinite(first)
        self.mean = np.where(self.count, first, 0)
        self.squares = np.zeros(())

    def add(self, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        self.count = np.add(self.count, finite, dtype=np.int32)
        step = np.where(finite, values - self.mean, 0)
        share = 1 / np.maximum(self.count, 1)
        self.mean += step * share
        self.squares = self.squares + step**2 * (1 - share)

    @property
    def value(self) -> np.ndarray:
        """The mean, and NaN where there is none."""
        if self.count.all():
            return self.mean
        return np.where(self.count, self.mean, np.nan)


def combine(scan: Scan, readings: Readings, point: int) -> Iterator[Combined]:
    """Each channel at one point of the series, averaged over its repeats.

    Exposures are combined within a frame where possible, since the pedestal cancels only between readings
    taken under the same light. A position that no frame holds whole is pieced together from several.
    """
    weights = scan.encoding.weights

    def frame(repeat: int) -> np.ndarray:
        """With shape (*positions, channel, exposure)."""
        values = real_array(readings[point * scan.repeats + repeat], "readings")
        return values.reshape(*signal_shape(scan), len(weights), -1).swapaxes(-1, -2)

    exposures = frame(0)
    signals = _Mean(weighted(exposures, weights))
    sums = None
    last = signals.mean
    if scan.repeats > 1:
        means = _Mean(exposures)
        if len(weights) > 1:
            sums = _Mean(weighted(exposures, check_weights(scan)))
        for repeat in range(1, scan.repeats):
            exposures = frame(repeat)
            last = weighted(exposures, weights)
            signals.add(last)
            if sums:
                sums.add(weighted(exposures, check_weights(scan)))
            means.add(exposures)
        exposures = means.value

    for channel in range(exposures.shape[-2]):
        mean = exposures[..., channel, :]
        count = signals.count[..., channel]
        signal = signals.mean[..., channel]
        if not count.all():
            signal = np.where(count, signal, weighted(mean, weights))
        brightness = weighted(mean, weights**2)
        brightness[~np.isfinite(brightness)] = 0
        combined = Combined(signal, np.maximum(count, 1, dtype=np.int32), brightness, None, mean)
        if scan.repeats > 1:
            spare = np.maximum(count - 1.0, 0)
            combined = combined._replace(
                repeats=Scatter(signals.squares[..., channel], spare),
                sum_squares=sums and sums.squares[..., channel],
                deviation=(last[..., channel] - signals.mean[..., channel]) / np.sqrt(np.maximum(spare, 1)),
            )
        yield combined
