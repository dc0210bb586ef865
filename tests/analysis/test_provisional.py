import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.signal import correlate

from huffghost.analysis.provisional import Provisional
from huffghost.masks import Scan

FIELD = 16, 32
SCENE = (gaussian_filter(np.random.default_rng(5).normal(size=(22, 38)), 1.5) > 0) * 0.8 + 0.1
OBJECT = SCENE[3:-3, 3:-3]
DARK_LEVEL = 2.0


def taken(scan, light=OBJECT):
    """Direct sums with noise and a dark level, in the order of exposure."""
    frames = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    return np.tensordot(frames, light, 2) + np.random.default_rng(6).normal(DARK_LEVEL, 0.01, len(scan))


def images(scan, readings, shares):
    provisional = Provisional(scan)
    index = scan.schedule.signal_index(0)
    return [
        provisional.image(np.where(index < share * len(scan), readings[index], np.nan)) for share in shares
    ]


def likeness(image, blur=0):
    known = np.isfinite(image)
    return np.corrcoef(image[known], gaussian_filter(OBJECT, blur)[known])[0, 1]


@pytest.mark.parametrize(
    "keys",
    [
        {"mask": "fibonacci:7"},
        {"mask": "fibonacci:7", "edges": "wrap"},
        {"mask": "fibonacci:7", "encoding": "single"},
        {"mask": "fibonacci:7", "order": "tile", "levels": 2},
        {"mask": "fibonacci:7", "order": "tile", "encoding": "split", "dark_every": 50},
        {"mask": "golay:4", "edges": "open"},
        {"mask": "golay:4", "order": "tile", "pedestal": "field"},
        {"mask": "golay:8", "order": "column-up", "levels": 2},
        {"patterns": "walsh:zigzag"},
        {"patterns": "random:512,seed=2"},
        {"patterns": "raster"},
    ],
    ids=str,
)
def test_the_image_only_grows_and_is_recognisable_at_half(keys):
    scan = Scan(FIELD, **keys)
    shown = images(scan, taken(scan), [0, 0.02, 0.1, 0.3, 0.5, 0.6, 0.8, 1])
    known = np.isfinite(shown)
    assert not known[0].any() and (known[1:] >= known[:-1]).all()
    assert known[4].sum() > known[-1].sum() / 4 and likeness(shown[4]) > 0.85
    # An early image may be blurred, but it is never noise.
    for image in filter(lambda image: np.isfinite(image).any(), shown):
        assert max(likeness(image), likeness(image, blur=3)) > 0.7


def test_a_plate_without_a_field_stop_shows_its_object_from_the_first_tile():
    scan = Scan(FIELD, mask="golay:4", order="tile")
    readings = np.concatenate([correlate(SCENE, tile, "valid").ravel() for tile in scan.designed_tiles()])
    for image in images(scan, readings, [0.25, 0.5]):
        assert np.isfinite(image).all() and likeness(image) > 0.85


def test_a_double_image_is_not_shown():
    scan = Scan(FIELD, patterns="walsh:natural")
    half, most = images(scan, taken(scan), [0.5, 0.9])
    assert np.isnan(half).all() and likeness(most) > 0.9


def test_a_first_strip_of_noise_is_held_back():
    scan = Scan(FIELD, patterns="raster")
    early, later = images(scan, taken(scan, np.zeros(FIELD)), [0.1, 0.25])
    assert np.isnan(early).all() and np.isfinite(later[:4]).all()
    assert np.isfinite(images(scan, taken(scan), [0.1])[0][0]).all()
