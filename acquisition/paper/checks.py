"""Printed figures beside computed ones. A misprint is found by comparing them, never looked up."""

import tomllib
from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import correlate

from ...analysis import demodulate, embed_watermark, locate_watermark
from ...masks import make_mask
from ...masks.huffman.alphabets import from_alphabet
from ...masks.huffman.correlation import autocorrelation
from ...masks.huffman.measures import cross_measures, measure, noise_gain
from ...masks.huffman.projections import project, twin

MEASURES = {"R": "sidelobe_ratio", "M": "merit", "S": "flatness_over_min", "E": "efficiency", "P": "power"}
WATERMARK_CORNER = (16, 16)
"""It puts the middle of H9x9 five cells from that of a 31x31 image along each axis, as in the paper."""

# Relative tolerances, where the last printed digit is too strict a test.
TWO_FIGURES = 0.05
"""Table 2 is printed to about two figures."""
SAMPLE_MEAN = 0.05
"""The paper drew other random arrays than these. A choice."""
NOT_COMPARED = np.inf


class Row(NamedTuple):
    item: str
    quantity: str
    printed: str
    computed: float
    misprint: bool


def _row(item: str, quantity: str, printed: str, computed: float, tolerance: float | None = None) -> Row:
    """They agree within a relative `tolerance`, or by default within one unit of the last printed digit."""
    if not printed:
        return Row(item, quantity, printed, float(computed), False)
    last_digit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    allowed = last_digit if tolerance is None else tolerance * abs(computed)
    misprint = bool(abs(float(printed) - computed) >= allowed)
    return Row(item, quantity, printed, float(computed), misprint)


@cache
def _printed() -> dict[str, Any]:
    file = resources.files(__package__ or "") / "printed.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))


def _measured(
    item: str, array: np.ndarray, printed: Mapping[str, Any], tolerance: float | None = None
) -> list[Row]:
    measures = measure(array)
    rows = []
    for letter, name in MEASURES.items():
        if letter in printed:
            rows.append(_row(item, letter, printed[letter], getattr(measures, name), tolerance))
    return rows


def _table(name: str, tolerance: float | None) -> Iterator[Row]:
    for printed in _printed()[name]:
        alphabet = printed["alphabet"]
        item = ",".join(map(str, alphabet))
        yield from _measured(item, from_alphabet(alphabet), printed, tolerance)


def _named() -> Iterator[Row]:
    h9 = make_mask("quasi:9", 1)
    arrays = {
        "H9": h9,
        "T9": twin(h9),
        "H8": make_mask("quasi:8", 1),
        "H8x8": make_mask("quasi:8x8"),
        "H7x7_first": from_alphabet([0, 0, 1, 2, 6, 7, 17, 20]),
        "H7x7_second": from_alphabet([0, 0, 0, 1, 3, 6, 20, 36]),
        "H5x5": from_alphabet([0, 1, 2, 4, 7, 13]),
    }
    for name, printed in _printed()["named"].items():
        yield from _measured(name.replace("_", " "), arrays[name], printed)
    cross = cross_measures(h9, arrays["T9"])
    yield _row("H9 with T9", "R", "1.17", cross.sidelobe_ratio)
    yield _row("H9 with T9", "M", "0.24", cross.merit)
    yield from _measured("H53", h53(), {"R": "", "M": ""})


def h53() -> np.ndarray:
    return project(make_mask("fibonacci:27"), (1, -1))


def _corrections() -> Iterator[Row]:
    h15 = make_mask("fibonacci:15", 1)
    h9 = make_mask("quasi:9", 1)
    peak = int(np.square(h15).sum())
    yield _row("fibonacci:15", "end correlation", "1", autocorrelation(h15)[0])
    yield _row("fibonacci:15", "sum, given as C0 - 2", str(peak - 2), h15.sum())
    yield _row("Pell numbers", "fifth", "26", make_mask("fibonacci:15,b=4", 1)[5] / 4)
    yield _row("H9", "end correlation", "-1", autocorrelation(h9)[0])
    yield _row("T9", "eighth element", "-3", twin(h9)[7])


def _random_arrays() -> Iterator[Row]:
    """The side-lobe ratio and merit of arrays of 25 different integers from -12 to 13."""
    draws = np.random.default_rng(0).permuted(np.tile(np.arange(-12, 14), (10_000, 1)), axis=1)
    arrays = draws[:, :25].reshape(-1, 5, 5)
    # A 5x5 array has 9x9 shifts, so a transform of that size gives its autocorrelation without wrapping.
    spectra = np.fft.rfft2(arrays, (9, 9))
    correlations = np.fft.irfft2(np.abs(spectra) ** 2, (9, 9)).reshape(len(arrays), -1)
    peak = correlations[:, 0]
    lobes = correlations[:, 1:]
    ratio = peak / np.abs(lobes).max(axis=1)
    merit = peak**2 / np.square(lobes).sum(axis=1)
    for name, values, (low, mean, high) in (
        ("R", ratio, ("1.60", "3.68", "7.98")),
        ("M", merit, ("0.24", "1.19", "3.29")),
    ):
        # The extremes of one sample are not expected to match those of another.
        yield _row(name, "least", low, values.min(), NOT_COMPARED)
        yield _row(name, "mean", mean, values.mean(), SAMPLE_MEAN)
        yield _row(name, "greatest", high, values.max(), NOT_COMPARED)


def noise_image() -> np.ndarray:
    return np.random.default_rng(0).integers(0, 32, (31, 31))


def _deblur_and_watermark() -> Iterator[Row]:
    image = noise_image()
    mask = make_mask("quasi:9")
    signal = correlate(image, mask, "full")
    images = [demodulate(signal, mask, "deblur", steps=steps) for steps in range(4)]
    for steps, estimate in enumerate(images):
        error = np.abs(estimate - image).max()
        printed = "1e-14" if steps == 1 else ""
        yield _row(f"de-blur steps: {steps}", "largest error", printed, error)
    yield _row("de-blur steps: 1, rounded", "largest error", "0", np.abs(np.rint(images[1]) - image).max())
    corner, score = locate_watermark(embed_watermark(image, mask, WATERMARK_CORNER), mask)
    mask_centre = np.add(corner, len(mask) // 2)
    rows, cols = mask_centre - len(image) // 2
    yield _row("watermark", "rows from the centre", "5", rows)
    yield _row("watermark", "columns", "5", cols)
    yield _row("watermark", "standard deviations", "", score)


def _multiplex() -> Iterator[Row]:
    """A raster passes unit noise to each pixel. A mask of the same peak passes less, by this factor."""
    random = np.random.default_rng(0)
    field = 256
    for spec in ("fibonacci:7", "quasi:9", "fibonacci:15", "design:31,bits=8", "design:31,bits=1"):
        mask = make_mask(spec).astype(float)
        noise = random.standard_normal(np.add(mask.shape, field - 1))
        advantage = 1 / demodulate(noise, mask / np.abs(mask).max()).var()
        yield _row(spec, "variance falls by", str(mask.size), advantage, NOT_COMPARED)
        yield _row(spec, "noise gain squared", "", noise_gain(mask) ** 2)


SECTIONS = {
    "Table 1": lambda: _table("table1", None),
    "Table 2": lambda: _table("table2", TWO_FIGURES),
    "Named arrays": _named,
    "Statements in the text": _corrections,
    "10,000 random 5x5 arrays": _random_arrays,
    "De-blur and watermark, with H9x9 on noise from 0 to 31": _deblur_and_watermark,
    "Multiplex advantage at equal peak. The paper gives its upper bound, the number of cells": _multiplex,
}
