import json
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.masks import (
    InputError,
    autocorrelation,
    barker,
    cross_measures,
    fibonacci,
    from_alphabet,
    make_mask,
    measure,
    noise_gain,
    outer,
    quasi,
    quasi_8x8,
    twin,
)

PRINTED = {"M": "merit", "R": "sidelobe_ratio", "S": "flatness_over_min", "E": "efficiency", "P": "power"}


@pytest.fixture(scope="module")
def values(shared):
    return json.loads((shared / "paper" / "values.json").read_text())


def direct(array):
    """The autocorrelation as a plain sum of Python integers."""
    array = np.array(array, dtype=object)
    sums = np.zeros([2 * size - 1 for size in array.shape], object)
    for p in np.ndindex(array.shape):
        for q in np.ndindex(array.shape):
            sums[tuple(np.subtract(p, q) + array.shape - 1)] += array[p] * array[q]
    return sums


def check_row(array, row, misprinted):
    found = measure(array)
    assert {key: getattr(found, key) for key in row["computed"]} == pytest.approx(row["computed"], rel=1e-4)
    # The paper prints as few as two figures.
    agree = {k for k, v in row["printed"].items() if getattr(found, PRINTED[k]) == pytest.approx(v, rel=0.05)}
    assert set(row["printed"]) - agree == set(misprinted)


def test_the_named_arrays_match_the_paper(values):
    arrays = {
        "H9": quasi(9),
        "T9": twin(quasi(9)),
        "H8": quasi(8),
        "H8x8": quasi_8x8(),
        "H7x7_first": from_alphabet([0, 0, 1, 2, 6, 7, 17, 20]),
        "H7x7_second": from_alphabet([0, 0, 0, 1, 3, 6, 20, 36]),
        "H5x5": from_alphabet([0, 1, 2, 4, 7, 13]),
    }
    assert [row["name"] for row in values["named"]] == list(arrays)
    for row in values["named"]:
        assert arrays[row["name"]].tolist() == row["array"]
        check_row(arrays[row["name"]], row, ["P"] if row["name"] == "H7x7_second" else [])


@pytest.mark.parametrize(("table", "rows"), [("table1", 8), ("table2", 66)])
def test_the_tables_match_the_paper_but_for_its_misprints(values, table, rows):
    assert len(values[table]) == rows
    for row in values[table]:
        check_row(from_alphabet(row["alphabet"]), row, row.get("misprinted", []))


def test_the_canonical_peaks_match_the_paper(values):
    assert len(values["canonical"]) == 12
    for row in values["canonical"]:
        assert measure(make_mask(f"fibonacci:{row['length']},b={row['b']}", 1)).peak == row["peak"]


@given(st.integers(1, 25), st.integers(1, 9))
def test_canonical_measures_follow_their_closed_forms(n, half_b):
    sequence = fibonacci(4 * n + 3, 2 * half_b)
    peak, found = sum(value**2 for value in sequence.tolist()), measure(sequence)
    assert (found.peak, found.edge_correlation, found.offpeak_correlation) == (peak, 1, 0)
    assert found.canonical
    assert (found.merit, found.sidelobe_ratio) == pytest.approx((peak**2 / 2, peak), rel=1e-12)
    # The power spectrum is C0 - 2 cos(2 pi k / N).
    swing = 2 + 2 * math.cos(math.pi / len(sequence))
    low = math.sqrt(peak - 2)
    expected = swing / (low + math.sqrt(peak - 2 + swing)) / low
    assert found.flatness_over_min == pytest.approx(expected, rel=1e-6, abs=0)


@given(st.data(), st.lists(st.integers(1, 3), min_size=1, max_size=3), st.sampled_from([2, 20, 29, 63, 200]))
def test_autocorrelations_are_exact(data, shape, bits):
    def draw(count):
        numbers = st.integers(-(2**bits), 2**bits) | st.sampled_from([-(2**bits), 2**bits - 1])
        return np.array(data.draw(st.lists(numbers, min_size=count, max_size=count)), dtype=object)

    for array in draw(math.prod(shape)).reshape(shape), outer(*map(draw, shape)):
        assert autocorrelation(array.tolist()).tolist() == direct(array).tolist()


@given(st.lists(st.integers(-(2**70), 2**70).filter(bool), min_size=2, max_size=6))
def test_merit_of_long_integers(sequence):
    *lobes, peak = direct(sequence)[: len(sequence)]
    assert measure(sequence).merit == pytest.approx(Fraction(peak**2, 2 * sum(lobe**2 for lobe in lobes)))


def test_the_type_and_scale_of_an_array_do_not_matter():
    expected = measure([-128, 127, 5]).merit
    for scale in (np.int8(1), 1.0, 1e-200, 1e200):
        assert measure(np.int8([-128, 127, 5]) * scale).merit == pytest.approx(expected)
    assert measure(fibonacci(2003)).merit == measure([0, 3, 0]).merit == math.inf


@pytest.mark.parametrize(
    ("spec", "levels", "bits", "edge", "quasi_huffman"),
    [
        ("fibonacci:11", 73, 7, 123, True),
        ("fibonacci:15", 513, 10, 843, True),
        ("barker:13", 2, 1, 13, True),
        ("quasi:8x8", 28, 5, 34, True),
        ("alphabet:0:1:4:8:28:99", 128, 7, 18, True),
        ("alphabet:0:1:4:8:21:59", 81, 7, 18, False),
        ("alphabet:0:0:0:1:3:6:20:36", 57, 6, 20, True),
        ("alphabet:0:0:1:2:6:7:17:20", 38, 6, 6, False),
    ],
)
def test_levels_and_edges_match_the_paper(spec, levels, bits, edge, quasi_huffman):
    found = measure(make_mask(spec))
    assert (found.levels, found.bits, found.edge_correlation) == (levels, bits, edge)
    assert (found.quasi_huffman, found.canonical) == (quasi_huffman, spec.startswith("fibonacci"))


def test_only_whole_values_have_levels():
    assert [measure(array).levels for array in ([-6.0, 0.0, 3.0], [0.5, 1], [7, 7])] == [4, None, 1]


@pytest.mark.parametrize("array", [barker(7), outer(quasi(4), barker(5)), from_alphabet([0, 1, 2, 4, 7, 13])])
def test_noise_gain_is_that_of_an_inverse_filter(array):
    shape = (256,) * array.ndim
    spectrum = np.fft.fftn(array / np.abs(array).max(), shape, range(array.ndim))
    assert noise_gain(array) == pytest.approx(1 / np.linalg.norm(np.fft.ifftn(1 / spectrum)), rel=1e-3)


def test_noise_gain_of_fibonacci_masks_stalls_and_a_null_has_none():
    assert noise_gain(make_mask("fibonacci:7")) == pytest.approx(4.5, abs=0.05)
    assert noise_gain(make_mask("fibonacci:63")) == pytest.approx(3.3, abs=0.1)
    assert noise_gain([[1, 2], [-3, 0]]) == noise_gain([1, 1]) == 0


def test_a_twin_is_nearly_orthogonal():
    found = cross_measures(quasi(9), twin(quasi(9)))
    assert (round(found.merit, 3), round(found.sidelobe_ratio, 2)) == (0.236, 1.17)
    itself = cross_measures(quasi(9), -quasi(9))
    assert (itself.merit, itself.sidelobe_ratio, itself.peak) == (1024, 64, 64)
    with pytest.raises(InputError, match="dimensions"):
        cross_measures(quasi(9), quasi_8x8())


@pytest.mark.parametrize("array", [[], [0, 0], [1, math.nan], [1j], ["a"], [None], [1, 2**5000]])
def test_what_cannot_be_measured_is_refused(array):
    with pytest.raises(InputError):
        measure(array)
