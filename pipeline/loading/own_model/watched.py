"""The files that a model reads and that the store does not hold. Every process must find them the same.

The model's recorded answers cannot stand in for this. They are of a few ordinary scenarios, so they miss a change to
a table that matters only in the tail, which is where the SCR is.

A `Watch` hears what the model opens. `WatchedFiles` seals each such file, or compares it with its seal, before any
result of that call is used. The seals of the first trial are in the shipment. A file that is opened only later, as in a
rare scenario, is sealed in the store by the process that opens it.
"""

import contextlib
import datetime
import functools
import importlib.util
import json
import os
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.seals import Seal, Version, change, seal_of, sha256, version
from scrflow.pipeline.loading.own_model.shipment import Shipment
from scrflow.storage.store.files import Files
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.contract.diagnosis import SourceFile
from scrflow.tasks.contract.turns import has_turn
from scrflow.tasks.errors import ModelError

_READS = {"sqlite3.connect", "ctypes.dlopen"}
_LISTINGS = {"os.listdir", "os.scandir", "os.chdir"}
_EVENTS = {"open", "os.rename", "subprocess.Popen", *_READS, *_LISTINGS}
_READ_FOR_MESSAGES = {"tokenize", "linecache"}
_CLOCK_LAG_NS = 20 * 10**6  # of the times that files get
_RECORDS = "reads"

_current: list["Watch"] = []


class Access(NamedTuple):
    """The model's first reading of a file, since the last check."""

    since_ns: int
    """When the call began."""
    is_plain: bool = False
    """Whether Python opened it, for reading alone."""
    version: Version | None = None
    """If so, that of the file just then."""
    place: str = ""
    """The user's line."""


class Watch:
    """Hears of files through the interpreter's audit events, and so not of those that compiled code opens."""

    def __init__(self) -> None:
        self.started_ns = self._call_ns = time.time_ns()
        self.files: Mapping[str, SourceFile] = {}
        """The model's source."""
        self.read: dict[Path, Access] = {}
        self.listed: set[Path] = set()
        self.written: set[Path] = set()
        self._lock = threading.RLock()
        self._other_threads: set[threading.Thread] = set()
        self._own_threads: set[threading.Thread] = set()
        """Those that started during a call."""
        _install()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        self._other_threads = set(threading.enumerate()) - self._own_threads
        self._call_ns = max(time.time_ns() - _CLOCK_LAG_NS, self.started_ns)
        _current.append(self)
        try:
            yield
        finally:
            _current.pop()
            self._own_threads = set(threading.enumerate()) - self._other_threads

    def take(self) -> dict[Path, Access]:
        """What was read since the last time."""
        with self._lock:
            read, self.read = self.read, {}
        return read

    def note_read(self, path: Path, *, is_plain: bool = False, place: str = "") -> None:
        with self._lock:
            if path not in self.written and path not in self.read:
                self.read[path] = Access(self._call_ns, is_plain, version(path) if is_plain else None, place)

    def _place(self) -> str | None:
        """The user's line that is running, if any. None within an import that it makes, which is not its affair."""
        for frame, line in traceback.walk_stack(sys._getframe()):
            if frame.f_code.co_name == "_find_and_load":
                return None
            if file := self.files.get(frame.f_code.co_filename):
                return file.place(line, f"in {frame.f_code.co_name}")
        return ""

    def _hear_read(self, name: Any, *, is_plain: bool = False) -> None:
        if (path := _path(name)) is None or (is_plain and path.is_dir()):  # rmtree opens folders by their bare names
            return
        if path.parent.name == "__pycache__":  # of a module that the model loads by its path
            path = Path(importlib.util.source_from_cache(str(path)))
        if (place := self._place()) is not None:
            self.note_read(path, is_plain=is_plain, place=place)

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not has_turn() and threading.current_thread() in self._other_threads:
            return
        if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL):
            self._hear_read(arguments[0], is_plain=not arguments[2] & os.O_RDWR)
        elif event == "subprocess.Popen":
            for argument in arguments[1] if isinstance(arguments[1], list | tuple) else []:
                self._hear_read(argument)
        elif event in _READS:
            self._hear_read(arguments[0])
        elif event in _LISTINGS:
            if (path := _path(arguments[0])) and self._place() is not None:
                self.listed.add(path)
        elif (path := _path(arguments[1 if event == "os.rename" else 0])) and path.parent.name != "__pycache__":
            self.written.add(path)


def _path(name: Any) -> Path | None:
    if not isinstance(name, str | bytes | os.PathLike):
        return None
    text = os.fsdecode(name)
    path = os.path.abspath(text)  # noqa: PTH100
    is_past_a_link = ".." in text and os.path.realpath(text) != os.path.realpath(path)
    return Path(os.path.realpath(text) if is_past_a_link else path)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if _current and event in _EVENTS:
        with contextlib.suppress(Exception):  # an error here would fail the model's own call
            if sys._getframe(1).f_globals.get("__name__") not in _READ_FOR_MESSAGES:
                _current[-1].hear(event, arguments)


@functools.cache
def _install() -> None:
    sys.addaudithook(_hear)


def late_reads(files: Files, shipment: Shipment, prefix: str = "") -> Iterator[tuple[str, Seal]]:
    """Each seal that a process has put in the store, with the file's origin if the job is where `shipment` says."""
    keys = [f"{_RECORDS}/{key}" for key in files.names(_RECORDS) if key.startswith(prefix) and key.endswith(".json")]
    for key, data in zip(keys, files.read(keys) if keys else [], strict=True):
        try:
            if data is not None:
                read = json.loads(data)
                yield shipment.as_here(read["working_folder"], read["origin"]), read["seal"]
        except ValueError:
            raise ModelError(f"{key} in the store {files.location} is damaged. Run the job into a new store.") from None


def unshipped(store: RunStore) -> dict[str, Seal]:
    """The files that a store's model has read and that do not travel, as the job would name them."""
    if "shipment" not in store.manifest.model.recipe:
        return {}
    shipment = Shipment.from_document(store.manifest.model.recipe["shipment"])
    seals = dict(late_reads(store.files, shipment)) | shipment.watched
    shipped = {parcel.origin for parcel in shipment.parcels.values()}
    return {shipment.label(origin): seal for origin, seal in seals.items() if origin not in shipped}


class WatchedFiles:
    """Holds one build of a model to the seals. A ModelError from it is final: the model may have kept what it read."""

    def __init__(self, placement: Placement, watch: Watch) -> None:
        self._placement, self._watch = placement, watch
        self._seals = dict(placement.shipment.watched)
        self._versions: dict[Path, Version | None] = {}
        """Of the files that were found sound, at that moment."""
        self._missing: set[str] = set()
        self._unrecorded: list[str] = []
        self._files: Files | None = None
        self._fault = ""
        self._lock = threading.Lock()

    def _refuse(self, origin: str, what: str, place: str = "") -> None:
        label = json.dumps(self._placement.shipment.label(origin), ensure_ascii=False)
        self._fault = (
            f"The model reads {Path(origin)}, which {what}.{place}\nThe store does not hold that file. Put it back as "
            "it was, where every worker sees it, or start a new store. To copy it into the store, run the job with "
            f"[files] ship = [{label}]. If it is no input, list it under files.leave."
        )
        raise ModelError(self._fault)

    def _verify(self, path: Path, origin: str, seal: Seal, place: str = "") -> None:
        found = version(path)
        if what := change(path, seal):
            what = "cannot be found here" if what == "is gone" else "is not as this run first read it"
            self._refuse(origin, what, place)
        self._versions[path] = found

    def require_all(self) -> None:
        for origin, seal in self._seals.items():
            self._verify(Path(origin), origin, seal)

    def seal_first_trial(self) -> dict[str, Seal]:
        """The trial counts as one call: a file that was saved during it is the model's output."""
        for path, access in sorted(self._watch.take().items()):
            self._note(path, access._replace(since_ns=self._watch.started_ns))
        self._unrecorded.clear()
        return dict(self._seals)

    def keep_in(self, files: Files) -> None:
        """From now on, what is first read in this process is compared with what other processes have read."""
        with self._lock:
            self._files = files
            self._record()

    def _prefix(self, origin: str) -> str:
        return digest(self._placement.shipment.label(origin).encode())[:16]

    def _recorded(self, origin: str) -> list[Seal]:
        found = late_reads(self._files, self._placement.shipment, self._prefix(origin)) if self._files else ()
        return [seal for _, seal in found]

    def _record(self) -> None:
        """Each process writes before it compares, so of two that differ at least one sees the other."""
        while self._files and self._unrecorded:
            origin, folder = self._unrecorded[-1], self._placement.shipment.working_folder
            path, key = self._placement.locate(origin), f"{_RECORDS}/{self._prefix(origin)}-{uuid.uuid4().hex}.json"
            if not self._recorded(origin):
                read = {"origin": origin, "working_folder": folder, "seal": self._seals[origin]}
                self._files.write(key, json.dumps(read).encode())
            try:
                for seal in self._recorded(origin):
                    self._verify(path if path.exists() else Path(origin), origin, seal)
            except ModelError:
                self._files.remove(key)
                raise
            self._unrecorded.pop()

    def _require_as_shipped(self, path: Path, place: str) -> None:
        """The model runs from a copy, and has gone past it to the original."""
        if path.is_file() and sha256(self._placement.copy_of(path.as_posix())) not in (None, sha256(path)):
            self._fault = (
                f"The model opens {path} by its full path, and that file is no longer the one in the store.{place}\n"
                "Put it back as it was, or give the model its path in a parameter."
            )
            raise ModelError(self._fault)

    def _seal(self, path: Path, origin: str, access: Access, *, is_building: bool) -> None:
        """Of a file that this process has not read before. Another may have, and it may be missing only here."""
        shipment, is_missing = self._placement.shipment, access.is_plain and access.version is None
        if not (path.is_file() or (is_missing and origin not in self._missing)):
            return
        if origin in shipment.outputs or not shipment.is_input(Path(origin)):
            return
        found = access.version or version(path)
        if recorded := self._recorded(origin):
            self._seals[origin] = recorded[0]
        elif found and found.is_since(access.since_ns):  # another process of the model's wrote it
            self._watch.written.add(path)
        elif found is None or (plain := sha256(path)) is None:
            self._missing.add(origin)
        elif is_building and shipment.is_fully_watched and shipment.is_near(Path(origin)):
            self._refuse(origin, "it did not read when this run began", access.place)
        else:
            saved = datetime.datetime.fromtimestamp(found.modified_ns / 1e9, datetime.UTC)
            self._seals[origin] = seal_of(plain, saved.isoformat(" ", "milliseconds"), among=len(self._seals) + 1)
            self._unrecorded.append(origin)

    def _note(self, path: Path, access: Access, *, is_building: bool = False) -> None:
        placement, origin = self._placement, self._placement.origin_of(path)
        if path in self._watch.written or path.is_relative_to(placement.compiled_code):
            return
        if origin in placement.held:
            if not placement.is_in_place and path == Path(origin):
                self._require_as_shipped(path, access.place)
            return
        if origin not in self._seals:
            self._seal(path, origin, access, is_building=is_building)
        if origin in self._seals:
            if self._versions.get(path, ()) != version(path):
                self._verify(path, origin, self._seals[origin], access.place)
            if access.version not in (None, self._versions[path]):
                self._refuse(origin, "was changed while the model read it", access.place)

    def check_opened(self, *, is_building: bool = False) -> None:
        """After each call, and before its result is used."""
        with self._lock:
            if self._fault:
                raise ModelError(self._fault)
            for path, access in self._watch.take().items():
                self._note(path, access, is_building=is_building)
            self._record()

    def check_all(self) -> None:
        """The model may have kept one open."""
        with self._lock:
            for path, found in list(self._versions.items()):
                if version(path) != found and path not in self._watch.written:
                    origin = self._placement.origin_of(path)
                    self._verify(path, origin, self._seals[origin])
