"""What became of a reading."""

from enum import IntEnum

import numpy as np


class ReadingStatus(IntEnum):
    """The codes in a scan file's `/entry/data/status`.

    In documents a reading carries its own status, so that any ophyd signal can be the bucket:
    infinity is an overload and NaN is an invalid reading.
    """

    NOT_MEASURED = 0
    GOOD = 1
    OVERLOADED = 2
    INVALID = 3


def classify(readings: np.ndarray) -> np.ndarray:
    """The status of each reading as a bucket reported it."""
    status = np.full(readings.shape, ReadingStatus.GOOD, np.uint8)
    status[np.isinf(readings)] = ReadingStatus.OVERLOADED
    status[np.isnan(readings)] = ReadingStatus.INVALID
    return status
