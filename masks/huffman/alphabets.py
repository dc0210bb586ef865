"""The non-separable 5x5 and 7x7 arrays, each spelt from a few letters, and the search for good letters."""

import math
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError
from ..numbers import integers
from .correlation import correlation
from .measures import edge_shifts

MAX_CANDIDATES = 2**22
MAX_FOUND = 10**6
# Under this, every correlation is exact in a float.
MAX_LETTER = 2**20
_BLOCK = 2**14


def from_alphabet(alphabet: Sequence[int]) -> np.ndarray:
    """The 5x5 array of six letters `[a, b, c, k, d, e]`, or the 7x7 array of eight, `[a, b, ... h]`.

    >>> from_alphabet([0, 1, 2, 4, 7, 13])[:3].tolist()
    [[0, 1, 2, -1, 0], [1, 4, 7, -4, 1], [2, 7, 13, -7, 2]]
    """
    _check_length(alphabet)
    letters = [operator.index(letter) for letter in alphabet]
    if len(letters) == 6:
        a, b, c, k, d, e = letters
        corner = [[a, b, c], [b, k, d], [c, d, e]]
    else:
        a, b, c, d, e, f, g, h = letters
        corner = [[a, b, c, d], [b, 2 * c, e, f], [c, e, 2 * (c + f), g], [d, f, g, h]]
    half = len(corner) - 1
    offsets = np.arange(-half, half + 1)
    source, signs = half - np.abs(offsets), np.where((offsets > 0) & (offsets % 2 == 1), -1, 1)
    return integers(np.array(corner, dtype=object)[np.ix_(source, source)] * np.outer(signs, signs))


def find_alphabets(letters: Sequence[int | range | None], largest: int = 2047) -> list[tuple[int, ...]]:
    """Every alphabet that fits `letters` and spells a quasi-Huffman array, in rising order.

    Each of the 6 or 8 letters is a number, a range to search, or None for 1 to `largest`. The last letter is
    solved for. The others are tried in every combination, of which there may be 4,194,304.

    >>> [found[-2:] for found in find_alphabets([0, 1, 4, 8, None, None])][-3:]
    [(28, 98), (28, 99), (28, 100)]
    """
    _check_length(letters)
    *tried, last = (_choices(letter, largest) for letter in letters)
    parts = np.array([from_alphabet(unit) for unit in np.eye(len(letters), dtype=int).tolist()])
    if (count := math.prod(map(len, tried))) > MAX_CANDIDATES:
        raise InputError(
            f"{count:,} combinations are past the limit of {MAX_CANDIDATES:,}. Give narrower ranges."
        )
    # At each shift, the autocorrelation is a quadratic form in the letters.
    forms = np.array([[correlation(p, q).ravel() for q in parts] for p in parts], dtype=float)
    found: list[tuple[int, ...]] = []
    for start in range(0, count, _BLOCK):
        places = np.unravel_index(np.arange(start, min(count, start + _BLOCK)), [len(r) for r in tried])
        block = np.transpose([r.start + r.step * place for r, place in zip(tried, places, strict=True)])
        for head, low, high in _solve(block, parts, forms):
            low, high = int(max(low, -MAX_LETTER)), int(min(high, MAX_LETTER))
            fitting = last[
                max(0, -((last.start - low) // last.step)) : max(0, (high - last.start) // last.step + 1)
            ]
            found += [(*head, letter) for letter in fitting if letter or any(head)]
            if len(found) > MAX_FOUND:
                raise InputError(
                    f"the alphabets found are past the limit of {MAX_FOUND:,}. Narrow the ranges."
                )
    return sorted(found)


def _check_length(letters: Sequence[object]) -> None:
    if len(letters) not in (6, 8):
        raise InputError(f"an alphabet has 6 letters for a 5x5 array or 8 for a 7x7, not {len(letters)}.")


def _choices(letter: int | range | None, largest: int) -> range:
    if not isinstance(letter, range):
        letter = range(1, largest + 1) if letter is None else range(letter, letter + 1)
    if letter and max(abs(letter[0]), abs(letter[-1])) > MAX_LETTER:
        raise InputError(f"a letter is past the search's limit of {MAX_LETTER:,}. Use smaller ones.")
    return letter if letter.step > 0 else letter[::-1]


def _solve(
    block: np.ndarray, parts: np.ndarray, forms: np.ndarray
) -> Iterator[tuple[list[int], float, float]]:
    """Each row of letters that a centre can complete, with the least and greatest such centre."""
    # The autocorrelation is symmetric, so the shifts before its peak are enough.
    half = forms.shape[-1] // 2
    filled = np.packbits(block @ parts[:-1].reshape(len(parts) - 1, -1) != 0, axis=1)
    outlines = filled @ 256 ** np.arange(filled.shape[1], dtype=np.int64)
    for outline in np.unique(outlines):
        heads = block[outlines == outline]
        edges = edge_shifts(np.tensordot([*heads[0], 1], parts, 1) != 0).ravel()[:half]
        products = (heads[:, :, None] * heads[:, None]).reshape(len(heads), -1)
        # The centre meets itself only at the peak, so every side lobe is fixed + slope * centre.
        fixed = products.astype(float) @ forms[:-1, :-1, :half].reshape(-1, half)
        slope = heads.astype(float) @ (forms[-1, :-1, :half] + forms[:-1, -1, :half])
        bound = np.abs(fixed[:, edges]).max(axis=1, initial=0, keepdims=True)
        possible = ((slope != 0) | (np.abs(fixed) <= bound)).all(axis=1)
        heads, fixed, slope, bound = heads[possible], fixed[possible], slope[possible], bound[possible]
        offset, size = fixed * np.sign(slope), np.where(slope, np.abs(slope), 1)
        low = np.where(slope, -((bound + offset) // size), -np.inf).max(axis=1)
        high = np.where(slope, (bound - offset) // size, np.inf).min(axis=1)
        yield from zip(heads[low <= high].tolist(), low[low <= high], high[low <= high], strict=True)
