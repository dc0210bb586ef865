"""Scrolling, judged by what the emulator's mirrors show."""

import numpy as np
import pytest
from bluesky import RunEngine
from hypothesis import given, settings
from hypothesis import strategies as st

from huffghost.devices import Alp4, Bench, SimBucket
from huffghost.devices.emulators.dmd.alp4 import AlpLibrary
from huffghost.masks import Block, InputError, InstrumentError, Scan, TriggerError
from huffghost.plans import fly_scan

OBJECT = np.random.default_rng(0).random((20, 9))
SCAN = Scan((20, 9), "golay:4", edges="open", levels=2, exposure=1e-3, order="column-up")
ROWS = 17
BLOCK = Block(SCAN, np.arange(5, 5 + 20 * ROWS), 20 * ROWS)


def wired(image=OBJECT, size=(768, 1024), **keys):
    bench = Bench(image)
    library = AlpLibrary(bench, size)
    library.input.period = keys.get("trigger_period")
    dmd = Alp4(backend=library, clock=bench.clock, resolution=size, **{"cell": 3, "scroll": True, **keys})
    bench.align(dmd)
    return dmd, library, bench


def play(dmd, bench, block=BLOCK):
    """The readings of a block, and the seconds that it took with its uploads."""
    readings = []
    bench.bucket.listeners.append(readings.extend)
    began = bench.clock.now()
    for step in (lambda: dmd.prepare(block), dmd.kickoff, dmd.complete):
        step().wait()
    return np.ravel(readings), bench.clock.now() - began


def ideal(block, image=OBJECT):
    patterns = block.patterns
    return (patterns.frames() / patterns.top * image).sum(axis=(1, 2))


@st.composite
def setups(draw):
    """A scan, and the keys of a DMD with any margins, down to none."""
    cell = draw(st.integers(1, 3))
    share = cell == 3 and draw(st.booleans())
    shape = (draw(st.integers(1, 2)), draw(st.integers(1, 3)), draw(st.integers(1, 3)))
    # No value is 0 or 4, so with kappa = 4 each sign of a pair lights every row of the mask.
    mask = np.random.default_rng(draw(st.integers(0, 99))).choice([-3, -2, -1, 1, 2, 3], shape)
    mask[0, 0, 0] = -3
    field = (draw(st.integers(5, 7)), draw(st.integers(5, 6)))
    top, bottom = draw(st.sampled_from([(0, 0), (0, 0), (0, 1), (1, 0), (4, 7)]))
    keys = {
        "size": (top + field[0] * cell + bottom, field[1] * cell + 5),
        "origin": (top, draw(st.integers(0, 5))),
        "cell": cell,
        "grey": "share" if share else "planes",
        "flip_x": draw(st.booleans()),
        "flip_y": draw(st.booleans()),
    }
    scan = Scan(
        field,
        mask if len(mask) > 1 else mask[0],
        encoding=draw(st.sampled_from(["pair", "single", "split"])),
        edges=draw(st.sampled_from(["open", "full", "wrap"])),
        pedestal=draw(st.sampled_from(["footprint", "footprint", "field"])),
        kappa=4,
        levels=10 if share else 2,
        order="column-down" if keys["flip_y"] else "column-up",
        dark_every=draw(st.sampled_from([0, 0, 2])),
        reference_every=draw(st.sampled_from([0, 0, 3])),
        repeats=2,
    )
    return scan, keys


def wanted_mirrors(scan, keys, index):
    """The lit mirrors in each cell of the field."""
    levels = scan.patterns(index).frames().astype(int)
    levels = levels[:, :: -1 if keys["flip_y"] else 1, :: -1 if keys["flip_x"] else 1]
    return levels * (1 if keys["grey"] == "share" else keys["cell"] ** 2)


def frames_are_shifts(scan, keys):
    """Whether, over the whole DMD, every frame of a column is the one before it moved up by a cell."""
    cell, top = keys["cell"], keys["origin"][0]
    index = np.sort(scan.schedule.signal_index(0), axis=0)
    rows = wanted_mirrors(scan, keys, index.ravel()).repeat(cell, axis=1)
    rows = np.pad(rows, [(0, 0), (top, keys["size"][0] - top - rows.shape[1]), (0, 0)])
    frames = rows.reshape(len(index), -1, *rows.shape[1:])
    return np.array_equal(frames[1:, :, :-cell], frames[:-1, :, cell:])


@settings(max_examples=60)
@given(setups(), st.integers(0, 10**6), st.integers(0, 9))
def test_scrolling_is_allowed_just_where_the_mirrors_show_the_scan(setup, seed, flush):
    scan, keys = setup
    image = np.random.default_rng(seed).random(scan.field)
    dmd, library, bench = wired(image, **keys)
    if not frames_are_shifts(scan, keys):
        with pytest.raises(InputError, match=r"above or below the field\. Use (edges|pedestal)"):
            dmd.check_scan(scan, fly=True)
        return
    dmd.check_scan(scan, fly=True)
    start = seed % len(scan)
    block = Block(scan, np.arange(start, min(start + 60, len(scan))), 60, flush)
    frames = []
    with dmd:
        library.projector.watchers.append(frames.append)
        readings, _ = play(dmd, bench, block)
        mirrors = np.array(frames, int)
    (top, left), cell, (rows, cols) = keys["origin"], keys["cell"], scan.field
    window = mirrors[:, top : top + rows * cell, left : left + cols * cell]
    cells = window.reshape(-1, rows, cell, cols, cell).sum(axis=(2, 4))
    np.testing.assert_array_equal(cells, wanted_mirrors(scan, keys, block.played))
    assert mirrors.sum() == window.sum()
    np.testing.assert_allclose(readings, ideal(block, image))


@pytest.mark.parametrize("size", [(768, 1024), (1050, 1400), (1080, 1920)])
def test_packed_strips_that_span_three_pictures(size):
    field = (size[0] // 6, 4)
    image = np.random.default_rng(1).random(field)
    scan = Scan(field, "golay:4", levels=2, order="column-up", exposure=1e-3)
    block = Block(scan, np.arange(9 * scan.shape[1] + 7, 12 * scan.shape[1]), 600)
    dmd, library, bench = wired(image, size, cell=6)
    dmd.check_scan(scan, fly=True)
    with dmd:
        np.testing.assert_allclose(play(dmd, bench, block)[0], ideal(block, image))
    assert max(call[4] for call in library.heard if call[0] == "AlpSeqPut") == 3


@pytest.mark.parametrize("memory", [5, 4096])
@pytest.mark.parametrize("rate", [40e6, 4e6])
def test_uploads_overlap_the_frames_and_a_late_one_only_leaves_a_gap(rate, memory):
    dmd, library, bench = wired(memory=memory, usb_rate=rate)
    library.rate = rate
    library.memory = memory
    with dmd:
        readings, seconds = play(dmd, bench)
    np.testing.assert_allclose(readings, ideal(BLOCK))
    # The block has 21 strips, each of two pictures. The last has 5 frames.
    upload = 2 * 768 * 128 / rate
    by_hand = max(upload + 20 * ROWS * 1e-3, 21 * upload + 5e-3)
    assert seconds == pytest.approx(by_hand, rel=0.01)
    assert dmd.settings.transfer_time(SCAN, 20 * ROWS) + 20 * ROWS * 1e-3 == pytest.approx(by_hand, rel=0.05)


def test_outside_triggers_pace_the_strips_and_slow_uploads_are_not_blamed_on_them():
    dmd, library, bench = wired(trigger_in="rising", trigger_period=0.002, memory=9)
    library.rate = 1e6
    with dmd:
        np.testing.assert_allclose(play(dmd, bench)[0], ideal(BLOCK))
        for period, message in ((0.0015, "too fast"), (0.003, "too long")):
            library.input.period = period
            with pytest.raises(TriggerError, match=message):
                play(dmd, bench)


def test_an_interrupt_goes_dark_at_once_and_the_block_can_be_taken_again():
    dmd, library, bench = wired()
    shown = []

    def interrupt_in_the_tenth_strip(frame):
        shown.append(bench.clock.now())
        if len(shown) == 9 * ROWS:
            dmd.interrupt()

    library.projector.watchers.append(interrupt_in_the_tenth_strip)
    with dmd:
        readings = []
        bench.bucket.listeners.append(readings.extend)
        play(dmd, bench)
        dmd.pause()
        # Nine strips were queued, but only the frames of these 44 ms were shown.
        assert bench.clock.now() - shown[9 * ROWS - 1] < 0.005
        assert 2 * ROWS < len(readings) < 3 * ROWS
        assert library.projector.waiting == 0
        assert bench.bucket.read() == 0
        np.testing.assert_allclose(play(dmd, bench)[0], ideal(BLOCK))


def test_a_queue_that_stands_still_is_a_time_out():
    dmd, library, bench = wired(timeout=0.05)
    library.projector.watchers.append(lambda frame: library.projection.update({2300: 2302}))
    with dmd, pytest.raises(InstrumentError, match="did not move"):
        play(dmd, bench)


@pytest.mark.parametrize(
    ("state", "message"), [({"scrolls": False}, "cannot scroll"), ({"places": 0}, "no queue")]
)
def test_a_controller_without_support_is_refused_on_opening(state, message):
    dmd, library, _ = wired()
    vars(library).update(state)
    with pytest.raises(InstrumentError, match=f"{message}.* Leave out scroll = true"):
        dmd.open()
    assert not library.allocated


@pytest.mark.parametrize(
    ("keys", "scan", "fly", "message"),
    [
        ({}, SCAN, False, "fly scans only"),
        ({"version": "4.1"}, SCAN, True, "came with ALP-4.2"),
        ({"memory": 4}, SCAN, True, "Set memory = 5"),
        ({"flip_y": True}, SCAN, True, 'order="column-down"'),
        ({}, Scan((4, 4), patterns="raster", levels=2), True, "set of patterns"),
        ({}, SCAN.changed(edges="full"), True, r'edges = "open", or .* 768 mirrors high \(256 rows'),
    ],
)
def test_what_cannot_scroll_is_refused_before_opening(keys, scan, fly, message):
    dmd, library, _ = wired(**keys)
    with pytest.raises(InputError, match=message):
        dmd.check_scan(scan, fly)
    assert not library.heard


def test_a_scan_given_as_values_takes_the_order():
    dmd, _, bench = wired()
    starts = []
    plan = fly_scan({"field": [20, 9], "mask": "golay:4", "edges": "open"}, dmd, SimBucket(bench))
    with dmd:
        RunEngine(context_managers=[])(plan, {"start": lambda name, start: starts.append(start)})
    assert Scan.from_dict(starts[0]["huffghost"]["scan"]) == SCAN


def test_the_emulator_locks_what_is_queued_and_replaces_a_start_outside_queue_mode():
    dmd, library, _ = wired(trigger_in="rising", trigger_period=0.002)
    with dmd:
        dmd.prepare(BLOCK).wait()
        dmd.kickoff().wait()
        *_, (_, device, last) = library.heard
        assert library.projector.waiting == 15
        assert library.AlpSeqFree(device, last) == 1008
        library.projection[2314] = 0
        assert library.AlpProjStart(device, last) == 0
        assert library.projector.waiting == 1
