"""Whether a run of readings goes position by position or tile by tile, and what lag it has."""

import math
from typing import NamedTuple

import numpy as np

from ...analysis.diagnosis.lag import find_lag, shifted
from ...analysis.models.table import scan_model
from ...analysis.reconstruction import agreements
from ...masks import InputError, Scan
from ...masks.errors import log
from ...masks.scans.response import Response

ORDERS = ("position", "tile")
"""Those in which a plate may have been scanned."""
CLEARLY_LESS = 10
"""An order fits if the other leaves this many times its mean square error, even if a flawed plate leaves
a misfit in both. A choice, far above what noise gives."""
CLEARLY_CLOSER = 2
"""The same for the gaps between a position's tiles. A wrong order adds a cell or more to their jitter."""


class _Fit(NamedTuple):
    """The mean square that an order leaves unexplained, and whether that passes the check of fit."""

    error: float
    agrees: bool


def fitting_order(scan: Scan, readings: np.ndarray, lag: int | None, positions: np.ndarray | None) -> str:
    """The order of a run of `readings` (count, channel). A run of `positions`, if given, shows it."""
    margin = CLEARLY_LESS if positions is None else CLEARLY_CLOSER
    fits = {}
    for order in ORDERS:
        trial = scan.changed(order=order)
        if positions is None:
            fits[order] = _fit_of_readings(trial, readings, lag)
        else:
            fits[order] = _fit_of_positions(trial, positions)
    for order, other in (ORDERS, ORDERS[::-1]):
        mine = fits[order]
        theirs = fits[other]
        alone_agrees = mine.agrees and not theirs.agrees and mine.error < theirs.error
        if alone_agrees or margin * mine.error < theirs.error:
            log.warning("The readings fit %s order and not %s order, so that is taken.", order, other)
            return order
    log.warning(
        "A plate is scanned tile by tile, but the readings do not show their order, so position order is "
        "taken. Give --order tile if all of one tile's readings come first, or else --order position."
    )
    return "position"


def _fit_of_positions(scan: Scan, positions: np.ndarray) -> _Fit:
    """In the right order a position's tiles lie together, whatever path they all follow."""
    gaps = np.diff(positions[scan.schedule.signal_index()], axis=-2)
    return _Fit(float(np.mean(np.nan_to_num(gaps) ** 2)), False)


def _fit_of_readings(scan: Scan, readings: np.ndarray, lag: int | None) -> _Fit:
    if lag is None:
        lag = find_lag(scan, readings) or 0
    light = np.where(np.isfinite(readings), readings, np.nan).sum(axis=1, keepdims=True)
    placed = shifted(light, lag, len(scan))[scan.schedule.signal_index()]
    response = Response()
    try:
        _, _, agreement = next(agreements(scan, placed, response, scan_model(scan, response), [0]))
        worst = agreement.worst
    except InputError:
        # Too little is measured to solve for, which shows nothing about the order.
        return _Fit(math.nan, False)
    if worst is None or not agreement.trials:
        return _Fit(math.nan, False)
    evidence = agreement.trials[0].evidence
    return _Fit(evidence.energy / evidence.spare, worst.agrees)


def found_lag(scan: Scan, readings: np.ndarray) -> int:
    lag = find_lag(scan, readings)
    if lag is None:
        log.warning("The data cannot tell the lag, so the readings are imported with no shift.")
    else:
        log.warning("Found a lag of %d: reading k%+d belongs to exposure k.", lag, lag)
    return lag or 0
