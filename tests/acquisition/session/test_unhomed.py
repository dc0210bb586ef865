"""Resuming on a stage that is not homed."""

import numpy as np
import pytest

from huffghost.acquisition import open_scan, resume
from huffghost.masks import InputError

from support.breaking import at_event, broken, fail

OBJECT = np.arange(6).reshape(2, 3) / 6
STAGE = {"driver": "grbl", "port": "COM3", "pitch": 0.5, "tiles": [[5, 5], [15, 5]]}
SCAN = {"mask": "fibonacci:3"}


def test_each_resume_must_be_told_where_the_stage_stands(cli, experiment, tmp_path):
    file = experiment(OBJECT, scan=SCAN, modulator=STAGE | {"home": False, "stands_at": [1, 2]})
    path = tmp_path / "s.h5"
    broken(file, path, emulate=True)
    with pytest.raises(InputError, match="home = false.*--stage-at 5.0 5.0"):
        resume(path, experiment=file)
    with pytest.raises(RuntimeError, match="the plot broke"):
        resume(path, stage_at=(7.5, -3), callbacks=[at_event(9, fail)])
    with pytest.raises(InputError, match="--stage-at"):
        resume(path)
    assert len(open_scan(path).runs) == 2
    assert cli("resume", path, "--stage-at", -2.5, 5).code == 0
    assert open_scan(path).image == pytest.approx(OBJECT, abs=1e-9)


def test_a_homed_stage_takes_no_position(experiment, tmp_path):
    broken(experiment(OBJECT, scan=SCAN, modulator=STAGE), tmp_path / "s.h5", emulate=True)
    with pytest.raises(InputError, match="only for a stage with home = false"):
        resume(tmp_path / "s.h5", stage_at=(5, 5))
