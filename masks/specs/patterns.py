"""Patterns by name.

A family is a module of `masks/patterns` and a line of `FAMILIES`. The module has a function
`from_spec(argument, field, top, *, option=default)`. `argument` is the text after the colon, `top` is the
largest grey value that it may use, and its keyword-only parameters are the options of the spec.
"""

import importlib
from pathlib import Path

import numpy as np

from ..patterns.basis import Basis
from .grammar import parse_spec

FAMILIES = {
    "raster": "..patterns.raster",
    "walsh": "..patterns.walsh",
    "fourier": "..patterns.fourier",
    "random": "..patterns.random",
    "speckle": "..patterns.speckle",
    "ura": "..patterns.ura",
    "file": "..patterns.stack",
}


def make_patterns(
    spec: str, field: tuple[int, int], top: int, folder: Path | str = "."
) -> Basis | np.ndarray:
    """The family that `spec` names, with grey values up to `top`; or the stack in the file that it names."""
    makers = {
        name: importlib.import_module(module, __package__).from_spec for name, module in FAMILIES.items()
    }
    return parse_spec(spec, folder).build("pattern", makers, field, top)
