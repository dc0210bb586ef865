import os
import socket
import threading
from contextlib import ExitStack

import numpy as np
import pytest

from huffghost.devices import Bench
from huffghost.devices.emulators.epics.connections import connect_axis, connect_bucket, connect_stage
from huffghost.devices.epics.axis import EpicsAxis
from huffghost.devices.epics.bucket import EpicsBucket
from huffghost.devices.epics.stage import EpicsStage
from huffghost.masks import Block, InputError, InstrumentError, Patterns, Scan

caproto = pytest.importorskip("caproto")

from huffghost.devices.emulators.epics import loopback  # noqa: E402

SCAN = Scan((3, 4), np.array([[1, 2, -1], [0, -2, 1]]), order="tile")
IMAGE = np.random.default_rng(0).random((3, 4))
PLATE = {"x_motor": "t:x", "y_motor": "t:y", "pitch": 0.5, "tiles": [[10, 20], [20, 20]], "backlash": 0.25}


@pytest.fixture
def attach():
    with ExitStack() as stack:

        def build(driver, bench, **values):
            settings = driver.Settings.parse(values, "")
            connect, view = {
                EpicsStage: (connect_stage, bench),
                EpicsAxis: (connect_axis, bench),
                EpicsBucket: (connect_bucket, bench.bucket),
            }[driver]
            link = stack.enter_context(connect(dict(settings), view))
            device = driver(settings=settings, clock=bench.clock, **link)
            stack.callback(device.close)
            if driver is EpicsStage:
                bench.align(device)
                device.check_scan(SCAN, False)
            return device, link["backend"]

        yield build


def test_motors_and_a_scaler_read_the_plate_and_a_short_move_is_caught(attach):
    bench = Bench(IMAGE)
    stage, ioc = attach(EpicsStage, bench, **PLATE)
    bucket, _ = attach(EpicsBucket, bench, pv="t:s.S2", trigger_pv="t:s.CNT", exposure_pv="t:s.TP")
    for index in (8, 9, 7, 32):
        stage.show(SCAN.patterns([index]))
        assert bucket.measure(0.5) == pytest.approx((SCAN.patterns([index]).frames() * IMAGE).sum() / 255)
    assert ioc.motors[0].targets == [9.75, 10, 10.5, 9.25, 9.5, 20]
    ioc.motors[0].obstacle = 20.2
    with pytest.raises(InstrumentError, match=r"reads \(20.2, 20\)"):
        stage.show(SCAN.patterns([33]))
    ioc.unplug()
    stage.settings = stage.settings.model_copy(update={"timeout": 0.2, "speed": 100})
    with pytest.raises(InstrumentError):
        stage.show(SCAN.patterns([34]))


def test_the_records_limits_refuse_the_scan_before_any_move(attach):
    stage, ioc = attach(EpicsStage, Bench(IMAGE), **PLATE, x_limits=[0, 30])
    ioc.motors[0].fields["VAL"]._data["upper_ctrl_limit"] = 21
    with pytest.raises(InputError, match="controller's limits allow 0 to 21"):
        stage.open()
    assert ioc.motors[0].targets == ioc.motors[1].targets == []


def test_a_pause_stops_the_motors_and_the_move_can_be_repeated(attach):
    bench, moving = Bench(IMAGE, real_time=True), threading.Semaphore(0)
    stage, ioc = attach(EpicsStage, bench, **PLATE)
    stage.open()
    sleep = bench.clock.sleep

    def noted(seconds, brake):
        if seconds:
            moving.release()
        sleep(seconds, brake)

    bench.clock.sleep = noted
    stage.set(Block(SCAN, np.array([8])))
    assert all(moving.acquire(timeout=5) for _ in "xy")
    stage.pause()
    assert all(motor.brake.is_set() and motor.position < 9 for motor in ioc.motors)
    bench.clock.sleep = lambda *_: None
    stage.show(SCAN.patterns([8]))
    assert ioc.plate.position.tolist() == [10, 20]


@pytest.mark.parametrize("fields", [{"VELO": 1.0}, {"VELO": 1000.0, "ACCL": 0.5}])
def test_a_move_gets_the_time_that_its_record_needs(attach, fields):
    bench = Bench(IMAGE, real_time=True)
    near = {"tiles": [[0.5, 0], [20, 0]], "backlash": 0, "speed": 1000}
    stage, stage_ioc = attach(EpicsStage, bench, **PLATE | near)
    axis, axis_ioc = attach(EpicsAxis, bench, motor="t:angle", positions=[0.5])
    for device, ioc in ((stage, stage_ioc), (axis, axis_ioc)):
        for name, value in fields.items():
            ioc.motors[0].fields[name]._data["value"] = value
        device.open()
        device.timeout.put(0.25)
    turn = axis.set(0.5)
    stage.show(SCAN.patterns([8]))
    turn.wait()
    assert stage_ioc.motors[0].position == axis_ioc.motors[0].position == 0.5


def light(bench, level):
    bench.show(Patterns.uniform(IMAGE.shape, level, 4))
    return IMAGE.sum() * level / 4


def test_each_reading_of_a_slow_record_is_of_its_own_pattern_whatever_the_iocs_clock(attach):
    bench = Bench(IMAGE)
    bucket, ioc = attach(EpicsBucket, bench, pv="t:diode")
    ioc.period = 0.1
    for level, clock_error in ((1, -3600), (4, -3600), (4, 3600), (0, 3600), (2, 0)):
        ioc.clock_error = clock_error
        expected = light(bench, level)
        assert bucket.measure(0.01) == pytest.approx(expected)


@pytest.mark.parametrize("trigger", [{}, {"trigger_pv": "t:go"}])
def test_a_record_that_stands_still_is_refused_unless_it_is_said_to_update_on_change(attach, trigger):
    bench = Bench(IMAGE, real_time=True)
    bucket, ioc = attach(EpicsBucket, bench, pv="t:diode", **trigger)
    expected = light(bench, 3)
    assert bucket.measure(0.001) == pytest.approx(expected)
    ioc.on_change = True
    bucket.timeout.put(0.2)
    with pytest.raises(InstrumentError, match="t:diode has not updated in 0.2 s.*on_change = true"):
        bucket.measure(0.001)
    with pytest.raises(InputError, match="on_change needs update_time"):
        bucket.on_change.put(True)
    bucket.update_time.put(0.01)
    bucket.on_change.put(True)
    assert bucket.measure(0.001) == pytest.approx(expected)


def test_waveforms_alarms_and_silence(attach):
    bench = Bench(np.ones((2, 2, 3)) * [0.25, 0.5, 1], saturation=3.0)
    bucket, ioc = attach(EpicsBucket, bench, pv="t:spectrum", channels=3, timeout=1)
    bench.show(Patterns.uniform((2, 2), 1, 2))
    assert bucket.measure(0.1).tolist() == [0.5, 1, 2]
    bench.show(Patterns.uniform((2, 2), 2, 2))
    assert np.isinf(bucket.measure(0.1)).all()
    ioc.invalid = True
    assert np.isnan(bucket.measure(0.1)).all()
    ioc.silent = True
    with pytest.raises(InstrumentError, match="t:spectrum"):
        bucket.measure(0.1)


def test_a_wrong_length_or_an_absent_pv_is_named(attach):
    bucket, ioc = attach(EpicsBucket, Bench(IMAGE), pv="t:diode", channels=2)
    with pytest.raises(InstrumentError, match="t:diode holds 1 values, not 2"):
        bucket.open()
    with pytest.raises(InstrumentError, match="t:other did not connect"):
        EpicsBucket(pv="t:other", timeout=0.2, backend=ioc).open()


def test_the_emulator_ignores_the_users_addresses_and_restores_them(attach, monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as decoy:
        decoy.bind(("127.0.0.1", 0))
        decoy.setblocking(False)
        port = str(decoy.getsockname()[1])
        for key in ("CA_ADDR_LIST", "CAS_BEACON_ADDR_LIST"):
            monkeypatch.setenv(f"EPICS_{key}", f"127.0.0.1:{port}")
        for key in ("CA_AUTO_ADDR_LIST", "CAS_AUTO_BEACON_ADDR_LIST"):
            monkeypatch.setenv(f"EPICS_{key}", "NO")
        monkeypatch.setenv("EPICS_CA_REPEATER_PORT", port)
        before = dict(os.environ)
        bucket, ioc = attach(EpicsBucket, Bench(IMAGE, dark=0.5), pv="t:diode")
        assert bucket.measure(0.1).tolist() == [0.5]
        assert dict(os.environ) == before
        with pytest.raises(BlockingIOError):
            decoy.recv(100)
    sockets = [ioc.client.broadcaster.udp_sock, *ioc.server.tcp_sockets.values()]
    assert {end.getsockname()[0] for end in sockets} == {"127.0.0.1"}
    assert [host for host, _ in ioc.server.beacon_socks] == list(ioc.server.udp_socks) == ["127.0.0.1"]


def test_another_local_address_is_refused_before_any_socket_opens(monkeypatch):
    monkeypatch.setattr(caproto, "get_local_address", lambda: "elsewhere")
    monkeypatch.setattr(socket.socket, "__init__", lambda *_, **__: pytest.fail("a socket was opened"))
    with pytest.raises(InstrumentError, match="would also use elsewhere"):
        loopback.LoopbackIoc().__enter__()
