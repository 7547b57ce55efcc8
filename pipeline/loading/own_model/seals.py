"""Tells whether a file has changed, without giving away what it holds."""

import functools
import hashlib
import secrets
import time
from pathlib import Path
from typing import NamedTuple, TypedDict

from scrflow.storage.store.hidden import ROUNDS, slow_digest


class Seal(TypedDict):
    """A slow digest of a file's SHA-256. A plain digest of a password could be looked up, or guessed quickly."""

    salt: str
    rounds: int
    digest: str
    modified: str
    """When the file was saved. Two seals of one file differ, so this is all that two stores can be compared by."""


class Version(NamedTuple):
    """Differs after any write, even one that keeps the size and puts the time back."""

    modified_ns: int
    changed_ns: int
    size: int
    inode: int

    def is_since(self, start_ns: int) -> bool:
        return start_ns <= self.modified_ns <= time.time_ns()


def version(path: Path) -> Version | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return Version(found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino)


@functools.lru_cache(maxsize=4096)
def _sha256(path: Path, _version: Version | None) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sha256(path: Path) -> str | None:
    """None if it is no file that can be read."""
    try:
        return _sha256(path, version(path)) if path.is_file() else None
    except OSError:
        return None


def seal_of(plain: str, modified: str = "", *, among: int = 1) -> Seal:
    """From a file's SHA-256. A model's files share the rounds, so that thousands of them stay quick."""
    salt, rounds = secrets.token_hex(16), ROUNDS // among
    return Seal(salt=salt, rounds=rounds, digest=slow_digest(plain, salt, rounds), modified=modified)


def change(path: Path, seal: Seal) -> str:
    """What has become of the file, in words. Empty if it is as it was."""
    if (plain := sha256(path)) is None:
        return "is gone"
    return "" if slow_digest(plain, seal["salt"], seal["rounds"]) == seal["digest"] else "has changed"
