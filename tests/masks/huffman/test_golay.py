"""Golay pairs and the measures of a set, against direct sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal

from huffghost.masks import InputError, Scan, golay, make_mask, measure, noise_gain

SIDES = sorted({2**a * 10**b * 26**c for a in range(11) for b in range(4) for c in range(3)})
SIDES = [side for side in SIDES if side <= 1040]


def summed(masks):
    return sum(signal.correlate(mask, mask, method="direct") for mask in masks)


def assert_complementary(pair):
    total = summed(pair)
    assert set(np.unique(pair)) <= {-1, 1}
    assert (np.count_nonzero(total), total.max()) == (1, pair.size)


def test_every_side_has_a_pair_or_is_told_the_nearest():
    for side in range(1, 1041):
        if side in SIDES:
            assert_complementary(golay(side))
            continue
        above = np.searchsorted(SIDES, side)
        with pytest.raises(InputError, match=f"nearest are {SIDES[above - 1]} and {SIDES[above]}\\."):
            golay(side)


@pytest.mark.parametrize(
    ("spec", "shape"),
    [
        ("32", (32, 32)),
        ("26x20", (26, 20)),
        ("1x52", (1, 52)),
        ("10x2x4", (10, 2, 4)),
        ("8,twin=true", (8, 8)),
    ],
)
def test_arrays_are_complementary(spec, shape):
    pair = make_mask(f"golay:{spec}")
    assert pair.shape == (2, *shape)
    assert_complementary(pair)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("32x31", "26 and 32"),
        ("0", "side|size"),
        ("4096", "limit"),
        ("8,project=1:1", "one mask"),
        ("", "size"),
    ],
)
def test_bad_sizes_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        make_mask(f"golay:{spec}")


def test_a_pair_is_at_the_limit():
    found = measure(golay(32, 20), is_set=True)
    assert (found.count, found.peak, found.merit, found.flatness) == (2, 1280, np.inf, 0)
    assert found.noise_gain == pytest.approx(np.sqrt(32 * 20))


@given(arrays(int, (3, 4, 5), elements=st.integers(-5, 5), fill=st.nothing()).filter(np.any))
def test_a_set_is_measured_by_its_summed_autocorrelation(masks):
    lobes = np.sort(np.abs(summed(masks)), axis=None)
    found = measure(masks, is_set=True)
    assert found.peak == lobes[-1]
    assert 1 / found.sidelobe_ratio == pytest.approx(lobes[-2] / lobes[-1])
    assert 1 / found.merit == pytest.approx(np.sum(lobes[:-1] ** 2) / lobes[-1] ** 2)


def test_the_masks_of_a_set_share_the_time():
    # |F|^2 is 1.25 + cos w for one and 1 for the other, and the mean of 1 / (a + b cos w) is (a² - b²)^-½.
    assert noise_gain([[1, 0.5], [1, 0]], is_set=True) ** 2 == pytest.approx(np.sqrt(1.125**2 - 0.5**2))


def test_a_set_that_is_far_from_a_delta_gets_one_notice(caplog):
    Scan((8, 8), "golay:4")
    Scan((8, 8), golay(4, 4))
    assert not caplog.records
    scan = Scan((8, 8), golay(4, 4)[[0, 0]])
    assert Scan.from_dict(scan.to_dict()) == scan
    assert ["far from adding to a delta" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("masks", "message"),
    [(np.ones((8, 8, 3)), "last axis"), (np.ones((65, 8, 8)), "under patterns")],
)
def test_an_array_that_is_no_set_is_refused(masks, message):
    with pytest.raises(InputError, match=message):
        Scan((8, 8), masks)


def test_a_pair_saved_with_its_count_last_gets_a_notice(caplog):
    Scan((8, 8), np.moveaxis(golay(8, 8), 0, -1))
    assert "last axis" in caplog.text


@pytest.mark.parametrize("order", ["position", "tile"])
def test_exposures_go_by_mask_then_sign_then_plane(order):
    masks = np.array([[[1, -1, 0]], [[0, 1, 1]]])
    scan = Scan((1, 3), masks, levels=2, order=order)
    tiles = [(1 + sign * mask) >> plane & 1 for mask in masks for sign in (1, -1) for plane in (0, 1)]
    assert np.array_equal(scan.designed_tiles(), tiles)
    assert scan.commanded_positions().tolist() == [[[0, col] for col in range(-2, 3)]]
    assert np.array_equal(scan.patterns(scan.schedule.signal_index(0)[0, 2]).frames(), tiles)
