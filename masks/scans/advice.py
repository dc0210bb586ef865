"""What to tell a user whose patterns need more grey levels than the modulator has."""

from ..errors import InputError
from ..huffman.canonical import fibonacci, outer
from ..patterns.basis import Basis, ScannedMask
from ..patterns.encoding import MAX_PLANES, Alphabet, Encoding
from .rounding import BINARY_BITS

_FIBONACCI_LENGTHS = (19, 15, 11, 7, 3)
"""The masks that may be suggested, longest first. Stopping at 19 is a choice."""
_WRITTEN_IN_FULL = 10**12
"""A larger count is easier to read as a power of two."""


def too_many_levels(label: str, basis: Basis, encoding: Encoding) -> InputError:
    """The error for an encoding that does not fit its modulator, with what would fit."""
    needed = _readable(encoding.needed)
    available = f"the modulator has {encoding.available}"
    if encoding.levels == 2:
        available = f"{MAX_PLANES} bit planes give {encoding.available}"
    fault = f"{label} needs {needed} grey levels, but {available}."
    if not isinstance(basis, ScannedMask):
        return InputError(f"{fault}\nScale its values down, or kappa.")
    remedies = " or ".join(_masks_that_fit(max(basis.mask.shape[-2:]), encoding))
    return InputError(f"mask {fault}\nUse {remedies}.")


def _readable(count: int) -> str:
    if count < _WRITTEN_IN_FULL:
        return str(count)
    return f"over 2^{count.bit_length() - 1}"


def _masks_that_fit(side: int, encoding: Encoding) -> list[str]:
    """The largest Fibonacci mask that fits, if one does, and a designed mask of the size that was wanted."""
    bits = BINARY_BITS
    if encoding.levels is not None and encoding.levels > 2:
        bits = encoding.levels.bit_length() - 1
    designed = f"design:{side},bits={bits}"
    for length in _FIBONACCI_LENGTHS:
        alphabet = Alphabet.of(outer(fibonacci(length), fibonacci(length)))
        smaller = Encoding.of(alphabet, encoding.name, encoding.pedestal, None, encoding.levels)
        if smaller.fits:
            return [f"fibonacci:{length} ({smaller.needed} levels)", designed]
    return [designed]
