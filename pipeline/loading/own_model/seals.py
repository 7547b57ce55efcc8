"""Tells whether a file has changed, without giving away what it holds."""

import datetime
import functools
import hashlib
import secrets
from pathlib import Path
from typing import TypedDict

_ROUNDS, _LEAST_ROUNDS = 200_000, 1000  # shared by the files that are sealed together, so that many stay quick


class Seal(TypedDict):
    """PBKDF2 of a file's SHA-256. A plain digest of a password could be looked up, or guessed quickly."""

    salt: str
    rounds: int
    digest: str
    modified: str
    """When the file was saved. Two seals of one file differ, so this is all that two stores can be compared by."""


def version(path: Path) -> tuple[int, ...] | None:
    """Differs after any write, even one that keeps the size and puts the time back."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino


@functools.lru_cache(maxsize=4096)
def _sha256(path: Path, _version: tuple[int, ...] | None) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sha256(path: Path) -> str | None:
    """None if it is no file that can be read."""
    try:
        return _sha256(path, version(path)) if path.is_file() else None
    except OSError:
        return None


@functools.lru_cache(maxsize=256)
def _stretched(plain: str, salt: str, rounds: int) -> str:
    return hashlib.pbkdf2_hmac("sha256", plain.encode(), salt.encode(), rounds).hex()


def seal_of(plain: str, modified: str = "", *, among: int = 1) -> Seal:
    """From a file's SHA-256."""
    salt, rounds = secrets.token_hex(16), max(_ROUNDS // among, _LEAST_ROUNDS)
    return Seal(salt=salt, rounds=rounds, digest=_stretched(plain, salt, rounds), modified=modified)


def sealed(path: Path, *, among: int = 1) -> Seal | None:
    """None if it cannot be read."""
    if (found := version(path)) is None or (plain := sha256(path)) is None:
        return None
    modified = datetime.datetime.fromtimestamp(found[0] / 1e9, datetime.UTC)
    return seal_of(plain, modified.isoformat(" ", "milliseconds"), among=among)


def change(path: Path, seal: Seal) -> str:
    """What has become of the file, in words. Empty if it is as it was."""
    if (plain := sha256(path)) is None:
        return "is gone"
    return "" if _stretched(plain, seal["salt"], seal["rounds"]) == seal["digest"] else "has changed"
