"""Writes the files that users ask for, outside any store. Each is whole or absent, and named for what it holds."""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from scrflow.storage.file_systems import PARTIAL, patiently
from scrflow.tasks.errors import InputError

_ENDINGS = {"HTML": (".html", ".htm"), "CSV": (".csv", ".txt")}
_DOCUMENT = re.compile(r"\.(xls[xmb]?|ods|csv|tsv|html?|pdf|docx?|pptx?|json|parquet|png|svg|jpe?g|zip|gz)", re.I)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_ending(path: Path, kind: str, advice: str = "") -> None:
    """`kind` is "HTML" or "CSV". A name with no ending, such as `close-2026.12`, claims nothing and passes."""
    if re.fullmatch(r"\.[a-z]\w*", ending := path.suffix.lower()) and ending not in _ENDINGS[kind]:
        raise InputError(f"{path}: this file would hold {kind}, not {ending}. Name it {_ENDINGS[kind][0]}{advice}.")


def require_no_ending(path: Path, meaning: str) -> None:
    """For a folder, or the stem of several files. `meaning` says which."""
    if _DOCUMENT.fullmatch(path.suffix) and not path.is_dir():
        raise InputError(f"{path} would be {meaning}, not a {path.suffix} file. Leave the ending out.")


def require_free_for_text(path: Path, *, overwrite: bool) -> None:
    """For a large table as text. Other software has endings of its own for those, such as .fac."""
    if _DOCUMENT.fullmatch(ending := path.suffix.lower()) and ending not in (".csv", ".tsv"):
        raise InputError(f"{path}: this file would hold plain text, not {ending}. Name it .csv.")
    try:
        if not overwrite and path.is_file() and path.stat().st_size:
            raise InputError(f"{path} is there already, and was left as it is. Name another, or add --overwrite.")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another place.") from None


def _write_beside(target: Path, partial: Path, pieces: Iterable[bytes]) -> None:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    with partial.open("xb") as file:
        if target.exists():
            shutil.copymode(target, partial)
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())  # a file server may report a full disk only now


def write_whole(files: Mapping[Path, bytes | Iterable[bytes]]) -> None:
    """No file is replaced until all are on the disk. A link is followed, and a file keeps its permissions.

    A file that is given in pieces is written as they come, so it need not fit in memory.
    """
    partials: dict[Path, Path] = {}
    try:
        for path, data in files.items():
            pieces = [data] if isinstance(data, bytes) else data
            if path.exists() and not path.is_file():  # a device or a pipe, such as /dev/stdout
                with path.open("wb") as device:
                    device.writelines(pieces)
            else:
                partials[path] = path.resolve().with_name(f".scrflow.{uuid.uuid4().hex}{PARTIAL}")
                _write_beside(path.resolve(), partials[path], pieces)
        for path, partial in partials.items():
            patiently(os.replace, str(partial), str(path.resolve()))
    except OSError as error:
        remedy = "Make room, or name another place" if error.errno in _NO_ROOM else "Name another place"
        if error.errno == errno.ENOENT:
            remedy = "Name a file in a folder that exists"
        kept = " The earlier file is as it was." if path.is_file() else ""
        raise InputError(f"Cannot write {path}: {error.strerror}.{kept} {remedy}.") from None
    finally:
        for partial in partials.values():
            with contextlib.suppress(OSError):
                partial.unlink()


def write_csv(path: Path, text: str, *, overwrite: bool, option: str) -> None:
    """Other content is replaced only with `overwrite`, which the user knows as `option`."""
    require_ending(path, "CSV", ", which a spreadsheet opens")
    data = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    try:
        if not overwrite and path.is_file() and path.stat().st_size and path.read_bytes() != data:
            raise InputError(f"{path} holds something else, and was left as it is. Name another, or add {option}.")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another place.") from None
    write_whole({path: data})
