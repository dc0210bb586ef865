import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from huffghost.analysis import reconstruct
from huffghost.analysis.models import dense
from huffghost.analysis.models import fourier as fringes
from huffghost.analysis.models.table import scan_model
from huffghost.masks import InputError, Scan
from huffghost.masks.scans.response import Response

from support.light import light_of

COMPLETE = ["raster", "walsh:cake", "fourier:3", "fourier:4", "ura", "random:200", "speckle:200"]
CURVE = Response((0, 0.5, 1), (0.01, 0.2, 1))


def read(scan, image, noise=0.0, seed=0):
    readings = np.einsum("kij,ij->k", light_of(scan), image).reshape(*scan.shape, 1)
    return readings + np.random.default_rng(seed).normal(0, noise, readings.shape)


def likeness(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture
def small(photograph):
    return photograph[::3, ::3] / 255


@settings(max_examples=80, derandomize=True, deadline=None)
@given(
    st.tuples(st.integers(1, 9), st.integers(2, 9)),
    st.sampled_from([*COMPLETE, "walsh:sequency,count=2", "fourier:4,count=2", None]),
    st.sampled_from(["pair", "single", "split"]),
    st.sampled_from([2, 256]),
)
def test_a_model_is_the_light_that_is_shown(field, patterns, encoding, levels):
    scan = Scan(
        field, None if patterns else "fibonacci:7", patterns=patterns, encoding=encoding, levels=levels
    )
    rng = np.random.default_rng(0)
    weights, image, signal = (rng.normal(size=size) for size in (scan.shape[-1], field, scan.shape[1:-1]))
    matrix = weights @ CURVE(light_of(scan)).reshape(signal.size, len(weights), -1)
    model = scan_model(scan, CURVE, weights)
    np.testing.assert_allclose(model.forward(image).ravel(), matrix @ image.ravel(), atol=1e-9)
    np.testing.assert_allclose(model.adjoint(signal).ravel(), signal.ravel() @ matrix, atol=1e-9)


def test_fringes_of_a_long_period_are_modelled_to_their_rounding(small, monkeypatch):
    monkeypatch.setattr(fringes, "EXACT_PERIOD", 8)
    monkeypatch.setattr(fringes, "HARMONICS", 4)
    scan = Scan(small.shape, patterns="fourier:3")
    np.testing.assert_allclose(reconstruct(scan, read(scan, small)).image, small, atol=0.01)


@pytest.mark.parametrize("patterns", ["fourier:3", "random:200", "speckle:200", None])
def test_a_constant_background_is_fitted(small, patterns):
    scan = Scan(small.shape, None if patterns else "fibonacci:7", patterns=patterns, encoding="single")
    np.testing.assert_allclose(reconstruct(scan, read(scan, small) + 5).image, small, atol=1e-7)
    readings = read(scan, small) + 5
    readings.flat[-1] = np.nan
    np.testing.assert_allclose(reconstruct(scan, readings).image, small, atol=1e-4)


@pytest.mark.parametrize("encoding", ["single", "pair"])
@pytest.mark.parametrize("patterns", COMPLETE)
def test_uncertainty_matches_the_error(small, patterns, encoding):
    scan = Scan(small.shape, patterns=patterns, encoding=encoding, repeats=2 if encoding == "single" else 1)
    results = [reconstruct(scan, read(scan, small, 0.01, seed)) for seed in range(12)]
    error = rms([(result.image - small) / result.uncertainty for result in results])
    assert error == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("patterns", COMPLETE[1:])
def test_a_lost_last_reading_costs_little(photograph, patterns, caplog):
    image = photograph[:, :8][::3] / 255
    scan = Scan(image.shape, patterns=patterns)
    readings = read(scan, image, 1e-3)
    readings.flat[-1] = np.nan
    result = reconstruct(scan, readings)
    assert likeness(result.image, image) > 0.97 and "1 of" in caplog.text


def test_a_raster_has_nan_where_it_has_no_reading(small):
    scan = Scan(small.shape, patterns="raster")
    small[2, 3] = np.nan
    np.testing.assert_allclose(reconstruct(scan, small.reshape(*scan.shape, 1)).image, small)


@pytest.mark.parametrize("patterns", ["walsh:zigzag,count=20", "random:20", np.ones((70, 8, 8)).cumsum(2)])
def test_exact_gives_the_least_norm_image_of_too_few_patterns(patterns, caplog):
    scan, image = Scan((8, 8), patterns=patterns), np.random.default_rng(0).random((8, 8))
    matrix = scan.encoding.weights @ light_of(scan).reshape(*scan.shape[1:], 64)
    result = reconstruct(scan, read(scan, image), "exact")
    np.testing.assert_allclose(
        result.image.ravel(), np.linalg.pinv(matrix) @ matrix @ image.ravel(), atol=1e-8
    )
    assert "least norm" in caplog.text and reconstruct(scan, read(scan, image)).method == "tv"


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("patterns", ["random:160", "walsh:cake,count=128", "fourier:3,count=50"])
def test_total_variation_recovers_blocks_better_than_least_norm(patterns, noise):
    image = np.zeros((16, 32))
    image[3:10, 5:14], image[7:14, 19:27] = 1, 0.6
    scan = Scan(image.shape, patterns=patterns)
    readings = read(scan, image, noise)
    errors = [rms(reconstruct(scan, readings, method).image - image) for method in (None, "exact")]
    assert errors[0] < 0.7 * errors[1]


def test_the_correlations_are_the_textbook_ones_even_past_the_dense_limit(small, monkeypatch):
    monkeypatch.setattr(dense, "MAX_VALUES", 1000)
    scan = Scan(small.shape, patterns="random:6000")
    frames, readings = light_of(scan), read(scan, small)
    bucket, total = readings.ravel(), frames.sum(axis=(1, 2))
    for method, weights in (("ghost", np.ones(6000)), ("differential", total)):
        expected = np.tensordot(bucket - bucket.mean() / weights.mean() * weights, frames, 1)
        image = reconstruct(scan, readings, method).image
        assert likeness(image, expected) > 1 - 1e-9 and rms(image - small) < 0.08
    with pytest.raises(InputError, match='limit of 1,000 values. Use method "differential"'):
        reconstruct(scan, readings)


@pytest.mark.parametrize("edges", ["full", "wrap", "open"])
@pytest.mark.parametrize("method", ["tv", "ghost", "differential"])
def test_the_general_methods_serve_a_mask(photograph, method, edges):
    scan = Scan(photograph.shape, "fibonacci:7", edges=edges)
    image = reconstruct(scan, read(scan, photograph / 255), method).image
    assert likeness(image[6:-6, 6:-6], photograph[6:-6, 6:-6]) > 0.9


def test_mask_methods_are_refused_for_patterns(small):
    scan = Scan(small.shape, patterns="raster")
    with pytest.raises(InputError, match="for a scanned mask"):
        reconstruct(scan, read(scan, small), "deblur")


def test_the_mug_recording(shared):
    folder = shared / "recordings/rice_mug_random_32"
    spec = "Mug32_singlepixcam.mat,variable=A,order=F"
    scan = Scan((32, 32), patterns=spec, encoding="signed", folder=folder)
    result = reconstruct(scan, scipy.io.loadmat(folder / "Mug32_singlepixcam.mat")["y"].reshape(1, -1, 1, 1))
    assert result.method == "tv" and likeness(result.image, np.load(folder / "reference.npy")) > 0.99


@pytest.mark.parametrize("name", ["usaf", "ala", "coliseo"])
def test_the_walsh_recordings(shared, name):
    folder = shared / "recordings/walsh_pairs_64"
    readings = np.array(next(folder.glob(f"{name}*.txt")).read_text().replace(",", ".").split(), float)
    image = reconstruct(Scan((64, 64), patterns="walsh:zigzag"), readings.reshape(1, -1, 2, 1)).image
    np.testing.assert_allclose(image, np.load(folder / f"reference_{name}.npy"), rtol=1e-5, atol=1e-9)
