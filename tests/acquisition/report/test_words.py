"""Units in what the commands print, and the names of rigs."""

import io
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.acquisition import describe_scan, run_experiment
from huffghost.acquisition.cli.terminal import say
from huffghost.acquisition.report.words import quantity
from huffghost.acquisition.session import rig

PREFIXES = {"": 1, "m": 1e-3, "µ": 1e-6, "n": 1e-9}
METER = {"driver": "keithley6485", "port": "COM3"}


@given(st.floats(1e-9, 119))
def test_a_time_reads_back_as_its_value(seconds):
    number, prefix = re.fullmatch(r"(\S+) (.?)s", quantity(seconds, "s")).groups()
    assert float(number) * PREFIXES[prefix] == pytest.approx(seconds, rel=1e-3)
    assert 1 <= float(number) <= 1000


def test_a_console_with_no_mu_still_gets_the_unit(monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    say(quantity(5e-5, "s"))
    assert console.buffer.getvalue().strip() == b"50 us"


def test_people_get_units_and_programs_get_numbers(cli, experiment, photograph, tmp_path):
    file = experiment(photograph[:4, :5], detector=METER, scan={"exposure": 0.02, "cell_size": 2.5e-5})
    scan = tmp_path / "s.h5"
    assert "Rig: dry run." in cli("run", file, "--out", scan, "--dry-run").out
    expected = {
        ("info", scan): ["exposure +20 ms", "cell size +25 µm", "field +4 x 5 cells", r"duration [\d.]+ s,"],
        ("estimate", file): [r"duration +[\d.]+ s", r"file size +[\d.]+ [kM]B", "object's units"],
        ("check", file, "--dry-run"): [r"bright +\S+ A", r"noise +\S+ A", "rig +dry run"],
        ("show", file, "--dry-run", "--count", 1): [r"\d A "],
        ("calibrate", file, "--dry-run", "--out", tmp_path / "c.toml"): [r"dark +\S+ A", "lag +0 readings"],
    }
    for command, patterns in expected.items():
        text = cli(*command).out
        assert all(re.search(pattern, text) for pattern in patterns), text
    facts = json.loads(cli("info", scan, "--json").out)
    assert (facts["exposure"], facts["cell_size"], facts["unit"]) == (0.02, 2.5e-5, "A")


@pytest.mark.parametrize(
    ("detector", "flags", "name"),
    [
        ({}, {}, "simulated"),
        (METER, {"emulate": True}, "emulated"),
        (METER, {"dry_run": True}, "dry run"),
        (METER, {}, "mixed"),
    ],
)
def test_a_rig_is_named_for_what_ran(
    detector, flags, name, cli, experiment, photograph, tmp_path, monkeypatch
):
    if name == "mixed":
        # The meter's emulator stands in for the real one, unknown to the rest of the rig.
        build = rig._device
        monkeypatch.setattr(
            rig, "_device", lambda *given: build(*given[:4], given[4].replace("real", "emulated"), given[5])
        )
    file = experiment(photograph[:1, :2], detector=detector, scan={"mask": "fibonacci:3", "exposure": 0.005})
    path = run_experiment(file, tmp_path / "s.h5", **flags).path
    facts = describe_scan(path)
    assert (facts["rig"], facts["simulated"]) == (name, name != "mixed")
    if name == "mixed":
        assert re.search(r"rig +mixed \(modulator simulated, detector real\)", cli("info", path).out)
