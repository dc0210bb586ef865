"""Other labs' recordings and instrument exports, through the commands."""

import json

import numpy as np
import pytest

from huffghost.acquisition import open_scan

WALSH = 'field = [64, 64]\npatterns = "walsh:zigzag"'


@pytest.fixture
def image_of(cli, tmp_path):
    def run(readings, scan, *options, method=()):
        (tmp_path / "e.toml").write_text(f"[scan]\n{scan}")
        done = cli(
            "import", readings, "--experiment", tmp_path / "e.toml", "--out", tmp_path / "s.h5", *options
        )
        assert done.code == 0, done.err
        done = cli("reconstruct", tmp_path / "s.h5", "--out", tmp_path / "i.npy", *method)
        assert done.code == 0, done.err
        return np.load(tmp_path / "i.npy")

    return run


def correlation(image, reference):
    return np.corrcoef(image.ravel(), np.load(reference).ravel())[0, 1]


@pytest.mark.parametrize("name", ["usaf1_271125", "ala1_181125", "coliseo1_201125"])
def test_walsh_recordings_import_as_they_are(shared, image_of, name):
    folder = shared / "recordings/walsh_pairs_64"
    image = image_of(folder / f"{name}.txt", WALSH)
    assert correlation(image, folder / f"reference_{name.split('1_')[0]}.npy") > 0.999


def test_the_lag_of_the_random_recording_is_found(shared, image_of, tmp_path):
    folder = shared / "recordings/random_offbyone_15x12"
    scan = f"field = [15, 12]\npatterns = '{folder / 'patterns.npy'}'"
    image = image_of(folder / "patterns76.txt", scan, "--lag", "auto")
    assert open_scan(tmp_path / "s.h5").runs[0].start["source"]["lag"] == 1
    assert correlation(image, folder / "reference.npy") > 0.95


def test_the_mug_comes_back_with_total_variation(shared, image_of):
    file = shared / "recordings/rice_mug_random_32/Mug32_singlepixcam.mat"
    scan = f"field = [32, 32]\npatterns = '{file},variable=A,order=F'\nencoding = 'signed'"
    image = image_of(file, scan, method=("--method", "tv"))
    assert correlation(image, file.with_name("reference.npy")) > 0.95


@pytest.mark.parametrize("encoding", [None, "utf-16"])
def test_every_export_gives_its_channels(shared, cli, tmp_path, encoding):
    files = json.loads((shared / "exports/expected.json").read_text())
    assert len(files) == 8
    for name, expected in files.items():
        path = shared / "exports" / name
        if encoding:
            text, path = path.read_text(), tmp_path / name
            text = text if "\t" in text else text.replace(",", ";")
            path.write_text("Exported on Monday\n\n" + text.replace(".", ","), encoding)
        found = json.loads(cli("import", path, "--list", "--json").out)
        assert found["channels"] == [
            {key: channel[key] for key in ("name", "unit", "count")}
            | {"mean": pytest.approx(channel["mean"], 1e-10)}
            for channel in expected["channels"]
        ]
        assert found["sample_interval"] == pytest.approx(expected["sample_interval_s"], 1e-6, 0)
