import numpy as np
import pytest

from huffghost.acquisition import resume, run_experiment

WHOLE = np.random.default_rng(0).random((4 * 7, 4 * 8))
"""A field of 3 by 4 cells and a margin of 2, with 4 pixels to a cell."""


def test_a_file_keeps_its_detail_and_its_margin(experiment, tmp_path):
    np.save(tmp_path / "mask.npy", np.ones((2, 2), int))
    scan = {"field": [3, 4], "mask": "mask.npy", "encoding": "single", "kappa": 0}
    file = experiment(WHOLE, scan=scan, bench={"margin": 2, "tile_offsets": [[0, 0.25]]})
    stored = run_experiment(file, tmp_path / "s.h5")
    cells = WHOLE.reshape(7, 4, 8, 4).mean(axis=(1, 3))
    assert stored.attachment("bench/object") == pytest.approx(cells[2:-2, 2:-2])
    assert stored.by_exposure()[0, 0] == pytest.approx(WHOLE[4:12, 5:13].sum() / 16)


def test_a_flawed_plate_resumes_with_no_other_file(experiment, tmp_path):
    bench = {"margin": 2, "jitter": 0.1, "cell_error": 0.05, "backlash": 0.2, "read_noise": 0.01}
    file = experiment(WHOLE, scan={"field": [3, 4], "mask": "fibonacci:3", "mode": "step"}, bench=bench)
    unbroken = run_experiment(file, tmp_path / "whole.h5")

    def breaks(name, document):
        if name == "event" and document["seq_num"] == 25:
            raise RuntimeError("broken")

    with pytest.raises(RuntimeError, match="broken"):
        run_experiment(file, tmp_path / "s.h5", callbacks=[breaks])
    file.unlink()
    (tmp_path / "object.npy").unlink()
    assert np.array_equal(resume(tmp_path / "s.h5").by_exposure(), unbroken.by_exposure())
