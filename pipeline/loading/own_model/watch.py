"""Sees which files a model's Python code opens, through the interpreter's audit events."""

import contextlib
import functools
import importlib.util
import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from scrflow.pipeline.loading.own_model.seals import version
from scrflow.tasks.contract.diagnosis import SourceFile
from scrflow.tasks.contract.turns import has_turn

_READS = {"sqlite3.connect", "ctypes.dlopen"}
_LISTINGS = {"os.listdir", "os.scandir", "os.chdir"}
_EVENTS = {"open", "os.rename", "subprocess.Popen", *_READS, *_LISTINGS}
_READ_FOR_MESSAGES = {"tokenize", "linecache"}
_CLOCK_LAG_NS = 20 * 10**6  # of the times that files get

_current: list["Watch"] = []
_thread = threading.local()


class Opening(NamedTuple):
    since_ns: int
    """When the call began."""
    is_plain: bool = False
    """Whether Python opened it, for reading alone."""
    version: tuple[int, ...] | None = None
    """If so, that of the file just then."""
    place: str = ""
    """The user's line."""

    def was_just_written(self, path: Path) -> bool:
        """As when another process of the model's wrote it."""
        found = self.version or version(path)
        return found is not None and self.since_ns <= found[0] <= time.time_ns()


class Watch:
    """What compiled code and other processes open is not seen."""

    def __init__(self) -> None:
        self.started_ns = self._call_ns = time.time_ns()
        self.files: Mapping[str, SourceFile] = {}
        """The model's source."""
        self.read: dict[Path, Opening] = {}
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

    def take(self) -> dict[Path, Opening]:
        """What was read since the last time."""
        with self._lock:
            read, self.read = self.read, {}
        return read

    def note_read(self, path: Path, *, is_plain: bool = False, place: str = "") -> None:
        with self._lock:
            if path not in self.written and path not in self.read:
                self.read[path] = Opening(self._call_ns, is_plain, version(path) if is_plain else None, place)

    def _hear_read(self, name: Any, *, is_plain: bool = False) -> None:
        """What a library reads as it is imported is its own affair."""
        if (path := _path(name)) is None or (is_plain and path.is_dir()):  # rmtree opens folders by their bare names
            return
        if path.parent.name == "__pycache__":  # of a module that the model loads by its path
            path = Path(importlib.util.source_from_cache(str(path)))
        for frame, line in traceback.walk_stack(sys._getframe()):
            if frame.f_code.co_name == "_find_and_load":
                return
            if file := self.files.get(frame.f_code.co_filename):
                self.note_read(path, is_plain=is_plain, place=file.place(line, f"in {frame.f_code.co_name}"))
                return
        self.note_read(path, is_plain=is_plain)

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
        elif (path := _path(arguments[1 if event == "os.rename" else 0])) and path.parent.name != "__pycache__":
            (self.listed if event in _LISTINGS else self.written).add(path)


def _path(name: Any) -> Path | None:
    if not isinstance(name, str | bytes | os.PathLike):
        return None
    text = os.fsdecode(name)
    path = os.path.abspath(text)  # noqa: PTH100
    is_past_a_link = ".." in text and os.path.realpath(text) != os.path.realpath(path)
    return Path(os.path.realpath(text) if is_past_a_link else path)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if _current and event in _EVENTS and not getattr(_thread, "is_unwatched", False):
        with contextlib.suppress(Exception):  # an error here would fail the model's own call
            if sys._getframe(1).f_globals.get("__name__") not in _READ_FOR_MESSAGES:
                _current[-1].hear(event, arguments)


@functools.cache
def _install() -> None:
    sys.addaudithook(_hear)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    before, _thread.is_unwatched = getattr(_thread, "is_unwatched", False), True
    try:
        yield
    finally:
        _thread.is_unwatched = before
