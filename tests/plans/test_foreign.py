"""Other people's detectors and motors, from the real ophyd and ophyd-async."""

import asyncio
import threading
import time

import h5py
import numpy as np
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd import Component, Device, Signal
from ophyd.status import StatusBase

from huffghost.acquisition import ScanWriter, describe_scan, open_scan
from huffghost.devices import Bench, SimBucket, SimModulator, StageModulator
from huffghost.masks import InputError, Scan, Series
from huffghost.plans import RegionSum, fly_scan, step_scan
from huffghost.plans.foreign import freshness

OBJECT = np.array([[0.25, 0.75]])
SCAN = Scan((1, 2), "fibonacci:3", exposure=0.002)
PLATE = Scan((1, 2), "fibonacci:3", order="tile")
TILES = {"pitch": 0.5, "tiles": [[10, 10], [20, 10]]}
FEW = [(0, 4)]


class Stats(Device):
    total = Component(Signal, value=0.0, kind="hinted")


class Driver(Device):
    acquire_time = Component(Signal, value=1.0, kind="config")


class Camera(Device):
    cam = Component(Driver)
    stats1 = Component(Stats)
    stats2 = Component(Stats)
    image = Component(Signal, value=np.zeros((2, 3)), kind="omitted")

    def __init__(self, bench):
        super().__init__(name="camera")
        self.bench = bench
        self.times = []

    def trigger(self):
        assert self._staged.value == "yes"
        self.times.append(self.cam.acquire_time.get())
        light = float(self.bench.bucket.read()[0])
        self.stats1.total.put(light)
        self.stats2.total.put(1.0)
        self.image.put(np.array([[9, light, light], [9, 9, 9]]))
        status = StatusBase()
        status.set_finished()
        return status


@pytest.fixture
def sim():
    return pytest.importorskip("ophyd_async.sim")


@pytest.fixture
def blob(sim, tmp_path):
    from ophyd_async.core import StaticFilenameProvider, StaticPathProvider

    return sim.SimBlobDetector(StaticPathProvider(StaticFilenameProvider("frames"), tmp_path), name="blob")


@pytest.fixture
def run(engine, tmp_path):
    def stored(plan):
        engine(plan, ScanWriter(tmp_path / "scan.h5"))
        return open_scan(tmp_path / "scan.h5")

    return stored


def limited(sim, name, high):
    class Limited(sim.SimMotor):
        async def check_value(self, value):
            if value > high:
                raise RuntimeError("past the limit")

    return Limited(name=name)


@pytest.mark.parametrize("with_parent", [False, True])
def test_signals_inside_a_camera_get_one_trigger_and_the_exposure(run, with_parent):
    bench = Bench(OBJECT)
    camera = Camera(bench)
    stats = camera.stats1.total
    plan = step_scan(SCAN, SimModulator(bench), stats, [camera] * with_parent, reference=camera.stats2.total)
    stored = run(plan)
    assert stored.image == pytest.approx(OBJECT)
    assert camera.times == [0.002] * len(SCAN)
    assert camera.cam.acquire_time.get() == 1.0
    assert set(stored.runs[0].start["exposure_timing"].values()) == {"set"}


def test_a_fly_scan_triggers_the_parent_of_a_readable(run):
    bench = Bench(OBJECT)
    camera = Camera(bench)
    run(fly_scan(SCAN, SimModulator(bench), SimBucket(bench), [camera.stats1.total]))
    assert camera.times == [1.0]


def test_a_frame_is_summed_over_a_region(engine, run):
    bench = Bench(OBJECT)
    camera = Camera(bench)
    with pytest.raises(InputError, match="leaves the 2 rows and 3 columns"):
        engine(step_scan(SCAN, SimModulator(bench), RegionSum(camera.image, [0, 2, 1, 2])))
    assert not camera.times
    stored = run(step_scan(SCAN, SimModulator(bench), RegionSum(camera.image, [0, 1, 1, 2])))
    assert stored.image == pytest.approx(2 * OBJECT)
    for region in ([0, 0, 0, 1], [-1, 0, 1, 1], [0, 0, 1.5, 1], [1, 2], 3):
        with pytest.raises(InputError, match="top, left, rows, cols"):
            RegionSum(camera.image, region)


def test_an_exposure_that_the_detector_does_not_take_is_refused(engine, monkeypatch):
    monkeypatch.setattr("huffghost.plans.readout.SET_TIMEOUT", 0.01)
    bench = Bench(OBJECT)
    camera = Camera(bench)
    camera.cam.acquire_time.put = lambda *_, **__: None
    with pytest.raises(InputError, match="set to 0.002 s but reads 1"):
        engine(step_scan(SCAN, SimModulator(bench), camera.stats1.total))


def test_a_plain_signal_is_waited_for_and_reported_if_it_never_updates(run, caplog, monkeypatch):
    monkeypatch.setattr(freshness, "UPDATE_WAIT", 0.0)
    scan = Scan((1, 2), "fibonacci:3", exposure=0.05)
    stored = run(step_scan(scan, SimModulator(Bench(OBJECT)), Signal(name="pv", value=1.0), ranges=FEW))
    assert stored.runs[0].stop["time"] - stored.runs[0].start["time"] >= 4 * 0.05
    assert stored.runs[0].start["exposure_timing"] == {"pv": "waited"}
    assert "4 readings of pv may be stale" in stored.runs[0].stop["reason"]
    assert any("may be stale" in warning for warning in describe_scan(stored.path)["warnings"])
    assert "4 readings of pv may be stale" in caplog.text


def test_a_slow_signal_is_read_only_once_it_has_seen_the_pattern(run, caplog):
    modulator = SimModulator(Bench(OBJECT))
    pv = Signal(name="pv", value=-1.0)
    modulator.on_show.append(lambda _: threading.Timer(0.05, pv.put, [modulator.block.index[0]]).start())
    stored = run(step_scan(SCAN, modulator, pv, ranges=FEW))
    assert stored.by_exposure()[:4, 0].tolist() == [0, 1, 2, 3]
    assert "stale" not in caplog.text


def test_a_failed_run_is_dark_before_it_is_closed(engine):
    bench = Bench(OBJECT)
    light = {}

    def watch(name, document):
        light[name] = float(bench.bucket.read()[0])
        if name == "event" and light[name]:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        engine(step_scan(SCAN, SimModulator(bench), SimBucket(bench)), watch)
    assert light["event"] > 0 and light["stop"] == 0


@pytest.mark.parametrize("region", [None, [100, 150, 20, 30]])
def test_a_detector_that_writes_a_file_is_a_bucket(run, blob, tmp_path, region):
    modulator = SimModulator(Bench(OBJECT))
    modulator.on_show.append(lambda _: blob.pattern_generator.set_x(0.4 * modulator.block.index[0]))
    bucket = RegionSum(blob, region) if region else blob
    scan = Scan((1, 2), "fibonacci:3", exposure=0.05)
    stored = run(
        step_scan(scan, modulator, bucket, [blob], reference=RegionSum(blob, name="all"), ranges=FEW)
    )
    with h5py.File(tmp_path / "frames.h5") as file:
        frames = file["entry/data/data"][...]
    # The simulation's peak is 255 counts a second, times (2 + cos 10) / 4 at x = 0.
    assert frames[0].max() == int(255 * 0.05 * (2 + np.cos(10)) / 4)
    if region:
        frames = frames[:, 100:120, 150:180]
    expected = frames.sum(axis=(1, 2)).tolist()
    assert len(set(expected)) > 1
    assert stored.by_exposure()[:4, 0].tolist() == expected
    assert [name for name, _ in stored.documents()].count("stream_datum") == 8


@pytest.mark.parametrize("plan", [step_scan, fly_scan])
def test_a_detector_that_writes_a_file_is_a_readable(run, blob, plan):
    bench = Bench(OBJECT)
    blob.pattern_generator.setup_acquisition_parameters(0.001, 0.001, 1)
    stored = run(plan(SCAN, SimModulator(bench), SimBucket(bench), [blob], ranges=FEW))
    assert stored.done().sum() == 4
    files = [document["uri"] for name, document in stored.documents() if name == "stream_resource"]
    assert files[0].endswith("frames.h5")


def test_a_channel_of_an_async_detector_is_a_bucket(run, sim):
    detector = sim.SimPointDetector(None, name="counter")
    stored = run(
        step_scan(SCAN, SimModulator(Bench(OBJECT)), detector.channel[1].value, [detector], ranges=FEW)
    )
    assert stored.by_exposure()[:4, 0].tolist() == [int(10000 * 0.002 * (2 + np.cos(10)) / 4)] * 4


def test_an_async_positioner_is_asked_before_anything_moves(engine, run, sim):
    bench = Bench(OBJECT)
    scan = Scan((1, 2), "fibonacci:3", series=Series("angle", (1.0, 7.0)))
    with pytest.raises(InputError, match="angle cannot go to 7.0: past the limit"):
        engine(fly_scan(scan, SimModulator(bench), SimBucket(bench), positioner=limited(sim, "angle", 5)))
    stored = run(fly_scan(scan, SimModulator(bench), SimBucket(bench), positioner=limited(sim, "angle", 9)))
    events = [document["data"] for name, document in stored.documents() if name == "event"]
    assert [data["angle"] for data in events if "angle" in data] == [1, 7]


def test_async_motors_carry_a_plate_and_are_read_back(engine, sim):
    class Short(sim.SimMotor):
        def set(self, place):
            return super().set(place - 0.01)

    events = []
    bucket = SimBucket(Bench(OBJECT))
    x = Short(name="x")
    with StageModulator(x, sim.SimMotor(name="y"), **TILES) as stage:
        engine(step_scan(PLATE, stage, bucket, [x], ranges=FEW), {"event": lambda _, e: events.append(e)})
    assert [event["data"]["x"] for event in events] == pytest.approx([8.99, 9.49, 9.99, 10.49])
    found = np.array([event["data"]["modulator_position"] for event in events])
    assert found == pytest.approx(np.array([[-2, col - 0.02] for col in (-2, -1, 0, 1)]))

    stage = StageModulator(limited(sim, "x", 15), sim.SimMotor(name="y"), **TILES)
    with stage, pytest.raises(FailedStatus) as failure:
        engine(step_scan(PLATE, stage, bucket))
    assert "x cannot go to 20.5" in str(failure.value.__cause__)


def test_a_pause_stops_async_motors_and_the_scan_goes_on(engine, sim):
    def call(work):
        async def awaited():
            return await work()

        return asyncio.run_coroutine_threadsafe(awaited(), engine.loop).result(5)

    def pause_once_moving():
        while call(x.motor_done_move.get_value):
            time.sleep(0.01)
        engine.request_pause()

    x = sim.SimMotor(name="x", instant=False)
    pauser = threading.Thread(target=pause_once_moving)
    with StageModulator(x, sim.SimMotor(name="y"), **TILES) as stage:
        pauser.start()
        with pytest.raises(RunEngineInterrupted):
            engine(step_scan(PLATE, stage, SimBucket(Bench(OBJECT)), ranges=[(0, 1)]))
        pauser.join()
        assert call(x.motor_done_move.get_value) == 1
        assert call(x.user_readback.get_value) < 5
        call(lambda: x.velocity.set(0))
        engine.resume()
    assert call(x.user_readback.get_value) == 9
