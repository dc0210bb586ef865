"""Scan files that hold the travel of a sweeping stage."""

import h5py
import numpy as np

from huffghost.acquisition import open_scan, run_experiment
from huffghost.acquisition.images import chunks
from huffghost.masks import Scan

from support.fine_plates import FINE, blobs
from support.sweeps import sweep

FIELD = (14, 12)
SCENE = blobs(np.random.default_rng(3), (14 * FINE, 12 * FINE))


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_each_point_of_a_series_has_its_own_travel(experiment, tmp_path, monkeypatch):
    scan = Scan(FIELD, "fibonacci:7")
    points = [sweep(scan, SCENE, phase=0, speed=speed, snake=False) for speed in (0.3, 1.2)]
    readings, positions, travel, _ = (np.concatenate(each) for each in zip(*points, strict=True))
    truth = points[0].truth
    # A reading of the second point was lost.
    readings[1, 0, 0, 0] = positions[1, 0, 0, 0] = travel[1, 0, 0, 0] = np.nan
    series = {"driver": "sim", "positions": [0, 90]}
    path = run_experiment(experiment(truth, series=series), tmp_path / "s.h5").path
    with h5py.File(path, "r+") as file:
        file["entry/data/bucket"][...] = readings
        for name, track in (("position", positions), ("travel", travel)):
            file[f"entry/data/{name}"] = track
            file[f"entry/monitors/{name}"] = np.zeros((2, 0, 2))
    monkeypatch.setattr(chunks, "CHUNK_READINGS", 1)

    stored = open_scan(path)
    result = stored.reconstruct()
    nominal = stored.reconstruct(nominal=True)
    assert result.warning is None
    for image, blurred in zip(result.image, nominal.image, strict=True):
        assert rms(image - truth) < 0.75 * rms(blurred - truth)
    left = []
    for ignore in (False, True):
        operator, signal = stored.linear_problem(point=1, nominal=ignore)
        left.append(rms(operator @ truth.ravel() - signal))
    assert left[0] < left[1] / 2


def test_import_is_told_the_travel_of_a_continuous_scan(cli, experiment, tmp_path):
    made = sweep(Scan(FIELD, "fibonacci:7"), SCENE, phase=0)
    np.save(tmp_path / "r.npy", made.readings[0, ..., 0])
    command = [
        "import",
        tmp_path / "r.npy",
        "--experiment",
        experiment(made.truth),
        "--out",
        tmp_path / "s.h5",
    ]
    for bad in ("nan", 100):
        assert cli(*command, "--travel", bad).code == 2
    assert cli(*command, "--travel", 1).code == 0
    stored = open_scan(tmp_path / "s.h5")
    assert rms(stored.image - made.truth) < rms(stored.reconstruct(nominal=True).image - made.truth) / 2
