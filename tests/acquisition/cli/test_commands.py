import json
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from huffghost.acquisition import open_scan, replay, run_experiment
from huffghost.acquisition.recording import replay as replaying

from support.paths import ROOT

H7 = np.outer(*[[1, 2, 2, 0, -2, 2, -1]] * 2)


def direct_sums(image, pattern, edges):
    rows, cols = image.shape
    if edges == "wrap":
        padded, shape = np.tile(image, (2, 2)), (rows, cols)
    else:
        padded, shape = np.pad(image, 6), (rows + 6, cols + 6)
    return np.array([(padded[i : i + 7, j : j + 7] * pattern).sum() for i, j in np.ndindex(shape)]).reshape(
        shape
    )


@pytest.mark.parametrize("edges", ["full", "wrap"])
@pytest.mark.parametrize("mode", ["step", "fly"])
def test_a_photograph_comes_back(cli, experiment, photograph, tmp_path, mode, edges):
    image = photograph[::3, ::3] if mode == "step" else photograph
    file = experiment(image, scan={"mode": mode, "edges": edges})
    assert cli("run", file, "--out", tmp_path / "s.h5").code == 0
    assert cli("reconstruct", tmp_path / "s.h5", "--out", tmp_path / "i.npy").code == 0
    assert np.abs(np.load(tmp_path / "i.npy") - image / 255).max() < 1e-6
    with h5py.File(tmp_path / "s.h5") as file:
        assert file.attrs["format_version"] == 2
        assert np.array_equal(file["entry/mask/array"], H7)
        assert np.all(file["entry/data/status"][...] == 1)
        for slot, pattern in enumerate([4 + H7, 4 - H7]):
            # Nine values, 31 grey levels apart.
            sums = direct_sums(image / 255, pattern * 31 / 255, edges)
            assert file["entry/data/bucket"][0, :, :, slot, 0] == pytest.approx(sums, abs=1e-12)


def test_a_photograph_comes_back_through_the_serial_driver(cli, experiment, photograph, tmp_path):
    image = photograph[::4, ::4]
    file = experiment(image, detector={"driver": "serial", "port": str(tmp_path / "absent")})
    assert cli("run", file, "--out", tmp_path / "s.h5", "--emulate").code == 0
    stored = open_scan(tmp_path / "s.h5")
    assert "line meter" in stored.runs[0].start["identities"]["bucket"]
    assert np.abs(stored.image - image / 255).max() < 1e-6
    real = cli("run", file, "--out", tmp_path / "real.h5")
    assert (real.code, "absent" in real.err, (tmp_path / "real.h5").exists()) == (1, True, False)


def test_flips_undo_a_mirror_in_the_optics(experiment, photograph, tmp_path):
    mirrored = run_experiment(experiment(bench={"flip_x": True}), tmp_path / "a.h5")
    assert mirrored.image == pytest.approx(photograph[:, ::-1] / 255, abs=1e-9)
    undone = run_experiment(experiment(bench={"flip_x": True}, modulator={"flip_x": True}), tmp_path / "b.h5")
    assert undone.image == pytest.approx(photograph / 255, abs=1e-9)


@pytest.mark.parametrize("mode", ["step", "fly"])
def test_a_replay_is_the_same_bit_for_bit(cli, experiment, photograph, tmp_path, mode):
    file = experiment(photograph[:4, :5], scan={"mode": mode}, bench={"read_noise": 0.1, "saturation": 1.2})
    old = run_experiment(file, tmp_path / "old.h5")
    assert cli("replay", old.path, "--out", tmp_path / "new.h5").code == 0
    new = open_scan(tmp_path / "new.h5")
    assert set(np.unique(old.status)) == {1, 2}
    assert new.readings[...].tobytes() == old.readings[...].tobytes()
    assert np.array_equal(new.status, old.status)
    assert new.image.tobytes() == old.image.tobytes()


def test_a_replay_keeps_a_multiple_of_the_recorded_pace(experiment, tmp_path, monkeypatch):
    stored = run_experiment(experiment(np.ones((2, 2)), scan={"exposure": 0.5}), tmp_path / "s.h5")
    waited = []
    monkeypatch.setattr(
        replaying, "time", type("Time", (), {"sleep": waited.append, "monotonic": lambda: sum(waited)})
    )
    replay(stored.path, speed=4)
    assert sum(waited) == pytest.approx(len(stored.scan) * 0.5 / 4, rel=0.01)


def test_image_formats_and_info(cli, experiment, photograph, tmp_path):
    path = run_experiment(experiment(), tmp_path / "s.h5").path
    before = path.read_bytes()
    assert [
        cli("reconstruct", path, "--out", tmp_path / name).code for name in ("i.TIF", "i.png", "i.gif")
    ] == [0, 0, 2]
    assert tifffile.imread(tmp_path / "i.TIF").dtype == np.float32
    assert tifffile.imread(tmp_path / "i.TIF") == pytest.approx(photograph / 255, abs=1e-6)
    with Image.open(tmp_path / "i.png") as png:
        assert np.corrcoef(np.ravel(png), photograph.ravel())[0, 1] > 0.9999
    facts = json.loads(cli("info", path, "--json").out)
    assert [facts[key] for key in ("exposures", "measured", "complete", "warnings")] == [1560, 1560, True, []]
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scan": {"exposer": 1}}, "Did you mean 'exposure'"),
        ({"scan": {"edges": "warp"}}, "Did you mean 'wrap'"),
        ({"detector": {"driver": "serail"}}, "Did you mean 'serial'"),
        ({"scan": {"mask": "fibonacci:12"}}, "Use 11 or 15"),
        ({"bench": {"object": "gone.png"}}, "gone.png does not exist"),
        ({"scan": {"exposure": -1}}, "exposure must be above 0"),
        ({"scan": {"field": [100000, 5]}}, "limit of 4,096"),
        ({"scan": {"mask": "fibonacci:15"}}, "needs 513 grey levels, but the modulator has 256"),
        ({"modulator": {"cell": 8, "resolution": [100, 100]}}, "Use cell = 4"),
        ({"scan": {"mode": "fly"}, "detector": {"driver": "serial", "port": "x"}}, 'mode = "step"'),
    ],
)
def test_bad_input_exits_2_and_leaves_no_file(cli, experiment, tmp_path, changes, message):
    result = cli("run", experiment(**changes), "--out", tmp_path / "s.h5", "--dry-run")
    assert (result.code, result.out) == (2, "")
    assert message in result.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["experiment.toml", "object.npy"]


def test_an_existing_file_is_kept(cli, experiment, tmp_path):
    (tmp_path / "s.h5").write_text("precious")
    assert cli("run", experiment(), "--out", tmp_path / "s.h5").code == 2
    assert (tmp_path / "s.h5").read_text() == "precious"


def test_the_demo_numbers_its_folders_and_takes_a_photograph(cli, tmp_path, monkeypatch, photograph):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photograph).resize((100, 200)).convert("RGBA").save("me.png")
    assert cli("demo").code == 0
    assert "resized from 200x100 to the field's 128x64" in cli("demo", "--object", "me.png").err
    for folder in ("huffghost-demo-1", "huffghost-demo-2"):
        assert np.std(open_scan(f"{folder}/scan.h5").image - np.load(f"{folder}/object.npy")) < 0.01
        with Image.open(f"{folder}/demo.png") as figure:
            assert figure.width > 1000
    assert cli("demo", "--out", "huffghost-demo-1").code == 2


def test_reading_a_scan_or_measuring_a_mask_loads_no_instrument_code(experiment, tmp_path):
    run_experiment(experiment(), tmp_path / "s.h5")
    script = """
import contextlib, sys
from huffghost.acquisition.cli import main
for command in ("info s.h5", "reconstruct s.h5 --out i.npy", "mask quasi:4"):
    try:
        main(command.split())
    except SystemExit as end:
        assert end.code == 0
sys.exit(" ".join({"bluesky", "ophyd", "serial", "huffghost.devices"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert "noise gain" in result.stdout


def test_the_version_is_that_of_the_project(cli):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    result = cli("--version")
    assert (result.code, result.out) == (0, f"huffghost {version}\n")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "huffghost.acquisition.cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "typer" in loaded and "Start with: huffghost demo" in " ".join(result.stdout.split())
    assert not loaded & {"numpy", "pydantic", "h5py", "bluesky"}
