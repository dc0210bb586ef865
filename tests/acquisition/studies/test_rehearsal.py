import h5py
import numpy as np
import pytest

from huffghost.acquisition import estimate, load_experiment, photograph_plate, run_experiment
from huffghost.acquisition.session.rig import assemble
from huffghost.masks import Block

IMAGE = np.random.default_rng(0).random((2, 3))
STAGE = {"pitch": 0.5, "tiles": [[-20, -10], [-15, -10], [-20, -15], [-15, -15]], "tolerance": 0.24}
DRIVERS = {
    "grbl": {"driver": "grbl", "port": "absent"},
    "epics": {"driver": "epics", "x_motor": "r:x", "y_motor": "r:y"},
}
FLAWS = {"cell_error": 0.05, "turn": 2.0, "leakage": 0.02, "margin": 3, "jitter": 0.03, "backlash": 0.3}


def stepped(file, indices, **how):
    """The readings of these exposures, and where the stage says that it is in each."""
    with assemble(load_experiment(file), **how) as rig:
        rig.open()
        light = []
        places = []
        for index in indices:
            rig.modulator.set(Block(rig.experiment.scan, np.array([index]))).wait()
            light.append(rig.bench.bucket.read()[0])
            places.append(rig.modulator.read()[rig.modulator.position_key]["value"])
    return np.array(light), np.array(places)


@pytest.mark.parametrize(
    ("driver", "turned"), [("grbl", {"flip_x": True}), ("epics", {"direction": [1, -1]})], ids=DRIVERS
)
def test_an_emulated_stage_gives_what_its_dry_run_gives_and_can_be_taken_up_midway(
    experiment, driver, turned
):
    if driver == "epics":
        pytest.importorskip("caproto")
    # The overshoot is a whole number of GRBL's steps, and too little for the slack.
    modulator = STAGE | DRIVERS[driver] | turned | {"backlash": 0.04}
    bench = FLAWS | {"encoder_noise": 0.001}
    file = experiment(IMAGE, scan={"mask": "golay:2"}, modulator=modulator, bench=bench)
    # These cross from the third tile to the fourth, and from its first row to its second.
    indices = range(34, 42)
    light, places = stepped(file, indices, emulate=True)
    dry_light, dry_places = stepped(file, indices, dry_run=True)
    assert light == pytest.approx(dry_light, abs=1e-9)
    assert places == pytest.approx(dry_places, abs=1e-9)
    assert np.allclose(places, places.round()) == (driver == "grbl")
    assert stepped(file, [37, 38], emulate=True)[0] == pytest.approx(light[3:5], abs=1e-9)


@pytest.mark.parametrize(("overshoot", "left"), [(0, 0.3), (0.05, 0.2), (None, 0)])
def test_an_overshoot_takes_up_the_slack(experiment, overshoot, left):
    modulator = STAGE | DRIVERS["epics"] | {"backlash": overshoot}
    file = experiment(IMAGE, scan={"mask": "golay:2"}, modulator=modulator, bench={"backlash": 0.3})
    _, places = stepped(file, [3, 4, 5], dry_run=True)
    assert places == pytest.approx(np.array([[-1, 2], [0, -1 + left], [0, 0]]))


@pytest.mark.parametrize("mode", ["step", "fly"])
def test_a_sim_modulators_encoders_tell_where_the_light_fell(experiment, tmp_path, mode):
    """An even object under a tile of one cell passes the share of the cell that lies on the field."""
    np.save(tmp_path / "one.npy", [[1]])
    scan = {"mask": "one.npy", "encoding": "single", "kappa": 0, "mode": mode}
    file = experiment(np.ones((4, 5)), scan=scan, bench={"jitter": 0.1, "encoder_noise": 0.0})
    stored = run_experiment(file, tmp_path / "s.h5")
    with h5py.File(stored.path) as raw:
        places = raw["entry/data/position"][...].reshape(-1, 2)
    assert (places - places.round()).std() == pytest.approx(0.1, rel=0.3)
    inside = np.minimum(places + 1, (4, 5)) - np.maximum(places, 0)
    assert stored.by_exposure()[:, 0] == pytest.approx(inside.prod(axis=1))


def test_the_camera_sees_four_tiles_where_the_stage_says(experiment):
    file = experiment(IMAGE, scan={"mask": "golay:2"}, modulator=STAGE | DRIVERS["grbl"])
    picture = photograph_plate(file, 1, noise=0)
    tiles = load_experiment(file).scan.designed_tiles()
    expected = np.zeros((16, 16))
    for tile, (row, col) in zip(tiles, [(2, 12), (2, 2), (12, 12), (12, 2)], strict=True):
        expected[row : row + 2, col : col + 2] = tile
    assert picture == pytest.approx(expected)


@pytest.mark.parametrize("mask", ["fibonacci:7", "golay:2"])
@pytest.mark.parametrize(
    ("encoders", "words"), [(None, "before any repair"), (0.005, "after repair by read")]
)
def test_the_estimate_agrees_with_a_dry_run(experiment, photograph, tmp_path, mask, encoders, words):
    bench = {
        "jitter": 0.1,
        "backlash": 0.2,
        "cell_error": 0.002,
        "read_noise": 0.002,
        "encoder_noise": encoders,
    }
    truth = photograph[4:14, 2:12] / 255
    file = experiment(truth, scan={"mask": mask, "repeats": 2}, bench=bench)
    facts = estimate(file)
    image = run_experiment(file, tmp_path / "s.h5", dry_run=True).image
    assert facts["rms_error"] == pytest.approx(np.sqrt(np.mean((image - truth) ** 2)), rel=0.15)
    assert words in facts["repair"]
    if encoders:
        assert facts["rms_error"] < facts["rms_error_unrepaired"] / 2


@pytest.mark.parametrize(
    ("bench", "words"),
    [
        ({"margin": 6}, None),
        ({"margin": 7}, "5.5 apart in x or 5 in y"),
        ({"jitter": 0.3}, "Raise tolerance"),
    ],
)
def test_the_estimate_warns_of_settings_that_the_flaws_defeat(experiment, bench, words):
    modulator = STAGE | DRIVERS["epics"]
    file = experiment(
        IMAGE, scan={"mask": "golay:2"}, modulator=modulator, bench=bench | {"read_noise": 1e-9}
    )
    facts = estimate(file)
    if words:
        assert words in " ".join(facts["warnings"])
    else:
        assert facts["warnings"] == []
    if "margin" in bench:
        # A Golay pair is exact whatever lies in the margin, until a second tile lights it.
        assert (facts["rms_error"] < 1e-6) == (words is None)
