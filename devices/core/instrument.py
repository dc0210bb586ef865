"""What every driver shares: settings as signals, a connection, and work that can be interrupted."""

import difflib
import json
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar, cast, get_args

from ophyd import Component, Device, Signal
from ophyd.status import StatusBase

from ...masks import InputError, InstrumentError, Scan
from ...masks.settings import Settings
from ...masks.waiting import interruptible, result_of, wait_for
from .clock import Clock

T = TypeVar("T")
Emulator = Callable[[dict[str, Any], Any], AbstractContextManager[dict[str, Any]]]
"""Takes the settings and a view of the bench, and yields the keywords that connect the driver to it."""

# A choice, for instruments with no limit of their own: large enough to spread the cost of an event.
DEFAULT_MAX_BLOCK = 2**14


class IsAddress:
    """Marks a setting of any type as an address, as in `Annotated[int, IsAddress]`. See `Address`."""


Address = Annotated[str, IsAddress]
"""A setting that says where an instrument is: `host: Address`, or `path: Address | None = None`.

An address may change when a scan is resumed, so it must not alter what a reading means.
"""

# The likeness, from 0 to 1, at which a method is offered as a misspelt hook. A choice: it takes one wrong
# letter in _show (0.8), and leaves out _close beside _collect (0.57).
_MISSPELT = 0.7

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
        return DEFAULT_MAX_BLOCK

    def transfer_time(self, scan: Scan, count: int) -> float:
        """The seconds it takes to move a block of `count` patterns or readings over the wire."""
        return 0.0


SettingsT = TypeVar("SettingsT", bound=InstrumentSettings)


class CancelledError(Exception):
    """Ends a driver's wait when the scan is paused or stopped."""


def placeholder(method: T) -> T:
    """Marks a base class's method as one that does nothing until a driver supplies its own."""
    vars(method)["is_placeholder"] = True
    return method


class _Status(StatusBase):
    """A status whose `wait` Ctrl-C can end, on Windows too."""

    def wait(self, timeout: float | None = None) -> None:
        if timeout is None and not self.done:
            done = threading.Event()
            self.add_callback(lambda _: done.set())
            wait_for(done)
        super().wait(timeout)


class _Setting(Signal):
    """One of the parent's settings. A new value is checked like one in an experiment file."""

    def get(self, **kwargs: Any) -> Any:
        value = getattr(self._owner.settings, self._key)
        # A document holds numbers, text and flat arrays, but no None and nothing nested.
        if value is None:
            return ""
        if not isinstance(value, tuple):
            return value
        if value and all(isinstance(item, int | float) for item in value):
            return list(value)
        return json.dumps(value)

    def put(self, value: Any, **kwargs: Any) -> None:
        owner = self._owner
        values = dict(owner.settings) | {self._key: value}
        owner.settings = owner.settings.parse(values, owner.name)
        super().put(value, **kwargs)

    def describe(self) -> dict[str, Any]:
        value = self.get()
        kinds = {bool: "boolean", int: "integer", float: "number", list: "array"}
        dtype = kinds.get(type(value), "string")
        shape = [len(value)] if isinstance(value, list) else []
        return {self.name: {"source": "setting", "dtype": dtype, "shape": shape}}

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
    emulator: ClassVar[Emulator | str | None] = None
    """A context manager, or its `module:function` so that it is loaded only for `--emulate`. It takes the
    settings as a dict and a view of the bench, and yields the keywords that connect the driver to it."""
    _hooks: ClassVar[tuple[str, ...]] = ()
    """The methods that every driver of this kind must supply."""
    _fly_hooks: ClassVar[tuple[str, ...]] = ()
    """Those that it must also supply if its settings say `can_fly`."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for key in cls.Settings.model_fields:
            # A signal must not hide a method such as `open`, nor an attribute that ophyd reserves.
            is_member = hasattr(cls, key) and not isinstance(getattr(cls, key), Component)
            name = key
            if is_member or key in ("prefix", "position", "name"):
                name = f"{key}_setting"
            component = Component(_Setting, kind="config")
            setattr(cls, name, component)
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
        self.check_driver(settings)
        self.settings: SettingsT = cast("SettingsT", settings)
        self.clock = clock or Clock()
        self.backend = backend
        self.identity = ""
        """What the instrument says it is, once it is open."""
        self._is_open = False
        self._cancel = threading.Event()
        self._worker: ThreadPoolExecutor | None = None
        super().__init__(name=name)

    @classmethod
    def check_driver(cls, settings: InstrumentSettings) -> None:
        """Refuse a driver that lacks a method which a scan with these settings would call."""
        for hook in cls._hooks:
            cls._require(hook, "which every driver of its kind must supply")
        if settings.can_fly:
            for hook in cls._fly_hooks:
                cls._require(hook, "which it needs because its settings say can_fly")

    @classmethod
    def _require(cls, hook: str, reason: str) -> None:
        if not hasattr(getattr(cls, hook), "is_placeholder"):
            return
        message = f"the driver {cls.__name__} ({cls.__module__}) has no method {hook}, {reason}."
        own_methods = [name for name, member in vars(cls).items() if callable(member)]
        if alike := difflib.get_close_matches(hook, own_methods, n=1, cutoff=_MISSPELT):
            message += f" It has {alike[0]}; is that a misspelling?"
        raise InputError(message)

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
                interruptible(self._worker.shutdown)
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
        """Do `work` here and now, and put the instrument's name on any fault."""
        try:
            return work()
        except InstrumentError as error:
            # The type is kept, since a plan retakes a block after a TriggerError alone.
            raise type(error)(f"{self.name}: {error}") from error
        except OSError as error:
            raise InstrumentError(f"{self.name}: {error}") from error
        except SystemExit as error:
            # No status would carry it, so the scan would wait for ever.
            raise InstrumentError(f"{self.name}: its driver tried to end the program ({error}).") from error

    def _thread(self) -> ThreadPoolExecutor:
        if self._worker is None:
            self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix=self.name)
        return self._worker

    def _call(self, work: Callable[[], T]) -> T:
        """Do `work` after all that is queued, and wait for it."""

        def fresh() -> T:
            # An interrupt was meant for the work before this, which has now ended.
            self._cancel.clear()
            return self._run(work)

        if not self._blocks:
            return fresh()
        try:
            return result_of(self._thread().submit(fresh))
        except KeyboardInterrupt:
            self.interrupt()
            raise

    def _insist(self, work: Callable[[], object]) -> None:
        """As `_call`, for clean-up: an interrupt that comes meanwhile only makes it begin again."""
        while True:
            with suppress(CancelledError):
                self._call(work)
                return

    def _start(self, work: Callable[[], object]) -> StatusBase:
        """Begin `work`, and return its status."""
        status = _Status()

        def finish() -> None:
            try:
                self._run(work)
            except Exception as error:
                # The RunEngine repeats what a pause cut short. A failed status would end the plan instead.
                if not self._cancel.is_set():
                    status.set_exception(error)
                    return
            status.set_finished()

        if self._blocks:
            self._thread().submit(finish)
        else:
            finish()
        return status
