"""The sampled Airy function, and probes from any odd phase polynomial."""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce

import numpy as np
from scipy import special

from ..errors import InputError, log
from ..huffman.correlation import padded
from .designer import checked_shape
from .quantisation import MAX_BITS, side_lobes, tweaked, whole

# All of these are choices.
MAX_DEGREE = 31
_ENDS = np.linspace(1.5, 4.5, 13)
"""The values of x tried for the last sample. Ai(x) falls from 13% to 0.06% of its peak over them."""
_STRETCHES = np.linspace(-1, 1, 41)
"""The spacings tried, as shares of the largest change from the one that theory gives."""
_CANDIDATES = 12
"""The best grids of samples, which are rounded and tweaked before one is chosen."""
_MAX_GRID = 2**24
"""Cells in a probe's spectrum: 256 MiB of complex numbers."""
_MARGIN = 64
"""Cells allowed for a probe's tails, beyond where its rays land."""
_MOST_SPREAD = 4
"""A probe that is this many times wider than its window is refused."""
_PADDING_1D = 16
"""Keeps the tails from wrapping round into the window. In 2D it would cost too much."""
_LEAST_ENERGY = 0.9
"""A window that holds less of the probe's energy gets a notice."""


def airy(length: int, bits: int = 7, tweak: bool = True, dim: int = 1) -> np.ndarray:
    """Ai(x) at `length` evenly spaced points, in whole numbers that fit `bits` bits: ±63 for 7.

    The spacing and the origin are chosen for merit. With `tweak`, changes of ±1 then raise it further.
    `dim = 2` gives Ai(x) Ai(y), with shape (length, length), in the same range.

    >>> sequence = airy(31, bits=7, tweak=False)
    >>> sequence.shape, int(sequence.max())
    ((31,), 63)
    """
    shape = checked_shape([length] * whole("dim", dim, 1, 3), 3)
    peak = _peak(bits)
    samples, sequence = _airy(shape[0], peak)
    if tweak and dim == 1:
        return sequence.copy()
    # Tweaking the factor first mends the faults that a whole row shares, which no single cell can.
    factor = sequence.astype(float) if tweak else samples
    return _quantised(reduce(np.multiply.outer, [factor] * dim), peak, tweak)


@lru_cache(maxsize=16)
def _airy(length: int, peak: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples of Ai that tweak best, and the tweaked sequence."""
    cells = np.arange(length)
    # Grids are ranked on an interpolated curve, which covers them all with 40 points or more to a sample.
    fine = np.linspace(-1.5 * (math.pi * length) ** (2 / 3) - 2, 8, 40 * length + 400)
    curve = special.airy(fine)[0]
    grids = []
    for end in _ENDS:
        # Ai(x) turns at sqrt(-x) radians per unit, so its spectrum is flat if the first sample is where
        # that reaches pi radians per cell: (length - 1) h^3 - end h^2 = pi^2, for the spacing h.
        spacing = max(np.roots([max(1, length - 1), -end, 0, -(math.pi**2)]).real)
        for stretch in _STRETCHES * 3 / (length + 10):
            # Rounding hides the last bits of the root, which can differ between platforms.
            grids.append(end - cells[::-1] * round(spacing * (1 + stretch), 9))
    grids.sort(key=lambda grid: side_lobes(np.interp(grid, fine, curve)))
    samples = [special.airy(grid)[0] for grid in grids[:_CANDIDATES]]
    pairs = [(values, _quantised(values, peak, True)) for values in samples]
    return min(pairs, key=lambda pair: side_lobes(pair[1]))


def probe(
    shape: Sequence[int], terms: Mapping[tuple[int, ...], float], bits: int = 7, tweak: bool = True
) -> np.ndarray:
    """The 1D or 2D probe whose spectrum is exp(i phase), in whole numbers that fit `bits` bits.

    `terms` maps exponents to coefficients, one exponent for each axis of `shape`: {(3, 0): 2, (1, 2): 0.5}
    is the phase 2 k0**3 + 0.5 k0 k1**2, in radians, with k from -pi to pi radians per cell. The term
    c k**3 spreads over about 30 c cells. The result is the window of `shape` that holds the most energy.

    >>> probe((24, 24), {(3, 0): 0.6, (0, 3): 0.6}, tweak=False).shape
    (24, 24)
    """
    sizes = checked_shape(shape, 2)
    peak = _peak(bits)
    _check_terms(terms, len(sizes))
    padding = _PADDING_1D if len(sizes) == 1 else 1
    grid = []
    for axis, size in enumerate(sizes):
        # A wave lands at the slope of the phase, and this is the most that the slope can be.
        reach = sum(abs(c) * powers[axis] * math.pi ** (sum(powers) - 1) for powers, c in terms.items())
        if reach > _MOST_SPREAD * size + _MARGIN:
            raise InputError(
                f"this phase spreads the probe over as many as {reach:.3g} cells, far more than {size}. "
                "Use smaller coefficients or a larger shape: k runs from -pi to pi radians per cell."
            )
        grid.append(padded(size + 2 * math.ceil(reach) + _MARGIN, padding))
    if math.prod(grid) > _MAX_GRID:
        raise InputError("this phase spreads the probe too far to compute. Use smaller coefficients.")
    waves = np.ix_(*(2 * np.pi * np.fft.fftfreq(size) for size in grid))
    phase = np.zeros(grid)
    for powers, coefficient in terms.items():
        phase += coefficient * math.prod(k**power for k, power in zip(waves, powers, strict=True))
    # The spectrum has a magnitude of 1, so the whole probe has an energy of 1.
    field = np.real(np.fft.ifftn(np.exp(1j * phase)))
    window = _brightest(np.fft.fftshift(field), sizes)
    kept = float((window**2).sum())
    if kept < _LEAST_ENERGY:
        log.warning(
            f"shape {sizes} holds only {kept:.0%} of the probe's energy, so its spectrum is not flat. "
            "Use smaller coefficients or a larger shape."
        )
    return _quantised(window, peak, tweak)


def _check_terms(terms: Mapping[tuple[int, ...], float], axes: int) -> None:
    example = {(3,) + (0,) * (axes - 1): 1.0}
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(f"a probe needs terms that map exponents to coefficients, such as {example}.")
    for powers, coefficient in terms.items():
        if not isinstance(powers, tuple) or len(powers) != axes:
            raise InputError(f"term {powers!r:.60} needs one exponent for each axis, as in {example}.")
        degree = sum(whole("an exponent", power, 0, MAX_DEGREE) for power in powers)
        if degree % 2 == 0:
            raise InputError(
                f"term {powers} has an even total degree, which makes the probe complex. "
                "A real probe needs phase(-k) = -phase(k), so use terms of odd total degree."
            )
        if not isinstance(coefficient, numbers.Real) or not math.isfinite(coefficient):
            raise InputError(f"term {powers} needs a finite real coefficient, not {coefficient!r:.60}.")


def _brightest(field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The window of `shape` with the most energy."""
    energy = field**2
    for axis, size in enumerate(shape):
        running = np.cumsum(np.moveaxis(energy, axis, 0), axis=0)
        energy = np.moveaxis(running[size:] - running[:-size], 0, axis)
    corner = np.unravel_index(energy.argmax(), energy.shape)
    return field[tuple(slice(at + 1, at + 1 + size) for at, size in zip(corner, shape, strict=True))]


def _peak(bits: int) -> int:
    return 2 ** (whole("a probe's bits", bits, 2, MAX_BITS) - 1) - 1


def _quantised(array: np.ndarray, peak: int, tweak: bool) -> np.ndarray:
    rounded = np.rint(array * (peak / np.abs(array).max())).astype(np.int64)
    if tweak:
        return tweaked(rounded, peak)
    return rounded
