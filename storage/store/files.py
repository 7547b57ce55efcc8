"""Bytes by key, in a local folder or an object store. A write is all or nothing.

zarr's own stores cannot fsync, and read a missing chunk as the fill value, so checkpoints go through here.
"""

import contextlib
import errno
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, Protocol

from scrflow.storage.file_systems import PARTIAL, Returned, extended, is_litter, look_afresh, patiently, room_in
from scrflow.tasks.errors import InputError, RunError

_PARTIAL_NAME = re.compile(rf".+\.[0-9a-f]+\{PARTIAL}")


class StoreError(RunError):
    """The store could not be read or written."""


class DiskFullError(StoreError):
    """There is no room for more."""


class Files(Protocol):
    location: str

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        """None stands for a key that does not exist."""

    def may_exist(self, key: str) -> bool:
        """One cheap look, which can be out of date either way."""

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None: ...

    def names(self, folder: str = "") -> list[str]:
        """Without what file managers and file servers leave lying about."""

    def remove(self, key: str) -> None:
        """A file or a folder, if it exists."""

    def sweep(self, folder: str) -> None:
        """Remove what killed writers left half-written."""

    def free_bytes(self) -> int | None: ...


def is_partial(name: str) -> bool:
    """Whether it is one of our half-written files. Browsers use the same suffix."""
    return _PARTIAL_NAME.fullmatch(name) is not None


@contextlib.contextmanager
def _reporting(action: str, location: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # object stores raise their own classes
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFullError(
                f"The disk that holds {location} is full ({error.strerror}). Finished blocks are safe: "
                "make room, then continue the run."
            ) from error
        raise StoreError(f"Cannot {action} the store {location}: {error}") from error


def _created(path: str) -> BinaryIO:
    try:
        return open(path, "wb")
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return open(path, "wb")


def _contents(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _remove(path: str) -> None:
    if stat.S_ISDIR(os.lstat(path).st_mode):
        shutil.rmtree(path, ignore_errors=True)
    else:
        os.unlink(path)


class LocalFiles:
    def __init__(self, folder: Path) -> None:
        self._root = folder
        self.location = str(folder)
        self._base = extended(self.location) if sys.platform == "win32" else self.location

    def _path(self, key: str) -> str:
        return os.path.join(self._base, key.replace("/", os.sep))

    def _look_afresh(self, key: str, seen: set[str]) -> None:
        """At each folder on the way to the key, unless it is among those just `seen`."""
        parts = key.split("/")
        for folder in (os.path.dirname(self._base), *(self._path("/".join(parts[:n])) for n in range(len(parts)))):
            if folder not in seen:
                seen.add(folder)
                look_afresh(folder)

    def _if_there(self, action: Callable[[str], Returned], key: str, seen: set[str]) -> Returned | None:
        """A key counts as missing only after a fresh look, since another machine may have written it."""
        try:
            return patiently(action, self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            self._look_afresh(key, seen)
        try:
            return patiently(action, self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        seen: set[str] = set()
        with _reporting("read", self.location):
            return [self._if_there(_contents, key, seen) for key in keys]

    def may_exist(self, key: str) -> bool:
        return os.access(self._path(key), os.F_OK)

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        path = self._path(key)
        partial = f"{path}.{uuid.uuid4().hex}{PARTIAL}"
        with _reporting("write to", self.location):
            try:
                try:
                    file = _created(partial)
                except (FileNotFoundError, FileExistsError):  # another machine made a folder that seems missing here
                    self._look_afresh(key, set())
                    file = _created(partial)
                with file:
                    file.write(data)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                patiently(os.replace, partial, path)
            except BaseException:
                with contextlib.suppress(OSError):
                    os.unlink(partial)
                raise

    def names(self, folder: str = "") -> list[str]:
        with _reporting("list", self.location):
            return [name for name in self._if_there(os.listdir, folder, set()) or () if not is_litter(name)]

    def remove(self, key: str) -> None:
        with _reporting("write to", self.location):
            self._if_there(_remove, key, set())

    def sweep(self, folder: str) -> None:
        for parent, _, names in os.walk(self._path(folder)):
            for name in filter(is_partial, names):
                with contextlib.suppress(OSError):  # a late writer has renamed it, or on Windows still has it open
                    os.unlink(os.path.join(parent, name))

    def free_bytes(self) -> int | None:
        return room_in(self._root)


class S3Files:
    """Credentials and the endpoint come from the environment, and are never stored."""

    def __init__(self, url: str) -> None:
        try:
            import s3fs
        except ImportError:
            raise InputError(f"The store {url} needs the package s3fs: pip install s3fs") from None
        self.location = url.rstrip("/")
        self._root = self.location.removeprefix("s3://")
        # With more than one stream for an object, s3fs asks for its size before each read.
        self._system = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True, max_concurrency=1)

    def _read(self, key: str) -> bytes | None:
        try:
            return bytes(self._system.cat_file(f"{self._root}/{key}"))
        except FileNotFoundError:
            return None

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        with _reporting("read", self.location):
            if len(keys) == 1:
                return [self._read(keys[0])]
            paths = [f"{self._root}/{key}" for key in keys]
            found = self._system.cat_ranges(paths, [None] * len(paths), [None] * len(paths), on_error="return")
            for data in found:
                if isinstance(data, Exception) and not isinstance(data, FileNotFoundError):
                    raise data
            return [None if isinstance(data, Exception) else data for data in found]

    def may_exist(self, key: str) -> bool:
        return self.read([key]) != [None]

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        with _reporting("write to", self.location):
            self._system.pipe_file(f"{self._root}/{key}", data)

    def names(self, folder: str = "") -> list[str]:
        with _reporting("list", self.location):
            try:
                paths = self._system.ls(f"{self._root}/{folder}".rstrip("/"), detail=False)
            except FileNotFoundError:
                return []
            names = (path.rstrip("/").rpartition("/")[2] for path in paths if path != f"{self._root}/")
            return [name for name in names if not is_litter(name)]

    def remove(self, key: str) -> None:
        with _reporting("write to", self.location), contextlib.suppress(FileNotFoundError):
            for path in self._system.find(f"{self._root}/{key}"):
                self._system.rm_file(path)

    def sweep(self, folder: str) -> None:
        """An object appears whole or not at all."""

    def free_bytes(self) -> int | None:
        return None


_WITH_SECRET = re.compile(r"\w+://([^/]*@|[^/]*:.*@|.*\?[\w-]+=)")  # a password may have a slash in it


def open_files(location: str | os.PathLike[str]) -> Files:
    text = os.fspath(location)
    if not text.startswith("file://") and _WITH_SECRET.match(text):
        raise InputError(
            "A store's address takes no login or signature, since it is stored and shown. Give credentials in the "
            "environment, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    if text.startswith("s3://"):
        return S3Files(text)
    if "://" in text.removeprefix("file://") or not text:
        raise InputError(f"A store is a folder or an s3:// address; found {text!r}.")
    path = text.removeprefix("file://")
    if sys.platform == "win32" and re.match(r"/[A-Za-z]:", path):  # as in file:///C:/runs
        path = path[1:]
    folder = Path(path).expanduser().resolve()
    if file := next((p for p in (folder, *folder.parents) if os.path.isfile(p)), None):
        raise InputError(f"{file} is a file, not a scrflow store. A store is a folder, such as run.zarr.")
    return LocalFiles(folder)
