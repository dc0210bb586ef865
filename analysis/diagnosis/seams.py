"""The lag of a scan that goes column by column, from the jump between one sweep and the next.

With open edges such a lag only moves the image, apart from the few readings that cross into the next sweep.
"""

import numpy as np

from .redundancy import Redundancy

FEWEST_SWEEPS = 16
"""With fewer, the median step at one place in a sweep is mostly chance. This is a choice."""
STANDS_OUT = 2.0
"""The jump is this many times the step at any other place. Medians of 16 noisy steps vary by a third."""
ROUNDING = 1e-9
"""A step under this share of the largest reading is rounding."""


def seam(checks: Redundancy, values: np.ndarray, most_lag: int) -> int | None:
    """The lag at which the readings jump, or None if no one place stands out.

    Within a sweep the tile moves by a cell. Between sweeps it changes, and crosses the whole field.
    A line in the object cannot pass for that, since it gives one step as it enters and another as it leaves.
    """
    scan = checks.scan
    if not checks.by_column or scan.edges != "open" or len(scan.schedule.monitor_kinds):
        return None
    rows = scan.shape[1]
    if rows <= 2 * most_lag:
        return None
    values = values[: scan.schedule.per_frame]
    steps = np.abs(np.diff(values, prepend=np.nan))
    sweeps = steps[: len(steps) // rows * rows].reshape(-1, rows)
    sweeps = sweeps[np.isfinite(sweeps).all(axis=1)]
    if len(sweeps) < FEWEST_SWEEPS:
        return None
    usual = np.median(sweeps, axis=0)
    rounding = ROUNDING * np.nanmax(np.abs(values))
    second, lag = np.argsort(usual)[-2:].tolist()
    if usual[lag] <= STANDS_OUT * usual[second] + rounding:
        return None
    # With a lag, the place where the jump belongs is like any other.
    if lag and usual[0] > STANDS_OUT * np.median(usual) + rounding:
        return None
    if lag > rows / 2:
        lag -= rows
    return lag if abs(lag) <= most_lag else None
