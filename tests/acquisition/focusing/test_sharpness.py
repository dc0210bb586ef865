"""The figure that a user watches while turning the knob."""

import numpy as np
import pytest

from huffghost.acquisition import preview
from huffghost.acquisition.focusing.sharpness import sharpness

ROWS, COLS = np.mgrid[:24, :20]


def figures(experiment, image, frames=1, region=None, **bench):
    found = []
    preview(experiment(image, bench=bench), region=region, frames=frames, on_frame=found.append)
    return np.array([frame.sharpness for frame in found], float)


@pytest.mark.parametrize("name", ["photograph", "faint", "region"])
def test_it_falls_steadily_with_blur(experiment, photograph, name):
    image = photograph
    if name == "faint":
        image = 0.9 + 0.05 * ((ROWS // 3 + COLS // 2) % 2)
    region = "4:20,3:19" if name == "region" else None
    blurs = (0, 0.5, 1, 2, 4)
    found = [figures(experiment, image, region=region, blur=blur, read_noise=0.05)[0] for blur in blurs]
    assert (np.diff(found) < 0).all()


def test_neither_brightness_nor_noise_raises_it(experiment, photograph):
    image = photograph[4:20, 2:18] / 255
    clean = figures(experiment, image, blur=2)[0]
    assert figures(experiment, 50 * image, blur=2, dark=7)[0] == pytest.approx(clean)
    # Each leaves noise of about a fifth of the mean in a cell, which alone would add a third to the figure.
    for noise in ({"read_noise": 1.0}, {"photon_rate": 5e4}):
        noisy = figures(experiment, image, frames=8, blur=2, **noise)
        assert np.ptp(noisy) > 0
        assert 0.85 * clean < noisy.mean() < 1.01 * clean


def test_noise_alone_has_none(experiment):
    assert np.isnan(figures(experiment, np.zeros((16, 16)), frames=4, read_noise=1)).all()


def test_a_border_without_values_is_left_out(photograph):
    image = photograph.astype(float)
    bordered = np.pad(image, 2, constant_values=np.nan)
    inside = ((False, False), (False, False))
    assert sharpness(bordered, 0, ((True, True), (True, True))) == sharpness(image, 0, inside)
