"""Bytes by key, in a local folder or an object store. A write is all or nothing.

zarr's own stores never fsync, and read a missing chunk as the fill value, so checkpoints go through here.
"""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from scrflow.tasks.errors import InputError, RunError

PARTIAL = ".partial"


class StoreError(RunError):
    """The store could not be read or written."""


class DiskFullError(StoreError):
    """There is no room for more."""


class Files(Protocol):
    location: str

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        """None stands for a key that does not exist."""

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None: ...

    def names(self, folder: str = "") -> list[str]: ...

    def remove(self, key: str) -> None:
        """A file or a folder, if it exists."""

    def sweep(self, folder: str) -> None:
        """Remove what killed writers left half-written."""

    def free_bytes(self) -> int | None: ...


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


class LocalFiles:
    def __init__(self, folder: Path) -> None:
        self._root = folder
        self.location = str(folder)

    def _read(self, key: str) -> bytes | None:
        try:
            return (self._root / key).read_bytes()
        except FileNotFoundError:
            return None

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        with _reporting("read", self.location):
            return [self._read(key) for key in keys]

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        path = self._root / key
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        with _reporting("write to", self.location):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    file.write(data)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                partial.replace(path)
            except BaseException:
                partial.unlink(missing_ok=True)
                raise

    def names(self, folder: str = "") -> list[str]:
        with _reporting("list", self.location):
            try:
                return os.listdir(self._root / folder)  # noqa: PTH208
            except FileNotFoundError:
                return []

    def remove(self, key: str) -> None:
        path = self._root / key
        with _reporting("write to", self.location):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)

    def sweep(self, folder: str) -> None:
        for parent, _, names in os.walk(self._root / folder):
            for name in names:
                if name.endswith(PARTIAL):
                    Path(parent, name).unlink(missing_ok=True)

    def free_bytes(self) -> int | None:
        return shutil.disk_usage(next(p for p in (self._root, *self._root.parents) if p.exists())).free


class S3Files:
    """Credentials and the endpoint come from the environment, and are never stored."""

    def __init__(self, url: str) -> None:
        try:
            import s3fs
        except ImportError:
            raise InputError(f"The store {url} needs the package s3fs: pip install s3fs") from None
        self.location = url.rstrip("/")
        self._root = self.location.removeprefix("s3://")
        self._system = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)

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

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        with _reporting("write to", self.location):
            self._system.pipe_file(f"{self._root}/{key}", data)

    def names(self, folder: str = "") -> list[str]:
        with _reporting("list", self.location):
            try:
                paths = self._system.ls(f"{self._root}/{folder}".rstrip("/"), detail=False)
            except FileNotFoundError:
                return []
            return [path.rstrip("/").rpartition("/")[2] for path in paths if path != f"{self._root}/"]

    def remove(self, key: str) -> None:
        with _reporting("write to", self.location), contextlib.suppress(FileNotFoundError):
            for path in self._system.find(f"{self._root}/{key}"):
                self._system.rm_file(path)

    def sweep(self, folder: str) -> None:
        """An object appears whole or not at all."""

    def free_bytes(self) -> int | None:
        return None


def open_files(location: str | os.PathLike[str]) -> Files:
    text = os.fspath(location)
    if text.startswith("s3://"):
        return S3Files(text)
    if "://" in text.removeprefix("file://") or not text:
        raise InputError(f"A store is a folder or an s3:// address; found {text!r}.")
    folder = Path(text.removeprefix("file://")).expanduser().resolve()
    if file := next((p for p in (folder, *folder.parents) if os.path.isfile(p)), None):  # noqa: PTH113
        raise InputError(f"{file} is a file, not a scrflow store. A store is a folder, such as run.zarr.")
    return LocalFiles(folder)
