"""`huffghost init` and the generated reference."""

import itertools
import re
import tomllib

import numpy as np
import pytest
from pydantic import Field

from huffghost.acquisition import estimate, init_experiment, load_experiment, run_experiment
from huffghost.acquisition.experiments.experiment import TABLES
from huffghost.acquisition.experiments.schema import keys
from huffghost.acquisition.reference import reference_page
from huffghost.acquisition.session.engine import execute
from huffghost.acquisition.session.rig import assemble
from huffghost.devices import Bucket, BucketSettings
from huffghost.devices.core.registry import DRIVERS, driver

from support.paths import ROOT

PAGE = ROOT / "docs" / "experiment-file.md"
MODULATORS, BUCKETS = list(DRIVERS["modulator"]), list(DRIVERS["bucket"])

# `init` asks a modulator whether it can fly, has one bit or is a plate, and a detector whether it can fly.
# So each driver meets one partner for each answer, and the cases grow with the drivers, not their square.
PAIRS = sorted(
    {
        *itertools.product(MODULATORS, ["sim", "serial"]),
        *itertools.product(["sim", "dlpc900", "grbl"], BUCKETS),
        # These share one emulated network.
        ("epics", "epics"),
    }
)


class Thermopile(Bucket):
    class Settings(BucketSettings):
        address: int = Field(gt=0, le=30)
        """Its place on the bus."""


def needs(*names):
    if "epics" in names:
        pytest.importorskip("caproto")


@pytest.mark.parametrize("rehearsal", ["dry_run", "emulate"])
@pytest.mark.parametrize(("modulator", "detector"), PAIRS)
def test_every_driver_accepts_its_scan_with_each_kind_of_partner(modulator, detector, rehearsal, tmp_path):
    if rehearsal == "emulate":
        needs(modulator, detector)
    path = init_experiment(tmp_path / "new.toml", modulator=modulator, detector=detector)
    with assemble(load_experiment(path), **{rehearsal: True}) as rig:
        assert type(rig.modulator.settings) is driver("modulator", modulator).Settings
        assert type(rig.bucket.settings) is driver("bucket", detector).Settings


@pytest.mark.parametrize(
    ("modulator", "detector", "pixels", "exposure"),
    [
        ("dlpc900", "stream", (1080, 1920), 0.002),
        ("dlpc900", "nidaq", (1080, 1920), 1 / 50),
        ("alp4", "sim", (768, 1024), 0.002),
        ("display", "stream", (1080, 1920), 6 / 60),
        ("slmsuite", "sim", (1024, 1272), 6 / 60),
    ],
)
def test_the_cell_and_the_exposure_suit_the_modulator(modulator, detector, pixels, exposure, tmp_path):
    path = init_experiment(tmp_path / "new.toml", modulator=modulator, detector=detector)
    written = tomllib.loads(path.read_text("utf-8"))
    covered = written["modulator"]["cell"] * np.divide(written["scan"]["field"], pixels)
    assert 0.25 < covered.max() <= 0.5
    assert written["scan"]["exposure"] == pytest.approx(exposure)


@pytest.mark.parametrize(("modulator", "detector"), list(zip(itertools.cycle(MODULATORS), BUCKETS)))
def test_a_new_file_passes_estimate_and_takes_readings(modulator, detector, tmp_path):
    needs(modulator, detector)
    path = init_experiment(tmp_path / "new.toml", modulator=modulator, detector=detector)
    predicted = estimate(path)
    assert predicted["rms_error"] < 1e-6 and predicted["duration"] < 30 * 60
    documents = []
    with assemble(load_experiment(path), emulate=True) as rig:
        rig.open()
        execute(rig, rig.plan([[600, 602]]), [lambda *pair: documents.append(pair)])
    first, second = np.ravel([event["data"]["bucket"] for name, event in documents if name == "event"])[:2]
    assert 0 < first < np.inf and 0 < second < np.inf and first != second


def test_a_new_file_gives_the_object(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = "--modulator ALP4 --detector stream --reference stream --shutter serial"
    assert cli("init", *options.split()).code == 0
    experiment = load_experiment("experiment.toml")
    assert experiment.tables["detector"]["port"] != experiment.tables["reference"]["port"]
    assert experiment.scan.encoding.exposures == 2, "a DMD's mask needs only one bit plane for each sign"
    image = run_experiment(experiment, "scan.h5", emulate=True).image
    assert np.corrcoef(image.ravel(), experiment.object().ravel())[0, 1] > 0.98


@pytest.mark.parametrize(
    ("modulator", "detector", "shutter"),
    list(zip(itertools.cycle(MODULATORS), BUCKETS, itertools.cycle(DRIVERS["shutter"]))),
)
def test_the_commented_values_are_the_defaults(modulator, detector, shutter, tmp_path):
    path = init_experiment(tmp_path / "new.toml", modulator=modulator, detector=detector, shutter=shutter)
    before = load_experiment(path)
    path.write_text(re.sub(r"^# (\w+ = \S+.*)$", r"\1", path.read_text("utf-8"), flags=re.M), "utf-8")
    after = load_experiment(path)
    assert "lag" in after.tables["detector"] and "lag" not in before.tables["detector"]
    assert dict(after.bench) == dict(before.bench) and dict(after.keys) == dict(before.keys)
    for table, chosen in before.instruments.items():
        assert dict(after.instruments[table].settings) == dict(chosen.settings)


@pytest.mark.parametrize(
    ("name", "detector", "message"),
    [
        ("mine.toml", "sim", "never overwritten"),
        ("absent/new.toml", "sim", "does not exist"),
        ("new.toml", "nidac", "--detector: unknown driver 'nidac'. Did you mean 'nidaq'?"),
    ],
)
def test_a_refusal_changes_nothing(name, detector, message, cli, tmp_path):
    (tmp_path / "mine.toml").write_text("mine")
    result = cli("init", tmp_path / name, "--modulator", "sim", "--detector", detector)
    assert result.code == 2 and message in result.err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"mine.toml": "mine"}


def test_a_required_key_with_no_example_is_left_to_fill_in(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(DRIVERS["bucket"], "thermopile", f"{__name__}:Thermopile")
    result = cli("init", tmp_path / "new.toml", "--modulator", "sim", "--detector", "thermopile")
    text = (tmp_path / "new.toml").read_text()
    assert result.code == 0 and "needs a value for address" in result.err
    assert "# Its place on the bus. (whole number > 0 and <= 30)\n# address =" in text
    assert tomllib.loads(text)["detector"] == {"driver": "thermopile"}


def test_the_reference_is_current():
    remedy = "in docs/, run: python -m huffghost.acquisition.reference > experiment-file.md"
    assert PAGE.read_text("utf-8") == reference_page(), remedy


def test_the_reference_explains_every_table_and_key():
    page = reference_page()
    assert all(re.search(rf"^## .*`\[{table}\]`", page, re.M) for table in TABLES)
    for kind, names in DRIVERS.items():
        for settings in (driver(kind, name).Settings for name in names):
            assert all(f"| `{key}` |" in page for key in settings.model_fields)
            assert all(key.meaning for key in keys(settings))


def test_init_writes_ports_that_windows_has(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("huffghost.devices.core.ports.on_windows", lambda: True)
    drivers = ("--modulator", "grbl", "--detector", "serial", "--reference", "sr830", "--shutter", "serial")
    assert cli("init", tmp_path / "e.toml", *drivers).code == 0
    lines = (tmp_path / "e.toml").read_text("utf-8").splitlines()
    ports = {line for line in lines if line.startswith("port = ")}
    assert len(ports) == 4 and all('"COM' in port for port in ports)
