"""Users' names, lists and the time, within our sentences and labels."""

import datetime
import unicodedata
from collections.abc import Sequence

SHORT_NAME = 24


def width(text: str) -> int:
    """A wide letter, as in Chinese, counts as two."""
    return sum(2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in text)


def shortened(text: str, longest: int) -> str:
    """On one line, with no control characters."""
    text = "".join(letter if letter.isprintable() else " " for letter in text[: longest + 1])
    if width(text) <= longest:
        return text
    while width(text) >= longest:
        text = text[:-1]
    return f"{text}…"


def told_apart(names: Sequence[str], longest: int) -> list[str]:
    """Shortened. If any would look the same as a `SHORT_NAME`, all are numbered, and so alike at every length."""
    if len({shortened(name, SHORT_NAME) for name in names}) < len(names):
        names = [f"{place}. {name}" for place, name in enumerate(names, start=1)]
    return [shortened(name, longest) for name in names]


def named(name: str, longest: int = 32) -> str:
    """For a sentence. A name that reads from right to left is isolated, or it would turn the figures beside it."""
    name = shortened(name, longest)
    is_right_to_left = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in name)
    return f"\N{FIRST STRONG ISOLATE}{name}\N{POP DIRECTIONAL ISOLATE}" if is_right_to_left else name


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def now() -> str:
    return f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"
