"""A file's cells as text, each with its place in the file."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Integers
from scrflow.tasks.errors import InputError

FILE_BYTES_LIMIT = 2**30
CELL_LIMIT = 100_000_000
ROWS_AT_ONCE = 20_000

# A table is laid out in full, at some 50 bytes a cell. Past this size, it must be filled to at least this share.
_SPARSE_CELLS = 2_000_000
_LEAST_FILLED = 0.02

TEXT = np.dtypes.StringDType()
Texts: TypeAlias = np.ndarray[Any, Any]


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The rows that are not empty. Column 0 is the file's first column, and cells carry no padding."""

    name: str
    """The file, and the sheet if it has any, as errors name it."""
    cells: Texts
    """(rows, columns)"""
    rows: Integers
    """Each row's number in the file, from 1."""
    is_number: NDArray[np.bool_] | None = None
    """(rows, columns): the cells that a workbook holds as numbers, whose text has a decimal point."""
    separator: str | None = None
    decimal: str | None = None
    """The decimal mark, if the job states it."""
    encoding_known: bool = True
    """False for a legacy code page that the job does not name. Then only ASCII can be trusted."""
    sheet: str = ""
    percent_rows: Callable[[int], list[int] | None] = lambda column: []
    """Of a column: the file's rows that a workbook formats as per cent. It is slow, and few readers ask.

    None for a workbook whose formats cannot be read.
    """
    has_row_names: bool = False
    """Whether rows start as R starts them, with a number between quotation marks."""

    def take(self, rows: slice | NDArray[Any]) -> "CellGrid":
        is_number = None if self.is_number is None else self.is_number[rows]
        return replace(self, cells=self.cells[rows], rows=self.rows[rows], is_number=is_number)


def column_letters(column: int) -> str:
    """As a spreadsheet names it: 0 is A."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def check_size(name: str, rows: int, columns: int) -> None:
    if rows * columns > CELL_LIMIT:
        raise InputError(
            f"{name}: {rows:,} rows by {columns:,} columns is more than the limit of {CELL_LIMIT:,} cells. "
            "Delete stray cells and the columns that are not needed."
        )


@dataclass
class Extent:
    """How many cells hold something, and how far they reach. A place is a row from 1 and a column from 0."""

    filled: int = 0
    lowest: tuple[int, int] = (0, 0)
    rightmost: tuple[int, int] = (0, -1)

    @classmethod
    def of(cls, places: Iterable[tuple[int, int]]) -> "Extent":
        extent = cls()
        for row, column in places:
            extent.add(row, column)
        return extent

    def add(self, row: int, column: int, cells: int = 1) -> None:
        self.filled += cells
        if row >= self.lowest[0]:
            self.lowest = row, column
        if column > self.rightmost[1]:
            self.rightmost = row, column

    def is_sparse(self, rows: int | None = None) -> bool:
        """`rows` are those that would be laid out, if not all."""
        cells = (rows or self.lowest[0]) * (self.rightmost[1] + 1)
        return cells > _SPARSE_CELLS and self.filled < _LEAST_FILLED * cells

    def check(self, name: str, rows: int | None = None) -> None:
        if self.is_sparse(rows):
            far = dict.fromkeys([self.rightmost] if rows else [self.lowest, self.rightmost])
            places = " and ".join(f"{column_letters(column)}{row}" for row, column in far)
            raise InputError(
                f"{name}: the cells reach as far as {places}, and nearly all on the way are empty. "
                "Delete the stray cells that lie outside the table."
            )
        check_size(name, rows or self.lowest[0], self.rightmost[1] + 1)


def stacked(blocks: Sequence[Texts]) -> Texts:
    """Blocks of rows, one below the other, with empty cells to the right of the narrower ones."""
    cells = np.zeros((sum(map(len, blocks)), max((block.shape[1] for block in blocks), default=0)), dtype=TEXT)
    start = 0
    for block in blocks:
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return cells
