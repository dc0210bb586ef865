"""An experiment's devices: real, simulated or connected to emulators."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from ...devices import Bench, Bucket, Modulator, SimBucket, SimModulator
from ...devices.core.instrument import Instrument
from ...devices.core.positioner import Positioner
from ...devices.core.registry import emulator
from ...devices.motion.stage import StageModulator
from ...devices.motion.timer import Timer
from ...devices.sim.positioner import SimPositioner
from ...devices.sim.shutter import SimShutter
from ...devices.sim.stage import SimStage, carry
from ...masks import InputError, InstrumentError
from ...plans import fly_scan, step_scan
from ...plans.messages import Plan
from ...plans.run import Ranges
from ..experiments.experiment import Experiment, stage_of
from ..experiments.ways import Way, ways_of
from ..storage.layout import TRACKS, Stream, file_size

TRIGGERED = ("modulator", "detector", "reference")
"""The tables whose instruments share the trigger cable in a fly scan."""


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
    """Whether the modulator triggers the detectors through blocks."""
    setup: dict[str, Any]
    """What it takes to build the same rig again, as plain values."""

    @property
    def sweeps(self) -> bool:
        return sweeps(self.experiment)

    @property
    def mode(self) -> str:
        return "fly" if self.fly or self.sweeps else "step"

    @property
    def instruments(self) -> list[Instrument]:
        """In the order of opening: detectors first, since opening a stage can move it."""
        devices = (self.bucket, self.reference, self.modulator.shutter, self.positioner, self.modulator)
        return [device for device in devices if device is not None]

    def interrupt(self) -> None:
        """Cut every instrument's wait short."""
        for instrument in self.instruments:
            instrument.interrupt()

    @property
    def file_size(self) -> int:
        """About how many bytes the scan file will take."""
        beside: dict[str, Any] = {}
        if self.reference:
            beside["reference"] = ((), "<f8")
        tracks = {name: key for name in TRACKS if (key := getattr(self.modulator, f"{name}_key", None))}
        stream = Stream("index", "bucket", None, None, self.bucket.channel_count, beside, tracks)
        size = file_size(self.experiment.scan, stream)
        if self.bench:
            size += self.bench.image.nbytes
            if self.bench.detail is not None:
                size += self.bench.detail.nbytes
        return size

    def open(self) -> None:
        """Connect to everything, and name every instrument that fails."""
        failures = []
        for instrument in self.instruments:
            try:
                instrument.open()
            except InstrumentError as error:
                failures.extend(str(error).splitlines())
        if failures:
            # Several failures can end in the same line, such as the list of ports. Only its last copy stays.
            lines = [line for at, line in enumerate(failures) if line not in failures[at + 1 :]]
            raise InstrumentError("\n".join(lines))

    def plan(self, ranges: Ranges | None = None) -> Plan:
        identities = {instrument.name: instrument.identity for instrument in self.instruments}
        setup = self.setup
        if isinstance(self.modulator, StageModulator) and (velocity := self.modulator.own_velocity()):
            setup = setup | {"velocity": velocity}
        plan = fly_scan if self.mode == "fly" else step_scan
        return plan(
            self.experiment.scan,
            self.modulator,
            self.bucket,
            reference=self.reference,
            positioner=self.positioner,
            ranges=ranges,
            md={"setup": setup, "identities": identities},
        )


def sweeps(experiment: Experiment) -> bool:
    """Whether the scan is a fly scan on a stage, which has no triggers and is never the default."""
    return stage_of(experiment) is not None and experiment.keys.mode == "fly"


def flies(experiment: Experiment, ways: dict[str, Way]) -> bool:
    """Whether the scan is in triggered blocks, given which instruments are real, simulated or emulated."""
    if sweeps(experiment):
        return False
    triggered = [table for table in ways if table in TRIGGERED]
    real = [ways[table] == "real" for table in triggered]
    wired = all(real) or not any(real)
    mode = experiment.keys.mode
    if mode is None:
        return wired and all(experiment.instruments[table].settings.can_fly for table in triggered)
    if mode == "fly" and not wired:
        raise InputError('no trigger cable joins a real device to a simulated one. Use mode = "step".')
    return mode == "fly"


def _bench(experiment: Experiment, ways: dict[str, Way]) -> Bench | None:
    """The simulated bench, unless every instrument is real."""
    real = [way == "real" for way in ways.values()]
    if all(real):
        return None
    flaws = dict(experiment.bench)
    if any(real):
        # A real instrument cannot follow a virtual clock.
        flaws["real_time"] = True
    if sweeps(experiment) and ways.get("reference") == "emulated":
        # A virtual clock adds the times of two detectors up, and the plate would move on meanwhile.
        flaws["real_time"] = True
    bench = Bench(experiment.object(), **flaws)
    bench.refine(experiment.detail)
    bench.volume = experiment.volume()
    series = experiment.scan.series
    bench.turn(0, series.unit if series else "deg")
    return bench


def _simulated(table: str, bench: Bench, keywords: dict[str, Any]) -> Instrument:
    """The bench's stand-in for the instrument of a table."""
    if table in ("detector", "reference"):
        return SimBucket(bench, reference=table == "reference", **keywords)
    stand_ins = {"modulator": SimModulator, "shutter": SimShutter, "series": SimPositioner}
    return stand_ins[table](bench, **keywords)


def _device(
    table: str, experiment: Experiment, fly: bool, bench: Bench | None, way: Way, stack: ExitStack
) -> Any:
    """The device of one table. Its emulator, if it runs on one, lives until `stack` is closed."""
    driver = experiment.instruments[table].driver
    settings = experiment.settings(table, fly)
    # A dry run never builds the driver, and should still find that it is incomplete.
    driver.check_driver(settings)
    name = "bucket" if table == "detector" else table
    keywords: dict[str, Any] = {"name": name, "settings": settings}
    if bench is None:
        return driver(**keywords)
    if driver is Timer:
        return Timer(clock=bench.clock, **keywords)
    if way == "simulated" and table == "modulator" and sweeps(experiment):
        return SimStage(bench, **keywords)
    if way == "simulated":
        return _simulated(table, bench, keywords)
    if way == "emulated":
        # A detector's emulator gets its own sensor, and any other the whole bench.
        sensors = {"detector": bench.bucket, "reference": bench.reference}
        view = sensors.get(table, bench)
        connect = emulator(driver)
        keywords["clock"] = bench.clock
        keywords |= stack.enter_context(connect(dict(settings), view))
    device = driver(**keywords)
    if isinstance(device, Modulator):
        bench.align(device, shadow=way == "real")
    if isinstance(device, StageModulator) and way == "real":
        device.on_sweep.append(partial(carry, bench, dict(settings)))
    return device


def _check_channels(rig: Rig, emulated: bool) -> None:
    channels = rig.bucket.channel_count
    calibration = rig.experiment.calibration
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
def assemble(
    experiment: Experiment, dry_run: bool = False, emulate: bool = False, resumed: bool = False
) -> Iterator[Rig]:
    """Build the devices, and close them and their emulators afterwards."""
    if dry_run and emulate:
        raise InputError("choose one of --dry-run and --emulate.")
    for table in ("modulator", "detector"):
        if table not in experiment.instruments:
            raise InputError(
                f'the experiment has no [{table}] table. Add one; driver = "sim" needs no instrument.'
            )
    # This refuses measured tiles that do not fit the scan.
    experiment.plate_arrays()
    drivers = {table: chosen.name for table, chosen in experiment.instruments.items()}
    ways = ways_of(drivers, dry_run, emulate)
    if experiment.calibration and "real" in (ways["modulator"], ways["detector"]):
        # A simulated detector's readings are still a rehearsal's, and a scan under way must be able to end.
        experiment.calibration.check_for_real_use(refuse=ways["detector"] == "real" and not resumed)
    fly = flies(experiment, ways)
    bench = _bench(experiment, ways)
    with ExitStack() as stack:
        devices = {table: _device(table, experiment, fly, bench, way, stack) for table, way in ways.items()}
        devices["modulator"].shutter = devices.get("shutter")
        rig = Rig(
            experiment=experiment,
            modulator=devices["modulator"],
            bucket=devices["detector"],
            reference=devices.get("reference"),
            positioner=devices.get("series"),
            bench=bench,
            fly=fly,
            setup={"tables": experiment.tables, "dry_run": dry_run, "emulate": emulate},
        )
        for table, device in devices.items():
            is_sweeping = rig.sweeps and table == "modulator"
            device.check_scan(experiment.scan, is_sweeping or (fly and table in TRIGGERED))
        # The stack unwinds backwards, so the modulator goes dark first and the emulators end last.
        for instrument in rig.instruments:
            stack.callback(instrument.close)
        for bucket in (rig.bucket, rig.reference):
            if fly and bucket is not None:
                bucket.settings.check_settle(rig.modulator.settings.settle)
        _check_channels(rig, emulated=ways["detector"] == "emulated")
        yield rig
