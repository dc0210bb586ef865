"""Imports with a run's own experiment file, from two files, and of pulses; and what an import prints."""

import json

import numpy as np
import pytest
from scipy import signal

from huffghost.acquisition import import_readings, open_scan
from huffghost.analysis.readings.traces import averages, pulses
from huffghost.masks import InputError, Scan

from support.paths import DATA

OBJECT = np.random.default_rng(0).random((4, 5))
RASTER = 'field = [4, 4]\npatterns = "raster"'
CALIBRATION = "format_version = 1\nlevels = 256\nexposure = 0.001\ndark = [0.5]\n"
CALIBRATION += "pattern = [0.0, 0.5, 1.0]\nlight = [0.0, 0.4, 1.0]\n"


@pytest.fixture
def imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("huffghost.acquisition.recording.writer.store_image", lambda raw: None)

    def run(values, keys, **options):
        (tmp_path / "e.toml").write_text(f"[scan]\n{keys}")
        (tmp_path / "s.h5").unlink(missing_ok=True)
        np.save("a.npy", values)
        return import_readings("a.npy", "e.toml", "s.h5", **options)

    return run


@pytest.mark.parametrize(
    "tables",
    [
        {"scan": {"mask": "fibonacci:11"}},
        {"modulator": {"bits": 1}},
        {"scan": {"calibration": "cal.toml", "encoding": "single"}},
        {"scan": {"mask": "fibonacci:3"}, "series": {"driver": "sim", "positions": [0, 1]}},
    ],
)
def test_a_runs_own_experiment_file_gives_its_image(tables, experiment, cli, tmp_path):
    (tmp_path / "cal.toml").write_text(CALIBRATION)
    toml = experiment(OBJECT, **tables)
    assert cli("run", toml, "--out", tmp_path / "run.h5").code == 0
    run = open_scan(tmp_path / "run.h5")
    np.save(tmp_path / "a.npy", run.by_exposure())
    stored = import_readings(tmp_path / "a.npy", toml, tmp_path / "s.h5")
    np.testing.assert_allclose(stored.image, run.image, atol=1e-9)


@pytest.mark.parametrize(
    "modulator", ['driver = "sim"\nbits = 1', 'driver = "sim"\nbits = 2', 'driver = "x"']
)
def test_readings_that_fit_only_the_scan_table_are_read_by_it(modulator, imported, caplog):
    values = np.random.default_rng(1).random((10, 11, 2))
    keys = f'field = [4, 5]\nmask = "fibonacci:7"\ncalibration = "gone.toml"\n[modulator]\n{modulator}'
    stored = imported(values, keys)
    np.testing.assert_array_equal(stored.readings[0][..., 0], values)
    assert stored.scan.levels is None
    assert "not applied" in caplog.text


def test_an_import_says_what_it_took(cli, tmp_path):
    (tmp_path / "e.toml").write_text('[scan]\nfield = [2, 2]\npatterns = "raster"')
    (tmp_path / "a.csv").write_text("Time (s),Diode (mV)\n0,512\n1,430\n2,611\n3,702\n")
    files = "import", tmp_path / "a.csv", "--experiment", tmp_path / "e.toml", "--out"
    said = cli(*files, tmp_path / "s.h5").out
    for words in ("column Diode", "mV", "4 of 4", "position order", "512, 430, 611, 702"):
        assert words in said
    facts = json.loads(cli(*files, tmp_path / "t.h5", "--json").out)
    wanted = {"column": ["Diode"], "unit": "mV", "count": 4, "first_values": [512, 430, 611, 702]}
    assert wanted.items() <= facts.items()


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("mask", "bits"), [("fibonacci:3", 8), ("golay:4", 8), ("fibonacci:7", 1)])
def test_plus_and_minus_may_be_two_files(mask, bits, flat, imported):
    scan = Scan(OBJECT.shape, mask, levels=2**bits)
    readings = np.stack([signal.correlate2d(OBJECT, tile) for tile in scan.designed_tiles()], axis=-1)
    by_sign = readings.reshape(*readings.shape[:2], len(scan.masks), 2, -1)
    plus, minus = np.moveaxis(by_sign, 3, 0).reshape(2, *([-1] if flat else [*readings.shape[:2], -1]))
    np.save("minus.npy", minus)
    keys = f'field = [4, 5]\nmask = "{mask}"\n[modulator]\ndriver = "sim"\nbits = {bits}'
    np.testing.assert_array_equal(imported(plus, keys, minus="minus.npy").readings[0][..., 0], readings)


def test_two_files_share_the_monitors_first_value(imported):
    readings, lamp = np.random.default_rng(2).uniform(1, 2, (2, 16, 2))
    np.save("minus.npy", np.c_[lamp[:, 1], (readings * lamp)[:, 1]])
    plus = np.c_[lamp[:, 0], (readings * lamp)[:, 0]]
    stored = imported(plus, RASTER + '\nencoding = "pair"', minus="minus.npy", monitor=1)
    np.testing.assert_allclose(stored.readings[0][..., 0], readings * lamp[0, 0])


@pytest.mark.parametrize(
    ("encoding", "options", "message"),
    [
        ("single", {"minus": "b.npy"}, "needs pairs"),
        ("pair", {"minus": "b.npy"}, "b.npy has 15 readings"),
        ("pair", {"minus": "a.npy"}, "same readings"),
        ("pair", {"minus": "b.npy", "lag": 1}, "neither --lag"),
    ],
)
def test_two_files_that_cannot_be_a_pair_are_refused(encoding, options, message, imported):
    values = np.random.default_rng(3).random(16)
    np.save("b.npy", values[1:])
    with pytest.raises(InputError, match=message):
        imported(values, f'{RASTER}\nencoding = "{encoding}"', **options)


@pytest.mark.parametrize(("sign", "edge", "column"), [(1, "high", 1), (-1, "low", ())])
def test_pulses_are_their_own_trigger(sign, edge, column, imported):
    trace = sign * np.loadtxt(DATA / "faults" / "pulses.txt")
    stored = imported(trace, RASTER, trigger=1, column=column, edge=edge)
    np.testing.assert_array_equal(stored.by_exposure().ravel(), sign * (4 + np.arange(16) % 5))


def pulse_train(heights, rng):
    parts = [np.r_[np.zeros(rng.integers(3, 7)), np.full(12, height)] for height in heights]
    return np.concatenate([*parts, np.zeros(3)])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("noise", "digitised"), [(0, False), (1, False), (0.3, True), (1, True)])
def test_pulses_of_any_height_are_found_over_a_noisy_dark_level(noise, digitised, seed):
    rng = np.random.default_rng(seed)
    heights = rng.permutation(np.geomspace(12, 5000, 30))
    trace = rng.normal(pulse_train(heights, rng) + 100, noise)
    if digitised:
        trace = trace.round()
    means = averages(trace[:, np.newaxis], pulses(trace))
    np.testing.assert_allclose(means.ravel(), heights + 100, atol=1.5)


@pytest.mark.parametrize(
    ("heights", "message"),
    [
        ([5] * 6 + [0] + [9] * 9, "gap after pulse 6"),
        ([9] * 16 + [1], "more pulses"),
        ([5] * 9, "whole scan"),
    ],
)
def test_a_wrong_count_of_pulses_is_refused_with_its_cause(heights, message, imported):
    with pytest.raises(InputError, match=message):
        imported(pulse_train(heights, np.random.default_rng(4)), RASTER, trigger=1, edge="high")


def test_a_scan_and_a_code_page_can_be_chosen(imported, tmp_path):
    blocks = [
        f"#S {n} ascan\n#L Time  光量\n" + "".join(f"{k} {n * 7 + k % 3}\n" for k in range(16))
        for n in (1, 2)
    ]
    (tmp_path / "a.spec").write_text("\n".join(blocks), encoding="cp932")
    (tmp_path / "e.toml").write_text(f"[scan]\n{RASTER}")
    stored = import_readings("a.spec", "e.toml", "s.h5", column="光量", scan=2, encoding="cp932")
    np.testing.assert_array_equal(stored.by_exposure().ravel(), 14 + np.arange(16) % 3)


def test_all_columns_leaves_out_the_monitor(imported):
    table = np.random.default_rng(5).uniform(1, 2, (16, 3))
    stored = imported(table, RASTER, column="all", monitor=2)
    np.testing.assert_allclose(stored.by_exposure(), table[:, ::2] / table[:, 1:2] * table[0, 1])


def test_two_axes_of_exposures_are_named_or_refused(imported, caplog):
    values = np.random.default_rng(6).random((7, 8, 2, 2))
    stored = imported(values, 'field = [4, 5]\nmask = "golay:4"')
    np.testing.assert_array_equal(stored.readings[0].ravel(), values.ravel())
    assert "(mask, sign)" in caplog.text
    with pytest.raises(InputError, match="Save it as 2x7x8x2"):
        imported(values, 'field = [4, 5]\nmask = "golay:4"\nencoding = "single"\nrepeats = 2')


def test_pulses_whose_tails_overlap_are_parted(imported, caplog):
    rng = np.random.default_rng(7)
    heights = rng.uniform(20, 100, 16)
    slow = signal.lfilter([0.6], [1, -0.4], pulse_train(heights, rng))
    stored = imported(np.pad(slow, (100, 0)), RASTER, trigger=1, edge="high")
    np.testing.assert_allclose(stored.by_exposure().ravel(), heights, rtol=0.08)
    assert "do not reach the dark level" in caplog.text


def test_two_files_of_several_tiles_need_their_order(imported, caplog):
    keys = 'field = [4, 5]\nmask = "golay:4"\n[modulator]\ndriver = "epics"\nx_motor = "X"\ny_motor = "Y"\n'
    keys += "pitch = 0.5\ntiles = [[0, 0], [20, 0], [0, 20], [20, 20]]"
    values = np.random.default_rng(8).random((2, 2, 56))  # Mask, sign, position.
    np.save("minus.npy", values[:, 1].ravel())
    imported(values[:, 0].ravel(), keys, minus="minus.npy")
    assert "Give --order tile" in caplog.text
    stored = imported(values[:, 0].ravel(), keys, minus="minus.npy", order="tile")
    np.testing.assert_array_equal(stored.readings[0].reshape(56, 4).T, values.reshape(4, 56))
