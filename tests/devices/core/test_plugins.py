"""Drivers from another package, which pip installs from a wheel and which imports public names alone."""

import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from huffghost.acquisition import open_scan
from huffghost.devices.core.registry import drivers

from support.breaking import broken

SOURCE = '''
from contextlib import contextmanager
from typing import Annotated

from huffghost.devices import Address, Bucket, BucketSettings, IsAddress, Modulator, Sensor
from huffghost.masks import Patterns


class MeterSettings(BucketSettings):
    host: Address
    gain: float = 1.0


@contextmanager
def emulate_meter(settings, sensor: Sensor):
    yield {"backend": lambda: settings["gain"] * sensor.read()}


class Meter(Bucket[MeterSettings]):
    Settings = MeterSettings
    emulator = emulate_meter

    def _open(self):
        return f"meter at {self.settings.host}"

    def _measure(self, exposure):
        self.wait(exposure)
        return self.backend() / self.settings.gain


@contextmanager
def emulate_panel(settings, bench):
    yield {"backend": lambda frames: bench.show(Patterns.from_frames(frames, 255))}


class Panel(Modulator):
    emulator = "mylab_drivers:emulate_panel"

    def _show(self, patterns):
        self.backend(patterns.frames())


class OnABus(Bucket):
    class Settings(BucketSettings):
        slot: Annotated[int, IsAddress] | None = None
        device: str = "diode"

    def _measure(self, exposure):
        return 1.0


class Unmarked(Bucket):
    """As written for the first release."""

    class Settings(BucketSettings):
        port: str

    def _measure(self, exposure):
        return 1.0


class Misspelt(Bucket):
    def _mesure(self, exposure):
        return 1.0


class LostEmulator(Unmarked):
    emulator = "mylab_drivers:absent"
'''
ENTRY_POINTS = """
[huffghost.buckets]
PM400 = mylab_drivers:Meter
bus = mylab_drivers:OnABus
unmarked = mylab_drivers:Unmarked
misspelt = mylab_drivers:Misspelt
lost = mylab_drivers:LostEmulator
Twin = mylab_drivers:Meter
TWIN = mylab_drivers:OnABus

[huffghost.modulators]
Panel = mylab_drivers:Panel
"""
IMAGE = np.random.default_rng(0).random((2, 3))
SCAN = {"mask": None, "patterns": "raster"}
METER = {"driver": "PM400", "host": "first", "gain": 4.0}


def install(folder, name, entry_points):
    """Write the files by which Python knows an installed package."""
    info = folder / f"{name}-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(entry_points)


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    pytest.importorskip("pip")
    folder = tmp_path_factory.mktemp("plugin")
    # The wheel is put together here, since a build backend may be absent and would need the network.
    wheel = folder / "mylab_drivers-1.0-py3-none-any.whl"
    info = "mylab_drivers-1.0.dist-info"
    files = {
        "mylab_drivers.py": SOURCE,
        f"{info}/METADATA": "Metadata-Version: 2.1\nName: mylab-drivers\nVersion: 1.0\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": ENTRY_POINTS,
    }
    files[f"{info}/RECORD"] = "".join(f"{name},,\n" for name in [*files, f"{info}/RECORD"])
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--disable-pip-version-check"]
    subprocess.run([*pip, "--target", folder / "site", wheel], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder / "site")
        yield
    sys.modules.pop("mylab_drivers", None)


@pytest.fixture
def file(experiment):
    def write(detector, **tables):
        return experiment(IMAGE, scan=SCAN, detector=detector, **tables)

    return write


def detector_tables(path):
    return [run.start["setup"]["tables"]["detector"] for run in open_scan(path).runs]


@pytest.mark.parametrize("name", ["PM400", "pm400"])
def test_plug_ins_return_the_object_on_their_own_emulators(name, cli, file, tmp_path):
    experiment = file(METER | {"driver": name}, modulator={"driver": "PANEL"})
    assert cli("run", experiment, "--emulate", "--out", tmp_path / "s.h5").code == 0
    stored = open_scan(tmp_path / "s.h5")
    assert stored.image == pytest.approx(IMAGE)
    assert stored.runs[0].start["identities"] == {"bucket": "meter at first", "modulator": "Panel"}


@pytest.mark.parametrize("option", ["--port", "--experiment"])
def test_a_plug_in_resumes_at_a_new_host(option, cli, file, tmp_path):
    path = broken(file(METER), tmp_path / "s.h5", emulate=True).path
    refused = cli("resume", path, "--experiment", file(METER | {"host": "second", "gain": 2.0}))
    assert refused.code == 2 and "gain from 4.0" in refused.err and "host" not in refused.err
    value = {"--port": "second", "--experiment": file(METER | {"host": "second"})}[option]
    assert cli("resume", path, option, value).code == 0
    stored = open_scan(path)
    assert [run.start["identities"]["bucket"] for run in stored.runs] == ["meter at first", "meter at second"]
    assert stored.image == pytest.approx(IMAGE)


def test_an_address_can_be_a_number_and_the_mark_outranks_a_name(cli, file, tmp_path):
    path = broken(file({"driver": "bus", "slot": 3}), tmp_path / "s.h5", dry_run=True).path
    refused = cli("resume", path, "--experiment", file({"driver": "bus", "slot": 3, "device": "tube"}))
    assert refused.code == 2 and "device from diode" in refused.err
    refused = cli("resume", path, "--port", "seven")
    assert refused.code == 2 and "slot must be a valid integer" in refused.err
    assert cli("resume", path, "--port", "7").code == 0
    assert [table["slot"] for table in detector_tables(path)] == [3, 7]


def test_an_unmarked_port_is_still_an_address(cli, file, tmp_path):
    path = broken(file({"driver": "unmarked", "port": "COM3"}), tmp_path / "s.h5", dry_run=True).path
    assert cli("resume", path, "--port", "COM4").code == 0
    assert [table["port"] for table in detector_tables(path)] == ["COM3", "COM4"]


@pytest.mark.parametrize(
    ("detector", "flags", "words"),
    [
        ({"driver": "misspelt"}, [], "has no method _measure"),
        ({"driver": "misspelt"}, ["--dry-run"], "It has _mesure"),
        ({"driver": "misspelt"}, ["--emulate"], "has no method _measure"),
        ({"driver": "twin"}, [], "differ only in letter case"),
        ({"driver": "lost", "port": "COM3"}, ["--emulate"], "(mylab_drivers:absent) cannot be loaded"),
    ],
)
def test_a_faulty_plug_in_is_refused_before_a_file_is_made(detector, flags, words, cli, file, tmp_path):
    result = cli("run", file(detector), *flags, "--out", tmp_path / "s.h5")
    assert result.code == 2 and words in " ".join(result.err.split())
    assert not list(tmp_path.glob("*s.h5*"))


def test_a_plug_in_that_is_installed_while_python_runs_is_found(tmp_path, monkeypatch):
    # A file system's clock may be too coarse to tell the folder's making from the installation.
    os.utime(tmp_path, (0, 0))
    monkeypatch.syspath_prepend(tmp_path)
    assert "late" not in drivers("bucket")
    install(tmp_path, "late", "[huffghost.buckets]\nlate = mylab_drivers:Meter")
    assert drivers("bucket")["late"] == "mylab_drivers:Meter"
