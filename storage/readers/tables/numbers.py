"""Numbers as people write them, with either decimal mark, thousands marks, currency and per cent signs."""

import contextlib
import math
import re

import numpy as np

from scrflow.tasks.arrays import Floats

_CURRENCY = r"(?:[€$£¥]|EUR|USD|GBP|CHF)"
_ORNAMENTS = re.compile(rf"^([-+(]?)\s*{_CURRENCY}\s*|\s*{_CURRENCY}$")
_PLAIN_MARKS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_POWERS = {"%": 100.0, "‰": 1000.0}
_EITHER_WAY = re.compile(r"[-+(]?[1-9]\d{0,2}[.,]\d{3}(?![\deEdD.,]|[-+]\d)")
# Fortran writes 1.048D+03, and leaves the letter out before three digits: 1.048+103. "3D2" and "0.5-100" are labels.
_FORTRAN = (
    re.compile(r"([-+]?\d*[.,]\d*|[-+]?\d+(?=[dD][-+]))[dD]([-+]?\d+)"),
    re.compile(r"([-+]?\d?\.\d{3,})([-+][1-3]\d\d)"),
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])(?:\d{{3}}(?P=mark))*\d{{3}}"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else "(?!)"
    digits = rf"(?P<whole>{grouped}|{lakhs}|\d*)(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?"
    return re.compile(rf"(?P<sign>[-+]?){digits} ?(?P<unit>[%‰]?)", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_BARE = {mark: re.compile(rf"[-+0-9eE{mark}\n]*") for mark in ".,"}
_ENOUGH_VOTES = 200  # for one decimal mark
_FEWEST_HALVED = 10_000


def _undressed(text: str) -> str:
    text = _ORNAMENTS.sub(lambda found: found[1] or "", text.translate(_PLAIN_MARKS))
    for pattern in _FORTRAN:
        if found := pattern.fullmatch(text):
            return f"{found[1]}e{found[2]}"
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def parse_number(text: str, decimal: str) -> float:
    """NaN unless the text is a finite number with this decimal mark. 5% is 0.05."""
    if len(text) > 100:
        return math.nan
    found = _NUMBER[decimal].fullmatch(text) or _NUMBER[decimal].fullmatch(_undressed(text))
    if not found or not (found["whole"] or found["fraction"]):
        return math.nan
    whole = found["whole"].replace(found["mark"] or ",", "")
    value = float(f"{found['sign']}{whole}.{found['fraction'] or 0}{found['exponent'] or ''}")
    return value / _POWERS.get(found["unit"], 1.0) if math.isfinite(value) else math.nan


def parse_numbers(texts: list[str], decimal: str) -> Floats:
    joined = "\n".join(texts)
    if _BARE[decimal].fullmatch(joined) and joined.count("\n") == len(texts) - 1:
        with contextlib.suppress(ValueError):
            values = np.array([float(text or "nan") for text in joined.replace(",", ".").split("\n")])
            return np.where(np.isfinite(values), values, np.nan)
    if len(texts) > _FEWEST_HALVED:  # so that one word does not slow a million numbers
        return np.concatenate(
            [parse_numbers(half, decimal) for half in (texts[: len(texts) // 2], texts[len(texts) // 2 :])]
        )
    known = {text: parse_number(text, decimal) for text in set(texts)}
    return np.array([known[text] for text in texts], dtype=np.float64)


def looks_numeric(text: str) -> bool:
    return not (math.isnan(parse_number(text, ".")) and math.isnan(parse_number(text, ",")))


def reads_either_way(text: str) -> bool:
    """As 1.234 and 1,234 do."""
    return bool(_EITHER_WAY.match(_undressed(text))) and looks_numeric(text)


def decimal_mark(texts: list[str]) -> str | None:
    """The mark that most of the numbers that can be read only one way have; None if there is none."""
    votes = {".": 0, ",": 0}
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in votes if not math.isnan(parse_number(text, mark))]
            if len(possible) == 1:
                votes[possible[0]] += 1
                if votes[possible[0]] == _ENOUGH_VOTES:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
