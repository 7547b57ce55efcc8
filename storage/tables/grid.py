"""A file's cells as text, each with its place in the file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Integers
from scrflow.tasks.errors import InputError

FILE_BYTES_LIMIT = 2**30
CELL_LIMIT = 100_000_000
ROWS_AT_ONCE = 20_000

TEXT = np.dtypes.StringDType()
Texts: TypeAlias = np.ndarray[Any, Any]


@dataclass(frozen=True, eq=False)
class Grid:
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

    def take(self, rows: slice | NDArray[Any]) -> "Grid":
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


def stacked(blocks: Sequence[Texts]) -> Texts:
    """Blocks of rows, one below the other, with empty cells to the right of the narrower ones."""
    cells = np.zeros((sum(map(len, blocks)), max((block.shape[1] for block in blocks), default=0)), dtype=TEXT)
    start = 0
    for block in blocks:
        cells[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return cells
