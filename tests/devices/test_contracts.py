"""What every modulator and every bucket must do.

Each driver runs on its emulator with its example file. With `--hardware EXP.toml`, the same tests run on the
real instruments of that file, with an object in the beam.
"""

import re
import shutil
import tomllib
from contextlib import contextmanager

import event_model
import numpy as np
import pytest

from huffghost.acquisition import ScanWriter, load_experiment, open_scan, run_experiment
from huffghost.acquisition.session.engine import execute
from huffghost.acquisition.session.rig import assemble
from huffghost.acquisition.setup.probe import Probe
from huffghost.devices.core.registry import DRIVERS
from huffghost.masks import Block, InputError, InstrumentError
from huffghost.plans import fly_scan, step_scan

from support.paths import ROOT

EXAMPLES = ROOT / "examples"
KINDS = {"modulator": "modulator", "detector": "bucket"}
SMALL_FIELD = {"field": "[3, 4]"}
SMALL_MASK = {"mask": '"fibonacci:3"'}
SHORTENED = {
    **dict.fromkeys(["display", "slmsuite", "dlpc900", "alp4"], SMALL_FIELD),
    **dict.fromkeys(["serial", "visa", "camera", "grbl"], SMALL_FIELD | SMALL_MASK),
    "epics": {"field": "[2, 3]"},
    "seabreeze": SMALL_MASK,
}
"""Keys of the examples whose whole scan is slow. A modulator with pixels keeps its mask's grey levels."""


def pytest_generate_tests(metafunc):
    for table, kind in KINDS.items():
        if f"{kind}_driver" in metafunc.fixturenames:
            names = ["hardware"] if metafunc.config.getoption("hardware") else DRIVERS[kind]
            metafunc.parametrize(f"{kind}_driver", [(table, name) for name in names], ids=list(names))


@pytest.fixture
def connect(request, experiment):
    @contextmanager
    def probe(driver, **bench):
        table, name = driver
        if name == "epics":
            pytest.importorskip("caproto")
        if name == "hardware":
            if bench:
                pytest.skip("needs the simulated bench")
            file = request.config.getoption("hardware")
        else:
            example = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
            shape = example["scan"]["field"]
            # A DAQ card lists its channels by name, and its example has just one.
            if table == "detector" and isinstance(example[table].get("channels"), int):
                shape = [*shape, example[table]["channels"]]
            image = np.random.default_rng(0).random(shape)
            tables = {
                "scan": example["scan"] | {"mode": None},
                table: example[table],
                "shutter": {"driver": "sim"},
            }
            tables.setdefault("modulator", {"settle": example["modulator"].get("settle")})
            file = experiment(image, bench=bench, **tables)
        with assemble(load_experiment(file), emulate=name != "hardware") as rig:
            rig.open()
            yield Probe(rig)

    return probe


def light(probe):
    return float(probe.rig.bucket.measure(probe.scan.exposure).sum())


def brightest(probe):
    """The indices of the exposures at the brightest position."""
    scan = probe.scan
    by_position = scan.schedule.signal_index(0).reshape(-1, scan.shape[-1])
    return by_position[scan.basis.brightest]


def stretch(probe, plan, path):
    """Take some exposures from the middle of the scan. Returns their indices and readings."""
    rig = probe.rig
    middle = int(brightest(probe)[0])
    index = np.arange(middle, middle + 6)

    def validate(name, document):
        event_model.schema_validators[event_model.DocumentNames[name]].validate(document)

    taken = plan(probe.scan, rig.modulator, rig.bucket, ranges=[[index[0], index[-1] + 1]])
    execute(rig, taken, [ScanWriter(path, image=False), validate])
    stored = open_scan(path)
    assert np.flatnonzero(stored.done()).tolist() == index.tolist()
    recorded = stored.runs[0].descriptor["configuration"]
    assert all(len(recorded[d.name]["data"]) == len(dict(d.settings)) for d in (rig.modulator, rig.bucket))
    return index, stored.by_exposure()[index].sum(axis=1)


def assert_scans_agree(probe, tmp_path):
    index, stepped = stretch(probe, step_scan, tmp_path / "step.h5")
    assert np.isfinite(stepped).all()
    if probe.rig.bench:
        image = np.atleast_3d(probe.rig.bench.image).sum(axis=2)
        sums = (probe.scan.patterns(index).frames() * image).sum(axis=(1, 2))
        assert stepped / stepped.max() == pytest.approx(sums / sums.max(), abs=0.02)
    if probe.rig.fly:
        assert stretch(probe, fly_scan, tmp_path / "fly.h5")[1] == pytest.approx(
            stepped, abs=0.05 * stepped.max()
        )
    elif probe.plate:
        # A sweep blurs its readings, so its light is checked with the stage's own tests.
        assert np.isfinite(stretch(probe, fly_scan, tmp_path / "fly.h5")[1]).all()
    else:
        with pytest.raises(InputError, match='mode = "step"'):
            stretch(probe, fly_scan, tmp_path / "fly.h5")


def assert_unplugging_is_named(probe, device, action):
    if not hasattr(device.backend, "unplug"):
        return
    device.backend.unplug()
    with pytest.raises(InstrumentError, match=device.name):
        for _ in range(3):
            action()


def test_a_modulator_shows_the_scan_and_reports_a_pulled_cable(connect, modulator_driver, tmp_path):
    with connect(modulator_driver) as probe:
        modulator = probe.rig.modulator
        assert modulator.identity
        assert_scans_agree(probe, tmp_path)
        blocks = probe.scan.exposures()
        assert_unplugging_is_named(probe, modulator, lambda: modulator.set(next(blocks)).wait())


def test_a_modulator_goes_dark_and_comes_back(connect, modulator_driver):
    with connect(modulator_driver) as probe:
        modulator = probe.rig.modulator
        if not probe.plate:
            if modulator.shutter:
                modulator.shutter.move(True)
            modulator.shutter = None
        middle = brightest(probe)
        for ending in (modulator.pause, modulator.stop, modulator.unstage):
            modulator.set(Block(probe.scan, middle[:1])).wait()
            lit = light(probe)
            ending()
            modulator.wait(0.2)
            assert abs(light(probe)) < 0.5 * abs(lit)


def test_a_bucket_follows_the_light_and_reports_a_pulled_cable(connect, bucket_driver, tmp_path):
    with connect(bucket_driver) as probe:
        bucket = probe.rig.bucket
        assert bucket.identity
        dark, bright = (probe.read(probe.named(name)).sum() for name in ("off", "on"))
        assert abs(dark) < 0.5 * abs(bright)
        assert_scans_agree(probe, tmp_path)
        assert_unplugging_is_named(probe, bucket, lambda: light(probe))


def test_a_bucket_flags_an_overload_and_recovers(connect, bucket_driver):
    with connect(bucket_driver, saturation=1.0) as probe:
        assert np.isinf(probe.read(probe.named("on"))).all()
        assert np.isfinite(probe.read(probe.named("off"), 2)[-1]).all()


@pytest.mark.parametrize("name", sorted({*DRIVERS["modulator"], *DRIVERS["bucket"]}))
def test_each_example_returns_its_object_on_the_emulator(name, tmp_path):
    if name == "epics":
        pytest.importorskip("caproto")
    load_experiment(EXAMPLES / f"{name}.toml")
    file = shutil.copytree(EXAMPLES, tmp_path / "examples") / f"{name}.toml"
    text = file.read_text(encoding="utf-8")
    for key, value in SHORTENED.get(name, {}).items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
    file.write_text(text, encoding="utf-8")
    stored = run_experiment(file, tmp_path / "s.h5", emulate=True)
    assert np.corrcoef(stored.image.ravel(), stored.attachment("bench/object").ravel())[0, 1] > 0.98
