"""Scans into files that other programs lock or hold open, under Windows' rules, and onto a full disk."""

import errno
import io
import os
import time
from contextlib import ExitStack

import h5py
import numpy as np
import pytest

from huffghost.acquisition import load_experiment, open_scan, resume, run_experiment
from huffghost.acquisition.recording import image, writer
from huffghost.acquisition.session.engine import record
from huffghost.acquisition.session.rig import assemble
from huffghost.acquisition.storage import drafts, layout, raw
from huffghost.masks.io.arrays import read_array
from huffghost.masks.io.containers import open_variables

from support import windows
from support.breaking import at_event, broken, fail

pytestmark = windows.linux
OBJECT = np.random.default_rng(0).random((3, 4))


@pytest.fixture(autouse=True)
def rules(monkeypatch):
    windows.impose(monkeypatch)
    for module in (drafts, raw, writer, image):
        monkeypatch.setattr(module, "PATIENCE", 0.05)
    monkeypatch.setattr(raw, "SYNC_SECONDS", 0.01)


@pytest.fixture
def file(experiment):
    return experiment(OBJECT, scan={"mask": "fibonacci:3", "exposure": 0.1})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan [1].h5"


@pytest.fixture
def viewer():
    with ExitStack() as stack:
        yield stack


def locking(viewer, path):
    return lambda: viewer.enter_context(windows.locking_reader(path))


def assert_whole(path, runs):
    stored = open_scan(path)
    sums = (stored.scan.patterns(range(60)).frames() / 255 * OBJECT).sum(axis=(1, 2))
    assert stored.by_exposure()[:, 0] == pytest.approx(sums)
    assert stored.image == pytest.approx(OBJECT)
    assert [run.stop["exit_status"] for run in stored.runs] == runs
    assert not list(path.parent.glob("*.unsaved")) + list(path.parent.glob(".*.part"))


def test_our_readers_take_no_lock(file, path, monkeypatch):
    run_experiment(file, path)
    locked = []
    read = h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda *a: locked.append(windows.is_locked(path)) or read(*a)
    )
    open_scan(path).by_exposure()
    with open_variables(path) as variables:
        variables["entry/data/bucket"].load()
    assert set(locked) == {False}


@pytest.mark.parametrize("choice", [None, True, False, "best-effort"])
def test_a_file_that_the_user_has_open_can_be_read(path, choice):
    with h5py.File(path, "w", locking=choice) as own:
        own["values"] = OBJECT
        own.flush()
        assert np.array_equal(read_array(path), OBJECT)


def test_refused_readings_reach_the_file_while_the_scan_goes_on(file, path, viewer):
    counts = []

    def let_go():
        counts.append(open_scan(path).done().sum())
        viewer.close()
        end = time.monotonic() + 10
        while open_scan(path).done().sum() < 40 and time.monotonic() < end:
            time.sleep(0.01)
        counts.append(open_scan(path).done().sum())

    run_experiment(file, path, callbacks=[at_event(1, locking(viewer, path)), at_event(4, let_go)])
    assert counts == [10, 40]
    assert_whole(path, ["success"])


def test_a_lock_that_outlasts_the_scan_loses_nothing(file, path, viewer):
    with pytest.raises(OSError, match="another program holds .* Nothing is lost.*huffghost resume"):
        run_experiment(file, path, callbacks=[at_event(2, locking(viewer, path))])
    with pytest.raises(OSError, match="Close that program"):
        resume(path)
    viewer.close()
    resume(path)
    assert_whole(path, ["success"])


def test_a_backlog_that_is_torn_and_held_open_gives_what_it_has(file, path, viewer, caplog):
    with pytest.raises(RuntimeError, match="the plot broke"):
        run_experiment(file, path, callbacks=[at_event(1, locking(viewer, path)), at_event(3, fail)])
    assert "Nothing is lost" in caplog.text
    viewer.close()
    (backlog,) = path.parent.glob("*.unsaved")
    with open(backlog, "ab", buffering=0) as scanner:
        scanner.write(b'["/entry/data/bucket", 0, "AAAA')
        with raw.sole_writer(path):
            assert open_scan(path).missing() == [[30, 60]]
    resume(path)
    assert_whole(path, ["fail", "success"])


def test_a_backlog_never_enters_another_scan_of_the_same_name(file, path, viewer):
    with pytest.raises(OSError, match="another program holds"):
        run_experiment(file, path, callbacks=[at_event(1, locking(viewer, path))])
    viewer.close()
    path.unlink()
    broken(file, path)
    with raw.sole_writer(path):
        assert open_scan(path).missing() == [[30, 60]]


def test_the_log_grows_once_the_file_is_let_go(file, path, viewer, monkeypatch):
    monkeypatch.setattr(layout, "LOG_BYTES", 1000)
    monkeypatch.setattr(layout, "LOG_RUNS", 1)
    size = broken(file, path).path.stat().st_size
    viewer.enter_context(path.open("rb"))
    resume(path, callbacks=[at_event(2, viewer.close)])
    assert path.stat().st_size > size
    assert_whole(path, ["fail", "success"])


def test_a_result_that_cannot_replace_an_open_file_is_kept_beside_it(tmp_path):
    old = tmp_path / "calibration.toml"
    old.write_text("old")
    with (
        old.open(),
        pytest.raises(OSError, match="saved as .*calibration-2.toml"),
        drafts.drafted(old) as draft,
    ):
        draft.write_text("new")
    found = {each.name: each.read_text() for each in tmp_path.iterdir()}
    assert found == {"calibration.toml": "old", "calibration-2.toml": "new"}


def test_a_full_disk_stops_the_scan_dark_and_it_resumes(file, path, monkeypatch):
    full = []

    class Filling(io.FileIO):
        def write(self, data):
            if full:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data)

    monkeypatch.setattr(raw, "open", lambda name, mode, buffering=-1: Filling(name, mode))
    with assemble(load_experiment(file)) as rig:
        rig.open()
        with pytest.raises(OSError, match="(?s)disk that holds .* is full.*20 of 60.*huffghost resume"):
            record(rig, path, [at_event(2, lambda: full.append(True))], attachments={"bench/object": OBJECT})
        assert rig.bench.bucket.read() == 0
    full.clear()
    assert resume(path).image == pytest.approx(OBJECT)
