import ctypes
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import pytest
from PIL import ImageGrab

from huffghost.devices import Bench
from huffghost.devices.core.instrument import CancelledError
from huffghost.devices.display.driver import Display
from huffghost.devices.display.link import AHEAD, Frame, WindowLink
from huffghost.devices.display.window import ScreenError, choose_screen
from huffghost.devices.emulators.modulators.display import Screen
from huffghost.masks import InputError, InstrumentError, Patterns, Scan

from support.xvfb import SIZE, xvfb  # noqa: F401

LEVELS = np.random.default_rng(1).permutation(17 * 19).reshape(17, 19) % 256
PATTERN = Patterns.from_frames(LEVELS[np.newaxis], 255)


@pytest.fixture
def grab(xvfb, monkeypatch):  # noqa: F811
    if not (find_spec("glfw") and find_spec("OpenGL")):
        pytest.skip("needs glfw and PyOpenGL")
    monkeypatch.setenv("DISPLAY", xvfb)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    return lambda: np.asarray(ImageGrab.grab(xdisplay=xvfb))


def screen_with(pixels, top, left):
    screen = np.zeros((*SIZE, 3), int)
    screen[top : top + len(pixels), left : left + pixels.shape[1]] = pixels[..., np.newaxis]
    return screen


def test_the_x_server_shows_every_grey_level_in_its_place(grab):
    with Display(resolution=SIZE, monitor=0, cell=3, origin=(5, 11), timeout=30) as display:
        display.show(PATTERN)
        np.testing.assert_array_equal(grab(), screen_with(np.kron(LEVELS, np.ones((3, 3))), 5, 11))
        colours = np.random.default_rng(0).integers(256, size=(AHEAD + 3, 17, 19, 4), dtype=np.uint8)
        display._window.play(Frame((5, 11), pixels, 3) for pixels in colours)
        expected = np.zeros((*SIZE, 3))
        expected[5:56, 11:68] = np.kron(colours[-1, ..., :3], np.ones((3, 3, 1)))
        np.testing.assert_array_equal(grab(), expected)
        display.dark()
        assert not grab().any()
        display._window.process.kill()
        with pytest.raises(InstrumentError, match="modulator: the window has gone"):
            display.show(PATTERN)


def test_half_of_a_wide_screen_survives_an_interrupt_and_times_out_when_hung(grab):
    link = WindowLink()
    with Display(resolution=(480, 320), corner=(0, 320), flip_x=True, timeout=30, backend=link) as display:
        os.kill(link.process.pid, signal.SIGSTOP)
        display.interrupt()
        with pytest.raises(CancelledError):
            link.show((0, 0), np.full((480, 320), 9, np.uint8), 0)
        os.kill(link.process.pid, signal.SIGCONT)
        display.show(PATTERN)
        np.testing.assert_array_equal(grab(), screen_with(LEVELS[:, ::-1], 231, 320 + 150))
        os.kill(link.process.pid, signal.SIGSTOP)
        link._timeout = 0.05
        with pytest.raises(InstrumentError, match="did not answer"):
            display.show(PATTERN)
    assert link.process.returncode == -signal.SIGKILL


def test_the_window_goes_when_its_parent_is_killed(grab):
    script = (
        "import numpy, time; from huffghost.devices.display.link import WindowLink; w = WindowLink();"
        "w.open({'monitor': 0, 'corner': None}, time.sleep, 30);"
        "w.show((0, 0), numpy.full((9, 9), 200, 'u1'), 0); print(flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        shown = grab().max()
        parent.kill()
    end = time.monotonic() + 20
    while grab().any() and time.monotonic() < end:
        time.sleep(0.02)
    assert (shown, grab().max()) == (200, 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({}, r"0 screens besides the main one.*present: 0 \("), ({"corner": (0, 1)}, "do not lie within")],
)
def test_a_screen_that_is_not_there_is_refused(grab, settings, message):
    with pytest.raises(InstrumentError, match=message):
        Display(resolution=SIZE, timeout=30, **settings).open()


WINDOWS_IMPORT_RULE = """
import sys, threading

def hang(event, arguments):
    if event == "import" and arguments[0].startswith("numpy") and threading.active_count() > 1:
        raise SystemExit("numpy was imported while a thread was reading standard input")

sys.addaudithook(hang)
"""


def test_a_corner_outlasts_the_screen_saver_under_windows_rule_on_imports(grab, monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WINDOWS_IMPORT_RULE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    xlib = ctypes.CDLL("libX11.so.6")
    xlib.XOpenDisplay.restype = ctypes.c_void_p
    server = ctypes.c_void_p(xlib.XOpenDisplay(None))

    def saver_after(seconds):
        # Without blanking, the server covers the screen with a window, which a grab shows.
        xlib.XSetScreenSaver(server, seconds, 0, 0, 1)
        xlib.XResetScreenSaver(server)
        xlib.XSync(server, 0)

    with Display(resolution=(480, 320), corner=(0, 320), origin=(0, 0), timeout=30) as display:
        display.show(PATTERN)
        saver_after(1)
        time.sleep(1.5)
        shown = grab()
        saver_after(0)
        xlib.XCloseDisplay(server)
    np.testing.assert_array_equal(shown, screen_with(LEVELS, 0, 320))


@pytest.fixture
def wayland(grab, monkeypatch, tmp_path_factory):
    """Weston, filling the X server's screen. Headless it has no seat, without which GLFW crashes."""
    if not shutil.which("weston"):
        pytest.skip("needs weston")
    folder = tmp_path_factory.mktemp("w")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
    monkeypatch.setenv("XDG_SESSION_TYPE", "wayland")
    command = ["weston", "--backend=x11-backend.so", "--use-pixman", "--shell=kiosk-shell.so", "--no-config"]
    command += ["--socket=test", f"--width={SIZE[1]}", f"--height={SIZE[0]}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            end = time.monotonic() + 30
            while not (folder / "test").exists():
                assert server.poll() is None and time.monotonic() < end, "weston did not start"
                time.sleep(0.02)
            monkeypatch.setenv("WAYLAND_DISPLAY", "test")
            monkeypatch.delenv("DISPLAY")
            yield
        finally:
            server.terminate()


def test_wayland_shows_every_grey_level_in_its_place_and_refuses_a_corner(wayland, grab):
    with Display(resolution=SIZE, monitor=0, origin=(5, 11), timeout=30) as display:
        display.show(PATTERN)
        expected = screen_with(LEVELS, 5, 11)
        # Weston passes the picture on to the X server in its own time.
        end = time.monotonic() + 20
        while not np.array_equal(grab(), expected) and time.monotonic() < end:
            time.sleep(0.02)
        np.testing.assert_array_equal(grab(), expected)
    with pytest.raises(InstrumentError, match="Wayland lets no program place a window"):
        Display(resolution=(480, 320), corner=(0, 320), timeout=30).open()


def test_no_desktop_is_an_instrument_error(grab, monkeypatch):
    monkeypatch.delenv("DISPLAY")
    monkeypatch.delenv("XDG_RUNTIME_DIR", raising=False)
    with pytest.raises(InstrumentError, match="desktop session"):
        Display(resolution=SIZE, timeout=30).open()


def test_screens_are_chosen_by_name_or_number_and_never_guessed():
    names = ["laptop", "SLM", "twin", "twin"]
    assert [choose_screen(names, wanted) for wanted in ("SLM", 0, 3)] == [1, 0, 3]
    for wanted in (None, "twin", "other", 4):
        with pytest.raises(ScreenError, match=r"1 \(SLM\)"):
            choose_screen(names, wanted)


def emulated(**settings):
    bench = Bench(np.ones(LEVELS.shape))
    screen = Screen(bench, (60, 80), rate=60, latency=2)
    display = Display(**{"resolution": (60, 80), **settings}, clock=bench.clock, backend=screen)
    bench.align(display)
    return bench, screen, display


@pytest.mark.parametrize(("latency", "vsync", "seen"), [(2, True, 1), (2, False, 1), (1, True, 0)])
def test_the_pattern_is_up_only_if_the_latency_is_waited_out(latency, vsync, seen, caplog):
    bench, screen, display = emulated(latency=latency, cell=2)
    screen.vsync = vsync
    with display:
        display.show(PATTERN)
        assert bench.bucket.read()[0] == pytest.approx(seen * LEVELS.sum() / 255)
    assert ("vsync" in caplog.text) != vsync


def test_a_step_takes_whole_frames_as_the_time_model_says():
    bench, _, display = emulated(settle=0.02)
    with display:
        display.show(PATTERN)
        start = bench.clock.elapsed
        for _ in range(5):
            display.wait(0.025)
            display.show(PATTERN)
        assert bench.clock.elapsed - start == pytest.approx(5 * 5 / 60, abs=1e-5)
    change = display.settings.change_time(Scan((4, 4), "fibonacci:3", exposure=0.025), np.arange(5))
    assert change + 5 * 0.045 == pytest.approx(5 * 5 / 60)


def test_one_bit_is_black_and_white():
    _, screen, display = emulated(bits=1, origin=(0, 0))
    with display:
        display.show(Patterns.from_frames(LEVELS[np.newaxis] % 2, 1))
        np.testing.assert_array_equal(screen.frame[:17, :19], LEVELS % 2 * 255)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"resolution": (80, 60)}, r"\[60, 80\] pixels"), ({"refresh_rate": 120}, "60 Hz")],
)
def test_a_screen_in_another_mode_is_refused(settings, message):
    with pytest.raises(InstrumentError, match=message):
        emulated(**settings)[2].open()


@pytest.mark.parametrize("settings", [{}, {"resolution": (0, 8)}, {"resolution": (8, 8), "bits": 10}])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match="resolution|bits"):
        Display(**settings)
