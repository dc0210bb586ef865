import numpy as np
import pytest

from huffghost.devices.buckets.visa import VisaBucket
from huffghost.devices.emulators.parts.port import EmulatedPort
from huffghost.masks import InstrumentError

from support.meters import emulated

ADDRESS = "USB0::0x1313::0x8078::P0::INSTR"


def test_readings_and_overloads():
    with emulated(VisaBucket, {"saturation": 3.9}, resource=ADDRESS, overload=2.0) as rig:
        for level, watts in ((30, 0.3), (100, np.inf)):
            rig.light(level)
            assert rig.bucket.measure(0.01) == pytest.approx([watts])


def test_a_refused_setup_command_stops_the_scan():
    meter = emulated(VisaBucket, resource=ADDRESS, setup=["SENS:CORR:WAV 1550"])
    with pytest.raises(InstrumentError, match="-222"), meter:
        pass


def test_silent_unplugged_and_absent_meters_are_named():
    with emulated(VisaBucket, resource=ADDRESS) as rig:
        rig.far.silent = True
        with pytest.raises(InstrumentError, match="no reply on port USB0.*asked 3 times"):
            rig.bucket.measure(0.01)
        rig.far.unplug()
        with pytest.raises(InstrumentError, match="unplugged"):
            rig.bucket.measure(0.01)
        with pytest.raises(InstrumentError, match="INSTR cannot be opened"):
            VisaBucket(resource=ADDRESS, backend=rig.far).open()


def test_the_conversation_through_real_pyvisa():
    pytest.importorskip("pyvisa_py", reason="needs the visa extra")
    heard, identity = [], b"THORLABS,PM100D,P0027168,2.7.0\n"
    replies = [identity, b"", b"", b'+0,"No error"\n', b"1.#\n", b"1.5E-06\n", b"", b"-INF\n", identity]

    class Pm100(EmulatedPort):
        def line(self, text):
            heard.append(text)
            self.send(replies.pop(0))

    with Pm100(use_socket=True) as meter:
        address = f"TCPIP::127.0.0.1::{meter.port.rpartition(':')[2]}::SOCKET"
        keys = {"resource": address, "library": "@py", "timeout": 0.2}
        with VisaBucket(model="Thorlabs,PM100", setup=["CONF:POW"], **keys) as bucket:
            assert [bucket.measure(1e-4)[0] for _ in range(2)] == [1.5e-6, np.inf]
        with pytest.raises(InstrumentError, match="no 34401A was found.*PM100D"):
            VisaBucket(model="34401A", retries=0, **keys).open()
    assert heard == ["*IDN?", "*CLS", "CONF:POW", "SYST:ERR?", *["READ?"] * 4, "*IDN?"]
