import hashlib
import itertools
import json
import re

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from huffghost.acquisition import open_scan, run_experiment
from huffghost.analysis.diagnosis import findings
from huffghost.analysis.diagnosis.lag import find_lag
from huffghost.analysis.diagnosis.redundancy import Redundancy
from huffghost.masks import InputError, Scan

from support.light import light_of

FIELD = (24, 20)
SCANS = [
    *(
        {"mask": "fibonacci:7", "encoding": encoding, "pedestal": pedestal, "edges": edges}
        for encoding in ("pair", "single", "split", "signed")
        for pedestal in ("footprint", "field")
        for edges in ("full", "wrap", "open")
    ),
    {"mask": "fibonacci:11"},
    {"mask": "fibonacci:11", "pedestal": "field"},
    {"mask": "fibonacci:7", "levels": 2},
    {"mask": "fibonacci:7", "levels": 2, "pedestal": "field"},
    {"mask": "fibonacci:7", "order": "tile", "pedestal": "field"},
    {"mask": "fibonacci:7", "repeats": 3},
    {"patterns": "walsh:zigzag", "field": (16, 16)},
    {"patterns": "walsh:sequency", "field": (16, 16), "encoding": "single"},
    {"patterns": "walsh:natural,count=100", "field": (16, 16)},
    {"patterns": "raster"},
    {"patterns": "fourier:4", "field": (12, 12)},
    {"patterns": "fourier:3", "field": (12, 12)},
    {"patterns": "random:300", "field": (10, 12)},
    {"patterns": "random:300", "field": (10, 12), "encoding": "pair"},
    {"patterns": "speckle:100", "field": (12, 12)},
]


def made(**keys):
    return Scan(**{"field": FIELD} | keys)


def direct(scan, image, gamma=1.0, contrast=np.inf):
    """Every reading as a plain sum of the object times its pattern."""
    light = light_of(scan)
    if scan.encoding.name != "signed":
        light = light**gamma + (1 - light**gamma) / contrast
    return np.einsum("kij,ij->k", light, image)


def warnings_for(scan, readings):
    checks, frames = Redundancy(scan), readings.reshape(scan.shape[0], -1).copy()
    clipped = findings.clipping_warnings(scan, 0, frames[0][:, np.newaxis])
    return clipped + (
        findings.lag_warnings(checks, readings) or findings.frame_warnings(checks, enumerate(frames))
    )


def clean(scan, photograph, seed):
    """A scan without a fault, on a bench whose object and imperfections the seed decides."""
    random = np.random.default_rng(seed)
    rows, cols = scan.field
    point = np.zeros(scan.field)
    point[random.integers(rows), random.integers(cols)] = 1
    objects = photograph[:rows, :cols] / 255, 1.0 * (random.random(scan.field) < 0.02), point * 0 + 0.5, point
    image = gaussian_filter(objects[seed % 4], random.choice([0, 0, 1.0]), mode="constant")
    readings = direct(scan, image, random.choice([1, 1, 0.8, 2.2]), random.choice([np.inf, 50]))
    scale = np.abs(readings).max() or 1
    if (photons := random.choice([0, 0, 50, 1e4])) and scan.encoding.name != "signed":
        readings = random.poisson(readings * photons / scale) * scale / photons
    readings += scale * (random.choice([0, 0, 1e-4, 1e-2, 0.2]) * random.normal(size=len(scan)))
    readings += scale * random.choice([0, 0, 0.3, -0.02])
    readings[int(len(scan) * random.choice([1, 1, 1, 0.99, 0.6])) :] = np.nan
    return readings


@pytest.mark.parametrize("number", range(len(SCANS)))
def test_a_clean_scan_gets_no_warning(number, photograph):
    scan = made(**SCANS[number])
    for seed in range(4 * number, 4 * number + 4):
        assert warnings_for(scan, clean(scan, photograph, seed)) == []


def late(readings, lag):
    """The same count of readings from a detector that answers `lag` late, with darkness beyond the scan."""
    return np.pad(readings, 8)[8 - lag :][: len(readings)]


@pytest.mark.parametrize("keys", [{}, {"pedestal": "field"}, {"encoding": "single"}, {"levels": 2}])
def test_lags_are_found_in_a_noisy_photograph(keys, photograph):
    scan = made(mask="fibonacci:11", **keys)
    readings, random = direct(scan, photograph / 255), np.random.default_rng(0)
    for lag in range(-5, 6):
        noisy = late(readings, lag) + 0.05 * random.normal(size=len(scan))
        assert find_lag(scan, noisy[:, np.newaxis]) == lag


@pytest.mark.parametrize("lag", [-5, -2, -1, 1, 4])
def test_a_lag_or_lead_is_reported(lag, photograph):
    scan = made(mask="fibonacci:11")
    readings = late(direct(scan, photograph / 255), lag) + np.random.default_rng(0).normal(0, 0.02, len(scan))
    (warning,) = warnings_for(scan, readings)
    assert f"--lag {lag}." in warning and f"readings {'lead' if lag < 0 else 'lag'} their" in warning


def test_a_lag_that_only_moves_the_image_is_not_guessed(photograph):
    for scan in (made(patterns="raster"), made(mask="fibonacci:7")):
        readings = direct(scan, np.pad(photograph[6:-6, 6:-6], 6) / 255)
        assert find_lag(scan, late(readings, 2)[:, np.newaxis]) is None


@pytest.mark.parametrize("lag", [1, 2, 4])
def test_a_lag_in_walsh_pairs_is_reported(lag, photograph):
    scan = made(field=(16, 16), patterns="walsh:zigzag")
    (warning,) = warnings_for(scan, late(direct(scan, photograph[:16, :16] / 255), lag))
    assert f"--lag {lag}." in warning and "lag their" in warning


def test_the_recorded_lag_of_one_is_found(shared):
    folder = shared / "recordings/random_offbyone_15x12"
    readings = np.array(re.findall(r"\((.*)\)", (folder / "patterns76.txt").read_text()), float)
    scan = Scan((15, 12), patterns=np.load(folder / "patterns.npy"))
    assert find_lag(scan, readings[:, np.newaxis]) == 1
    assert "--lag 1." in warnings_for(scan, readings)[0]


@pytest.mark.parametrize(
    ("name", "fall"), [("usaf1_271125", 32), ("ala1_181125", 20), ("coliseo1_201125", 37)]
)
def test_the_recorded_drifts_and_dropout_are_reported(shared, name, fall):
    text = (shared / f"recordings/walsh_pairs_64/{name}.txt").read_text()
    readings = np.array(text.replace(",", ".").split(), float)
    *others, drift = warnings_for(Scan((64, 64), patterns="walsh:zigzag"), readings)
    assert int(re.findall(r"drifts down by (\d+)%", drift)[0]) == pytest.approx(fall, abs=3)
    assert len(others) == name.startswith("usaf")
    assert all("dropout" in other and "exposures 8171 to 8179" in other for other in others)


@pytest.mark.parametrize(
    "keys", [{}, {"pedestal": "field"}, {"pedestal": "field", "encoding": "single"}, {"edges": "wrap"}]
)
def test_a_dropout_is_reported_where_it_is(keys, photograph):
    scan = made(mask="fibonacci:7", **keys)
    readings = direct(scan, photograph / 255) + np.random.default_rng(0).normal(0, 0.01, len(scan))
    start = (10 * scan.shape[2] + 12) * scan.shape[3]
    readings[start : start + 4] = 0
    (warning,) = warnings_for(scan, readings)
    assert "dropout" in warning and f"exposures {start} to {start + 3} (row 10, column 12)" in warning


@pytest.mark.parametrize("step", [1e-12, 0.02])
def test_unflagged_clipping_is_reported(step, photograph):
    scan = made(mask="fibonacci:7")
    readings = direct(scan, photograph / 255) + np.random.default_rng(0).normal(0, 0.01, len(scan))
    readings = np.rint(readings / step) * step
    top = np.sort(readings)[-80]
    warning = warnings_for(scan, np.minimum(readings, top))[0]
    assert f"{np.sum(readings >= top)} readings are clipped" in warning
    assert f" {np.argmax(readings >= top)} " in warning


@pytest.mark.parametrize(("keys", "sign"), list(itertools.product([{}, {"pedestal": "field"}], [1, -1])))
def test_swapped_signs_are_told_from_a_detector_that_reads_negative(keys, sign, photograph):
    scan = made(mask="fibonacci:7", **keys)
    readings = sign * direct(scan, photograph / 255)
    assert warnings_for(scan, readings) == []
    (warning,) = warnings_for(scan, readings.reshape(-1, 2)[:, ::-1].ravel())
    assert "--swap-signs" in warning


@pytest.fixture
def scanned(experiment, tmp_path):
    def run(**tables):
        return run_experiment(experiment(**tables), tmp_path / "scan.h5", dry_run=True)

    return run


def error(result, photograph):
    return np.sqrt(np.nanmean((result.image - photograph / 255) ** 2))


@pytest.mark.parametrize(
    "keys", [{"pedestal": "field"}, {"pedestal": "field", "encoding": "single"}, {}, {"repeats": 2}]
)
def test_correction_cuts_the_error_of_a_drift_tenfold(keys, scanned, photograph, cli):
    stored = scanned(scan=keys, bench={"drift": 0.2, "read_noise": 1e-4})
    (warning,) = json.loads(cli("info", stored.path, "--json").out)["warnings"]
    assert int(re.findall(r"drifts up by (\d+)%", warning)[0]) == pytest.approx(20, abs=2)
    before, after = (error(stored.reconstruct(correct_drift=on), photograph) for on in (False, True))
    assert after < before / 10


@pytest.mark.parametrize("tables", [{"reference": {"driver": "sim"}}, {"scan": {"reference_every": 20}}])
def test_drift_that_a_reference_removes_gets_no_warning(tables, scanned, cli):
    stored = scanned(bench={"drift": 0.2}, **tables)
    assert json.loads(cli("info", stored.path, "--json").out)["warnings"] == []


def test_a_drift_that_cannot_be_seen_is_not_corrected_in_silence(scanned, caplog):
    stored = scanned(scan={"edges": "wrap"}, bench={"drift": 0.2})
    assert np.array_equal(stored.reconstruct(correct_drift=True).image, stored.image)
    assert "no drift is corrected" in caplog.text


def test_overloads_are_reported(scanned, cli):
    stored = scanned(bench={"saturation": 12})
    first = np.argmax(np.isinf(stored.by_exposure()))
    (warning,) = json.loads(cli("info", stored.path, "--json").out)["warnings"]
    assert "overloaded" in warning and f" {first} " in warning


def test_the_command_warns_then_repairs_and_leaves_the_file_alone(scanned, photograph, cli, tmp_path):
    stored, out = scanned(scan={"pedestal": "field"}), tmp_path / "image.npy"
    good = stored.by_exposure().ravel()
    bad = good.reshape(-1, 2)[:, ::-1].flatten()
    bad[700:703] = 0
    with h5py.File(stored.path, "r+") as file:
        file["entry/data/bucket"][...] = late(bad, 3).reshape(stored.readings.shape)
    digest, flags = hashlib.sha256(stored.path.read_bytes()).digest(), []
    for remedy in ("--lag 3", "--swap-signs", "--drop-bad"):
        assert remedy in cli("reconstruct", stored.path, "--out", out, *flags).err
        flags += remedy.replace("3", "auto").split()
    result = cli("reconstruct", stored.path, "--out", out, *flags)
    assert result.code == 0 and "--" not in result.err
    assert np.load(out) == pytest.approx(photograph / 255, abs=1e-6)
    assert hashlib.sha256(stored.path.read_bytes()).digest() == digest


def test_repairs_that_cannot_be_made_are_refused(scanned):
    stored = open_scan(scanned(scan={"encoding": "single", "edges": "wrap"}).path)
    for options in ({"lag": "auto"}, {"lag": "soon"}, {"lag": 1.5}, {"lag": 10**6}, {"swap_signs": True}):
        with pytest.raises(InputError, match=r"lag|signs"):
            stored.reconstruct(**options)


def test_a_flat_band_under_single_exposures_is_no_frozen_detector():
    scan = made(mask="fibonacci:7", encoding="single", field=(24, 24))
    image = np.random.default_rng(0).random(scan.field)
    image[-1] = 0.5
    frame = direct(scan, image).reshape(-1, 1)
    assert not findings.stuck_warnings(Redundancy(scan), 0, frame)
    frame[400:418] = frame[400]
    assert "17 readings repeat" in findings.stuck_warnings(Redundancy(scan), 0, frame)[0]
