"""Flaws that can be put to the test. Each gives the shapes of the errors that it would add to the readings.

To test another flaw, write its function and list it in `CAUSES`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.solver import dot
from ..models.table import scan_model
from ..readings.signal import exposure_index
from .checks.check import Check
from .losses import AT_EDGES, BY_BLUR, errors_of, without_noise

SLIPS = (1, -1, 2, -2, 3, -3, 4, -4)
"""The readings that a block can gain or lose."""
POWERS = (0.5, 2.0, 3.0)
"""With the straight line, these powers of the grey level fit any gamma from 0.4 to 3 to about 1%."""
CURVE_POINTS = 65
EXACT = 0.98
ROUGH = 0.8
"""The share of a misfit that a flaw must remove: if its shapes are exact, and if they miss fine detail."""
DRIFT_DEGREE = 14
"""A polynomial of this degree follows up to about four cycles in a frame."""


@dataclass(frozen=True)
class Suspect:
    """Readings under suspicion. Arrays have shape (*positions, exposure), and are zero where not measured.

    `ideal` is the nearest that agree with the model, `residual` the rest, and `image()` their object.
    """

    scan: Scan
    check: Check
    ideal: np.ndarray
    residual: np.ndarray
    image: Callable[[], np.ndarray]

    @property
    def index(self) -> np.ndarray:
        """The place of each reading in the order taken, not counting dark and reference exposures."""
        index = exposure_index(self.scan)
        return np.searchsorted(np.sort(index, axis=None), index)

    def earlier(self, values: np.ndarray, count: int) -> np.ndarray:
        """For each reading, the one taken `count` exposures before it. The scan's ends are repeated."""
        index = self.index
        in_order = np.empty(index.size)
        in_order[index] = values
        return in_order[np.clip(index - count, 0, index.size - 1)]


Shapes = list[np.ndarray]


def _moved(suspect: Suspect, axis: int) -> Shapes:
    """The changes from moving every reading by one position either way. Their mixtures are smaller moves."""
    ideal = suspect.ideal
    mode = "wrap" if suspect.scan.edges == "wrap" else "clip"
    places = np.arange(ideal.shape[axis])
    return [ideal.take(places + step, axis, mode=mode) - ideal for step in (1, -1)]


def offset(suspect: Suspect) -> Shapes:
    """Each tile but the first is displaced. The bit planes of one sign count as one tile."""
    if suspect.scan.mask is None:
        return []
    exposures = suspect.ideal.shape[2:]
    tile = np.arange(np.prod(exposures)).reshape(exposures) // suspect.scan.encoding.planes
    moves = _moved(suspect, 0) + _moved(suspect, 1)
    return [(tile == later) * move for later in range(1, tile.max() + 1) for move in moves]


def backlash(suspect: Suspect) -> Shapes:
    """Odd rows are displaced along themselves."""
    if suspect.scan.mask is None:
        return []
    odd = np.zeros(suspect.ideal.shape)
    odd[1::2] = 1
    return [odd * shape for shape in _moved(suspect, 1)]


def carry_over(suspect: Suspect) -> Shapes:
    """Each reading holds some of the two before it. What came before the first is not known."""
    ideal = suspect.ideal
    shapes = [suspect.earlier(ideal, 1) - ideal, ideal * (suspect.index == 0)]
    # Steady sums cannot see what a reading takes from the last of its own sign.
    if len(suspect.check.weights) > 1 or not suspect.check.sees_sums:
        shapes.append(suspect.earlier(ideal, 2) - ideal)
    return shapes


def drift(suspect: Suspect) -> Shapes:
    """The source changes slowly, by up to a few cycles in a frame."""
    index = suspect.index
    time = 2 * index / index.size - 1
    return [suspect.ideal * Legendre.basis(degree)(time) for degree in range(1, DRIFT_DEGREE + 1)]


def response(suspect: Suspect) -> Shapes:
    """The light is not in proportion to the grey level."""
    scan = suspect.scan
    if 2 in (scan.encoding.needed, scan.levels) or scan.encoding.name == "signed":
        return []
    grey = np.linspace(0, 1, CURVE_POINTS)
    # Both views are needed even where only one is checked, since the other carries the error to the image.
    weights = np.eye(scan.encoding.exposures)
    shapes = []
    for power in POWERS:
        bend = Response(tuple(grey), tuple(grey**power - grey))
        models = [scan_model(scan, bend, row) for row in weights]
        shapes.append(np.stack([model.forward(suspect.image())[model.visited] for model in models], axis=-1))
    return shapes


def losses(suspect: Suspect) -> Shapes:
    """Light is lost in proportion to a pattern's edges. The two exposures of a pair have the same ones."""
    return [error.reshape(suspect.ideal.shape) for error in errors_of(AT_EDGES, suspect.scan, suspect.image)]


def blur(suspect: Suspect) -> Shapes:
    """A small aperture blurs the amplitude. The readings show its losses, whose size gives the blur."""
    errors = errors_of(BY_BLUR, suspect.scan, lambda: without_noise(suspect.image()))
    return [error.reshape(suspect.ideal.shape) for error in errors]


def slip(suspect: Suspect) -> Shapes:
    """One stretch of readings is early or late. Its ends are those that remove the most from the residual."""
    index = suspect.index
    readings = suspect.ideal + suspect.residual
    length = dot(suspect.check.weights[0], suspect.check.weights[0])
    best_gain = 0.0
    best: Shapes = []
    for count in SLIPS:
        error = readings - suspect.earlier(readings, count)
        seen = suspect.check(error)
        share = dot(seen, seen) / length / (dot(error, error) or 1.0)
        # Taking the error out of a stretch lowers the residual's energy by about the sum of these over it.
        gains = np.zeros(index.size + 1)
        gains[index + 1] = 2 * suspect.residual * error - share * error**2
        total = np.cumsum(gains)
        stop = int(np.argmax(total - np.minimum.accumulate(total)))
        start = int(np.argmin(total[: stop + 1]))
        shape = error * ((index >= start) & (index < stop))
        seen = suspect.check(shape)
        gain = 2 * length * dot(suspect.residual, shape) - dot(seen, seen)
        if gain > best_gain:
            best_gain = gain
            best = [shape]
    return best


class Cause(NamedTuple):
    """`name` fits in a sentence. A `local` flaw has one shape, which is zero elsewhere and is not scaled.

    The flaw fits if it leaves the readings in agreement, or removes the share `explains` of the misfit.
    An `inferred` flaw brings an error that the readings do not show, so it must also beat all others clearly.
    """

    name: str
    remedy: str
    shapes: Callable[[Suspect], Shapes]
    explains: float
    local: bool = False
    inferred: bool = False


LOSSES = Cause(
    "losses that depend on the pattern",
    "Open the aperture or use larger cells, and scan again. Any blur that comes with such losses is left out "
    "of the uncertainty.",
    losses,
    ROUGH,
)
BLUR = Cause(
    "losses that depend on the pattern, from optics that blur it",
    "Open the aperture, improve the focus or use larger cells, and scan again.",
    blur,
    ROUGH,
    inferred=True,
)
CAUSES = (
    Cause("an offset between the tiles", "Reconstruct with --self-calibrate.", offset, ROUGH),
    Cause(
        "backlash between odd and even rows",
        "Reconstruct with --self-calibrate, or set the stage's backlash and scan again.",
        backlash,
        ROUGH,
    ),
    Cause(
        "carry-over between readings",
        "Let the detector settle for longer, and scan again.",
        carry_over,
        EXACT,
    ),
    Cause("drift of the source", "Scan with a reference detector, or with reference_every.", drift, EXACT),
    Cause(
        "an uncalibrated response of the modulator",
        "Run huffghost calibrate, and scan again.",
        response,
        EXACT,
    ),
    LOSSES,
    BLUR,
    Cause("a slipped block of readings", "Check the triggers, and scan again.", slip, ROUGH, local=True),
)
