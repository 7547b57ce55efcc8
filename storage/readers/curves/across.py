"""Curves as central banks publish them, with a date in each row and a maturity in each column."""

import re
from dataclasses import replace

import numpy as np

from scrflow.storage.readers.curves.choosing import MATURITY_HEADINGS, is_maturity_heading, of_currency, tenor_in_years
from scrflow.storage.readers.curves.options import CurveFile
from scrflow.storage.readers.tables import CellGrid, Problems, Table, folded
from scrflow.storage.readers.tables.columns import filled_columns, holds_numbers
from scrflow.storage.readers.tables.grid import TEXT
from scrflow.storage.readers.tables.header import find_table
from scrflow.storage.readers.tables.numbers import looks_numeric, parse_number
from scrflow.storage.readers.tables.problems import listed
from scrflow.storage.readers.tables.records import rows_where, where_advice
from scrflow.tasks.errors import InputError

_SEARCHED_ROWS = 40
_LARGEST_MATURITY = 1800  # in months; a number above it is a year or a date
_NO_QUOTE = re.compile(r"\W*|#?n[/.]?[ad]\.?|nan|null", re.IGNORECASE)
_DATE_HEADINGS = ("year", "jahr", "annee", "month", "mois", "time", "t", "n")
_US_TREASURY = {"1 Mo", "3 Mo", "6 Mo", "1 Yr", "2 Yr", "3 Yr", "5 Yr", "7 Yr", "10 Yr", "20 Yr", "30 Yr"}


def _maturity(cell: str) -> float:
    """In years if the cell has a unit, and otherwise as it stands. NaN if it is no maturity."""
    if (years := tenor_in_years(cell)) is not None:
        return years
    number = parse_number(cell.replace(",", "."), ".")
    return number if "%" not in cell and 0 <= number <= _LARGEST_MATURITY else np.nan


def _names_its_row(corner: str) -> bool:
    """As "Maturity" and "months:" do. "Month" heads the dates below it."""
    return is_maturity_heading(corner) and folded(corner) not in _DATE_HEADINGS


def _heads_maturities(above: list[str], cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is labels and then maturities, above rows that do not start with a maturity themselves."""
    columns = [i for i, cell in enumerate(cells) if not np.isnan(_maturity(cell))]
    if len(columns) < 2 or any(cell[:1].isdigit() for cell in cells[: columns[0]]):
        return False
    are_plain = [looks_numeric(cells[i]) for i in columns]
    if any(are_plain) != all(are_plain) or all(above[i] and not looks_numeric(above[i]) for i in columns):
        return False  # a record, such as "6M, 0.03" or one below a row of names
    if all(are_plain):  # they could be a row of rates
        numbers = np.array([_maturity(cells[i]) for i in columns])
        are_round = np.allclose(12 * numbers, np.round(12 * numbers), atol=0.06) and numbers[-1] % 1 == 0
        if not (columns[0] and are_round and (np.diff(numbers) > 0).all() and numbers[-1] >= 2 * numbers[0]):
            return False
        labels = range(columns[0])
    else:
        labels = range(0)
    # "3M" and "6M" can also name two curves, beside a column of maturities.
    labels_of_time = [i for i, cell in enumerate(cells[: columns[0]]) if is_maturity_heading(cell) or not cell]
    return not any(
        2 * sum(not np.isnan(_maturity(row[i])) for row in below) > len(below) for i in {*labels, *labels_of_time}
    )


def maturity_row(grid: CellGrid, options: CurveFile) -> int | None:
    """The position of the row of maturities; None if they run down a column."""
    if options.maturity_column is not None or options.header_row == 0:
        return None
    rows: list[list[str]] = grid.cells[: 2 * _SEARCHED_ROWS].tolist()
    for i, cells in enumerate(rows[: min(_SEARCHED_ROWS, len(rows) - 1)]):
        if options.header_row is None:
            if sum(looks_numeric(cell) or tenor_in_years(cell) is not None for cell in cells) < 2:
                continue
        elif grid.rows[i] != options.header_row:
            continue
        above = rows[i - 1] if i and options.header_row is None else [""] * len(cells)
        return i if _heads_maturities(above, cells, rows[i + 1 :]) else None
    return None


def _one_row(grid: CellGrid, header: int, options: CurveFile) -> Table:
    """The table with only the row that the job chooses."""
    table = find_table(grid, options.model_copy(update={"header_row": int(grid.rows[header]), "where": {}}))
    first = filled_columns(table)[0]
    if not table.headings[first] or _names_its_row(table.headings[first]):
        # The Bank of England gives the maturities in months, and again in years.
        table = table.take(~np.isin([folded(cell) for cell in table.text(first).tolist()], list(MATURITY_HEADINGS)))
        table = replace(table, headings=(*table.headings[:first], "date", *table.headings[first + 1 :]))
    table, options = of_currency(rows_where(table, options.where), options)
    labels = [i for i in filled_columns(table) if np.isnan(_maturity(table.headings[i]))]
    if keys := [key for key in ("column", "country", "currency") if getattr(options, key) is not None]:
        raise InputError(
            f"{table.name} has a maturity in each column and a curve in each row. Remove `{keys[0]}`, and choose the "
            "row with `where`."
        )
    if len(table) != 1:
        differing = [i for i in labels if table.headings[i] and len(table.distinct(i)[0]) > 1]
        advice = where_advice(table, differing[0]) if differing else "Keep one, or give each a label of its own."
        raise InputError(f"{table.name} has a curve in each of {len(table):,} rows. {advice}")
    return table


def turned(grid: CellGrid, header: int, options: CurveFile) -> Table:
    """The chosen row, as a column of maturities and one of numbers."""
    table, problems = _one_row(grid, header, options), Problems()
    if options.holds is None and _US_TREASURY.issubset(table.headings):
        raise InputError(
            f"{table.name} is headed as the US Treasury's par yields are. For those, set `holds` to "
            '"par" and `compounding` to "semi-annual". If these are zero-coupon rates, set `holds` to "spot".'
        )
    cells: list[str] = table.body.cells[0].tolist()
    columns = [i for i, heading in enumerate(table.headings) if not np.isnan(_maturity(heading))]
    others = [i for i in filled_columns(table) if i not in columns]
    if unquoted := [i for i in columns if _NO_QUOTE.fullmatch(cells[i])]:
        table = table.noting(f"there is no rate for {listed(table.headings[i] for i in unquoted)}.")
    if not (columns := [i for i in columns if i not in unquoted]):
        raise InputError(f"{table.name}, row {table.body.rows[0]} has no rates. Choose another with `where`.")
    if strays := [i for i in others if i > columns[0] and holds_numbers(table, i)]:
        raise InputError(
            f'{table.place(0, strays[0])}: expected a maturity such as "6M" or "10 Yr" as the heading. '
            "Rename that column, or delete it."
        )
    numbers = [float(table.numbers(i, problems)[0]) for i in columns]
    is_scaled = [bool(table.is_scaled(i)[0]) for i in columns]
    problems.raise_any()
    if len(set(is_scaled)) > 1:
        raise InputError(
            f"{table.name}, row {table.body.rows[0]}: only some rates have a % sign. Give all or none one."
        )
    if leading := [table.headings[i] or cells[i] for i in others if holds_numbers(table, i)]:
        table = table.noting(f"columns of numbers that are no maturities, and were not read: {listed(leading)}.")

    corner = " ".join(filter(None, grid.cells[header, [i for i in others if i < columns[0]]].tolist()))
    label = " ".join(cells[i] for i in others if cells[i] and not holds_numbers(table, i)) or "rates"
    rows = [[table.headings[i].replace(",", "."), repr(number)] for i, number in zip(columns, numbers, strict=True)]
    percent_rows = table.body.rows.tolist() if is_scaled[0] else table.body.percent_rows(columns[0])
    body = replace(
        table.body,
        cells=np.array(rows, dtype=TEXT),
        rows=np.repeat(table.body.rows, len(rows)),
        is_number=np.tile([False, True], (len(rows), 1)),
        decimal=".",
        percent_rows=lambda _: percent_rows,
    )
    # The corner may state the maturities' unit, or else the rates' kind and unit, as a title does.
    titles = np.array([[title] for title in (*table.titles, corner)], dtype=TEXT)
    preamble = CellGrid(table.name, titles, np.arange(len(titles)))
    heading = corner if _names_its_row(corner) else "maturity"
    return Table((heading, label), body, preamble, notes=table.notes)
