"""The check of fit and the uncertainty, against readings that are summed here or were simulated elsewhere."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from huffghost.acquisition import open_scan
from huffghost.analysis import reconstruct
from huffghost.analysis.agreement.checks.sums import SumChecks
from huffghost.masks import Response, Scan

from support.light import light_of
from support.paths import DATA

SCANS = [
    {"mask": "fibonacci:7"},
    {"mask": "fibonacci:7", "edges": "wrap", "encoding": "split"},
    {"mask": "fibonacci:7", "edges": "open"},
    {"mask": "fibonacci:7", "pedestal": "field", "repeats": 2},
    {"mask": "fibonacci:7", "levels": 2, "encoding": "single"},
    {"mask": "barker:7", "encoding": "single", "order": "tile"},
    {"patterns": "walsh:zigzag"},
    {"patterns": "fourier:3"},
]


def summed(scan, image, gamma=1.0):
    light = light_of(scan) ** gamma
    return np.einsum("kij,ij->k", light, image)


def solved(scan, trace, noise=0.01):
    trace = trace + np.random.default_rng(0).normal(0, noise, len(trace))
    return reconstruct(scan, trace[scan.schedule.signal_index()][..., np.newaxis])


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def ratio(result, truth):
    """The rms uncertainty over the rms error after the best overall gain."""
    known = np.isfinite(result.image)
    gain = result.image[known] @ truth[known] / (truth[known] @ truth[known])
    return rms(result.uncertainty) / rms(result.image - gain * truth)


@given(
    seed=st.integers(0, 999),
    edges=st.sampled_from(["full", "wrap", "open"]),
    encoding=st.sampled_from(["pair", "split"]),
    lost=st.integers(0, 2),
)
def test_the_sums_of_any_object_agree_with_its_signal(seed, edges, encoding, lost):
    rng = np.random.default_rng(seed)
    mask = rng.integers(-4, 5, (2, 3))
    mask[0, 0] = -5
    scan = Scan((11, 13), mask, edges=edges, encoding=encoding)
    readings = summed(scan, rng.random(scan.field)).reshape(scan.shape[1:]) + rng.random()
    good = np.ones(readings.shape[:-1], bool)
    good.flat[rng.choice(good.size, lost)] = False
    readings[~good] = np.nan
    check = SumChecks(scan, Response()).over(good)
    assert np.abs(check(readings)).max() < 1e-9
    noise = rng.normal(size=readings.shape)
    assert np.square(check(noise)).sum() / 2 == pytest.approx(check.spare, rel=0.6)


@pytest.mark.parametrize("noise", ["none", "read", "shot", "converter"])
@pytest.mark.parametrize("keys", SCANS, ids=str)
def test_honest_readings_agree(keys, noise, photograph):
    scan = Scan(photograph.shape, **keys)
    trace = summed(scan, photograph / 255)
    if noise == "shot":
        trace = np.random.default_rng(1).poisson(trace * 3 / trace.mean()) * 0.37
    if noise == "converter":
        trace = np.rint(trace * 20) / 20
    result = solved(scan, trace, 0.05 * (noise == "read"))
    assert result.warning is None
    assert result.misfit == pytest.approx(1, abs=0.3)


def slipped(scan, image):
    trace = summed(scan, image)
    trace[1000:1256] = trace[1002:1258]
    return trace


def carried(scan, image):
    trace = summed(scan, image)
    return 0.7 * trace + 0.3 * np.append(0, trace[:-1])


def dipped(scan, image):
    trace = summed(scan, image)
    trace[255::256] *= 0.9
    return trace


def bent(scan, image):
    return summed(scan, image, gamma=1.5)


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (slipped, r"exposures (99\d|100\d) to 125\d .*slipped block"),
        (carried, "carry-over"),
        (dipped, r"exposures 766 to 767 \(row 12, column 23\)"),
        (bent, "uncalibrated response"),
    ],
)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_flaw_is_named_and_the_uncertainty_covers_it(flaw, words, noise, photograph):
    scan = Scan(photograph.shape, "fibonacci:11")
    result = solved(scan, flaw(scan, photograph / 255), noise)
    assert re.search(words, result.warning)
    assert result.misfit > 2
    assert 0.5 < ratio(result, photograph / 255) < 2


@pytest.mark.parametrize("blurs", [True, False])
@pytest.mark.parametrize("patterns", ["walsh:natural", "fourier:4"])
def test_losses_count_with_their_blur_only_if_they_have_one(patterns, blurs, photograph):
    image = photograph[:16, :16] / 255
    scan = Scan(image.shape, patterns=patterns)
    light = light_of(scan).copy()
    if blurs:
        light = ndimage.gaussian_filter(np.sqrt(light), (0, 0.5, 0.5)) ** 2
    else:
        steps = sum(np.square(np.diff(light, axis=axis)).mean(axis=(1, 2)) for axis in (1, 2))
        light -= 0.05 * steps[:, np.newaxis, np.newaxis]
    result = solved(scan, np.tensordot(light, image), 0.003)
    assert "losses that depend on the pattern" in result.warning
    assert 0.5 < ratio(result, image) < 2


def test_repeats_do_not_hide_a_flaw_that_they_share(photograph):
    scan = Scan(photograph.shape, "fibonacci:11", repeats=2)
    result = solved(scan, bent(scan, photograph / 255), 1e-4)
    assert 0.5 < ratio(result, photograph / 255) < 2


def test_repeats_that_differ_are_a_misfit_of_a_raster(photograph):
    scan = Scan(photograph.shape, patterns="raster", repeats=2)
    trace = summed(scan, photograph / 255)
    assert solved(scan, trace).warning is None
    trace[700] += 0.5
    assert "exposure 220 " in solved(scan, trace).warning


def test_open_edges_have_an_uncertainty(photograph):
    scan = Scan(photograph.shape, "fibonacci:7", edges="open")
    for noise in (0, 0.01):
        assert 0.5 < ratio(solved(scan, summed(scan, photograph / 255), noise), photograph / 255) < 2


def test_a_dark_border_does_not_hide_shot_noise(photograph):
    image = np.pad(photograph / 255, 8)
    scan = Scan(image.shape, "fibonacci:7")
    counts = np.random.default_rng(0).poisson(1e4 * summed(scan, image))
    assert 0.8 < ratio(solved(scan, counts / 1e4, 0), image) < 1.25


@pytest.mark.parametrize("keys", [{"dark_every": 10}, {"reference_every": 10}])
@pytest.mark.parametrize("pedestal", ["footprint", "field"])
def test_the_noise_of_monitor_exposures_is_no_misfit(keys, pedestal, experiment, cli, tmp_path):
    file = experiment(scan=keys | {"pedestal": pedestal}, bench={"read_noise": 0.05})
    assert "Misfit" not in cli("run", file, "--out", tmp_path / "s.h5").err


def test_run_and_reconstruct_warn_of_an_uncalibrated_modulator(experiment, cli, tmp_path):
    out = tmp_path / "s.h5"
    assert "huffghost calibrate" in cli("run", experiment(bench={"gamma": 2.2}), "--out", out).err
    assert cli("reconstruct", out, "--out", tmp_path / "i.npy", "--method", "tv").err.count("Misfit") == 1


def test_info_says_when_a_scan_cannot_show_a_misfit(experiment, cli, tmp_path):
    cli("run", experiment(scan={"mask": None, "patterns": "raster"}), "--out", tmp_path / "s.h5")
    assert json.loads(cli("info", tmp_path / "s.h5", "--json").out)["misfit"] is None
    assert re.search(r"warnings +This scan cannot show a misfit", cli("info", tmp_path / "s.h5").out)


@pytest.fixture
def imported(cli, tmp_path):
    def run(readings, experiment):
        done = cli("import", readings, "--experiment", experiment, "--out", tmp_path / "s.h5")
        return (
            done.err,
            json.loads(cli("info", tmp_path / "s.h5", "--json").out),
            open_scan(tmp_path / "s.h5"),
        )

    return run


PLATES = {
    "twice": "wrong tiles",
    "etched": "wrong tiles",
    "offset": "an offset between",
    "backlash": "backlash between",
    "turned": "turn",
    "beam": "--measured",
    "jitter": "miss their mark at random",
    "everything": "wrong tiles",
    "larger": "beyond the field",
}


@pytest.mark.parametrize("name", ["clean", *PLATES])
def test_the_independent_plates(name, shared, imported):
    folder = shared / "plates"
    said, info, stored = imported(folder / f"{name}.npy", folder / f"scan{'-twice' * (name == 'twice')}.toml")
    if name == "clean":
        assert (info["warnings"], said) == ([], "")
        assert info["misfit"] == pytest.approx(1, abs=0.1)
    else:
        (warning,) = info["warnings"]
        assert PLATES[name] in warning and warning in said
        assert info["misfit"] > (1.5 if name == "jitter" else 10)
    assert 0.5 < ratio(stored.reconstruct(), np.load(folder / "object.npy")) < 2


def test_sums_that_depend_on_the_pattern_are_neither_a_lag_nor_noise(shared, imported):
    _, info, stored = imported(shared / "faults/edge_loss_16.txt", shared / "faults/walsh16.toml")
    (warning,) = info["warnings"]
    assert "sums depend on the pattern" in warning
    assert rms(stored.reconstruct().uncertainty) == pytest.approx(4.1, rel=0.5)


def test_import_names_a_dropout_that_the_check_of_fit_takes_for_noise(imported):
    said, _, _ = imported(DATA / "faults/stuck_tail.txt", DATA / "faults/stuck.toml")
    assert "exposures 53 to 59" in said
