import bluesky.plans as bp
import bluesky.preprocessors as bpp
import event_model
import h5py
import numpy as np
import pytest
from bluesky import Msg
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd import Signal, sim
from scipy.signal import correlate

from huffghost.acquisition import ScanWriter, open_scan
from huffghost.devices import Bench, ReplayBucket, SimBucket, SimModulator
from huffghost.masks import InputError, Scan, Series
from huffghost.plans import fly_scan, step_scan

OBJECT = np.random.default_rng(1).random((3, 4))
SCAN = Scan((3, 4), "fibonacci:3", exposure=0.1)
both = pytest.mark.parametrize("plan", [step_scan, fly_scan])


def devices(**flaws):
    bench = Bench(OBJECT, **flaws)
    return bench, SimModulator(bench), SimBucket(bench, lag=flaws.get("lag", 0))


def validate(name, document):
    event_model.schema_validators[event_model.DocumentNames[name]].validate(document)


def assert_whole(path):
    stored = open_scan(path)
    for sign in (0, 1):
        pattern = (1 + (-1) ** sign * np.outer([1, 1, -1], [1, 1, -1])) / 2
        assert stored.readings[0][..., sign, 0] == pytest.approx(correlate(OBJECT, pattern, "full"))
    assert stored.image == pytest.approx(OBJECT, abs=1e-9)


def after_message(plan, command, nth, action):
    """Run the plan `action` after the nth message of a kind."""
    seen = []

    def insert(message):
        seen.extend([1] * (message.command == command))
        return None, action() if message.command == command and len(seen) == nth else None

    return bpp.plan_mutator(plan, insert)


@both
def test_documents_are_valid_live_and_from_the_file(engine, tmp_path, plan):
    bench, modulator, bucket = devices()
    live = []
    engine(plan(SCAN, modulator, bucket), [ScanWriter(tmp_path / "s.h5"), lambda *pair: live.append(pair)])
    stored = list(open_scan(tmp_path / "s.h5").documents())
    assert [name for name, _ in stored] == [name for name, _ in live]
    for (name, one), (_, other) in zip(live, stored, strict=True):
        validate(name, one)
        validate(name, other)
        if name == "event":
            np.testing.assert_equal(other["data"], one["data"])
            assert other["timestamps"]["bucket"] == pytest.approx(one["timestamps"]["bucket"], abs=1e-5)
    assert_whole(tmp_path / "s.h5")
    assert bench.bucket.read() == 0


def test_a_fly_block_lasts_about_a_second_and_is_padded(engine):
    events = []
    engine(
        fly_scan(Scan((3, 4), "fibonacci:3", exposure=0.041), *devices()[1:]),
        {"event": lambda _, e: events.append(e)},
    )
    index = np.concatenate([event["data"]["modulator_index"] for event in events])
    assert index.tolist() == [*range(60), *[-1] * 15]


@both
def test_a_declared_lag_is_taken_out(engine, tmp_path, plan):
    engine(plan(SCAN, *devices(lag=2)[1:]), ScanWriter(tmp_path / "s.h5"))
    assert_whole(tmp_path / "s.h5")


def test_a_block_with_a_missed_trigger_is_taken_again(engine, tmp_path, caplog):
    engine(fly_scan(SCAN, *devices(missed_triggers=0.05)[1:]), ScanWriter(tmp_path / "s.h5"))
    assert "readings arrived for 10 patterns" in caplog.text
    assert_whole(tmp_path / "s.h5")
    with pytest.raises(FailedStatus):
        engine(fly_scan(SCAN, *devices(extra_triggers=1.0)[1:]))


@both
@pytest.mark.parametrize("command", ["wait", "create", "read", "save"])
def test_a_pause_is_dark_and_loses_nothing(engine, tmp_path, plan, command):
    bench, modulator, bucket = devices()
    paused = after_message(plan(SCAN, modulator, bucket), command, 5, lambda: (m for m in [Msg("pause")]))
    engine.subscribe(ScanWriter(tmp_path / "s.h5"))
    with pytest.raises(RunEngineInterrupted):
        engine(paused)
    assert bench.bucket.read() == 0
    engine.resume()
    assert_whole(tmp_path / "s.h5")


@both
@pytest.mark.parametrize("ending", ["abort", "halt", "error"])
def test_every_ending_is_dark_and_keeps_the_readings(engine, tmp_path, plan, ending):
    bench, modulator, bucket = devices()

    def trouble():
        modulator.show(SCAN.patterns([SCAN.basis.brightest * 2]))
        assert bench.bucket.read() > 0
        if ending == "error":
            raise ZeroDivisionError("on purpose")
        yield Msg("pause")

    engine.subscribe(ScanWriter(tmp_path / "s.h5"))
    with pytest.raises((RunEngineInterrupted, ZeroDivisionError)):
        engine(after_message(plan(SCAN, modulator, bucket), "save", 3, trouble))
    if ending != "error":
        getattr(engine, ending)()
    stored = open_scan(tmp_path / "s.h5")
    assert bench.bucket.read() == 0
    assert stored.done().sum() == (3 if plan is step_scan else 30)
    assert stored.runs[0].stop["exit_status"] == ("fail" if ending == "error" else "abort")


def test_stock_detectors_and_extra_readables_are_stored(engine, tmp_path):
    bench, modulator, _ = devices()
    meter = sim.SynSignal(lambda: float(bench.bucket.read()[0]), name="meter")
    frames = iter(range(-1, 60))
    camera = sim.SynSignal(lambda: np.full((2, 3), next(frames)), name="camera")
    extras = [sim.det, sim.motor, camera, Signal(name="a note", value="µ")]
    scan = Scan((3, 4), "fibonacci:3")
    engine(step_scan(scan, modulator, meter, extras), ScanWriter(tmp_path / "s.h5"))
    assert_whole(tmp_path / "s.h5")
    with h5py.File(tmp_path / "s.h5") as file:
        assert file["entry/readables/camera"][:, 1, 2].tolist() == list(range(60))
        assert file["entry/readables/det"][...] == pytest.approx(sim.det.val.get())
    assert list(open_scan(tmp_path / "s.h5").documents())[5][1]["data"]["a note"] == "µ"
    engine(step_scan(scan, modulator, sim.det), ScanWriter(tmp_path / "det.h5"))
    assert open_scan(tmp_path / "det.h5").by_exposure() == pytest.approx(sim.det.val.get())


@both
def test_repeats_series_and_monitors_have_their_places(engine, tmp_path, plan):
    _, modulator, bucket = devices(dark=0.5)
    scan = Scan((3, 4), "fibonacci:3", repeats=2, dark_every=20, series=Series("angle", (5.0, 7.0)))
    engine(plan(scan, modulator, bucket, positioner=sim.SynAxis(name="angle")), ScanWriter(tmp_path / "s.h5"))
    with h5py.File(tmp_path / "s.h5") as file:
        assert file["entry/data/bucket"].shape == (4, 5, 6, 2, 1)
        assert file["entry/frames/series"][...].tolist() == [5, 5, 7, 7]
        assert file["entry/frames/repeat"][...].tolist() == [0, 1, 0, 1]
        assert file["entry/monitors/bucket"][...].tolist() == [[[0.5]] * 3] * 4
        assert file["entry/image/data"][...] == pytest.approx(np.stack([OBJECT] * 2))
    events = [d["data"] for name, d in open_scan(tmp_path / "s.h5").documents() if name == "event"]
    assert [data["angle"] for data in events if "angle" in data] == [5, 7]


def test_a_writer_ignores_other_runs_and_never_overwrites(engine, tmp_path):
    engine.subscribe(ScanWriter(tmp_path / "s.h5"))
    engine(bp.count([sim.det]))
    assert not list(tmp_path.iterdir())
    engine(fly_scan(SCAN, *devices()[1:]))
    before = (tmp_path / "s.h5").read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        engine(fly_scan(SCAN, *devices(dark=1.0)[1:]))
    assert (tmp_path / "s.h5").read_bytes() == before


def test_the_log_of_other_streams_grows(engine, tmp_path):
    note = Signal(name="note", value="x" * 50_000)
    engine(fly_scan(SCAN, *devices()[1:], [note]), ScanWriter(tmp_path / "s.h5"))
    notes = [d["data"].get("note") for name, d in open_scan(tmp_path / "s.h5").documents() if name == "event"]
    assert notes.count(note.get()) == 6
    assert_whole(tmp_path / "s.h5")


@both
def test_a_replay_bucket_serves_its_own_scan_alone(engine, tmp_path, plan):
    engine(fly_scan(SCAN, *devices(read_noise=0.1)[1:]), ScanWriter(tmp_path / "old.h5"))
    old, modulator = open_scan(tmp_path / "old.h5"), SimModulator(Bench(np.zeros((3, 4))))
    engine(plan(old.scan, modulator, ReplayBucket(old, modulator)), ScanWriter(tmp_path / "new.h5"))
    assert np.array_equal(open_scan(tmp_path / "new.h5").readings, old.readings)
    other = Scan((3, 4), "fibonacci:3", exposure=0.1, edges="wrap")
    with pytest.raises(InputError, match="differs from the recorded one in: edges"):
        engine(plan(other, modulator, ReplayBucket(old, modulator)))
