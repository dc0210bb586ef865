"""Runs written by the stock TiledWriter to a real Tiled server on loopback."""

from importlib.util import find_spec

import numpy as np
import pytest
from ophyd.sim import SynAxis

from huffghost.acquisition import ScanWriter, open_scan, replay
from huffghost.devices import Bench, SimBucket, SimModulator
from huffghost.masks import Scan
from huffghost.plans import fly_scan, step_scan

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
