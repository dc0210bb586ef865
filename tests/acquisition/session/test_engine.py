import sys
import threading

import pytest
from bluesky import Msg

from huffghost.acquisition import open_scan, run_experiment
from huffghost.acquisition.session.engine import run_engine
from huffghost.devices import SimBucket
from huffghost.masks import InstrumentError

from support.breaking import at_event


def test_the_loop_is_closed_and_its_thread_has_ended():
    threads = set()
    with run_engine() as engine:
        engine([Msg("open_run"), Msg("close_run")], lambda *_: threads.add(threading.current_thread()))
        (thread,) = threads
        assert thread.is_alive()
    assert not thread.is_alive()
    assert engine.loop.is_closed()


@pytest.mark.parametrize("ending", [SystemExit(3), KeyboardInterrupt()], ids=repr)
def test_a_callback_that_ends_the_program_first_ends_the_run(experiment, tmp_path, ending):
    def end():
        raise ending

    with pytest.raises(type(ending), match="huffghost resume") as raised:
        run_experiment(experiment(scan={"mode": "step"}), tmp_path / "s.h5", callbacks=[at_event(3, end)])
    assert raised.value is ending
    stored = open_scan(tmp_path / "s.h5")
    assert stored.done().sum() == 3
    assert stored.runs[0].stop["exit_status"] == "abort"


@pytest.mark.parametrize("real_time", [False, True])
def test_a_driver_that_calls_exit_is_an_instruments_fault(experiment, tmp_path, monkeypatch, real_time):
    monkeypatch.setattr(SimBucket, "_measure", lambda *_: sys.exit("no licence"))
    file = experiment(scan={"mode": "step"}, bench={"real_time": real_time})
    with pytest.raises(InstrumentError, match="bucket: .*no licence"):
        run_experiment(file, tmp_path / "s.h5")
