"""Patterns without a transform, held as a matrix."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ...masks.errors import InputError
from ...masks.patterns.basis import WholeField
from ..linear.model import Operator
from ..linear.solver import dot
from .family import Family, Inverse

MAX_VALUES = 2**26
MAX_STREAMED = 2**32
CHUNK_CELLS = 2**18
_lapack: Any = scipy.linalg.lapack


class Dense(Family):
    """Past `MAX_VALUES` the patterns are made afresh for each product, which serves only the correlations."""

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
        count, step = self.positions[0], max(1, CHUNK_CELLS // self.cells)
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
        return self._made() if self.positions[0] * self.cells > MAX_VALUES else [(slice(None), self.matrix)]

    @cached_property
    def peak(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return sum(dot(part, part) for _, part in self._parts()) / self.cells

    def forward(self, image: np.ndarray) -> np.ndarray:
        return np.concatenate([part @ image.ravel() for _, part in self._parts()])

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return np.reshape(sum(signal[rows] @ part for rows, part in self._parts()), self.field)

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        held, whole = (
            np.einsum("p,pc,pc->c", weights, self.matrix, self.matrix)
            for weights in (measured.astype(float), np.ones(self.positions))
        )
        return (held / np.maximum(whole, 1e-300)).reshape(self.field)

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse:
        matrix = self.matrix if measured.all() else self.matrix[measured]
        tall = len(matrix) >= self.cells
        gram = _Gram(matrix.T @ matrix if tall else matrix @ matrix.T, ridge)

        def step(signal: np.ndarray) -> np.ndarray:
            return gram.solve(signal @ matrix) if tall else gram.solve(signal) @ matrix

        def solve(signal: np.ndarray) -> np.ndarray:
            image = step(signal[measured])
            if not ridge:
                # The Gram matrix squares the condition number, and a second step wins the digits back.
                image += step(signal[measured] - matrix @ image)
            return image.reshape(self.field)

        def variance() -> np.ndarray:
            if gram.rank == self.cells:
                return gram.inverse_diagonal.reshape(self.field)
            rows = gram.solve(matrix.T) if tall else gram.solve(matrix).T
            return np.square(rows).sum(axis=1).reshape(self.field)

        return Inverse(solve, gram.rank, variance)


class _Gram:
    """The pseudo-inverse of a positive semi-definite matrix, by Cholesky's method with pivoting."""

    def __init__(self, gram: np.ndarray, ridge: float) -> None:
        gram[np.diag_indices(len(gram))] += ridge
        least = 16 * len(gram) * np.finfo(float).eps * gram.diagonal().max()
        factor, pivots, rank, _ = _lapack.dpstrf(gram.T, tol=least, lower=True, overwrite_a=True)
        self.rank, self._order, self._range = int(rank), pivots - 1, None
        self._factor, self._lower = factor, True
        if self.rank < len(gram):
            self._range, self._factor = np.linalg.qr(np.tril(factor[:, : self.rank]))
            self._lower = False

    def solve(self, values: np.ndarray) -> np.ndarray:
        result, values = np.empty(values.shape), values[self._order]
        values = values if self._range is None else self._range.T @ values
        for transposed in (0, 1):
            values = scipy.linalg.solve_triangular(
                self._factor, values, transposed, self._lower, check_finite=False
            )
        result[self._order] = values if self._range is None else self._range @ values
        return result

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        """For a matrix of full rank."""
        inverse = np.tril(_lapack.dtrtri(self._factor, lower=True)[0])
        return np.einsum("ij,ij->j", inverse, inverse)[np.argsort(self._order)]
