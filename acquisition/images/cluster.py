"""Running tasks here, or on a Dask cluster."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ...masks import InputError
from ...masks.errors import require
from ...masks.waiting import interruptible

CONNECT_SECONDS = 10
Each = Callable[[Callable[[Any], Any], list[Any]], Iterator[tuple[Any, Any]]]


@contextmanager
def on_cluster(scheduler: str | None) -> Iterator[Each]:
    """A function that yields each task with its result, in any order."""
    if scheduler is None:
        yield lambda function, tasks: ((task, function(task)) for task in tasks)
        return
    distributed = require("distributed", "dask")
    try:
        distributed.comm.get_address_host_port(scheduler)
        connect = partial(distributed.Client, scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        client = interruptible(connect)
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"{scheduler!r} is not a scheduler's address, such as tcp://host:8786: {error}"
        ) from error
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}. Check that it is running.") from error

    def each(function: Callable[[Any], Any], tasks: list[Any]) -> Iterator[tuple[Any, Any]]:
        waiting = iter(tasks)
        running = {}
        finished = distributed.as_completed(loop=client.loop)
        while True:
            # Results wait in the workers' memory until they are fetched, so few tasks are given out at once.
            room = 1 + sum(client.nthreads().values()) - len(running)
            for task in itertools.islice(waiting, max(0, room)):
                future = client.submit(function, task, pure=False)
                running[future] = task
                finished.add(future)
            if not running:
                return
            future = next(finished)
            yield running.pop(future), interruptible(future.result)
            future.release()

    with client:
        try:
            interruptible(partial(client.wait_for_workers, 1, timeout=CONNECT_SECONDS))
            yield each
        except (TimeoutError, distributed.KilledWorker) as error:
            raise OSError(
                f"the cluster at {scheduler} has no workers, or they ran out of memory: {error}"
            ) from error
