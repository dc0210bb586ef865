"""The plans among a user's own callbacks, preprocessors and devices."""

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky.callbacks.best_effort import BestEffortCallback
from matplotlib import pyplot
from ophyd import Component, Device, Signal
from ophyd.sim import SynAxis, SynSignal

from huffghost.acquisition import ScanWriter, open_scan
from huffghost.devices import Bench, ReplayBucket, SimBucket, SimModulator
from huffghost.plans import fly_scan, step_scan

OBJECT = np.random.default_rng(0).random((1, 2))
SCAN = {"field": [1, 2], "mask": "fibonacci:3", "exposure": 0.1}
both = pytest.mark.parametrize("plan", [step_scan, fly_scan])


class Cryostat(Device):
    kelvin = Component(Signal, value=77.0)
    state = Component(Signal, value="cold")
    gain = Component(Signal, value=3, kind="config")


@pytest.fixture
def best_effort():
    pyplot.switch_backend("agg")
    yield BestEffortCallback()
    pyplot.close("all")


def stream(stored, name, key):
    documents = list(stored.documents())
    uids = {d["uid"] for kind, d in documents if kind == "descriptor" and d["name"] == name}
    return [d["data"][key] for kind, d in documents if kind == "event" and d["descriptor"] in uids]


@both
def test_a_beamline_session(plan, engine, best_effort, tmp_path, capsys):
    bench, slit, ring = Bench(OBJECT), SynAxis(name="slit", value=2.5), Signal(name="ring", value=0.0)
    modulator, sent = SimModulator(bench), []

    def top_up(block):
        if len(block.index):
            sent.append(400.0 + len(sent))
            ring.put(sent[-1])

    modulator.on_block.append(top_up)
    engine.preprocessors.append(SupplementalData(baseline=[slit], monitors=[ring]))
    engine.md["proposal"] = 1234
    engine.subscribe(best_effort)
    engine.subscribe(ScanWriter(tmp_path / "scan.h5"))
    engine(plan(SCAN, modulator, SimBucket(bench), [Cryostat(name="cryostat")]), sample="foil")

    stored = open_scan(tmp_path / "scan.h5")
    np.testing.assert_allclose(stored.image, OBJECT, atol=1e-9)
    assert stream(stored, "baseline", "slit") == [2.5, 2.5]
    assert len(sent) > 1 and stream(stored, "ring_monitor", "ring")[-len(sent) :] == sent
    assert set(stream(stored, "primary" if plan is step_scan else "blocks", "cryostat_state")) == {"cold"}
    assert stored.runs[0].start.items() >= {"proposal": 1234, "sample": "foil"}.items()
    assert "End-of-run baseline readings" in capsys.readouterr().out
    if plan is step_scan:
        axes = [a for number in pyplot.get_fignums() for a in pyplot.figure(number).axes]
        (line,) = next(a for a in axes if a.get_ylabel() == "bucket").lines
        np.testing.assert_array_equal(line.get_ydata(), stored.by_exposure()[:, 0])


def test_any_ophyd_detector_is_a_bucket_and_other_plans_are_ignored(engine, tmp_path):
    bench = Bench(OBJECT)
    diode = SynSignal(lambda: 5 * bench.bucket.read()[0], name="diode")
    engine.subscribe(ScanWriter(lambda start: tmp_path / f"{start['scan_id']}.h5"))
    for _ in range(2):
        engine(bp.count([diode]))
        engine(step_scan(SCAN | {"exposure": 0.001}, SimModulator(bench), diode))
    assert sorted(path.name for path in tmp_path.glob("*.h5")) == ["2.h5", "4.h5"]
    np.testing.assert_allclose(open_scan(tmp_path / "4.h5").image, 5 * OBJECT, atol=1e-9)


@both
def test_a_replay_bucket_stands_in_for_the_detector(plan, engine, tmp_path):
    bench = Bench(OBJECT, read_noise=0.1)
    engine(fly_scan(SCAN, SimModulator(bench), SimBucket(bench)), ScanWriter(tmp_path / "a.h5"))
    recorded, modulator = open_scan(tmp_path / "a.h5"), SimModulator(Bench(np.zeros((1, 2))))
    engine(plan(recorded.scan, modulator, ReplayBucket(recorded, modulator)), ScanWriter(tmp_path / "b.h5"))
    np.testing.assert_array_equal(open_scan(tmp_path / "b.h5").by_exposure(), recorded.by_exposure())
