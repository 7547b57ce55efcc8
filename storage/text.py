"""Reads users' files, in the encodings that editors and shells save them in."""

import codecs
from pathlib import Path

from scrflow.tasks.errors import InputError

UNDECODED = "\N{REPLACEMENT CHARACTER}"

_MARKS = (  # the longer first, as UTF-32's starts like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def unicode_encoding(data: bytes) -> str:
    """By the byte-order mark, or by the zero bytes that UTF-16 gives Latin letters; otherwise UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:256]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) // 4:
            return encoding
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """With no byte-order mark and Unix line ends. Bytes that are not in the encoding become UNDECODED."""
    text = data.decode(encoding or unicode_encoding(data), errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
