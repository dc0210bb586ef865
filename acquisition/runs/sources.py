"""Runs in Tiled and streams of documents, sorted into runs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from event_model import unpack_event_page

from ...masks import InputError
from ..storage.documents import Pair
from .catalog import tiled_documents

_SHOWN_UID = 8
"""The characters of a uid that name a run in a message, as in Bluesky's own."""
_QUOTED_CHARACTERS = 60


@dataclass
class RecordedRun:
    """One run's start document, and all that followed it."""

    start: dict[str, Any]
    rest: list[Pair] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"run {self.start['uid'][:_SHOWN_UID]}"

    @property
    def descriptors(self) -> list[dict[str, Any]]:
        """Those of the primary stream."""
        return [each for kind, each in self.rest if kind == "descriptor" and each.get("name") == "primary"]

    @property
    def events(self) -> list[dict[str, Any]]:
        """Those of the primary stream, retakes included."""
        primary = {descriptor["uid"] for descriptor in self.descriptors}
        return [each for kind, each in self.rest if kind == "event" and each["descriptor"] in primary]


def _is_pair(item: Any) -> bool:
    if not isinstance(item, Sequence) or len(item) != 2:
        return False
    return isinstance(item[0], str) and isinstance(item[1], Mapping)


def _documents(source: Any) -> Iterator[Pair]:
    if _is_pair(source):
        name, document = source
        if name == "event_page":
            yield from (("event", dict(event)) for event in unpack_event_page(document))
        else:
            yield name, dict(document)
    elif hasattr(source, "v3") and "start" in source.metadata:
        yield from _documents(tiled_documents(source))
    elif isinstance(source, Iterable) and not isinstance(source, str | bytes | Mapping):
        for item in source:
            yield from _documents(item)
    else:
        raise InputError(
            f"{repr(source)[:_QUOTED_CHARACTERS]} is not a run. Give a run in Tiled, as in client[uid], "
            "or (name, document) pairs, or a list of either."
        )


def read_runs(source: Any) -> list[RecordedRun]:
    """The runs that `source` holds, the earliest first."""
    runs: list[RecordedRun] = []
    # The runs of one RunEngine may overlap, so each document goes to the run of the one that it names.
    owners: dict[str, RecordedRun] = {}
    for name, document in _documents(source):
        if name == "start":
            run = RecordedRun(document)
            if document["uid"] in owners:
                raise InputError(f"{run.name} is given twice. Give each run once.")
            runs.append(run)
        else:
            parent = document.get("descriptor") or document.get("run_start") or document.get("resource")
            run = owners.get(parent or "")
            if run is None and name in ("descriptor", "event", "stop"):
                raise InputError(
                    f"one of the {name} documents comes without its run's beginning. "
                    "Give every document of the run, in order, from its start."
                )
            if run is None:
                # An older resource names no run, and holds no readings.
                continue
            run.rest.append((name, document))
        if name in ("start", "descriptor", "resource"):
            owners[document["uid"]] = run
    if not runs:
        raise InputError("there is no run in what was given. A generator of documents can be read only once.")
    if not any(run.events for run in runs):
        raise InputError(
            f"{runs[0].name} has no event in its primary stream. "
            "If it is still going on, wait for its end: TiledWriter holds events back until then."
        )
    return sorted(runs, key=lambda run: run.start["time"])
