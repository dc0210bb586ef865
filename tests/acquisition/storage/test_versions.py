"""Half-measured files of each format version. Those of version 1 were written by release 58d022d."""

import shutil

import event_model
import h5py
import numpy as np
import pytest

from huffghost.acquisition import open_scan, replay, resume

from support.breaking import broken
from support.paths import DATA

OBJECT = np.arange(20).reshape(4, 5) / 20
# The corners of a 3 by 3 tile on a 4 by 5 field, with shape (rows, cols, 1, 2).
CORNERS = np.moveaxis(np.mgrid[-2:4, -2:5], 0, -1)[:, :, np.newaxis]


@pytest.mark.parametrize(("name", "version"), [("sim-1", 1), ("stage-1", 1), ("stage-2", 2)])
def test_a_half_measured_file_opens_resumes_and_replays(tmp_path, name, version):
    path = shutil.copy(DATA / f"{name}.h5", tmp_path)
    before = open_scan(path)
    kept = before.by_exposure()[:50]
    assert (before.format_version, before.missing()) == (version, [[50, 84]])

    after = resume(path)
    assert after.complete and after.format_version == version
    assert np.array_equal(after.by_exposure()[:50], kept)
    # The tiles that the version 2 file stores pass twice the light of their design.
    assert after.image == pytest.approx(OBJECT / version, abs=1e-6)
    for kind, document in after.documents():
        event_model.schema_validators[event_model.DocumentNames(kind)].validate(document)

    replay(path, out=tmp_path / "again.h5")
    for each in (path, tmp_path / "again.h5"):
        with h5py.File(each) as file:
            assert np.array_equal(file["entry/data/bucket"], after.readings[...])
            assert ("entry/data/position" in file) == ("entry/plate/tiles" in file) == (version == 2)
            if version == 2:
                assert np.abs(file["entry/data/position"][0] - CORNERS).max() < 1e-9


@pytest.mark.parametrize("stage", [False, True])
def test_a_half_measured_golay_scan_resumes(experiment, tmp_path, stage):
    modulator = {"driver": "sim"}
    if stage:
        tiles = [[-40, -10], [-30, -10], [-20, -10], [-10, -10]]
        modulator = {"driver": "grbl", "port": "COM3", "pitch": 0.5, "tiles": tiles}
    file = experiment(OBJECT[:2, :3], scan={"mask": "golay:2", "mode": "step"}, modulator=modulator)
    assert not broken(file, tmp_path / "s.h5", emulate=True).complete
    stored = resume(tmp_path / "s.h5")
    assert stored.readings.shape == (1, 3, 4, 4, 1)
    assert stored.image == pytest.approx(OBJECT[:2, :3], abs=1e-9)
    if stage:
        assert np.abs(stored.positions[0] - CORNERS[1:4, 1:5]).max() < 1e-9
