import numpy as np
import pytest

from huffghost.devices.buckets.keithley6485 import Keithley6485
from huffghost.masks import InputError, InstrumentError, TriggerError

from support.meters import emulated, scan_of
from support.script import Script


def meter(flaws=None, **keys):
    return emulated(Keithley6485, flaws, port="COM1", trigger_line=2, **keys)


def test_a_step_integrates_for_the_exposure_with_zero_check_off():
    with meter(mains=60, invert=True) as rig:
        rig.light(50)
        assert rig.bucket.measure(0.05) == pytest.approx([0.5e-6])
        assert " | ".join(rig.far.heard) == (
            "*IDN? | *RST | *CLS | FORM:ELEM READ | SYST:ZCOR OFF | SYST:AZER OFF | CURR:RANG:AUTO OFF | "
            "CURR:RANG 2e-06 | TRIG:DEL 0 | SYST:ZCH OFF | SYST:ERR? | SYST:LFR? | SYST:ZCH? | "
            "TRAC:FEED:CONT NEV | CURR:NPLC 3 | TRIG:SOUR IMM | TRIG:COUN 1 | SYST:ERR? | READ?"
        )


def test_a_block_goes_through_the_buffer_and_flags_an_overload():
    with meter({"saturation": 3.9}) as rig:
        assert rig.fly([10, 100, 30], exposure=0.022) == pytest.approx([1e-7, np.inf, 3e-7])
        assert " | ".join(rig.far.heard[13:]) == (
            "TRAC:FEED:CONT NEV | "
            "CURR:NPLC 1 | TRIG:SOUR TLIN | TRIG:ASYN:ILIN 2 | TRIG:COUN 4 | TRAC:CLE | TRAC:POIN 4 | "
            "TRAC:FEED SENS | TRAC:FEED:CONT NEXT | SYST:ERR? | INIT | ABOR | TRAC:POIN:ACT? | TRAC:DATA?"
        )


def test_missed_and_extra_triggers_and_a_pause_leave_the_meter_usable():
    with meter() as rig:
        for levels in ([10], [10, 20, 30]):
            with pytest.raises(TriggerError, match=f"{len(levels)} readings were stored for 2"):
                rig.fly(levels, 2)
        rig.arm(5)
        rig.bucket.pause()
        rig.light(40)
        assert rig.bucket.measure(0.02) == pytest.approx([4e-7])
        assert rig.fly([10, 20]) == pytest.approx([1e-7, 2e-7])


def test_steps_blocks_and_a_pause_over_gpib():
    with emulated(Keithley6485, resource="GPIB0::14::INSTR", trigger_line=1) as rig:
        assert rig.fly([10, 20]) == pytest.approx([1e-7, 2e-7])
        assert rig.fly([30, 40]) == pytest.approx([3e-7, 4e-7])
        rig.arm(5)
        rig.bucket.pause()
        rig.far.output.append(b"+9.000000E-07\n")
        rig.light(40)
        assert rig.bucket.measure(0.02) == pytest.approx([4e-7])
        # A program that crashed leaves the meter waiting for triggers.
        rig.bucket.close()
        rig.far.hear(b"TRIG:SOUR TLIN\nINIT\n")
        assert rig.bucket.measure(0.02) == pytest.approx([4e-7])
        assert rig.far.empty_reads == 0


def test_a_spare_line_ahead_of_a_reading_is_not_taken_for_it():
    opening = [[b"KEITHLEY,MODEL 6485\r"], *[[]] * 9, [b"0\r"], [b"50\r"], [b"0\r"], *[[]] * 4, [b"0\r"]]
    script = Script(*opening, [b"+9E-07\r", 0.02, b"+1E-07\r"], [b"+1E-07\r"], [b"+2E-07\r"])
    with script, Keithley6485(port=script.port, timeout=0.2) as bucket:
        assert [bucket.measure(0.001)[0] for _ in range(2)] == [1e-7, 2e-7]


def test_the_meters_own_errors_are_reported():
    with meter() as rig, pytest.raises(InstrumentError, match='-222,"Parameter data out of range"'):
        rig.arm(2500)


def test_wrong_mains_and_a_wrong_instrument_are_named():
    with meter() as rig, pytest.raises(InstrumentError, match="Set mains = 50"):
        rig.bucket.close()
        rig.bucket.mains.put(60)
        rig.bucket.open()
    with Script([b"ACME,DMM\r"]) as other, pytest.raises(InstrumentError, match=f"ACME.*{other.port}"):
        Keithley6485(port=other.port, retries=0).open()


def test_limits():
    bucket = Keithley6485(port="COM1", trigger_line=1)
    bucket.check_scan(scan_of(0.001), False)
    for exposure, fly in ((0.0001, False), (0.11, False), (0.001, True)):
        with pytest.raises(InputError, match="cannot take an exposure"):
            bucket.check_scan(scan_of(exposure), fly)
    with pytest.raises(InputError, match="current_range must be one of"):
        Keithley6485(port="COM1", current_range=1e-6)
    with pytest.raises(InputError, match="cannot take part in a fly scan"):
        Keithley6485(port="COM1").check_scan(scan_of(0.02), True)
