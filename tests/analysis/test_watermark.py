import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import cbook
from PIL import Image

from huffghost.analysis import embed_watermark, locate_watermark
from huffghost.masks import InputError, make_mask

H9X9 = np.outer(*[[1, 3, 4, 2, -2, -2, 4, -3, 1]] * 2)


@given(st.integers(0, 22), st.integers(0, 31), st.integers(0, 1000))
def test_a_mark_in_noise_is_found_anywhere(row, col, seed):
    image = np.random.default_rng(seed).integers(0, 32, (31, 40))
    marked = embed_watermark(image, H9X9, (row, col), 1.5)
    assert np.array_equal(marked - image, np.pad(1.5 * H9X9, [(row, 22 - row), (col, 31 - col)]))
    assert locate_watermark(marked, H9X9)[0] == (row, col)


def test_a_mark_of_two_grey_levels_is_found_in_a_photograph():
    with cbook.get_sample_data("grace_hopper.jpg") as file, Image.open(file) as image:
        photograph = np.asarray(image.convert("L"))[:300, 100:400]
    mask = make_mask("design:63,bits=1")
    corner, score = locate_watermark(embed_watermark(photograph, mask, (150, 90), 2), mask)
    assert corner == (150, 90)
    assert score > 2 * locate_watermark(photograph, mask)[1]


def test_a_mark_must_fit():
    with pytest.raises(InputError, match=r"between the origin and \(1, 1\)"):
        embed_watermark(np.zeros((10, 10)), H9X9, (2, 0))
    with pytest.raises(InputError, match="does not fit"):
        locate_watermark(np.zeros((8, 10)), H9X9)
