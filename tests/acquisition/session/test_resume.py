import os
import re
import shutil
import signal
import threading
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from bluesky.suspenders import SuspendFloor
from ophyd import Signal

from huffghost.acquisition import (
    ScanWriter,
    describe_scan,
    load_experiment,
    open_scan,
    resume,
    run_experiment,
)
from huffghost.acquisition.session.engine import record
from huffghost.acquisition.session.rig import assemble
from huffghost.acquisition.storage import raw as rawfile
from huffghost.devices import Bench, SimBucket, SimModulator
from huffghost.masks import InputError, InstrumentError, Scan
from huffghost.plans import fly_scan, step_scan

from support.breaking import at_event, broken
from support.paths import ROOT
from support.processes import running

SMALL = np.random.default_rng(0).random((3, 4))
SCAN = {"mask": "fibonacci:3", "exposure": 0.1}
SERIAL = {"driver": "serial", "port": "absent", "timeout": 0.1, "retries": 0}
modes = pytest.mark.parametrize("mode", ["step", "fly"])
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@modes
def test_a_resumed_scan_equals_an_unbroken_one_with_no_other_file(cli, experiment, tmp_path, mode):
    np.save(tmp_path / "mask.npy", [[1, 2, -1], [3, -1, 1]])
    bench = {"read_noise": 0.1, "photon_rate": 1e4, "drift": 0.2}
    scan = SCAN | {"mask": "mask.npy", "mode": mode, "repeats": 2, "dark_every": 7}
    file = experiment(SMALL, scan=scan, bench=bench, reference={"driver": "sim"})
    unbroken = run_experiment(file, tmp_path / "whole.h5")
    taken = int(broken(file, tmp_path / "s.h5").done().sum())
    for other in (file, tmp_path / "mask.npy", tmp_path / "object.npy"):
        other.unlink()
    assert cli("resume", tmp_path / "s.h5").code == 0
    stored = open_scan(tmp_path / "s.h5")
    assert np.array_equal(stored.by_exposure(), unbroken.by_exposure())
    assert np.array_equal(stored.image, unbroken.image)
    first, second = describe_scan(stored.path)["runs"]
    assert (first["exit_status"], first["reason"], first["measured"]) == ("fail", "the plot broke", taken)
    assert (second["first"], second["measured"]) == (taken, len(stored.scan) - taken)
    assert cli("replay", stored.path, "--out", tmp_path / "again.h5").code == 0
    assert np.array_equal(open_scan(tmp_path / "again.h5").image, unbroken.image)
    assert "is complete" in cli("resume", stored.path).err


def test_resume_takes_a_new_port_and_no_other_change(cli, experiment, tmp_path):
    path = broken(experiment(SMALL, scan=SCAN, detector=SERIAL), tmp_path / "s.h5", emulate=True).path
    before = path.read_bytes()
    for change in ({"modulator": {"cell": 2}}, {"scan": SCAN | {"edges": "wrap"}}):
        result = cli(
            "resume", path, "--experiment", experiment(SMALL, **{"scan": SCAN, "detector": SERIAL} | change)
        )
        assert (result.code, "changes the scan's geometry" in result.err) == (2, True)
    assert cli("resume", path, "--dry-run").code == cli("resume", path, "--port", "modulator=x").code == 2
    assert path.read_bytes() == before
    assert cli("resume", path, "--port", "COM7").code == 0
    assert [run.start["setup"]["tables"]["detector"]["port"] for run in open_scan(path).runs] == [
        "absent",
        "COM7",
    ]


def test_a_later_run_never_changes_a_stored_reading(engine, experiment, tmp_path):
    stored = broken(experiment(SMALL, scan=SCAN), tmp_path / "s.h5")
    before, bench = stored.by_exposure(), Bench(SMALL, dark=5.0)
    engine(
        fly_scan(stored.scan, SimModulator(bench), SimBucket(bench), ranges=[[25, 60]]),
        ScanWriter(stored.path),
    )
    assert np.array_equal(stored.by_exposure()[:30], before[:30])
    assert (stored.by_exposure()[30:] >= 5).all()


@pytest.mark.parametrize("fault", ["unplug", "silence"])
def test_a_lost_instrument_ends_dark_with_the_reason_recorded(experiment, tmp_path, fault):
    with assemble(load_experiment(experiment(SMALL, scan=SCAN, detector=SERIAL)), emulate=True) as rig:
        rig.open()
        meter = rig.bucket.backend
        action = meter.unplug if fault == "unplug" else lambda: setattr(meter, "silent", True)
        with pytest.raises(InstrumentError, match="huffghost resume '.*my scan.h5'"):
            record(rig, tmp_path / "my scan.h5", [at_event(25, action)])
        assert rig.bench.bucket.read() == 0
    (run,) = describe_scan(tmp_path / "my scan.h5")["runs"]
    assert run["measured"] >= 25
    assert re.search("unplugged" if fault == "unplug" else "no reply", run["reason"])


@posix
@pytest.mark.parametrize(("number", "name"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")])
def test_a_signal_ends_a_long_exposure_in_good_order(experiment, tmp_path, number, name):
    file = experiment(SMALL, scan=SCAN | {"exposure": 3000}, bench={"real_time": True})
    script = """
import sys
from huffghost.acquisition.cli import main
from huffghost.devices import Bench
Bench.dark = lambda self: print("dark", flush=True)
Bench.play = lambda *_: print("lit", flush=True)
main(sys.argv[1:])
"""
    with running(script, "run", file, "--out", "s.h5", folder=tmp_path) as scan:
        scan.wait_until(lambda: scan.out.endswith("\n"))
        assert scan.out == "lit\n"
        with pytest.raises(InputError, match="still being written"):
            resume(tmp_path / "s.h5")
        os.kill(scan.process.pid, number)
        assert scan.exit_code(60) == 130
        assert set(scan.out.split()[1:]) == {"dark"}
        assert "huffghost resume s.h5" in scan.err
        assert "Traceback" not in scan.err
    (run,) = describe_scan(tmp_path / "s.h5")["runs"]
    assert (run["measured"], run["exit_status"], run["reason"]) == (0, "abort", f"interrupted by {name}")


@posix
def test_a_kill_keeps_every_event_that_was_emitted(experiment, tmp_path):
    script = """
import os, sys
from huffghost.acquisition import run_experiment
def kill(name, document):
    if document.get("seq_num") == 17:
        os.kill(os.getpid(), 9)
run_experiment(sys.argv[1], "s.h5", callbacks=[kill])
"""
    file = experiment(SMALL, scan=SCAN | {"mode": "step"})
    with running(script, file, folder=tmp_path) as scan:
        assert scan.exit_code() == -9
    with h5py.File(tmp_path / "s.h5") as killed:
        assert np.isfinite(killed["entry/data/bucket"]).ravel().tolist() == [True] * 17 + [False] * 43
    name, stop = list(open_scan(tmp_path / "s.h5").documents())[-1]
    assert (name, stop["exit_status"], stop["num_events"]) == ("stop", "fail", {"primary": 17})
    assert resume(tmp_path / "s.h5").image == pytest.approx(SMALL)


@posix
def test_a_short_fault_campaign():
    script = "import sys; sys.path.insert(0, '.'); import faults; faults.main()"
    with running(script, "--kills", 4, "--unplugs", 3, "--fills", 1, folder=ROOT / "benchmarks") as campaign:
        assert campaign.exit_code() == 0, campaign.err
        assert sum(map(int, re.findall(r"(\d+) recovered", campaign.out))) == 8


def test_readings_are_synced_while_the_scan_goes_on(experiment, tmp_path, monkeypatch):
    synced, seen = threading.Event(), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.set())
    waiting = at_event(2, lambda: seen.append(synced.wait(60)))
    run_experiment(
        experiment(SMALL, scan=SCAN), tmp_path / "s.h5", callbacks=[at_event(1, synced.clear), waiting]
    )
    assert seen == [True]


@pytest.mark.parametrize("plan", [step_scan, fly_scan])
def test_a_beam_dump_neither_repeats_nor_skips_an_exposure(engine, tmp_path, plan):
    bench, beam, dumps = Bench(SMALL + 0.1, real_time=True), Signal(name="beam", value=1), []
    scan = Scan((3, 4), "fibonacci:3", exposure=0.002, repeats=2)
    modulator, bucket = SimModulator(bench), SimBucket(bench)

    def dump():
        bench.shutter_open = False
        beam.put(0)
        suspended.wait(60)
        bench.shutter_open = True
        dumps.append(bench.bucket.read()[0])
        beam.put(1)

    def during_an_exposure(block):
        """Lose the beam with the devices at work, and keep them there until the engine notices."""
        if 60 in block.index and not threads:
            threads.append(threading.Thread(target=dump))
            threads[0].start()
            modulator.wait(60)

    threads, suspended, pause = [], threading.Event(), modulator.pause
    modulator.pause = lambda: (pause(), suspended.set())
    modulator.on_block.append(during_an_exposure)
    engine.install_suspender(SuspendFloor(beam, 0.5))
    engine(plan(scan, modulator, bucket), ScanWriter(tmp_path / "s.h5"))
    threads[0].join()
    sums = (scan.patterns(range(120)).frames() / 255 * (SMALL + 0.1)).sum(axis=(1, 2))
    assert dumps == [0]
    assert open_scan(tmp_path / "s.h5").by_exposure()[:, 0] == pytest.approx(sums)


def test_too_little_disk_is_refused_before_an_instrument_opens(cli, experiment, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    result = cli("run", experiment(detector=SERIAL), "--out", tmp_path / "s.h5")
    assert (result.code, "MB free" in result.err, (tmp_path / "s.h5").exists()) == (1, True, False)


@posix
def test_a_file_that_cannot_be_allocated_leaves_nothing(experiment, tmp_path):
    script = """
import resource, sys
from huffghost.acquisition.cli import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
main(sys.argv[1:])
"""
    with running(script, "run", experiment(), "--out", "s.h5", folder=tmp_path) as scan:
        assert (scan.exit_code(), "Traceback" in scan.err) == (1, False), scan.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["experiment.toml", "object.npy"]


def test_a_write_that_fails_stops_the_scan_with_the_rest_intact(cli, experiment, tmp_path, monkeypatch):
    write, calls = rawfile.RawFile.write, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) > 11:
            raise OSError(5, "Input/output error")
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(rawfile.RawFile, "write", failing)
        result = cli("run", experiment(SMALL, scan=SCAN), "--out", tmp_path / "s.h5")
    assert (result.code, "Input/output error" in result.err, "20 of 60" in result.err) == (1, True, True)
    assert resume(tmp_path / "s.h5").image == pytest.approx(SMALL)


def test_truncated_foreign_and_newer_files_are_named(cli, tmp_path):
    whole = (ROOT / "tests/data/scan-1.h5").read_bytes()
    files = {
        "cut": whole[: len(whole) // 2],
        "stub": whole[:40],
        "text": b"1,2,3",
        "empty": b"",
        "newer": whole,
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with h5py.File(tmp_path / "newer", "r+") as newer, h5py.File(tmp_path / "foreign", "w") as foreign:
        newer.attrs["format_version"] = 99
        foreign["data"] = [1]
    expected = {
        "cut": "truncated",
        "stub": "truncated",
        "text": "not HDF5",
        "empty": "not HDF5",
        "gone": "not exist",
    }
    for name, words in (expected | {"newer": "Upgrade huffghost", "foreign": "not a huffghost scan"}).items():
        for command in ("info", "resume", "replay"):
            result = cli(command, tmp_path / name)
            assert (result.code, words in result.err) == (2, True), (name, result.err)


def test_a_file_of_format_1_opens_resumes_and_replays(cli, tmp_path):
    """The file holds two runs of an unfinished scan, with a calibration, a reference and monitors."""
    path = Path(shutil.copy(ROOT / "tests/data/scan-1.h5", tmp_path))
    truth, stored = np.arange(20).reshape(4, 5) / 20, open_scan(path)
    assert (stored.missing(), len(stored.runs)) == ([[118, 188]], 2)
    assert stored.reconstruct().image == pytest.approx(truth, abs=1e-9)
    assert resume(path).image == pytest.approx(truth, abs=1e-9)
    assert cli("replay", path, "--out", tmp_path / "again.h5").code == 0
    assert np.array_equal(open_scan(tmp_path / "again.h5").by_exposure(), stored.by_exposure())
