"""Finds the row of column names below titles and notes, and the rows of data below it."""

import re
from collections.abc import Collection

import numpy as np

from scrflow.storage.tables.grid import Grid, column_letters
from scrflow.storage.tables.numbers import looks_numeric
from scrflow.storage.tables.options import TableFile
from scrflow.storage.tables.problems import Problems, quoted
from scrflow.storage.tables.reading import read_grid
from scrflow.storage.tables.table import Table, folded
from scrflow.tasks.errors import InputError

_SEARCHED_ROWS = 200
_PROPHET_HEADER = re.compile(r"!\d*")


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def _header(grid: Grid, expected: Collection[str]) -> int:
    rows: list[list[str]] = grid.cells[:_SEARCHED_ROWS].tolist()
    for i, row in enumerate(rows):
        if _PROPHET_HEADER.fullmatch(row[0]):
            return i
    known = {folded(name) for name in expected} - {""}
    filled = [[cell for cell in row[:200] if cell] for row in rows]
    numeric = [sum(map(looks_numeric, cells)) for cells in filled]
    usual = np.median([len(cells) for cells in filled[len(filled) // 2 :]])
    wide = [i for i, cells in enumerate(filled) if 2 * len(cells) > usual]
    matches = {i: len(known.intersection(map(folded, filled[i]))) for i in wide}
    if any(matches.values()):
        return max(wide, key=lambda i: (matches[i], len(filled[i])))
    above_numbers = [i for i in wide if not numeric[i] and any(numeric[i + 1 : i + 2])]
    if above_numbers:
        return max(above_numbers, key=lambda i: len(filled[i]))
    if wide and numeric[wide[0]] < len(filled[wide[0]]):
        return wide[0]
    raise InputError(f"{grid.name}: found no row of column names. Add one, or give its number as `header_row`.")


def _model_points(table: Table) -> Table:
    """Prophet marks its header with !, each record with *, and may state the number of records."""
    marks = table.text(0)
    problems = Problems()
    table.reject((marks != "*") & (marks != "&") & ~np.strings.startswith(marks, "#"), 0, problems, '"*"')
    problems.raise_any()
    table = table.take(marks == "*")
    for key, count, *_ in (row for row in table.preamble.cells.tolist() if len(row) > 1):
        if key.upper() == "NUMLINES" and count.isdecimal() and count.lstrip("0") != str(len(table)).lstrip("0"):
            raise InputError(
                f"{table.name}: NUMLINES says {count} records, and there are {len(table)}. "
                "Export the file again, or correct NUMLINES."
            )
    return table


def _without_notes(table: Table) -> Table:
    """Drops comments, and the header where it is repeated, as in files that were joined."""
    first = table.text(0)
    keep = np.ones(len(table), dtype=bool)
    for row in np.flatnonzero(np.strings.startswith(first, "#") | (first == table.headings[0])):
        cells = table.body.cells[row].tolist()
        # A record whose id is "# 7" has numbers in it, and a comment has none.
        comment = _is_comment(cells) and not any(map(looks_numeric, cells))
        keep[row] = not comment and tuple(cells) != table.headings
    return table if keep.all() else table.take(keep)


def find_table(grid: Grid, header_row: int | None = None, expected: Collection[str] = ()) -> Table:
    """`expected` are names that the header is likely to hold."""
    if header_row is None:
        header = _header(grid, expected)
    elif header_row in grid.rows:
        header = int(grid.rows.searchsorted(header_row))
    else:
        raise InputError(f"{grid.name}: `header_row` is {header_row}, and that row is empty.")
    table = Table(tuple(grid.cells[header].tolist()), grid.take(slice(header + 1, None)), grid.take(slice(header)))
    table = _model_points(table) if _PROPHET_HEADER.fullmatch(table.headings[0]) else _without_notes(table)
    if not len(table):
        raise InputError(f"{grid.name}: there is no data below the column names in row {grid.rows[header]}.")
    if grid.separator is not None:
        # A separator inside a cell shifts the rest of its row, and each value would land in the wrong column.
        width = max(i for i, heading in enumerate(table.headings) if heading) + 1
        problems = Problems()
        problems.add_rows(
            np.asarray((table.body.cells[:, width:] != "").any(axis=1)),
            lambda row: (
                f"{grid.name}, row {table.body.rows[row]}: there are cells beyond column {column_letters(width - 1)}, "
                f"the last with a name in row {grid.rows[header]}. Put quotation marks around a cell that holds "
                f"{quoted(grid.separator or '')}, or set `separator` or `header_row`."
            ),
        )
        problems.raise_any()
    return table


def read_table(name: str, data: bytes, options: TableFile | None = None, expected: Collection[str] = ()) -> Table:
    return find_table(read_grid(name, data, options), options.header_row if options else None, expected)
