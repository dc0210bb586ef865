import json
import tomllib
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.acquisition import (
    ScanWriter,
    calibrate,
    hold_pattern,
    load_experiment,
    open_scan,
    run_experiment,
)
from huffghost.acquisition.experiments.calibration import Calibration
from huffghost.acquisition.session.engine import execute
from huffghost.acquisition.session.rig import assemble
from huffghost.devices import Dlpc900
from huffghost.masks import InputError, InstrumentError

from support.paths import DATA, ROOT

PV = {"driver": "epics", "pv": "BL1:shutter"}
SHUTTER = {"driver": "serial", "port": "absent", "open": "ON", "close": "OFF"}


def error(stored, photograph, **options):
    return np.sqrt(np.mean((stored.reconstruct(**options).image - photograph / 255) ** 2))


def test_check_reports_contrast_noise_and_headroom(cli, experiment, photograph):
    file = experiment(bench={"contrast": 50.0, "read_noise": 0.01, "saturation": 400.0})
    facts = json.loads(cli("check", file, "--json").out)
    assert facts["bright"] == pytest.approx(photograph.sum() / 255, rel=1e-3)
    assert facts["contrast"] == pytest.approx(50, rel=0.01)
    assert facts["noise"] == pytest.approx(0.01, rel=0.5)
    assert (facts["headroom"] > 10, facts["bucket"], facts["warnings"]) == (True, "simulated bucket", [])
    assert "overload the detector" in cli("check", experiment(bench={"saturation": 1.0})).out
    assert "read the same" in cli("check", experiment(0 * photograph, bench={"read_noise": 0.1})).out


def test_check_names_every_absent_instrument(cli, experiment, tmp_path):
    ports = {name: {"driver": "serial", "port": str(tmp_path / name)} for name in ("detector", "reference")}
    result = cli("check", experiment(**ports))
    assert result.code == 1
    assert f"bucket: port {tmp_path / 'detector'}" in result.err
    assert f"reference: port {tmp_path / 'reference'}" in result.err
    assert result.err.count("Serial ports on this computer") == 1


def test_a_usb_instruments_failure_lists_no_serial_ports(cli, experiment, monkeypatch):
    def unplugged(self):
        raise InstrumentError("no board was found.")

    monkeypatch.setattr(Dlpc900, "_open", unplugged)
    result = cli("check", experiment(modulator={"driver": "dlpc900"}), "--emulate")
    assert result.code == 1
    assert "no board was found" in result.err
    assert "Serial ports" not in result.err


def test_show_holds_each_pattern(cli, experiment, photograph):
    file, image = experiment(), photograph / 255
    outline = image.sum() - image[1:-1, 1:-1].sum()
    board = (image * np.kron(np.indices((12, 10)).sum(axis=0) % 2 == 0, np.ones((2, 2)))).sum()
    corner = image[0, 0] * 5 * 31 / 255
    for name, light in {
        "on": image.sum(),
        "off": 0,
        "outline": outline,
        "checkerboard": board,
        0: corner,
    }.items():
        with closing(hold_pattern(file, name)) as readings:
            assert [next(readings)[0], next(readings)[0]] == pytest.approx([light] * 2)
    assert f"{outline:.6g}" in cli("show", file, "--pattern", "outline", "--count", 1).out
    assert cli("show", file, "--pattern", "9999").code == 2


@pytest.mark.parametrize("gamma", [0.45, 2.2])
def test_calibration_cuts_the_error_tenfold(cli, experiment, photograph, tmp_path, gamma):
    bench = {"gamma": gamma, "dark": 0.3, "read_noise": 1e-4}
    file = experiment(scan={"calibration": "c.toml"}, bench=bench)
    assert cli("calibrate", file, "--out", tmp_path / "c.toml").code == 0
    curve = tomllib.loads((tmp_path / "c.toml").read_text())
    assert curve["light"] == pytest.approx((np.arange(256) / 255) ** gamma, abs=1e-5)
    scans = []
    for encoding in ("pair", "single"):
        file = experiment(scan={"calibration": "c.toml", "encoding": encoding}, bench=bench)
        scans.append(run_experiment(file, tmp_path / f"{encoding}.h5"))
    (tmp_path / "c.toml").unlink()
    for stored in scans:
        assert error(stored, photograph) < error(stored, photograph, raw=True) / 10


@pytest.mark.parametrize("mode", ["step", "fly"])
def test_calibration_finds_lag_and_settling(experiment, photograph, tmp_path, mode):
    image, bench = photograph[::4, ::4], {"lag": 3, "settling_time": 0.02, "saturation": 8.0}
    file = experiment(image, scan={"calibration": "c.toml", "mode": mode}, bench=bench)
    found = calibrate(file, tmp_path / "c.toml")
    assert (found.lag, found.fly_lag) == (3, 3 if mode == "fly" else None)
    assert found.settle == pytest.approx(0.02, rel=0.06)
    assert error(run_experiment(file, tmp_path / "s.h5"), image) < 1e-3


def test_a_calibration_must_fit_and_replaces_no_other_file(experiment, tmp_path):
    calibrate(experiment(), tmp_path / "c.toml")
    with pytest.raises(InputError, match="256 grey levels, but this one has 2"):
        load_experiment(experiment(scan={"calibration": "c.toml"}, modulator={"bits": 1}))
    with pytest.raises(InputError, match="not a calibration file"):
        calibrate(experiment(), tmp_path / "experiment.toml")
    with pytest.raises(InputError, match="Upgrade huffghost"):
        Calibration.from_text("format_version = 2", "c.toml")


def test_a_calibration_of_format_1_opens():
    calibration = Calibration.from_text((DATA / "calibration-1.toml").read_text(), "old")
    assert calibration.light == pytest.approx((np.arange(8) / 7) ** 2)
    assert (calibration.dark, calibration.lag, calibration.fly_lag) == ((0.25,), 1, 1)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=3), st.text(st.characters(max_codepoint=0x2000)))
def test_a_calibration_survives_its_file(dark, words):
    one = Calibration(format_version=1, measured=words, levels=2, exposure=0.1, dark=tuple(dark))
    assert Calibration.from_text(one.to_text(), "c.toml") == one


@pytest.mark.parametrize(
    "changes",
    [
        {"reference": {"driver": "sim"}},
        {"reference": {"driver": "serial", "port": "absent"}},
        {"scan": {"reference_every": 20}},
    ],
)
def test_a_reference_divides_out_the_source(experiment, photograph, tmp_path, changes):
    image = photograph[::4, ::4]
    stored = run_experiment(
        experiment(image, bench={"drift": 0.3}, **changes), tmp_path / "s.h5", emulate=True
    )
    assert error(stored, image) < 1e-9
    assert error(stored, image, raw=True) > 0.02


def test_dark_exposures_are_subtracted(experiment, photograph, tmp_path):
    file = experiment(scan={"mask": None, "patterns": "raster", "dark_every": 50}, bench={"dark": 2.0})
    stored = run_experiment(file, tmp_path / "s.h5")
    assert error(stored, photograph) < 1e-9 < 0.02 < error(stored, photograph, raw=True)


def test_a_flat_field_divides_out_the_beam(cli, experiment, photograph, tmp_path):
    beam = np.outer(np.hanning(26)[1:-1], np.linspace(0, 1, 20))
    run_experiment(experiment(beam), tmp_path / "flat.h5")
    run_experiment(experiment(beam * photograph / 255), tmp_path / "s.h5")
    result = cli(
        "reconstruct", tmp_path / "s.h5", "--flat", tmp_path / "flat.h5", "--out", tmp_path / "i.npy"
    )
    assert "no light in 24 cells" in result.err
    assert np.load(tmp_path / "i.npy")[:, 1:] == pytest.approx(photograph[:, 1:] / 255, abs=1e-8)


@pytest.mark.parametrize(
    "shutter", [SHUTTER, SHUTTER | {"reply": "ok"}, PV, PV | {"open": "Open", "close": "Shut"}]
)
def test_a_shutter_is_open_only_during_the_scan(experiment, photograph, shutter):
    if "pv" in shutter:
        pytest.importorskip("caproto")
    file = experiment(photograph[:2, :2], shutter=shutter)
    with assemble(load_experiment(file), emulate=True) as rig:
        rig.open()
        seen = []
        execute(rig, rig.plan(), [lambda name, _: seen.append((name, rig.bench.shutter_open))])
    assert seen == [("start", False), ("descriptor", False), ("event", True), ("stop", False)]


def test_a_shutter_hides_a_moving_plate_and_gives_it_dark_exposures(experiment, photograph, tmp_path):
    example = tomllib.loads((ROOT / "examples/grbl.toml").read_text(encoding="utf-8"))
    tables = {
        "scan": {"mask": "fibonacci:3", "dark_every": 9},
        "modulator": example["modulator"],
        "bench": {"dark": 0.5},
    }
    with pytest.raises(InputError, match=r"need a \[shutter\]"):
        run_experiment(experiment(photograph[:3, :4], **tables), tmp_path / "s.h5", dry_run=True)
    file = experiment(photograph[:3, :4], shutter=SHUTTER, **tables)
    with assemble(load_experiment(file), emulate=True) as rig:
        rig.open()
        on_arrival = []
        rig.modulator.on_show.append(lambda _: on_arrival.append(rig.bench.shutter_open))
        execute(rig, rig.plan(), [ScanWriter(tmp_path / "s.h5")])
    stored = open_scan(tmp_path / "s.h5")
    assert on_arrival == [False] * len(stored.scan)
    assert stored.attachment("monitors/bucket").ravel().tolist() == [0.5] * 5
    assert error(stored, photograph[:3, :4]) < 1e-6
