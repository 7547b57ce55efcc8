"""Tells a file's kind from its content, since names mislead."""

import contextlib
import gc
from collections.abc import Iterator

from scrflow.storage.readers.tables.delimited import read_delimited
from scrflow.storage.readers.tables.grid import FILE_BYTES_LIMIT, Grid
from scrflow.storage.readers.tables.options import TableFile
from scrflow.storage.readers.tables.workbooks.sheets import is_workbook, read_workbook
from scrflow.tasks.errors import InputError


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


def read_grid(name: str, data: bytes, options: TableFile | None = None) -> Grid:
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
