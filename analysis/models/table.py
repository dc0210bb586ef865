"""The linear model of any scan."""

from typing import Any

import numpy as np

from ..masks.fringes import Fringes
from ..masks.response import Response
from ..masks.scan import Scan
from ..masks.shifted import Raster, RedundantArray
from ..masks.walsh import Walsh
from .binary import RasterModel, RedundantModel, WalshModel
from .combination import shown_kernel, shown_light
from .dense import Dense
from .edges import EDGE_MODELS
from .fringes import FringeModel
from .model import Model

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
