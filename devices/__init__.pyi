from .arrays.camera import Camera
from .arrays.seabreeze import Seabreeze
from .buckets.keithley6485 import Keithley6485
from .buckets.nidaq import NiDaq
from .buckets.serial import SerialBucket
from .buckets.sr830 import Sr830
from .buckets.stream import StreamBucket
from .buckets.visa import VisaBucket
from .core.bucket import Bucket, BucketSettings, ChannelAxis
from .core.instrument import Address, IsAddress
from .core.modulator import Modulator
from .core.modulator_settings import ModulatorSettings
from .core.positioner import AxisSettings, Positioner
from .core.shutter import Shutter, ShutterSettings
from .display.driver import Display
from .display.slmsuite import Slmsuite
from .dmd.alp4.driver import Alp4
from .dmd.dlpc900.driver import Dlpc900
from .epics.bucket import EpicsBucket
from .epics.stage import EpicsStage
from .motion.grbl import GrblStage
from .motion.shutter import SignalShutter
from .motion.stage import StageModulator
from .sim.bench import Bench
from .sim.instruments import SimBucket, SimModulator
from .sim.replay import ReplayBucket
from .sim.sensor import Sensor

__all__ = [
    "Address",
    "Alp4",
    "AxisSettings",
    "Bench",
    "Bucket",
    "BucketSettings",
    "Camera",
    "ChannelAxis",
    "Display",
    "Dlpc900",
    "EpicsBucket",
    "EpicsStage",
    "GrblStage",
    "IsAddress",
    "Keithley6485",
    "Modulator",
    "ModulatorSettings",
    "NiDaq",
    "Positioner",
    "ReplayBucket",
    "Seabreeze",
    "Sensor",
    "SerialBucket",
    "Shutter",
    "ShutterSettings",
    "SignalShutter",
    "SimBucket",
    "SimModulator",
    "Slmsuite",
    "Sr830",
    "StageModulator",
    "StreamBucket",
    "VisaBucket",
]
