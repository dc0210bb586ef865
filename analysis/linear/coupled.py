"""Least squares coupled to a target for the image's steps: the linear half of `variation`.

Each solver gives the x that minimises |M (Ax - signal)|^2 + coupling |Kx - target|^2. M marks the measured
positions, and K'K = D'D + anchor, where D takes the steps between neighbouring cells. A cosine transform
makes K'K diagonal. The target comes as `pull`, which is K' target.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage

from .arrays import peak_size
from .model import Model
from .smoothness import cosine_stiffness
from .solver import descend, dot

MOST_FACTORISED = 1536
"""The most patterns whose matrix is factorised. The time grows as their cube, and is about a second here."""
KEPT = 2
"""Factorisations kept for each model: one of all its readings, and one of those that are not held out."""
PROBES = 8
"""Back-projections of noise that show the gain at each frequency, which only sets the pace of a solve."""
POOLED = 3
"""Those gains are averaged over this many neighbouring frequencies along each axis."""
INNER_GOAL = 0.03
"""An iterated solve leaves this share of the misfit that it could remove. The next one goes on from there."""
MOST_INNER_STEPS = 20
"""This bounds the time. What is left shows in `unsolved`."""
SMALL_SIDE = 64
"""Up to this side, two matrix products make a cosine transform sooner than the FFT does."""

T = TypeVar("T")
_shared: WeakKeyDictionary[Model, dict[tuple[bytes, float], Any]] = WeakKeyDictionary()


class Coupled(Protocol):
    def solve(self, pull: np.ndarray, coupling: float) -> np.ndarray: ...

    def unsolved(self) -> float:
        """The norm of the gradient that the latest solve left."""
        ...


def coupled(model: Model, signal: np.ndarray, measured: np.ndarray, anchor: float) -> Coupled:
    """The quickest solver for this model."""
    matrix = getattr(model, "matrix", None)
    if matrix is not None and np.count_nonzero(measured) <= MOST_FACTORISED:
        return _Factorised(model, matrix, signal, measured, anchor)
    return _Iterated(model, signal, measured, anchor)


def _once(model: Model, measured: np.ndarray, anchor: float, make: Callable[[], T]) -> T:
    """What `make` gives, which the channels and frames of a scan share."""
    kept = _shared.setdefault(model, {})
    key = (np.packbits(measured).tobytes(), anchor)
    if key not in kept:
        if len(kept) == KEPT:
            del kept[next(iter(kept))]
        kept[key] = make()
    return kept[key]


@functools.cache
def _cosine_matrix(size: int) -> np.ndarray:
    return np.asarray(scipy.fft.dct(np.eye(size), axis=0, norm="ortho"))


def _is_small(image: np.ndarray) -> bool:
    return image.ndim == 2 and max(image.shape) <= SMALL_SIDE


def _cosines(image: np.ndarray) -> np.ndarray:
    if _is_small(image):
        down, across = map(_cosine_matrix, image.shape)
        return down @ image @ across.T
    return np.asarray(scipy.fft.dctn(image, norm="ortho"))


def _from_cosines(spectrum: np.ndarray) -> np.ndarray:
    if _is_small(spectrum):
        down, across = map(_cosine_matrix, spectrum.shape)
        return down.T @ spectrum @ across
    return np.asarray(scipy.fft.idctn(spectrum, norm="ortho"))


class _Factorised:
    """With W = (K'K)^-1/2 and AW (AW)' = U diag(s) U', Woodbury's identity gives, for any coupling,

    x = W (c + R' (U' signal - R c) / (s + coupling)), where c = W pull and R = U'AW.

    Products with R take most of the time. Single precision halves that, and its rounding is far below any
    tolerance of the iteration. The signal is scaled to 1 so that its units cannot overflow.
    """

    def __init__(
        self, model: Model, matrix: np.ndarray, signal: np.ndarray, measured: np.ndarray, anchor: float
    ) -> None:
        self._whitening = cosine_stiffness(model.field, anchor) ** -0.5
        factors = _once(model, measured, anchor, lambda: self._factorise(matrix[measured]))
        self._powers, mixtures, self._rows = factors
        self._scale = peak_size(signal[measured]) or 1.0
        self._signal = signal[measured] @ mixtures / self._scale

    def _factorise(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        patterns = matrix.reshape(-1, *self._whitening.shape)
        whitened = np.stack([_cosines(pattern) for pattern in patterns]) * self._whitening
        whitened = whitened.reshape(matrix.shape)
        powers, mixtures = scipy.linalg.eigh(whitened @ whitened.T, driver="evd")
        return np.maximum(powers, 0), mixtures, (mixtures.T @ whitened).astype(np.float32)

    def solve(self, pull: np.ndarray, coupling: float) -> np.ndarray:
        spectrum = (self._whitening * _cosines(pull)).ravel() / self._scale
        shares = (self._signal - self._rows @ spectrum.astype(np.float32)) / (self._powers + coupling)
        spectrum += shares.astype(np.float32) @ self._rows
        return _from_cosines(self._whitening * spectrum.reshape(pull.shape)) * self._scale

    def unsolved(self) -> float:
        return 0.0


class _Iterated:
    """Conjugate gradients from the latest image, preconditioned by the gain at each frequency."""

    def __init__(self, model: Model, signal: np.ndarray, measured: np.ndarray, anchor: float) -> None:
        self._model = model
        self._measured = measured
        self._complete = bool(measured.all())
        self._stiffness = cosine_stiffness(model.field, anchor)
        self._gains = _once(model, measured, anchor, self._probed_gains)
        self._spectrum = np.zeros(model.field)
        self._gradient = _cosines(model.adjoint(measured * signal))
        self._penalty_gradient = np.zeros(model.field)

    def _probed_gains(self) -> np.ndarray:
        """The diagonal of A'MA among the cosines, roughly. That of the level is exact."""
        model = self._model
        rng = np.random.default_rng(0)
        gains = np.zeros(model.field)
        for _ in range(PROBES):
            noise = self._measured * rng.normal(size=model.positions)
            gains += _cosines(model.adjoint(noise)) ** 2 / PROBES
        # A pedestal makes the level's gain far the largest, which must not spread to its neighbours.
        gains.flat[0] = model.contrast
        gains = np.abs(scipy.ndimage.uniform_filter(gains, POOLED))
        totals = model.totals[self._measured]
        gains.flat[0] = dot(totals, totals) / model.cells
        return gains

    def _from_readings(self, image: np.ndarray) -> np.ndarray:
        if self._complete:
            return self._model.normal(image)
        return self._model.adjoint(self._measured * self._model.forward(image))

    def solve(self, pull: np.ndarray, coupling: float) -> np.ndarray:
        stiffness = coupling * self._stiffness
        inverse = 1 / (self._gains + stiffness)
        target = coupling * _cosines(pull)

        def normal(spectrum: np.ndarray) -> np.ndarray:
            return _cosines(self._from_readings(_from_cosines(spectrum))) + stiffness * spectrum

        # Only the penalty has changed since the latest solve, so the readings' part of the gradient stands.
        self._gradient += target - stiffness * self._spectrum - self._penalty_gradient
        goal = INNER_GOAL * dot(self._gradient, inverse * self._gradient)
        precondition = functools.partial(np.multiply, inverse)
        descend(normal, precondition, self._spectrum, self._gradient, goal, most=MOST_INNER_STEPS)
        self._penalty_gradient = target - stiffness * self._spectrum
        return _from_cosines(self._spectrum)

    def unsolved(self) -> float:
        return dot(self._gradient, self._gradient) ** 0.5
