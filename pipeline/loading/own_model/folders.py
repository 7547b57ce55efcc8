"""A folder as one input of a store: a zip file whose bytes depend only on the names and contents in it."""

import io
import os
import tomllib
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from scrflow.storage.readers.text import decode, read_bytes
from scrflow.tasks.errors import InputError

LIMIT_BYTES = 2**30  # every worker holds its inputs in memory
LIMIT_FILES = 20_000

_CLUTTER = {"__pycache__", "Thumbs.db", "desktop.ini"}
_HIDDEN = (".", "~$")  # the second marks the lock file of a workbook that is open
_JOB_BYTES = 2**20
_STORE_MARK = b'"software": "scrflow"'


class TooLargeError(InputError):
    """A file or a folder is past what may travel."""


def is_store(folder: Path) -> bool:
    try:
        with (folder / "zarr.json").open("rb") as file:
            return _STORE_MARK in file.read(1024)
    except OSError:
        return False


def is_in_store(path: Path) -> bool:
    return any(map(is_store, path.parents))


def is_job(data: bytes) -> bool:
    """A job file never travels: its `cluster.setup` or its `command` may hold a password."""
    try:
        tables = tomllib.loads(decode(data)) if len(data) <= _JOB_BYTES else {}
    except (ValueError, RecursionError):
        return False
    marks = (("model", "factory"), ("model", "command"), ("cluster", "setup"))
    return any(isinstance(tables.get(table), dict) and key in tables[table] for table, key in marks)


def is_job_file(path: Path) -> bool:
    return path.is_file() and path.stat().st_size <= _JOB_BYTES and is_job(read_bytes(path, "input file", _JOB_BYTES))


def is_member(folder: Path, path: Path) -> bool:
    """Whether to name the folder is to name this path in it: it is not hidden, and no link leads it elsewhere."""
    real, target = Path(os.path.realpath(folder)), Path(os.path.realpath(path))
    if not path.is_relative_to(folder) or not target.is_relative_to(real):
        return False
    parts = path.relative_to(folder).parts + target.relative_to(real).parts
    return not any(part.startswith(_HIDDEN) or part in _CLUTTER for part in parts)


def _walk(top: Path, folder: Path, is_left: Callable[[Path], bool], above: tuple[str, ...]) -> Iterator[Path]:
    """Links within `top` are followed, but not in a circle."""
    if (real := os.path.realpath(folder)) in above:
        return
    try:
        entries = sorted(folder.iterdir(), key=lambda path: path.name)
    except OSError as error:
        raise InputError(f"Cannot list the folder {folder}: {error.strerror}.") from None
    for path in entries:
        if not is_member(top, path) or is_left(path) or (".toml" in path.name.lower() and is_job_file(path)):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not is_store(path):
            yield path
            yield from _walk(top, path, is_left, (*above, real))


def contents(folder: Path, is_left: Callable[[Path], bool], limit: int = LIMIT_BYTES) -> list[Path]:
    """The files and folders in it that travel. Nothing is read, so one that is too large is refused quickly."""
    found, size = [], 0
    for path in _walk(folder, folder, is_left, ()):
        found.append(path)
        size += path.stat().st_size
        if size > limit or len(found) > LIMIT_FILES:
            excess = f"{limit // 2**20:,} MB" if size > limit else f"{LIMIT_FILES:,} files"
            raise TooLargeError(f"the folder {folder} holds more than the limit of {excess}.")
    return found


def zipped(found: Iterable[tuple[str, bytes]]) -> bytes:
    """The reverse of `members`."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in found:
            member = zipfile.ZipInfo(name)
            member.create_system = 0  # the default differs between systems
            archive.writestr(member, data)
    return buffer.getvalue()


def packed(folder: Path, paths: list[Path]) -> bytes:
    def member(path: Path) -> tuple[str, bytes]:
        name = path.relative_to(folder).as_posix()
        return (f"{name}/", b"") if path.is_dir() else (name, read_bytes(path, "input file", LIMIT_BYTES))

    return zipped(map(member, paths))


def only_members(folder: Path, data: bytes) -> bytes:
    """A packed folder, less what only format 2 would have packed."""
    return zipped(
        (name, found) for name, found in members(data) if is_member(folder, folder / name) and not is_job(found)
    )


def links_out(folder: Path, paths: list[Path]) -> list[Path]:
    """The links that were left out of these contents because they lead elsewhere."""
    inside = [path for parent in (folder, *paths) if parent.is_dir() for path in sorted(parent.iterdir())]
    links = [path for path in inside if path.is_symlink() and path.exists() and not path.name.startswith(_HIDDEN)]
    return [path for path in links if not is_member(folder, path)]


def changed_members(folder: Path, data: bytes, paths: list[Path]) -> list[str]:
    """Between a packed folder and the folder with these contents. Format 2 packed hidden files too."""
    changed = {path.relative_to(folder).as_posix() for path in paths if path.is_file()}
    for name, stored in members(data):
        path = folder / name
        if name.endswith("/") or (
            path.is_file() and path.stat().st_size == len(stored) and path.read_bytes() == stored
        ):
            changed.discard(name)
        else:
            changed.add(name)
    return sorted(changed)


def names(data: bytes) -> list[str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return archive.namelist()


def members(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Each path in a packed folder, with its bytes. That of a folder ends in a slash."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            if member.compress_type != zipfile.ZIP_STORED:
                raise InputError(f"The store's copy of {member.filename} was not written by scrflow.")
            yield member.filename, archive.read(member)
