"""A table as the page shows it, and as its CSV file and its sheet hold it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scrflow.pipeline.results.sections import Section
from scrflow.storage.writers.csv_writer import csv_text


@dataclass(frozen=True)
class PageTable:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """In full and unrounded, for the CSV file."""
    cells: Sequence[Sequence[str]]
    """The first rows as the page shows them. With none, the page has only the link."""
    note: str = ""
    style: str = ""
    """A class in the style sheet."""
    is_link_only: bool = False
    """On the page. Its `cells` then serve only to give a sheet its number formats."""

    @classmethod
    def of(cls, section: Section, most_rows: int | None = None, style: str = "") -> "PageTable":
        return cls(section.title, section.headings, section.rows, section.cells()[:most_rows], section.note, style)

    @classmethod
    def download(cls, title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> "PageTable":
        return cls(title, headings, list(rows), [])

    @property
    def is_printed(self) -> bool:
        return bool(self.cells) and not self.is_link_only

    @property
    def file_name(self) -> str:
        """From the title up to its first colon, comma or figure, which is the part that no run changes."""
        words = re.findall("[a-z]+", re.split(r"[:,\d]", self.title.lower())[0])
        return "-".join(words).removesuffix("-of") + ".csv"

    @property
    def is_text(self) -> list[bool]:
        """By column."""
        return [any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.headings))]

    def _distinct_headings(self) -> list[str]:
        """A heading that recurs, as the ends of intervals do, is told by the last one that does not."""
        counts, owner, headings = Counter(self.headings), "", []
        for heading in self.headings:
            owner = heading if counts[heading] == 1 else owner
            headings.append(heading if counts[heading] == 1 else f"{owner} {heading}".lstrip())
        return headings

    @cached_property
    def csv(self) -> bytes:
        """Made once, for the page's link and for the file."""
        return csv_text(self._distinct_headings(), self.rows).encode("utf-8-sig", "backslashreplace")


def csv_files(tables: Iterable[PageTable]) -> dict[str, bytes]:
    """By name, one for each table and in their order."""
    files: dict[str, bytes] = {}
    for table in tables:
        name = table.file_name
        files[f"{len(files)}-{name}" if name in files else name] = table.csv
    return files
