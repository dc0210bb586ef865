import numpy as np
import pytest

from huffghost.devices import SimModulator
from huffghost.devices.buckets.sr830 import Sr830
from huffghost.masks import InputError, InstrumentError, TriggerError

from support.meters import emulated, scan_of


def lock_in(flaws=None, **keys):
    return emulated(Sr830, flaws, port="COM1", **keys)


def test_the_conversation_of_a_step():
    with lock_in(sensitivity=0.05, time_constant=0.3, slope=24, output="R") as rig:
        rig.light(100)
        assert rig.bucket.measure(0.001) == pytest.approx([0.025], rel=0.002)
        assert " | ".join(rig.far.heard) == (
            "OUTX? | OUTX 0 | *IDN? | *CLS | SENS 22 | OFSL 3 | OFLT 9 | DDEF 1,1,0 | OEXP 3,0,0 | *ESR? | "
            "SENS? | OFSL? | OFLT? | *CLS | OUTP? 3;LIAS?"
        )


@pytest.mark.parametrize(("slope", "constants"), [(6, 6.9), (12, 9.2), (18, 11.2), (24, 13.1)])
def test_the_wait_leaves_the_residue_asked_for(slope, constants):
    with lock_in(slope=slope, time_constant=1.0) as rig:
        assert rig.bucket.settings.settling_time == pytest.approx(constants, abs=0.05)
        rig.light(100)
        assert 0.5 - rig.bucket.measure(0.001)[0] == pytest.approx(0.0005, rel=0.01)


def test_a_short_wait_mixes_patterns():
    with lock_in(slope=6, time_constant=0.1, residue=0.5) as rig:
        for level, volts in ((100, 0.25), (0, 0.125)):
            rig.light(level)
            assert rig.bucket.measure(0.001) == pytest.approx([volts], rel=1e-4)
    with lock_in(slope=6, triggered=True) as rig:
        SimModulator(rig.bench, settle=0.001)
        assert rig.fly([100, 0]) == pytest.approx([0.5 - 0.5 / np.e, 0.5 / np.e], rel=1e-4)


def test_blocks_are_counted_and_read_in_pages():
    with lock_in(triggered=True) as rig:
        SimModulator(rig.bench, settle=0.02)
        for levels in ([10], [10, 20, 30]):
            with pytest.raises(TriggerError, match=f"{len(levels)} points were stored for 2"):
                rig.fly(levels, 2)
        assert rig.fly(np.arange(100)) == pytest.approx(np.arange(100) / 200, abs=1e-6)
        assert rig.far.heard[-5:] == ["PAUS", "SPTS?", "LIAS?", "TRCA? 1,0,64", "TRCA? 1,64,36"]


def test_overloads_and_a_lost_reference_are_flagged():
    with lock_in({"saturation": 3.9}, triggered=True) as rig:
        rig.light(100)
        assert np.isposinf(rig.bucket.measure(0.1)[0])
        rig.light(20)
        assert rig.bucket.measure(0.1) == pytest.approx([0.1])
        assert np.isposinf(rig.fly([10, 100])).all()
        rig.far.locked = False
        assert np.isnan(rig.bucket.measure(0.1)[0])


@pytest.mark.parametrize("before", [0, 1])
@pytest.mark.parametrize("route", [{"port": "COM1"}, {"resource": "GPIB0::8::INSTR"}])
def test_either_interface_reads_and_leaves_replies_going_where_they_went(route, before):
    with emulated(Sr830, triggered=True, **route) as rig:
        far = getattr(rig.far, "instrument", rig.far)
        SimModulator(rig.bench, settle=0.02)
        rig.bucket.close()
        wait_for_route(far, 1)
        far.state["OUTX"] = before
        rig.light(100)
        assert rig.bucket.measure(0.1) == pytest.approx([0.5])
        assert rig.fly([20, 40]) == pytest.approx([0.1, 0.2], abs=1e-6)
        rig.bucket.close()
        wait_for_route(far, before)


def wait_for_route(far, route):
    with far._turn:
        assert far._turn.wait_for(lambda: far.state["OUTX"] == route, 2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "port is missing"),
        ({"port": "COM1", "resource": "GPIB0::8::INSTR"}, "both given"),
        ({"resource": "ASRL3::INSTR"}, "Give it as port"),
    ],
)
def test_one_route_must_be_named(keys, words):
    with pytest.raises(InputError, match=words):
        Sr830(**keys)


def test_limits():
    with pytest.raises(InputError, match="patterns would mix"):
        Sr830(port="COM1").settings.check_settle(0.005)
    with pytest.raises(InputError, match="after a trigger"):
        Sr830(port="COM1", triggered=True).check_scan(scan_of(0.001), True)
    with pytest.raises(InputError, match="time_constant must be one of"):
        Sr830(port="COM1", time_constant=0.002)
    with pytest.raises(InstrumentError, match="does not keep time_constant"), lock_in(time_constant=100.0):
        pass
