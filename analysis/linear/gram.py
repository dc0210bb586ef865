"""The pseudo-inverse of a positive semi-definite matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

ROUNDING_MARGIN = 16
"""A pivot counts as zero below this multiple of LAPACK's own bound on its rounding error."""

_lapack: Any = scipy.linalg.lapack


class Gram:
    """Factorises `matrix` + `ridge` as P L L' P', by Cholesky's method with pivoting. It overwrites `matrix`.

    Below full rank, L is tall, and its QR factors give the pseudo-inverse Q (R R')^-1 Q'.
    """

    def __init__(self, matrix: np.ndarray, ridge: float) -> None:
        size = len(matrix)
        matrix[np.diag_indices(size)] += ridge
        least = ROUNDING_MARGIN * size * np.finfo(float).eps * matrix.diagonal().max()
        self._factor, pivots, rank, _ = _lapack.dpstrf(matrix.T, tol=least, lower=True, overwrite_a=True)
        self.rank = int(rank)
        self._order = pivots - 1
        self._range = None
        if self.rank < size:
            self._range, self._factor = np.linalg.qr(np.tril(self._factor[:, : self.rank]))

    def solve(self, values: np.ndarray) -> np.ndarray:
        result = np.empty(values.shape)
        values = values[self._order]
        if self._range is not None:
            values = self._range.T @ values
        for transposed in (0, 1):
            values = scipy.linalg.solve_triangular(
                self._factor, values, transposed, lower=self._range is None, check_finite=False
            )
        if self._range is not None:
            values = self._range @ values
        result[self._order] = values
        return result

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        """For a matrix of full rank."""
        inverse = np.tril(_lapack.dtrtri(self._factor, lower=True)[0])
        return np.einsum("ij,ij->j", inverse, inverse)[np.argsort(self._order)]
