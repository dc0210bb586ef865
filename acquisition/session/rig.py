"""An experiment's devices: real, simulated or connected to emulators."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from ...devices import Bench, Bucket, Modulator, SimBucket, SimModulator
from ...devices.core.instrument import Instrument
from ...devices.core.positioner import Positioner
from ...devices.core.registry import emulator
from ...devices.motion.timer import Timer
from ...devices.sim.positioner import SimPositioner
from ...devices.sim.shutter import SimShutter
from ...masks import InputError, InstrumentError
from ...plans import fly_scan, step_scan
from ...plans.messages import Plan
from ...plans.run import Ranges
from ..experiments.experiment import Experiment
from ..storage.layout import Stream, file_size

TRIGGERED = ("modulator", "detector", "reference")


@dataclass
class Rig:
    """The devices, checked against the scan but not yet opened."""

    experiment: Experiment
    modulator: Modulator
    bucket: Bucket
    reference: Bucket | None
    positioner: Positioner | None
    bench: Bench | None
    fly: bool
    setup: dict[str, Any]
    """What it takes to build the same rig again, as plain values."""

    @property
    def instruments(self) -> list[Instrument]:
        """In the order of opening: detectors first, since opening a stage can move it."""
        devices = (self.bucket, self.reference, self.modulator.shutter, self.positioner, self.modulator)
        return [device for device in devices if device is not None]

    @property
    def file_size(self) -> int:
        """About how many bytes the scan file will take."""
        beside: dict[str, Any] = {"reference": ((), "<f8")} if self.reference else {}
        stream = Stream("index", "bucket", None, None, self.bucket.channel_count, beside)
        return file_size(self.experiment.scan, stream) + (self.bench.image.nbytes if self.bench else 0)

    def open(self) -> None:
        """Connect to everything, and name every instrument that fails."""
        failures = []
        for instrument in self.instruments:
            try:
                instrument.open()
            except InstrumentError as error:
                failures.extend(str(error).splitlines())
        if failures:
            raise InstrumentError("\n".join(reversed(dict.fromkeys(reversed(failures)))))

    def plan(self, ranges: Ranges | None = None) -> Plan:
        identities = {instrument.name: instrument.identity for instrument in self.instruments}
        return (fly_scan if self.fly else step_scan)(
            self.experiment.scan,
            self.modulator,
            self.bucket,
            reference=self.reference,
            positioner=self.positioner,
            ranges=ranges,
            md={"setup": self.setup, "identities": identities},
        )


def _device(
    table: str, experiment: Experiment, fly: bool, bench: Bench | None, way: str, stack: ExitStack
) -> Any:
    driver, settings = experiment.instruments[table].driver, experiment.settings(table, fly)
    keywords: dict[str, Any] = {"name": "bucket" if table == "detector" else table, "settings": settings}
    if driver is Timer:
        return Timer(clock=bench and bench.clock, **keywords)
    if bench and way == "simulated":
        if table in ("detector", "reference"):
            return SimBucket(bench, table == "reference", **keywords)
        return {"modulator": SimModulator, "shutter": SimShutter, "series": SimPositioner}[table](
            bench, **keywords
        )
    if bench and way == "emulated":
        view = {"detector": bench.bucket, "reference": bench.reference}.get(table, bench)
        keywords |= {"clock": bench.clock, **stack.enter_context(emulator(driver)(dict(settings), view))}
    device = driver(**keywords)
    if bench and isinstance(device, Modulator):
        bench.align(device, shadow=way == "real")
    return device


def flies(experiment: Experiment, ways: dict[str, str]) -> bool:
    """Whether the scan is a fly scan, given whether each instrument is real, simulated or emulated."""
    triggered = [table for table in ways if table in TRIGGERED]
    wired = len({ways[table] == "real" for table in triggered}) == 1
    if experiment.keys.mode == "fly" and not wired:
        raise InputError('no trigger cable joins a real device to a simulated one. Use mode = "step".')
    able = wired and all(experiment.instruments[table].settings.can_fly for table in triggered)
    return experiment.keys.mode == "fly" or (experiment.keys.mode is None and able)


def _check_channels(rig: Rig, emulated: bool) -> None:
    channels, calibration = rig.bucket.channel_count, rig.experiment.calibration
    if rig.bench and emulated and channels != rig.bench.bucket.channels:
        raise InputError(
            f"the detector has {channels} channels, but the bench's object has {rig.bench.bucket.channels}. "
            "Give it an object with shape (rows, cols, channels)."
        )
    if rig.reference and rig.reference.channel_count != 1:
        raise InputError("the reference detector must have one channel.")
    if calibration and len(calibration.dark) != channels:
        raise InputError(
            f"the calibration has {len(calibration.dark)} channels, but the detector has {channels}."
        )


@contextmanager
def assemble(experiment: Experiment, dry_run: bool = False, emulate: bool = False) -> Iterator[Rig]:
    """Build the devices, and close them and their emulators afterwards."""
    if dry_run and emulate:
        raise InputError("choose one of --dry-run and --emulate.")
    for table in ("modulator", "detector"):
        if table not in experiment.instruments:
            raise InputError(
                f'the experiment has no [{table}] table. Add one; driver = "sim" needs no instrument.'
            )
    ways = {
        table: "simulated" if dry_run or chosen.name == "sim" else "emulated" if emulate else "real"
        for table, chosen in experiment.instruments.items()
    }
    if "series" in ways and experiment.instruments["series"].driver is Timer:
        ways["series"] = ways["detector"]
    real, fly, bench = [way == "real" for way in ways.values()], flies(experiment, ways), None
    if not all(real):
        bench = Bench(
            experiment.object(), **dict(experiment.bench) | ({"real_time": True} if any(real) else {})
        )
        bench.volume = experiment.volume()
        bench.turn(0, experiment.scan.series.unit if experiment.scan.series else "deg")
    with ExitStack() as stack:
        devices = {table: _device(table, experiment, fly, bench, way, stack) for table, way in ways.items()}
        devices["modulator"].shutter = devices.get("shutter")
        setup = {"tables": experiment.tables, "dry_run": dry_run, "emulate": emulate}
        rig = Rig(
            experiment,
            devices["modulator"],
            devices["detector"],
            devices.get("reference"),
            devices.get("series"),
            bench,
            fly,
            setup,
        )
        for table, device in devices.items():
            device.check_scan(experiment.scan, fly and table in TRIGGERED)
        for instrument in rig.instruments:
            stack.callback(instrument.close)
        for bucket in filter(None, (rig.bucket, rig.reference)) if fly else ():
            bucket.settings.check_settle(rig.modulator.settings.settle)
        _check_channels(rig, ways["detector"] == "emulated")
        yield rig
