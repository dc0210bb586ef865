from pathlib import Path

import h5py
import numpy as np
import pytest

from huffghost.acquisition.experiments.experiment import parse_experiment
from huffghost.masks import InputError

SCAN = '[scan]\nfield = [4, 5]\nmask = "fibonacci:7"\n'
SIM = '[modulator]\ndriver = "sim"\n[detector]\ndriver = "sim"\n'


def refusal(text):
    with pytest.raises(InputError) as caught:
        parse_experiment(text, "e.toml", Path())
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "home"),
    [
        (SCAN + SIM + "[bench]\ncalibration = 'c.toml'", "[scan]"),
        (SCAN + SIM + "Exposure = 0.1", "[scan]"),
        (SCAN + "bits = 1\n" + SIM, "[modulator]"),
        (SCAN + "read_noise = 0.1\n" + SIM, "[bench]"),
        (SCAN + "port = 'COM3'\n[detector]\ndriver = 'serial'", "[detector]"),
        (SCAN + "bits = 1", "[modulator]"),
        ("[scan]\nmask = 'fibonacci:7'\n[bench]\nfield = [4, 5]", "[scan]"),
    ],
)
def test_a_key_under_the_wrong_table_is_sent_to_its_own(text, home):
    message = refusal(text)
    assert f"belongs under {home}" in message
    assert "Did you mean" not in message


def test_a_misspelt_key_still_gets_the_nearest():
    assert "Did you mean 'exposure'" in refusal(SCAN + "exposur = 1")


@pytest.mark.parametrize(
    "line",
    [
        r'calibration = "runs\test.toml"',
        r'calibration = "runs\new"',
        r'calibration = "runs\cal.toml"',
        r'measured = "runs\tiles.mat,variable=light"',
        '[bench]\nobject = "C:\\beads\\frame.png"',
        '[modulator]\ndriver = "alp4"\nlibrary = "C:\\bin\\board.dll"',
    ],
)
def test_a_backslash_in_double_quotes_is_named(line):
    message = refusal(SCAN + line)
    assert "backslash" in message
    assert "'single quotes'" in message
    assert line.splitlines()[-1] in message


def test_control_characters_that_are_meant_are_kept():
    text = SCAN + '[detector]\ndriver = "serial"\nport = "COM3"\nquery = "READ?\\r"'
    assert parse_experiment(text, "e.toml", Path()).instruments["detector"].settings.query == "READ?\r"


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("exposure = 4ms", "exposure = 0.004"),
        ('exposure = "4 ms"', "exposure = 0.004"),
        ("exposure = 250 µs  # short", "exposure = 0.00025"),
        ("exposure = 1.5 seconds", "exposure = 1.5"),
        ("[modulator]\ndriver = 'sim'\nsettle = '2 min'", "settle = 120"),
    ],
)
def test_a_time_with_a_unit_is_given_in_seconds(line, remedy):
    message = refusal(SCAN + line)
    assert "in seconds" in message
    assert message.endswith(remedy)


def test_another_unit_is_not_taken_for_a_time():
    message = refusal(SCAN + "cell_size = 5um")
    assert "without its unit" in message
    assert "seconds" not in message


@pytest.mark.parametrize(("name", "values"), [("scan.h5", 1), ("large.nxs", 2**19)])
def test_a_scan_file_given_as_an_experiment_points_to_its_commands(cli, tmp_path, name, values):
    with h5py.File(tmp_path / name, "w") as file:
        file["entry/data/bucket"] = np.zeros(values)
    result = cli("run", tmp_path / name, "--out", tmp_path / "new.h5")
    assert result.code == 2
    assert "resume" in result.err
    assert "reconstruct" in result.err
