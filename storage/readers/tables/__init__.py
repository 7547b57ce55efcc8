"""The one reader of users' tables: CSV, TSV, aligned text, Prophet model points and workbooks.

It works from a name and bytes, so it reads a file on disk and an input kept in a store alike.
"""

from scrflow.storage.readers.tables.grid import FILE_BYTES_LIMIT, Grid
from scrflow.storage.readers.tables.header import find_table, read_table
from scrflow.storage.readers.tables.options import TableFile
from scrflow.storage.readers.tables.problems import Problems
from scrflow.storage.readers.tables.reading import read_grid
from scrflow.storage.readers.tables.table import Table
from scrflow.storage.readers.tables.wording import folded
from scrflow.storage.readers.tables.workbooks.sheets import is_workbook, sheet_names

__all__ = [
    "FILE_BYTES_LIMIT",
    "Grid",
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
