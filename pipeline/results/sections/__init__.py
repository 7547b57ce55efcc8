"""The tables of a result, each made once for the terminal, the report and its CSV files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Section:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """Numbers stay numbers. None is an empty cell."""
    formats: Sequence[Callable[[Any], str]]
    """How each column is shown."""
    note: str = ""
    terminal_rows: int = 12
    """The terminal shows this many of the first rows; 0 leaves the table to the report."""
    is_in_report: bool = True
    """False for a short form of tables that the report has in full."""

    def cells(self) -> list[list[str]]:
        return [["" if v is None else show(v) for v, show in zip(row, self.formats, strict=True)] for row in self.rows]
