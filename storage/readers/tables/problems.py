"""Collects a file's mistakes, so that the user sees them together."""

import json
import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.text import first_few
from scrflow.tasks.errors import InputError

_SHOWN_OF_A_KIND = 5


def quoted(text: str) -> str:
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:101])
    return f'"{text}"' if len(text) <= 100 else f'"{text[:97]}..."'


def listed(choices: Iterable[str], most: int = 40) -> str:
    return first_few([quoted(choice) for choice in choices], most)


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


class Problems:
    def __init__(self) -> None:
        self._lines: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._lines)

    def add(self, line: str) -> None:
        if line.strip():
            self._lines.append(line.strip())

    def add_rows(self, wrong: NDArray[np.bool_], describe: Callable[[int], str]) -> None:
        """One kind of mistake: the first few rows in full, and a count of the rest."""
        rows = np.flatnonzero(wrong)
        self._lines += [describe(int(row)) for row in rows[:_SHOWN_OF_A_KIND]]
        if len(rows) > _SHOWN_OF_A_KIND:
            self._lines.append(f"... and {len(rows) - _SHOWN_OF_A_KIND:,} more like that.")

    def raise_any(self) -> None:
        if self._lines:
            raise InputError("\n".join(dict.fromkeys(self._lines)))
