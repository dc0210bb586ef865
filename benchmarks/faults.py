"""Kill scans and unplug instruments at random moments, and check that every scan resumes unharmed.

python benchmarks/faults.py --kills 200 --unplugs 50
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np

from huffghost.acquisition import load_experiment, open_scan, resume, run_experiment
from huffghost.acquisition.session.engine import record
from huffghost.acquisition.session.rig import assemble
from huffghost.masks import InputError, InstrumentError

SIM = 'driver = "sim"'
SERIAL, STREAM = 'driver = "serial"\nport = "none"', 'driver = "stream"\nport = "none"'
KILLED = {
    "step": ('field = [8, 10]\nmask = "fibonacci:7"\nmode = "step"', SIM, SIM),
    "fly": (
        'field = [64, 80]\nmask = "fibonacci:11"\nexposure = 0.002\nrepeats = 3\ndark_every = 99',
        SIM,
        SIM,
    ),
}
UNPLUGGED = {
    "serial": ('field = [3, 4]\nmask = "fibonacci:7"', SIM, SERIAL),
    "stream": ('field = [12, 12]\nmask = "fibonacci:7"\nexposure = 0.02', SIM, STREAM),
    "dlpc900": (
        'field = [6, 6]\nmask = "fibonacci:3"\nexposure = 0.1\nrepeats = 5',
        'driver = "dlpc900"',
        SIM,
    ),
}


def write(folder: Path, name: str, tables: tuple[str, str, str]) -> Path:
    path = folder / f"{name}.toml"
    path.write_text("[scan]\n{}\n[modulator]\n{}\n[detector]\n{}\n".format(*tables))
    return path


def readings(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        return np.concatenate([file[f"entry/{group}/bucket"][...].ravel() for group in ("data", "monitors")])


def recover(path: Path, unbroken: np.ndarray) -> str:
    """Resume a damaged scan, and say how far it had got. Raises if anything was lost or changed."""
    if not path.exists():
        return "no file yet"
    before = readings(path)
    kept = np.isfinite(before)
    np.testing.assert_array_equal(before[kept], unbroken[kept])
    try:
        resume(path)
    except InputError:
        if not kept.all():
            raise
    np.testing.assert_array_equal(readings(path), unbroken)
    if open_scan(path).image is None:
        raise AssertionError(f"{path} has no image")
    path.unlink()
    return "all readings in" if kept.all() else "part measured" if kept.any() else "file empty"


def start(experiment: Path, out: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "huffghost.acquisition.cli", "run", experiment, "--out", out]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def await_file(process: subprocess.Popen[bytes], *paths: Path) -> None:
    while process.poll() is None and not any(path.exists() for path in paths):
        time.sleep(0.001)


def await_end(process: subprocess.Popen[bytes], lock: Path) -> None:
    while process.poll() is None and lock.exists():
        time.sleep(0.001)


def kill_scans(folder: Path, name: str, count: int, random: np.random.Generator) -> Counter[str]:
    experiment, out = write(folder, name, KILLED[name]), folder / f"{name}.h5"
    lock = folder / f".{out.name}.lock"
    began, process = time.monotonic(), start(experiment, out)
    await_file(process, lock, out)
    starting = time.monotonic() - began
    await_end(process, lock)
    scanning = time.monotonic() - began - starting
    if process.wait():
        raise AssertionError(f"the unbroken {name} scan failed")
    unbroken = readings(out)
    out.unlink()
    outcomes: Counter[str] = Counter()
    while outcomes.total() < count:
        lock.unlink(missing_ok=True)
        process = start(experiment, out)
        # Loading and leaving Python take most of a short scan's time, so each phase has its share of kills.
        spans = {"loading": starting, "allocating": 0.05, "scanning": scanning, "leaving": 0.05}
        phase = random.choice(list(spans), p=[0.1, 0.15, 0.65, 0.1])
        if phase != "loading":
            await_file(process, lock, out)
        if phase == "leaving":
            await_end(process, lock)
        time.sleep(random.uniform(0, spans[phase]))
        process.kill()
        killed, outcome = process.wait() != 0, recover(out, unbroken)
        outcomes[outcome] += killed
    return outcomes


def unplug_scans(folder: Path, name: str, count: int, random: np.random.Generator) -> Counter[str]:
    experiment, out = load_experiment(write(folder, name, UNPLUGGED[name])), folder / f"{name}.h5"
    began = time.monotonic()
    unbroken, scanning = (
        readings(run_experiment(experiment, out, emulate=True).path),
        time.monotonic() - began,
    )
    out.unlink()
    outcomes: Counter[str] = Counter()
    while outcomes.total() < count:
        with assemble(experiment, emulate=True) as rig:
            rig.open()
            cable = threading.Timer(
                random.uniform(0, scanning), (rig.bucket.backend or rig.modulator.backend).unplug
            )
            cable.start()
            try:
                record(rig, out, [], attachments={"bench/object": experiment.object()})
                stopped = False
            except InstrumentError:
                stopped = True
            cable.cancel()
            cable.join()
        outcomes[recover(out, unbroken)] += stopped
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in (("--kills", 200), ("--unplugs", 50), ("--seed", 0)):
        parser.add_argument(option, type=int, default=default)
    arguments = parser.parse_args()
    logging.getLogger("huffghost").setLevel(logging.ERROR)
    random = np.random.default_rng(arguments.seed)
    with tempfile.TemporaryDirectory() as folder:
        for trial, cases, total in (
            (kill_scans, KILLED, arguments.kills),
            (unplug_scans, UNPLUGGED, arguments.unplugs),
        ):
            for name, share in zip(cases, np.array_split(np.arange(total), len(cases)), strict=True):
                outcomes = +trial(Path(folder), name, len(share), random)
                print(f"{trial.__name__} {name}: {outcomes.total()} recovered, {dict(outcomes)}", flush=True)


if __name__ == "__main__":
    main()
