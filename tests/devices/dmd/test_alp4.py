import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.devices import Bench
from huffghost.devices.core.layout import Layout
from huffghost.devices.dmd.alp4.codec import pack
from huffghost.devices.dmd.alp4.driver import Alp4
from huffghost.devices.dmd.alp4.settings import Alp4Settings
from huffghost.devices.emulators.dmd.alp4 import AlpLibrary
from huffghost.masks import Block, InputError, InstrumentError, Patterns, Scan


def wired(size=(768, 1024), settling_time=0.0, **settings):
    bench = Bench(np.arange(20.0).reshape(4, 5), settling_time=settling_time)
    library = AlpLibrary(bench, size)
    dmd = Alp4(backend=library, clock=bench.clock, **{"resolution": size, "cell": 3, **settings})
    bench.align(dmd)
    return dmd, library, bench


def block_of(count, exposure=1e-4):
    return Block(Scan((4, 5), "fibonacci:7", levels=2, exposure=exposure), 400 + np.arange(count), count)


@given(
    st.sampled_from([((768, 1024), 128, 0), ((1050, 1400), 176, 8), ((1080, 1920), 256, 0)]),
    st.tuples(st.integers(0, 20), st.integers(0, 20)),
    st.sampled_from([(1, False), (3, False), (5, True)]),
    st.sampled_from([((7, 8), "wrap"), ((3, 9), "full")]),
    st.integers(0, 2**32),
)
def test_pictures_hold_the_frames_of_a_scan(dmd, origin, cell, field, seed):
    (size, stride, unused), (cell, share), (field, edges) = dmd, cell, field
    scan = Scan(field, "fibonacci:7", edges=edges, pedestal="field", levels=26 if share else 2)
    patterns = scan.patterns(np.random.default_rng(seed).integers(-1, len(scan), 3))
    layout = Layout(field, cell, origin, size, share)
    frames = np.pad(layout.frames(patterns), [(0, 0), (0, 0), (unused, 8 * stride - unused - size[1])])
    assert np.array_equal(pack(patterns, layout), np.packbits(frames, axis=2))


@pytest.mark.parametrize(
    ("size", "settle", "polarity", "timing"),
    [((768, 1024), 0, 2006, (0, 100, 0, 50, 0)), ((1050, 1400), 3e-5, 2007, (0, 130, 0, 30, 0))],
)
def test_a_block_call_by_call(size, settle, polarity, timing):
    dmd, library, bench = wired(size, settling_time=settle, settle=settle)
    block, readings = block_of(90), []
    bench.bucket.listeners.append(readings.extend)
    with dmd:
        library.heard.clear()
        for step in (lambda: dmd.prepare(block), dmd.kickoff, dmd.complete):
            step().wait()
        calls = [(name, *rest) for name, _, *rest in library.heard if "Inquire" not in name]
    assert [call[:3] for call in calls[:2]] == [("AlpDevHalt",), ("AlpSeqAlloc", 1, 90)]
    assert calls[2:4] == [("AlpSeqControl", 1, 2110, 2), ("AlpSeqControl", 1, 2104, 2106)]
    assert [call[0] for call in calls[4:-4]] == ["AlpSeqPut"] * 2
    assert calls[-4:] == [
        ("AlpDevControl", 2004, polarity),
        ("AlpSeqTiming", 1, *timing),
        ("AlpProjStart", 1),
        ("AlpDevHalt",),
    ]
    assert np.ravel(readings).tolist() == (block.patterns.frames() * bench.image).sum(axis=(1, 2)).tolist()
    assert not library.allocated


def test_a_held_pattern_shows_shared_grey_and_closing_leaves_it_dark():
    dmd, _, bench = wired(grey="share")
    with dmd:
        dmd.show(Patterns.uniform((4, 5), 4, 9))
        assert bench.bucket.read() == pytest.approx(190 * 4 / 9)
    assert bench.bucket.read() == 0


@pytest.mark.parametrize(
    ("settings", "state", "message"),
    [
        ({"serial": 9}, {}, "1001: no such ALP"),
        ({}, {"silent": True}, "1011"),
        ({}, {"dmd": 255}, "no DMD attached"),
        ({}, {"memory": 100}, "Set memory = 100"),
        ({"resolution": (1080, 1920)}, {}, r"Set resolution = \[768, 1024\]"),
    ],
)
def test_a_wrong_controller_is_named_and_let_go(settings, state, message):
    dmd, library, _ = wired(**settings)
    vars(library).update(state)
    with pytest.raises(InstrumentError, match=message):
        dmd.open()
    assert not library.allocated


def test_a_missing_library_names_the_remedy(tmp_path):
    with pytest.raises(InstrumentError, match="set `version` or `library`"):
        Alp4(library=str(tmp_path / "absent.so")).open()


def test_faults_during_a_scan():
    dmd, library, _ = wired(timeout=0.02)
    with dmd:
        library.shortest = 120
        with pytest.raises(InstrumentError, match="100 µs, but a pattern lasts from 120"):
            dmd.prepare(block_of(2)).wait()
        dmd.show(Patterns.uniform((4, 5), 1, 1))
        with pytest.raises(InstrumentError, match="did not end"):
            dmd.complete().wait()
        library.unplug()
        with pytest.raises(InstrumentError, match="1012: the ALP was unplugged"):
            dmd.prepare(block_of(2, 1e-3)).wait()


@pytest.mark.parametrize(("settle", "exposure"), [(0, 43e-6), (0, 10.1), (1e-3, 2e-6)])
def test_limits_hold_for_fly_scans_only(settle, exposure):
    settings, scan = Alp4Settings(settle=settle), block_of(1, exposure).scan
    settings.check(scan, fly=False)
    with pytest.raises(InputError, match="a pattern lasts from"):
        settings.check(scan, fly=True)
