"""`huffghost preview` without a window. Images are compared with the bench's object itself."""

import re
import signal
import tomllib

import numpy as np
import pytest
import tifffile

from huffghost.acquisition import preview, run_experiment
from huffghost.devices import Bench, SimBucket
from huffghost.devices.core.instrument import Instrument
from huffghost.devices.dmd.alp4.driver import Alp4
from huffghost.masks import InstrumentError

OBJECT = np.random.default_rng(1).random((12, 16))
REGION = "1:9,10:14"
PART = OBJECT[1:9, 10:14]
SIM = {"driver": "sim"}
ALP = {"driver": "alp4", "cell": 3, "flip_y": True}
TILES = [[-60.0, -50.0], [-40.0, -50.0], [-60.0, -30.0], [-40.0, -30.0]]
STAGE = {"driver": "grbl", "port": "COM3", "pitch": 0.5, "tiles": TILES, "speed": 5.0}


def means(image, side):
    return sum(image[row::side, col::side] for row in range(side) for col in range(side)) / side**2


@pytest.fixture
def benches(monkeypatch):
    """Each bench that is made."""
    made = []
    original = Bench.__init__

    def init(self, *arguments, **keywords):
        original(self, *arguments, **keywords)
        made.append(self)

    monkeypatch.setattr(Bench, "__init__", init)
    return made


@pytest.mark.parametrize(
    ("modulator", "scan", "way"),
    [
        (SIM | {"flip_x": True, "cell": 2}, {"mode": "step"}, {}),
        (SIM | {"bits": 1, "grey": "share", "cell": 200}, {"dark_every": 3, "reference_every": 5}, {}),
        (ALP, {}, {"emulate": True}),
        (ALP | {"origin": [5, 11], "flip_x": True}, {}, {"dry_run": True}),
        (ALP | {"scroll": True}, {"mask": "golay:4", "edges": "open"}, {"emulate": True}),
        # A frame does not fit in this memory, so the region is scrolled.
        (ALP | {"scroll": True, "memory": 9}, {"mask": "golay:4", "edges": "open"}, {"emulate": True}),
        (ALP | {"memory": 5, "trigger_in": "rising", "trigger_period": 0.001}, {}, {"emulate": True}),
        ({"driver": "dlpc900", "cell": 5, "flip_x": True, "origin": [7, 2]}, {}, {"emulate": True}),
        ({"driver": "dlpc900", "source": "video", "cell": 3, "flip_y": True}, {}, {"emulate": True}),
        ({"driver": "dlpc900", "source": "video", "cell": 3, "flip_x": True}, {}, {"dry_run": True}),
        ({"driver": "display", "resolution": [61, 80], "cell": 3, "flip_x": True}, {}, {"emulate": True}),
    ],
)
def test_an_off_centre_region_comes_back_in_bins(experiment, modulator, scan, way, caplog):
    # An emulator finds the object among its pixels from the experiment's own origin and cell.
    path = experiment(OBJECT, modulator=modulator, scan=scan | {"exposure": 0.0006}, bench={"dark": 0.3})
    frames = []
    preview(path, region=REGION, bin=2, frames=2, on_frame=frames.append, **way)
    assert len(frames) == 2
    for frame in frames:
        np.testing.assert_allclose(frame.image, means(PART, 2), atol=1e-9)
        assert frame.warning is None


@pytest.mark.parametrize("pacing", [{}, {"trigger_in": "rising", "trigger_period": 0.0002}])
def test_an_alp_keeps_a_frame_and_plays_it_again(experiment, benches, pacing):
    tables = {"modulator": ALP | pacing, "detector": {"lag": 1}, "bench": {"lag": 1}}
    path = experiment(OBJECT, scan={"exposure": 0.0001}, **tables)
    frames = []

    def move_the_object(frame):
        frames.append(frame)
        benches[0].place(OBJECT / (len(frames) + 1))

    preview(path, region=REGION, frames=3, emulate=True, on_frame=move_the_object)
    np.testing.assert_allclose([frame.image for frame in frames], [PART, PART / 2, PART / 3], atol=1e-9)
    # By the emulator's clock. Uploading takes 2.5 ms for each of the 64 pictures.
    assert 1 / frames[0].rate > 0.15
    assert 1 / frames[2].rate < 0.03


def test_a_mirror_that_the_modulator_does_not_undo_shows_as_in_a_run(experiment, tmp_path):
    path = experiment(OBJECT, bench={"flip_x": True, "contrast": 20, "blur": 0.8}, scan={"mask": "golay:4"})
    whole = run_experiment(path, tmp_path / "scan.h5").image
    image = preview(path, region=((1, 9), (10, 14)), frames=1).image
    np.testing.assert_allclose(image, whole[1:9, 10:14], atol=1e-9)


def test_the_command_writes_the_region_alone_and_no_scan_file(experiment, cli, tmp_path):
    path = experiment(OBJECT, scan={"cell_size": 1e-5}, bench={"saturation": 2 * PART.sum()})
    before = set(tmp_path.iterdir())
    result = cli("preview", path, "--region", REGION, "--bin", 2, "--frames", 3, "--out", tmp_path / "a.tif")
    assert (result.code, result.err) == (0, "")
    assert set(tmp_path.iterdir()) - before == {tmp_path / "a.tif"}
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        np.testing.assert_allclose(file.asarray(), means(PART, 2), rtol=1e-6)
        assert file.pages[0].resolution == pytest.approx((1 / 20, 1 / 20))
    # The first Walsh pattern lights the whole region, and 8 bins take 16 exposures of a millisecond.
    assert len(re.findall(r"frame \d: sharpness 0\.\d+, headroom 2x, rate 62.5 frames/s", result.out)) == 3


@pytest.mark.parametrize("flips", [{"flip_x": True}, {"flip_y": True, "origin": [40, 7]}])
def test_the_printed_keys_make_a_run_of_that_region(experiment, tmp_path, monkeypatch, benches, flips):
    modulator = {"driver": "alp4", "cell": 3} | flips
    lines = []
    preview(
        experiment(OBJECT, modulator=modulator),
        region=REGION,
        bin=2,
        frames=1,
        emulate=True,
        say=lines.append,
    )
    keys = tomllib.loads(lines[1].partition("\n")[2])

    # A rehearsal lines its optics up with the file. Real ones would stay as they were, so these do.
    optics = benches[0]
    monkeypatch.setattr("huffghost.acquisition.session.rig._bench", lambda *_: optics)
    monkeypatch.setattr(Bench, "align", lambda *_, **__: None)
    scan = keys["scan"] | {"mask": "golay:2"}
    pasted = experiment(OBJECT, scan=scan, modulator=modulator | keys["modulator"])
    image = run_experiment(pasted, tmp_path / "scan.h5", emulate=True).image
    np.testing.assert_allclose(image, 4 * means(PART, 2), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--region", "0:13,0:4"], "rows 0:13 reach outside the field. Keep them within 0:12"),
        (["--region", "0:4,-2:4"], "columns -2:4 reach outside"),
        (["--region", "4:4,0:4"], "rows 4:4 are empty"),
        (["--region", "0:4,9:3"], "columns 9:3 are empty"),
        (["--region", "0:4"], "R0:R1,C0:C1"),
        (["--bin", 5], "bins: 1, 2, 4"),
        (["--region", "0:6,0:8", "--bin", 4], "does not divide the region's 6x8 cells"),
        (["--bin", 0], "bin takes whole numbers"),
        (["--frames", 0], "frames takes whole numbers"),
        (["--out", "image.bmp"], "type of file"),
        (["--window"], "there is no display"),
    ],
)
def test_bad_input_is_refused_before_anything_opens(experiment, cli, monkeypatch, tmp_path, options, words):
    monkeypatch.setattr(Instrument, "open", lambda self: pytest.fail("opened"))
    monkeypatch.delenv("DISPLAY", raising=False)
    result = cli("preview", experiment(OBJECT), "--frames", 1, "--out", tmp_path / "a.npy", *options)
    assert result.code == 2
    assert words in result.err


def test_lag_the_reference_and_a_shutter_are_honoured(experiment, tmp_path):
    calibration = "format_version = 1\nlevels = 256\nexposure = 0.001\ndark = [5.0]\nlag = 2"
    (tmp_path / "calibration.toml").write_text(calibration)
    tables = {"bench": {"lag": 2, "dark": 5, "drift": 0.5}, "reference": SIM, "shutter": SIM}
    frame = preview(experiment(OBJECT, scan={"calibration": "calibration.toml"}, **tables), frames=2)
    np.testing.assert_allclose(frame.image, OBJECT, atol=1e-9)
    assert frame.warning is None


@pytest.mark.parametrize("lag", [1, 2])
def test_a_lag_that_nothing_allows_for_draws_a_warning(experiment, caplog, lag):
    frame = preview(experiment(OBJECT, bench={"lag": lag, "read_noise": 0.01}), frames=2)
    assert "out of step" in caplog.text
    assert frame.sharpness is None


def test_an_overload_is_said_loudly(experiment, cli, tmp_path):
    path = experiment(OBJECT, bench={"saturation": 0.5})
    result = cli("preview", path, "--region", REGION, "--frames", 1, "--out", tmp_path / "a.npy")
    assert "OVERLOAD:" in result.err
    assert "sharpness unknown, headroom none: OVERLOADED" in result.out


def test_clipping_that_the_detector_does_not_flag_draws_a_warning(experiment, monkeypatch):
    collect = SimBucket._collect
    monkeypatch.setattr(SimBucket, "_collect", lambda *given: collect(*given).clip(max=0.9 * OBJECT.sum()))
    warning = preview(experiment(OBJECT, bench={"read_noise": 0.01}), frames=2).warning
    assert warning.startswith("Misfit")
    assert "clipping" in warning


def test_a_range_that_suits_the_experiment_gets_dimmer_patterns(experiment, caplog):
    frame = preview(experiment(OBJECT, scan={"mask": "golay:4"}, bench={"saturation": 16}), frames=1)
    assert "dimmer" in caplog.text
    np.testing.assert_allclose(frame.image, OBJECT, atol=1e-9)


def test_channels_stay_apart(experiment):
    colours = np.stack([OBJECT, OBJECT[::-1] ** 2], axis=-1)
    image = preview(experiment(colours), region=REGION, bin=4, frames=1).image
    np.testing.assert_allclose(image, means(colours[1:9, 10:14], 4), atol=1e-9)


def test_going_dark_survives_an_interrupt(experiment, monkeypatch, benches):
    """As when the user drags or closes the window just as a run ends."""
    put = Alp4._put
    calls = []

    def interrupted(self, pictures):
        if not pictures.any():
            calls.append(True)
            if len(calls) % 2:
                self.interrupt()
        return put(self, pictures)

    monkeypatch.setattr(Alp4, "_put", interrupted)
    frame = preview(experiment(OBJECT, modulator=ALP), region=REGION, frames=1, emulate=True)
    np.testing.assert_allclose(frame.image, PART, atol=1e-9)
    assert benches[0]._now.sum() == 0


@pytest.mark.parametrize("ending", ["Ctrl-C", "fault"])
def test_any_ending_leaves_the_light_off(experiment, cli, tmp_path, monkeypatch, benches, ending):
    lit = []
    measure = SimBucket._measure

    def failing(self, exposure):
        lit.append(benches[0]._now.sum())
        if len(lit) == 21 and ending == "fault":
            raise InstrumentError("unplugged")
        if len(lit) == 21:
            signal.raise_signal(signal.SIGINT)
        return measure(self, exposure)

    monkeypatch.setattr(SimBucket, "_measure", failing)
    path = experiment(OBJECT, scan={"mode": "step"}, shutter=SIM)
    result = cli("preview", path, "--region", REGION, "--bin", 2, "--no-window", "--out", tmp_path / "a.npy")
    assert lit[20] > 0
    assert benches[0]._now.sum() == 0
    assert not benches[0].shutter_open
    if ending == "fault":
        assert result.code == 1
    else:
        assert result.code == 130
        np.testing.assert_allclose(np.load(tmp_path / "a.npy"), means(PART, 2), atol=1e-9)


@pytest.mark.parametrize(
    ("scan", "way"),
    [({"dark_every": 7}, {"dry_run": True}), ({"mode": "fly", "exposure": 0.1}, {"emulate": True})],
)
def test_a_plate_scans_only_the_positions_that_meet_the_region(experiment, caplog, scan, way):
    small = OBJECT[:4, :5]
    path = experiment(small, modulator=STAGE, scan=scan | {"mask": "golay:2"}, shutter=SIM)
    lines = []
    frame = preview(path, region="0:2,1:5", bin=2, frames=1, say=lines.append, **way)
    np.testing.assert_allclose(frame.image, means(small[0:2, 1:5], 2), atol=0.05 if "mode" in scan else 1e-6)
    assert "A plate shows only its own mask" in caplog.text
    assert not any("origin" in line for line in lines)
    if "mode" in scan:
        # Four tiles, each at 3x5 positions.
        assert "60 exposures" in lines[0]


def test_a_single_tile_pair_is_exact_on_the_whole_field_and_warns_of_a_region(experiment):
    path = experiment(OBJECT[:4, :5], modulator=STAGE, scan={"mask": "fibonacci:3"})
    whole = preview(path, frames=1, dry_run=True)
    np.testing.assert_allclose(whole.image, OBJECT[:4, :5], atol=1e-9)
    assert whole.warning is None
    assert "approximate" in preview(path, region="2:4,2:4", frames=1, dry_run=True).warning
