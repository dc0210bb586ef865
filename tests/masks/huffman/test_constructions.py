import itertools
import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from huffghost.masks import (
    InputError,
    Scan,
    barker,
    fibonacci,
    find_alphabets,
    from_alphabet,
    h5,
    irrational,
    make_mask,
    measure,
    project,
    quasi,
    quasi_8x8,
)


def lobes(sequence):
    return np.correlate(sequence, sequence, "full")[len(sequence) - 1 :].tolist()


@given(st.integers(-1000, 1000))
def test_both_h5_families(n):
    assert lobes(h5(2 * n)) == [4 * n**4 + 8 * n**2 + 2, 0, 0, 0, 1]
    assert h5(2 * n + 1).tolist() == [1, 2 * n + 1, 2 * n * (n + 1), -2 * n - 1, 1]
    assert lobes(h5(2 * n + 1))[1:] == [0, -1, 0, 1]


def test_the_irrational_sequence_is_the_papers_and_canonical():
    r = math.sqrt(5)
    doubled = [2, 2, 1 - r, 3 - r, 4 - 2 * r, 7 - 3 * r, 11 - 5 * r, 5 * r - 11]
    assert 2 * irrational() == pytest.approx(doubled)
    assert lobes(irrational())[1:-1] == pytest.approx([0] * 6)
    assert measure(make_mask("irrational:8")).canonical


@pytest.mark.parametrize("length", [2, 3, 4, 5, 7, 11, 13])
def test_barker_sequences(length):
    peak, *rest = lobes(barker(length))
    assert (len(rest) + 1, peak, np.abs(rest).max()) == (length, length, 1)


def test_the_search_finds_the_papers_5x5_alphabets():
    centres = {24: (74, 75), 25: (80, 81), 26: (86, 87), 27: (92, 93), 28: (98, 99, 100)}
    assert find_alphabets([0, 1, 4, 8, None, None]) == [
        (0, 1, 4, 8, d, e) for d in centres for e in centres[d]
    ]


def test_the_search_finds_table_2_and_nothing_else(shared):
    rows = json.loads((shared / "paper" / "values.json").read_text())["table2"]
    found = find_alphabets([0, 0, 0, 1, 3, range(3, 21), None, None])
    assert found == sorted(tuple(row["alphabet"]) for row in rows)
    assert find_alphabets([0, 0, 0, 1, 1, None, None, None], 40) == [(0, 0, 0, 1, 1, 1, 2, 3)]


def test_the_search_agrees_with_measuring_every_candidate():
    ranges = [range(2), range(2), range(-1, 2), range(2), range(2), range(5, -4, -2)]
    expected = [a for a in itertools.product(*ranges) if measure(from_alphabet(a)).quasi_huffman]
    assert expected
    assert find_alphabets(ranges) == sorted(expected)


@pytest.mark.parametrize("letters", [[], [1] * 7, [None] * 6, [0, 1, 2, 4, 7, range(10**30)]])
def test_impossible_searches_are_refused(letters):
    with pytest.raises(InputError, match=r"6 letters|limit"):
        find_alphabets(letters)


def test_the_papers_projections():
    found = measure(make_mask("fibonacci:27,project=1:-1", 1))
    assert found.shape == (53,)
    assert found.sidelobe_ratio == pytest.approx(135721.5, abs=0.01)
    assert found.merit == pytest.approx(9.21e9, rel=1e-3)
    assert project(quasi_8x8(), (1, 1)).tolist() == [1, *[0] * 6, 50, *[0] * 6, 1]
    for direction in (0, 1), (1, 0), (-1, 0):
        assert project(make_mask("fibonacci:7"), direction).tolist() == (4 * fibonacci(7)).tolist()


@given(st.lists(st.integers(-4, 4), min_size=2, max_size=3).filter(lambda steps: math.gcd(*steps) == 1))
def test_a_projection_sums_lines_and_commutes_with_correlation(direction):
    array = np.random.default_rng(0).integers(1, 99, (5,) * len(direction))
    step, lines = np.array(direction[::-1]), Counter()
    for place in np.ndindex(array.shape):
        lines[tuple((np.outer(place, step) - np.outer(step, place)).flat)] += array[place]
    sums = project(array, direction)
    assert sorted(sums[sums != 0]) == sorted(lines.values())
    assert sums.ndim == 2 or len(sums) == 4 * np.abs(direction).sum() + 1
    expected = project(correlate(array, array, method="direct"), direction)
    np.testing.assert_array_equal(correlate(sums, sums, method="direct"), expected)


def test_projections_do_not_overflow():
    assert project(np.full((8, 1), 2**61), (0, 1)).tolist() == [2**64]


def test_specs_name_their_arrays():
    flipped = np.array([1, -3, 4, -2, -2, 2, 4, 3, 1])
    np.testing.assert_array_equal(make_mask("quasi:9,twin=true"), np.outer(flipped, flipped))
    np.testing.assert_array_equal(make_mask("quasi:4x9"), np.outer([1, 1, 2, -1], quasi(9)))
    assert make_mask("pell:11", 1).tolist() == [1, 4, 8, 20, 48, 34, -48, 20, -8, 4, -1]
    assert make_mask("h5:4", 1).tolist() == [1, 4, 8, -4, 1]
    assert (
        make_mask("fibonacci:7,project=1:1:1").shape
        == make_mask("fibonacci:7,project=1:-1").shape
        == (13, 13)
    )
    np.testing.assert_array_equal(make_mask("probe:16,c3=0.4"), make_mask("probe:16,c30=0.4,c03=0.4"))


@pytest.mark.parametrize(
    ("spec", "levels"),
    [
        ("airy:15,bits=7", 128),
        ("design:9,bits=8", 256),
        ("design:9,levels=3", 3),
        ("probe:16,c3=0.4,bits=5", 32),
    ],
)
def test_bits_are_the_depth_of_the_2d_mask(spec, levels):
    scan = Scan(field=(4, 4), mask=spec, levels=256)
    np.testing.assert_array_equal(scan.mask, make_mask(spec))
    assert levels / 2 < scan.encoding.needed <= levels


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("barker:6", "2, 3, 4, 5, 7, 11, 13"),
        ("quasi:5", "4, 8, 9"),
        ("irrational:9", "length 8"),
        ("h5:2:3", "second element"),
        ("alphabet:1:2:3", "6 letters"),
        ("alphabet:0/1/2/4/7/13", "each letter"),
        ("quasi:9,twn=true", "Did you mean 'twin'"),
        ("quasi:9,project=2:4", "common factor"),
        ("quasi:9,project=0:0", "common factor"),
        ("quasi:9,project=1", "steps"),
        ("quasi:9,project=1:99999999999", "limit"),
        ("quasi:8x8,project=1:1:1", "2D array"),
        ("airy:15x17", "equal sides"),
        ("probe:16", "needs a phase"),
        ("probe:16,dim=1", "unknown option"),
        ("probe:16,c11=1", "odd"),
        ("design:9,levels=0", "levels"),
    ],
)
def test_bad_specs_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        make_mask(spec)
