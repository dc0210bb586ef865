"""The callback that stores a scan as it runs."""

import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from event_model import unpack_event_page

from ...masks import InputError, Scan
from ...masks.errors import log
from ...masks.scans.start import START_KEY, scan_start
from ...masks.scans.status import classify
from ..images.stored import StoredScan, open_scan
from ..storage import layout
from ..storage.drafts import PATIENCE, HeldError, drafted
from ..storage.layout import (
    DOCUMENTS,
    MONITORS,
    NUMBER,
    RUN,
    SIGNALS,
    TEXT_BYTES,
    TIME,
    Stream,
    readable_path,
)
from ..storage.raw import RawFile, check_new, sole_writer
from .image import store_image

Document = Mapping[str, Any]


class ScanWriter:
    """Writes the runs of `step_scan` and `fly_scan` to a scan file, and ignores all other runs.

    `path` is a file that does not exist yet, or a function from a run's start document to one. A run that
    was given `ranges` adds to the existing file, and never changes a stored reading. Give `scan` if its
    array has over 65,536 cells, too many for a document. `attachments` are texts or arrays, stored under
    `/entry` by name. With `image`, a run that succeeds ends by solving for the file's default plot.

        RE.subscribe(ScanWriter("scan.h5"))
    """

    def __init__(
        self,
        path: Path | str | Callable[[Document], Path | str],
        *,
        scan: Scan | None = None,
        attachments: Mapping[str, Any] | None = None,
        image: bool = True,
    ) -> None:
        self._path = path
        self._scan = scan
        self._attachments = attachments or {}
        self._image = image
        self._run: _Run | None = None

    def __call__(self, name: str, document: Document) -> None:
        if name == "start":
            self.close()
            if START_KEY in document:
                path = Path(self._path(document) if callable(self._path) else self._path)
                self._run = _Run(path, document, self._scan, self._attachments)
        if self._run is None:
            return
        if name == "event_page":
            for event in unpack_event_page(document):  # pyright: ignore[reportArgumentType]
                self._run.add("event", event)
        elif name != "stop":
            self._run.add(name, document)
        else:
            self._finish(self._run, document)

    def _finish(self, run: "_Run", stop: Document) -> None:
        succeeded = stop["exit_status"] == "success"
        try:
            with closing(self):
                run.add("stop", stop)
                if succeeded:
                    run.finish(self._image)
        except HeldError as error:
            if succeeded:
                raise
            # What stopped the run is the error to raise.
            log.warning("%s", error)

    def close(self) -> None:
        """Let go of the file. The end of a run does this."""
        run = self._run
        self._run = None
        if run:
            run.close()


class _Run:
    """One run on its way into a file."""

    _stream: Stream

    def __init__(
        self, path: Path, start: Document, scan: Scan | None, attachments: Mapping[str, Any]
    ) -> None:
        self._path = path
        self._start = start
        self._attachments = attachments
        self._raw: RawFile | None = None
        self._primary: set[str] = set()
        """The uids of the primary stream's descriptors."""
        self._waiting = b""
        """Lines of the log that are not yet in the file, which is made when the primary stream is known."""
        self._log_end = 0
        self._number = 1
        """This run's place among those of the file, from 1."""
        self._stored: StoredScan | None = None
        self._kept: np.ndarray | None = None
        """Whether each exposure was taken by an earlier run."""
        self._tracks: dict[str, str] = {}
        """The keys of the position and the travel, if the run has them and the file has room for them."""
        self._warned: set[str] = set()
        about = scan_start(start)
        adding = about["resumed"] and path.exists()
        # A missing folder must be reported before the lock is made in it.
        if not path.exists():
            check_new(path)
        with ExitStack() as stack:
            stack.enter_context(sole_writer(path))
            if adding:
                self._stored = open_scan(path)
                scan = scan or self._stored.scan
            else:
                check_new(path)
            array = None if scan is None else scan.basis.array
            self._scan = Scan.from_dict(about["scan"], array)
            if self._stored and (changes := self._scan.differences(self._stored.scan)):
                raise InputError(f"this run differs from the scan in {path} in: {', '.join(changes)}.")
            self._held = stack.pop_all()

    def add(self, name: str, document: Document) -> None:
        if name == "event" and document["descriptor"] in self._primary:
            return self._store(document)
        self._waiting += json.dumps([name, document], default=_plain).encode() + b"\n"
        if name == "descriptor" and document.get("name") == "primary":
            if self._raw is None:
                self._open(document)
            self._primary.add(document["uid"])
        if self._raw:
            self._append_log(self._raw)

    def _open(self, descriptor: Document) -> None:
        self._stream = Stream.of(self._start, descriptor)
        self._tracks = self._stream.tracks
        if self._stored:
            self._reopen(self._stored)
        else:
            self._create(descriptor)

    def _create(self, descriptor: Document) -> None:
        with drafted(self._path) as draft:
            try:
                layout.build(draft, self._scan, self._start, descriptor, self._attachments, self._waiting)
            except RuntimeError as error:
                raise OSError(f"{self._path} could not be allocated: {error}") from error
            # Allocating takes time, in which another program may have taken the name.
            check_new(self._path)
        self._log_end = len(self._waiting)
        self._waiting = b""
        self._raw = RawFile(self._path)

    def _reopen(self, stored: StoredScan) -> None:
        first = stored.runs[0].stream
        for what in ("channels", "channel_axis", "reference", "readables"):
            if getattr(self._stream, what) != getattr(first, what):
                raise InputError(f"this run differs from the scan in {self._path} in its {what}.")
        if "travel" in self._tracks and stored.travel is None:
            raise InputError(
                f"{self._path} was begun with the stage stepping, and has no room for the travel of a "
                "sweep. Finish it as a step scan, or start a new file."
            )
        if "position" in self._tracks and stored.positions is None:
            self._tracks = {name: key for name, key in self._tracks.items() if name != "position"}
            self._warn_once(
                f"{self._path} was begun without read-back positions, so all of it keeps the commanded ones."
            )
        self._kept = stored.done()
        self._log_end = stored.log_end
        self._number = len(stored.runs) + 1
        self._raw = RawFile(self._path)
        # A crash may have left half a line.
        unused = self._raw.size(DOCUMENTS) - self._log_end
        self._raw.write(DOCUMENTS, self._log_end, np.zeros(unused))

    def _append_log(self, raw: RawFile) -> None:
        raw.write(DOCUMENTS, self._log_end, np.frombuffer(self._waiting, np.uint8))
        self._log_end += len(self._waiting)
        self._waiting = b""

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def _store(self, event: Document) -> None:
        """Store each exposure of an event by its index, never by its order of arrival."""
        raw = self._raw
        assert raw
        stream = self._stream
        data = event["data"]
        padded_index = np.asarray(data[stream.index]).reshape(-1)
        length = len(padded_index)
        wanted = padded_index >= 0

        # An event stamps only its block's beginning and end, so the exposures are spread evenly between.
        began = event["timestamps"][stream.index]
        ended = event["timestamps"][stream.bucket]
        count = np.count_nonzero(wanted)
        period = (ended - began) / max(count, 1)
        times = ended - period * (count - wanted.cumsum())

        if self._kept is not None:
            kept = wanted & self._kept[padded_index]
            if kept.any():
                self._warn_once(
                    f"{self._path} already holds some of these exposures, and keeps the first readings."
                )
                wanted &= ~kept

        # In rising order, a row that was swept backwards still takes one write.
        rows = np.flatnonzero(wanted)
        rows = rows[np.argsort(padded_index[rows], kind="stable")]
        index = padded_index[rows]
        raw.scatter(TIME, index, times[rows])
        raw.scatter(RUN, index, np.full(len(index), self._number))
        for key, (shape, kind) in stream.readables.items():
            values = self._fitted(key, data[key], kind).reshape(length, *shape)
            raw.scatter(readable_path(key), index, values[rows])
        readings = np.asarray(data[stream.bucket], float).reshape(length, stream.channels)
        tracks = {
            name: np.asarray(data[key], float).reshape(length, 2)[rows] for name, key in self._tracks.items()
        }
        self._store_readings(raw, index, readings[rows], tracks)

    def _store_readings(
        self, raw: RawFile, index: np.ndarray, readings: np.ndarray, tracks: Mapping[str, np.ndarray]
    ) -> None:
        monitor, place = self._scan.schedule.places(index)
        for group, chosen in ((SIGNALS, ~monitor), (MONITORS, monitor)):
            values = readings[chosen]
            for name, track in tracks.items():
                raw.scatter(f"{group}/{name}", place[chosen], track[chosen])
            if len(values):
                # The value goes last: an exposure whose value is there is whole.
                raw.scatter(f"{group}/status", place[chosen], classify(values))
                raw.scatter(f"{group}/bucket", place[chosen], np.where(np.isfinite(values), values, np.nan))

    def _fitted(self, key: str, value: Any, kind: str) -> np.ndarray:
        if kind == NUMBER:
            return np.asarray(value, float)
        text = np.char.encode(np.asarray(value, str), "utf-8", "replace")
        if text.itemsize > TEXT_BYTES:
            self._warn_once(f"Only the first {TEXT_BYTES} bytes of each reading of {key} are stored.")
        return text.astype(kind)

    def finish(self, image: bool) -> None:
        if self._raw is None:
            return
        self._raw.catch_up(PATIENCE)
        if image:
            store_image(self._raw)

    def close(self) -> None:
        with self._held:
            if self._raw:
                self._raw.close()


def _plain(value: Any) -> Any:
    """A value that JSON cannot hold, as one that it can."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value)
