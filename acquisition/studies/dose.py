"""The light that a scan puts on its object."""

from typing import NamedTuple

import numpy as np

from ...analysis.models.table import scan_model
from ...masks import Response, Scan


class Dose(NamedTuple):
    """`total` is in seconds of one fully lit cell. `peak_rate` is the brightest cell's light, from 0 to 1."""

    total: float
    peak_rate: float


def ideal_readings(scan: Scan, response: Response, image: np.ndarray) -> np.ndarray:
    """One frame's readings of `image` (rows, cols), with shape (*positions, exposure)."""
    models = (scan_model(scan, response, weights) for weights in np.eye(scan.encoding.exposures))
    readings = np.stack([model.forward(image)[model.visited] for model in models], axis=-1)
    # A set's masks and their exposures share one axis.
    return readings.reshape(scan.shape[1:])


def dose(scan: Scan, response: Response, seconds: float) -> Dose:
    """The light that falls on the field if each pattern is shown for `seconds`."""
    sums = ideal_readings(scan, response, np.ones(scan.field))
    monitors = scan.schedule.monitor_index()[0]
    kinds, first, counts = np.unique(scan.schedule.monitor_kinds, return_index=True, return_counts=True)
    brightest = scan.encoding.grey(np.array(scan.basis.alphabet[:2])).max() / scan.encoding.top
    total = sums.sum()
    if len(kinds):
        shown = response(scan.patterns(monitors[first]).frames() / scan.encoding.top)
        total += counts @ shown.sum(axis=(1, 2))
    return Dose(float(total * scan.shape[0] * seconds), float(response(np.array(brightest))))
