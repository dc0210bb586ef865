import numpy as np
import pytest
from bluesky.preprocessors import pchain, plan_mutator
from bluesky.utils import Msg, RunEngineInterrupted, single_gen
from ophyd import Signal, SoftPositioner
from ophyd.sim import SynAxis, SynSignal

from huffghost.acquisition import ScanWriter, open_scan
from huffghost.devices import Bench, SimBucket
from huffghost.devices.emulators.parts.plate import Plate
from huffghost.devices.motion.stage import StageModulator
from huffghost.devices.motion.stage_settings import StageSettings
from huffghost.masks import InputError, InstrumentError, Patterns, Scan
from huffghost.plans import step_scan

PLATE = {"pitch": 0.5, "tiles": [[10, 20], [20, 20]], "backlash": 0.25}
MASK = np.array([[1, 2, -1], [0, -2, 1]])
SCAN = Scan((3, 4), MASK, order="tile")


class Axis(SoftPositioner):
    def __init__(self, name, short=0.0, **options):
        self.visited, self.short = [], short
        super().__init__(name=name, init_pos=1, **options)
        self.visited.clear()

    def set(self, place):
        self.visited.append(place)
        return super().set(place - self.short)


def steady_light():
    """A plain signal would never update, and each run would wait for it."""
    return SynSignal(lambda: 1.0, name="bucket")


def test_moves_end_from_one_side_and_rows_need_no_overshoot():
    x, y = Axis("x"), Axis("y")
    with StageModulator(x, y, **PLATE) as stage:
        for index in (0, 1, 6, 24):
            stage.show(SCAN.patterns([index]))
    assert x.visited == [8.75, 9, 9.5, 8.75, 9, 19]
    assert y.visited == [19.25, 19.5, 20, 19.25, 19.5]


@pytest.mark.parametrize("turned", [{}, {"direction": [-1, 1]}, {"flip_x": True, "flip_y": True}])
def test_a_scan_on_simulated_motors_reads_the_patterns(engine, turned):
    image = np.random.default_rng(0).random((3, 4))
    bench, x, y = Bench(image), SynAxis(name="x"), SynAxis(name="y")
    stage = StageModulator(x, y, clock=bench.clock, **PLATE, **turned)
    plate, readings = Plate(bench, dict(stage.settings)), []
    for axis in (x, y):
        axis.readback.subscribe(lambda **_: plate.follow(np.array([x.position, y.position])), run=False)
    bench.align(stage)
    with stage:
        engine(
            step_scan(SCAN, stage, SimBucket(bench)),
            {"event": lambda _, event: readings.append(event["data"]["bucket"])},
        )
    expected = (SCAN.patterns(range(len(SCAN))).frames() * image).sum(axis=(1, 2)) / 255
    np.testing.assert_allclose(readings, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("turned", "stray"),
    [
        ({}, [0.02, -0.04]),
        ({"direction": [-1, 1]}, [0.02, 0.04]),
        ({"flip_y": True}, [-0.02, -0.04]),
        ({"direction": [-1, -1], "flip_x": True, "settle": 0.001}, [-0.02, -0.04]),
    ],
)
def test_read_backs_are_stored_in_cells_from_each_exposures_own_tile(engine, tmp_path, turned, stray):
    stage = StageModulator(Axis("x", short=0.02), Axis("y", short=-0.01), **PLATE, **turned)
    with stage:
        for stretch in ([20, 28], [0, 3]):
            plan = step_scan(SCAN, stage, steady_light(), ranges=[stretch])
            engine(plan, ScanWriter(tmp_path / "s.h5", image=False))
    stored = open_scan(tmp_path / "s.h5")
    corners = np.moveaxis(np.mgrid[-1:3, -2:4], 0, -1)[:, :, np.newaxis]
    expected = np.where(np.isnan(stored.readings[0]), np.nan, corners + stray)
    assert np.isfinite(expected).sum() == 2 * 11
    np.testing.assert_allclose(stored.positions[0], expected, atol=1e-12)


def test_a_pause_loses_no_position(engine, tmp_path):
    creates = []

    def pause_before_third_reading(message):
        if message.command != "create" or any(message is seen for seen in creates):
            return None, None
        creates.append(message)
        if len(creates) != 3:
            return None, None
        return pchain(single_gen(Msg("pause")), single_gen(message)), None

    with StageModulator(Axis("x", short=0.02), Axis("y"), **PLATE) as stage:
        plan = step_scan(SCAN, stage, steady_light(), ranges=[[0, 6]])
        engine.subscribe(ScanWriter(tmp_path / "s.h5", image=False))
        with pytest.raises(RunEngineInterrupted):
            engine(plan_mutator(plan, pause_before_third_reading))
        engine.resume()
    expected = [[-1, col - 0.04] for col in range(-2, 4)]
    np.testing.assert_allclose(open_scan(tmp_path / "s.h5").positions[0][0, :, 0], expected, atol=1e-12)


def test_a_sample_moved_under_a_fixed_plate_comes_out_upright(engine, tmp_path):
    sample = np.random.default_rng(1).random((3, 4))
    # The plate in the laboratory, in cells, with its tiles' top left cells at (8, 8) and (8, 28).
    plate = np.zeros((20, 40))
    plate[8:10, 8:11] = (2 + MASK) / 4
    plate[8:10, 28:31] = (2 - MASK) / 4
    x = Axis("x")
    y = Axis("y")

    class Light(Signal):
        def get(self, **_):
            # A rising position carries the sample right and down, at 0.5 to a cell.
            row = round(y.position / 0.5)
            col = round(x.position / 0.5)
            return float((plate[row : row + 3, col : col + 4] * sample).sum())

    scan = SCAN.changed(levels=8)
    with StageModulator(x, y, pitch=0.5, tiles=[[4, 4], [14, 4]], direction=[-1, -1], bits=3) as stage:
        engine(step_scan(scan, stage, Light(name="bucket")), ScanWriter(tmp_path / "s.h5"))
    image = open_scan(tmp_path / "s.h5").image
    np.testing.assert_allclose(image / image.sum(), sample / sample.sum(), atol=1e-12)


@pytest.mark.parametrize(
    ("scan", "plate", "words"),
    [
        ({"pedestal": "field"}, {}, "footprint"),
        ({"edges": "wrap"}, {}, "cannot wrap"),
        ({}, {"tiles": [[10, 20]]}, "needs 2 tiles"),
        ({"levels": 2}, {"bits": 1}, "needs 6 tiles"),
        ({}, {"tiles": [[10, 20], [12.9, 21.9]]}, "3 apart in x or 2 in y"),
        ({}, {"x_limits": [8.8, 30]}, "x must travel from 8.75 to 21.5"),
        ({}, {"y_limits": [0, 20.9]}, "y must travel from 19.25 to 21"),
    ],
)
def test_what_a_plate_cannot_do_is_refused(scan, plate, words):
    with pytest.raises(InputError, match=words):
        StageSettings.parse(PLATE | plate, "plate").check(Scan((3, 4), MASK, **scan), False)


def test_a_scan_that_just_fits_is_taken():
    tight = {"tiles": [[10, 20], [13, 20]], "x_limits": [8.75, 14.5]}
    x = Axis("x")
    with StageModulator(x, Axis("y"), **PLATE | tight) as stage:
        stage.check_scan(SCAN, False)
        stage.show(SCAN.patterns([len(SCAN) - 1]))
    assert x.position == 14.5


def test_the_positioners_own_limits_refuse_the_scan_before_any_move():
    x, y = Axis("x", limits=(0, 21)), Axis("y")
    stage = StageModulator(x, y, **PLATE)
    stage.check_scan(SCAN, False)
    with pytest.raises(InputError, match="controller's limits allow 0 to 21"):
        stage.open()
    assert x.visited == y.visited == []


def test_a_move_that_falls_short_is_a_fault():
    stage = StageModulator(Axis("x", short=0.1), Axis("y"), **PLATE)
    with stage, pytest.raises(InstrumentError, match=r"sent to \(9, 19.5\) but reads \(8.9, 19.5\)"):
        stage.show(SCAN.patterns([0]))


def test_whole_field_patterns_are_refused():
    frames = Patterns.from_frames(np.stack([np.eye(3, 4, dtype=int), np.zeros((3, 4), int)]), 255)
    with StageModulator(Axis("x"), Axis("y"), **PLATE) as stage:
        for patterns in (Patterns.uniform((3, 4), 255, 255), frames[:1], SCAN.patterns([-1])):
            with pytest.raises(InputError, match="only its own tiles"):
                stage.show(patterns)


def test_travel_time():
    steady = StageSettings.parse(PLATE | {"speed": 2}, "plate")
    assert steady.change_time(SCAN, np.arange(1, 6)) == pytest.approx(5 * 0.5 / 2)
    assert steady.change_time(SCAN, np.array([6])) == pytest.approx((2.75 + 0.25) / 2)
    slow = StageSettings.parse(PLATE | {"speed": 2, "acceleration": 2}, "plate")
    assert slow.change_time(SCAN, np.array([1])) == pytest.approx(2 * (0.5 / 2) ** 0.5)
