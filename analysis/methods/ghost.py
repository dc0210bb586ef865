"""The correlations of ghost imaging, scaled so that many random patterns give the object's own units."""

import numpy as np

from ..linear.model import Model
from ..linear.solver import dot


def ghost(model: Model, signal: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The covariance of the signal with the light in each cell."""
    deviation = np.where(measured, signal - signal[measured].mean(), 0)
    return model.adjoint(deviation) / (model.contrast * measured.mean())


def differential(model: Model, signal: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The same, once the part of the signal that follows each pattern's total light is taken out."""
    level = mean_level(model, signal, measured)
    deviation = np.where(measured, signal - level * model.totals, 0)
    return level + model.adjoint(deviation) / (model.contrast * measured.mean())


def mean_level(model: Model, signal: np.ndarray, measured: np.ndarray) -> float:
    """The value of the uniform object that best stands for this signal."""
    signal, totals = signal[measured], model.totals[measured]
    if np.abs(totals).max() <= 1e-9 * model.gain:
        return 0.0
    # The totals of signed patterns can average to nothing.
    return (
        float(signal.sum() / totals.sum()) if totals.min() > 0 else dot(signal, totals) / dot(totals, totals)
    )
