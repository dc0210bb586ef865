import functools
import itertools

import h5py
import numpy as np
import pytest
from matplotlib import cbook
from PIL import Image
from scipy.signal import correlate

from huffghost.analysis import border_pedestal, reconstruct
from huffghost.masks import InputError, Scan, Series

OBLONG = np.random.default_rng(1).integers(-9, 10, (4, 7))
LARGER_THAN_FIELD = np.random.default_rng(2).integers(-3, 4, (23, 19))


@functools.cache
def _resized(rows, cols, mode):
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        return np.asarray(Image.open(file).convert(mode).resize((cols, rows)))


def photograph(rows, cols, mode="L"):
    return _resized(rows, cols, mode) / 255


def matrix(scan):
    """The light on each cell in each exposure of one frame."""
    frames = scan.patterns(scan.schedule.signal_index()[0].ravel()).frames()
    return frames.reshape(*scan.shape[1:], -1) / scan.encoding.top


def direct_sums(scan, image):
    frame = matrix(scan) @ image.reshape(np.prod(scan.field), -1)
    return np.repeat(frame[np.newaxis], scan.shape[0], axis=0)


@pytest.mark.parametrize("levels", [256, 2])
@pytest.mark.parametrize("pedestal", ["footprint", "field"])
@pytest.mark.parametrize("encoding", ["pair", "single", "split"])
@pytest.mark.parametrize(
    ("mask", "edges"),
    [*itertools.product(["fibonacci:11", OBLONG], ["full", "wrap"]), (LARGER_THAN_FIELD, "full")],
)
def test_a_photograph_comes_back(mask, edges, encoding, pedestal, levels):
    image = photograph(15, 12)
    scan = Scan(image.shape, mask, edges=edges, encoding=encoding, pedestal=pedestal, levels=levels)
    result = reconstruct(scan, direct_sums(scan, image))
    assert (result.method, result.image.shape) == ("exact", image.shape)
    assert np.abs(result.image - image).max() < 1e-9


@pytest.mark.parametrize(
    "settings",
    [
        {"mask": np.abs(OBLONG)},
        {"mask": np.abs(OBLONG), "encoding": "pair"},
        {"mask": OBLONG, "encoding": "single", "pedestal": "field", "kappa": 40},
        {"mask": np.array([[2, -1], [0, -1]]), "encoding": "single", "pedestal": "field", "edges": "wrap"},
        {"mask": OBLONG, "order": "tile", "dark_every": 5, "levels": None},
    ],
)
def test_less_usual_scans(settings):
    image = photograph(11, 9)
    scan = Scan(image.shape, **settings)
    assert np.abs(reconstruct(scan, direct_sums(scan, image)).image - image).max() < 1e-9


def test_signed_readings_are_already_differences():
    image = photograph(11, 9)
    scan = Scan(image.shape, OBLONG, encoding="signed", levels=None)
    readings = correlate(image, OBLONG / np.abs(OBLONG).max()).reshape(*scan.shape, 1)
    np.testing.assert_allclose(reconstruct(scan, readings).image, image, atol=1e-9)


@pytest.mark.parametrize("regularisation", [0.0, 0.01])
@pytest.mark.parametrize("edges", ["full", "wrap"])
@pytest.mark.parametrize("pedestal", ["footprint", "field"])
@pytest.mark.parametrize("mask", ["fibonacci:7", OBLONG])
def test_noisy_single_exposures_give_the_dense_least_squares_image(mask, pedestal, edges, regularisation):
    scan = Scan((12, 10), mask, encoding="single", pedestal=pedestal, edges=edges)
    readings = direct_sums(scan, photograph(12, 10))
    readings += np.random.default_rng(0).normal(0, 0.05, readings.shape)
    kernel = scan.encoding.grey(scan.mask)[0] - scan.encoding.surround[0]
    ridge = np.sqrt(regularisation) * np.linalg.norm(kernel / scan.encoding.top) * np.eye(120)
    dense = np.vstack([matrix(scan).reshape(-1, 120), ridge])
    if edges == "full" and not regularisation:
        dense = np.column_stack([dense, np.append(np.ones(readings.size), np.zeros(120))])
    expected = np.linalg.lstsq(dense, np.append(readings, np.zeros(120)))[0][:120]
    image = reconstruct(scan, readings, regularisation=regularisation).image
    np.testing.assert_allclose(image.ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"encoding": "single", "pedestal": "field"}])
def test_one_correlation_is_close_with_a_huffman_mask(settings):
    image = photograph(20, 16)
    scan = Scan(image.shape, "fibonacci:11", **settings)
    result = reconstruct(scan, direct_sums(scan, image), "correlate")
    assert result.method == "correlate"
    assert 1e-4 < np.abs(result.image - image).max() < 4 / 123


@pytest.mark.parametrize("settings", [{}, {"encoding": "single", "pedestal": "field"}, {"edges": "wrap"}])
def test_deblur_removes_the_ghosts(settings):
    image = photograph(20, 16, "RGB")
    scan = Scan((20, 16), "fibonacci:11", **settings)
    np.testing.assert_allclose(reconstruct(scan, direct_sums(scan, image), "deblur").image, image, atol=1e-9)


def test_a_pair_cancels_stray_light():
    image = photograph(10, 8)
    scan = Scan(image.shape, "fibonacci:7")
    np.testing.assert_allclose(reconstruct(scan, direct_sums(scan, image) + 5).image, image, atol=1e-9)


def test_series_repeats_and_channels_from_an_hdf5_dataset(tmp_path):
    colour = photograph(10, 8, "RGB")
    scan = Scan((10, 8), "fibonacci:7", repeats=2, series=Series("angle", (0, 45, 90)))
    gains = np.array([0.5, 1.5, 1, 3, 3, 3]).reshape(-1, 1, 1, 1, 1)
    with h5py.File(tmp_path / "readings.h5", "w") as file:
        dataset = file.create_dataset("bucket", data=direct_sums(scan, colour) * gains)
        image = reconstruct(scan, dataset).image
    np.testing.assert_allclose(image, [colour, 2 * colour, 3 * colour], atol=1e-9)


def test_frames_are_read_one_at_a_time():
    scan = Scan((4, 5), "fibonacci:7", repeats=3)
    asked = []

    class Frames:
        shape = (*scan.shape, 1)

        def __getitem__(self, frame):
            asked.append(frame)
            return np.ones(self.shape[1:])

    reconstruct(scan, Frames())
    assert asked == [0, 1, 2]


def test_repeats_make_up_for_each_others_gaps(caplog):
    image = photograph(10, 8)
    scan = Scan(image.shape, "fibonacci:7", repeats=2)
    readings = direct_sums(scan, image)
    readings[0, 3, 3, 0] = readings[1, 3, 3, 1] = np.nan
    np.testing.assert_allclose(reconstruct(scan, readings).image, image, atol=1e-9)
    readings = direct_sums(scan, image)
    readings[1] += 5
    readings[1, 8:, :, 1] = np.nan
    np.testing.assert_allclose(reconstruct(scan, readings).image, image, atol=1e-9)
    assert not caplog.records


def test_the_border_gives_the_pedestal_of_an_object_with_a_dark_rim():
    image = np.pad(photograph(16, 12), 2)
    scan = Scan(image.shape, "fibonacci:11", encoding="single", pedestal="field")
    readings = direct_sums(scan, image)
    assert np.abs(reconstruct(scan, readings, "border").image - image).max() < 4 / 123
    mask = scan.mask.astype(float)
    bucket = correlate(image, mask) + 36 * image.sum()
    correlation = correlate(bucket, mask[::-1, ::-1], "valid") / np.sum(mask**2)
    pedestal = 36 * image.sum() * mask.sum() / np.sum(mask**2)
    assert border_pedestal(correlation) == pytest.approx(pedestal, abs=0.01)
    with pytest.raises(InputError, match="none to remove"):
        reconstruct(pair := Scan(image.shape, "fibonacci:7"), direct_sums(pair, image), "border")
    with pytest.raises(InputError, match="no measured border"):
        border_pedestal(np.full((4, 4), np.nan))


def test_a_point_not_yet_measured_is_nan_and_spares_the_others():
    image = photograph(6, 5)
    scan = Scan(image.shape, "fibonacci:7", series=Series("time", (0, 1)))
    readings = direct_sums(scan, image)
    readings[1] = np.nan
    np.testing.assert_allclose(reconstruct(scan, readings).image, [image, image * np.nan], atol=1e-9)


def test_bad_input_is_refused():
    scan = Scan((14, 14), "fibonacci:7")
    readings = np.zeros((*scan.shape, 1))
    with pytest.raises(InputError, match=r"\(1, 20, 20, 2\), but .* \(1, 20, 20, 2, channels\)"):
        reconstruct(scan, readings[..., 0])
    with pytest.raises(InputError, match="type list"):
        reconstruct(scan, readings.tolist())
    with pytest.raises(InputError, match="Did you mean 'exact'"):
        reconstruct(scan, readings, "exakt")
    with pytest.raises(InputError, match="no position has"):
        reconstruct(scan, readings * np.nan)
