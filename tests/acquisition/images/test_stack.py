import logging

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from huffghost.acquisition import describe_scan, estimate, resume, run_experiment
from huffghost.acquisition.images import chunks
from huffghost.acquisition.images import stack as imaging
from huffghost.analysis import back_project
from huffghost.devices.sim.volume import line_integrals

from support.breaking import broken
from support.paths import ROOT

EXAMPLES = ROOT / "examples"
CUBE = np.random.default_rng(0).random((6, 7, 32))
VOLUME = np.random.default_rng(1).random((3, 4, 4)) / 4
TURNS = {"driver": "sim", "positions": [0, 90, 180]}


def shadows(volume):
    """The transmission at 0, 90 and 180 degrees."""
    return np.exp(-np.array([volume.sum(axis=1), volume.sum(axis=2)[:, ::-1], volume.sum(axis=1)[:, ::-1]]))


def series_positions(stored):
    return [
        d["data"]["series"] for name, d in stored.documents() if name == "event" and "series" in d["data"]
    ]


@pytest.mark.parametrize("mode", ["step", "fly"])
def test_a_spectral_cube_comes_back(cli, experiment, tmp_path, mode):
    assert (
        np.abs(run_experiment(experiment(CUBE, scan={"mode": mode}), tmp_path / "s.h5").image - CUBE).max()
        < 1e-6
    )
    assert cli("reconstruct", tmp_path / "s.h5", "--out", tmp_path / "i.tif").code == 0
    assert tifffile.imread(tmp_path / "i.tif") == pytest.approx(np.moveaxis(CUBE, 2, 0), abs=1e-6)
    assert "Use .tif or .npy" in cli("reconstruct", tmp_path / "s.h5", "--out", tmp_path / "i.png").err


@pytest.mark.parametrize(
    "series", [TURNS, TURNS | {"driver": "epics", "motor": "BL1:m3"}], ids=["sim", "epics"]
)
def test_a_rotation_series_resumes_in_the_middle_of_a_point(experiment, tmp_path, series):
    if series["driver"] == "epics":
        pytest.importorskip("caproto")
    np.save(tmp_path / "volume.npy", VOLUME)
    file = experiment(
        np.full((3, 4), 0.5),
        scan={"exposure": 0.004, "repeats": 2},
        series=series,
        bench={"volume": "volume.npy"},
    )
    stored = broken(file, tmp_path / "s.h5", emulate=True)
    (tmp_path / "volume.npy").unlink()
    assert np.isnan(stored.reconstruct().image[1:]).all()
    assert resume(stored.path).image == pytest.approx(0.5 * shadows(VOLUME))
    assert stored.reconstruct(minus_log=True).image[0] == pytest.approx(VOLUME.sum(axis=1) + np.log(2))


def test_a_time_series_waits_for_each_point(experiment, tmp_path):
    file = experiment(CUBE[..., 0], series={"driver": "time", "count": 3, "step": 600})
    stored = run_experiment(file, tmp_path / "s.h5")
    assert series_positions(stored) == pytest.approx([0, 600, 1200], abs=1e-3)
    assert np.diff(stored.times.reshape(3, -1)[:, 0]) == pytest.approx([600, 600], abs=1e-3)
    assert estimate(file)["duration"] == pytest.approx(describe_scan(stored.path)["duration"], rel=1e-4)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"driver": "sim", "count": 3}, "count and step"),
        (TURNS | {"count": 3, "step": 1}, "either positions"),
        ({"driver": "time", "positions": [5, 1]}, "must rise"),
    ],
)
def test_a_bad_series_is_refused(cli, experiment, tmp_path, series, message):
    result = cli("run", experiment(series=series), "--out", tmp_path / "s.h5")
    assert (result.code, message in result.err) == (2, True)


@given(st.floats(-7, 7), st.floats(-4, 4), st.floats(-4, 4))
def test_a_blob_is_seen_where_the_geometry_says(angle, y, x):
    depth, col = np.indices((24, 24)) - 11.5
    blob = np.exp(-((depth - y) ** 2 + (col - x) ** 2) / 4)
    (sums,) = line_integrals(blob[np.newaxis], angle)
    assert sums.sum() == pytest.approx(blob.sum(), rel=0.01)
    assert sums @ col[0] / sums.sum() == pytest.approx(x * np.cos(angle) - y * np.sin(angle), abs=0.02)


@pytest.mark.parametrize(("size", "centre"), [(32, None), (33, None), (32, 17.25)])
def test_back_projection_finds_an_analytic_blob(size, centre):
    pytest.importorskip("skimage")
    angles, middle = np.arange(48) * 3.75, (size - 1) / 2
    seen = 5 * np.cos(np.radians(angles)) + 3 * np.sin(np.radians(angles)) + (centre or middle)
    sums = 0.1 * (16 * np.pi) ** 0.5 * np.exp(-((np.arange(size) - seen[:, np.newaxis]) ** 2) / 16)
    depth, col = np.indices((size, size)) - middle
    blob = 0.1 * np.exp(-((depth + 3) ** 2 + (col - 5) ** 2) / 16)
    assert back_project(np.exp(-sums)[:, np.newaxis], angles, centre)[0] == pytest.approx(blob, abs=0.004)


def test_a_phantom_comes_back_from_48_angles(cli, tmp_path):
    pytest.importorskip("skimage")
    stored = run_experiment(EXAMPLES / "tomography.toml", tmp_path / "s.h5")
    run_experiment(EXAMPLES / "tomography-flat.toml", tmp_path / "flat.h5")
    assert (
        cli(
            "reconstruct",
            stored.path,
            "--flat",
            tmp_path / "flat.h5",
            "--volume",
            "--out",
            tmp_path / "v.tif",
        ).code
        == 0
    )
    volume, truth = tifffile.imread(tmp_path / "v.tif"), stored.attachment("bench/volume")
    assert volume.shape == (32, 32, 32)
    assert np.corrcoef(volume.ravel(), truth.ravel())[0, 1] > 0.95
    assert volume.sum() == pytest.approx(truth.sum(), rel=0.02)


def test_small_chunks_on_disk_give_the_same_stack(experiment, tmp_path, monkeypatch):
    tables = {"series": TURNS, "bench": {"read_noise": 0.01, "dark": 1.0}, "scan": {"dark_every": 50}}
    stored = run_experiment(experiment(CUBE[..., :5], **tables), tmp_path / "s.h5")
    whole = stored.reconstruct(flat=stored.path), stored.reconstruct()
    monkeypatch.setattr(chunks, "CHUNK_READINGS", 2 * stored.scan.schedule.per_frame)
    monkeypatch.setattr(imaging, "IN_MEMORY", 0)
    for one, other in zip(whole, (stored.reconstruct(flat=stored.path), stored.reconstruct()), strict=True):
        assert isinstance(other.image, np.memmap)
        np.testing.assert_allclose([other.image, other.uncertainty], [one.image, one.uncertainty], atol=1e-12)


def test_a_cluster_of_processes_gives_the_same_numbers(cli, experiment, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    file = experiment(CUBE[..., :3], series=TURNS, bench={"read_noise": 0.01, "saturation": 11.0})
    stored = run_experiment(file, tmp_path / "s.h5")
    monkeypatch.setattr(chunks, "CHUNK_READINGS", 2 * stored.scan.schedule.per_frame)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=True, **options) as cluster:
        there = cli(
            "reconstruct",
            stored.path,
            "--out",
            tmp_path / "there.npy",
            "--scheduler",
            cluster.scheduler_address,
        )
        assert cluster.scheduler.n_tasks >= 6
    here = cli("reconstruct", stored.path, "--out", tmp_path / "here.npy")
    assert (there.code, here.code) == (0, 0)
    assert "lack a good reading" in there.err
    np.testing.assert_allclose(np.load(tmp_path / "there.npy"), np.load(tmp_path / "here.npy"), atol=1e-12)
