import numpy as np
import pytest

from huffghost.devices.buckets.visa import VisaBucket
from huffghost.devices.emulators.parts.port import EmulatedPort
from huffghost.masks import InstrumentError

from support.meters import emulated
from support.script import send_parts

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


def test_a_query_in_setup_is_read_once():
    with emulated(VisaBucket, resource=ADDRESS, setup=["*OPC?", 'DISP:TEXT "WHO?"'], overload=2.0) as rig:
        rig.light(30)
        assert rig.bucket.measure(0.01) == pytest.approx([0.3])
        assert rig.far.empty_reads == 0


IDENTITY = b"THORLABS,PM100D,P0027168,2.7.0\n"


class Pm100(EmulatedPort):
    """On a socket. Each reading is the next of `readings`: bytes to send, and seconds to wait."""

    def __init__(self, *readings, echo=False):
        pytest.importorskip("pyvisa_py", reason="needs the visa extra")
        super().__init__(use_socket=True)
        self.readings = list(readings)
        self.echo = echo
        self.heard = []

    def line(self, text):
        self.heard.append(text)
        if self.echo:
            self.send(f"{text}\r\n".encode())
        self.send({"*IDN?": IDENTITY, "SYST:ERR?": b'+0,"No error"\n'}.get(text, b""))
        if text == "READ?":
            send_parts(self, self.readings.pop(0))

    def bucket(self, **keys):
        address = f"TCPIP::127.0.0.1::{self.port.rpartition(':')[2]}::SOCKET"
        return VisaBucket(resource=address, library="@py", timeout=0.2, **keys)


def test_the_conversation_through_real_pyvisa():
    with Pm100([b"1.#\n"], [b"1.5E-06\n"], [], [b"-INF\n"]) as meter:
        with meter.bucket(model="Thorlabs,PM100", setup=["CONF:POW"]) as bucket:
            assert [bucket.measure(1e-4)[0] for _ in range(2)] == [1.5e-6, np.inf]
        with pytest.raises(InstrumentError, match="no 34401A was found.*PM100D"):
            meter.bucket(model="34401A", retries=0).open()
    asked = [text for text in meter.heard if text != "*IDN?"]
    assert asked == ["*CLS", "CONF:POW", "SYST:ERR?", *["READ?"] * 4]


@pytest.mark.parametrize(
    "fault",
    [[b"1\n", 0.02, b"99\n"], [b"99\n", 0.02, b"1\n"], [0.5, b"1\n"]],
    ids=["spare after", "spare before", "late"],
)
def test_a_spare_or_late_line_shifts_no_reading(fault):
    with Pm100(fault) as meter, meter.bucket(retries=3) as bucket:
        meter.readings += [[b"1\n"]] * 3
        assert bucket.measure(1e-4).tolist() == [1]
        for light in (2, 3):
            meter.readings = [[b"%d\n" % light]] * 4
            assert bucket.measure(1e-4).tolist() == [light]


def test_a_meter_that_echoes():
    with Pm100([b"1\n"], [b"2\nOK\n"], echo=True) as meter, meter.bucket(retries=0) as bucket:
        assert bucket.identity == IDENTITY.decode().strip()
        assert [bucket.measure(1e-4)[0] for _ in range(2)] == [1, 2]
