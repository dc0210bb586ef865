import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from huffghost.devices import Bench, SimBucket, SimModulator
from huffghost.devices.core.layout import Layout
from huffghost.devices.sim.optics import Scene
from huffghost.devices.sim.sensor import poisson
from huffghost.masks import Block, InputError, Patterns, Scan

OBJECT = np.random.default_rng(0).random((5, 7))
ON, OFF, HALF = (Patterns.uniform((5, 7), level, 2) for level in (2, 0, 1))


def lit(pattern=ON, count=1, **flaws):
    bench = Bench(OBJECT, **flaws)
    bench.show(pattern)
    return np.array([bench.bucket.read()[0] for _ in range(count)])


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.sampled_from([(1, 1), (3, 5), (33, 34)]),
    st.booleans(),
    st.sampled_from([1, 5, 40]),
    st.integers(0, 99),
    st.booleans(),
)
def test_tiles_pass_the_same_light_as_whole_frames(field, size, wrap, count, seed, scrolled):
    random = np.random.default_rng(seed)
    field = tuple(np.maximum(field, size).tolist()) if wrap else field
    values = random.random((*field, 2))
    kinds = 1 if scrolled else 3
    tiles, surround = random.integers(0, 9, (kinds, *size)), random.integers(0, 9, kinds)
    corner = random.integers(-45, 45, (count, 2))
    if scrolled:
        corner[:, 1] = random.integers(-size[1], field[1] + 1)
    patterns = Patterns(field, tiles, surround, random.integers(0, kinds, count), corner, 8, wrap)
    direct = np.einsum("nij,ijc->nc", (patterns.frames() / 8) ** 2, values)
    assert Scene(values).sums(patterns, np.square) == pytest.approx(direct, abs=1e-9)


@given(st.floats(0, 9000), st.floats(1e-9, 1 - 1e-9))
def test_a_photon_count_is_the_poisson_quantile(mean, chance):
    assert poisson(np.array([mean]), np.array([chance]))[0] == (
        stats.poisson.ppf(chance, mean) if mean else 0
    )


def test_steady_flaws_follow_their_formulas():
    total = OBJECT.sum()
    assert lit(dark=0.5) == pytest.approx(total + 0.5)
    assert lit(HALF, gamma=2.2) == pytest.approx(total * 0.5**2.2)
    assert lit(OFF, contrast=100) == pytest.approx(total / 100)
    assert lit(saturation=0.9 * total) == np.inf
    assert lit(saturation=64, adc_bits=4) == round(total / 4) * 4
    assert lit(count=3, lag=2, dark=1.0) == pytest.approx([1, 1, total + 1])


def test_blur_is_that_of_the_pattern():
    frame = np.zeros((5, 7), int)
    frame[1, 2] = 1
    blurred = ndimage.gaussian_filter(frame.astype(float), 0.8, mode="constant")
    assert lit(Patterns.from_frames(frame[None], 1), blur=0.8) == pytest.approx((OBJECT * blurred).sum())


def test_noise_has_the_set_size_and_follows_the_seed():
    assert lit(count=2000, read_noise=0.3).std() == pytest.approx(0.3, rel=0.05)
    assert lit(count=2000, photon_rate=1e4).std() == pytest.approx((OBJECT.sum() / 10) ** 0.5, rel=0.05)
    assert lit(read_noise=1.0, seed=3) == lit(read_noise=1.0, seed=3) != lit(read_noise=1.0, seed=4)


def test_noise_and_drift_depend_on_the_exposure_and_not_on_what_came_before():
    scan = Scan((5, 7), "fibonacci:3")

    def read(indices, **flaws):
        bench = Bench(OBJECT, **flaws)
        modulator, bucket = SimModulator(bench), SimBucket(bench)
        for index in indices:
            modulator.set(Block(scan, np.array([index]))).wait()
            reading = bucket.measure(0.001)[0]
        return reading

    assert read([3, 9, 40], read_noise=1.0, photon_rate=1e6) == read([40], read_noise=1.0, photon_rate=1e6)
    assert read([50], drift=0.2) == pytest.approx(read([50]) * (1 + 0.2 * 50 / (len(scan) - 1)))


@pytest.mark.parametrize(("settle", "least", "most"), [(0.0, 0.05, 0.15), (0.005, 0.7, 0.9), (0.01, 1, 1)])
def test_a_move_ends_only_after_the_settling_time(settle, least, most):
    bench = Bench(OBJECT, settling_time=0.01)
    SimModulator(bench, settle=settle).show(ON)
    assert least - 1e-12 <= bench.bucket.read()[0] / OBJECT.sum() <= most + 1e-12


def test_cells_become_pixel_blocks():
    patterns = Patterns.from_frames(np.array([[[1, 2], [3, 4]]]), 4)
    expected = np.zeros((6, 7), int)
    expected[1:5, 2:6] = np.kron([[1, 2], [3, 4]], np.ones((2, 2), int))
    assert np.array_equal(Layout((2, 2), 2, (1, 2), (6, 7)).frames(patterns)[0], expected)
    mirrors = Layout((2, 2), 2, (0, 0), (4, 4), share=True).frames(patterns)[0]
    assert mirrors.max() == 1
    assert mirrors.reshape(2, 2, 2, 2).sum(axis=(1, 3)).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="need 9x8 pixels.*cell = 2"):
        Layout((2, 2), 4, (1, 0), (6, 7))


def test_settings_are_signals_that_check_their_values():
    modulator = SimModulator(Bench(OBJECT), origin=[1, 2])
    modulator.settle.put(0.25)
    recorded = {key: entry["value"] for key, entry in modulator.read_configuration().items()}
    assert (recorded["modulator_settle"], recorded["modulator_origin"]) == (0.25, [1, 2])
    with pytest.raises(InputError, match="settle must be greater"):
        modulator.settle.put(-1)
    assert modulator.settings.settle == 0.25
