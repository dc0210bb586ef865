"""Sweeps, against where the emulators' plates really were."""

import asyncio
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import event_model
import numpy as np
import pytest
from bluesky.preprocessors import pchain, plan_mutator
from bluesky.utils import FailedStatus, Msg, RunEngineInterrupted, single_gen
from ophyd import Signal, SoftPositioner
from ophyd.sim import SynAxis

from huffghost.acquisition import ScanWriter, estimate, load_experiment, open_scan, resume
from huffghost.acquisition.session.rig import Rig, assemble
from huffghost.acquisition.storage.reader import frame_track
from huffghost.acquisition.studies.timing import duration
from huffghost.devices import Bench, SimBucket, StageModulator
from huffghost.masks import InputError, InstrumentError, Scan
from huffghost.masks.scans.rows import Row, rows
from huffghost.plans import fly_scan

IMAGE = np.random.default_rng(0).random((2, 3))
PLATE = {"pitch": 0.1, "tiles": [[-4.5, -1.0], [-3.5, -1.0]], "backlash": 0}
GRBL = {"driver": "grbl", "port": "COM1", **PLATE}
EPICS = {"driver": "epics", "x_motor": "T:m1", "y_motor": "T:m2", "speed": 8.0, "acceleration": 40.0, **PLATE}
SWEPT = {"mask": "fibonacci:3", "mode": "fly", "exposure": 0.02}
SCAN = Scan((2, 3), "fibonacci:3", order="tile", exposure=0.02)
TWO_ROWS = [[5, 15]]


@pytest.fixture
def rig(experiment, tmp_path):
    """Opens a rig. Its `truth` is the middle of the path behind each exposure's light, and its length."""
    with ExitStack() as stack:

        def build(modulator=GRBL, scan=None, dry_run=False, **tables):
            if modulator["driver"] == "epics":
                pytest.importorskip("caproto")
            file = experiment(IMAGE, scan=SWEPT | (scan or {}), modulator=modulator, **tables)
            made = stack.enter_context(assemble(load_experiment(file), dry_run, not dry_run))
            made.open()
            bench = made.bench
            behind = bench.plate.light_along
            truth = {}

            def noted(start, end):
                truth[int(bench._exposures(1)[0])] = ((start + end) / 2, end - start)
                return behind(start, end)

            bench.plate.light_along = noted
            return SimpleNamespace(made=made, truth=truth, file=file, board=made.modulator.backend)

        yield build


def tracks(stored, index):
    return [frame_track(stored, name, 0)[index] for name in ("position", "travel")]


def assert_true_to_the_plate(stored, truth, index, within=0.06):
    """The exposures must be of the first tile, which is the one that the bench follows."""
    found = np.stack(tracks(stored, index), axis=1)
    np.testing.assert_allclose(found, [truth[each] for each in index], atol=within)
    assert np.abs(found[:, 0] - stored.scan.patterns(index).corner).max() < 0.3


def run(engine, rig, path, ranges=TWO_ROWS):
    engine(rig.made.plan(ranges), ScanWriter(path, image=False))
    return open_scan(path)


@pytest.mark.parametrize(
    ("turned", "second_row"),
    [({}, -1), ({"backlash": 0.2}, 1), ({"flip_x": True, "flip_y": True, "direction": [-1, 1]}, -1)],
)
def test_rows_snake_only_without_backlash_and_are_placed_where_the_plate_was(
    engine, rig, tmp_path, turned, second_row
):
    swept = rig(GRBL | turned)
    swept.board.clock_rate = 1.005
    stored = run(engine, swept, tmp_path / "s.h5")
    assert_true_to_the_plate(stored, swept.truth, np.arange(5, 15))
    _, travel = tracks(stored, [7, 12])
    np.testing.assert_allclose(travel, [[0, second_row * 0.95], [0, 0.95]], atol=0.02)


def test_a_moving_board_gives_five_reports_a_second_each_late(rig):
    swept = rig()
    stage = swept.made.modulator
    stage._queue(np.array([-50.0, -1.0]), 5.0)
    stage.clock.sleep(1.0, None)
    seen = np.array([(stage._machine_position()[0], stage.clock.now()) for _ in range(20)])
    ages = seen[:, 1] - seen[0, 1] + (seen[:, 0] - seen[0, 0]) / 5
    assert np.diff(seen[:, 0]) == pytest.approx(-1, abs=0.01)
    assert 0.01 < np.ptp(ages) < 0.016


@pytest.mark.parametrize(
    "detector",
    [
        {"driver": "serial", "port": "COM2"},
        {"driver": "keithley6485", "port": "COM2"},
        {"driver": "sr830", "port": "COM2", "time_constant": 0.003},
    ],
    ids=lambda detector: detector["driver"],
)
def test_a_reading_is_placed_by_when_its_detector_saw_the_light(engine, rig, tmp_path, detector):
    swept = rig(detector=detector)
    position, _ = tracks(run(engine, swept, tmp_path / "s.h5"), np.arange(5, 15))
    np.testing.assert_allclose(position, [swept.truth[each][0] for each in range(5, 15)], atol=0.04)


def test_epics_motors_with_a_wrong_clock_get_their_velocity_back_even_from_a_fault(engine, rig, tmp_path):
    swept = rig(EPICS | {"timeout": 1.0})
    swept.board.clock_error = 37.0
    x = swept.board.motors[0]
    stored = run(engine, swept, tmp_path / "s.h5", [[5, 10]])
    assert_true_to_the_plate(stored, swept.truth, np.arange(5, 10), within=0.15)
    assert x.fields["VELO"].value == 8
    x.obstacle = -4.5
    with pytest.raises(FailedStatus) as failure:
        run(engine, swept, tmp_path / "t.h5", [[10, 15]])
    assert "stopped or blocked" in str(failure.value.__cause__)
    assert x.fields["VELO"].value == 8


def pausing(plan, stage, after):
    """Pause once, when the stage has been asked for this many positions."""
    asked = []

    def insert(message):
        if message.command != "set" or message.obj is not stage or any(message is one for one in asked):
            return None, None
        asked.append(message)
        if len(asked) != after:
            return None, None
        return pchain(single_gen(message), single_gen(Msg("pause"))), None

    return plan_mutator(plan, insert)


def test_a_pause_stops_the_stage_and_the_whole_row_is_taken_again(engine, rig, tmp_path):
    swept = rig()
    events = []
    engine.subscribe(ScanWriter(tmp_path / "s.h5", image=False))
    engine.subscribe(lambda _, event: events.append(event["data"]["modulator_index"].tolist()), "event")
    with pytest.raises(RunEngineInterrupted):
        engine(pausing(swept.made.plan(TWO_ROWS), swept.made.modulator, 8))
    assert swept.board.state == "Idle"
    assert swept.board.position[0] == pytest.approx(-4.55, abs=0.15)
    del swept.truth[10]
    engine.resume()
    assert events == [[9, 8, 7, 6, 5], [10, 11, 12, 13, 14]]
    assert_true_to_the_plate(open_scan(tmp_path / "s.h5"), swept.truth, np.arange(5, 15))


def test_a_row_whose_readings_fall_behind_is_taken_again(engine, rig, tmp_path, caplog):
    swept = rig(dry_run=True)
    bucket = swept.made.bucket
    measure = bucket._measure
    stalls = [0.0] * 7 + [0.1]
    bucket._measure = lambda exposure: (bucket.wait(stalls.pop(0) if stalls else 0), measure(exposure))[1]
    stored = run(engine, swept, tmp_path / "s.h5")
    assert caplog.text.count("fell behind") == 1
    assert_true_to_the_plate(stored, swept.truth, np.arange(5, 15), within=1e-3)


def test_a_scan_with_monitors_resumes_from_mid_row(engine, rig, tmp_path):
    tables = {"shutter": {"driver": "sim"}, "bench": {"dark": 3.0}}
    swept = rig(scan={"dark_every": 4, "reference_every": 9}, **tables)
    writer = ScanWriter(tmp_path / "s.h5", attachments={"bench/object": IMAGE}, image=False)
    engine(swept.made.plan([[0, 19]]), writer)
    stored = resume(tmp_path / "s.h5")
    assert np.abs(stored.image - IMAGE).max() < 0.1
    for name, document in stored.documents():
        event_model.schema_validators[event_model.DocumentNames[name]].validate(document)


@pytest.mark.parametrize("backlash", [0, 0.2])
def test_the_duration_is_that_of_the_emulators_clock(engine, rig, backlash):
    swept = rig(GRBL | {"backlash": backlash})
    ends = []
    engine(swept.made.plan(), {"event": lambda *_: ends.append(swept.made.bench.clock.now())})
    # The first row is not timed, so that the way from home is left out.
    assert duration(swept.made) == pytest.approx((ends[-1] - ends[0]) * 8 / 7, rel=0.1)


def test_a_resume_gives_back_the_velocity_that_a_killed_run_kept(engine, rig, tmp_path, monkeypatch):
    swept = rig(EPICS)
    writer = ScanWriter(tmp_path / "s.h5", attachments={"bench/object": IMAGE}, image=False)
    with closing(writer):
        engine(swept.made.plan([]), lambda name, document: name == "stop" or writer(name, document))
    found = []

    def open_slowed(made):
        made.modulator.open()
        asyncio.run(made.modulator.backend.motors[0].fields["VELO"].write(4.0))

    monkeypatch.setattr(Rig, "open", open_slowed)
    monkeypatch.setattr(
        "huffghost.acquisition.session.resume.record",
        lambda made, *_: found.append(made.modulator.backend.motors[0].fields["VELO"].value),
    )
    resume(tmp_path / "s.h5")
    assert found == [8]


def test_tiles_that_a_sweep_would_bring_into_the_field_draw_a_warning(rig, caplog):
    rig(GRBL | {"tiles": [[-4.5, -1.0], [-3.9, -1.0]]}, dry_run=True)
    assert not caplog.text
    rig(GRBL | {"tiles": [[-4.5, -1.0], [-4.0, -1.0]]}, dry_run=True)
    assert "0.6 apart in x" in caplog.text


def test_a_stage_steps_unless_told_and_estimate_names_the_sweep(experiment):
    far = GRBL | {"tiles": [[-20.0, -9.0], [-10.0, -9.0]]}
    file = experiment(np.ones((2, 40)), scan=SWEPT | {"mode": None}, modulator=far)
    report = estimate(file)
    assert report["mode"] == "step"
    assert 'mode = "fly"' in report["faster"]


def test_limits_include_the_run_up_with_the_boards_own_acceleration(experiment):
    def opened(mode, acceleration=10, **keys):
        file = experiment(IMAGE, scan=SWEPT | {"mode": mode}, modulator=GRBL | keys)
        with assemble(load_experiment(file), emulate=True) as made:
            board = made.modulator.backend
            board.stored[120] = acceleration
            try:
                made.open()
            except InputError:
                assert "$H" not in board.heard
                raise

    opened("step", x_limits=[-5, -3])
    # A ramp of 1.25 mm, and 2 mm at full speed, from the middle of the first tile's row.
    with pytest.raises(InputError, match="x must travel from -7.75 to -0.25"):
        opened("fly", x_limits=[-5, -3])
    with pytest.raises(InputError, match="x must travel from -9 to 1"):
        opened("fly", acceleration=5)


def test_motors_that_cannot_sweep_are_refused(engine):
    bench = Bench(IMAGE)
    x, y = SoftPositioner(name="x", init_pos=0), SoftPositioner(name="y", init_pos=0)
    with pytest.raises(InputError, match="x has no velocity"):
        engine(fly_scan(SCAN, StageModulator(x, y, **PLATE), SimBucket(bench)))
    assert x.position == y.position == 0
    # This one has a velocity, but jumps to its target.
    x = SynAxis(name="x")
    x.velocity.put(7.0)
    x.acceleration.put(0.0)
    stage = StageModulator(x, y, clock=bench.clock, **PLATE)
    with stage, pytest.raises(InstrumentError, match="Too few read-backs.*swept 5 times"):
        engine(fly_scan(SCAN, stage, SimBucket(bench)))
    assert x.velocity.get() == 7


class Stopwatch(Signal):
    def get(self, **_):
        return time.time()


def test_async_motors_sweep_past_a_foreign_detector_in_real_time(engine, tmp_path):
    motors = pytest.importorskip("ophyd_async.sim")
    x, y = motors.SimMotor("x"), motors.SimMotor("y")

    updates = []

    def wait(work):
        return asyncio.run_coroutine_threadsafe(work, engine.loop).result()

    def note(reading):
        updates.append((reading["x"]["timestamp"], reading["x"]["value"]))

    async def connect():
        await asyncio.gather(x.connect(), y.connect())
        await asyncio.gather(x.acceleration_time.set(0.05), x.velocity.set(100.0))
        x.user_readback.subscribe_reading(note)

    wait(connect())
    scan = SCAN.changed(exposure=0.1)
    with StageModulator(x, y, **PLATE) as stage:
        engine.subscribe(ScanWriter(tmp_path / "s.h5", image=False))
        with pytest.raises(RunEngineInterrupted):
            engine(pausing(fly_scan(scan, stage, Stopwatch(name="light"), ranges=[[5, 10]]), stage, 1))
        assert wait(x.velocity.get_value()) == 100
        assert wait(x.motor_done_move.get_value())
        engine.resume()
    assert wait(x.velocity.get_value()) == 100
    stored = open_scan(tmp_path / "s.h5")
    position, travel = tracks(stored, np.arange(5, 10))
    # Each reading is the time at which it was taken.
    places = np.interp(stored.by_exposure()[5:10, 0], *np.transpose(updates))
    np.testing.assert_allclose(position[:, 1], (places + 4.5) / 0.1, atol=0.3)
    assert not travel.any()


@pytest.mark.parametrize("stretch", [range(0, 108), range(7, 61)])
def test_rows_hold_each_exposure_once(stretch):
    scan = SCAN.changed(dark_every=3, reference_every=4, repeats=2)
    blocks = list(rows(scan, stretch, True))
    assert sorted(np.concatenate([block.index for block in blocks])) == list(stretch)
    for block in blocks:
        patterns = block.patterns
        assert isinstance(block, Row) == (scan.schedule.locate(block.index).position >= 0).all()
        assert len(set(patterns.tile)) == len(set(patterns.corner[:, 0])) == 1
        assert (np.diff(patterns.corner[:, 1]) == (-1) ** (patterns.corner[0, 0] % 2)).all()
