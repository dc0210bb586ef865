"""The model of each kind of scan."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...masks.patterns.basis import ScannedMask
from ...masks.patterns.fourier import Fringes
from ...masks.patterns.raster import Raster
from ...masks.patterns.ura import RedundantArray
from ...masks.patterns.walsh import ListedWalsh, Walsh
from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.model import Model
from .dense import Dense
from .fourier import FringeModel
from .light import Light
from .raster import RasterModel
from .scanning.edges import mask_model
from .ura import RedundantModel
from .walsh import WalshModel

MODELS: dict[type, Callable[[Any, Light], Model]] = {
    ScannedMask: mask_model,
    Walsh: WalshModel,
    ListedWalsh: WalshModel,
    Fringes: FringeModel,
    Raster: RasterModel,
    RedundantArray: RedundantModel,
}
"""For each type of basis, what makes its model. Any other is held as a matrix."""


def scan_model(scan: Scan, response: Response | None = None, weights: np.ndarray | None = None) -> Model:
    """The map from an object to the sum, over each position's exposures, of `weights` times its reading.

    `weights` defaults to the encoding's, and `response` to a linear modulator.
    `forward(image)[model.visited]` has the shape `scan.basis.positions`, and for a set one more axis.

    >>> scan = Scan((1, 2), patterns="walsh:natural")
    >>> scan_model(scan, weights=np.array([1, 0])).forward(np.array([[3.0, 4.0]])).tolist()
    [7.0, 3.0]
    """
    if weights is None:
        weights = scan.encoding.weights
    light = Light(scan.encoding, np.asarray(weights, float), response or Response())
    make = MODELS.get(type(scan.basis), Dense)
    return make(scan.basis, light)
