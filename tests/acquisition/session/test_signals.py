"""Ctrl-C as Windows gives it, which wakes no wait, and a console that closes."""

import signal
import sys
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest

from huffghost.acquisition import LiveView, load_experiment, open_scan, resume
from huffghost.acquisition.cli.terminal import reporting
from huffghost.acquisition.images.cluster import on_cluster
from huffghost.acquisition.live import window
from huffghost.acquisition.session.engine import record
from huffghost.acquisition.session.rig import assemble
from huffghost.devices.core.instrument import Instrument

from support import windows
from support.breaking import at_event
from support.xvfb import xvfb  # noqa: F401

pytestmark = windows.linux
OBJECT = np.random.default_rng(0).random((3, 4)) + 0.1
DEAF = 5
"""Seconds after which a wait that Ctrl-C has not ended gives up."""


def later(action):
    """Act from another thread, once the main one has had time to begin its wait."""
    threading.Timer(0.05, action).start()


def scan_until(experiment, path, action, callbacks=()):
    """Call `action` in the 21st exposure, which only an interrupt cuts short. Gives the error."""
    file = experiment(OBJECT, scan={"mask": "fibonacci:3", "mode": "step"})
    waited_out = []
    with assemble(load_experiment(file)) as rig:

        def hang(block):
            if 20 in block.index:
                later(action)
                waited_out.append(not rig.modulator._cancel.wait(DEAF))

        rig.modulator.on_block.append(hang)
        rig.open()
        with pytest.raises(KeyboardInterrupt) as stop:
            record(rig, path, callbacks, attachments={"bench/object": OBJECT})
        assert rig.bench.bucket.read() == 0
    assert waited_out == [False]
    return stop.value


def test_ctrl_c_stops_a_watched_and_locked_scan_dark_with_nothing_lost(
    experiment,
    tmp_path,
    monkeypatch,
    xvfb,  # noqa: F811
):
    pytest.importorskip("tkinter")
    monkeypatch.setenv("DISPLAY", xvfb)
    windows.impose(monkeypatch)
    path = tmp_path / "s.h5"
    view = LiveView(path)
    with ExitStack() as outside:
        outside.callback(lambda: view._viewer.close())
        lock = at_event(5, lambda: outside.enter_context(windows.locking_reader(path)))
        scan_until(experiment, path, windows.signal_this_thread, [view, lock])
        assert open_scan(path).done().sum() == 5
    stored = resume(path)
    assert len(stored.taken_in(0)) == 20
    assert stored.runs[0].stop["reason"] == "interrupted by Ctrl-C"
    assert stored.image == pytest.approx(OBJECT)


def test_a_closing_console_is_kept_waiting_while_the_scan_goes_dark(experiment, tmp_path, monkeypatch):
    from huffghost.acquisition.session import console

    ended = threading.Event()
    monkeypatch.setattr(console, "time", type("Time", (), {"sleep": ended.wait}))
    answers = []
    closing = threading.Thread(target=lambda: answers.append(console._console_event(2)))
    scan_until(experiment, tmp_path / "s.h5", closing.start)
    assert closing.is_alive()
    ended.set()
    closing.join()
    assert answers == [True]
    assert not console._console_event(2)


@pytest.mark.parametrize("way", ["call", "status", "here"])
def test_ctrl_c_ends_a_wait_for_an_instrument(way):
    finished = []

    def work():
        later(windows.signal_this_thread)
        device.wait(DEAF)
        finished.append(True)

    ways = {"call": lambda: device._call(work), "status": lambda: device._start(work).wait(), "here": work}
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt), Instrument(name="slow") as device:
        ways[way]()
    assert not finished
    assert time.monotonic() - began < DEAF / 2


def test_a_hang_up_unwinds_any_command_and_a_second_spares_its_clean_up():
    steps = []
    before = signal.signal(signal.SIGHUP, lambda *_: steps.append("killed"))
    try:
        with pytest.raises(KeyboardInterrupt), reporting():
            try:
                signal.raise_signal(signal.SIGHUP)
            finally:
                signal.raise_signal(signal.SIGHUP)
                steps.append("dark")
    finally:
        signal.signal(signal.SIGHUP, before)
    assert steps == ["dark"]


def test_ctrl_c_ends_the_wait_for_a_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    answered = threading.Event()

    def silent_scheduler(*arguments, **options):
        later(windows.signal_this_thread)
        answered.wait(DEAF)
        answered.set()

    monkeypatch.setattr(distributed, "Client", silent_scheduler)
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt), on_cluster("tcp://127.0.0.1:1"):
        pass
    answered.set()
    assert time.monotonic() - began < DEAF / 2


@pytest.mark.parametrize(("platform", "hint"), [("win32", "Python installer"), ("linux", "apt install")])
def test_the_hint_for_tk_fits_the_platform(platform, hint, monkeypatch, capfd, tmp_path):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "tkinter", None)
        patch.setattr(sys, "platform", platform)
        window.main(tmp_path / "s.h5")
    assert hint in capfd.readouterr().out
