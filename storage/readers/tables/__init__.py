"""The one reader of users' tables: CSV, TSV, aligned text, Prophet model points and workbooks.

It works from a name and bytes, so it reads a file on disk and an input kept in a store alike. It tells a file's
kind from its content, since names mislead.
"""

import contextlib
import gc
from collections.abc import Collection, Iterator

from scrflow.storage.readers.tables.delimited import read_delimited
from scrflow.storage.readers.tables.grid import FILE_BYTES_LIMIT, CellGrid
from scrflow.storage.readers.tables.header import find_table
from scrflow.storage.readers.tables.options import TableFile
from scrflow.storage.readers.tables.problems import Problems
from scrflow.storage.readers.tables.table import Table
from scrflow.storage.readers.tables.wording import folded
from scrflow.storage.readers.tables.workbooks import is_workbook, read_workbook, sheet_names
from scrflow.tasks.errors import InputError

__all__ = [
    "FILE_BYTES_LIMIT",
    "CellGrid",
    "Problems",
    "Table",
    "TableFile",
    "find_table",
    "folded",
    "is_workbook",
    "read_grid",
    "read_table",
    "sheet_names",
]


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows make no cycles, and searching a million of them for some takes a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_grid(name: str, data: bytes, options: TableFile | None = None) -> CellGrid:
    """Every cell down to `last_row`, with no regard to a header. `name` is what errors call the file."""
    options = options or TableFile(file=name)
    if len(data) > FILE_BYTES_LIMIT:
        raise InputError(f"{name} is larger than the limit of {FILE_BYTES_LIMIT // 2**20:,} MB.")
    with _collector_paused():
        grid = (read_workbook if is_workbook(data) else read_delimited)(name, data, options)
    if options.last_row is not None:
        grid = grid.take(slice(int(grid.rows.searchsorted(options.last_row, side="right"))))
    if not len(grid.rows):
        raise InputError(f"{grid.name} is empty.")
    return grid


def read_table(name: str, data: bytes, options: TableFile | None = None, expected: Collection[str] = ()) -> Table:
    options = options or TableFile(file=name)
    return find_table(read_grid(name, data, options), options, expected)
