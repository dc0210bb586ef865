"""Runs written by the stock TiledWriter to a real Tiled server on loopback."""

from importlib.util import find_spec

import numpy as np
import pytest
from bluesky import Msg, RunEngineInterrupted
from bluesky.preprocessors import plan_mutator
from ophyd.sim import SynAxis

from huffghost.acquisition import ScanWriter, import_run, open_scan, replay
from huffghost.devices import Bench, SimBucket, SimModulator, StageModulator
from huffghost.masks import InputError, Scan
from huffghost.plans import fly_scan, step_scan

from support.grid_scans import OBJECT, TILES, Plate

pytestmark = pytest.mark.skipif(not find_spec("bluesky_tiled_plugins"), reason="needs the tiled extra")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    from tiled.client import from_uri
    from tiled.server import SimpleTiledServer

    with SimpleTiledServer(tmp_path_factory.mktemp("tiled")) as server:
        assert server.uri.startswith("http://127.0.0.1:")
        client = from_uri(server.uri)
        yield client
        client.context.close()


def readings(run):
    """The index and readings of a run in Tiled, without a fly scan's padding."""
    index, values = run["primary"]["modulator_index"].read(), run["primary"]["bucket"].read()
    return index[index >= 0], values[index >= 0].reshape(np.count_nonzero(index >= 0), -1)


@pytest.mark.parametrize(("plan", "channels"), [(step_scan, 1), (fly_scan, 1), (fly_scan, 3)])
def test_a_run_reads_back_with_the_same_readings(plan, channels, client, engine, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    bench = Bench(np.random.default_rng(0).random((3, 4, channels)), read_noise=0.01, saturation=2.5)
    # At this exposure the fly scan takes several blocks, and the last of each point is padded.
    scan = Scan((3, 4), "fibonacci:3", exposure=0.04, series=("angle", (0, 90), "deg"))
    engine.subscribe(TiledWriter(client))
    engine.subscribe(ScanWriter(tmp_path / "scan.h5", image=False))
    (uid,) = engine(plan(scan, SimModulator(bench), SimBucket(bench), positioner=SynAxis(name="angle")))

    run, stored = client[uid], open_scan(tmp_path / "scan.h5").by_exposure()
    index, values = readings(run)
    assert np.isinf(stored).any() and np.isfinite(stored).any()
    np.testing.assert_array_equal(index, np.arange(len(scan)))
    np.testing.assert_array_equal(values, stored)
    assert run["series"]["angle"].read().tolist() == [0, 90]
    assert Scan.from_dict(run.metadata["start"]["huffghost"]["scan"]) == scan
    assert run.metadata["stop"]["exit_status"] == "success"


def test_a_scan_file_can_be_sent_later(client, engine, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    bench, path = Bench(np.eye(3), read_noise=0.01), tmp_path / "scan.h5"
    plan = fly_scan({"field": [3, 3], "mask": "fibonacci:3"}, SimModulator(bench), SimBucket(bench))
    (uid,) = engine(plan, ScanWriter(path, image=False))
    replay(path, [TiledWriter(client)])
    np.testing.assert_array_equal(readings(client[uid])[1], open_scan(path).by_exposure())


def paused_after(plan, events):
    """The plan with one pause just after an event, which the RunEngine then takes again."""
    saves = []

    def insert(message):
        if message.command == "save":
            saves.append(message)
            if len(saves) == events:
                return None, (each for each in [Msg("pause")])
        return None, None

    return plan_mutator(plan, insert)


def assert_same_file(back, direct):
    np.testing.assert_array_equal(back.by_exposure(), direct.by_exposure())
    np.testing.assert_array_equal(back.times, direct.times)
    assert back.image is not None
    np.testing.assert_array_equal(back.image, direct.image)


def test_a_paused_fly_scan_comes_back_with_its_earlier_run(client, engine, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    truth = np.random.default_rng(1).random((2, 2, 2))
    bench = Bench(truth, drift=0.2)
    scan = Scan((2, 2), "fibonacci:3", order="tile", exposure=0.1, dark_every=9, reference_every=11)
    devices = SimModulator(bench), SimBucket(bench)
    reference = SimBucket(bench, reference=True, name="source")
    engine.subscribe(ScanWriter(tmp_path / "scan.h5"))
    earlier = Plate.documents(engine, fly_scan(scan, *devices, reference=reference, ranges=[[0, 18]]))
    rest = fly_scan(scan, *devices, reference=reference, ranges=[[18, len(scan)]])
    with pytest.raises(RunEngineInterrupted):
        engine(paused_after(rest, 1), TiledWriter(client))
    (uid,) = engine.resume()
    # The bucket's blocks are long enough to lie apart from the table, and the others' lie in it.
    primary = client[uid]["primary"]
    assert set(primary.base) == {"internal", "bucket"}
    assert primary["seq_num"].read().tolist() == [1, 1, 2]

    back = import_run([client[uid], earlier], tmp_path / "back.h5")
    assert_same_file(back, open_scan(tmp_path / "scan.h5"))
    np.testing.assert_allclose(back.image / back.image.mean(), truth / truth.mean(), atol=0.01)
    with pytest.raises(InputError, match="is not a run"):
        import_run(client, tmp_path / "all.h5")


def test_a_paused_step_scan_comes_back_with_its_positions_and_series(client, engine, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    plate = Plate()
    x = SynAxis(name="x", readback_func=lambda value: value + 0.001)
    stage = StageModulator(x, plate.y, pitch=0.5, tiles=TILES, settle=0)
    scan = {"field": [1, 1], "mask": "fibonacci:3", "series": ["angle", [90], "deg"]}
    plan = step_scan(scan, stage, plate.detectors[1], positioner=SynAxis(name="angle"))
    with pytest.raises(RunEngineInterrupted):
        engine(paused_after(plan, 3), [TiledWriter(client), ScanWriter(tmp_path / "scan.h5")])
    (uid,) = engine.resume()
    back = import_run(client[uid], tmp_path / "back.h5")
    direct = open_scan(tmp_path / "scan.h5")
    assert_same_file(back, direct)
    np.testing.assert_array_equal(back.positions, direct.positions)
    np.testing.assert_allclose(np.asarray(back.positions)[..., 1] % 1, 0.002)
    events = [document for name, document in back.documents() if name == "event"]
    assert [event["data"]["angle"] for event in events if "angle" in event["data"]] == [90]


def test_a_paused_grid_scan_imports_by_its_motors(client, engine, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    with pytest.raises(RunEngineInterrupted):
        engine(paused_after(Plate().grid(TILES, snake_axes=True), 3), TiledWriter(client))
    (uid,) = engine.resume()
    stored = import_run(client[uid], tmp_path / "s.h5", experiment=Plate.file(tmp_path), monitor="I0")
    assert stored.scan.repeats == 1
    np.testing.assert_allclose(stored.image, OBJECT, atol=1e-6)
