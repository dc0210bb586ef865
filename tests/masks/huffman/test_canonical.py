import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from huffghost.masks import InputError, fibonacci, make_mask, outer
from huffghost.masks.patterns.hashes import random_words, uniform


def autocorrelation(values):
    return [sum(a * b for a, b in zip(values, values[shift:], strict=False)) for shift in range(len(values))]


def test_sequences_match_the_paper(shared):
    for entry in json.loads((shared / "paper" / "values.json").read_text())["canonical"]:
        values = fibonacci(entry["length"], entry["b"]).tolist()
        assert values == entry["array"]
        assert autocorrelation(values)[0] == entry["peak"]


@given(st.integers(0, 40), st.integers(-50, 50).filter(bool))
def test_autocorrelation_is_zero_but_for_the_peak_and_ends(n, half_b):
    values = fibonacci(4 * n + 3, 2 * half_b).tolist()
    peak, *sidelobes = autocorrelation(values)
    assert sidelobes == [0] * (4 * n + 1) + [-1]
    assert sum(values) ** 2 == peak - 2


def test_numpy_integers_do_not_overflow():
    assert not any(autocorrelation(fibonacci(np.int64(203), np.int64(6)).tolist())[1:-1])


def test_a_2d_mask_has_nine_nonzero_correlations():
    mask = make_mask("fibonacci:7x11")
    expected = np.zeros((13, 21), int)
    expected[::6, ::10] = np.outer([-1, 18, -1], [-1, 123, -1])
    np.testing.assert_array_equal(correlate(mask, mask, method="direct"), expected)


factors = st.lists(st.integers(-(2**40), 2**40), min_size=1, max_size=4)


@given(factors, factors, factors)
def test_outer_products_are_exact(a, b, c):
    assert outer(a, b, c).tolist() == [[[x * y * z for z in c] for y in b] for x in a]


def test_outer_products_at_the_ends_of_a_type():
    assert outer(np.int8([-128, 1]), [2**60]).tolist() == [[-(2**67)], [2**60]]
    assert outer([0], [2**70]).tolist() == [[0]]
    assert outer([0.5], [1, 3]).tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize(
    ("length", "b", "message"),
    [(9, 2, "7 or 11"), (-1, 2, "3 or 7"), (7, 3, "even"), (7, 0, "even"), (1000003, 2, "limit")],
)
def test_impossible_sequences_are_refused(length, b, message):
    with pytest.raises(InputError, match=message):
        fibonacci(length, b)


def test_random_words_are_splitmix64():
    def word(counter):
        z = (counter + 1) * 0x9E3779B97F4A7C15 % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert random_words(np.arange(5)).tolist() == [word(counter) for counter in range(5)]


def test_uniform_numbers_depend_on_their_keys_alone():
    values = uniform(3, np.arange(20000))
    assert uniform(3, 777)[0] == values[777] != uniform(4, 777)[0]
    assert 0 < values.min() < values.max() < 1
    assert (values.mean(), values.var()) == pytest.approx((1 / 2, 1 / 12), abs=0.01)
