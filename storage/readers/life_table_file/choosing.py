"""Chooses the rows and the column of one table, in a file that may hold others for another sex, year or basis."""

import re
from collections.abc import Collection

import numpy as np

from scrflow.storage.readers.life_table_file.headings import is_womens_symbol, meaning_of, sex_of
from scrflow.storage.readers.life_table_file.options import MortalityFile, Sex
from scrflow.storage.readers.tables import Table
from scrflow.storage.readers.tables.columns import (
    choices,
    counts_rows,
    data_columns,
    holds_numbers,
    named,
    numbers_in,
    same_cells,
)
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import rows_with, values_of
from scrflow.storage.readers.tables.wording import folded, vocabulary, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

YEAR_HEADINGS = ("year", "anno", "jahr", "année", "año", "period", "jaar", "periode", "zeitraum", "calendar year")
_SEX_HEADINGS = vocabulary("sex, gender, geschlecht, sexe, sesso, sexo, geslacht")

_RIVAL_RATIO = 8.0  # tables for other sexes, years and bases are within this factor of each other at most ages
_LOOSE_CORRELATION = 0.7  # and their logs move together
_CLOSE_CORRELATION = 0.98  # asked of a column of another size, which would be in another unit
_MOSTLY = 0.9  # of a column's steps; a stray row must not hide that it falls
_SAME_TABLE = 0.005  # the gap in log qx that rounding leaves between a table's qx and its own lx
_PREFERRED = ("qx", "lx", "px", "mx", "mux", "death rate")


def _span(period: str) -> str:
    """2022/24 is 2022-2024."""
    found = re.fullmatch(r"(\d{4}) ?[-/\u2013] ?(?:\d\d)?(\d\d)", period)
    return f"{found[1]}/{found[2]}" if found else period


def of_year(table: Table, ages: int, year: int | str | None) -> Table:
    """A generation's table has another year in each row, and no age twice."""
    column = table.find(*YEAR_HEADINGS)
    if column is None:
        return table
    years = table.distinct(column)[0]
    if year is not None:
        spans = {_span(own): own for own in years if not own.isdecimal()}
        return rows_with(table, column, "year", spans.get(_span(str(year)), year))
    if len(years) > 1 and len(table.distinct(ages)[0]) < len(table):
        raise InputError(f"{table.about(column)} holds several tables. Set `year` to one of {values_of(years)}.")
    return table


def of_sex(table: Table, sex: Sex | None) -> tuple[Table, str | None]:
    """Where a column gives each row's sex, the rows for this one, and what the column calls it."""
    for column in (i for i, heading in enumerate(table.headings) if folded(heading) in _SEX_HEADINGS):
        cells, index = table.distinct(column)
        sexes = [sex_of(cell) for cell in cells]
        if sex and sexes.count("male") == sexes.count("female") == 1 and None not in sexes:
            return table.take(index == sexes.index(sex)), cells[sexes.index(sex)]
    return table, None


def _as_rates(values: Floats) -> Floats:
    """What would be qx in some unit, if the column were of mortality: one that falls is taken for px or lx."""
    steps = np.diff(values[values > 0])
    if not len(steps) or np.mean(steps <= 0) < _MOSTLY:
        return values
    if np.nanmax(values) < 1:
        return 1 - values
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.append(1 - values[1:] / values[:-1], np.nan)


def _resembles(one: Floats, other: Floats) -> bool:
    """Whether the first could be the second for other lives, in the same form and unit or in another."""
    rates = np.array([_as_rates(one), _as_rates(other)])
    logs = np.log(rates[:, ((rates > 0) & np.isfinite(rates)).all(axis=0)])
    if logs.shape[1] < 3 or not np.ptp(logs[1]):
        both = (one > 0) & (other > 0)
        return bool(both.any() and abs(np.median(np.log(one[both] / other[both]))) < np.log(_RIVAL_RATIO))
    gap = abs(float(np.median(logs[0] - logs[1])))
    is_other_form = np.array_equal(rates[0], one, equal_nan=True) != np.array_equal(rates[1], other, equal_nan=True)
    if not np.ptp(logs[0]) or (is_other_form and gap < _SAME_TABLE):
        return False
    correlation, steepness = np.corrcoef(logs)[0, 1], logs[0].std() / logs[1].std()
    if gap < np.log(_RIVAL_RATIO):
        return bool(correlation > _LOOSE_CORRELATION and steepness > 1 / 4)
    return bool(correlation > _CLOSE_CORRELATION and 3 / 4 < steepness < 4 / 3)


def _candidates(table: Table, columns: list[int], holds: str | None) -> list[int]:
    """The columns of the function that is read most directly, and every other that could be such a table too."""
    meanings = {i: meaning_of(table.tiers[i]) for i in columns}
    numeric = [i for i in columns if holds_numbers(table, i)]
    unknown = [i for i in numeric if meanings[i] is None]
    best = next((m for m in (holds, *_PREFERRED) if m and any(meanings[i] == m for i in numeric)), None)
    if best is None:
        return numeric or [i for i in columns if meanings[i] in _PREFERRED] or columns
    found = [i for i in numeric if meanings[i] == best]
    if best == "lx":
        found = [i for i in found if not re.fullmatch(r"L ?\(?[xy]\)?", table.headings[i])] or found  # the years lived
    known = [numbers_in(table, i) for i in found[:4]]
    sexes = {sex_of(table.names[i]) for i in found}
    rivals = [i for i in columns if meanings[i] in _PREFERRED and sex_of(table.names[i]) not in (None, *sexes)]
    for column in unknown:
        values = numbers_in(table, column)
        if sex_of(table.names[column]) in ("male", "female") or any(_resembles(values, other) for other in known):
            rivals.append(column)
    return found + rivals if same_cells(table, found + rivals) else sorted(found + rivals)


def _for_sex(table: Table, columns: list[int], sex: Sex | None) -> list[int]:
    """Of exactly one column for men and one for women, this sex's."""
    x_is_male = any(is_womens_symbol(table.names[i]) for i in columns)
    sexes = [sex_of(table.names[i], x_is_male=x_is_male) for i in columns]
    if sex and sexes.count("male") == sexes.count("female") == 1 and None not in sexes:
        return [columns[sexes.index(sex)]]
    return columns


def _for_year(table: Table, columns: list[int], year: str) -> list[int]:
    exact = [i for i in columns if folded(year) in map(folded, table.tiers[i])]
    within = re.compile(rf"(?<!\d)(?<!\d\d\d\d ){words(year)}(?! ?\d\d\d\d|\d)")
    return exact or [i for i in columns if within.search(words(table.names[i]))]


def rate_column(table: Table, options: MortalityFile, ages: Collection[int], sex: Sex | None) -> int:
    if options.column:
        return named(table, "column", options.column)
    year_column = table.find(*YEAR_HEADINGS)
    columns = [i for i in data_columns(table) if i not in (*ages, year_column)]
    columns = [i for i in columns if not counts_rows(table, i, 1)] or columns
    if not columns:
        raise InputError(f"{table.name} has no column of qx or lx. {table.choices()}")
    if options.year is not None and year_column is None:
        if not (of_that_year := _for_year(table, columns, str(options.year))):
            advice = choices(table, "column", _candidates(table, columns, options.holds))
            raise InputError(f"{table.name} has no column for {quoted(str(options.year))}. Remove `year`. {advice}")
        columns = of_that_year
    found = _for_sex(table, _candidates(table, columns, options.holds), sex)
    if not same_cells(table, found):
        advice = choices(table, "column", found)
        if sex and {"male", "female"} <= {sex_of(table.names[i], x_is_male=True) for i in found}:
            advice += '\nEach sex takes its own, as in male = { column = "..." }, female = { column = "..." }.'
        raise InputError(f"{table.name} has several columns of rates. {advice}")
    return found[0]
