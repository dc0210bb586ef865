import json

import numpy as np
import pytest
from PIL import Image

from huffghost.acquisition import compare, estimate, run_experiment
from huffghost.analysis import reconstruct

from support.breaking import at_event, fail
from support.paths import ROOT

EXAMPLES = ROOT / "examples"
NOISE = {"read": {"read_noise": 0.02}, "shot": {"photon_rate": 1e7}}
SCANS = [
    *({"encoding": e, "pedestal": p} for e in ("pair", "single", "split") for p in ("footprint", "field")),
    {"edges": "wrap", "repeats": 2},
    *(
        {"mask": None, "patterns": patterns, "encoding": encoding}
        for patterns, encodings in {
            "raster": ["single"],
            "walsh:zigzag": ["pair", "single", "split"],
            "fourier:4": [None],
            "random:900,seed=1": ["single", "pair"],
            "speckle:900,seed=1": [None],
            "ura": [None],
        }.items()
        for encoding in encodings
    ),
]


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.parametrize("scan", SCANS, ids=lambda scan: "-".join(str(v) for v in scan.values() if v))
def test_the_error_is_within_a_tenth_of_a_dry_run(experiment, photograph, tmp_path, monkeypatch, scan, noise):
    """24 channels of one object are 24 dry runs, whose pooled error is steady."""
    # The stored image would be the same, but comes with an uncertainty and a diagnosis for each channel.
    monkeypatch.setattr("huffghost.acquisition.recording.writer.store_image", lambda raw: None)
    cube = np.repeat(photograph[4:20, 2:18, np.newaxis], 24, axis=2) / 255
    file = experiment(cube, scan=scan | {"exposure": 1e-4}, bench=NOISE[noise])
    stored = run_experiment(file, tmp_path / "s.h5")
    image = reconstruct(stored.scan, stored.readings[...], check=False).image
    measured = np.sqrt(np.mean((image - cube) ** 2))
    assert estimate(file)["rms_error"] == pytest.approx(measured, rel=0.1)


@pytest.mark.parametrize(
    "name", ["dlpc900", "alp4", "display", "grbl", "epics", "keithley6485", "sr830", "stream"]
)
def test_the_size_is_near_that_of_a_dry_runs_file(name, tmp_path):
    predicted = estimate(EXAMPLES / f"{name}.toml")
    # A file has its whole size from the first exposure on.
    out = tmp_path / "s.h5"
    with pytest.raises(RuntimeError, match="the plot broke"):
        run_experiment(EXAMPLES / f"{name}.toml", out, dry_run=True, callbacks=[at_event(1, fail)])
    assert 0.5 < predicted["file_size"] / out.stat().st_size < 1.2


@pytest.mark.parametrize("edges", ["full", "open"])
def test_dose_is_the_sum_of_all_patterns(cli, experiment, tmp_path, edges):
    file = experiment(
        np.ones((15, 16)),
        scan={"edges": edges, "exposure": 0.01, "repeats": 2, "reference_every": 30},
        bench={"gamma": 2.0},
    )
    facts = json.loads(cli("estimate", file, "--json").out)
    assert facts["dose"] == pytest.approx(0.01 * run_experiment(file, tmp_path / "s.h5").by_exposure().sum())
    assert facts["rms_error"] > 0
    assert facts["peak_dose_rate"] == pytest.approx((248 / 255) ** 2)


@pytest.mark.parametrize(
    ("equal", "held"), [("time", ["time"]), ("dose", ["time", "dose"]), ("peak", ["dose", "peak_dose_rate"])]
)
def test_a_comparison_holds_its_terms_equal(experiment, photograph, equal, held):
    result = compare(experiment(photograph[:16, :16], bench={"read_noise": 0.05}), equal)
    rows = {row["name"].split(":")[0]: row for row in result["results"]}
    assert list(rows) == ["fibonacci", "design", "golay", "walsh", "random", "raster"]
    for key in held:
        assert [row[key] for row in rows.values()] == pytest.approx([rows["fibonacci"][key]] * 6)
    # A raster reading is one cell, so its error is the noise of one reading.
    raster = rows["raster"]
    noise = 0.05 * (0.001 / (raster["time"] / 256)) ** 0.5 / raster["peak_dose_rate"]
    assert raster["rms_error"] == pytest.approx(noise, rel=0.15)
    assert result["best"] == ("walsh:sequency" if equal == "time" else "raster")


def test_compare_prints_a_table_and_draws(cli, experiment, photograph, tmp_path):
    file = experiment(photograph[:8, :8], bench={"photon_rate": 1e7})
    result = cli("compare", file, "--also", "fourier:4", "--out", tmp_path / "c.png")
    assert (result.code, "fourier:4" in result.out) == (0, True)
    with Image.open(tmp_path / "c.png") as figure:
        assert figure.width > 2000
