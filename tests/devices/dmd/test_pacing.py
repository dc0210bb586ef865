"""Blocks that an outside source paces."""

import numpy as np
import pytest
from bluesky import RunEngine

from huffghost.devices import Alp4, Bench, Dlpc900, SimBucket
from huffghost.devices.emulators.dmd.alp4 import AlpLibrary
from huffghost.devices.emulators.dmd.dlpc900 import Controller
from huffghost.masks import Block, InputError, InstrumentError, Patterns, Scan, TriggerError
from huffghost.plans import fly_scan

OBJECT = np.arange(20.0).reshape(4, 5)
SCAN = Scan((4, 5), "fibonacci:7", levels=2, exposure=1e-3)
BLOCK = Block(SCAN, np.arange(400, 440), 40)
PERIOD = 0.01
EMULATORS = {Dlpc900: Controller, Alp4: AlpLibrary}
both = pytest.mark.parametrize("driver", EMULATORS)


def wired(driver, source=PERIOD, **settings):
    bench = Bench(OBJECT, settling_time=5e-5)
    board = EMULATORS[driver](bench)
    board.input.period = source
    keys = {"trigger_in": "rising", "trigger_period": PERIOD, "settle": 5e-5, "timeout": 0.1} | settings
    dmd = driver(backend=board, clock=bench.clock, **keys)
    bench.align(dmd)
    return dmd, board, bench


def play(dmd, bench):
    """The readings of one block, and the seconds that it played for."""
    readings = []
    bench.bucket.listeners.append(readings.extend)
    dmd.prepare(BLOCK).wait()
    began = bench.clock.now()
    dmd.kickoff().wait()
    dmd.complete().wait()
    return np.ravel(readings).tolist(), bench.clock.now() - began


def ideal(patterns):
    return (patterns.frames() * OBJECT).sum(axis=(1, 2)).tolist()


@both
@pytest.mark.parametrize("edge", ["rising", "falling"])
def test_the_source_sets_the_pace(driver, edge):
    dmd, board, bench = wired(driver, trigger_in=edge)
    with dmd:
        readings, seconds = play(dmd, bench)
    assert readings == ideal(BLOCK.patterns)
    assert board.input.falling == (edge == "falling")
    assert seconds == pytest.approx(40 * PERIOD, rel=0.04)
    assert dmd.settings.period(SCAN) == PERIOD


@both
def test_no_triggers_are_a_time_out_and_light_needs_none(driver):
    dmd, _, bench = wired(driver, source=None)
    with dmd:
        with pytest.raises(InstrumentError, match=r"timed out .* 40 triggers") as caught:
            play(dmd, bench)
        assert not isinstance(caught.value, TriggerError)
        dmd.show(Patterns.uniform((4, 5), 1, 1))
        assert bench.bucket.read() == 190
    bench.clock.elapsed += 1
    assert bench.bucket.read() == 0


@both
@pytest.mark.parametrize(
    ("source", "message"),
    [(0.008, "came too fast: 40"), (0.012, "too long"), (0.007, "take each one")],
)
def test_another_pace_is_caught(driver, source, message):
    # A pattern is up for just over 7 ms, so the fastest source has every other trigger lost.
    dmd, _, bench = wired(driver, source, settle=0.0061, timeout=1)
    with dmd, pytest.raises(TriggerError, match=message):
        play(dmd, bench)


@pytest.mark.parametrize("quirk", ["flag_falls", "flag_while_waiting"])
def test_a_run_flag_of_no_use_is_not_relied_on(quirk, caplog):
    dmd, board, bench = wired(Dlpc900)
    setattr(board, quirk, False)
    with dmd:
        assert play(dmd, bench)[0] == ideal(BLOCK.patterns)
    assert "rate cannot be checked" in caplog.text


def test_a_block_at_the_wrong_pace_is_taken_again(caplog):
    dmd, board, bench = wired(Alp4)
    periods = iter([PERIOD, PERIOD / 2, PERIOD])
    dmd.on_block.append(lambda block: setattr(board.input, "period", next(periods)))
    events = []
    with dmd:
        plan = fly_scan(SCAN, dmd, SimBucket(bench), ranges=[(400, 440)])
        RunEngine(context_managers=[])(plan, {"event": lambda name, event: events.append(event["data"])})
    assert caplog.text.count("taken again") == 1
    assert [event["bucket"][:40].tolist() for event in events] == [ideal(BLOCK.patterns)]


@pytest.mark.parametrize(("driver", "least"), [(Dlpc900, 1315e-6), (Alp4, 1003e-6)])
def test_settings_that_cannot_work_are_refused(driver, least):
    for keys in ({"trigger_in": "rising"}, {"trigger_period": 0.1}):
        with pytest.raises(InputError, match="go together"):
            driver(**keys)
    dmd = driver(trigger_in="rising", trigger_period=least)
    dmd.check_scan(SCAN, fly=True)
    with pytest.raises(InputError, match="fly scans only"):
        dmd.check_scan(SCAN, fly=False)
    with pytest.raises(InputError, match="come too fast"):
        driver(trigger_in="rising", trigger_period=least - 1e-6).check_scan(SCAN, fly=True)
