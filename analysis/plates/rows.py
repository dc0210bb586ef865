"""Where each row of a sweep began, and how fast it ran, refined from the readings.

A few read-backs to a row place it to some hundredths of a cell, and a bright scan shows less than that.
"""

import numpy as np

from ..linear.arrays import TINY, rms
from ..linear.smoothness import roughness
from ..linear.solver import descend, dot
from .fit import PlateFit
from .model import MOST_STEPS, SMOOTHING
from .residuals.moves import TRIAL_STEP
from .residuals.residual import Residual
from .setting import LEAST_BLUR

LIKELY_MOVE = 0.1
"""In cells, rms: the error that is expected of a row. It holds still what the readings leave open."""
MOST_MOVE = 0.25
"""In cells, rms. Rows that seem to be further off are left as they are, to draw a warning. A choice."""
LEAST_MOVE = 0.02
"""In cells, rms. After a step this small, the next would hardly change the image."""
SPARE_EACH = 5
"""The spare readings that each unknown needs. With fewer, the fit could hide another flaw. A choice."""
MOST_LEFT = 0.6
"""A step is kept if it leaves under this share of the residual's energy. Fitted noise leaves over 0.8."""
MOST_TRIES = 3
TOLERANCE = 1e-2


def _gradients(left: Residual) -> np.ndarray:
    """The change of the signal (rows, cols, mask, exposure) for each cell that one tile moves right."""
    fine = left.spread(left.image)
    step = np.array([0, TRIAL_STEP])
    after = left.samplers(left.frames.places + step)
    before = left.samplers(left.frames.places - step)
    read = left.model.optics.read
    changes = [read(fine, after, one) - read(fine, before, one) for one in np.diag(left.model.weights)]
    shape = (*left.measured.shape[:2], -1, len(changes))
    return np.stack(changes, axis=-1).reshape(shape) / (2 * TRIAL_STEP)


def _moves(left: Residual, shapes: np.ndarray) -> np.ndarray:
    """The move (rows, cols, tile) to the right, as a sum m of the `shapes` (shape, cols) for each row.

    With a change x to the image, it minimises |M (Ax + Jm - residual)|^2 + s |Dx|^2 + noise |m / likely|^2,
    where J holds the gradients, and the rest is as in `PlateModel.smoothest`.
    """
    model = left.model
    gradients = _gradients(left)
    gradients *= left.measured.reshape(*gradients.shape[:3], 1)
    canvas = left.setting.canvas
    ridge = left.unexplained / left.rough_spare / LIKELY_MOVE**2
    diagonal = np.einsum("rcke,sc->srke", gradients**2, shapes**2) + ridge + TINY
    smoothing = SMOOTHING * model.peak
    everywhere = np.ones(model.field, bool)
    precondition_image = model.preconditioner(smoothing)

    def parts(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return vector[: model.cells].reshape(model.field), vector[model.cells :].reshape(diagonal.shape)

    def adjoint(signal: np.ndarray) -> np.ndarray:
        pulls = gradients * signal.reshape(*gradients.shape[:3], 1)
        image = canvas.gather(model.project(signal, single=True))
        return np.append(image, np.einsum("rcke,sc->srke", pulls, shapes))

    def normal(vector: np.ndarray) -> np.ndarray:
        image, sizes = parts(vector)
        moved = np.einsum("rcke,srke,sc->rck", gradients, sizes, shapes).reshape(left.measured.shape)
        penalties = np.append(smoothing * roughness(image, everywhere), ridge * sizes)
        signal = model.read(canvas.spread(image), single=True)
        return adjoint(left.measured * signal + moved) + penalties

    def precondition(vector: np.ndarray) -> np.ndarray:
        image, sizes = parts(vector)
        return np.append(precondition_image(image), sizes / diagonal)

    gradient = adjoint(left.values)
    goal = TOLERANCE**2 * dot(gradient, precondition(gradient))
    _, sizes = parts(descend(normal, precondition, np.zeros(gradient.shape), gradient, goal, most=MOST_STEPS))
    return np.einsum("srke,sc->rcke", sizes, shapes).reshape(*gradients.shape[:2], -1)


def with_rows_aligned(given: PlateFit) -> PlateFit:
    """The fit with each swept row moved and stretched, by Gauss-Newton steps, if the readings ask for that.

    The repeats of a row share one move, since their mean is what is solved.
    """
    frames = given.left.frames
    if np.abs(frames.travel[..., 1]).max() < LEAST_BLUR or given.left.by_sums:
        return given
    _, _, cols, _ = frames.readings.shape
    shapes = np.stack([np.ones(cols), np.linspace(-1, 1, cols)])
    unknowns = len(shapes) * np.count_nonzero(np.isfinite(frames.readings).any(axis=(0, 2)))
    if not unknowns or given.left.rough_spare < SPARE_EACH * unknowns:
        return given
    fit = given
    for _ in range(MOST_TRIES):
        moves = _moves(fit.left, shapes)
        places = fit.left.frames.places + np.multiply.outer(moves, [0, 1])
        if rms(places[..., 1] - frames.places[..., 1]) > MOST_MOVE:
            return given
        trial = PlateFit(given.setting, frames._replace(places=places))
        if trial.unexplained >= MOST_LEFT * fit.unexplained:
            break
        fit = trial
        if rms(moves) < LEAST_MOVE:
            break
    return fit
