"""Which key of `[scan]` a spec belongs under: `mask` or `patterns`."""

import math
import re
from pathlib import Path

from ..errors import InputError, held_notices, log, unknown
from ..io.arrays import read_array
from ..numbers import MAX_MASKS
from . import masks, patterns
from .grammar import Spec, parse_spec

_FAMILIES = {"mask": masks.FAMILIES, "patterns": patterns.FAMILIES}
_KINDS = {"mask": "a mask that is scanned over the field", "patterns": "a family of patterns"}
_OTHER_NAMES = {
    "hadamard": ("patterns", "walsh"),
    "walsh-hadamard": ("patterns", "walsh"),
    "mura": ("patterns", "ura"),
    "fringes": ("patterns", "fourier"),
    "sinusoid": ("patterns", "fourier"),
    "huffman": ("mask", "fibonacci:11"),
}
"""Names from the literature that no spelling hint would find, with the key and spec to use."""


def check_key(key: str, text: str, folder: Path | str = ".") -> None:
    """Refuse a family that belongs under the other key or has another name here, and say what to write."""
    if key == "patterns" and patterns.patterns_on_disk(text, folder):
        return
    family = parse_spec(text).family
    if family in _FAMILIES[key]:
        return
    if family in _OTHER_NAMES:
        right_key, example = _OTHER_NAMES[family]
        raise InputError(f'{family!r} has another name here. Use {right_key} = "{example}".')
    for right_key, families in _FAMILIES.items():
        if family in families:
            raise InputError(
                f'{family} is {_KINDS[right_key]}. Write {right_key} = "{text}" in place of {key}.'
            )
    if patterns.patterns_on_disk(text, folder):
        raise InputError(f'{text} is a folder. If it holds pattern images, write patterns = "{text}".')
    if key == "patterns" and re.search(r"[/\\]", text):
        raise InputError(f"there is no folder {Path(folder) / text}.")


def key_for(text: str, field: tuple[int, int], folder: Path | str = ".") -> str:
    """The key under which a scan of `field` takes this spec.

    >>> key_for("fibonacci:11", (8, 8)), key_for("random:100", (8, 8))
    ('mask', 'patterns')
    """
    is_mask = text.partition(",")[0].strip().lower() in masks.FAMILIES
    if not is_mask and patterns.patterns_on_disk(text, folder):
        return "patterns"
    spec = parse_spec(text, folder)
    if spec.family == "file":
        return _key_for_file(spec, field)
    for key, families in _FAMILIES.items():
        if spec.family in families:
            return key
    check_key("mask", text)
    known = {*masks.FAMILIES, *patterns.FAMILIES}
    raise unknown("mask or pattern family", spec.family, known)


def _key_for_file(spec: Spec, field: tuple[int, int]) -> str:
    """A stack has the field's two axes and a third, or two if each of several patterns is flattened.

    Anything else is a mask, or a set of them.
    """
    # The scan reads the file again, and gives its notices then.
    with held_notices():
        shape = read_array(spec.argument, spec.options.get("variable")).shape
    if len(shape) == 3 and shape[0] <= MAX_MASKS and field not in (shape[1:], shape[:2]):
        return "mask"
    if len(shape) > 2:
        return "patterns"
    cells = math.prod(field)
    if len(shape) == 2 and cells in shape and min(shape) > 1:
        log.warning(
            "%s has an axis as long as the field has cells, so it is taken as patterns, not a mask.",
            spec.text,
        )
        return "patterns"
    return "mask"
