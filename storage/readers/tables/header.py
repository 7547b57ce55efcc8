"""Finds the row of column names below titles and notes, and the rows of data below it."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from scrflow.storage.readers.tables.columns import filled_columns, holds_numbers
from scrflow.storage.readers.tables.grid import CellGrid, column_letters
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.options import TableFile
from scrflow.storage.readers.tables.problems import Problems, listed, quoted
from scrflow.storage.readers.tables.records import rows_where, shape, without_footers, without_rows
from scrflow.storage.readers.tables.table import Table
from scrflow.storage.readers.tables.wording import folded
from scrflow.tasks.errors import InputError

_SEARCHED_ROWS = 200
_MOST_LOWER_ROWS = 4
_YEAR = re.compile(r"(18|19|20|21)\d\d")
_PROPHET_HEADER = re.compile(r"!\d*")

NO_HEADER_ADVICE = "If the file has no row of names, add one, or set `header_row` to 0, which names columns A, B, ..."


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def _is_property(cells: list[str]) -> bool:
    return cells[0].endswith(":") and not all(cell.endswith(":") for cell in cells if cell)


def _header(grid: CellGrid, expected: Collection[str]) -> int:
    rows: list[list[str]] = grid.cells[:_SEARCHED_ROWS].tolist()
    for i, row in enumerate(rows):
        if _PROPHET_HEADER.fullmatch(row[0]):
            return i
    known = {folded(name) for name in expected} - {""}
    filled = [[cell for cell in row[:200] if cell] for row in rows]
    numeric = [sum(map(looks_numeric, cells)) for cells in filled]
    records = [cells for cells, count in zip(filled, numeric, strict=True) if count] or filled
    usual = np.median([len(cells) for cells in records[len(records) // 2 :]])
    has_index = [i + 1 < len(rows) and not rows[i][0] and rows[i + 1][0].isdecimal() for i in range(len(rows))]
    wide = [i for i, cells in enumerate(filled) if 2 * (len(cells) + has_index[i]) > usual]
    # A line such as "Sex:,male" describes the table, and one below the last number is a note.
    last = max((i for i, count in enumerate(numeric) if count), default=len(rows))
    wide = [i for i in wide if i <= last and not _is_property(filled[i])] or wide
    matches = {i: len(known.intersection(map(folded, filled[i]))) for i in wide}
    if any(matches.values()):
        return max(wide, key=lambda i: (matches[i], len(filled[i])))
    above_numbers = [i for i in wide if not numeric[i] and any(numeric[i + 1 : i + 2])]
    if above_numbers:
        return max(above_numbers, key=lambda i: len(filled[i]))
    if wide and numeric[wide[0]] < len(filled[wide[0]]):
        return wide[0]
    raise InputError(f"{grid.name}: found no row of column names. {NO_HEADER_ADVICE}")


def _is_like_cells(table: Table, column: int) -> bool:
    heading = table.headings[column]
    if holds_numbers(table, column):
        return looks_numeric(heading)
    cells = table.text(column)[:_SEARCHED_ROWS].tolist()
    return heading[:1].isdigit() or shape(heading) in map(shape, cells)


def _refuse_record_as_header(table: Table, row: int) -> None:
    """Its values would be lost. Years, ages and maturities can head columns, beside a name or an empty corner."""
    columns = filled_columns(table)
    numbers = [table.headings[i] for i in columns if looks_numeric(table.headings[i])]
    if not numbers or not all(_is_like_cells(table, i) for i in columns):
        return
    count_columns = numbers in ([str(first + i) for i in range(len(numbers))] for first in (0, 1))
    if all(map(_YEAR.fullmatch, numbers)) or (count_columns and len(numbers) != 2):
        return
    raise InputError(
        f"{table.name}: expected a row of column names, and row {row} is like the data below it: "
        f"{listed(filter(None, table.headings), 4)}. {NO_HEADER_ADVICE}"
    )


def _without_header(grid: CellGrid) -> Table:
    """Each column is named by its letter."""
    filled = np.asarray((grid.cells != "").any(axis=0)).tolist()
    return Table(tuple(column_letters(i) if used else "" for i, used in enumerate(filled)), grid, grid.take(slice(0)))


def _model_points(table: Table) -> Table:
    """Prophet marks its header with !, each record with *, and may state the number of records."""
    if len(records := np.flatnonzero(table.text(0) == "*")):
        table = without_rows(table, range(records[-1] + 1, len(table)), 'not marked "*"')
    marks = table.text(0)
    table.refuse((marks != "*") & (marks != "&") & ~np.strings.startswith(marks, "#"), 0, '"*"')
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


def _is_lower_heading(cells: list[str]) -> bool:
    """Years can head columns, where nothing stands in the first."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    return not cells[0][:1].isdigit() and (not numbers or (not cells[0] and all(map(_YEAR.fullmatch, numbers))))


def _with_tiers(grid: CellGrid, header: int) -> Table:
    """Headings on several rows, above and below the one that was found."""
    top, headings = header, grid.cells[header].tolist()
    if grid.separator != " ":
        while top and any((cells := grid.cells[top - 1].tolist())[1:]) and not _is_property(cells):
            top -= 1
    for cells in grid.cells[header + 1 : -1][:_MOST_LOWER_ROWS].tolist():
        first = next(i for i, heading in enumerate(headings) if heading)
        if _is_comment(cells) or not _is_lower_heading(cells[first:]) or cells[0][:1].isdigit():
            break
        header += 1
        headings = [lower or upper for lower, upper in zip(cells, headings, strict=True)]
    if top < header:  # a dash in a row of units stands for none
        upper = grid.cells[header - 1].tolist()
        headings = [above if heading == "-" else heading for heading, above in zip(headings, upper, strict=True)]
    return Table(tuple(headings), grid.take(slice(header + 1, None)), grid.take(slice(header)), header - top)


def _with_row_names(table: Table) -> Table:
    """R's write.table gives the column of row names no heading, so each heading stands one place too far left."""
    if table.body.has_row_names and not table.headings[-1] and table.headings[0] and (table.text(-1) != "").any():
        return replace(table, headings=("", *table.headings[:-1]))
    return table


def _check_widths(table: Table, separator: str, header_row: int) -> None:
    """A separator inside a cell shifts the rest of its row, and each value would land in the wrong column."""
    width = max(i for i, heading in enumerate(table.headings) if heading) + 1
    beyond, problems = np.asarray((table.body.cells[:, width:] != "").any(axis=1)), Problems()
    if separator != " " and beyond.any() and holds_numbers(table, width - 1):
        # A shift would push a number out, so words there are remarks in a column with no name.
        for row in np.flatnonzero(beyond):
            last, *extra = table.body.cells[row, width - 1 :].tolist()
            beyond[row] = not looks_numeric(last) or any(looks_numeric(c) or c[:1].isdigit() for c in extra)
    advice = f"Put quotation marks around a cell that holds {quoted(separator)}, or give the column a name."
    if beyond.all():
        advice = (
            "Give every column a name, R's row names included. If the names are in another row, set `header_row`; "
            f"if {quoted(separator)} does not separate the cells, set `separator`."
        )
    problems.add_rows(
        beyond,
        lambda row: (
            f"{table.name}, row {table.body.rows[row]}: there are cells beyond column {column_letters(width - 1)}, "
            f"the last with a name in row {header_row}. {table.footer_advice(row) or advice}"
        ),
    )
    if separator == " ":
        problems.add_rows(
            table.text(width - 1) == "",
            lambda row: (
                f"{table.name}, row {table.body.rows[row]}: fewer cells than the {width} names in row "
                f"{header_row}, and spaces do not show which is missing. Fill it in, save the file as CSV, "
                "or set `last_row` if the data end above."
            ),
        )
    problems.raise_any()


def find_table(
    grid: CellGrid,
    options: TableFile,
    expected: Collection[str] = (),
    *,
    tiered: bool = False,
    keep_summaries: bool = False,
) -> Table:
    """The records that `options` keep. `expected` are names that the header is likely to hold.

    `tiered` is for tables of numbers alone, in which a row of words beside the header can only be more headings.
    """
    if options.header_row == 0:
        table = _without_notes(_without_header(grid))
        table = without_footers(table, end_is_stated=options.last_row is not None, keep_summaries=keep_summaries)
        if grid.separator == " ":
            _check_widths(table, grid.separator, grid.rows[0])
        return rows_where(table, options.where)
    if options.header_row is None:
        header = _header(grid, [*expected, *options.where])
    elif options.header_row in grid.rows:
        header = int(grid.rows.searchsorted(options.header_row))
    else:
        raise InputError(f"{grid.name}: `header_row` is {options.header_row}, and that row is empty.")
    if tiered:
        table = _with_tiers(grid, header)
    else:
        table = Table(tuple(grid.cells[header].tolist()), grid.take(slice(header + 1, None)), grid.take(slice(header)))
    is_prophet = _PROPHET_HEADER.fullmatch(table.headings[0])
    table = _model_points(table) if is_prophet else _with_row_names(_without_notes(table))
    if not len(table):
        raise InputError(f"{grid.name}: there is no data below the column names in row {grid.rows[header]}.")
    if not is_prophet:
        table = without_footers(table, end_is_stated=options.last_row is not None, keep_summaries=keep_summaries)
    _refuse_record_as_header(table, grid.rows[header])
    if grid.separator is not None:
        _check_widths(table, grid.separator, grid.rows[header])
    return rows_where(table, options.where)
