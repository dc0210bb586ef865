"""Short quasi-Huffman arrays, whose side lobes are no larger than the correlation of their ends."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError

_QUASI = {4: (1, 1, 2, -1), 8: (1, 3, 4, 0, -3, 3, -2, 1), 9: (1, 3, 4, 2, -2, -2, 4, -3, 1)}
_SIGNS = {"+": 1, "-": -1}
_BARKER = ("+-", "++-", "++-+", "+++-+", "+++--+-", "+++---+--+-", "+++++--++-+-+")


def quasi(length: int) -> np.ndarray:
    """The paper's quasi-Huffman sequence of `length` 4, 8 or 9.

    >>> quasi(9).tolist()
    [1, 3, 4, 2, -2, -2, 4, -3, 1]
    """
    return _listed("quasi-Huffman", length, _QUASI)


def barker(length: int) -> np.ndarray:
    """The Barker sequence of `length` 2, 3, 4, 5, 7, 11 or 13: values of ±1, and no side lobe above 1.

    >>> barker(5).tolist()
    [1, 1, 1, -1, 1]
    """
    sequences = {len(code): [_SIGNS[sign] for sign in code] for code in _BARKER}
    return _listed("Barker", length, sequences)


def quasi_8x8() -> np.ndarray:
    """The paper's 8x8 array: the outer product of `quasi(8)`, adjusted to lower its side lobes.

    >>> quasi_8x8()[1].tolist()
    [3, 11, 13, 0, -10, 10, -6, 2]
    """
    return np.array(
        [
            [1, 3, 4, 0, -3, 3, -2, 1],
            [3, 11, 13, 0, -10, 10, -6, 2],
            [4, 13, 15, 0, -12, 12, -7, 3],
            [0, 0, 0, 0, 0, 0, 0, 0],
            [-3, -10, -12, 0, 9, -9, 6, -2],
            [3, 10, 12, 0, -9, 10, -6, 2],
            [-2, -6, -7, 0, 6, -6, 3, -1],
            [1, 2, 3, 0, -2, 2, -1, 1],
        ]
    )


def _listed(name: str, length: int, sequences: Mapping[int, Sequence[int]]) -> np.ndarray:
    if length not in sequences:
        raise InputError(
            f"the {name} sequences have lengths {', '.join(map(str, sequences))}, not {length}. "
            "Use one of those, or the design family for any length."
        )
    return np.array(sequences[length])
