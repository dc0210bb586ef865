import numpy as np
import pytest

from huffghost.masks import InputError, Scan, make_mask
from huffghost.masks.specs.keys import key_for


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"patterns": "hadamard"}, 'patterns = "walsh"'),
        ({"patterns": "Hadamard:64"}, 'patterns = "walsh"'),
        ({"mask": "hadamard"}, 'patterns = "walsh"'),
        ({"mask": "walsh:zigzag"}, 'patterns = "walsh:zigzag" in place of mask'),
        ({"mask": "raster"}, 'patterns = "raster" in place of mask'),
        ({"patterns": "fibonacci:11"}, 'mask = "fibonacci:11" in place of patterns'),
        ({"patterns": "wlash"}, "Did you mean 'walsh'"),
    ],
)
def test_a_family_under_the_wrong_key_or_name_is_pointed_to_the_right_one(given, advice):
    with pytest.raises(InputError, match=advice):
        Scan((8, 8), **given)


@pytest.mark.parametrize(
    ("shape", "field", "key"),
    [
        ((5, 5), (3, 4), "mask"),
        ((3, 4), (3, 4), "mask"),
        ((12,), (3, 4), "mask"),
        ((1, 12), (1, 12), "mask"),
        ((7, 3, 4), (3, 4), "patterns"),
        ((3, 4, 7), (3, 4), "patterns"),
        ((7, 12), (3, 4), "patterns"),
        ((12, 7), (3, 4), "patterns"),
    ],
)
@pytest.mark.parametrize("name", ["walsh.npy", "fibonacci.npy"])
def test_a_file_is_judged_by_its_shape_and_not_its_name(tmp_path, name, shape, field, key):
    np.save(tmp_path / name, np.ones(shape))
    assert key_for(name, field, tmp_path) == key


def test_one_of_several_arrays_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "both.npz", mask=[[1, -2]], stack=np.ones((5, 3, 4)))
    assert key_for("both.npz,variable=stack", (3, 4), tmp_path) == "patterns"
    assert key_for("both.npz,variable=mask", (3, 4), tmp_path) == "mask"
    assert make_mask("both.npz,variable=mask", 2, tmp_path).tolist() == [[1, -2]]


def test_a_misspelt_family_of_either_kind_gets_a_hint():
    for text, hint in [("specle:10", "'speckle'"), ("fibonaci:7", "'fibonacci'"), ("hadamard", '"walsh"')]:
        with pytest.raises(InputError, match=hint):
            key_for(text, (8, 8))
