"""A table as the page shows it, and as its CSV file holds it."""

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from scrflow.pipeline.sections import Section
from scrflow.storage.csv_writer import write_csv


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """In full and unrounded, for the CSV file."""
    cells: Sequence[Sequence[str]]
    """The first rows as the page shows them. With none, the page has only the link."""
    note: str = ""
    style: str = ""
    """A class in the style sheet."""

    @classmethod
    def of(cls, section: Section, most_rows: int | None = None, style: str = "") -> "Table":
        return cls(section.title, section.headings, section.rows, section.cells()[:most_rows], section.note, style)

    @classmethod
    def download(cls, title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> "Table":
        return cls(title, headings, list(rows), [])

    @property
    def file_name(self) -> str:
        """From the title up to its first colon, comma or figure, which is the part that no run changes."""
        words = re.findall("[a-z]+", re.split(r"[:,\d]", self.title.lower())[0])
        return "-".join(words).removesuffix("-of") + ".csv"

    @property
    def is_text(self) -> list[bool]:
        """By column."""
        return [any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.headings))]

    def csv(self) -> bytes:
        write_csv(text := io.StringIO(), self.headings, self.rows)
        return text.getvalue().encode("utf-8-sig", "backslashreplace")
