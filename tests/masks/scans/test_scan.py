import itertools
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import correlate

from huffghost.masks import Block, InputError, Patterns, ReadingStatus, Scan, Series
from huffghost.masks.scans.schedule import DARK, ORDERS, REFERENCE, Schedule
from huffghost.masks.scans.status import classify

EDGES = ["full", "wrap", "open"]
masks = arrays(int, st.tuples(st.integers(1, 3), st.integers(1, 3)), elements=st.integers(-9, 9)).filter(
    np.any
)


@st.composite
def scans(draw):
    return Scan(
        (draw(st.integers(5, 6)), draw(st.integers(5, 7))),
        draw(masks),
        encoding=draw(st.sampled_from([None, "pair", "single", "split"])),
        edges=draw(st.sampled_from(EDGES)),
        pedestal=draw(st.sampled_from(["footprint", "field"])),
        kappa=draw(st.sampled_from([None, 9, 12])),
        levels=draw(st.sampled_from([None, 2, 256])),
        order=draw(st.sampled_from(["position", "tile"])),
        dark_every=draw(st.integers(0, 9)),
        reference_every=draw(st.integers(0, 9)),
        series=draw(st.sampled_from([None, Series("angle", (0, 0.1), "deg")])),
        cell_size=draw(st.sampled_from([None, np.float32(1e-5)])),
    )


def correlation(image, kernel, edges):
    if edges == "wrap":
        image = np.pad(image, [(0, size - 1) for size in kernel.shape], "wrap")
    return correlate(image, kernel, "full" if edges == "full" else "valid", "direct")


def readings(scan, image):
    frames = scan.patterns(scan.schedule.signal_index()[0].ravel()).frames()
    return (frames * image).sum(axis=(1, 2)).reshape(scan.shape[1:])


@pytest.mark.parametrize("edges", EDGES)
@given(mask=masks, order=st.sampled_from(["position", "tile"]), every=st.integers(0, 4))
def test_frames_summed_against_an_object_are_its_correlation(edges, mask, order, every):
    mask[0, 0] = -9
    image = np.random.default_rng(0).integers(0, 100, (5, 6))
    scan = Scan(image.shape, mask, edges=edges, order=order, dark_every=every, levels=256)
    kernels = np.array([9 + mask, 9 - mask])
    unit = np.gcd.reduce(kernels, axis=None)
    kernels = kernels // unit * (255 // (18 // unit))
    expected = np.stack([correlation(image, kernel, edges) for kernel in kernels], axis=-1)
    np.testing.assert_array_equal(readings(scan, image), expected)


def test_a_mask_may_be_larger_than_the_field():
    image, line = np.arange(6).reshape(2, 3), np.array([1, 2, 2, 0, -2, 2, -1])
    pair = readings(Scan((2, 3), "fibonacci:7", levels=None), image)
    np.testing.assert_array_equal(pair @ [1, -1], 2 * correlation(image, np.outer(line, line), "full"))


@pytest.mark.parametrize("levels", [None, 2, 256, 65536])
@pytest.mark.parametrize("pedestal", ["footprint", "field"])
@pytest.mark.parametrize("encoding", ["pair", "single", "split"])
def test_encodings_are_exact(encoding, pedestal, levels):
    rng = np.random.default_rng(1)
    for factor, extra in itertools.product([1, 2, 6], [0, 1, 6]):
        mask = rng.integers(-9, 10, (2, 3)) * factor
        mask[0, :2] = -factor, 3 * factor
        kappa = int(np.abs(mask).max()) + extra
        scan = Scan((3, 4), mask, encoding=encoding, pedestal=pedestal, levels=levels, kappa=kappa)
        patterns = scan.patterns(scan.schedule.signal_index()[0, 1, 2])
        frames = patterns.frames().astype(int)
        assert 0 <= frames.min() <= frames.max() <= patterns.top
        assert levels in (None, patterns.top + 1)
        signs = {
            "pair": [kappa + mask, kappa - mask],
            "single": [kappa + mask],
            "split": [mask.clip(0), (-mask).clip(0)],
        }[encoding]
        outside = kappa if pedestal == "field" else 0
        wanted = np.array([np.pad(sign, (0, 1), constant_values=outside) for sign in signs])
        planes = frames.reshape(len(signs), -1, 3, 4)
        shown = sum(planes[:, plane] << plane for plane in range(planes.shape[1]))
        assert shown.any()
        np.testing.assert_array_equal(shown * wanted.max(), wanted * shown.max())
        signal = np.tensordot(scan.encoding.weights, frames, 1) * (2 ** planes.shape[1] - 1)
        np.testing.assert_allclose(signal, shown[0] - shown[1:].sum(axis=0), atol=1e-9)


def test_a_non_negative_mask_is_shown_as_it_is():
    scan = Scan((2, 2), np.eye(2, dtype=bool), edges="wrap")
    assert scan.encoding.name == "single"
    assert scan.patterns([0]).frames().tolist() == [[[255, 0], [0, 255]]]


@pytest.mark.parametrize("levels", [None, 2, 4])
def test_signed_readings_have_one_exposure_and_keep_their_sign(levels):
    scan = Scan((1, 2), np.array([[3, -1]]), encoding="signed", edges="wrap", levels=levels)
    assert scan.shape == (1, 1, 2, 1)
    assert scan.patterns([0]).frames().tolist() == [[[3, -1]]]


@pytest.mark.parametrize("dtype", [np.float16, float, object])
def test_fractions_are_rounded_with_a_notice(dtype, caplog):
    assert Scan((4, 4), np.array([[0.5, -0.125]], dtype)).mask.tolist() == [[127, -32]]
    assert "rounded" in caplog.text


@given(st.tuples(*[st.integers(1, 4)] * 4), st.sampled_from(ORDERS), st.integers(0, 5), st.integers(0, 5))
def test_the_schedule_is_the_enumerated_order(shape, order, dark_every, reference_every):
    frames, positions, slots = shape[0], shape[1] * shape[2], shape[3]
    signals = list(itertools.product(range(positions), range(slots)))
    slowest_first = {
        "position": lambda row, col, slot: (row, col, slot),
        "tile": lambda row, col, slot: (slot, row, col),
        "column-down": lambda row, col, slot: (col, slot, row),
        "column-up": lambda row, col, slot: (col, slot, -row),
    }[order]
    signals.sort(key=lambda signal: slowest_first(*divmod(signal[0], shape[2]), signal[1]))
    expected = []
    for frame, done in itertools.product(range(frames), range(len(signals) + 1)):
        for kind, every in ((DARK, dark_every), (REFERENCE, reference_every)):
            if every and (done % (every * slots) == 0 or done == len(signals)):
                expected.append((frame, kind, 0))
        expected += [(frame, *signal) for signal in signals[done : done + 1]]
    schedule = Schedule(shape, order, dark_every, reference_every)
    index = np.arange(schedule.exposures)
    assert list(zip(*schedule.locate(index), strict=True)) == expected
    monitor, place = schedule.places(index)
    assert monitor.tolist() == [position < 0 for _, position, _ in expected]
    for chosen, inverse in ((monitor, schedule.monitor_index()), (~monitor, schedule.signal_index())):
        assert sorted(place[chosen]) == list(range(inverse.size))
        np.testing.assert_array_equal(inverse.ravel()[place[chosen]], index[chosen])


def test_monitors_are_dark_or_the_whole_pattern():
    scan = Scan((5, 5), np.array([[1, 2], [3, 4]]), levels=None, dark_every=9, reference_every=9)
    assert scan.patterns([0, 1, -1]).frames().sum(axis=(1, 2)).tolist() == [0, 10, 0]


def test_exposures_start_anywhere_and_stop_at_the_end():
    scan = Scan((2, 2), "fibonacci:3")
    assert [block.index.tolist() for block in scan.exposures(30)] == [[30], [31]]
    assert scan.patterns([]).frames().shape == (0, 2, 2)
    with pytest.raises(IndexError):
        scan.patterns([32])


def test_a_block_is_flushed_with_dark_patterns_and_padded():
    block = Block(Scan((2, 2), "fibonacci:3"), np.array([10, 11]), length=4, flush=1)
    assert block.patterns.frames().any(axis=(1, 2)).tolist() == [True, True, False]
    assert block.padded(block.index, -1).tolist() == [10, 11, -1, -1]


@given(scans(), st.booleans(), st.booleans())
def test_flips_mirror_the_frames(scan, flip_y, flip_x):
    patterns = scan.patterns(np.linspace(0, len(scan) - 1, 15).astype(int))
    axes = [axis for axis, flip in ((1, flip_y), (2, flip_x)) if flip]
    expected = np.flip(patterns.frames(), axes)
    for form in (patterns, Patterns.from_frames(patterns.frames(), patterns.top)):
        np.testing.assert_array_equal(form.flipped(flip_y, flip_x)[2:].frames(), expected[2:])


@given(scans())
def test_a_scan_survives_json_and_pickle(scan):
    index = np.linspace(0, len(scan) - 1, 15).astype(int)
    for copy in (Scan.from_dict(json.loads(json.dumps(scan.to_dict()))), pickle.loads(pickle.dumps(scan))):
        assert (copy, hash(copy), len(copy)) == (scan, hash(scan), len(scan))
        np.testing.assert_array_equal(copy.patterns(index).frames(), scan.patterns(index).frames())


def test_large_values_with_a_common_factor_survive_json():
    scan = Scan((2, 2), np.array([[2**40, -(2**41)]]))
    assert Scan.from_dict(scan.to_dict()) == scan


def test_a_large_mask_travels_by_checksum():
    mask = np.random.default_rng(0).integers(-3, 4, (257, 256))
    scan = Scan((4, 4), mask)
    values = scan.to_dict()
    assert values["mask"] is None
    assert Scan.from_dict(values, mask.astype(">f4")) == scan
    with pytest.raises(InputError, match="too large"):
        Scan.from_dict(values)
    with pytest.raises(InputError, match="checksum"):
        Scan.from_dict(values, -mask)


def test_a_scan_is_frozen_and_names_its_differences():
    mask = np.array([[1, -2]])
    scan = Scan((3, 3), mask)
    mask[0, 0] = 2
    assert scan.differences(Scan((3, 3), mask, repeats=2, label="other")) == ["mask", "repeats"]
    with pytest.raises(AttributeError):
        scan.repeats = 2
    with pytest.raises(ValueError, match="read-only"):
        scan.mask[0, 0] = 0


def test_a_mask_file_may_be_given_as_a_path(tmp_path):
    np.save(tmp_path / "mask.npy", [[1, -2]])
    assert Scan((3, 3), tmp_path / "mask.npy").mask.tolist() == [[1, -2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"mask": "fibonacci:15"},
            r"513 grey levels, but the modulator has 256.\nUse fibonacci:11 \(73 levels",
        ),
        ({"mask": "fibonacci:403"}, r"over 2\^\d+ grey levels"),
        ({"mask": "fibonacci:31", "levels": 2}, "16 bit planes"),
        ({"mask": "fibonacci:1000003"}, "limit"),
        ({"mask": None}, "needs a mask"),
        ({"mask": [[1, 2], [3]]}, "one length"),
        ({"mask": [[0, 0]]}, "zero everywhere"),
        ({"mask": [[1, np.nan]]}, "not finite"),
        ({"mask": [[1j]]}, "real numbers"),
        ({"mask": [[]]}, "no values"),
        ({"mask": [[2**70, -(2**70)]]}, "common factor"),
        ({"mask": np.ones((2, 2, 2, 2))}, "two axes"),
        ({"field": 64}, "rows, cols"),
        ({"field": (10**9, 10**9)}, "4,096"),
        ({"field": (0, 4)}, "field"),
        ({"field": (4.5, 4)}, "whole"),
        ({"field": (4096, 4096), "repeats": 1000}, "1,000,000,000"),
        ({"field": (6, 8), "edges": "wrap"}, "at least 7x7"),
        ({"edges": "open"}, "at least 13x13"),
        ({"edges": "warp"}, "Did you mean 'wrap'"),
        ({"encoding": "pairs"}, "Did you mean 'pair'"),
        ({"repeat": 2}, "Did you mean 'repeats'"),
        ({"exposure": -1}, "exposure"),
        ({"exposure": np.nan}, "exposure"),
        ({"exposure": "1 ms"}, "exposure"),
        ({"cell_size": "big"}, "cell_size"),
        ({"levels": 0}, "levels takes"),
        ({"repeats": True}, "repeats"),
        ({"kappa": 3}, "at least 4"),
        ({"series": ("angle", [])}, "at least one"),
        ({"series": ("angle", 5)}, "list of numbers"),
    ],
)
def test_bad_scans_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Scan.from_dict({"field": (8, 8), "mask": "fibonacci:7"} | change)


def test_a_reading_carries_its_status():
    good, over, invalid = ReadingStatus.GOOD, ReadingStatus.OVERLOADED, ReadingStatus.INVALID
    assert classify(np.array([0, np.inf, -np.inf, np.nan])).tolist() == [good, over, over, invalid]
