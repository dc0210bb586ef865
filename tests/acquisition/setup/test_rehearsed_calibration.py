"""A rehearsal's calibration says nothing of real instruments. Assembling opens none of them."""

from types import SimpleNamespace

import numpy as np
import pytest

from huffghost.acquisition import calibrate, load_experiment
from huffghost.acquisition.session.rig import assemble
from huffghost.acquisition.setup.calibrator import _provenance
from huffghost.masks import InputError

from support.paths import DATA

IMAGE = np.ones((2, 3))
SCAN = {"mask": "fibonacci:3", "calibration": "c.toml"}
PANEL = {"driver": "display", "resolution": [4, 4], "bits": 3}
METER = {"driver": "serial", "port": "COM3"}
OLD = (DATA / "calibration-1.toml").read_text()


def assembled(file, **options):
    with assemble(load_experiment(file), **options) as rig:
        return rig.experiment.calibration


@pytest.mark.parametrize("way", ["sim", "dry_run", "emulate", "first release"])
def test_a_rehearsals_calibration_is_for_rehearsals_only(experiment, tmp_path, caplog, way):
    file = experiment(IMAGE, scan=SCAN, modulator=PANEL, detector=METER)
    if way == "first release":
        (tmp_path / "c.toml").write_text(OLD)
    elif way == "sim":
        calibrate(experiment(IMAGE, "sim.toml", scan=SCAN, modulator={"bits": 3}), tmp_path / "c.toml")
    else:
        calibrate(file, tmp_path / "c.toml", **{way: True})
    with pytest.raises(InputError, match="comes from a rehearsal.*huffghost calibrate"):
        assembled(file)
    assert assembled(file, dry_run=True).format_version == 1
    assembled(file, emulate=True)
    assert "rehearsal" not in caplog.text
    assembled(file, resumed=True)
    assembled(experiment(IMAGE, scan=SCAN, modulator=PANEL))
    assert caplog.text.count("comes from a rehearsal") == 2


def test_a_real_calibration_passes_and_an_old_one_of_unknown_origin_draws_a_warning(
    experiment, tmp_path, caplog
):
    file = experiment(IMAGE, scan=SCAN, modulator=PANEL, detector=METER)
    with assemble(load_experiment(file, calibrated=False)) as rig:
        rig.modulator = rig.bucket = SimpleNamespace(identity="Acme")
        measured = _provenance(rig)
    stand_ins = "simulated modulator, simulated bucket"
    (tmp_path / "c.toml").write_text(OLD.replace(stand_ins, measured))
    assembled(file)
    assert not caplog.text
    (tmp_path / "c.toml").write_text(OLD.replace(stand_ins, "Acme, Acme"))
    assert assembled(file).dark == (0.25,)
    assert "does not say that it was made on real instruments" in caplog.text
