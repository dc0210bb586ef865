"""Patterns without a transform, held as a matrix."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ...masks.errors import InputError
from ...masks.patterns.basis import WholeField
from ..linear.gram import Gram
from ..linear.model import Inverse
from ..linear.solver import Operator, dot
from .family import Family

MAX_VALUES = 2**26
"""The largest matrix that is held: 512 MiB."""
MAX_STREAMED = 2**32
"""The most values that are made afresh for one product, which takes about a minute."""
CHUNK_CELLS = 2**18
"""Patterns are made in pieces of this size, which stay in the cache."""


class Dense(Family):
    """Past `MAX_VALUES` the patterns are made afresh for each product, which serves only the correlations."""

    exchangeable = True

    def __init__(self, basis: WholeField, light: Operator) -> None:
        super().__init__(basis, light)
        self._basis = basis
        self._check(MAX_STREAMED, "Use fewer patterns or cells, or Walsh or Fourier patterns.")

    def _check(self, limit: int, remedy: str) -> None:
        if self.positions[0] * self.cells > limit:
            raise InputError(
                f"{self.positions[0]:,} patterns of {self.cells:,} cells have no fast transform, and are "
                f"past the limit of {limit:,} values. {remedy}"
            )

    def check_solvable(self) -> None:
        self._check(MAX_VALUES, 'Use method "differential" or "ghost", or fewer patterns or cells.')

    def _made(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The rows of the matrix, a few at a time."""
        count = self.positions[0]
        step = max(1, CHUNK_CELLS // self.cells)
        for start in range(0, count, step):
            frames = self._basis.frames(np.arange(start, min(start + step, count)))
            yield slice(start, start + step), self.light(frames).reshape(len(frames), -1)

    @cached_property
    def matrix(self) -> np.ndarray:
        self.check_solvable()
        matrix = np.empty((self.positions[0], self.cells))
        for rows, part in self._made():
            matrix[rows] = part
        return matrix

    def _parts(self) -> Iterable[tuple[slice, np.ndarray]]:
        if self.positions[0] * self.cells > MAX_VALUES:
            return self._made()
        return [(slice(None), self.matrix)]

    @cached_property
    def peak(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return sum(dot(part, part) for _, part in self._parts()) / self.cells

    @cached_property
    def fineness(self) -> np.ndarray:
        pieces = np.array_split(self.matrix.reshape(-1, *self.field), self.matrix.size // CHUNK_CELLS + 1)
        steps = [
            [np.square(np.diff(piece, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)] for piece in pieces
        ]
        return np.concatenate([down + across for down, across in steps])

    def forward(self, image: np.ndarray) -> np.ndarray:
        return np.concatenate([part @ image.ravel() for _, part in self._parts()])

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return np.reshape(sum(signal[rows] @ part for rows, part in self._parts()), self.field)

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        held = np.einsum("p,pc,pc->c", measured.astype(float), self.matrix, self.matrix)
        whole = np.einsum("pc,pc->c", self.matrix, self.matrix)
        return (held / np.maximum(whole, np.finfo(float).tiny)).reshape(self.field)

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse:
        """x = (A'A + ridge)^-1 A' y, or A' (AA' + ridge)^-1 y if that matrix is the smaller."""
        matrix = self.matrix if measured.all() else self.matrix[measured]
        tall = len(matrix) >= self.cells
        gram = Gram(matrix.T @ matrix if tall else matrix @ matrix.T, ridge)

        def step(signal: np.ndarray) -> np.ndarray:
            if tall:
                return gram.solve(signal @ matrix)
            return gram.solve(signal) @ matrix

        def solve(signal: np.ndarray) -> np.ndarray:
            image = step(signal[measured])
            if not ridge:
                # The Gram matrix squares the condition number, and a second step wins the digits back.
                image += step(signal[measured] - matrix @ image)
            return image.reshape(self.field)

        def variance() -> np.ndarray:
            if gram.rank == self.cells:
                return gram.inverse_diagonal.reshape(self.field)
            pseudo_inverse = gram.solve(matrix.T) if tall else gram.solve(matrix).T
            return np.square(pseudo_inverse).sum(axis=1).reshape(self.field)

        return Inverse(self, measured, solve, gram.rank, variance)
