"""A photograph through the simulated bench, the scan file and the solver."""

import itertools

import numpy as np
import pytest

from huffghost.acquisition import run_experiment


@pytest.mark.parametrize(
    "modulator", [{}, {"bits": 1}, {"bits": 1, "grey": "share", "cell": 5}], ids=["grey", "planes", "share"]
)
@pytest.mark.parametrize(
    ("mask", "encoding", "pedestal"),
    [
        *itertools.product(["fibonacci:7"], ["pair", "single", "split"], ["footprint", "field"]),
        ("oblong.npy", "pair", "footprint"),
    ],
)
def test_a_photograph_comes_back(experiment, photograph, tmp_path, mask, encoding, pedestal, modulator):
    np.save(tmp_path / "oblong.npy", np.random.default_rng(0).integers(-9, 10, (4, 7)))
    path = experiment(scan={"mask": mask, "encoding": encoding, "pedestal": pedestal}, modulator=modulator)
    assert np.abs(run_experiment(path, tmp_path / "scan.h5").image - photograph / 255).max() < 1e-6
