"""Finds a life table's column of ages, and reads it."""

import re
from collections.abc import Collection

import numpy as np

from scrflow.storage.readers.tables import Problems, Table
from scrflow.storage.readers.tables.columns import (
    choices,
    filled_columns,
    holds_numbers,
    named,
    only,
    row_indexes,
    same_cells,
)
from scrflow.storage.readers.tables.numbers import parse_numbers
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import require_each_once
from scrflow.storage.readers.tables.wording import folded, vocabulary, words
from scrflow.tasks.arrays import Integers
from scrflow.tasks.errors import InputError

_OLDEST = 150

_AGE_WORDS = "age, ages, alter, eta, edad, idade, leeftijd, wiek, vek, alder, ika, lebensalter, altersjahr"
AGE_HEADINGS = vocabulary(f"{_AGE_WORDS}, x, eta x, age x, attained age")
_IN_HEADING = re.compile(rf"\b({_AGE_WORDS.replace(', ', '|')})\b")
_OTHER_AGE = re.compile(r"issue|entry|eintritt|shift|select|group|rate|prob|\b[qlm] ?[xy]\b")
_LATER_AGE = re.compile(r"[xy]\s*\+\s*(\d+)")
_LATER_SYMBOL = re.compile(rf"\b[qlp][ _({{]*{_LATER_AGE.pattern}")  # the ultimate column beside select ones

_YEARS = r"(?:years?(?: old)?|yrs?|y|jahre?|ans?|ann[io]|años?|anos?|jaar|lata?|rok|år)\.?"
_AND_OVER = (
    r"\+|(?:and|or|&) (?:over|older|above|more)|e oltre|e più|(?:et|ou) plus|(?:und|oder) (?:älter|mehr)|[yo] más|"
    r"of ouder"
)
_WRITTEN_AGE = re.compile(rf"(?:age |Y|Y_GE)?(\d+) ?(?:{_YEARS})? ?(?:{_AND_OVER})? ?(?:{_YEARS})?", re.IGNORECASE)
_YEAR_OF_AGE = re.compile(rf"(\d+) ?(?:[-\u2013]|to|bis unter|bis) ?(\d+) ?(?:{_YEARS})?", re.IGNORECASE)
_FIRST_YEAR = re.compile(rf"(?:<|under|less than|unter|moins d[e']) ?(?:1|un) ?(?:{_YEARS})?|Y_LT1", re.IGNORECASE)


def _plain(age: str) -> str:
    if found := _WRITTEN_AGE.fullmatch(age):
        return found[1]
    if (found := _YEAR_OF_AGE.fullmatch(age)) and len(age) < 40 and int(found[2]) == int(found[1]) + 1:
        return found[1]
    return "0" if _FIRST_YEAR.fullmatch(age) else age


def is_age(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{1,3}", _plain(cell)))


def _runs_like_ages(table: Table, column: int) -> bool:
    ages = parse_numbers([_plain(cell) for cell in table.text(column).tolist()], ".")
    return bool(len(ages) > 2 and np.mean((np.diff(ages) == 1) & (ages[1:] <= _OLDEST)) > 0.7)


def age_columns(table: Table, stated: str | None) -> list[int]:
    """Every column that could hold the ages. Tables that stand side by side each have their own."""
    if stated:
        return [named(table, "age_column", stated)]
    indexes = row_indexes(table)
    columns = [i for i in filled_columns(table) if i not in indexes]
    # An upper heading also stands over the columns to its right.
    found = [i for i in columns if any(folded(tier) in AGE_HEADINGS for tier in table.tiers[i][-2:])]
    found = [i for i in found if i == found[0] or folded(table.headings[i]) in AGE_HEADINGS]
    texts = {i: words(table.names[i]) for i in columns if i not in found}
    loose = [i for i, text in texts.items() if _IN_HEADING.search(text) and not _OTHER_AGE.search(text)]
    if found and all(folded(table.headings[i]) == "x" for i in found):  # where x is men's age, y is women's
        found += [i for i in texts if (i in loose or folded(table.headings[i]) == "y") and _runs_like_ages(table, i)]
    if found or loose:
        return sorted(found or loose)
    likely = [i for i in columns if _runs_like_ages(table, i)]
    if not likely and indexes and table.headings[indexes[-1]] == "X":  # it is not R's name for an index after all
        return indexes[-1:]
    advice = choices(table, "age_column", likely or filled_columns(table))
    raise InputError(f'{table.name} has no column "age".{table.encoding_advice()} {advice}')


def ages_for(table: Table, ages: list[int], rates: int, *, is_stated: bool) -> int:
    """The column of ages that goes with this column of rates."""
    if (later := _LATER_SYMBOL.search(table.names[rates])) and not is_stated:
        own = [i for i, name in enumerate(table.headings) if _LATER_AGE.fullmatch(name) and later[1] in name]
        if not own:
            raise InputError(
                f"{table.name}: column {quoted(table.names[rates])} may be for a later age than its row's. Add a "
                f"column of the ages attained, unless there is one. {choices(table, 'age_column', ages)}"
            )
        return own[0]
    ends = [*ages[1:], len(table.headings)]
    blocks = [range(start + 1, end) for start, end in zip(ages, ends, strict=True)]
    if not same_cells(table, ages) and all(any(holds_numbers(table, i) for i in block) for block in blocks):
        ages = [block.start - 1 for block in blocks if rates in block] or ages
    return only(table, ages, "the age", "age_column")


def by_age(table: Table, column: int, taken: Collection[int]) -> tuple[Table, Integers]:
    """The rows in order of age, which must rise by one. `taken` are the columns of rates."""
    problems = Problems()
    table = table.with_text(column, [_plain(age) for age in table.text(column).tolist()])
    ages = table.numbers(column, problems, 0, _OLDEST)
    table.reject(ages % 1 > 0, column, problems, "a whole age")
    problems.raise_any()
    require_each_once(table, column, ages, "age", taken)
    order = np.argsort(ages, kind="stable")
    table, ages = table.take(order), ages[order]
    gaps = np.diff(ages, prepend=ages[0] - 1)
    table.refuse(gaps > 1, column, "the age after the one before", "The table needs a row for every age.")
    return table, ages.astype(np.int64)
