"""A simulated camera's picture of an experiment's plate."""

from pathlib import Path

import numpy as np

from ..experiments.experiment import Experiment, as_experiment
from ..session.rig import assemble


def photograph_plate(
    experiment: Experiment | Path | str, pixels: float = 8, *, noise: float = 0.01, mirror: bool = False
) -> np.ndarray:
    """A picture (rows, cols) of the light behind the whole plate, with the flaws that `[bench]` gives it.

    It has `pixels` to a cell, and clear cells in the beam's centre read 1. `noise` is the standard deviation
    of a pixel, and `mirror` swaps left and right. No instrument is needed.

        np.save("camera.npy", photograph_plate("experiment.toml", pixels=6.5, mirror=True))
    """
    experiment = as_experiment(experiment)
    with assemble(experiment, dry_run=True) as rig:
        assert rig.bench
        return rig.bench.plate.photograph(pixels, noise, mirror)
