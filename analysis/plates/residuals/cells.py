"""Whether the readings bear out the errors of measured tiles, cell by cell.

Another plate's tiles can leave no more in any band than fine detail might. But the residual then holds
those tiles' own errors, with the opposite sign.
"""

import itertools

import numpy as np
import scipy.ndimage
from numpy.polynomial.legendre import legvander2d

from ...linear.arrays import TINY
from ...linear.solver import dot
from ..tiles import rebinned
from .residual import Residual

FEWEST_CELLS = 49
"""In a smaller tile, the terms that any plate shares would take up most of its own errors."""
ENVELOPE_DEGREE = 3
"""Along each axis, of the polynomial that stands for a beam. A choice."""
LEAST_ERROR = 0.01
"""As a share of the brightest cell. A camera's own uneven pixels can pass for less than this. A choice."""
ABOVE_NOISE = 4.0
"""The errors must have this many times the power of the picture's noise, which no readings bear out."""
PATCH = 5
LEAST_POWER = 1e-6
"""The residual's power is pooled over this many frequencies a side, and kept over this share of its peak."""
WRONG_SHARE = 0.5
SIGNIFICANCE = 4.0
"""Tiles are wrong if the readings reject this share of their errors, by so many standard errors.
In the tuning set, right ones stayed under 0.3."""


def own_errors(light: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What one tile's cells hold beyond any plate's of this design: a beam, a blur, a shift and a curve."""
    rows, cols = design.shape
    down, across = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, cols), indexing="ij")
    smooth = legvander2d(down.ravel(), across.ravel(), [ENVELOPE_DEGREE] * 2)
    lit = smooth * design.reshape(-1, 1)
    envelope = smooth @ np.linalg.lstsq(lit, light.ravel())[0]
    wider = np.pad(design, 1)
    near = [wider[i : i + rows, j : j + cols] for i, j in itertools.product(range(3), repeat=2)]
    shared = [envelope * term.ravel() for term in (*near, design**2, np.ones(design.shape))]
    terms = np.column_stack([lit, *shared])
    return light - (terms @ np.linalg.lstsq(terms, light.ravel())[0]).reshape(light.shape)


def _weighted(flaw: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The flaw over the residual's power spectrum. A few slow waves would otherwise decide the whole test."""
    power = np.abs(np.fft.fft2(residual, axes=(0, 1))) ** 2
    power = scipy.ndimage.uniform_filter(power, PATCH, mode="wrap", axes=(0, 1))
    weights = 1 / np.maximum(power, LEAST_POWER * power.max() + TINY)
    judge = np.fft.ifft2(weights * np.fft.fft2(flaw, axes=(0, 1)), axes=(0, 1)).real
    return judge * np.sqrt(dot(flaw, flaw) / (dot(judge, judge) or 1.0))


def tile_rejection(left: Residual) -> float:
    """How surely the readings prefer the tiles without their own errors: above 1 if they do, or else 0."""
    setting = left.setting
    plate = setting.plate
    design = setting.scan.designed_tiles()
    if plate.tiles is None or setting.tile_noise is None or design[0].size < FEWEST_CELLS:
        return 0.0
    light = rebinned(np.asarray(plate.tiles, float), plate.oversample, setting.design)
    errors = np.array([own_errors(*tile) for tile in zip(light, design, strict=True)])
    least = ABOVE_NOISE * dot(setting.tile_noise, setting.tile_noise)
    if dot(errors, errors) <= max(least, errors.size * (LEAST_ERROR * light.max()) ** 2):
        return 0.0
    flaw = left.of_cells(-errors).residual
    shown = left.shown(flaw, _weighted(flaw, left.values))
    if shown.size < WRONG_SHARE or shown.errors < SIGNIFICANCE:
        return 0.0
    return shown.errors / SIGNIFICANCE
