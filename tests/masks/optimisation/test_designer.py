"""The designer, judged by measures computed here from their definitions."""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import cbook
from PIL import Image
from scipy import optimize, signal

from huffghost.masks.errors import InputError
from huffghost.masks.optimisation.designer import design
from huffghost.masks.optimisation.quantisation import diffuse
from huffghost.masks.optimisation.spectrum import spectral_cost
from huffghost.masks.patterns.encoding import Alphabet, Encoding

from support.direct import merit


def noise_gain(mask, padding=4):
    grid = [padding * size for size in mask.shape]
    spectrum = np.fft.fftn(mask / np.abs(mask).max(), grid, range(mask.ndim))
    return np.mean(np.abs(spectrum) ** -2.0) ** -0.5


def fits(mask, levels):
    return Encoding.of(Alphabet.of(mask), "pair", "footprint", None, None).needed <= levels


@pytest.mark.parametrize("size", [63, 128])
def test_eight_bits_are_sharp_and_strong(size):
    mask = design((size, size), 8)
    assert mask.shape == (size, size) and mask.dtype == np.int64 and fits(mask, 256)
    assert merit(mask) >= 1e4
    assert min(noise_gain(mask, padding) for padding in (2, 4, 8)) >= 0.55 * size


@pytest.mark.parametrize("size", [63, 128])
def test_one_bit_is_strong(size):
    mask = design((size, size), 1)
    assert set(mask.flat) == {-1, 1}
    assert min(noise_gain(mask, padding) for padding in (2, 4, 8)) >= 0.65 * size


def test_one_correlation_returns_a_photograph():
    with cbook.get_sample_data("grace_hopper.jpg") as file, Image.open(file) as image:
        grey = image.convert("L")
    mask = design((128, 128), 8).astype(float)
    for picture in (grey, grey.resize((128, 128)), np.full((200, 200), 255)):
        truth = np.asarray(picture, float)
        readings = signal.fftconvolve(truth, mask)
        assert np.abs(signal.correlate(readings, mask, "valid") / np.sum(mask**2) - truth).max() < 1


def test_the_goals_trade_merit_for_gain():
    sharp, strong = design((63, 63), goal="merit"), design((63, 63), goal="gain")
    assert fits(strong, 256) and np.linalg.matrix_rank(strong) == 1
    assert noise_gain(strong) > 1.25 * noise_gain(sharp)
    assert merit(sharp) > 100 * merit(strong)


def test_three_levels_do_at_least_as_well_as_two():
    mask = design((63, 63), levels=3)
    assert set(mask.flat) == {-1, 0, 1}
    assert noise_gain(mask) >= noise_gain(design((63, 63), 1))


def test_the_binary_search_finds_barker_13():
    assert merit(design((13,), 1, goal="merit")) == pytest.approx(169 / 12)


@pytest.mark.parametrize(
    ("shape", "bits"), [((63,), 8), ((63, 128), 8), ((7, 7, 7), 6), ((3, 1, 5), 1), ((5, 2), 2), ((9, 4), 4)]
)
def test_any_shape_fits_its_modulator(shape, bits):
    mask = design(shape, bits)
    assert mask.shape == shape and fits(mask, 2**bits)
    assert noise_gain(mask) > 0.25 * np.sqrt(mask.size)


def test_another_process_with_other_threads_agrees():
    code = (
        "import hashlib; from huffghost.masks.optimisation.designer import design;"
        "print(hashlib.sha256(design((128, 128)).tobytes() + design((63, 63), 1).tobytes()).hexdigest())"
    )
    threads = "2" if os.environ.get("OPENBLAS_NUM_THREADS") == "1" else "1"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": threads}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    here = design((128, 128)).tobytes() + design((63, 63), 1).tobytes()
    assert printed.strip() == hashlib.sha256(here).hexdigest()


def test_a_caller_cannot_spoil_the_cache():
    design((5, 5), 1)[:] = 0
    assert design((5, 5), 1).all()


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(3, 20), st.floats(0, 100), st.integers(0, 99))
def test_the_gradient_matches_finite_differences(length, sharpness, seed):
    cost = spectral_cost(length, sharpness, 2)
    row = np.random.default_rng(seed).uniform(-1, 1, length)
    expected = optimize.approx_fprime(row, lambda x: cost(x[np.newaxis])[0].item())
    assert cost(row[np.newaxis])[1][0] == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(2, 127), st.integers(0, 99))
def test_diffusion_stays_in_range_and_keeps_the_sum(shape, peak, seed):
    array = np.random.default_rng(seed).uniform(-1, 1, shape)
    scaled = array / np.abs(array).max() * (peak - 0.501)
    rounded = diffuse(array, peak)
    assert np.abs(rounded).max() <= peak and np.abs(rounded - scaled).max() <= 1
    # Error leaves only through the far face of each axis.
    assert abs((rounded - scaled).sum()) <= sum(array.size / size for size in shape) / (2 * len(shape))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": 63}, "shape must be"),
        ({"shape": ()}, "shape must be"),
        ({"shape": (0, 5)}, "each size"),
        ({"shape": (5.5,)}, "each size"),
        ({"shape": (1025,)}, "1 to 1024"),
        ({"shape": (200, 200, 200)}, "cells"),
        ({"bits": 0}, "bits"),
        ({"bits": 17}, "bits"),
        ({"levels": 1}, "levels"),
        ({"bits": 1, "levels": 3}, "do not fit"),
        ({"goal": "gian"}, "Did you mean 'gain'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        design(**{"shape": (9, 9)} | arguments)
