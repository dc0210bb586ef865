"""The example start-up file in a real RE Manager, with a Redis of its own. All is on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from huffghost.acquisition import open_scan

from support.paths import ROOT

EXAMPLES = ROOT / "examples"
RAMP = np.arange(48).reshape(6, 8) / 47
SCAN = {"field": [6, 8], "mask": "fibonacci:3"}

pytestmark = [
    pytest.mark.skipif(not find_spec("bluesky_queueserver"), reason="needs the queueserver extra"),
    pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server"),
]


def free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def running(command, folder):
    """A process and its children. No setting of the user's own queue server reaches them."""
    clean = {key: value for key, value in os.environ.items() if not key.startswith("QSERVER_")}
    with subprocess.Popen(map(str, command), cwd=folder, env=clean, start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def until(condition, what):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


def listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def ask(tmp_path):
    """Sends one request to a manager whose environment is open."""
    from bluesky_queueserver import ZMQCommSendThreads

    redis, control, info = free_ports(3)
    manager = [
        Path(sys.executable).with_name("start-re-manager"),
        f"--redis-addr=127.0.0.1:{redis}",
        f"--zmq-control-addr=tcp://127.0.0.1:{control}",
        f"--zmq-info-addr=tcp://127.0.0.1:{info}",
        f"--startup-script={EXAMPLES / 'queue_server.py'}",
        f"--user-group-permissions={EXAMPLES / 'queue_server_permissions.yaml'}",
        f"--existing-plans-devices={tmp_path / 'existing.yaml'}",
    ]
    with ExitStack() as stack:
        stack.enter_context(running(["redis-server", "--bind", "127.0.0.1", "--port", redis], tmp_path))
        until(lambda: listening(redis), "Redis")
        stack.enter_context(running(manager, tmp_path))
        until(lambda: listening(control), "the manager")
        client = ZMQCommSendThreads(zmq_server_address=f"tcp://127.0.0.1:{control}", timeout_recv=30_000)
        stack.callback(client.close)

        def ask(method, **params):
            return client.send_message(method=method, params=params)

        until(lambda: ask("status")["manager_state"] == "idle", "the manager to be idle")
        assert ask("environment_open")["success"]
        until(lambda: ask("status")["manager_state"] == "idle", "the environment")
        assert ask("status")["worker_environment_exists"]
        until(lambda: ask("plans_allowed", user_group="primary")["plans_allowed"], "the list of plans")
        yield ask


def test_scans_queued_as_json_give_the_image(ask, tmp_path):
    def add(name, *args, **kwargs):
        item = {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs}
        return ask("queue_item_add", item=item, user="test", user_group="primary")

    # The series and the metadata hold devices' names, which must stay text.
    series = SCAN | {"series": ["angle", [0, 90], "deg"]}
    for reply in (
        add("step_scan", SCAN, "modulator", "bucket", ["angle"], md={"sample": "bucket"}),
        add("fly_scan", series, "modulator", "bucket", positioner="angle", reference=None),
        add("fly_scan", SCAN, "modulator", "bucket", ranges=[[0, 10]]),
    ):
        assert reply["success"], reply["msg"]
    assert not add("step_scan", "fibonacci:3", "modulator", "bucket")["success"]
    assert ask("queue_start")["success"]
    until(lambda: (now := ask("status"))["items_in_history"] and now["manager_state"] == "idle", "the queue")

    results = [item["result"] for item in ask("history_get")["items"]]
    assert [result["exit_status"] for result in results] == ["completed"] * 3, results[-1]["traceback"]
    step, fly, part = (open_scan(tmp_path / f"{result['run_uids'][0]}.h5") for result in results)
    np.testing.assert_allclose(step.image, RAMP, atol=1e-9)
    np.testing.assert_allclose(fly.image, [RAMP, RAMP], atol=1e-9)
    assert step.runs[0].start["sample"] == "bucket"
    assert "angle" in step.runs[0].stream.readables
    assert fly.scan.series == ("angle", (0, 90), "deg")
    assert part.done().sum() == 10
