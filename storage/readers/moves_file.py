"""Reads a file of market moves: a row for each date, and a column for each driver that has moved.

A further column may hold own funds, as they really were.
"""

import datetime
from collections.abc import Collection, Sequence
from typing import NamedTuple

from scrflow.storage.readers.tables import Problems, Table, TableFile, read_table
from scrflow.storage.readers.tables.columns import data_columns, holds_numbers
from scrflow.storage.readers.tables.problems import listed
from scrflow.tasks.errors import InputError

_DATE = ("date", "datum", "stichtag", "valuation_date", "as_of", "day", "month", "quarter", "period")
_OWN_FUNDS = ("actual_own_funds", "own_funds")
_SERIAL_DAYS = range(20_000, 80_000)  # a workbook holds a date as a count of days; these are 1954 to 2119
_DAY_ZERO = datetime.date(1899, 12, 30)


class Moves(NamedTuple):
    dates: list[str] | None
    drivers: dict[str, list[float]]
    own_funds: list[float] | None
    """NaN where a cell is empty."""
    notes: list[str]
    """What was left out."""


def _date_column(table: Table, others: list[int], first_driver: int) -> int | None:
    """The one with a usual heading, or else a leading one of text."""
    if (column := table.find(*_DATE)) in others:
        return column
    return next((i for i in others if i < first_driver and not holds_numbers(table, i)), None)


def _dates(table: Table, column: int, problems: Problems) -> list[str]:
    names, index = table.labels(column, problems)
    dates = [names[i].removesuffix("00:00:00").removesuffix("T").strip() for i in index]
    if table.body.is_number is not None:
        for row in table.body.is_number[:, column].nonzero()[0]:
            if (days := int(float(dates[row]))) in _SERIAL_DAYS:
                dates[row] = (_DAY_ZERO + datetime.timedelta(days)).isoformat()
    return dates


def _own_funds_column(table: Table, of_drivers: Collection[int]) -> int | None:
    found = [column for name in _OWN_FUNDS if (column := table.find(name)) is not None and column not in of_drivers]
    if len(found) > 1:
        labels = " and ".join(map(table.label, found))
        raise InputError(f"{table.name}: columns {labels} could both be the actual own funds. Keep one.")
    return found[0] if found else None


def _own_funds(table: Table, column: int, problems: Problems) -> list[float]:
    table.reject(table.is_scaled(column) & (table.text(column) != ""), column, problems, "an amount, and not a ratio")
    own_funds: list[float] = table.numbers(column, problems, needed=table.text(column) != "").tolist()
    return own_funds


def read_moves(options: TableFile, data: bytes, drivers: Sequence[str]) -> Moves:
    table, problems = read_table(options.file, data, options, [*_DATE, *drivers, *_OWN_FUNDS]), Problems()
    columns = {name: column for name in drivers if (column := table.find(name)) is not None}
    if not columns:
        raise InputError(
            f"{table.name} has no column for a driver. The drivers are {listed(drivers)}. {table.choices()}"
        )
    funds = _own_funds_column(table, columns.values())
    others = [i for i in data_columns(table) if i != funds and i not in columns.values()]
    date = _date_column(table, others, min(columns.values()))
    if strays := [i for i in others if i != date and holds_numbers(table, i)]:
        raise InputError(
            f"{table.name}: column {table.label(strays[0])} is no driver, so its move would be lost. Rename it or "
            f'delete it. The drivers are {listed(drivers)}. Dates are headed "date", and actual own funds "own_funds".'
        )
    values = {name: table.numbers(column, problems).tolist() for name, column in columns.items()}
    dates = None if date is None else _dates(table, date, problems)
    own_funds = None if funds is None else _own_funds(table, funds, problems)
    problems.raise_any()
    return Moves(dates, values, own_funds, list(table.notes))
