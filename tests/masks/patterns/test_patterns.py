import contextlib
import itertools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

from huffghost.acquisition import open_scan, run_experiment
from huffghost.devices.motion.stage_settings import StageSettings
from huffghost.masks import InputError, Scan

FAMILIES = ["raster", "walsh:zigzag", "fourier:3", "fourier:4", "ura", "random:40,seed=1", "speckle:40"]


def shown(field, patterns, **options):
    scan = Scan(field, patterns=patterns, **options)
    return scan.patterns(range(len(scan))).frames() / scan.encoding.top


def sign_changes(rows):
    return np.count_nonzero(np.diff(rows), axis=-1)


def test_natural_and_sequency_order_are_the_rows_of_the_hadamard_matrix():
    natural = shown((4, 8), "walsh:natural").reshape(32, 2, 32)
    np.testing.assert_array_equal(natural[:, 0], scipy.linalg.hadamard(32) > 0)
    np.testing.assert_array_equal(natural[:, 1], scipy.linalg.hadamard(32) < 0)
    assert sign_changes(shown((4, 8), "walsh:sequency")[::2].reshape(32, 32)).tolist() == list(range(32))


def test_zigzag_order_is_that_of_jpeg():
    frames = shown((4, 4), "walsh:zigzag")[::2]
    places = 4 * sign_changes(frames[:, :, 0]) + sign_changes(frames[:, 0])
    assert places.tolist() == [0, 1, 4, 8, 5, 2, 3, 6, 9, 12, 13, 10, 7, 11, 14, 15]


def test_cake_order_rises_in_pieces_and_a_part_is_cut_from_the_whole():
    frames = shown((8, 8), "walsh:cake")
    pieces = [sum(scipy.ndimage.label(frame)[1] for frame in pair) for pair in frames.reshape(64, 2, 8, 8)]
    assert pieces == sorted(i * j for i, j in itertools.product(range(1, 9), repeat=2))
    np.testing.assert_array_equal(shown((5, 7), "walsh:cake,count=9"), frames[:18, :5, :7])


@pytest.mark.parametrize(
    ("spec", "turns"),
    [
        ("fourier:3", [0, 1 / 3, 2 / 3]),
        ("fourier:4", [0, 0.5, 0.25, 0.75]),
        ("fourier:4,pairs=false", [0, 0.25, 0.5, 0.75]),
    ],
)
def test_fringes_step_through_their_phases(spec, turns):
    frames = shown((4, 9), spec + ",count=2")[len(turns) :]
    expected = 0.5 + 0.5 * np.cos(2 * np.pi * np.add.outer(turns, np.arange(9) / 9))
    np.testing.assert_allclose(frames, np.repeat(expected[:, np.newaxis], 4, axis=1), atol=1.5 / 255)


def test_a_redundant_array_overlaps_every_shift_of_itself_equally():
    rows = shown((5, 7), "ura").reshape(35, 35)
    np.testing.assert_array_equal(rows @ rows.T, 9 + 9 * np.eye(35))


def test_random_patterns_are_the_bits_of_splitmix64():
    state = 0
    for key in (7, 2, 0):
        state = (state + (key + 1) * 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ state >> shift) * factor % 2**64
    assert shown((8, 8), "random:3,seed=7")[2].ravel().tolist() == [state >> bit & 1 for bit in range(64)]


def test_speckle_has_full_contrast_and_the_grain_asked_for():
    fine, coarse = (shown((32, 32), f"speckle:20,grain={grain}") for grain in (1, 4))
    assert fine.std() / fine.mean() == pytest.approx(1, abs=0.07)
    likeness = [np.corrcoef(f[:, 1:].ravel(), f[:, :-1].ravel())[0, 1] for f in (fine, coarse)]
    assert likeness[0] < 0.1 and likeness[1] > 0.8


def test_a_stack_is_read_flat_by_columns_or_with_its_count_last(tmp_path):
    stack = np.random.default_rng(0).choice([-1, 1], (5, 3, 4))
    columns = np.array([pattern.ravel(order="F") for pattern in stack])
    scipy.io.savemat(tmp_path / "a.mat", {"A": columns, "B": stack.transpose(1, 2, 0), "C": columns.T})
    for options in ("variable=A,order=F", "variable=B", "variable=C,order=f"):
        frames = shown((3, 4), f"a.mat,{options}", folder=tmp_path)
        np.testing.assert_array_equal(frames[::2] - frames[1::2], stack)


def test_scans_come_back_from_their_values():
    large = np.random.default_rng(0).integers(0, 2, (4000, 4, 5))
    scans = [Scan((4, 5), patterns=p) for p in (*FAMILIES, "random:40,seed=2", large, large[:9])]
    for scan in scans:
        again = Scan.from_dict(scan.to_dict(), scan.basis.array)
        assert scan.mask is None and [other for other in scans if other == again] == [scan]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": "raster", "mask": "fibonacci:7"}, "not both"),
        ({"patterns": "walsh:zigzog"}, "zigzag"),
        ({"patterns": "walsh:cake,count=33"}, "from 1 to 32"),
        ({"patterns": "random"}, "random:1000"),
        ({"patterns": "random:9,seed=-1"}, "seed"),
        ({"patterns": "fourier:5"}, "3 or 4"),
        ({"patterns": "raster:3"}, "field sets its size"),
        ({"patterns": "raster", "edges": "wrap"}, "scanned mask"),
        ({"patterns": np.ones((3, 5, 4))}, r"\(3, 5, 4\).*4x5"),
        ({"patterns": np.arange(2000).reshape(-1, 4, 5)}, "2000 grey levels"),
    ],
)
def test_bad_patterns_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Scan((4, 5), **options)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(["raster", "walsh", "fourier", "random", "speckle", "ura"]),
    st.sampled_from(["", ":3", ":0", ":cake", ":-1", ":99999999999"]),
    st.sampled_from(["", ",count=2", ",count=0", ",seed=x", ",grain=nan", ",grain=2", ",pairs=0"]),
)
def test_any_spec_is_refused_or_can_be_shown(family, argument, option):
    with contextlib.suppress(InputError):
        frames = shown((4, 5), family + argument + option)
        assert 0 <= frames.min() <= frames.max() <= 1


def test_a_plate_refuses_patterns():
    with pytest.raises(InputError, match="plate cannot show a stack"):
        StageSettings(pitch=1, tiles=((0, 0),)).check(Scan((4, 4), patterns="raster", order="tile"), False)


SMALL = [*FAMILIES[:4], "ura", "random:14,seed=1", "speckle:8", "stack.npy"]
# Steps through bit planes are slow, and alike for all the families that have more than two levels.
STEPPED_IN_PLANES = ["raster", "walsh:zigzag", "speckle:8", "stack.npy"]


@pytest.mark.parametrize(
    ("patterns", "mode", "bits"),
    [
        *itertools.product(SMALL, ["fly"], [8, 1]),
        *itertools.product(SMALL, ["step"], [8]),
        *itertools.product(STEPPED_IN_PLANES, ["step"], [1]),
    ],
)
def test_every_family_returns_the_object_from_the_bench(experiment, tmp_path, patterns, mode, bits):
    rng = np.random.default_rng(0)
    image = rng.random((2, 3))
    np.save(tmp_path / "stack.npy", rng.integers(-1, 2, (9, 2, 3)))
    path = experiment(
        image, scan={"mask": None, "patterns": patterns, "mode": mode}, modulator={"bits": bits}
    )
    run_experiment(path, tmp_path / "scan.h5")
    (tmp_path / "stack.npy").unlink()
    np.testing.assert_allclose(open_scan(tmp_path / "scan.h5").reconstruct().image, image, atol=1e-9)
