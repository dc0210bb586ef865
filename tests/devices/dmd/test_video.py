import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.acquisition import (
    calibrate,
    check_instruments,
    describe_scan,
    estimate,
    resume,
    run_experiment,
)
from huffghost.devices import Bench, SimBucket
from huffghost.devices.core.layout import Layout
from huffghost.devices.dmd.dlpc900.driver import Dlpc900
from huffghost.devices.dmd.dlpc900.frames import pack
from huffghost.devices.emulators.dmd.dlpc900 import Controller
from huffghost.masks import InputError, InstrumentError, Scan
from huffghost.masks.video.footage import Picture
from huffghost.plans import fly_scan

from support.breaking import at_event, fail

IMAGE = np.random.default_rng(0).random((8, 8))
VIDEO = {"driver": "dlpc900", "source": "video", "cell": 2}
SCAN = Scan((8, 8), "fibonacci:3", levels=2, exposure=0.0006)
FAULTY = {"dropped_frames": 0.05, "repeated_frames": 0.05, "torn_frames": 0.05}


def direct(scan):
    return (scan.patterns(range(len(scan))).frames() * IMAGE).sum(axis=(1, 2)) / scan.encoding.top


def wired(flaws=None, **settings):
    bench = Bench(IMAGE, **flaws or {})
    board = Controller(bench)
    dmd = Dlpc900(backend=board, window=board.video.cable, clock=bench.clock, source="video", **settings)
    bench.align(dmd)
    return dmd, board, SimBucket(bench)


def readings_of(engine, scan, dmd, bucket):
    events = []
    engine(fly_scan(scan, dmd, bucket), {"event": lambda _, event: events.append(event["data"])})
    return np.concatenate([event["bucket"][event["modulator_index"] >= 0] for event in events])


@given(st.sampled_from([{}, {"edges": "wrap"}, {"pedestal": "field"}]), st.booleans(), st.integers(0, 2**32))
def test_a_frame_holds_its_patterns_in_green_red_and_blue(keys, share, seed):
    rng = np.random.default_rng(seed)
    scan = Scan((7, 8), "fibonacci:7", levels=17 if share else 2, **keys)
    patterns = scan.patterns(rng.integers(-1, len(scan), 22)).flipped(seed % 2, seed % 3)
    layout = Layout(scan.field, 4, (0, 0), (28, 32), share)
    order = rng.permutation(24).tolist()
    marker = rng.random(8) < 0.5
    _, pixels, zoom = pack(Picture(patterns, tuple(order[:22]), (order[22],)), marker, layout)
    mirrors = pixels.repeat(zoom, axis=0).repeat(zoom, axis=1)
    planes = np.unpackbits(mirrors[..., [1, 0, 2]], axis=2, bitorder="little").transpose(2, 0, 1)
    expected = [*layout.frames(patterns), np.kron(marker, np.ones((28, 4))), np.zeros((28, 32))]
    assert np.array_equal(planes[order], expected)


def test_the_wire_follows_the_guide_and_is_not_read_during_a_scan(engine):
    dmd, board, bucket = wired()
    with dmd:
        port = [(code, data.hex()) for code, data in board.heard if code in (0x1A00, 0x1A01, 0x1A03)]
        assert port == [(0x1A01, "00"), (0x1A00, "08"), (0x1A03, "00"), (0x1A01, "01")]
        board.heard.clear()
        np.testing.assert_allclose(readings_of(engine, SCAN, dmd, bucket), direct(SCAN), atol=1e-12)
        assert bucket.measure(0.001) == 0
    heard = list(board.heard)
    playing = heard[heard.index((0x1A1B, b"\2")) + 2 : heard.index((0x1A1B, b"\3"))]
    assert all(data for _, data in playing)
    entries = [data.hex(" ", -2) for code, data in playing if code == 0x1A34]
    # 600 µs of plane 2 after waiting for the frame, then plane 3; last, 705 µs of plane 16.
    assert entries[:2] == ["0000 5802 00f1 0000 0000 0010", "0100 5802 0071 0000 0000 0018"]
    assert entries[23:] == ["1700 c102 0071 0000 0000 0080"]


@pytest.mark.parametrize(
    ("scan", "modulator", "detector"),
    [
        ({"dark_every": 9, "exposure": 0.0006}, {"flip_x": True, "origin": [3, 8]}, {}),
        ({"mask": None, "patterns": "walsh:zigzag"}, {"flip_y": True, "marker_step": 3}, {"lag": 30}),
        ({"mask": None, "patterns": "random:80,seed=1"}, {"video_input": "displayport"}, {}),
        ({"mask": "fibonacci:3", "edges": "wrap"}, {"grey": "share"}, {}),
    ],
)
def test_faulty_video_gives_the_readings_of_a_direct_sum(experiment, tmp_path, scan, modulator, detector):
    scan = {"mask": "fibonacci:3"} | scan
    bench = FAULTY | detector | {"missed_triggers": 0.001, "extra_triggers": 0.001}
    file = experiment(IMAGE, scan=scan, modulator=VIDEO | modulator, detector=detector, bench=bench)
    stored = run_experiment(file, tmp_path / "s.h5", emulate=True)
    np.testing.assert_allclose(stored.by_exposure().ravel(), direct(stored.scan), atol=1e-12)


def test_a_resumed_noisy_scan_equals_a_dry_run(experiment, tmp_path):
    scan = {"mask": "fibonacci:3", "exposure": 0.003, "repeats": 2}
    bench = FAULTY | {"read_noise": 0.1, "drift": 0.1}
    file = experiment(IMAGE, scan=scan, modulator=VIDEO, bench=bench, reference={"driver": "sim"})
    with pytest.raises(RuntimeError, match="huffghost resume"):
        run_experiment(file, tmp_path / "s.h5", emulate=True, callbacks=[at_event(1, fail)])
    assert not describe_scan(tmp_path / "s.h5")["complete"]
    dry = run_experiment(file, tmp_path / "dry.h5", dry_run=True)
    np.testing.assert_allclose(resume(tmp_path / "s.h5").by_exposure(), dry.by_exposure(), atol=1e-12)


@pytest.mark.parametrize("how", ["black", "frozen", "silent"])
def test_a_lost_lock_is_found_again(engine, how):
    dmd, board, bucket = wired()
    with dmd:
        # The scan takes 35 frames to enter video pattern mode.
        board.video.lose_lock(45, how)
        board.heard.clear()
        np.testing.assert_allclose(readings_of(engine, SCAN, dmd, bucket), direct(SCAN), atol=1e-12)
    assert list(board.heard).count((0x1A1B, b"\2")) == 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda video: setattr(video.cable, "vsync", False), "Turn on vsync"),
        (lambda video: setattr(video.cable, "rate", 50), "runs at 50 Hz"),
        (lambda video: setattr(video.cable, "open", unplugging(video)), "has not locked"),
    ],
)
def test_a_faulty_link_is_named_on_opening(fault, message):
    dmd, board, _ = wired()
    fault(board.video)
    with pytest.raises(InstrumentError, match=message):
        dmd.open()
    assert board.state[0x1A1B] == 3


def unplugging(video):
    opening = video.cable.open

    def open_and_unplug(*arguments):
        video.socket = None
        return opening(*arguments)

    return open_and_unplug


@pytest.mark.parametrize(
    ("bench", "warning"),
    [
        ({"video_fault": "dithering"}, "as by dithering"),
        ({"video_fault": "rescaled_range"}, "rescaled colour range"),
        ({"video_fault": "limited_range"}, "planes 2, 4, 10, 12, 18, 20 are wrong"),
        ({"video_fault": "swapped_channels"}, "out of order"),
        ({"video_latency": 9}, "takes 9 frames"),
    ],
)
def test_check_names_a_fault_of_the_link(experiment, tmp_path, bench, warning):
    scan = {"mask": "fibonacci:3", "exposure": 0.0006}
    file = experiment(IMAGE, scan=scan, modulator=VIDEO, bench=bench | {"read_noise": 0.01})
    report = check_instruments(file, emulate=True)
    assert warning in report["warnings"][0] and report["video_planes"] < 24
    if bench.get("video_fault") in ("dithering", "swapped_channels"):
        with pytest.raises(InstrumentError, match="last of 10 tries"):
            run_experiment(file, tmp_path / "s.h5", emulate=True)


@pytest.mark.parametrize("way", ["emulate", "dry_run"])
def test_check_passes_sound_video_that_overloads_the_detector(experiment, way):
    bench = {"read_noise": 0.05, "saturation": 20, "dark": 1, "dropped_frames": 0.02}
    report = check_instruments(experiment(IMAGE, modulator=VIDEO, bench=bench), **{way: True})
    assert report["video_planes"] == 24 and not any("ideo" in text for text in report["warnings"])


def test_check_finds_a_picture_of_half_the_width(experiment, monkeypatch):
    monkeypatch.setattr("huffghost.devices.emulators.dmd.dlpc900_video.ROUTINGS", {"hdmi": 2})
    file = experiment(IMAGE, modulator=VIDEO | {"origin": [0, 0]})
    assert "fall elsewhere" in check_instruments(file, emulate=True)["warnings"][0]


def test_calibrate_finds_the_lag(experiment, tmp_path):
    file = experiment(IMAGE, modulator=VIDEO, bench={"lag": 2})
    assert calibrate(file, tmp_path / "c.toml", emulate=True).fly_lag == 2


def test_estimate_names_video_and_foresees_its_time_and_dose(experiment, tmp_path):
    scan = {"mask": "fibonacci:3", "exposure": 0.0006, "repeats": 4}
    usb = estimate(experiment(IMAGE, scan=scan, modulator=VIDEO | {"source": "usb"}))
    assert 'source = "video" in [modulator]' in usb["faster"]
    file = experiment(IMAGE, scan=scan, modulator=VIDEO)
    video = estimate(file)
    # Two markers of 64 cells in each frame of 20 exposures, and in the two opening frames.
    assert video["dose"] - usb["dose"] == pytest.approx((video["exposures"] / 20 + 2) * 2 * 64 * 0.0006)
    run_experiment(file, tmp_path / "s.h5", emulate=True)
    assert describe_scan(tmp_path / "s.h5")["duration"] == pytest.approx(video["duration"], rel=0.05)


@pytest.mark.parametrize(
    ("scan", "modulator", "message"),
    [
        ({"mode": "step"}, {}, "is for fly scans"),
        ({"exposure": 0.004}, {}, "at most 3252 µs each. All planes fit at 677 µs"),
        ({}, {"refresh_rate": 120}, "displayport"),
        ({}, {"resolution": [1600, 2560]}, "DLP6500 alone"),
        ({}, {"trigger_in": "rising", "trigger_period": 0.01}, "Leave out trigger_in"),
    ],
)
def test_what_video_cannot_do_is_refused(experiment, scan, modulator, message):
    with pytest.raises(InputError, match=message):
        estimate(experiment(IMAGE, scan=scan, modulator=VIDEO | modulator))
