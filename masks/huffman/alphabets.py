"""The non-separable 5x5 and 7x7 arrays, each spelt from a few letters, and the search for good letters."""

import math
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError
from ..numbers import integers
from .correlation import correlation
from .measures import edge_shifts

# These two are choices, which bound the time of a search and the memory of its result.
MAX_CANDIDATES = 2**22
MAX_FOUND = 10**6
MAX_LETTER = 2**20
"""Under this, every correlation is exact in a float."""
_BLOCK = 2**14
"""The candidates that are tried at once. It bounds the memory, and does not change the result."""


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
    # The rest mirrors the corner, with signs that alternate away from the centre.
    source = half - np.abs(offsets)
    signs = np.where((offsets > 0) & (offsets % 2 == 1), -1, 1)
    mirrored = np.array(corner, dtype=object)[np.ix_(source, source)]
    return integers(mirrored * np.outer(signs, signs))


def find_alphabets(letters: Sequence[int | range | None], largest: int = 2047) -> list[tuple[int, ...]]:
    """Every alphabet that fits `letters` and spells a quasi-Huffman array, in rising order.

    Each of the 6 or 8 letters is a number, a range to search, or None for 1 to `largest`. The last letter is
    solved for. The others are tried in every combination, of which there may be 4,194,304.

    >>> [found[-2:] for found in find_alphabets([0, 1, 4, 8, None, None])][-3:]
    [(28, 98), (28, 99), (28, 100)]
    """
    _check_length(letters)
    *tried, last = (_choices(letter, largest) for letter in letters)
    # The array is linear in its letters: the sum of each letter times its part.
    parts = np.array([from_alphabet(unit) for unit in np.eye(len(letters), dtype=int).tolist()])
    counts = [len(choices) for choices in tried]
    count = math.prod(counts)
    if count > MAX_CANDIDATES:
        raise InputError(
            f"{count:,} combinations are past the limit of {MAX_CANDIDATES:,}. Give narrower ranges."
        )
    # At each shift, the autocorrelation is a quadratic form in the letters.
    forms = np.array([[correlation(p, q).ravel() for q in parts] for p in parts], dtype=float)
    found: list[tuple[int, ...]] = []
    for start in range(0, count, _BLOCK):
        places = np.unravel_index(np.arange(start, min(count, start + _BLOCK)), counts)
        block = np.transpose([r.start + r.step * place for r, place in zip(tried, places, strict=True)])
        for head, low, high in _solve(block, parts, forms):
            found += [(*head, letter) for letter in _between(last, low, high) if letter or any(head)]
            if len(found) > MAX_FOUND:
                raise InputError(
                    f"the alphabets found are past the limit of {MAX_FOUND:,}. Narrow the ranges."
                )
    return sorted(found)


def _check_length(letters: Sequence[object]) -> None:
    if len(letters) not in (6, 8):
        raise InputError(f"an alphabet has 6 letters for a 5x5 array or 8 for a 7x7, not {len(letters)}.")


def _choices(letter: int | range | None, largest: int) -> range:
    """The values to try for one letter, in rising order."""
    if letter is None:
        letter = range(1, largest + 1)
    elif not isinstance(letter, range):
        letter = range(letter, letter + 1)
    if letter and max(abs(letter[0]), abs(letter[-1])) > MAX_LETTER:
        raise InputError(f"a letter is past the search's limit of {MAX_LETTER:,}. Use smaller ones.")
    if letter.step < 0:
        return letter[::-1]
    return letter


def _between(choices: range, low: float, high: float) -> range:
    """The part of a rising range from `low` to `high`, both included. Either may be infinite."""
    low = int(max(low, -MAX_LETTER))
    high = int(min(high, MAX_LETTER))
    first = -((choices.start - low) // choices.step)
    last = (high - choices.start) // choices.step
    return choices[max(0, first) : max(0, last + 1)]


def _solve(
    block: np.ndarray, parts: np.ndarray, forms: np.ndarray
) -> Iterator[tuple[list[int], float, float]]:
    """Each row of letters that a centre can complete, with the least and greatest such centre.

    The centre meets itself only at the peak, so every side lobe is `fixed + slope * centre`. The array is
    quasi-Huffman if `|fixed + slope * centre| <= bound` at every shift, where `bound` is the edge
    correlation. Each shift allows an interval of centres, and the answer is what they have in common.
    """
    # The autocorrelation is symmetric, so the shifts before its peak are enough.
    half = forms.shape[-1] // 2
    # The edges depend on which cells are zero, so candidates are grouped by that outline, as one number.
    cells = block @ parts[:-1].reshape(len(parts) - 1, -1)
    filled = np.packbits(cells != 0, axis=1)
    outlines = filled @ 256 ** np.arange(filled.shape[1], dtype=np.int64)
    for outline in np.unique(outlines):
        heads = block[outlines == outline]
        example = np.tensordot([*heads[0], 1], parts, 1)
        edges = edge_shifts(example != 0).ravel()[:half]
        products = (heads[:, :, None] * heads[:, None]).reshape(len(heads), -1)
        fixed = products.astype(float) @ forms[:-1, :-1, :half].reshape(-1, half)
        slope = heads.astype(float) @ (forms[-1, :-1, :half] + forms[:-1, -1, :half])
        bound = np.abs(fixed[:, edges]).max(axis=1, initial=0, keepdims=True)
        # No centre can lower a side lobe that does not depend on it.
        possible = ((slope != 0) | (np.abs(fixed) <= bound)).all(axis=1)
        low, high = _centres(fixed[possible], slope[possible], bound[possible])
        solved = low <= high
        yield from zip(heads[possible][solved].tolist(), low[solved], high[solved], strict=True)


def _centres(fixed: np.ndarray, slope: np.ndarray, bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's least and greatest whole x with `|fixed + slope * x| <= bound` where slope is not 0."""
    sloped = slope != 0
    offset = fixed * np.sign(slope)
    size = np.where(sloped, np.abs(slope), 1)
    low = np.where(sloped, -((bound + offset) // size), -np.inf)
    high = np.where(sloped, (bound - offset) // size, np.inf)
    return low.max(axis=1), high.min(axis=1)
