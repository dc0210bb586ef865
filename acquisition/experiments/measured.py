"""The file that says what a real plate is like: its measured tiles, or a saved self-calibration."""

from pathlib import Path

import numpy as np

from ...masks import Scan
from ...masks.arguments import checked_whole
from ...masks.io.arrays import read_array

Arrays = dict[str, np.ndarray]

MAX_OVERSAMPLE = 1024
"""A choice that refuses a slip of the keyboard."""


def read_measured(path: Path, oversample: int | None, scan: Scan) -> Arrays:
    """The file's arrays, by the names under which a scan file stores them."""
    oversample = checked_whole("oversample", 1 if oversample is None else oversample, 1, MAX_OVERSAMPLE)
    return {"tiles": read_array(path).astype(float), "oversample": np.array(oversample)}
