"""How closely an array acts as a delta function, and what it costs to show."""

import itertools
import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numbers import EXACT_FLOAT, as_numbers, check_set, largest
from ..patterns.encoding import Alphabet
from .correlation import correlation, factors, padded, summed_autocorrelation

_SPECTRUM_CELLS = 2**22
"""The noise gain pads a spectrum to about this size. A choice, for time and memory."""
_LEAST_PADDING = 2
_MOST_PADDING = 16
_MOST_PADDING_1D = 256
"""Times along each axis. Choices: a finer grid follows a dip of the spectrum more closely."""
_ROUNDING = 1e-13
"""A float correlation below this share of its peak is taken for the FFT's rounding error."""
_NULL = 1e-14
_NULL_POWER = 1e-28
"""An amplitude, or a power, below this share of the spectrum's scale is a null but for rounding."""
_NEARLY_FLAT = 1e-6
"""A smaller ripple loses ten of a float's sixteen digits in an FFT, so it is found from the side lobes."""


@dataclass(frozen=True)
class Measures:
    """The quality of one array. C is its autocorrelation, and F its DFT on its own grid.

    For a set, C is the sum over its masks and |F| the root mean square.
    """

    shape: tuple[int, ...]
    levels: int | None
    """Evenly spaced grey levels from the least value to the greatest. None unless the values are whole."""
    bits: int | None
    """The bits that hold those levels."""
    merit: float
    """M: the squared peak of C over the sum of all its other squares."""
    sidelobe_ratio: float
    """R: the peak of C over its largest other magnitude."""
    flatness: float
    """S as the paper defines it: the range of |F| over its mean."""
    flatness_over_min: float
    """S as the paper prints it: the range of |F| over its minimum."""
    efficiency: float
    """E: the share of cells that are not zero."""
    power: float
    """P: the root mean square over the largest magnitude."""
    noise_gain: float
    """See `noise_gain`."""
    peak: int | float
    """C0: the sum of squares."""
    edge_correlation: int | float
    """The largest |C| at the shifts where only the array's outlines overlap."""
    offpeak_correlation: int | float
    """The largest |C| that is neither the peak nor at an edge."""
    canonical: bool
    """C is zero but for its peak and edges."""
    quasi_huffman: bool
    """The off-peak correlation is no larger than the edge correlation."""
    count: int = 1
    """The masks in a set."""


@dataclass(frozen=True)
class CrossMeasures:
    """The measures of a cross-correlation, whose largest magnitude is its peak. Low values are orthogonal."""

    merit: float
    sidelobe_ratio: float
    peak: int | float


def measure(array: ArrayLike, *, is_set: bool = False) -> Measures:
    """Every measure of an array of any dimension. Correlations of whole numbers are exact.

    With `is_set`, the first axis counts the masks of a set.
    A ratio is infinite if it divides by zero or is past the range of a float.

    >>> found = measure([1, 3, 4, 2, -2, -2, 4, -3, 1])
    >>> found.merit, found.sidelobe_ratio, found.quasi_huffman, found.canonical
    (1024.0, 64.0, True, False)
    """
    values, unit = _prepared(array)
    masks = _as_set(values, is_set)
    lobes = summed_autocorrelation(masks)
    peak = _remove(lobes, lobes.size // 2)
    edges = edge_shifts(np.any(masks != 0, axis=0))
    edge = largest(lobes[edges])
    offpeak = largest(lobes[~edges])
    tolerance = _tolerance(lobes, peak)
    canonical = offpeak <= tolerance
    scaled = relative(masks)
    spectra = np.abs(np.fft.fftn(scaled, axes=range(1, scaled.ndim)))
    spectrum = np.sqrt(np.mean(spectra**2, axis=0))
    spread = float(np.ptp(spectrum))
    least = float(spectrum.min())
    if spread < _NEARLY_FLAT * least:
        spread = _ripple(lobes, peak) * math.sqrt(np.sum(scaled**2) / len(scaled))
    if least <= _NULL * spread:
        least = 0
    levels = None
    bits = None
    if values.dtype.kind != "f":
        levels = _levels(values)
        bits = max(1, (levels - 1).bit_length())
    return Measures(
        shape=values.shape,
        levels=levels,
        bits=bits,
        merit=_merit(peak, lobes),
        sidelobe_ratio=_ratio(peak, max(edge, offpeak)),
        flatness=spread / float(spectrum.mean()),
        flatness_over_min=_ratio(spread, least),
        efficiency=int(np.count_nonzero(values)) / values.size,
        power=math.sqrt(np.mean(scaled**2)),
        noise_gain=_noise_gain(scaled),
        peak=peak * unit * unit,
        edge_correlation=edge * unit * unit,
        offpeak_correlation=0 if canonical else offpeak * unit * unit,
        canonical=canonical,
        quasi_huffman=offpeak <= edge + tolerance,
        count=len(masks),
    )


def cross_measures(a: ArrayLike, b: ArrayLike) -> CrossMeasures:
    """Merit and side-lobe ratio of the cross-correlation of two arrays with equally many dimensions.

    With a twin, the peak recurs at the opposite shift. As in the paper, that copy counts against the merit
    but not against the side-lobe ratio.

    >>> round(cross_measures([1, 3, 4, 2, -2, -2, 4, -3, 1], [1, -3, 4, -2, -2, 2, 4, 3, 1]).merit, 3)
    0.236
    """
    first, unit = _prepared(a)
    second, other = _prepared(b)
    lobes = correlation(first, second)
    place = int(np.abs(lobes).argmax())
    peak = abs(_remove(lobes, place))
    merit = _merit(peak, lobes)
    opposite = lobes.size - 1 - place
    if abs(abs(lobes.item(opposite)) - peak) <= _tolerance(lobes, peak):
        _remove(lobes, opposite)
    return CrossMeasures(merit, _ratio(peak, largest(lobes)), peak * unit * other)


def noise_gain(array: ArrayLike, *, is_set: bool = False) -> float:
    """How many times less read noise the exact image has than a one-cell probe of equal brightness gives.

    It is `1 / sqrt(mean(1 / |F|^2))`, where F is the zero-padded spectrum of the array scaled to a peak of 1.
    The most is the square root of the number of cells. A null in the spectrum gives 0.
    With `is_set`, the first axis counts masks that share the time equally, and |F|^2 is their mean.

    >>> round(noise_gain([1, 0.5]) ** 2, 6)
    0.75
    """
    values, _ = _prepared(array)
    return _noise_gain(relative(_as_set(values, is_set)))


def _as_set(values: np.ndarray, is_set: bool) -> np.ndarray:
    """The array with a first axis that counts its masks."""
    if not is_set:
        return values[np.newaxis]
    check_set(values.shape)
    return values


def relative(array: np.ndarray) -> np.ndarray:
    """Floats with a largest magnitude of 1, even from integers that are too long for a float."""
    return np.asarray(array / (largest(array) or 1), dtype=float)


def edge_shifts(support: np.ndarray) -> np.ndarray:
    """Which shifts of the autocorrelation are the farthest that overlap, along an axis or a diagonal.

    The diagonals count because a diamond's edges lie along them.
    """
    cells = np.indices(support.shape, dtype=np.int32, sparse=True)
    shifts = np.ix_(*(np.arange(1 - size, size, dtype=np.int32) for size in support.shape))
    directions = list(zip(cells, shifts, strict=True))
    for (x, u), (y, v) in itertools.combinations(directions, 2):
        directions += [(x + y, u + v), (x - y, u - v)]
    edges = np.zeros([2 * size - 1 for size in support.shape], bool)
    for place, shift in directions:
        reached = np.broadcast_to(place, support.shape)[support]
        if reached.size and (width := np.ptp(reached)):
            edges |= np.abs(shift) == width
    return edges


def _prepared(array: ArrayLike) -> tuple[np.ndarray, int | float]:
    """Whole numbers as integers, or floats scaled so that their squares are safe; and that scale."""
    values = as_numbers(array)
    if not values.any():
        raise InputError("an array of zeros has no measures. Give it a cell that is not zero.")
    if values.dtype.kind != "f":
        return values, 1
    if largest(values) < EXACT_FLOAT and (values == np.rint(values)).all():
        return values.astype(np.int64), 1
    return relative(values), largest(values)


def _tolerance(lobes: np.ndarray, peak: float) -> float:
    """How far apart two correlations may be and still count as equal."""
    if lobes.dtype.kind == "f":
        return _ROUNDING * peak
    return 0


def _remove(lobes: np.ndarray, index: int) -> int | float:
    """Set one correlation to zero, and return what it was."""
    value = lobes.item(index)
    lobes.flat[index] = 0
    return value


def _levels(values: np.ndarray) -> int:
    low, high, step = Alphabet.of(values)
    return (high - low) // (step or 1) + 1


def _ratio(top: float, bottom: float) -> float:
    try:
        return top / bottom
    except (ZeroDivisionError, OverflowError):
        return math.inf


def _merit(peak: float, lobes: np.ndarray) -> float:
    found = lobes[lobes != 0]
    if found.dtype != object:
        found = found.astype(float)
    squares = found * found
    return _ratio(peak * peak, np.sum(squares, keepdims=True).item())


def _ripple(lobes: np.ndarray, peak: float) -> float:
    """The range of |F| over its root mean square, from the side lobes, when an FFT would round it away.

    |F|^2 / C0 = 1 + e, where e is the DFT of the side lobes over C0, wrapped on to the array's grid.
    Then sqrt(1 + e) - 1 is written as e / (1 + sqrt(1 + e)), which keeps the digits of a small e.
    """
    shifts = np.nonzero(lobes)
    wrapped = np.zeros([(size + 1) // 2 for size in lobes.shape])
    places = tuple((shift + 1) % size for shift, size in zip(shifts, wrapped.shape, strict=True))
    np.add.at(wrapped, places, np.asarray(lobes[shifts] / peak, dtype=float))
    excess = np.fft.fftn(wrapped).real
    return float(np.ptp(excess / (1 + np.sqrt(1 + excess))))


def _noise_gain(scaled: np.ndarray) -> float:
    """1 / sqrt(mean(1 / |F|^2)) of a set. That of one outer product is the product of its factors'."""
    from scipy import fft

    if len(scaled) == 1 and (lines := factors(scaled[0])):
        return math.prod(_noise_gain(line[np.newaxis]) for line in lines)
    masks = [np.atleast_1d(mask.squeeze()) for mask in scaled]
    shape = masks[0].shape
    room = (_SPECTRUM_CELLS / math.prod(shape)) ** (1 / len(shape))
    most = _MOST_PADDING_1D if len(shape) == 1 else _MOST_PADDING
    padding = int(np.clip(room, _LEAST_PADDING, most))
    grid = [padded(size, padding) for size in shape]
    powers = (np.abs(np.asarray(fft.rfftn(mask, grid))) ** 2 for mask in masks)
    power = reduce(np.add, powers) / len(masks)
    if power.min() <= _NULL_POWER * power.max():
        return 0.0
    # A real array's half spectrum stands for each frequency twice, but for its first and last.
    total = 2 * np.sum(1 / power) - np.sum(1 / power[..., [0, -1]])
    return math.sqrt(math.prod(grid) / total)
