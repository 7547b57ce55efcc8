"""Users' names within our sentences and labels."""

import unicodedata
from collections.abc import Sequence


def shortened(text: str, longest: int) -> str:
    """On one line, with no control characters. A wide letter, as in Chinese, counts as two."""
    text, width = "".join(letter if letter.isprintable() else " " for letter in text), 0
    cut = len(text)
    for place, letter in enumerate(text):
        width += 2 if unicodedata.east_asian_width(letter) in "WF" else 1
        if width >= longest:
            cut = min(cut, place)
        if width > longest:
            return f"{text[:cut]}…"
    return text


def named(name: str, longest: int = 32) -> str:
    """For a sentence. A name that reads from right to left is isolated, or it would turn the figures beside it."""
    name = shortened(name, longest)
    is_right_to_left = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in name)
    return f"\N{FIRST STRONG ISOLATE}{name}\N{POP DIRECTIONAL ISOLATE}" if is_right_to_left else name


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
