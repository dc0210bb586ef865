"""A rough image from the readings of an unfinished scan, for the eye only.

It is the x that minimises |M (Ax + c - signal)|^2 + SMOOTHING C |Dx|^2. M keeps the measured positions, C is
the model's contrast, and D takes the steps between neighbouring cells. The constant c stands for the dark
level, and is zero where the exposures cancel that. Unlike `reconstruct`, it does not ask how well a cell is
determined, so which cells get a value depends only on which exposures have been taken.
"""

from functools import cached_property, partial

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, cg

from ..masks.scans.response import Response
from ..masks.scans.scan import Scan
from .linear.arrays import TINY
from .linear.model import Model
from .linear.smoothness import likely_object, roughness
from .linear.solver import Operator
from .models.scanning.mask_set import MaskSet
from .models.scanning.open_edges import OpenEdges
from .models.table import scan_model
from .readings.signal import weighted

SMOOTHING = 0.005
"""It dims the finest detail of a whole scan by 4%, and holds down what the readings hardly see."""
LEAST_COVERAGE = 0.7
"""A cell gets a value once this share of a mask's energy has passed over it."""
MOST_TRIAL_ERROR = 0.18
"""Patterns give an image once a trial object comes back with an error of this share of its variance.

On fields of 8 to 128 cells a side, half of the Walsh patterns in natural order give a double image, and an
error of 0.23 to 0.49. A tenth of them in zigzag order give 0.12 or less.
"""
TRIAL_CELLS = 4096
MOST_TRIALS = 8
"""One small trial object can pass by luck, so there are enough to hold `TRIAL_CELLS`, up to this number."""
MOST_UNEXPLAINED = 0.02
"""A fit that leaves this share of the signal's spread is tried again with light from beyond the field."""
LEAST_LIKENESS = 0.5
PLAIN_SHARE = 0.15
"""A first strip whose neighbouring cells correlate by less than `LEAST_LIKENESS` is mostly noise. It is held
back until it is this share of the image."""
MOST_ITERATIONS = 60
TOLERANCE = 1e-4
"""Both stop the iteration where a screen's 256 greys hardly show what is left."""


def _smooth_fit(model: Model, signal: np.ndarray, free_constant: bool) -> tuple[np.ndarray, float]:
    """The x of this module's equation and the size of its residual. `signal` is NaN where not measured."""
    measured = np.isfinite(signal)
    everywhere = np.ones(model.field, bool)
    penalty = SMOOTHING * model.contrast
    precondition = model.preconditioner(penalty)

    def kept(values: np.ndarray) -> np.ndarray:
        values = np.where(measured, values, 0)
        if free_constant:
            # One more reading, which says that c is zero, settles it where the object's level could mimic it.
            values -= measured * values.sum() / (np.count_nonzero(measured) + 1)
        return values

    def normal(image: np.ndarray) -> np.ndarray:
        return model.adjoint(kept(model.forward(image))) + penalty * roughness(image, everywhere)

    def operator(function: Operator) -> LinearOperator:
        def flat(values: np.ndarray) -> np.ndarray:
            return function(values.reshape(model.field)).ravel()

        return LinearOperator(shape=(model.cells, model.cells), matvec=flat, dtype=float)  # pyright: ignore

    # A uniform object comes first. A pedestal makes its signal so large that it would set the tolerance.
    uniform = kept(model.totals)
    weight = np.vdot(uniform, model.totals) + penalty
    level = np.vdot(kept(signal), model.totals) / weight
    pull = model.adjoint(kept(signal) - level * uniform).ravel()
    detail, _ = cg(operator(normal), pull, rtol=TOLERANCE, maxiter=MOST_ITERATIONS, M=operator(precondition))
    image = level + detail.reshape(model.field)
    return image, float(np.std((signal - model.forward(image))[measured]))


def _trial_error(model: Model, measured: np.ndarray, seen: np.ndarray, free_constant: bool) -> float:
    """The variance of the error in the `seen` cells, over that of the object, for random smooth objects.

    Both are blurred to the resolution that so many readings could give. A blur is no fault, but a ghost is.
    """
    blur = partial(gaussian_filter, sigma=0.5 * np.sqrt(np.count_nonzero(seen) / np.count_nonzero(measured)))
    rng = np.random.default_rng(0)
    errors = []
    for _ in range(np.clip(TRIAL_CELLS // model.cells, 1, MOST_TRIALS)):
        trial = likely_object(model.field, 1.0, rng)
        found, _ = _smooth_fit(model, np.where(measured, model.forward(trial), np.nan), free_constant)
        error = found - trial
        error = np.where(seen, error - error[seen].mean(), 0)
        errors.append(np.var(blur(error)[seen]) / max(np.var(blur(trial)), TINY))
    return float(np.mean(errors))


def _is_noise(image: np.ndarray) -> bool:
    """Whether neighbours are unlike. Steps have a variance of 2 (1 - correlation) times that of the cells."""
    steps = np.concatenate([np.diff(image, axis=axis).ravel() for axis in (0, 1)])
    steps = steps[np.isfinite(steps)]
    return not steps.size or bool(np.mean(steps**2) > 2 * (1 - LEAST_LIKENESS) * np.nanvar(image))


class _Stage:
    """The image from the first `masks` masks of a set, and the first `exposures` exposures of each."""

    def __init__(self, scan: Scan, response: Response | None, masks: int, exposures: int) -> None:
        self._scan = scan
        self._response = response
        self._masks = masks
        self._weights = scan.encoding.weights[:exposures]
        self._is_useful = False

    @cached_property
    def model(self) -> Model:
        weights = np.zeros(self._scan.encoding.exposures)
        weights[: len(self._weights)] = self._weights
        model = scan_model(self._scan, self._response, weights)
        model.check_solvable()
        if isinstance(model, MaskSet):
            return MaskSet(model.members[: self._masks])
        return model

    def signal(self, readings: np.ndarray) -> np.ndarray:
        """With shape (*positions, mask)."""
        by_mask = readings.reshape(*self._scan.basis.positions, self._scan.basis.count, -1)
        return weighted(by_mask[..., : self._masks, : len(self._weights)], self._weights)

    def image(self, signal: np.ndarray) -> np.ndarray:
        model = self.model
        image = np.full(model.field, np.nan)
        if not model.peak:
            return image
        signal = model.padded(signal if isinstance(model, MaskSet) else signal[..., 0])
        measured = np.isfinite(signal)
        free_constant = not np.isclose(self._weights.sum(), 0)
        known = self._known(measured, free_constant)
        if known.any():
            image[known] = self._fit(signal, free_constant)[known]
        return image

    def _fit(self, signal: np.ndarray, free_constant: bool) -> np.ndarray:
        model = self.model
        image, unexplained = _smooth_fit(model, signal, free_constant)
        if not isinstance(model, MaskSet) or self._scan.edges != "full" or model.background:
            return image
        if unexplained <= MOST_UNEXPLAINED * np.nanstd(signal):
            return image
        # A set may be scanned without a field stop, but light from beyond cancels only once it is whole.
        wider = MaskSet([OpenEdges(member.kernel, member.positions, 0.0) for member in model.members])
        return _smooth_fit(wider, wider.padded(signal), free_constant)[0][wider.interior]

    def _known(self, measured: np.ndarray, free_constant: bool) -> np.ndarray:
        model = self.model
        coverage = model.coverage(measured)
        known = np.zeros(model.field, bool)
        if model.scanned:
            known[model.interior] = coverage[model.interior] >= LEAST_COVERAGE
            return known
        seen = coverage > 0
        if seen.any() and not self._is_useful:
            self._is_useful = _trial_error(model, measured, seen, free_constant) <= MOST_TRIAL_ERROR
        return seen & self._is_useful


class Provisional:
    """Makes the images of one scan as its readings arrive. A cell that has had a value always gets one.

    In tile order no position is whole until the last pass, so the earlier passes are solved on their own.

    >>> scan = Scan((2, 3), patterns="raster")
    >>> Provisional(scan).image(np.array([[2, 2, 2, 2, np.nan, np.nan]]).T).round(1)
    array([[ 2.,  2.,  2.],
           [ 2., nan, nan]])
    """

    def __init__(self, scan: Scan, response: Response | None = None) -> None:
        self._field = scan.field
        exposures = scan.encoding.exposures
        sizes = [(1, count) for count in range(1, exposures)]
        sizes += [(masks, exposures) for masks in range(1, scan.basis.count + 1)]
        if scan.order != "tile":
            sizes = sizes[-1:]
        self._has_begun = False
        self._stages = [_Stage(scan, response, *size) for size in reversed(sizes)]

    def image(self, readings: np.ndarray) -> np.ndarray:
        """From `readings` (*positions, exposure) with NaN where there are none. Unknown cells are NaN."""
        image = np.full(self._field, np.nan)
        for stage in self._stages:
            signal = stage.signal(readings)
            measured = np.isfinite(signal)
            if measured[..., -1].any():
                image = np.where(np.isnan(image), stage.image(signal), image)
            if measured.all() or not np.isnan(image).any():
                break
        if not self._has_begun:
            share = np.isfinite(image[self._stages[0].model.interior]).mean()
            self._has_begun = share >= PLAIN_SHARE or not _is_noise(image)
        return np.where(self._has_begun, image, np.nan)
