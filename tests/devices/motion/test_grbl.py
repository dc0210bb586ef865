import threading
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.devices import Bench
from huffghost.devices.emulators.modulators.grbl import connect
from huffghost.devices.motion import grbl_codec as codec
from huffghost.devices.motion.grbl import GrblStage
from huffghost.masks import Block, InputError, InstrumentError, Scan

SCAN = Scan((3, 4), np.array([[1, 2, -1], [0, -2, 1]]), order="tile")
IMAGE = np.random.default_rng(0).random((3, 4))
PLATE = {"port": "", "pitch": 0.5, "tiles": [[-20, -10], [-10, -10]], "backlash": 0.2}


@pytest.fixture
def rig():
    with ExitStack() as stack:

        def build(real_time=False, **changes):
            bench, settings = Bench(IMAGE, real_time=real_time), GrblStage.Settings.parse(PLATE | changes, "")
            link = stack.enter_context(connect(dict(settings), bench))
            stage = GrblStage(settings=settings, clock=bench.clock, **link)
            stack.callback(stage.close)
            bench.align(stage)
            stage.check_scan(SCAN, False)
            return stage, link["backend"], bench

        yield build


def error(stage, bench, index):
    stage.show(SCAN.patterns([index]))
    return abs(bench.bucket.read()[0] - (SCAN.patterns([index]).frames() * IMAGE).sum() / 255)


def test_the_conversation(rig):
    stage, board, _ = rig()
    stage.show(SCAN.patterns([0]))
    stage.show(SCAN.patterns([1]))
    stage.dark()
    assert stage.identity == "Grbl 1.1h"
    assert board.heard == [
        *("\x18", "$$", "$H", "G21 G90", "?"),
        *("G53 G1 X-21.20000 Y-10.70000 F300.000", "G4 P0"),
        *("G53 G1 X-21.00000 Y-10.50000 F300.000", "G4 P0", "?"),
        *("G53 G1 X-20.50000 Y-10.50000 F300.000", "G4 P0", "?"),
    ]


@pytest.mark.parametrize("steps_per_mm", [80, 250, 3200])
@pytest.mark.parametrize("inches", [0, 1])
def test_the_read_back_is_the_step_that_the_motors_stand_on(rig, steps_per_mm, inches):
    stage, board, _ = rig(pitch=0.3333)
    board.stored |= {13: inches, 100: steps_per_mm, 101: steps_per_mm}
    stage.open()
    for exposure in SCAN.exposures(23, 26):
        stage.set(exposure).wait()
        home = PLATE["tiles"][exposure.index[0] // 24]
        cells = (board.steps / steps_per_mm - home) / 0.3333
        assert stage.read()["modulator_position"]["value"] == pytest.approx(cells[::-1], abs=1e-9)


@pytest.mark.parametrize(("backlash", "exact"), [(0.2, True), (0, False)])
def test_only_taking_up_backlash_beats_the_dead_band(rig, backlash, exact):
    stage, board, bench = rig(backlash=backlash)
    board.plate.dead_band = 0.15
    assert (max(error(stage, bench, index) for index in (15, 8, 39, 7)) < 1e-9) == exact


def test_reports_in_inches_and_work_coordinates(rig):
    stage, board, bench = rig()
    board.stored |= {10: 0, 13: 1}
    board.work_offset = np.array([-3.0, -4.0])
    assert max(error(stage, bench, index) for index in (8, 9)) < 1e-9


@pytest.mark.parametrize(
    ("stored", "words"),
    [({130: 21}, "allow -21 to 0"), ({111: 200}, "speed = 5"), ({100: 5}, "5 steps a mm")],
)
def test_the_boards_limits_are_checked_before_homing(rig, stored, words):
    stage, board, _ = rig()
    board.stored |= stored
    with pytest.raises(InputError, match=words):
        stage.open()
    assert board.heard == ["\x18", "$$"]


def test_travel_across_zero_is_refused_without_a_board(rig):
    with pytest.raises(InputError, match="negative after homing"):
        rig(tiles=[[-10, -10], [20, -10]])


@pytest.mark.parametrize("tiles", [[[10, 10], [20, 10]], [[-20, 10], [-10, 10]]])
def test_an_origin_forced_at_the_low_switch_gives_positive_travel(rig, tiles):
    stage, board, bench = rig(tiles=tiles)
    assert board.force_set_origin
    assert max(error(stage, bench, index) for index in (8, 39)) < 1e-9


@pytest.mark.parametrize(
    ("tiles", "forced", "directions", "words"),
    [
        ([[-20, -10], [-10, -10]], True, 2, "y must.*allow 0 to 200"),
        ([[10, 10], [20, 10]], True, 2, "x must.*allow -200 to 0"),
        ([[10, 10], [20, 10]], False, 3, "allow -200 to 0"),
        ([[10, 10], [20, 10]], False, 0, "allow -200 to 0"),
    ],
)
def test_tiles_beyond_the_switch_are_refused_before_homing(rig, tiles, forced, directions, words):
    stage, board, _ = rig(tiles=tiles)
    board.force_set_origin = forced
    board.stored |= {20: 0, 23: directions}
    with pytest.raises(InputError, match=words):
        stage.open()
    assert set(board.heard) <= {"\x18", "$$", "$I"}


def test_a_forced_origin_that_the_board_does_not_list_is_caught_after_homing(rig):
    stage, board, _ = rig()
    board.stored[23] = 3
    with stage:
        assert board.position.tolist() == [-199, -199]
    board.force_set_origin = True
    say = board.say
    board.say = lambda *lines: say(*(line for line in lines if not line.startswith("[OPT")))
    with pytest.raises(InstrumentError, match=r"homing ended at \(0, 0\)"):
        stage.open()


def test_an_unhomed_stage_connects_again_only_if_the_board_kept_its_position(rig, caplog):
    stage, board, bench = rig(home=False)
    for index in (8, 9):
        with stage:
            assert error(stage, bench, index) < 1e-9
    assert caplog.text.count("count from where it stands now") == 1
    left_at = board.position.tolist()
    board.reboot()
    with pytest.raises(InstrumentError, match="position is lost.*stands_at"):
        stage.open()
    with GrblStage(settings=stage.settings, stands_at=left_at, clock=bench.clock) as placed:
        placed.check_scan(SCAN, False)
        assert error(placed, bench, 10) < 1e-9


def test_an_alarm_fails_the_move_and_every_later_one(rig):
    stage, board, _ = rig()
    stage.open()
    board.stored[130] = 5
    for _ in range(2):
        with pytest.raises(InstrumentError, match="ALARM:2 .the target is beyond"):
            stage.show(SCAN.patterns([0]))


def test_a_reset_in_mid_scan_is_a_fault(rig):
    stage, board, _ = rig()
    stage.open()
    board.receive(b"\x18")
    with pytest.raises(InstrumentError, match="a reset"):
        stage.show(SCAN.patterns([0]))


def test_silent_and_unplugged_boards(rig):
    stage, board, _ = rig(timeout=0.3)
    board.silent = True
    with pytest.raises(InstrumentError, match="(?s)no GRBL controller.*Serial ports"):
        stage.open()
    stage, board, _ = rig()
    stage.open()
    board.__exit__()
    with pytest.raises(InstrumentError, match="unplugged"):
        stage.show(SCAN.patterns([0]))


def test_garbled_replies_are_asked_for_again_but_not_for_ever(rig):
    stage, board, bench = rig()
    stage.open()
    say, noise = board.say, ["<Id", None, "o\xff"]
    board.say = lambda line, *more: say((noise.pop(0) if noise else None) or line, *more)
    assert error(stage, bench, 8) < 1e-9
    noise += ["#"] * 3
    with pytest.raises(InstrumentError, match="asked 3 times"):
        stage.show(SCAN.patterns([9]))


def test_an_interrupted_move_is_held_before_the_reset_and_can_be_repeated(rig):
    stage, board, bench = rig(real_time=True)
    stage.open()
    sleep, moving = bench.clock.sleep, threading.Event()

    def endless(seconds, brake):
        if seconds:
            moving.set()
            sleep(20, brake)

    bench.clock.sleep = endless
    stage.set(Block(SCAN, np.array([8])))
    assert moving.wait(5)
    stage.pause()
    assert [item for item in board.heard if item != "G4 P0"][-4:] == ["!", "?", "\x18", "G21 G90"]
    bench.clock.sleep = lambda *_: None
    assert error(stage, bench, 8) < 1e-9


@given(st.text("<>|:,.-$=01MPosIdle"), st.floats(-999, 999), st.floats(-999, 999))
def test_the_parsers(junk, x, y):
    report = codec.parse_report(f"<Hold:1|Bf:15,128|MPos:{x:.3f},{y:.3f},0.000|Pn:X>")
    assert report.state == "Hold:1"
    assert report.places["MPos"] == pytest.approx((x, y), abs=6e-4)
    assert codec.parse_report(junk + "|") is None
    assert codec.parse_settings([junk + "=", "$100=250.000"]) == {100: 250}
    assert "e" not in codec.move(x, y, 1)
