"""Objects, calibrations and orders of patterns, in the forms in which people bring them."""

import json
import tomllib

import numpy as np
import pytest
import tifffile

from huffghost.acquisition import import_readings, open_scan
from huffghost.acquisition.experiments.calibration import Calibration
from huffghost.acquisition.experiments.objects import load_object

from support.paths import DATA

FAULTS = DATA / "faults"
PAGES = np.random.default_rng(0).random((5, 8, 12), np.float32)


def test_the_pages_of_a_tiff_are_channels(tmp_path):
    cube = np.moveaxis(PAGES, 0, -1)
    tifffile.imwrite(tmp_path / "pages.tif", PAGES)
    tifffile.imwrite(tmp_path / "cube.tif", cube)
    np.save(tmp_path / "pages.npy", PAGES)
    for page in PAGES:
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    for name in ("pages.tif", "cube.tif", "pages.npy", "appended.tif"):
        assert np.array_equal(load_object(tmp_path / name, (8, 12)), cube), name
    assert load_object(tmp_path / "pages.tif", (4, 6)).shape == (4, 6, 5)


@pytest.mark.parametrize("words", ["bench 2 🔬", "𠮷田 é\x7f", r"C:\ud83d\🔬🔬"])
def test_any_character_survives_in_a_calibration(words):
    calibration = Calibration(format_version=1, measured=words, levels=256, exposure=0.001, dark=(0.0,))
    assert tomllib.loads(calibration.to_text())["measured"] == words
    released = "".join(f"{key} = {json.dumps(value)}\n" for key, value in calibration if value is not None)
    assert Calibration.from_text(released, "stored") == calibration


@pytest.mark.parametrize("patterns", ["walsh:grid", "walsh:order.txt,of=grid"])
def test_a_grid_of_walsh_readings_needs_only_its_scan_file(tmp_path, patterns):
    np.savetxt(tmp_path / "order.txt", np.arange(1, 65))
    experiment = tmp_path / "grid.toml"
    experiment.write_text((FAULTS / "walsh_grid.toml").read_text().replace("walsh:grid", patterns))
    import_readings(FAULTS / "walsh_grid.txt", experiment, tmp_path / "scan.h5")
    (tmp_path / "order.txt").unlink()
    image = open_scan(tmp_path / "scan.h5").reconstruct().image
    assert image == pytest.approx(np.load(FAULTS / "walsh_grid_truth.npy"), abs=1e-4)
