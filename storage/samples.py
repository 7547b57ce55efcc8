"""Reads the scenarios and results of a cash-flow model that runs elsewhere. The first column is the id."""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from pydantic import Field, model_validator

from scrflow.storage.tables import Problems, Table, TableFile, folded, read_table
from scrflow.storage.tables.grid import column_letters
from scrflow.storage.tables.numbers import looks_numeric
from scrflow.storage.tables.problems import listed, quoted
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.proxy.sample import Sample

Load: TypeAlias = Callable[[str], bytes]
"""The content of the file that a job names."""

_VALUE = ("value", "result", "own_funds", "pvfp")
_STANDARD_ERROR = ("standard_error", "stderr", "stderror")
_ID = ("id", "scenario", "scenario_id", "stress")
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0{1,2})?")
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}([., '\u00a0\u202f])\d{3}(?:\1\d{3})*")


class SampleFiles(Keys):
    """A job gives either the path of one file that holds everything, or a table of these keys."""

    inputs: TableFile = Field(description="The id and the drivers of each scenario, and without `results` its value.")
    results: TableFile | None = Field(default=None, description="The id and the value of each scenario.")
    standard_errors: TableFile | None = Field(default=None, description="The id and the value's standard error.")
    value_column: str | None = Field(default=None, description="The column of values, if that is not plain.")
    error_column: str | None = Field(default=None, description="The column of standard errors, if that is not plain.")

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: object) -> object:
        return {"inputs": value} if isinstance(value, str) else value


def _key(cell: str) -> str:
    """7, 007 and 7.0 are one id, and so are 1000 and 1,000: spreadsheets turn each into the other."""
    if grouped := _GROUPED_NUMBER.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(cell)) else cell


def _open(file: TableFile, load: Load, expected: Sequence[str] = ()) -> tuple[Table, dict[str, int]]:
    """The table from its column of ids on, and each id's row."""
    table = read_table(file.file, load(file.file), file, [*_ID, *expected])
    if len(columns := _filled(table)) < 2:
        raise InputError(f"{table.name}: expected a column of ids and then columns of numbers. {table.choices()}")
    if all(looks_numeric(table.headings[column]) for column in columns[1:]):
        raise InputError(f"{table.name}: the column names are numbers. Add a row of names above the data.")
    problems, first = Problems(), columns[0]
    cells, numbers = table.text(first).tolist(), table.body.rows
    table.reject(table.text(first) == "", first, problems, "a scenario id")
    # A file with no ids would otherwise lose its first driver unnoticed.
    fractions = [cell for cell in cells[:100] if looks_numeric(cell) and re.search(r"[.,]\d", _key(cell))]
    if fractions and folded(table.headings[first]) not in map(folded, _ID):
        raise InputError(
            f"{table.name}: the first column, {quoted(table.headings[first])}, must be the scenario id, and holds "
            f'{quoted(fractions[0])}. Put a column of ids first, or name this one "id".'
        )
    rows: dict[str, int] = {}
    earliest = np.array([rows.setdefault(_key(cell), row) if cell else row for row, cell in enumerate(cells)])
    problems.add_rows(
        earliest != np.arange(len(cells)),
        lambda row: (
            f"{table.place(row, first)}: the id {quoted(cells[row])} is a duplicate of the one in row "
            f"{numbers[earliest[row]]}. The first column must hold a different id for each scenario."
        ),
    )
    problems.raise_any()
    return table, rows


def _filled(table: Table) -> list[int]:
    return [i for i, heading in enumerate(table.headings) if heading or (table.text(i) != "").any()]


def _join(inputs: Table, ids: dict[str, int], other: Table, rows: dict[str, int], *, spare: bool) -> Integers:
    """The row of `other` for each row of `inputs`. `other` may have further ids only if `spare`."""
    problems = Problems()
    sides = [(inputs, ids, other, rows)] if spare else [(inputs, ids, other, rows), (other, rows, inputs, ids)]
    for here, own, there, theirs in sides:
        if lone := [key for key in own if key not in theirs]:
            problems.add(
                f"{there.name} lacks {len(lone):,} of the {len(own):,} ids in {here.name}: {listed(lone, 8)} (the "
                f"first is in row {here.body.rows[own[lone[0]]]}). Add those scenarios, or remove them from both files."
            )
    problems.raise_any()
    return np.array([rows[key] for key in ids], dtype=np.int64)


def _named(table: Table, stated: str | None, usual: Sequence[str]) -> int | None:
    column = table.require(stated) if stated else table.find(*usual)
    if column == _filled(table)[0]:
        raise InputError(f"{table.name}: the first column, {quoted(table.headings[column])}, must be the scenario id.")
    return column


def _only(table: Table, taken: int | None, key: str) -> int:
    rest = [column for column in _filled(table)[1:] if column != taken]
    if len(rest) != 1:
        raise InputError(f"{table.name}: set `{key}` to the name of the column to read. {table.choices()}")
    return rest[0]


def _inputs(
    table: Table, drivers: Sequence[str] | None, taken: Sequence[int | None], problems: Problems
) -> tuple[tuple[str, ...], Floats]:
    first, *rest = _filled(table)
    if drivers is None:
        columns = [column for column in rest if column not in taken]
        if unnamed := [column for column in columns if not table.headings[column]]:
            raise InputError(f"{table.name}: column {column_letters(unnamed[0])} has no name. Name it, or delete it.")
        drivers = [table.headings[column] for column in columns]
        if not drivers:
            raise InputError(f"{table.name} has no column for a driver. {table.choices()}")
        if unsure := [name for name in drivers if not (name.isascii() or table.body.encoding_known)]:
            raise InputError(f"{table.name}: the name {quoted(unsure[0])} may be misread. {table.choices()}")
        if outputs := [name for name in drivers if folded(name) in map(folded, (*_VALUE, *_STANDARD_ERROR, *_ID))]:
            raise InputError(
                f"{table.name}: column {quoted(outputs[0])} would be taken for a driver. "
                "Delete it, or name the drivers in the job."
            )
    columns = [table.require(name) for name in drivers]
    for name, column in zip(drivers, columns, strict=True):
        if column == first:
            raise InputError(f"{table.name}: the driver {quoted(name)} is in the first column. Put an id before it.")
        if column in taken or columns.count(column) > 1:
            raise InputError(f"{table.name}: column {quoted(table.headings[column])} would be read for two purposes.")
    return tuple(drivers), np.array([table.numbers(column, problems) for column in columns])


def read_scenarios(
    file: TableFile, load: Load, drivers: Sequence[str] | None = None, *, ids_optional: bool = False
) -> Sample:
    """Scenarios with no values, in the file's order. `drivers` are the columns to read: by default all but the id.

    If `ids_optional` and the first column is a driver, the rows are numbered from 1.
    """
    if ids_optional and drivers:
        table, problems = read_table(file.file, load(file.file), file, [*_ID, *drivers]), Problems()
        columns = [table.require(name) for name in drivers]
        inputs, first = np.array([table.numbers(column, problems) for column in columns]), _filled(table)[0]
        problems.raise_any()
        ids = np.arange(1, len(table) + 1).astype(str) if first in columns else np.array(table.text(first).tolist())
        return Sample(ids, tuple(drivers), inputs)
    (table, _), problems = _open(file, load, drivers or ()), Problems()
    names, inputs = _inputs(table, drivers, (), problems)
    problems.raise_any()
    return Sample(np.array(table.text(_filled(table)[0]).tolist()), names, inputs)


def read_valued(files: SampleFiles, load: Load, drivers: Sequence[str] | None = None) -> Sample:
    """Scenarios with their values, in the order of `inputs`."""
    table, ids = _open(files.inputs, load, drivers or ())
    results, order = table, np.arange(len(table))
    if files.results:
        results, rows = _open(files.results, load, _VALUE)
        order = _join(table, ids, results, rows, spare=False)
    error = None if files.standard_errors else _named(results, files.error_column, _STANDARD_ERROR)
    if files.value_column is None and sum(results.find(name) is not None for name in _VALUE) > 1:
        raise InputError(f"{results.name}: set `value_column`, since several could be meant. {results.choices()}")
    value = _named(results, files.value_column, _VALUE)
    if value is None:
        if not files.results:
            raise InputError(f"{table.name} has no values. Give `results`, or set `value_column`. {table.choices()}")
        value = _only(results, error, "value_column")

    problems = Problems()
    names, inputs = _inputs(table, drivers, () if files.results else (value, error), problems)
    values = results.numbers(value, problems)[order]
    errors = None if error is None else results.numbers(error, problems, low=0)[order]
    if files.standard_errors:
        other, rows = _open(files.standard_errors, load, _STANDARD_ERROR)
        other = other.take(_join(table, ids, other, rows, spare=True))
        error = _named(other, files.error_column, _STANDARD_ERROR)
        errors = other.numbers(_only(other, None, "error_column") if error is None else error, problems, low=0)
    problems.raise_any()
    return Sample(np.array(table.text(_filled(table)[0]).tolist()), names, inputs, values, errors)


def read_fitting(files: SampleFiles, load: Load, drivers: Sequence[str] | None = None) -> Sample:
    """As `read_valued`, and every driver must vary: a proxy would silently ignore one that does not."""
    sample, problems = read_valued(files, load, drivers), Problems()
    for name, column in sample.state.items():
        if np.ptp(column) <= 1e-13 * np.abs(column).max():
            problems.add(
                f"{files.inputs.file}: the driver {quoted(name)} is constant, at {column[0]:g}, so its effect cannot "
                "be fitted. Vary it, or leave it out of the drivers."
            )
    problems.raise_any()
    return sample
