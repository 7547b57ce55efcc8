"""Reads life tables: age with qx or lx, and the layouts of the Human Mortality Database, ISTAT and XTbML."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from scrflow.storage.tables import Problems, Table, TableFile, folded, read_table
from scrflow.storage.tables.grid import column_letters
from scrflow.storage.tables.problems import listed, quoted
from scrflow.storage.xtbml import is_xtbml, read_xtbml
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.life_table import LifeTable, makeham_table

_AGE = ("age", "x", "età", "eta x", "alter", "edad", "leeftijd", "age x", "ages", "attained age")
_YEAR = ("year", "anno", "jahr", "année", "año", "period")
_QX = re.compile(r"\d*x?qx|q\d*$|probabilitadimorte|probabilityofd|deathprob|sterbewahr|quotient|mortalityrate")
_LX = re.compile(r"lx|surviv(ors|ants)|sopravviventi|uberlebende")
_OTHER_FUNCTIONS = ("mx", "px", "ex", "dx", "ax", "tx")
_OPEN_AGE = re.compile(r"(\d+) ?(\+|and over|and older|e oltre|et plus|und älter)", re.IGNORECASE)
_SCALES = {"probability": 1.0, "per-cent": 100.0, "per-mille": 1000.0}
_STATED_UNITS = {
    "per-mille": re.compile(
        r"‰|(per|pro|pour)[ _-]?(mille|thousand)|(per[ _]?|[x*\xd7] ?|^)1[ ,.]?000(?![ ,.]?\d)", re.I
    ),
    "per-cent": re.compile(r"%|per[ _-]?cent|prozent|per[ _]?100(?![ ,.]?\d)", re.I),
}
_OLDEST = 150


class MortalityFile(TableFile):
    column: str | None = Field(default=None, description="The name or the letter of the column of qx or lx.")
    age_column: str | None = Field(default=None, description="The name or the letter of the column of ages.")
    year: int | None = Field(default=None, description="The calendar year, if the file holds several.")
    where: dict[str, str | int] = Field(default={}, description="Keeps the rows with these values, by column.")
    table: int | None = Field(default=None, ge=1, description="Which of an XTbML file's tables, counted from 1.")
    holds: Literal["qx", "lx"] | None = Field(default=None, description="What the column holds.")
    unit: Literal["probability", "per-cent", "per-mille"] | None = Field(default=None, description="The unit of qx.")


def _full_names(table: Table) -> list[str]:
    """Each heading with those above it. A merged heading is saved in its first cell only."""
    levels: list[list[str]] = []
    above = table.preamble.cells.tolist()
    while above and any(above[-1][1:]) and table.body.separator != " ":
        cells = above.pop()
        for i in range(2, len(cells)):
            cells[i] = cells[i] or cells[i - 1]
        levels.insert(0, cells)
    return [" / ".join(filter(None, parts)) if parts[-1] else "" for parts in zip(*levels, table.headings, strict=True)]


def _choices(names: list[str], columns: list[int]) -> str:
    return "".join(f'\n  "{column_letters(i)}" for {quoted(names[i])}' for i in columns[:60])


def _named(table: Table, names: list[str], key: str, wanted: str) -> int:
    columns = [i for i, name in enumerate(names) if name or (table.text(i) != "").any()]
    for found in (
        [i for i in columns if wanted in (names[i], table.headings[i])],
        [i for i in columns if folded(wanted) in (folded(names[i]), folded(table.headings[i]))],
        [i for i in columns if column_letters(i) == wanted.upper()],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{table.name}: several columns are {quoted(wanted)}. Set `{key}` to{_choices(names, found)}"
            )
    raise InputError(f"{table.name} has no column {quoted(wanted)}. Set `{key}` to{_choices(names, columns)}")


def _function(name: str) -> str | None:
    parts = [folded(part) for part in name.split(" / ")]
    for function, pattern in (("qx", _QX), ("lx", _LX)):
        if any(pattern.match(part) for part in parts):
            return function
    return None


def _rate_column(table: Table, names: list[str], taken: set[int | None]) -> int:
    columns = [i for i, name in enumerate(names) if name and i not in taken]
    rates, survivors = ([i for i in columns if _function(names[i]) == function] for function in ("qx", "lx"))
    if len(survivors) > 1:
        survivors = [i for i in survivors if names[i] != "Lx"]  # the years lived
    found = rates or survivors or columns
    if not found:
        raise InputError(f"{table.name} has no column of qx or lx. {table.choices()}")
    if len(found) > 1:
        raise InputError(f"{table.name} has several columns of rates. Set `column` to{_choices(names, found)}")
    return found[0]


def _keep(table: Table, column: int, key: str, wanted: str | int | None) -> Table:
    values, index = table.distinct(column)
    if wanted is None and len(values) == 1:
        return table
    if matches := [i for i, value in enumerate(values) if wanted is not None and folded(value) == folded(str(wanted))]:
        return table.take(np.isin(index, matches))
    choices = listed(values) if len(values) <= 12 else f"the {len(values)} from {values[0]} to {values[-1]}"
    problem = "holds several tables" if wanted is None else f"has no rows with {quoted(str(wanted))}"
    raise InputError(
        f"{table.name}, column {quoted(table.headings[column])} {problem}. Set `{key}` to one of {choices}."
    )


def _by_age(table: Table, column: int) -> tuple[Table, Integers]:
    """The rows in order of age, which must rise by one."""
    cells, problems = table.body.cells.copy(), Problems()
    cells[:, column] = [found[1] if (found := _OPEN_AGE.fullmatch(age)) else age for age in cells[:, column].tolist()]
    table = replace(table, body=replace(table.body, cells=cells))
    ages = table.numbers(column, problems, 0, _OLDEST)
    table.reject(ages % 1 > 0, column, problems, "a whole age")
    problems.raise_any()
    order = np.argsort(ages, kind="stable")
    table, ages = table.take(order), ages[order]
    gaps = np.diff(ages, prepend=ages[0] - 1)
    advice = 'If the file holds several tables, choose one, as in `where = { sex = "M" }`.'
    table.reject(gaps == 0, column, problems, "each age once", advice)
    table.reject(gaps > 1, column, problems, "the age after the one before", "The table needs a row for every age.")
    problems.raise_any()
    return table, ages.astype(np.int64)


def _against_usual(ages: Integers, rates: Floats) -> float:
    """The typical ratio to a modern population's qx, at adult ages; NaN if there are none."""
    adult = (ages >= 40) & (ages <= 95) & (rates > 0)
    return float(np.median(rates[adult] / makeham_table("male").qx[ages[adult]])) if adult.any() else np.nan


def _unit(table: Table, column: int, name: str, ages: Integers, rates: Floats) -> tuple[str, str]:
    """The unit, and how it is known."""
    titles = " ".join(table.preamble.cells.ravel().tolist())
    ratio, largest = _against_usual(ages, rates), float(np.nanmax(rates, initial=0.0))
    unit, reason = "probability", ""
    if not re.search("[%‰]", "".join(table.text(column).tolist())):
        for text, where in ((titles, "its title"), (name, "its heading"), (table.headings[column], "its heading")):
            for stated, pattern in _STATED_UNITS.items():
                if pattern.search(text):
                    unit, reason = stated, f", as {where} says"
        # The units are ten times apart, so size decides only within a factor of three of the usual.
        if not reason and np.count_nonzero(rates > 1) > 2:
            fitting = [key for key, scale in _SCALES.items() if 1 / 3 < ratio / scale < 3]
            unit, reason = (fitting[0], ", judged by their size") if fitting else (unit, reason)
    scale = _SCALES[unit]
    if ratio / scale > 25 or ratio / scale < 0.04 or np.count_nonzero(rates > scale) > 2:
        raise InputError(
            f"{table.name}, column {quoted(name)}: rates of up to {largest:g} are far from usual mortality if their "
            f"unit is {quoted(unit)}. Set `unit` to one of {listed(_SCALES)}, or choose another `column`."
        )
    return unit, reason


def _from_survivors(table: Table, column: int, survivors: Floats, problems: Problems) -> Floats:
    table.reject(np.diff(survivors, prepend=np.inf) > 0, column, problems, "no more survivors than at the age before")
    table.reject(survivors[:1] == 0, column, problems, "some survivors at the first age")
    problems.raise_any()
    living = survivors[: np.count_nonzero(survivors) + 1]
    return np.asarray(1 - living[1:] / living[:-1])


def _qx(table: Table, column: int, name: str, ages: Integers, options: MortalityFile) -> tuple[Floats, str]:
    problems = Problems()
    # Beside a longer table, a column ends in empty cells.
    filled = int(np.flatnonzero(table.text(column) != "").max(initial=0)) + 1
    if ages[filled - 1] >= 100:
        table, ages = table.take(slice(filled)), ages[:filled]
    values = table.numbers(column, problems, 0)
    holds = options.holds or _function(name)
    if holds is None and folded(table.headings[column]) in _OTHER_FUNCTIONS:
        raise InputError(f"{table.name}, column {quoted(name)} is neither qx nor lx. Choose another `column`.")
    if holds is None and values[0] >= 1 and values[-1] < values[0] and (np.diff(values) <= 0).all():
        holds = "lx"
    if holds == "lx":
        qx = _from_survivors(table, column, values, problems)
        if options.holds is None and _against_usual(ages[: len(qx)], qx) > 25:
            raise InputError(f"{table.name}, column {quoted(name)} falls too fast for survivors. Set `holds` if it is.")
        return qx, "lx"
    unit, reason = (options.unit, "") if options.unit else _unit(table, column, name, ages, values)
    table.reject(values > _SCALES[unit], column, problems, f"0 to {_SCALES[unit]:g}")
    # Some tables mark their end with zeros, which would otherwise be years that nobody dies in.
    last = int(np.flatnonzero(values != 0).max(initial=0)) + 1
    if last < len(values) and ages[last] >= 100:
        values = values[:last]
    table.reject((values == 0) & (ages[: len(values)] >= 60), column, problems, "some chance of death at that age")
    problems.raise_any()
    return values / _SCALES[unit], "qx" if unit == "probability" else f"qx {unit.replace('-', ' ')}{reason}"


def _select(table: Table, year: int | None, where: Mapping[str, str | int]) -> Table:
    for heading, wanted in where.items():
        table = _keep(table, table.require(heading), f"where.{heading}", wanted)
    if (column := table.find(*_YEAR)) is not None:
        return _keep(table, column, "year", year)
    return table


def read_life_table(name: str, data: bytes, options: MortalityFile | None = None) -> tuple[LifeTable, list[str]]:
    """The table, and lines that say what was read."""
    options = options or MortalityFile(file=name)
    if is_xtbml(data):
        table, title = read_xtbml(name, data, options.table, unit_given=options.unit is not None)
    else:
        expected = [*_AGE, *_YEAR, "qx", "lx", options.age_column or ""]
        table = read_table(name, data, options, expected)
        title = " ".join(filter(None, table.preamble.cells[:1].ravel().tolist()))
    names, year_column = _full_names(table), table.find(*_YEAR)
    age_column = _named(table, names, "age_column", options.age_column) if options.age_column else table.find(*_AGE)
    if age_column is None:
        raise InputError(f'{table.name} has no column "age". Name it in `age_column`. {table.choices()}')
    table = _select(table, options.year, options.where)
    if options.column:
        column = _named(table, names, "column", options.column)
    elif options.year is not None and year_column is None:
        column = _named(table, names, "column", str(options.year))
    else:
        column = _rate_column(table, names, {age_column, year_column, *map(table.find, options.where)})
    table, ages = _by_age(table, age_column)
    qx, form = _qx(table, column, names[column], ages, options)
    label = ", ".join(map(str, filter(None, (table.name, options.year, *options.where.values()))))
    found = LifeTable(label, int(ages[0]), qx)
    echo = [f"{label}: column {quoted(names[column])}, read as {form}; ages {found.first_age} to {found.last_age}."]
    if title and " / " not in names[column]:
        echo.append(f"Its title is {quoted(title)}.")
    age = min(max(65, found.first_age), found.last_age)
    echo.append(f"At age {age}, qx is {found.qx[age - found.first_age]:.6g}.")
    return found, echo
