"""Imports of a plate on a stage: motor columns, positions, the order of tiles and sets of masks."""

import json

import event_model
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from huffghost.acquisition import import_readings
from huffghost.acquisition.importer.assignment import assign
from huffghost.acquisition.importer.files.axes import Channel
from huffghost.acquisition.importer.files.recording import Recording
from huffghost.acquisition.importer.motors import Windows, place_rows
from huffghost.devices.motion.stage_settings import StageSettings
from huffghost.masks import InputError, Scan

FIELD = (9, 11)
OBJECT = np.random.default_rng(0).random(FIELD)
PITCH = 0.5
TILES = [[10.0, 5.0], [20.0, 5.0], [10.0, 15.0], [20.0, 15.0]]
STAGE = f'[modulator]\ndriver = "epics"\nx_motor = "X"\ny_motor = "Y"\npitch = {PITCH}\ntiles = {TILES}\n'


def direct(mask="fibonacci:3"):
    """Readings (rows, cols, tile) from direct sums, and each one's (row, col)."""
    masks = Scan(FIELD, mask).masks
    tiles = [(1 + sign * each) / 2 for each in masks for sign in (1, -1)]
    readings = np.stack([signal.correlate2d(OBJECT, tile) for tile in tiles], axis=-1)
    corner = np.moveaxis(np.indices(readings.shape)[:2], 0, -1) + 1.0 - masks.shape[1:]
    return readings, corner


def motor_table(readings, corner):
    """Rows of x, y and the reading, tile by tile."""
    motors = corner[..., ::-1] * PITCH + TILES[: readings.shape[-1]]
    return np.moveaxis(np.concatenate([motors, readings[..., np.newaxis]], axis=-1), 2, 0).reshape(-1, 3)


@pytest.fixture
def imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(values, head=None, mask="fibonacci:3", keys="", stage=STAGE, solve=False, **options):
        (tmp_path / "e.toml").write_text(f'[scan]\nfield = {list(FIELD)}\nmask = "{mask}"\n{keys}\n{stage}')
        (tmp_path / "s.h5").unlink(missing_ok=True)
        if head is None:
            np.save("a.npy", values)
        else:
            np.savetxt("a.csv", values, delimiter=",", header=head, comments="", encoding="utf-8")
        with monkeypatch.context() as patch:
            if not solve:
                patch.setattr("huffghost.acquisition.recording.writer.store_image", lambda raw: None)
            return import_readings("a.npy" if head is None else "a.csv", "e.toml", "s.h5", **options)

    return run


MOTORS = {"head": "x (mm),y (mm),diode", "x_column": "x", "y_column": "y"}


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("plate_order.txt", "", "tile order"),
        ("plate_snake.csv", "--column diode --x-column x --y-column y --monitor I0", "monitor I0"),
    ],
)
def test_other_programs_scans_of_a_plate_give_the_object(name, options, said, shared, cli, tmp_path):
    faults = shared / "faults"
    files = faults / name, "--experiment", faults / "plate.toml", "--out", tmp_path / "s.h5"
    done = cli("import", *files, *options.split())
    assert said in done.out + done.err
    cli("reconstruct", tmp_path / "s.h5", "--out", tmp_path / "i.npy")
    np.testing.assert_allclose(np.load(tmp_path / "i.npy"), np.load(faults / "plate_truth.npy"), atol=1e-5)


@given(
    st.integers(0, 2**32),
    st.integers(1, 3),
    st.floats(0, 0.45),
    st.floats(0, 0.2),
    st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
    st.tuples(st.booleans(), st.booleans()),
)
def test_a_scan_shuffled_any_way_comes_back_the_same(seed, repeats, jitter, lost, direction, flips):
    rng = np.random.default_rng(seed)
    scan = Scan((4, 5), "fibonacci:3", repeats=repeats, order="tile")
    stage = StageSettings(pitch=PITCH, tiles=TILES, direction=direction, flip_x=flips[0], flip_y=flips[1])
    # The driver's own targets say where the stage goes for each exposure.
    motors = stage.targets(scan.patterns(range(len(scan))).flipped(stage.flip_y, stage.flip_x))
    motors += rng.uniform(-jitter, jitter, motors.shape) * PITCH
    rows = rng.permutation(len(scan))[: round(len(scan) * (1 - lost))]
    recording = Recording("a.csv", [Channel("diode", "", rows * 1.0)])
    _, placed = place_rows(recording, [], motors[rows], 0, Windows(stage, scan))

    index = np.flatnonzero(placed.taken)
    found = placed.readings[index, 0].astype(int)
    assert sorted(found) == sorted(rows)
    np.testing.assert_array_equal(found % scan.schedule.per_frame, index % scan.schedule.per_frame)
    assert np.abs(placed.positions[index] - scan.patterns(found).corner).max() <= jitter + 1e-9


def test_rows_that_jitter_rounds_to_one_place_each_keep_their_own(imported):
    readings, corner = direct()
    corner[3, 4, 0, 1] += 0.6
    corner[0, 0, 1, 0] -= 0.6
    stored = imported(np.random.default_rng(1).permutation(motor_table(readings, corner)), **MOTORS)
    np.testing.assert_array_equal(stored.readings[:][..., 0], [readings])
    np.testing.assert_allclose(stored.positions[0], corner, atol=1e-12)
    for name, document in stored.documents():
        event_model.schema_validators[event_model.DocumentNames[name]].validate(document)


def test_jitter_leaves_no_position_of_a_large_grid_empty():
    grid = np.array([60, 70])
    points = np.argwhere(np.ones(grid)) + np.random.default_rng(8).normal(0, 0.25, (4200, 2))
    assert len(np.unique(np.rint(points), axis=0)) < 4000
    position = assign(points, grid, 1, 1.2)
    assert sorted(position) == list(range(4200))
    assert np.mean(position == np.arange(4200)) > 0.98


def test_a_repeated_row_is_kept_and_a_missing_one_is_not_filled(imported, caplog):
    readings, corner = direct()
    table = motor_table(readings, corner)
    table[1] = table[0] + [0, 0, 7]
    stored = imported(table, **MOTORS).readings[:][..., 0]
    np.testing.assert_allclose(stored[:, 0, 0, 0], readings[0, 0, 0] + np.array([0, 7]))
    assert np.isnan(stored[:, 0, 1, 0]).all()
    assert "stored with 2 repeats" in caplog.text
    assert "no row for 1 of 286" in caplog.text


@pytest.mark.parametrize("mask", ["fibonacci:3", "golay:4"])
def test_a_row_may_hold_a_column_for_each_tile(mask, imported):
    readings, corner = direct(mask)
    slots = readings.shape[-1]
    rng = np.random.default_rng(2)
    lamp = rng.uniform(1, 2, (readings[..., 0].size, 1))
    motors = motor_table(readings, corner)[: len(lamp), :2]
    table = rng.permutation(np.hstack([motors, lamp, readings.reshape(-1, slots)[:, ::-1] * lamp]))
    names = ["a_plus", "a_minus", "b_plus", "b_minus"][:slots]
    options = MOTORS | {"head": ",".join(["x", "y", "I0", *names[::-1]]), "monitor": "I0"}
    stored = imported(table, mask=mask, column=names if slots > 2 else (), **options)
    np.testing.assert_allclose(stored.readings[0][..., 0], readings * table[0, 2])
    np.testing.assert_allclose(stored.positions[0], corner, atol=1e-12)


@pytest.mark.parametrize("head", ["x,y,diode\nmm,mm,-", "X （mm）,Y [mm],diode"])
def test_motors_are_found_however_their_unit_is_written(head, imported):
    readings, corner = direct()
    stored = imported(motor_table(readings, corner), **MOTORS | {"head": head})
    np.testing.assert_array_equal(stored.readings[0][..., 0], readings)


def test_columns_without_headings_are_numbered_from_the_first(imported):
    readings, corner = direct()
    table = motor_table(readings, corner)
    table = np.column_stack([np.arange(len(table)), table[:, :2], np.roll(table[:, 2], 1)])
    stored = imported(table, x_column=2, y_column=3, column=4, lag=1)
    np.testing.assert_array_equal(stored.readings[0].ravel()[:-1], readings.ravel()[:-1])
    assert stored.missing() == [[285, 286]]


@pytest.mark.parametrize(
    ("scale", "options", "message"),
    [
        ([1000, 1000, 1], {}, "multiplied by 0.001"),
        (1, {"x_column": "y", "y_column": "x"}, "exchanged"),
        (1, {"stage": ""}, r"none under \[modulator\]"),
        (1, {"stage": '[modulator]\ndriver = "sim"'}, r"none under \[modulator\]"),
        (1, {"stage": STAGE.replace("0.5", "5.0")}, "same stage positions"),
        (1, {"stage": STAGE.replace("0.5", "0.75")}, "pile up"),
        (1, {"stage": STAGE + "direction = [-1, 1]"}, "direction"),
        (1, {"y_column": None}, "Give both"),
        (1, {"y_column": "x"}, "given twice"),
        (1, {"positions": "p.npy"}, "one of them"),
        (1, {"lag": "auto"}, "give a number"),
        (1, {"order": "snake"}, "position, tile"),
    ],
)
def test_motor_columns_that_cannot_be_right_are_refused(scale, options, message, imported, tmp_path):
    with pytest.raises(InputError, match=message):
        imported(motor_table(*direct()) * scale, **MOTORS | options)
    assert not list(tmp_path.glob("*s.h5*"))


@pytest.mark.parametrize("bad", [0, -2])
def test_a_monitor_needs_no_motors_but_must_be_lit(bad, imported):
    readings, _ = direct()
    lamp = np.random.default_rng(3).uniform(1, 2, readings.size)
    table = np.column_stack([lamp, readings.ravel() * lamp])
    stored = imported(table, "I0,diode", stage="", monitor="I0")
    np.testing.assert_allclose(stored.readings[0][..., 0], readings * lamp[0])
    trace = imported(table.repeat(4, axis=0), "I0,diode", stage="", monitor="I0", period=4, interval=1)
    np.testing.assert_allclose(trace.readings[0][..., 0], readings * lamp[0])
    table[40, 0] = bad
    with pytest.raises(InputError, match="zero or negative.*number 41"):
        imported(table, "I0,diode", monitor="I0")


LAYOUTS = {
    "grid": lambda y: y,
    "run": lambda y: y.reshape(-1, *y.shape[3:]),
    "run of tiles": lambda y: np.moveaxis(y, 2, 0).reshape(-1, *y.shape[3:]),
    "tiles first": lambda y: np.moveaxis(y, 2, 0),
}


def test_positions_show_the_order_of_a_snaked_run(imported):
    readings, corner = direct()
    corner += np.random.default_rng(9).normal(0, 0.2, corner.shape)
    for values in (readings, corner):
        values[1::2] = values[1::2, ::-1].copy()
    np.save("p.npy", LAYOUTS["run of tiles"](corner))
    stored = imported(LAYOUTS["run of tiles"](readings), positions="p.npy")
    np.testing.assert_array_equal(stored.readings[0][..., 0], readings)
    np.testing.assert_array_equal(stored.positions[0], corner)


def test_motor_columns_that_are_not_named_draw_a_notice(imported, caplog):
    imported(motor_table(*direct()), MOTORS["head"], column="diode", order="tile")
    assert "--x-column x --y-column y" in caplog.text


@pytest.mark.parametrize("layout", LAYOUTS)
def test_positions_are_stored_as_given(layout, imported):
    readings, corner = direct()
    corner += np.random.default_rng(4).normal(0, 0.1, corner.shape)
    np.save("p.npy", LAYOUTS[layout](corner))
    stored = imported(LAYOUTS[layout](readings), positions="p.npy")
    np.testing.assert_array_equal(stored.readings[0][..., 0], readings)
    np.testing.assert_array_equal(stored.positions[0], corner)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p * 0.01, "unit"),
        (lambda p: p[:, :, 0], r"\(11, 13, 2, 2\)"),
        (lambda p: p.swapaxes(0, 1), "Transpose"),
        (lambda p: p * np.nan, "finite"),
    ],
)
def test_positions_that_cannot_be_right_are_refused(change, message, imported):
    readings, corner = direct()
    np.save("p.npy", change(corner))
    with pytest.raises(InputError, match=message):
        imported(readings, positions="p.npy")


@pytest.mark.parametrize("mask", ["fibonacci:3", "golay:4"])
@pytest.mark.parametrize(("layout", "order"), [("run", "position"), ("run of tiles", "tile")])
def test_the_order_that_fits_is_taken(mask, layout, order, imported, caplog):
    readings, _ = direct(mask)
    # One tile passes 5% too little, so that neither order fits exactly.
    readings[..., 0] *= 0.95
    readings += np.random.default_rng(5).normal(0, 0.003, readings.shape)
    stored = imported(LAYOUTS[layout](readings), mask=mask)
    np.testing.assert_array_equal(stored.readings[0][..., 0], readings)
    assert f"fit {order} order" in caplog.text


def test_position_order_stays_unless_a_plate_or_the_user_says_otherwise(imported, caplog):
    noise = np.random.default_rng(6).random((11, 13, 2))
    np.testing.assert_array_equal(imported(noise.ravel()).readings[0][..., 0], noise)
    assert "do not show their order" in caplog.text
    run = LAYOUTS["run of tiles"](direct()[0])
    np.testing.assert_array_equal(imported(run, stage="").readings[0].ravel(), run)
    np.testing.assert_array_equal(imported(run, order="position").readings[0].ravel(), run)
    side_by_side = np.hstack([noise[..., 0], noise[..., 1]])
    stacked = np.vstack([noise[..., 0], noise[..., 1]])
    for values in (noise, noise.reshape(-1, 2), side_by_side, stacked, stacked.ravel()):
        np.testing.assert_array_equal(imported(values, stage="", order="tile").readings[0][..., 0], noise)


def test_a_count_that_fits_without_the_plates_bit_planes_is_read_as_pairs(imported):
    for slots in (2, Scan(FIELD, "fibonacci:7", levels=2).shape[-1]):
        values = np.random.default_rng(7).random((15, 17, slots))
        stored = imported(values, mask="fibonacci:7", stage=STAGE + "bits = 1")
        np.testing.assert_array_equal(stored.readings[0][..., 0], values)


SET_LAYOUTS = {
    "four to a row": lambda y: y.reshape(-1, 4),
    "four rows": lambda y: y.reshape(-1, 4).T,
    "rows of positions": lambda y: y.reshape(len(y), -1),
    "masks and signs last": lambda y: y.reshape(*y.shape[:2], 2, 2),
    "masks and signs first": lambda y: np.moveaxis(y, 2, 0).reshape(2, 2, *y.shape[:2]),
    "pairs for each mask": lambda y: np.stack([y[..., :2], y[..., 2:]]),
}


@pytest.mark.parametrize("layout", ["grid", "tiles first", *SET_LAYOUTS])
def test_a_set_of_masks_comes_in_any_shape(layout, imported):
    readings, _ = direct("golay:4")
    stored = imported((LAYOUTS | SET_LAYOUTS)[layout](readings), mask="golay:4", stage="")
    np.testing.assert_array_equal(stored.readings[0][..., 0], readings)


@pytest.mark.parametrize(("layout", "stage"), [("run", ""), ("run of tiles", STAGE)])
def test_the_lag_of_a_set_is_found(layout, stage, imported):
    run = np.append(np.zeros(3), LAYOUTS[layout](direct("golay:4")[0]))
    stored = imported(run, mask="golay:4", stage=stage, lag="auto", solve=True)
    np.testing.assert_allclose(stored.image, OBJECT, atol=1e-9)


def test_measured_tiles_are_stored_and_reported(imported, cli):
    tiles = 0.9 * Scan(FIELD, "fibonacci:3").designed_tiles()
    np.save("tiles.npy", tiles)
    stored = imported(0.9 * direct()[0], keys='measured = "tiles.npy"')
    np.testing.assert_array_equal(stored.attachment("plate/tiles"), tiles)
    assert "measured tiles" in cli("import", "a.npy", "--experiment", "e.toml", "--out", "t.h5").out
    facts = json.loads(cli("import", "a.npy", "--experiment", "e.toml", "--out", "u.h5", "--json").out)
    assert (facts["order"], facts["positions"]) == ("position", False)
