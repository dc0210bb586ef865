"""The delay between a sweep's readings and its positions, which rows swept both ways show.

Read-backs arrive late, and a detector takes time to answer. Either puts every reading off by the same share
of its travel: to the left in one row, and to the right in the next.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...masks.errors import log
from ...masks.scans.scan import Scan
from ..linear.variance import FEWEST_TO_CHECK
from .fit import PlateFit
from .plate import Plate
from .positions import or_commanded
from .setting import LEAST_BLUR

BOTH_WAYS = 0.5
"""A sweep goes both ways if its net travel is under this share of its whole travel. A choice."""
LEAST_SHIFT = 0.02
"""In cells. On a photograph, a shift of this size adds under 5% to the error."""
WORTH_TELLING = 0.1
"""In cells. A sound stage's read-backs can leave a smaller shift, so that draws no notice. A choice."""
MOST_SHIFT = 2.0
"""In cells. The search is local, so a larger answer is not believed. A choice."""
WORTH_TRYING = 2.0
"""In standard errors. It can be low, since a trial is then judged by its residual. A choice."""
MOST_LEFT = 0.8
"""A delay is believed if it leaves under this share of the residual's energy. A choice."""
MOST_TRIES = 8


def _goes_both_ways(travel: np.ndarray) -> bool:
    """In a sweep one way, a delay only moves the image, and no reading shows it."""
    moves = travel.reshape(-1, 2)
    whole = np.abs(moves).sum()
    return np.abs(moves).max() >= LEAST_BLUR and np.abs(moves.sum(axis=0)).sum() < BOTH_WAYS * whole


def _moved(scan: Scan, plate: Plate, share: float) -> Plate:
    assert plate.travel is not None
    positions = or_commanded(scan, plate.positions)
    return replace(plate, positions=positions + share * np.nan_to_num(plate.travel))


def retimed(given: PlateFit, fit_of: Callable[[Plate], PlateFit]) -> PlateFit:
    """The fit with positions + d travel, for the d that leaves the least residual, by Gauss-Newton steps.

    It is the `given` one, unless the readings show a delay beyond doubt.
    """
    travel = given.left.frames.travel
    if not (
        _goes_both_ways(travel) and given.left.measured.any() and given.left.rough_spare >= FEWEST_TO_CHECK
    ):
        return given
    speed = float(np.median(np.linalg.norm(travel, axis=-1)[travel.any(axis=-1)]))
    scan = given.setting.scan
    fit = given
    share = 0.0
    for _ in range(MOST_TRIES):
        step = fit.moves.delay
        if step.errors < WORTH_TRYING or abs(step.size) * speed < LEAST_SHIFT:
            break
        share += step.size
        if abs(share) * speed > MOST_SHIFT:
            return given
        fit = fit_of(_moved(scan, given.setting.plate, share))
    if fit.unexplained >= MOST_LEFT * given.unexplained:
        return given
    if abs(share) * speed < WORTH_TELLING:
        return fit
    log.warning(
        "Rows swept both ways show each reading to lie %.2g cell %s its stored position, as a delay of "
        "%.2g ms or a backlash would cause. The image allows for that.",
        abs(share) * speed,
        "beyond" if share > 0 else "short of",
        1e3 * abs(share) * scan.exposure,
    )
    return fit
