"""Each kind of board, in each state that another program may leave it in."""

import contextlib
import sys
import types

import numpy as np
import pytest

from huffghost.devices import Alp4, Bench, Dlpc900
from huffghost.devices.dmd.alp4 import library as alp4_library
from huffghost.devices.emulators.dmd.alp4 import AlpLibrary
from huffghost.devices.emulators.dmd.dlpc900 import Controller
from huffghost.masks import Block, InstrumentError, Scan

OBJECT = np.arange(20.0).reshape(4, 5)


def wired(driver, emulator, board=None, **settings):
    bench = Bench(OBJECT)
    backend = emulator(bench, **(board or {}))
    dmd = driver(backend=backend, clock=bench.clock, **{"cell": 3, "timeout": 0.05, **settings})
    bench.align(dmd)
    return dmd, backend, bench


def assert_a_block_is_right(dmd, bench, exposure=1e-3):
    block = Block(Scan((4, 5), "fibonacci:7", levels=2, exposure=exposure), np.arange(400, 410), 10)
    readings = []
    bench.bucket.listeners.append(readings.extend)
    with dmd:
        for step in (lambda: dmd.prepare(block), dmd.kickoff, dmd.complete):
            step().wait()
    expected = (block.patterns.frames() * OBJECT).sum(axis=(1, 2))
    assert expected.any()
    assert np.ravel(readings).tolist() == expected.tolist()


@pytest.mark.parametrize(
    "left",
    [{0x1A1B: 0}, {0x1A1B: 1, 0x0201: 1}, {0x0200: 1, 0x0609: 1}, {0x1008: 1}, {0x1009: 1}, {0x1A30: 1}],
    ids=["video", "idle", "standby", "long flip", "short flip", "inverted"],
)
def test_what_tis_program_left_does_not_change_the_readings(left):
    dmd, board, bench = wired(Dlpc900, Controller)
    board.state.update(left)
    assert_a_block_is_right(dmd, bench)


def test_block_load_and_gamma_are_reset(caplog):
    dmd, board, bench = wired(Dlpc900, Controller)
    board.blocks = (0, 4)
    board.gamma = True
    assert_a_block_is_right(dmd, bench)
    assert not board.gamma
    assert "block load was left set" in caplog.text


@pytest.mark.parametrize(
    ("kind", "resolution", "exposure"),
    [(3, (1600, 2716), 100e-6), (4, (1200, 2048), 62e-6), (5, (768, 1024), 94e-6)],
)
def test_each_dmd_works_at_its_own_size_and_speed(kind, resolution, exposure):
    dmd, _, bench = wired(Dlpc900, Controller, {"dmd": kind}, resolution=resolution)
    assert_a_block_is_right(dmd, bench, exposure)
    dmd, _, _ = wired(Dlpc900, Controller, {"dmd": kind})
    with pytest.raises(InstrumentError, match=rf"Set resolution = \[{resolution[0]}, {resolution[1]}\]"):
        dmd.open()


def test_a_dead_second_controller_is_named():
    dmd, board, _ = wired(Dlpc900, Controller, {"dual": True}, resolution=(1600, 2560))
    board.status = 0x01
    with pytest.raises(InstrumentError, match="second controller"):
        dmd.open()


@pytest.mark.parametrize(("settings", "light"), [({}, 0), ({"idle_at_end": True}, 95)])
def test_idle_at_the_end_is_a_choice_and_the_next_scan_leaves_it(settings, light):
    dmd, board, bench = wired(Dlpc900, Controller, **settings)
    for _ in range(2):
        assert_a_block_is_right(dmd, bench)
        assert board.state[0x0201] == bool(light)
        assert bench.bucket.read() == light


def test_a_block_ends_though_the_run_flag_stays_up():
    dmd, board, bench = wired(Dlpc900, Controller)
    board.flag_falls = False
    assert_a_block_is_right(dmd, bench)


@pytest.mark.parametrize("size", [(800, 1280), (768, 1024)])
def test_an_alp_works_whatever_was_left_set(size):
    dmd, library, bench = wired(Alp4, AlpLibrary, {"size": size}, resolution=size)
    library.projection.update({2300: 2302, 2306: 1, 2307: 1})
    library.floating = True
    assert_a_block_is_right(dmd, bench)


@pytest.mark.parametrize(("version", "name"), [("5.0", "alp50.dll"), ("5.1", "alp51.dll")])
def test_alp_5_is_found_where_windows_installs_it(version, name, tmp_path, monkeypatch):
    dll = tmp_path / f"ALP-{version} API" / "x64" / name
    dll.parent.mkdir(parents=True)
    dll.touch()
    keys = {rf"SOFTWARE\ViALUX\ALP-{version}": {"Path": (str(tmp_path), 1)}}
    registry = types.SimpleNamespace(
        HKEY_LOCAL_MACHINE=None,
        OpenKey=lambda root, key: contextlib.nullcontext(keys[key]),
        QueryValueEx=dict.get,
    )
    monkeypatch.setitem(sys.modules, "winreg", registry)
    monkeypatch.setattr(alp4_library, "sys", types.SimpleNamespace(platform="win32"))
    installed = {str(dll): AlpLibrary(Bench(OBJECT))}
    monkeypatch.setattr(alp4_library.ctypes, "CDLL", installed.__getitem__)
    dmd = Alp4(version=version)
    dmd.open()
    assert dmd.identity.startswith("ViALUX ALP 12345")
    dmd.close()
