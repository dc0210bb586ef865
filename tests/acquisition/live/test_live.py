import base64
import io
import os
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image, ImageGrab
from scipy.ndimage import binary_opening
from scipy.signal import correlate

from huffghost.acquisition import LiveView, ScanWriter, load_experiment, open_scan, run_experiment
from huffghost.acquisition.live import outputs as viewers
from huffghost.acquisition.live import snapshots as following
from huffghost.acquisition.live import view
from huffghost.acquisition.live.picture import Picture
from huffghost.acquisition.live.snapshots import follow
from huffghost.masks import Scan, Series

from support.breaking import at_event, fail
from support.paths import ROOT
from support.xvfb import xvfb

OBJECT = np.random.default_rng(0).random((8, 8))
COMMAND = [sys.executable, "-m", "huffghost.acquisition.cli"]


def until(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.05)


class Recording:
    """Writes a scan file bit by bit, from direct sums over `objects` (point, y, x, channel)."""

    def __init__(self, path, scan, objects):
        self.scan, self.objects, self.taken = scan, objects, 0
        self.writer = ScanWriter(path, image=False)
        about = {"scan": scan.to_dict(), "resumed": False, "index": "i", "bucket": "b", "reference": None}
        self.writer("start", {"uid": "start", "time": 0, "huffghost": about})
        keys = {"i": {"shape": [], "dtype": "integer"}, "b": {"shape": [objects.shape[-1]], "dtype": "array"}}
        self.writer("descriptor", {"uid": "d", "name": "primary", "data_keys": keys})

    def take(self, count):
        for index in range(self.taken, self.taken + count):
            light = self.scan.patterns([index]).frames()[0] / self.scan.encoding.top
            reading = np.tensordot(light, self.objects[index * len(self.objects) // len(self.scan)], 2)
            data = {"data": {"i": index, "b": reading}, "timestamps": {"i": 1, "b": 2}}
            self.writer("event", {"descriptor": "d", **data})
        self.taken += count

    def stop(self):
        self.writer("stop", {"uid": "stop", "time": 3, "exit_status": "success"})


@pytest.fixture
def recording(tmp_path):
    made = []

    def start(objects=OBJECT[None, ..., None], **keys):
        made.append(Recording(tmp_path / "scan.h5", Scan((8, 8), **keys), objects))
        return made[0]

    yield start
    made[0].writer.close()


@pytest.fixture
def rests(monkeypatch):
    """Puts the follower on a clock that only its own rests advance."""
    taken = []
    monkeypatch.setattr(following, "time", SimpleNamespace(sleep=taken.append, monotonic=lambda: sum(taken)))
    return taken


@pytest.fixture
def windows(monkeypatch):
    """The windows that this process opens. Each test has a new screen, since windows outlive their scans."""
    pytest.importorskip("tkinter")
    server = xvfb.__wrapped__()
    monkeypatch.setenv("DISPLAY", next(server))
    opened = []

    def noted(*arguments):
        opened.append(viewers.Window(*arguments))
        return opened[-1]

    monkeypatch.setattr(view, "open_viewer", noted)
    yield opened
    for window in opened:
        window.close()
        window._thread.join()
    server.close()


def screen():
    return ImageGrab.grab(xdisplay=os.environ["DISPLAY"])


def image_box(picture):
    """The left, top and side of the tallest black frame in a picture, or None."""
    black = np.asarray(picture.convert("L")) < 60
    lines = binary_opening(black, np.ones((len(black) // 3, 1))) & ~black.all(axis=0)
    if not lines.any():
        return None
    left = lines.any(axis=0).argmax()
    return left, lines[:, left].argmax(), lines[:, left].sum()


def likeness(picture, cells=OBJECT):
    """The correlation of what is in that frame with these cells."""
    if not (box := image_box(picture)):
        return 0
    left, top, side = box
    centres = ((np.arange(len(cells)) + 0.5) * side / len(cells)).astype(int)
    shown = np.asarray(picture.convert("L")).take(top + centres, 0).take(left + centres, 1, mode="clip")
    return np.corrcoef(shown.ravel(), cells.ravel())[0, 1] if np.ptp(shown) else 0


def xdotool(*words):
    return subprocess.run(["xdotool", *map(str, words)], capture_output=True, text=True).stdout.split()


def test_the_image_grows_and_nothing_is_logged(recording, tmp_path, rests, caplog):
    scan = (taking := recording(mask="fibonacci:7")).scan
    taking.take(1)
    snapshots = follow(tmp_path / "scan.h5", lambda: 0.0)
    picture = Picture(open_scan(tmp_path / "scan.h5"))

    def words(snapshot):
        picture.show(snapshot)
        return " ".join(text.get_text() for text in picture.image.axes.texts)

    first = next(snapshots)
    assert np.isnan(first.image).all() and "No image yet" in words(first)
    taking.take(len(scan) // 2 - 1)
    half = next(snapshots)
    known = np.isfinite(half.image)
    assert known[0].all() and not known[-1].any() and not half.settled
    assert words(half).strip() == "PROVISIONAL"
    np.testing.assert_allclose(half.image[0], OBJECT[0], atol=0.05)
    assert np.corrcoef(half.image[known], OBJECT[known])[0, 1] > 0.95
    # The last exposure is kappa - H, with its top left corner at cell (0, 7).
    column = scan.encoding.kappa - scan.mask[:, 0].astype(int)
    assert not half.pattern[:, :7].any()
    np.testing.assert_allclose(half.pattern[:7, 7] / half.pattern.max(), column / column.max())
    taking.take(len(scan) // 2)
    taking.stop()
    (last,) = snapshots
    expected = correlate(OBJECT, scan.mask.astype(float))
    np.testing.assert_allclose(last.signal / last.signal.max(), expected / expected.max(), atol=1e-9)
    assert last.title.startswith("Finished") and not words(last).strip()
    np.testing.assert_allclose(last.image, OBJECT, atol=1e-9)
    assert not caplog.records


@pytest.mark.parametrize("page", ["first-real-scan.md", "first-simulated-scan.md"])
def test_half_of_a_tutorial_shows_the_upper_part_of_its_object(page, tmp_path):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    file = tmp_path / "experiment.toml"
    file.write_text(text.split("```toml")[1].split("```")[0], encoding="utf-8")
    tutorial = load_experiment(file)
    scan = tutorial.scan

    def stop_half_way(name, document):
        if name == "event" and np.max(document["data"]["modulator_index"]) >= 0.45 * len(scan):
            fail()

    with pytest.raises(RuntimeError):
        run_experiment(file, tmp_path / "s.h5", dry_run=True, callbacks=[stop_half_way])
    half = next(follow(tmp_path / "s.h5"))
    upper = slice(scan.field[0] * 2 // 5)
    assert half.progress < 0.53 and half.provisional
    assert np.corrcoef(half.image[upper].ravel(), tutorial.object()[upper].ravel())[0, 1] > 0.9


def test_a_point_of_a_series_is_drawn_over_the_one_before(recording, tmp_path):
    objects = np.stack([OBJECT, OBJECT + 5])[..., None]
    taking = recording(objects, mask="fibonacci:7", series=Series("angle", (0, 90), "deg"))
    taking.take(len(taking.scan) * 3 // 4)
    snapshot = next(follow(tmp_path / "scan.h5"))
    np.testing.assert_allclose(snapshot.image[0], OBJECT[0] + 5, atol=0.15)
    np.testing.assert_allclose(snapshot.image[-1], OBJECT[-1], atol=1e-6)
    assert snapshot.notes[2] == "angle = 90 deg, over the point before"


@pytest.mark.parametrize(
    "keys",
    [
        {"patterns": "walsh:zigzag", "repeats": 2},
        {"mask": "fibonacci:7", "order": "tile", "dark_every": 20},
    ],
)
def test_a_series_shows_its_current_point_summed_over_channels(recording, tmp_path, rests, keys):
    cubes = np.random.default_rng(1).random((2, 8, 8, 3))
    taking = recording(cubes, series=Series("angle", (0, 90), "deg"), **keys)
    snapshots, half = follow(tmp_path / "scan.h5", lambda: 0.0), len(taking.scan) // 2
    for cube, angle in zip(cubes, (0, 90), strict=True):
        taking.take(9)
        assert next(snapshots).provisional
        taking.take(half - 9)
        snapshot = next(snapshots)
        np.testing.assert_allclose(snapshot.image, cube.sum(axis=-1), atol=1e-6)
        assert f"angle = {angle} deg" in snapshot.notes[2] and "3 channels" in snapshot.notes[2]


def test_slow_work_is_followed_by_long_rests(recording, tmp_path, rests, monkeypatch):
    taking, spent, solves = recording(mask="fibonacci:7"), [], []

    def solve(*_):
        spent.append(1.0)
        solves.append(sum(rests))

    monkeypatch.setattr(following.GrowingImage, "update", solve)
    snapshots = follow(tmp_path / "scan.h5", lambda: sum(spent))
    for _ in range(40):
        taking.take(1)
        next(snapshots)
        spent.append(0.1)
    assert 1 < len(solves) < 5 and np.diff(solves).min() > 60
    assert (sum(spent) - 1) / sum(rests) < 0.05


def test_a_killed_scan_is_noticed_and_followed_further(recording, tmp_path, rests, monkeypatch):
    monkeypatch.setattr(following, "SILENCE", 0.5)
    (taking := recording(mask="fibonacci:7")).take(50)
    snapshots = follow(tmp_path / "scan.h5", lambda: 0.0)
    states = [next(snapshots), next(snapshots)]
    taking.take(1)
    assert [(s.title.split(" of")[0], s.settled) for s in [*states, next(snapshots)]] == [
        ("Running: 50", 0),
        ("No new readings: 50", 1),
        ("Running: 51", 0),
    ]


def test_a_replay_leaves_its_image_on_the_screen(windows, experiment, cli, tmp_path):
    run_experiment(experiment(OBJECT), tmp_path / "scan.h5")
    assert cli("replay", tmp_path / "scan.h5", "--live").code == 0
    assert not windows[0]._path.parent.exists()
    until(lambda: likeness(screen()) > 0.999)


@pytest.mark.skipif(not shutil.which("xdotool"), reason="needs xdotool")
def test_closing_the_window_does_not_stop_the_scan(windows, experiment, tmp_path):
    def gone():
        xdotool("mousemove", 99, 99, "key", "q")
        return not windows[0]._thread.is_alive()

    def close(name, document):
        if name == "event" and document["seq_num"] == 5:
            until(gone)

    out = tmp_path / "scan.h5"
    stored = run_experiment(experiment(OBJECT, scan={"mode": "step"}), out, callbacks=[LiveView(out), close])
    assert stored.complete and windows[0].process.returncode == 0


@pytest.mark.skipif(not shutil.which("xdotool"), reason="needs xdotool")
def test_resume_leaves_one_window_and_counts_the_whole_scan(windows, experiment, cli, tmp_path):
    out = tmp_path / "scan.h5"
    file = experiment(OBJECT, scan={"mode": "step", "mask": None, "patterns": "raster"})
    with pytest.raises(RuntimeError):
        run_experiment(file, out, callbacks=[at_event(50, fail)])
    view.watch(out)
    result = cli("resume", out, "--live")
    assert result.code == 0 and "64/64" in result.err
    until(lambda: not windows[0]._thread.is_alive() and likeness(screen()) > 0.999)
    assert len(xdotool("search", "--name", "scan.h5")) == 1


def test_ctrl_c_stops_the_scan_and_the_window_holds_no_script_up(windows, experiment, tmp_path):
    slow = experiment(OBJECT, scan={"mode": "step", "exposure": 0.2}, bench={"real_time": True})
    command = [*COMMAND, "run", slow, "--out", tmp_path / "scan.h5", "--live"]

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, text=True, **pipes) as scan:
        try:
            until(lambda: screen().getbbox())
        finally:
            os.killpg(scan.pid, signal.SIGINT)
        assert "huffghost resume" in scan.communicate(timeout=60)[1]
    assert scan.returncode == 130 and screen().getbbox()


def test_watch_follows_to_the_end_and_loads_no_instrument_code(windows, recording, tmp_path):
    (taking := recording(mask="fibonacci:7")).take(100)
    script = (
        "import sys; from huffghost.acquisition import cli\n"
        "from huffghost.acquisition.live import picture, window\n"
        "try: cli.main(['watch', sys.argv[1]])\n"
        "finally: print([m for m in sys.modules if m.startswith(('ophyd', 'bluesky', 'huffghost.devices'))])"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path / "scan.h5"], stdout=subprocess.PIPE
    ) as child:
        taking.take(len(taking.scan) - 100)
        taking.stop()
        assert child.communicate(timeout=60)[0].strip() == b"[]" and child.returncode == 0
    until(lambda: likeness(screen()) > 0.999)


@pytest.mark.skipif(sys.platform != "linux", reason="only X has a DISPLAY to take away")
@pytest.mark.parametrize("reason", ["there is no display", "no Tk"])
def test_without_a_window_the_scan_says_so_and_goes_on(experiment, cli, tmp_path, monkeypatch, reason):
    monkeypatch.delenv("DISPLAY", raising=False)
    if reason == "no Tk":
        (tmp_path / "tkinter.py").write_text("raise ImportError('absent')")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    else:
        pytest.importorskip("tkinter")
    result = cli("run", experiment(OBJECT), "--out", tmp_path / "scan.h5", "--live")
    assert result.code == 0 and result.err.count(reason) == 1 and "Saved 392" in result.out
    result = cli("watch", tmp_path / "scan.h5")
    assert result.code == 2 and reason in result.err


def test_watch_gives_up_on_a_missing_or_wrong_file(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(view, "FILE_WAIT", 0.05)
    result = cli("watch", tmp_path / "scan.h5")
    assert result.code == 2 and "does not exist yet" in result.err and "did not appear" in result.err
    (tmp_path / "scan.h5").write_text("words")
    assert "not a scan file" in cli("watch", tmp_path / "scan.h5").err


def test_a_view_of_the_wrong_path_says_so(experiment, tmp_path, caplog):
    run_experiment(experiment(OBJECT), tmp_path / "scan.h5", callbacks=[LiveView(tmp_path / "other.h5")])
    assert "no scan was written" in caplog.text


def test_a_notebook_updates_one_output_in_place(experiment, tmp_path, monkeypatch):
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import KernelManager

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    experiment(OBJECT)
    kernel = KernelManager(transport="ipc", ip=str(tmp_path / "k"), connection_file=str(tmp_path / "k.json"))
    kernel.start_kernel(cwd=tmp_path)
    client = kernel.client()
    try:
        client.start_channels()
        client.wait_for_ready(60)
        for code in (
            "run_experiment('experiment.toml', 's.h5', callbacks=[LiveView('s.h5')]);",
            "watch('s.h5')",
        ):
            seen = []
            code = f"from huffghost.acquisition import LiveView, run_experiment, watch\n{code}"
            reply = client.execute_interactive(code, output_hook=seen.append, timeout=60)
            shown = [message for message in seen if message["msg_type"].endswith("display_data")]
            assert reply["content"]["status"] == "ok"
            assert [message["msg_type"] for message in shown].count("display_data") == 1
            assert len({message["content"]["transient"]["display_id"] for message in shown}) == 1
            png = base64.b64decode(shown[-1]["content"]["data"]["image/png"])
            assert likeness(Image.open(io.BytesIO(png))) > 0.999
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
