"""What every driver shares: settings as signals, a connection, and work that can be interrupted."""

import json
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar, cast, get_args

from ophyd import Component, Device, Signal
from ophyd.status import StatusBase

from ...masks import InputError, InstrumentError, Scan
from ...masks.settings import Settings
from .clock import Clock

T = TypeVar("T")


class IsAddress:
    """Marks a setting of any type as an address, as in `Annotated[int, IsAddress]`. See `Address`."""


Address = Annotated[str, IsAddress]
"""A setting that says where an instrument is: `host: Address`, or `path: Address | None = None`.

An address may change when a scan is resumed, so it must not alter what a reading means.
"""

# Drivers written for the first release cannot mark their address, which it knew by these names.
_UNMARKED_ADDRESSES = ("monitor", "pv", "device", "usb_path", "resource", "port")


def _is_marked(annotation: object) -> bool:
    """Whether `IsAddress` stands anywhere in an annotation, such as in one side of a union."""
    return annotation is IsAddress or any(_is_marked(part) for part in get_args(annotation))


class InstrumentSettings(Settings):
    """An instrument's settings, limits and timing. A dry run uses them with no instrument present."""

    @classmethod
    def address_keys(cls) -> list[str]:
        """The keys that say where the instrument is. `resume --port` sets the first."""
        marked = [key for key, field in cls.model_fields.items() if _is_marked(field.rebuild_annotation())]
        return marked or [key for key in _UNMARKED_ADDRESSES if key in cls.model_fields]

    @property
    def can_fly(self) -> bool:
        """Whether the instrument takes part in triggered blocks."""
        return False

    def check(self, scan: Scan, fly: bool) -> None:
        """Raise InputError if the instrument cannot take this scan."""

    def max_block(self, scan: Scan) -> int:
        """The most exposures that the instrument holds at once."""
        return 2**14

    def transfer_time(self, scan: Scan, count: int) -> float:
        """The seconds it takes to move a block of `count` patterns or readings over the wire."""
        return 0.0


SettingsT = TypeVar("SettingsT", bound=InstrumentSettings)


class CancelledError(Exception):
    """Ends a driver's wait when the scan is paused or stopped."""


class _Setting(Signal):
    """One of the parent's settings. A new value is checked like one in an experiment file."""

    def get(self, **kwargs: Any) -> Any:
        value = getattr(self._owner.settings, self._key)
        if isinstance(value, tuple):
            numbers = value and all(isinstance(item, int | float) for item in value)
            return list(value) if numbers else json.dumps(value)
        return "" if value is None else value

    def put(self, value: Any, **kwargs: Any) -> None:
        settings = self._owner.settings
        self._owner.settings = settings.parse(dict(settings) | {self._key: value}, self._owner.name)
        super().put(value, **kwargs)

    def describe(self) -> dict[str, Any]:
        value = self.get()
        kinds = {bool: "boolean", int: "integer", float: "number", list: "array"}
        shape = [len(value)] if isinstance(value, list) else []
        return {self.name: {"source": "setting", "dtype": kinds.get(type(value), "string"), "shape": shape}}

    @property
    def _owner(self) -> Any:
        return self.parent

    @property
    def _key(self) -> str:
        return self.attr_name.removesuffix("_setting")


class Instrument(Device, Generic[SettingsT]):
    """The base of all drivers. Keywords other than those named are the driver's settings.

    A driver names its settings twice: `class Meter(Bucket[MeterSettings])` gives `self.settings` its type,
    and `Settings = MeterSettings` is the class that checks them.
    Each field of `Settings` is also a configuration signal, so it is recorded with the data.
    A driver's methods run one at a time on the instrument's own thread, and may block.
    `backend` stands in for a vendor's library, which is how emulators attach.
    """

    Settings: ClassVar[type[InstrumentSettings]] = InstrumentSettings
    emulator: ClassVar[str | None] = None
    """`module:function` of a context manager. It takes the settings as a dict and a view of the bench,
    and yields the keywords that connect the driver to the emulator."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for key in cls.Settings.model_fields:
            taken = key == "prefix" or (hasattr(cls, key) and not isinstance(getattr(cls, key), Component))
            name = f"{key}_setting" if taken or key in ("position", "name") else key
            setattr(cls, name, component := Component(_Setting, kind="config"))
            component.__set_name__(cls, name)
        super().__init_subclass__(**kwargs)

    def __init__(
        self,
        *,
        name: str,
        settings: InstrumentSettings | None = None,
        clock: Clock | None = None,
        backend: Any = None,
        **values: Any,
    ) -> None:
        settings = settings or self.Settings.parse(values, name)
        if values:
            settings = settings.parse(dict(settings) | values, name)
        self.settings: SettingsT = cast("SettingsT", settings)
        self.clock, self.backend = clock or Clock(), backend
        self.identity = ""
        """What the instrument says it is, once it is open."""
        self._is_open = False
        self._cancel = threading.Event()
        self._worker: ThreadPoolExecutor | None = None
        super().__init__(name=name)

    def _open(self) -> str:
        """Connect, apply the settings and return the instrument's identity."""
        return type(self).__name__

    def _close(self) -> None:
        """Let go of the instrument. Also called after `_open` has failed."""

    @property
    def _blocks(self) -> bool:
        """Whether the driver's methods can take time, and so need their own thread."""
        return True

    def open(self) -> None:
        """Connect. Staging does this too."""
        if not self._is_open:
            try:
                self.identity = self._call(self._open)
            except BaseException:
                self._release()
                raise
            self._is_open = True

    def close(self) -> None:
        """Disconnect."""
        if self._is_open:
            self._is_open = False
            self._release()

    def _release(self) -> None:
        self.interrupt()
        try:
            self._call(self._close)
        finally:
            if self._worker:
                self._worker.shutdown()
            self._worker = None

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def stage(self) -> list[object]:
        self.open()
        return super().stage()

    def check_scan(self, scan: Scan, fly: bool) -> None:
        """Refuse a scan that this instrument cannot take, without touching the instrument."""
        try:
            if fly and not self.settings.can_fly:
                raise InputError('it cannot take part in a fly scan. Use mode = "step".')
            self.settings.check(scan, fly)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def interrupt(self) -> None:
        """End the waits of the work in hand. Safe to call from any thread."""
        self._cancel.set()

    def wait(self, seconds: float) -> None:
        """For drivers: let `seconds` pass on the clock. `wait(0)` only checks for an interrupt."""
        self.clock.sleep(seconds, self._cancel)
        if self._cancel.is_set():
            raise CancelledError

    def _run(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except (InstrumentError, OSError) as error:
            kind = type(error) if isinstance(error, InstrumentError) else InstrumentError
            raise kind(f"{self.name}: {error}") from error

    def _thread(self) -> ThreadPoolExecutor:
        self._worker = self._worker or ThreadPoolExecutor(1, self.name)
        return self._worker

    def _call(self, work: Callable[[], T]) -> T:
        """Do `work` after all that is queued, and wait for it."""

        def fresh() -> T:
            self._cancel.clear()
            return self._run(work)

        if not self._blocks:
            return fresh()
        try:
            return self._thread().submit(fresh).result()
        except KeyboardInterrupt:
            self.interrupt()
            raise

    def _start(self, work: Callable[[], object]) -> StatusBase:
        """Begin `work`, and return its status."""
        status = StatusBase()

        def finish() -> None:
            try:
                self._run(work)
            except Exception as error:
                # The RunEngine repeats what a pause cut short. A failed status would end the plan instead.
                if not self._cancel.is_set():
                    return status.set_exception(error)
            status.set_finished()

        self._thread().submit(finish) if self._blocks else finish()
        return status
