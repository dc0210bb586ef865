"""The named ways to turn a signal into an image."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from ...masks.errors import InputError, choose, log
from ..gaps.direct import fill_few, fill_rows
from ..gaps.fit import Fit
from ..gaps.iterative import iterate, iterate_open
from ..linear.model import Model
from ..linear.solver import least_squares
from ..models.open_edges import OpenEdges
from .border import border_pedestal
from .deblur import deblur

MASK_METHODS = ("exact", "correlate", "deblur", "border")
METHODS = (*MASK_METHODS, "tv", "ghost", "differential")


def check_regularisation(method: str, regularisation: float) -> None:
    if not (isinstance(regularisation, numbers.Real) and 0 <= float(regularisation) < math.inf):
        raise InputError(f"regularisation must be a number from 0 up, such as 1e-3, not {regularisation!r}.")
    if regularisation and method not in ("exact", "tv"):
        raise InputError(f'method "{method}" takes no regularisation. Leave it out, or use "exact".')


class NothingMeasuredError(InputError):
    def __str__(self) -> str:
        return (
            "no position has a complete set of good readings, so there is no image. "
            "Resume the scan, or check the detector."
        )


class Tally:
    """Counts the positions that signals lack."""

    def __init__(self) -> None:
        self._positions = self._missing = 0

    def add(self, signal: np.ndarray) -> np.ndarray:
        """Count this signal, and mark its measured positions."""
        measured = np.isfinite(signal)
        self._positions += signal.size
        self._missing += signal.size - int(np.count_nonzero(measured))
        return measured

    def report(self, consequence: str) -> None:
        if self._missing == self._positions:
            raise NothingMeasuredError
        if self._missing:
            counts = f"{self._missing:,} of {self._positions:,}"
            log.warning("%s positions lack a good reading and are left out.%s", counts, consequence)


class Solution(NamedTuple):
    """An image, and the fit behind it if positions were left out."""

    image: np.ndarray
    fit: Fit | None = None


class Demodulator:
    """Applies one method to one signal after another, and counts the positions that they lack."""

    def __init__(self, model: Model, method: str, regularisation: float, steps: int | None = None) -> None:
        choose("method", method, MASK_METHODS)
        check_regularisation(method, regularisation)
        if steps is not None and method != "deblur":
            raise InputError(f'method "{method}" takes no steps. Leave them out, or use "deblur".')
        if steps is not None and not (isinstance(steps, numbers.Integral) and steps >= 0):
            raise InputError(f"steps must be a whole number from 0 up, not {steps!r}.")
        self.model, self._method, self._steps = model, method, steps
        self._ridge = float(regularisation) * model.peak
        self._tally = Tally()

    @property
    def unbiased(self) -> bool:
        """Whether noise is the only error in the image of a complete signal."""
        converges = self._method in ("exact", "deblur") and self._steps is None
        return converges and not self._ridge and not isinstance(self.model, OpenEdges)

    def __call__(self, signal: np.ndarray, noise: float | None = None) -> Solution:
        """The image from one channel's signal, leaving out values that are not finite.

        `noise` is the variance of one value, if something other than the signal shows it.
        """
        model, measured = self.model, self._tally.add(signal)
        if not measured.any():
            return Solution(np.full(model.field, np.nan))
        if isinstance(model, OpenEdges):
            signal = model.padded(signal)
            measured = np.isfinite(signal)
        elif measured.all():
            return Solution(self._levelled(self._complete(signal)))
        fit = self._fit(np.where(measured, signal, signal[measured].mean()), measured, noise)
        image = fit.image
        if self._method != "exact":
            image = self._complete(model.forward(image))
        return Solution(self._levelled(np.where(fit.known, image, np.nan)), fit)

    def _complete(self, signal: np.ndarray) -> np.ndarray:
        if self._method == "exact":
            return least_squares(self.model, signal, self._ridge)
        return deblur(self.model, signal, self._steps if self._method == "deblur" else 0)

    def _levelled(self, image: np.ndarray) -> np.ndarray:
        if self._method != "border":
            return image
        inside = self.model.interior if isinstance(self.model, OpenEdges) else ...
        return image - border_pedestal(image[inside])

    def _fit(self, signal: np.ndarray, measured: np.ndarray, noise: float | None) -> Fit:
        if isinstance(self.model, OpenEdges):
            return iterate_open(self.model, signal, measured, noise, self._ridge)
        problem = self.model, signal, measured, noise
        direct = None if self._ridge else fill_rows(*problem) or fill_few(*problem)
        return direct or iterate(*problem, self._ridge)

    def report_missing(self) -> None:
        """Warn, once for all signals so far, of positions left out. Refuse if none was measured."""
        self._tally.report(
            " The image is NaN wherever that makes it over three times as uncertain as a complete scan's."
        )
