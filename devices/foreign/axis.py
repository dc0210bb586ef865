"""An ophyd-async motor, driven from an instrument's own thread."""

import asyncio
import inspect
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Future
from typing import Any

from bluesky.run_engine import get_bluesky_event_loop
from bluesky.utils import maybe_await

from ...masks import InputError, InstrumentError
from ...masks.errors import log

Await = Callable[[threading.Event], bool]
"""Waits for an event, and says whether it came in time."""


def is_async(axis: Any) -> bool:
    return inspect.iscoroutinefunction(getattr(axis, "read", None))


def running_loop() -> asyncio.AbstractEventLoop | None:
    """The event loop of this thread, which is the RunEngine's when that is the caller."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


class _Move:
    """A move in the event loop, with as much of an ophyd status as a stage uses."""

    def __init__(self, future: Future[None]) -> None:
        self._future = future

    def add_callback(self, callback: Callable[[Any], object]) -> None:
        self._future.add_done_callback(callback)

    @property
    def success(self) -> bool:
        return not self._future.cancelled() and self._future.exception() is None


class AsyncAxis:
    """Gives a motor whose methods are coroutines the blocking ones of an ophyd positioner.

    The coroutines run in the RunEngine's loop. That loop stands still while it stages or stops a stage,
    so `stop` only asks, and nothing else here may be called at those times.
    """

    def __init__(self, motor: Any, wait: Await) -> None:
        self.motor = motor
        self.loop: asyncio.AbstractEventLoop | None = None
        """That of the RunEngine in use. Failing that, the latest RunEngine's is taken."""
        self.stopping: Future[None] | None = None
        self._wait = wait

    @property
    def name(self) -> str:
        return self.motor.name

    def _submit(self, work: Coroutine[Any, Any, Any]) -> Future[Any]:
        loop = self.loop
        if loop is None or not loop.is_running():
            loop = get_bluesky_event_loop()
        if loop is None or not loop.is_running():
            work.close()
            raise InputError(f"{self.name} needs an event loop. Make a RunEngine first.")
        return asyncio.run_coroutine_threadsafe(work, loop)

    def _result(self, future: Future[Any]) -> Any:
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        if not self._wait(done):
            raise InstrumentError(f"{self.name} does not answer. Check that it is connected.")
        error = future.exception()
        if error is None or isinstance(error, InputError):
            return future.result()
        raise InstrumentError(f"{self.name}: {error!r}") from error

    @property
    def position(self) -> float:
        async def read_back() -> float:
            if hasattr(self.motor, "locate"):
                return (await maybe_await(self.motor.locate()))["readback"]
            return (await self.motor.read())[self.name]["value"]

        self._await_stop()
        return self._result(self._submit(read_back()))

    def read(self) -> dict[str, Any]:
        return self._result(self._submit(self.motor.read()))

    def value_of(self, signal: Any) -> Any:
        """Read one of the motor's signals."""
        self._await_stop()
        return self._result(self._submit(signal.get_value()))

    def put(self, signal: Any, value: float) -> None:
        async def write() -> None:
            await signal.set(value)

        self._await_stop()
        self._result(self._submit(write()))

    def put_later(self, signal: Any, value: float) -> None:
        """Ask for a signal to be set once any stop is done. Like `stop`, this does not wait."""
        stopping = self.stopping

        async def write() -> None:
            try:
                if stopping:
                    await asyncio.wrap_future(stopping)
                await signal.set(value)
            except Exception as error:
                log.warning("%s could not be set back to %g. %r", signal.name, value, error)

        self.stopping = self._submit(write())

    def check(self, places: Iterable[float]) -> None:
        """Raise InputError if the motor would refuse any of these."""

        async def check_each() -> None:
            for place in places:
                try:
                    await maybe_await(self.motor.check_value(place))
                except Exception as error:
                    # The limit errors of ophyd-async share no base class.
                    raise InputError(f"{self.name} cannot go to {place:g}: {error}") from error

        if hasattr(self.motor, "check_value"):
            self._result(self._submit(check_each()))

    def set(self, place: float) -> _Move:
        async def move() -> None:
            await self.motor.set(place)

        self._await_stop()
        return _Move(self._submit(move()))

    def stop(self) -> None:
        async def halt() -> None:
            try:
                await maybe_await(self.motor.stop())
            except Exception as error:
                # Nobody may be waiting to be told.
                log.warning("%s could not be stopped, and may still move. %r", self.name, error)

        if hasattr(self.motor, "stop"):
            self.stopping = self._submit(halt())

    def _await_stop(self) -> None:
        """A stop that is still on its way would end the next move."""
        if self.stopping:
            self._result(self.stopping)
            self.stopping = None
