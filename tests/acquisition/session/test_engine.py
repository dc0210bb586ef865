import threading

from bluesky import Msg

from huffghost.acquisition.session.engine import run_engine


def test_the_loop_is_closed_and_its_thread_has_ended():
    threads = set()
    with run_engine() as engine:
        engine([Msg("open_run"), Msg("close_run")], lambda *_: threads.add(threading.current_thread()))
        (thread,) = threads
        assert thread.is_alive()
    assert not thread.is_alive()
    assert engine.loop.is_closed()
