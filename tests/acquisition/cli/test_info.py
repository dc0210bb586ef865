"""`huffghost info` on several files."""

import json
import shutil

import h5py
import pytest

from huffghost.acquisition import describe_scan

from support.paths import ROOT

DATA = ROOT / "tests" / "data"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "day [1]"
    folder.mkdir()
    for name in ("scan10.h5", "scan2.h5", "样品.h5"):
        shutil.copy(DATA / "sim-1.h5", folder / name)
    monkeypatch.chdir(folder)
    return folder


def test_a_wildcard_makes_a_table_in_counting_order(cli, folder):
    result = cli("info", "*.h5")
    heading, *rows = result.out.split("\n\n")[0].splitlines()
    assert result.code == 0
    assert [row.split()[0] for row in rows] == ["scan2.h5", "scan10.h5", "样品.h5"]
    # Each Chinese character takes two columns.
    assert [row.index("simulated") for row in rows] == [heading.index("rig") - wide for wide in (0, 0, 2)]
    for warning in describe_scan("scan2.h5")["warnings"]:
        assert f"scan10.h5: {warning}" in result.out


def test_json_is_one_object_and_one_file_keeps_its_keys(cli, folder):
    alone = json.loads(cli("info", folder / "scan2.h5", "--json").out)
    assert alone == json.loads(cli("info", folder / "scan?.h5", "--json").out)
    assert {"exposures", "measured", "complete", "warnings", "simulated"} <= alone.keys()
    assert json.loads(cli("info", folder / "scan*.h5", "--json").out)["scans"][0] == alone


def test_unreadable_files_hide_no_others(cli, folder):
    (folder / "notes.h5").write_text("no scan")
    with h5py.File("scan10.h5", "r+") as file:
        del file["entry/data/status"]
    arguments = ("info", "notes.h5", "scan10.h5", "absent*.h5", "scan2.h5")
    result = cli(*arguments)
    assert result.code == 2 and result.out.count("unreadable") == result.err.count("error:") == 3
    assert "simulated" in result.out
    scans = json.loads(cli(*arguments, "--json").out)["scans"]
    assert ["error" in each for each in scans] == [True, True, True, False]
