"""Reads a file of market moves: a row for each date, and a column for each driver that has moved."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

from scrflow.storage.readers.tables import Problems, Table, TableFile, read_table
from scrflow.storage.readers.tables.columns import data_columns, holds_numbers
from scrflow.storage.readers.tables.problems import listed
from scrflow.tasks.errors import InputError

_DATE = ("date", "datum", "stichtag", "valuation_date", "as_of", "day", "month", "quarter", "period")
_SERIAL_DAYS = range(20_000, 80_000)  # a workbook holds a date as a count of days; these are 1954 to 2119
_DAY_ZERO = datetime.date(1899, 12, 30)


class Moves(NamedTuple):
    dates: list[str] | None
    drivers: dict[str, list[float]]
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


def read_moves(options: TableFile, data: bytes, drivers: Sequence[str]) -> Moves:
    table, problems = read_table(options.file, data, options, [*_DATE, *drivers]), Problems()
    columns = {name: column for name in drivers if (column := table.find(name)) is not None}
    if not columns:
        raise InputError(
            f"{table.name} has no column for a driver. The drivers are {listed(drivers)}. {table.choices()}"
        )
    others = [i for i in data_columns(table) if i not in columns.values()]
    date = _date_column(table, others, min(columns.values()))
    if strays := [i for i in others if i != date and holds_numbers(table, i)]:
        raise InputError(
            f"{table.name}: column {table.label(strays[0])} is no driver, so its move would be lost. Rename it or "
            f'delete it. The drivers are {listed(drivers)}, and the dates are headed "date".'
        )
    values = {name: table.numbers(column, problems).tolist() for name, column in columns.items()}
    dates = None if date is None else _dates(table, date, problems)
    problems.raise_any()
    return Moves(dates, values, list(table.notes))
