"""Patterns by name.

A family is a module of `masks/patterns` and a line of `FAMILIES`. The module has a function
`from_spec(argument, field, top, *, option=default)`. `argument` is the text after the colon, `top` is the
largest grey value that it may use, and its keyword-only parameters are the options of the spec.
"""

import importlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import log
from ..patterns.basis import Basis
from .grammar import Spec, parse_folder, parse_spec

FAMILIES = {
    "raster": "..patterns.raster",
    "walsh": "..patterns.walsh",
    "fourier": "..patterns.fourier",
    "random": "..patterns.random",
    "speckle": "..patterns.speckle",
    "ura": "..patterns.ura",
    "file": "..patterns.stack",
}
_WALSH = re.compile(r"\s*walsh\s*:(.*)", re.I | re.S)


def patterns_on_disk(text: str, folder: Path | str = ".") -> Spec | None:
    """The spec of a folder of images, or of `walsh:FILE`. None for any other name."""
    if walsh := _WALSH.fullmatch(text):
        spec = parse_spec(walsh[1], folder)
        if spec.family == "file":
            return replace(spec, text=text.strip(), family="walsh")
        return None
    if text.partition(",")[0].strip().lower() in FAMILIES:
        return None
    return parse_folder(text, folder)


def make_patterns(
    spec: str, field: tuple[int, int], top: int, folder: Path | str = "."
) -> Basis | np.ndarray:
    """The family that `spec` names, with grey values up to `top`; or the stack in its file or folder."""
    makers = {
        name: importlib.import_module(module, __package__).from_spec for name, module in FAMILIES.items()
    }
    parsed = patterns_on_disk(spec, folder)
    if parsed is None:
        parsed = parse_spec(spec, folder)
        if parse_folder(spec, folder):
            log.warning('%s is taken as the family of patterns. For the folder, write "./%s".', spec, spec)
    return parsed.build("pattern", makers, field, top)
