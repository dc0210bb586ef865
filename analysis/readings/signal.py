"""From the exposures and repeats at each position to one signal, and what they show of its noise."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...masks.scans.response import Response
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
    proportional to `brightness`. `sums` is the second signal that `check_weights` gives, where it is needed.
    """

    signal: np.ndarray
    taken: np.ndarray
    brightness: np.ndarray
    repeats: Scatter | None
    sums: np.ndarray | None


def shown_light(scan: Scan, weights: np.ndarray, response: Response) -> Callable[[np.ndarray], np.ndarray]:
    """The function from signed values to the light that they are shown with, summed over the exposures."""
    encoding = scan.encoding

    def summed(grey: np.ndarray) -> np.ndarray:
        return np.einsum("e,e...->...", weights, response(grey / encoding.top))

    return lambda values: encoding.converted(values, summed)


def shown_kernel(scan: Scan, weights: np.ndarray, response: Response) -> tuple[np.ndarray, float]:
    """The kernel and the background of what was really shown, so that no encoding needs a case of its own."""
    assert scan.mask is not None
    encoding = scan.encoding
    background = float(weights @ response(encoding.surround / encoding.top))
    # Bit planes of opposite sign cancel only to within rounding.
    background = background if abs(background) > 1e-14 else 0.0
    return shown_light(scan, weights, response)(scan.mask) - background, background


def check_weights(scan: Scan) -> np.ndarray:
    """Weights for two or more exposures, whose noise equals the signal's and is independent of it."""
    weights = scan.encoding.weights
    other = np.abs(weights) if scan.encoding.signs == 2 else 1 - weights * weights.sum() / (weights @ weights)
    return other * np.linalg.norm(weights) / np.linalg.norm(other)


class _Mean:
    """A running mean of the finite values at each place, with their squared deviations (Welford)."""

    def __init__(self, first: np.ndarray) -> None:
        self.count = np.isfinite(first)
        self.mean, self.squares = np.where(self.count, first, 0), np.zeros(())

    def add(self, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        self.count = np.add(self.count, finite, dtype=np.int32)
        step = np.where(finite, values - self.mean, 0)
        share = 1 / np.maximum(self.count, 1)
        self.mean += step * share
        self.squares = self.squares + step**2 * (1 - share)

    @property
    def value(self) -> np.ndarray:
        return self.mean if self.count.all() else np.where(self.count, self.mean, np.nan)


def combine(scan: Scan, readings: Readings, point: int) -> Iterator[Combined]:
    """Each channel at one point of the series, averaged over its repeats.

    Exposures are combined within a frame where possible, since the pedestal cancels only between readings
    taken under the same light. A position that no frame holds whole is pieced together from several.
    """
    weights = scan.encoding.weights

    def weighted(frame: np.ndarray, weights: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.einsum("e,...ec->...c", weights, frame)

    frames = (real_array(readings[point * scan.repeats + k], "readings") for k in range(scan.repeats))
    frame = next(frames)
    signals = _Mean(weighted(frame, weights))
    if scan.repeats > 1:
        exposures = _Mean(frame)
        for frame in frames:
            signals.add(weighted(frame, weights))
            exposures.add(frame)
        frame = exposures.value
    for channel in range(frame.shape[-1]):
        mean, count = frame[..., channel : channel + 1], signals.count[..., channel]
        signal, repeats, sums = signals.mean[..., channel], None, None
        if not count.all():
            signal = np.where(count, signal, weighted(mean, weights)[..., 0])
        if scan.repeats > 1:
            repeats = Scatter(signals.squares[..., channel], np.maximum(count - 1.0, 0))
        if len(weights) > 1 and (scan.edges != "full" or scan.mask is None):
            sums = weighted(mean, check_weights(scan))[..., 0]
        brightness = np.nan_to_num(weighted(mean, weights**2)[..., 0], copy=False, posinf=0, neginf=0)
        yield Combined(signal, np.maximum(count, 1, dtype=np.int32), brightness, repeats, sums)
