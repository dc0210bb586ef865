"""A correlation says so when it is far from the object."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from huffghost.analysis import reconstruct
from huffghost.masks import Scan

OBJECT = gaussian_filter(np.random.default_rng(0).random((16, 16)), 1)
SCANS = [
    ({"mask": "fibonacci:7", "encoding": "single"}, True),
    ({"mask": "golay:4", "encoding": "single", "edges": "wrap"}, True),
    ({"patterns": "random:600"}, True),
    ({"patterns": "walsh:zigzag,count=80"}, True),
    ({"mask": "fibonacci:11"}, False),
    ({"mask": "fibonacci:11", "encoding": "single", "pedestal": "field"}, False),
    ({"mask": "golay:4", "edges": "open"}, False),
    ({"patterns": "walsh:zigzag"}, False),
]


def read(scan, image):
    light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    return (light * image).sum(axis=(1, 2)).reshape(*scan.shape, 1)


@pytest.mark.parametrize(("keys", "is_wrong"), SCANS)
def test_a_notice_comes_with_a_wrong_image_and_only_then(keys, is_wrong, caplog):
    scan = Scan(OBJECT.shape, **keys)
    image = reconstruct(scan, read(scan, OBJECT), "correlate").image
    error = np.sqrt(np.nanmean((image - OBJECT) ** 2) / np.mean(OBJECT**2))
    assert (error > 0.25) == is_wrong
    assert ('"correlate" may be off' in caplog.text) == is_wrong


def test_a_dark_object_draws_none(caplog):
    scan = Scan(OBJECT.shape, mask="fibonacci:7", encoding="single")
    assert not reconstruct(scan, read(scan, 0 * OBJECT), "correlate").image.any()
    assert not caplog.text


@pytest.mark.parametrize("method", ["ghost", "differential"])
@pytest.mark.parametrize(("patterns", "is_wrong"), [("random:100", True), ("walsh:zigzag", False)])
def test_the_covariances_are_tested_too(method, patterns, is_wrong, caplog):
    scan = Scan(OBJECT.shape, patterns=patterns)
    spots = 1.0 * (OBJECT > 0.55)
    image = reconstruct(scan, read(scan, spots), method).image
    assert (np.mean((image - spots) ** 2) > 0.25**2 * np.mean(spots**2)) == is_wrong
    assert (f'"{method}" may be off' in caplog.text) == is_wrong


@pytest.mark.parametrize("border", [0, 0.5])
def test_the_border_rule_says_when_the_border_is_bright(border, caplog):
    scan = Scan((18, 18), mask="fibonacci:11", encoding="single", pedestal="field")
    reconstruct(scan, read(scan, np.pad(OBJECT, 1, constant_values=border)), "border")
    assert ("dark along the border" in caplog.text) == bool(border)
