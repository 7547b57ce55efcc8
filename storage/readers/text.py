"""Reads users' files, in the encodings that editors and shells save them in."""

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import chardet

from scrflow.tasks.errors import InputError

UNDECODED = "\N{REPLACEMENT CHARACTER}"

MARKED_ENCODINGS = ("utf-8-sig", "utf-16", "utf-32")
"""Those of files that start with a byte-order mark."""

_UNICODE = ("ascii", "utf-8", "utf-16-le", "utf-16-be", *MARKED_ENCODINGS)
_SIGNS_OF_CMD = re.compile(r"[&|<>^(),;]")
_ASCII_CONTROLS = [chr(code) for code in (*range(9), *range(11, 32), 127)]
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def without_controls(text: str, kept: str = "") -> str:
    """Spells out what a terminal would obey, such as an escape as \\x1b. Tabs, line feeds and `kept` stay."""
    if text.isascii() and not any(control in text for control in _ASCII_CONTROLS):  # far faster on a large file
        return text

    def spelt(found: re.Match[str]) -> str:
        return found[0] if found[0] in kept else " " if found[0].isspace() else ascii(found[0])[1:-1]

    return _CONTROLS.sub(spelt, text)


def first_few(items: Sequence[str], most: int = 8, separator: str = ", ") -> str:
    """For a message: "a, b and 3 more". With a line break as the `separator`, the count has a line of its own."""
    shown = separator.join(items[:most])
    if len(items) <= most:
        return shown
    before_count = separator if "\n" in separator else " "
    return f"{shown}{before_count}and {len(items) - most:,} more"


def as_typed(*words: str) -> str:
    """A command for the user to paste. Windows' cmd knows no single quotes, and has signs of its own."""
    if sys.platform == "win32":
        quoted = (subprocess.list2cmdline([word]) for word in words)
        return " ".join(f'"{word}"' if _SIGNS_OF_CMD.search(word) and '"' not in word else word for word in quoted)
    return shlex.join(words)


def read_bytes(path: Path, what: str, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the {what} {str(path)!r}: {reason}.") from None
    if len(data) > limit:
        raise InputError(f"The {what} {path} is larger than the limit of {limit // 2**20:,} MB.")
    return data


def unicode_encoding(data: bytes, otherwise: str = "utf-8") -> str:
    """Its form of Unicode, if it has one. A table has too few words to tell one legacy code page from another."""
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=_UNICODE, no_match_encoding=None, compat_names=False
    )
    return found["encoding"] if found["encoding"] and found["confidence"] > chardet.MINIMUM_THRESHOLD else otherwise


def decode(data: bytes, encoding: str | None = None) -> str:
    """With no byte-order mark and Unix line ends. Bytes that are not in the encoding become UNDECODED."""
    text = data.decode(encoding or unicode_encoding(data), errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
