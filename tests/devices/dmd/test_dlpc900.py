import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.devices import Bench
from huffghost.devices.core.layout import Layout
from huffghost.devices.dmd.dlpc900 import codec
from huffghost.devices.dmd.dlpc900.driver import Dlpc900
from huffghost.devices.dmd.dlpc900.image import encode, images
from huffghost.devices.dmd.dlpc900.settings import Dlpc900Settings
from huffghost.devices.emulators.dmd.dlpc900 import Controller
from huffghost.devices.emulators.dmd.dlpc900_image import RefusedError, decode
from huffghost.masks import Block, InputError, InstrumentError, Patterns, Scan

ON = Patterns.uniform((4, 5), 1, 1)


@pytest.fixture(scope="module")
def vectors(shared):
    return json.loads((shared / "instruments/dlpc900-vectors.json").read_text())


def wired(**settings):
    bench = Bench(np.arange(20.0).reshape(4, 5))
    board = Controller(bench, dual="resolution" in settings)
    dmd = Dlpc900(backend=board, clock=bench.clock, **{"timeout": 0.05, "cell": 2, **settings})
    bench.align(dmd)
    return dmd, board, bench


def words_of(image):
    pixels = np.array([np.frombuffer(row, np.uint8) for row in decode(image)], int)
    return pixels.reshape(len(pixels), -1, 3) @ [1 << 16, 1 << 8, 1]


def test_commands_are_the_bytes_that_public_drivers_send(vectors):
    build = {
        "display_mode": lambda mode: codec.ON_THE_FLY,
        "sequence_stop": lambda action: codec.STOP,
        "sequence_start": lambda action: codec.START,
        "lut_definition": lambda trig_out2_disable_bit, **rest: codec.lut_definition(
            no_pulse=trig_out2_disable_bit, **rest
        ),
        "lut_configuration": codec.lut_configuration,
        "bmp_load_init_primary": codec.load_init,
        "bmp_load_init_secondary": lambda **fields: codec.load_init(controller=1, **fields),
        "bmp_load_primary": lambda data: next(codec.load(bytes(range(100)))),
        "trigger_out_1": lambda invert, **delays: codec.trigger_out(1, **delays),
        "trigger_in_1": codec.trigger_in,
        "idle": codec.idle,
        "power_mode": codec.power,
        "read_error_code": lambda: codec.LAST_ERROR,
        "read_hardware_status": lambda: codec.HARDWARE_STATUS,
    }
    assert {vector["name"] for vector in vectors["commands"]} == set(build)
    for vector in vectors["commands"]:
        reports = codec.reports(build[vector["name"]](**vector["args"]), 9)
        assert [(len(report), report[0]) for report in reports] == [(65, 0)] * vector["reports"]
        expected = bytes([0xC0 if vector["read"] else 0x40, 9]) + bytes.fromhex(vector["hex"])
        assert b"".join(report[1:] for report in reports) == expected.ljust(64 * len(reports), b"\0")


def test_the_reply_in_the_guide_is_understood(vectors):
    report = bytes.fromhex(vectors["guide_examples"][1]["reply_hex"]).ljust(64, b"\7")
    assert codec.parse_report(report) == (False, 0x11, struct.pack("<3H", 511, 511, 511))


def test_images_are_those_that_public_drivers_send(vectors):
    for vector in vectors["images"]:
        words = np.zeros((vector["height"], vector["width"]), np.uint32)
        for patch in vector["on"]:
            words[slice(*patch["rows"]), slice(*patch["columns"])] |= 1 << patch["plane"]
        ours = encode(words, np.ones(len(words), int), np.ones(vector["width"], int))
        if "header_hex" in vector:
            assert ours == bytes.fromhex(vector["header_hex"] + vector["body_hex"])
        theirs = [ours[:48] + bytes.fromhex(body) for key, body in vector.items() if key.startswith("body")]
        for image in (ours, *theirs, theirs[0] + bytes(3)):
            assert np.array_equal(words_of(image), words)


@given(
    st.integers(0, 2**32), st.integers(1, 300), st.sampled_from([1, 2, 150]), st.sampled_from([2, 3, 2**24])
)
def test_any_image_survives_coding(seed, cols, widest, colours):
    rng = np.random.default_rng(seed)
    words = rng.integers(colours, size=(4, cols), dtype=np.uint32)
    heights, widths = rng.integers(1, 3, 4), rng.integers(1, widest + 1, cols)
    assert np.array_equal(
        words_of(encode(words, heights, widths)), words.repeat(heights, 0).repeat(widths, 1)
    )


@given(st.binary(max_size=40), st.binary(min_size=64, max_size=64) | st.binary())
def test_any_bytes_are_understood_or_refused(body, report):
    reply = codec.parse_report(report)
    assert reply is None or len(reply.data) <= 60
    header = encode(np.zeros((1, 1), np.uint32), np.array([2]), np.array([3]))[:48]
    try:
        assert words_of(header + body).shape == (2, 3)
    except RefusedError as refusal:
        assert refusal.args == (6,)


@given(
    st.sampled_from(["full", "wrap"]),
    st.sampled_from(["footprint", "field"]),
    st.tuples(st.integers(0, 2), st.integers(0, 2)),
    st.sampled_from([(1, False), (3, False), (4, True)]),
    st.sampled_from([1, 2]),
    st.integers(0, 2**32),
)
def test_images_hold_the_frames_of_a_scan(edges, pedestal, origin, cell, controllers, seed):
    (cell, share), rng = cell, np.random.default_rng(seed)
    scan = Scan((7, 8), "fibonacci:7", edges=edges, pedestal=pedestal, levels=17 if share else 2)
    patterns = scan.patterns(rng.integers(-1, len(scan), 30)).flipped(seed % 2, seed % 3)
    layout = Layout(scan.field, cell, origin, (7 * cell + 2, 8 * cell + 2), share)
    words = [np.hstack(list(map(words_of, halves))) for halves in images(patterns, layout, controllers)]
    planes = np.array([word >> plane & 1 for word in words for plane in range(24)])
    assert np.array_equal(planes[:30], layout.frames(patterns)) and not planes[30:].any()


@pytest.mark.parametrize(("count", "settings"), [(48, {}), (25, {"resolution": (1600, 2560)})])
def test_a_block_on_the_wire(count, settings):
    dmd, board, bench = wired(settle=0.0003, **settings)
    scan, readings = Scan((4, 5), "fibonacci:7", levels=2), []
    block = Block(scan, 400 + np.arange(count), count)
    bench.bucket.listeners.append(readings.extend)
    with dmd:
        board.heard.clear()
        began = bench.clock.now()
        dmd.prepare(block).wait()
        assert bench.clock.now() - began == pytest.approx(dmd.settings.transfer_time(scan, count), rel=0.2)
        heard = list(board.heard)
        dmd.kickoff().wait()
        dmd.complete().wait()
        assert bench.bucket.read() == 0 and not board.running
    assert heard[:3] == [
        (0x1A24, b"\0"),
        (0x1A1E, struct.pack("<Bhh", 0, 300, 320)),
        (0x1A34, bytes.fromhex("0000 140500 70 000000 00 0000")),
    ]
    assert heard[count + 3] == heard[-1] == (0x1A31, struct.pack("<HI", count + 1, count + 1))
    assert [data[0] for code, data in heard if code == 0x1A2A] == list(range(count // 24, -1, -1))
    assert np.ravel(readings).tolist() == (block.patterns.frames() * bench.image).sum(axis=(1, 2)).tolist()


def test_an_interrupted_block_goes_dark_and_can_be_taken_again():
    dmd, board, bench = wired()
    block, write, readings = (
        Block(Scan((4, 5), "fibonacci:7", levels=2), np.arange(400, 430), 30),
        board.write,
        [],
    )
    bench.bucket.listeners.append(readings.extend)

    def interrupting(report):
        if report[5:7] == b"\x2b\x1a":
            board.write = write
            dmd.interrupt()
        return write(report)

    with dmd:
        dmd.show(ON)
        board.write = interrupting
        dmd.prepare(block).wait()
        assert board.heard[-1][0] == 0x1A2A
        dmd.pause()
        assert bench.bucket.read() == 0
        for step in (lambda: dmd.prepare(block), dmd.kickoff, dmd.complete):
            step().wait()
    assert len(readings) == 30


def test_garbled_replies_are_retried_but_not_for_ever():
    dmd, board, bench = wired()
    with dmd:
        board.garble = 2
        dmd.show(ON)
        assert bench.bucket.read() == 190
        board.garble = 3
        with pytest.raises(InstrumentError, match="garbled"):
            dmd.show(ON)
    assert bench.bucket.read() == 0


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Controller.unplug, "found 0 DLPC900 boards at USB 0451:c900"),
        (lambda board: setattr(board, "silent", True), "no reply"),
        (lambda board: setattr(board, "dmd", 2), r"DLP9000. Set resolution = \[1600, 2560\]"),
        (lambda board: setattr(board, "status", 0x05), "DMD reset error"),
    ],
)
def test_a_faulty_board_is_named(fault, message):
    dmd, board, _ = wired()
    fault(board)
    with pytest.raises(InstrumentError, match=message):
        dmd.open()


def test_the_controllers_own_error_is_reported():
    dmd, _, _ = wired()
    with dmd, pytest.raises(InstrumentError, match=r"1A34: exposure out of range \(14\)"):
        dmd.prepare(Block(Scan((4, 5), "fibonacci:7", levels=2, exposure=1e-4), np.arange(2), 2)).wait()


def test_firmware_that_freezes_mirrors_is_parked_and_unparked():
    dmd, board, _ = wired()
    board.firmware = (4, 2, 0)
    with dmd:
        assert [data for code, data in board.heard if code == 0x0609] == [b"\1", b"\0"]
        assert dmd.identity == "DLPC900 with DLP6500, firmware 4.2.0"


@pytest.mark.parametrize(
    ("settle", "exposure", "message"), [(0, 104e-6, "104 µs"), (0, 17, "16777215"), (0.02, 1, "0.01998 s")]
)
def test_limits_hold_for_fly_scans_only(settle, exposure, message):
    settings, scan = Dlpc900Settings(settle=settle), Scan((4, 5), "fibonacci:7", levels=2, exposure=exposure)
    settings.check(scan, fly=False)
    with pytest.raises(InputError, match=message):
        settings.check(scan, fly=True)
