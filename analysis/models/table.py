"""The linear model of any scan."""

from typing import Any

import numpy as np

from ...masks.patterns.fourier import Fringes
from ...masks.patterns.raster import Raster
from ...masks.patterns.ura import RedundantArray
from ...masks.patterns.walsh import Walsh
from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.model import Model
from ..readings.signal import shown_kernel, shown_light
from .dense import Dense
from .edges import EDGE_MODELS
from .fourier import FringeModel
from .walsh import RasterModel, RedundantModel, WalshModel

_TRANSFORMS: dict[type, Any] = {
    Walsh: WalshModel,
    Fringes: FringeModel,
    Raster: RasterModel,
    RedundantArray: RedundantModel,
}


def scan_model(scan: Scan, response: Response | None = None, weights: np.ndarray | None = None) -> Model:
    """The map from an object to the sum, over each position's exposures, of `weights` times its reading.

    `weights` defaults to the encoding's, and `response` to a linear modulator. `forward` gives an array of
    shape `scan.basis.positions`, except with open edges, where that array is `forward(image)[model.visited]`.

    >>> scan = Scan((1, 2), patterns="walsh:natural")
    >>> scan_model(scan, weights=np.array([1, 0])).forward(np.array([[3.0, 4.0]])).tolist()
    [7.0, 3.0]
    """
    weights = scan.encoding.weights if weights is None else np.asarray(weights, float)
    response = response or Response()
    if scan.mask is None:
        return _TRANSFORMS.get(type(scan.basis), Dense)(scan.basis, shown_light(scan, weights, response))
    kernel, background = shown_kernel(scan, weights, response)
    return EDGE_MODELS[scan.edges](kernel, scan.basis.positions, background)
