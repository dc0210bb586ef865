"""A scan as a linear problem, for a solver of the user's own."""

from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..masks.errors import InputError
from ..masks.scans.response import Response
from ..masks.scans.scan import Scan
from .linear.model import Model
from .methods.table import NothingMeasuredError
from .models.table import scan_model
from .readings.signal import Readings, check_readings, combine


class MeasuredOperator(LinearOperator):
    """A model between flat vectors, with a row for each measured position."""

    def __init__(self, model: Model, measured: np.ndarray) -> None:
        super().__init__(np.dtype(float), (int(np.count_nonzero(measured)), model.cells))
        self._model = model
        self._measured = measured

    def _matvec(self, x: Any) -> np.ndarray:
        image = np.asarray(x, float).reshape(self._model.field)
        return self._model.forward(image)[self._measured]

    def _rmatvec(self, x: Any) -> np.ndarray:
        signal = np.zeros(self._model.positions)
        signal[self._measured] = np.ravel(x)
        return self._model.adjoint(signal).ravel()


def linear_problem(
    scan: Scan, readings: Readings, *, response: Response | None = None, point: int = 0, channel: int = 0
) -> tuple[LinearOperator, np.ndarray]:
    """The operator A and the signal y of any scan, such that `A @ image.ravel()` is y for ideal readings.

    A is a `scipy.sparse.linalg.LinearOperator` with a column for each cell of `scan.field`, row by row, and
    a row for each position that has a good reading. y is the difference of each pair, averaged over the
    repeats, for one `point` of a series and one `channel`. The other arguments are as in `reconstruct`.

    >>> from scipy.sparse.linalg import lsqr
    >>> scan = Scan((2, 3), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    >>> readings = (light * [[1, 2, 3], [4, 5, 6]]).sum(axis=(1, 2))
    >>> operator, signal = linear_problem(scan, readings.reshape(*scan.shape, 1))
    >>> lsqr(operator, signal)[0].reshape(scan.field).round(3)
    array([[1., 2., 3.],
           [4., 5., 6.]])
    """
    check_readings(scan, readings)
    points = scan.shape[0] // scan.repeats
    for name, index, count in (("point", point, points), ("channel", channel, readings.shape[-1])):
        if index not in range(count):
            raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")
    combined = next(islice(combine(scan, readings, int(point)), int(channel), None))
    model = scan_model(scan, response)
    signal = model.padded(combined.signal)
    measured = np.isfinite(signal)
    if not measured.any():
        raise NothingMeasuredError
    return MeasuredOperator(model, measured), signal[measured]
