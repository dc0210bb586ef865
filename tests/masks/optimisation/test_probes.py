"""Airy and phase-polynomial probes, against the paper's figures and SciPy's Airy function."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

from huffghost.masks.errors import InputError
from huffghost.masks.optimisation.probes import airy, probe
from huffghost.masks.optimisation.quantisation import tweaked

from support.direct import autocorrelation, merit


def likeness(a, b):
    """The cosine of the angle between two arrays, at the best shift."""
    return signal.correlate(a.astype(float), b.astype(float)).max() / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("length", [31, 63, 128])
def test_the_tweaked_airy_sequence_meets_the_paper(length):
    sequence = airy(length, bits=7)
    assert sequence.shape == (length,) and np.abs(sequence).max() <= 63
    lobes = np.sort(np.abs(autocorrelation(sequence)))
    spectrum = np.abs(np.fft.fft(sequence))
    assert merit(sequence) >= 575
    assert lobes[-1] / lobes[-2] >= 83.9
    assert np.ptp(spectrum) / spectrum.min() <= 0.0939


def test_the_sequence_is_an_airy_function_and_tweaking_keeps_its_form():
    plain, better = airy(63, tweak=False), airy(63)
    spacing, end = np.meshgrid(np.linspace(0.5, 0.6, 101), np.linspace(1, 5, 41))
    curves = special.airy(end.reshape(-1, 1) - spacing.reshape(-1, 1) * np.arange(63)[::-1])[0]
    assert (curves @ plain / np.linalg.norm(curves, axis=1)).max() > 0.995 * np.linalg.norm(plain)
    assert likeness(plain, better) > 0.99
    assert merit(better) > merit(plain)


def test_the_2d_airy_probe_keeps_to_its_bits():
    mask, factor = airy(63, bits=8, dim=2), airy(63, bits=8, tweak=False)
    assert mask.shape == (63, 63) and np.abs(mask).max() <= 127
    assert likeness(mask, np.outer(factor, factor)) > 0.98
    assert merit(mask) > merit(airy(63, bits=8, tweak=False, dim=2))


def test_a_cubic_phase_gives_the_airy_function():
    # The inverse transform of exp(i c k^3) is Ai(x / (3c)^(1/3)), as far out as the band reaches.
    sequence = probe((96,), {(3,): 2.0}, bits=12, tweak=False)
    expected = special.airy(np.arange(-30, 4) / 6 ** (1 / 3))[0]
    start = sequence.argmax() - expected.argmax()
    assert sequence[start : start + 34] / 2047 == pytest.approx(expected / expected.max(), abs=0.05)


def test_a_2d_probe_has_the_phase_asked_for():
    terms = {(3, 0): 0.4, (1, 2): 0.2, (0, 3): -0.3}
    k0, k1 = np.ix_(*[2 * np.pi * np.fft.fftfreq(128)] * 2)
    ideal = np.fft.fftshift(np.fft.ifft2(np.exp(1j * (0.4 * k0**3 + 0.2 * k0 * k1**2 - 0.3 * k1**3))).real)
    plain, better = probe((40, 48), terms, 8, tweak=False), probe((40, 48), terms, 8)
    assert better.shape == (40, 48) and np.abs(better).max() <= 127
    assert likeness(plain, ideal) > 0.98 and likeness(better, ideal) > 0.95
    assert merit(better) > merit(plain)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.integers(3, 6), min_size=1, max_size=2), st.integers(0, 99))
def test_no_single_change_improves_a_tweaked_array(shape, seed):
    def lobes(array):
        squares = autocorrelation(array) ** 2
        return squares.sum() / squares.max() - 1

    start = np.random.default_rng(seed).integers(1, 8, shape)
    result = tweaked(start, 7)
    assert np.abs(result).max() <= 7 and lobes(result) <= lobes(start)
    for place in np.ndindex(*shape):
        for change in (-1, 1):
            other = result.copy()
            other[place] += change
            if other.any() and abs(other[place]) <= 7:
                assert lobes(other) >= lobes(result) - 1e-9


def test_a_cropped_probe_gives_a_notice(caplog):
    probe((20,), {(3,): 3.0}, tweak=False)
    assert "of the probe's energy" in caplog.text


@pytest.mark.parametrize(
    ("shape", "terms", "message"),
    [
        ((31, 31), {(1, 1): 1.0}, "even total degree"),
        ((31,), {(4,): 1.0}, "complex"),
        ((31,), {}, "needs terms"),
        ((31,), {(3, 0): 1.0}, "one exponent for each axis"),
        ((31,), {(-3,): 1.0}, "exponent"),
        ((31,), {(3,): float("nan")}, "finite"),
        ((31,), {(3,): 1e6}, "smaller coefficients"),
        ((9, 9, 9), {(3, 0, 0): 1.0}, "1 to 2 sizes"),
    ],
)
def test_refusals(shape, terms, message):
    with pytest.raises(InputError, match=message):
        probe(shape, terms)


def test_a_probe_needs_grey_levels():
    with pytest.raises(InputError, match="from 2 to 16"):
        airy(63, bits=1)
