"""The callback that stores a scan as it runs."""

import json
import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from event_model import unpack_event_page

from ...masks import InputError, Scan
from ...masks.errors import log
from ...masks.scans.status import classify
from . import layout
from .layout import DOCUMENTS, MONITORS, RUN, SIGNALS, TEXT_BYTES, TIME, Stream, readable_path
from .raw import RawFile, check_new, drafted, sole_writer
from .reader import StoredScan, open_scan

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
        self._path, self._scan, self._attachments, self._image = path, scan, attachments or {}, image
        self._run: _Run | None = None

    def __call__(self, name: str, document: Document) -> None:
        if name == "start":
            self.close()
            if "huffghost" in document:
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
            try:
                self._run.add(name, document)
                if self._image and document["exit_status"] == "success":
                    self._run.add_image()
            finally:
                self.close()

    def close(self) -> None:
        """Let go of the file. The end of a run does this."""
        run, self._run = self._run, None
        if run:
            run.close()


class _Run:
    """One run on its way into a file."""

    _stream: Stream

    def __init__(
        self, path: Path, start: Document, scan: Scan | None, attachments: Mapping[str, Any]
    ) -> None:
        self._path, self._start, self._attachments = path, start, attachments
        self._raw: RawFile | None = None
        self._primary: set[str] = set()
        self._waiting, self._log_end, self._number = b"", 0, 1
        self._stored: StoredScan | None = None
        self._kept: np.ndarray | None = None
        self._warned: set[str] = set()
        about = start["huffghost"]
        adding = about["resumed"] and path.exists()
        if not path.exists():
            check_new(path)
        with ExitStack() as stack:
            stack.enter_context(sole_writer(path))
            if adding:
                self._stored = open_scan(path)
                scan = scan or self._stored.scan
            else:
                check_new(path)
            self._scan = Scan.from_dict(about["scan"], None if scan is None else scan.basis.array)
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
        self._stream = stream = Stream.of(self._start, descriptor)
        if stored := self._stored:
            first = stored.runs[0].stream
            for what in ("channels", "reference", "readables"):
                if getattr(stream, what) != getattr(first, what):
                    raise InputError(f"this run differs from the scan in {self._path} in its {what}.")
            self._kept, self._log_end, self._number = stored.done(), stored.log_end, len(stored.runs) + 1
        else:
            with drafted(self._path) as draft:
                try:
                    layout.build(draft, self._scan, self._start, descriptor, self._attachments, self._waiting)
                except RuntimeError as error:
                    raise OSError(f"{self._path} could not be allocated: {error}") from error
                check_new(self._path)
            self._waiting, self._log_end = b"", len(self._waiting)
        self._raw = RawFile(self._path)
        if stored:
            # A crash may have left half a line.
            self._raw.write(DOCUMENTS, self._log_end, np.zeros(self._raw.size(DOCUMENTS) - self._log_end))

    def _append_log(self, raw: RawFile) -> None:
        end = self._log_end + len(self._waiting)
        if end > raw.size(DOCUMENTS):
            raw = self._grow_log(raw, 4 * end)
        raw.write(DOCUMENTS, self._log_end, np.frombuffer(self._waiting, np.uint8))
        self._waiting, self._log_end = b"", end

    def _grow_log(self, raw: RawFile, size: int) -> RawFile:
        layout.check_room(self._path, self._path.stat().st_size + size)
        self._raw = None
        raw.close()
        try:
            with drafted(self._path) as draft:
                shutil.copy(self._path, draft)
                with h5py.File(draft, "r+") as file:
                    old = np.asarray(file[DOCUMENTS])
                    del file[DOCUMENTS]
                    layout.allocate(file, DOCUMENTS, (size,), "u1")[: len(old)] = old
        finally:
            self._raw = RawFile(self._path)
        return self._raw

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def _store(self, event: Document) -> None:
        raw, stream, data, stamps = self._raw, self._stream, event["data"], event["timestamps"]
        assert raw
        everything = np.asarray(data[stream.index]).reshape(-1)
        wanted = everything >= 0
        count, began, ended = np.count_nonzero(wanted), stamps[stream.index], stamps[stream.bucket]
        times = ended - (ended - began) / max(count, 1) * (count - wanted.cumsum())
        if self._kept is not None and (kept := wanted & self._kept[everything]).any():
            self._warn_once(
                f"{self._path} already holds some of these exposures, and keeps the first readings."
            )
            wanted &= ~kept
        index = everything[wanted]
        raw.scatter(TIME, index, times[wanted])
        raw.scatter(RUN, index, np.full(len(index), self._number))
        for key, (shape, kind) in stream.readables.items():
            values = self._fitted(key, data[key], kind).reshape(len(everything), *shape)
            raw.scatter(readable_path(key), index, values[wanted])
        readings = np.asarray(data[stream.bucket], float).reshape(len(everything), stream.channels)[wanted]
        monitor, place = self._scan.schedule.places(index)
        for group, chosen in ((SIGNALS, ~monitor), (MONITORS, monitor)):
            if len(values := readings[chosen]):
                # The value goes last: an exposure whose value is there is whole.
                raw.scatter(f"{group}/status", place[chosen], classify(values))
                raw.scatter(f"{group}/bucket", place[chosen], np.where(np.isfinite(values), values, np.nan))

    def _fitted(self, key: str, value: Any, kind: str) -> np.ndarray:
        if kind == "<f8":
            return np.asarray(value, float)
        text = np.char.encode(np.asarray(value, str), "utf-8", "replace")
        if text.itemsize > TEXT_BYTES:
            self._warn_once(f"Only the first {TEXT_BYTES} bytes of each reading of {key} are stored.")
        return text.astype(kind)

    def add_image(self) -> None:
        if self._raw:
            store_image(self._raw)

    def close(self) -> None:
        with self._held:
            if self._raw:
                self._raw.close()


def store_image(raw: RawFile) -> None:
    """Fill the default plot, once the readings are safe. A failed solve does not fail the scan."""
    raw.sync()
    try:
        result = open_scan(raw.path).reconstruct(scratch=raw.path.parent)
    except Exception as error:
        log.warning("The readings are saved, but no image could be made from them: %s", error)
        return
    for name, values in ((layout.IMAGE, result.image), (layout.ERRORS, result.uncertainty)):
        flat = np.zeros(0) if values is None else values.reshape(-1)
        for start in range(0, flat.size, 2**20):
            raw.write(name, start, flat[start : start + 2**20])
    raw.sync()
    raw.write(layout.METHOD, 0, result.method.encode())


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
